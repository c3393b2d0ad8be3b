"""One structure's rows as an export gives them, and the checked bins that they amount to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rtalloc.errors import InputError
from rtalloc.formats.dvh.text import Range
from rtalloc.formats.samples import HIGHEST_COURSE_GY
from rtalloc.notices import warn

_MEAN_DOUBTED = 0.005  # of the stated mean, beyond what rounding and the bins explain
_MEAN_REFUSED = 0.03
_VOLUME_DOUBTED = 0.05
_OPEN_END = 0.01  # the share that may be left at a curve's last dose, where the file states no maximum
_RISE = 1e-6  # of the volume: rounding, in a curve that must fall


@dataclass(frozen=True)
class Bins:
    """Ascending dose bins, each as [bin]."""

    low_gy: np.ndarray
    high_gy: np.ndarray
    mean_gy: np.ndarray
    share: np.ndarray  # adds up to 1

    @staticmethod
    def pooled(parts: Sequence["Bins"], weights: np.ndarray) -> "Bins":
        """Of separate structures together. Where their bins interleave, edges widen so that they still ascend."""
        columns = np.hstack(
            [[p.low_gy, p.high_gy, p.mean_gy, p.share * w] for p, w in zip(parts, weights, strict=True)]
        )
        low_gy, high_gy, mean_gy, share = columns[:, np.argsort(columns[2])]
        return Bins(np.minimum.accumulate(low_gy[::-1])[::-1], np.maximum.accumulate(high_gy), mean_gy, share)


@dataclass
class Table:
    """A cumulative curve: `volume[row]` gets at least `dose_gy[row]`."""

    name: str
    dose_gy: np.ndarray
    volume: np.ndarray
    in_cc: bool  # or else in %
    plan: str = ""
    stated_cc: float = np.nan
    covered: float = 1.0
    stated_gy: dict[str, Range] = field(default_factory=dict)  # "min", "max" and "mean"
    fault: str = ""  # raised only if this curve is needed

    @property
    def is_empty(self) -> bool:
        return len(self.volume) == 0 or self.volume.max() == 0

    @property
    def total_cc(self) -> float:
        """The curve's own volume has more digits than the stated one, where the two agree."""
        if self.in_cc and not abs(self.volume.max() - self.stated_cc) > 0.05:  # a sheet's rows may be in any order
            return float(self.volume.max())
        return self.stated_cc or np.nan

    @property
    def open_share(self) -> float:
        """The share of the volume whose dose is only known to be over the curve's last."""
        return 0.0 if "max" in self.stated_gy else float(self.volume.min() / self.volume.max())

    def bins(self, path: Path, refuse: Callable[[str], None]) -> Bins:
        """`refuse` gets the faults with which the curve can still be looked at."""
        if self.fault:
            raise InputError(self.fault)
        dose_gy, above = self._closed(path, refuse)
        filled = above[:-1] > above[1:]
        low_gy, high_gy = dose_gy[:-1][filled], dose_gy[1:][filled]
        share = -np.diff(above)[filled]
        if "min" in self.stated_gy and low_gy[0] < self.stated_gy["min"][0] < high_gy[0]:
            low_gy[0] = self.stated_gy["min"][0]
        if "max" in self.stated_gy and low_gy[-1] < self.stated_gy["max"][1]:
            high_gy[-1] = self.stated_gy["max"][1]
        if high_gy[-1] > HIGHEST_COURSE_GY:
            text = f"a dose of {high_gy[-1]:,.0f} Gy looks like cGy. Give doses in the stated unit."
            raise InputError(f"{self._place(path)}: {text}")
        return Bins(low_gy, high_gy, self._mean_doses_gy(path, low_gy, high_gy, share), share)

    def _mean_doses_gy(self, path: Path, low_gy: np.ndarray, high_gy: np.ndarray, share: np.ndarray) -> np.ndarray:
        """The middle of each bin, as [bin], brought into line with the mean that the file states."""
        mean_gy = (low_gy + high_gy) / 2
        if "mean" in self.stated_gy:
            least_gy, most_gy = self.stated_gy["mean"]
            stated_gy = (least_gy + most_gy) / 2
            curve_gy = share @ mean_gy
            unexplained_gy = max(least_gy - share @ high_gy, share @ low_gy - most_gy)
            text = f"the curve has a mean of {curve_gy:.3f} Gy, and the file states {stated_gy:.3f} Gy."
            if unexplained_gy > _MEAN_REFUSED * stated_gy + 0.01:
                raise InputError(f"{self._place(path)}: {text} Export it again, and do not edit it.")
            if unexplained_gy > _MEAN_DOUBTED * stated_gy + 0.01:
                warn(f"{self._place(path.name)}: {text} The curve is used.")
            else:  # the volume in the fullest bin often lies at one end of it, as at 0 Gy outside the beams
                fullest = share.argmax()
                mean_gy[fullest] += (np.clip(curve_gy, least_gy, most_gy) - curve_gy) / share[fullest]
        return mean_gy.clip(low_gy, high_gy)

    def _place(self, file: Path | str) -> str:
        return f"{file}, '{self.name}'"

    def _closed(self, path: Path, refuse: Callable[[str], None]) -> tuple[np.ndarray, np.ndarray]:
        """Doses in Gy, and the share that reaches each, from all of it down to none. Both are [row]."""
        place = self._place(path)
        order = np.lexsort((-self.volume, self.dose_gy))
        dose_gy = self.dose_gy[order]
        volume = self.volume[order]
        cumulative = "Export a cumulative DVH of one plan."
        if dose_gy[0] < 0 or volume.min() < -_RISE * volume[0]:
            raise InputError(f"{place} has a negative dose or volume. {cumulative}")
        rises = np.flatnonzero(np.diff(volume) > _RISE * volume[0])
        if len(rises):
            raise InputError(f"{place}: the volume rises at {dose_gy[rises[0] + 1]:g} Gy. {cumulative}")
        if self.in_cc and abs(volume[0] - self.stated_cc * self.covered) > _VOLUME_DOUBTED * self.stated_cc + 0.1:
            text = f"the curve holds {volume[0]:.1f} cc, and the file states {self.stated_cc:g} cc."
            refuse(f"{place}: {text} Export it from a dose grid that holds the whole structure.")
        if not self.in_cc and not 99 * self.covered <= volume[0] <= 101:
            raise InputError(f"{place}: the curve starts at {volume[0]:g}%. {cumulative} Start it at 100%.")
        if self.in_cc and np.isnan(self.stated_cc) and dose_gy[0] > 0 and volume[:2].min() < volume[0]:
            text = (
                f"the curve starts at {dose_gy[0]:g} Gy, so the volume that gets less is unknown. Add a row for 0 Gy."
            )
            refuse(f"{place}: {text}")
        if not self.in_cc and dose_gy[0] > 0 and volume[0] < 100:
            dose_gy = np.append(0, dose_gy)
            volume = np.append(100, volume)
        above = np.minimum.accumulate(volume.clip(0)) / volume[0]
        end_gy = dose_gy[-1] + np.diff(dose_gy[-3:]).max(initial=0)
        highest_gy = self.stated_gy.get("max", (np.nan,))[0]
        if highest_gy > 1.01 * end_gy or (np.isnan(highest_gy) and above[-1] > _OPEN_END):
            raise InputError(
                f"{place}: the curve stops at {dose_gy[-1]:g} Gy, under the highest dose, so the file is cut short. "
                "Export the whole curve, down to a volume of 0."
            )
        if above[-1] > 0 and np.isnan(highest_gy):
            text = f"the curve does not reach a volume of 0. Its highest dose is taken as {end_gy:g} Gy."
            warn(f"{self._place(path.name)}: {text}")
        return np.append(dose_gy, end_gy), np.append(above, 0)


def curve(
    name: str, dose_gy: np.ndarray, volume: np.ndarray, unit: str, size: float = np.nan, size_unit: str = ""
) -> Table:
    """A cumulative curve as [row], with the structure's stated size. Units are "%", "cc" or "mm3".

    A curve without a unit is in %, unless it starts at that size or at 1. A size without one is in cc.
    """
    size_cc = size * {"%": np.nan, "mm3": 0.001}.get(size_unit, 1)
    start = volume.max(initial=0)
    if unit == "mm3":
        return Table(name, dose_gy, volume / 1000, True, stated_cc=size_cc)
    if not unit and abs(start - size_cc) < _VOLUME_DOUBTED * size_cc and not 99 <= start <= 101:
        unit = "cc"
    if not unit and start == 1:
        volume = 100 * volume
    return Table(name, dose_gy, volume, unit == "cc", stated_cc=size_cc)


@dataclass(frozen=True)
class Export:
    layout: str
    tables: list[Table]
    patient_id: str = ""
