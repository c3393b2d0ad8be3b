"""From counts to days.

`assign_days` is for one class: it keeps signed dates, then takes the earliest days, then the fewest switches.
`with_fewer_switches` then looks across classes, and lets a block of protons come later where that saves a switch.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rtalloc.centre.maths.calendar import ROUNDING, Calendar, incidence
from rtalloc.centre.maths.flow import fill_early
from rtalloc.engine import highs

# Fewest switches is hard in general. Size is capped in steps, not seconds, so that every machine gives one answer.
EXACT_STEPS = 12_000
BATCH_STEPS = 2000
JOINT_STEPS = 600  # across classes each day is a knapsack too. Past this, each class moves alone
SEARCH_NODES = 200
NO_FRACTION = -1  # as the last modality, where 1 is protons and 0 photons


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


def with_fewer_switches(
    calendar: Calendar, protons: np.ndarray, loose: np.ndarray, last: np.ndarray, may_fill: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return a timetable with the same counts and the fewest switches, and whether they are proved the fewest.

    Only the `loose` [patient, day] change. `last` is the modality of each patient's last past fraction. A day's load
    rises only up to `may_fill`, [day, resource]. Unless a switch is saved, the timetable stays as it is.
    """
    room = np.maximum(calendar.load(protons), may_fill)
    loose = _within_room(calendar, protons, loose & calendar.free, room)
    teams = _teams(calendar, protons, loose)
    is_proved = len(teams) <= 1
    for team in teams:
        own = _within_room(calendar, protons, loose & team[:, None], room)
        protons, is_fewest = _in_blocks(calendar, protons, own, last, room)
        is_proved &= is_fewest
    movable = loose.any(axis=1)
    return protons, is_proved or (switch_counts(protons, calendar.treated, last)[movable] == 1).all().item()


def _teams(calendar: Calendar, protons: np.ndarray, loose: np.ndarray) -> list[np.ndarray]:
    """Return masks of the patients who are moved together: all, if they are few, or else a batch of one class."""
    movable = loose.any(axis=1)
    steps = _steps(protons, loose, calendar.treated) * movable
    if steps.sum() <= JOINT_STEPS:
        return [np.asarray(movable)]
    teams = []
    for number in np.unique(calendar.classes[movable]):
        members = movable & (calendar.classes == number)
        batch = np.cumsum(steps * members) // BATCH_STEPS
        teams += [members & (batch == own) for own in np.unique(batch[members])]
    return teams


def _within_room(calendar: Calendar, protons: np.ndarray, loose: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Narrow the loose [patient, day] to those with a proton fraction to move, and the days that could hold it."""

    def of_movable(days: np.ndarray) -> np.ndarray:
        return days & (protons & days).any(axis=1, keepdims=True) & (~protons & days).any(axis=1, keepdims=True)

    loose = of_movable(loose)
    left = room - calendar.load(protons & ~loose) + ROUNDING
    return of_movable(loose & (calendar.uses[:, None] <= left).all(axis=2))


def switch_counts(protons: np.ndarray, treated: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return each patient's switches of modality, from the last past fraction on. Tables are [patient, day]."""
    courses = (np.r_[before, own[days]] for before, own, days in zip(last, protons, treated, strict=True))
    return np.array([np.count_nonzero(np.diff(course[course != NO_FRACTION])) for course in courses], int)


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


def _steps(timetable: np.ndarray, loose: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """Return about how many steps each patient's paths have."""
    held = (timetable & loose).sum(axis=1)
    return 4 * held * (loose.sum(axis=1) - held) + treated.sum(axis=1)


def _batches(timetable: np.ndarray, loose: np.ndarray, treated: np.ndarray) -> list[np.ndarray]:
    """Divide a group that is too large for one programme. Each batch is a mask of the members."""
    steps = _steps(timetable, loose, treated)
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

    def add_course(self, patient: int, protons: np.ndarray, loose: np.ndarray, treated: np.ndarray, last: int) -> None:
        """The arrays are by day. Every path has as many protons on the loose days as `protons` has."""
        total = int((protons & loose).sum())
        loose_left = int(loose.sum())
        layer = {(0, last): self._state(patient)}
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


class _Choice:
    """A path for each course, as an integer programme with a binary for each step. Tables are [patient, day].

    That is a larger model than one binary a patient-day, but its linear relaxation is nearly exact, whereas the small
    model's bound is useless.
    """

    def __init__(self, timetable: np.ndarray, loose: np.ndarray, treated: np.ndarray, last: np.ndarray) -> None:
        self.timetable = timetable
        paths = _Paths()
        for patient in np.flatnonzero(loose.any(axis=1)).tolist():
            paths.add_course(patient, timetable[patient], loose[patient], treated[patient], int(last[patient]))
        source, target, self.patient, self.day, self.is_proton, self.is_switch = np.array(paths.steps).T
        self.takes_a_place = self.is_proton * loose[self.patient, self.day]
        states = np.arange(len(paths.states))
        is_inner = ~np.isin(states, paths.ends)
        outflow = incidence(source, len(states)) - incidence(target, len(states))
        supply = np.isin(states, paths.starts)[is_inner]
        self._model = highs.Model(self.is_switch, outflow[is_inner], supply, supply, whole=True)

    def require(self, rows: sparse.csr_array, low: np.ndarray, high: np.ndarray) -> None:
        model = self._model
        matrix = sparse.vstack([model.matrix, rows])
        self._model = model._replace(matrix=matrix, low=np.r_[model.low, low], high=np.r_[model.high, high])

    def by_day(self, uses: np.ndarray | int = 1) -> sparse.csr_array:
        """Return the [day, step] load of the loose proton fractions."""
        return incidence(self.day, self.timetable.shape[1]) * (self.takes_a_place * uses)

    def least(self, objective: np.ndarray) -> tuple[np.ndarray | None, bool]:
        """Return the timetable, if one was found, and whether it is proved best."""
        model = self._model._replace(objective=objective)
        answer = highs.solve(model, mip_max_nodes=SEARCH_NODES, mip_heuristic_run_feasibility_jump=False)
        if not answer.is_feasible:
            return None, False
        taken = answer.values > 0.5
        chosen = self.timetable.copy()
        chosen[self.patient[taken], self.day[taken]] = self.is_proton[taken]
        return chosen, answer.status == highs.Status.OPTIMAL


def _fewest_switches(timetable: np.ndarray, loose: np.ndarray, treated: np.ndarray) -> tuple[np.ndarray, bool]:
    """Trade loose days, keeping each patient's and each day's total. Also tell whether the result is proved best."""
    choice = _Choice(timetable, loose, treated, np.full(len(timetable), NO_FRACTION))
    loads = (timetable & loose).sum(axis=0)
    choice.require(choice.by_day(), loads, loads)
    traded, is_proved = choice.least(choice.is_switch)
    return timetable if traded is None else traded, is_proved


def _in_blocks(
    calendar: Calendar, protons: np.ndarray, loose: np.ndarray, last: np.ndarray, room: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Take the fewest switches within the [day, resource] room, and of those the earliest days."""
    members = loose.any(axis=1)

    def switches(timetable: np.ndarray) -> int:
        return int(switch_counts(timetable[members], calendar.treated[members], last[members]).sum())

    if switches(protons) == members.sum():  # each has both modalities, and so one switch at least
        return protons, True
    choice = _Choice(protons, loose, calendar.treated, last)
    left = room - calendar.load(protons & ~loose) + ROUNDING
    for uses, most in zip(calendar.uses.T, left.T, strict=True):
        choice.require(choice.by_day(uses[choice.patient]), np.full(len(most), -np.inf), most)
    fewest, is_proved = choice.least(choice.is_switch)
    if fewest is None or switches(fewest) >= switches(protons):
        return protons, is_proved
    choice.require(sparse.csr_array(choice.is_switch[None]), np.zeros(1), np.array([switches(fewest)]))
    earliest, _ = choice.least(choice.day * choice.takes_a_place)
    best = fewest if earliest is None else earliest
    return (best, is_proved) if calendar.has_times(best) else (protons, False)
