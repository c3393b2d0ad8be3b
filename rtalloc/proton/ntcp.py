"""Complication probability of a course that mixes two plans. Every result is an array over 0..N proton fractions."""

from collections.abc import Iterable

import numpy as np
from scipy.special import expit, ndtr


def mixed_dose_gy(
    photon_gy: np.ndarray, proton_gy: np.ndarray, volume: np.ndarray, fractions: int, n: float = 1.0
) -> np.ndarray:
    """Return an organ's generalised equivalent uniform dose, which for `n = 1` is its mean dose."""
    shares, weight = np.arange(fractions + 1) / fractions, volume / volume.sum()
    if n == 1:
        return (1 - shares) * (weight @ photon_gy) + shares * (weight @ proton_gy)
    doses = []
    for share in shares:
        dose = np.maximum((1 - share) * photon_gy + share * proton_gy, 0)
        peak = dose.max() or 1.0  # relative to it, a high power cannot overflow
        doses.append(peak * (weight @ (dose / peak) ** (1 / n)) ** n)
    return np.array(doses)


def logistic(offset: float, terms: Iterable[tuple[float, np.ndarray]]) -> np.ndarray:
    """Each term is a coefficient and what it multiplies."""
    return expit(offset + sum(coefficient * values for coefficient, values in terms))


def lyman_kutcher_burman(eud_gy: np.ndarray, td50_gy: float, m: float) -> np.ndarray:
    return ndtr((eud_gy - td50_gy) / (m * td50_gy))
