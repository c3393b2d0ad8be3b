"""Every complication probability, worked out again from the roster and the model files, one number at a time."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rtalloc.core.case_file import read_case
from rtalloc.core.checks.check import Check, close, compared, trusted
from rtalloc.core.records.saved import Saved
from rtalloc.formats.sheets import Row, normalise
from rtalloc.ntcp.checks.organ_doses import Lacking, PlanDoses, course_gy
from rtalloc.ntcp.records import RiskRecord

Table = dict[str, Any]

_DUTCH = {"xerostomia_2": 2, "xerostomia_3": 3, "dysphagia_2": 2, "dysphagia_3": 3}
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
    patient = _Patient(saved, evidence, models)
    weights = [(name, weight) for name, weight in evidence.endpoints.items() if name in patient.wanted]
    return [sum(weight * patient.ntcp(name, patient.counts(each)) for name, weight in weights) for each in amounts]


def check_risks(saved: Saved, patients: Iterable[Evidence]) -> tuple[list[Check], set[str]]:
    """Return the checks, and the patients who do not qualify for a whole proton course."""
    models = read_models(saved)
    wrong_values, wrong_thresholds, unqualified = list[str](), list[str](), set()
    for evidence in patients:
        patient = _Patient(saved, evidence, models)
        wrong_values += patient.wrong_values()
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
    return checks, unqualified


def _names_level(row: Row, column: str, level: Any) -> bool:
    cell = row.text(column)
    whole, _, decimals = cell.replace(",", ".").partition(".")
    return normalise(cell if decimals.strip("0") else whole) in map(normalise, str(level).split("|"))


def _only(fitting: Iterable[Any]) -> Any:
    for each in fitting:
        return each
    raise Lacking


class _Patient:
    def __init__(self, saved: Saved, evidence: Evidence, models: dict[str, Table]) -> None:
        self.evidence, self.models = evidence, models
        stated = evidence.stated or [None] * len(evidence.rows)
        self.plans = [
            PlanDoses(saved, evidence.name, row, evidence.fractions, earlier or {})
            for row, earlier in zip(evidence.rows, stated, strict=True)
        ]
        off = set()
        with suppress(Lacking):
            off = set(map(normalise, self._cell("endpoints_off", Row.text).replace(",", " ").replace(";", " ").split()))
        self.is_first_format = "qualifies" not in evidence.detail
        names = [*evidence.endpoints, *evidence.detail["whole_course_gain"], *(() if self.is_first_format else _DUTCH)]
        self.wanted = [name for name in dict.fromkeys(names) if not off & {name, name.rpartition("_")[0]}]
        self.formulas: dict[str, tuple[Table, float]] = {}
        self.ends: dict[str, list[float]] = {}  # on photons alone, and on protons alone
        whole = [sum(stage) for stage in evidence.stages]
        for name in self.wanted:
            with suppress(Lacking):
                self.formulas[name] = self._formula(models[name])
                self.ends[name] = [self.ntcp(name, [(n, 0) for n in whole]), self.ntcp(name, [(0, n) for n in whole])]

    def _cell(self, column: str, read: Any, *arguments: Any) -> Any:
        if not (rows := [row for row in self.evidence.rows if not row.blank(normalise(column))]):
            raise Lacking
        return read(rows[-1], normalise(column), *arguments)

    def _formula(self, model: Table) -> tuple[Table, float]:
        """Return the formula that fits, with the model's own keys, and the sum of its terms that need no dose."""
        formula = _only(
            model | formula
            for formula in (*model.get("logistic", ()), *model.get("excess", ()), *model.get("lkb", ()))
            if all(self._cell(column, _names_level, level) for column, level in formula.get("when", {}).items())
        )
        offset = float(formula.get("intercept", 0))
        for prefix, function in _FUNCTIONS.items():
            for column, factor in formula.get(f"{prefix}numbers", {}).items():
                offset += float(factor) * function(self._cell(column, Row.number))
        for column, levels in formula.get("levels", {}).items():
            offset += float(_only(term for level, term in levels.items() if self._cell(column, _names_level, level)))
        if isinstance(formula.get("baseline"), str):
            formula["baseline"] = self._cell(formula["baseline"], Row.probability)
        return formula, offset

    def ntcp(self, endpoint: str, counts: Sequence[tuple[int, int]]) -> float:
        formula, score = self.formulas[endpoint]
        if "td50_gy" in formula:
            td50_gy, m = float(formula["td50_gy"]), float(formula["m"])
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
        counts, left = [], amount if isinstance(amount, int) else 0
        for plan, (photons, protons, to_come) in enumerate(self.evidence.stages):
            taken = min(left, to_come) if isinstance(amount, int) else amount[plan]
            left -= taken
            counts.append((photons + to_come - taken, protons + taken))
        return counts

    def wrong_values(self) -> Iterator[str]:
        evidence, record = self.evidence, self.evidence.record
        weights = {name: weight for name, weight in evidence.endpoints.items() if name in self.wanted}
        chosen = {name: self.ntcp(name, self.counts(evidence.amount)) for name in self.ends}
        total = sum(weight * chosen[name] for name, weight in weights.items())
        gain = sum(weight * self.ends[name][0] for name, weight in weights.items()) - total
        claims: list[tuple[str, Any, Any]] = [("weighted sum", evidence.value, total)]
        for claim in evidence.details:
            claims += [(name, claim["ntcp"].get(name), chosen.get(name)) for name in {*weights, *claim["ntcp"]}]
            claims += [("gain", claim.get("gain", gain), gain)]
            for name in {*self.ends, *claim["whole_course_gain"]}:
                claims.append((f"whole-course gain in {name}", claim["whole_course_gain"].get(name), self._gain(name)))
        for each in record.endpoints if record else ():
            shown = each.photons_only, each.protons_only, each.this_course
            claims += zip([each.name] * 3, shown, (*self.ends[each.name], chosen[each.name]), strict=True)
        for amount, value in evidence.points:
            found = sum(weight * self.ntcp(name, self.counts(amount)) for name, weight in weights.items())
            if not close(value, found):
                yield f"{evidence.name} with {amount} proton fractions to come: saved {value}, recomputed {found}."
        for what, value, found in claims:
            if not close(value, found):
                yield f"{evidence.name}, {what}: saved {value}, recomputed {found}."

    def _gain(self, name: str) -> float | None:
        return self.ends[name][0] - self.ends[name][1] if name in self.ends else None

    def judged(self, thresholds: Table) -> tuple[set[str], bool | None]:
        """Return the thresholds that are met, and the verdict."""
        gains = {name: photon - proton for name, (photon, proton) in self.ends.items()}
        own = {
            name: float(self.models[name]["threshold_points"]) / 100
            for name in gains
            if "threshold_points" in self.models[name]
        }
        stated = {name: int(self.models[name].get("grade", 0)) for name in gains}
        is_dutch = any(name in gains or self._organs([name]) & self._organs(self.evidence.endpoints) for name in _DUTCH)
        grades = {name: grade for name, grade in _DUTCH.items() if is_dutch and name in self.wanted}
        summed = [name for name, grade in grades.items() if grade == 2]
        if self.is_first_format:  # it judged and summed every model that had a grade
            grades, summed = stated, [name for name, grade in stated.items() if grade == 2]
        elif thresholds["required"] and not (is_dutch or own):
            grades = stated
        needed = {name: thresholds[f"grade_{grade}"] for name, grade in grades.items() if grade in (2, 3)} | own
        met = {name for name, threshold in needed.items() if name in gains and gains[name] >= threshold}
        if summed and set(summed) <= set(gains) and sum(gains[name] for name in summed) >= thresholds["sum_grade_2"]:
            met.add("sum_grade_2")
        return met, True if met else False if needed and set(needed) <= set(gains) else None

    def _organs(self, names: Iterable[str]) -> set[str]:
        formulas = [
            each for name in names for key in ("logistic", "excess", "lkb") for each in self.models[name].get(key, ())
        ]
        tables = [each.get(f"{prefix}dose", ()) for each in formulas for prefix in _FUNCTIONS]
        return {
            normalise(organ)
            for table in (*tables, [each["organ"] for each in formulas if "organ" in each])
            for organ in table
        }
