"""What a case reads. Only loading touches its files: everything after it works on the Inputs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

from rtalloc.core.cache import Cache
from rtalloc.core.records.saved import InputFile
from rtalloc.core.settings import CaseSettings
from rtalloc.formats.files import file_sha256, path_from, require_unicode
from rtalloc.notices import Notice

S = TypeVar("S", bound=CaseSettings)
D = TypeVar("D")
P = ParamSpec("P")


@dataclass(frozen=True)
class Context:
    """Where a case runs."""

    case_file: Path
    cache: Cache
    out: Path | None = None  # the result folder, which may hold an earlier result
    journal: Path | None = None  # --journal
    check_only: bool = False  # `rtalloc check`: skip slow optimisation. Only the Statement is made
    pseudonymised: bool = False
    on_progress: Callable[[str], None] = lambda line: None
    on_count: Callable[[str], None] | None = None  # takes the search's count, in place of `on_progress`

    def path(self, relative: str) -> Path:
        return self.case_file.parent / Path(relative).expanduser()

    def progress(self, verb: str, subject: str) -> None:
        """Say what is going on. The subject may name a patient, so a pseudonymised run shows the verb alone."""
        self.on_progress(verb if self.pseudonymised else f"{verb} {subject}")

    def show_count(self, line: str) -> None:
        show = self.on_count or self.on_progress
        show(line)


@dataclass
class Source:
    """What a kind's `load` reads through. It gathers the audit trail."""

    context: Context
    memory: dict[str, Any] = field(default_factory=dict)  # shared by a case and its sensitivity variants
    files: list[InputFile] = field(default_factory=list)
    identifiers: set[str] = field(default_factory=set)  # for pseudonyms to hide, beside names and paths: PatientIDs

    def read(self, reader: Callable[P, D], *arguments: P.args, **keywords: P.kwargs) -> D:
        """Call a reader once for these arguments, which `repr` must tell apart. Do not change what it returns."""
        call = repr((reader, arguments, keywords))
        if call not in self.memory:
            self.memory[call] = reader(*arguments, **keywords)
        return self.memory[call]

    def remembered(self, name: str, calculate: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """Return cached arrays. Sensitivity variants share them even where nothing may be written to the cache."""
        if name not in self.memory:
            self.memory[name] = self.context.cache.arrays(name, calculate)
        return self.memory[name]

    def enter(
        self, path: Path, role: str, player: str | None = None, facts: dict[str, str] | None = None, sha256: str = ""
    ) -> InputFile:
        """Enter a file in the audit trail. It is hashed unless its reader has done that."""
        require_unicode(str(path))
        entry = InputFile(
            path=path_from(self.context.case_file.parent, path),
            sha256=sha256 or self.read(file_sha256, path),
            role=role,
            player=player,
            facts=facts or {},
        )
        self.files.append(entry)
        return entry


@dataclass(frozen=True)
class Inputs(Generic[S, D]):
    """A what-if is `replace(inputs, ...)` of the settings, the data, or one of the last two fields."""

    settings: S
    data: D  # what the kind's `load` returned
    context: Context
    files: tuple[InputFile, ...] = ()
    notices: tuple[Notice, ...] = ()
    identifiers: frozenset[str] = frozenset()
    budget: int | None = None  # in place of the stated one
    amounts: tuple[int, ...] | None = None  # value this allocation, in place of looking for the best
