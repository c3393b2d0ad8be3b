"""A report's content as declarative blocks. Pages make them, and the renderers draw them.

Every string is plain text, never markup. Numeric fields take numpy arrays; NaN and infinity become None.
"""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from rtalloc.formats.plain import Numbers, plain
from rtalloc.notices import Notice, Severity

Cell = Annotated[int | float | str | None, BeforeValidator(plain)]


class _Block(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)


class Text(_Block):
    type: Literal["text"] = "text"
    text: str
    style: Literal["plain", "lead", "note", "warning", "harm"] = "plain"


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
    failing: list[int] = []  # rows that miss a limit, which are drawn in red
    anchors: dict[int, str] = {}  # by row, for links to land on. The frame sets them


Cells = dict[str, list[Any]]  # by heading


def table(title: str, cells: Cells, note: str = "", digits: int = 1, finer: dict[str, int] | None = None) -> Table:
    """A table by columns. A heading that ends in (Gy) has that unit, and a column with nothing in it is left out.

    Floats are shown with `digits` decimals, or with those that `finer` gives for their heading.
    """
    filled = {heading: column for heading, column in cells.items() if any(cell is not None for cell in column)}
    shown = filled or cells
    digits_by_heading = finer or {}
    columns = [_column(heading, digits_by_heading.get(heading, digits)) for heading in shown]
    rows = [list(row) for row in zip(*shown.values(), strict=True)]
    return Table(title=title, columns=columns, rows=rows, note=note)


def _column(heading: str, digits: int) -> Column:
    unit = "Gy" if heading.endswith("(Gy)") else ""
    return Column(label=heading.removesuffix(" (Gy)"), unit=unit, digits=digits)


class Series(_Block):
    """A `band` is filled from `y` to `y_high`. A `highlight` is the chosen point. Bars may set their `widths`."""

    label: str = ""  # empty: not in the legend
    x: Numbers
    y: Numbers
    y_high: Numbers = None
    widths: Numbers = None
    style: Literal["line", "dashed", "dotted", "steps", "points", "highlight", "band", "bars"] = "line"
    colour: int = 0  # index into the report's palette


class _Figure(_Block):
    title: str
    name: str = ""  # for `Run.figure`. By default, the title in lower case with underscores
    note: str = ""


class Plot(_Figure):
    """When `polar`, x is a gantry angle in degrees, clockwise from the top."""

    type: Literal["plot"] = "plot"
    x_label: str
    y_label: str
    series: list[Series]
    polar: bool = False
    log_y: bool = False
    large: bool = False  # a row of its own


class Isoline(_Block):
    """All the loops of one level, with a missing value between two of them. Its label is written on it."""

    label: str = ""
    x: Numbers
    y: Numbers
    dashed: bool = False


class View(_Block):
    """What a panel shows of its own, in place of its figure's extent, axes and outlines."""

    extent: tuple[float, float, float, float]
    x_label: str
    y_label: str
    outlines: list[Series] = []
    isolines: list[Isoline] = []
    cross: tuple[float, float] | None = None


class Panel(_Block):
    """`values[row][column]`, row 0 on top. The `diverging` panels share a scale of their own, centred on 0."""

    title: str
    values: Numbers
    diverging: bool = False
    view: View | None = None


class Images(_Figure):
    """Heat maps side by side on one colour scale, each with the same outlines drawn over it."""

    type: Literal["images"] = "images"
    panels: list[Panel]
    extent: tuple[float, float, float, float] = (0, 1, 0, 1)  # left, right, bottom and top edge
    x_label: str = ""
    y_label: str = ""
    unit: str
    outlines: list[Series] = []


class Grid(_Figure):
    """A timetable: `cells[row][column]` indexes `legend`, or is None where there is nothing."""

    type: Literal["grid"] = "grid"
    row_labels: list[str]
    column_labels: list[str]
    cells: list[list[int | None]]
    legend: list[str]
    shaded_columns: list[int] = []


Figure = Plot | Images | Grid
Block = Annotated[Text | Facts | Table | Plot | Images | Grid, Field(discriminator="type")]


class Section(_Block):
    title: str
    blocks: list[Block]


class Concern(_Block):
    """One thing that the reader must judge before signing."""

    text: str
    severity: Severity = "medium"
    link: str = ""  # the title of the section or page that shows it
    rows: list[str] = []  # the first cells of the rows that it is about, there. By default, its topic's players
    table: str = ""  # how the title of their table begins, where that section has several
    topic: str = ""  # it sums up the warnings with this topic
    listed: list[Notice] = []  # further warnings that it sums up, for the list in full and for the players' pages
    anchors: dict[str, str] = {}  # of its rows, by first cell, in the text's order. The frame sets them


class Findings(_Block):
    """A kind's part of a report.

    The frame adds the verdict, the warnings, the comparison with the baselines, each page's curve and what-ifs, the
    sensitivity, the audit trail and the sign-off.
    """

    headline: str = ""  # the decision, in a sentence or two
    falls_short: bool = False  # the result misses what the case asks, so the headline is red
    proof_scope: str = ""  # what the proof is about, in one plain sentence
    stage: str = ""  # heads the verdict, where the allocation is only one stage of the result
    superseded: bool = False  # a later stage replaced the allocation, so it gets no verdict, pages or what-ifs
    concerns: list[Concern] = []  # beside the result's warnings
    allocation: Table  # who gets what: a row a player, the name first, at most about 7 columns
    decision: list[Block] = []  # the rest of the first screen, free of jargon
    sections: list[Section] = []
    pages: list[Section] = []  # one a player, in order, titled with the name, with nothing of any other player
    assumptions: list[str] = []  # what the model takes for granted, a sentence each
