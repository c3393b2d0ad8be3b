"""The last stage: arcs refined on dose. Every round is kept in the cache, so a stopped run goes on where it was."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, fields
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from rtalloc.arc.control_points import Arc
from rtalloc.arc.load.case import ArcCase
from rtalloc.arc.maths import shortest
from rtalloc.arc.maths.refinement import VERSION, Refiner, Round
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.core.inputs import Inputs
from rtalloc.formats.files import content_key

_ARC_FIELDS = [field.name for field in fields(Arc)]


class _Stopped(Exception):
    pass


class Refined(NamedTuple):
    made: list[list[Arc]]  # the best by the refiner's own doses first; none if it was stopped before its first round
    done: float


def refine(inputs: Inputs[VmatSettings, ArcCase], start: list[Arc], must_stop: Callable[[], bool]) -> Refined:
    settings, case, context = inputs.settings, inputs.data, inputs.context
    patient = case.patient
    assert patient
    goals = [
        [goal.structure, goal.without, goal.metric, goal.unit, goal.limit, goal.at_least] for goal in settings.goals
    ]
    content = content_key(VERSION, patient.content, goals, repr(case.machine))
    made: list[Round] = []

    def check_in(activity: str) -> None:
        context.progress(activity)
        if must_stop():
            raise _Stopped

    @cache
    def refiner() -> Refiner:
        def on_beam(done: int, count: int) -> None:
            check_in(f"Preparing the refinement, beam {done} of {count}")

        beams = [sweep.beams for sweep in patient.sweeps]
        aims, locate = (patient.penalties, patient.goals), patient.anatomy.grid.positions_mm
        return Refiner(beams, locate, case.machine, patient.fractions, *aims, settings.sample_voxels, on_beam)

    def plan_in(arcs: Sequence[Arc], total_s: float, warm: bool) -> Round:
        name = f"refined-{content_key(content, [asdict(arc) for arc in arcs], total_s, warm)[:32]}"
        earlier = _unpacked(kept) if (kept := context.cache.get(name)) else None
        made.extend([earlier] if earlier else [])
        if not earlier or earlier.done < 1:
            before = len(made) - bool(earlier)
            for latest in refiner().rounds(arcs, total_s, earlier.state if earlier else None, warm=warm):
                context.cache.put(name, _packed(latest))
                made[before:] = [latest]
                if latest.done < 1:
                    met = sum(goal.is_met(value) for goal, value in zip(patient.goals, latest.goal_values, strict=True))
                    tally = f", {met} of {len(goals)} goals met" if goals else ""
                    check_in(
                        f"Refining for {total_s:.4g} s: {latest.done:.0%}, objective {latest.objective:.4g}{tally}"
                    )
        return made[-1]

    done = 0.0
    with suppress(_Stopped):
        if settings.total_s:
            plan_in(start, settings.total_s, False)
        else:
            shortest.search(plan_in, start, case.segments.least_s, case.segments.budget * case.segments.step_s)
        done = 1.0
    best = shortest.best(made) if made else None
    done = best.done if best and settings.total_s else done
    return Refined([each.arcs for each in sorted(made, key=lambda each: each is not best)], done)


def _packed(latest: Round) -> dict[str, np.ndarray]:
    arrays = {f"state.{name}": value for name, value in latest.state.items()}
    arrays |= {f"{number}.{name}": getattr(arc, name) for number, arc in enumerate(latest.arcs) for name in _ARC_FIELDS}
    figures = [len(latest.arcs), latest.time_s, latest.objective, latest.done]
    return arrays | {"figures": np.array(figures, dtype=float), "goals": np.array([latest.goal_values, latest.misses])}


def _unpacked(arrays: dict[str, Any]) -> Round:
    count, time_s, objective, done = arrays["figures"].tolist()
    goal_values, misses = arrays["goals"].tolist()
    arcs = [Arc(*(arrays[f"{number}.{name}"][()] for name in _ARC_FIELDS)) for number in range(int(count))]
    state = {name.removeprefix("state."): value for name, value in arrays.items() if name.startswith("state.")}
    return Round(arcs, time_s, objective, goal_values, misses, done, state)
