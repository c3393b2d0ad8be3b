"""The result folder: its documents, and reading them back. All values are in the user's terms."""

import csv
import io
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from rtalloc.core.records.analysis import Curve
from rtalloc.core.records.record import Detail, Finite, Record
from rtalloc.core.upgrades import RESULT_FORMATS, upgraded_result
from rtalloc.errors import InputError, NewerFormat
from rtalloc.formats.files import absolute_name, content_key, decode_text, read_bytes
from rtalloc.formats.sheets import unguard
from rtalloc.limits import SAVED_FILE_BYTES
from rtalloc.notices import Notice

REPORTS = ("report.html", "report.pdf", "report.xlsx")
Document = TypeVar("Document", bound=BaseModel)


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
    solver: str | None = None  # the one that ran, which `solver = "auto"` leaves open
    goal: Literal["min", "max"]
    status: Literal["optimal", "heuristic", "stopped"]
    stop_reason: Literal["limit", "interrupt", "waiting", "oracle-failed"] | None
    objective: Finite
    bound: Finite
    tolerance: float  # the gap that `optimal` allows
    unused: int
    evaluations: int
    computed: int
    extra_computed: int
    warnings: list[str]
    allocation: list[Share]
    analysis: Detail = {}  # baselines, what-ifs and sensitivity as numbers
    hashes: dict[str, str] = {}  # SHA-256 of the folder's other files, except the reports
    result_hash: str = ""  # of everything above: the sign-off quotes it

    @property
    def sign(self) -> int:
        """What turns values into costs, and back."""
        return 1 if self.goal == "min" else -1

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
    """findings.json: what the pages need beyond the other documents."""

    format: Literal[3] = 3
    curves: list[Curve] = []  # one a player
    notices: list[Notice] = []
    evidence: Detail = {}  # the kind's own record
    # Blocks that an older result saved in place of numbers. Only an upgrade fills them in.
    finished_pages: Detail | None = Field(default=None, exclude=True)
    finished_sections: list[Detail] = Field(default=[], exclude=True)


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
        """Look first where it lay from the result, since the two may have moved together."""
        relative = self.case.case_file_from_result
        if relative and (self.folder / relative).is_file():
            return absolute_name(self.folder / relative)
        return Path(self.case.case_file)

    def path(self, relative: str) -> Path:
        """Locate a path of the case's settings or inputs."""
        return self.case_file.parent / relative


def read_saved(folder: Path) -> Saved:
    if not (folder / "result.json").is_file():
        raise InputError(f"{folder} holds no result.json. Name a folder that `rtalloc run` wrote.")
    as_saved = {name: _read_json(folder / name) for name in RESULT_FORMATS}
    try:
        documents = upgraded_result(folder, as_saved)
    except NewerFormat:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise _damaged(folder, f"{error!r:.200}") from None
    return Saved(
        folder,
        _validated(ResultDocument, documents["result.json"], folder / "result.json"),
        _validated(CaseDocument, documents["case.json"], folder / "case.json"),
        _read_points(folder / "points.csv"),
        _validated(FindingsDocument, documents["findings.json"], folder / "findings.json"),
    )


def _damaged(path: Path, problem: str) -> InputError:
    return InputError(f"{path} is damaged or was edited ({problem}). Restore it, or run the case again.")


def _read_text(path: Path) -> str:
    return decode_text(read_bytes(path, SAVED_FILE_BYTES), path)


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(_read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise _damaged(path, str(error)) from None
    if not isinstance(content, dict):
        raise _damaged(path, "it is no JSON object")
    return content


def _validated(model: type[Document], content: dict[str, Any], path: Path) -> Document:
    try:
        return model.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"]))
        raise _damaged(path, f"{key}: {first['msg']}") from None


def _read_points(path: Path) -> list[tuple[str, int, float]]:
    rows = csv.reader(io.StringIO(_read_text(path)))
    try:
        next(rows, None)
        return [(unguard(name), int(amount), float(value)) for name, amount, value in filter(None, rows)]
    except (ValueError, csv.Error) as error:
        raise InputError(
            f"{path}, line {rows.line_num}, is damaged or was edited. Restore it, or run the case again."
        ) from error
