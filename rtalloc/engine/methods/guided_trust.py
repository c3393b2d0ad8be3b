"""Which players' estimates to follow, as their known gains bear them out."""

import numpy as np
from scipy.special import expit, logit

from rtalloc.engine.methods.guided_curves import CurveModel
from rtalloc.engine.problem import LARGEST_NUMBER
from rtalloc.engine.state import Estimate, State

_IMAGINED_GOOD = 2.0  # estimates that count as borne out before any is tested
_IMAGINED_BAD = 0.5
_ROUNDS = 8
_TELLING_DROP = 0.1  # of a whole curve's: the error of a smaller one says little
_LASTING_ERROR = 0.8  # the share of the error so far that holds for the next items too
_LARGEST_STRETCH = 2.0
_FAR_BETTER = 1.4  # as a ratio of two fits' errors


class EstimatedCurves:
    """Draws each player's curves from the estimate and a model of its errors, or else as if there were no estimate."""

    def __init__(self, state: State, seed: int, estimate: Estimate, start: np.ndarray) -> None:
        self._state = state
        self._seed = seed
        self._estimate = estimate
        self._start = start
        self._blind = CurveModel(state, seed)
        self._informed = CurveModel(state, seed, estimate.table)
        self._readings = [self._informed]  # of the estimate: as given, and later also as stretched
        self._trusted = estimate.is_given

    def fit(self) -> None:
        is_given = self._estimate.is_given
        if len(self._readings) == 1 and all(self._state.values):
            stretched = _stretched(self._estimate, self._state, self._start)
            self._readings.insert(0, CurveModel(self._state, self._seed, stretched))
        self._blind.fit()
        for reading in self._readings:
            reading.fit(left_out=np.flatnonzero(~is_given))
        self._informed = min(self._readings, key=lambda reading: reading.misfits()[is_given].sum())
        self._trusted = self._borne_out()

    def _borne_out(self) -> np.ndarray:
        """Take the estimates as a mixture of good and useless ones, and mark those that are more likely good."""
        is_given = self._estimate.is_given
        log_odds = (self._blind.misfits() - self._informed.misfits()) / 2
        tested = log_odds[is_given & (log_odds != 0)]
        good_share = 0.5
        for _ in range(_ROUNDS):
            good = expit(tested + logit(good_share)).sum()
            good_share = (good + _IMAGINED_GOOD) / (len(tested) + _IMAGINED_GOOD + _IMAGINED_BAD)
        return is_given & (log_odds + logit(good_share) > 0)

    def tables(self) -> np.ndarray:
        """As `CurveModel.tables`."""
        return np.where(self._trusted[:, None], self._informed.tables(), self._blind.tables())

    def curves(self, player: int, hurried: bool = False) -> np.ndarray:
        """As `CurveModel.curves`."""
        model = self._informed if self._trusted[player] else self._blind
        return model.curves(player, hurried)


def _stretched(estimate: Estimate, state: State, start: np.ndarray) -> np.ndarray:
    """Return the estimate, [player, column], with each row scaled to drop as far as the player's first value shows.

    That is the better reading where errors build up with the amount. A scale and an offset that all players share are
    taken out first.
    """
    players = np.flatnonzero(estimate.is_given)
    distances = np.abs(np.arange(state.known.shape[1]) - start[:, None])
    columns = np.where(state.known, distances, np.inf).argmin(axis=1)[players]
    rough = estimate.table[players, columns]
    real = state.low[players, columns]
    scale, offset = _units(rough, real)
    further_drop = rough - (real - offset) / scale
    whole_drop = np.maximum(np.ptp(estimate.table[players], axis=1), 1 / LARGEST_NUMBER)
    share = (estimate.table[players, 0] - rough) / whole_drop
    factors = np.ones(len(start))
    factors[players] += _LASTING_ERROR * further_drop / whole_drop * share / (share**2 + _TELLING_DROP**2)
    return scale * estimate.table * np.clip(factors, 1 / _LARGEST_STRETCH, _LARGEST_STRETCH)[:, None]


def _units(rough: np.ndarray, real: np.ndarray) -> tuple[float, float]:
    """Return the scale and the offset that turn rough costs into real ones: 1 and 0, unless others fit far better."""
    rough_spread = rough - rough.mean()
    covariance = rough_spread @ (real - real.mean())
    variance = rough_spread @ rough_spread
    if min(covariance, variance) < 1 / LARGEST_NUMBER:
        return 1.0, 0.0
    scale = covariance / variance
    offset = real.mean() - scale * rough.mean()
    is_far_better = _FAR_BETTER * np.linalg.norm(real - scale * rough - offset) < np.linalg.norm(real - rough)
    return (scale, offset) if is_far_better else (1.0, 0.0)
