"""From counts to days: keep earlier appointments, then take the earliest days, then the fewest switches."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp
from scipy.sparse.csgraph import connected_components

from rtalloc.centre.maths.calendar import Calendar, incidence
from rtalloc.centre.maths.flow import fill_early

# Fewest switches is hard in general. Size is capped in steps, not seconds, so that every machine gives one answer.
EXACT_STEPS = 12_000
BATCH_STEPS = 2000
SEARCH_NODES = 200


def assign_days(calendar: Calendar, counts: np.ndarray, booked: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return a [patient, day] timetable for counts that fit, and whether its switches are proved the fewest."""
    timetable, movable = earliest_days(calendar, counts, booked)
    proved = True
    for group, loose in _traders(timetable, movable):
        have, choice = (timetable[group] & loose).sum(axis=1), loose.sum(axis=1)
        steps = 4 * have * (choice - have) + calendar.treated[group].sum(axis=1)
        batch = np.cumsum(steps) // BATCH_STEPS if steps.sum() > EXACT_STEPS else np.zeros(len(group))
        for number in np.unique(batch):
            part, patients = batch == number, group[batch == number]
            timetable[patients], exact = _fewest_switches(timetable[patients], loose[part], calendar.treated[patients])
            proved &= bool(exact and part.all())
    return timetable, proved


def earliest_days(calendar: Calendar, counts: np.ndarray, booked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve the min-cost flow. Also return the patient-days that may differ in an equally good timetable."""
    if not booked.any():
        return fill_early(calendar, counts), calendar.free
    timetable, movable = calendar.pinned.copy(), np.zeros_like(calendar.pinned)
    wanted = counts - calendar.pinned_count
    patient, day = np.nonzero(calendar.free & (wanted > 0)[:, None])
    if len(patient):
        patients, days = timetable.shape
        cost = day - days * booked[patient, day]  # no reshuffle gains as many days as one kept appointment is worth
        flow = linprog(
            cost, incidence(day, days), calendar.spare, incidence(patient, patients), wanted, (0, 1), method="highs-ds"
        )
        if flow.status != 0:  # the counts are known to fit
            raise RuntimeError(f"HiGHS could not put the counts on days: {flow.message}")
        timetable[patient, day] = flow.x > 0.5
        movable[patient, day] = np.abs(flow.lower.marginals + flow.upper.marginals) < 0.5
    return timetable, movable


def _traders(timetable: np.ndarray, movable: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the separate groups of patients who can trade days, each with the patient-days that can change."""
    patients, days = timetable.shape
    patient, day = np.nonzero(movable)
    held = timetable[patient, day]
    ends = np.where(held, patients + day, patient), np.where(held, patient, patients + day)
    residual = sparse.csr_array((np.ones(len(day)), ends), shape=(patients + days, patients + days))
    _, label = connected_components(residual, connection="strong")
    loose = movable & (label[:patients, None] == label[patients:])
    groups = [np.flatnonzero(label[:patients] == part) for part in np.unique(label[:patients][loose.any(axis=1)])]
    return [(group, loose[group]) for group in groups]


def _fewest_switches(timetable: np.ndarray, loose: np.ndarray, treated: np.ndarray) -> tuple[np.ndarray, bool]:
    """Trade loose days, keeping each patient's and each day's total.

    A course is a path through states (day, protons so far, last modality). That is larger than one binary a
    patient-day, but its linear relaxation is nearly exact, whereas the small model's bound is useless.
    """
    states: dict[tuple[int, ...], int] = {}
    steps = []  # from state, to state, patient, day, protons, switch
    starts, ends = list[int](), list[int]()
    for patient, (own, free) in enumerate(zip(timetable, loose, strict=True)):
        total, left = int((own & free).sum()), int(free.sum())
        layer = {(0, -1): states.setdefault((patient,), len(states))}
        starts += layer.values()
        for day in np.flatnonzero(treated[patient]).tolist():
            left -= int(free[day])
            following = {}
            for (had, last), state in layer.items():
                for proton in (0, 1) if free[day] else (int(own[day]),):
                    if total - left <= (has := had + proton * int(free[day])) <= total:
                        following[has, proton] = states.setdefault((patient, day, has, proton), len(states))
                        steps.append((state, following[has, proton], patient, day, proton, last == 1 - proton))
            layer = following
        ends += layer.values()

    source, target, patients, days, protons, switches = np.array(steps).T
    supply = np.isin(np.arange(len(states)), starts).astype(float)
    balance = incidence(source, len(states)) - incidence(target, len(states))
    inner, loads = ~np.isin(np.arange(len(states)), ends), (timetable & loose).sum(axis=0)
    result = milp(
        switches,
        constraints=[
            LinearConstraint(balance[inner], supply[inner], supply[inner]),
            LinearConstraint(incidence(days, len(loads)) * (protons * loose[patients, days]), loads, loads),
        ],
        integrality=1,
        bounds=Bounds(0, 1),
        options={"node_limit": SEARCH_NODES, "mip_rel_gap": 0},
    )
    if result.x is None:
        return timetable, False
    traded, taken = timetable.copy(), result.x > 0.5
    traded[patients[taken], days[taken]] = protons[taken]
    return traded, result.status == 0
