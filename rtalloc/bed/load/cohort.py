"""Reading a cohort's patients: once for a case and its variants, and without sampling where the cache has them."""

import json
import unicodedata
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from pydantic import ConfigDict, TypeAdapter

from rtalloc import limits
from rtalloc._version import __version__
from rtalloc.bed.candidate import Candidate
from rtalloc.bed.load.plans import Plans, reduce_plans, sampling_rules
from rtalloc.bed.settings import BedRules, Protocol
from rtalloc.core.cache import Cache
from rtalloc.core.inputs import Source
from rtalloc.errors import InputError
from rtalloc.formats.files import content_key
from rtalloc.formats.patient import Patient, SourceFile, read_patient
from rtalloc.formats.sheets import read_sheet
from rtalloc.notices import Notice, gathered, warn, warn_again

CACHE_FORMAT = 5


@dataclass(frozen=True)
class _Sampled:
    """What the cache holds of a patient. Its texts are those of sampling, which name no folder and no patient."""

    __pydantic_config__ = ConfigDict(arbitrary_types_allowed=True)

    plans: Plans
    warnings: list[str]
    notes: list[str]


@dataclass(frozen=True)
class _ReducedPatient:
    """What is kept of a patient once the grids are dropped."""

    plans: Plans
    files: list[SourceFile]
    patient_ids: list[str]
    planned_fractions: dict[str, int]
    scenario_names: list[str]
    notices: list[Notice]
    notes: list[str]


def read_cohort(
    rules: BedRules, case_file: Path, source: Source, names: Iterable[str] | None = None
) -> dict[str, Candidate]:
    """Read the patients of the roster's `names`, or else all."""
    folders = _patient_folders(case_file.parent / Path(rules.cohort).expanduser())
    names = list(folders if names is None else names)
    for place, listed in (("patients", rules.patients), ("the roster", names)):
        unknown = [name for name in listed if name not in folders]
        if unknown:
            raise InputError(
                f"{case_file}: {place} names '{unknown[0]}', but the cohort has no such folder. "
                f"Check the spelling against the subfolders of {rules.cohort}."
            )
    if rules.planning_sheet:
        sheet = case_file.parent / Path(rules.planning_sheet).expanduser()
        source.read(read_sheet, sheet, required=("id", "structure"), encoding=rules.encoding)
        source.enter(sheet, "planning system's values")
    return {name: _candidate(name, folders[name], rules.protocol(name), source) for name in names}


def _patient_folders(cohort: Path) -> dict[str, Path]:
    """The cohort's subfolders by name, in order. Those that operating systems leave behind are no patients."""
    try:
        folders = [path for path in cohort.iterdir() if path.is_dir()]
    except OSError as error:
        raise InputError(
            f"cohort: {cohort} is no readable folder ({error.strerror}). Paths are relative to the case file."
        ) from error
    named = {
        unicodedata.normalize("NFC", path.name): path
        for path in folders
        if not path.name.startswith((".", "__MACOSX", "$RECYCLE", "@eaDir"))
    }
    if not named:
        raise InputError(f"cohort: {cohort} has no subfolder. Put each patient's files in a subfolder of their own.")
    limits.require_within(len(named), limits.PLAYERS, f"{cohort}, patients", "Check that it is the right folder.")
    return dict(sorted(named.items()))


def _candidate(name: str, folder: Path, rules: Protocol, source: Source) -> Candidate:
    patient = _read_once(name, folder, rules, source)
    for file in patient.files:
        source.enter(file.path, file.role, name, file.facts(), file.sha256)
    source.identifiers.update(patient.patient_ids)
    doses = sorted((file.role, file.sha256) for file in patient.files if not file.role.endswith("plan"))
    candidate = Candidate(
        name, rules, patient.plans, doses, patient.planned_fractions, patient.scenario_names, patient.notes
    )
    candidate.require_bounded(f"{source.context.case_file}, patient {name}")
    warn_again(patient.notices, name)
    for text in candidate.limit_warnings():
        warn(text, name)
    if not patient.plans.held:
        text = f"No organ limit applies. The dose is held by a tumour BED of at most {rules.max_bed_gy:g} Gy."
        warn(text, name, "harm")
    return candidate


def _read_once(name: str, folder: Path, rules: Protocol, source: Source) -> _ReducedPatient:
    reading = rules.reading
    if not reading["proton_scenarios"]:
        # The RBE cancels out of one proton dose's sparing factors, so a variant of it needs nothing new.
        reading = reading | {"proton_rbe": None}
    key = content_key("BED patient", str(folder), reading, sampling_rules(rules))
    if key not in source.memory:
        source.context.progress("Reading", name)
        try:
            source.memory[key] = _read(folder, rules, source.context.cache)
        except InputError as error:
            raise InputError(f"Patient {name}: {error}") from error
    return source.memory[key]


def _read(folder: Path, rules: Protocol, cache: Cache) -> _ReducedPatient:
    with gathered() as notices:
        patient = read_patient(folder, **rules.reading)
        files = [(file.role, file.sha256) for file in patient.files]
        key = content_key(__version__, CACHE_FORMAT, files, rules.reading, sampling_rules(rules))
        sampled = _unpack(cache.arrays(f"plans-{key}", lambda: _pack(_sample(patient, folder, rules))))
        for text in sampled.warnings:
            warn(text)
        for text in sampled.notes:
            patient.note(text)
    return _ReducedPatient(
        plans=sampled.plans,
        files=patient.files,
        patient_ids=patient.patient_ids,
        planned_fractions=patient.fractions,
        scenario_names=patient.scenarios,
        notices=notices,
        notes=patient.notes,
    )


def _sample(patient: Patient, folder: Path, rules: Protocol) -> _Sampled:
    notes_before = len(patient.notes)
    with gathered() as notices:
        plans = reduce_plans(patient, rules)
    warnings = [notice.text.replace(str(folder), ".") for notice in notices]  # the folder may be renamed
    return _Sampled(plans, warnings, patient.notes[notes_before:])


def _pack(sampled: _Sampled) -> dict[str, np.ndarray]:
    """The arrays by number, and the rest as JSON, where {"": number} stands for an array."""
    arrays: dict[str, np.ndarray] = {}

    def set_aside(array: np.ndarray) -> dict[str, str]:
        number = str(len(arrays))
        arrays[number] = array
        return {"": number}

    text = json.dumps(asdict(sampled), default=set_aside)
    return {"json": np.array(text)} | arrays


def _unpack(arrays: dict[str, np.ndarray]) -> _Sampled:
    fields = json.loads(arrays["json"].item(), object_hook=lambda table: arrays[table[""]] if "" in table else table)
    return TypeAdapter(_Sampled).validate_python(fields)
