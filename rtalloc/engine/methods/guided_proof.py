"""The shortest proof of one player's best amount at a price, were the curve known."""

import numpy as np

from rtalloc.compiled import compiled


@compiled(small=5000, nogil=True)
def shortest_proofs(
    curves: np.ndarray,
    amounts: np.ndarray,
    low: np.ndarray,
    pending: np.ndarray,
    price: float,
    cap: float,
    slack: float,
    monotone: bool,
    convex: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each amount, the number of curves for which it is in a shortest proof, and each curve's best amount.

    The best amount has the least cost + price * amount among those that cost at most `cap`. A proof shows its cost,
    and lifts the lower bound of every other amount to the cap, or to within `slack` of being no better.
    On a monotone curve an amount is lifted by any point from itself up to some furthest one, so a proof is a set of
    points that pierces intervals. A greedy pass from the left puts the j-th point as far right as it can be,
    a pass from the right as far left, and every place in between is in some shortest proof.
    """
    size = len(amounts)
    votes, bests = np.zeros(size), np.zeros(len(curves), np.int64)
    starts, ends, latest = np.zeros(size, np.int64), np.zeros(size, np.int64), np.zeros(size, np.int64)
    for draw in range(len(curves)):
        costs, best = curves[draw], 0
        for k in range(1, size):
            saving = costs[best] - costs[k]
            if saving > (0.0 if costs[best] > cap else price * (amounts[k] - amounts[best])):
                best = k
        bests[draw] = best

        intervals, end, coming = 0, 0, -1
        for k in range(size):
            if convex and not best - 1 <= k <= best + 1:  # the lines through these three bound all others
                continue
            needed = costs[best] - price * (amounts[k] - amounts[best])
            needed = (needed if needed < cap or k >= best else cap) - slack
            if k != best and low[k] >= needed:
                continue
            end = end if end > k and k != best else k
            while monotone and k != best and end + 1 < size and costs[end + 1] >= needed:
                end += 1
            if k < best <= end:
                continue
            while coming < k or (coming < size and not pending[coming]):
                coming += 1
            if coming > end:
                starts[intervals], ends[intervals] = k, end
                intervals += 1

        points = 0
        for interval in range(intervals):
            if points == 0 or starts[interval] > latest[points - 1]:
                latest[points] = ends[interval]
                points += 1
        earliest = size
        for interval in range(intervals - 1, -1, -1):
            if ends[interval] < earliest and points > 0:
                earliest, points = starts[interval], points - 1
                for k in range(earliest, latest[points] + 1):
                    votes[k] += 1
    return votes, bests


def information(curves: np.ndarray, bests: np.ndarray) -> np.ndarray:
    """Return what each column's cost tells about the best amount, in nats, as if the two were Gaussian."""
    draws = len(curves)
    spread = bests.var() + 0.3  # an amount is no use finer than an item
    with np.errstate(all="ignore"):
        means = curves.mean(axis=0)
        deviations = curves - means
        squares = (deviations**2).sum(axis=0)
        products = (deviations * (bests - bests.mean())[:, None]).sum(axis=0)
        varies = (squares > draws * (1e-13 * means) ** 2) & (squares < np.inf)  # by more than the mean's rounding
        return np.where(varies, -0.5 * np.log1p(-products / squares * products / draws / spread), 0.0)
