"""Refine arcs on dose: leaves, MU and the time of every interval together, inside a machine's limits.

Work goes in rounds of some hundred noisy steps, whose average is repaired to the limits and judged. Each goal that it
misses gains weight for the next round. Steps shrink and their batches of voxels grow from round to round.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from rtalloc.arc.control_points import Arc
from rtalloc.arc.maths.beams import Beams, thread_pool
from rtalloc.arc.maths.delivery import course_dose, seconds
from rtalloc.arc.maths.fluence import Penalty
from rtalloc.arc.maths.goals import Goal
from rtalloc.arc.maths.model import Machine
from rtalloc.arc.maths.photon_dose import DoseModel, Probe
from rtalloc.arc.maths.plan_fluence import arc_fields
from rtalloc.arc.maths.sampled import SampledDose
from rtalloc.arc.maths.stepping import State, first_state, motion_of, step
from rtalloc.arc.maths.tracks import Motion, Tracks
from rtalloc.dose import Dvh

VERSION = 4  # for caches: raise it with any change that moves a plan
ROUNDS = 24
_FREE_ROUNDS = 2  # in which the objectives alone steer, since they win most goals
_EXTRA_TRIES = 3  # at the end, while a goal is missed
_EXTRA_ROUNDS = 4  # in each try
_STEPS = 144  # in a round
_FIRST_SIZE = 0.17  # of the first step
_WARM_SIZE = 0.1  # of the first step from a refined plan
_EXTRA_SIZE = 0.03  # of the first step of an extra try
_LAST_SIZE = 0.002
_FIRST_BATCHES = 24  # into which the voxels are split at the first step size
_LAST_BATCHES = 12
_FOLLOW = 0.2  # the share of a step's change in the target's mean dose that is kept: in full, it would ring
_STRAY = 2.0  # 1% of the fluence where no beamlet exists costs this many % of the objective

# These are shares of a goal's dose.
_AIM = 0.02  # its term reaches this far inside its limit
_SPARE = 0.002  # its weight settles where it is met by this much
_CLOSE = 0.002  # nearer to its limit, the packed matrix cannot tell whether it is met
_SURE = 1e-5  # it counts as met this far inside, since doses are kept in single precision

_FACTOR = 1.6  # by which a goal's weight may change in a round
_LEAST_PRICE = 0.15  # 1% of a missed goal's dose is worth at least this many % of the objective
_MOST_COST = 3.0  # its term costs at most this many times the objective: it may be out of reach


@dataclass(frozen=True, eq=False)
class Round:
    """The best plan so far, which keeps to every limit."""

    arcs: list[Arc]
    time_s: float
    objective: float  # on the sampled voxels, at the objectives' own weights
    goal_values: list[float]  # on all voxels; for a structure too large to hold, only in the last round
    misses: list[float]  # of each goal, as a share of its dose; 0 where it is met
    done: float  # 1 in the last round
    state: State  # resumes after this round

    @property
    def met(self) -> bool:
        return not any(self.misses)


class Refiner:
    """One patient's objectives, goals and beams, from which plans of any total time are refined.

    `beams` has an entry for each arc, and `locate` turns voxel numbers into mm, as [voxel, axis]. The rows of a penalty
    are all the voxel numbers of its region, sorted; at least one penalty is an underdose. Doses are for the course.
    With a `model`, that judges every round, and the beams' matrices only give the slopes and the steps in between.
    """

    def __init__(
        self,
        beams: Sequence[Beams],
        locate: Callable[[np.ndarray], np.ndarray],
        machine: Machine,
        fractions: int,
        penalties: Sequence[Penalty],
        goals: Sequence[Goal] = (),
        sample_voxels: int = 10_000,
        on_beam: Callable[[int, int], None] = lambda done, of: None,
        model: DoseModel | None = None,
    ) -> None:
        self.beams = beams
        self.machine = machine
        self.fractions = fractions
        self.goals = goals
        self.dose = SampledDose(beams, locate, fractions, penalties, goals, sample_voxels, on_beam)
        self._locate = locate
        self._model = model
        self._probe = Probe(model, locate(self.dose.voxels), keeps_depths=True) if model else None
        self._sides = np.array([goal.side for goal in goals], dtype=float)
        self._levels_gy = np.array([goal.level_gy for goal in goals], dtype=float)
        self._sizes_gy = np.maximum(self._levels_gy, self.dose.prescription_gy / 10)  # what a miss is a share of

    def rounds(
        self, start: Sequence[Arc], total_s: float, resume: State | None = None, warm: bool = False
    ) -> Iterator[Round]:
        """Yield ever better plans of at most `total_s`. The start may break any limit, and its MU need no scale.

        A `warm` start is a refined plan, which takes half the rounds. Resuming gives the same plans as not stopping.
        """
        tracks = Tracks(start, self.beams, self.machine)
        if total_s < tracks.least_s.sum() - 1e-6:
            raise ValueError(f"These arcs take at least {tracks.least_s.sum():g} s.")
        planned = ROUNDS // 2 if warm else ROUNDS
        state = dict(resume or self._first_state(tracks, start, total_s))
        with thread_pool() as pool:
            while True:
                number = int(state["round"])
                self._keep_if_best(state, tracks, pool)
                latest = self._best_so_far(state, tracks, planned)
                yield latest
                if latest.done == 1:
                    return
                if warm or number >= _FREE_ROUNDS:
                    self._reweigh(state)
                self._descend(state, tracks, *_step_sizes(number, planned, warm), pool)

    def _best_so_far(self, state: State, tracks: Tracks, planned: int) -> Round:
        """The search may end after the planned rounds, and after each extra try."""
        number = int(state["round"])
        extra = number - planned
        may_end = extra >= 0 and extra % _EXTRA_ROUNDS == 0
        arcs = tracks.arcs(motion_of(state, "best_"))
        dvhs = self._true_dvhs(state, arcs) if may_end else self.dose.dvhs(state["best_gy"])
        misses = self._misses(state["best_gy"], state).clip(0).tolist()
        is_last = may_end and (not any(misses) or extra == _EXTRA_ROUNDS * _EXTRA_TRIES)
        return Round(
            arcs=arcs,
            time_s=sum(float(seconds(arc, self.machine).sum()) for arc in arcs),
            objective=self.dose.objective(state["best_gy"]),
            goal_values=[goal.metric.of(dvh) for goal, dvh in zip(self.goals, dvhs, strict=True)],
            misses=misses,
            done=1.0 if is_last else min(number / planned, 0.99),
            state=dict(state),
        )

    def _first_state(self, tracks: Tracks, start: Sequence[Arc], total_s: float) -> State:
        leaves, mu, interval_s = tracks.motion(start, total_s)
        if not mu.any():
            mu = np.ones(len(mu))
        coverage = self.dose.coverage(tracks.beam_mu(tracks.shares(leaves), mu))
        if coverage > 0 and abs(coverage - 1) > 0.05:  # a start that is about right is judged as it is
            mu = np.minimum(mu / coverage, 2 * self.machine.dose_rate_mu_s * interval_s)
        state = {
            "round": np.zeros(()),
            "scale": np.array(np.inf),  # about the least objective so far, by which misses are priced
            "weights": np.zeros(len(self.goals)),
            "offsets_gy": np.zeros(len(self.goals)),  # each goal's true dose less its sampled one
        }
        return state | first_state(Motion(leaves, mu, interval_s), tracks)

    def _keep_if_best(self, state: State, tracks: Tracks, pool: ThreadPoolExecutor) -> None:
        """Measure the last round's average as it would be written, and keep it if it is the best so far."""
        motion = motion_of(state, "average_")
        true_gy = None
        if self._probe:
            fields = [arc_fields(arc, self.machine.transmission) for arc in tracks.arcs(motion)]
            true_gy = self.fractions * self._probe.dose_gy([fields])[0]
        dose_gy = self.dose.measure(tracks.written_mu(motion), pool, true_gy)
        state["scale"] = np.minimum(state["scale"], self.dose.objective(dose_gy) + self.dose.one_percent)
        if "best_gy" not in state or self._rank(dose_gy, state) < self._rank(state["best_gy"], state):
            state["best_gy"] = dose_gy
            for name in Motion._fields:
                state[f"best_{name}"] = state[f"average_{name}"]

    def _rank(self, dose_gy: np.ndarray, state: State) -> tuple[bool, float]:
        """Lower is better: first whether a goal is missed, then the objective with a price on each miss."""
        misses = self._misses(dose_gy, state).clip(0)
        cost = np.sum(10 * misses + (misses > 0) / 2)
        return bool(misses.any()), self.dose.objective(dose_gy) + state["scale"] * cost

    def _reached_gy(self, dvhs: Sequence[Dvh]) -> np.ndarray:
        return np.array([goal.reached_gy(dvh) for goal, dvh in zip(self.goals, dvhs, strict=True)])

    def _misses(self, dose_gy: np.ndarray, state: State) -> np.ndarray:
        """Return by what share of its dose each goal is missed, or less than 0."""
        reached_gy = self._reached_gy(self.dose.dvhs(dose_gy)) + state["offsets_gy"]
        return (self._sides * (reached_gy - self._levels_gy) + _SURE * self._levels_gy) / self._sizes_gy

    def _true_dvhs(self, state: State, arcs: list[Arc]) -> list[Dvh]:
        """Return the best plan's DVHs, from the true dose where ours leave doubt. Note how far ours are out."""
        dvhs = self.dose.dvhs(state["best_gy"])
        sampled_gy = self._reached_gy(dvhs)
        is_close = np.abs(sampled_gy - self._levels_gy) < _CLOSE * self._sizes_gy
        doubted = np.flatnonzero(np.logical_or(self.dose.is_sampled, is_close)).tolist()
        if doubted:
            voxels = np.unique(np.concatenate([self.goals[index].voxels for index in doubted]))
            dose_gy = self._course_gy(arcs, voxels)
            for index in doubted:
                goal = self.goals[index]
                dvhs[index] = Dvh(dose_gy[np.searchsorted(voxels, goal.voxels)], goal.voxel_cc)
        state["offsets_gy"] = self._reached_gy(dvhs) - sampled_gy
        return dvhs

    def _course_gy(self, arcs: list[Arc], voxels: np.ndarray) -> np.ndarray:
        if self._model:
            return self.fractions * self._model.plan_gy(arcs, self.machine.transmission, self._locate(voxels))
        return course_dose(arcs, self.beams, self.machine.transmission, self.fractions, voxels)

    def _reweigh(self, state: State) -> None:
        """Raise the weight of each goal that is missed, and lower that of each with room to spare."""
        misses = self._misses(self.dose.dose_gy, state) + _SPARE
        terms = zip(self.goals, self.dose.dvhs(self.dose.dose_gy), self._aims_gy(state), strict=True)
        excesses = [goal.excess(dvh, aim_gy) for goal, dvh, aim_gy in terms]
        mean_gy, square_gy = np.reshape(excesses, (-1, 2)).T + 1e-12
        least = _LEAST_PRICE * state["scale"] / (2 * mean_gy * self._sizes_gy) * (misses > 0)
        weights = state["weights"] * np.clip(1 + misses / _AIM, 1 / _FACTOR, _FACTOR)
        most = _MOST_COST * state["scale"] / square_gy
        state["weights"] = np.clip(weights, least, most)

    def _aims_gy(self, state: State) -> np.ndarray:
        return self._levels_gy - state["offsets_gy"] - self._sides * _AIM * self._sizes_gy

    def _descend(
        self, state: State, tracks: Tracks, first_size: float, last_size: float, pool: ThreadPoolExecutor
    ) -> None:
        """Take one round's steps, and keep their average."""
        blocks = self.dose.aim(self._aims_gy(state), state["weights"])
        fineness = 1 - first_size / _FIRST_SIZE
        batch_count = round(_FIRST_BATCHES + (_LAST_BATCHES - _FIRST_BATCHES) * fineness)
        batch_count = max(min(batch_count, len(blocks) // 8), 1)  # a batch of a few blocks says little about the others
        batches = _shuffled_batches(blocks, batch_count, seed=int(state["round"]))
        visited = []
        level = 0.0  # the running mean of the coverage
        for size, batch in zip(np.linspace(first_size, last_size, _STEPS), batches, strict=False):
            shares = tracks.shares(state["leaves"])
            fluence = tracks.beam_mu(shares, state["mu"])
            coverage = self.dose.coverage(fluence)
            if coverage > 0:
                level += (_FOLLOW if level else 1) * (coverage - level)
                state["mu"] = state["mu"] * (level / coverage)
                fluence = fluence * np.float32(level / coverage)
            motion = motion_of(state)
            visited.append(motion)
            stray_price = _STRAY * float(state["scale"]) / max(float(fluence.sum()), 1e-9)
            by_fluence = self.dose.slope(fluence, batch, batch_count, pool)
            by_leaves, by_mu = tracks.slopes(motion, shares, by_fluence, stray_price)
            warm_up = min((state["steps"] + 1) / 20, 1)
            step(state, tracks, by_leaves, by_mu, size * warm_up, tighten=1 + 3 * fineness)
        for name in Motion._fields:
            state[f"average_{name}"] = np.mean([getattr(motion, name) for motion in visited], axis=0)
        state["round"] = state["round"] + 1


def _step_sizes(number: int, planned: int, warm: bool) -> tuple[float, float]:
    """Return a round's first and last step size. They fall evenly over the planned rounds, and over each extra try."""
    if number < planned:
        largest = _WARM_SIZE if warm else _FIRST_SIZE
        along = (number + np.arange(2)) / planned
    else:
        largest = _EXTRA_SIZE
        along = ((number - planned) % _EXTRA_ROUNDS + np.arange(2)) / _EXTRA_ROUNDS
    first_size, last_size = largest + (_LAST_SIZE - largest) * along
    return first_size, last_size


def _shuffled_batches(blocks: np.ndarray, count: int, seed: int) -> Iterator[np.ndarray]:
    """Yield the blocks in so many batches, shuffled anew for each pass, without end."""
    random = np.random.default_rng(seed)
    while True:
        yield from np.array_split(random.permutation(blocks), count)
