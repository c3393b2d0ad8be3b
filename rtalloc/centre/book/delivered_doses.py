"""The doses that a patient under way has had, as the four sums of `bed.maths.model`."""

import math
from collections.abc import Iterable

import numpy as np

from rtalloc.bed.settings import Protocol
from rtalloc.formats.samples import MODALITIES
from rtalloc.formats.sheets import Row

# BED needs the mean square of the doses as well as their mean. The second column may be blank if all were equal.
COLUMNS = tuple(f"delivered_{modality}_{kind}_gy" for modality in MODALITIES for kind in ("dose", "rms"))
COURSE_DOSE_FACTOR = 1.5  # a delivered dose this far over the highest dose per fraction is taken for a total


def fraction_sums(fractions: Iterable[tuple[str, float]]) -> np.ndarray:
    """Those of single fractions, each a modality and a dose."""
    sums = np.zeros((2, 2))
    for modality, dose_gy in fractions:
        sums[MODALITIES.index(modality)] += dose_gy, dose_gy**2
    return sums.ravel()


def roster_sums(row: Row, photons: int, protons: int, rules: Protocol) -> np.ndarray:
    """Those of the fractions that a roster row stands for."""
    return np.concatenate([_column_sums(row, "photon", photons, rules), _column_sums(row, "proton", protons, rules)])


def _column_sums(row: Row, modality: str, count: int, rules: Protocol) -> tuple[float, float]:
    """Return the sum of so many fractions' doses, and that of their squares."""
    mean_column = f"delivered_{modality}_dose_gy"
    rms_column = f"delivered_{modality}_rms_gy"
    mean_gy = 0.0 if row.blank(mean_column) else row.number(mean_column, minimum=0)
    rms_gy = mean_gy if row.blank(rms_column) else row.number(rms_column, minimum=0)
    if count and not mean_gy:
        raise row.error(mean_column, f"{count} {modality} fractions are past. Give their dose per fraction.")
    if mean_gy and not count:
        raise row.error(mean_column, f"no {modality} fraction is past. Clear it, or check the counts and dates.")
    if mean_gy > COURSE_DOSE_FACTOR * max(rules.photon_dose_gy + rules.proton_dose_gy):
        raise row.error(mean_column, f"{mean_gy:g} is far over the highest allowed dose. Give Gy per fraction.")
    if not mean_gy * (1 - 1e-9) <= rms_gy <= mean_gy * math.sqrt(count) * (1 + 1e-9):
        raise row.error(rms_column, f"{rms_gy:g} does not fit a mean of {mean_gy:g}. Clear it for equal doses.")
    return count * mean_gy, count * rms_gy**2
