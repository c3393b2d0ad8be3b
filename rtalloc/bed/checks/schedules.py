"""The second check of BED schedules: every field of each, from the patients' files."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rtalloc.bed.checks.patient import Course, Held, Patient, mean
from rtalloc.bed.records import BED_CAP, HIGHEST_DOSE, NOMINAL, SHOWN_METRICS, BedPatient, ScheduleDetail
from rtalloc.core.checks.check import Check, close, compared, skipped, trusted
from rtalloc.formats.samples import MODALITIES
from rtalloc.formats.sheets import Row, read_sheet

SLACK = 1e-7  # relative, for rounding
EXACT = 1e-12
BINDING = 1e-6  # off a grid, a limit this close holds the dose
RAISED = 1.001
UNSEEN_GY = 0.05  # of BED, which is printed to 0.1 Gy
SMALL_CC, SMALL_GY = 0.5, 0.1  # differences from the planning system that are never flagged
COUNTS, PLANS, BEDS, LIMITS, SPENT, REASONS, PAGES = SUBJECTS = (
    "Fraction counts and doses follow the rules",
    "Each plan's mean target dose is as saved",
    "Each tumour BED is as saved",
    "Every limit holds",
    "No dose can be raised",
    "What holds each dose is as saved",
    "Each page's prescription and figures are the schedule's",
)
PLANNING_SYSTEM = "Volumes and mean doses agree with the planning system"
Differences = Iterator[tuple[str, str]]  # a subject, and what differs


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


def check_schedules(settings: dict[str, Any], case_folder: Path, claims: Sequence[Claim]) -> Iterator[Check]:
    """`settings` are those of the BED case in `case_folder`, with every default filled in."""
    folders, sheet = cohort_folders(case_folder / settings["cohort"]), settings["planning_sheet"]
    rows = (
        read_sheet(case_folder / sheet, required=("id", "structure"), encoding=settings["encoding"]).rows
        if sheet
        else []
    )
    found = defaultdict(list)
    for claim in claims:
        patient = Patient(settings, claim.name, folders[claim.name])
        for subject, text in _differences(patient, claim) if claim.bed_gy is not None else ():
            found[subject].append(f"{claim.name}: {text}.")
        for row in (row for row in rows if row.text("id") == claim.name):
            found[PLANNING_SYSTEM] += [f"{claim.name}: {text}." for text in _against_sheet(patient, row)]
    yield from (compared(subject, found[subject]) for subject in SUBJECTS)
    if rows:
        strangers = [f"{name}: no such patient." for name in sorted({row.text("id") for row in rows} - set(folders))]
        yield compared(PLANNING_SYSTEM, found[PLANNING_SYSTEM] + strangers)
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
        dose, rms = f"delivered_{modality}_dose_gy", f"delivered_{modality}_rms_gy"
        if fractions:
            course.append((modality, fractions, row.number(dose), row.number(dose if row.blank(rms) else rms) ** 2))
    return course


def cohort_folders(cohort: Path) -> dict[str, Path]:
    return {unicodedata.normalize("NFC", path.name): path for path in cohort.expanduser().iterdir()}


def _differences(patient: Patient, claim: Claim) -> Differences:
    detail, rules = claim.detail, patient.rules
    counts = {modality: detail[f"{modality}_fractions"] for modality in MODALITIES}
    doses_gy = {modality: detail[f"{modality}_dose_gy"] for modality in MODALITIES}

    def course(**changed_gy: float) -> Course:
        return [*claim.delivered, *((m, counts[m], dose, dose**2) for m, dose in (doses_gy | changed_gy).items())]

    yield from ((COUNTS, text) for text in _broken_rules(patient, claim, counts, doses_gy))
    for modality, plan_gy in patient.plan_gy.items():
        if not close(saved_gy := detail[f"{modality}_plan_gy"], plan_gy, SLACK):
            yield PLANS, f"the {modality} plan gives {plan_gy:.4f} Gy, not the saved {saved_gy:.4f}"
    target_gy = {
        text: patient.target_bed_gy(course(), text) for text in dict.fromkeys((*SHOWN_METRICS, rules["metric"]))
    }
    worst_gy = {text: min(values.values()) for text, values in target_gy.items()}
    if not close(claim.bed_gy, bed_gy := worst_gy[rules["metric"]], SLACK):
        yield BEDS, f"saved {claim.bed_gy:.4f} Gy, recomputed {bed_gy:.4f}"
    if claim.record or "target_bed_gy" in detail:
        yield from ((BEDS, text) for text in _unlike("for", detail.get("target_bed_gy", {}), worst_gy))
    if not rules.get("min_bed_gy", 0) * (1 - SLACK) <= bed_gy <= rules["max_bed_gy"] * (1 + SLACK):
        yield LIMITS, f"the tumour BED is {bed_gy:.4f} Gy, outside min_bed_gy to max_bed_gy"
    held = patient.held(course())
    for each in (each for each in held if each.bed_gy > each.allowed_gy * (1 + SLACK)):
        where = f" in the scenario '{each.scenario}'" * (each.scenario != NOMINAL)
        yield LIMITS, f"{each.label} has a BED of {each.bed_gy:.4f} Gy{where}, where {each.allowed_gy:.4f} is allowed"

    step_gy, reasons = rules["dose_step_gy"], set()
    for modality in (modality for modality in MODALITIES if counts[modality]):
        dose_gy, highest_gy = doses_gy[modality], rules[f"{modality}_dose_gy"][1]
        raised_gy = dose_gy + step_gy if step_gy else dose_gy * RAISED
        if raised_gy > highest_gy * (1 + EXACT):
            reasons |= {HIGHEST_DOSE} if step_gy or dose_gy >= highest_gy * (1 - BINDING) else set()
            continue
        raised = course(**{modality: raised_gy})
        value_gy = min(patient.target_bed_gy(raised).values())
        broken = {each.label for each in patient.held(raised) if each.bed_gy > each.allowed_gy * (1 + EXACT)}
        broken |= {BED_CAP} if value_gy > rules["max_bed_gy"] * (1 + EXACT) else set()
        if not broken and value_gy > bed_gy * (1 + SLACK):
            yield SPENT, f"more than {dose_gy:.4f} Gy a {modality} fraction would meet every limit"
        reasons |= broken if step_gy else set()
    reasons |= set() if step_gy else {each.label for each in held if each.bed_gy >= each.allowed_gy * (1 - BINDING)}
    if BED_CAP in reasons or claim.bed_gy == rules["max_bed_gy"]:
        reasons = reasons - {HIGHEST_DOSE} | {BED_CAP}
    if set(detail["held_by"]) != reasons:
        yield REASONS, f"held_by is {detail['held_by']}, but the doses are held by {sorted(reasons)}"
    if claim.record:
        yield from ((PAGES, text) for text in _record_differences(patient, claim, claim.record, course, held))
        yield from ((PAGES, text) for text in _unlike("in", claim.record.scenario_bed_gy, target_gy[rules["metric"]]))


def _broken_rules(patient: Patient, claim: Claim, counts: dict[str, Any], doses_gy: dict[str, float]) -> Iterator[str]:
    rules, step_gy = patient.rules, patient.rules["dose_step_gy"]
    fewest, most = (rules["min_total"], rules["max_total"]) if claim.remaining is None else [claim.remaining] * 2
    if any(not isinstance(n, int) or n < 0 for n in counts.values()) or not fewest <= sum(counts.values()) <= most:
        yield f"{counts['photon']} + {counts['proton']} fractions, where the total is {fewest} to {most}"
    # Only a constraint can hold slots that a schedule does not use.
    if counts["proton"] > claim.protons or (counts["proton"] < claim.protons and not patient.settings["constraints"]):
        yield f"the amount is {claim.protons}, but the schedule has {counts['proton']} proton fractions"
    for modality, dose_gy in doses_gy.items():
        lowest_gy, highest_gy = rules[f"{modality}_dose_gy"] if counts[modality] else (0, 0)
        if not lowest_gy * (1 - SLACK) <= dose_gy <= highest_gy * (1 + SLACK):
            yield f"{dose_gy:.4f} Gy a {modality} fraction is outside {lowest_gy:g} to {highest_gy:g}"
        if step_gy and not close(dose_gy, round(dose_gy / step_gy) * step_gy):
            yield f"{dose_gy:.4f} Gy a {modality} fraction is no multiple of {step_gy:g}"


def _unlike(words: str, saved_gy: dict[str, float], found_gy: dict[str, float]) -> Iterator[str]:
    for key in saved_gy | found_gy:
        if not close(saved_gy.get(key), found_gy.get(key), SLACK):
            yield f"the BED {words} {key} is saved as {saved_gy.get(key)}, and recomputed as {found_gy.get(key)}"


def _record_differences(
    patient: Patient, claim: Claim, record: BedPatient, course: Callable[..., Course], held: list[Held]
) -> Iterator[str]:
    for key in ScheduleDetail.model_fields:
        if getattr(record, key) != claim.detail.get(key):
            yield f"{key} is {getattr(record, key)} on the page, and {claim.detail.get(key)} in the result"
    if record.bed_gy != claim.bed_gy or record.bounds == patient.files.paired:
        yield "the page has another tumour BED, or misstates whether it is a bound"
    prescribed = dict.fromkeys(MODALITIES, (0, 0.0)) | {
        each.modality: (each.fractions, each.dose_gy) for each in record.prescriptions
    }
    as_printed = course(**{modality: dose_gy for modality, (_, dose_gy) in prescribed.items()})
    if min(patient.target_bed_gy(as_printed).values()) < patient.rules.get("min_bed_gy", 0) - UNSEEN_GY:
        yield "the prescription gives less than min_bed_gy"
    for plan in record.plans:
        modality, (shown, shown_gy) = plan.modality, prescribed[plan.modality]
        count, dose_gy = claim.detail[f"{modality}_fractions"], claim.detail[f"{modality}_dose_gy"]
        if shown != count or not -1e-8 <= dose_gy - shown_gy <= (0 if patient.rules["dose_step_gy"] else 0.01):
            yield f"{shown} {modality} fractions of {shown_gy:g} Gy are prescribed, for {count} of {dose_gy:.4f}"
        course_gy = sum(n * dose for m, n, dose, _ in as_printed if m == modality)
        planned = patient.files.fractions.get(modality) or patient.rules.get("planned")
        scale = shown_gy * planned / patient.plan_gy[modality] if planned and count else None
        saved = plan.plan_gy, plan.course_gy, plan.fraction_scale
        if not all(map(close, saved, (patient.plan_gy[modality], course_gy, scale), [SLACK] * 3)):
            yield f"the {modality} plan is not scaled as the page says"
    shown_limits = {(place, each.scenario): each for place, each in enumerate(record.limits)}
    for each in held:
        own_limit = shown_limits.pop((each.place, each.scenario), None)
        if own_limit and not np.allclose([own_limit.bed_gy, own_limit.allowed_bed_gy], each[3:], SLACK):
            yield f"{each.label} is at {each.bed_gy:.4f} of {each.allowed_gy:.4f} Gy, which is not what the page shows"
    if shown_limits or len(record.limits) != len(patient.limits):
        yield "the page lists other limits than the case"


def _against_sheet(patient: Patient, row: Row) -> Iterator[str]:
    structure = row.text("structure")
    voxels = patient.sample(structure)
    read_here = {
        "volume_cc": (voxels.total_cc, patient.settings["planning_volume_tolerance"], SMALL_CC),
        "photon_mean_gy": (mean(voxels, voxels.photon_gy), patient.settings["planning_dose_tolerance"], SMALL_GY),
        "proton_mean_gy": (mean(voxels, voxels.proton_gy), patient.settings["planning_dose_tolerance"], SMALL_GY),
    }
    if all(map(row.blank, read_here)):
        yield f"the row for {structure} has none of {', '.join(read_here)}"
    for column, (value, relative, absolute) in read_here.items():
        if not (row.blank(column) or np.isnan(value) or close(row.number(column), value, relative, absolute)):
            yield f"{structure} has {column} {row.number(column):g} in the planning system, and {value:.2f} here"
