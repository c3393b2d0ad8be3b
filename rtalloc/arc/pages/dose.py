"""The dose: histograms, figures by structure, and planes."""

from typing import Any

import numpy as np

from rtalloc.arc.records import Dose, DoseEvidence, DosePlane, FinalPlan, HotSpot
from rtalloc.arc.wording import DOSE_TITLE
from rtalloc.core.pages.dose_spots import difference_section, hot_spot_section, place_text
from rtalloc.report.blocks import Block, Column, Images, Panel, Plot, Section, Series, Table, Text

_METRICS = {"mean_gy": "Mean", "d95_gy": "D95%", "d2_gy": "D2%"}
_OTHER_PLANS = {"ideal": "ideal maps", "start_plan": "start plan"}
_STYLES: dict[str, Any] = {"delivered": "line", "ideal": "dashed", "start_plan": "dotted"}


def dose_sections(dose: Dose, evidence: DoseEvidence, plan: FinalPlan | None, settings: dict) -> list[Section]:
    blocks: list[Block] = [_histograms(evidence, plan), _table(dose, evidence, settings)]
    if evidence.plane and evidence.hot_spot:
        blocks += [Text(text=hot_spot_text(evidence.hot_spot)), _plane(evidence.plane, evidence)]
    sections = [Section(title=DOSE_TITLE, blocks=blocks)]
    if evidence.hot_planes:
        sections.append(hot_spot_section(evidence.hot_planes))
    if evidence.difference_planes:
        other = _OTHER_PLANS["start_plan" if plan and plan.start_plan else "ideal"]
        sections.append(difference_section(evidence.difference_planes, f"the {other}"))
    return sections


def coverage_text(dose: Dose, evidence: DoseEvidence) -> Text:
    sentences = []
    for name in evidence.targets:
        figures = dose.structures[name]
        sentences.append(
            f"95% of {name} gets at least {figures['delivered'].d95_gy:.1f} Gy, "
            f"against {figures['ideal'].d95_gy:.1f} Gy from the ideal maps."
        )
    return Text(text=f"As delivered: {' '.join(sentences)}")


def hot_spot_text(spot: HotSpot) -> str:
    return (
        f"The highest dose is {spot.dose_gy:.1f} Gy, {spot.dose_gy / spot.prescription_gy:.0%} of the prescribed "
        f"{spot.prescription_gy:g} Gy. It lies {'in a target' if spot.in_target else 'outside the targets'}, "
        f"{place_text(spot.place_mm)}."
    )


def _table(dose: Dose, evidence: DoseEvidence, settings: dict) -> Table:
    columns = [Column(label="Structure"), Column(label="Volume", unit="cc")]
    for label in _METRICS.values():
        columns += [Column(label=label, unit="Gy"), Column(label=f"{label}, ideal", unit="Gy")]
    if not evidence.sampled:
        columns.append(Column(label="Highest", unit="Gy"))
    rows = []
    for name, figures in dose.structures.items():
        row: list = [name, evidence.structures[name].volume_cc]
        for key in _METRICS:
            row += [getattr(figures["delivered"], key), getattr(figures["ideal"], key)]
        if not evidence.sampled:
            row.append(evidence.structures[name].max_gy)
        rows.append(row)
    note = f"Whole structures, over {settings['fractions']} fractions, as delivered and from the ideal maps. "
    if evidence.sampled:
        note += f"Those of more than {settings['sample_voxels']:,} voxels are sampled afresh."
    else:
        note += "Every voxel counts, and dose.dcm holds the delivered dose."
    return Table(title="Dose by structure", columns=columns, rows=rows, note=note)


def _histograms(evidence: DoseEvidence, plan: FinalPlan | None) -> Plot:
    series = []
    for colour, (name, structure) in enumerate(evidence.structures.items()):
        for whose, curve in structure.histograms.items():
            label = name if whose == "delivered" else ""
            style = _STYLES[whose]
            series.append(Series(label=label, x=curve.dose_gy, y=curve.volume_percent, style=style, colour=colour))
        series += [Series(x=[gy], y=[percent], style="points", colour=colour) for gy, percent in structure.goal_points]
    for goal, drawn in zip(plan.goals if plan else [], evidence.goal_curves, strict=False):
        gy, percent = drawn.limit
        if not (goal.met or goal.without or percent is None):
            series.append(Series(label="Missed goal", x=[gy], y=[percent], style="highlight", colour=1))
    note = "Solid: what the leaves deliver, at the gantry angles where they deliver it. Dashed: the ideal maps."
    if any("start_plan" in structure.histograms for structure in evidence.structures.values()):
        note += " Dotted: the start plan."
    if any(structure.goal_points for structure in evidence.structures.values()):
        note += " Points: goals."
    if evidence.source == "pencil beam":
        note += " From the pencil beam, which is no clinical dose."
    title = "Dose-volume histograms"
    return Plot(
        title=title, name="dvh", x_label="Dose (Gy)", y_label="Volume (%)", large=True, series=series, note=note
    )


def _plane(plane: DosePlane, evidence: DoseEvidence) -> Images:
    outlines = [
        Series(label="" if number else name, colour=colour, x=[x for x, _ in loop], y=[y for _, y in loop])
        for colour, name in reversed(list(enumerate(evidence.structures)))
        for number, loop in enumerate(plane.outlines[name])
    ]
    other = "start_plan" if "start_plan" in plane.dose_gy else "ideal"
    difference_gy = np.subtract(plane.dose_gy["delivered"], plane.dose_gy[other]).round(1)
    panels = [
        Panel(title="This plan", values=plane.dose_gy["delivered"]),
        Panel(title=_OTHER_PLANS[other].capitalize(), values=plane.dose_gy[other]),
        Panel(title=f"This plan less the {_OTHER_PLANS[other]}", values=difference_gy, diverging=True),
    ]
    return Images(
        title=f"Dose in the axial plane {plane.z_mm:z.1f} mm from the isocentre",
        name="dose",
        panels=panels,
        extent=plane.extent_mm,
        x_label="Right to left (mm)",
        y_label="Front to back (mm)",
        unit="Gy",
        outlines=outlines,
    )
