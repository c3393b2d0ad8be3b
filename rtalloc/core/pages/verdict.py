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
    problem = saved.case.problem
    terms = saved.case.terms
    weighted = "weighted " if any(player.weight != 1 for player in problem.players) else ""
    if problem.max_weight == 0:
        return f"{weighted}total {terms.value}"
    if problem.max_weight == 1:
        return f"{weighted}{terms.value} of the worst-off {terms.player}"
    return f"mix of {weighted}total and worst-off {terms.value}"


def judge(saved: Saved) -> Verdict:
    result = saved.result
    gap = _gap(saved)
    is_proved = result.status == "optimal"
    if is_proved:
        headline = "Proved best, within the tolerance" if gap else "Proved best"
        reason = ""
    elif result.status == "heuristic":
        headline = "Not proved best"
        reason = f"The method {result.method} finished without a proof."
    else:
        headline = "Stopped early: not proved best"
        reason = _STOPS[result.stop_reason or "limit"]
    # Bounds that meet without a proof cannot be relied on.
    distance = "" if gap == 0 and not is_proved else _distance(saved, gap)
    explanation = f"{reason} {distance}".strip()
    return Verdict(is_proved, headline, printable(explanation), printable(_totals(saved)))


def _distance(saved: Saved, gap: float | None) -> str:
    """Say how much better another allocation can be."""
    if gap is None:
        return "It is not yet known how much better another allocation could be."
    name = objective_name(saved)
    if gap == 0:
        better = "higher" if saved.result.goal == "max" else "lower"
        return f"No other allocation gives a {better} {name}{_assumption(saved)}"
    terms = saved.case.terms
    at_most = with_unit(f"{_rounded_up(terms.shown(gap)):g}", terms.unit)
    return f"No other allocation improves the {name} by more than {at_most}{_assumption(saved)}"


def _rounded_up(value: float) -> float:
    """To three figures. It is first cut to nine, so that a float's last bit does not raise the third."""
    return float(Context(prec=3, rounding=ROUND_UP).create_decimal(f"{value:.9g}"))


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
    terms = saved.case.terms
    known = Counter(name for name, _, _ in saved.points)
    shapes = Counter(
        player.shape
        for player in saved.case.problem.players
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
    text = f"{capitalised(objective_name(saved))}: {_objective_in_words(saved)}."
    if saved.case.problem.calendar:  # its pages count its slots, which are more than those that somebody could use
        return text
    used = sum(share.amount for share in saved.result.allocation)
    return f"{text} {capitalised(saved.case.terms.item)}s used: {used} of {used + saved.result.unused}."


def _objective_in_words(saved: Saved) -> str:
    result = saved.result
    terms = saved.case.terms
    if result.objective is None:
        return "not yet known"
    value = with_unit(cell_text(terms.shown(result.objective), terms.digits), terms.unit)
    unknown = sum(share.value is None for share in result.allocation)
    if not unknown:
        return value
    at_worst = "at least" if result.goal == "max" else "at most"
    return f"{at_worst} {value}, with {counted(unknown, terms.player)} not yet evaluated at the amount shown"
