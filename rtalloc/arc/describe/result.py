"""From the matched segments to the plan, its dose, and the records of both."""

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import asdict, replace
from itertools import pairwise

import numpy as np

from rtalloc.arc.describe.plan import describe_plan
from rtalloc.arc.files.maps import maps_bytes
from rtalloc.arc.load.case import ArcCase
from rtalloc.arc.maths.model import Trajectory, delivered_fluence
from rtalloc.arc.maths.timing import beam_off_s
from rtalloc.arc.records import ArcAnalysis, ArcEvidence, ArcFigures, ArcSummary, Delivery, MachineLimits, QualityAtTime
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.arc.settings.presets import PRESETS, preset_keys
from rtalloc.arc.solve import trajectory_of
from rtalloc.core.contract import Description, Solved, WhatIf
from rtalloc.errors import InputError

_SOLVED_SHARES = (0.9, 1.1)  # of the total time; other totals are only bounded, which costs no evaluation
_CURVE_POINTS = 15
_DRAWN_CELLS = 60  # across a map, at most, unless it has more bixels


def describe(solved: Solved[VmatSettings, ArcCase], what_if: WhatIf | None) -> Description:
    settings, case = solved.inputs.settings, solved.inputs.data
    baselines: dict[str, Sequence[int]] = {}
    if not settings.refines:  # a refined plan is compared on dose
        baselines["Equal time per segment"] = solved.curves.equal_shares()
    if baselines and not settings.constraints:
        baselines["Time by toughness"] = case.segments.by_toughness
    files = {"maps.npz": maps_bytes(case.ideal)} if case.patient else {}
    evidence = _evidence(solved)
    if solved.objective is None:
        return Description(
            baselines, ArcAnalysis(quality_by_time=_quality_by_time(solved, None)), None, evidence, files
        )
    trajectories = [trajectory_of(share.detail) for share in solved.shares]
    plan = describe_plan(solved, trajectories)
    analysis = ArcAnalysis(
        quality_by_time=[] if settings.refines else _quality_by_time(solved, what_if),
        delivery=_delivery(solved, trajectories),
    )
    analysis = analysis.model_copy(
        update={key: each for key, each in (("dose", plan.dose), ("plan", plan.final)) if each}
    )
    summary = ArcSummary(arc=ArcFigures(**plan.final.model_dump())) if plan.final else None
    evidence = evidence.model_copy(update=plan.evidence)
    return Description(baselines, analysis, summary, evidence, files | plan.files)


def _evidence(solved: Solved[VmatSettings, ArcCase]) -> ArcEvidence:
    settings, case = solved.inputs.settings, solved.inputs.data
    maps, segments, columns = case.maps, case.segments, case.maps.fluence_mu.shape[2]
    cells, digits = min(max(_DRAWN_CELLS // columns, 1), 4), 3 - int(np.log10(maps.fluence_mu.max() or 1))
    own = preset_keys(settings.machine.preset) if settings.machine.preset in PRESETS else {}
    return ArcEvidence(
        machine=MachineLimits(**asdict(segments.machine)),
        customary=[key for key in own.get("customary", []) if getattr(case.machine, key) == own[key]],
        machine_name=case.template.machine_name if case.template and settings.template_plan else None,
        step_s=segments.step_s,
        bixel_mm=maps.bixel_mm,
        row_edges_mm=maps.row_edges_mm,
        fluence_mu=maps.fluence_mu.round(digits + 1),
        drawn_mu=[
            delivered_fluence(trajectory_of(share.detail), columns, maps.bixel_mm, cells).round(digits) + 0.0
            if share.detail
            else None
            for share in solved.shares
        ],
        gantry_start_deg=maps.gantry_start_deg,
        gantry_stop_deg=maps.gantry_stop_deg,
        toughness_s=segments.toughness_s,
        gantry_steps=segments.gantry_steps,
        least_s=segments.least_s,
        credit=maps.credit,
    )


def _delivery(solved: Solved[VmatSettings, ArcCase], trajectories: list[Trajectory]) -> Delivery:
    case, shares = solved.inputs.data, solved.shares
    pauses = zip(pairwise(trajectories), case.maps.jump_deg, strict=True)
    is_free = solved.inputs.settings.boundaries == "free"
    pause_s = sum(beam_off_s(*pair, jump_deg, case.machine) for pair, jump_deg in pauses) if is_free else 0.0
    planned_s = sum(solved.amounts) * case.segments.step_s
    return Delivery(
        planned_time_s=planned_s,
        beam_off_s=pause_s,
        total_time_s=planned_s + pause_s,
        machine_time_s=sum(share.detail["machine_time_s"] for share in shares) + pause_s,
        total_mu=sum(each.mu[-1] for each in trajectories),
        ssdif=sum(share.value or 0 for share in shares),
        fine_ssdif=sum(share.detail["fine_ssdif"] for share in shares),
    )


def _quality_by_time(solved: Solved[VmatSettings, ArcCase], what_if: WhatIf | None) -> list[QualityAtTime]:
    curves, segments = solved.curves, solved.inputs.data.segments
    least, most = sum(curves.problem.lower), sum(curves.problem.upper)
    budget = min(segments.budget, most)
    asked = [min(max(round(share * budget), least), most) for share in _SOLVED_SHARES]
    for other in asked if what_if else []:
        with suppress(InputError):  # the case's constraints may rule a total out
            what_if(replace(solved.inputs, budget=other))  # type: ignore[misc]
    around = np.linspace(max(least, 0.7 * budget), min(most, 1.3 * budget), _CURVE_POINTS).round().astype(int).tolist()
    found = []
    for other in sorted({*around, *asked, budget}):
        with suppress(InputError), closing(curves.changed(budget=other).study()) as study:
            known = study.result()
            found.append(
                QualityAtTime(total_time_s=other * segments.step_s, objective=known.objective, bound=known.bound)
            )
    return found
