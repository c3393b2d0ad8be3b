"""What a day's unbooked minutes are expected to give the patients who are not yet known.

Arrivals are a Poisson stream of typical patients. Those under treatment on a day are served in order of their gain a
minute, so a further unbooked minute is worth the gain of whoever it then goes to. The minutes of the best so many types
are a compound Poisson sum, whose distribution is exact by Panjer's recursion. So nothing is drawn at random.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

LEAST_WEEKS = 8
RECENT_WEEKS = 26
MOST_TYPICAL = 300
STEPS = 30  # of a day's curve
COUNTED_SHARE = 0.65  # of the arrivals. Counting all gains under 1% more, and turns many promises into loans
PROTONS_ONLY_FACTOR = 6.0  # such a patient's minute takes a promised one, and counts as so many of the best other's
_FINEST_GRID = 600
_NEVER = 1e-9  # a probability


@dataclass(frozen=True)
class Typical:
    """Patients like those to come, each as likely as another. Arrays are by patient."""

    fractions: np.ndarray
    uses: np.ndarray  # [patient, resource]
    gain: np.ndarray  # of protons on every day, in the costs' unit
    is_protons_only: np.ndarray


@dataclass(frozen=True, eq=False)
class Worth:
    """Each day's unbooked amount of a resource, in steps of falling worth. Tables are [day, resource, step]."""

    widths: np.ndarray
    rates: np.ndarray  # the worth of one unit in that step

    def held(self, unbooked: np.ndarray) -> np.ndarray:
        """Return how much of each step these [day, resource] amounts fill."""
        begins = self.widths.cumsum(axis=2) - self.widths
        return np.clip(unbooked[..., None] - begins, 0, self.widths)

    def of(self, unbooked: np.ndarray) -> float:
        return float((self.held(unbooked) * self.rates).sum())


def learnt_rate(days_ago: Sequence[int]) -> tuple[float, float]:
    """Return the courses begun a week, and the weeks that show it. The rate is 0 while those are too few."""
    span_days = min(max(days_ago, default=0), 7 * RECENT_WEEKS)
    if span_days < 7 * LEAST_WEEKS:
        return 0, 0
    return 7 * sum(0 < days <= span_days for days in days_ago) / span_days, span_days / 7


def week_of(ordinals: np.ndarray) -> np.ndarray:
    """Number the weeks, which begin on Monday, of dates as `date.toordinal` gives them."""
    return (ordinals - 1) // 7


def unknown_starts(
    per_week: float, days_a_week: int, notice_days: int, days: np.ndarray, known_starts: np.ndarray
) -> np.ndarray:
    """Return the patients expected to begin on each day, beyond those of that week who are known already.

    `days` are the ordinary treatment days from today on. They and the `known_starts` are ordinals of dates.
    """
    starts = np.zeros(len(days))
    unsure = days[notice_days:]
    if len(unsure):
        known_weeks = week_of(known_starts[known_starts >= unsure[0]])
        known_that_week = (week_of(unsure)[:, None] == known_weeks).sum(axis=1)
        starts[notice_days:] = np.maximum(per_week - known_that_week, 0) / days_a_week
    return starts


def worth_of_unbooked(
    typical: Typical, starts: np.ndarray, day_numbers: np.ndarray, rooms: np.ndarray, reserve: np.ndarray
) -> Worth:
    """`starts` are the unknown patients expected to begin on each ordinary treatment day, counted from today.

    `day_numbers` place the calendar's days among those. `rooms` is [resource]: a usual day's amount, or 0 for one that
    has no worth of its own. The [day, resource] `reserve` is unbooked anyway, and so fills the first steps.
    """
    begun = COUNTED_SHARE * np.r_[0, np.cumsum(starts)]
    last = day_numbers[:, None] + 1
    under_treatment = (begun[last] - begun[np.maximum(last - typical.fractions, 0)]) / len(typical.fractions)
    widths = np.zeros((len(day_numbers), len(rooms), STEPS))
    rates = np.zeros_like(widths)
    for resource in np.flatnonzero(rooms):
        curve, unit = _curve(typical, typical.uses[:, resource], under_treatment, rooms[resource])
        edges = np.unique(np.linspace(0, curve.shape[1], STEPS + 1).round().astype(int))
        steps = len(edges) - 1
        rates[:, resource, :steps] = np.add.reduceat(curve, edges[:-1], axis=1) / np.diff(edges)
        widths[:, resource, :steps] = unit * np.diff(edges)
    return Worth(widths - Worth(widths, rates).held(reserve), rates)


def _curve(typical: Typical, uses: np.ndarray, under_treatment: np.ndarray, room: float) -> tuple[np.ndarray, float]:
    """Return the [day, point] worth of a unit of one resource, on a grid over the room, and the grid's spacing."""
    rates = _rates(typical, uses)
    best_first = [patient for patient in np.argsort(-rates, kind="stable") if rates[patient] > 0]
    unit = _grid_unit(uses[best_first], room)
    points = math.ceil(room / unit - 1e-9)
    if not best_first:
        return np.zeros((len(under_treatment), points)), unit
    sizes = np.maximum((uses[best_first] / unit).round().astype(int), 1)
    expected = under_treatment[:, best_first]
    by_size = {size: (expected * (sizes == size)).cumsum(axis=1) for size in np.unique(sizes).tolist()}
    chances = [np.exp(-expected.cumsum(axis=1))]  # each [day, the best so many]: that they need just so many points
    for point in range(1, points):
        terms = (size * count * chances[point - size] for size, count in by_size.items() if size <= point)
        chances.append(sum(terms, np.zeros_like(expected)) / point)
    need_more = 1 - np.cumsum(chances, axis=0)
    falls = -np.diff(rates[best_first], append=0)
    return (np.where(need_more > _NEVER, need_more, 0) @ falls).T, unit


def _rates(typical: Typical, uses: np.ndarray) -> np.ndarray:
    """Return each typical patient's gain for one unit of the resource."""
    rates = np.divide(typical.gain, typical.fractions * uses, out=np.zeros(len(uses)), where=uses > 0)
    return np.where(typical.is_protons_only & (uses > 0), PROTONS_ONLY_FACTOR * rates.max(initial=0), rates)


def _grid_unit(uses: np.ndarray, room: float) -> float:
    """Whole amounts lie on a grid exactly. Others are rounded to a fine one."""
    common = float(np.gcd.reduce(uses.round().astype(int))) if len(uses) and (uses % 1 == 0).all() else 0.0
    return max(common, room / _FINEST_GRID)
