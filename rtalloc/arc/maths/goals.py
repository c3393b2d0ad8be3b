"""Goals: limits on a dose-volume metric, by which a plan is judged."""

from dataclasses import dataclass

import numpy as np

from rtalloc.dose import Dvh, Metric


@dataclass(frozen=True, eq=False)
class Goal:
    voxels: np.ndarray  # all of the structure's, sorted
    voxel_cc: float
    metric: Metric
    limit: float  # in the metric's own unit, for the whole course
    at_least: bool

    def value(self, dose_gy: np.ndarray) -> float:
        """Return the metric, for the dose of each of `voxels`."""
        return self.metric.evaluate(dose_gy, self.voxel_cc)

    def is_met(self, value: float) -> bool:
        return bool(value >= self.limit if self.at_least else value <= self.limit)

    @property
    def level_gy(self) -> float:
        return self.metric.amount if self.metric.kind == "volume" else self.limit

    @property
    def side(self) -> int:
        """The sign of the change in dose that harms the goal."""
        return -1 if self.at_least else 1

    def reached_gy(self, dvh: Dvh) -> float:
        """Return the dose that must be on the right side of `level_gy`: V65Gy ≤ 15% is D15% ≤ 65 Gy."""
        if self.metric.kind != "volume":
            return min(self.metric.of(dvh), dvh.max_gy)
        volume_cc = self.limit * (dvh.total_cc / 100 if self.metric.unit == "%" else 1)
        return float(dvh.hottest_gy(volume_cc))

    def held_shares(self, dvh: Dvh) -> np.ndarray:
        """Return each sample's share of the volume, or 0 beyond `reached_gy`: the goal lets that volume go."""
        return dvh.volume_cc / dvh.total_cc * (self.side * (self.reached_gy(dvh) - dvh.dose_gy) >= 0)

    def excess(self, dvh: Dvh, aim_gy: float) -> tuple[float, float]:
        """Return the mean dose by which the held volume passes an aim, and its mean square."""
        is_mean = self.metric.kind == "mean"
        shares = 1.0 if is_mean else self.held_shares(dvh)
        dose_gy = dvh.mean_gy if is_mean else dvh.dose_gy
        past_gy = np.maximum(self.side * (dose_gy - aim_gy), 0)
        return float(np.sum(shares * past_gy)), float(np.sum(shares * past_gy**2))
