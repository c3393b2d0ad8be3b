"""A saved result with every type of block, made without running anything."""

import numpy as np

from rtalloc.core.pages.report import build_report
from rtalloc.core.records.analysis import Curve
from rtalloc.core.records.saved import (
    CaseDocument,
    FindingsDocument,
    InputFile,
    PlayerRecord,
    ProblemRecord,
    ResultDocument,
    Saved,
    Share,
    Terms,
)
from rtalloc.notices import Notice
from rtalloc.report.blocks import (
    Column,
    Concern,
    Fact,
    Facts,
    Findings,
    Grid,
    Images,
    Panel,
    Plot,
    Section,
    Series,
    Table,
    Text,
)
from rtalloc.report.render.files import report_files

HOSTILE = ["<script>", "=1+1", "$x^$", "[bold]", "../x", "Müller 李", "#N/A", '"><img src=x>', "a&amp;b", "{{ 7*7 }}"]


def page(name, index):
    dose = np.linspace(0, 70, 71)
    across, down = np.meshgrid(np.linspace(-1, 1, 60), np.linspace(-1, 1, 45))
    blob = (60 * np.exp(-5 * (across**2 + down**2))).round(1)
    turn = np.linspace(0, 2 * np.pi, 40)
    limits = Table(
        title="Limits",
        columns=[Column(label="Limit"), Column(label="BED", unit="Gy", digits=2), Column(label="Binds")],
        rows=[[f"Organ of {name}", 28.891 + index, "yes"], ["Cord", None, "no"]],
    )
    curve = [
        Series(label="Bounds", x=range(5), y=[80, 80, 90, 90, 97], y_high=[80, 90, 90, None, None], style="band"),
        Series(label="Evaluated", x=[0, 2], y=[80, 90], style="points"),
        Series(label=name, x=[2], y=[90], style="highlight", colour=1),
    ]
    dvh = [
        Series(label=f"Organ {k}", x=dose, y=(100 / (1 + np.exp((dose - 20 * k) / 4))).round(2), colour=k, style=style)
        for k, style in enumerate(["line", "dashed", "dotted", "steps"])
    ]
    panels = [Panel(title="Photon", values=blob), Panel(title="Change", values=blob - 20, diverging=True)]
    outline = Series(label=name, x=30 * np.cos(turn), y=20 * np.sin(turn), colour=1)
    blocks = [
        Text(text=f"{name} gets 2 proton fractions.", style="lead"),
        Facts(facts=[Fact(label="Tumour BED", value=90.0 + index, unit="Gy"), Fact(label="Slots", value=2)]),
        limits,
        Plot(title="Benefit", x_label="Slots", y_label="BED (Gy)", series=curve),
        Plot(title="DVH", x_label="Dose (Gy)", y_label="Volume (%)", series=dvh, note="A note."),
        Images(
            title="Dose",
            panels=panels,
            extent=(-80, 80, 60, -60),
            x_label="x (mm)",
            y_label="y (mm)",
            unit="Gy",
            outlines=[outline],
        ),
    ]
    return Section(title=name, blocks=blocks)


def made_up(folder, names, shapes=None, **result_changes):
    count = len(names)
    shares = [Share(name=name, amount=2, value=90.123456 + index) for index, name in enumerate(names)]
    total = sum(share.value for share in shares)
    result = {
        "kind": "table",
        "method": "guided",
        "goal": "max",
        "status": "optimal",
        "stop_reason": None,
        "objective": total,
        "bound": total,
        "tolerance": 0,
        "unused": 1,
        "evaluations": 2 * count,
        "computed": 0,
        "extra_computed": 0,
        "warnings": [],
        "allocation": shares,
        "result_hash": "5e" * 32,
    }
    players = [
        PlayerRecord(name=name, lower=0, upper=4, weight=1, shape=shape, value_range=(0, 110))
        for name, shape in zip(names, shapes or ["monotone"] * count, strict=True)
    ]
    case = CaseDocument(
        created="2026-01-05T09:30:00+00:00",
        case_file="/cases/case.toml",
        case_file_from_result=None,
        overrides=[],
        settings={"kind": "table", "limits": [{"dose_gy": 20.25}], "weights": dict.fromkeys(names, 1.0), "shape": None},
        inputs=[
            InputFile(path=f"{name}/RD.dcm", sha256="ab" * 32, role="dose", player=name, facts={"UID": "1.2.3.4"})
            for name in names
        ],
        versions={"rtalloc": "0.1.0"},
        terms=Terms(title="Proton slots", player="patient", item="slot", value="tumour BED", unit="Gy", digits=1),
        problem=ProblemRecord(
            budget=2 * count + 1,
            spend="at-most",
            max_weight=0,
            players=players,
            constraints=[],
            calendar=False,
            padded=False,
        ),
        history=[(1, None, None), (count, 1.2 * total, 0.9 * total), (2 * count, total, total)],
        synthetic=True,
    )
    curves = [
        Curve(amounts=[2], low=[share.value], high=[share.value], points=[(2, share.value)], set_aside=2)
        for share in shares
    ]
    findings = FindingsDocument(
        curves=curves, notices=[Notice(text=f"look at this ({n}).", player=name) for n, name in enumerate(names[:6])]
    )
    points = [point for share in shares for point in [(share.name, 0, 80.0), (share.name, 2, share.value)]]
    return Saved(folder, ResultDocument(**result | result_changes), case, points, findings)


def made_up_findings(names):
    allocation = Table(
        title="Who gets what",
        columns=[Column(label="Patient"), Column(label="Slots"), Column(label="Tumour BED", unit="Gy")],
        rows=[[name, 2, 90.123456 + index] for index, name in enumerate(names)],
    )
    bars = [Series(label="Time", x=range(0, 360, 30), y=range(1, 13), style="bars")]
    overview = [
        Plot(title="Arc", x_label="Gantry angle", y_label="Time (s)", series=bars, polar=True),
        Plot(title="Bars", x_label="Gantry angle", y_label="Time (s)", series=bars, log_y=True),
        Grid(
            title="Timetable",
            row_labels=names,
            column_labels=[f"Mon {day} Jan" for day in range(1, 26)],
            cells=[[[0, 1, 2, 3, None][(row + day) % 5] for day in range(25)] for row in range(len(names))],
            legend=["proton", "photon", "past", "missed"],
        ),
    ]
    return Findings(
        headline="Everyone gets two slots.",
        concerns=[Concern(text="A plan is scaled far.", severity="high", link="Overview")],
        allocation=allocation,
        decision=[Facts(facts=[Fact(label="Gain over equal shares", value=12.34, unit="Gy")])],
        sections=[Section(title="Overview", blocks=overview)],
        pages=[page(name, index) for index, name in enumerate(names)],
        assumptions=["Plans are rescaled."],
    )


def write_reports(saved, findings=None):
    findings = findings or made_up_findings([share.name for share in saved.result.allocation])
    for name, content in report_files(build_report(saved, lambda saved: findings)).items():
        (saved.folder / name).write_bytes(content)
