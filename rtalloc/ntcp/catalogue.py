"""The library of complication models, and the inputs that each needs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rtalloc import limits
from rtalloc.errors import InputError, suggestion
from rtalloc.formats.files import read_text
from rtalloc.ntcp.load.organ_columns import dose_columns
from rtalloc.ntcp.models import SHIPPED, Model, read_model, shipped_models
from rtalloc.ntcp.organs import organ_names
from rtalloc.ntcp.pages import measure_words
from rtalloc.ntcp.settings import Thresholds
from rtalloc.ntcp.thresholds import DUTCH_GRADES, criteria


def describe_models(names: Sequence[str] = ()) -> list[dict[str, Any]]:
    """Describe the shipped models, or those named. A name may be a model file, whose check values are then tested."""
    named = [read_model(_file(name)) for name in names]
    return [_description(model) for model in named or shipped_models().values()]


def model_text(name: str) -> str:
    """Return a model's file, to start one's own from."""
    return read_text(_file(name), limits.CASE_FILE_BYTES)


def _file(name: str) -> Path:
    if name in shipped_models():
        return SHIPPED / f"{name}.toml"
    if Path(name).suffix or Path(name).exists():
        return Path(name)
    raise InputError(f"There is no model '{name}'. {suggestion(name, shipped_models())}")


def _description(model: Model) -> dict[str, Any]:
    doses = [
        {
            "organ": measure.organ,
            "dose": measure_words(measure),
            "columns": dose_columns(measure)[0],
            "structures": organ_names(measure.organ),
        }
        for measure in model.measures
    ]
    return {
        "name": model.name,
        "title": model.title,
        "grade": model.grade,
        "form": ", ".join(form for form in ("logistic", "excess", "lkb") if getattr(model, form)),
        "threshold_points": _threshold_points(model),
        "columns": {column: _accepted(model, column) for column in model.columns},
        "doses": doses,
        "source": model.source,
        "check": [check.model_dump() for check in model.check],
    }


def _threshold_points(model: Model) -> float | None:
    for criterion in criteria([model], DUTCH_GRADES, Thresholds()):
        if criterion.name == model.name:
            return round(100 * criterion.threshold, 9)
    return None


def _accepted(model: Model, column: str) -> list[str]:
    """Return the column's levels, or what else it takes."""
    levels = [formula.when[column] for formula in model.formulas if column in formula.when]
    levels += [level for formula in (*model.logistic, *model.excess) for level in formula.levels.get(column, ())]
    is_risk = any(formula.baseline == column for formula in model.excess)
    return list(dict.fromkeys(levels)) or ["a probability, as 5% or 0.05" if is_risk else "a number"]
