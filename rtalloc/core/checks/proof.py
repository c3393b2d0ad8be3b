"""The proof, from the saved evaluations alone: no allocation beats the best one on the most hopeful values."""

import math
from collections.abc import Iterator

from rtalloc import limits
from rtalloc.core.checks.bounds import ROUNDING, contradiction, known_costs, lowest_costs
from rtalloc.core.checks.check import Check, Checks, compared, skipped, trusted
from rtalloc.core.checks.optimum import TooLarge, least_objective
from rtalloc.core.records.saved import Saved


def check_proof(saved: Saved, own: Checks) -> Iterator[Check]:
    result, problem = saved.result, saved.case.problem
    proved = result.status == "optimal"
    subject = "The evaluations prove the allocation best" if proved else "The evaluations bear out the saved bound"
    sign, curves = 1 if result.goal == "min" else -1, known_costs(saved)
    pairs = list(zip(problem.players, curves, strict=True))
    contradictions = [found for player, known in pairs if (found := contradiction(player, known, sign))]
    if not proved and (result.bound is None or (contradictions and not saved.case.settings["recover_shape"])):
        yield skipped("The proof", f"The result is {result.status}, and claims none.")
        return
    yield compared("The evaluations fit the assumed shapes and ranges", contradictions)

    costs, open_curves = [], 0
    for player, known in pairs:
        limits.require_within(player.upper, limits.AMOUNT, f"case.json, upper limit of {player.name}", "Restore it.")
        row = player.weight * lowest_costs(player, known, sign)
        row[[amount - player.lower for amount in player.excluded if player.lower <= amount <= player.upper]] = math.inf
        open_curves += int((row < math.inf).sum() > len(known))
        costs.append(row)
    try:
        least = (
            own.least_objective(saved, costs)
            if problem.calendar and own.least_objective
            else least_objective(problem, costs)
        )
    except TooLarge:
        yield skipped(subject, "The problem is too large for the simple solvers of this check.")
        return
    yield compared(subject, _overclaims(saved, least, sign))
    if open_curves:
        yield trusted(
            "Amounts that were not evaluated",
            f"The bound relies on the declared shape and range of {open_curves} of the {len(pairs)} curves.",
        )
    if result.tolerance > saved.case.settings["tolerance"] and problem.calendar:
        given_up = result.tolerance - saved.case.settings["tolerance"]
        yield trusted("The tolerance", f"{given_up:.6g} of it is saved as given up to keep an earlier timetable.")


def _overclaims(saved: Saved, least: float, sign: int) -> Iterator[str]:
    result = saved.result
    shares = zip(result.allocation, saved.case.problem.players, strict=True)
    size = sum(abs(share.value or 0.0) * player.weight for share, player in shares)
    slack = ROUNDING * max(size, abs(result.bound or 0.0)) + 1e-13 * max((abs(v) for *_, v in saved.points), default=0)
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
