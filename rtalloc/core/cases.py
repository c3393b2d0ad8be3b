"""Starting and checking a case, and the JSON Schemas, of which copies ship in rtalloc/schemas."""

import shutil
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from rtalloc.core.analysis.sensitivity import answer, evaluations_at_most
from rtalloc.core.analysis.what_if import what_if
from rtalloc.core.contract import search
from rtalloc.core.kinds import DEMOS, KINDS, WITH_CALENDAR, kind_named
from rtalloc.core.load import Options, load
from rtalloc.core.records.saved import ResultDocument
from rtalloc.core.solve import open_curves
from rtalloc.errors import InputError, suggestion
from rtalloc.formats.files import write_atomic
from rtalloc.notices import gathered, warn, warn_again

_DEMO_MARK = ".rtalloc-demo"


def write_sample(kind: str, folder: Path) -> None:
    """Write a commented case.toml with sample inputs, and replace no file."""
    if (sample := kind_named(kind).sample) is None:
        raise InputError(f"The kind '{kind}' has no sample. Write its case file yourself.")
    with tempfile.TemporaryDirectory() as scratch:
        sample(Path(scratch))
        for entry in sorted(Path(scratch).iterdir()):
            if (folder / entry.name).exists():
                raise InputError(f"{folder / entry.name} exists already, and is left as it is. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for entry in Path(scratch).iterdir():
            shutil.move(entry, folder / entry.name)


def write_demo(name: str, out: Path, progress: Callable[[str], None], keep: bool = False) -> Path:
    """Generate a demo's inputs within its result folder, or `keep` those that are there. Return the case file."""
    if name not in DEMOS:
        raise InputError(f"There is no demo '{name}'. {suggestion(name, DEMOS)}")
    folder, kind = out / f"{name}-input", kind_named(DEMOS[name])
    if folder.exists() and not (folder / _DEMO_MARK).exists():
        raise InputError(f"{folder} holds other files than a demo's. Choose another --out.")
    if keep and (folder / "case.toml").exists():
        return folder / "case.toml"
    write_atomic(folder / _DEMO_MARK, b"")
    if kind.demo:
        kind.demo(folder, progress)
    elif kind.sample:
        kind.sample(folder)
    return folder / "case.toml"


def check(case_file: Path, options: Options) -> dict[str, Any]:
    """Read and validate a case and its inputs. Return its warnings, and the most evaluations that it can take."""
    options = replace(options, check_only=True, keeps=False)
    loaded = load(case_file, options)
    with gathered() as notices, open_curves(loaded, options) as curves:
        warn_again(loaded.inputs.notices)
        curves.evaluator.allowed = False
        curves.search()  # it finds an unknown method, or constraints that nothing meets
        ask = partial(what_if, replace(loaded.kind, solve=search), curves)
        variants = [answer(change, curves.names, ask) for change in loaded.changes]
        for variant in variants:
            if variant.problem:
                warn(f"{variant.key} = {variant.value} is not possible: {variant.problem}")
        return {
            "warnings": list(map(str, notices)),
            "terms": curves.stated.terms,
            "players": len(curves.names),
            "budget": curves.stated.budget,
            "evaluations": None if curves.stated.free else len(curves.unknown()),
            "variants": len(variants),
            "variant_evaluations": evaluations_at_most(loaded.kind, curves, loaded.changes),
        }


def schema(name: str) -> dict[str, Any]:
    dialect = {"$schema": GenerateJsonSchema.schema_dialect}
    if name == "result":
        return dialect | ResultDocument.model_json_schema()
    if name != "case":
        raise InputError(f"There is no schema '{name}'. {suggestion(name, ['case', 'result'])}")
    plain_models = {name: kind_named(name).settings for name in KINDS}
    calendar_models = {name: kind_named(name, with_calendar=True).settings for name in WITH_CALENDAR}
    models = [*plain_models.values(), *calendar_models.values()]
    references, definitions = models_json_schema([(model, "validation") for model in models])
    by_kind = {name: references[model, "validation"] for name, model in plain_models.items()}
    for name, model in calendar_models.items():
        by_kind[name] = {
            "if": {"required": ["calendar"]},
            "then": references[model, "validation"],
            "else": by_kind[name],
        }
    return {
        **dialect,
        "title": "rtalloc case file",
        "type": "object",
        "required": ["kind"],
        "properties": {"kind": {"enum": list(KINDS)}},
        "allOf": [{"if": {"properties": {"kind": {"const": name}}}, "then": keys} for name, keys in by_kind.items()],
        **definitions,
    }
