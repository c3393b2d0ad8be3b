"""Changes to a case's keys, from `--set` or a sensitivity analysis."""

import math
import re
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

from rtalloc import limits
from rtalloc.errors import InputError

_PART = r'"[^"]*"|[^."=]+'
_KEY = rf"(?:{_PART})(?:\.(?:{_PART})){{0,20}}"


def parse_override(text: str) -> tuple[str, Any]:
    """Split KEY=VALUE. The value is read as TOML, or else as text."""
    found = re.fullmatch(rf"({_KEY})=(.*)", text, re.DOTALL)
    if not found:
        raise InputError(f"--set {text[:200]}: write KEY=VALUE, such as slots=40 or machine.leaf_speed_mm_s=25.")
    try:
        document = tomllib.loads(f"value = {found[2]}")
    except (ValueError, RecursionError):
        document = {}
    return found[1], document["value"] if len(document) == 1 else found[2].strip()


def apply_override(case: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key. In a list, a number picks an entry, counting from 0, and `*` picks them all."""
    if not re.fullmatch(_KEY, key):
        raise InputError(f"'{key[:200]}' is not a key. Write it as machine.leaf_speed_mm_s or limits.0.dose_gy.")
    _set(case, [part.strip().strip('"') for part in re.findall(_PART, key)], value, key)


def _set(table: Any, parts: list[str], value: Any, key: str) -> None:
    part, *rest = parts
    places: list[Any]
    if isinstance(table, dict):
        places = list(table) if part == "*" else [part]
    elif isinstance(table, list):
        places = [index for index in range(len(table)) if part in ("*", str(index))]
    else:
        raise InputError(f"Cannot set {key}: what comes before '{part}' is a single value. Set that key itself.")
    if not places:
        entries = f"Give a number from 0 to {len(table) - 1}, or *" if table else "It is empty in the case file"
        raise InputError(f"Cannot set {key}: there is no entry '{part}'. {entries}.")
    for place in places:
        if not rest:
            table[place] = value
        elif isinstance(table, dict):
            _set(table.setdefault(place, {}), rest, value, key)
        else:
            _set(table[place], rest, value, key)


def sensitivity_changes(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each key and value of a [sensitivity] table. TOML nests a dotted key that has no quotes."""
    for key, values in table.items():
        if isinstance(values, dict) and set(values) != {"from", "to", "step"}:
            yield from sensitivity_changes(values, f"{prefix}{key}.")
        else:
            yield from ((prefix + key, value) for value in _listed(prefix + key, values))


def _listed(key: str, values: Any) -> list[Any]:
    if isinstance(values, list):
        return values
    if isinstance(values, dict) and all(map(_is_finite_number, values.values())):
        start, stop = values["from"], values["to"]
        step = values["step"]
        if step > 0 and stop >= start:
            count = (stop - start) / step + 1
            limits.require_within(count, limits.VARIANTS, f"sensitivity.{key}, values", "Use a larger step.")
            return [round(start + index * step, 9) for index in range(math.floor(count + 1e-9))]
    raise InputError(
        f"sensitivity.{key}: give a list such as [8, 12], or a range such as {{from = 8, to = 12, step = 2}}."
    )


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)
