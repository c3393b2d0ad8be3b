"""A beam fitted to measured open fields.

The fields are square. The source is 1,000 mm from the isocentre, which lies 100 mm deep in a flat phantom of water.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # which loads a subpackage on first use

from rtalloc.arc.maths.photon_beam import GAUSSIANS, REFERENCE_DEPTH_MM, SOURCE_MM, PhotonBeam, strip_shares

_LUNG_FROM_MM = 30.0
_LUNG_MM = 60.0
_LUNG_DENSITY = 0.25  # -750 HU
_EDGE_MM = 5.0  # a point is inside a field from this far within its edge
# Leaving the first guess by a factor of e costs as much as missing one point by this share. Sheets seldom reach into
# the build-up region, so that is held more firmly.
_PULLS = np.r_[[0.01] * GAUSSIANS, [0.005] * GAUSSIANS, 0.05, [0.01] * (GAUSSIANS - 1), 0.005, 0.005, 0.03, 0.03]
_LEAST_SIGMA_MM = 1.0
_MOST_SIGMA_MM = 200.0
_MOST_STEPS = 60  # so that a sheet that no beam fits is refused quickly


class OpenFields(NamedTuple):
    """Each is [measurement]."""

    has_lung: np.ndarray
    field_mm: np.ndarray  # the side, at the isocentre
    depth_mm: np.ndarray
    off_axis_mm: np.ndarray  # at that depth, along a side
    dose: np.ndarray  # in any one unit

    @property
    def magnification(self) -> np.ndarray:
        return SOURCE_MM / (SOURCE_MM - REFERENCE_DEPTH_MM + self.depth_mm)

    @property
    def radius_mm(self) -> np.ndarray:
        """From the axis, in the isocentre's plane."""
        return np.abs(self.off_axis_mm) * self.magnification

    @property
    def is_inside(self) -> np.ndarray:
        return self.radius_mm <= self.field_mm / 2 - _EDGE_MM

    def only(self, chosen: np.ndarray) -> "OpenFields":
        return OpenFields(*(column[chosen] for column in self))


def open_field_gy_per_mu(beam: PhotonBeam, fields: OpenFields, on_axis: bool = False) -> np.ndarray:
    """Return the beam's dose at each measurement, or on the axis at its depth, in closed form."""
    radius_mm = 0 * fields.radius_mm if on_axis else fields.radius_mm
    slant = np.hypot(1, radius_mm / SOURCE_MM)
    lung_mm = fields.has_lung * np.clip(fields.depth_mm - _LUNG_FROM_MM, 0, _LUNG_MM)
    water_mm = (fields.depth_mm - (1 - _LUNG_DENSITY) * lung_mm) * slant
    along = strip_shares(radius_mm, fields.field_mm, beam.sigmas_mm)
    across = strip_shares(0 * radius_mm, fields.field_mm, beam.sigmas_mm)
    at_isocentre = np.sum(beam.depth_gy_per_mu(water_mm) * along * across, axis=1)
    return at_isocentre * beam.off_axis_ratio(radius_mm) * (fields.magnification / slant) ** 2


def misfits(beam: PhotonBeam, fields: OpenFields, fitted: OpenFields | None = None) -> np.ndarray:
    """Return by how much the beam reads high: a share of the measurement inside a field, of the axis' dose outside.

    The unit of the measurements is taken from those that were `fitted`, by default all.
    """
    fitted = fitted or fields
    unit = np.mean((fitted.dose / open_field_gy_per_mu(beam, fitted).clip(1e-12))[fitted.is_inside])
    axis_dose = unit * open_field_gy_per_mu(beam, fields, on_axis=True)
    return (unit * open_field_gy_per_mu(beam, fields) - fields.dose) / np.where(
        fields.is_inside, fields.dose, axis_dose
    )


def fit_beam(fields: OpenFields, guess: PhotonBeam) -> PhotonBeam:
    """Return the beam of least squared misfits. What the measurements leave open stays as guessed."""
    guess = replace(guess, profile_mm=float(fields.radius_mm[fields.is_inside].max()))
    first = _to_numbers(guess)

    def residuals(numbers: np.ndarray) -> np.ndarray:
        return np.r_[misfits(_to_beam(numbers, guess), fields), _PULLS * (numbers - first)]

    low = first - 3
    high = first + 3
    low[:GAUSSIANS] = np.log(_LEAST_SIGMA_MM)
    high[:GAUSSIANS] = np.log(_MOST_SIGMA_MM)
    return _to_beam(scipy.optimize.least_squares(residuals, first, bounds=(low, high), max_nfev=_MOST_STEPS).x, guess)


def _to_numbers(beam: PhotonBeam) -> np.ndarray:
    positive = [*beam.sigmas_mm, *beam.weights, *beam.build_ups_mm, beam.attenuation_per_mm, beam.hardening_per_mm]
    return np.r_[np.log(positive), beam.profile]


def _to_beam(numbers: np.ndarray, like: PhotonBeam) -> PhotonBeam:
    *by_gaussian, attenuation, hardening = np.exp(numbers[:-2]).tolist()
    return replace(
        like,
        sigmas_mm=tuple(by_gaussian[:GAUSSIANS]),
        weights=tuple(by_gaussian[GAUSSIANS : 2 * GAUSSIANS]),
        build_ups_mm=tuple(by_gaussian[2 * GAUSSIANS :]),
        attenuation_per_mm=attenuation,
        hardening_per_mm=hardening,
        profile=(float(numbers[-2]), float(numbers[-1])),
    )
