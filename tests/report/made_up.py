"""A saved result with every type of block, made without running anything."""

import numpy as np

from rtalloc.core.pages.report import build_report
from rtalloc.core.records import saved as s
from rtalloc.core.records.analysis import Curve
from rtalloc.notices import Notice
from rtalloc.report import blocks as f
from rtalloc.report.render.files import report_files

HOSTILE = ["<script>", "=1+1", "$x^$", "[bold]", "../x", "Müller 李", "#N/A", '"><img src=x>', "a&amp;b", "{{ 7*7 }}"]


def page(name, index):
    dose = np.linspace(0, 70, 71)
    across, down = np.meshgrid(np.linspace(-1, 1, 60), np.linspace(-1, 1, 45))
    blob = (60 * np.exp(-5 * (across**2 + down**2))).round(1)
    turn = np.linspace(0, 2 * np.pi, 40)
    limits = f.Table(
        title="Limits",
        columns=[f.Column(label="Limit"), f.Column(label="BED", unit="Gy", digits=2), f.Column(label="Binds")],
        rows=[[f"Organ of {name}", 28.891 + index, "yes"], ["Cord", None, "no"]],
    )
    curve = [
        f.Series(label="Bounds", x=range(5), y=[80, 80, 90, 90, 97], y_high=[80, 90, 90, None, None], style="band"),
        f.Series(label="Evaluated", x=[0, 2], y=[80, 90], style="points"),
        f.Series(label=name, x=[2], y=[90], style="highlight", colour=1),
    ]
    dvh = [
        f.Series(
            label=f"Organ {k}", x=dose, y=(100 / (1 + np.exp((dose - 20 * k) / 4))).round(2), colour=k, style=style
        )
        for k, style in enumerate(["line", "dashed", "dotted", "steps"])
    ]
    panels = [f.Panel(title="Photon", values=blob), f.Panel(title="Change", values=blob - 20, diverging=True)]
    outline = f.Series(label=name, x=30 * np.cos(turn), y=20 * np.sin(turn), colour=1)
    blocks = [
        f.Text(text=f"{name} gets 2 proton fractions.", style="lead"),
        f.Facts(facts=[f.Fact(label="Tumour BED", value=90.0 + index, unit="Gy"), f.Fact(label="Slots", value=2)]),
        limits,
        f.Plot(title="Benefit", x_label="Slots", y_label="BED (Gy)", series=curve),
        f.Plot(title="DVH", x_label="Dose (Gy)", y_label="Volume (%)", series=dvh, note="A note."),
        f.Images(
            title="Dose",
            panels=panels,
            extent=(-80, 80, 60, -60),
            x_label="x (mm)",
            y_label="y (mm)",
            unit="Gy",
            outlines=[outline],
        ),
    ]
    return f.Section(title=name, blocks=blocks)


def made_up(folder, names, shapes=None, **result_changes):
    count = len(names)
    shares = [s.Share(name=name, amount=2, value=90.123456 + index) for index, name in enumerate(names)]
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
        s.PlayerRecord(name=name, lower=0, upper=4, weight=1, shape=shape, value_range=(0, 110))
        for name, shape in zip(names, shapes or ["monotone"] * count, strict=True)
    ]
    case = s.CaseDocument(
        created="2026-01-05T09:30:00+00:00",
        case_file="/cases/case.toml",
        case_file_from_result=None,
        overrides=[],
        settings={"kind": "table", "limits": [{"dose_gy": 20.25}], "weights": dict.fromkeys(names, 1.0), "shape": None},
        inputs=[
            s.InputFile(path=f"{name}/RD.dcm", sha256="ab" * 32, role="dose", player=name, facts={"UID": "1.2.3.4"})
            for name in names
        ],
        versions={"rtalloc": "0.1.0"},
        terms=s.Terms(title="Proton slots", player="patient", item="slot", value="tumour BED", unit="Gy", digits=1),
        problem=s.ProblemRecord(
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
    findings = s.FindingsDocument(
        curves=curves, notices=[Notice(text=f"look at this ({n}).", player=name) for n, name in enumerate(names[:6])]
    )
    points = [point for share in shares for point in [(share.name, 0, 80.0), (share.name, 2, share.value)]]
    return s.Saved(folder, s.ResultDocument(**result | result_changes), case, points, findings)


def made_up_findings(names):
    allocation = f.Table(
        title="Who gets what",
        columns=[f.Column(label="Patient"), f.Column(label="Slots"), f.Column(label="Tumour BED", unit="Gy")],
        rows=[[name, 2, 90.123456 + index] for index, name in enumerate(names)],
    )
    bars = [f.Series(label="Time", x=range(0, 360, 30), y=range(1, 13), style="bars")]
    overview = [
        f.Plot(title="Arc", x_label="Gantry angle", y_label="Time (s)", series=bars, polar=True),
        f.Plot(title="Bars", x_label="Gantry angle", y_label="Time (s)", series=bars, log_y=True),
        f.Grid(
            title="Timetable",
            row_labels=names,
            column_labels=[f"Mon {day} Jan" for day in range(1, 26)],
            cells=[[[0, 1, 2, 3, None][(row + day) % 5] for day in range(25)] for row in range(len(names))],
            legend=["proton", "photon", "past", "missed"],
        ),
    ]
    return f.Findings(
        headline="Everyone gets two slots.",
        concerns=[f.Concern(text="A plan is scaled far.", severity="high", link="Overview")],
        allocation=allocation,
        decision=[f.Facts(facts=[f.Fact(label="Gain over equal shares", value=12.34, unit="Gy")])],
        sections=[f.Section(title="Overview", blocks=overview)],
        pages=[page(name, index) for index, name in enumerate(names)],
        assumptions=["Plans are rescaled."],
    )


def write_reports(saved, findings=None):
    findings = findings or made_up_findings([share.name for share in saved.result.allocation])
    for name, content in report_files(build_report(saved, lambda saved: findings)).items():
        (saved.folder / name).write_bytes(content)
