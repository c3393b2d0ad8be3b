"""The report as one HTML file that needs no network, and its blocks for other pages."""

from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from rtalloc.report import frame, text
from rtalloc.report.blocks import Block, Concern
from rtalloc.report.render.layout import Drawings, arranged
from rtalloc.report.render.plots import draw_narrow
from rtalloc.report.render.svg import render_svg

OPEN_CONCERNS = 6  # the rest are folded, to keep the allocation on the first screen


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("rtalloc.report.render"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {
        "frame": frame,
        "text": text,
        "zip": zip,
        "arranged": arranged,
        "draw_narrow": draw_narrow,
        "open_concerns": OPEN_CONCERNS,
    }
    environment.filters["svg"] = lambda scene, title: Markup(render_svg(scene, title))
    return environment


def render_html(report: frame.Report, draw: Drawings | None = None) -> str:
    links = {title: f"#{anchor}" for title, anchor in report.anchors.items()}
    page_links = {page.title: links[page.title] for page in report.pages}
    template = _environment().get_template("report.html")
    html = template.render(report=report, links=links, page_links=page_links, draw=draw or Drawings())
    return text.printable(html)


def _macros() -> Any:
    return _environment().get_template("blocks.html").make_module({"draw": Drawings()})


def render_blocks(blocks: Iterable[Block], links: Mapping[str, str] = {}) -> Markup:
    """`links` gives the address of each name. The page needs report.css, and report.js for sorting and hovering."""
    return Markup(text.printable(_macros().blocks(list(blocks), links)))


def render_concerns(concerns: list[Concern], links: Mapping[str, str], title: str = frame.CONCERNS_TITLE) -> Markup:
    return Markup(text.printable(_macros().concerns(concerns, links, title)))
