"""What a machine makes of an arc: its time, and its fluence and dose at the true gantry angles."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtalloc.arc.control_points import Arc, overlap_mm
from rtalloc.arc.maths.beams import Beams
from rtalloc.arc.maths.gantry import eased_seconds
from rtalloc.arc.maths.model import Machine, mean_tip

_FAR_MM = 1e4
_JAW_PIECES = 8  # of an interval in which a jaw moves


class Fluence(NamedTuple):
    """The two shares are of all fluence inside the jaws. No beamlet exists there, so their dose is unknown."""

    mu: np.ndarray  # [beam, bixel]
    stray_share: float  # between the leaves
    leak_share: float  # through the leaves


def needed_seconds(arc: Arc, machine: Machine) -> dict[str, np.ndarray]:
    """Return the time [interval] that each of "gantry", "dose rate" and "leaves" would take alone, at full speed."""
    return {
        "gantry": np.abs(np.diff(arc.gantry_deg)) / machine.gantry_speed_deg_s,
        "dose rate": np.diff(arc.mu) / machine.dose_rate_mu_s,
        "leaves": arc.travel_mm / machine.leaf_speed_mm_s,
    }


def slowest_seconds(arc: Arc, machine: Machine) -> np.ndarray:
    """Return each interval's time at the pace of its slowest part, as if the gantry could change its speed at once."""
    return np.max(list(needed_seconds(arc, machine).values()), axis=0)


def seconds(arc: Arc, machine: Machine) -> np.ndarray:
    """Return each interval's time on a machine that runs as fast as it can, and brakes in time for a slow one."""
    return eased_seconds(slowest_seconds(arc, machine), arc.gantry_deg, machine)


def total_seconds(arcs: Sequence[Arc], machine: Machine) -> float:
    return round(sum(float(seconds(arc, machine).sum()) for arc in arcs), 9)


def at_points(arc: Arc, places: np.ndarray) -> Arc:
    """Return the same motion at other control points. Place 2.5 lies halfway between points 2 and 3."""
    before = np.minimum(places.astype(int), len(arc.mu) - 2)

    def between(values: np.ndarray) -> np.ndarray:
        return values[before] + ((values[before + 1] - values[before]).T * (places - before)).T

    return replace(
        arc,
        gantry_deg=between(arc.gantry_deg),
        mu=between(arc.mu),
        left_mm=between(arc.left_mm),
        right_mm=between(arc.right_mm),
        jaws_mm=between(arc.jaws_mm),
    )


def places_of(arc: Arc, gantry_deg: np.ndarray) -> np.ndarray:
    """Return the places at which an arc that turns one way passes these angles."""
    way = np.sign(arc.gantry_deg[-1] - arc.gantry_deg[0])
    return np.interp(way * gantry_deg, way * arc.gantry_deg, np.arange(len(arc.mu)))


def cut_at(arc: Arc, places: np.ndarray) -> Arc:
    """Return the same motion with control points at these places too, and so many that jaws hardly move between two."""
    moving = np.flatnonzero(np.diff(arc.jaws_mm, axis=0).any(axis=(1, 2)))
    pieces = moving[:, None] + np.arange(_JAW_PIECES) / _JAW_PIECES
    return at_points(arc, np.unique(np.r_[places, np.arange(len(arc.mu)), pieces.ravel()]))


def beamlet_mu(arc: Arc, beams: Beams, transmission: float) -> Fluence:
    """Return the MU of each beamlet: over the angles nearest to its beam, and the part of its area inside the jaws."""
    arc = cut_at(arc, places_of(arc, beams.handovers_deg(arc.gantry_deg[0], arc.gantry_deg[-1])))
    direct_mu, leaked_mu = _interval_mu(arc, beams, transmission)

    beam = beams.nearest((arc.gantry_deg[:-1] + arc.gantry_deg[1:]) / 2)
    has_beamlet = np.pad(beams.has_bixel().reshape(-1, *beams.shape)[beam], ((0, 0), (1, 1), (1, 1)))
    mu = np.zeros((len(beams.gantry_deg), *beams.shape))
    np.add.at(mu, beam, ((direct_mu + leaked_mu) * has_beamlet)[:, 1:-1, 1:-1])
    given_mu = max(direct_mu.sum() + leaked_mu.sum(), 1e-300)
    return Fluence(
        mu=mu.reshape(len(mu), -1),
        stray_share=float(direct_mu[~has_beamlet].sum() / given_mu),
        leak_share=float(leaked_mu[~has_beamlet].sum() / given_mu),
    )


def _interval_mu(arc: Arc, beams: Beams, transmission: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the MU between the leaves and through them, each as [interval, row + 2, column + 2].

    A ring of cells around the map takes what falls outside it.
    """
    x_edges_mm, y_edges_mm = (np.r_[-_FAR_MM, beams.edges_mm(axis), _FAR_MM] for axis in (0, 1))
    between_leaves, between_jaws = lit_mu_mm2(arc, x_edges_mm, y_edges_mm)
    return between_leaves / beams.bixel_mm**2, transmission * (between_jaws - between_leaves) / beams.bixel_mm**2


def lit_mu_mm2(arc: Arc, x_edges_mm: np.ndarray, y_edges_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return MU times each cell's area between the leaves, and between the jaws, each as [interval, row, column]."""
    jaws_mm = (arc.jaws_mm[:-1] + arc.jaws_mm[1:]) / 2
    x_mm = np.clip(x_edges_mm, jaws_mm[:, 0, :1], jaws_mm[:, 0, 1:])
    y_mm = np.clip(y_edges_mm, jaws_mm[:, 1, :1], jaws_mm[:, 1, 1:])
    open_mm = np.diff(mean_tip(arc.right_mm, x_mm[:, None]) - mean_tip(arc.left_mm, x_mm[:, None])).clip(0)
    height_mm = np.array([overlap_mm(edges_mm, arc.leaf_edges_mm) for edges_mm in y_mm])
    mu = np.diff(arc.mu)[:, None, None]
    return height_mm @ (mu * open_mm), mu * np.diff(y_mm)[..., None] * np.diff(x_mm)[:, None]


def course_dose(
    arcs: Sequence[Arc], beams: Sequence[Beams], transmission: float, fractions: int, voxels: np.ndarray
) -> np.ndarray:
    """Return the whole course's Gy, as [voxel]. `beams` has an entry for each arc."""
    doses_gy = []
    for arc, arc_beams in zip(arcs, beams, strict=True):
        mu = beamlet_mu(arc, arc_beams, transmission).mu
        doses_gy.append(arc_beams.total_doses(mu[None], voxels)[:, 0])
    return fractions * np.sum(doses_gy, axis=0)
