"""The matching stage: the time for each segment, and the leaf paths that fill it."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from rtalloc.arc.load.case import ArcCase
from rtalloc.arc.load.segments import Segments
from rtalloc.arc.maths import timing
from rtalloc.arc.maths.model import Trajectory, delivered_fluence, ssdif
from rtalloc.arc.records import DRAFT_METHOD, SegmentDetail
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.core.contract import Solved
from rtalloc.core.curves import Curves, Solution
from rtalloc.core.inputs import Inputs
from rtalloc.core.records.saved import Share, Terms
from rtalloc.core.statement import Statement

_FINE_SUB_BIXELS = 20
_TERMS = Terms(title="VMAT arc time", player="segment", item="time step", value="fluence error", unit="MU²", digits=1)


@dataclass(frozen=True)
class _Match:
    steps: int  # in which it was found
    error: float
    trajectory: Trajectory


def state(inputs: Inputs[VmatSettings, ArcCase]) -> Statement:
    settings = inputs.settings
    segments = inputs.data.segments
    terms = _TERMS.model_copy(update={"title": "VMAT plan"}) if settings.refines else _TERMS
    start = _informed_start(segments) if settings.start == "toughness" else None
    return Statement(segments.players, segments.steps.budget, terms, padded=True, start=start, is_slow=True)


def _informed_start(segments: Segments) -> list[tuple[int, int]]:
    """Return each segment with its steps by toughness, and with one step beside those."""
    points = []
    for index, (player, steps) in enumerate(zip(segments.players, segments.by_toughness, strict=True)):
        points.append((index, steps))
        neighbour = steps + 1 if steps < player.upper else max(steps - 1, player.lower)
        if neighbour != steps:
            points.append((index, neighbour))
    return points


def solve(curves: Curves[VmatSettings, ArcCase]) -> Solved[VmatSettings, ArcCase]:
    """Give each segment the best match known for its time or less, padded at zero dose rate."""
    settings = curves.inputs.settings
    solution = _by_toughness(curves) if settings.drafts else curves.search()
    case = curves.inputs.data
    matches = [_best_match(curves, index, amount) for index, amount in enumerate(solution.amounts)]
    if settings.boundaries == "free" and all(matches):
        matches = [*_turned([match for match in matches if match], case)]
    shares = []
    for index, (name, amount, match) in enumerate(zip(curves.names, solution.amounts, matches, strict=True)):
        if match:
            detail = _detail(case, index, amount, match, settings.sub_bixels)
            shares.append(Share(name=name, amount=amount, value=match.error, detail=detail.model_dump()))
        else:
            shares.append(Share(name=name, amount=amount, value=None))
    return Solved(curves, solution, shares)


def _by_toughness(curves: Curves[VmatSettings, ArcCase]) -> Solution:
    """Match each segment once. It is only the refinement's start, which a better sharing of the time does not help."""
    problem = curves.problem
    amounts = timing.spread(problem.budget, curves.inputs.data.segments.toughness_s, problem.lower, problem.upper)
    curves.fetch(enumerate(amounts))
    points = [curves.known(index).get(amount) for index, amount in enumerate(amounts)]
    objective = curves.score([point.value if point else math.inf for point in points])
    if all(points):
        return Solution(amounts, objective, -math.inf, "heuristic", method=DRAFT_METHOD)
    stop_reason = curves.evaluator.loop.stop_reason or "limit"
    return Solution(amounts, objective, -math.inf, "stopped", stop_reason, method=DRAFT_METHOD)


def _best_match(curves: Curves[VmatSettings, ArcCase], index: int, amount: int) -> _Match | None:
    """A run that was stopped may have none."""
    known = curves.known(index)
    # A draft must not depend on what other runs left in the store.
    lower = amount if curves.inputs.settings.drafts else curves.inputs.data.segments.players[index].lower
    fitting = [steps for steps in known if lower <= steps <= amount]
    if not fitting:
        return None
    best = min(fitting, key=lambda steps: (known[steps].value, -steps))
    return _Match(best, known[best].value, trajectory_of(known[best].detail))


def _turned(matches: list[_Match], case: ArcCase) -> list[_Match]:
    """Play each free segment in the direction that gives the arc the least beam-off time."""
    trajectories = [match.trajectory for match in matches]
    turned = timing.best_directions(trajectories, case.maps.jump_deg, case.segments.steps.machine)
    return [replace(match, trajectory=trajectory) for match, trajectory in zip(matches, turned, strict=True)]


def _detail(case: ArcCase, index: int, amount: int, match: _Match, sub_bixels: int) -> SegmentDetail:
    maps = case.maps
    steps = case.segments.steps
    map_mu = maps.fluence_mu[index]
    trajectory = timing.padded(match.trajectory, amount * steps.intervals, steps.machine)
    fine_sub_bixels = sub_bixels * math.ceil(_FINE_SUB_BIXELS / sub_bixels)
    return SegmentDetail(
        **asdict(trajectory),
        gantry_start_deg=maps.gantry_start_deg[index],
        gantry_stop_deg=maps.gantry_stop_deg[index],
        toughness_s=case.segments.toughness_s[index],
        machine_time_s=timing.machine_time_s(trajectory, maps.turn_deg[index], steps.machine),
        fine_sub_bixels=fine_sub_bixels,
        fine_ssdif=ssdif(trajectory, map_mu, maps.bixel_mm, fine_sub_bixels),
        delivered_mu=delivered_fluence(trajectory, map_mu.shape[1], maps.bixel_mm).round(6) + 0.0,
        matched_steps=match.steps,
    )


def trajectory_of(detail: Mapping[str, Any]) -> Trajectory:
    return Trajectory(*(np.array(detail[name], dtype=float) for name in ("time_s", "mu", "left_mm", "right_mm")))
