"""A solution and its analysis as the documents of a result folder."""

import platform
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from rtalloc._version import __version__
from rtalloc.core.contract import Description, Solved
from rtalloc.core.curves import Evaluator
from rtalloc.core.inputs import Context, Inputs
from rtalloc.core.records.analysis import Analysis, Curve
from rtalloc.core.records.record import Record
from rtalloc.core.records.saved import (
    CaseDocument,
    FindingsDocument,
    ProblemRecord,
    ResultDocument,
    Saved,
    Terms,
)
from rtalloc.formats.files import absolute_name, path_from
from rtalloc.formats.plain import dotted, plain
from rtalloc.notices import Notice

_LIBRARIES = ("numpy", "scipy", "numba", "pydicom")  # those that can move a number
_IDENTIFYING_FACTS = ("uid", "id", "label", "name", "description")


@dataclass(frozen=True)
class Evaluations:
    """Those of the solve alone, before the analysis adds its own."""

    points: list[tuple[str, int, float]]  # name, amount, value
    computed: int  # in this run


def evaluations_so_far(solved: Solved) -> Evaluations:
    """Return the points that the proof rests on, and those of the shares, which may have other amounts."""
    curves = solved.curves
    allocated = list(enumerate(solved.amounts))
    if solved.solution.status != "stopped":
        curves.fetch(allocated)
    if solved.solution.result:
        searched = list(solved.solution.result.points)
    else:
        searched = [(player, amount) for player in range(len(allocated)) for amount in curves.allowed(player)]
    points = [
        (curves.names[player], amount, curves.known(player)[amount].value)
        for player, amount in dict.fromkeys([*searched, *allocated])
        if amount in curves.known(player)
    ]
    return Evaluations(points, curves.evaluator.loop.computed)


def assemble(
    solved: Solved,
    evaluations: Evaluations,
    description: Description,
    analysis: Analysis,
    notices: Sequence[Notice],
    overrides: Sequence[str],
) -> Saved:
    """Return the result, not yet sealed. Pseudonyms replace the names here."""
    shown_notices = _shown_notices(solved, notices)
    result = _result_document(solved, evaluations, description, analysis, shown_notices)
    case = _case_document(solved, description.terms or solved.curves.stated.terms, overrides)
    findings = FindingsDocument(
        curves=list(_curve_records(solved)),
        notices=shown_notices,
        evidence=solved.curves.evaluator.hidden(description.evidence or {}),
    )
    return Saved(_result_folder(solved.inputs.context), result, case, evaluations.points, findings)


def _result_folder(context: Context) -> Path:
    return context.out or Path()


def _shown_notices(solved: Solved, notices: Sequence[Notice]) -> list[Notice]:
    evaluator = solved.curves.evaluator
    shown = [
        notice.model_copy(update={"player": notice.player and evaluator.shown(notice.player)}) for notice in notices
    ]
    if solved.solution.result:
        shown += [Notice(text=text) for text in solved.solution.result.warnings]
    return evaluator.hidden(list(dict.fromkeys(shown)))


def _result_document(
    solved: Solved, evaluations: Evaluations, description: Description, analysis: Analysis, notices: Sequence[Notice]
) -> ResultDocument:
    stated = solved.curves.stated
    evaluator = solved.curves.evaluator
    solution = solved.solution
    settings = solved.inputs.settings
    objective = solution.objective if solved.objective is None else solved.objective
    # Summing in another order must not leave the bound on the wrong side.
    is_rounding = -1e-9 * abs(objective) <= solved.curves.gain(objective, solution.bound) < 0
    return ResultDocument.model_validate(
        {
            "kind": settings.kind,
            "method": solution.method or settings.method,
            "solver": solution.solver,
            "goal": stated.goal,
            "status": solution.status,
            "stop_reason": solution.stop_reason,
            "objective": objective,
            "bound": objective if is_rounding else solution.bound,
            "tolerance": solved.curves.allowed_gap(solution.bound, objective),
            "unused": stated.budget - sum(solved.amounts),
            "evaluations": len(evaluations.points),
            "computed": evaluations.computed,
            "extra_computed": evaluator.loop.computed - evaluations.computed,
            "warnings": list(map(str, notices)),
            "allocation": evaluator.hidden(list(solved.shares), foreign=stated.values == "outside"),
            "analysis": _set_fields(description.analysis, evaluator) | _set_fields(analysis, evaluator),
            **plain(_set_fields(description.summary, evaluator)),
        }
    )


def _set_fields(record: Record | None, evaluator: Evaluator) -> dict[str, Any]:
    return evaluator.hidden(record).set_fields() if record else {}


def _case_document(solved: Solved, terms: Terms, overrides: Sequence[str]) -> CaseDocument:
    inputs = solved.inputs
    evaluator = solved.curves.evaluator
    sign = solved.curves.stated.sign
    case_file = absolute_name(inputs.context.case_file)
    history = solved.solution.result.history if solved.solution.result else []
    versions = {"rtalloc": __version__, "python": platform.python_version()}
    versions |= {library: metadata.version(library) for library in _LIBRARIES}
    return CaseDocument(
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        case_file=evaluator.hidden(str(case_file)),
        case_file_from_result=evaluator.hidden(_case_file_from_result(inputs.context)),
        overrides=evaluator.hidden(list(overrides)),
        settings=evaluator.hidden(inputs.settings),
        inputs=evaluator.hidden(list(inputs.files)),
        versions=versions,
        terms=terms.model_copy(update={"unit": evaluator.hidden(terms.unit)}),
        problem=_problem_record(solved),
        history=[(count, sign * bound, sign * objective) for count, bound, objective in history],
        synthetic=inputs.settings.synthetic,
        pseudonymised=evaluator.pseudonyms is not None,
    )


def _case_file_from_result(context: Context) -> str:
    return path_from(_result_folder(context).resolve(), absolute_name(context.case_file))


def _problem_record(solved: Solved) -> ProblemRecord:
    curves = solved.curves
    problem = curves.problem
    result = solved.solution.result
    shapes = result.shapes if result else problem.shape
    cost_ranges = result.cost_ranges if result else problem.cost_range
    players = [
        {
            "name": name,
            "lower": problem.lower[player],
            "upper": problem.upper[player],
            "weight": problem.weights[player],
            "shape": shapes[player],
            "value_range": curves.stated.signed(cost_ranges[player]),
            "excluded": curves.barred(player),
        }
        for player, name in enumerate(curves.names)
    ]
    return ProblemRecord.model_validate(
        {
            "budget": curves.stated.budget,
            "spend": problem.spend,
            "max_weight": problem.max_share,
            "players": players,
            "constraints": [vars(constraint) for constraint in problem.constraints],
            "calendar": curves.stated.has_calendar,
            "padded": problem.padded,
        }
    )


def _curve_records(solved: Solved) -> Iterator[Curve]:
    curves = solved.curves
    for player, set_aside in enumerate(solved.solution.amounts):
        amounts = curves.allowed(player)
        places = np.array(amounts, int) - curves.problem.lower[player]
        low, high = curves.bounds(player)
        known = curves.known(player)
        points = [(amount, known[amount].value) for amount in amounts if amount in known]
        rough = curves.stated.players[player].estimate
        estimate = [(amount, rough[amount]) for amount in amounts if amount in rough]
        yield Curve(
            amounts=amounts, low=low[places], high=high[places], points=points, set_aside=set_aside, estimate=estimate
        )


def identifying_places(inputs: Inputs) -> Iterator[str]:
    """Yield the paths and labels of a case: folders and plans are often named after a patient."""
    context = inputs.context
    case_file = absolute_name(context.case_file)
    yield from (str(case_file.resolve()), str(case_file), str(case_file.parent), _case_file_from_result(context))
    for entry in inputs.files:
        path = context.path(entry.path)
        yield from (entry.path, str(path), str(path.resolve()), path.name)
        yield from (value for fact, value in entry.facts.items() if fact.lower().endswith(_IDENTIFYING_FACTS))
    for _, leaf in dotted(plain(inputs.settings)):
        settings = leaf if isinstance(leaf, list) else [leaf]
        yield from (setting for setting in settings if _names_a_file(setting, context))


def _names_a_file(setting: Any, context: Context) -> bool:
    try:
        return isinstance(setting, str) and context.path(setting).exists()
    except (OSError, ValueError, RuntimeError):  # far from being a path
        return False
