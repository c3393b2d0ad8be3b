"""The beams of an anatomy: its own dose matrices, or else coarse ones from the dose model."""

from threading import Lock

import numpy as np
from scipy import sparse

from rtalloc import limits
from rtalloc.arc.files.anatomy import Anatomy
from rtalloc.arc.files.plan_template import SAME_MM
from rtalloc.arc.maths import pencil_beam
from rtalloc.arc.maths.beams import Beams
from rtalloc.arc.maths.model import Machine
from rtalloc.arc.maths.photon_dose import DoseModel
from rtalloc.errors import InputError

_TARGET_MARGIN_MM = 6.0  # gives about the beamlets that CORT has for its TG119 case
_FINE_BIXEL_MM = 5.0
_SMALL_TARGET_CC = 60.0
_FINE_FIELD_MM2 = 150.0**2


def stored_beams(anatomy: Anatomy) -> Beams:
    beams = anatomy.beams
    angles_deg = np.array([beam.gantry_deg for beam in beams])
    for index, beam in enumerate(beams):
        if beam.gantry_deg % 360 in angles_deg[:index] % 360:
            raise InputError(f"{beam.place}: another beam has the same gantry angle. Remove one of them.")
    shape = _map_shape([beam.beamlets_mm for beam in beams], anatomy.bixel_mm, beams[0].place)
    bixels = [_bixels(beam.beamlets_mm, shape, anatomy.bixel_mm, beam.place) for beam in beams]
    reading = Lock()  # the readers of MAT files are not made for threads

    def dose(beam: int, voxels: np.ndarray) -> sparse.csr_array:
        with reading:
            matrix = beams[beam].dose()
        return matrix[voxels].tocsr()

    return Beams(angles_deg, anatomy.bixel_mm, shape, bixels, dose)


def chosen_bixel_mm(anatomy: Anatomy, targets: list[np.ndarray], machine: Machine) -> float:
    """Return the size of a refined plan's beamlets. `targets` has the voxels of each.

    A small target is worth finer ones, if the leaves can follow them and the field does not need too many.
    """
    is_small = min(map(len, targets)) * anatomy.grid.voxel_cc < _SMALL_TARGET_CC
    has_narrow_leaves = np.diff(machine.leaf_edges_mm).min(initial=np.inf) <= _FINE_BIXEL_MM + SAME_MM
    x_mm, y_mm, z_mm = anatomy.grid.positions_mm(np.concatenate(targets)).T
    field_mm2 = 4 * np.hypot(x_mm, z_mm).max() * np.abs(y_mm).max()
    return _FINE_BIXEL_MM if is_small and has_narrow_leaves and field_mm2 <= _FINE_FIELD_MM2 else pencil_beam.BIXEL_MM


def pencil_beams(
    anatomy: Anatomy, model: DoseModel, target: np.ndarray, collimators_deg: list[float], bixel_mm: float
) -> dict[float, tuple[Beams, Beams]]:
    """Return by collimator angle the beamlets that cover the target, and those of the whole map around them."""
    locate = anatomy.grid.positions_mm
    place = str(anatomy.path)
    target_mm = locate(target)
    covering_mm = {angle_deg: _covering_mm(target_mm, angle_deg, bixel_mm) for angle_deg in collimators_deg}
    every_beam_mm = [centres_mm for by_beam in covering_mm.values() for centres_mm in by_beam]
    shape = _map_shape(every_beam_mm, bixel_mm, place)
    whole_map_mm = (np.argwhere(np.ones(shape)) - (np.array(shape) - 1) / 2)[:, ::-1] * bixel_mm

    def beams(by_beam_mm: list[np.ndarray], collimator_deg: float) -> Beams:
        bixels = [_bixels(centres_mm, shape, bixel_mm, place) for centres_mm in by_beam_mm]
        dose = pencil_beam.dose_of_beams(model, locate, by_beam_mm, collimator_deg, bixel_mm)
        return Beams(pencil_beam.ANGLES_DEG, bixel_mm, shape, bixels, dose, collimator_deg)

    return {
        angle_deg: (beams(by_beam_mm, angle_deg), beams([whole_map_mm] * len(by_beam_mm), angle_deg))
        for angle_deg, by_beam_mm in covering_mm.items()
    }


def _covering_mm(target_mm: np.ndarray, collimator_deg: float, bixel_mm: float) -> list[np.ndarray]:
    """Return for each of the pencil beam's angles its beamlets' centres, as [beamlet, (x, y)]."""
    return [
        pencil_beam.covering_beamlets(target_mm, gantry_deg, _TARGET_MARGIN_MM, collimator_deg, bixel_mm)
        for gantry_deg in pencil_beam.ANGLES_DEG
    ]


def _map_shape(centres_mm: list[np.ndarray], bixel_mm: float, place: str) -> tuple[int, int]:
    """Return the rows and columns of the smallest map around the isocentre that holds every beam's beamlets."""
    columns, rows = (round(2 * reach_mm / bixel_mm) + 1 for reach_mm in np.abs(np.vstack(centres_mm)).max(axis=0))
    what = f"{place}, bixels of {bixel_mm:g} mm in all beams"
    limits.require_within(len(centres_mm) * rows * columns, limits.BEAM_BIXELS, what, "Check the beamlets' positions.")
    return rows, columns


def _bixels(centres_mm: np.ndarray, shape: tuple[int, int], bixel_mm: float, place: str) -> np.ndarray:
    """Return the bixel of each of one beam's beamlets, numbered row by row."""
    rows, columns = shape
    index = centres_mm / bixel_mm + (np.array([columns, rows]) - 1) / 2
    column, row = np.round(index).astype(int).T
    bixels = row * columns + column
    if np.abs(index - np.round(index)).max() > 0.02 or len(np.unique(bixels)) < len(bixels):
        raise InputError(
            f"{place}: the beamlets are not distinct squares of one {bixel_mm:g} mm grid that is symmetric "
            "about the isocentre and shared by all beams. Calculate the matrices on such a grid."
        )
    return bixels
