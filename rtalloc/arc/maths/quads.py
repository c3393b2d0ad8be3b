"""A bilinear look-up in four tables at once, as vector instructions.

`tables` is contiguous float32 [row, column, 4], and `curves` is [step, 4]. A place lies before the last row and column.
"""

from typing import Any

from llvmlite import ir
from numba import types

from rtalloc.arc.maths.lanes import intrinsic

_QUAD = ir.VectorType(ir.FloatType(), 4)
_INDEX = ir.IntType(64)
_LANE = ir.IntType(32)


def _fourfold(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.Constant(_QUAD, None), number, _LANE(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_LANE, 4), [0] * 4))


def _corners(context: Any, builder: Any, kinds: Any, arguments: Any) -> tuple[list[tuple[Any, Any]], Any]:
    """Return the address and the share of each of the four nodes around a place, and the curves at the step."""
    tables = context.make_array(kinds[0])(context, builder, arguments[0])
    curves = context.make_array(kinds[3])(context, builder, arguments[3])
    width = builder.extract_value(tables.shape, 1)

    def neighbours(place: Any) -> list[tuple[Any, Any]]:
        before = builder.fptosi(place, _INDEX)
        past = builder.fsub(place, builder.sitofp(before, place.type))
        return [(before, builder.fsub(place.type(1), past)), (builder.add(before, _INDEX(1)), past)]

    def address(array: Any, index: Any) -> Any:
        return builder.gep(builder.bitcast(array.data, _QUAD.as_pointer()), [index])

    corners = []
    for row, row_share in neighbours(arguments[1]):
        for column, column_share in neighbours(arguments[2]):
            node = builder.add(builder.mul(row, width), column)
            corners.append((address(tables, node), _fourfold(builder, builder.fmul(row_share, column_share))))
    return corners, builder.load(address(curves, arguments[4]), align=4)


@intrinsic
def weighted_bilinear(typing: Any, tables: Any, row: Any, column: Any, curves: Any, step: Any) -> Any:
    """Return the sum of the four tables' values at a place, each times its curve at a step."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        corners, weights = _corners(context, builder, signature.args, arguments)
        parts = [builder.fmul(builder.load(address, align=4), share) for address, share in corners]
        terms = builder.fmul(builder.fadd(builder.fadd(*parts[:2]), builder.fadd(*parts[2:])), weights)
        lanes = [builder.extract_element(terms, _LANE(lane)) for lane in range(4)]
        return builder.fadd(builder.fadd(*lanes[::2]), builder.fadd(*lanes[1::2]))

    return types.float32(tables, types.float32, types.float32, curves, types.int64), build


@intrinsic
def add_bilinear(typing: Any, tables: Any, row: Any, column: Any, curves: Any, step: Any, factor: Any) -> Any:
    """Add to the tables a factor times the slope of `weighted_bilinear` by them."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        corners, weights = _corners(context, builder, signature.args, arguments)
        scaled = builder.fmul(weights, _fourfold(builder, arguments[5]))
        for address, share in corners:
            builder.store(builder.fadd(builder.load(address, align=4), builder.fmul(scaled, share)), address, align=4)

    return types.void(tables, types.float32, types.float32, curves, types.int64, types.float32), build
