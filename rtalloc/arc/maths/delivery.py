"""What a machine makes of an arc: its time, and its fluence and dose at the true gantry angles."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtalloc.arc.control_points import Arc, overlap_mm
from rtalloc.arc.maths.beams import Beams
from rtalloc.arc.maths.model import Machine, mean_tip

_FAR_MM = 1e4
_JAW_PIECES = 8  # of an interval in which a jaw moves


class Fluence(NamedTuple):
    """The two shares are of all fluence inside the jaws. No beamlet exists there, so their dose is unknown."""

    mu: np.ndarray  # [beam, bixel]
    stray_share: float  # between the leaves
    leak_share: float  # through the leaves


def seconds(arc: Arc, machine: Machine) -> np.ndarray:
    """Return the time of each interval, on a machine that runs as fast as its gantry, dose rate and leaves allow."""
    travel_mm = np.abs(np.diff([arc.left_mm, arc.right_mm], axis=1)).max(axis=(0, 2))
    beam_s = np.diff(arc.mu) / machine.dose_rate_mu_s
    gantry_s = np.abs(np.diff(arc.gantry_deg)) / machine.gantry_speed_deg_s
    return np.max([travel_mm / machine.leaf_speed_mm_s, beam_s, gantry_s], axis=0)


def at_points(arc: Arc, places: np.ndarray) -> Arc:
    """Return the same motion at other control points. Place 2.5 lies halfway between points 2 and 3."""
    before = np.minimum(places.astype(int), len(arc.mu) - 2)

    def between(values: np.ndarray) -> np.ndarray:
        return values[before] + ((values[before + 1] - values[before]).T * (places - before)).T

    names = ("gantry_deg", "mu", "left_mm", "right_mm", "jaws_mm")
    return replace(arc, **{name: between(getattr(arc, name)) for name in names})  # type: ignore[arg-type]


def places_of(arc: Arc, gantry_deg: np.ndarray) -> np.ndarray:
    """Return the places at which an arc that turns one way passes these angles."""
    way = np.sign(arc.gantry_deg[-1] - arc.gantry_deg[0])
    return np.interp(way * gantry_deg, way * arc.gantry_deg, np.arange(len(arc.mu)))


def beamlet_mu(arc: Arc, beams: Beams, transmission: float) -> Fluence:
    """Return the MU of each beamlet: over the angles nearest to its beam, and the part of its area inside the jaws."""
    pieces = _JAW_PIECES if np.ptp(arc.jaws_mm, axis=0).any() else 1
    handovers = places_of(arc, beams.handovers_deg(arc.gantry_deg[0], arc.gantry_deg[-1]))
    arc = at_points(arc, np.union1d(handovers, np.arange((len(arc.mu) - 1) * pieces + 1) / pieces))
    jaws_mm = (arc.jaws_mm[:-1] + arc.jaws_mm[1:]) / 2
    # A ring of cells around the map takes what falls outside it.
    x_mm, y_mm = (
        np.clip(np.r_[-_FAR_MM, beams.edges_mm(axis), _FAR_MM], jaws_mm[:, axis, :1], jaws_mm[:, axis, 1:])
        for axis in (0, 1)
    )
    open_mm = np.diff(mean_tip(arc.right_mm, x_mm[:, None]) - mean_tip(arc.left_mm, x_mm[:, None])).clip(0)
    high_mm = np.array([overlap_mm(edges_mm, arc.leaf_edges_mm) for edges_mm in y_mm])
    per_area = np.diff(arc.mu)[:, None, None] / beams.bixel_mm**2
    direct = per_area * (high_mm @ open_mm)
    leaked = transmission * (per_area * np.diff(y_mm)[..., None] * np.diff(x_mm)[:, None] - direct)

    beam = beams.nearest((arc.gantry_deg[:-1] + arc.gantry_deg[1:]) / 2)
    known = np.pad(beams.has_bixel().reshape(-1, *beams.shape)[beam], ((0, 0), (1, 1), (1, 1)))
    mu = np.zeros((len(beams.gantry_deg), *beams.shape))
    np.add.at(mu, beam, ((direct + leaked) * known)[:, 1:-1, 1:-1])
    given = max(direct.sum() + leaked.sum(), 1e-300)
    return Fluence(mu.reshape(len(mu), -1), float(direct[~known].sum() / given), float(leaked[~known].sum() / given))


def course_dose(
    arcs: Sequence[Arc], beams: Sequence[Beams], transmission: float, fractions: int, voxels: np.ndarray
) -> np.ndarray:
    """Return the whole course's Gy in these voxels. `beams` has an entry for each arc."""
    doses = [
        each.total_doses(beamlet_mu(arc, each, transmission).mu[None], voxels)[:, 0]
        for arc, each in zip(arcs, beams, strict=True)
    ]
    return fractions * np.sum(doses, axis=0)
