"""The beams of an anatomy: its own dose matrices, or else the built-in pencil beam."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from threading import Lock

import numpy as np
from scipy import sparse

from rtalloc import limits
from rtalloc.arc.files.anatomy import Anatomy
from rtalloc.arc.maths import pencil_beam
from rtalloc.arc.maths.beams import Beams
from rtalloc.errors import InputError

_TARGET_MARGIN_MM = 6.0  # gives about the beamlets that CORT has for its TG119 case


def stored_beams(anatomy: Anatomy) -> Beams:
    beams = anatomy.beams
    angles = np.array([beam.gantry_deg for beam in beams])
    for index, beam in enumerate(beams):
        if beam.gantry_deg % 360 in angles[:index] % 360:
            raise InputError(f"{beam.place}: another beam has the same gantry angle. Remove one of them.")
    shape, bixels = _on_one_map([beam.beamlets_mm for beam in beams], anatomy.bixel_mm, lambda n: beams[n].place)
    reading = Lock()  # the readers of MAT files are not made for threads

    def dose(beam: int, voxels: np.ndarray) -> sparse.csr_array:
        with reading:
            matrix = beams[beam].dose()
        return matrix[voxels].tocsr()

    return Beams(angles, anatomy.bixel_mm, shape, bixels, dose)


def water(anatomy: Anatomy, body: str, target: np.ndarray) -> pencil_beam.Body:
    inside_mm = anatomy.grid.positions_mm(np.r_[anatomy.voxels(body), target])
    if np.abs(inside_mm).max() > 0.6 * pencil_beam.SOURCE_MM:
        fix = "Check the isocentre, and that a CORT grid file is in cm."
        raise InputError(f"{anatomy.path}: the body reaches over 60 cm from the isocentre. {fix}")
    return pencil_beam.Body.from_voxels(inside_mm, anatomy.grid.room_step_mm)


def pencil_beams(
    anatomy: Anatomy, body: pencil_beam.Body, target: np.ndarray, collimators_deg: list[float]
) -> list[tuple[Beams, Beams]]:
    """Return for each collimator angle the beamlets that cover the target, and those of the whole map around them."""
    target_mm, angles = anatomy.grid.positions_mm(target), np.arange(pencil_beam.BEAMS) * 360 / pencil_beam.BEAMS
    centres_mm = [
        pencil_beam.covering_beamlets(target_mm, angle, _TARGET_MARGIN_MM, collimator_deg)
        for collimator_deg in collimators_deg
        for angle in angles
    ]
    shape, bixels = _on_one_map(centres_mm, pencil_beam.BIXEL_MM, lambda beam: str(anatomy.path))
    positions_mm = lru_cache(maxsize=1)(lambda voxels: anatomy.grid.positions_mm(np.frombuffer(voxels, np.int64)))

    def pair(first: int, collimator_deg: float) -> tuple[Beams, Beams]:
        def dose(beam: int, voxels: np.ndarray) -> sparse.csr_array:
            points_mm = positions_mm(voxels.astype(np.int64).tobytes())
            return pencil_beam.beam_dose(body, points_mm, angles[beam], centres_mm[first + beam], collimator_deg)

        whole = pencil_beam.field_beams(body, anatomy.grid.positions_mm, shape, collimator_deg)
        return replace(whole, bixels=bixels[first : first + len(angles)], dose=dose), whole

    return [pair(index * len(angles), collimator_deg) for index, collimator_deg in enumerate(collimators_deg)]


def _on_one_map(
    centres_mm: list[np.ndarray], bixel_mm: float, place: Callable[[int], str]
) -> tuple[tuple[int, int], list[np.ndarray]]:
    """Return the smallest map around the isocentre that holds all beamlets, and each beam's bixels on it."""
    columns, rows = (round(2 * reach / bixel_mm) + 1 for reach in np.abs(np.vstack(centres_mm)).max(axis=0))
    what = f"{place(0)}, bixels of {bixel_mm:g} mm in all beams"
    limits.require_within(len(centres_mm) * rows * columns, limits.BEAM_BIXELS, what, "Check the beamlets' positions.")
    bixels = []
    for beam, centres in enumerate(centres_mm):
        index = centres / bixel_mm + (np.array([columns, rows]) - 1) / 2
        column, row = np.round(index).astype(int).T
        bixels.append(row * columns + column)
        if np.abs(index - np.round(index)).max() > 0.02 or len(np.unique(bixels[-1])) < len(centres):
            raise InputError(
                f"{place(beam)}: the beamlets are not distinct squares of one {bixel_mm:g} mm grid that is symmetric "
                "about the isocentre and shared by all beams. Calculate the matrices on such a grid."
            )
    return (rows, columns), bixels
