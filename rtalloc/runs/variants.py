"""The cases that a [sensitivity] table asks for."""

from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from rtalloc import limits
from rtalloc.adapters.curves import Curves
from rtalloc.adapters.settings import CaseSettings
from rtalloc.analysis.sensitivity import Variant, changes
from rtalloc.errors import InputError
from rtalloc.runs.case import read_case, validate

Change = tuple[str, Any, CaseSettings]  # key, value, and the settings that result


def read_changes(case_file: Path, overrides: Sequence[str], settings: CaseSettings) -> list[Change]:
    """Validate every change before anything is evaluated."""
    case = read_case(case_file, overrides)
    try:
        wanted = list(islice(changes(settings.sensitivity), limits.VARIANTS + 1))
        limits.require_within(len(wanted), limits.VARIANTS, "values to try", "List fewer.")
        return [(key, value, validate(case_file, case, {key: value})) for key, value in wanted]
    except InputError as error:
        raise InputError(f"{case_file}, in [sensitivity]: {str(error).removeprefix(f'{case_file}, ')}") from None


def load_variants(base: Curves, wanted: Sequence[Change]) -> list[Variant]:
    variants = []
    for key, value, settings in wanted:
        if base.loop and base.loop.must_stop():
            break
        base.job.context.progress(f"Preparing {key} = {value}")
        try:
            job = type(base.job)(settings, base.job.context)
            if [player.name for player in job.players] != [player.name for player in base.job.players]:
                raise InputError(f"it has other {job.terms.player}s.")
            curves = Curves(job, base.names, base.store, base.loop)
            curves.study(driven=True).close()  # fails if no allocation fits, or the method does not
            variants.append(Variant(key, value, curves))
        except InputError as error:
            variants.append(Variant(key, value, None, str(error).removeprefix(f"{base.job.context.case_file}: ")))
    return variants
