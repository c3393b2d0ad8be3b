"""Line, point, band and bar plots, on straight or polar axes."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from rtalloc.report.blocks import Plot, Series
from rtalloc.report.render import scene as s
from rtalloc.report.render.fonts import text_width
from rtalloc.report.render.scene import Area, Box, Clipped, Dot, Label, Line, Mark, Readout, Scene

WIDTH, HEIGHT = 440.0, 215.0
LARGE_WIDTH, LARGE_HEIGHT = 880.0, 300.0
POLAR_RADIUS = 108.0
Place = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]  # from values to pixels


def draw_plot(plot: Plot) -> Scene:
    scene = _polar(plot) if plot.polar else _straight(plot)
    scene.axis_labels = (plot.x_label, plot.y_label)
    s.add_legend(scene, plot.series)
    return scene


def _straight(plot: Plot) -> Scene:
    full_width, full_height = (LARGE_WIDTH, LARGE_HEIGHT) if plot.large else (WIDTH, HEIGHT)
    all_x = _finite([edge for one in plot.series for edge in _x_edges(one)])
    left, right = _padded(all_x, 0.03)
    bottom, top = _y_range(plot)
    whole = all(np.all(_finite([s.floats(one.x)]) % 1 == 0) for one in plot.series)
    y_ticks = _log_ticks(bottom, top) if plot.log_y else s.ticks(bottom, top, 7)
    margin = 28 + max((text_width(text, s.FONT_SIZE) for _, text in y_ticks), default=0)
    box = Box(margin, 8, full_width - margin - 14, full_height - 48)
    base = box.y + box.height

    def place(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        height = np.log10(np.maximum(y, 10.0**bottom)) if plot.log_y else y
        share = np.clip((height - bottom) / (top - bottom), -100, 100)
        return box.x + (x - left) / (right - left) * box.width, base - share * box.height

    marks: list[Mark] = []
    for value, text in y_ticks:
        y = base - (value - bottom) / (top - bottom) * box.height
        marks += [Line([(box.x, y), (box.x + box.width, y)], s.RULE, 0.7), Label(box.x - 6, y + 4, text, "end")]
    for value, text in s.ticks(left, right, 8, whole):
        x = box.x + (value - left) / (right - left) * box.width
        marks += [Line([(x, base), (x, base + 4)], s.MUTED), Label(x, base + 16, text)]
    drawn = _all_marks(plot, place)
    marks += [
        Clipped(box, [mark for mark in drawn if not isinstance(mark, Dot)]),
        Line([(box.x, box.y), (box.x, base), (box.x + box.width, base)], s.MUTED),
        *(mark for mark in drawn if isinstance(mark, Dot)),
        s.fitted(Label(box.x + box.width / 2, full_height - 7, plot.x_label), box.width),
        s.fitted(Label(12, box.y + box.height / 2, plot.y_label, upright=True), box.height + 14),
    ]
    return Scene(full_width, full_height, marks)


def _polar(plot: Plot) -> Scene:
    top = float(_finite([s.floats(one.y) for one in plot.series]).max(initial=0)) * 1.04 or 1.0
    centre_x, centre_y = WIDTH / 2, POLAR_RADIUS + 22

    def place(angle_deg: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        radius, angle = np.clip(y / top, 0, 1.2) * POLAR_RADIUS, np.radians(angle_deg)
        return centre_x + radius * np.sin(angle), centre_y - radius * np.cos(angle)

    circle, rings = np.linspace(0, 360, 73), s.ticks(0, top, 4)[1:]
    marks: list[Mark] = [Line(s.pairs(*place(circle, np.full(73, value))), s.RULE, 0.8) for value, _ in rings]
    marks.append(Line(s.pairs(*place(circle, np.full(73, top))), s.MUTED, 0.8))
    for angle in range(0, 360, 45):
        centre, rim, outside = s.pairs(*place(np.full(3, angle), np.array([0, top, 1.13 * top])))
        marks += [Line([centre, rim], s.RULE, 0.8), Label(outside[0], outside[1] + 4, f"{angle}°")]
    marks += _all_marks(plot, place)
    used_deg = _finite([s.floats(one.x) for one in plot.series])
    clearest_deg = max(np.arange(22.5, 360, 45), key=lambda at: abs((used_deg - at + 180) % 360 - 180).min(initial=180))
    for value, text in rings:
        [(x, y)], width = (
            s.pairs(*place(np.array([clearest_deg]), np.array([value]))),
            text_width(text, s.FONT_SIZE) + 4,
        )
        marks += [Area(Box(x - width / 2, y - 6, width, 12).corners(), s.WHITE, 0.85), Label(x, y + 4, text)]
    height = 2 * centre_y + 20
    marks.append(
        s.fitted(Label(centre_x, height - 7, f"{plot.y_label} by {plot.x_label[:1].lower()}{plot.x_label[1:]}"), WIDTH)
    )
    return Scene(WIDTH, height, marks)


def _finite(arrays: list[np.ndarray]) -> np.ndarray:
    values = np.concatenate([np.empty(0), *arrays])
    return values[np.isfinite(values)]


def _padded(values: np.ndarray, share: float) -> tuple[float, float]:
    if not values.size:
        return 0.0, 1.0
    low, high = float(values.min()), float(values.max())
    if high - low <= 1e-9 * abs(high):  # a flat curve: do not magnify rounding
        return low - (0.05 * abs(low) or 1.0), high + (0.05 * abs(high) or 1.0)
    return low - share * (high - low), high + share * (high - low)


def _x_edges(series: Series) -> list[np.ndarray]:
    x = s.floats(series.x)
    if series.style != "bars":
        return [x]
    gaps = np.diff(np.unique(x))
    widths = s.floats(series.widths if series.widths is not None else 0.8 * (gaps.min() if gaps.size else 1))
    return [x - widths / 2, x + widths / 2]


def _y_range(plot: Plot) -> tuple[float, float]:
    """Fit the curves. A wide band is cut off, so that it does not flatten them."""

    def heights(arrays: list[np.ndarray]) -> np.ndarray:
        values = _finite(arrays)
        return np.log10(values[values > 0]) if plot.log_y else values

    curves = heights([s.floats(one.y) for one in plot.series if one.style != "band"])
    bands = heights([s.floats(edge) for one in plot.series if one.style == "band" for edge in (one.y, one.y_high)])
    if curves.size and np.ptp(curves) > 0:
        bands = np.clip(bands, curves.min() - 0.6 * np.ptp(curves), curves.max() + 0.6 * np.ptp(curves))
    from_zero = not plot.log_y and any(one.style == "bars" for one in plot.series)
    values = np.concatenate([curves, bands, [0.0] if from_zero else []])
    bottom, top = _padded(values, 0.06)
    return 0.0 if from_zero and values.min() == 0 else bottom, top


def _log_ticks(bottom: float, top: float) -> list[tuple[float, str]]:
    if top - bottom < 1.2:
        return [(math.log10(value), text) for value, text in s.ticks(10**bottom, 10**top, 5) if value > 0]
    factors = (1, 3) if top - bottom < 3 else (1,)
    powers = range(math.floor(bottom), math.ceil(top), math.ceil((top - bottom) / 7))
    values = [factor * 10.0**power for power in powers for factor in factors]
    return [(math.log10(value), f"{value:g}") for value in values if bottom <= math.log10(value) <= top]


def _all_marks(plot: Plot, place: Place) -> list[Mark]:
    areas_first = sorted(plot.series, key=lambda one: one.style not in ("band", "bars"))
    return [mark for one in areas_first for mark in _marks(one, plot, place)]


def _marks(series: Series, plot: Plot, place: Place) -> Iterator[Mark]:
    x, y, shade = s.floats(series.x), s.floats(series.y), s.colour(series.colour)
    known = np.isfinite(x + y)

    def hover(index: int) -> str:
        return f"{series.label}\n{plot.x_label}: {x[index]:.6g}\n{plot.y_label}: {y[index]:.6g}".strip()

    if series.style == "band":
        # A bound that is not known is no bound: the band runs off the plot.
        high = s.floats(series.y_high)
        edges = [np.where(np.isnan(y), -np.inf, y), np.where(np.isnan(high), np.inf, high)[::-1]]
        if x.size:
            yield Area(s.pairs(*place(np.concatenate([x, x[::-1]]), np.concatenate(edges))), shade, 0.2)
        yield from (Line(piece, shade, 0.8) for edge in (y, high) for piece in s.unbroken(*place(x, edge)))
        yield from _readout(f"{series.label}, lower edge", x, y, place)
        yield from _readout(f"{series.label}, upper edge", x, high, place)
    elif series.style == "bars":
        starts, ends = _x_edges(series)
        for index in np.flatnonzero(known).tolist():
            across = np.linspace(starts[index], ends[index], 8 if plot.polar else 2)
            heights = np.array([0, *[y[index]] * len(across), 0])
            outline = s.pairs(*place(np.array([across[0], *across, across[-1]]), heights))
            yield Area(outline, shade, 0.85, hover(index))
            yield Line(outline, s.WHITE, 0.5)
    elif series.style in ("points", "highlight"):
        ring, (across, down) = series.style == "highlight", place(x, y)
        for index in np.flatnonzero(known).tolist():
            yield Dot(across[index], down[index], 6.5 if ring else 3 if len(x) < 60 else 1.5, shade, ring, hover(index))
    else:
        path = (np.repeat(x, 2)[1:], np.repeat(y, 2)[:-1]) if series.style == "steps" else (x, y)
        pieces = s.unbroken(*place(*path))
        yield from (Line(piece, shade, 1.7, s.DASHES.get(series.style, ())) for piece in pieces)
        if not pieces:
            yield from (Dot(across, down, 2, shade) for across, down in s.pairs(*place(x[known], y[known])))
        yield from _readout(series.label, x, y, place)


def _readout(label: str, x: np.ndarray, y: np.ndarray, place: Place) -> Iterator[Readout]:
    known = np.isfinite(x + y)
    if known.any():
        yield Readout(label.lstrip(", "), s.pairs(*place(x[known], y[known])), s.pairs(x[known], y[known]))
