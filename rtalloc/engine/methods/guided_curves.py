"""Plausible cost curves: a statistical model of all players' gains, fitted to the known points.

The gain of one more item is exp(trend) times gamma noise. A player's trend is the common trend plus the player's own
level, slope and wiggles, which are Gaussian. How large these are, and how rough the noise is, is chosen among a grid
of candidates by marginal likelihood. The fit depends on the set of known points, and not on their order.

Given an estimate of the costs, the same model describes its error: the ratio of the real gain to the estimated one.
"""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import digamma, polygamma

from rtalloc.compiled import compiled
from rtalloc.engine.state import State

_SMALL_TABLE = 250  # cells
_WIGGLES = 1 / np.arange(2, 7)  # relative sizes of the cosines, as in a random walk
_TERMS = 2 + len(_WIGGLES)
_COMMON = 3  # the first terms, which have a common part
_JITTER = 1e-10 * np.eye(_TERMS)
_HURRIED_DRAWS = 64  # while workers wait
_FLAT = 1e-3  # a plateau counts as this share of the player's mean gain, since zero has no logarithm
_GRAIN = 2.0**-16  # multiples of this add up exactly, in any order


class Prior:
    """The candidates: each is a smoothness, and standard deviations of a player's own level, slope and wiggles."""

    def __init__(
        self,
        smoothness: Sequence[float],  # gamma shapes: from rare jumps to a smooth curve
        levels: Sequence[float],
        slopes: Sequence[float],
        wiggles: Sequence[float],
        common: Sequence[float],  # standard deviations of the common level, slope and first wiggle
        stretch_variance: float,  # over a whole curve, the log of the mean gain is only roughly the mean of the trend
    ) -> None:
        candidates = list(itertools.product(range(len(smoothness)), levels, slopes, wiggles))
        self.smoothness = np.array(smoothness)
        self.noise_of = np.array([noise for noise, *_ in candidates])
        self.variances = np.array([[level, slope, *(wiggle * _WIGGLES)] for _, level, slope, wiggle in candidates]) ** 2
        self.penalty = np.array(  # -2 log prior: while little is known, prefer the middle of the grid
            [
                0.3 * abs(noise - 4) + (level != levels[1]) + (slope != slopes[1]) + (wiggle != wiggles[1])
                for noise, level, slope, wiggle in candidates
            ]
        )
        self.common_precision = 1 / np.array(common) ** 2
        self.stretch_variance = stretch_variance


_OF_GAINS = Prior(
    smoothness=(0.12, 0.3, 1, 3, 10, 50, 1000),
    levels=(0.15, 0.4, 1.2, 3.5),
    slopes=(0.3, 1.5, 4),
    wiggles=(0.02, 0.15, 0.6),
    common=(100.0, 3.0, 0.4),
    stretch_variance=0.3,
)
_OF_ERRORS = Prior(
    smoothness=(1, 4, 15, 50, 200, 700, 3000),
    levels=(0.03, 0.1, 0.3, 1),
    slopes=(0.05, 0.2, 0.6, 2),
    wiggles=(0.005, 0.03, 0.2),
    common=(100.0, 0.2, 0.03),
    stretch_variance=0.003,
)


class CurveModel:
    """Draws curves that pass through the known points and stay within the bounds.

    With an `estimate` of the costs, [player, column], a gain is the estimate's times exp(trend) times noise.
    """

    def __init__(self, state: State, seed: int, estimate: np.ndarray | None = None) -> None:
        self._state = state
        self._seed = seed
        players, width = state.low.shape
        self._prior = _OF_GAINS if estimate is None else _OF_ERRORS
        self._base = np.ones((players, width - 1)) if estimate is None else _positive_gains(estimate)
        self._log_base = np.log(self._base)
        self._table_draws = int(np.clip(400 // players, 1, 8))
        self._player_draws = 2 * int(np.clip(2**17 // width, 4, 128))

        along = (np.arange(width - 1) + 0.5) / max(width - 1, 1)
        centred = along - state.spare / players / max(width - 1, 1)
        self._basis = np.array([np.ones_like(along), centred, *np.cos(np.pi * np.outer(1 / _WIGGLES, along))])
        shapes = np.outer(np.arange(1, width), self._prior.smoothness)  # of the mean noise over 1, 2, ... items
        self._log_bias = digamma(shapes) - np.log(shapes)
        self._log_variance = polygamma(1, shapes) + 1e-4
        self._stretch_variance = self._prior.stretch_variance * along[:, None] ** 4
        normal = np.random.default_rng(seed).normal(size=(self._player_draws // 2, _TERMS))
        self._normal = np.hstack([normal, -normal]).reshape(-1, _TERMS)  # in opposite pairs

        self._stretches = [self._no_stretches()] * players
        self._measured = [0] * players  # on how many points
        self._evidence = np.zeros((len(self._prior.penalty), _COMMON + 1, _COMMON + 1))
        self._evidence_from: dict[int, np.ndarray] = {}
        self._floors = np.array([floor for floor, _ in state.ranges])
        self._own = np.zeros((players, _TERMS, _COMMON + 1))  # a player's terms are own @ (*common, 1)
        self._covariance = np.zeros((players, _TERMS, _TERMS))
        self._misfit = np.zeros((players, _COMMON + 1, _COMMON + 1))  # a quadratic form in (*common, 1)
        self._noise = np.empty((0, 0))
        self._candidate = -1
        self._points_read = 0
        self._common = np.ones(_COMMON + 1)

    def fit(self, left_out: Iterable[int] = ()) -> None:
        """Take in the points learnt since the last call. Those of the players `left_out` say nothing of the others."""
        state = self._state
        changed = {player for player, _ in state.log[self._points_read :]}
        self._points_read = len(state.log)
        for player in changed:
            if len(state.values[player]) > 1:
                evidence = self._condition(player, slice(None))[0]
                self._evidence -= self._evidence_from.get(player, 0)
                self._evidence_from[player] = (np.rint(evidence / _GRAIN) * _GRAIN).astype(np.float32)
                self._evidence += self._evidence_from[player]

        evidence = self._evidence.copy()
        for player in left_out:
            evidence -= self._evidence_from.get(player, 0)
        candidate, self._common[:-1] = _most_likely(evidence, self._prior)
        if self._prior is _OF_GAINS and not evidence.any():  # no gain has been seen, so take the scale from the costs
            spread = np.ptp(state.low[state.known]) if state.known.any() else 0.0
            self._common[0] = math.log(spread / state.low.shape[1] or 1.0)
        if candidate != self._candidate:
            noise_of = self._prior.noise_of
            if self._candidate < 0 or noise_of[candidate] != noise_of[self._candidate]:
                self._noise = self._draw_noise(self._prior.smoothness[noise_of[candidate]])
            self._candidate = candidate
            changed = set(range(len(state.players)))
        for player in changed:
            self._follow(player)

    def _follow(self, player: int) -> None:
        """Condition one player's own terms on its points, under the model as last fitted."""
        chosen = slice(self._candidate, self._candidate + 1)
        self._misfit[player], self._own[player], self._covariance[player] = self._condition(player, chosen)

    def misfits(self) -> np.ndarray:
        """Return -2 log likelihood of each player's known gains, less a constant that all models share."""
        return self._misfit @ self._common @ self._common

    def tables(self) -> np.ndarray:
        """Return a few cost tables, [draw, player, column], on each player's most likely trend."""
        shape = self._table_draws, *self._base.shape
        return self._tables_with(self._noise[: shape[0] * shape[1]].reshape(shape))

    def likeliest(self) -> np.ndarray:
        """Return the cost table, [player, column], on each player's most likely trend with no noise."""
        return self._tables_with(np.ones((1, *self._base.shape)))[0]

    def _tables_with(self, noise: np.ndarray) -> np.ndarray:
        state = self._state
        gains = _exp(self._log_base + self._own @ self._common @ self._basis) * noise
        return _through_known_points(gains, state.low, state.high, state.known, self._floors)

    def curves(self, player: int, hurried: bool = False) -> np.ndarray:
        """Return many curves of one player, [draw, column], as varied as the known points allow."""
        state, width = self._state, self._state.widths[player]
        if self._measured[player] < len(state.values[player]):
            self._follow(player)
        normal = self._normal[:_HURRIED_DRAWS] if hurried else self._normal
        root = np.linalg.cholesky(self._covariance[player] + _JITTER)
        trends = (self._own[player] @ self._common + normal @ root.T) @ self._basis[:, : width - 1]
        gains = _exp(self._log_base[player, : width - 1] + trends) * self._noise[: len(trends), : width - 1]
        facts = [table[player : player + 1, :width].copy() for table in (state.low, state.high, state.known)]
        facts.append(self._floors[player : player + 1])
        curves = _through_known_points(gains[:, None], *facts)
        if state.shapes[player] == "convex":
            # Sorting the gains makes a curve convex, but moves it a little off the known points.
            for _ in range(1 if hurried else 2):
                curves = _through_known_points(-np.sort(curves[..., 1:] - curves[..., :-1]), *facts)
        return curves[:, 0]

    def _condition(self, player: int, candidates: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = self._state.values[player]
        if self._measured[player] < len(values):
            self._floors[player] = self._state.ranges[player][0]
            self._measured[player] = len(values)
            self._stretches[player] = self._measure(player, values)
        basis, log_gains, log_variances = self._stretches[player]
        prior = self._prior
        run_filter = _filter if self._state.low.size > _SMALL_TABLE else _filter_in_numpy
        return run_filter(basis, log_gains, log_variances, prior.noise_of[candidates], prior.variances[candidates])

    def _draw_noise(self, smoothness: float) -> np.ndarray:
        size = max(self._player_draws, self._table_draws * len(self._state.players)), self._basis.shape[1]
        return np.random.default_rng(self._seed).gamma(smoothness, 1 / smoothness, size) + 1e-12

    def _no_stretches(self) -> tuple[np.ndarray, ...]:
        return np.empty((0, _TERMS)), self._log_bias[:0], self._log_variance[:0]

    def _measure(self, player: int, values: dict[int, float]) -> tuple[np.ndarray, ...]:
        """Describe the stretches between known points: mean basis, log gain and its variance under each noise.

        A gain is measured against the base's, and each item counts in proportion to that.
        """
        at = np.array(sorted(values), dtype=np.int64)
        costs = np.array([values[column] for column in at], dtype=float)
        drops = np.abs(costs[1:] - costs[:-1])
        # A curve that ends a stretch on its floor may have got there at any pace.
        usable = np.flatnonzero((costs[1:] > self._floors[player]) & drops.any())
        if not len(usable):
            return self._no_stretches()
        unit = self._base[player].mean()
        base = self._base[player, : at[-1]] / unit
        expected = np.add.reduceat(base, at[:-1])
        lengths = at[1:] - at[:-1]
        items = np.rint(expected**2 / np.add.reduceat(base**2, at[:-1])).astype(int)  # as many equal ones are as noisy
        basis = np.add.reduceat(base[:, None] * self._basis.T[: at[-1]], at[:-1]) / expected[:, None]
        least = _FLAT * drops.sum() / expected.sum() * lengths
        log_gains = np.log(np.maximum(drops, least) / expected)[:, None] - math.log(unit) - self._log_bias[items - 1]
        log_variances = self._log_variance[items - 1] + self._stretch_variance[lengths - 1]
        return basis[usable], log_gains[usable], log_variances[usable]


def _positive_gains(table: np.ndarray) -> np.ndarray:
    """Return the gains, [player, item], of costs [player, column]. A curve that never falls gets equal ones."""
    gains = np.maximum(table[:, :-1] - table[:, 1:], 0)
    least = _FLAT * gains.mean(axis=1, keepdims=True)
    return np.where(least > 0, np.maximum(gains, least), 1.0)


def _exp(trends: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(trends, 600))


def _most_likely(evidence: np.ndarray, prior: Prior) -> tuple[int, np.ndarray]:
    """Return the candidate with the highest marginal likelihood, and the common terms under it."""
    form = evidence + np.diag([*prior.common_precision, 0])
    rest, log_determinant = form, 0.0
    for _ in range(_COMMON):  # integrate the common terms out, one by one
        pivot = np.maximum(rest[:, :1, :1], _GRAIN)
        log_determinant += np.log(pivot[:, 0, 0])
        rest = rest[:, 1:, 1:] - rest[:, 1:, :1] * rest[:, :1, 1:] / pivot
    best = int(np.argmin(rest[:, 0, 0] + log_determinant + prior.penalty))
    return best, -np.linalg.solve(form[best, :-1, :-1], form[best, :-1, -1])


@compiled(nogil=True)
def _filter(
    basis: np.ndarray, log_gains: np.ndarray, log_variances: np.ndarray, noises: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run a Kalman filter over one player's stretches, for each candidate, leaving the common terms open.

    Return -2 log likelihood for each candidate, as a quadratic form in (*common, 1). For the last candidate,
    also return the mean of the player's terms, as a linear map of the same vector, and their covariance.
    """
    evidence = np.zeros((len(noises), _COMMON + 1, _COMMON + 1))
    own, covariance = np.zeros((_TERMS, _COMMON + 1)), np.zeros((_TERMS, _TERMS))
    response, surprise = np.zeros(_TERMS), np.zeros(_COMMON + 1)
    for candidate, noise in enumerate(noises):
        for i in range(_TERMS):
            for j in range(_TERMS):
                covariance[i, j] = variances[candidate, i] if i == j else 0.0
            for j in range(_COMMON + 1):
                own[i, j] = 1.0 if i == j < _COMMON else 0.0
        for stretch in range(len(basis)):
            variance = log_variances[stretch, noise]
            for i in range(_TERMS):
                total = 0.0
                for j in range(_TERMS):
                    total += covariance[i, j] * basis[stretch, j]
                response[i] = total
                variance += total * basis[stretch, i]
            for j in range(_COMMON + 1):
                total = log_gains[stretch, noise] if j == _COMMON else 0.0
                for i in range(_TERMS):
                    total -= basis[stretch, i] * own[i, j]
                surprise[j] = total
            precision = 1 / variance
            for i in range(_TERMS):
                for j in range(_TERMS):
                    covariance[i, j] -= response[i] * response[j] * precision
                for j in range(_COMMON + 1):
                    own[i, j] += response[i] * surprise[j] * precision
            for i in range(_COMMON + 1):
                for j in range(_COMMON + 1):
                    evidence[candidate, i, j] += surprise[i] * surprise[j] * precision
            evidence[candidate, _COMMON, _COMMON] += math.log(variance)
    return evidence, own, covariance


def _filter_in_numpy(
    basis: np.ndarray, log_gains: np.ndarray, log_variances: np.ndarray, noises: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_filter`, for a problem that is solved before that would be compiled."""
    # The candidates lie along the last axis, which keeps numpy's inner loops long.
    evidence = np.zeros((_COMMON + 1, _COMMON + 1, len(noises)))
    covariance = np.eye(_TERMS)[..., None] * variances.T
    own = np.zeros((_TERMS, _COMMON + 1, len(noises)))
    own[range(_COMMON), range(_COMMON)] = 1.0
    by_stretch = zip(basis[..., None, None], log_gains[:, noises], log_variances[:, noises], strict=True)
    for terms, log_gain, noise_variance in by_stretch:
        response = (terms * covariance).sum(axis=0)
        variance = noise_variance + (terms[:, 0] * response).sum(axis=0)
        surprise = -(terms * own).sum(axis=0)
        surprise[_COMMON] += log_gain
        gain = (response / variance)[:, None]
        covariance -= gain * response
        own += gain * surprise
        evidence += (surprise / variance)[:, None] * surprise
        evidence[_COMMON, _COMMON] += np.log(variance)
    return evidence.transpose(2, 0, 1), own[..., -1], covariance[..., -1]


@compiled(small=5000, nogil=True)
def _through_known_points(
    gains: np.ndarray, low: np.ndarray, high: np.ndarray, known: np.ndarray, floors: np.ndarray
) -> np.ndarray:
    """Add up gains[draw, player, item] to curves, scaled between known points to meet them, and cut at the bounds."""
    draws, (players, width) = len(gains), low.shape
    curves = np.empty((draws, players, width))
    for player in range(players):
        left = -1
        for right in range(width + 1):
            if right < width and not known[player, right]:
                continue
            first, last = left if left > 0 else 0, right if right < width else width - 1
            on_floor = right < width and low[player, right] <= floors[player]
            for draw in range(draws):
                total, scale, arrival = 1e-300, 1.0, last
                if on_floor and left < 0:  # nothing says where the curve reached its floor
                    arrival = int((last + 1) * (draw + 0.5) / draws)
                for item in range(first, arrival):
                    total += gains[draw, player, item]
                if left < 0:
                    cost = total + (low[player, last] if low[player, last] > -np.inf else 0.0)
                else:
                    cost = low[player, left]
                    if right < width:
                        scale = (cost - low[player, right]) / total
                        scale = 1.0 if on_floor and scale < 1 else scale
                for column in range(first, last + 1):
                    least, most = low[player, column], high[player, column]
                    curves[draw, player, column] = least if cost < least else most if cost > most else cost
                    if column < last:
                        cost -= scale * gains[draw, player, column]
            left = right
    return curves
