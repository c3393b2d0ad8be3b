"""Dose-volume metrics, as limits and `rtalloc inspect` write them."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rtalloc.errors import InputError

Kind = Literal["mean", "max", "min", "hottest", "coldest", "volume"]

_NUMBER = r"([0-9]{1,7}(?:\.[0-9]{1,9})?|\.[0-9]{1,9})"
_STATISTICS: dict[str, Kind] = {"dmean": "mean", "dmax": "max", "dmin": "min"}


@dataclass(frozen=True)
class Metric:
    text: str
    kind: Kind
    amount: float = 0.0  # the volume of a D or DC metric, or the dose in Gy of a V metric
    unit: str = ""  # of the volume: "%" or "cc"

    def volume_cc(self, total_cc: float) -> float:
        """The volume that may be above the dose (hottest), or must be under it (coldest)."""
        return self.amount * total_cc / 100 if self.unit == "%" else self.amount

    def evaluate(self, dose_gy: np.ndarray, volume_cc: np.ndarray) -> float:
        """The value in Gy, or a V metric's volume.

        A structure with less than the metric's volume has a hottest dose of 0 and a coldest dose of infinity.
        """
        total_cc = float(volume_cc.sum())
        if self.kind == "mean":
            return float(dose_gy @ volume_cc / total_cc)
        if self.kind in ("max", "min"):
            return float(dose_gy.max() if self.kind == "max" else dose_gy.min())
        if self.kind == "volume":
            reached_cc = float(volume_cc[dose_gy >= self.amount * (1 - 1e-6)].sum())  # grids are single precision
            return 100 * reached_cc / total_cc if self.unit == "%" else reached_cc
        under_cc = self.volume_cc(total_cc)
        rounding_cc = 1e-9 * total_cc
        if self.kind == "hottest":
            under_cc = total_cc - under_cc
            if under_cc < -rounding_cc:
                return 0.0
        order = np.argsort(dose_gy)
        rank = np.searchsorted(np.cumsum(volume_cc[order]), under_cc - rounding_cc)
        return float(dose_gy[order[rank]]) if rank < len(order) else float("inf")


def parse_metric(text: str) -> Metric:
    plain = re.sub(r"(?<![0-9.])\s+|\s+(?![\s0-9.])", "", text.strip()[:80]).lower()
    plain = re.sub(r"(cm3|cm³|ml)$", "cc", plain)
    if plain in _STATISTICS:
        return Metric(text.strip(), _STATISTICS[plain])
    if found := re.fullmatch(rf"v{_NUMBER}gy(%|cc)?", plain):
        return Metric(text.strip(), "volume", float(found[1]), found[2] or "cc")
    if found := re.fullmatch(rf"(dc?){_NUMBER}(%|cc)", plain):
        if found[3] == "%" and float(found[2]) > 100:
            raise InputError(f"The metric '{text}' asks for more than the whole structure. Use at most 100%.")
        return Metric(text.strip(), "hottest" if found[1] == "d" else "coldest", float(found[2]), found[3])
    raise InputError(
        f"'{text[:80]}' is not a metric. Write Dmean, Dmax, Dmin, or the like of D95%, D0.5cc, DC700cc, V20Gy (in cc) "
        "or V20Gy%, with its unit and a decimal point."
    )
