"""The organ doses of a patient's plans: from the roster's row, and from the patient's folder where the row has none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rtalloc import limits
from rtalloc.core.inputs import Source
from rtalloc.errors import InputError
from rtalloc.formats.sheets import Row
from rtalloc.notices import warn, warn_again
from rtalloc.ntcp.load.organ_columns import STRUCTURE, MissingInput, filled_columns, no_dose, roster_dose
from rtalloc.ntcp.load.organ_folder import OrganFolder, TargetDoses, read_organ_folder, reading_keys
from rtalloc.ntcp.maths import Measure, OrganDose
from rtalloc.ntcp.organs import organ_names
from rtalloc.ntcp.risks import Origin, PlanPair, dose_keys
from rtalloc.ntcp.settings import RiskSettings

PRESCRIPTIONS = ("photon_prescription_gy", "proton_prescription_gy")
HIGH_MEAN_GY = 85  # a heart's dose in cGy can be too low for the sheet to refuse it
UNEQUAL = "The mix of the two plans assumes equal prescriptions."
TARGET_MISMATCH = 0.03  # two plans for one prescription differ less than this in mean target dose
OTHER_PHASE = 0.1  # with other fraction counts too, more than this is a phase of the course
OTHER_COURSE = 0.6  # and more than this is one fraction or a boost, whatever the counts


@dataclass
class _Doses:
    """Those of one row, as far as they have been read."""

    found: dict[Measure, OrganDose] = field(default_factory=dict)
    origins: dict[Measure, Origin] = field(default_factory=dict)
    lacking: dict[Measure, MissingInput] = field(default_factory=dict)


class DoseReader:
    def __init__(self, settings: RiskSettings, source: Source) -> None:
        self._settings = settings
        self._source = source
        self._measure_of_column: dict[str, Measure] = {}
        self._entered_folders: set[tuple[str, str]] = set()  # patient and folder

    def read(
        self, name: str, row: Row, course_fractions: int, measures: Sequence[Measure]
    ) -> tuple[PlanPair, dict[Measure, MissingInput]]:
        """Return the plans with the doses that are there, and why each other dose is not."""
        fractions = course_fractions if row.blank("fractions") else row.integer("fractions", 1, limits.COURSE_FRACTIONS)
        doses = self._from_row(row, measures)
        _warn_of_unequal_prescriptions(name, row)
        empty = [measure for measure in measures if measure not in doses.found and measure not in doses.lacking]
        folder_name = name if row.blank("folder") else row.text("folder")
        folder = self._folder(name, folder_name, empty, fractions) if empty else None
        if folder and folder.target:
            _compare_target_doses(name, row, folder.target, folder.fractions)
        for measure in empty:
            if folder and measure in folder.doses:
                doses.found[measure] = folder.doses[measure]
                doses.origins[measure] = Origin(structure=folder.structures[measure.organ])
            else:
                doses.lacking[measure] = self._no_dose(name, row, folder_name, measure, folder)
        if folder and folder.doses:
            return PlanPair(fractions, doses.found, doses.origins, folder_name, folder), doses.lacking
        return PlanPair(fractions, doses.found, doses.origins), doses.lacking

    def _from_row(self, row: Row, measures: Sequence[Measure]) -> _Doses:
        """A measure whose cells are both empty is neither found nor lacking."""
        doses = _Doses()
        for measure in measures:
            columns = filled_columns(row, measure)
            if not columns:
                continue
            self._claim_column(columns[0], measure)
            try:
                dose = roster_dose(row, columns)
            except MissingInput as error:
                doses.lacking[measure] = error
                continue
            doses.found[measure] = dose
            doses.origins[measure] = Origin(column=columns[0])
            highest_gy = dose.dose_gy.max()
            if measure.is_plain_mean and highest_gy > HIGH_MEAN_GY:
                column = columns[int(dose.dose_gy.argmax())]
                raise row.error(column, f"no organ has a mean of {highest_gy:g} Gy. If that is cGy, give it in Gy.")
        return doses

    def _claim_column(self, column: str, measure: Measure) -> None:
        if self._measure_of_column.setdefault(column, measure) != measure:
            raise InputError(
                f"{self._source.context.case_file}: {column} would have to hold doses for two values of n or "
                "alpha/beta. Give the organ another name in one of the models."
            )
        if not measure.is_linear:
            kind = "corrected doses" if measure.n == 1 else "EUDs"
            organ = measure.organ.replace("_", " ")
            warn(f"The roster's {kind} of the {organ} are mixed linearly, which is exact only for a whole course.")

    def _folder(self, name: str, folder_name: str, measures: list[Measure], fractions: int) -> OrganFolder | None:
        if self._settings.cohort is None:
            return None
        path = self._source.context.path(self._settings.cohort) / folder_name
        if path.name != folder_name or folder_name == ".." or not path.is_dir():
            return None
        self._source.context.progress("Reading", name)
        folder = self._source.read(read_organ_folder, path, measures, **reading_keys(self._settings, name))
        if folder.doses and (name, folder_name) not in self._entered_folders:
            self._entered_folders.add((name, folder_name))
            self._enter(name, folder_name, folder)
            _warn_of_unequal_fractions(name, folder, fractions)
            warn_again(folder.notices, name)
        return folder

    def _enter(self, name: str, folder_name: str, folder: OrganFolder) -> None:
        self._source.identifiers.update(folder.patient_ids, {folder_name})
        for file in folder.files:
            self._source.enter(file.path, file.role, name, file.facts(), file.sha256)

    def _no_dose(
        self, name: str, row: Row, folder_name: str, measure: Measure, folder: OrganFolder | None
    ) -> MissingInput:
        cohort = self._settings.cohort
        if folder is None:
            return no_dose(row, measure, f", or add the folder {cohort}/{folder_name}" if cohort else "")
        named = reading_keys(self._settings, name)["structures"]
        structure = named.get(measure.organ, organ_names(measure.organ)[0])
        error = InputError(
            f"{cohort}/{folder_name} has no structure '{structure}' for {measure.organ}. "
            f"It has: {', '.join(folder.names)}. "
            "Name it under [structures], or give the dose or `removed` in the roster."
        )
        return MissingInput(error, STRUCTURE + structure)


def with_stated_doses(plan: PlanPair, stated_gy: Mapping[str, float]) -> PlanPair:
    """Put the doses that an earlier result stated in place of those that have changed since."""
    doses = dict(plan.doses)
    origins = dict(plan.origins)
    for measure in plan.doses:
        earlier_gy = np.array([stated_gy.get(key, np.nan) for key in dose_keys(measure)])
        if np.abs(earlier_gy - plan.whole_course_gy(measure)).max() > 1e-9:
            doses[measure] = OrganDose(earlier_gy)
            origins[measure] = Origin()
    return replace(plan, doses=doses, origins=origins)


def _warn_of_unequal_prescriptions(name: str, row: Row) -> None:
    stated_gy = [row.dose_gy(column) for column in PRESCRIPTIONS if not row.blank(column)]
    if len(set(stated_gy)) > 1:
        warn(f"photons are prescribed {stated_gy[0]:g} Gy and protons {stated_gy[1]:g} Gy. {UNEQUAL}", name)


def _compare_target_doses(name: str, row: Row, target: TargetDoses, planned_fractions: Mapping[str, int]) -> None:
    """A plan with less dose in the target has less in the organs too, which would pass for a gain."""
    difference = abs(target.photon_gy - target.proton_gy) / max(target.photon_gy, target.proton_gy)
    means = f"{target.photon_gy:.1f} Gy with photons and {target.proton_gy:.1f} Gy with protons"
    text = f"{target.name} has a mean of {means}."
    most = OTHER_PHASE if len(set(planned_fractions.values())) > 1 else OTHER_COURSE
    if difference > most and any(map(row.blank, PRESCRIPTIONS)):
        fix = f"Export both doses for the whole course or, if that is meant, fill in {' and '.join(PRESCRIPTIONS)}."
        raise row.error("id", f"in the folder of {name}, {text} {fix}")
    if difference > TARGET_MISMATCH:
        warn(f"{text} {UNEQUAL}", name, "high" if difference > OTHER_PHASE else "medium")


def _warn_of_unequal_fractions(name: str, folder: OrganFolder, fractions: int) -> None:
    for modality, planned in folder.fractions.items():
        if planned != fractions:
            warn(f"the {modality} plan has {planned} fractions and the roster {fractions}. {UNEQUAL}", name)
