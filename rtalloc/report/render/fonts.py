"""The PDF's fonts, which also measure the figures' labels."""

from functools import cache, lru_cache
from importlib import metadata
from itertools import groupby, repeat

from reportlab.pdfbase import pdfmetrics
from reportlab.pdfbase.cidfonts import UnicodeCIDFont
from reportlab.pdfbase.ttfonts import TTFont

_FOLDER = "matplotlib/mpl-data/fonts/ttf"
REGULAR = "DejaVuSans"
BOLD = "DejaVuSans-Bold"
# DejaVu has no CJK. These standard PDF fonts do, each for about the characters of one encoding; viewers supply them.
_CJK_FONTS = {"gbk": "STSong-Light", "shift_jis": "HeiseiMin-W3", "euc_kr": "HYSMyeongJo-Medium"}


@cache
def _characters(font: str) -> frozenset[str]:
    """Register one of matplotlib's fonts, and return what it can spell."""
    file = metadata.distribution("matplotlib").locate_file(f"{_FOLDER}/{font}.ttf")  # it is slow to import
    loaded = TTFont(font, str(file))
    pdfmetrics.registerFont(loaded)
    return frozenset(chr(code) for code in loaded.face.charToGlyph if code <= 0xFFFF) | {"\n"}


def register_fonts() -> None:
    _characters(REGULAR)
    _characters(BOLD)


@cache
def _cjk_font(name: str) -> str:
    pdfmetrics.registerFont(UnicodeCIDFont(name))
    return name


def can_spell(text: str, font: str) -> bool:
    return _characters(font).issuperset(text)


def _font_and_spelling(character: str, font: str) -> tuple[str, str]:
    if can_spell(character, font):
        return font, character
    for encoding, name in _CJK_FONTS.items():
        if not character.isascii() and character.encode(encoding, "ignore"):
            return _cjk_font(name), character
    if character.isspace():
        return font, " "
    return font, f"[U+{ord(character):04X}]"  # empty boxes would make names look alike


def font_runs(text: str, font: str) -> list[tuple[str, str]]:
    """Split text into (font, text) pieces that each font can spell."""
    if can_spell(text, font):
        return [(font, text)]
    letters = [_font_and_spelling(character, font) for character in text]
    by_font = groupby(letters, key=lambda letter: letter[0])
    return [(name, "".join(spelling for _, spelling in run)) for name, run in by_font]


@lru_cache(maxsize=16384)
def text_width(text: str, size: float, font: str = REGULAR) -> float:
    """In the unit of `size`."""
    return size * sum(map(_letter_width_em, text, repeat(font)))


@cache
def _letter_width_em(letter: str, font: str) -> float:
    name, spelling = _font_and_spelling(letter, font)
    return float(pdfmetrics.stringWidth(spelling, name, 1))
