"""Hashing, reading and atomic writing, with errors that a user can act on."""

import codecs
import encodings.aliases
import hashlib
import json
import logging
import os
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from rtalloc.errors import InputError
from rtalloc.limits import require_within

_ANY_BYTES = "latin-1"  # a code page that no byte can fail, under a name that `require_encoding` never returns

logging.getLogger("bs4.dammit").addHandler(logging.NullHandler())  # it logs an empty file as undecodable


def file_sha256(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise unreadable(path, error) from error


def content_key(*parts: Any) -> str:
    """Hash JSON values, pydantic models and arrays, the same way on every machine."""

    def encode(part: Any) -> Any:
        if hasattr(part, "model_dump"):
            return part.model_dump()
        if hasattr(part, "isoformat"):
            return part.isoformat()
        if part.ndim == 0:
            return part.item()
        return [part.dtype.name, part.shape, hashlib.sha256(part.tobytes()).hexdigest()]

    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=encode).encode()).hexdigest()


def absolute_name(path: Path) -> Path:
    """Resolve the folder but not the file: a linked case's inputs lie beside the link."""
    return path.parent.resolve() / path.name


def path_from(folder: Path, path: Path) -> str:
    """Spell the way from a folder to a path with forward slashes, or the whole path if it is on another drive."""
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:
        return path.as_posix()


def unreadable(path: Path, error: OSError) -> InputError:
    if isinstance(error, FileNotFoundError):
        return InputError(f"{path}: no such file. Check the path; in a case, paths are relative to the case file.")
    if path.is_dir():
        return InputError(f"{path} is a folder. Name a file.")
    return InputError(f"{path}: cannot be read ({error.strerror}). Close it in other programs, and check its rights.")


def require_unicode(name: str) -> None:
    """Refuse a path or an argument whose bytes the system could not decode, since no report could hold it."""
    shown = name.encode(errors="replace").decode()
    if shown != name:
        raise InputError(f"{shown} is spelt in an unknown encoding. Rename it, or type it again.")


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    try:
        if path.exists() and not (path.is_file() or path.is_dir()):  # reading one might never end
            raise InputError(f"{path} is a pipe or a device. Name a file.")
        require_within(path.stat().st_size, limit_bytes, f"{path}, size in bytes", "Check that it is the right file.")
        return path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from error


def require_encoding(name: str) -> str:
    """Return the name of Python's codec for a code page, or raise a ValueError."""
    try:
        "".encode(name)  # refuses codecs that are not for text
    except (LookupError, ValueError):
        raise ValueError(f"'{name}' is no known encoding. Give a code page, such as cp1250 or iso-8859-2") from None
    codec = encodings.normalize_encoding(codecs.lookup(name).name)
    return encodings.aliases.aliases.get(codec, codec)


def decode_text(raw: bytes, path: Path, encoding: str | None = None) -> str:
    """Decode as a byte-order mark says, or else as UTF-8, or else in the code page `encoding` (Windows-1252).

    Lines end in `\\n`.
    """
    from bs4 import UnicodeDammit  # slow to import, and workers read no text

    # The library would guess once the list is used up. So the list ends with a code page that always fits.
    decoded = UnicodeDammit(raw, user_encodings=["utf-8", encoding or "cp1252", _ANY_BYTES])
    text = decoded.unicode_markup or ""
    if decoded.original_encoding == _ANY_BYTES or "\0" in text:
        raise InputError(
            f"{path} is not a text file, or its encoding is unknown. "
            'Save it as UTF-8, or name its code page in the case, as in encoding = "cp1250".'
        )
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, limit_bytes: int, encoding: str | None = None) -> str:
    return decode_text(read_bytes(path, limit_bytes), path, encoding)


def write_atomic(path: Path, content: bytes | str, *, private: bool = False) -> None:
    """Write a file whole or not at all: a crash or a full disk leaves the earlier one as it was."""
    write_together({path: content.encode() if isinstance(content, str) else content}, private=private)


def write_together(files: Mapping[Path, bytes], *, private: bool = False) -> None:
    """Put the files in place, in order, only once all of them are safely on the disk."""
    drafts = {path: path.parent / f".{path.name}.{uuid.uuid4().hex[:8]}.tmp" for path in files}
    try:
        for path, draft in drafts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.touch(0o600 if private else 0o666)
            with draft.open("wb") as file:
                file.write(files[path])
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Free some space, close it in other programs, "
            "or choose another folder."
        ) from error
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()


def hashes(files: Mapping[str, bytes]) -> dict[str, str]:
    return {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
