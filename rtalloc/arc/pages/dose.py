"""The dose section: histograms, a plane, and figures by structure."""

from typing import Any

import numpy as np

from rtalloc.arc.records import Dose, DoseEvidence, DosePlane, HotSpot
from rtalloc.report.blocks import Block, Column, Images, Panel, Plot, Section, Series, Table, Text
from rtalloc.report.text import listed

DOSE_TITLE = "Dose"
_METRICS = {"mean_gy": "Mean", "d95_gy": "D95%", "d2_gy": "D2%"}
_PLANS = {"delivered": "This plan", "ideal": "Ideal maps", "start_plan": "Start plan"}
_STYLES: dict[str, Any] = {"delivered": "line", "ideal": "dashed", "start_plan": "dotted"}
_WAYS = (("to the right", "to the left"), ("to the front", "to the back"), ("to the feet", "to the head"))


def dose_section(dose: Dose, evidence: DoseEvidence, settings: dict) -> Section:
    plans = ("delivered", "ideal")
    columns = [Column(label="Structure"), Column(label="Volume", unit="cc")]
    columns += [Column(label=label + ending, unit="Gy") for label in _METRICS.values() for ending in ("", ", ideal")]
    columns += [] if evidence.sampled else [Column(label="Highest", unit="Gy")]
    rows: list[list] = [
        [name, evidence.structures[name].volume_cc]
        + [getattr(figures[plan], key) for key in _METRICS for plan in plans]
        + [evidence.structures[name].max_gy] * (not evidence.sampled)
        for name, figures in dose.structures.items()
    ]
    note = f"Whole structures, over {settings['fractions']} fractions, as delivered and from the ideal maps. "
    if evidence.sampled:
        note += f"Those of more than {settings['sample_voxels']:,} voxels are sampled afresh."
    else:
        note += "Every voxel counts, and dose.dcm holds the delivered dose."
    blocks: list[Block] = [
        _histograms(evidence),
        Table(title="Dose by structure", columns=columns, rows=rows, note=note),
    ]
    if evidence.plane and evidence.hot_spot:
        blocks += [Text(text=hot_spot_text(evidence.hot_spot)), _plane(evidence.plane, evidence)]
    return Section(title=DOSE_TITLE, blocks=blocks)


def hot_spot_text(spot: HotSpot) -> str:
    ways = [f"{abs(mm):.0f} mm {ends[mm > 0]}" for mm, ends in zip(spot.place_mm, _WAYS, strict=True)]
    return (
        f"The highest dose is {spot.dose_gy:.1f} Gy, {spot.dose_gy / spot.prescription_gy:.0%} of the prescribed "
        f"{spot.prescription_gy:g} Gy. It lies {'in a target' if spot.in_target else 'outside the targets'}, "
        f"{listed(ways)} from the isocentre."
    )


def _histograms(evidence: DoseEvidence) -> Plot:
    series = []
    for colour, (name, structure) in enumerate(evidence.structures.items()):
        for plan, curve in structure.histograms.items():
            label, style = name * (plan == "delivered"), _STYLES[plan]
            series.append(Series(label=label, x=curve.dose_gy, y=curve.volume_percent, style=style, colour=colour))
        series += [Series(x=[gy], y=[percent], style="points", colour=colour) for gy, percent in structure.goal_points]
    styles = {each.style for each in series}
    note = "Solid: what the leaves deliver, at the gantry angles where they deliver it. Dashed: the ideal maps."
    note += " Dotted: the start plan." * ("dotted" in styles) + " Points: goals." * ("points" in styles)
    note += " From the pencil beam, which is no clinical dose." * (evidence.source == "pencil beam")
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
    panels = [Panel(title=_PLANS[plan], values=dose_gy) for plan, dose_gy in plane.dose_gy.items()]
    difference_gy = np.subtract(*plane.dose_gy.values()).round(1)
    panels.append(Panel(title=f"This plan less the {panels[1].title.lower()}", values=difference_gy, diverging=True))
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
