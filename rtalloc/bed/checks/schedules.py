"""The second check of BED schedules: every field of each, from the patients' files."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rtalloc.bed.checks.patient import Course, LimitValue, Patient
from rtalloc.bed.checks.planning_sheet import sheet_differences
from rtalloc.bed.records import BED_CAP, HIGHEST_DOSE, NOMINAL, SHOWN_METRICS, BedPatient, PlanRecord, ScheduleDetail
from rtalloc.core.checks.check import Check, close, compared, skipped, trusted
from rtalloc.formats.samples import MODALITIES, SAMPLING
from rtalloc.formats.sheets import Row, read_sheet
from rtalloc.formats.spelling import spell_some

SLACK = 1e-7  # relative, for rounding
EXACT = 1e-12
BINDING = 1e-6  # off a grid, a limit this close holds the dose
RAISED = 1.001  # off a grid, the factor by which a dose is tried higher
UNSEEN_GY = 0.05  # of BED, which is printed to 0.1 Gy
# How far an earlier sampling can move the target's BED, and a limit's BED. Both are relative.
EARLIER_TARGET = 0.005
EARLIER_LIMIT = 0.03

COUNTS = "Fraction counts and doses follow the rules"
PLANS = "Each plan's mean target dose is as saved"
BEDS = "Each tumour BED is as saved"
LIMITS = "Every limit holds"
HIGHEST = "No dose can be raised"
REASONS = "What holds each dose is as saved"
PAGES = "Each page's prescription and figures are the schedule's"
SUBJECTS = COUNTS, PLANS, BEDS, LIMITS, HIGHEST, REASONS, PAGES
EARLIER = f"Sampled anew, each tumour BED is within {EARLIER_TARGET:.1%}, and no limit is passed by {EARLIER_LIMIT:.0%}"
PLANNING_SYSTEM = "Volumes and mean doses agree with the planning system"


@dataclass(frozen=True)
class Claim:
    """What a result says of one patient. `record` is None in results of the first release."""

    name: str
    protons: int
    bed_gy: float | None
    detail: dict[str, Any]
    record: BedPatient | None
    remaining: int | None = None  # the fractions to come, on a calendar
    delivered: Course = field(default_factory=list)

    @property
    def counts(self) -> dict[str, Any]:
        """The fractions to come by modality, as they are saved."""
        return {modality: self.detail[f"{modality}_fractions"] for modality in MODALITIES}

    @property
    def doses_gy(self) -> dict[str, float]:
        return {modality: self.detail[f"{modality}_dose_gy"] for modality in MODALITIES}

    def course(self, doses_gy: dict[str, float]) -> Course:
        """The whole course, with the fractions to come at these doses."""
        to_come = [(modality, self.counts[modality], dose_gy, dose_gy**2) for modality, dose_gy in doses_gy.items()]
        return self.delivered + to_come


def check_schedules(settings: dict[str, Any], case_folder: Path, claims: Sequence[Claim]) -> Iterator[Check]:
    """`settings` are those of the BED case in `case_folder`, with every default filled in."""
    folders = cohort_folders(case_folder / settings["cohort"])
    sheet_rows = _planning_rows(settings, case_folder)
    found: dict[str, list[str]] = defaultdict(list)
    earlier = []
    for claim in claims:
        patient = Patient(settings, claim.name, folders[claim.name])
        differences = {} if claim.bed_gy is None else _differences(patient, claim)
        if any(differences.values()) and _has_earlier_sampling(patient, claim):
            earlier.append(claim.name)
            differences = {COUNTS: differences[COUNTS], EARLIER: list(_far_values(patient, claim))}
        own_rows = [row for row in sheet_rows if row.text("id") == claim.name]
        differences[PLANNING_SYSTEM] = [text for row in own_rows for text in sheet_differences(patient, row)]
        for subject, texts in differences.items():
            found[subject] += [f"{claim.name}: {text}." for text in texts]
    for subject in SUBJECTS:
        if subject in found or not earlier:
            yield compared(subject, found[subject])
    if earlier:
        yield compared(EARLIER, found[EARLIER])
        reason = "An earlier release sampled their doses at other points. Run the case again."
        yield skipped(f"The exact figures of {spell_some(earlier)}", reason)
    if sheet_rows:
        unknown_names = sorted({row.text("id") for row in sheet_rows} - set(folders))
        found[PLANNING_SYSTEM] += [f"{name}: no such patient." for name in unknown_names]
        yield compared(PLANNING_SYSTEM, found[PLANNING_SYSTEM])
    else:
        yield skipped(PLANNING_SYSTEM, "The case names no planning_sheet with rows.")
    yield trusted("Reading the patients' files", "This check shares the reader of doses and structures with the run.")
    yield trusted(
        "The schedule search",
        "That no other doses or fraction counts give more BED, that fewer slots than a patient's lower limit allow no "
        "schedule, and the values of other amounts, of photons alone and of every what-if.",
    )


def roster_course(row: Row, photons: int, protons: int) -> Course:
    """The delivered fractions that a roster row stands for."""
    course = []
    for modality, fractions in zip(MODALITIES, (photons, protons), strict=True):
        if not fractions:
            continue
        dose_gy = row.number(f"delivered_{modality}_dose_gy")
        rms_column = f"delivered_{modality}_rms_gy"
        rms_gy = dose_gy if row.blank(rms_column) else row.number(rms_column)
        course.append((modality, fractions, dose_gy, rms_gy**2))
    return course


def cohort_folders(cohort: Path) -> dict[str, Path]:
    return {unicodedata.normalize("NFC", path.name): path for path in cohort.expanduser().iterdir()}


def _planning_rows(settings: dict[str, Any], case_folder: Path) -> list[Row]:
    if not settings["planning_sheet"]:
        return []
    path = case_folder / settings["planning_sheet"]
    return read_sheet(path, required=("id", "structure"), encoding=settings["encoding"]).rows


def _has_earlier_sampling(patient: Patient, claim: Claim) -> bool:
    return patient.files.is_sampled and (not claim.record or claim.record.sampling < SAMPLING)


def _far_values(patient: Patient, claim: Claim) -> Iterator[str]:
    course = claim.course(claim.doses_gy)
    bed_gy = min(patient.target_bed_gy(course).values())
    if not close(claim.bed_gy, bed_gy, EARLIER_TARGET):
        yield f"saved {claim.bed_gy:.4f} Gy, recomputed {bed_gy:.4f}"
    for limit in patient.limit_values(course):
        if limit.exceeds(EARLIER_LIMIT):
            yield f"{limit.label} has a BED of {limit.bed_gy:.4f} Gy, where {limit.allowed_gy:.4f} is allowed"


def _differences(patient: Patient, claim: Claim) -> dict[str, list[str]]:
    """What differs for one patient, by subject."""
    course = claim.course(claim.doses_gy)
    maximised = patient.rules["metric"]
    target_gy = {metric: patient.target_bed_gy(course, metric) for metric in dict.fromkeys((*SHOWN_METRICS, maximised))}
    worst_gy = {metric: min(by_scenario_gy.values()) for metric, by_scenario_gy in target_gy.items()}
    limits = patient.limit_values(course)
    raised_doses = list(_raised_doses(patient, claim))
    return {
        COUNTS: list(_broken_rules(patient, claim)),
        PLANS: list(_plan_differences(patient, claim)),
        BEDS: list(_bed_differences(claim, worst_gy, maximised)),
        LIMITS: list(_broken_limits(patient, worst_gy[maximised], limits)),
        HIGHEST: list(_doses_that_can_rise(claim, worst_gy[maximised], raised_doses)),
        REASONS: list(_reason_differences(patient, claim, limits, raised_doses)),
        PAGES: list(_page_differences(patient, claim, limits, target_gy[maximised])),
    }


def _broken_rules(patient: Patient, claim: Claim) -> Iterator[str]:
    counts = claim.counts
    if claim.remaining is None:
        fewest, most = patient.rules["min_total"], patient.rules["max_total"]
    else:
        fewest = most = claim.remaining
    are_counts = all(isinstance(count, int) and count >= 0 for count in counts.values())
    if not are_counts or not fewest <= sum(counts.values()) <= most:
        yield f"{counts['photon']} + {counts['proton']} fractions, where the total is {fewest} to {most}"
    # Only a constraint can hold slots that a schedule does not use.
    if counts["proton"] > claim.protons or (counts["proton"] < claim.protons and not patient.settings["constraints"]):
        yield f"the amount is {claim.protons}, but the schedule has {counts['proton']} proton fractions"
    step_gy = patient.rules["dose_step_gy"]
    for modality, dose_gy in claim.doses_gy.items():
        lowest_gy, highest_gy = patient.rules[f"{modality}_dose_gy"] if counts[modality] else (0, 0)
        if not lowest_gy * (1 - SLACK) <= dose_gy <= highest_gy * (1 + SLACK):
            yield f"{dose_gy:.4f} Gy a {modality} fraction is outside {lowest_gy:g} to {highest_gy:g}"
        if step_gy and not close(dose_gy, round(dose_gy / step_gy) * step_gy):
            yield f"{dose_gy:.4f} Gy a {modality} fraction is no multiple of {step_gy:g}"


def _plan_differences(patient: Patient, claim: Claim) -> Iterator[str]:
    for modality, plan_gy in patient.plan_gy.items():
        saved_gy = claim.detail[f"{modality}_plan_gy"]
        if not close(saved_gy, plan_gy, SLACK):
            yield f"the {modality} plan gives {plan_gy:.4f} Gy, not the saved {saved_gy:.4f}"


def _bed_differences(claim: Claim, by_metric_gy: dict[str, float], maximised: str) -> Iterator[str]:
    if not close(claim.bed_gy, by_metric_gy[maximised], SLACK):
        yield f"saved {claim.bed_gy:.4f} Gy, recomputed {by_metric_gy[maximised]:.4f}"
    if claim.record or "target_bed_gy" in claim.detail:
        yield from _unlike_beds("for", claim.detail.get("target_bed_gy", {}), by_metric_gy)


def _unlike_beds(preposition: str, saved_gy: dict[str, float], found_gy: dict[str, float]) -> Iterator[str]:
    for key in saved_gy | found_gy:
        if not close(saved_gy.get(key), found_gy.get(key), SLACK):
            yield f"the BED {preposition} {key} is saved as {saved_gy.get(key)}, and recomputed as {found_gy.get(key)}"


def _broken_limits(patient: Patient, bed_gy: float, limits: list[LimitValue]) -> Iterator[str]:
    if not patient.rules.get("min_bed_gy", 0) * (1 - SLACK) <= bed_gy <= patient.rules["max_bed_gy"] * (1 + SLACK):
        yield f"the tumour BED is {bed_gy:.4f} Gy, outside min_bed_gy to max_bed_gy"
    for limit in limits:
        if limit.exceeds(SLACK):
            where = "" if limit.scenario == NOMINAL else f" in the scenario '{limit.scenario}'"
            yield f"{limit.label} has a BED of {limit.bed_gy:.4f} Gy{where}, where {limit.allowed_gy:.4f} is allowed"


@dataclass(frozen=True)
class _RaisedDose:
    """The course with one modality's dose a step higher."""

    modality: str
    bed_gy: float | None  # None: that dose is over the highest
    broken: set[str]  # the limits' labels, and BED_CAP


def _raised_doses(patient: Patient, claim: Claim) -> Iterator[_RaisedDose]:
    rules = patient.rules
    for modality, dose_gy in claim.doses_gy.items():
        if not claim.counts[modality]:
            continue
        raised_gy = dose_gy + rules["dose_step_gy"] if rules["dose_step_gy"] else dose_gy * RAISED
        if raised_gy > _highest_gy(patient, modality) * (1 + EXACT):
            yield _RaisedDose(modality, None, set())
            continue
        course = claim.course(claim.doses_gy | {modality: raised_gy})
        bed_gy = min(patient.target_bed_gy(course).values())
        broken = {limit.label for limit in patient.limit_values(course) if limit.exceeds(EXACT)}
        if bed_gy > rules["max_bed_gy"] * (1 + EXACT):
            broken.add(BED_CAP)
        yield _RaisedDose(modality, bed_gy, broken)


def _highest_gy(patient: Patient, modality: str) -> float:
    _, highest_gy = patient.rules[f"{modality}_dose_gy"]
    return highest_gy


def _doses_that_can_rise(claim: Claim, bed_gy: float, raised_doses: list[_RaisedDose]) -> Iterator[str]:
    for raised in raised_doses:
        if raised.bed_gy is not None and raised.bed_gy > bed_gy * (1 + SLACK) and not raised.broken:
            dose_gy = claim.doses_gy[raised.modality]
            yield f"more than {dose_gy:.4f} Gy a {raised.modality} fraction would meet every limit"


def _reason_differences(
    patient: Patient, claim: Claim, limits: list[LimitValue], raised_doses: list[_RaisedDose]
) -> Iterator[str]:
    if patient.rules["dose_step_gy"]:
        reasons = {label for raised in raised_doses for label in raised.broken}
        at_highest = any(raised.bed_gy is None for raised in raised_doses)
    else:
        reasons = {limit.label for limit in limits if limit.bed_gy >= limit.allowed_gy * (1 - BINDING)}
        at_highest = any(
            claim.doses_gy[raised.modality] >= _highest_gy(patient, raised.modality) * (1 - BINDING)
            for raised in raised_doses
        )
    if BED_CAP in reasons or claim.bed_gy == patient.rules["max_bed_gy"]:
        reasons.add(BED_CAP)
    elif at_highest:
        reasons.add(HIGHEST_DOSE)
    if set(claim.detail["held_by"]) != reasons:
        yield f"held_by is {claim.detail['held_by']}, but the doses are held by {sorted(reasons)}"


def _page_differences(
    patient: Patient, claim: Claim, limits: list[LimitValue], by_scenario_gy: dict[str, float]
) -> Iterator[str]:
    record = claim.record
    if not record:
        return
    for key in ScheduleDetail.model_fields:
        if getattr(record, key) != claim.detail.get(key):
            yield f"{key} is {getattr(record, key)} on the page, and {claim.detail.get(key)} in the result"
    if record.bed_gy != claim.bed_gy or record.bounds == patient.files.paired:
        yield "the page has another tumour BED, or misstates whether it is a bound"
    yield from _prescription_differences(patient, claim, record)
    yield from _shown_limit_differences(patient, record, limits)
    yield from _unlike_beds("in", record.scenario_bed_gy, by_scenario_gy)


def _prescription_differences(patient: Patient, claim: Claim, record: BedPatient) -> Iterator[str]:
    shown_counts = dict.fromkeys(MODALITIES, 0)
    shown_doses_gy = dict.fromkeys(MODALITIES, 0.0)
    for prescription in record.prescriptions:
        shown_counts[prescription.modality] = prescription.fractions
        shown_doses_gy[prescription.modality] = prescription.dose_gy
    shown_course = claim.course(shown_doses_gy)
    if min(patient.target_bed_gy(shown_course).values()) < patient.rules.get("min_bed_gy", 0) - UNSEEN_GY:
        yield "the prescription gives less than min_bed_gy"

    most_rounding_gy = 0 if patient.rules["dose_step_gy"] else 0.01
    for plan in record.plans:
        modality = plan.modality
        count = claim.counts[modality]
        dose_gy = claim.doses_gy[modality]
        shown_count = shown_counts[modality]
        shown_gy = shown_doses_gy[modality]
        if shown_count != count or not -1e-8 <= dose_gy - shown_gy <= most_rounding_gy:
            yield f"{shown_count} {modality} fractions of {shown_gy:g} Gy are prescribed, for {count} of {dose_gy:.4f}"
        if not _is_scaled_as_shown(patient, plan, shown_course, shown_gy if count else None):
            yield f"the {modality} plan is not scaled as the page says"


def _is_scaled_as_shown(patient: Patient, plan: PlanRecord, course: Course, to_come_gy: float | None) -> bool:
    """`to_come_gy` is the dose of this plan's fractions to come, if there are any."""
    plan_gy = patient.plan_gy[plan.modality]
    course_gy = sum(fractions * dose_gy for modality, fractions, dose_gy, _ in course if modality == plan.modality)
    planned = patient.files.fractions.get(plan.modality) or patient.rules.get("planned")
    fraction_scale = to_come_gy * planned / plan_gy if planned and to_come_gy is not None else None
    return (
        close(plan.plan_gy, plan_gy, SLACK)
        and close(plan.course_gy, course_gy, SLACK)
        and close(plan.fraction_scale, fraction_scale, SLACK)
        and plan.highest_dose_gy in (None, _highest_gy(patient, plan.modality))
    )


def _shown_limit_differences(patient: Patient, record: BedPatient, limits: list[LimitValue]) -> Iterator[str]:
    unmatched = {(place, shown.scenario): shown for place, shown in enumerate(record.limits)}
    for limit in limits:
        shown = unmatched.pop((limit.place, limit.scenario), None)
        if shown and not np.allclose([shown.bed_gy, shown.allowed_bed_gy], [limit.bed_gy, limit.allowed_gy], SLACK):
            value = f"{limit.bed_gy:.4f} of {limit.allowed_gy:.4f} Gy"
            yield f"{limit.label} is at {value}, which is not what the page shows"
    if unmatched or len(record.limits) != len(patient.limits):
        yield "the page lists other limits than the case"
