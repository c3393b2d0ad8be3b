"""Pseudonyms for names, and tokens for other identifying text. Only the key file can undo them."""

import dataclasses
import html
import re
import secrets
import unicodedata
from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal, get_origin
from urllib.parse import unquote

from pydantic import BaseModel, ValidationError

from rtalloc import limits
from rtalloc.core.records.saved import Saved
from rtalloc.errors import InputError
from rtalloc.formats.files import read_bytes, write_atomic

_TOKEN = re.compile(r"\b[PX]-[0-9A-F]{8}\b")
_ESCAPES = re.compile(r"(?:\\+(?:u[0-9a-fA-F]{4}|U000[0-9a-fA-F]{5}|x[0-9a-fA-F]{2}|[nrt\"']))+")
_ORDINARY = re.compile(r"\d\d?|\D\D?")  # a small count, or a word such as "to"
_QUANTITY = r"\d{4}-\d\d-\d\d|\d+\.\d|\w\d%"  # 2027-03-08, 1428.27 and D2% only begin like an ID
_WORD_START = r"(?<![^\W_])(?<!\d\.)"  # the 0014 of 0.0014 is nobody
_WORD_END = r"(?![^\W_])"
_AFTER_PATH_PART = r"(?<=[^\W\d][/\\.])"  # as in cohort/ or weights.
_FIXED_FIELDS = {"kind", "status", "method", "sha256"}  # beside those that are typed as a Literal
Rewrite = Callable[[str], str]


class _KeyFile(BaseModel):
    format: Literal[1]
    originals: dict[str, str]  # by pseudonym or token


def _read_key(key_file: Path) -> dict[str, str]:
    try:
        return _KeyFile.model_validate_json(read_bytes(key_file, limits.SHEET_FILE_BYTES)).originals
    except ValidationError:
        raise InputError(
            f"{key_file} is not a key file of this rtalloc, and is left as it is. Name a new file, or an earlier key."
        ) from None


def _rewritten(value: Any, text: Rewrite, key: Rewrite) -> Any:
    """Rewrite every text in a document, except its field names and the words that its format fixes."""
    if isinstance(value, BaseModel):
        literal = {name for name, info in type(value).model_fields.items() if get_origin(info.annotation) is Literal}
        free = value.model_fields_set - literal - _FIXED_FIELDS
        return value.model_copy(update={name: _rewritten(item, text, key) for name, item in value if name in free})
    if isinstance(value, dict):
        return {_rewritten(name, key, key): _rewritten(item, text, key) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_rewritten(item, text, key) for item in value)
    return text(value) if isinstance(value, str) else value


def _any_of(texts: Iterable[str]) -> str:
    """Return a pattern for any of the texts, the longest first. With no texts it matches nothing."""
    choices = "|".join(map(re.escape, sorted(texts, key=len, reverse=True)))
    return f"(?:{choices or '(?!)'})"


def _unescaped(text: str) -> str:
    """Undo the escapes of JSON, Python, addresses and HTML, in which another program may have written a name."""
    text = _ESCAPES.sub(_escaped_letters, text)
    text = _single_backslashes(text).replace("\\/", "/")
    return unicodedata.normalize("NFC", html.unescape(unquote(text)))


def _escaped_letters(escapes: re.Match[str]) -> str:
    letters = _single_backslashes(escapes[0]).encode().decode("unicode_escape")
    try:
        return letters.encode("latin-1").decode()  # they were the bytes of UTF-8
    except UnicodeError:
        return letters.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _single_backslashes(text: str) -> str:
    return re.sub(r"\\+", r"\\", text)


def _is_short(text: str) -> bool:
    """Whether the text could as well be a word, a count or a year."""
    return len(text) < 3 or re.fullmatch(r"[1-9]\d{2,3}", text) is not None


class Pseudonyms:
    """The same key file gives a patient the same pseudonym in every run. It begins with P, and other tokens with X."""

    def __init__(self, key_file: Path, people: bool) -> None:
        self._key_file = key_file
        self._people = people
        originals = _read_key(key_file) if key_file.exists() else {}
        self._tokens = {text: token for token, text in originals.items()}
        self._ids = {text for text, token in self._tokens.items() if token[0] == "P"}
        self._written = -1  # how many tokens the key file held when this run last wrote it

    def learn(self, names: Iterable[str], identifiers: Iterable[str]) -> None:
        for name in names:
            self.name(name)
        identifiers = [text for text in identifiers if text.strip()]
        self._ids.update(identifiers)
        self.learn_places(identifiers)

    def learn_places(self, texts: Iterable[str]) -> None:
        for text in texts:
            if text.strip(" ./"):
                self._token(text, "X")
        self._write_key()

    def name(self, name: str) -> str:
        if not self._people:
            return name
        self._ids.add(name)
        return self._token(name, "P")

    def hide(self, value: Any, foreign: bool = False) -> Any:
        """Hide IDs in any letter case or escaping, and places as they are spelt.

        A short name such as "12" is also an ordinary word. Within our own text only its place in a path counts, and
        within `foreign` text, which somebody else's program wrote, any place.
        """
        hide_text = cache(partial(self._hidden_text, self._pattern(foreign)))

        def hide_key(key: str) -> str:
            return hide_text(key) if foreign or key in self._ids else key

        hidden = _rewritten(value, hide_text, hide_key)
        self._write_key()
        return hidden

    def _pattern(self, foreign: bool) -> re.Pattern[str]:
        """Match all that must be hidden, and the tokens too, so that nothing within one is replaced."""
        ids = {spelt for text in self._ids for spelt in (text, text.upper(), unicodedata.normalize("NFC", text))}
        short = set() if foreign else set(filter(_is_short, {*self._tokens, *ids}))
        ordinary = set(filter(_ORDINARY.fullmatch, short))

        places = _any_of(set(self._tokens) - short - ids)
        long_ids = _any_of(ids - short)
        short_ids = f"(?!{_QUANTITY}){_any_of((ids & short) - ordinary)}"
        as_a_word = f"{_WORD_START}(?:{places}|(?i:{long_ids}|{short_ids}))"
        in_a_path = f"{_AFTER_PATH_PART}{_any_of(short)}"
        return re.compile(f"{_TOKEN.pattern}|(?:{as_a_word}|{in_a_path}){_WORD_END}")

    def _hidden_text(self, pattern: re.Pattern[str], original: str) -> str:
        hidden = self._tokens.get(original) or pattern.sub(self._replacement, original)
        readable = _unescaped(hidden)
        hidden_further = pattern.sub(self._replacement, readable)
        return hidden if hidden_further == readable else hidden_further

    def _replacement(self, found: re.Match[str]) -> str:
        """Each spelling has a token of its own, so that the key restores the text as it was."""
        return found[0] if _TOKEN.fullmatch(found[0]) else self._token(found[0], "X")

    def _token(self, text: str, prefix: str) -> str:
        if text not in self._tokens:
            self._tokens[text] = f"{prefix}-{secrets.token_hex(4).upper()}"
        return self._tokens[text]

    def _write_key(self) -> None:
        if self._written != len(self._tokens):
            key = _KeyFile(format=1, originals={token: text for text, token in self._tokens.items()})
            write_atomic(self._key_file, key.model_dump_json(indent=1), private=True)
            self._written = len(self._tokens)


def restore(saved: Saved, key_file: Path) -> Saved:
    """Return a pseudonymised result with its real names and paths. Its hashes are those of the folder as saved."""
    originals = _read_key(key_file)
    if saved.case.case_file not in originals:
        raise InputError(f"{key_file} is not the key of {saved.folder}. Name the one that the run was given.")
    reveal = partial(_TOKEN.sub, lambda found: originals.get(found[0], found[0]))
    parts = ("result", "case", "points", "findings")
    return dataclasses.replace(saved, **{part: _rewritten(getattr(saved, part), reveal, reveal) for part in parts})
