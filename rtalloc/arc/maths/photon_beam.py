"""A photon beam in water: a pencil of four Gaussians, each of which builds up and falls off with depth.

The narrow one is the penumbra, and the broad ones are scatter. Splitting a pencil into a few profiles times a few depth
curves follows Bortfeld, Schlegel and Rhein (1993). Lateral lengths are taken in the isocentre's plane.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

SOURCE_MM = 1000.0
GAUSSIANS = 4
REFERENCE_DEPTH_MM = 100.0
_REFERENCE_FIELD_MM = 100.0


@dataclass(frozen=True)
class PhotonBeam:
    sigmas_mm: tuple[float, ...]  # of each Gaussian
    weights: tuple[float, ...]  # only their ratios count
    build_ups_mm: tuple[float, ...]
    attenuation_per_mm: float
    hardening_per_mm: float
    profile: tuple[float, float] = (0.0, 0.0)  # the log of the off-axis ratio, by the radius in dm and by its square
    profile_mm: float = 0.0  # the ratio is held beyond this radius, where nothing was measured
    gy_per_mu: float = 0.01  # at the isocentre, 100 mm deep, in a field of 100 × 100 mm

    def depth_gy_per_mu(self, depth_mm: np.ndarray) -> np.ndarray:
        """Return each Gaussian's dose in an endless field, at the isocentre's distance, as [depth, Gaussian]."""
        in_field = strip_shares(np.zeros(1), _REFERENCE_FIELD_MM, self.sigmas_mm) ** 2
        reference = np.sum(self._depth_curves(np.array([REFERENCE_DEPTH_MM])) * in_field)
        return self.gy_per_mu / reference * self._depth_curves(depth_mm)

    def _depth_curves(self, depth_mm: np.ndarray) -> np.ndarray:
        left = np.exp(-self.attenuation_per_mm * depth_mm / (1 + self.hardening_per_mm * depth_mm))
        built_up = -np.expm1(-depth_mm[:, None] / self.build_ups_mm)
        return left[:, None] * built_up * self.weights

    def off_axis_ratio(self, radius_mm: np.ndarray) -> np.ndarray:
        radius_dm = np.minimum(radius_mm, self.profile_mm) / 100
        return np.exp(self.profile[0] * radius_dm + self.profile[1] * radius_dm**2)


def strip_shares(off_axis_mm: np.ndarray, width_mm: np.ndarray | float, sigmas_mm: tuple[float, ...]) -> np.ndarray:
    """Return how much of each Gaussian around each point lies in a strip about the axis, as [point, Gaussian]."""
    high_mm = width_mm / 2 - off_axis_mm
    low_mm = -width_mm / 2 - off_axis_mm
    return ndtr(high_mm[:, None] / sigmas_mm) - ndtr(low_mm[:, None] / sigmas_mm)


# Fitted to fields of 30 to 110 mm from pyRadPlan 0.10.2 (BSD-3-Clause): its photon pencil beam, with its generic 6 MV
# machine. That engine cuts scatter off at 50 mm, so the fit also takes a real beam's output at 200, 300 and 400 mm.
GENERIC_BEAM = PhotonBeam(
    sigmas_mm=(3.0, 20.1, 20.6, 100.0),
    weights=(0.904, 0.097, 0.390, 0.535),
    build_ups_mm=(2.92, 3.99, 238.0, 175.0),
    attenuation_per_mm=0.004941,
    hardening_per_mm=0.000189,
)
