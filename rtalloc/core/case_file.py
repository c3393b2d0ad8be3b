"""Reading a case file, with errors that name the key and the fix."""

import copy
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from rtalloc import limits
from rtalloc.core.overrides import apply_override, parse_override
from rtalloc.errors import InputError, suggestion
from rtalloc.formats.files import decode_text, read_bytes, require_encoding, require_unicode

_ERRORS_SHOWN = 8
_TYPING_HINTS = (
    (r"[“”‘’„]", 'Use straight quotes, ", not curly ones.'),
    (r'^([^"\xa0]|"[^"]*")*\xa0', "This line holds a no-break space, as pasted text can. Type its spaces again."),
    (r"\\", "Write paths with forward slashes. Put other text with a backslash in 'single quotes'."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point and no thousands separator."),
    (r"=\s*(True|False|TRUE|FALSE)", "Write true and false in lower case."),
    (r"=\s*\d+[./-]\d+[./-]\d+", "Write dates as 2027-01-31."),
    (r"=\s*0\d", 'Put quotes round an ID with leading zeros, as in "0004".'),
    (r"=\s*-?\.\d", "Write a 0 before the decimal point."),
    (r"=\s*[\d.]+ *[^\d\s.#]", "Give the number alone, with no unit."),
    (r"", 'Write each key once, as key = value, with text in "quotes".'),
)
_TABLE_HEADING = re.compile(rb"\s*\[+\s*[A-Za-z_]")
_ENCODING_KEY = re.compile(rb"""\s*["']?encoding["']?\s*=\s*["']*(\w[\w .:-]*)""")
Keys = TypeVar("Keys", bound=BaseModel)


def read_case(case_file: Path, overrides: Sequence[str] = (), encoding: str | None = None) -> dict[str, Any]:
    """`encoding` is for a file that a case names. The file's own key overrules it."""
    for name in (str(case_file.resolve()), *overrides):
        require_unicode(name)
    raw = read_bytes(case_file, limits.CASE_FILE_BYTES)
    text = decode_text(raw, case_file, _named_encoding(case_file, raw, overrides) or encoding)
    case = _parse_toml(case_file, text.rstrip())
    for override in overrides:
        apply_override(case, *parse_override(override))
    return case


def _named_encoding(case_file: Path, raw: bytes, overrides: Sequence[str]) -> str | None:
    """The `encoding` key, found before the file is decoded, since the file may be in that code page itself."""
    top_lines = takewhile(lambda line: not _TABLE_HEADING.match(line), raw.splitlines())
    settings = [*top_lines, *(override.encode() for override in overrides)]
    names = [found[1].decode() for found in map(_ENCODING_KEY.match, settings) if found]
    if not names:
        return None
    try:
        return require_encoding(names[-1].strip())
    except ValueError as error:
        raise InputError(f"{case_file}, encoding: {error}.") from None


def _parse_toml(case_file: Path, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))  # there is none at the end of the file
        line = text.split("\n")[int(place[1]) - 1 if place else -1][:200]
        raise InputError(f"{case_file} is not valid TOML: {error}.\n  {line}\n{_typing_hint(line)}") from None


def _typing_hint(line: str) -> str:
    without_comment = line.partition(" #")[0]
    return next(hint for pattern, hint in _TYPING_HINTS if re.search(pattern, without_comment))


def validate(case_file: Path, case: Mapping[str, Any], model: type[Keys], changes: Mapping[str, Any] = {}) -> Keys:
    changed = copy.deepcopy(dict(case))
    for key, value in changes.items():
        apply_override(changed, key, value)
    try:
        return model.model_validate(changed)
    except ValidationError as error:
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        lines: dict[str, str] = {}  # one a key, though each member of a union has its complaint
        for fault in faults[:_ERRORS_SHOWN]:
            path = _typed_path(changed, fault["loc"], keep_last=fault["type"] == "missing")
            place = f"{case_file}, {'.'.join(path)}" if path else str(case_file)
            lines.setdefault(place, _explain(model, path, fault))
        raise InputError("\n".join(f"{place}: {text}" for place, text in lines.items())) from None


def _explain(model: type[BaseModel], path: list[str], error: Any) -> str:
    if error["type"] == "list_type" and isinstance(error["input"], dict):
        return f"it should be a list. Head each of its tables with double brackets: [[{'.'.join(path)}]]."
    if error["type"] == "missing":
        return "this key is missing. Add it."
    if error["type"] == "extra_forbidden":
        key = path[-1]
        if len(path) > 1 and key in model.model_fields:
            return f"unknown key here. Move `{key}` above the first [table] heading."
        return f"unknown key. {suggestion(key, _keys_at(model, error['loc'][:-1]))}"
    if error["type"] == "value_error":
        return f"{str(error['ctx']['error']).rstrip('.')}."
    message = re.sub(r"^Input should be", "it should be", error["msg"]).partition(" or instance of")[0]
    return f"{message}, but it is {error['input']!r:.80}."


def _typed_path(case: Any, location: Sequence[Any], keep_last: bool) -> list[str]:
    """Drop the parts that pydantic adds for the members of a union."""
    path = []
    for number, part in enumerate(location, 1):
        if (isinstance(case, dict) and part in case) or (isinstance(case, list) and part in range(len(case))):
            path.append(str(part))
            case = case[part]
        elif keep_last and number == len(location):
            path.append(str(part))
    return path


def _keys_at(model: type[BaseModel], location: Sequence[Any]) -> list[str]:
    """The keys that the table at this location takes."""
    tables = [model]
    for part in location:
        fields = [table.model_fields[part] for table in tables if part in table.model_fields]
        tables = [inner for field in fields for inner in _models_in(field.annotation)] or tables
    return [field.alias or name for table in tables for name, field in table.model_fields.items()]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
