"""A calendar of several classes as an integer programme with as few integers as its structure allows.

Only these must be whole: which convex piece of its curve a patient is on, how many slots a class has on a day, the days
of a promised whole course, and the total of the patients who count alike in the constraints. Given those, what is left
is a convex flow, which comes out whole by itself.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rtalloc.centre.maths.calendar import ROUNDING, Calendar
from rtalloc.centre.maths.hours import Hours, Window, add_room_day, fits_at_first_try
from rtalloc.centre.maths.rows import Rows


class Split(NamedTuple):
    """A course with a replan to come. Its cost depends on how many proton fractions fall under each plan."""

    plan: np.ndarray  # by day, numbered from 0
    costs: np.ndarray  # one axis a plan

    def cost(self, protons: np.ndarray) -> float:
        """Return the cost of the proton days in a [day] mask."""
        return float(self.costs[tuple(np.bincount(self.plan[protons], minlength=self.costs.ndim))])

    @property
    def counts(self) -> np.ndarray:
        """The proton fractions in all, for each of the costs."""
        return np.indices(self.costs.shape).sum(axis=0)

    def capped(self, cap: float) -> "Split":
        """Return the split with its costs above the cap barred."""
        return Split(self.plan, np.where(self.costs <= cap, self.costs, np.inf))


class _Choices(NamedTuple):
    """What one patient can get."""

    parts: np.ndarray  # [choice, plan]: proton fractions, by rising total
    costs: np.ndarray  # [choice]
    plan: np.ndarray  # by day

    @property
    def counts(self) -> np.ndarray:
        return self.parts.sum(axis=1)

    @property
    def is_split(self) -> bool:
        return self.parts.shape[1] > 1


def _choices(costs: np.ndarray, days: int, split: Split | None) -> _Choices:
    split = split or Split(np.zeros(days, int), costs)
    parts = np.array(sorted(np.ndindex(split.costs.shape), key=sum))
    parts = parts[np.isin(parts.sum(axis=1), np.flatnonzero(np.isfinite(costs)))]
    parts = parts[np.isfinite(split.costs[tuple(parts.T)])]
    return _Choices(parts, split.costs[tuple(parts.T)], split.plan)


def _piece_starts(counts: np.ndarray, costs: np.ndarray, splits_at_zero: bool) -> list[int]:
    """Return the positions, after the first, at which a new run of consecutive counts with convex costs begins."""
    is_concave = np.diff(costs, 2) < -1e-13 * np.abs(costs).max()
    starts = [0]
    for position in range(1, len(counts)):
        previous = counts[position - 1]
        is_gap = counts[position] > previous + 1 or (splits_at_zero and previous == 0)
        if is_gap or (position - starts[-1] >= 2 and is_concave[position - 2]):
            starts.append(position)
    return starts[1:]


def is_whole(values: np.ndarray) -> bool:
    return bool(np.abs(values - np.round(values)).max(initial=0) < 1e-5)


def _fraction_weight(calendar: Calendar) -> int:
    """One lost fraction outweighs all gaps."""
    return 1 + int((calendar.together & ~calendar.rigid).sum())


def broken_score(calendar: Calendar, protons: np.ndarray) -> int:
    """Return the value of `Programme.broken` for a [patient, day] timetable."""
    lost = calendar.lost(protons.sum(axis=1))
    gaps = np.maximum((calendar.together & ~protons).sum(axis=1) - lost, 0)
    return int(_fraction_weight(calendar) * lost.sum() + gaps[calendar.promised > 0].sum())


class Step(NamedTuple):
    """The binary variable that says: the patient has at least this count. A new piece of the curve begins there."""

    patient: int
    least_count: int
    variable: int


class Programme:
    """`cost`, `broken` and `kept(signed)` are objectives over the variables of `rows`.

    Each of a patient's choices has a variable, its *pick*. A patient's picks add up to 1.
    """

    def __init__(
        self,
        calendar: Calendar,
        costs: np.ndarray,
        splits: Mapping[int, Split],
        refused: Sequence[np.ndarray] = (),
        is_unbroken: bool = False,
    ) -> None:
        """Every patient has a finite cost at some count. The `refused` counts break a constraint, if only just.

        Unless it `is_unbroken`, a fraction may be spread over a patient's hours, which is quicker to solve.
        """
        self.calendar = calendar
        self.rows = Rows()
        self.on_day = np.full(calendar.allowed.shape, -1)  # the variable that puts a patient on a day, if any
        self.steps: list[Step] = []
        self._gaps: list[int] = []  # the variables that count gaps in promised whole courses
        self._taken: dict[int, float] = {}  # the variables that take a step of a day's worth, with its worth
        self._rival_rows = {row for rivals in calendar.rivals for row in rivals.rows}
        choices = [_choices(curve, len(calendar.days), splits.get(patient)) for patient, curve in enumerate(costs)]
        picks = [self._add_patient(patient, own) for patient, own in enumerate(choices)]
        unbooked = calendar.capacity - calendar.load(calendar.pinned)
        held = calendar.worth.held(unbooked) if calendar.worth else np.zeros((*unbooked.shape, 0))
        for day, room in enumerate(unbooked):
            self._add_day(day, room, held[day])
            if calendar.hours:
                self._add_hours(calendar.hours, day, is_unbroken)
        for rows, is_required in calendar.rivals:
            self.rows.require(is_required, 1, *((picks[row], choices[row].counts > 0) for row in rows))
        if calendar.constraints:
            self._add_constraints(picks, choices, refused)

        self.least = sum(own.costs.min() for own in choices)  # the total is this plus `cost`
        self.cost = np.zeros(len(self.rows.upper))
        self.cost[list(self._taken)] = list(self._taken.values())
        self.broken = np.zeros(len(self.rows.upper))
        self.broken[self._gaps] = 1
        one_fraction = _fraction_weight(calendar)
        for pick, own, promised in zip(picks, choices, calendar.promised, strict=True):
            self.cost[pick] = own.costs - own.costs.min()
            self.broken[pick] = one_fraction * np.maximum(promised - own.counts, 0)

    def _add_patient(self, patient: int, choices: _Choices) -> np.ndarray:
        """Return the picks."""
        calendar = self.calendar
        picks = self.rows.variables(len(choices.counts), whole=choices.is_split)
        self.rows.require(1, 1, (picks, 1))
        if not choices.counts[-1]:
            return picks
        pinned = calendar.pinned[patient]
        rigid = calendar.rigid[patient] & ~pinned
        loose = calendar.within_reach[patient] & ~rigid
        is_promised_whole = calendar.promised[patient] > 0 and calendar.together[patient].any()

        steps = self._add_steps(patient, choices, picks, splits_at_zero=rigid.any() or patient in self._rival_rows)
        if rigid.any():
            self.on_day[patient, rigid] = steps[0] if choices.counts[0] == 0 else self._add_one()
        self.on_day[patient, loose] = self.rows.variables(loose.sum(), whole=is_promised_whole)
        for plan, fractions in enumerate(choices.parts.T):
            days = choices.plan == plan
            pins = (days & pinned).sum()
            self.rows.require(pins, pins, (picks, fractions), (self.on_day[patient, days & (loose | rigid)], -1))
        if is_promised_whole:
            self._add_gaps(patient, choices, picks, loose)
        return picks

    def _add_steps(self, patient: int, choices: _Choices, picks: np.ndarray, splits_at_zero: bool) -> np.ndarray:
        """Return the steps' variables."""
        costs = np.zeros(len(picks)) if choices.is_split else choices.costs  # whole picks need no convex pieces
        starts = _piece_starts(choices.counts, costs, splits_at_zero)
        steps = self.rows.variables(len(starts), whole=True)
        for start, step in zip(starts, steps[:, None], strict=True):
            self.rows.require(0, 0, (picks[start:], 1), (step, -1))
            self.steps.append(Step(patient, choices.counts[start], step[0]))
        return steps

    def _add_one(self) -> int:
        """Return a variable that is always 1."""
        one = self.rows.variables(1)
        self.rows.require(1, 1, (one, 1))
        return one[0]

    def _add_gaps(self, patient: int, choices: _Choices, picks: np.ndarray, loose: np.ndarray) -> None:
        """Count a promised whole course's ordinary days without protons, beyond the fractions that it loses."""
        together = self.calendar.together[patient]
        gaps = self.rows.variables(1, together.sum())
        lost = np.maximum(self.calendar.promised[patient] - choices.counts, 0)
        taken = self.on_day[patient, loose & together]
        wanted = (together & ~self.calendar.pinned[patient]).sum()
        self.rows.require(wanted, np.inf, (gaps, 1), (picks, lost), (taken, 1))
        self._gaps.append(gaps[0])

    def _add_day(self, day: int, room: np.ndarray, held: np.ndarray) -> None:
        """Share the day's [resource] room among the classes, in whole slots.

        `held` is [resource, step]: the part of the room that has a worth while it is unbooked.
        """
        candidates = np.flatnonzero(self.on_day[:, day] >= 0)
        uses = self.calendar.uses[candidates]
        rates = self.calendar.worth.rates[day] if self.calendar.worth else held
        held = held * (rates > 0)
        free = room - held.sum(axis=1)
        is_scarce = uses.sum(axis=0) > free + ROUNDING
        if not is_scarce.any():
            return
        classes, class_of = np.unique(uses[:, is_scarce], axis=0, return_inverse=True)
        slots = np.concatenate([self.rows.variables(1, size, whole=True) for size in np.bincount(class_of)])
        for number in range(len(classes)):
            self.rows.require(0, 0, (self.on_day[candidates[class_of == number], day], 1), (slots[[number]], -1))
        for by_class, resource in zip(classes.T, np.flatnonzero(is_scarce), strict=True):
            steps = np.flatnonzero(held[resource])
            taken = self.rows.variables(len(steps))  # the cheapest go first by themselves
            self._taken |= dict(zip(taken.tolist(), (held * rates)[resource, steps].tolist(), strict=True))
            self.rows.require(-np.inf, free[resource] + ROUNDING, (slots, by_class), (taken, -held[resource, steps]))

    def _add_hours(self, hours: Hours, day: int, is_unbroken: bool) -> None:
        """Patients with the same uses and hours share whole slots, which keeps the rest a flow."""
        pinned = self.calendar.pinned[:, day]
        on_day = self.on_day[:, day]
        for windows in hours.by_room(day, pinned | (on_day >= 0)):
            if fits_at_first_try(list(windows.values())):
                continue
            alike: dict[tuple[Window, int], list[int]] = {}
            for patient, window in windows.items():
                alike.setdefault((window, self.calendar.classes[patient]), []).append(patient)
            kinds = [(window, len(members)) for (window, _), members in alike.items()]
            for members, runs in zip(alike.values(), add_room_day(self.rows, kinds, is_unbroken), strict=True):
                pins = pinned[members].sum()
                slots = self.rows.variables(1, len(members), whole=True)
                self.rows.require(0, 0, (slots, 1), (runs.variables, -1))
                self.rows.require(pins, pins, (slots, 1), (on_day[members][~pinned[members]], -1))

    def _add_constraints(self, picks: list[np.ndarray], choices: list[_Choices], refused: Sequence[np.ndarray]) -> None:
        """Patients with the same coefficients form a group. A whole total for each group keeps the rest a flow."""
        constraints = self.calendar.constraints
        coefficients = np.array([constraint.coefficients for constraint in constraints]).T  # [patient, constraint]
        involved = np.flatnonzero(coefficients.any(axis=1))
        _, first, group_of = np.unique(coefficients[involved], axis=0, return_index=True, return_inverse=True)
        groups = [involved[group_of == group] for group in range(len(first))]
        totals = np.zeros(len(groups), int)
        for group, members in enumerate(groups):
            total = self.rows.variables(1, self.calendar.upper[members].sum(), whole=True)
            self.rows.require(0, 0, (total, -1), *((picks[patient], choices[patient].counts) for patient in members))
            totals[group] = total[0]
        for constraint, by_group in zip(constraints, coefficients[involved[first]].T, strict=True):
            low, high = constraint.interval
            self.rows.require(low / constraint.unit, high / constraint.unit, (totals, by_group / constraint.unit))
            for counts in refused:
                if not constraint.holds(counts):
                    excess_sign = 1 if np.dot(constraint.coefficients, counts) > high else -1
                    self._require_change(totals, [counts[members].sum() for members in groups], -excess_sign * by_group)

    def _require_change(self, totals: np.ndarray, values: list[int], directions: np.ndarray) -> None:
        """At least one of the `totals` must move from its value: up for a positive direction, down for a negative."""
        groups = np.flatnonzero(directions)
        moves = self.rows.variables(len(groups), whole=True)
        self.rows.require(1, np.inf, (moves, 1))
        for group, move in zip(groups, moves[:, None], strict=True):
            total = totals[[group]]
            if directions[group] > 0:
                self.rows.require(0, np.inf, (total, 1), (move, -values[group] - 1))
            else:
                most = self.rows.upper[totals[group]]
                self.rows.require(-np.inf, most, (total, 1), (move, most - values[group] + 1))

    def steps_at(self, counts: np.ndarray) -> dict[int, float]:
        """Return the values of the steps' variables for these counts."""
        return {step.variable: float(counts[step.patient] >= step.least_count) for step in self.steps}

    def settled_steps(self, values: np.ndarray) -> dict[int, float]:
        """Return the steps' variables that are whole in a relaxed solution, with their values."""
        variables = (step.variable for step in self.steps)
        return {variable: round(values[variable]) for variable in variables if is_whole(values[variable])}

    def kept(self, signed: np.ndarray) -> np.ndarray:
        """Return the objective that counts the dates kept of a signed [patient, day] timetable."""
        return np.bincount(self.on_day[signed & (self.on_day >= 0)], minlength=len(self.cost)).astype(float)

    def protons(self, values: np.ndarray) -> np.ndarray:
        """Return the [patient, day] timetable of a solution."""
        return self.calendar.pinned | ((self.on_day >= 0) & (values[self.on_day] > 0.5))
