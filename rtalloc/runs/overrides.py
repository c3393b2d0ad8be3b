"""Changes to a case's keys, from `--set` or a sensitivity analysis."""

import re
import tomllib
from typing import Any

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
    part, rest = parts[0], parts[1:]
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
        else:
            _set(table.setdefault(place, {}) if isinstance(table, dict) else table[place], rest, value, key)
