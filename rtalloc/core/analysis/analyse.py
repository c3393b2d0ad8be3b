"""The third step of a run: the kind describes its solution, and the what-ifs of every kind are asked."""

from functools import partial
from typing import Any

from rtalloc.core.analysis import questions
from rtalloc.core.analysis.sensitivity import evaluations_at_most, sensitivity
from rtalloc.core.analysis.what_if import what_if
from rtalloc.core.contract import Description, Solved
from rtalloc.core.curves import Curves
from rtalloc.core.load import Loaded, Options
from rtalloc.core.records.analysis import Analysis


def analyse(loaded: Loaded, solved: Solved, options: Options) -> tuple[Description, Analysis]:
    curves = solved.curves
    asks = options.analyse and solved.solution.status != "stopped"
    curves.evaluator.allowed = asks and _case_allows_evaluations(curves)
    ask = partial(what_if, loaded.kind, curves)
    description = loaded.kind.describe(solved, ask if asks else None)

    found: dict[str, Any] = {}  # result.json holds only what was asked
    baselines = list(questions.baselines(solved, description.baselines, ask))
    if baselines:
        found["baselines"] = baselines
    if not description.superseded:
        questions.evaluate_neighbours(solved)
        if asks and not curves.stated.has_calendar:  # a calendar has no one budget
            found["budget_margin"] = list(questions.budget_margin(solved, ask))
    if asks and loaded.changes:
        most = evaluations_at_most(loaded.kind, curves, loaded.changes) if curves.may_evaluate else 0
        count = len(loaded.changes)
        options.announce(f"Sensitivity: {count} other settings, which need at most {most} more evaluations.")
        found["sensitivity"] = sensitivity(solved, loaded.changes, ask, most)
    return description, Analysis(**found)


def _case_allows_evaluations(curves: Curves) -> bool:
    if curves.stated.free:
        return True
    if curves.inputs.settings.analysis is None:
        return curves.stated.values != "outside"
    return curves.inputs.settings.analysis
