"""The keys that every case file has, and the field types that kinds build their own from."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from rtalloc import limits
from rtalloc.formats.files import require_encoding


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


def portable(path: str) -> str:
    """Spell a Windows path with forward slashes, also where TOML took the `\\t` of `data\\table.csv` for a tab."""
    return path.translate(str.maketrans({"\\": "/", "\t": "/t", "\n": "/n", "\r": "/r", "\b": "/b", "\f": "/f"}))


def _portable_path(path: str) -> str:
    if not path.strip() or "\0" in path:
        raise ValueError("give a path")
    return portable(path).strip()


_Numeric = BeforeValidator(_not_boolean)
Number = Annotated[float, _Numeric, Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, _Numeric, Field(ge=0, le=limits.AMOUNT)]
Budget = Annotated[int, _Numeric, Field(ge=0, le=limits.BUDGET)]
CasePath = Annotated[str, AfterValidator(_portable_path)]  # locate it with Context.path
Shape = Literal["convex", "monotone", "any"]


class Settings(BaseModel):
    """Any table of a case file. An unknown key is an error; a ValueError from a validator is shown with its key."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, use_attribute_docstrings=True, defer_build=True
    )


class ConstraintSettings(Settings):
    coefficients: dict[str, Number]
    """By player; 0 for those left out."""
    lower: Number | None = None
    upper: Number | None = None

    @model_validator(mode="after")
    def _has_a_limit(self) -> "ConstraintSettings":
        if self.lower is None and self.upper is None:
            raise ValueError("give `lower`, `upper` or both")
        return self


class CaseSettings(Settings):
    format: Literal[1] = 1
    """The version of the case format."""
    kind: str
    synthetic: bool = False
    """Label the report as made from synthetic data."""
    encoding: Annotated[str, AfterValidator(require_encoding)] | None = None
    """The code page of text files that are neither Unicode nor Windows-1252, such as "cp1250"."""
    method: str = "guided"
    solver: Literal["auto", "dp", "highs", "gurobi"] = "auto"
    shape: Shape | dict[str, Shape] = "monotone"
    """What the proof assumes of each curve: one word, or one by player with `monotone` for the rest."""
    recover_shape: bool = True
    objective: Literal["sum", "max"] = "sum"
    """`max` looks after the worst-off player."""
    max_weight: Annotated[Number, Field(ge=0, le=1)] | None = None
    """Mix the objectives: (1 - max_weight) * sum + max_weight * worst."""
    weights: dict[str, Positive] = {}
    """By player; 1 for those left out."""
    constraints: list[ConstraintSettings] = []
    tolerance: NonNegative = 0.0
    """Stop at this absolute gap."""
    seed: Annotated[int, _Numeric, Field(ge=0)] = 0
    analysis: bool | None = None
    """Whether baselines and what-ifs may evaluate more points. By default they may, except with your own oracle."""
    sensitivity: dict[str, Any] = {}
    """Case keys, each with a list of other values to try."""
