"""The records of the matching stage: its maps and machine, its totals, and its error at other total times."""

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import asdict, replace
from itertools import pairwise
from typing import Any

import numpy as np

from rtalloc.arc.control_points import Arc
from rtalloc.arc.describe.arcs import written_paths
from rtalloc.arc.files.arc_maps import ArcMaps
from rtalloc.arc.load.case import ArcCase
from rtalloc.arc.maths.model import Machine, Trajectory, delivered_fluence, ssdif
from rtalloc.arc.maths.timing import beam_off_s
from rtalloc.arc.records import ArcEvidence, Delivery, MachineLimits, QualityAtTime, WrittenSegment
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.arc.settings.presets import PRESETS, customary_limits
from rtalloc.arc.solve import trajectory_of
from rtalloc.core.contract import Solved, WhatIf
from rtalloc.errors import InputError
from rtalloc.formats.plain import plain

_SOLVED_SHARES = (0.9, 1.1)  # of the total time; other totals are only bounded, which costs no evaluation
_CURVE_POINTS = 15
_DRAWN_CELLS = 60  # across a map, at most, unless it has more bixels


def baselines(solved: Solved[VmatSettings, ArcCase]) -> dict[str, Sequence[int]]:
    settings = solved.inputs.settings
    if settings.refines:  # a refined plan is compared on dose
        return {}
    found: dict[str, Sequence[int]] = {"Equal time per segment": solved.curves.equal_shares()}
    if not settings.constraints:
        found["Time by toughness"] = solved.inputs.data.segments.by_toughness
    return found


def matching_evidence(solved: Solved[VmatSettings, ArcCase]) -> ArcEvidence:
    settings = solved.inputs.settings
    case = solved.inputs.data
    maps = case.maps
    steps = case.segments.steps
    return ArcEvidence(
        machine=MachineLimits(**asdict(steps.machine)),
        customary=customary_keys(settings.machine.preset, case.machine),
        machine_name=case.template.machine_name if case.template else None,
        lacks_template=not settings.template_plan,
        clear_of_180=True,
        step_s=steps.step_s,
        bixel_mm=maps.bixel_mm,
        row_edges_mm=maps.row_edges_mm,
        fluence_mu=maps.fluence_mu.round(_decimals(maps) + 1),
        drawn_mu=[_drawn_mu(trajectory_of(share.detail), maps) if share.detail else None for share in solved.shares],
        gantry_start_deg=maps.gantry_start_deg,
        gantry_stop_deg=maps.gantry_stop_deg,
        toughness_s=case.segments.toughness_s,
        gantry_steps=steps.gantry_steps,
        least_s=case.segments.least_s,
        credit=maps.credit,
    )


def customary_keys(preset: str | None, machine: Machine) -> list[str]:
    if preset not in PRESETS:
        return []
    return [key for key, value in customary_limits(preset).items() if getattr(machine, key) == value]


def written_evidence(solved: Solved[VmatSettings, ArcCase], arcs: Sequence[Arc]) -> dict[str, Any]:
    """Return the fields of the evidence that change where the matched paths are moved into the machine's limits."""
    case = solved.inputs.data
    maps = case.maps
    paths = written_paths(arcs, maps, case.machine, [len(share.detail["mu"]) - 1 for share in solved.shares])
    written = []
    for share, path, map_mu in zip(solved.shares, paths, maps.fluence_mu, strict=True):
        figures = {
            "machine_time_s": path.time_s[-1],
            "ssdif": ssdif(path, map_mu, maps.bixel_mm, solved.inputs.settings.sub_bixels),
            "fine_ssdif": ssdif(path, map_mu, maps.bixel_mm, share.detail["fine_sub_bixels"]),
            "delivered_mu": delivered_fluence(path, map_mu.shape[1], maps.bixel_mm).round(6) + 0.0,
        }
        written.append(WrittenSegment(**share.detail | asdict(path) | figures))
    return {
        "written": written,
        "written_fine_ssdif": sum(segment.fine_ssdif for segment in written),
        "drawn_mu": [plain(_drawn_mu(path, maps)) for path in paths],
    }


def _decimals(maps: ArcMaps) -> int:
    return 3 - int(np.log10(maps.fluence_mu.max() or 1))


def _drawn_mu(path: Trajectory, maps: ArcMaps) -> np.ndarray:
    """Return what a segment delivers, as [row, cell]."""
    columns = maps.fluence_mu.shape[2]
    sub_bixels = min(max(_DRAWN_CELLS // columns, 1), 4)
    return delivered_fluence(path, columns, maps.bixel_mm, sub_bixels).round(_decimals(maps)) + 0.0


def delivery(solved: Solved[VmatSettings, ArcCase], trajectories: list[Trajectory]) -> Delivery:
    case = solved.inputs.data
    pause_s = 0.0
    if solved.inputs.settings.boundaries == "free":
        borders = zip(pairwise(trajectories), case.maps.jump_deg, strict=True)
        pause_s = sum(beam_off_s(before, after, jump_deg, case.machine) for (before, after), jump_deg in borders)
    planned_s = sum(solved.amounts) * case.segments.steps.step_s
    return Delivery(
        planned_time_s=planned_s,
        beam_off_s=pause_s,
        total_time_s=planned_s + pause_s,
        machine_time_s=sum(share.detail["machine_time_s"] for share in solved.shares) + pause_s,
        total_mu=sum(trajectory.mu[-1] for trajectory in trajectories),
        ssdif=sum(share.value or 0 for share in solved.shares),
        fine_ssdif=sum(share.detail["fine_ssdif"] for share in solved.shares),
    )


def quality_by_time(solved: Solved[VmatSettings, ArcCase], what_if: WhatIf | None) -> list[QualityAtTime]:
    """Totals that the case's constraints rule out are left out."""
    curves = solved.curves
    steps = solved.inputs.data.segments.steps
    least, most = sum(curves.problem.lower), sum(curves.problem.upper)
    budget = min(steps.budget, most)
    asked = [min(max(round(share * budget), least), most) for share in _SOLVED_SHARES]
    if what_if:
        for total in asked:
            with suppress(InputError):
                what_if(replace(solved.inputs, budget=total))
    around = np.linspace(max(least, 0.7 * budget), min(most, 1.3 * budget), _CURVE_POINTS).round().astype(int).tolist()
    points = []
    for total in sorted({*around, *asked, budget}):
        with suppress(InputError), closing(curves.changed(budget=total).study()) as study:
            known = study.result()
            points.append(
                QualityAtTime(total_time_s=total * steps.step_s, objective=known.objective, bound=known.bound)
            )
    return points
