"""`rtalloc run`: load, solve, analyse, save."""

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rtalloc.adapters.base import Job, Outcome
from rtalloc.adapters.curves import Curves, Solution
from rtalloc.analysis.baselines import compare_with_baselines
from rtalloc.analysis.margins import Margins, budget_margin
from rtalloc.analysis.sensitivity import add_sensitivity, evaluations_at_most
from rtalloc.engine.loop import Loop
from rtalloc.errors import InputError, OracleError
from rtalloc.formats.findings import Findings, Section, Text
from rtalloc.formats.saved import Saved, Share, read_saved
from rtalloc.oracles.store import Store
from rtalloc.oracles.workers import open_workers
from rtalloc.runs import documents, folder
from rtalloc.runs.case import default_store, load_job, load_settings
from rtalloc.runs.pseudonyms import Pseudonyms, restore
from rtalloc.runs.variants import Change, load_variants, read_changes


@dataclass(frozen=True)
class RunOptions:
    store: Path | None = None
    overrides: Sequence[str] = ()
    workers: int = 1
    scheduler: str | None = None
    max_evaluations: int | None = None
    time_limit_s: float | None = None
    previous: Path | None = None
    key_file: Path | None = None
    analyse: bool = True
    progress: Callable[[str], None] = lambda activity: None  # passing states
    notify: Callable[[str], None] = lambda message: None  # what the user should read


@contextmanager
def open_store(job: Job[Any], path: Path | None, *, create: bool = True) -> Iterator[Store | None]:
    """Yield None where nothing is worth storing, or where there is no store yet and `create` is False."""
    chosen = path or default_store(job.context.case_file)
    dispensable = job.values == "free" and path is None and not os.access(chosen.parent, os.W_OK)
    if dispensable or not any(player.key for player in job.players) or not (create or chosen.exists()):
        yield None
        return
    with closing(Store(chosen)) as store:
        store.check()
        yield store


def run_case(case_file: Path, out: Path, options: RunOptions) -> Saved:
    """Write the result folder and return it. A failed oracle raises an OracleError that holds it."""
    deadline = time.monotonic() + (math.inf if options.time_limit_s is None else options.time_limit_s)
    changes = read_changes(case_file, options.overrides, load_settings(case_file, options.overrides))
    previous = _read_previous(options)

    def progress(activity: str) -> None:  # past its first word, an activity may name a patient
        options.progress(activity.partition(" ")[0] if options.key_file and not activity[:1].isdigit() else activity)

    job = load_job(case_file, options.overrides, previous=previous, store=options.store, progress=progress)
    if previous and job.linkage is None:
        raise InputError(
            f"{case_file} has no calendar, so --previous has nothing to keep. Compare with `rtalloc diff`."
        )
    folder.require_usable(out, job, options.key_file, options.store)
    pseudonyms = Pseudonyms(options.key_file, job, out) if options.key_file else None
    names = pseudonyms.names if pseudonyms else [player.name for player in job.players]

    may_hang = job.values == "outside" and options.time_limit_s is not None
    with (
        open_store(job, options.store) as store,
        open_workers(options.workers, scheduler=options.scheduler, apart=may_hang) as workers,
    ):
        loop = Loop(workers, options.max_evaluations, deadline)
        with loop.signals_as_stop():  # from here on, an interrupt still ends in a written result
            curves = Curves(job, names, store, loop)
            solution = curves.solve()
            settlement = job.settle(solution, curves)
            points = _evidence(curves, solution, settlement.shares)
            computed = loop.computed
            objective = curves.score([share.value for share in settlement.shares])

            analyse = options.analyse and solution.status != "stopped"
            allowed = job.values != "outside" if job.settings.analysis is None else job.settings.analysis
            if not (analyse and (allowed or job.values == "free")):
                curves.loop = None
            outcome = Outcome(names, settlement.shares, objective, solution, curves, analyse, pseudonyms is not None)
            options.progress("Analysing")
            findings = _findings(outcome, changes if analyse else [], options)
            files = job.files(outcome)
            failure = _failure(loop, names, job, pseudonyms)
            if loop.stop_reason and solution.status != "stopped":
                job.warn("The analysis was cut short, so some what-ifs show bounds. Run again to finish it.")
            if failure:
                job.warn(failure.partition("\n")[0])

            options.progress("Writing the reports")
            result = documents.result_document(
                outcome, settlement.conceded, len(points), computed, loop.computed - computed
            )
            case = documents.case_document(outcome, out, options.overrides)
            saved = Saved(out, result, case, points, findings)
            saved = folder.write(pseudonyms.hide(saved) if pseudonyms else saved, files)
    if failure:
        raise OracleError(failure, saved)
    return saved


def _read_previous(options: RunOptions) -> Saved | None:
    previous = read_saved(options.previous) if options.previous else None
    if previous is None or not previous.case.pseudonymised:
        return previous
    if options.key_file is None:
        raise InputError(f"{options.previous} is pseudonymised. Give its key file with --pseudonymise.")
    return restore(previous, options.key_file)


def _evidence(curves: Curves, solution: Solution, shares: list[Share]) -> list[tuple[str, int, float]]:
    """Return the solve's points, and those of the shares, whose amounts can differ from the engine's."""
    settled = [(player, share.amount) for player, share in enumerate(shares)]
    curves.fetch(settled if solution.status != "stopped" else ())
    return [
        (curves.names[player], amount, point.value)
        for player, amount in dict.fromkeys([*solution.result.points, *settled])
        if (point := curves.known(player).get(amount))
    ]


def _findings(outcome: Outcome, changes: list[Change], options: RunOptions) -> Findings:
    job = outcome.curves.job
    findings = job.findings(outcome)
    findings.decision += compare_with_baselines(outcome)
    findings.pages = findings.pages or [Section(title=name, blocks=[]) for name in outcome.names]
    margins = Margins(outcome)
    findings.sections += budget_margin(outcome)
    pages = {player.name: page for player, page in zip(job.players, findings.pages, strict=True)}
    for index, page in enumerate(findings.pages):
        page.blocks += margins.page_blocks(index)
    if changes:
        variants = load_variants(outcome.curves, changes)
        most = evaluations_at_most(outcome.curves, variants) if outcome.curves.may_evaluate else 0
        options.notify(f"Sensitivity: {len(variants)} other settings, which need at most {most} more evaluations.")
        add_sensitivity(outcome, variants, findings)
        outcome.numbers["sensitivity"]["evaluations_at_most"] = most
    for player, text in reversed(job.warnings):
        if player in pages:
            pages[player].blocks.insert(0, Text(text=text[:1].upper() + text[1:], style="warning"))
    return findings


def _failure(loop: Loop, names: list[str], job: Job[Any], pseudonyms: Pseudonyms | None) -> str | None:
    if loop.failure is None:
        return None
    (player, amount), error = loop.failure
    tries = f" {job.retries + 1} times" if job.retries else ""
    cause = str(error) or type(error).__name__
    cause = pseudonyms.foreign_text(cause) if pseudonyms else cause
    return f"The evaluation of {names[player]} at {amount} failed{tries}: {cause}"
