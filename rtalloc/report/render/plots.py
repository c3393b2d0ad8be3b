"""Line, point, band and bar plots, on straight or polar axes. Arrays are [point], and lengths are in pixels."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtalloc.report.blocks import Plot, Series
from rtalloc.report.render.colours import MUTED, RULE, WHITE, series_colour
from rtalloc.report.render.fonts import text_width
from rtalloc.report.render.scene import (
    BAND_OPACITY,
    BAR_OPACITY,
    DASHES,
    FONT_SIZE,
    Area,
    Box,
    Clipped,
    Dot,
    Label,
    Line,
    Mark,
    Points,
    Readout,
    Scene,
    add_legend,
    fitted,
    floats,
    pairs,
    unbroken,
)
from rtalloc.report.render.ticks import Ticks, log_ticks, ticks

WIDTH, HEIGHT = 440.0, 215.0
LARGE_WIDTH, LARGE_HEIGHT = 880.0, 300.0
NARROW_WIDTH, NARROW_HEIGHT = 340.0, 290.0  # of a large plot on a phone
POLAR_RADIUS = 108.0
POLAR_CENTRE_X, POLAR_CENTRE_Y = WIDTH / 2, POLAR_RADIUS + 22


@dataclass(frozen=True)
class _StraightAxes:
    """The values at the box's edges. With `log_y`, `bottom` and `top` are logarithms to base 10."""

    box: Box
    left: float
    right: float
    bottom: float
    top: float
    log_y: bool

    def pixels(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.log_y:
            y = np.log10(np.maximum(y, 10.0**self.bottom))
        x_share = (x - self.left) / (self.right - self.left)
        y_share = np.clip((y - self.bottom) / (self.top - self.bottom), -100, 100)
        return self.box.x + x_share * self.box.width, self.box.bottom - y_share * self.box.height


@dataclass(frozen=True)
class _PolarAxes:
    top: float  # the value at the rim

    def pixels(self, angle_deg: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        radius = np.clip(y / self.top, 0, 1.2) * POLAR_RADIUS
        angle_rad = np.radians(angle_deg)
        return POLAR_CENTRE_X + radius * np.sin(angle_rad), POLAR_CENTRE_Y - radius * np.cos(angle_rad)


_Axes = _StraightAxes | _PolarAxes


def draw_plot(plot: Plot) -> Scene:
    return _drawn(plot, (LARGE_WIDTH, LARGE_HEIGHT) if plot.large else (WIDTH, HEIGHT))


def draw_narrow(plot: Plot) -> Scene:
    """Draw a large plot for a phone, on which its letters would shrink to a third."""
    return _drawn(plot, (NARROW_WIDTH, NARROW_HEIGHT))


def _drawn(plot: Plot, size: tuple[float, float]) -> Scene:
    scene = _polar_scene(plot) if plot.polar else _straight_scene(plot, *size)
    scene.axis_labels = (plot.x_label, plot.y_label)
    add_legend(scene, plot.series)
    return scene


def _points(axes: _Axes, x: np.ndarray, y: np.ndarray) -> Points:
    return pairs(*axes.pixels(x, y))


def _finite(arrays: list[np.ndarray]) -> np.ndarray:
    values = np.concatenate([np.empty(0), *arrays])
    return values[np.isfinite(values)]


def _x_values(plot: Plot) -> np.ndarray:
    return _finite([floats(series.x) for series in plot.series])


def _straight_scene(plot: Plot, width: float, height: float) -> Scene:
    left, right = _padded_range(_finite([edge for series in plot.series for edge in _x_edges(series)]), 0.03)
    bottom, top = _y_range(plot)
    x_ticks = ticks(left, right, 8, whole=bool(np.all(_x_values(plot) % 1 == 0)))
    y_ticks = log_ticks(bottom, top) if plot.log_y else ticks(bottom, top, 7)
    margin = 28 + max((text_width(text, FONT_SIZE) for _, text in y_ticks), default=0)
    box = Box(margin, 8, width - margin - 14, height - 48)
    axes = _StraightAxes(box, left, right, bottom, top, plot.log_y)

    series_marks = _series_marks(plot, axes)
    centre_x, centre_y = box.centre
    marks: list[Mark] = [
        *_tick_marks(axes, x_ticks, y_ticks),
        Clipped(box, [mark for mark in series_marks if not isinstance(mark, Dot)]),
        Line([(box.x, box.y), (box.x, box.bottom), (box.right, box.bottom)], MUTED),
        *(mark for mark in series_marks if isinstance(mark, Dot)),  # whole, even on an axis
        fitted(Label(centre_x, height - 7, plot.x_label), box.width),
        fitted(Label(12, centre_y, plot.y_label, upright=True), box.height + 14),
    ]
    return Scene(width, height, marks)


def _tick_marks(axes: _StraightAxes, x_ticks: Ticks, y_ticks: Ticks) -> Iterator[Mark]:
    box = axes.box
    for value, text in y_ticks:
        y = box.bottom - (value - axes.bottom) / (axes.top - axes.bottom) * box.height
        yield Line([(box.x, y), (box.right, y)], RULE, 0.7)
        yield Label(box.x - 6, y + 4, text, "end")
    for value, text in x_ticks:
        x = box.x + (value - axes.left) / (axes.right - axes.left) * box.width
        yield Line([(x, box.bottom), (x, box.bottom + 4)], MUTED)
        yield Label(x, box.bottom + 16, text)


def _padded_range(values: np.ndarray, padding_share: float) -> tuple[float, float]:
    if not values.size:
        return 0.0, 1.0
    low, high = float(values.min()), float(values.max())
    if high - low <= 1e-9 * abs(high):  # a flat curve: do not magnify rounding
        return low - (0.05 * abs(low) or 1.0), high + (0.05 * abs(high) or 1.0)
    padding = padding_share * (high - low)
    return low - padding, high + padding


def _x_edges(series: Series) -> list[np.ndarray]:
    """Return where bars start and end, or where the points of any other series lie."""
    x = floats(series.x)
    if series.style != "bars":
        return [x]
    if series.widths is None:
        gaps = np.diff(np.unique(x))
        widths = 0.8 * gaps.min() if gaps.size else 0.8
    else:
        widths = floats(series.widths)
    return [x - widths / 2, x + widths / 2]


def _y_range(plot: Plot) -> tuple[float, float]:
    """Fit the curves. A wide band is cut off, so that it does not flatten them."""
    curves = _heights(plot, [series.y for series in plot.series if series.style != "band"])
    bands = [series for series in plot.series if series.style == "band"]
    band_edges = _heights(plot, [edge for band in bands for edge in (band.y, band.y_high)])
    span = np.ptp(curves) if curves.size else 0
    if span > 0:
        band_edges = np.clip(band_edges, curves.min() - 0.6 * span, curves.max() + 0.6 * span)
    heights = np.concatenate([curves, band_edges])
    if plot.log_y or all(series.style != "bars" for series in plot.series):
        return _padded_range(heights, 0.06)
    heights = np.append(heights, 0.0)  # bars stand on zero
    bottom, top = _padded_range(heights, 0.06)
    if heights.min() == 0:
        bottom = 0.0
    return bottom, top


def _heights(plot: Plot, y_values: list[object]) -> np.ndarray:
    """Return the values that the plot can show, on its y axis's scale."""
    values = _finite([floats(y) for y in y_values])
    return np.log10(values[values > 0]) if plot.log_y else values


def _polar_scene(plot: Plot) -> Scene:
    highest = float(_finite([floats(series.y) for series in plot.series]).max(initial=0))
    axes = _PolarAxes(top=highest * 1.04 or 1.0)
    rings = ticks(0, axes.top, 4)[1:]
    height = 2 * POLAR_CENTRE_Y + 20
    caption = f"{plot.y_label} by {plot.x_label[:1].lower()}{plot.x_label[1:]}"
    marks = [
        *_rings_and_spokes(axes, rings),
        *_series_marks(plot, axes),
        *_ring_labels(axes, rings, _clearest_angle_deg(_x_values(plot))),
        fitted(Label(POLAR_CENTRE_X, height - 7, caption), WIDTH),
    ]
    return Scene(WIDTH, height, marks)


def _rings_and_spokes(axes: _PolarAxes, rings: Ticks) -> Iterator[Mark]:
    circle_deg = np.linspace(0, 360, 73)
    for value, _ in rings:
        yield Line(_points(axes, circle_deg, np.full_like(circle_deg, value)), RULE, 0.8)
    yield Line(_points(axes, circle_deg, np.full_like(circle_deg, axes.top)), MUTED, 0.8)
    for angle_deg in range(0, 360, 45):
        centre, rim, outside = _points(axes, np.full(3, angle_deg), np.array([0, axes.top, 1.13 * axes.top]))
        yield Line([centre, rim], RULE, 0.8)
        yield Label(outside[0], outside[1] + 4, f"{angle_deg}°")


def _clearest_angle_deg(used_deg: np.ndarray) -> float:
    """Return the angle between two spokes that is farthest from those in use."""
    between_spokes_deg = np.arange(22.5, 360, 45)
    distance_deg = abs((used_deg - between_spokes_deg[:, None] + 180) % 360 - 180)
    return float(between_spokes_deg[distance_deg.min(axis=1, initial=180).argmax()])


def _ring_labels(axes: _PolarAxes, rings: Ticks, angle_deg: float) -> Iterator[Mark]:
    for value, text in rings:
        [(x, y)] = _points(axes, np.array([angle_deg]), np.array([value]))
        width = text_width(text, FONT_SIZE) + 4
        yield Area(Box(x - width / 2, y - 6, width, 12).corners(), WHITE, 0.85)
        yield Label(x, y + 4, text)


def _series_marks(plot: Plot, axes: _Axes) -> list[Mark]:
    areas_first = sorted(plot.series, key=lambda series: series.style not in ("band", "bars"))
    marks: list[Mark] = []
    for series in areas_first:
        if series.style == "band":
            marks += _band(series, axes)
        elif series.style == "bars":
            marks += _bars(series, plot, axes)
        elif series.style in ("points", "highlight"):
            marks += _dots(series, plot, axes)
        else:
            marks += _curve(series, axes)
    return marks


def _band(series: Series, axes: _Axes) -> Iterator[Mark]:
    x = floats(series.x)
    low, high = floats(series.y), floats(series.y_high)
    colour = series_colour(series.colour)
    if x.size:
        # A bound that is not known is no bound: the band runs off the plot.
        lower_edge = np.where(np.isnan(low), -np.inf, low)
        upper_edge = np.where(np.isnan(high), np.inf, high)
        outline = _points(axes, np.concatenate([x, x[::-1]]), np.concatenate([lower_edge, upper_edge[::-1]]))
        yield Area(outline, colour, BAND_OPACITY)
    for edge in (low, high):
        for piece in unbroken(*axes.pixels(x, edge)):
            yield Line(piece, colour, 0.8)
    yield from _readout(f"{series.label}, lower edge", x, low, axes)
    yield from _readout(f"{series.label}, upper edge", x, high, axes)


def _bars(series: Series, plot: Plot, axes: _Axes) -> Iterator[Mark]:
    x, y = floats(series.x), floats(series.y)
    starts, ends = _x_edges(series)
    top_points = 8 if plot.polar else 2  # a polar bar's top is an arc
    for index in np.flatnonzero(np.isfinite(x + y)).tolist():
        top_x = np.linspace(starts[index], ends[index], top_points)
        top_y = np.full(top_points, y[index])
        outline = _points(axes, np.array([top_x[0], *top_x, top_x[-1]]), np.array([0, *top_y, 0]))
        yield Area(outline, series_colour(series.colour), BAR_OPACITY, _hover(series, plot, x[index], y[index]))
        yield Line(outline, WHITE, 0.5)


def _dots(series: Series, plot: Plot, axes: _Axes) -> Iterator[Mark]:
    x, y = floats(series.x), floats(series.y)
    is_ring = series.style == "highlight"
    if is_ring:
        radius = 6.5
    elif len(x) < 60:
        radius = 3
    else:
        radius = 1.5
    colour = series_colour(series.colour)
    known = np.isfinite(x + y)
    for centre, values in zip(_points(axes, x[known], y[known]), pairs(x[known], y[known]), strict=True):
        yield Dot(centre[0], centre[1], radius, colour, is_ring, _hover(series, plot, *values))


def _curve(series: Series, axes: _Axes) -> Iterator[Mark]:
    x, y = floats(series.x), floats(series.y)
    colour = series_colour(series.colour)
    if series.style == "steps":
        pieces = unbroken(*axes.pixels(np.repeat(x, 2)[1:], np.repeat(y, 2)[:-1]))
    else:
        pieces = unbroken(*axes.pixels(x, y))
    for piece in pieces:
        yield Line(piece, colour, 1.7, DASHES.get(series.style, ()))
    if not pieces:  # no two neighbours are known
        known = np.isfinite(x + y)
        for centre_x, centre_y in _points(axes, x[known], y[known]):
            yield Dot(centre_x, centre_y, 2, colour)
    yield from _readout(series.label, x, y, axes)


def _hover(series: Series, plot: Plot, x: float, y: float) -> str:
    return f"{series.label}\n{plot.x_label}: {x:.6g}\n{plot.y_label}: {y:.6g}".strip()


def _readout(label: str, x: np.ndarray, y: np.ndarray, axes: _Axes) -> Iterator[Readout]:
    known = np.isfinite(x + y)
    if known.any():
        yield Readout(label.lstrip(", "), _points(axes, x[known], y[known]), pairs(x[known], y[known]))
