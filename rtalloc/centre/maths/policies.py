"""What a centre's own policy is compared with: whole courses selected on arrival, and a bound with hindsight."""

import numpy as np
from scipy import sparse

from rtalloc.centre.maths.calendar import Calendar, incidence
from rtalloc.centre.maths.counts import convex_bound
from rtalloc.centre.maths.stream import Outcome, Year, days_with_room, fits
from rtalloc.engine import highs


def select_whole_courses(year: Year, gains: np.ndarray, when_empty: float, when_full: float) -> Outcome:
    """Give a patient, on arrival, all the protons allowed if there is a place and the gain is over a threshold.

    The threshold rises in a line with the share of the scarcest resource that is occupied. On a day with too little
    capacity, those who came last have photons.
    """
    arrivals = year.arrivals
    gantry = year.gantry
    protons = np.zeros_like(year.treated)
    promised = np.zeros(len(gains), int)
    all_taken = year.taken()
    left = gantry.capacity.astype(float)
    places = np.zeros(gantry.capacity.shape)  # held from a course's first day to its last proton day
    for patient in year.choosers[gains[year.choosers] > when_empty]:
        start = arrivals.start[patient]
        end = start + arrivals.fractions[patient]
        uses = arrivals.uses[patient]
        taken = year.taken(start)
        occupied = (places[start:end] + taken[start:end]).max(axis=0)
        if not fits(uses, gantry.usual - occupied):
            continue
        share = (occupied[uses > 0] / gantry.usual[uses > 0]).max(initial=0)
        threshold = when_empty + share * (when_full - when_empty)
        days = days_with_room(uses, left[:end] - taken[:end], start)[: arrivals.most[patient]]
        if gains[patient] > threshold and len(days) >= max(1, arrivals.least_if_any[patient]):
            places[start : days[-1] + 1] += uses
            kept = days[fits(uses, left[days] - all_taken[days])]
            left[kept] -= uses
            protons[patient, kept] = True
            promised[patient] = len(days)
    return Outcome(protons, promised, promised, delay=np.zeros_like(promised))


def hindsight_gain(year: Year) -> float:
    """Return a total gain that no timetable can beat, even one made with every arrival known.

    The protons-only courses keep their days.
    """
    patients = year.choosers
    if not len(patients):
        return 0.0
    costs = year.arrivals.costs[patients]
    days = np.arange(len(year.gantry.dates))
    latest_end = year.arrivals.end + year.arrivals.window
    treated = (days >= year.arrivals.start[patients, None]) & (days < latest_end[patients, None])
    none = np.zeros_like(patients)
    calendar = Calendar(
        days.tolist(),
        capacity=year.gantry.capacity - year.taken(),
        uses=year.arrivals.uses[patients],
        treated=treated,
        allowed=treated,
        pinned=np.zeros_like(treated),
        lower=none,
        most=year.arrivals.most[patients],
        least_if_any=year.arrivals.least_if_any[patients],
        together=treated & (year.arrivals.course[patients] == "whole")[:, None],
        promised=none,
    )
    if calendar.is_flow and not year.pinned.any():
        return float(costs[:, 0].sum() - convex_bound(calendar, calendar.mask(costs)))
    return _relaxed_gain(calendar, costs)


def _relaxed_gain(calendar: Calendar, costs: np.ndarray) -> float:
    """Allow any mix of counts and days, since a broken promise leaves part of a whole course."""
    patients = len(costs)
    room = calendar.capacity
    who, count = np.nonzero(np.arange(costs.shape[1]) <= calendar.most[:, None])
    patient, day = np.nonzero(calendar.within_reach)
    picks = incidence(who, patients)
    takes = incidence(patient, patients)
    loads = [incidence(day, len(room)) * uses for uses in calendar.uses[patient].T]
    scale = 1e3 / (np.ptp(costs) or 1)  # HiGHS's tolerances are absolute
    totals = np.repeat([1, 0], patients)
    model = highs.Model(
        objective=scale * np.r_[(costs - costs[:, :1])[who, count], np.zeros(len(day))],
        matrix=sparse.block_array([[None, sparse.vstack(loads)], [picks, None], [picks * count, -takes]]),
        low=np.r_[np.full(room.size, -np.inf), totals],
        high=np.r_[room.T.ravel(), totals],
    )
    answer = highs.solve(model)
    if answer.status != highs.Status.OPTIMAL:  # giving nobody protons always fits
        raise RuntimeError(f"HiGHS gave no bound on the gain: {answer.message}")
    return -answer.objective / scale
