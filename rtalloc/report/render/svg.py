"""A scene as inline SVG. The report's script reads the `data-` attributes to show values on hover."""

import io
from base64 import b64encode
from html import escape
from itertools import chain

from rtalloc.report.render.scene import (
    FONT_SIZE,
    Area,
    Bitmap,
    Box,
    Clipped,
    Dot,
    Label,
    Line,
    Mark,
    Points,
    Readout,
    Scene,
)


def render_svg(scene: Scene, title: str) -> str:
    x_label, y_label = map(escape, scene.axis_labels)
    marks = "".join(map(_element, scene.marks))
    return (
        f'<svg viewBox="0 0 {scene.width:.0f} {scene.height:.0f}" style="--width:{scene.width:.0f}px" role="img" '
        f'aria-label="{escape(title)}" data-x="{x_label}" data-y="{y_label}">{marks}</svg>'
    )


def _points(points: Points, spec: str = ".1f") -> str:
    return " ".join([f"%{spec},%{spec}"] * len(points)) % tuple(
        chain.from_iterable(points)
    )  # thrice as quick as a loop


def _placed(box: Box) -> str:
    return f'x="{box.x:.1f}" y="{box.y:.1f}" width="{box.width:.1f}" height="{box.height:.1f}"'


def _hover(text: str) -> str:
    return f' data-hover="{escape(text)}"' if text else ""


def _element(mark: Mark) -> str:
    match mark:
        case Line():
            return _polyline(mark)
        case Dot():
            return _circle(mark)
        case Label():
            return _text(mark)
        case Area():
            return _polygon(mark)
        case Readout():
            return _readout(mark)
        case Clipped():
            return _clipped(mark)
        case Bitmap():
            return _image(mark)


def _polyline(line: Line) -> str:
    stroke = f'stroke="{line.colour}" stroke-width="{line.width:g}"'
    if line.dash:
        stroke += f' stroke-dasharray="{" ".join(map(str, line.dash))}"'
    return f'<polyline points="{_points(line.points)}" {stroke}/>'


def _circle(dot: Dot) -> str:
    paint = f'fill="transparent" stroke="{dot.colour}" stroke-width="2"' if dot.ring else f'fill="{dot.colour}"'
    return f'<circle cx="{dot.x:.1f}" cy="{dot.y:.1f}" r="{dot.radius:g}" {paint}{_hover(dot.hover)}/>'


def _text(label: Label) -> str:
    attributes = f'x="{label.x:.1f}" y="{label.y:.1f}" text-anchor="{label.anchor}"'
    if label.upright:
        attributes += f' transform="rotate(-90 {label.x:.1f} {label.y:.1f})"'
    if label.size != FONT_SIZE:
        attributes += f' font-size="{label.size:.1f}"'
    return f"<text {attributes}>{escape(label.text)}</text>"


def _polygon(area: Area) -> str:
    paint = f'fill="{area.colour}" opacity="{area.opacity:g}"'
    return f'<polygon points="{_points(area.points)}" {paint}{_hover(area.hover)}/>'


def _readout(readout: Readout) -> str:
    points = _points(readout.points, ".0f")
    values = _points(readout.values, ".6g")
    return f'<g data-label="{escape(readout.label)}" data-points="{points}" data-values="{values}"/>'


def _clipped(clipped: Clipped) -> str:
    view = " ".join(f"{number:.1f}" for number in clipped.box)
    marks = "".join(map(_element, clipped.marks))
    return f'<svg {_placed(clipped.box)} viewBox="{view}">{marks}</svg>'


def _image(bitmap: Bitmap) -> str:
    png = io.BytesIO()
    bitmap.image.save(png, "png")
    levels = b64encode(bitmap.image.tobytes()).decode()
    return (
        f'<image {_placed(bitmap.box)} preserveAspectRatio="none" data-low="{bitmap.low:g}" '
        f'data-high="{bitmap.high:g}" data-unit="{escape(bitmap.unit)}" data-columns="{bitmap.image.width}" '
        f'data-levels="{levels}" href="data:image/png;base64,{b64encode(png.getvalue()).decode()}"/>'
    )
