"""Whether the allocation is proved, on which assumption, and how far from the best it can be, in plain words."""

from collections import Counter
from decimal import ROUND_UP, Context

from rtalloc.core.records.saved import Saved
from rtalloc.report.frame import Verdict
from rtalloc.report.text import capitalised, cell_text, counted, printable, with_unit

ROUNDING = 1e-9  # of the allocated values' size: a smaller gap is no gap
_STOPS = {
    "limit": "The run reached its limit on time or evaluations.",
    "interrupt": "The run was interrupted.",
    "waiting": "The run is waiting for more values.",
    "oracle-failed": "An evaluation failed.",
}


def objective_name(saved: Saved) -> str:
    problem, terms = saved.case.problem, saved.case.terms
    weighted = "weighted " if any(player.weight != 1 for player in problem.players) else ""
    if problem.max_weight == 0:
        return f"{weighted}total {terms.value}"
    if problem.max_weight == 1:
        return f"{weighted}{terms.value} of the worst-off {terms.player}"
    return f"mix of {weighted}total and worst-off {terms.value}"


def judge(saved: Saved) -> Verdict:
    result, terms = saved.result, saved.case.terms
    gap, name = _gap(saved), objective_name(saved)
    better = "higher" if result.goal == "max" else "lower"
    if gap is None:
        distance = "It is not yet known how much better another allocation could be."
    elif gap == 0:
        distance = f"No other allocation gives a {better} {name}{_assumption(saved)}"
    else:
        at_most = with_unit(
            f"{float(Context(prec=3, rounding=ROUND_UP).create_decimal(f'{terms.shown(gap):.9g}')):g}", terms.unit
        )
        distance = f"No other allocation improves the {name} by more than {at_most}{_assumption(saved)}"

    if result.status == "optimal":
        headline, reason = "Proved best, within the tolerance" if gap else "Proved best", ""
    elif result.status == "heuristic":
        headline, reason = "Not proved best", f"The method {result.method} finished without a proof."
    else:
        headline, reason = "Stopped early: not proved best", _STOPS[result.stop_reason or "limit"]
    if gap == 0 and result.status != "optimal":  # bounds that meet without a proof cannot be relied on
        distance = ""
    explanation = printable(f"{reason} {distance}".strip())
    return Verdict(result.status == "optimal", headline, explanation, printable(_totals(saved)))


def _gap(saved: Saved) -> float | None:
    result = saved.result
    if result.objective is None or result.bound is None:
        return None
    pairs = zip(result.allocation, saved.case.problem.players, strict=False)
    size = sum(abs(share.value or 0.0) * player.weight for share, player in pairs)
    gap = abs(result.objective - result.bound)
    return gap if gap > ROUNDING * size else 0.0


def _assumption(saved: Saved) -> str:
    """Finish the sentence on the gap. A curve that is known in full needs no assumption."""
    terms, problem = saved.case.terms, saved.case.problem
    known = Counter(name for name, _, _ in saved.points)
    shapes = Counter(
        player.shape
        for player in problem.players
        if known[player.name] < player.upper - player.lower + 1 - len(player.excluded)
    )
    if not shapes:
        return f". Every {terms.player}'s options were all evaluated, so this assumes nothing about their trend."
    assumed = shapes["monotone"] + shapes["convex"]
    if not assumed:
        return f". This assumes only that each {terms.value} lies in its declared range."
    worsens = "lowers" if saved.result.goal == "max" else "raises"
    text = f", provided that one more {terms.item} never {worsens} a {terms.player}'s {terms.value}"
    if shapes["convex"]:
        scope = "" if shapes["convex"] == assumed else f", for {counted(shapes['convex'], terms.player)},"
        text += f", and that{scope} each further one helps no more than the one before"
    if shapes["any"]:
        text += f" (not assumed for {counted(shapes['any'], terms.player)})"
    return text + "."


def _totals(saved: Saved) -> str:
    result, terms = saved.result, saved.case.terms
    used = sum(share.amount for share in result.allocation)
    value = with_unit(cell_text(terms.shown(result.objective), terms.digits), terms.unit)
    if result.objective is None:
        value = "not yet known"
    elif unknown := sum(share.value is None for share in result.allocation):
        value = f"{'at least' if result.goal == 'max' else 'at most'} {value}"
        value += f", with {counted(unknown, terms.player)} not yet evaluated at the amount shown"
    # A calendar's pages count its slots, which are more than those that somebody could use.
    spent = (
        "" if saved.case.problem.calendar else f" {capitalised(terms.item)}s used: {used} of {used + result.unused}."
    )
    return f"{capitalised(objective_name(saved))}: {value}.{spent}"
