"""The BED oracle: a patient's best schedule for a number of proton fractions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from rtalloc.bed.maths.model import BedModel, Measure, course_sums
from rtalloc.bed.maths.rows import COLUMNS, all_over, best_on_grid, table, worst
from rtalloc.bed.maths.search import best_doses
from rtalloc.dose.grid import dose_grid
from rtalloc.errors import InputError

ORACLE_VERSION = 1  # part of the store key: raise it with any change that can move a value
TIE = 1e-8  # schedules this close in relative BED are equal
ROUNDING = 1e-12  # a course that sits exactly on a limit meets it
BACK_OFF = 1e-11  # a dose that a limit sets is lowered by this share, so that rounding leaves it inside
BINDING = 1e-6  # a limit binds when its relative margin is below this
# As results spell them.
BED_CAP = "BED cap"
HIGHEST_DOSE = "highest dose per fraction"


@dataclass(frozen=True)
class Schedule:
    """The fractions still to come, with their mean target doses, and the whole course's value."""

    photon_fractions: int
    photon_dose_gy: float
    proton_fractions: int
    proton_dose_gy: float
    bed_gy: float

    def sums(self) -> np.ndarray:
        return course_sums(self.photon_fractions, self.photon_dose_gy, self.proton_fractions, self.proton_dose_gy)


def best_schedule(model: BedModel, max_protons: int, searched: list[Schedule | None] | None = None) -> Schedule:
    """Ties go to fewer proton fractions, then to more fractions in all. No schedule is an InputError.

    `searched` holds this model's answers from 0 proton fractions up, and is extended.
    """
    if searched is None:
        searched = []
    search = _search_of(model)
    for protons in range(len(searched), max_protons + 1):
        best = searched[protons - 1] if protons else None
        for better in search.improvements(protons, best, enough_gy=np.inf):
            best = better
        searched[protons : protons + 1] = [best]  # no append, since another thread may have got there first
    schedule = searched[max_protons]
    if schedule is None:
        raise _no_schedule(model, max_protons)
    return schedule


def fewest_protons(model: BedModel) -> int:
    """The fewest proton fractions with a feasible schedule. It searches no further than to `min_bed_gy`."""
    search = _Search(model)
    for protons in range(model.max_total + 1):
        if any(search.improvements(protons, None, enough_gy=model.min_bed_gy)):
            return protons
    raise _no_schedule(model, model.max_total)


def held_by(model: BedModel, schedule: Schedule) -> list[str]:
    """What keeps a schedule's doses from rising: the cap, the limits that bind, and the end of a dose range.

    On a grid, a limit binds if one more step of a dose that is not at its highest would break it.
    """
    counts = schedule.photon_fractions, schedule.proton_fractions
    doses_gy = np.array([schedule.photon_dose_gy, schedule.proton_dose_gy])
    at_highest = doses_gy >= model.ranges_gy[:, 1] * (1 - BINDING)
    at_cap = schedule.bed_gy >= model.max_bed_gy
    if model.dose_step_gy:
        can_rise = (doses_gy > 0) & ~at_highest
        one_raised_gy = doses_gy + model.dose_step_gy * np.eye(2)  # [which is raised, photon or proton]
        courses = [_sums(model, counts, raised_gy) for raised_gy in one_raised_gy[can_rise]]
        limits = _limits_over(model, courses, share=1 + ROUNDING)
        at_cap = at_cap or any(model.value_gy(sums) > model.max_bed_gy * (1 + ROUNDING) for sums in courses)
    else:
        limits = _limits_over(model, [_sums(model, counts, doses_gy)], share=1 - BINDING)
    if at_cap:
        return [BED_CAP, *limits]
    if at_highest.any():
        return [*limits, HIGHEST_DOSE]
    return limits


def _limits_over(model: BedModel, courses: list[np.ndarray], share: float) -> list[str]:
    """The labels of the limits that some course takes over this share of their tolerance, each label once."""
    labels = [
        limit.label
        for limit in model.limits
        if any(limit.measure.bed_gy(sums) > limit.tolerance_gy * share for sums in courses)
    ]
    return list(dict.fromkeys(labels))


def _sums(model: BedModel, counts: tuple[int, int], doses_gy: np.ndarray) -> np.ndarray:
    """The whole course's sums [4]. Counts and doses are those to come, of photons and then protons."""
    return model.delivered + course_sums(counts[0], doses_gy[0], counts[1], doses_gy[1])


def _photon_counts(model: BedModel, protons: int) -> range:
    """Those that may go with this many proton fractions, the preferred one among equals first."""
    if protons < model.min_proton or 0 < protons < model.min_if_any:
        return range(0)
    most = model.max_total - protons
    fewest = max(model.min_total - protons, 0)
    return range(most, fewest - 1, -1)


class _Search:
    """A model as the kernels take it. The tables are built when they are first needed."""

    def __init__(self, model: BedModel) -> None:
        self.model = model
        self.ranges_gy = model.ranges_gy

    def _rows(self, measure: Measure, room_gy: float) -> np.ndarray:
        """[row, column], as rows.py describes them."""
        terms = measure.terms * measure.factors
        base_gy = terms @ self.model.delivered - room_gy
        return np.column_stack([terms, base_gy, measure.volume_cc])

    @cached_property
    def target(self) -> tuple:
        rows = [self._rows(measure, 0.0) for measure in self.model.target]
        allowances_cc = np.array([measure.allowance_cc for measure in self.model.target])
        return table(rows, allowances_cc)

    @cached_property
    def limits(self) -> tuple:
        """As `best_on_grid` takes them, or off a grid as `best_doses` does."""
        limits = sorted(self.model.limits, key=lambda limit: len(limit.measure.terms))  # small ones may spare the rest
        rows = [self._rows(limit.measure, limit.tolerance_gy * (1 + ROUNDING)) for limit in limits]
        allowances_cc = np.array([limit.measure.allowance_cc for limit in limits], dtype=float)
        if self.model.dose_step_gy:
            return table(rows, allowances_cc)
        starts = np.cumsum([0, *map(len, rows)], dtype=np.int64)
        return np.concatenate([np.empty((0, COLUMNS)), *rows]), starts, allowances_cc

    def improvements(self, protons: int, incumbent: Schedule | None, enough_gy: float) -> Iterator[Schedule]:
        """Yield each schedule with exactly this many proton fractions that beats all before it."""
        model = self.model
        to_beat_gy = incumbent.bed_gy * (1 + TIE) if incumbent else model.min_bed_gy * (1 - TIE) - ROUNDING
        for photons in _photon_counts(model, protons):
            if to_beat_gy >= model.max_bed_gy:
                return
            doses_gy = np.array(self._best_doses(float(photons), float(protons), to_beat_gy, float(enough_gy)))
            if not np.isnan(doses_gy[0]):
                schedule = self._finish(photons, protons, doses_gy)
                to_beat_gy = schedule.bed_gy * (1 + TIE)
                yield schedule

    def _best_doses(self, photons: float, protons: float, to_beat_gy: float, enough_gy: float) -> tuple[float, float]:
        """The photon and the proton dose, or NaN if none beat `to_beat_gy`."""
        cap_gy = np.inf if self.model.clips else self.model.max_bed_gy
        if self.model.dose_step_gy:
            photon_grid, proton_grid = (dose_grid(range_gy, self.model.dose_step_gy) for range_gy in self.ranges_gy)
            if not photons:
                photon_grid = photon_grid[:1]
            if not protons:
                proton_grid = proton_grid[:1]
            cap_gy *= 1 + ROUNDING
            return best_on_grid(
                self.limits, self.target, photons, protons, photon_grid, proton_grid, to_beat_gy, cap_gy
            )
        gentlest = (photons, self.ranges_gy[0, 0], protons, self.ranges_gy[1, 0])
        if all_over(self.target, gentlest, cap_gy * (1 + TIE)):
            return np.nan, np.nan
        return best_doses(self.limits, self.target, photons, protons, self.ranges_gy, to_beat_gy, enough_gy)

    def _finish(self, photons: int, protons: int, doses_gy: np.ndarray) -> Schedule:
        """Make a schedule of the highest doses [photon or proton] that the limits allow."""
        lowest_gy, highest_gy = self.ranges_gy.T
        cap_gy = float(self.model.max_bed_gy)
        off_grid = not self.model.dose_step_gy
        if off_grid:
            backed_off_gy = np.maximum(lowest_gy, doses_gy * (1 - BACK_OFF))
            doses_gy = np.where(doses_gy < highest_gy, backed_off_gy, doses_gy)
        bed_gy = self._value_gy(photons, protons, doses_gy)
        if off_grid and bed_gy > cap_gy:
            doses_gy = self._lowered_to_cap(photons, protons, doses_gy)
        photon_gy = float(doses_gy[0]) if photons else 0.0
        proton_gy = float(doses_gy[1]) if protons else 0.0
        return Schedule(photons, photon_gy, protons, proton_gy, min(bed_gy, cap_gy))

    def _value_gy(self, photons: int, protons: int, doses_gy: np.ndarray) -> float:
        value_gy, _ = worst(self.target, (float(photons), doses_gy[0], float(protons), doses_gy[1]))
        return value_gy

    def _lowered_to_cap(self, photons: int, protons: int, doses_gy: np.ndarray) -> np.ndarray:
        """Lower both doses towards the lowest, until the BED cap is met."""
        from scipy.optimize import brentq  # slow to import

        lowest_gy = self.ranges_gy[:, 0]
        spans_gy = doses_gy - lowest_gy
        goal_gy = self.model.max_bed_gy * (1 - ROUNDING)

        def over_gy(share: float) -> float:
            return self._value_gy(photons, protons, lowest_gy + share * spans_gy) - goal_gy

        share = brentq(over_gy, 0, 1, xtol=1e-15) if over_gy(0) < 0 else 0.0
        return lowest_gy + share * spans_gy


@lru_cache(maxsize=32)
def _search_of(model: BedModel) -> _Search:
    """Building the tables takes longer than most searches in them."""
    return _Search(model)


def _no_schedule(model: BedModel, max_protons: int) -> InputError:
    """The error that names the limit which leaves no schedule."""
    start = f"no schedule with at most {max_protons} proton fractions"
    gentlest = [
        _sums(model, (photons, protons), model.ranges_gy[:, 0])
        for protons in range(max_protons + 1)
        for photons in _photon_counts(model, protons)
    ]
    if not gentlest:
        needed = max(model.min_proton, model.min_if_any)
        return InputError(f"{start} has the {needed} that are asked for. Lower that minimum, or raise the maximum.")
    if model.min_bed_gy > 0:
        relaxed = best_schedule(replace(model, min_bed_gy=0.0), max_protons)
        return InputError(
            f"{start} reaches target.min_bed_gy = {model.min_bed_gy:g}: the best gives {relaxed.bed_gy:.2f} Gy, held "
            f"by {' and '.join(held_by(model, relaxed))}. Lower min_bed_gy, or relax that limit."
        )
    return InputError(
        f"{start} meets {_unmet_limits(model, gentlest)}. "
        "Relax the limit for this patient, or lower fractions.dose_gy or the number of fractions."
    )


def _unmet_limits(model: BedModel, gentlest: list[np.ndarray]) -> str:
    """Name a limit that all these courses break, or else those that some break. Each is given by its sums [4]."""
    limits = [(limit.label, limit.tolerance_gy, limit.measure.bed_gy) for limit in model.limits]
    limits.append(("target.max_bed_gy", model.max_bed_gy, model.value_gy))
    broken = []
    for label, tolerance_gy, bed_gy in limits:
        values_gy = [bed_gy(sums) for sums in gentlest]
        if min(values_gy) > tolerance_gy:
            past = f", {bed_gy(model.delivered):.2f} of them delivered" if model.delivered.any() else ""
            return (
                f"the limit {label}: it allows a BED of {tolerance_gy:.2f} Gy, and the "
                f"gentlest schedule gives {min(values_gy):.2f} Gy{past}"
            )
        if max(values_gy) > tolerance_gy:
            broken.append(label)
    return f"the limits {' and '.join(dict.fromkeys(broken))} at once"
