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
from rtalloc.bed.load.plans import Plans, asked_of, reduce_plans
from rtalloc.bed.settings import BedRules, Protocol
from rtalloc.core.cache import Cache
from rtalloc.core.case_file import read_case, validate
from rtalloc.core.inputs import Source
from rtalloc.errors import InputError
from rtalloc.formats.files import content_key
from rtalloc.formats.patient import SourceFile, read_patient
from rtalloc.formats.sheets import read_sheet
from rtalloc.notices import gathered, warn

CACHE_FORMAT = 3


@dataclass(frozen=True)
class _Sampled:
    __pydantic_config__ = ConfigDict(arbitrary_types_allowed=True)

    plans: Plans
    warnings: list[str]  # those of sampling, which name no folder and no patient
    notes: list[str]


@dataclass(frozen=True)
class _Read:
    """What is kept of a patient once the grids are dropped."""

    sampled: _Sampled
    files: list[SourceFile]
    patient_ids: list[str]
    planned_fractions: dict[str, int]
    scenario_names: list[str]


def read_bed_rules(path: Path, encoding: str | None) -> BedRules:
    """Read another case's rules, by default in the naming case's code page. Its slots and calendar are passed over."""
    case = {"encoding": encoding} | read_case(path, (), encoding)
    if case.get("kind") != "proton-bed":
        raise InputError(f'{path} is not a case of kind = "proton-bed". Name one that is.')
    return validate(path, case, BedRules)


def read_cohort(
    rules: BedRules, case_file: Path, source: Source, names: Iterable[str] | None = None
) -> dict[str, Candidate]:
    """Read the patients of the roster's `names`, or else all."""
    folders = _patient_folders(case_file.parent / Path(rules.cohort).expanduser())
    names = list(folders if names is None else names)
    for place, listed in (("patients", rules.patients), ("the roster", names)):
        if unknown := [name for name in listed if name not in folders]:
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
    # The RBE cancels out of one proton dose's sparing factors, so a variant of it needs nothing new.
    reading = rules.reading | ({} if rules.reading["proton_scenarios"] else {"proton_rbe": None})
    if (call := content_key("BED patient", str(folder), reading, asked_of(rules))) not in source.memory:
        source.context.progress(f"Reading {name}")
        try:
            source.memory[call] = _read(folder, rules, source.context.cache)
        except InputError as error:
            raise InputError(f"Patient {name}: {error}") from error
    read: _Read = source.memory[call]
    for file in read.files:
        source.enter(file.path, file.role, name, file.facts(), file.sha256)
    source.identifiers.update(read.patient_ids)
    doses = sorted((file.role, file.sha256) for file in read.files if not file.role.endswith("plan"))
    sampled = read.sampled
    candidate = Candidate(name, rules, sampled.plans, doses, read.planned_fractions, read.scenario_names, sampled.notes)
    for text in (*sampled.warnings, *candidate.limit_warnings()):
        warn(text, name)
    return candidate


def _read(folder: Path, rules: Protocol, cache: Cache) -> _Read:
    patient = read_patient(folder, **rules.reading)
    warnings, notes = patient.warnings.copy(), patient.notes.copy()

    def sample() -> dict[str, np.ndarray]:
        with gathered() as noticed:
            plans = reduce_plans(patient, rules)
        own = [text.replace(str(folder), ".") for text in (*patient.warnings[len(warnings) :], *map(str, noticed))]
        return _pack(_Sampled(plans, own, patient.notes[len(notes) :]))

    files = [(file.role, file.sha256) for file in patient.files]
    key = content_key(__version__, CACHE_FORMAT, files, rules.reading, asked_of(rules))
    found = _unpack(cache.arrays(f"plans-{key}", sample))
    sampled = _Sampled(found.plans, [*dict.fromkeys(warnings + found.warnings)], [*dict.fromkeys(notes + found.notes)])
    return _Read(sampled, patient.files, patient.patient_ids, patient.fractions, patient.scenarios)


def _pack(sampled: _Sampled) -> dict[str, np.ndarray]:
    """The arrays by number, and the rest as JSON, where {"": number} stands for an array."""
    arrays: dict[str, np.ndarray] = {}

    def set_aside(array: np.ndarray) -> dict[str, str]:
        arrays[number := str(len(arrays))] = array
        return {"": number}

    return {"json": np.array(json.dumps(asdict(sampled), default=set_aside))} | arrays


def _unpack(arrays: dict[str, np.ndarray]) -> _Sampled:
    fields = json.loads(arrays["json"].item(), object_hook=lambda each: arrays[each[""]] if "" in each else each)
    return TypeAdapter(_Sampled).validate_python(fields)
