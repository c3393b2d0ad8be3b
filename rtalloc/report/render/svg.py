"""A scene as inline SVG. The report's script reads the `data-` attributes to show values on hover."""

import io
from base64 import b64encode
from html import escape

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
    return " ".join([f"{x:{spec}},{y:{spec}}" for x, y in points])


def _placed(box: Box) -> str:
    return f'x="{box.x:.1f}" y="{box.y:.1f}" width="{box.width:.1f}" height="{box.height:.1f}"'


def _hover(text: str) -> str:
    return f' data-hover="{escape(text)}"' if text else ""


def _element(mark: Mark) -> str:
    match mark:
        case Line(points, colour, width, dash):
            dashes = f' stroke-dasharray="{" ".join(map(str, dash))}"' if dash else ""
            return f'<polyline points="{_points(points)}" stroke="{colour}" stroke-width="{width:g}"{dashes}/>'
        case Label(x, y, text, anchor, upright, size):
            extra = f' transform="rotate(-90 {x:.1f} {y:.1f})"' if upright else ""
            extra += f' font-size="{size:.1f}"' if size != FONT_SIZE else ""
            return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{extra}>{escape(text)}</text>'
        case Area(points, colour, opacity, hover):
            return f'<polygon points="{_points(points)}" fill="{colour}" opacity="{opacity:g}"{_hover(hover)}/>'
        case Dot(x, y, radius, colour, ring, hover):
            paint = f'fill="transparent" stroke="{colour}" stroke-width="2"' if ring else f'fill="{colour}"'
            return f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius:g}" {paint}{_hover(hover)}/>'
        case Readout(label, points, values):
            return (
                f'<g data-label="{escape(label)}" data-points="{_points(points, ".0f")}" '
                f'data-values="{_points(values, ".6g")}"/>'
            )
        case Clipped(box, marks):
            view = " ".join(f"{number:.1f}" for number in box)
            return f'<svg {_placed(box)} viewBox="{view}">{"".join(map(_element, marks))}</svg>'
        case Bitmap(box, image, low, high, unit):
            png = io.BytesIO()
            image.save(png, "png")
            return (
                f'<image {_placed(box)} preserveAspectRatio="none" data-low="{low:g}" data-high="{high:g}" '
                f'data-unit="{escape(unit)}" data-columns="{image.width}" '
                f'data-levels="{b64encode(image.tobytes()).decode()}" '
                f'href="data:image/png;base64,{b64encode(png.getvalue()).decode()}"/>'
            )
