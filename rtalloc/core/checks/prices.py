"""Prices on the items as a certificate: they bound every allocation, and leave few amounts that need a search.

With items priced instead of limited, each player takes its own best buy. Their total, less the worth of all the items,
is a lower bound whatever the prices. An amount that costs its player more than the best buy adds that excess to the
bound. So prices that are poorly chosen leave more to search, and never a wrong answer.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

_BISECTIONS = 60
_ROUNDING = 1e-11


class Rows(NamedTuple):
    """lowest <= coefficients · places <= highest, where a place counts from the player's lower limit."""

    coefficients: np.ndarray  # [row, player]
    lowest: np.ndarray  # [row]
    highest: np.ndarray  # [row]


class Priced(NamedTuple):
    bound: float
    excess: np.ndarray  # [player, place]: the least that taking it adds to the bound
    rounding: float  # of either


def priced(table: np.ndarray, rows: Rows) -> Priced:
    """Price the rows for costs [player, place], in which every player has a finite one and +inf bars a place."""
    prices = _clearing_price(table, rows) if len(rows.lowest) == 1 else _programme_prices(table, rows)
    ends = np.where(prices > 0, rows.highest, rows.lowest)
    prices[np.isinf(ends)] = 0  # an open end has no price
    worths = prices * np.where(np.isinf(ends), 0, ends)
    bills = np.outer(prices @ rows.coefficients, np.arange(table.shape[1]))
    best_buys = (table + bills).min(axis=1)
    size = np.abs(best_buys).sum() + np.abs(bills[:, -1]).sum() + np.abs(worths).sum()
    return Priced(best_buys.sum() - worths.sum(), table + bills - best_buys[:, None], _ROUNDING * size)


def _clearing_price(table: np.ndarray, budget: Rows) -> np.ndarray:
    """Bisect for the price at which the best buys use up the budget."""
    places = np.arange(table.shape[1])
    high = np.ptp(table[table < np.inf])
    low = -high if budget.lowest[0] > -np.inf else 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if (table + middle * places).argmin(axis=1).sum() > budget.highest[0]:
            low = middle
        else:
            high = middle
    return np.array([high])


def _programme_prices(table: np.ndarray, rows: Rows) -> np.ndarray:
    """Return the duals of the linear programme in which a player may mix places, or zeros if it has none."""
    owners, places = np.nonzero(table < np.inf)
    excess = (table - table.min(axis=1, keepdims=True))[owners, places]
    unit = excess.max() or 1.0
    entries = owners, np.arange(len(places))
    loads = sparse.csr_array(rows.coefficients) @ sparse.csr_array((places, entries), dtype=float)
    ends = np.r_[rows.highest, -rows.lowest]
    closed = np.flatnonzero(np.isfinite(ends))
    solution = linprog(
        excess / unit,
        A_ub=sparse.vstack([loads, -loads], format="csr")[closed],
        b_ub=ends[closed],
        A_eq=sparse.csr_array((np.ones(len(places)), entries)),
        b_eq=np.ones(len(table)),
        method="highs-ipm",
        options={"presolve": False},
    )
    duals = np.zeros(len(ends))
    if solution.success:
        duals[closed] = -unit * solution.ineqlin.marginals
    of_highest, of_lowest = np.split(duals, 2)
    return of_highest - of_lowest
