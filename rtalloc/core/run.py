"""Running a case: load, solve, analyse, present."""

import time
from collections.abc import Callable, Sequence
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import tomlkit

from rtalloc.core import folder as folders
from rtalloc.core.load import Loaded, Options, load
from rtalloc.core.results import Place, Run
from rtalloc.core.solve import solve_and_analyse
from rtalloc.core.solve_problem import require_limits
from rtalloc.core.upgrades import WEEK_TO_WEEK
from rtalloc.errors import InputError, OracleError

__all__ = ["Options", "run", "run_case", "run_loaded"]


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
    places = {"store": store, "journal": journal, "key_file": pseudonymise}
    paths: dict[str, Any] = {name: Path(place) for name, place in places.items() if place is not None}
    options = Options(
        overrides=[each for key, value in keys.items() for each in _overrides(key, value)],
        keeps=out is not None or store is not None,
        workers=workers,
        max_evaluations=max_evaluations,
        time_limit_s=time_limit_s,
        progress=progress,
        **paths,
    )
    return run_case(Path(case), None if out is None else Path(out), options)


def _overrides(key: str, value: Any) -> Sequence[str]:
    """Spell a keyword as --set does, since that is how a result records it for `verify`."""
    if isinstance(value, dict):
        return [each for name, item in value.items() for each in _overrides(f'{key}."{name}"', item)]
    try:
        return [f"{key}={_inline(value).as_string()}"]
    except (TypeError, ValueError):
        raise InputError(
            f"{key} is {value!r:.80}, which a case file cannot hold. Give a number, text, date or list."
        ) from None


def _inline(value: Any) -> Any:
    value = fspath(value) if isinstance(value, PathLike) else value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({name: _inline(item) for name, item in value.items()})
        return table
    if isinstance(value, list | tuple | range):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    return tomlkit.item(value)


def run_case(case_file: Path, out: Path | None, options: Options) -> Run:
    began = time.monotonic()
    loaded = load(case_file, options, out)
    inputs = {loaded.inputs.context.path(entry.path).resolve() for entry in loaded.inputs.files}
    inputs |= {case_file.resolve(), options.store_of(case_file).resolve()}
    if out:
        if options.key_file and options.key_file.resolve().is_relative_to(out.resolve()):
            raise InputError(f"The key file {options.key_file} would lie inside the result folder. Keep it elsewhere.")
        folders.require_no_input(out, folders.OWN_FILES, inputs)
        folders.require_writable(out)

    def present(run: Run) -> None:
        if out:
            options.progress("Writing the reports")
            run.save(inputs)

    return run_loaded(loaded, options, began, present)


def run_loaded(
    loaded: Loaded,
    options: Options,
    began: float | None = None,
    present: Callable[[Run], None] = lambda run: None,
    preview: Callable[[Run], None] | None = None,
) -> Run:
    """Solve and analyse inputs that are in memory. `Run.save` writes the result to the folder named at loading.

    `preview` gets the allocation as soon as it is found, without the analysis.
    """
    early = (lambda outcome: preview(Run(outcome.saved, outcome.files))) if preview else None
    with solve_and_analyse(loaded, options, began, early) as outcome:
        present(run := Run(outcome.saved, outcome.files))
    if outcome.failure:
        raise OracleError(outcome.failure, run)
    return run
