"""The first step: from a case file to its Inputs, and those of its sensitivity variants."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from threading import Event
from typing import Any

from rtalloc import limits
from rtalloc.core.analysis.sensitivity import Change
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
    progress: Callable[[str], None] = lambda activity: None  # passing states
    count: Callable[[str], None] | None = None  # takes the search's count of evaluations, in place of `progress`
    notify: Callable[[str], None] = lambda message: None  # what the user should read

    def store_of(self, case_file: Path) -> Path:
        return self.store or case_file.with_suffix(".sqlite")


@dataclass(frozen=True)
class Loaded:
    kind: Kind
    inputs: Inputs
    changes: Sequence[Change] = ()


def load_settings(case_file: Path, overrides: Sequence[str] = ()) -> CaseSettings:
    return _settings(case_file, read_case(case_file, overrides))


def _settings(case_file: Path, case: dict[str, Any], changes: Mapping[str, Any] = {}) -> CaseSettings:
    case = upgraded_case(case_file, case)
    if not isinstance(name := case.get("kind"), str) or name not in KINDS:
        found = "the key `kind` is missing from the top" if name is None else f"there is no kind '{name}'"
        raise InputError(f"{case_file}: {found}. {suggestion(str(name or ''), KINDS)}")
    return validate(case_file, case, kind_of(case).settings, changes)


def load(case_file: Path, options: Options, out: Path | None = None) -> Loaded:
    """Read every file that the case or a what-if needs. Variants are loaded only if they will be analysed."""
    case = read_case(case_file, options.overrides)
    settings = _settings(case_file, case)
    try:
        wanted = list(islice(sensitivity_changes(settings.sensitivity), limits.VARIANTS + 1))
        limits.require_within(len(wanted), limits.VARIANTS, "values to try", "List fewer.")
        variants = [(key, value, _settings(case_file, case, {key: value})) for key, value in wanted]
    except InputError as error:
        raise InputError(f"{case_file}, in [sensitivity]: {str(error).removeprefix(f'{case_file}, ')}") from None

    context = Context(
        case_file,
        Cache(cache_folder(options.store_of(case_file)), options.keeps and not options.check_only),
        out=out,
        journal=options.journal,
        check_only=options.check_only,
        pseudonymised=options.key_file is not None,
        on_progress=options.progress,
        on_count=options.count,
    )
    kind, memory = kind_of(case), dict[str, Any]()

    def inputs_of(settings: CaseSettings) -> Inputs:
        source = Source(context, memory)
        with gathered() as notices:
            data = kind.load(settings, source)
        return Inputs(settings, data, context, tuple(source.files), tuple(notices), frozenset(source.identifiers))

    inputs, changes = inputs_of(settings), []
    for key, value, changed in variants if options.analyse else ():
        context.progress("Preparing", f"{key} = {value}")
        try:
            changes.append(Change(key, value, inputs_of(changed)))
        except InputError as error:
            changes.append(Change(key, value, InputError(str(error).removeprefix(f"{case_file}: "))))
    return Loaded(kind, inputs, changes)
