"""CSV that a spreadsheet opens safely."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

_FORMULA = re.compile(r"'*([=+\-@\t\r]|# )")


def guard(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula, or the reader take for a comment."""
    return f"'{text}" if _FORMULA.match(text) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def csv_bytes(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    buffer = io.StringIO()
    csv.writer(buffer).writerows(
        [guard(cell) if isinstance(cell, str) else cell for cell in row] for row in (header, *rows)
    )
    text = buffer.getvalue()
    # Excel needs the byte order mark to read accents; plain ASCII goes without, which suits scripts.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")
