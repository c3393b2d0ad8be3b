"""The order of the checks, and what they take on trust."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from rtalloc.core.checks import allocation
from rtalloc.core.checks import files as records
from rtalloc.core.checks.check import Check, Checks, skipped, trusted
from rtalloc.core.checks.proof import check_proof
from rtalloc.core.records.saved import Saved
from rtalloc.errors import InputError
from rtalloc.formats.plain import plain

_FROM_INPUTS = "Values recomputed from the inputs"


def all_checks(
    saved: Saved, own: Checks, restored: Saved | None, read_settings: Callable[[Path, list[str]], BaseModel]
) -> list[Check]:
    """Check a result folder. Only the first checks rely on its hashes: the others hold if those were made anew.

    `restored` is a pseudonymised result with its real names. `read_settings` reads a case file as a run would today.
    """
    checks = [records.check_hashes(saved), *_guarded("reports.json", records.check_reports, saved)]
    checks += _guarded("allocation.csv", records.check_allocation_sheet, saved)
    if saved.case.pseudonymised and restored is None:
        checks.append(skipped("Input files and case file", "Their names are hidden. Give the key file with --key."))
        no_inputs = "The inputs cannot be found without the key file."
    elif not (saved := restored or saved).case_file.is_file():
        checks.append(records.missing_case(saved))
        no_inputs = "The inputs cannot be found without the case file."
    else:
        checks.append(records.check_inputs(saved))
        try:
            today = read_settings(saved.case_file, saved.case.overrides)
            typed = plain(today.model_dump(by_alias=True, exclude_unset=True))
            settings = records.completed(saved.case.settings, plain(today), typed)
            saved = replace(saved, case=saved.case.model_copy(update={"settings": settings}))
            checks.append(records.check_settings(settings, plain(today)))
        except InputError as error:
            checks.append(Check("The case file", "failed", str(error)))
        checks += _guarded("The problem", allocation.check_problem, saved, own)
        missing = any(not records.input_path(saved, entry.path).is_file() for entry in saved.case.inputs)
        no_inputs = "An input file is missing." if missing else ""
    checks += _guarded("The allocation", allocation.check_allocation, saved, own)
    checks += _guarded("The result's own files", own.alone, saved)
    checks += [skipped(_FROM_INPUTS, no_inputs)] if no_inputs else _guarded(_FROM_INPUTS, own.values, saved)
    if no_inputs and saved.case.problem.calendar:
        checks.append(skipped("The proof", f"It needs the calendar. {no_inputs}"))
    else:
        checks += _guarded("The proof", check_proof, saved, own)
    return [*checks, trusted("Baselines, what-ifs and figures", "They are checked by hash only.")]


def _guarded(subject: str, check: Callable[..., Iterable[Check]], *arguments: Any) -> Iterator[Check]:
    """An edited document can hold anything, so a check that cannot be carried out has failed."""
    try:
        yield from check(*arguments)
    except InputError as error:
        yield Check(subject, "failed", str(error))
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        yield Check(subject, "failed", f"The saved result is not as rtalloc writes it ({error!r:.200}).")
