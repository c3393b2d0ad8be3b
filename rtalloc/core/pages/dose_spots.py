"""A hot spot, or the largest difference between two doses, in words and in three planes."""

from collections.abc import Sequence

import numpy as np

from rtalloc.core.records.dose_pictures import Cut, Isodose, Spot
from rtalloc.report.blocks import Images, Isoline, Panel, Section, Series, Text, View
from rtalloc.report.text import listed

HOT_SPOT_TITLE = "Hot spot"
DIFFERENCE_TITLE = "Largest difference"
_WAYS = (("to the right", "to the left"), ("to the front", "to the back"), ("to the feet", "to the head"))
_AXES = {
    "axial": ("Right to left (mm)", "Front to back (mm)"),
    "coronal": ("Right to left (mm)", "Feet to head (mm)"),
    "sagittal": ("Front to back (mm)", "Feet to head (mm)"),
}


def place_text(place_mm: Sequence[float]) -> str:
    ways = [
        f"{abs(mm):.0f} mm {positive if mm > 0 else negative}"
        for mm, (negative, positive) in zip(place_mm, _WAYS, strict=True)
    ]
    return f"{listed(ways)} from the isocentre"


def hot_spot_section(spot: Spot) -> Section:
    share = spot.dose_gy / spot.prescription_gy
    text = f"The highest dose is {spot.dose_gy:.1f} Gy, {share:.0%} of {spot.prescription_gy:.4g} Gy. {_where(spot)}"
    note = f"The cross marks it. Thin lines are isodoses, in % of {spot.prescription_gy:.4g} Gy."
    figure = _planes("Dose in three planes through the hot spot", "dose", spot, note)
    return Section(title=HOT_SPOT_TITLE, blocks=[Text(text=text), figure])


def difference_section(spot: Spot, other: str) -> Section:
    """`other` names the dose that is taken away, as in "the start plan"."""
    assert spot.other_gy is not None
    text = (
        f"The largest difference from {other} is {spot.dose_gy - spot.other_gy:+z.1f} Gy: "
        f"{spot.dose_gy:.1f} Gy against {spot.other_gy:.1f} Gy. {_where(spot)}"
    )
    note = (
        f"The cross marks it. Red is more dose in this plan. Thin lines are isodoses, in % of "
        f"{spot.prescription_gy:.4g} Gy: solid for this plan, and dashed for {other}."
    )
    figure = _planes(f"This plan less {other}, in three planes", "difference", spot, note)
    return Section(title=DIFFERENCE_TITLE, blocks=[Text(text=text), figure])


def _where(spot: Spot) -> str:
    within = f"in {listed(spot.inside)}, " if spot.inside else ""
    return f"It lies {within}{place_text(spot.place_mm)}."


def _planes(title: str, name: str, spot: Spot, note: str) -> Images:
    panels = [
        Panel(title=cut.plane.capitalize(), values=cut.gy, diverging=spot.other_gy is not None, view=_view(cut))
        for cut in spot.cuts
    ]
    return Images(title=title, name=name, panels=panels, unit="Gy", note=note)


def _view(cut: Cut) -> View:
    outlines = []
    for colour, (name, loops_mm) in reversed(list(enumerate(cut.outlines_mm.items()))):  # the first on top
        if loops_mm:
            x_mm, y_mm = _joined_mm(loops_mm)
            outlines.append(Series(label=name, colour=colour, x=x_mm, y=y_mm))
    isolines = [_isoline(isodose, dashed=False) for isodose in cut.isodoses if isodose.loops_mm]
    isolines += [_isoline(isodose, dashed=True) for isodose in cut.other_isodoses if isodose.loops_mm]
    x_label, y_label = _AXES[cut.plane]
    return View(
        extent=cut.extent_mm, x_label=x_label, y_label=y_label, outlines=outlines, isolines=isolines, cross=cut.spot_mm
    )


def _isoline(isodose: Isodose, dashed: bool) -> Isoline:
    x_mm, y_mm = _joined_mm(isodose.loops_mm)
    return Isoline(label="" if dashed else f"{isodose.percent:g}", x=x_mm, y=y_mm, dashed=dashed)


def _joined_mm(loops_mm: Sequence[Sequence]) -> np.ndarray:
    """Return [x or y, point], with a missing value after each loop."""
    return np.vstack([point for loop_mm in loops_mm for point in (loop_mm, [np.nan] * 2)]).T
