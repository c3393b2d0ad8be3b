"""What a run found, as declarative blocks. Adapters make them, they are saved as JSON, and reports draw them.

Every string is plain text, never markup. Numeric fields take numpy arrays; NaN and infinity become None.
"""

import math
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def plain(value: Any) -> Any:
    """Return `value` in JSON's own types, with None for a number that is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return None if isinstance(value, float) and not math.isfinite(value) else value


Cell = Annotated[int | float | str | None, BeforeValidator(plain)]
# Typed Any so that callers can pass arrays. Round them first: they are saved as they come.
Numbers = Annotated[Any, BeforeValidator(plain)]


class _Block(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Text(_Block):
    type: Literal["text"] = "text"
    text: str
    style: Literal["plain", "lead", "note", "warning"] = "plain"


class Fact(_Block):
    label: str
    value: Cell
    unit: str = ""
    digits: int = 1


class Facts(_Block):
    """A few labelled figures."""

    type: Literal["facts"] = "facts"
    title: str = ""
    facts: list[Fact]


class Column(_Block):
    label: str
    unit: str = ""
    digits: int = 1  # decimals shown for floats; sheets keep them all


class Table(_Block):
    """Outside a player's page, a cell in the first column that is a player's name links to that page."""

    type: Literal["table"] = "table"
    title: str
    columns: list[Column]
    rows: list[list[Cell]]
    note: str = ""


class Series(_Block):
    """A `band` is filled from `y` to `y_high`. A `highlight` is the chosen point. Bars may set their `widths`."""

    label: str = ""  # empty: not in the legend
    x: Numbers
    y: Numbers
    y_high: Numbers = None
    widths: Numbers = None
    style: Literal["line", "dashed", "dotted", "steps", "points", "highlight", "band", "bars"] = "line"
    colour: int = 0  # index into the report's palette


class Plot(_Block):
    """When `polar`, x is a gantry angle in degrees, clockwise from the top."""

    type: Literal["plot"] = "plot"
    title: str
    x_label: str
    y_label: str
    series: list[Series]
    polar: bool = False
    log_y: bool = False
    note: str = ""


class Panel(_Block):
    """`values[row][column]`, row 0 on top. A `diverging` panel has its own scale, centred on 0."""

    title: str
    values: Numbers
    diverging: bool = False


class Images(_Block):
    """Heat maps side by side on one colour scale, each with the same outlines drawn over it."""

    type: Literal["images"] = "images"
    title: str
    panels: list[Panel]
    extent: tuple[float, float, float, float]  # left, right, bottom and top edge
    x_label: str
    y_label: str
    unit: str
    outlines: list[Series] = []
    note: str = ""


class Grid(_Block):
    """A timetable: `cells[row][column]` indexes `legend`, or is None where there is nothing."""

    type: Literal["grid"] = "grid"
    title: str
    row_labels: list[str]
    column_labels: list[str]
    cells: list[list[int | None]]
    legend: list[str]
    note: str = ""


Block = Annotated[Text | Facts | Table | Plot | Images | Grid, Field(discriminator="type")]


class Section(_Block):
    title: str
    blocks: list[Block]


class Findings(_Block):
    """A report's content, less its frame: the title, the verdict, the warnings, the audit trail and the sign-off.

    A kind's Job fills in what is its own. The runner then adds the comparison with the baselines to `decision`,
    the curve and the what-ifs to each page, and the sensitivity section.
    """

    format: Literal[1] = 1
    allocation: Table  # who gets what: a row a player, the name first, at most about 7 columns. The terminal shows it
    decision: list[Block] = []  # the rest of the first screen, free of jargon
    sections: list[Section] = []
    pages: list[Section] = []  # one a player, in order, titled with the name, with nothing of any other player
    assumptions: list[str] = []  # what the model takes for granted, a sentence each
