"""Sixteen single-precision numbers as one value in compiled code.

The compiler turns a plain loop into vector instructions only if it may reorder sums, and results then differ between
processors. Written out as vectors, the same sums are ten times as quick as that loop, and their order is fixed.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

LANES = 16
intrinsic: Any = extending.intrinsic  # its stubs give a call the builder's signature
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Lanes(types.Type):
    pass


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_lanes = _Lanes("Lanes")


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [row])


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    """Return a row of a contiguous [row, LANES] array of float32 or uint8."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = builder.load(_address(context, builder, array, *arguments), align=1)
        return builder.uitofp(vector, _VECTOR) if array.dtype == types.uint8 else vector

    return _lanes(array, types.intp), build


@intrinsic
def store(typing: Any, array: Any, row: Any, lanes: Any) -> Any:
    """Write a row of a contiguous [row, LANES] array of float32."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=1)

    return types.void(array, types.intp, lanes), build


@intrinsic
def add_scaled(typing: Any, total: Any, lanes: Any, factor: Any) -> Any:
    """Return total + lanes * factor."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[2], ir.IntType(32)(0))
        return builder.fadd(arguments[0], builder.fmul(arguments[1], _shuffled(builder, first, [0] * LANES)))

    return _lanes(total, lanes, types.float32), build


@intrinsic
def dot(typing: Any, first: Any, second: Any) -> Any:
    """Return the sum of the lanes' products, added in pairs."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = builder.fmul(*arguments)
        while terms.type.count > 1:
            half = terms.type.count // 2
            lower = _shuffled(builder, terms, list(range(half)))
            upper = _shuffled(builder, terms, list(range(half, 2 * half)))
            terms = builder.fadd(lower, upper)
        return builder.extract_element(terms, ir.IntType(32)(0))

    return types.float32(first, second), build
