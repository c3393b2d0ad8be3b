"""The matching stage: the time for each segment, and how far its fluence is off the maps."""

from typing import NamedTuple

import numpy as np

from rtalloc.arc.records import ArcEvidence, Delivery, QualityAtTime, WrittenSegment
from rtalloc.core.records.saved import Saved
from rtalloc.report.blocks import Block, Column, Fact, Facts, Plot, Series, Table, Text

MATCHING_TITLE = "Matching stage"


def percent_off(ssdif: float, fluence_mu: list) -> float | None:
    """Return the root mean square error, as a share of the fluence's own."""
    size = np.sum(np.square(fluence_mu))
    return float(100 * np.sqrt(ssdif / size)) if size else None


def plan_percent_off(arc: ArcEvidence, delivery: Delivery) -> float | None:
    """Of the plan that is written, which the machine's limits may have moved far from the matched paths."""
    return percent_off(arc.written_fine_ssdif or delivery.fine_ssdif, arc.fluence_mu)


def signed_segments(saved: Saved, arc: ArcEvidence) -> list[WrittenSegment | None]:
    """Return each segment as plan.dcm holds it, or as it is matched where there is no plan. None has no paths yet."""
    if arc.written:
        return list(arc.written)
    shares = saved.result.allocation
    return [None if share.value is None else WrittenSegment(**share.detail, ssdif=share.value) for share in shares]


def totals(saved: Saved, arc: ArcEvidence, delivery: Delivery) -> list[Block]:
    facts = [Fact(label="Planned time", value=delivery.planned_time_s, unit="s")]
    if delivery.beam_off_s:
        facts.append(Fact(label="Extra beam-off time", value=delivery.beam_off_s, unit="s"))
    segments = [segment for segment in signed_segments(saved, arc) if segment]
    machine_time_s = sum(segment.machine_time_s for segment in segments) + delivery.beam_off_s
    facts += [
        Fact(label="Machine time", value=machine_time_s, unit="s"),
        Fact(label="Beam", value=sum(segment.mu[-1] for segment in segments), unit="MU"),
        Fact(label="Fluence error", value=sum(segment.ssdif for segment in segments), unit="MU²"),
        Fact(label="On a fine grid", value=sum(segment.fine_ssdif for segment in segments), unit="MU²"),
    ]
    note = "A machine goes as fast as its dose rate, gantry and leaves allow, which gives the machine time."
    if arc.dose and delivery.total_mu:  # with no dose, a concern names them
        note += f" {worst_segments(saved, arc).text}"
    return [Facts(facts=facts), Text(text=note, style="note")]


def time_table(saved: Saved, arc: ArcEvidence) -> Table:
    columns = [
        Column(label="Segment"),
        Column(label="From", unit="°"),
        Column(label="Time", unit="s", digits=1 if round(arc.step_s, 1) == arc.step_s else 2),
        Column(label="Toughness", unit="s"),
        Column(label="Beam", unit="MU"),
        Column(label="Fluence error", unit="MU²"),
        Column(label="On a fine grid", unit="MU²"),
        Column(label="Off the map", unit="%"),
    ]
    rows: list[list] = []
    for index, (share, segment) in enumerate(zip(saved.result.allocation, signed_segments(saved, arc), strict=True)):
        row: list = [share.name, arc.gantry_start_deg[index] % 360, share.amount * arc.step_s, arc.toughness_s[index]]
        if segment is None:
            row += [None, None, None, None]
        else:
            off_percent = percent_off(segment.fine_ssdif, arc.fluence_mu[index])
            row += [segment.mu[-1], segment.ssdif, segment.fine_ssdif, off_percent]
        rows.append(row)
    note = (
        "The fluence error (ssdif) sums the squared differences between the map and what is delivered. "
        "Toughness is the time that a sliding window needs for the map."
    )
    if arc.written:
        note += " The MU and errors are those of plan.dcm, within all the machine's limits."
    return Table(title="Time for each segment", columns=columns, rows=rows, note=note)


class Worst(NamedTuple):
    text: str
    name: str  # of the segment with the largest error


def worst_segments(saved: Saved, arc: ArcEvidence) -> Worst:
    """A small map can be far off with a small error, so name the worst by both."""
    shares = saved.result.allocation
    sizes = [segment.fine_ssdif if segment else 0.0 for segment in signed_segments(saved, arc)]
    off = [percent_off(size, fluence_mu) or 0.0 for size, fluence_mu in zip(sizes, arc.fluence_mu, strict=True)]
    by_size = int(np.argmax(sizes))
    by_share = int(np.argmax(off))
    text = f"{shares[by_size].name} has the largest error on a fine grid, {sizes[by_size]:.1f} MU²"
    who = "is also" if by_share == by_size else f"{shares[by_share].name} is"
    return Worst(
        f"{text}, and {who} furthest off as a share of its map, by {off[by_share]:.1f}%.", shares[by_size].name
    )


def time_by_angle(saved: Saved, arc: ArcEvidence) -> Plot:
    turn_deg = np.subtract(arc.gantry_stop_deg, arc.gantry_start_deg)
    middle_deg = (arc.gantry_start_deg + turn_deg / 2) % 360
    seconds = [share.amount * arc.step_s for share in saved.result.allocation]
    series = [
        Series(label="Allocated", x=middle_deg, y=seconds, widths=np.maximum(np.abs(turn_deg), 2), style="bars"),
        Series(label="Toughness", x=middle_deg, y=np.round(arc.toughness_s, 2), style="points", colour=1),
    ]
    return Plot(title="Time by gantry angle", x_label="Gantry angle (°)", y_label="Time (s)", series=series, polar=True)


def quality_by_time(saved: Saved, arc: ArcEvidence, curve: list[QualityAtTime]) -> Plot:
    """For free segments only: linked ones get other borders at another total, so no bound would hold."""
    seconds = [point.total_time_s for point in curve]
    best = [point.objective for point in curve]
    bounds = [point.bound for point in curve]
    used_s = sum(share.amount for share in saved.result.allocation) * arc.step_s
    series = [
        Series(label="Not ruled out", x=seconds, y=bounds, y_high=best, style="band", colour=5),
        Series(label="Best known", x=seconds, y=best),
        Series(label="This arc", x=[used_s], y=[saved.result.objective], style="highlight", colour=1),
    ]
    return Plot(
        title="Quality against total time",
        x_label="Total time (s)",
        y_label="Fluence error (MU²)",
        series=series,
        log_y=all((value or 0) >= 1 for value in best),
        note="Beam-off time between segments is not counted.",
    )
