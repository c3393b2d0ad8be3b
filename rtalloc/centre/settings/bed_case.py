"""Where a diagnosis that is valued by tumour BED has its cohort, target and limits."""

from pathlib import Path

from rtalloc.bed.settings import BedRules
from rtalloc.centre.settings.case import ClinicSettings, Diagnosis
from rtalloc.core.case_file import read_case, validate
from rtalloc.core.settings import CaseSettings
from rtalloc.errors import InputError

_CLINIC_KEYS = {"calendar", *ClinicSettings.model_fields} - CaseSettings.model_fields.keys()


def bed_rules(settings: ClinicSettings, case_file: Path, diagnosis: Diagnosis) -> tuple[BedRules, Path]:
    """Return the rules, and the case file that their paths start from. A short form holds them itself."""
    if isinstance(settings, BedRules):
        return settings, case_file
    assert diagnosis.bed
    path = case_file.parent / Path(diagnosis.bed).expanduser()
    case = {"encoding": settings.encoding} | read_case(path, (), settings.encoding)
    if case.get("kind") != "proton-bed":
        raise InputError(f'{path} is not a case of kind = "proton-bed". Name one that is.')
    return validate(path, {key: value for key, value in case.items() if key not in _CLINIC_KEYS}, BedRules), path
