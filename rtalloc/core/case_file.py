"""Reading a case file, with errors that name the key and the fix."""

import copy
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from rtalloc import limits
from rtalloc.core.overrides import apply_override, parse_override
from rtalloc.errors import InputError, suggestion
from rtalloc.formats.files import decode_text, read_bytes, require_encoding, require_unicode

_ERRORS_SHOWN = 8
_TYPING_HINTS = (
    (r"[“”‘’„\x84\x91-\x94]", 'Use straight quotes, ", not curly ones.'),
    (r"\\", "Write paths with forward slashes."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point and no thousands separator."),
    (r"=\s*(True|False|TRUE|FALSE)", "Write true and false in lower case."),
    (r"=\s*\d+[./-]\d+[./-]\d+", "Write dates as 2027-01-31."),
    (r"=\s*0\d", 'Put quotes round an ID with leading zeros, as in "0004".'),
    (r"=\s*-?\.\d", "Write a 0 before the decimal point."),
    (r"=\s*[\d.]+ *[^\d\s.#]", "Give the number alone, with no unit."),
    (r"", 'Write each key once, as key = value, with text in "quotes".'),
)
Keys = TypeVar("Keys", bound=BaseModel)


def read_case(case_file: Path, overrides: Sequence[str] = (), encoding: str | None = None) -> dict[str, Any]:
    """`encoding` is for a file that a case names. The file's own key overrules it."""
    for name in (str(case_file.resolve()), *overrides):
        require_unicode(name)
    raw = read_bytes(case_file, limits.CASE_FILE_BYTES)

    def read(encoding: str | None) -> dict[str, Any]:
        case = _parsed(case_file, decode_text(raw, case_file, encoding))
        for override in overrides:
            apply_override(case, *parse_override(override))
        return case

    case = read("latin_1")  # which takes any byte: the file may be in the code page that it names
    try:
        encoding = require_encoding(str(case["encoding"])) if "encoding" in case else encoding
    except ValueError as error:
        raise InputError(f"{case_file}, encoding: {error}.") from None
    return case if raw.isascii() else read(encoding)


def _parsed(case_file: Path, text: str) -> dict[str, Any]:
    typed, lines, tried = text.rstrip().split("\n"), text.rstrip().split("\n"), set()
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except (ValueError, RecursionError) as error:
            place = re.search(r"at line (\d+)", str(error))
            number = int(place[1]) - 1 if place else len(lines) - 1
            if number in tried:
                line = typed[number][:200]
                hint = next(hint for pattern, hint in _TYPING_HINTS if re.search(pattern, line.partition(" #")[0]))
                raise InputError(f"{case_file} is not valid TOML: {error}.\n  {line}\n{hint}") from None
        # Case format 1 takes "C:\Plans" as typed, and a pasted no-break space as a space.
        lines[number] = lines[number].replace("\\", "\\\\").replace("\u00a0", " ")
        tried.add(number)


def validate(case_file: Path, case: Mapping[str, Any], model: type[Keys], changes: Mapping[str, Any] = {}) -> Keys:
    changed = copy.deepcopy(dict(case))
    for key, value in changes.items():
        apply_override(changed, key, value)
    try:
        return model.model_validate(changed)
    except ValidationError as error:
        errors = sorted(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        lines: dict[str, str] = {}  # one a key, though each member of a union has its complaint
        for each in errors[:_ERRORS_SHOWN]:
            path = _typed_path(changed, each["loc"], keep_last=each["type"] == "missing")
            lines.setdefault(f"{case_file}, {'.'.join(path)}" if path else str(case_file), _explain(model, path, each))
        raise InputError("\n".join(f"{place}: {text}" for place, text in lines.items())) from None


def _explain(model: type[BaseModel], path: list[str], error: Any) -> str:
    if error["type"] == "list_type" and isinstance(error["input"], dict):
        return f"it should be a list. Head each of its tables with double brackets: [[{'.'.join(path)}]]."
    if error["type"] == "missing":
        return "this key is missing. Add it."
    if error["type"] == "extra_forbidden":
        key, known = path[-1], _keys_at(model, error["loc"][:-1])
        if len(path) > 1 and key in model.model_fields:
            return f"unknown key here. Move `{key}` above the first [table] heading."
        return f"unknown key. {suggestion(key, known)}"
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
    def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
        if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, BaseModel):
            yield annotation
        for argument in get_args(annotation):
            yield from models_in(argument)

    models = [model]
    for part in location:
        fields = [each.model_fields[part] for each in models if part in each.model_fields]
        models = [inner for field in fields for inner in models_in(field.annotation)] or models
    return [field.alias or name for each in models for name, field in each.model_fields.items()]
