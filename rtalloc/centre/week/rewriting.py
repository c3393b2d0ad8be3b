"""Writing a changed case over the comments and layout of the old file."""

from contextlib import suppress
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT


def rewritten(old_text: str, case: dict[str, Any]) -> str:
    """Return the case as TOML. The old text's comments are kept wherever it is strict TOML."""
    with suppress(TOMLKitError):
        document = tomlkit.parse(old_text)
        if not isinstance(document.get("decisions"), AoT):  # no [[decisions]] could be added below an inline list
            document.pop("decisions", None)
        _update(document, case)
        if tomlkit.parse(text := document.as_string()).unwrap() == case:
            return text
    return tomlkit.dumps(case)


def _update(table: Any, wanted: dict[str, Any]) -> None:
    """Touch only what differs."""
    for key in table.keys() - wanted.keys():
        del table[key]
    for key, value in wanted.items():
        if isinstance(value, dict) and isinstance(table.get(key), dict):
            _update(table[key], value)
        elif isinstance(table.get(key), AoT):
            table[key][:] = [next((old for old in table[key] if old == new), new) for new in value]
        elif table.get(key) != value:
            table[key] = value
