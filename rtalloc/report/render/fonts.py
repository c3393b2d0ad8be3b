"""The PDF's fonts, which also measure the figures' labels."""

from functools import cache, lru_cache
from itertools import accumulate, groupby, repeat
from pathlib import Path

import matplotlib
from reportlab.pdfbase import pdfmetrics
from reportlab.pdfbase.cidfonts import UnicodeCIDFont
from reportlab.pdfbase.ttfonts import TTFont

REGULAR, BOLD = "DejaVuSans", "DejaVuSans-Bold"
# DejaVu has no CJK. These standard PDF fonts do, each for about the characters of one encoding; viewers supply them.
_CJK_FONTS = {"gbk": "STSong-Light", "shift_jis": "HeiseiMin-W3", "euc_kr": "HYSMyeongJo-Medium"}


@cache
def _characters(font: str) -> frozenset[str]:
    """Register one of matplotlib's fonts, and return what it can spell."""
    loaded = TTFont(font, Path(matplotlib.get_data_path()) / "fonts" / "ttf" / f"{font}.ttf")
    pdfmetrics.registerFont(loaded)
    return frozenset(chr(code) for code in loaded.face.charToGlyph if code <= 0xFFFF) | {"\n"}


def register_fonts() -> None:
    _characters(REGULAR)
    _characters(BOLD)


@cache
def _cjk_font(name: str) -> str:
    pdfmetrics.registerFont(UnicodeCIDFont(name))
    return name


def _spelt(character: str, font: str) -> tuple[str, str]:
    if character in _characters(font):
        return font, character
    for encoding, name in _CJK_FONTS.items():
        if not character.isascii() and character.encode(encoding, "ignore"):
            return _cjk_font(name), character
    return font, " " if character.isspace() else f"[U+{ord(character):04X}]"  # empty boxes would make names look alike


def runs(text: str, font: str = REGULAR) -> list[tuple[str, str]]:
    """Split text into (font, text) pieces that each font can spell."""
    if _characters(font).issuperset(text):
        return [(font, text)]
    pieces = groupby((_spelt(character, font) for character in text), key=lambda piece: piece[0])
    return [(name, "".join(spelling for _, spelling in group)) for name, group in pieces]


@lru_cache(maxsize=16384)
def text_width(text: str, size: float, font: str = REGULAR) -> float:
    return size * sum(map(_letter_width, text, repeat(font)))


@cache
def _letter_width(letter: str, font: str) -> float:
    name, spelling = _spelt(letter, font)
    return float(pdfmetrics.stringWidth(spelling, name, 1))


def wrapped(text: str, room: float, size: float, font: str) -> list[str]:
    """Break text into lines: at spaces, and within a word that fills a line alone."""
    if "\n" not in text and text_width(text, size, font) <= room:
        return [text]
    lines = []
    for rest in text.split("\n"):
        while (count := _fitting(rest, room / size, font)) < len(rest):
            space = rest.rfind(" ", 1, count + 1)
            lines.append(rest[: space if space > 0 else count])
            rest = rest[len(lines[-1]) :].lstrip(" ")
        lines.append(rest)
    return lines


def _fitting(text: str, room_em: float, font: str) -> int:
    """Count the letters that fit. One always does."""
    ends = enumerate(accumulate(map(_letter_width, text, repeat(font))))
    return next((max(1, count) for count, end in ends if end > room_em), len(text))
