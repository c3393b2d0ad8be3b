"""The BED oracle: a patient's best schedule for a number of proton fractions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rtalloc.errors import InputError
from rtalloc.proton.bed import BedModel, Limit, course_sums
from rtalloc.proton.bed_search import best_doses

ORACLE_VERSION = 1  # part of the store key: raise it with any change that can move a value
TIE = 1e-8  # schedules this close in relative BED are equal
ROUNDING = 1e-12  # a course that sits exactly on a limit meets it
BACK_OFF = 1e-11  # a dose that a limit sets is lowered by this share, so that rounding leaves it inside
BINDING = 1e-6  # a limit binds when its relative margin is below this


@dataclass(frozen=True)
class Schedule:
    """The fractions still to come, with their mean target doses, and the whole course's mean target BED."""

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
    best = [] if searched is None else searched
    for protons in range(len(best), max_protons + 1):
        incumbent = best[protons - 1] if protons else None
        found = [incumbent, *_improvements(model, protons, incumbent, enough_gy=np.inf)][-1]
        best[protons : protons + 1] = [found]  # no append, since another thread may have got there first
    if schedule := best[max_protons]:
        return schedule
    raise _no_schedule(model, max_protons)


def fewest_protons(model: BedModel) -> int:
    """The fewest proton fractions with a feasible schedule. It searches no further than to `min_bed_gy`."""
    for protons in range(model.max_total + 1):
        if any(_improvements(model, protons, None, enough_gy=model.min_bed_gy)):
            return protons
    raise _no_schedule(model, model.max_total)


def binds(limit: Limit, sums: np.ndarray) -> bool:
    return limit.bed_gy(sums) >= limit.tolerance_gy * (1 - BINDING)


def _photon_counts(model: BedModel, protons: int) -> range:
    """Those that may go with this many proton fractions, the preferred one among equals first."""
    if protons < model.min_proton or 0 < protons < model.min_if_any:
        return range(0)
    return range(model.max_total - protons, max(model.min_total - protons, 0) - 1, -1)


def _improvements(model: BedModel, protons: int, incumbent: Schedule | None, enough_gy: float) -> Iterator[Schedule]:
    """Yield each schedule with exactly this many proton fractions that beats all before it."""
    limits = sorted(model.limits, key=lambda limit: len(limit.terms))  # a small one may spare work on a large one
    rows = np.concatenate([np.empty((0, 6)), *(_rows(limit, model.delivered) for limit in limits)])
    starts = np.cumsum([0, *(len(limit.terms) for limit in limits)], dtype=np.int64)
    allowances = np.array([limit.allowance_cc for limit in limits], dtype=float)
    limits_and_target = rows, starts, allowances, model.target[None, :]
    lowest, highest = map(float, model.dose_gy)
    delivered_gy = model.target @ model.delivered
    to_beat_gy = incumbent.bed_gy * (1 + TIE) if incumbent else model.min_bed_gy * (1 - TIE) - ROUNDING
    for photons in _photon_counts(model, protons):
        if to_beat_gy >= model.max_bed_gy:
            return
        if delivered_gy + model.target @ course_sums(photons, lowest, protons, lowest) > model.max_bed_gy * (1 + TIE):
            continue
        goals = to_beat_gy - delivered_gy, enough_gy - delivered_gy
        doses = np.array(best_doses(*limits_and_target, float(photons), float(protons), lowest, highest, *goals))
        if not np.isnan(doses[0]):
            schedule = _finish(model, photons, protons, doses)
            to_beat_gy = schedule.bed_gy * (1 + TIE)
            yield schedule


def _rows(limit: Limit, delivered: np.ndarray) -> np.ndarray:
    room_gy = limit.tolerance_gy * (1 + ROUNDING) - limit.terms @ delivered
    return np.column_stack([limit.terms, room_gy, limit.volume_cc])


def _finish(model: BedModel, photons: int, protons: int, doses: np.ndarray) -> Schedule:
    """Make a schedule of the highest doses. Over the BED cap, lower both towards the lowest dose until it is met."""
    lowest, highest = model.dose_gy
    doses = np.where(doses < highest, np.maximum(lowest, doses * (1 - BACK_OFF)), doses)
    base_gy = model.target @ (model.delivered + course_sums(photons, lowest, protons, lowest))
    # Target BED is base + linear * t + square * t² on the way from the lowest doses (t = 0) to these (t = 1).
    counts, rise = np.array([photons, protons]), doses - lowest
    linear = counts * rise @ (model.target[::2] + 2 * lowest * model.target[1::2])
    square = counts * rise**2 @ model.target[1::2]
    bed_gy = base_gy + linear + square
    if bed_gy > model.max_bed_gy:
        room_gy = model.max_bed_gy * (1 - ROUNDING) - base_gy
        share = 2 * room_gy / (linear + np.sqrt(linear**2 + 4 * square * room_gy)) if room_gy > 0 else 0.0
        doses, bed_gy = lowest + share * rise, model.max_bed_gy
    photon_gy, proton_gy = np.where(counts > 0, doses, 0.0).tolist()
    return Schedule(photons, photon_gy, protons, proton_gy, float(bed_gy))


def _no_schedule(model: BedModel, max_protons: int) -> InputError:
    """The error that names the limit which leaves no schedule."""
    start = f"no schedule with at most {max_protons} proton fractions"
    lowest = model.dose_gy[0]
    gentlest = [
        model.delivered + course_sums(photons, lowest, protons, lowest)
        for protons in range(max_protons + 1)
        for photons in _photon_counts(model, protons)
    ]
    if not gentlest:
        needed = max(model.min_proton, model.min_if_any)
        return InputError(f"{start} has the {needed} that are asked for. Lower that minimum, or raise the maximum.")
    if model.min_bed_gy > 0:
        relaxed = best_schedule(replace(model, min_bed_gy=0.0), max_protons)
        binding = [limit.label for limit in model.limits if binds(limit, model.delivered + relaxed.sums())]
        return InputError(
            f"{start} reaches target.min_bed_gy = {model.min_bed_gy:g}: the best gives {relaxed.bed_gy:.2f} Gy, held "
            f"by {' and '.join(binding) or 'the highest dose per fraction'}. Lower min_bed_gy, or relax that limit."
        )
    cap = Limit("target.max_bed_gy", model.max_bed_gy, model.target[None, :], np.ones(1), 0.0)
    fix = "Relax the limit for this patient, or lower fractions.dose_gy or the number of fractions."
    broken = []
    for limit in (*model.limits, cap):
        values = [limit.bed_gy(sums) for sums in gentlest]
        if min(values) > limit.tolerance_gy:
            past = f", {limit.bed_gy(model.delivered):.2f} of them delivered" if model.delivered.any() else ""
            return InputError(
                f"{start} meets the limit {limit.label}: it allows a BED of {limit.tolerance_gy:.2f} Gy, and the "
                f"gentlest schedule gives {min(values):.2f} Gy{past}. {fix}"
            )
        if max(values) > limit.tolerance_gy:
            broken.append(limit.label)
    return InputError(f"{start} meets the limits {' and '.join(broken)} at once. {fix}")
