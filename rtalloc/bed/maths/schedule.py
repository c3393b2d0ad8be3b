"""The BED oracle: a patient's best schedule for a number of proton fractions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from rtalloc.bed.maths.model import BedModel, Measure, course_sums, dose_grid
from rtalloc.bed.maths.rows import all_over, best_on_grid, table, worst
from rtalloc.bed.maths.search import best_doses
from rtalloc.errors import InputError

ORACLE_VERSION = 1  # part of the store key: raise it with any change that can move a value
TIE = 1e-8  # schedules this close in relative BED are equal
ROUNDING = 1e-12  # a course that sits exactly on a limit meets it
BACK_OFF = 1e-11  # a dose that a limit sets is lowered by this share, so that rounding leaves it inside
BINDING = 1e-6  # a limit binds when its relative margin is below this
BED_CAP, HIGHEST_DOSE = "BED cap", "highest dose per fraction"  # as results spell them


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
    best, search = [] if searched is None else searched, _Search(model)
    for protons in range(len(best), max_protons + 1):
        incumbent = best[protons - 1] if protons else None
        found = [incumbent, *search.improvements(protons, incumbent, enough_gy=np.inf)][-1]
        best[protons : protons + 1] = [found]  # no append, since another thread may have got there first
    if schedule := best[max_protons]:
        return schedule
    raise _no_schedule(model, max_protons)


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
    if model.dose_step_gy:
        raised = (doses_gy + model.dose_step_gy * np.eye(2))[(doses_gy > 0) & ~at_highest]
        courses, share = [_sums(model, counts, each) for each in raised], 1 + ROUNDING
        capped = any(model.value_gy(sums) > model.max_bed_gy * share for sums in courses)
    else:
        courses, share, capped = [_sums(model, counts, doses_gy)], 1 - BINDING, False
    limits = dict.fromkeys(
        limit.label
        for limit in model.limits
        if any(limit.measure.bed_gy(sums) > limit.tolerance_gy * share for sums in courses)
    )
    if capped or schedule.bed_gy >= model.max_bed_gy:
        return [BED_CAP, *limits]
    return [*limits, HIGHEST_DOSE] if at_highest.any() else list(limits)


def _sums(model: BedModel, counts: tuple[int, int], doses_gy: np.ndarray) -> np.ndarray:
    return model.delivered + course_sums(counts[0], doses_gy[0], counts[1], doses_gy[1])


def _photon_counts(model: BedModel, protons: int) -> range:
    """Those that may go with this many proton fractions, the preferred one among equals first."""
    if protons < model.min_proton or 0 < protons < model.min_if_any:
        return range(0)
    return range(model.max_total - protons, max(model.min_total - protons, 0) - 1, -1)


class _Search:
    """A model as the kernels take it. The tables are built when they are first needed."""

    def __init__(self, model: BedModel) -> None:
        self.model, self.ranges_gy = model, model.ranges_gy

    def _rows(self, measure: Measure, room_gy: float) -> np.ndarray:
        terms = measure.terms * measure.factors
        return np.column_stack([terms, terms @ self.model.delivered - room_gy, measure.volume_cc])

    @cached_property
    def target(self) -> tuple:
        measures = self.model.target
        return table([self._rows(each, 0.0) for each in measures], np.array([each.allowance_cc for each in measures]))

    @cached_property
    def limits(self) -> tuple:
        held = sorted(self.model.limits, key=lambda limit: len(limit.measure.terms))  # small ones may spare the rest
        rows = [self._rows(limit.measure, limit.tolerance_gy * (1 + ROUNDING)) for limit in held]
        allowances = np.array([limit.measure.allowance_cc for limit in held], dtype=float)
        if self.model.dose_step_gy:
            return table(rows, allowances)
        return np.concatenate([np.empty((0, 6)), *rows]), np.cumsum([0, *map(len, rows)], dtype=np.int64), allowances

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
        cap_gy = np.inf if self.model.clips else self.model.max_bed_gy
        fixed = self.limits, self.target, photons, protons
        if step_gy := self.model.dose_step_gy:
            photon_grid, proton_grid = (dose_grid(each, step_gy) for each in self.ranges_gy)
            grids = photon_grid if photons else photon_grid[:1], proton_grid if protons else proton_grid[:1]
            return best_on_grid(*fixed, *grids, to_beat_gy, cap_gy * (1 + ROUNDING))
        if all_over(self.target, (photons, self.ranges_gy[0, 0], protons, self.ranges_gy[1, 0]), cap_gy * (1 + TIE)):
            return np.nan, np.nan
        return best_doses(*fixed, self.ranges_gy, to_beat_gy, enough_gy)

    def _finish(self, photons: int, protons: int, doses_gy: np.ndarray) -> Schedule:
        """Make a schedule of the highest doses. Over the BED cap, lower both towards the lowest until it is met."""
        (lowest_gy, highest_gy), cap_gy = self.ranges_gy.T, float(self.model.max_bed_gy)

        def value_gy(doses_gy: np.ndarray) -> float:
            return worst(self.target, (float(photons), doses_gy[0], float(protons), doses_gy[1]))[0]

        def over_gy(share: float) -> float:
            return value_gy(lowest_gy + share * (doses_gy - lowest_gy)) - cap_gy * (1 - ROUNDING)

        if not self.model.dose_step_gy:
            doses_gy = np.where(doses_gy < highest_gy, np.maximum(lowest_gy, doses_gy * (1 - BACK_OFF)), doses_gy)
        if (bed_gy := value_gy(doses_gy)) > cap_gy and not self.model.dose_step_gy:
            share = brentq(over_gy, 0, 1, xtol=1e-15) if over_gy(0) < 0 else 0.0
            doses_gy = lowest_gy + share * (doses_gy - lowest_gy)
        photon_gy, proton_gy = np.where([photons, protons], doses_gy, 0.0).tolist()
        return Schedule(photons, photon_gy, protons, proton_gy, min(bed_gy, cap_gy))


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
    fix = "Relax the limit for this patient, or lower fractions.dose_gy or the number of fractions."
    broken = []
    held = [(limit.label, limit.tolerance_gy, limit.measure.bed_gy) for limit in model.limits]
    for label, tolerance_gy, bed_gy in (*held, ("target.max_bed_gy", model.max_bed_gy, model.value_gy)):
        values = [bed_gy(sums) for sums in gentlest]
        if min(values) > tolerance_gy:
            past = f", {bed_gy(model.delivered):.2f} of them delivered" if model.delivered.any() else ""
            return InputError(
                f"{start} meets the limit {label}: it allows a BED of {tolerance_gy:.2f} Gy, and the "
                f"gentlest schedule gives {min(values):.2f} Gy{past}. {fix}"
            )
        if max(values) > tolerance_gy:
            broken.append(label)
    return InputError(f"{start} meets the limits {' and '.join(dict.fromkeys(broken))} at once. {fix}")
