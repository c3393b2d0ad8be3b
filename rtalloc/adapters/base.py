"""What a case kind implements: a Job turns inputs into players, and an allocation into findings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, TypeVar

from rtalloc.adapters.settings import CaseSettings, Shape
from rtalloc.formats.files import absolute_name, file_sha256, path_from, require_unicode, write_atomic
from rtalloc.formats.findings import Column, Findings, Table
from rtalloc.formats.samples import Patient
from rtalloc.formats.saved import InputFile, Saved, Share, Terms
from rtalloc.oracles.point import Point

if TYPE_CHECKING:
    from rtalloc.adapters.curves import Curves, Solution
    from rtalloc.engine.problem import Linkage

S = TypeVar("S", bound=CaseSettings)


@dataclass(frozen=True)
class Player:
    name: str
    lower: int
    upper: int
    oracle: Callable[[int], Point] | None  # small and picklable, for workers; None where a person is the oracle
    key: str = ""  # the store's key: content_key of inputs, model settings and oracle version; empty: not stored
    value_range: tuple[float | None, float | None] = (None, None)
    shape: Shape | None = None  # in place of the case's
    weight: float | None = None


@dataclass(frozen=True)
class Context:
    """Where a job runs."""

    case_file: Path
    cache_folder: Path | None = None  # beside the store, for costly intermediates; may not exist yet
    previous: Saved | None = None  # --previous, for kinds with a timetable
    check_only: bool = False  # `rtalloc check`: skip slow optimisation. Only players, inputs and warnings are read
    progress: Callable[[str], None] = lambda activity: None

    @property
    def absolute_case_file(self) -> Path:
        return absolute_name(self.case_file)

    def path(self, relative: str) -> Path:
        return self.case_file.parent / Path(relative).expanduser()


@dataclass
class Settlement:
    shares: list[Share]
    conceded: float = 0.0  # of the objective, given up on purpose; it widens the result's tolerance


@dataclass(frozen=True)
class Outcome:
    """A settled run. Findings call players by `names`, which are pseudonyms if the user asked for them."""

    names: list[str]
    shares: list[Share]
    objective: float | None
    solution: Solution
    curves: Curves
    analyse: bool  # False: skip what-ifs that solve again
    pseudonymised: bool = False  # True: no file may identify the patient
    numbers: dict[str, Any] = field(
        default_factory=dict
    )  # findings may add to it: it becomes `analysis` in result.json


class Job(ABC, Generic[S]):
    """A case, read and validated. The constructor sets `players` and `budget`, and evaluates nothing.

    The runner applies the keys of CaseSettings, and calls `start`, `settle`, `baselines`, `findings` and `files`.
    A stopped run can leave a share with no value and no detail: those methods must cope.
    """

    settings_model: ClassVar[type[CaseSettings]]
    terms: Terms = Terms()
    goal: Literal["min", "max"] = "min"
    spend: Literal["all", "at-most"] = "at-most"
    # "free" values cost nothing. "outside" ones, from a command or a person, are never spent on what-ifs unasked.
    values: Literal["free", "computed", "outside"] = "computed"
    all_known: bool = False  # hand the engine every free value at once
    padded: bool = False  # an amount is worth the best value known at or below it; `settle` picks that point
    linkage: Linkage | None = None
    names_identify: bool = True  # False where the players are not people, so their names need no pseudonyms
    retries: int = 0  # further tries of a failed evaluation
    players: list[Player]
    budget: int

    def __init__(self, settings: S, context: Context) -> None:
        self.settings, self.context = settings, context
        self.inputs: list[InputFile] = []
        self.warnings: list[tuple[str | None, str]] = []  # the player, if there is one, and the text
        self.identifiers: set[str] = set()  # to hide when pseudonymising, beside names and inputs: PatientIDs, say

    def add_input(
        self, path: Path, role: str, player: str | None = None, facts: dict[str, str] | None = None
    ) -> InputFile:
        """Enter a file in the audit trail."""
        require_unicode(str(path))
        shown = path_from(self.context.case_file.parent, path)
        entry = InputFile(path=shown, sha256=file_sha256(path), role=role, player=player, facts=facts or {})
        self.inputs.append(entry)
        return entry

    def add_patient_inputs(self, patient: Patient, player: str) -> list[InputFile]:
        """Enter a patient's files in the audit trail, and their PatientIDs among what pseudonyms hide."""
        self.identifiers.update(patient.patient_ids)
        return [self.add_input(file.path, file.role, player, file.facts()) for file in patient.files]

    def warn(self, text: str, player: str | None = None) -> None:
        """The runner puts the player's name before the text, and repeats it on that player's page."""
        self.warnings.append((player, text))

    def start(self) -> Sequence[int] | Sequence[tuple[int, int]] | None:
        """Return the engine's start: an allocation, points to evaluate first, or None for the uniform one."""
        return None

    def settle(self, solution: Solution, curves: Curves) -> Settlement:
        """Turn the engine's amounts into what each player gets. The objective is recomputed from the shares."""
        shares = []
        for index, (player, amount) in enumerate(zip(self.players, solution.amounts, strict=True)):
            point = curves.known(index).get(amount)
            value, detail = (point.value, point.detail) if point else (None, {})
            shares.append(Share(name=player.name, amount=amount, value=value, detail=detail))
        return Settlement(shares)

    def baselines(self, outcome: Outcome) -> dict[str, Sequence[int]]:
        """Return allocations to compare with, by label. The runner values them."""
        return {"Equal shares": outcome.curves.equal_shares()}

    def findings(self, outcome: Outcome) -> Findings:
        terms = self.terms
        columns = [
            Column(label=terms.player.capitalize()),
            Column(label=f"{terms.item.capitalize()}s"),
            Column(label=terms.value_label, unit=terms.unit, digits=terms.digits),
        ]
        rows: list[list[Any]] = [
            [name, share.amount, share.value] for name, share in zip(outcome.names, outcome.shares, strict=True)
        ]
        return Findings(allocation=Table(title="Who gets what", columns=columns, rows=rows))

    def files(self, outcome: Outcome) -> dict[str, bytes]:
        """Return further files for the result folder, by fixed name. They call players by `outcome.names`."""
        return {}

    @classmethod
    @abstractmethod
    def write_sample(cls, folder: Path) -> None:
        """`rtalloc init`: write a commented case.toml and its inputs, ready to run."""

    @classmethod
    def write_demo(cls, folder: Path, progress: Callable[[str], None]) -> None:
        """`rtalloc demo`: write case.toml and its generated inputs."""
        cls.write_sample(folder)


def copy_sample(kind: str, folder: Path) -> None:
    """Copy the flat folder rtalloc/adapters/samples/KIND."""
    for source in (resources.files("rtalloc.adapters") / "samples" / kind).iterdir():
        if source.is_file():
            write_atomic(folder / source.name, source.read_bytes())
