"""The matching stage: the time for each segment, and the leaf paths that fill it."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from rtalloc.arc.load.case import ArcCase
from rtalloc.arc.maths import timing
from rtalloc.arc.maths.model import Trajectory, delivered_fluence, ssdif
from rtalloc.arc.records import SegmentDetail
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.core.contract import Solved
from rtalloc.core.curves import Curves
from rtalloc.core.inputs import Inputs
from rtalloc.core.records.saved import Share, Terms
from rtalloc.core.statement import Statement

_FINE_SUB_BIXELS = 20
_TERMS = Terms(title="VMAT arc time", player="segment", item="time step", value="fluence error", unit="MU²", digits=1)


def state(inputs: Inputs[VmatSettings, ArcCase]) -> Statement:
    segments, start = inputs.data.segments, []
    for index, (player, steps) in enumerate(zip(segments.players, segments.by_toughness, strict=True)):
        neighbour = steps + 1 if steps < player.upper else max(steps - 1, player.lower)
        start += [(index, each) for each in dict.fromkeys((steps, neighbour))]
    informed = inputs.settings.start == "toughness"
    terms = _TERMS.model_copy(update={"title": "VMAT plan"}) if inputs.settings.refines else _TERMS
    return Statement(segments.players, segments.budget, terms, padded=True, start=start if informed else None)


def solve(curves: Curves[VmatSettings, ArcCase]) -> Solved[VmatSettings, ArcCase]:
    """Give each segment the best plan known for its time or less, padded at zero dose rate."""
    solution, settings, case = curves.search(), curves.inputs.settings, curves.inputs.data
    maps, segments, machine = case.maps, case.segments, case.segments.machine
    shares = [Share(name=name, amount=k, value=None) for name, k in zip(curves.names, solution.amounts, strict=True)]
    matched = {}
    for index, share in enumerate(shares):
        known = curves.known(index)
        if fitting := [steps for steps in known if segments.players[index].lower <= steps <= share.amount]:
            matched[index] = min(fitting, key=lambda steps: (known[steps].value, -steps))
    points = [curves.known(index)[steps] for index, steps in matched.items()]
    trajectories = [trajectory_of(point.detail) for point in points]
    if settings.boundaries == "free" and len(matched) == len(shares):
        trajectories = timing.best_directions(trajectories, maps.jump_deg, machine)
    fine = settings.sub_bixels * -(-_FINE_SUB_BIXELS // settings.sub_bixels)
    for (index, steps), point, trajectory in zip(matched.items(), points, trajectories, strict=True):
        amount, fluence_mu = shares[index].amount, maps.fluence_mu[index]
        whole = timing.padded(trajectory, round(amount * segments.step_s * machine.control_points_per_s), machine)
        detail = SegmentDetail(
            **asdict(whole),
            gantry_start_deg=maps.gantry_start_deg[index],
            gantry_stop_deg=maps.gantry_stop_deg[index],
            toughness_s=segments.toughness_s[index],
            machine_time_s=timing.machine_time_s(whole, maps.turn_deg[index], machine),
            fine_sub_bixels=fine,
            fine_ssdif=ssdif(whole, fluence_mu, maps.bixel_mm, fine),
            delivered_mu=delivered_fluence(whole, fluence_mu.shape[1], maps.bixel_mm).round(6) + 0.0,
            matched_steps=steps,
        )
        shares[index] = Share(name=curves.names[index], amount=amount, value=point.value, detail=detail.model_dump())
    return Solved(curves, solution, shares)


def trajectory_of(detail: Mapping[str, Any]) -> Trajectory:
    return Trajectory(*(np.array(detail[name], dtype=float) for name in ("time_s", "mu", "left_mm", "right_mm")))
