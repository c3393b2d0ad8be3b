"""Every complication probability, worked out again from the roster and the model files, one number at a time."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from rtalloc.core.case_file import read_case
from rtalloc.core.checks.check import Check, close, compared, trusted
from rtalloc.core.records.saved import Saved
from rtalloc.formats.samples import SAMPLING
from rtalloc.formats.sheets import Row, normalise
from rtalloc.formats.spelling import spell_some
from rtalloc.ntcp.checks.organ_doses import Lacking, PlanDoses, course_gy
from rtalloc.ntcp.records import RiskRecord

Table = dict[str, Any]
Claim = tuple[str, float | None, float | None]  # what it is, its saved value, and its recomputed one

_DUTCH = {"xerostomia_2": 2, "xerostomia_3": 3, "dysphagia_2": 2, "dysphagia_3": 3}
_EARLIER_SAMPLING = 0.001  # how far it can move a probability
_FUNCTIONS = {"": float, "sqrt_": math.sqrt, "ln_": lambda value: math.log(value) if value else -math.inf}


@dataclass(frozen=True)
class Evidence:
    """One patient: what the kind's checks found, and what the result claims."""

    name: str
    rows: Sequence[Row]  # one a plan, oldest first
    fractions: int
    endpoints: Mapping[str, float]
    stages: Sequence[tuple[int, int, int]]  # a plan: photons delivered, protons delivered, and fractions to come
    amount: int | Sequence[int]  # proton fractions to come: in all, or under each plan
    value: float | None  # claimed: the weighted sum
    detail: Mapping[str, Any]  # claimed: the fields of a RiskDetail
    record: RiskRecord | None = None  # claimed; the first results have none
    points: Sequence[tuple[int, float]] = ()  # claimed: amounts and their weighted sums
    stated: Sequence[Mapping[str, float] | None] = ()  # a plan: its doses as recorded earlier

    @property
    def details(self) -> list[Mapping[str, Any]]:
        return [self.detail, dict(self.record)] if self.record else [self.detail]


def read_models(saved: Saved) -> dict[str, Table]:
    shipped = sorted((Path(__file__).parents[1] / "library").glob("*.toml"))
    paths = [*shipped, *map(saved.path, saved.case.settings["models"])]
    files = (read_case(path, (), saved.case.settings["encoding"]) for path in paths)
    return {normalise(model["name"]): model for model in files}


def weighted_sums(saved: Saved, evidence: Evidence, models: dict[str, Table], amounts: Iterable[Any]) -> list[float]:
    """After an earlier sampling, another amount counts as better only by more than the sampling can explain."""
    patient = _Patient(saved, evidence, models)
    if not patient.has_earlier_sampling or evidence.value is None:
        return [patient.weighted_sum(amount) for amount in amounts]
    chosen = patient.counts(evidence.amount)
    return [
        evidence.value if patient.counts(amount) == chosen else patient.weighted_sum(amount) + _EARLIER_SAMPLING
        for amount in amounts
    ]


def check_risks(saved: Saved, patients: Iterable[Evidence]) -> tuple[list[Check], set[str]]:
    """Return the checks, and the patients who do not qualify for a whole proton course."""
    models = read_models(saved)
    wrong_values: list[str] = []
    wrong_thresholds: list[str] = []
    unqualified = set()
    earlier = []
    for evidence in patients:
        patient = _Patient(saved, evidence, models)
        wrong_values += patient.wrong_values()
        if patient.has_earlier_sampling:
            earlier.append(evidence.name)
        met, qualifies = patient.judged(saved.case.settings["thresholds"])
        for claim in evidence.details:
            if set(claim["thresholds_met"]) != met or claim.get("qualifies", qualifies) is not qualifies:
                wrong_thresholds.append(
                    f"{evidence.name}: saved {claim['thresholds_met']} (qualifies: {claim.get('qualifies')}), "
                    f"recomputed {sorted(met)} (qualifies: {qualifies})."
                )
        if not met:
            unqualified.add(evidence.name)
    checks = [
        compared("Every NTCP, chosen or not, follows from the doses and the models", dict.fromkeys(wrong_values)),
        compared("The thresholds are met as saved", dict.fromkeys(wrong_thresholds)),
        trusted(
            "The models and the readers", "The coefficients, and the readers of sheets, DICOM and DVHs, are the run's."
        ),
    ]
    if earlier:
        text = f"An earlier release sampled the doses of {spell_some(earlier)} at other points. Run the case again."
        checks.append(trusted(f"Differences under {100 * _EARLIER_SAMPLING:g} points of NTCP", text))
    return checks, unqualified


def _names_level(row: Row, column: str, level: Any) -> bool:
    cell = row.text(column)
    whole, _, decimals = cell.replace(",", ".").partition(".")
    return normalise(cell if decimals.strip("0") else whole) in map(normalise, str(level).split("|"))


def _first(fitting: Iterable[Any]) -> Any:
    for found in fitting:
        return found
    raise Lacking


def _formulas(model: Table) -> list[Table]:
    return [formula for form in ("logistic", "excess", "lkb") for formula in model.get(form, ())]


def _organs(model: Table) -> set[str]:
    organs = []
    for formula in _formulas(model):
        if "organ" in formula:
            organs.append(formula["organ"])
        for prefix in _FUNCTIONS:
            organs += formula.get(f"{prefix}dose", ())
    return set(map(normalise, organs))


class _Patient:
    def __init__(self, saved: Saved, evidence: Evidence, models: dict[str, Table]) -> None:
        self.evidence = evidence
        self.models = models
        stated = evidence.stated or [None] * len(evidence.rows)
        self.plans = [
            PlanDoses(saved, evidence.name, row, evidence.fractions, earlier or {})
            for row, earlier in zip(evidence.rows, stated, strict=True)
        ]
        # A detail with no verdict was judged on every model that it lists, by that model's own grade.
        self.claims_verdict = "qualifies" in evidence.detail
        self.wanted = self._wanted()
        self.weights = {name: weight for name, weight in evidence.endpoints.items() if name in self.wanted}
        self.formulas: dict[str, tuple[Table, float]] = {}
        self.photons_only: dict[str, float] = {}  # these two hold the endpoints that have their inputs
        self.protons_only: dict[str, float] = {}
        for name in self.wanted:
            with suppress(Lacking):
                self._assess(name)

    def _wanted(self) -> list[str]:
        """The endpoints to work out: all that are weighted, claimed or Dutch, unless the roster switches them off."""
        names = [*self.evidence.endpoints, *self.evidence.detail["whole_course_gain"]]
        if self.claims_verdict:
            names += _DUTCH
        off = set()
        with suppress(Lacking):
            words = self._cell("endpoints_off", Row.text).replace(",", " ").replace(";", " ").split()
            off = set(map(normalise, words))
        return [name for name in dict.fromkeys(names) if not off & {name, name.rpartition("_")[0]}]

    def _assess(self, name: str) -> None:
        self.formulas[name] = self._formula(self.models[name])
        whole = [sum(stage) for stage in self.evidence.stages]
        self.photons_only[name] = self.ntcp(name, [(fractions, 0) for fractions in whole])
        self.protons_only[name] = self.ntcp(name, [(0, fractions) for fractions in whole])

    @property
    def gains(self) -> dict[str, float]:
        """Of a whole proton course."""
        return {name: ntcp - self.protons_only[name] for name, ntcp in self.photons_only.items()}

    def _cell(self, column: str, read: Any, *arguments: Any) -> Any:
        """Read the column in the latest row that fills it in."""
        column = normalise(column)
        row = _first(row for row in reversed(self.evidence.rows) if not row.blank(column))
        return read(row, column, *arguments)

    def _formula(self, model: Table) -> tuple[Table, float]:
        """Return the formula that fits, with the model's own keys, and the sum of its terms that need no dose."""
        formula = _first(
            model | formula
            for formula in _formulas(model)
            if all(self._cell(column, _names_level, level) for column, level in formula.get("when", {}).items())
        )
        offset = float(formula.get("intercept", 0))
        for prefix, function in _FUNCTIONS.items():
            for column, factor in formula.get(f"{prefix}numbers", {}).items():
                offset += float(factor) * function(self._cell(column, Row.number))
        for column, levels in formula.get("levels", {}).items():
            offset += float(_first(term for level, term in levels.items() if self._cell(column, _names_level, level)))
        if isinstance(formula.get("baseline"), str):
            formula["baseline"] = self._cell(formula["baseline"], Row.probability)
        return formula, offset

    def ntcp(self, endpoint: str, counts: Sequence[tuple[int, int]]) -> float:
        formula, score = self.formulas[endpoint]
        if "td50_gy" in formula:
            td50_gy = float(formula["td50_gy"])
            m = float(formula["m"])
            dose_gy = course_gy(self.plans, counts, formula["organ"], formula)
            return 0.5 * math.erfc((td50_gy - dose_gy) / (m * td50_gy * math.sqrt(2)))
        for prefix, function in _FUNCTIONS.items():
            for organ, factor in formula.get(f"{prefix}dose", {}).items():
                score += float(factor) * function(course_gy(self.plans, counts, organ, formula))
        if "baseline" in formula:
            return min(1.0, max(0.0, formula["baseline"] * (1 + score)))
        return 0.5 * (1 + math.tanh(score / 2))

    def counts(self, amount: int | Sequence[int]) -> list[tuple[int, int]]:
        """Return each plan's photon and proton fractions. A total takes the earliest days."""
        stages = self.evidence.stages
        if isinstance(amount, int):
            left = amount
            amount = []
            for _, _, to_come in stages:
                amount.append(min(left, to_come))
                left -= amount[-1]
        return [
            (photons + to_come - amount[plan], protons + amount[plan])
            for plan, (photons, protons, to_come) in enumerate(stages)
        ]

    def weighted_sum(self, amount: int | Sequence[int]) -> float:
        counts = self.counts(amount)
        return sum(weight * self.ntcp(name, counts) for name, weight in self.weights.items())

    @property
    def has_earlier_sampling(self) -> bool:
        record = self.evidence.record
        return (not record or record.sampling < SAMPLING) and any(plan.was_sampled for plan in self.plans)

    def wrong_values(self) -> Iterator[str]:
        name = self.evidence.name
        agree = partial(close, absolute=_EARLIER_SAMPLING) if self.has_earlier_sampling else close
        for amount, value in self.evidence.points:
            total = self.weighted_sum(amount)
            if not agree(value, total):
                yield f"{name} with {amount} proton fractions to come: saved {value}, recomputed {total}."
        for what, claimed, found in self._claims():
            if not agree(claimed, found):
                yield f"{name}, {what}: saved {claimed}, recomputed {found}."

    def _claims(self) -> Iterator[Claim]:
        evidence = self.evidence
        gains = self.gains
        counts = self.counts(evidence.amount)
        chosen = {name: self.ntcp(name, counts) for name in gains}
        total = sum(weight * chosen[name] for name, weight in self.weights.items())
        gain = sum(weight * self.photons_only[name] for name, weight in self.weights.items()) - total
        yield "weighted sum", evidence.value, total
        for detail in evidence.details:
            for name in self.weights | detail["ntcp"]:
                yield name, detail["ntcp"].get(name), chosen.get(name)
            yield "gain", detail.get("gain", gain), gain
            for name in gains | detail["whole_course_gain"]:
                yield f"whole-course gain in {name}", detail["whole_course_gain"].get(name), gains.get(name)
        if evidence.record:
            for risk in evidence.record.endpoints:
                yield risk.name, risk.photons_only, self.photons_only[risk.name]
                yield risk.name, risk.protons_only, self.protons_only[risk.name]
                yield risk.name, risk.this_course, chosen[risk.name]

    def judged(self, thresholds: Table) -> tuple[set[str], bool | None]:
        """Return the thresholds that are met, and the verdict."""
        gains = self.gains
        own = {
            name: float(self.models[name]["threshold_points"]) / 100
            for name in gains
            if "threshold_points" in self.models[name]
        }
        grades, summed = self._grades(may_borrow=thresholds["required"] and not own)
        needed = {name: thresholds[f"grade_{grade}"] for name, grade in grades.items() if grade in (2, 3)} | own
        met = {name for name, threshold in needed.items() if name in gains and gains[name] >= threshold}
        if summed and set(summed) <= set(gains) and sum(gains[name] for name in summed) >= thresholds["sum_grade_2"]:
            met.add("sum_grade_2")
        if met:
            return met, True
        if needed and set(needed) <= set(gains):
            return met, False
        return met, None

    def _grades(self, may_borrow: bool) -> tuple[dict[str, int], list[str]]:
        """Return the endpoints that are judged by their grade, and those whose gains are summed."""
        stated = {name: int(self.models[name].get("grade", 0)) for name in self.photons_only}
        if not self.claims_verdict:
            grades = stated
        elif self._is_dutch():
            grades = {name: grade for name, grade in _DUTCH.items() if name in self.wanted}
        elif may_borrow:
            return stated, []
        else:
            return {}, []
        return grades, [name for name, grade in grades.items() if grade == 2]

    def _is_dutch(self) -> bool:
        """Whether the patient has the inputs of a Dutch endpoint, or is valued on one of its organs."""
        if any(name in self.photons_only for name in _DUTCH):
            return True
        valued = {organ for name in self.evidence.endpoints for organ in _organs(self.models[name])}
        return any(valued & _organs(self.models[name]) for name in _DUTCH)
