"""A solution and its analysis as the documents of a result folder."""

import platform
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from rtalloc._version import __version__
from rtalloc.core.analysis.questions import curve_records
from rtalloc.core.contract import Description, Solved
from rtalloc.core.inputs import Inputs
from rtalloc.core.records.analysis import Analysis
from rtalloc.core.records.record import Record
from rtalloc.core.records.saved import CaseDocument, FindingsDocument, ProblemRecord, ResultDocument, Saved
from rtalloc.formats.files import absolute_name, path_from
from rtalloc.formats.plain import dotted, plain
from rtalloc.notices import Notice

_LIBRARIES = ("numpy", "scipy", "numba", "pydicom")  # those that can move a number
_IDENTIFYING_FACTS = ("uid", "id", "label", "name", "description")
Points = list[tuple[str, int, float]]


def evidence(solved: Solved) -> Points:
    """Return the points that the proof rests on, and those of the shares, which may have other amounts."""
    curves, result, settled = solved.curves, solved.solution.result, list(enumerate(solved.amounts))
    curves.fetch(settled if solved.solution.status != "stopped" else ())
    searched = result.points if result else [(i, k) for i in range(len(settled)) for k in curves.allowed(i)]
    return [
        (curves.names[player], amount, point.value)
        for player, amount in dict.fromkeys([*searched, *settled])
        if (point := curves.known(player).get(amount))
    ]


def assemble(
    solved: Solved,
    description: Description,
    analysis: Analysis,
    notices: list[Notice],
    points: Points,
    computed: int,
    folder: Path,
    overrides: Sequence[str],
) -> Saved:
    curves, solution, settings, evaluator = (
        solved.curves,
        solved.solution,
        solved.inputs.settings,
        solved.curves.evaluator,
    )

    def hidden(value: Any, foreign: bool = False) -> Any:
        return evaluator.pseudonyms.hide(value, foreign) if evaluator.pseudonyms else value

    def fields(record: Record | None) -> dict[str, Any]:
        return plain(hidden(record).set_fields()) if record else {}

    notices = [each.model_copy(update={"player": each.player and evaluator.shown(each.player)}) for each in notices]
    notices += [Notice(text=text) for text in (solution.result.warnings if solution.result else ())]
    notices = hidden(list(dict.fromkeys(notices)))
    objective = solution.objective if solved.objective is None else solved.objective
    # Summing in another order must not leave the bound on the wrong side.
    is_rounding = -1e-9 * abs(objective) <= curves.gain(objective, solution.bound) < 0
    result = ResultDocument.model_validate(
        {
            "kind": settings.kind,
            "method": settings.method,
            "solver": solution.solver,
            "goal": curves.stated.goal,
            "status": solution.status,
            "stop_reason": solution.stop_reason,
            "objective": objective,
            "bound": objective if is_rounding else solution.bound,
            "tolerance": settings.tolerance,
            "unused": curves.stated.budget - sum(solved.amounts),
            "evaluations": len(points),
            "computed": computed,
            "extra_computed": evaluator.loop.computed - computed,
            "warnings": list(map(str, notices)),
            "allocation": hidden(list(solved.shares), foreign=curves.stated.values == "outside"),
            "analysis": fields(description.analysis) | fields(analysis),
            **fields(description.summary),
        }
    )
    case_file, history = (
        absolute_name(solved.inputs.context.case_file),
        solution.result.history if solution.result else [],
    )
    terms = description.terms or curves.stated.terms
    case = CaseDocument(
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        case_file=hidden(str(case_file)),
        case_file_from_result=hidden(path_from(folder.resolve(), case_file)),
        overrides=hidden(list(overrides)),
        settings=hidden(settings),
        inputs=hidden(list(solved.inputs.files)),
        versions={"rtalloc": __version__, "python": platform.python_version()}
        | {n: metadata.version(n) for n in _LIBRARIES},
        terms=terms.model_copy(update={"unit": hidden(terms.unit)}),
        problem=_problem_record(solved),
        history=[(count, curves.stated.sign * bound, curves.stated.sign * best) for count, bound, best in history],
        synthetic=settings.synthetic,
        pseudonymised=evaluator.pseudonyms is not None,
    )
    findings = FindingsDocument(
        curves=list(curve_records(solved)), notices=notices, evidence=hidden(description.evidence or {})
    )
    return Saved(folder, result, case, points, findings)


def _problem_record(solved: Solved) -> ProblemRecord:
    curves, problem, result = solved.curves, solved.curves.problem, solved.solution.result
    shapes, ranges = (result.shapes, result.cost_ranges) if result else (problem.shape, problem.cost_range)
    players = [
        {
            "name": name,
            "lower": problem.lower[i],
            "upper": problem.upper[i],
            "weight": problem.weights[i],
            "shape": shapes[i],
            "value_range": curves.stated.signed(ranges[i]),
            "excluded": [k for k in range(problem.lower[i], problem.upper[i] + 1) if not problem.allows(i, k)],
        }
        for i, name in enumerate(curves.names)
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


def identifying_places(inputs: Inputs, folder: Path) -> Iterator[str]:
    """Yield the paths and labels of a case: folders and plans are often named after a patient."""
    context, case_file = inputs.context, absolute_name(inputs.context.case_file)
    yield from (str(case_file.resolve()), str(case_file), str(case_file.parent), path_from(folder.resolve(), case_file))
    for entry in inputs.files:
        path = context.path(entry.path)
        yield from (entry.path, str(path), str(path.resolve()), path.name)
        yield from (value for fact, value in entry.facts.items() if fact.lower().endswith(_IDENTIFYING_FACTS))
    for _, leaf in dotted(plain(inputs.settings)):
        for text in leaf if isinstance(leaf, list) else [leaf]:
            with suppress(OSError, ValueError, RuntimeError):  # far from being a path
                if isinstance(text, str) and context.path(text).exists():
                    yield text
