"""The last stage: arcs refined on dose. Every round is kept in the cache, so a stopped run goes on where it was."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, fields
from functools import cached_property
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
    done: float  # 1 unless it was stopped


def refine(inputs: Inputs[VmatSettings, ArcCase], start: list[Arc], must_stop: Callable[[], bool]) -> Refined:
    total_s = inputs.settings.total_s
    segments = inputs.data.segments
    refinements = _Refinements(inputs, start, must_stop)
    finished = False
    with suppress(_Stopped):
        if total_s:
            refinements.plan_in(start, total_s, warm=False)
        else:
            shortest.search(refinements.plan_in, start, segments.least_s, segments.steps.budget * segments.steps.step_s)
        finished = True
    if not refinements.made:
        return Refined([], 0.0)
    best = shortest.best(refinements.made)
    others = [other.arcs for other in refinements.made if other is not best]
    return Refined([best.arcs, *others], best.done if total_s else float(finished))


class _Refinements:
    """One case's refinements, at any total times. Each raises _Stopped when the run must stop."""

    def __init__(self, inputs: Inputs[VmatSettings, ArcCase], start: list[Arc], must_stop: Callable[[], bool]) -> None:
        assert inputs.data.patient
        self.made: list[Round] = []  # the latest round of each
        self._patient = inputs.data.patient
        self._beams = [self._patient.sweeps[self._patient.sweep_of(arc)].beams for arc in start]
        self._machine = inputs.data.machine
        self._sample_voxels = inputs.settings.sample_voxels
        self._context = inputs.context
        self._must_stop = must_stop
        goals = [
            [goal.structure, goal.without, goal.metric, goal.unit, goal.limit, goal.at_least]
            for goal in inputs.settings.goals
        ]
        self._content = content_key(VERSION, self._patient.content, goals, repr(self._machine))

    def plan_in(self, start: Sequence[Arc], total_s: float, warm: bool) -> Round:
        """Return the last round of a refinement from these arcs."""
        key = content_key(self._content, [asdict(arc) for arc in start], total_s, warm)
        name = f"refined-{key[:32]}"
        place = len(self.made)
        resume = None
        kept = self._context.cache.get(name)
        if kept:
            earlier = _unpacked(kept)
            self.made.append(earlier)
            if earlier.done == 1:
                return earlier
            resume = earlier.state
        for latest in self._refiner.rounds(start, total_s, resume, warm=warm):
            self._context.cache.put(name, _packed(latest))
            self.made[place:] = [latest]
            if latest.done < 1:
                self._check_in("Refining", f"for {total_s:.4g} s: {self._progress(latest)}")
        return self.made[-1]

    @cached_property
    def _refiner(self) -> Refiner:
        """It is slow to prepare, and not needed where the cache has every last round."""
        patient = self._patient
        return Refiner(
            beams=self._beams,
            locate=patient.anatomy.grid.positions_mm,
            machine=self._machine,
            fractions=patient.fractions,
            penalties=patient.penalties,
            goals=patient.goals,
            sample_voxels=self._sample_voxels,
            on_beam=lambda done, count: self._check_in("Preparing", f"the refinement, beam {done} of {count}"),
            model=patient.model,
        )

    def _progress(self, latest: Round) -> str:
        text = f"{latest.done:.0%}, objective {latest.objective:.4g}"
        goals = self._patient.goals
        if not goals:
            return text
        met = sum(goal.is_met(value) for goal, value in zip(goals, latest.goal_values, strict=True))
        return f"{text}, {met} of {len(goals)} goals met"

    def _check_in(self, verb: str, subject: str) -> None:
        self._context.progress(verb, subject)
        if self._must_stop():
            raise _Stopped


def _packed(latest: Round) -> dict[str, np.ndarray]:
    arrays = {f"state.{name}": value for name, value in latest.state.items()}
    for number, arc in enumerate(latest.arcs):
        arrays |= {f"{number}.{name}": getattr(arc, name) for name in _ARC_FIELDS}
    arrays["figures"] = np.array([len(latest.arcs), latest.time_s, latest.objective, latest.done], dtype=float)
    arrays["goals"] = np.array([latest.goal_values, latest.misses])
    return arrays


def _unpacked(arrays: dict[str, Any]) -> Round:
    count, time_s, objective, done = arrays["figures"].tolist()
    goal_values, misses = arrays["goals"].tolist()
    arcs = [Arc(*(arrays[f"{number}.{name}"][()] for name in _ARC_FIELDS)) for number in range(int(count))]
    state = {name.removeprefix("state."): value for name, value in arrays.items() if name.startswith("state.")}
    return Round(arcs, time_s, objective, goal_values, misses, done, state)
