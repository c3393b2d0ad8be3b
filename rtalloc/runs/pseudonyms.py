"""Pseudonyms for names, and tokens for other identifying text. Only the key file can undo them."""

import dataclasses
import re
import secrets
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from rtalloc import limits
from rtalloc.adapters.base import Job
from rtalloc.errors import InputError
from rtalloc.formats.files import path_from, read_bytes, write_atomic
from rtalloc.formats.saved import Saved

_TOKEN = re.compile(r"\b[PX]-[0-9A-F]{8}\b")
_IDENTIFYING_FACT = re.compile(r"UID|ID\b|(?i:label|name|description)")
_STRUCTURAL_FIELDS = {"type", "style", "kind", "status", "goal", "spend", "stop_reason", "method", "sha256"}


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


def _rewritten(value: Any, rewrite: Callable[[str], str]) -> Any:
    """Rewrite every text in a document, except its field names and the words that its format fixes."""
    if isinstance(value, BaseModel):
        fields = {name: _rewritten(item, rewrite) for name, item in value if name not in _STRUCTURAL_FIELDS}
        return value.model_copy(update=fields)
    if isinstance(value, dict):
        return {rewrite(key): _rewritten(item, rewrite) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_rewritten(item, rewrite) for item in value)
    return rewrite(value) if isinstance(value, str) else value


def _any_of(texts: Iterable[str]) -> str:
    return "(?:" + ("|".join(map(re.escape, sorted(texts, key=len, reverse=True))) or "(?!)") + ")"


class Pseudonyms:
    """The same key file gives a patient the same pseudonym in every run."""

    def __init__(self, key_file: Path, job: Job[Any], out: Path) -> None:
        self._details_are_foreign = job.values == "outside"
        originals = _read_key(key_file) if key_file.exists() else {}
        self._tokens = {original: token for token, original in originals.items()}
        real = [player.name for player in job.players]
        self.names = [self._token(name, "P") for name in real] if job.names_identify else real
        for text in _identifying_texts(job, out):
            self._token(text, "X")
        key = _KeyFile(format=1, originals={token: text for text, token in self._tokens.items()})
        write_atomic(key_file, key.model_dump_json(indent=1), private=True)

        # A short name such as "12" is also an ordinary word, so in our own text only its place in a path counts.
        short = {text for text in self._tokens if len(text) < 3 or re.fullmatch(r"[1-9]\d{2,3}", text)}
        start, end = r"(?<![^\W_])(?<!\d\.)", r"(?![^\W_])"  # the 0014 of 0.0014 is nobody
        in_path = rf"(?<=[^\W\d][/\\.]){_any_of(short)}"
        self._in_ours = re.compile(rf"{_TOKEN.pattern}|(?:{start}{_any_of(set(self._tokens) - short)}|{in_path}){end}")
        self._in_foreign = re.compile(rf"{_TOKEN.pattern}|{start}{_any_of(self._tokens)}{end}")

    def _token(self, text: str, prefix: str) -> str:
        return self._tokens.setdefault(text, f"{prefix}-{secrets.token_hex(4).upper()}")

    def _replaced(self, found: re.Match[str]) -> str:
        return self._tokens.get(found[0], found[0])

    def foreign_text(self, text: str) -> str:
        """Hide every name, however short, in what somebody else's program wrote."""
        return self._in_foreign.sub(self._replaced, text)

    def _text(self, text: str) -> str:
        return self._in_ours.sub(self._replaced, text)

    def hide(self, saved: Saved) -> Saved:
        result = _rewritten(saved.result, self._text)
        if self._details_are_foreign:
            result.allocation = _rewritten(result.allocation, self.foreign_text)
        case = _rewritten(saved.case, lambda text: self._tokens.get(text) or self._text(text))
        case.pseudonymised = True
        return dataclasses.replace(saved, result=result, case=case, findings=_rewritten(saved.findings, self._text))


def _identifying_texts(job: Job[Any], out: Path) -> Iterable[str]:
    case_file = job.context.absolute_case_file
    texts = {
        *job.identifiers,
        str(case_file.resolve()),
        str(case_file),
        str(case_file.parent),
        path_from(out.resolve(), case_file),
    }
    for entry in job.inputs:
        path = job.context.path(entry.path)
        texts |= {entry.path, str(path), str(path.resolve()), path.name}
        texts |= {value for fact, value in entry.facts.items() if _IDENTIFYING_FACT.search(fact)}
    for text in _strings(job.settings.model_dump()):  # folders, too, are often named after a patient
        with suppress(OSError, ValueError, RuntimeError):  # far from being a path
            if job.context.path(text).exists():
                texts.add(text)
    return sorted(text for text in texts if text.strip(" ./"))


def _strings(value: Any) -> Iterable[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _strings(item)


def restore(saved: Saved, key_file: Path) -> Saved:
    """Return a pseudonymised result with its real names and paths. Its hashes are those of the folder as saved."""
    originals = _read_key(key_file)
    if saved.case.case_file not in originals:
        raise InputError(f"{key_file} is not the key of {saved.folder}. Name the one that the run was given.")

    def reveal(text: str) -> str:
        return _TOKEN.sub(lambda found: originals.get(found[0], found[0]), text)

    return dataclasses.replace(
        saved,
        result=_rewritten(saved.result, reveal),
        case=_rewritten(saved.case, reveal),
        points=[(reveal(name), amount, value) for name, amount, value in saved.points],
        findings=_rewritten(saved.findings, reveal),
    )
