"""Figures are read back from their SVG as a person would read them: against the axes' labels."""

import base64
import io
import math
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.ticker import MaxNLocator
from PIL import Image

from rtalloc.report.blocks import Grid, Images, Panel, Plot, Series
from rtalloc.report.render.grids import draw_grid
from rtalloc.report.render.maps import draw_images
from rtalloc.report.render.plots import draw_plot
from rtalloc.report.render.svg import render_svg
from rtalloc.report.render.ticks import ticks


def parsed(scene):
    return ElementTree.fromstring(render_svg(scene, "A figure"))


def plotted(*series, **options):
    return parsed(draw_plot(Plot(title="", x_label="across", y_label="up", series=list(series), **options)))


def labels(svg, anchor, coordinate):
    """Return the places and the numbers of one axis's labels."""
    texts = [text for text in svg.iter("text") if text.get("text-anchor") == anchor and text.text[-1].isdigit()]
    return np.array([(float(text.get(coordinate)), float(text.text)) for text in texts]).T


@pytest.mark.parametrize(
    ("y", "log_y"),
    [([3, 7.5, -2], False), ([1e-9, 4e-9, 2e-9], False), ([1e6, 1e6 + 0.25, 1e6 + 1], False), ([0.2, 30, 4e3], True)],
)
def test_points_lie_where_the_axes_say(y, log_y):
    svg = plotted(Series(x=[2, 5, 11], y=y, style="points"), log_y=log_y)
    dots = np.array([(float(dot.get("cx")), float(dot.get("cy"))) for dot in svg.iter("circle")])
    assert np.polyval(np.polyfit(*labels(svg, "middle", "x"), 1), dots[:, 0]) == pytest.approx([2, 5, 11], abs=0.01)
    scale = np.log10 if log_y else np.array
    baselines, numbers = labels(svg, "end", "y")
    read = np.polyval(np.polyfit(baselines - 4, scale(numbers), 1), dots[:, 1])
    assert read == pytest.approx(scale(y), abs=0.003 * np.ptp(scale(y)), rel=0)


def test_gantry_angles_run_clockwise_from_the_top():
    svg = plotted(Series(x=[0, 0, 90], y=[0, 2, 1], style="points"), polar=True)
    centre, top, right = (complex(float(dot.get("cx")), float(dot.get("cy"))) for dot in svg.iter("circle"))
    assert (top - centre).imag < 0
    assert right - centre == pytest.approx(abs(top - centre) / 2, abs=0.2)


def test_a_missing_value_breaks_a_line():
    svg = plotted(Series(x=range(5), y=[1, 2, math.nan, 4, 5]))
    assert len([line for line in svg.iter("polyline") if line.get("stroke") == "#0072b2"]) == 2


@pytest.mark.parametrize("style", ["line", "steps", "points", "band", "bars"])
@pytest.mark.parametrize("options", [{}, {"log_y": True}, {"polar": True}])
def test_empty_flat_and_unknown_curves_give_finite_marks(style, options):
    for y in ([], [0.0], [5, 5], [None, None], [1e-30, 1e30], [-1, -2]):
        svg = plotted(Series(label="A", x=range(len(y)), y=y, y_high=y, style=style), **options)
        assert b"nan" not in ElementTree.tostring(svg)
        assert b"inf" not in ElementTree.tostring(svg)


def test_panels_share_a_scale_and_outlines_lie_on_their_cells():
    images = Images(
        title="",
        panels=[Panel(title="A", values=[[0, 10], [None, 0]]), Panel(title="B", values=[[20, 0], [0, 0]])],
        extent=(0, 2, 0, 2),
        x_label="x",
        y_label="y",
        unit="Gy",
        outlines=[Series(x=[1, 2], y=[2, 1], colour=1)],  # across the top right cell
    )
    svg = parsed(draw_images(images)[0])
    image = svg.find("image")
    pixels = Image.open(io.BytesIO(base64.b64decode(image.get("href").split(",")[1]))).convert("RGB")
    assert pixels.getpixel((1, 0)) == matplotlib.colormaps["viridis"](0.5, bytes=True)[:3]
    assert pixels.getpixel((0, 1)) == (255, 255, 255)
    x, y, width, height = (float(image.get(key)) for key in ("x", "y", "width", "height"))
    outline = next(line for line in svg.iter("polyline") if line.get("stroke") == "#d55e00")
    assert outline.get("points") == f"{x + width / 2},{y} {x + width},{y + height / 2}"


def test_a_large_timetable_is_split_and_keeps_every_cell():
    rows = [f"P{row}" for row in range(70)]
    days = [f"D{day}" for day in range(50)]
    cells = [[(row + day) % 2 for day in range(50)] for row in range(70)]
    scenes = draw_grid(Grid(title="", row_labels=rows, column_labels=days, cells=cells, legend=["even", "odd"]))
    shown = [mark.get("data-hover") for scene in scenes for mark in parsed(scene) if mark.get("data-hover")]
    assert len(scenes) == 4
    assert sorted(shown) == sorted(f"P{r}, D{d}: {['even', 'odd'][(r + d) % 2]}" for r in range(70) for d in range(50))


def test_ticks_are_those_that_matplotlib_chooses():
    random = np.random.default_rng(0)
    for _ in range(500):
        low = random.normal() * 10.0 ** random.integers(-3, 4)
        high = low + random.exponential() * 10.0 ** random.integers(-3, 4)
        count = int(random.integers(4, 9))
        whole = bool(random.integers(2)) and high - low > 2
        expected = MaxNLocator(count, steps=[1, 2, 5, 10], integer=whole).tick_values(low, high)
        inside = [value for value in expected if low <= value <= high]
        assert [value for value, _ in ticks(low, high, count, whole)] == pytest.approx(inside, abs=1e-6 * (high - low))
