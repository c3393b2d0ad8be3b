"""Complication models as data files: their format, their formulas, and the shipped library."""

import math
from collections.abc import Callable, Mapping
from functools import cache, cached_property
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field, model_validator
from scipy.special import expit, ndtr

from rtalloc.core.case_file import read_case, validate
from rtalloc.core.settings import Count, NonNegative, Number, Positive, Settings
from rtalloc.errors import InputError
from rtalloc.formats.sheets import Row, normalise, single_row
from rtalloc.ntcp.maths import Measure
from rtalloc.ntcp.settings import Probability

SHIPPED = Path(__file__).parent / "library"

Word = Annotated[str, AfterValidator(normalise), Field(min_length=1)]  # an organ, or a column of the roster

Traits = Callable[[str], Row]  # the patient's row that fills in a column
Doses = Mapping[Measure, np.ndarray]


def pick_level(row: Row, column: str, levels: list[str]) -> str:
    """Return the level that a cell names. A level may have several spellings, as in "moderate|severe"."""
    spellings = {spelling: level for level in levels for spelling in level.split("|")}
    whole, _, decimals = row.text(column).replace(",", ".").partition(".")
    if whole in spellings and not decimals.strip("0"):  # a spreadsheet saves the level 2 as 2.0
        return spellings[whole]
    return spellings[row.choice(column, spellings)]


class Correction(Settings):
    """For fraction size. At the top of a file it holds for every formula."""

    alpha_beta_gy: Annotated[Positive, Field(ge=0.1, le=1000)] | None = None
    fraction_gy: Annotated[Positive, Field(le=50)] = 2.0
    in_fractions: Annotated[Count, Field(ge=1)] | None = None


class Formula(Correction):
    when: dict[Word, str] = {}

    @property
    def organs(self) -> list[tuple[str, float]]:
        """Each with its volume parameter."""
        raise NotImplementedError

    @property
    def columns(self) -> list[str]:
        return list(self.when)

    @cached_property
    def measures(self) -> dict[str, Measure]:
        correction = self.alpha_beta_gy, self.fraction_gy, self.in_fractions
        return {organ: Measure(organ, n, *correction) for organ, n in self.organs}

    def constants(self, traits: Traits) -> tuple[float, ...]:
        """Return what the formula takes from the roster, other than doses."""
        return ()

    def probability(self, doses: Doses, *constants: float) -> np.ndarray:
        """Return the NTCP from 0 to 1, in the shape of the doses, which are in Gy."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _is_complete(self) -> "Formula":
        schedule = self.model_fields_set & {"fraction_gy", "in_fractions"}
        if not self.organs:
            raise ValueError("give `dose`, `sqrt_dose` or `ln_dose` for at least one organ")
        if len(schedule) > 1 or (schedule and self.alpha_beta_gy is None):
            raise ValueError("give `alpha_beta_gy` with either `fraction_gy` or `in_fractions`")
        if self.in_fractions and any(n != 1 for _, n in self.organs):
            raise ValueError("`in_fractions` is for mean doses. Give `fraction_gy`")
        return self


class Score(Formula):
    """A sum of terms, each a coefficient by organ or by column."""

    dose: dict[Word, Number] = {}
    sqrt_dose: dict[Word, Number] = {}
    ln_dose: dict[Word, Number] = {}
    numbers: dict[Word, Number] = {}
    sqrt_numbers: dict[Word, Number] = {}
    ln_numbers: dict[Word, Number] = {}
    levels: dict[Word, Annotated[dict[str, Number], Field(min_length=1)]] = {}

    @property
    def organs(self) -> list[tuple[str, float]]:
        return [(organ, 1.0) for organ in (*self.sqrt_dose, *self.dose, *self.ln_dose)]

    @property
    def columns(self) -> list[str]:
        return [*self.when, *self.numbers, *self.sqrt_numbers, *self.ln_numbers, *self.levels]

    def constants(self, traits: Traits) -> tuple[float, ...]:
        offset = sum(factor * traits(column).number(column) for column, factor in self.numbers.items())
        offset += sum(factor * traits(column).number(column, 0) ** 0.5 for column, factor in self.sqrt_numbers.items())
        for column, factor in self.ln_numbers.items():
            number = traits(column).number(column)
            if number <= 0:
                raise traits(column).error(column, f"a model takes the logarithm of {number:g}. Give more than 0.")
            offset += factor * math.log(number)
        for column, levels in self.levels.items():
            offset += levels[pick_level(traits(column), column, list(levels))]
        return (offset,)

    def score(self, doses: Doses, offset: float) -> Any:
        terms: Any = (self.sqrt_dose, np.sqrt), (self.dose, np.positive), (self.ln_dose, np.log)
        with np.errstate(divide="ignore", invalid="ignore"):  # at 0 Gy a logarithm gives the formula's limit
            return offset + sum(
                factor * function(doses[self.measures[organ]])
                for factors, function in terms
                for organ, factor in factors.items()
            )


class Logistic(Score):
    intercept: Number

    def probability(self, doses: Doses, *constants: float) -> np.ndarray:
        return expit(self.score(doses, self.intercept + constants[0]))


class Excess(Score):
    """baseline * (1 + the sum of the terms), held between 0 and 1."""

    baseline: Annotated[Probability | Word, Field(union_mode="smart")]
    """The risk without radiation, or the roster's column for it."""

    @property
    def columns(self) -> list[str]:
        if isinstance(self.baseline, str):
            return [*super().columns, self.baseline]
        return super().columns

    def constants(self, traits: Traits) -> tuple[float, ...]:
        baseline = traits(self.baseline).probability(self.baseline) if isinstance(self.baseline, str) else self.baseline
        return (*super().constants(traits), baseline)

    def probability(self, doses: Doses, *constants: float) -> np.ndarray:
        offset, baseline = constants
        return np.clip(baseline * (1 + self.score(doses, offset)), 0, 1)


class Lkb(Formula):
    organ: Word
    td50_gy: Annotated[Positive, Field(le=250)]
    m: Positive
    n: Annotated[Number, Field(ge=0.01, le=2)]

    @property
    def organs(self) -> list[tuple[str, float]]:
        return [(self.organ, self.n)]

    def probability(self, doses: Doses, *constants: float) -> np.ndarray:
        return ndtr((doses[self.measures[self.organ]] - self.td50_gy) / (self.m * self.td50_gy))


class CheckValue(Settings):
    """A worked example, which the file must reproduce to as many decimals as it gives."""

    patient: dict[Word, str] = {}
    dose_gy: dict[Word, NonNegative]
    """As the formula takes them: after any correction."""
    ntcp: Probability


class Model(Correction):
    name: Word
    title: str
    source: str
    grade: Annotated[Count, Field(ge=1, le=5)] | None = None
    threshold_points: Annotated[Number, Field(ge=0, le=100)] | None = None
    """The gain of a whole proton course with which a patient qualifies."""
    logistic: list[Logistic] = []
    excess: list[Excess] = []
    lkb: list[Lkb] = []
    check: list[CheckValue] = []

    @model_validator(mode="before")
    @classmethod
    def _hand_down_correction(cls, keys: dict[str, Any]) -> dict[str, Any]:
        shared = {key: keys[key] for key in Correction.model_fields if key in keys}
        lists = {key: keys[key] for key in ("logistic", "excess", "lkb") if isinstance(keys.get(key), list)}
        return keys | {
            key: [shared | table if isinstance(table, dict) else table for table in tables]
            for key, tables in lists.items()
        }

    @model_validator(mode="after")
    def _has_a_formula(self) -> "Model":
        if not self.formulas:
            raise ValueError("give a [[logistic]], an [[excess]] or an [[lkb]] table")
        return self

    @property
    def formulas(self) -> list[Formula]:
        return [*self.logistic, *self.excess, *self.lkb]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for formula in self.formulas for column in formula.columns))

    @cached_property
    def shared_columns(self) -> list[str]:
        """Those that every formula reads."""
        return [column for column in self.columns if all(column in formula.columns for formula in self.formulas)]

    @cached_property
    def measures(self) -> list[Measure]:
        return list(dict.fromkeys(measure for formula in self.formulas for measure in formula.measures.values()))

    def formula(self, traits: Traits) -> Formula:
        """The formula whose `when` fits the patient."""
        fitting = self.formulas
        columns = list(dict.fromkeys(column for formula in fitting for column in formula.when))
        for column in columns:
            levels = [formula.when[column] for formula in fitting if column in formula.when]
            if levels:
                level = pick_level(traits(column), column, levels)
                fitting = [formula for formula in fitting if formula.when.get(column, level) == level]
        if len(fitting) > 1:
            column = columns[-1] if columns else "id"
            text = f"{len(fitting)} formulas of {self.name} fit this patient. Tell them apart with `when`."
            raise traits(column).error(column, text)
        return fitting[0]


def read_model(path: Path, encoding: str | None = None) -> Model:
    model = validate(path, read_case(path, (), encoding), Model)
    for number, check in enumerate(model.check):
        _require_reproduced(model, check, f"{path}, check.{number}")
    return model


def _require_reproduced(model: Model, check: CheckValue, place: str) -> None:
    traits = _only(single_row(place, {"id": "check", **check.patient}))
    formula = model.formula(traits)
    for organ in formula.measures:
        if organ not in check.dose_gy:
            raise InputError(f"{place}: dose_gy has no '{organ}'. Add it.")
    doses = {measure: np.array(check.dose_gy[organ]) for organ, measure in formula.measures.items()}
    found = float(formula.probability(doses, *formula.constants(traits)))
    decimals = max(len(f"{check.ntcp:.12f}".rstrip("0")) - 2, 2)
    if not abs(found - check.ntcp) <= 10**-decimals:
        raise InputError(f"{place}: the formula gives {found:.6f}, not {check.ntcp:g}. Look for a typing error.")


def _only(row: Row) -> Traits:
    return lambda column: row


@cache
def shipped_models() -> Mapping[str, Model]:
    return {model.name: model for model in map(read_model, sorted(SHIPPED.glob("*.toml")))}
