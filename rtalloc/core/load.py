"""The first step: from a case file to its Inputs, and those of its sensitivity variants."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from threading import Event
from typing import Any

from rtalloc import limits
from rtalloc.core.cache import Cache, cache_folder
from rtalloc.core.case_file import read_case, validate
from rtalloc.core.contract import Kind
from rtalloc.core.inputs import Context, Inputs, Source
from rtalloc.core.kinds import KINDS, kind_of
from rtalloc.core.overrides import sensitivity_changes
from rtalloc.core.settings import CaseSettings
from rtalloc.core.upgrades import upgraded_case
from rtalloc.errors import InputError, suggestion
from rtalloc.notices import gathered


@dataclass(frozen=True)
class Options:
    """How a case is run, as opposed to what it says."""

    overrides: Sequence[str] = ()
    store: Path | None = None
    keeps: bool = True  # False: a store or a cache that exists is read, but nothing is written to either
    journal: Path | None = None
    key_file: Path | None = None
    analyse: bool = True
    draft: bool = False  # to look at, and not to save: it lacks the files that are slow to make
    check_only: bool = False
    workers: int = 1
    scheduler: str | None = None
    max_evaluations: int | None = None
    time_limit_s: float | None = None
    cancel: Event = field(default_factory=Event)  # set it from another thread to stop as Ctrl-C does
    progress: Callable[[str], None] = lambda line: None  # what is going on. A display may pass over some lines
    count: Callable[[str], None] | None = None  # takes the search's count of evaluations, in place of `progress`
    announce: Callable[[str], None] = lambda message: None  # what a long step will cost, before it begins

    def store_of(self, case_file: Path) -> Path:
        return self.store or case_file.with_suffix(".sqlite")


@dataclass(frozen=True)
class Change:
    """One value of one key of the [sensitivity] table."""

    key: str
    value: Any
    inputs: Inputs | InputError  # the error, where these settings cannot be loaded


@dataclass(frozen=True)
class Loaded:
    kind: Kind
    inputs: Inputs
    changes: Sequence[Change] = ()


def load(case_file: Path, options: Options, out: Path | None = None) -> Loaded:
    """Read every file that the case or a what-if needs. Variants are loaded only if they will be analysed."""
    case = read_case(case_file, options.overrides)
    settings = _settings(case_file, case)
    variants = _variant_settings(case_file, case, settings)
    kind = kind_of(case)
    context = _context(case_file, options, out)
    memory: dict[str, Any] = {}
    inputs = _read_inputs(kind, settings, Source(context, memory))
    if not options.analyse:
        return Loaded(kind, inputs)

    changes = []
    for key, value, changed in variants:
        context.progress("Preparing", f"{key} = {value}")
        try:
            changes.append(Change(key, value, _read_inputs(kind, changed, Source(context, memory))))
        except InputError as error:
            changes.append(Change(key, value, InputError(str(error))))  # its traceback would keep what was read
    return Loaded(kind, inputs, changes)


def load_settings(case_file: Path, overrides: Sequence[str] = ()) -> CaseSettings:
    return _settings(case_file, read_case(case_file, overrides))


def _settings(case_file: Path, case: dict[str, Any], changes: Mapping[str, Any] = {}) -> CaseSettings:
    case = upgraded_case(case_file, case)
    name = case.get("kind")
    if not isinstance(name, str) or name not in KINDS:
        fault = "the key `kind` is missing from the top" if name is None else f"there is no kind '{name}'"
        raise InputError(f"{case_file}: {fault}. {suggestion(str(name or ''), KINDS)}")
    return validate(case_file, case, kind_of(case).settings, changes)


def _variant_settings(
    case_file: Path, case: dict[str, Any], settings: CaseSettings
) -> list[tuple[str, Any, CaseSettings]]:
    """Return each key and value of the [sensitivity] table, with the settings that it makes."""
    try:
        wanted = list(islice(sensitivity_changes(settings.sensitivity), limits.VARIANTS + 1))
        limits.require_within(len(wanted), limits.VARIANTS, "values to try", "List fewer.")
        return [(key, value, _settings(case_file, case, {key: value})) for key, value in wanted]
    except InputError as error:
        fault = str(error).removeprefix(f"{case_file}, ")
        raise InputError(f"{case_file}, in [sensitivity]: {fault}") from None


def _context(case_file: Path, options: Options, out: Path | None) -> Context:
    return Context(
        case_file,
        Cache(cache_folder(options.store_of(case_file)), keeps=options.keeps and not options.check_only),
        out=out,
        journal=options.journal,
        check_only=options.check_only,
        pseudonymised=options.key_file is not None,
        on_progress=options.progress,
        on_count=options.count,
    )


def _read_inputs(kind: Kind, settings: CaseSettings, source: Source) -> Inputs:
    with gathered() as notices:
        data = kind.load(settings, source)
    return Inputs(settings, data, source.context, tuple(source.files), tuple(notices), frozenset(source.identifiers))
