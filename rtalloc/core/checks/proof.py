"""The proof, from the saved evaluations alone: no allocation beats the best one on the most hopeful values."""

import math
from collections.abc import Iterator

import numpy as np

from rtalloc import limits
from rtalloc.core.checks.bounds import ROUNDING, contradiction, known_costs, lowest_costs
from rtalloc.core.checks.check import Check, Checks, compared, skipped, trusted
from rtalloc.core.checks.optimum import TooLarge, least_objective
from rtalloc.core.records.saved import PlayerRecord, Saved


def check_proof(saved: Saved, own: Checks) -> Iterator[Check]:
    result = saved.result
    problem = saved.case.problem
    proved = result.status == "optimal"
    subject = "The evaluations prove the allocation best" if proved else "The evaluations bear out the saved bound"
    curves = list(zip(problem.players, known_costs(saved), strict=True))
    contradictions = list(filter(None, (contradiction(player, known, result.sign) for player, known in curves)))
    if not proved and (result.bound is None or (contradictions and not saved.case.settings["recover_shape"])):
        yield skipped("The proof", f"The result is {result.status}, and claims none.")
        return
    yield compared("The evaluations fit the assumed shapes and ranges", contradictions)

    costs = [_hopeful_costs(player, known, result.sign) for player, known in curves]
    open_curves = sum(
        np.count_nonzero(row < math.inf) > len(known) for row, (_, known) in zip(costs, curves, strict=True)
    )
    try:
        least = _least(saved, own, costs)
    except TooLarge:
        yield skipped(subject, "The problem is too large for the simple solvers of this check.")
        return
    yield compared(subject, _overclaims(saved, least))
    if open_curves:
        yield trusted(
            "Amounts that were not evaluated",
            f"The bound relies on the declared shape and range of {open_curves} of the {len(curves)} curves.",
        )
    given_up = result.tolerance - saved.case.settings["tolerance"]
    if given_up > 0 and problem.calendar:
        yield trusted("The tolerance", f"{given_up:.6g} of it is saved as given up to keep an earlier timetable.")


def _hopeful_costs(player: PlayerRecord, known: dict[int, float], sign: int) -> np.ndarray:
    """Return the least weighted costs, as [amount from the lower limit]. That of a barred amount is +inf."""
    limits.require_within(player.upper, limits.AMOUNT, f"case.json, upper limit of {player.name}", "Restore it.")
    costs = player.weight * lowest_costs(player, known, sign)
    for amount in player.excluded:
        if player.lower <= amount <= player.upper:
            costs[amount - player.lower] = math.inf
    return costs


def _least(saved: Saved, own: Checks, costs: list[np.ndarray]) -> float:
    if saved.case.problem.calendar and own.least_objective:
        return own.least_objective(saved, costs)
    return least_objective(saved.case.problem, costs)


def _rounding_slack(saved: Saved) -> float:
    shares = zip(saved.result.allocation, saved.case.problem.players, strict=True)
    size = sum(abs(share.value or 0.0) * player.weight for share, player in shares)
    largest_value = max((abs(value) for _, _, value in saved.points), default=0)
    return ROUNDING * max(size, abs(saved.result.bound or 0.0)) + 1e-13 * largest_value


def _overclaims(saved: Saved, least: float) -> Iterator[str]:
    """`least` is the least cost that the evaluations allow."""
    result = saved.result
    sign = result.sign
    slack = _rounding_slack(saved)
    allowed = f"an allocation that reaches {sign * least:.10g}" if least > -math.inf else "an allocation of any value"
    if least == math.inf:
        yield "No allocation meets the saved limits and constraints."
    if result.bound is not None and sign * result.bound > least + slack:
        yield f"The bound is saved as {result.bound:.10g}, but the evaluations allow {allowed}."
    if result.status == "optimal":
        if result.objective is None or sign * result.objective > least + result.tolerance + slack:
            yield f"The objective {result.objective} is saved as optimal, but the evaluations allow {allowed}."
        elif result.bound is None or sign * (result.objective - result.bound) > result.tolerance + slack:
            yield f"The result is saved as optimal, but its bound, {result.bound}, is not within the tolerance."
