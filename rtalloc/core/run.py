"""Running a case: load, solve, analyse, present."""

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from rtalloc.core import documents
from rtalloc.core.analysis.analyse import analyse
from rtalloc.core.contract import Solved
from rtalloc.core.curves import Curves, Evaluator
from rtalloc.core.folder import OWN_FILES, require_no_input, require_writable, sealed
from rtalloc.core.load import Loaded, Options, load
from rtalloc.core.overrides import spell_overrides
from rtalloc.core.pseudonyms import Pseudonyms
from rtalloc.core.results import Place, Run
from rtalloc.core.solve_problem import require_limits
from rtalloc.core.statement import Statement
from rtalloc.core.stores import adopt_former_points
from rtalloc.core.upgrades import WEEK_TO_WEEK
from rtalloc.engine.loop import Loop
from rtalloc.errors import InputError, OracleError
from rtalloc.notices import Notice, gathered, warn, warn_again
from rtalloc.oracles.store import Store
from rtalloc.oracles.workers import open_workers


def run(
    case: Place,
    out: Place | None = None,
    store: Place | None = None,
    *,
    workers: int = 1,
    max_evaluations: int | None = None,
    time_limit_s: float | None = None,
    journal: Place | None = None,
    pseudonymise: Place | None = None,
    progress: Callable[[str], None] = lambda activity: None,
    **keys: Any,
) -> Run:
    """Run a case file as `rtalloc run` does, and return its result.

    With `out`, the result folder is written there, and evaluations are kept in `store`, by default beside the case.
    With neither, no file is written: a store beside the case is only read.

    Any other keyword sets that key of the case, like `--set`. A dict sets keys within a table, and so does a dotted
    name, as in `**{"limits.0.dose_gy": 18}`. A failed evaluation raises an OracleError whose `result` is the Run.

    >>> import rtalloc
    >>> run = rtalloc.run("case.toml", budget=7)
    >>> run.status, sum(row["amount"] for row in run.records())
    ('optimal', 7)
    """
    if keys.pop("previous", None) is not None:
        raise InputError(WEEK_TO_WEEK)
    require_limits(max_evaluations, time_limit_s)
    options = Options(
        overrides=[override for key, value in keys.items() for override in spell_overrides(key, value)],
        store=_path(store),
        keeps=out is not None or store is not None,
        journal=_path(journal),
        key_file=_path(pseudonymise),
        workers=workers,
        max_evaluations=max_evaluations,
        time_limit_s=time_limit_s,
        progress=progress,
    )
    return run_case(Path(case), _path(out), options)


def _path(place: Place | None) -> Path | None:
    return None if place is None else Path(place)


def run_case(case_file: Path, out: Path | None, options: Options) -> Run:
    """Load a case and run it. A result folder that cannot be written is refused before anything is evaluated."""
    began = time.monotonic()
    loaded = load(case_file, options, out)
    if out:
        if options.key_file and options.key_file.resolve().is_relative_to(out.resolve()):
            raise InputError(f"The key file {options.key_file} would lie inside the result folder. Keep it elsewhere.")
        require_no_input(out, OWN_FILES, _input_paths(loaded, options))
        require_writable(out)
    return run_loaded(loaded, options, began=began, save=out is not None)


def _input_paths(loaded: Loaded, options: Options) -> set[Path]:
    context = loaded.inputs.context
    files = [context.path(entry.path) for entry in loaded.inputs.files]
    return {path.resolve() for path in (*files, context.case_file, options.store_of(context.case_file))}


def run_loaded(
    loaded: Loaded,
    options: Options,
    *,
    began: float | None = None,
    save: bool = False,
    preview: Callable[[Run], None] | None = None,
) -> Run:
    """Solve and analyse inputs that are in memory, and `save` the result to the folder that was named at loading.

    An interrupt, a limit or a failed oracle still ends in a result. Signals are held off while it is written.
    `preview` gets the allocation as soon as it is found, without the analysis.
    """
    with gathered() as notices, open_curves(loaded, options, began) as curves, curves.evaluator.loop.signals_as_stop():
        warn_again(loaded.inputs.notices)
        solved = loaded.kind.solve(curves)
        if preview:
            preview(_analysed(loaded, solved, notices, replace(options, analyse=False, draft=True)))
        options.progress("Analysing")
        done = _analysed(loaded, solved, notices, options)
        if save:
            options.progress("Writing the reports")
            done.save(_input_paths(loaded, options))
    failure = curves.failure()
    if failure:
        raise OracleError(failure, done)
    return done


@contextmanager
def open_curves(loaded: Loaded, options: Options, began: float | None = None) -> Iterator[Curves]:
    """State the problem, and connect it to its store and workers. A time limit counts from `began`."""
    inputs = loaded.inputs
    limit_s = math.inf if options.time_limit_s is None else options.time_limit_s
    deadline = (began or time.monotonic()) + limit_s
    stated = loaded.kind.state(inputs)
    store_file = options.store_of(inputs.context.case_file)
    with ExitStack() as stack:
        store = None
        if _uses_store(stated, store_file, options):
            store = stack.enter_context(closing(Store(store_file)))
            store.check()
            stated = adopt_former_points(stated, store, options.keeps)
        may_hang = stated.values == "outside" and options.time_limit_s is not None
        workers = stack.enter_context(open_workers(options.workers, scheduler=options.scheduler, apart=may_hang))
        loop = Loop(workers, options.max_evaluations, deadline, options.cancel)
        pseudonyms = None
        if options.key_file:
            pseudonyms = Pseudonyms(options.key_file, loaded.kind.people)
            pseudonyms.learn([player.name for player in stated.players], inputs.identifiers)
        yield Curves(inputs, stated, Evaluator(loop, store, options.keeps, pseudonyms=pseudonyms))


def _uses_store(stated: Statement, store_file: Path, options: Options) -> bool:
    if not any(player.key for player in stated.players):
        return False
    if stated.free and options.store is None and not os.access(store_file.parent, os.W_OK):
        return False  # values that cost nothing need no store, so a read-only folder is no fault
    return options.keeps or store_file.exists()


def _analysed(loaded: Loaded, solved: Solved, notices_of_solve: Sequence[Notice], options: Options) -> Run:
    """Return the sealed result, not yet on any disk."""
    evaluator = solved.curves.evaluator
    evaluations = documents.evaluations_so_far(solved)
    with gathered() as notices:
        warn_again(notices_of_solve)
        description, analysis = analyse(loaded, solved, options)
        if evaluator.loop.stop_reason and solved.solution.status != "stopped":
            warn("The analysis was cut short, so some what-ifs show bounds. Run again to finish it.", severity="low")
        if evaluator.pseudonyms:
            evaluator.pseudonyms.learn_places(documents.identifying_places(loaded.inputs))
        failure = solved.curves.failure()
        if failure:
            warn(failure.partition("\n")[0], severity="high")  # the rest is what the oracle printed
    saved = documents.assemble(solved, evaluations, description, analysis, notices, options.overrides)
    files = dict(description.files)
    if not options.draft:
        files.update(description.slow_files())
    return Run(*sealed(saved, files))
