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
from rtalloc.report.render.colours import series_colour
from rtalloc.report.render.scene import floats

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
    if isinstance(first, Images):  # a row for each figure
        across = len(first.panels)
        down = len(blocks)
    else:
        across = math.ceil(math.sqrt(len(blocks)))
        down = math.ceil(len(blocks) / across)
    width_in, height_in = _panel_size_in(first)
    canvas = Canvas(figsize=(width_in * across, height_in * down), layout="constrained")
    for place, (title, block) in enumerate(blocks.items()):
        if isinstance(block, Images):
            row = [canvas.add_subplot(down, across, place * across + column + 1) for column in range(across)]
            _images(row, title, block)
        elif isinstance(block, Plot):
            _plot(canvas.add_subplot(down, across, place + 1, polar=block.polar), title, block)
        else:
            _grid(canvas.add_subplot(down, across, place + 1), title, block)
    return canvas


def _panel_size_in(figure: Figure) -> tuple[float, float]:
    if isinstance(figure, Grid):
        return 2.5 + 0.22 * len(figure.column_labels), 2 + 0.22 * len(figure.row_labels)
    return 6.4, 4.2


def _plot(axes: Any, title: str, plot: Plot) -> None:
    axes.set_title(title)
    if plot.polar:
        axes.set(theta_zero_location="N", theta_direction=-1)
    _series(axes, plot.series, x_scale=math.radians(1) if plot.polar else 1.0)
    axes.set(xlabel=plot.x_label, ylabel=plot.y_label, yscale="log" if plot.log_y else "linear")
    axes.grid(alpha=0.3)


def _series(axes: Any, all_series: list[Series], x_scale: float = 1.0) -> None:
    artists = {}
    for series in all_series:
        x, y = floats(series.x) * x_scale, floats(series.y)
        options = {"color": series_colour(series.colour), "label": series.label}
        if series.style == "band":
            artist = axes.fill_between(x, y, floats(series.y_high), alpha=0.2, **options)
        elif series.style == "bars":
            widths = floats(0.8 if series.widths is None else series.widths) * x_scale
            artist = axes.bar(x, y, widths, edgecolor="white", **options)
        else:
            [artist] = axes.plot(x, y, **options, **_LOOKS[series.style])
        if series.label:
            artists[series.label] = artist
    if artists:
        axes.legend(artists.values(), artists.keys(), fontsize="small")


def _images(row: list[Any], title: str, images: Images) -> None:
    highest = max(np.nanmax(floats(panel.values), initial=0) for panel in images.panels)
    for axes, panel in zip(row, images.panels, strict=False):
        values = np.atleast_2d(floats(panel.values))
        if panel.diverging:
            reach = np.nanmax(abs(values), initial=0)
            picture = axes.imshow(values, extent=images.extent, cmap="RdBu_r", vmin=-reach, vmax=reach)
        else:
            picture = axes.imshow(values, extent=images.extent, vmin=0, vmax=highest)
        axes.figure.colorbar(picture, ax=axes, label=images.unit)
        axes.set(title=f"{title}: {panel.title}", xlabel=images.x_label, ylabel=images.y_label, autoscale_on=False)
        _series(axes, images.outlines)


def _grid(axes: Any, title: str, grid: Grid) -> None:
    axes.set_title(title)
    colours = [series_colour(index) for index in range(len(grid.legend))]
    colour_map = ListedColormap(colours)
    axes.pcolormesh(floats(grid.cells), cmap=colour_map, vmin=-0.5, vmax=len(colours) - 0.5, edgecolors="white")
    axes.set_xticks(np.arange(len(grid.column_labels)) + 0.5, grid.column_labels, rotation=90)
    axes.set_yticks(np.arange(len(grid.row_labels)) + 0.5, grid.row_labels)
    axes.invert_yaxis()
    axes.legend([Patch(color=colour) for colour in colours], grid.legend, loc="upper left", bbox_to_anchor=(1, 1))
