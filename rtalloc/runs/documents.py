"""An outcome as result.json and case.json."""

import platform
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import cast

from rtalloc._version import __version__
from rtalloc.adapters.base import Outcome
from rtalloc.adapters.problem import sign, signed_range
from rtalloc.adapters.settings import Shape
from rtalloc.formats.files import path_from
from rtalloc.formats.saved import (
    CaseDocument,
    ConstraintRecord,
    PlayerRecord,
    ProblemRecord,
    ResultDocument,
)

_LIBRARIES = ("numpy", "scipy", "numba", "pydicom")  # those that can move a number


def result_document(
    outcome: Outcome, conceded: float, evaluations: int, computed: int, extra_computed: int
) -> ResultDocument:
    curves, job, solution = outcome.curves, outcome.curves.job, outcome.solution
    objective = solution.objective if outcome.objective is None else outcome.objective
    shown = {player.name: name for player, name in zip(job.players, outcome.names, strict=True)}
    warnings = [f"{shown.get(player, player)}: {text}" if player else text for player, text in job.warnings]
    return ResultDocument.model_validate(
        {
            "kind": job.settings.kind,
            "method": job.settings.method,
            "goal": job.goal,
            "status": solution.status,
            "stop_reason": solution.stop_reason,
            "objective": objective,
            # Summing in another order must not leave the bound on the wrong side.
            "bound": objective
            if -1e-9 * abs(objective) <= curves.gain(objective, solution.bound) < 0
            else solution.bound,
            "tolerance": job.settings.tolerance + conceded,
            "unused": job.budget - sum(share.amount for share in outcome.shares),
            "evaluations": evaluations,
            "computed": computed,
            "extra_computed": extra_computed,
            "warnings": list(dict.fromkeys(warnings + solution.warnings)),
            "allocation": [
                share.model_copy(update={"name": name})
                for share, name in zip(outcome.shares, outcome.names, strict=True)
            ],
            "analysis": outcome.numbers,
        }
    )


def case_document(outcome: Outcome, out: Path, overrides: Sequence[str]) -> CaseDocument:
    job = outcome.curves.job
    case_file = job.context.absolute_case_file
    versions = {"rtalloc": __version__, "python": platform.python_version()}
    return CaseDocument(
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        case_file=str(case_file),
        case_file_from_result=path_from(out.resolve(), case_file),
        overrides=list(overrides),
        settings=job.settings.model_dump(by_alias=True),
        inputs=job.inputs,
        versions=versions | {name: metadata.version(name) for name in _LIBRARIES},
        terms=job.terms,
        problem=_problem_record(outcome),
        history=[
            (count, sign(job) * bound, sign(job) * best) for count, bound, best in outcome.solution.result.history
        ],
        synthetic=job.settings.synthetic,
    )


def _problem_record(outcome: Outcome) -> ProblemRecord:
    job, problem, result = outcome.curves.job, outcome.curves.problem, outcome.solution.result
    excluded = defaultdict(list)
    for player, amount in sorted(job.linkage.excluded) if job.linkage else ():
        excluded[player].append(amount)
    return ProblemRecord(
        budget=job.budget,
        spend=job.spend,
        max_weight=outcome.curves.problem.max_share,
        players=[
            PlayerRecord(
                name=outcome.names[index],
                lower=player.lower,
                upper=player.upper,
                weight=problem.weights[index],
                shape=cast(Shape, result.shapes[index]),
                value_range=signed_range(job, result.cost_ranges[index]),
                excluded=excluded[index],
            )
            for index, player in enumerate(job.players)
        ],
        constraints=[
            ConstraintRecord(coefficients=list(each.coefficients), lower=each.lower, upper=each.upper)
            for each in problem.constraints
        ],
        calendar=job.linkage is not None,
        padded=job.padded,
    )
