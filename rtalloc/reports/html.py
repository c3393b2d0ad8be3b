"""The report as one HTML file that needs no network."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from rtalloc.reports import model, text
from rtalloc.reports.svg import render_svg

OPEN_WARNINGS = 4  # the rest are folded, to keep the allocation on the first screen


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("rtalloc.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"model": model, "text": text, "zip": zip, "open_warnings": OPEN_WARNINGS}
    environment.filters["svg"] = lambda scene, title: Markup(render_svg(scene, title))
    return environment


def render_html(report: model.Report) -> str:
    links = {page.title: f"page-{number}" for number, page in enumerate(report.pages, 1)}
    return text.printable(_environment().get_template("report.html").render(report=report, page_links=links))
