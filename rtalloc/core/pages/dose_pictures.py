"""A patient's dose-volume histograms and dose slice as figures, and what the plans' files say of their approval."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from rtalloc.core.pages.concerns import WARNINGS_TITLE
from rtalloc.core.records.dose_pictures import DosePictures, Histogram, Plane
from rtalloc.core.records.saved import InputFile, Saved
from rtalloc.notices import Notice
from rtalloc.report.blocks import Block, Concern, Images, Panel, Plot, Series
from rtalloc.report.text import counted, listed

UNPAIRED = (
    "DVH exports do not say which voxels coincide. These curves pair the hottest of one plan with that of the other."
)


def dose_blocks(pictures: DosePictures) -> list[Block]:
    """The course, both plans as they were exported, and the slice where there is one."""
    course = []
    plans = []
    for colour, histograms in enumerate(pictures.histograms):
        course.append(_series(histograms.course, colour, label=histograms.structure))
        plans.append(_series(histograms.proton, colour, label=histograms.structure))
        plans.append(_series(histograms.photon, colour, style="dashed"))
    note = UNPAIRED if all(pictures.scales) and not pictures.paired else ""
    blocks: list[Block] = [
        _dvh_plot("DVH of this course", "dvh", course, note),
        _dvh_plot("DVH of the plans (photons dashed)", "plan_dvh", plans),
    ]
    if pictures.plane:
        blocks.append(_dose_slice(pictures, pictures.plane))
    return blocks


def _dvh_plot(title: str, name: str, series: list[Series], note: str = "") -> Plot:
    return Plot(title=title, name=name, series=series, note=note, x_label="Dose (Gy)", y_label="Volume (%)", large=True)


def _series(histogram: Histogram, colour: int, **look: str) -> Series:
    return Series.model_validate({"x": histogram.dose_gy, "y": histogram.volume_percent, "colour": colour} | look)


def _dose_slice(pictures: DosePictures, plane: Plane) -> Images:
    photon_gy, proton_gy = np.array([plane.photon_gy, plane.proton_gy], float)
    course_gy = pictures.scales[0] * photon_gy + pictures.scales[1] * proton_gy
    doses_gy = {"Photon plan": photon_gy, "Proton plan": proton_gy, "This course": course_gy}
    outlines = []
    for colour, loops in reversed(list(enumerate(plane.outlines_mm))):  # the first on top
        for number, loop_mm in enumerate(loops):
            x_mm, y_mm = np.transpose(loop_mm)
            label = "" if number else pictures.histograms[colour].structure
            outlines.append(Series(label=label, colour=colour, x=x_mm, y=y_mm))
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
    doubtful = len(plans) - states["APPROVED"]
    if not doubtful:
        return
    verb = "is" if doubtful == 1 else "are"
    text = f"{doubtful} of {counted(len(plans), 'plan')} {verb} not marked as approved in the planning system"
    if states["REJECTED"]:
        text += f" ({states['REJECTED']} rejected)"
    notices = _approval_notices(plans)
    names = [notice.player for notice in notices if notice.player]
    yield Concern(text=f"{text}.", severity="harm", link=WARNINGS_TITLE, rows=names, listed=notices)


def _approval_notices(plans: list[InputFile]) -> list[Notice]:
    doubtful = defaultdict(list)
    for plan in plans:
        state = plan.facts.get("Approval status", "no status")
        if state != "APPROVED":
            doubtful[plan.player].append(f"the {plan.role} ({state})")
    return [
        Notice(text=f"Not approved in the planning system: {listed(own)}.", player=player, severity="harm")
        for player, own in doubtful.items()
    ]
