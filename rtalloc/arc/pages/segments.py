"""The matching stage: the time for each segment, and a page for each with its map, its leaves and its dose rate."""

import math

import numpy as np

from rtalloc.arc.pages.machine import limits_table
from rtalloc.arc.records import ArcEvidence, ArcMotion, QualityAtTime, SegmentDetail
from rtalloc.core.records.saved import Saved, Share
from rtalloc.report.blocks import Block, Column, Fact, Facts, Images, Panel, Plot, Section, Series, Table, Text

_DRAWN_ROWS = 20  # in each pair of plots of leaf trajectories, at most


def percent_off(ssdif: float, fluence_mu: list) -> float | None:
    """Return the root mean square error, as a share of the fluence's own."""
    size = np.sum(np.square(fluence_mu))
    return float(100 * np.sqrt(ssdif / size)) if size else None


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
    for index, share in enumerate(saved.result.allocation):
        fine = share.detail.get("fine_ssdif")
        rows.append([share.name, arc.gantry_start_deg[index] % 360, share.amount * arc.step_s, arc.toughness_s[index]])
        rows[-1] += [share.detail.get("mu", [None])[-1], share.value, fine]
        rows[-1] += [None if fine is None else percent_off(fine, arc.fluence_mu[index])]
    note = (
        "The fluence error (ssdif) sums the squared differences between the map and what is delivered. "
        "Toughness is the time that a sliding window needs for the map."
    )
    return Table(title="Time for each segment", columns=columns, rows=rows, note=note)


def worst_segments(saved: Saved, arc: ArcEvidence) -> str:
    """A small map can be far off with a small error, so name the worst by both."""
    shares = saved.result.allocation
    sizes = [share.detail["fine_ssdif"] for share in shares]
    off = [percent_off(size, fluence_mu) or 0.0 for size, fluence_mu in zip(sizes, arc.fluence_mu, strict=True)]
    by_size, by_share = int(np.argmax(sizes)), int(np.argmax(off))
    text = f"{shares[by_size].name} has the largest error on a fine grid, {sizes[by_size]:.1f} MU²"
    who = "is also" if by_share == by_size else f"{shares[by_share].name} is"
    return f"{text}, and {who} furthest off as a share of its map, by {off[by_share]:.1f}%."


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
    seconds, best = [each.total_time_s for each in curve], [each.objective for each in curve]
    used_s = sum(share.amount for share in saved.result.allocation) * arc.step_s
    series = [
        Series(label="Not ruled out", x=seconds, y=[each.bound for each in curve], y_high=best, style="band", colour=5),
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


def segment_page(saved: Saved, arc: ArcEvidence, index: int, share: Share) -> Section:
    player, step_s = saved.case.problem.players[index], arc.step_s
    reason = ", for the leaves to get from border to border," if player.lower > arc.gantry_steps[index] else ""
    text = (
        f"From {arc.gantry_start_deg[index] % 360:g}° to {arc.gantry_stop_deg[index] % 360:g}°, the segment gets "
        f"{share.amount * step_s:.4g} s. It needs at least {player.lower * step_s:.4g} s{reason} "
        f"and may have {player.upper * step_s:.4g} s."
    )
    if share.value is None:
        return Section(title=share.name, blocks=[Text(text=f"{text} It has no leaf paths yet.", style="lead")])
    detail = SegmentDetail.model_validate(share.detail)
    if detail.matched_steps < share.amount:
        text += f" The best match known takes {detail.matched_steps * step_s:.4g} s, and the beam is off for the rest."
    facts = [
        Fact(label="Toughness", value=detail.toughness_s, unit="s"),
        Fact(label="Machine time", value=detail.machine_time_s, unit="s"),
        Fact(label="Beam", value=detail.mu[-1], unit="MU"),
        Fact(label="Fluence error", value=share.value, unit="MU²"),
        Fact(label="On a fine grid", value=detail.fine_ssdif, unit="MU²"),
        Fact(label="Off the map (RMS)", value=percent_off(detail.fine_ssdif, arc.fluence_mu[index]), unit="%"),
    ]
    blocks: list[Block] = [Text(text=text, style="lead"), Facts(facts=facts), _maps(arc, index)]
    rows = len(detail.left_mm[0])
    groups = np.array_split(np.arange(rows), 2 * math.ceil(rows / _DRAWN_ROWS))
    blocks += [_leaf_paths(detail, group) for group in groups if len(group)]
    blocks += [_dose_rate(detail, arc.machine.dose_rate_mu_min), limits_table([_motion(detail)], arc.machine, False)]
    return Section(title=share.name, blocks=blocks)


def _motion(detail: SegmentDetail) -> ArcMotion:
    leaves_mm = np.array([detail.left_mm, detail.right_mm])
    return ArcMotion(
        collimator_deg=0,
        gantry_deg=np.linspace(detail.gantry_start_deg, detail.gantry_stop_deg, len(detail.mu)),
        mu=np.diff(detail.mu),
        seconds=np.diff(detail.time_s),
        travel_mm=np.abs(np.diff(leaves_mm, axis=1)).max(axis=(0, 2)),
        least_gap_mm=np.diff(leaves_mm, axis=0).min(),
        widest_span_mm=np.ptp(leaves_mm, axis=2).max(),
    )


def _maps(arc: ArcEvidence, index: int) -> Images:
    target, delivered = np.array(arc.fluence_mu[index]), np.array(arc.drawn_mu[index])
    difference = (delivered - np.repeat(target, delivered.shape[1] // target.shape[1], axis=1)).round(6)
    panels = [
        Panel(title=title, values=values[::-1], diverging=values is difference)
        for title, values in (("Target", target), ("Delivered", delivered), ("Delivered less target", difference))
    ]
    x_mm = target.shape[1] * arc.bixel_mm / 2
    return Images(
        title="Fluence",
        panels=panels,
        extent=(-x_mm, x_mm, arc.row_edges_mm[0], arc.row_edges_mm[-1]),
        x_label="X, along the leaves (mm)",
        y_label="Y (mm)",
        unit="MU",
    )


def _leaf_paths(detail: SegmentDetail, rows: np.ndarray) -> Plot:
    """Draw the rows side by side, each with the segment's whole time in a lane of its own."""
    time_s, alone = np.array(detail.time_s), len(rows) == 1
    series = []
    for row in rows:
        x = time_s if alone else (row + 1 + 0.9 * (time_s / time_s[-1] - 0.5)).round(3)
        left_mm, right_mm = np.array([detail.left_mm, detail.right_mm])[..., row].round(2)
        series += [
            Series(x=x, y=left_mm, y_high=right_mm, style="band", colour=5),
            Series(label="Left leaf" if row == rows[0] else "", x=x, y=left_mm),
            Series(label="Right leaf" if row == rows[0] else "", x=x, y=right_mm, colour=1),
        ]
    return Plot(
        title=f"Leaf trajectories, {f'row {rows[0] + 1}' if alone else f'rows {rows[0] + 1} to {rows[-1] + 1}'}",
        x_label="Time (s)" if alone else f"Row (within each, time runs from 0 to {time_s[-1]:.4g} s)",
        y_label="X (mm)",
        series=series,
    )


def _dose_rate(detail: SegmentDetail, most_mu_min: float) -> Plot:
    time_s, step_s = np.array(detail.time_s), np.diff(detail.time_s)
    rate_mu_min = (60 * np.diff(detail.mu) / step_s).round(1)
    series = [
        Series(label="Planned", x=time_s[:-1] + step_s / 2, y=rate_mu_min, widths=step_s, style="bars"),
        Series(label="Limit", x=time_s[[0, -1]], y=[most_mu_min] * 2, style="dashed", colour=6),
    ]
    return Plot(title="Dose rate", x_label="Time (s)", y_label="Dose rate (MU/min)", series=series)
