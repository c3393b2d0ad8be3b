"""The photon dose model: a beam and a patient's density, as the dose of whole plans and as a linear operator.

Points are [point, axis], in mm from the isocentre in the room's axes. Doses are in Gy, for the MU that are given.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from rtalloc.arc.control_points import Arc
from rtalloc.arc.maths.beams import thread_pool
from rtalloc.arc.maths.convolution import Convolution, FluenceGrid, View, depth_steps
from rtalloc.arc.maths.density import Density, by_axis
from rtalloc.arc.maths.photon_beam import PhotonBeam
from rtalloc.arc.maths.plan_fluence import CELL_MM, Fields, arc_fields

MODEL_VERSION = 1  # for caches: raise it when the same beam and density give other doses
_PARTS = 4  # of a sum, however many threads there are, so that their number changes no result


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _threads() -> Iterator[ThreadPoolExecutor]:
    """Directions share the cores. Their matrix products are small, so BLAS's own threads would only spin."""
    with _libraries().limit(limits=1, user_api="blas"), thread_pool() as pool:
        yield pool


@dataclass(frozen=True, eq=False)
class DoseModel:
    beam: PhotonBeam
    density: Density

    def plan_gy(self, arcs: Sequence[Arc], transmission: float, points_mm: np.ndarray) -> np.ndarray:
        return self.plans_gy([arcs], transmission, points_mm)[0]

    def plans_gy(self, plans: Sequence[Sequence[Arc]], transmission: float, points_mm: np.ndarray) -> np.ndarray:
        """Return [plan, point]."""
        return Probe(self, points_mm).dose_gy([[arc_fields(arc, transmission) for arc in arcs] for arcs in plans])


class Probe:
    """Fixed points in a patient. With `keeps_depths`, each direction's rays are traced once, for 2 bytes a point."""

    def __init__(self, model: DoseModel, points_mm: np.ndarray, keeps_depths: bool = False) -> None:
        self._model = model
        self.xyz_mm = by_axis(points_mm)
        self._keeps_depths = keeps_depths
        self._kept: dict[float, np.ndarray] = {}

    def depth_steps(self, gantry_deg: float) -> np.ndarray:
        if gantry_deg in self._kept:
            return self._kept[gantry_deg]
        steps = depth_steps(self._model.density.depths_mm(self.xyz_mm, gantry_deg))
        if self._keeps_depths:
            self._kept[gantry_deg] = steps
        return steps

    def dose_gy(
        self, plans: Sequence[Sequence[Fields]], on_direction: Callable[[int, int], None] = lambda done, count: None
    ) -> np.ndarray:
        """Return [plan, point]. Plans share the rays of each gantry angle."""
        by_angle = defaultdict(list)
        for plan, all_fields in enumerate(plans):
            for fields in all_fields:
                convolution = Convolution(self._model.beam, fields.grid, CELL_MM)
                for direction, gantry_deg in enumerate(fields.gantry_deg.tolist()):
                    by_angle[gantry_deg].append((plan, fields, direction, convolution))

        def angle_gy(gantry_deg: float) -> np.ndarray:
            dose_gy = np.zeros((len(plans), self.xyz_mm.shape[1]), np.float32)
            steps = self.depth_steps(gantry_deg)
            for plan, fields, direction, convolution in by_angle[gantry_deg]:
                view = View(self.xyz_mm, steps, gantry_deg, fields.collimator_deg)
                convolution.add_dose(fields.mu(direction), view, dose_gy[plan])
            return dose_gy

        total_gy = np.zeros((len(plans), self.xyz_mm.shape[1]))
        angles_deg = sorted(by_angle) if total_gy.size else []
        with _threads() as pool:
            for done, dose_gy in enumerate(pool.map(angle_gy, angles_deg), 1):
                total_gy += dose_gy
                on_direction(done, len(angles_deg))
        return total_gy


class DoseOperator:
    """Fluence [direction, row, column] in MU to dose [point], and its transpose, with no matrix.

    `gantry_deg` is [direction], and `collimator_deg` is that or one angle. The blurred fluence is tabulated every
    `node_mm`. It is quickest where neighbouring points follow each other.
    """

    def __init__(
        self,
        model: DoseModel,
        points_mm: np.ndarray,
        gantry_deg: np.ndarray,
        collimator_deg: np.ndarray | float,
        grid: FluenceGrid,
        node_mm: float = 2.5,
    ) -> None:
        probe = Probe(model, points_mm)
        self.grid = grid
        self._xyz_mm = probe.xyz_mm
        self._convolution = Convolution(model.beam, grid, node_mm)
        self._angles_deg = np.column_stack(np.broadcast_arrays(gantry_deg, collimator_deg)).tolist()
        distinct_deg, self._rays = np.unique(np.mod(gantry_deg, 360), return_inverse=True)
        with _threads() as pool:
            self._steps = np.array(list(pool.map(probe.depth_steps, distinct_deg.tolist())))

    def at(self, points: np.ndarray) -> "DoseOperator":
        """Return the same operator on some of its points."""
        part = copy.copy(self)
        part._xyz_mm = self._xyz_mm.take(points, axis=1)
        part._steps = self._steps.take(points, axis=1)
        return part

    def dose_gy(self, fluence_mu: np.ndarray) -> np.ndarray:
        fluence_mu = np.asarray(fluence_mu, np.float32)

        def part_gy(directions: np.ndarray) -> np.ndarray:
            dose_gy = np.zeros(self._xyz_mm.shape[1], np.float32)
            for direction in directions:
                self._convolution.add_dose(fluence_mu[direction], self._view(direction), dose_gy)
            return dose_gy

        with _threads() as pool:
            return np.sum(list(pool.map(part_gy, self._parts())), axis=0, dtype=float)

    def adjoint(self, by_dose: np.ndarray) -> np.ndarray:
        by_dose = np.ascontiguousarray(by_dose, np.float32)
        by_fluence = np.empty((len(self._rays), *self.grid.shape), np.float32)

        def fill(directions: np.ndarray) -> None:
            for direction in directions:
                by_fluence[direction] = self._convolution.adjoint(by_dose, self._view(direction))

        with _threads() as pool:
            list(pool.map(fill, self._parts()))
        return by_fluence

    def _parts(self) -> list[np.ndarray]:
        return np.array_split(np.arange(len(self._rays)), _PARTS)

    def _view(self, direction: int) -> View:
        return View(self._xyz_mm, self._steps[self._rays[direction]], *self._angles_deg[direction])
