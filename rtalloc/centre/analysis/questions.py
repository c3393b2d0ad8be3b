"""What the meeting asks: what holds a patient back, what a decision costs, and how far the exchange rate can move."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from rtalloc.centre.analysis.reasons import Trial, held_back
from rtalloc.centre.booking.solve import Booked
from rtalloc.centre.records.reasons import Cause, Held
from rtalloc.centre.records.result import DecisionRecord, WorthRange
from rtalloc.centre.settings.calendar import Rules
from rtalloc.core.contract import Solved, WhatIf
from rtalloc.errors import InputError
from rtalloc.ntcp.describe import robustness
from rtalloc.ntcp.records import Robustness
from rtalloc.ntcp.risks import Risks

TRIAL_S, TRIAL_SOLVES = 30.0, 3  # a trial may take the longer of this time and so many times the search itself
# These bear a little on most patients, so they are named only where the other patients are not the cause.
STANDING_RULES = ("downtime", "whole_course", "min_if_any")
WORTH_FACTOR = 100
TIE = 1e-10


@dataclass
class Questions:
    """Each answer is a proved optimum of changed inputs. Records carry the names that outputs use."""

    solved: Booked
    what_if: WhatIf | None
    untested: list[Cause] = field(default_factory=list)
    _answers: dict[tuple[Cause, ...], Solved | None] = field(default_factory=dict)

    def _ask(self, weights: dict[str, float] | None = None, **changes: Any) -> Solved | None:
        """None: there is no timetable. The answer may lack its proof."""
        solved, inputs = self.solved, self.solved.inputs
        start = {
            player.name: share.amount for player, share in zip(solved.curves.stated.players, solved.shares, strict=True)
        }
        seconds = min(max(TRIAL_S, TRIAL_SOLVES * solved.seconds), max(inputs.settings.search_limit_s, 1e-3))
        settings = inputs.settings.model_copy(update={"weights": weights}) if weights else inputs.settings
        data = replace(inputs.data, start=start, trial_s=seconds, **changes)
        try:
            return self.what_if(replace(inputs, settings=settings, data=data)) if self.what_if else None
        except InputError:  # what was taken away is what made the demands fit
            return None

    def without(self, *causes: Cause) -> Solved | None:
        if causes not in self._answers:
            self.solved.inputs.context.progress("Testing the reasons")
            answer = None if self.solved.curves.evaluator.loop.must_stop() else self._ask(without=causes)
            if self.solved.curves.evaluator.loop.stop_reason or (answer and not _proved(answer)):
                self.untested.append(causes[0] if len(causes) == 1 else Cause(type="rules"))
            self._answers[causes] = _proved(answer)
        return self._answers[causes]

    def held(self, wanting: Sequence[int]) -> list[Held]:
        def amounts(*causes: Cause) -> list[int] | None:
            """More fractions that gain nothing are a tie, and no reason."""
            if (other := self.without(*causes)) is None or (not self._differs(other) and causes[0].type != "others"):
                return None
            pairs = zip(self.solved.shares, other.shares, strict=True)
            return [(new if (new.value or 0) < (old.value or 0) else old).amount for old, new in pairs]

        # A protons-only course is one of the other patients, and no rule that the meeting could lift.
        plan, others = self.solved.search.pool.plan, Cause(type="others")
        causes = {
            cause: set(whom) & set(wanting) for cause, whom in plan.causes.items() if cause.type != "protons_only"
        }
        trials = [
            Trial(cause, whom, partial(amounts, cause), cause.type in STANDING_RULES) for cause, whom in causes.items()
        ]
        trials.append(Trial(others, wanting, partial(amounts, others), last_resort=True))
        trials.sort(key=lambda trial: trial.cause.type in STANDING_RULES)
        short = [i for i in wanting if self.solved.amounts[i] < plan.places[i].open_days]
        for cause, whom in causes.items():
            together = cause.model_copy(update={"with_others": True})
            trials.append(Trial(together, whom & set(short), partial(amounts, others, cause), last_resort=True))
        trials.append(
            Trial(Cause(type="rules", with_others=True), short, partial(amounts, others, *causes), last_resort=True)
        )
        return held_back(self.solved.curves.names, self.solved.amounts, trials)

    def _differs(self, other: Solved) -> bool:
        """An equally good timetable may favour another of two like patients, whatever was taken away."""
        return abs(other.solution.objective - self.solved.solution.objective) > TIE

    def decisions(self) -> Iterator[DecisionRecord]:
        solved, plan = self.solved, self.solved.search.pool.plan
        for cause, decision in plan.decisions:
            i, price = list(plan.centre.patients).index(decision.id), dict[str, Any]()
            if free := self.what_if and (self.without(cause) if cause in plan.causes else solved):
                free = free if self._differs(free) else solved
                gains, moves = _terms(free) - _terms(solved), np.subtract(solved.amounts, free.amounts)
                price = {"own_gain": gains[i], "cost_to_others": gains[i] - gains.sum()}
                price["changes"] = {solved.curves.names[j]: moves[j] for j in np.flatnonzero(moves)}
            demands = Rules(**decision.demands)
            yield DecisionRecord(
                name=solved.curves.names[i], demands=demands, reason=decision.reason, event=cause.event, **price
            )

    def worth_ranges(self) -> Iterator[WorthRange]:
        places = self.solved.search.pool.plan.places
        for name, diagnosis in self.solved.inputs.settings.diagnoses.items():
            own = np.array([place.patient.diagnosis == name for place in places])
            if (worth := diagnosis.worth_per_gy) and own.any():
                self.solved.inputs.context.progress("Varying the worth of a Gy")
                ends = [self._breakpoint(own, factor) for factor in (1 / WORTH_FACTOR, WORTH_FACTOR)]
                if all(end != 0 for end in ends):
                    lowest, highest = (end and end * worth for end in ends)
                    tried = worth / WORTH_FACTOR, worth * WORTH_FACTOR
                    yield WorthRange(diagnosis=name, worth_per_gy=worth, lowest=lowest, highest=highest, tried=tried)

    def _breakpoint(self, own: np.ndarray, farthest: float) -> float | None:
        """Return the factor on these patients' terms at which another timetable takes over; 0 if no proof came.

        Each timetable's total is a line in the factor. So step to where the best rival's line crosses ours, until
        no rival is better there.
        """
        solved, factor, players = self.solved, farthest, self.solved.curves.stated.players
        while True:
            scales = np.where(own, factor, 1)
            weights = dict(
                zip((player.name for player in players), (scales * solved.search.weights).tolist(), strict=True)
            )
            if (rival := _proved(self._ask(weights))) is None:
                return 0
            extra = _terms(rival) / scales - _terms(solved)
            if extra @ scales > -TIE - solved.inputs.settings.tolerance:
                return None if factor == farthest else factor
            if (factor := float(-extra[~own].sum() / extra[own].sum())) == 1 or (factor > 1) != (farthest > 1):
                return 1.0

    def robustness(self) -> Robustness | None:
        centre, shown = self.solved.inputs.data, self.solved.curves.evaluator.shown

        def solve_again(risks: dict[str, Risks]) -> dict[str, int] | None:
            patients = {name: replace(each, risks=risks.get(shown(name))) for name, each in centre.patients.items()}
            answer = _proved(self._ask(patients=patients))
            return _amounts(answer) if answer else None

        risks = {shown(name): each.risks for name, each in centre.patients.items() if each.risks}
        return robustness(centre.settings, risks, _amounts(self.solved), solve_again)


def _amounts(solved: Solved) -> dict[str, int]:
    return {share.name: share.amount for share in solved.shares}


def _proved(answer: Solved | None) -> Solved | None:
    return answer if answer and answer.solution.status == "optimal" else None


def _terms(solved: Solved) -> np.ndarray:
    return np.array([share.value for share in solved.shares]) * solved.curves.problem.weights
