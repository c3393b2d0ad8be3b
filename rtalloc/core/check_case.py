"""`rtalloc check`: all of a run that can fail before the first evaluation."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from rtalloc.core.analysis.sensitivity import evaluations_at_most, solve_change
from rtalloc.core.analysis.what_if import what_if
from rtalloc.core.contract import search
from rtalloc.core.load import Options, load
from rtalloc.core.records.saved import Terms
from rtalloc.core.run import open_curves
from rtalloc.notices import warn, warn_again


@dataclass(frozen=True)
class CaseSize:
    terms: Terms
    players: int
    budget: int
    evaluations: int | None  # the most that are still needed. None where they cost nothing
    variants: int  # of the sensitivity analysis
    variant_evaluations: int


def check_case(case_file: Path, options: Options) -> CaseSize:
    """Read and validate a case and its inputs, and warn as a run would."""
    options = replace(options, check_only=True, keeps=False)
    loaded = load(case_file, options)
    with open_curves(loaded, options) as curves:
        warn_again(loaded.inputs.notices)
        curves.evaluator.allowed = False
        curves.search()  # it finds an unknown method, or constraints that nothing meets
        ask = partial(what_if, replace(loaded.kind, solve=search), curves)
        for change in loaded.changes:
            variant = solve_change(change, curves, ask)
            if variant.problem:
                warn(f"{variant.key} = {variant.value} is not possible: {variant.problem}")
        return CaseSize(
            terms=curves.stated.terms,
            players=len(curves.names),
            budget=curves.stated.budget,
            evaluations=None if curves.stated.free else len(curves.unknown()),
            variants=len(loaded.changes),
            variant_evaluations=evaluations_at_most(loaded.kind, curves, loaded.changes),
        )
