"""How blocks share the rows of a page, in HTML and PDF alike."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from rtalloc.report.blocks import Block, Facts, Figure, Images, Plot, Table, Text
from rtalloc.report.render.maps import draw_grid, draw_images
from rtalloc.report.render.plots import draw_plot
from rtalloc.report.render.scene import Scene


@dataclass(frozen=True)
class Figures:
    """A row of the page that holds figures."""

    blocks: list[Figure]
    beside: list[Text | Table] = field(default_factory=list)


class Drawings:
    """Draws each figure once, for all formats."""

    def __init__(self) -> None:
        self._drawn: dict[int, tuple[Figure, list[Scene]]] = {}  # with the block, so that its id stays its own

    def __call__(self, block: Figure) -> list[Scene]:
        if id(block) not in self._drawn:
            if isinstance(block, Plot):
                self._drawn[id(block)] = block, [draw_plot(block)]
            else:
                self._drawn[id(block)] = block, draw_images(block) if isinstance(block, Images) else draw_grid(block)
        return self._drawn[id(block)][1]


def arranged(blocks: Iterable[Block]) -> list[Text | Facts | Table | Figures]:
    """Put plots two to a row. A lone plot shares its row with a small table that follows it, and that table's text."""
    rows: list[Text | Facts | Table | Figures] = []
    for block in blocks:
        last = rows[-1] if rows else None
        lone = last if isinstance(last, Figures) and list(map(_is_half, last.blocks)) == [True] else None
        if lone and isinstance(block, Plot) and _is_half(block) and not lone.beside:
            lone.blocks.append(block)
        elif lone and isinstance(block, Text | Table) and _fits_beside(block, lone.beside):
            lone.beside.append(block)
        else:
            rows.append(block if isinstance(block, Text | Facts | Table) else Figures([block]))
    return rows


def _is_half(block: Figure) -> bool:
    return isinstance(block, Plot) and not block.large


def _fits_beside(block: Text | Table, earlier: list[Text | Table]) -> bool:
    if isinstance(block, Text):
        return len(earlier) < 4 and len(block.text) < 500
    return not earlier and len(block.columns) <= 5 and len(str(block.rows[:20])) < 400
