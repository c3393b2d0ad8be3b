"""From the fluence of one direction to dose at points, and the same steps backwards.

The fluence is blurred by each of the beam's Gaussians. A Gaussian is separable, so that is two matrix products. The
results are tabulated on nodes, close together over the field and ever further apart in the scatter around it. A point's
dose is a bilinear look-up in those tables, weighted by the depth curves.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from rtalloc.arc.maths.density import sin_cos
from rtalloc.arc.maths.photon_beam import GAUSSIANS, SOURCE_MM, PhotonBeam
from rtalloc.arc.maths.quads import add_bilinear, weighted_bilinear
from rtalloc.compiled import compiled

_DEPTH_STEP_MM = 0.2
_DEEPEST_MM = 1500.0
# Beyond the close nodes, a point that is d further out lies _FAR_NODES * d / (d + _FAR_MM) nodes further out.
_FAR_NODES = 19
_FAR_MM = 85.0
_NEAR_SIGMAS = 4.5  # of the narrowest Gaussian: the close nodes reach this far around the fluence
_LEAST_SHARE = 1e-9  # smaller ones would give subnormal products, which are slow
_BATCH = 1024  # points whose places stay in the processor's cache


class FluenceGrid(NamedTuple):
    """Rising edges at the isocentre, in the collimator's axes. Leaves travel along x, from column to column."""

    x_edges_mm: np.ndarray
    y_edges_mm: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y_edges_mm) - 1, len(self.x_edges_mm) - 1


class View(NamedTuple):
    """Points as one direction sees them."""

    xyz_mm: np.ndarray  # float32 [axis, point]
    depth_steps: np.ndarray  # [point], from `depth_steps`
    gantry_deg: float
    collimator_deg: float


def depth_steps(depth_mm: np.ndarray) -> np.ndarray:
    return (np.minimum(depth_mm, _DEEPEST_MM) * (1 / _DEPTH_STEP_MM) + 0.5).astype(np.uint16)


@lru_cache(maxsize=4)
def depth_table(beam: PhotonBeam) -> np.ndarray:
    """Return the beam's Gy/MU in an endless field, as [depth step, Gaussian]."""
    return beam.depth_gy_per_mu(np.arange(0, _DEEPEST_MM + 1, _DEPTH_STEP_MM)).astype(np.float32)


class Convolution:
    def __init__(self, beam: PhotonBeam, grid: FluenceGrid, node_mm: float) -> None:
        x_nodes, self._x_blur = _axis(beam, grid.x_edges_mm, node_mm)
        y_nodes, self._y_blur = _axis(beam, grid.y_edges_mm, node_mm)
        self._nodes = np.array([x_nodes, y_nodes], np.float32)
        self._shape = self._y_blur.shape[1], self._x_blur.shape[1], GAUSSIANS
        self._curves = depth_table(beam)
        self._ratios = beam.off_axis_ratio(np.arange(math.ceil(beam.profile_mm) + 2)).astype(np.float32)

    def add_dose(self, fluence_mu: np.ndarray, view: View, dose_gy: np.ndarray) -> None:
        """Add the dose of float32 MU [row, column] to float32 [point]."""
        tables = _interleaved(self._y_blur @ fluence_mu @ self._x_blur.mT)
        _add_dose(tables, self._curves, view.depth_steps, self._geometry(view), dose_gy)

    def adjoint(self, by_dose: np.ndarray, view: View) -> np.ndarray:
        """Return the slope by fluence [row, column], from that by dose, float32 [point]."""
        tables = np.zeros(self._shape, np.float32)
        _add_slope(tables, self._curves, view.depth_steps, self._geometry(view), by_dose)
        return (self._y_blur.mT @ _planar(tables) @ self._x_blur).sum(axis=0)

    def _geometry(self, view: View) -> tuple[np.ndarray, ...]:
        turns = np.array([*sin_cos(view.gantry_deg), *sin_cos(view.collimator_deg)], np.float32)
        return view.xyz_mm, turns, self._nodes, self._ratios


def _axis(beam: PhotonBeam, edges_mm: np.ndarray, node_mm: float) -> tuple[list[float], np.ndarray]:
    """Return the nodes as `_node_place` takes them, and each cell's share in each, as [Gaussian, node, cell]."""
    margin_mm = _NEAR_SIGMAS * min(beam.sigmas_mm)
    first = math.floor((edges_mm[0] - margin_mm) / node_mm)
    last = math.ceil((edges_mm[-1] + margin_mm) / node_mm)
    near_mm = np.arange(first, last + 1) * node_mm
    far_mm = _FAR_MM / (_FAR_NODES / np.arange(1, _FAR_NODES) - 1)
    nodes_mm = np.r_[near_mm[0] - far_mm[::-1], near_mm, near_mm[-1] + far_mm]

    # A bilinear look-up adds a variance of a sixth of the spacing squared, so the Gaussians leave that out.
    variances = np.square(beam.sigmas_mm)[:, None]
    sigmas_mm = np.sqrt(np.maximum(variances - np.gradient(nodes_mm) ** 2 / 6, variances / 4))
    shares = np.diff(ndtr((edges_mm - nodes_mm[:, None]) / sigmas_mm[..., None]))
    shares[shares < _LEAST_SHARE] = 0
    return [near_mm[0], near_mm[-1], 1 / node_mm, len(nodes_mm) - 1.5], shares.astype(np.float32)


@compiled(nogil=True)
def _interleaved(planes: np.ndarray) -> np.ndarray:
    """Return [Gaussian, row, column] as [row, column, Gaussian]."""
    tables = np.empty((planes.shape[1], planes.shape[2], GAUSSIANS), np.float32)
    flat = tables.ravel()
    by_gaussian = planes.reshape(GAUSSIANS, -1)
    for node in range(by_gaussian.shape[1]):
        for gaussian in range(GAUSSIANS):
            flat[GAUSSIANS * node + gaussian] = by_gaussian[gaussian, node]
    return tables


@compiled(nogil=True)
def _planar(tables: np.ndarray) -> np.ndarray:
    """Return [row, column, Gaussian] as [Gaussian, row, column]."""
    planes = np.empty((GAUSSIANS, tables.shape[0], tables.shape[1]), np.float32)
    flat = tables.ravel()
    by_gaussian = planes.reshape(GAUSSIANS, -1)
    for node in range(by_gaussian.shape[1]):
        for gaussian in range(GAUSSIANS):
            by_gaussian[gaussian, node] = flat[GAUSSIANS * node + gaussian]
    return planes


@compiled(inline="always", error_model="numpy")
def _node_place(mm: np.float32, nodes: tuple[np.float32, ...]) -> np.float32:
    low_mm, high_mm, per_mm, last = nodes
    near_mm = min(max(mm, low_mm), high_mm)
    beyond = np.float32(_FAR_NODES) * (mm - near_mm) / (abs(mm - near_mm) + np.float32(_FAR_MM))
    place = np.float32(_FAR_NODES - 1) + (near_mm - low_mm) * per_mm + beyond
    return min(max(place, np.float32(0)), last)


@compiled(nogil=True, error_model="numpy")
def _places(geometry: tuple[np.ndarray, ...], start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return some points' columns and rows among the nodes, and their factors for distance and off-axis ratio."""
    xyz_mm, turns, nodes, ratios = geometry
    sin, cos, collimator_sin, collimator_cos = turns
    x_nodes = nodes[0, 0], nodes[0, 1], nodes[0, 2], nodes[0, 3]
    y_nodes = nodes[1, 0], nodes[1, 1], nodes[1, 2], nodes[1, 3]
    x, y, z = xyz_mm[0, start:stop], xyz_mm[1, start:stop], xyz_mm[2, start:stop]
    columns = np.empty(len(x), np.float32)
    rows = np.empty(len(x), np.float32)
    factors = np.empty(len(x), np.float32)
    radii_mm = np.empty(len(x), np.float32)
    source_mm = np.float32(SOURCE_MM)
    for point in range(len(x)):
        ahead_mm = source_mm - x[point] * sin - z[point] * cos
        across_mm = x[point] * cos - z[point] * sin
        aside_mm2 = across_mm * across_mm + y[point] * y[point]
        scale = source_mm / ahead_mm
        columns[point] = _node_place((across_mm * collimator_cos + y[point] * collimator_sin) * scale, x_nodes)
        rows[point] = _node_place((y[point] * collimator_cos - across_mm * collimator_sin) * scale, y_nodes)
        factors[point] = source_mm * source_mm / (ahead_mm * ahead_mm + aside_mm2)
        radii_mm[point] = np.sqrt(aside_mm2) * scale
    if len(ratios) > 2:
        for point in range(len(x)):
            factors[point] *= ratios[min(np.uint32(radii_mm[point] + np.float32(0.5)), np.uint32(len(ratios) - 1))]
    return columns, rows, factors


@compiled(nogil=True)
def _add_dose(
    tables: np.ndarray, curves: np.ndarray, steps: np.ndarray, geometry: tuple[np.ndarray, ...], dose_gy: np.ndarray
) -> None:
    for start in range(0, len(steps), _BATCH):
        columns, rows, factors = _places(geometry, start, start + _BATCH)
        for point in range(len(rows)):
            at = np.uint64(start + point)
            dose_gy[at] += factors[point] * weighted_bilinear(tables, rows[point], columns[point], curves, steps[at])


@compiled(nogil=True)
def _add_slope(
    tables: np.ndarray, curves: np.ndarray, steps: np.ndarray, geometry: tuple[np.ndarray, ...], by_dose: np.ndarray
) -> None:
    for start in range(0, len(steps), _BATCH):
        columns, rows, factors = _places(geometry, start, start + _BATCH)
        for point in range(len(rows)):
            at = np.uint64(start + point)
            add_bilinear(tables, rows[point], columns[point], curves, steps[at], factors[point] * by_dose[at])
