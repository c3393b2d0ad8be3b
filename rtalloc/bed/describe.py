"""A patient's schedule as typed data, and the warnings that it earns."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtalloc.bed.candidate import Candidate
from rtalloc.bed.maths.schedule import Schedule, held_by
from rtalloc.bed.records import SHOWN_METRICS, BedPatient, LimitRecord, PlanRecord, Prescription, ScheduleDetail
from rtalloc.core.dose_pictures import dose_pictures
from rtalloc.errors import InputError
from rtalloc.formats.samples import MODALITIES, SAMPLING
from rtalloc.notices import warn
from rtalloc.oracles.point import Point

DECIMALS = 2, 3, 4  # off a grid, a prescription is rounded down to the first that keeps the least BED
DOSES_ONLY = np.array([1, 0, 1, 0])  # of a course's sums


def _schedule(point: Point) -> Schedule:
    return Schedule(
        photon_fractions=point.detail["photon_fractions"],
        photon_dose_gy=point.detail["photon_dose_gy"],
        proton_fractions=point.detail["proton_fractions"],
        proton_dose_gy=point.detail["proton_dose_gy"],
        bed_gy=point.value,
    )


def _target_gy(candidate: Candidate, sums: np.ndarray) -> dict[str, float]:
    """Each metric of the target's BED in its worst scenario, for a course's sums [4]."""
    scenarios = candidate.scenarios.values()
    return {
        metric: min(candidate.target_in(scenario, metric).bed_gy(sums) for scenario in scenarios)
        for metric in dict.fromkeys((*SHOWN_METRICS, candidate.rules.metric))
    }


def schedule_detail(candidate: Candidate, point: Point) -> ScheduleDetail:
    schedule = _schedule(point)
    target_bed_gy = _target_gy(candidate, candidate.delivered + schedule.sums())
    target_bed_gy[candidate.rules.metric] = point.value
    return ScheduleDetail(
        photon_fractions=schedule.photon_fractions,
        photon_dose_gy=schedule.photon_dose_gy,
        proton_fractions=schedule.proton_fractions,
        proton_dose_gy=schedule.proton_dose_gy,
        photon_plan_gy=candidate.plans.mean_gy["photon"],
        proton_plan_gy=candidate.plans.mean_gy["proton"],
        held_by=held_by(candidate.model, schedule),
        target_bed_gy=target_bed_gy,
    )


def _prescriptions(candidate: Candidate, schedule: Schedule) -> list[Prescription]:
    """One for each modality, used or not, with a dose that keeps every limit as it is printed."""
    if not candidate.rules.dose_step_gy:
        schedule = _rounded_down(candidate, schedule)
    return [
        Prescription(modality="proton", fractions=schedule.proton_fractions, dose_gy=schedule.proton_dose_gy),
        Prescription(modality="photon", fractions=schedule.photon_fractions, dose_gy=schedule.photon_dose_gy),
    ]


def _rounded_down(candidate: Candidate, schedule: Schedule) -> Schedule:
    doses_gy = np.array([schedule.photon_dose_gy, schedule.proton_dose_gy])
    lowest_gy = candidate.model.ranges_gy[:, 0]
    for decimals in DECIMALS:
        floored_gy = np.floor(doses_gy * 10**decimals + 1e-7) / 10**decimals
        photon_gy, proton_gy = np.where(doses_gy > 0, np.maximum(floored_gy, lowest_gy), 0.0)
        rounded = replace(schedule, photon_dose_gy=photon_gy, proton_dose_gy=proton_gy)
        if candidate.model.value_gy(candidate.delivered + rounded.sums()) >= candidate.rules.min_bed_gy:
            break
    return rounded


def patient_record(candidate: Candidate, point: Point, name: str) -> BedPatient:
    """`name` is what outputs call the patient."""
    rules = candidate.rules
    plans = candidate.plans
    schedule = _schedule(point)
    sums = candidate.delivered + schedule.sums()
    prescriptions = _prescriptions(candidate, schedule)
    photon_total_gy, _, proton_total_gy, _ = sums
    plan_scales = photon_total_gy / plans.mean_gy["photon"], proton_total_gy / plans.mean_gy["proton"]
    scenario_bed_gy = {
        label: candidate.target_in(scenario, rules.metric).bed_gy(sums)
        for label, scenario in candidate.scenarios.items()
    }
    return BedPatient(
        **dict(schedule_detail(candidate, point)),
        **rules.model_dump(include={"structure", "metric", "alpha_beta_gy", "organ_rbe_ratio", "dose_step_gy"}),
        name=name,
        bed_gy=point.value,
        max_bed_gy=rules.max_bed_gy,
        prescriptions=[prescription for prescription in prescriptions if prescription.fractions],
        volume_cc=plans.target_cc,
        target_dose_gy=_target_gy(candidate, sums * DOSES_ONLY),
        photons_alone_bed_gy=_photons_alone_gy(candidate),
        delivered_bed_gy=candidate.model.value_gy(candidate.delivered),
        scenario_bed_gy=scenario_bed_gy,
        scenario_files=list(candidate.scenario_files),
        limits=list(_limits(candidate, sums)),
        skipped_limits=[rules.limits[place].label for place in plans.skipped],
        plans=[_plan(candidate, prescription) for prescription in prescriptions],
        bounds=bool(plans.hopeful),
        pairing_gain_gy=_pairing_gain_gy(candidate, schedule),
        notes=list(candidate.notes),
        sampling=SAMPLING,
        pictures=dose_pictures(plans.bins, plans.plane, plan_scales, paired=not plans.hopeful),
    )


def _photons_alone_gy(candidate: Candidate) -> dict[str, float] | None:
    """The target's BED with no further protons, even if that is under `min_bed_gy`. None if no schedule is allowed."""
    without_minimum = replace(candidate, rules=candidate.rules.model_copy(update={"min_bed_gy": 0.0}))
    try:
        schedule = _schedule(without_minimum.oracle(0))
    except InputError:
        return None
    return _target_gy(candidate, candidate.delivered + schedule.sums())


def _pairing_gain_gy(candidate: Candidate, schedule: Schedule) -> float | None:
    """What the most favourable pairing of two DVHs' voxels would add, at as many protons."""
    if not candidate.plans.hopeful:
        return None
    try:
        favourable = replace(candidate, hopeful=True).oracle(schedule.proton_fractions)
    except InputError:
        return None
    return max(favourable.value - schedule.bed_gy, 0.0)


def _limits(candidate: Candidate, sums: np.ndarray) -> Iterator[LimitRecord]:
    scenario_names = list(candidate.scenarios)
    by_scenario = [candidate.limits_in(scenario) for scenario in candidate.scenarios.values()]
    for place, *in_scenarios in zip(candidate.plans.held, *by_scenario, strict=True):
        shares = [round(limit.measure.bed_gy(sums) / limit.tolerance_gy, 12) for limit in in_scenarios]
        closest = int(np.argmax(shares))
        limit = in_scenarios[closest]
        stated = candidate.rules.limits[place]
        yield LimitRecord(
            label=limit.label,
            given_gy=stated.dose_gy,
            in_fractions=stated.in_fractions,
            scenario=scenario_names[closest],
            alpha_beta_gy=limit.measure.alpha_beta_gy,
            dose_gy=limit.measure.dose_gy(sums),
            bed_gy=limit.measure.bed_gy(sums),
            allowed_bed_gy=limit.tolerance_gy,
        )


def _plan(candidate: Candidate, to_come: Prescription) -> PlanRecord:
    modality = to_come.modality
    plan_gy = candidate.plans.mean_gy[modality]
    planned = candidate.planned_fractions.get(modality) or candidate.rules.planned
    delivered_gy = candidate.delivered[2 * MODALITIES.index(modality)]  # each has two of the four sums
    _, highest_gy = candidate.model.proton_dose_gy if modality == "proton" else candidate.model.photon_dose_gy
    return PlanRecord(
        modality=modality,
        plan_gy=plan_gy,
        planned_fractions=planned,
        delivered_gy=delivered_gy,
        course_gy=delivered_gy + to_come.total_gy,
        fraction_scale=to_come.dose_gy * planned / plan_gy if planned and to_come.fractions else None,
        highest_dose_gy=highest_gy,
    )


def warn_of_schedule(patient: BedPatient, name: str) -> None:
    """`name` is the patient's real one. The pages sum these up by topic."""
    if patient.lost_coverage_gy:
        warn(_lost_coverage_text(patient), player=name, severity="harm", topic="coverage")
    if patient.planned_gy:
        text = f"The tumour gets {patient.course_gy:.1f} Gy in all, on plans made for {patient.planned_gy:.1f} Gy."
        warn(text, player=name, severity="harm", topic="under_planned")
    if patient.far_scales:
        warn(_far_scales_text(patient), player=name, topic="scale")
    if patient.bounds:
        text = "Read from DVH exports, so volume limits and coverage are safe bounds, and not exact values."
        warn(text, player=name, severity="low", topic="bounds")


def _lost_coverage_text(patient: BedPatient) -> str:
    metric, lost_gy = next(iter(patient.lost_coverage_gy.items()))
    bed_gy = patient.target_bed_gy[metric]
    verb = "may fall" if patient.bounds else "falls"
    digits = 1 if lost_gy > 0.1 else 2
    return (
        f"Coverage {verb} below that of photons alone: the target's {metric} is a BED of {bed_gy:.{digits}f} Gy, "
        f"against {bed_gy + lost_gy:.{digits}f} Gy."
    )


def _far_scales_text(patient: BedPatient) -> str:
    parts = []
    for scaled, scale in patient.far_scales.items():
        subject = "the course" if scaled == "course" else f"a {scaled} fraction"
        parts.append(f"{subject} has {scale:.2f} times the planned dose")
    return f"A plan is scaled far from what it was made for: {', and '.join(parts)}."
