"""The order of the checks, and what they take on trust."""

import importlib
from collections.abc import Callable, Iterator
from typing import Any

from rtalloc.errors import InputError
from rtalloc.formats.saved import Saved
from rtalloc.verify import allocation, records, table
from rtalloc.verify.checks import Check, skipped, trusted
from rtalloc.verify.proof import check_proof

_KIND_MODULES = {"proton-bed": "proton_bed", "proton-ntcp": "proton_ntcp", "vmat": "vmat"}
_FROM_INPUTS = "Values recomputed from the inputs"


def verify(saved: Saved, *, restored: Saved | None, read_settings: Callable[[Saved], dict[str, Any]]) -> list[Check]:
    """Check a result folder. Only the first checks rely on its hashes: the others hold if those were made anew.

    `restored` is a pseudonymised result with its real names. `read_settings` reads the case file as a run would today.
    """
    checks = [records.check_hashes(saved), *_guarded("reports.json", records.check_reports(saved))]
    checks += _guarded("allocation.csv", records.check_allocation_sheet(saved))
    if saved.case.pseudonymised and restored is None:
        checks.append(skipped("Input files and case file", "Their names are hidden. Give the key file with --key."))
        no_inputs = "The inputs cannot be found without the key file."
    elif not (saved := restored or saved).case_file.is_file():
        checks.append(records.missing_case(saved))
        no_inputs = "The inputs cannot be found without the case file."
    else:
        checks.append(records.check_inputs(saved))
        checks += _guarded("The case file", records.check_settings(saved, read_settings))
        checks += _guarded("The problem", allocation.check_problem(saved))
        missing = any(not records.input_path(saved, entry.path).is_file() for entry in saved.case.inputs)
        no_inputs = "An input file is missing." if missing else ""
    checks += _guarded("The allocation", allocation.check_allocation(saved))
    checks += [skipped(_FROM_INPUTS, no_inputs)] if no_inputs else _guarded(_FROM_INPUTS, _check_kind(saved))
    if no_inputs and saved.case.problem.calendar:
        checks.append(skipped("The proof", f"It needs the calendar. {no_inputs}"))
    else:
        checks += _guarded("The proof", check_proof(saved))
    return [*checks, trusted("Baselines, what-ifs and figures", "They are checked by hash only.")]


def _check_kind(saved: Saved) -> Iterator[Check]:
    kind = saved.result.kind
    if kind in _KIND_MODULES:
        yield from importlib.import_module(f"rtalloc.verify.{_KIND_MODULES[kind]}").check(saved)
    elif kind == "table":
        yield from table.check(saved)
    else:
        yield trusted("The evaluations", "They came from your own command or were told, and are not computed again.")


def _guarded(subject: str, checks: Iterator[Check]) -> Iterator[Check]:
    """An edited document can hold anything, so a check that cannot be carried out has failed."""
    try:
        yield from checks
    except InputError as error:
        yield Check(subject, "failed", str(error))
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        yield Check(subject, "failed", f"The saved result is not as rtalloc writes it ({error!r:.200}).")
