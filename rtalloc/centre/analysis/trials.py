"""Solving a centre again with something changed. Only a proved optimum is an answer."""

from dataclasses import replace
from typing import Any

import numpy as np

from rtalloc.centre.booking.solve import Booked
from rtalloc.centre.records.reasons import Cause
from rtalloc.core.contract import Solved, WhatIf
from rtalloc.core.diff import changed_shares
from rtalloc.core.inputs import Inputs
from rtalloc.errors import InputError

# A trial may take the longer of this time and so many times the search itself.
TRIAL_S = 30.0
TRIAL_SOLVES = 3
TIE = 1e-10


class Trials:
    def __init__(self, solved: Booked, what_if: WhatIf) -> None:
        self.solved = solved
        self.untested: list[Cause] = []
        self._what_if = what_if
        self._without: dict[tuple[Cause, ...], Solved | None] = {}

    def inputs_with(self, weights: dict[str, float] | None = None, **changes: Any) -> Inputs:
        """Return the inputs of a trial, with these fields of the Centre changed."""
        inputs = self.solved.inputs
        start = dict(zip(inputs.data.patients, self.solved.amounts, strict=True))
        trial_s = min(max(TRIAL_S, TRIAL_SOLVES * self.solved.seconds), max(inputs.settings.search_limit_s, 1e-3))
        settings = inputs.settings.model_copy(update={"weights": weights}) if weights else inputs.settings
        return replace(
            inputs,
            settings=settings,
            data=replace(self.solved.problem.caseload.centre, start=start, trial_s=trial_s, **changes),
        )

    def _solve(self, inputs: Inputs) -> Solved | None:
        try:
            return self._what_if(inputs)
        except InputError:  # what was taken away is what made the demands fit
            return None

    def best_with(self, weights: dict[str, float] | None = None, **changes: Any) -> Solved | None:
        """None: there is no timetable, or no proof came in time."""
        return _proved(self._solve(self.inputs_with(weights, **changes)))

    def best_without(self, *causes: Cause) -> Solved | None:
        """As `best_with`. Causes for which no proof came are noted as untested."""
        if causes not in self._without:
            self.solved.inputs.context.progress("Testing", "the reasons")
            loop = self.solved.curves.evaluator.loop
            answer = None if loop.must_stop() else self._solve(self.inputs_with(without=causes))
            if loop.stop_reason or (answer and not _proved(answer)):
                self.untested.append(causes[0] if len(causes) == 1 else Cause(type="rules"))
            self._without[causes] = _proved(answer)
        return self._without[causes]

    def is_tie(self, other: Solved) -> bool:
        """An equally good timetable may favour another of two like patients, whatever was changed."""
        same_objective = abs(other.solution.objective - self.solved.solution.objective) <= TIE
        return same_objective and abs(gains(self.solved, other).sum()) <= TIE


def _proved(answer: Solved | None) -> Solved | None:
    return answer if answer and answer.solution.status == "optimal" else None


def weighted_costs(solved: Solved) -> np.ndarray:
    values = np.array([share.value for share in solved.shares])
    return solved.curves.stated.sign * values * solved.curves.problem.weights


def gains(before: Solved, after: Solved) -> np.ndarray:
    """Return how much better each patient's weighted value is in the second timetable."""
    return weighted_costs(before) - weighted_costs(after) + 0.0


def moved_fractions(before: Solved, after: Solved) -> dict[str, int]:
    """Return the change in each patient's proton fractions, where there is one."""
    changes = changed_shares(before.shares, after.shares)
    return {change.name: change.amount_change for change in changes if change.amount_change}
