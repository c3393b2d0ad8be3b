"""Figures for matplotlib, which a Python user can restyle and save."""

import math
from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure as Canvas
from matplotlib.patches import Patch

from rtalloc.report.blocks import Figure, Grid, Images, Plot, Series
from rtalloc.report.render.scene import colour, floats

_LOOKS: dict[str, dict[str, Any]] = {
    "line": {},
    "dashed": {"linestyle": "--"},
    "dotted": {"linestyle": ":"},
    "steps": {"drawstyle": "steps-post"},
    "points": {"linestyle": "", "marker": "o", "markersize": 4},
    "highlight": {"linestyle": "", "marker": "o", "markersize": 11, "fillstyle": "none"},
}


@matplotlib.rc_context({"text.parse_math": False})  # a name stays text
def render_figure(blocks: Mapping[str, Figure]) -> Canvas:
    """Draw figures of one type, each under its title."""
    first = next(iter(blocks.values()))
    across = len(first.panels) if isinstance(first, Images) else math.ceil(math.sqrt(len(blocks)))
    down = len(blocks) if isinstance(first, Images) else math.ceil(len(blocks) / across)
    size_in = (6.4, 4.2)
    if isinstance(first, Grid):
        size_in = 2.5 + 0.22 * len(first.column_labels), 2 + 0.22 * len(first.row_labels)
    canvas = Canvas(figsize=(size_in[0] * across, size_in[1] * down), layout="constrained")
    for place, (title, block) in enumerate(blocks.items()):
        if isinstance(block, Images):
            _images([canvas.add_subplot(down, across, place * across + n + 1) for n in range(across)], title, block)
            continue
        axes = canvas.add_subplot(down, across, place + 1, polar=isinstance(block, Plot) and block.polar)
        axes.set_title(title)
        (_plot if isinstance(block, Plot) else _grid)(axes, block)
    return canvas


def _plot(axes: Any, plot: Any) -> None:
    if plot.polar:
        axes.set(theta_zero_location="N", theta_direction=-1)
    _series(axes, plot.series, math.radians(1) if plot.polar else 1.0)
    axes.set(xlabel=plot.x_label, ylabel=plot.y_label, yscale="log" if plot.log_y else "linear")
    axes.grid(alpha=0.3)


def _series(axes: Any, every: list[Series], x_scale: float = 1.0) -> None:
    keys = {}
    for one in every:
        x, y, shade = floats(one.x) * x_scale, floats(one.y), colour(one.colour)
        if one.style == "band":
            keys[one.label] = axes.fill_between(x, y, floats(one.y_high), color=shade, alpha=0.2, label=one.label)
        elif one.style == "bars":
            widths = floats(0.8 if one.widths is None else one.widths) * x_scale
            keys[one.label] = axes.bar(x, y, widths, color=shade, edgecolor="white", label=one.label)
        else:
            [keys[one.label]] = axes.plot(x, y, color=shade, label=one.label, **_LOOKS[one.style])
    keys.pop("", None)
    if keys:
        axes.legend(keys.values(), keys, fontsize="small")


def _images(row: list[Any], title: str, images: Images) -> None:
    top = max(np.nanmax(floats(panel.values), initial=0) for panel in images.panels)
    for axes, panel in zip(row, images.panels, strict=False):
        reach = np.nanmax(abs(floats(panel.values)), initial=0)
        scale = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if panel.diverging else {"vmin": 0, "vmax": top}
        picture = axes.imshow(np.atleast_2d(floats(panel.values)), extent=images.extent, **scale)
        axes.figure.colorbar(picture, ax=axes, label=images.unit)
        axes.set(title=f"{title}: {panel.title}", xlabel=images.x_label, ylabel=images.y_label, autoscale_on=False)
        _series(axes, images.outlines)


def _grid(axes: Any, grid: Any) -> None:
    shades = [colour(index) for index in range(len(grid.legend))]
    axes.pcolormesh(
        floats(grid.cells), cmap=ListedColormap(shades), vmin=-0.5, vmax=len(shades) - 0.5, edgecolors="white"
    )
    axes.set_xticks(np.arange(len(grid.column_labels)) + 0.5, grid.column_labels, rotation=90)
    axes.set_yticks(np.arange(len(grid.row_labels)) + 0.5, grid.row_labels)
    axes.invert_yaxis()
    axes.legend([Patch(color=shade) for shade in shades], grid.legend, loc="upper left", bbox_to_anchor=(1, 1))
