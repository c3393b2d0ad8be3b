"""JSON Schemas, made from the models that validate the documents. Copies ship in rtalloc/schemas."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from rtalloc.adapters import KINDS, job_class
from rtalloc.formats.saved import ResultDocument

_DIALECT = {"$schema": GenerateJsonSchema.schema_dialect}


def case_schema() -> dict[str, Any]:
    models = {kind: job_class(kind).settings_model for kind in KINDS}
    references, definitions = models_json_schema([(model, "validation") for model in models.values()])
    return {
        **_DIALECT,
        "title": "rtalloc case file",
        "type": "object",
        "required": ["kind"],
        "properties": {"kind": {"enum": list(KINDS)}},
        "allOf": [
            {"if": {"properties": {"kind": {"const": kind}}}, "then": references[model, "validation"]}
            for kind, model in models.items()
        ],
        **definitions,
    }


def result_schema() -> dict[str, Any]:
    return _DIALECT | ResultDocument.model_json_schema()


SCHEMAS = {"case": case_schema, "result": result_schema}
