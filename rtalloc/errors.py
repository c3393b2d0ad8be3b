"""The errors that rtalloc raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class InputError(ValueError):
    """The input is wrong. The message names the file, the place and the fix."""


class NewerFormat(InputError):
    """The file is not damaged: a later rtalloc wrote it."""


class OracleError(RuntimeError):
    """An evaluation failed. `result` holds the stopped result, with every finished point in it."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of the choices, or lists them."""
    choices = list(choices)
    if near := get_close_matches(word, choices, n=1) or get_close_matches(word.lower(), choices, n=1):
        return f"Did you mean '{near[0]}'?"
    return f"Choose from: {', '.join(choices[:40])}{', ...' if len(choices) > 40 else ''}."
