"""The JSON Schemas of a case file and of result.json, of which copies ship in rtalloc/schemas."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from rtalloc.core.kinds import KINDS, WITH_CALENDAR, kind_named
from rtalloc.core.records.saved import ResultDocument
from rtalloc.errors import InputError, suggestion


def schema(name: str) -> dict[str, Any]:
    dialect = {"$schema": GenerateJsonSchema.schema_dialect}
    if name == "result":
        return dialect | ResultDocument.model_json_schema()
    if name == "case":
        return dialect | _case_schema()
    raise InputError(f"There is no schema '{name}'. {suggestion(name, ['case', 'result'])}")


def _case_schema() -> dict[str, Any]:
    plain_models = {kind: kind_named(kind).settings for kind in KINDS}
    calendar_models = {kind: kind_named(kind, with_calendar=True).settings for kind in WITH_CALENDAR}
    models = [*plain_models.values(), *calendar_models.values()]
    references, definitions = models_json_schema([(model, "validation") for model in models])
    by_kind = {kind: references[model, "validation"] for kind, model in plain_models.items()}
    for kind, model in calendar_models.items():
        by_kind[kind] = {
            "if": {"required": ["calendar"]},
            "then": references[model, "validation"],
            "else": by_kind[kind],
        }
    return {
        "title": "rtalloc case file",
        "type": "object",
        "required": ["kind"],
        "properties": {"kind": {"enum": list(KINDS)}},
        "allOf": [{"if": {"properties": {"kind": {"const": kind}}}, "then": keys} for kind, keys in by_kind.items()],
        **definitions,
    }
