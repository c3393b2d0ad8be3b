"""Reading a case file, with errors that name the key and the fix."""

import copy
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from rtalloc import limits
from rtalloc.adapters import KINDS, job_class
from rtalloc.adapters.base import Context, Job
from rtalloc.adapters.settings import CaseSettings
from rtalloc.errors import InputError, suggestion
from rtalloc.formats.files import decode_text, read_bytes, require_unicode
from rtalloc.formats.saved import Saved
from rtalloc.runs.overrides import apply_override, parse_override

FORMAT = 1
_ERRORS_SHOWN = 8
_TOKEN = re.compile(r'''"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|'[^'\n]*'|#.*|\u00a0|"(?:[^"\\\n]|\\.)*"''')
_VALID_ESCAPE = re.compile(r'\\(?:[btnfr"\\]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})')
_TYPING_HINTS = (
    (r"[“”‘’„]", 'Use straight quotes, ", not curly ones.'),
    (r"\\", "Write paths with forward slashes."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point and no thousands separator."),
    (r"=\s*(True|False|TRUE|FALSE)", "Write true and false in lower case."),
    (r"=\s*\d+[./-]\d+[./-]\d+", "Write dates as 2027-01-31."),
    (r"=\s*0\d", 'Put quotes round an ID with leading zeros, as in "0004".'),
    (r"=\s*-?\.\d", "Write a 0 before the decimal point."),
    (r"=\s*[\d.]+ *[^\d\s.#]", "Give the number alone, with no unit."),
    (r"", 'Write each key once, as key = value, with text in "quotes".'),
)


def default_store(case_file: Path) -> Path:
    return case_file.with_suffix(".sqlite")


def read_case(case_file: Path, overrides: Sequence[str] = ()) -> dict[str, Any]:
    for name in (str(case_file.resolve()), *overrides):
        require_unicode(name)
    text = decode_text(read_bytes(case_file, limits.CASE_FILE_BYTES), case_file)
    try:
        case = tomllib.loads(_TOKEN.sub(_as_meant, text))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        hint = next(hint for pattern, hint in _TYPING_HINTS if re.search(pattern, line[:200].partition(" #")[0]))
        raise InputError(f"{case_file} is not valid TOML: {error}.\n  {line[:200]}\n{hint}") from None
    for override in overrides:
        apply_override(case, *parse_override(override))
    return case


def _as_meant(token: re.Match[str]) -> str:
    """Take a string such as "C:\\Plans\\week" as typed, and a pasted no-break space as a space."""
    text = token[0]
    if text == "\u00a0":
        return " "
    if text[0] != '"' or text.startswith('"""') or "\\" not in _VALID_ESCAPE.sub("", text):
        return text
    return text.replace("\\", "\\\\")


def validate(case_file: Path, case: Mapping[str, Any], changes: Mapping[str, Any] = {}) -> CaseSettings:
    changed = copy.deepcopy(dict(case))
    for key, value in changes.items():
        apply_override(changed, key, value)
    if isinstance(version := changed.get("format"), int) and version > FORMAT:
        raise InputError(f"{case_file} has case format {version}, from a newer rtalloc. Upgrade to run it.")
    kind = changed.get("kind")
    if not isinstance(kind, str) or kind not in KINDS:
        found = "the key `kind` is missing from the top" if kind is None else f"there is no kind '{kind}'"
        raise InputError(f"{case_file}: {found}. {suggestion(str(kind or ''), KINDS)}")
    model = job_class(kind).settings_model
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


def load_settings(case_file: Path, overrides: Sequence[str] = ()) -> CaseSettings:
    return validate(case_file, read_case(case_file, overrides))


def load_job(
    case_file: Path,
    overrides: Sequence[str] = (),
    *,
    previous: Saved | None = None,
    store: Path | None = None,
    check_only: bool = False,
    progress: Callable[[str], None] = lambda activity: None,
) -> Job[Any]:
    settings, store = load_settings(case_file, overrides), store or default_store(case_file)
    context = Context(case_file, store.with_name(f"{store.stem}.cache"), previous, check_only, progress)
    return job_class(settings.kind)(settings, context)
