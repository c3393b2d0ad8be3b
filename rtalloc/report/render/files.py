"""The report in every format that a result folder holds."""

import json

from rtalloc.formats.files import hashes
from rtalloc.report.frame import Report
from rtalloc.report.render.html import render_html
from rtalloc.report.render.layout import Drawings
from rtalloc.report.render.pdf import render_pdf
from rtalloc.report.render.xlsx import render_xlsx


def report_files(report: Report) -> dict[str, bytes]:
    draw = Drawings()
    files = {
        "report.html": render_html(report, draw).encode(),
        "report.pdf": render_pdf(report, draw),
        "report.xlsx": render_xlsx(report),
    }
    # The reports quote the result's hash, so their own hashes cannot be part of it.
    return files | {
        "reports.json": json.dumps({"result_hash": report.result_hash, "hashes": hashes(files)}, indent=1).encode()
    }
