"""Shorten a plan and keep its dose: leaves, jaws, MU and the time of every interval, from the plan's own.

The objective is each voxel's squared difference over what gamma allows there, to first order. Every step draws its own
voxels, by their weight in that sum. A figure of a structure that drifts is brought back by shifting the aim of the
voxels that set it. Steps use a coarse dose, corrected by its difference from the reported dose at the last plan.

A beam's penumbra hides fine detail of the fluence, which a machine with a sharper one would show. So every other step
is taken with such a beam.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import cycle
from typing import NamedTuple

import numpy as np

from rtalloc.arc.control_points import Arc
from rtalloc.arc.maths.agreement import Agreement, Figure, Reference
from rtalloc.arc.maths.delivery import total_seconds
from rtalloc.arc.maths.own_leaves import OwnLeaves
from rtalloc.arc.maths.photon_dose import DoseModel, DoseOperator, Probe
from rtalloc.arc.maths.plan_fluence import Fields, arc_fields
from rtalloc.arc.maths.projected import Descent
from rtalloc.arc.maths.tracks import Motion

VERSION = 2  # for caches: raise it with any change that moves a plan
_SHARPER = 2 / 3  # of the penumbra's width
_STEPS = 20  # in a round
_CORRECTED_ROUNDS = 13  # after which the coarse dose is corrected anew
_BATCH = 6000  # voxels in a step
_NODE_MM = 3.0
_LARGEST_MM = 1.2  # of a leaf's step
_LAST_MM = 0.1
_SQUEEZE = 0.3  # the share of the steps over which the time shrinks

# Weights, beside 1 for all the voxels that gamma judges.
_LOW_WEIGHT = 0.8  # of all the others, shared by their dose
_FAR_SHARE = 0.01  # of the highest dose, which a voxel with none counts as there
_TARGET_WEIGHT = 0.1  # of all targets
_FIGURE_WEIGHT = 0.01  # of the voxels that set a drifting figure
_PULL = 3.0  # a figure's shift counts this many times in the aims of those voxels
_MOST_SHIFT = 8.0  # allowances: a figure that is out of reach must not spoil the rest
_FREE = 0.4  # the share of a figure's allowance within which it is left alone


class Attempt(NamedTuple):
    """A plan that keeps every limit of the machine. The beams are the model's own and the sharper one."""

    arcs: list[Arc]
    time_s: float
    gy: np.ndarray  # [beam, sampled voxel]
    shifts_gy: np.ndarray  # [beam, figure], of the aims
    agreement: Agreement
    sharper: Agreement


class Shortener:
    """`points_mm` [voxel, axis] are the reference's voxels, whose doses are for so many fractions."""

    def __init__(
        self, leaves: OwnLeaves, model: DoseModel, reference: Reference, points_mm: np.ndarray, fractions: int
    ) -> None:
        kept, sampled = reference.sample()
        weights = _voxel_weights(sampled, reference.slopes_gy_mm()[kept])
        self._leaves = leaves
        self._doses = [_Dose(beam, leaves, points_mm[kept], fractions) for beam in (model, _sharpened(model))]
        sharper_gy = self._doses[1].reported_gy(self._fields(leaves.start))
        self._aims = [_Aims(sampled, weights), _Aims(replace(sampled, gy=sharper_gy), weights)]

    def start(self) -> Attempt:
        gy = np.array([aims.reference.gy for aims in self._aims])
        return self.attempt(self._leaves.start, gy, np.zeros((len(gy), len(self._aims[0].reference.figures))))

    def attempt(self, arcs: list[Arc], gy: np.ndarray, shifts_gy: np.ndarray) -> Attempt:
        own, sharper = (aims.reference.compare(beam_gy) for aims, beam_gy in zip(self._aims, gy, strict=True))
        return Attempt(arcs, total_seconds(arcs, self._leaves.machine), gy, shifts_gy, own, sharper)

    def shorten(self, start: Attempt, total_s: float, rounds: int, on_round: Callable[[float], None]) -> Attempt:
        """Return a plan of at most `total_s`. `on_round` is told the share of the work that is done."""
        motion = self._leaves.motion(start.arcs)
        descent = Descent(self._leaves, motion)
        corrections_gy = start.gy - self._coarse_gy(motion)
        along = np.linspace(0, 1, rounds * _STEPS).reshape(rounds, _STEPS)
        sizes_mm = np.interp(along, [0, _SQUEEZE / 6, _SQUEEZE, 1], [_LAST_MM, _LARGEST_MM, _LARGEST_MM, _LAST_MM])
        totals_s = np.interp(along, [0, _SQUEEZE], [motion.seconds.sum(), total_s])
        random = np.random.default_rng(0)
        shifts_gy = start.shifts_gy.copy()
        for number in range(rounds):
            on_round(number / rounds)
            if number and number % _CORRECTED_ROUNDS == 0:
                corrections_gy = self._reported_gy(self._leaves.arcs(motion)) - self._coarse_gy(motion)
            gy = self._coarse_gy(motion) + corrections_gy
            turns = []
            for beam, aims in enumerate(self._aims):
                shifts_gy[beam] = aims.next_shifts_gy(shifts_gy[beam], gy[beam])
                weights, aims_gy = aims.weighted(shifts_gy[beam], gy[beam])
                turns.append(_Turn(self._doses[beam], np.cumsum(weights), aims_gy - corrections_gy[beam]))
            motion = _round(descent, turns, sizes_mm[number], totals_s[number], random)
        arcs = self._leaves.arcs(motion)
        return self.attempt(arcs, self._reported_gy(arcs), shifts_gy)

    def _reported_gy(self, arcs: Sequence[Arc]) -> np.ndarray:
        """Return [beam, voxel]."""
        fields = self._fields(arcs)
        return np.array([dose.reported_gy(fields) for dose in self._doses])

    def _coarse_gy(self, motion: Motion) -> np.ndarray:
        """Return [beam, voxel]."""
        fluence_mu = self._leaves.fluence_mu(self._leaves.shares(motion.leaves), motion.mu)
        return np.array([dose.coarse_gy(fluence_mu) for dose in self._doses])

    def _fields(self, arcs: Sequence[Arc]) -> list[Fields]:
        """Their fluence is kept, since both beams ask for it."""
        by_arc = [arc_fields(arc, self._leaves.machine.transmission) for arc in arcs]
        return [fields._replace(mu=cache(fields.mu)) for fields in by_arc]


def _sharpened(model: DoseModel) -> DoseModel:
    narrowest_mm = min(model.beam.sigmas_mm)
    sigmas_mm = tuple(_SHARPER * mm if mm == narrowest_mm else mm for mm in model.beam.sigmas_mm)
    return replace(model, beam=replace(model.beam, sigmas_mm=sigmas_mm))


class _Dose:
    """The course's dose in the sampled voxels, with one beam."""

    def __init__(self, model: DoseModel, leaves: OwnLeaves, points_mm: np.ndarray, fractions: int) -> None:
        self._leaves = leaves
        self._fractions = fractions
        self._probe = Probe(model, points_mm, keeps_depths=True)
        self._operator = DoseOperator(model, points_mm, leaves.gantry_deg, leaves.collimator_deg, leaves.grid, _NODE_MM)

    def reported_gy(self, fields: list[Fields]) -> np.ndarray:
        return self._fractions * self._probe.dose_gy([fields])[0]

    def coarse_gy(self, fluence_mu: np.ndarray) -> np.ndarray:
        return self._fractions * self._operator.dose_gy(fluence_mu)

    def slopes(self, motion: Motion, batch: np.ndarray, aims_gy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes of these voxels' squared differences from their aims, by leaves and MU, up to a factor."""
        operator = self._operator.at(batch)
        shares = self._leaves.shares(motion.leaves)
        gy = self._fractions * operator.dose_gy(self._leaves.fluence_mu(shares, motion.mu))
        return self._leaves.slopes(motion, shares, operator.adjoint(gy - aims_gy))


class _Turn(NamedTuple):
    """One beam's part in a round."""

    dose: _Dose
    cumulated_weights: np.ndarray  # [voxel]
    aims_gy: np.ndarray  # [voxel], of the coarse dose


def _round(
    descent: Descent, turns: list[_Turn], sizes_mm: np.ndarray, totals_s: np.ndarray, random: np.random.Generator
) -> Motion:
    """Take a step of each size, and return their average."""
    visited = []
    for size_mm, total_s, turn in zip(sizes_mm, totals_s, cycle(turns), strict=False):
        descent.squeeze(total_s)
        draws = (np.arange(_BATCH) + random.random(_BATCH)) / _BATCH * turn.cumulated_weights[-1]
        batch = np.searchsorted(turn.cumulated_weights[:-1], draws)
        descent.step(*turn.dose.slopes(descent.motion, batch, turn.aims_gy[batch]), size_mm)
        visited.append(descent.motion)
    return Motion(*(np.mean(values, axis=0) for values in zip(*visited, strict=True)))


def _voxel_weights(reference: Reference, slopes_gy_mm: np.ndarray) -> np.ndarray:
    """Gamma forgives a steep gradient, but a target's figures do not."""
    weights = reference.counts / (1 + (reference.criteria.mm * slopes_gy_mm / reference.tolerance_gy) ** 2)
    is_judged = np.zeros(len(weights), bool)
    is_judged[reference.judged] = True
    weights[is_judged] /= weights[is_judged].sum()
    weights[~is_judged] *= reference.gy[~is_judged] / reference.gy.max() + _FAR_SHARE
    weights[~is_judged] *= _LOW_WEIGHT / max(weights[~is_judged].sum(), 1e-9)
    targets = dict.fromkeys(figure.structure for figure in reference.figures if figure.is_target)
    for name in targets:
        voxels = reference.structures[name]
        weights[voxels] += _TARGET_WEIGHT / len(targets) / len(voxels)
    return weights


class _Aims(NamedTuple):
    """What the steps aim at, with one beam."""

    reference: Reference
    weights: np.ndarray  # [voxel]

    def next_shifts_gy(self, shifts_gy: np.ndarray, gy: np.ndarray) -> np.ndarray:
        """Shift each figure's aim by as much as it has drifted, and take a shift back once there is room."""
        figures = self.reference.figures
        allowed_gy = np.array([figure.allowed_gy for figure in figures])
        free_gy = _FREE * allowed_gy
        lowest_gy = np.where([figure.is_target for figure in figures], -free_gy, -np.inf)
        unshifted_gy = self.reference.changes_gy(gy) - shifts_gy
        wanted_gy = unshifted_gy.clip(lowest_gy, free_gy) - unshifted_gy
        return wanted_gy.clip(-_MOST_SHIFT * allowed_gy, _MOST_SHIFT * allowed_gy)

    def weighted(self, shifts_gy: np.ndarray, gy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each voxel's weight and aim."""
        reference = self.reference
        weights = self.weights.copy()
        pulls = np.zeros(len(weights))
        for figure, shift_gy in zip(reference.figures, shifts_gy, strict=True):
            if shift_gy:
                voxels = self._setting(figure, gy)
                shares = _FIGURE_WEIGHT * reference.counts[voxels] / reference.counts[voxels].sum()
                pulls[voxels] += _PULL * shares * shift_gy
                weights[voxels] += shares
        return weights, reference.gy + pulls / weights

    def _setting(self, figure: Figure, gy: np.ndarray) -> np.ndarray:
        """Return the voxels whose doses set a figure."""
        voxels = self.reference.structures[figure.structure]
        dvh = self.reference.dvh(figure.structure, gy)
        if figure.metric == "D95%":
            return voxels[dvh.dose_gy <= dvh.coldest_gy(0.12 * dvh.total_cc)]
        if figure.metric == "D2%":
            return voxels[dvh.dose_gy >= dvh.hottest_gy(0.05 * dvh.total_cc)]
        return voxels
