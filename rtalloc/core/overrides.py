"""Changes to a case's keys, from `--set`, a keyword of `rtalloc.run` or a sensitivity analysis."""

import math
import re
import tomllib
from collections.abc import Iterator, Mapping
from os import PathLike, fspath
from typing import Any

import tomlkit

from rtalloc import limits
from rtalloc.errors import InputError

_PART = r'"[^"]*"|[^."=]+'
_KEY = rf"(?:{_PART})(?:\.(?:{_PART})){{0,20}}"


def parse_override(text: str) -> tuple[str, Any]:
    """Split KEY=VALUE. The value is read as TOML, or else as text."""
    found = re.fullmatch(rf"({_KEY})=(.*)", text, re.DOTALL)
    if not found:
        raise InputError(f"--set {text[:200]}: write KEY=VALUE, such as slots=40 or machine.leaf_speed_mm_s=25.")
    key, typed = found.groups()
    try:
        document = tomllib.loads(f"value = {typed}")
    except (ValueError, RecursionError):
        document = {}
    value = document["value"] if len(document) == 1 else typed.strip()
    return key, value


def spell_overrides(key: str, value: Any) -> list[str]:
    """Spell a keyword as --set does, since that is how a result records it for `verify`."""
    if isinstance(value, dict):
        return [override for name, item in value.items() for override in spell_overrides(f'{key}."{name}"', item)]
    try:
        return [f"{key}={_inline_toml(value).as_string()}"]
    except (TypeError, ValueError):
        raise InputError(
            f"{key} is {value!r:.80}, which a case file cannot hold. Give a number, text, date or list."
        ) from None


def _inline_toml(value: Any) -> Any:
    if isinstance(value, PathLike):
        value = fspath(value)
    elif hasattr(value, "tolist"):  # numpy's
        value = value.tolist()
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({name: _inline_toml(item) for name, item in value.items()})
        return table
    if isinstance(value, list | tuple | range):
        array = tomlkit.array()
        array.extend(map(_inline_toml, value))
        return array
    return tomlkit.item(value)


def apply_override(case: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key. In a list, a number picks an entry, counting from 0, and `*` picks them all."""
    if not re.fullmatch(_KEY, key):
        raise InputError(f"'{key[:200]}' is not a key. Write it as machine.leaf_speed_mm_s or limits.0.dose_gy.")
    parts = [part.strip().strip('"') for part in re.findall(_PART, key)]
    _set(case, parts, value, key)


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
        start = values["from"]
        stop = values["to"]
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
