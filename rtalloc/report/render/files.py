"""The report in every format that a result folder holds."""

import gc
import json
from collections.abc import Iterator
from contextlib import contextmanager

from rtalloc.formats.files import hashes
from rtalloc.report.frame import Report
from rtalloc.report.render.html import render_html
from rtalloc.report.render.layout import Drawings
from rtalloc.report.render.pdf import render_pdf
from rtalloc.report.render.xlsx import render_xlsx


def report_files(report: Report) -> dict[str, bytes]:
    draw = Drawings()
    with _garbage_collection_paused():
        files = {
            "report.html": render_html(report, draw).encode(),
            "report.pdf": render_pdf(report, draw),
            "report.xlsx": render_xlsx(report),
        }
    # The reports quote the result's hash, so their own hashes cannot be part of it.
    listing = {"result_hash": report.result_hash, "hashes": hashes(files)}
    files["reports.json"] = json.dumps(listing, indent=1).encode()
    return files


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Marks and cells live until the files are written, so searching them for cycles only adds a sixth to the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
