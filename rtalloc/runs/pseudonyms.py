"""Pseudonyms for names, and tokens for other identifying text. Only the key file can undo them."""

import dataclasses
import re
import secrets
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ValidationError

from rtalloc import limits
from rtalloc.adapters.base import Job
from rtalloc.errors import InputError
from rtalloc.formats.files import read_bytes, write_atomic
from rtalloc.formats.saved import Saved

Document = TypeVar("Document", bound=BaseModel)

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


def _rewritten(document: Document, rewrite: Callable[[str], str]) -> Document:
    def walk(value: Any) -> Any:
        if isinstance(value, dict):
            return {
                rewrite(key): item if key in _STRUCTURAL_FIELDS and isinstance(item, str) else walk(item)
                for key, item in value.items()
            }
        if isinstance(value, list | tuple):
            return [walk(item) for item in value]
        return rewrite(value) if isinstance(value, str) else value

    def walk_model(value: Any) -> Any:  # the models' own field names are never rewritten
        if isinstance(value, BaseModel):
            fields = {name: item for name, item in value if name not in _STRUCTURAL_FIELDS}
            return value.model_copy(update={name: walk_model(item) for name, item in fields.items()})
        if isinstance(value, list | tuple):
            return type(value)(map(walk_model, value))
        return walk(value)

    return walk_model(document)


class Pseudonyms:
    """The same key file gives a patient the same pseudonym in every run."""

    def __init__(self, key_file: Path, job: Job[Any]) -> None:
        self._key_file = key_file
        originals = _read_key(key_file) if key_file.exists() else {}
        self._tokens = {original: token for token, original in originals.items()}
        real = [player.name for player in job.players]
        self.names = [self._token(name, "P") for name in real] if job.names_identify else real
        for text in _identifying_texts(job):
            self._token(text, "X")
        self._save()
        # A short name such as "12" is also an ordinary word, so in running text only its place in a path counts.
        texts = sorted(self._tokens, key=len, reverse=True)
        plain = [text for text in texts if len(text) < 3 or re.fullmatch(r"[1-9]\d{2,3}", text)]
        distinct = "|".join(re.escape(text) for text in texts if text not in plain) or "(?!)"
        in_path = "|".join(map(re.escape, plain)) or "(?!)"
        self._pattern = re.compile(
            rf"{_TOKEN.pattern}|(?<![^\W_])(?:{distinct})(?![^\W_])|(?<=[^\W\d][/\\.])(?:{in_path})(?![^\W_])"
        )

    def _token(self, text: str, prefix: str) -> str:
        return self._tokens.setdefault(text, f"{prefix}-{secrets.token_hex(4).upper()}")

    def _save(self) -> None:
        key = _KeyFile(format=1, originals={token: text for text, token in self._tokens.items()})
        write_atomic(self._key_file, key.model_dump_json(indent=1), private=True)

    def text(self, text: str) -> str:
        return self._pattern.sub(lambda found: self._tokens.get(found[0], found[0]), text)

    def hide(self, document: Document, *, whole_names: bool = False) -> Document:
        """With `whole_names`, a string that is just a name is replaced however short it is."""
        return _rewritten(document, lambda text: (whole_names and self._tokens.get(text)) or self.text(text))


def _identifying_texts(job: Job[Any]) -> Iterable[str]:
    case_file = job.context.case_file
    texts = {*job.identifiers, str(case_file.resolve())}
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
