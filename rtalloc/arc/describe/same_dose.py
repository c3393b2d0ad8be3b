"""All that a result holds of a shortened plan: both times, the agreement, the plans that were tried, and the files."""

import io
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from rtalloc.arc.control_points import Arc
from rtalloc.arc.describe.arcs import arc_motion
from rtalloc.arc.describe.dicom import CourseDose, plan_files
from rtalloc.arc.describe.dose_records import dose_figures, voxel_histogram
from rtalloc.arc.describe.matching import customary_keys
from rtalloc.arc.describe.plan import goal_results
from rtalloc.arc.load.same_dose import SameDoseCase
from rtalloc.arc.maths.agreement import Agreement
from rtalloc.arc.maths.delivery import needed_seconds, seconds, total_seconds
from rtalloc.arc.maths.model import Machine
from rtalloc.arc.maths.same_dose import Attempt
from rtalloc.arc.records import ArcFigures, ArcSummary, FinalPlan, MachineLimits, PlanScore
from rtalloc.arc.same_dose_records import (
    CHANGE_PERCENT,
    START_DOSE_FILE,
    Figures,
    SameDose,
    SameDoseAnalysis,
    SameDoseEvidence,
    StructureChange,
    Trial,
)
from rtalloc.arc.same_dose_solve import Shortened
from rtalloc.arc.wording import MISSED_TOPIC, goal_outcome
from rtalloc.core.contract import Description, Solved, WhatIf
from rtalloc.core.dose_spots import Voxels, hot_spot, largest_difference
from rtalloc.notices import warn

_AT_LIMIT = 0.98  # of an interval's time: a limit that needs this much of it holds it


def describe(solved: Solved, what_if: WhatIf | None) -> Description:
    assert isinstance(solved, Shortened)
    case = solved.inputs.data
    start_gy = solved.reference.gy
    start = _score(solved, case.start, start_gy)
    files = {START_DOSE_FILE: _npz_bytes(start_gy)}
    arcs = case.start
    score = start
    pass_percent = 100.0
    if solved.compared and solved.outcome == "faster":
        arcs = solved.compared.attempt.arcs
        score = _score(solved, arcs, solved.compared.gy)
        pass_percent = solved.compared.agreement.pass_percent
        files |= _dicom_files(solved, arcs, solved.compared.gy)
    plan = FinalPlan(**dict(score), start_plan=start, start_time_s=start.time_s, gamma_pass_percent=pass_percent)
    for goal in plan.missed:
        warn(f"Goal missed: {goal_outcome(goal)}.", severity="harm", topic=MISSED_TOPIC)
    return Description(
        analysis=SameDoseAnalysis(plan=plan, same_dose=_same_dose(solved)),
        summary=ArcSummary(arc=ArcFigures(**plan.model_dump())),
        evidence=_evidence(solved, arcs),
        files=files,
        superseded=True,
    )


def _score(solved: Shortened, arcs: Sequence[Arc], gy: np.ndarray) -> PlanScore:
    case = solved.inputs.data
    doses_gy = [gy[np.searchsorted(case.voxels, goal.voxels)] for goal in case.goals]
    return PlanScore(
        time_s=total_seconds(arcs, case.machine),
        mu=_total_mu(arcs),
        goals=goal_results(solved.inputs.settings.goals, case.goals, doses_gy),
    )


def _total_mu(arcs: Sequence[Arc]) -> float:
    return round(sum(arc.mu[-1] for arc in arcs), 9)


def _npz_bytes(gy: np.ndarray) -> bytes:
    content = io.BytesIO()
    np.savez(content, gy=gy.astype(np.float32))
    return content.getvalue()


def _dicom_files(solved: Shortened, arcs: Sequence[Arc], gy: np.ndarray) -> dict[str, bytes]:
    case = solved.inputs.data
    template = case.template.without_patient() if solved.curves.evaluator.pseudonyms else case.template
    dose = CourseDose(case.anatomy, case.voxels, gy, is_pencil_beam=True)
    return plan_files(template, arcs, case.machine, case.fractions, dose)


def _same_dose(solved: Shortened) -> SameDose:
    case = solved.inputs.data
    compared = solved.compared
    tried = []
    for attempt in sorted(solved.attempts, key=lambda attempt: attempt.time_s):
        agreement = compared.agreement if compared and attempt is compared.attempt else attempt.agreement
        tried.append(_trial(solved, attempt, agreement))
    return SameDose(
        outcome=solved.outcome,
        least_s=solved.least_s,
        start_held_s=_held_s(case.start, case.machine),
        target_gy=solved.target_gy,
        highest_gy=solved.reference.gy.max(),
        structures={name: _structure_change(solved, name) for name in solved.reference.structures},
        tried=tried,
        compared=_trial(solved, compared.attempt, compared.agreement) if compared else None,
        held_s=_held_s(compared.attempt.arcs, case.machine) if compared else {},
    )


def _trial(solved: Shortened, attempt: Attempt, agreement: Agreement) -> Trial:
    target_percents: list[float] = []
    organ_percents: list[float] = []
    for figure, change_gy in zip(solved.reference.figures, agreement.changes_gy, strict=True):
        percents = target_percents if figure.is_target else organ_percents
        percents.append(CHANGE_PERCENT * change_gy / figure.allowed_gy)
    return Trial(
        time_s=attempt.time_s,
        mu=_total_mu(attempt.arcs),
        gamma_pass_percent=agreement.pass_percent,
        target_change_percent=max(map(abs, target_percents), default=None),
        organ_change_percent=max(organ_percents, default=None),
        is_same=agreement.used <= 1,
        sharper_pass_percent=attempt.sharper.pass_percent,
        is_same_if_sharper=attempt.sharper.used <= 1,
    )


def _held_s(arcs: Sequence[Arc], machine: Machine) -> dict[str, float]:
    """Give each interval's time to the first of gantry, dose rate and leaves that runs at its limit there."""
    held_s = dict.fromkeys(("gantry", "dose rate", "leaves", "acceleration"), 0.0)
    for arc in arcs:
        left_s = seconds(arc, machine)
        for limit, needed_s in needed_seconds(arc, machine).items():
            holds = needed_s >= _AT_LIMIT * left_s
            held_s[limit] += left_s[holds].sum()
            left_s = np.where(holds, 0.0, left_s)
        held_s["acceleration"] += left_s.sum()
    return held_s


def _structure_change(solved: Shortened, name: str) -> StructureChange:
    reference = solved.reference
    places = reference.structures[name]
    own = [(index, figure) for index, figure in enumerate(reference.figures) if figure.structure == name]
    new = None
    exceeds = []
    if solved.compared:
        new = _figures(solved.compared.gy[places])
        changes_gy = solved.compared.agreement.changes_gy
        exceeds = [figure.metric for index, figure in own if figure.used(changes_gy[index]) > 1]
    return StructureChange(
        volume_cc=len(places) * solved.inputs.data.anatomy.grid.voxel_cc,
        is_target=any(figure.is_target for _, figure in own),
        start=_figures(reference.gy[places]),
        new=new,
        exceeds=exceeds,
    )


def _figures(gy: np.ndarray) -> Figures:
    return Figures(**dict(dose_figures(gy)), max_gy=gy.max())


def _evidence(solved: Shortened, arcs: Sequence[Arc]) -> SameDoseEvidence:
    case: SameDoseCase = solved.inputs.data
    doses_gy = {"start_plan": solved.reference.gy}
    if solved.compared:
        doses_gy["delivered"] = solved.compared.gy
    from_plan = ["dose_rate_mu_min"] if case.template.dose_rate_mu_min else []
    return SameDoseEvidence(
        machine=MachineLimits(**asdict(case.machine)),
        machine_name=case.template.machine_name,
        preset=case.preset,
        customary=[key for key in customary_keys(case.preset, case.machine) if key not in from_plan],
        fractions=case.fractions,
        body=case.patient.body,
        position=case.anatomy.grid.position,
        isocentre_mm=case.anatomy.grid.dicom_isocentre_mm,
        model=case.model_evidence,
        arcs=[arc_motion(arc, case.machine) for arc in arcs],
        histograms={
            name: {plan: voxel_histogram(gy[places]) for plan, gy in doses_gy.items()}
            for name, places in solved.reference.structures.items()
        },
        **(_spots(solved, solved.compared.gy) if solved.compared and solved.outcome == "faster" else {}),
    )


def _spots(solved: Shortened, gy: np.ndarray) -> dict[str, Any]:
    case = solved.inputs.data
    grid = case.anatomy.grid
    reference = solved.reference
    voxels = Voxels(grid.dicom_mm(case.voxels) - grid.dicom_isocentre_mm, reference.voxel_mm, reference.structures)
    return {
        "hot_planes": hot_spot(voxels, gy, solved.target_gy),
        "difference_planes": largest_difference(voxels, gy, reference.gy, solved.target_gy),
    }
