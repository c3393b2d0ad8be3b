"""Time and size of the reports at 17 and 170 patients, as a Markdown table.

The result is the liver demo's, with its patients repeated under new names. The peer is matplotlib drawing only the
patients' figures, to SVG and PDF. Times are CPU seconds.
"""

import argparse
import dataclasses
import io
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from measuring import timed

import rtalloc
from rtalloc.core.kinds import kind_named
from rtalloc.report.blocks import Images, Plot, Section
from rtalloc.report.frame import Report
from rtalloc.report.render.files import report_files

FORMATS = ("html", "pdf", "xlsx")


def repeated(report: Report, copies: int) -> Report:
    allocation, pages = report.allocation.model_copy(deep=True), list(report.pages)
    for copy in range(1, copies):
        allocation.rows += [[f"{name}-{copy}", *cells] for name, *cells in report.allocation.rows]
        for page in report.pages:
            pages.append(page := page.model_copy(update={"title": f"{page.title}-{copy}"}, deep=True))
            for panel in (panel for block in page.blocks if isinstance(block, Images) for panel in block.panels):
                values = np.array(panel.values, dtype=float)  # a PDF would store equal pictures only once
                panel.values = np.roll(values, copy, axis=1).tolist()
    return dataclasses.replace(report, allocation=allocation, pages=pages)


def draw_with_matplotlib(pages: list[Section]) -> None:
    for block in (block for page in pages for block in page.blocks if isinstance(block, Plot | Images)):
        figure = Figure()
        if isinstance(block, Plot):
            axes = figure.subplots()
            for series in block.series:
                axes.plot(series.x, series.y, label=series.label)
            axes.legend()
        else:
            for axes, panel in zip(figure.subplots(1, len(block.panels), squeeze=False)[0], block.panels, strict=True):
                figure.colorbar(axes.imshow(np.array(panel.values, dtype=float), extent=block.extent))
                for outline in block.outlines:
                    axes.plot(outline.x, outline.y)
        for kind in ("svg", "pdf"):
            figure.savefig(io.BytesIO(), format=kind)


def measure(demo: Report) -> None:
    report_files(demo)  # imports and fonts
    draw_with_matplotlib(demo.pages[:1])
    print("| Patients | All three reports (s) | HTML (MB) | PDF (MB) | xlsx (MB) |\n|---|---|---|---|---|")
    rows = []
    for copies in (1, 10):
        files, seconds = timed(report_files, repeated(demo, copies))
        rows.append([seconds, *(len(files[f"report.{kind}"]) / 1e6 for kind in FORMATS)])
        print(f"| {copies * len(demo.pages)} | {' | '.join(f'{number:.2f}' for number in rows[-1])} |")
    print(f"| Growth | {' | '.join(f'{factor:.1f}×' for factor in np.divide(rows[1], rows[0]))} |")
    _, peer_s = timed(draw_with_matplotlib, demo.pages)
    print(f"\nmatplotlib needs {peer_s / rows[0][0]:.0f} times as long for the first row's figures alone.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("result", nargs="?", type=Path, help="the folder of an earlier `rtalloc demo`")
    if folder := parser.parse_args().result:
        return measure(rtalloc.read_result(folder).report)
    with tempfile.TemporaryDirectory() as name:
        kind_named("proton-bed").demo(Path(name), lambda activity: None)
        return measure(rtalloc.run(Path(name, "case.toml")).report)


if __name__ == "__main__":
    main()
