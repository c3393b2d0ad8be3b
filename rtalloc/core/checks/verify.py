"""The order of the checks, and what they take on trust."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from rtalloc.core.checks import allocation, files
from rtalloc.core.checks.check import Check, Checks, skipped, trusted
from rtalloc.core.checks.proof import check_proof
from rtalloc.core.records.saved import Saved
from rtalloc.errors import InputError
from rtalloc.formats.plain import plain

_FROM_INPUTS = "Values recomputed from the inputs"
ReadSettings = Callable[[Path, list[str]], BaseModel]  # of a case file and its overrides


def all_checks(saved: Saved, own: Checks, restored: Saved | None, read_settings: ReadSettings) -> list[Check]:
    """Check a result folder. Only the first checks rely on its hashes: the others hold if those were made anew.

    `restored` is a pseudonymised result with its real names. `read_settings` reads a case file as a run would today.
    """
    checks = [files.check_hashes(saved)]
    checks += _guarded("reports.json", files.check_reports, saved)
    checks += _guarded("allocation.csv", files.check_allocation_sheet, saved)

    is_hidden = saved.case.pseudonymised and restored is None
    saved = restored or saved
    if is_hidden:
        checks.append(skipped("Input files and case file", "Their names are hidden. Give the key file with --key."))
        why_no_inputs = "The inputs cannot be found without the key file."
    elif not saved.case_file.is_file():
        checks.append(files.missing_case(saved))
        why_no_inputs = "The inputs cannot be found without the case file."
    else:
        checks.append(files.check_inputs(saved))
        saved, settings_check = _with_todays_defaults(saved, read_settings)
        checks.append(settings_check)
        checks += _guarded("The problem", allocation.check_problem, saved, own)
        has_inputs = all(files.input_path(saved, entry.path).is_file() for entry in saved.case.inputs)
        why_no_inputs = "" if has_inputs else "An input file is missing."

    checks += _guarded("The allocation", allocation.check_allocation, saved, own)
    checks += _guarded("The result's own files", own.alone, saved)
    if why_no_inputs:
        checks.append(skipped(_FROM_INPUTS, why_no_inputs))
    else:
        checks += _guarded(_FROM_INPUTS, own.values, saved)
    if why_no_inputs and saved.case.problem.calendar:
        checks.append(skipped("The proof", f"It needs the calendar. {why_no_inputs}"))
    else:
        checks += _guarded("The proof", check_proof, saved, own)
    checks.append(trusted("Baselines, what-ifs and figures", "They are checked by hash only."))
    return checks


def _with_todays_defaults(saved: Saved, read_settings: ReadSettings) -> tuple[Saved, Check]:
    """Complete the settings of an older result, and check them against the case file."""
    try:
        today = read_settings(saved.case_file, saved.case.overrides)
    except InputError as error:
        return saved, Check("The case file", "failed", str(error))
    typed = plain(today.model_dump(by_alias=True, exclude_unset=True))
    settings = files.completed(saved.case.settings, plain(today), typed)
    case = saved.case.model_copy(update={"settings": settings})
    return replace(saved, case=case), files.check_settings(settings, plain(today))


def _guarded(subject: str, check: Callable[..., Iterable[Check]], *arguments: Any) -> Iterator[Check]:
    """An edited document can hold anything, so a check that cannot be carried out has failed."""
    try:
        yield from check(*arguments)
    except InputError as error:
        yield Check(subject, "failed", str(error))
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        yield Check(subject, "failed", f"The saved result is not as rtalloc writes it ({error!r:.200}).")
