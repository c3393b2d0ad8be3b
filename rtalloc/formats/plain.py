"""Values in JSON's own types."""

import math
from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import BeforeValidator


def plain(value: Any) -> Any:
    """Return arrays, dates and models as JSON holds them, with None for a number that is not finite."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, list) and set(map(type, value)) == {float} and math.isfinite(sum(value)):
        return value.copy()  # a curve or a row of a map, at a tenth of the cost
    if hasattr(value, "model_dump"):
        return plain(value.model_dump(by_alias=True))
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return value.isoformat() if hasattr(value, "isoformat") else value


def dotted(value: Any, key: str = "", lists: bool = True) -> Iterator[tuple[str, Any]]:
    """Yield the leaves of nested tables under keys such as `limits.0.dose_gy`. A list of plain values is one leaf."""
    if lists and isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, dict) and (value or not key):
        for part, item in value.items():
            yield from dotted(item, f"{key}.{part}" if key else str(part), lists)
    else:
        yield key, value


# A field that takes an array and holds lists. Round first: the numbers are saved as they come.
Numbers = Annotated[Any, BeforeValidator(plain)]
