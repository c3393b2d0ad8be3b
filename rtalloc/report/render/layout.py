"""How blocks share the rows of a page, in HTML and PDF alike."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from rtalloc.report.blocks import Block, Facts, Figure, Images, Plot, Table, Text
from rtalloc.report.render.grids import draw_grid
from rtalloc.report.render.maps import draw_images
from rtalloc.report.render.plots import draw_plot
from rtalloc.report.render.scene import Scene


@dataclass(frozen=True)
class FigureRow:
    """A row of the page that holds figures."""

    blocks: list[Figure]
    beside: list[Text | Table] = field(default_factory=list)


class Drawings:
    """Draws each figure once, for all formats."""

    def __init__(self) -> None:
        self._drawn: dict[int, tuple[Figure, list[Scene]]] = {}  # with the block, so that its id stays its own

    def __call__(self, block: Figure) -> list[Scene]:
        if id(block) not in self._drawn:
            self._drawn[id(block)] = block, _scenes(block)
        _, scenes = self._drawn[id(block)]
        return scenes


def _scenes(block: Figure) -> list[Scene]:
    if isinstance(block, Plot):
        return [draw_plot(block)]
    if isinstance(block, Images):
        return draw_images(block)
    return draw_grid(block)


def arranged(blocks: Iterable[Block]) -> list[Text | Facts | Table | FigureRow]:
    """Put plots two to a row. A lone plot shares its row with a small table that follows it, and that table's text."""
    rows: list[Text | Facts | Table | FigureRow] = []
    for block in blocks:
        last = rows[-1] if rows else None
        if isinstance(last, FigureRow) and _has_room(last, block):
            if isinstance(block, Text | Table):
                last.beside.append(block)
            elif isinstance(block, Plot):
                last.blocks.append(block)
        elif isinstance(block, Text | Facts | Table):
            rows.append(block)
        else:
            rows.append(FigureRow([block]))
    return rows


def _is_half_width(block: Block) -> bool:
    return isinstance(block, Plot) and not block.large


def _has_room(row: FigureRow, block: Block) -> bool:
    if len(row.blocks) > 1 or not _is_half_width(row.blocks[0]):
        return False
    if isinstance(block, Text):
        return len(row.beside) < 4 and len(block.text) < 500
    if row.beside:
        return False
    if isinstance(block, Table):
        # A row of figures cannot be broken at the end of a sheet.
        return len(block.columns) <= 5 and len(block.rows) <= 40 and len(str(block.rows[:20])) < 400
    return _is_half_width(block)
