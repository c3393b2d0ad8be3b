"""The exact allocation for known costs: a dynamic programme around the Lagrangian solution.

A price per item makes the players independent, and their best replies spend the budget to within one player's
range. Any other allocation costs that solution plus the reduced costs of the players who deviate. So the programme
runs over the net deviation, takes the players from the cheapest deviation up, and stops when the next one cannot pay.
That is usually after a few players, which keeps a solve linear in the size of the table.
"""

import numpy as np

from rtalloc.compiled import compiled

_WIDE = 500  # columns: mending can take their number squared


def cheapest(costs: np.ndarray, budget: int, at_most: bool) -> np.ndarray | None:
    """Pick one column a row, adding up to the budget, at the least total cost. An infinite cost bars its column.

    Return the columns, or None if nothing is feasible.
    """
    costs = np.ascontiguousarray(costs, dtype=np.float64)
    columns, price = relaxed(costs, budget, at_most)
    if np.isnan(price):
        return None
    left = int(budget - columns.sum())
    if left == 0 or (at_most and price == 0):
        return columns
    if costs.shape[1] > _WIDE and (corners := _by_corners(costs, budget, at_most)) is not None:
        return corners
    own = costs[np.arange(len(costs)), columns]
    deviation = np.empty(len(costs))
    _cheapest_deviations(costs, columns, price, deviation)
    # Deviations that cancel can be undone at no loss. Without them, at most 2 * width players deviate.
    reach = int(min(costs.shape[1] ** 2, budget))
    order, rounding = np.argsort(deviation, kind="stable"), 1e-14 * float(np.abs(own).sum())
    feasible = _repair(costs, columns, price, deviation, order, left, reach, bool(at_most), rounding)
    return columns if feasible else None


def relaxed(costs: np.ndarray, budget: int, at_most: bool) -> tuple[np.ndarray, float]:
    """Return best replies that fit the budget, and the price of an item, which is NaN if nothing is feasible."""
    columns, above, reply = np.zeros((3, len(costs)), dtype=np.int64)
    return columns, _relax(costs, int(budget), bool(at_most), columns, above, reply)


def topped_up(columns: np.ndarray, last: np.ndarray, budget: int) -> np.ndarray:
    """Give what is left of the budget to the first players who have room up to their `last` column."""
    room = last - columns
    return columns + np.clip(budget - columns.sum() - (room.cumsum() - room), 0, room)


def _by_corners(costs: np.ndarray, budget: int, at_most: bool) -> np.ndarray | None:
    """Solve a table of plateaus, as monotone bounds are, on the first column of each. Return None for other tables."""
    usable = costs < np.inf
    idle = usable & np.c_[np.zeros(len(costs), dtype=bool), costs[:, 1:] == costs[:, :-1]]
    last = costs.shape[1] - 1 - usable[:, ::-1].argmax(axis=1)
    rises = (costs[:, 1:] > costs[:, :-1]) & (np.arange(costs.shape[1] - 1) < last[:, None])
    if not idle.any() or (rises.any() and not at_most):
        return None
    columns = cheapest(np.where(idle, np.inf, costs), budget, True)
    if columns is not None and not at_most:  # more never hurts here, so the rest can go to anybody
        return topped_up(columns, last, budget)
    return columns


@compiled(small=5000)
def _relax(
    costs: np.ndarray, budget: int, at_most: bool, below: np.ndarray, above: np.ndarray, reply: np.ndarray
) -> float:
    """Return the price that clears the budget (NaN if none can), and leave in `below` best replies that fit it.

    `below` and `above` are best replies that spend too little and too much. The price at which they tie gives
    replies in between, which replace one of them, until there are none in between.
    """
    players, width = costs.shape
    spent_below = spent_above = 0
    for i in range(players):
        first = last = -1
        for k in range(width):
            if costs[i, k] < np.inf:
                if first < 0:
                    first = last = k
                elif not at_most or costs[i, k] < costs[i, last]:
                    last = k
        if first < 0:
            return np.nan
        below[i], above[i] = first, last
        spent_below += first
        spent_above += last
    if spent_below > budget or (spent_above < budget and not at_most):
        return np.nan

    price = 0.0
    while spent_above > budget:
        saving = 0.0
        for i in range(players):
            saving += costs[i, below[i]] - costs[i, above[i]]
        price = saving / (spent_above - spent_below)
        spent = 0
        for i in range(players):
            best = below[i]
            for k in range(below[i] + 1, above[i] + 1):
                if costs[i, k] - costs[i, best] + price * (k - best) < 0:
                    best = k
            reply[i] = best
            spent += best
        if spent in (spent_below, spent_above):
            break
        replaced = above if spent > budget else below
        for i in range(players):
            replaced[i] = reply[i]
        spent_below, spent_above = (spent_below, spent) if spent > budget else (spent, spent_above)

    for i in range(players):
        if spent_below + above[i] - below[i] <= budget:
            spent_below += above[i] - below[i]
            below[i] = above[i]
    return price


@compiled(small=5000)
def _cheapest_deviations(costs: np.ndarray, columns: np.ndarray, price: float, out: np.ndarray) -> None:
    for i in range(len(costs)):
        own, least = columns[i], np.inf
        for k in range(costs.shape[1]):
            reduced = costs[i, k] - costs[i, own] + price * (k - own)
            if k != own and reduced < least:
                least = reduced
        out[i] = least


@compiled(small=1000)
def _repair(
    costs: np.ndarray,
    columns: np.ndarray,
    price: float,
    deviation: np.ndarray,
    order: np.ndarray,
    left: int,
    reach: int,
    at_most: bool,
    rounding: float,
) -> bool:
    """Change `columns` to place the `left` items at the least reduced cost. Return whether that is possible.

    A state is a net deviation, offset by `reach`. Each improvement of a state is logged as (player, column,
    previous move), so memory follows the work done and not players times budget.
    """
    width, size, target = costs.shape[1], 2 * reach + 1, reach + left
    value, last_move = np.empty(size), np.empty(size, np.int64)
    live, live_value, live_move = np.empty(size, np.int64), np.empty(size), np.empty(size, np.int64)
    for state in range(size):
        value[state], last_move[state] = np.inf, 0
    value[reach] = 0.0
    moves = [(-1, -1, -1)]
    lowest = highest = best_state = reach
    to_beat = price * left - rounding if at_most else np.inf  # an unspent item forgoes its price

    for place, i in enumerate(order):
        if deviation[i] >= to_beat:
            break
        count = 0
        for state in range(lowest, highest + 1):
            if value[state] + deviation[i] < to_beat:
                live[count], live_value[count], live_move[count] = state, value[state], last_move[state]
                count += 1
        own, first, least = columns[i], 0, np.inf
        for j in range(count):  # begin at the column that completes a state best: it prunes most of the others
            k = own + target - live[j]
            if 0 <= k < width and live_value[j] + costs[i, k] + price * k < least:
                first, least = k, live_value[j] + costs[i, k] + price * k
        # Any other column is of use only if a later player deviates too, unless items may go unspent.
        further = 0.0 if at_most else deviation[order[place + 1]] if place + 1 < len(order) else np.inf
        for step in range(width):
            k = (first + step) % width
            reduced = costs[i, k] - costs[i, own] + price * (k - own)
            if k == own or reduced + (further if step else 0.0) >= to_beat:
                continue
            for j in range(count):
                state, total = live[j] + k - own, live_value[j] + (reduced if reduced > 0 else 0.0)
                if total >= to_beat or not 0 <= state < size or total >= value[state]:
                    continue
                if moves[last_move[state]][0] != i:
                    last_move[state] = len(moves)
                    moves.append((-1, -1, -1))
                moves[last_move[state]] = (i, k, live_move[j])
                value[state] = total
                lowest, highest = state if state < lowest else lowest, state if state > highest else highest
                if state == target or (at_most and state < target):
                    total += price * (target - state)
                    if total < to_beat:
                        to_beat, best_state = total - rounding, state

    move = last_move[best_state]
    while move > 0:
        i, k, move = moves[move]
        columns[i] = k
    return to_beat < np.inf
