"""Reads each patient's inputs to the complication models, from the roster and the patient's folder."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations

import numpy as np

from rtalloc import limits
from rtalloc.core.inputs import Source
from rtalloc.errors import InputError, suggestion
from rtalloc.formats.sheets import Row, normalise
from rtalloc.notices import warn, warn_again
from rtalloc.ntcp.load.organ_columns import MissingInput, dose_columns, filled_columns, no_dose, roster_dose
from rtalloc.ntcp.load.organ_folder import UNEQUAL, OrganFolder, read_organ_folder, reading_keys
from rtalloc.ntcp.maths import Measure, OrganDose
from rtalloc.ntcp.models import Model, read_model, shipped_models
from rtalloc.ntcp.organs import organ_names
from rtalloc.ntcp.risks import Criterion, Endpoint, Origin, Plan, Risks, Stage, dose_keys
from rtalloc.ntcp.settings import RiskSettings
from rtalloc.ntcp.thresholds import DUTCH_GRADES, criteria

PRESCRIPTIONS = ("photon_prescription_gy", "proton_prescription_gy")
HIGH_MEAN_GY = 85  # a heart's dose in cGy can be too low for the sheet to refuse it
_SET_THRESHOLD = "Set `threshold_points` in the model's file."


class RiskReader:
    """Call `require_endpoints` for each table of weights first."""

    def __init__(self, settings: RiskSettings, source: Source) -> None:
        self.settings, self.source, self._case_file = settings, source, source.context.case_file
        self.models: dict[str, Model] = {}  # those that some patient was judged with
        self._own: dict[str, Model] = {}
        self._weighted: set[str] = set()
        self._column_use: dict[str, Measure] = {}
        self._folders: set[tuple[str, str]] = set()
        for path in map(source.context.path, settings.models):
            if (model := source.read(read_model, path, settings.encoding)).name in self._own:
                raise InputError(f"{path}: another model file is named '{model.name}' too. Change one `name`.")
            self._own[model.name] = model
            source.enter(path, "NTCP model")
        self._known = {**shipped_models(), **self._own}
        organs = {measure.organ for model in self._known.values() for measure in model.measures}
        for structures in (settings.structures, *(own.structures for own in settings.patients.values())):
            self._require("structures", structures, sorted(organs))
        if settings.cohort and not (cohort := source.context.path(settings.cohort)).is_dir():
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
        if unknown := [name for name in self.settings.patients if name not in names]:
            raise InputError(f"{self._case_file}, patients: the roster has no patient '{unknown[0]}'. Check the ID.")

    @cached_property
    def _optional(self) -> list[str]:
        """Judged wherever a patient has their inputs: the Dutch four, and own models that no table weighs."""
        return [name for name in self._known if name in DUTCH_GRADES or name in self._own.keys() - self._weighted]

    @property
    def columns(self) -> list[str]:
        """Those of the roster that may be read."""
        models = [model for name, model in self._known.items() if name in self._weighted or name in self._optional]
        doses = [
            column for model in models for each in model.measures for pair in dose_columns(each) for column in pair
        ]
        return [
            *(column for model in models for column in model.columns),
            *doses,
            *PRESCRIPTIONS,
            "endpoints_off",
            "folder",
        ]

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
        traits = partial(_row_with, rows)
        off = self._switched_off(rows)
        wanted = [each for each in dict.fromkeys([*endpoints, *self._optional]) if each not in off]
        found: dict[str, Endpoint] = {}
        missing: dict[str, MissingInput] = {}
        for each in wanted:
            try:
                for column in self._known[each].shared_columns:  # first, or another model's words would be faults
                    traits(column)
                formula = self._known[each].formula(traits)
                found[each] = Endpoint(self._known[each], formula, formula.constants(traits), endpoints.get(each))
            except MissingInput as error:
                missing[each] = error
        measures = list(
            dict.fromkeys(each for endpoint in found.values() for each in endpoint.formula.measures.values())
        )
        plans, lacking = [], dict[Measure, MissingInput]()
        for row, earlier in zip(rows, stated or [None] * len(rows), strict=True):
            whole = fractions if row.blank("fractions") else row.integer("fractions", 1, limits.COURSE_FRACTIONS)
            plans.append(_carried(self._plan(name, row, whole, measures, lacking), earlier or {}))
        for each, endpoint in found.items():
            if errors := [lacking[measure] for measure in endpoint.formula.measures.values() if measure in lacking]:
                missing[each] = errors[0]
        if needed := [each for each in endpoints if each in missing]:
            raise missing[needed[0]]
        found = {each: endpoint for each, endpoint in found.items() if each not in missing}
        used = [each for each in measures if any(each in one.formula.measures.values() for one in found.values())]
        judged = self._criteria(name, wanted, found, endpoints)
        columns = [column for endpoint in found.values() for column in endpoint.formula.columns]
        risks = Risks(
            found,
            tuple(replace(plan, doses={each: plan.doses[each] for each in used}) for plan in plans),
            (*[Stage()] * (len(plans) - 1), Stage(to_come=fractions)),
            tuple(judged),
            {each.name: missing[each.name].lacks for each in judged if each.name in missing},
            tuple(self._known[each].title for each in off if each in endpoints or each in self._optional),
            {column: traits(column).text(column) for column in columns},
        )
        self._review(name, rows[-1], risks)
        return risks

    def _switched_off(self, rows: Sequence[Row]) -> list[str]:
        """`dysphagia` switches off dysphagia_2 and dysphagia_3."""
        off: list[str] = []
        for row in [row for row in rows if not row.blank("endpoints_off")][-1:]:
            for word in filter(
                None, map(normalise, row.text("endpoints_off").replace(",", " ").replace(";", " ").split())
            ):
                if not (named := [name for name in self._known if word in (name, name.rpartition("_")[0])]):
                    raise row.error("endpoints_off", f"there is no endpoint '{word}'. {suggestion(word, self._known)}")
                off += named
        return list(dict.fromkeys(off))

    def _plan(
        self, name: str, row: Row, fractions: int, measures: list[Measure], lacking: dict[Measure, MissingInput]
    ) -> Plan:
        """Read the doses that are there, and add the others to `lacking`. The folder is opened only for empty cells."""
        doses, origins, empty = {}, {}, []
        for measure in measures:
            if not (columns := filled_columns(row, measure)):
                empty.append(measure)
                continue
            self._claim(columns[0], measure)
            try:
                doses[measure], origins[measure] = roster_dose(row, columns), Origin(column=columns[0])
                if measure == Measure(measure.organ) and (mean_gy := doses[measure].dose_gy.max()) > HIGH_MEAN_GY:
                    warn(f"a mean of {mean_gy:g} Gy in {measure.organ} is very high. Is it in cGy?", name)
            except MissingInput as error:
                lacking.setdefault(measure, error)
        stated = [row.dose_gy(column) for column in PRESCRIPTIONS if not row.blank(column)]
        if len(set(stated)) > 1:
            warn(f"photons are prescribed {stated[0]:g} Gy and protons {stated[1]:g} Gy. {UNEQUAL}", name)
        place = name if row.blank("folder") else row.text("folder")
        folder = self._folder(name, place, empty, fractions) if empty else None
        for measure in empty:
            if folder and measure in folder.doses:
                doses[measure] = folder.doses[measure]
                origins[measure] = Origin(structure=folder.structures[measure.organ])
            else:
                lacking.setdefault(measure, self._no_dose(name, row, place, measure, folder))
        return Plan(fractions, doses, origins, *((place, folder) if folder and folder.doses else ()))

    def _claim(self, column: str, measure: Measure) -> None:
        if self._column_use.setdefault(column, measure) != measure:
            raise InputError(
                f"{self._case_file}: {column} would have to hold doses for two values of n or alpha/beta. "
                "Give the organ another name in one of the models."
            )
        if not measure.is_linear:
            kind, organ = "corrected doses" if measure.n == 1 else "EUDs", measure.organ.replace("_", " ")
            warn(f"The roster's {kind} of the {organ} are mixed linearly, which is exact only for a whole course.")

    def _folder(self, name: str, place: str, measures: list[Measure], fractions: int) -> OrganFolder | None:
        if self.settings.cohort is None:
            return None
        path = self.source.context.path(self.settings.cohort) / place
        if path.name != place or place == ".." or not path.is_dir():
            return None
        self.source.context.progress(f"Reading {name}")
        folder = self.source.read(read_organ_folder, path, measures, **reading_keys(self.settings, name))
        if folder.doses and (name, place) not in self._folders:
            self._folders.add((name, place))
            self.source.identifiers.update(folder.patient_ids, {place})
            for file in folder.files:
                self.source.enter(file.path, file.role, name, file.facts(), file.sha256)
            for modality, planned in folder.fractions.items():
                if planned != fractions:
                    warn(f"the {modality} plan has {planned} fractions and the roster {fractions}. {UNEQUAL}", name)
            warn_again(folder.notices, name)
        return folder

    def _no_dose(self, name: str, row: Row, place: str, measure: Measure, folder: OrganFolder | None) -> MissingInput:
        cohort = self.settings.cohort
        if folder is None:
            return no_dose(row, measure, f", or add the folder {cohort}/{place}" if cohort else "")
        structure = reading_keys(self.settings, name)["structures"].get(measure.organ, organ_names(measure.organ)[0])
        error = InputError(
            f"{cohort}/{place} has no structure '{structure}' for {measure.organ}. It has: {', '.join(folder.names)}. "
            "Name it under [structures], or give the dose or `removed` in the roster."
        )
        return MissingInput(error, f"the structure {structure}")

    def _criteria(
        self, name: str, wanted: list[str], found: Collection[str], endpoints: Collection[str]
    ) -> list[Criterion]:
        """The Dutch thresholds hold for a patient with one of their endpoints' inputs, or valued on its organs."""
        organs = {each.organ for endpoint in endpoints for each in self._known[endpoint].measures}
        is_dutch = any(
            each in found or organs & {one.organ for one in self._known[each].measures} for each in DUTCH_GRADES
        )
        models = [self._known[each] for each in wanted if each in found or (is_dutch and each in DUTCH_GRADES)]
        self.models |= {model.name: model for model in models}
        thresholds = self.settings.thresholds
        judged = criteria(models, DUTCH_GRADES, thresholds)
        if not thresholds.required or not models:
            return judged
        if judged or is_dutch:
            for each in sorted({model.name for model in models if model.grade} - {one.name for one in judged}):
                warn(f"{each} makes nobody qualify, as a grade alone sets no threshold. {_SET_THRESHOLD}")
            return judged
        if not (judged := criteria(models, found, thresholds)):
            raise InputError(
                f"{self._case_file}, thresholds.required: no threshold holds for {', '.join(endpoints)}. "
                f"{_SET_THRESHOLD} With 0, any gain will do. `rtalloc models NAME --toml` prints a shipped file."
            )
        warn(
            f"No threshold is set for {', '.join(each.name for each in judged)}, so the one for head and neck "
            f"of the same grade is borrowed. {_SET_THRESHOLD}"
        )
        return judged

    def _review(self, name: str, row: Row, risks: Risks) -> None:
        if not all(np.isfinite(curve).all() for curve in risks.ntcp.values()):
            raise row.error("id", "a model gives no probability for this patient. Check its coefficients and this row.")
        if self.settings.thresholds.required and risks.qualifies is None and risks.unassessed:
            lacks = ", ".join(dict.fromkeys(risks.unassessed.values()))
            text = f"the thresholds could not be assessed without {lacks}, and count as not met. Give what is missing."
            warn(text, name, "high")
        if row.blank("folder") and not row.blank("from_date") and len(risks.plans) > 1 and risks.plans[-1].folder:
            warn("the replan reads the first plan's folder. Name its own in a `folder` column.", name)


def _terms(model: Model) -> list[dict]:
    return [formula.model_dump() for formula in model.formulas]


def _row_with(rows: Sequence[Row], column: str) -> Row:
    for row in reversed(rows):
        if not row.blank(column):
            return row
    raise MissingInput(rows[-1].empty_error(column), column)


def _carried(plan: Plan, stated_gy: Mapping[str, float]) -> Plan:
    """Put the stated doses in place of those that have changed since."""
    doses, origins = dict(plan.doses), dict(plan.origins)
    for measure in plan.doses if stated_gy else ():
        earlier_gy = np.array([stated_gy.get(key, np.nan) for key in dose_keys(measure)])
        if np.abs(earlier_gy - plan.whole_course_gy(measure)).max() > 1e-9:
            doses[measure], origins[measure] = OrganDose(earlier_gy), Origin()
    return replace(plan, doses=doses, origins=origins)
