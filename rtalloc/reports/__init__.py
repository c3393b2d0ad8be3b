"""One report model, drawn from a saved result to the terminal, HTML, PDF and xlsx."""

import hashlib
import json

from rtalloc.formats.files import write_together
from rtalloc.formats.saved import Saved


def write_reports(saved: Saved) -> None:
    """Write report.html, report.pdf and report.xlsx into the result's folder, and their hashes into reports.json."""
    # Imported here, so that printing to the terminal does not load the drawing libraries.
    from rtalloc.reports.html import render_html
    from rtalloc.reports.model import build_report
    from rtalloc.reports.pdf import render_pdf
    from rtalloc.reports.xlsx import render_xlsx

    report = build_report(saved)
    files = {
        "report.html": render_html(report).encode(),
        "report.pdf": render_pdf(report),
        "report.xlsx": render_xlsx(report),
    }
    # The reports quote the result's hash, so their own hashes cannot be part of it.
    hashes = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    files["reports.json"] = json.dumps({"result_hash": report.result_hash, "hashes": hashes}, indent=1).encode()
    write_together({saved.folder / name: content for name, content in files.items()})
