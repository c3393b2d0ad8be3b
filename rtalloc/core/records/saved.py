"""The result folder: its documents, and reading them back. All values are in the user's terms."""

import csv
import io
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from rtalloc.core.records.analysis import Curve
from rtalloc.core.records.record import Detail, Finite, Record
from rtalloc.errors import InputError
from rtalloc.formats.files import absolute_name, content_key, decode_text, read_bytes
from rtalloc.formats.sheets import unguard
from rtalloc.limits import SAVED_FILE_BYTES
from rtalloc.notices import Notice

REPORTS = ("report.html", "report.pdf", "report.xlsx")
Document = TypeVar("Document", bound=BaseModel)


class NewerFormat(InputError):
    """The folder is not damaged: a later rtalloc wrote it."""


class _Sealed(BaseModel):
    """Keeps the fields that it does not know, since the seal covers them."""

    model_config = ConfigDict(extra="allow")


class Share(_Sealed):
    """What one player gets. Only a stopped result may lack the value."""

    name: str
    amount: int
    value: Finite
    detail: Detail = {}


class ResultDocument(_Sealed):
    """result.json"""

    format: Literal[1] = 1
    kind: str
    method: str
    goal: Literal["min", "max"]
    status: Literal["optimal", "heuristic", "stopped"]
    stop_reason: Literal["limit", "interrupt", "waiting", "oracle-failed"] | None
    objective: Finite
    bound: Finite
    tolerance: float  # the gap that `optimal` allows, including what was given up to keep an earlier timetable
    unused: int
    evaluations: int
    computed: int
    extra_computed: int
    warnings: list[str]
    allocation: list[Share]
    analysis: Detail = {}  # baselines, what-ifs and sensitivity as numbers
    hashes: dict[str, str] = {}  # SHA-256 of the folder's other files, except the reports
    result_hash: str = ""  # of everything above: the sign-off quotes it

    def own_hash(self) -> str:
        """Hash the fields that the file holds, so that a later release's defaults leave the seal as it is."""
        return content_key(self.model_dump(exclude={"result_hash"}, exclude_unset=True))


class InputFile(Record):
    path: str  # relative to the case's folder, with forward slashes
    sha256: str
    role: str  # such as "roster" or "proton dose"
    player: str | None = None
    facts: dict[str, str] = {}  # for the audit trail, such as "SOP instance UID", "Plan label", "Approval status"


class Terms(Record):
    """The words that reports use for a kind."""

    title: str = "Allocation"
    player: str = "player"
    item: str = "item"  # one unit of an amount; plurals add an s
    value: str = "value"
    unit: str = ""
    digits: int = 3  # decimals shown
    scale: float = 1.0  # from a saved value to `unit`: 100 shows a probability in points

    def shown(self, value: Any) -> Any:
        return None if value is None else value * self.scale

    @property
    def value_label(self) -> str:
        return self.value[:1].upper() + self.value[1:]  # capitalize() would spoil "BED"


class PlayerRecord(BaseModel):
    """A player as the proof saw it: shape and range are those left after any contradiction."""

    name: str
    lower: int
    upper: int
    weight: float
    shape: Literal["convex", "monotone", "any"]
    value_range: tuple[Finite, Finite]
    excluded: list[int] = []


class ConstraintRecord(BaseModel):
    coefficients: list[float]
    lower: Finite
    upper: Finite


class ProblemRecord(BaseModel):
    """With `goal = "max"` the proof is that of the negated values, so "convex" means diminishing returns."""

    budget: int
    spend: Literal["all", "at-most"]
    max_weight: float  # 0 for a sum, 1 for the worst-off player alone
    players: list[PlayerRecord]
    constraints: list[ConstraintRecord]
    calendar: bool  # the amounts must also fit a calendar
    padded: bool  # an amount is worth the best value known at or below it


class CaseDocument(BaseModel):
    """case.json"""

    format: Literal[1] = 1
    created: str  # ISO time, UTC
    case_file: str  # absolute
    case_file_from_result: str | None  # relative, so that case and result can move together
    overrides: list[str]  # --set
    settings: Detail  # every setting, defaults included
    inputs: list[InputFile]
    versions: dict[str, str]
    terms: Terms
    problem: ProblemRecord
    history: list[tuple[int, Finite, Finite]]  # evaluations, bound, objective
    synthetic: bool
    pseudonymised: bool = False


class FindingsDocument(_Sealed):
    """findings.json: what the pages need beyond the other documents. Format 1 held the finished pages instead."""

    format: Literal[1, 2] = 2
    curves: list[Curve] = []  # one a player
    notices: list[Notice] = []
    evidence: Detail = {}  # the kind's own record


@dataclass(frozen=True)
class Saved:
    """A result folder, as read. Reading checks the documents' form; only `verify` checks their content."""

    folder: Path
    result: ResultDocument
    case: CaseDocument
    points: list[tuple[str, int, float]]  # name, amount, value: those known to the solve
    findings: FindingsDocument
    journal: Path | None = None  # `verify --journal`

    @property
    def case_file(self) -> Path:
        relative = self.case.case_file_from_result
        moved = self.folder / relative if relative else None
        return absolute_name(moved) if moved and moved.is_file() else Path(self.case.case_file)

    def path(self, relative: str) -> Path:
        """Locate a path of the case's settings or inputs."""
        return self.case_file.parent / relative


def read_saved(folder: Path) -> Saved:
    if not (folder / "result.json").is_file():
        raise InputError(f"{folder} holds no result.json. Name a folder that `rtalloc run` wrote.")
    return Saved(
        folder,
        _read_document(folder / "result.json", ResultDocument),
        _read_document(folder / "case.json", CaseDocument),
        _read_points(folder / "points.csv"),
        _read_document(folder / "findings.json", FindingsDocument),
    )


def _read_text(path: Path) -> str:
    return decode_text(read_bytes(path, SAVED_FILE_BYTES), path)


def _read_document(path: Path, model: type[Document]) -> Document:
    try:
        content = json.loads(_read_text(path))
        newest = model.model_fields["format"].default
        if isinstance(content, dict) and isinstance(content.get("format"), int) and content["format"] > newest:
            raise NewerFormat(f"{path} has format {content['format']}, from a newer rtalloc. Upgrade to open it.")
        return model.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        problem = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    except (json.JSONDecodeError, RecursionError) as error:
        problem = str(error)
    raise InputError(f"{path} is damaged or was edited ({problem}). Restore it, or run the case again.")


def _read_points(path: Path) -> list[tuple[str, int, float]]:
    rows = csv.reader(io.StringIO(_read_text(path)))
    try:
        next(rows, None)
        return [(unguard(name), int(amount), float(value)) for name, amount, value in filter(None, rows)]
    except (ValueError, csv.Error) as error:
        raise InputError(
            f"{path}, line {rows.line_num}, is damaged or was edited. Restore it, or run the case again."
        ) from error
