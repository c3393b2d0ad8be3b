"""The middle steps: solve loaded inputs, and analyse the solution."""

import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from rtalloc.core import documents
from rtalloc.core.analysis import questions
from rtalloc.core.analysis.sensitivity import evaluations_at_most, sensitivity
from rtalloc.core.analysis.what_if import what_if
from rtalloc.core.contract import Description, Solved
from rtalloc.core.curves import Curves, Evaluator
from rtalloc.core.folder import sealed
from rtalloc.core.load import Loaded, Options
from rtalloc.core.pseudonyms import Pseudonyms
from rtalloc.core.records.analysis import Analysis
from rtalloc.core.records.saved import Saved
from rtalloc.engine.loop import Loop
from rtalloc.notices import Notice, gathered, warn, warn_again
from rtalloc.oracles.store import Store
from rtalloc.oracles.workers import open_workers


@dataclass(frozen=True)
class Outcome:
    """A sealed result, not yet on any disk."""

    saved: Saved
    files: Mapping[str, bytes]
    failure: str | None  # of an oracle


@contextmanager
def open_curves(loaded: Loaded, options: Options, began: float | None = None) -> Iterator[Curves]:
    """State the problem, and connect it to its store and workers. A time limit counts from `began`."""
    inputs, case_file = loaded.inputs, loaded.inputs.context.case_file
    limit_s = math.inf if options.time_limit_s is None else options.time_limit_s
    deadline = (began or time.monotonic()) + limit_s
    stated = loaded.kind.state(inputs)
    path, store = options.store_of(case_file), None
    dispensable = stated.free and options.store is None and not os.access(path.parent, os.W_OK)
    with ExitStack() as stack:
        if any(player.key for player in stated.players) and not dispensable and (options.keeps or path.exists()):
            store = stack.enter_context(closing(Store(path)))
            store.check()
        may_hang = stated.values == "outside" and options.time_limit_s is not None
        workers = stack.enter_context(open_workers(options.workers, scheduler=options.scheduler, apart=may_hang))
        evaluator = Evaluator(Loop(workers, options.max_evaluations, deadline, options.cancel), store, options.keeps)
        if options.key_file:
            evaluator.pseudonyms = Pseudonyms(options.key_file, loaded.kind.people)
            evaluator.pseudonyms.learn([player.name for player in stated.players], inputs.identifiers)
        yield Curves(inputs, stated, evaluator)


@contextmanager
def solve_and_analyse(
    loaded: Loaded, options: Options, began: float | None = None, preview: Callable[[Outcome], None] | None = None
) -> Iterator[Outcome]:
    """An interrupt, a limit or a failed oracle still ends in a result. Signals are held off while it is written.

    `preview` gets the result without what-ifs, before they are asked.
    """
    with gathered() as notices, open_curves(loaded, options, began) as curves, curves.evaluator.loop.signals_as_stop():
        warn_again(loaded.inputs.notices)
        solved = loaded.kind.solve(curves)
        if preview:
            preview(_outcome(loaded, solved, notices, replace(options, analyse=False, draft=True)))
        options.progress("Analysing")
        yield _outcome(loaded, solved, notices, options)


def _outcome(loaded: Loaded, solved: Solved, notices_so_far: Sequence[Notice], options: Options) -> Outcome:
    curves = solved.curves
    loop = curves.evaluator.loop
    folder = loaded.inputs.context.out or Path()
    points = documents.evidence(solved)
    computed = loop.computed
    with gathered() as notices:
        warn_again(notices_so_far)
        description, analysis = _analyse(loaded, solved, options)
        if loop.stop_reason and solved.solution.status != "stopped":
            warn("The analysis was cut short, so some what-ifs show bounds. Run again to finish it.", severity="low")
        if curves.evaluator.pseudonyms:
            curves.evaluator.pseudonyms.learn_places(documents.identifying_places(loaded.inputs, folder))
        failure = _failure(curves)
        if failure:
            warn(failure.partition("\n")[0], severity="high")
    saved = documents.assemble(solved, description, analysis, notices, points, computed, folder, options.overrides)
    files = {**description.files, **({} if options.draft else description.slow_files())}
    return Outcome(*sealed(saved, files), failure)


def _analyse(loaded: Loaded, solved: Solved, options: Options) -> tuple[Description, Analysis]:
    curves, wish = solved.curves, solved.inputs.settings.analysis
    asks = options.analyse and solved.solution.status != "stopped"
    curves.evaluator.allowed = asks and (
        curves.stated.free or (curves.stated.values != "outside" if wish is None else wish)
    )
    ask = partial(what_if, loaded.kind, curves)
    description = loaded.kind.describe(solved, ask if asks else None)
    found: dict = {}
    if baselines := list(questions.baselines(solved, description.baselines, ask)):
        found["baselines"] = baselines
    questions.evaluate_neighbours(solved)
    if asks and not curves.stated.has_calendar:  # a calendar has no one budget
        found["budget_margin"] = list(questions.budget_margin(solved, ask))
    if asks and loaded.changes:
        most = evaluations_at_most(loaded.kind, curves, loaded.changes) if curves.may_evaluate else 0
        options.notify(
            f"Sensitivity: {len(loaded.changes)} other settings, which need at most {most} more evaluations."
        )
        found["sensitivity"] = sensitivity(solved, loaded.changes, ask, most)
    return description, Analysis(**found)


def _failure(curves: Curves) -> str | None:
    if (failure := curves.evaluator.loop.failure) is None:
        return None
    (player, amount), error = failure
    tries = f" {curves.stated.retries + 1} times" if curves.stated.retries else ""
    cause = str(error) or type(error).__name__
    cause = pseudonyms.hide(cause, foreign=True) if (pseudonyms := curves.evaluator.pseudonyms) else cause
    return f"The evaluation of {curves.names[player]} at {amount} failed{tries}: {cause}"
