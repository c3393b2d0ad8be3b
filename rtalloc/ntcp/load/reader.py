"""Which complication models hold for each patient, with their inputs and their thresholds."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations

import numpy as np

from rtalloc.core.inputs import Source
from rtalloc.errors import InputError, suggestion
from rtalloc.formats.sheets import Row, normalise
from rtalloc.notices import warn
from rtalloc.ntcp.load.organ_columns import STRUCTURE, MissingInput, dose_columns
from rtalloc.ntcp.load.plan_doses import PRESCRIPTIONS, DoseReader, with_stated_doses
from rtalloc.ntcp.maths import Measure
from rtalloc.ntcp.models import Model, read_model, shipped_models
from rtalloc.ntcp.risks import Criterion, Endpoint, PlanPair, Risks, Stage
from rtalloc.ntcp.settings import RiskSettings
from rtalloc.ntcp.thresholds import DUTCH_GRADES, criteria

Missing = dict[str, MissingInput]  # by endpoint: the first input that it lacks

_SET_THRESHOLD = "Set `threshold_points` in the model's file."


class RiskReader:
    """Call `require_endpoints` for each table of weights first."""

    def __init__(self, settings: RiskSettings, source: Source) -> None:
        self.settings = settings
        self.models: dict[str, Model] = {}  # those that some patient was judged with
        self._case_file = source.context.case_file
        self._doses = DoseReader(settings, source)
        self._own = _own_models(settings, source)
        self._known = {**shipped_models(), **self._own}
        self._weighted: set[str] = set()
        organs = sorted(self._organs(self._known))
        for structures in (settings.structures, *(patient.structures for patient in settings.patients.values())):
            self._require("structures", structures, organs)
        if settings.cohort:
            cohort = source.context.path(settings.cohort)
            if not cohort.is_dir():
                raise InputError(f"{self._case_file}, cohort: {cohort} is no folder. Check the path.")

    def _require(self, key: str, names: Iterable[str], known: Collection[str]) -> None:
        for name in names:
            if name not in known:
                raise InputError(f"{self._case_file}, {key}: '{name}' is not known. {suggestion(name, known)}")

    def require_endpoints(self, endpoints: Mapping[str, float], key: str = "endpoints") -> None:
        self._require(key, endpoints, self._known)
        self._weighted.update(endpoints)
        for one, other in combinations([name for name, weight in endpoints.items() if weight], 2):
            if _terms(self._known[one]) == _terms(self._known[other]):
                warn(f"{one} and {other} have the same formula, which so counts twice. Keep one in {key}.")

    def require_patients(self, names: Collection[str]) -> None:
        for name in self.settings.patients:
            if name not in names:
                raise InputError(f"{self._case_file}, patients: the roster has no patient '{name}'. Check the ID.")

    @cached_property
    def _optional(self) -> list[str]:
        """Judged wherever a patient has their inputs: the Dutch four, and own models that no table weighs."""
        return [name for name in self._known if name in DUTCH_GRADES or name in self._own.keys() - self._weighted]

    @property
    def columns(self) -> list[str]:
        """Those of the roster that may be read."""
        models = [model for name, model in self._known.items() if name in self._weighted or name in self._optional]
        traits = [column for model in models for column in model.columns]
        measures = [measure for model in models for measure in model.measures]
        doses = [column for measure in measures for pair in dose_columns(measure) for column in pair]
        return [*traits, *doses, *PRESCRIPTIONS, "endpoints_off", "folder"]

    def models_for(self, endpoints: Collection[str]) -> tuple[list[Model], list[Model]]:
        """Return these endpoints' models, and the others that such a patient is judged with against thresholds."""
        is_dutch = not self._organs(endpoints).isdisjoint(self._organs(DUTCH_GRADES))
        others = [name for name in self._optional if name not in endpoints and (is_dutch or name not in DUTCH_GRADES)]
        return [self._known[name] for name in endpoints], [self._known[name] for name in others if endpoints]

    def read(
        self,
        name: str,
        rows: Sequence[Row],
        fractions: int,
        endpoints: Mapping[str, float],
        stated: Sequence[Mapping[str, float] | None] = (),
    ) -> Risks:
        """Return a whole course on the last plan. `rows` are one a plan, oldest first.

        `stated` holds a plan's doses as an earlier result saved them, which overrule those that its row gives today.
        """
        considered = dict.fromkeys([*endpoints, *self._optional])
        off = self._switched_off(rows)
        wanted = [endpoint for endpoint in considered if endpoint not in off]
        with_traits, missing = self._formulas(rows, wanted, endpoints)
        measures = _measures(with_traits.values())
        plans, lacking = self._plans(name, rows, fractions, measures, stated)
        missing |= _without_doses(with_traits, lacking)
        for endpoint in endpoints:
            if endpoint in missing:
                raise missing[endpoint]
        found = {key: endpoint for key, endpoint in with_traits.items() if key not in missing}
        used = sorted(_measures(found.values()), key=measures.index)
        thresholds = self._criteria(wanted, found, endpoints)
        columns = [column for endpoint in found.values() for column in endpoint.formula.columns]
        risks = Risks(
            endpoints=found,
            plans=tuple(_keeping(plan, used) for plan in plans),
            stages=(*(Stage() for _ in plans[:-1]), Stage(to_come=fractions)),
            criteria=tuple(thresholds),
            unassessed={rule.name: missing[rule.name].lacks for rule in thresholds if rule.name in missing},
            switched_off=tuple(self._known[endpoint].title for endpoint in off if endpoint in considered),
            traits={column: _row_with(rows, column).text(column) for column in columns},
        )
        self._review(name, rows[-1], risks)
        return risks

    def _switched_off(self, rows: Sequence[Row]) -> list[str]:
        """`dysphagia` switches off dysphagia_2 and dysphagia_3."""
        filled = [row for row in rows if not row.blank("endpoints_off")]
        if not filled:
            return []
        row = filled[-1]
        words = row.text("endpoints_off").replace(",", " ").replace(";", " ").split()
        off: list[str] = []
        for word in filter(None, map(normalise, words)):
            named = [name for name in self._known if word in (name, name.rpartition("_")[0])]
            if not named:
                raise row.error("endpoints_off", f"there is no endpoint '{word}'. {suggestion(word, self._known)}")
            off += named
        return list(dict.fromkeys(off))

    def _formulas(
        self, rows: Sequence[Row], wanted: list[str], weights: Mapping[str, float]
    ) -> tuple[dict[str, Endpoint], Missing]:
        """Return the endpoints for which the rows have all but the doses, and the others."""
        traits = partial(_row_with, rows)
        found = {}
        missing = {}
        for name in wanted:
            model = self._known[name]
            try:
                for column in model.shared_columns:  # first, or another model's words would be faults
                    traits(column)
                formula = model.formula(traits)
                found[name] = Endpoint(model, formula, formula.constants(traits), weights.get(name))
            except MissingInput as error:
                missing[name] = error
        return found, missing

    def _plans(
        self,
        name: str,
        rows: Sequence[Row],
        fractions: int,
        measures: list[Measure],
        stated: Sequence[Mapping[str, float] | None],
    ) -> tuple[list[PlanPair], dict[Measure, MissingInput]]:
        """Return each row's plans, and the doses that some row lacks."""
        plans = []
        lacking: dict[Measure, MissingInput] = {}
        for row, stated_gy in zip(rows, stated or [None] * len(rows), strict=True):
            plan, lacking_here = self._doses.read(name, row, fractions, measures)
            plans.append(with_stated_doses(plan, stated_gy) if stated_gy else plan)
            lacking = lacking_here | lacking  # the oldest row's message stays
        return plans, lacking

    def _organs(self, endpoints: Iterable[str]) -> set[str]:
        return {measure.organ for endpoint in endpoints for measure in self._known[endpoint].measures}

    def _criteria(self, wanted: list[str], found: Collection[str], endpoints: Collection[str]) -> list[Criterion]:
        """The Dutch thresholds hold for a patient with one of their endpoints' inputs, or valued on its organs."""
        has_dutch_inputs = any(name in found for name in DUTCH_GRADES)
        is_dutch = has_dutch_inputs or not self._organs(endpoints).isdisjoint(self._organs(DUTCH_GRADES))
        models = [self._known[name] for name in wanted if name in found or (is_dutch and name in DUTCH_GRADES)]
        self.models |= {model.name: model for model in models}
        own = criteria(models, DUTCH_GRADES, self.settings.thresholds)
        if not self.settings.thresholds.required or not models:
            return own
        if not own and not is_dutch:
            return self._borrowed_criteria(models, endpoints)
        graded = {model.name for model in models if model.grade}
        for name in sorted(graded - {criterion.name for criterion in own}):
            warn(f"{name} makes nobody qualify, as a grade alone sets no threshold. {_SET_THRESHOLD}")
        return own

    def _borrowed_criteria(self, models: list[Model], endpoints: Collection[str]) -> list[Criterion]:
        borrowed = criteria(models, [model.name for model in models], self.settings.thresholds)
        if not borrowed:
            raise InputError(
                f"{self._case_file}, thresholds.required: no threshold holds for {', '.join(endpoints)}. "
                f"{_SET_THRESHOLD} With 0, any gain will do. `rtalloc models NAME --toml` prints a shipped file."
            )
        names = ", ".join(criterion.name for criterion in borrowed)
        warn(
            f"No threshold is set for {names}, so the one for head and neck "
            f"of the same grade is borrowed. {_SET_THRESHOLD}"
        )
        return borrowed

    def _review(self, name: str, row: Row, risks: Risks) -> None:
        if not all(np.isfinite(curve).all() for curve in risks.ntcp.values()):
            raise row.error("id", "a model gives no probability for this patient. Check its coefficients and this row.")
        if self.settings.thresholds.required and risks.qualifies is None and risks.unassessed:
            _require_judged(name, row, risks.unassessed)
        if row.blank("folder") and not row.blank("from_date") and len(risks.plans) > 1 and risks.plans[-1].folder:
            raise row.error(
                "folder", f"the replan would read the first plan's folder. Name its own, or {name} if that is meant."
            )


def _require_judged(name: str, row: Row, unassessed: Mapping[str, str]) -> None:
    """Nobody is denied protons for an empty cell or a structure's name. A roster may do without a model's columns."""
    forgotten = {
        endpoint: lacks
        for endpoint, lacks in unassessed.items()
        if lacks.startswith(STRUCTURE) or row.has_column(lacks)
    }
    lacks = ", ".join(dict.fromkeys((forgotten or unassessed).values()))
    if forgotten:
        raise row.error(
            "id",
            f"whether {name} qualifies for protons cannot be judged without {lacks}. Give what is missing or, to "
            f"judge on the other endpoints alone, write {', '.join(forgotten)} in the column endpoints_off.",
        )
    text = f"the thresholds could not be assessed without {lacks}, and count as not met. Give what is missing."
    warn(text, name, "high")


def _own_models(settings: RiskSettings, source: Source) -> dict[str, Model]:
    models = {}
    for path in map(source.context.path, settings.models):
        model = source.read(read_model, path, settings.encoding)
        if model.name in models:
            raise InputError(f"{path}: another model file is named '{model.name}' too. Change one `name`.")
        models[model.name] = model
        source.enter(path, "NTCP model")
    return models


def _terms(model: Model) -> list[dict]:
    return [formula.model_dump() for formula in model.formulas]


def _row_with(rows: Sequence[Row], column: str) -> Row:
    """The latest row that fills in the column."""
    for row in reversed(rows):
        if not row.blank(column):
            return row
    raise MissingInput(rows[-1].empty_error(column), column)


def _measures(endpoints: Iterable[Endpoint]) -> list[Measure]:
    return list(dict.fromkeys(measure for endpoint in endpoints for measure in endpoint.formula.measures.values()))


def _without_doses(endpoints: Mapping[str, Endpoint], lacking: Mapping[Measure, MissingInput]) -> Missing:
    missing: Missing = {}
    for name, endpoint in endpoints.items():
        for measure in endpoint.formula.measures.values():
            if measure in lacking:
                missing.setdefault(name, lacking[measure])
    return missing


def _keeping(plan: PlanPair, measures: list[Measure]) -> PlanPair:
    return replace(plan, doses={measure: plan.doses[measure] for measure in measures})
