"""Steps of leaves, dose rates and times down a noisy slope, each of which ends inside the machine's limits.

Refinement prices the dose rate and the leaves' speed by the dose's own pull. A plan whose dose is exact has no
pull, so here every step is projected. What the projection takes back from the leaves is their claim on time.
"""

import numpy as np

from rtalloc.arc.maths.gantry import allowed_change
from rtalloc.arc.maths.own_leaves import OwnLeaves
from rtalloc.arc.maths.pace import with_margin
from rtalloc.arc.maths.tracks import Motion

_MOMENTUM = 0.85  # of a slope's running mean
_MEMORY = 0.98  # of its running mean square
_SHARED = 0.2  # a slope is scaled by its own typical size, plus this share of all the others'
_RATE_PER_MM = 0.02  # a dose rate's step, as a share of the mean, for each mm of a leaf's
_TIME_PER_MM = 0.02  # likewise
_SWEEPS = 2  # of each projection


class _Adam:
    """Kingma and Ba (2015), with Nesterov's momentum (Dozat 2016)."""

    def __init__(self) -> None:
        self._steps = 0
        self._mean = self._square = self.typical = np.zeros(())

    def uphill(self, slope: np.ndarray, one_scale: bool = False) -> np.ndarray:
        """Return a step of up to about 1."""
        self._steps += 1
        self._mean = _MOMENTUM * self._mean + (1 - _MOMENTUM) * slope
        self._square = _MEMORY * self._square + (1 - _MEMORY) * slope**2
        own = np.sqrt(self._square / (1 - _MEMORY**self._steps))
        self.typical = (own.mean() if one_scale else own) + _SHARED * own.mean() + 1e-30
        return (_MOMENTUM * self._mean + (1 - _MOMENTUM) * slope) / self.typical


class Descent:
    """A motion that is being improved."""

    def __init__(self, tracks: OwnLeaves, motion: Motion) -> None:
        self.motion = motion
        self._tracks = tracks
        self._leaves = _Adam()
        self._rates = _Adam()
        self._seconds = _Adam()
        self._claims = np.zeros(len(motion.mu))

    def squeeze(self, total_s: float) -> None:
        """Scale what each interval has over its least time by one factor, and keep its MU if the dose rate allows."""
        leaves, mu, seconds = self.motion
        seconds = self._within_total(seconds, total_s)
        self.motion = Motion(leaves, np.minimum(mu, self._tracks.machine.dose_rate_mu_s * seconds), seconds)

    def step(self, by_leaves: np.ndarray, by_mu: np.ndarray, size_mm: float) -> None:
        """Move a leaf with a steady slope by about `size_mm`, and the rest in proportion."""
        tracks = self._tracks
        leaves, mu, seconds = self.motion
        rates = mu / seconds
        by_seconds = by_mu * rates - self._claims
        has_spare = seconds > tracks.least_s + 1e-9
        by_seconds -= by_seconds[has_spare].mean() if has_spare.any() else 0
        moved_s = seconds - size_mm * _TIME_PER_MM * seconds.mean() * self._seconds.uphill(by_seconds, one_scale=True)
        seconds = self._within_total(self._followable(np.maximum(moved_s, tracks.least_s)), seconds.sum())

        rates = rates - size_mm * _RATE_PER_MM * rates.mean() * self._rates.uphill(by_mu)
        mu = np.clip(rates * seconds, tracks.least_mu, tracks.machine.dose_rate_mu_s * seconds)

        size = size_mm / tracks.bixel_mm
        leaves = leaves - size * self._leaves.uphill(by_leaves)
        held_back = self._slow_down(leaves, seconds)
        self._claims = tracks.speed * (held_back * self._leaves.typical[:, tracks.first]).sum(axis=(0, 2)) / size
        self.motion = Motion(tracks.confined(leaves), mu, seconds)

    def _within_total(self, seconds: np.ndarray, total_s: float) -> np.ndarray:
        least_s = self._tracks.least_s
        spare_s = np.maximum(seconds - least_s, 0) + 1e-9
        return least_s + spare_s * max(total_s - least_s.sum(), 0) / spare_s.sum()

    def _slow_down(self, leaves: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """Shorten each move that is too long, in place. Return by how much, as [bank, interval, track]."""
        first = self._tracks.first
        reach = np.full(leaves.shape[1] - 1, np.inf)  # nothing ties one arc to the next
        reach[first] = self._tracks.speed * seconds
        return _bring_together(leaves, reach[:, None])[:, first]

    def _followable(self, seconds: np.ndarray) -> np.ndarray:
        """Even out the gantry's speeds where they differ too much."""
        tracks = self._tracks
        turn_deg = tracks.turn_deg
        squares = (turn_deg / seconds)[None] ** 2
        allowed = allowed_change(turn_deg + 1e-9, with_margin(tracks.machine))
        _bring_together(squares, np.where(np.diff(tracks.first) == 1, allowed, np.inf))
        return np.divide(turn_deg, np.sqrt(squares[0]), out=seconds.copy(), where=turn_deg > 0)


def _bring_together(values: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Move neighbours along axis 1 to within `reach` of each other, nearly, in place. Return how far each two went."""
    moved = np.zeros(values[:, 1:].shape)
    for parity in (0, 1) * _SWEEPS:
        before = values[:, parity:-1:2]
        after = values[:, parity + 1 :: 2]
        apart = after - before
        excess = (apart - apart.clip(-reach[parity::2], reach[parity::2])) / 2
        before += excess
        after -= excess
        moved[:, parity::2] += np.abs(excess)
    return moved
