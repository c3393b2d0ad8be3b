"""What the saved evaluations say about the amounts that were not evaluated. A payoff is a cost with a minus sign."""

import math
from itertools import accumulate, pairwise

import numpy as np

from rtalloc.core.records.saved import PlayerRecord, Saved

ROUNDING = 2e-9  # of a curve's largest value


def known_values(saved: Saved) -> list[dict[int, float]]:
    """Return each player's evaluations, by rising amount."""
    values: dict[str, dict[int, float]] = {player.name: {} for player in saved.case.problem.players}
    for name, amount, value in sorted(saved.points):
        values.get(name, {})[amount] = value
    return list(values.values())


def known_costs(saved: Saved) -> list[dict[int, float]]:
    curves = []
    for values in known_values(saved):
        costs = [saved.result.sign * value for value in values.values()]
        if saved.case.problem.padded:  # an amount is worth the best value known at or below it
            costs = list(accumulate(costs, min))
        curves.append(dict(zip(values, costs, strict=True)))
    return curves


def _cost_range(player: PlayerRecord, sign: int) -> tuple[float, float]:
    best, worst = player.value_range[::sign]
    floor = -math.inf if best is None else sign * best
    ceiling = math.inf if worst is None else sign * worst
    return floor, ceiling


def _corners(player: PlayerRecord, known: dict[int, float], sign: int) -> list[tuple[int, float]]:
    """Return the known points, after the ceiling as a first one: a convex curve cannot start above it."""
    ceiling = _cost_range(player, sign)[1]
    start = [(player.lower, ceiling)] if player.lower not in known and ceiling < math.inf else []
    return [*start, *known.items()]


def contradiction(player: PlayerRecord, known: dict[int, float], sign: int) -> str:
    """Say how the known costs break the player's range or shape, if they do."""
    floor, ceiling = _cost_range(player, sign)
    slack = ROUNDING * max(map(abs, known.values()), default=0)
    for (amount, cost), best in zip(known.items(), accumulate(known.values(), min), strict=True):
        if not floor - slack <= cost <= ceiling + slack:
            return f"{player.name}: the value at {amount} is outside the range that the proof assumes."
        if player.shape != "any" and cost > best + slack:
            return f"{player.name}: the value at {amount} is worse than at a smaller amount, but more never should be."
    if player.shape == "convex":
        corners = _corners(player, known, sign)
        for (x0, y0), (x1, y1), (x2, y2) in zip(corners, corners[1:], corners[2:], strict=False):
            if y1 > y2 + (y0 - y2) * (x2 - x1) / (x2 - x0) + max(slack, ROUNDING * abs(y1)):
                return f"{player.name}: the values at {x0}, {x1} and {x2} do not show diminishing returns."
    return ""


def lowest_costs(player: PlayerRecord, known: dict[int, float], sign: int) -> np.ndarray:
    """Return the least that each amount can cost, as [amount from the lower limit to the upper]."""
    amounts = np.arange(player.lower, player.upper + 1)
    low = np.full(len(amounts), _cost_range(player, sign)[0])
    if len(known) < len(amounts) and player.shape != "any":
        for amount, cost in known.items():  # less is never cheaper
            low = np.where(amounts < amount, np.maximum(low, cost), low)
    if len(known) < len(amounts) and player.shape == "convex":
        # Beyond its ends, a chord is below the curve.
        for (x0, y0), (x1, y1) in pairwise(_corners(player, known, sign)):
            chord = y1 + (y1 - y0) / (x1 - x0) * (amounts - x1)
            low = np.where((amounts < x0) | (amounts > x1), np.maximum(low, chord), low)
    for amount, cost in known.items():
        low[amount - player.lower] = cost
    return low


def highest_cost(player: PlayerRecord, known: dict[int, float], sign: int, amount: int) -> float:
    """Return the most that one amount can cost."""
    if amount in known:
        return known[amount]
    limits = [_cost_range(player, sign)[1]]
    if player.shape != "any":
        limits += [cost for fewer, cost in known.items() if fewer < amount]
    if player.shape == "convex":
        chords = pairwise(_corners(player, known, sign))
        limits += [y1 + (y0 - y1) * (x1 - amount) / (x1 - x0) for (x0, y0), (x1, y1) in chords if x0 < amount < x1]
    return min(limits)
