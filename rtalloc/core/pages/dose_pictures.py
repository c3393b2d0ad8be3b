"""A patient's dose-volume histograms and dose slice as figures, and what the plans' files say of their approval."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from rtalloc.core.pages.audit import INPUTS_TITLE
from rtalloc.core.records.dose_pictures import DosePictures, Histogram, Plane
from rtalloc.core.records.saved import Saved
from rtalloc.report.blocks import Block, Concern, Images, Panel, Plot, Series
from rtalloc.report.text import counted

UNPAIRED = (
    "DVH exports do not say which voxels coincide. These curves pair the hottest of one plan with that of the other."
)


def dose_blocks(pictures: DosePictures) -> list[Block]:
    """The course, both plans as they were exported, and the slice where there is one."""
    course, plans = list[Series](), list[Series]()
    for colour, each in enumerate(pictures.histograms):
        course.append(_series(each.course, colour, label=each.structure))
        plans += [_series(each.proton, colour, label=each.structure), _series(each.photon, colour, style="dashed")]
    axes = {"x_label": "Dose (Gy)", "y_label": "Volume (%)", "large": True}
    note = UNPAIRED if all(pictures.scales) and not pictures.paired else ""
    return [
        Plot.model_validate({"title": "DVH of this course", "name": "dvh", "series": course, "note": note} | axes),
        Plot.model_validate({"title": "DVH of the plans (photons dashed)", "name": "plan_dvh", "series": plans} | axes),
        *([_dose_slice(pictures, pictures.plane)] if pictures.plane else []),
    ]


def _series(histogram: Histogram, colour: int, **look: str) -> Series:
    return Series.model_validate({"x": histogram.dose_gy, "y": histogram.volume_percent, "colour": colour} | look)


def _dose_slice(pictures: DosePictures, plane: Plane) -> Images:
    photon_gy, proton_gy = np.array([plane.photon_gy, plane.proton_gy], float)
    course_gy = pictures.scales[0] * photon_gy + pictures.scales[1] * proton_gy
    doses_gy = {"Photon plan": photon_gy, "Proton plan": proton_gy, "This course": course_gy}
    outlines = [
        Series(label="" if number else pictures.histograms[colour].structure, colour=colour, x=x_mm, y=y_mm)
        for colour, loops in reversed(list(enumerate(plane.outlines_mm)))  # the first on top
        for number, (x_mm, y_mm) in enumerate(map(np.transpose, loops))
    ]
    return Images(
        title=f"Dose in the axial plane at z = {plane.z_mm:.1f} mm",
        name="dose",
        panels=[Panel(title=title, values=dose_gy.round(1)) for title, dose_gy in doses_gy.items()],
        extent=plane.extent_mm,
        x_label="Right to left (mm)",
        y_label="Front to back (mm)",
        unit="Gy",
        outlines=outlines,
    )


def approval_concerns(saved: Saved) -> Iterator[Concern]:
    plans = [file for file in saved.case.inputs if file.role in ("photon plan", "proton plan")]
    states = Counter(file.facts.get("Approval status") for file in plans)
    if doubtful := len(plans) - states["APPROVED"]:
        text = f"{doubtful} of {counted(len(plans), 'plan')} {'is' if doubtful == 1 else 'are'} not marked as approved"
        rejected = f" ({states['REJECTED']} rejected)" * bool(states["REJECTED"])
        yield Concern(text=f"{text} in the planning system{rejected}.", severity="high", link=INPUTS_TITLE)
