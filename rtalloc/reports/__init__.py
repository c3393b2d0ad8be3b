"""One report model, drawn from a saved result to the terminal, HTML, PDF and xlsx."""

from rtalloc.formats.files import write_atomic
from rtalloc.formats.saved import Saved


def write_reports(saved: Saved) -> None:
    """Write report.html, report.pdf and report.xlsx into the result's folder."""
    # Imported here, so that printing to the terminal does not load the drawing libraries.
    from rtalloc.reports.html import render_html
    from rtalloc.reports.model import build_report
    from rtalloc.reports.pdf import render_pdf
    from rtalloc.reports.xlsx import render_xlsx

    report = build_report(saved)
    write_atomic(saved.folder / "report.html", render_html(report))
    write_atomic(saved.folder / "report.pdf", render_pdf(report))
    write_atomic(saved.folder / "report.xlsx", render_xlsx(report))
