"""From counts to days: keep signed dates, then take the earliest days, then the fewest switches. For one class."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rtalloc.centre.maths.calendar import Calendar, incidence
from rtalloc.centre.maths.flow import fill_early
from rtalloc.engine import highs

# Fewest switches is hard in general. Size is capped in steps, not seconds, so that every machine gives one answer.
EXACT_STEPS = 12_000
BATCH_STEPS = 2000
SEARCH_NODES = 200


def assign_days(
    calendar: Calendar, counts: np.ndarray, signed: np.ndarray, in_blocks: bool = True
) -> tuple[np.ndarray, bool]:
    """Return a [patient, day] timetable for counts that fit, and whether its switches are proved the fewest."""
    timetable, movable = earliest_days(calendar, counts, signed)
    if not in_blocks:
        return timetable, False
    is_proved = True
    for group, loose in _trading_groups(timetable, movable):
        batches = _batches(timetable[group], loose, calendar.treated[group])
        for batch in batches:
            patients = group[batch]
            traded, is_fewest = _fewest_switches(timetable[patients], loose[batch], calendar.treated[patients])
            timetable[patients] = traded
            is_proved &= is_fewest and len(batches) == 1
    return timetable, is_proved


def earliest_days(calendar: Calendar, counts: np.ndarray, signed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep the most signed dates, and then go early: a min-cost flow.

    Return the timetable, and the days that may differ in an equally good one. Both are [patient, day].
    """
    if not signed.any():
        return fill_early(calendar, counts), calendar.free
    timetable = calendar.pinned.copy()
    movable = np.zeros_like(timetable)
    wanted = counts - calendar.pinned_count
    patient, day = np.nonzero(calendar.free & (wanted > 0)[:, None])
    if not len(patient):
        return timetable, movable
    patients, days = timetable.shape
    model = highs.Model(
        objective=day - days * signed[patient, day],  # no reshuffle gains as many days as one kept date is worth
        matrix=sparse.vstack([incidence(day, days), incidence(patient, patients)]),
        low=np.r_[np.full(days, -np.inf), wanted],
        high=np.r_[calendar.spare, wanted],
    )
    flow = highs.solve(model, solver="simplex")
    if flow.status != highs.Status.OPTIMAL:  # the counts are known to fit
        raise RuntimeError(f"HiGHS could not put the counts on days: {flow.message}")
    timetable[patient, day] = flow.values > 0.5
    movable[patient, day] = np.abs(flow.reduced_costs) < 0.5
    return timetable, movable


def _trading_groups(timetable: np.ndarray, movable: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the separate groups of patients who can trade days, each with the [member, day] that can change.

    A trade is a cycle in the graph that leads from a patient to a day that they could take, and on to its holders.
    """
    patients, days = timetable.shape
    patient, day = np.nonzero(movable)
    is_held = timetable[patient, day]
    day_node = patients + day
    edges = np.where(is_held, day_node, patient), np.where(is_held, patient, day_node)
    graph = sparse.csr_array((np.ones(len(day)), edges), shape=(patients + days, patients + days))
    _, component = connected_components(graph, connection="strong")
    of_patient = component[:patients]
    loose = movable & (of_patient[:, None] == component[patients:])
    groups = [np.flatnonzero(of_patient == number) for number in np.unique(of_patient[loose.any(axis=1)])]
    return [(group, loose[group]) for group in groups]


def _batches(timetable: np.ndarray, loose: np.ndarray, treated: np.ndarray) -> list[np.ndarray]:
    """Divide a group that is too large for one programme. Each batch is a mask of the members."""
    held = (timetable & loose).sum(axis=1)
    steps = 4 * held * (loose.sum(axis=1) - held) + treated.sum(axis=1)
    if steps.sum() <= EXACT_STEPS:
        return [np.ones(len(steps), bool)]
    batch = np.cumsum(steps) // BATCH_STEPS
    return [batch == number for number in np.unique(batch)]


class _Step(NamedTuple):
    """One treatment day of one patient, which leads from one state to another."""

    source: int
    target: int
    patient: int
    day: int
    is_proton: int
    is_switch: bool


class _Paths:
    """Every way through each course, as steps between states (day, loose protons so far, last modality)."""

    def __init__(self) -> None:
        self.states: dict[tuple[int, ...], int] = {}
        self.steps: list[_Step] = []
        self.starts: list[int] = []
        self.ends: list[int] = []

    def _state(self, *key: int) -> int:
        return self.states.setdefault(key, len(self.states))

    def add_course(self, patient: int, protons: np.ndarray, loose: np.ndarray, treated: np.ndarray) -> None:
        """The arrays are by day. Every path has as many protons on the loose days as `protons` has."""
        total = int((protons & loose).sum())
        loose_left = int(loose.sum())
        layer = {(0, -1): self._state(patient)}
        self.starts += layer.values()
        for day in np.flatnonzero(treated).tolist():
            is_loose = int(loose[day])
            loose_left -= is_loose
            modalities = (0, 1) if is_loose else (int(protons[day]),)
            next_layer = {}
            for (had, was_proton), source in layer.items():
                for is_proton in modalities:
                    has = had + is_proton * is_loose
                    if total - loose_left <= has <= total:
                        target = self._state(patient, day, has, is_proton)
                        next_layer[has, is_proton] = target
                        self.steps.append(_Step(source, target, patient, day, is_proton, was_proton == 1 - is_proton))
            layer = next_layer
        self.ends += layer.values()


def _fewest_switches(timetable: np.ndarray, loose: np.ndarray, treated: np.ndarray) -> tuple[np.ndarray, bool]:
    """Trade loose days, keeping each patient's and each day's total. Also tell whether the result is proved best.

    A path for each course is a larger model than one binary a patient-day, but its linear relaxation is nearly exact,
    whereas the small model's bound is useless.
    """
    paths = _Paths()
    for patient in range(len(timetable)):
        paths.add_course(patient, timetable[patient], loose[patient], treated[patient])
    source, target, patient_of, day_of, is_proton, is_switch = np.array(paths.steps).T

    states = np.arange(len(paths.states))
    is_inner = ~np.isin(states, paths.ends)
    outflow = incidence(source, len(states)) - incidence(target, len(states))
    supply = np.isin(states, paths.starts)
    loads = (timetable & loose).sum(axis=0)
    load_rows = incidence(day_of, len(loads)) * (is_proton * loose[patient_of, day_of])
    totals = np.r_[supply[is_inner], loads]
    model = highs.Model(is_switch, sparse.vstack([outflow[is_inner], load_rows]), totals, totals, whole=True)
    answer = highs.solve(model, mip_max_nodes=SEARCH_NODES, mip_heuristic_run_feasibility_jump=False)
    if not answer.is_feasible:
        return timetable, False
    taken = answer.values > 0.5
    traded = timetable.copy()
    traded[patient_of[taken], day_of[taken]] = is_proton[taken]
    return traded, answer.status == highs.Status.OPTIMAL
