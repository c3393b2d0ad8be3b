"""A patient's schedule as typed data, and the warnings that it earns."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rtalloc.bed.candidate import Candidate
from rtalloc.bed.maths.schedule import Schedule, held_by
from rtalloc.bed.records import SHOWN_METRICS, BedPatient, LimitRecord, PlanRecord, Prescription, ScheduleDetail
from rtalloc.core.dose_pictures import dose_pictures
from rtalloc.errors import InputError
from rtalloc.formats.samples import MODALITIES
from rtalloc.notices import warn
from rtalloc.oracles.point import Point

DECIMALS = 2, 3, 4  # off a grid, a prescription is rounded down to the first that keeps the least BED
DOSES_ONLY = np.array([1, 0, 1, 0])  # of a course's sums


def _schedule(point: Point) -> Schedule:
    keys = [f"{modality}_{part}" for modality in MODALITIES for part in ("fractions", "dose_gy")]
    return Schedule(**{key: point.detail[key] for key in keys}, bed_gy=point.value)


def _target_gy(candidate: Candidate, sums: np.ndarray) -> dict[str, float]:
    return {
        metric: min(candidate.target_in(each, metric).bed_gy(sums) for each in candidate.scenarios.values())
        for metric in dict.fromkeys((*SHOWN_METRICS, candidate.rules.metric))
    }


def schedule_detail(candidate: Candidate, point: Point) -> ScheduleDetail:
    schedule = _schedule(point)
    return ScheduleDetail(
        **{key: value for key, value in vars(schedule).items() if key != "bed_gy"},
        photon_plan_gy=candidate.plans.mean_gy["photon"],
        proton_plan_gy=candidate.plans.mean_gy["proton"],
        held_by=held_by(candidate.model, schedule),
        target_bed_gy=_target_gy(candidate, candidate.delivered + schedule.sums())
        | {candidate.rules.metric: point.value},
    )


def _prescriptions(candidate: Candidate, schedule: Schedule) -> list[Prescription]:
    """One for each modality, used or not, with a dose that keeps every limit as it is printed."""
    doses_gy, lowest_gy = np.array([schedule.photon_dose_gy, schedule.proton_dose_gy]), candidate.model.ranges_gy[:, 0]
    for decimals in () if candidate.rules.dose_step_gy else DECIMALS:
        down_gy = np.maximum(np.floor(doses_gy * 10**decimals + 1e-7) / 10**decimals, lowest_gy) * (doses_gy > 0)
        schedule = replace(schedule, photon_dose_gy=down_gy[0], proton_dose_gy=down_gy[1])
        if candidate.model.value_gy(candidate.delivered + schedule.sums()) >= candidate.rules.min_bed_gy:
            break
    return [
        Prescription(modality="proton", fractions=schedule.proton_fractions, dose_gy=schedule.proton_dose_gy),
        Prescription(modality="photon", fractions=schedule.photon_fractions, dose_gy=schedule.photon_dose_gy),
    ]


def patient_record(candidate: Candidate, point: Point, name: str) -> BedPatient:
    """`name` is what outputs call the patient."""
    rules, plans, schedule = candidate.rules, candidate.plans, _schedule(point)
    sums, alone_gy, gain_gy = candidate.delivered + schedule.sums(), None, None
    with suppress(InputError):
        free = replace(candidate, rules=rules.model_copy(update={"min_bed_gy": 0.0}))
        alone_gy = _target_gy(candidate, candidate.delivered + _schedule(free.oracle(0)).sums())
    if plans.hopeful:
        with suppress(InputError):
            gain_gy = max(replace(candidate, hopeful=True).oracle(schedule.proton_fractions).value - point.value, 0.0)
    prescribed = _prescriptions(candidate, schedule)
    scales = sums[0] / plans.mean_gy["photon"], sums[2] / plans.mean_gy["proton"]
    return BedPatient(
        **dict(schedule_detail(candidate, point)),
        **rules.model_dump(include={"structure", "metric", "alpha_beta_gy", "organ_rbe_ratio", "dose_step_gy"}),
        name=name,
        bed_gy=point.value,
        prescriptions=[each for each in prescribed if each.fractions],
        volume_cc=plans.target_cc,
        target_dose_gy=_target_gy(candidate, sums * DOSES_ONLY),
        photons_alone_bed_gy=alone_gy,
        delivered_bed_gy=candidate.model.value_gy(candidate.delivered),
        scenario_bed_gy={
            label: candidate.target_in(each, rules.metric).bed_gy(sums) for label, each in candidate.scenarios.items()
        },
        scenario_files=list(candidate.scenario_files),
        limits=list(_limits(candidate, sums)),
        skipped_limits=[rules.limits[place].label for place in plans.skipped],
        plans=[_plan(candidate, each) for each in prescribed],
        bounds=bool(plans.hopeful),
        pairing_gain_gy=gain_gy,
        notes=list(candidate.notes),
        pictures=dose_pictures(plans.bins, plans.plane, scales, paired=not plans.hopeful),
    )


def _limits(candidate: Candidate, sums: np.ndarray) -> Iterator[LimitRecord]:
    in_scenarios = zip(*map(candidate.limits_in, candidate.scenarios.values()), strict=True)
    for place, limits in zip(candidate.plans.held, in_scenarios, strict=True):
        shares = [round(limit.measure.bed_gy(sums) / limit.tolerance_gy, 12) for limit in limits]
        limit, stated = limits[closest := int(np.argmax(shares))], candidate.rules.limits[place]
        yield LimitRecord(
            label=limit.label,
            given_gy=stated.dose_gy,
            in_fractions=stated.in_fractions,
            scenario=list(candidate.scenarios)[closest],
            alpha_beta_gy=limit.measure.alpha_beta_gy,
            dose_gy=limit.measure.dose_gy(sums),
            bed_gy=limit.measure.bed_gy(sums),
            allowed_bed_gy=limit.tolerance_gy,
        )


def _plan(candidate: Candidate, to_come: Prescription) -> PlanRecord:
    modality = to_come.modality
    plan_gy, planned = (
        candidate.plans.mean_gy[modality],
        candidate.planned_fractions.get(modality) or candidate.rules.planned,
    )
    delivered_gy = candidate.delivered[2 * MODALITIES.index(modality)]
    return PlanRecord(
        modality=modality,
        plan_gy=plan_gy,
        planned_fractions=planned,
        delivered_gy=delivered_gy,
        course_gy=delivered_gy + to_come.total_gy,
        fraction_scale=to_come.dose_gy * planned / plan_gy if planned and to_come.fractions else None,
    )


def warn_of_schedule(patient: BedPatient, name: str) -> None:
    """`name` is the patient's real one. The pages sum these up by topic."""
    for metric, lost_gy in list(patient.lost_coverage_gy.items())[:1]:
        bed_gy, verb = patient.target_bed_gy[metric], "may fall" if patient.bounds else "falls"
        digits = 1 if lost_gy > 0.1 else 2
        text = (
            f"Coverage {verb} below that of photons alone: the target's {metric} is a BED of {bed_gy:.{digits}f} Gy, "
            f"against {bed_gy + lost_gy:.{digits}f} Gy."
        )
        warn(text, player=name, severity="high", topic="coverage")
    if scales := patient.far_scales:
        parts = (
            f"{'the course' if what == 'course' else f'a {what} fraction'} has {scale:.2f} times the planned dose"
            for what, scale in scales.items()
        )
        text = f"A plan is scaled far from what it was made for: {', and '.join(parts)}."
        warn(text, player=name, topic="scale")
    if patient.bounds:
        text = "Read from DVH exports, so volume limits and coverage are safe bounds, and not exact values."
        warn(text, player=name, severity="low", topic="bounds")
