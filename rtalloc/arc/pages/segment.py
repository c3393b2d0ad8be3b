"""One segment's page: its map, its leaves and its dose rate."""

import math

import numpy as np

from rtalloc.arc.pages.machine import limits_table
from rtalloc.arc.pages.matching import percent_off
from rtalloc.arc.records import ArcEvidence, ArcMotion, SegmentDetail, WrittenSegment
from rtalloc.core.records.saved import Saved
from rtalloc.report.blocks import Block, Fact, Facts, Images, Panel, Plot, Section, Series, Text

_DRAWN_ROWS = 20  # in each pair of plots of leaf trajectories, at most


def segment_page(saved: Saved, arc: ArcEvidence, index: int, detail: WrittenSegment | None) -> Section:
    share = saved.result.allocation[index]
    player = saved.case.problem.players[index]
    step_s = arc.step_s
    reason = ", for the leaves to get from border to border," if player.lower > arc.gantry_steps[index] else ""
    text = (
        f"From {arc.gantry_start_deg[index] % 360:g}° to {arc.gantry_stop_deg[index] % 360:g}°, the segment gets "
        f"{share.amount * step_s:.4g} s. It needs at least {player.lower * step_s:.4g} s{reason} "
        f"and may have {player.upper * step_s:.4g} s."
    )
    if detail is None:
        return Section(title=share.name, blocks=[Text(text=f"{text} It has no leaf paths yet.", style="lead")])
    if detail.matched_steps < share.amount:
        text += f" The best match known takes {detail.matched_steps * step_s:.4g} s, and the rest is not needed."
    if arc.written:
        text += " This page shows it as plan.dcm holds it, within all the machine's limits."
    facts = [
        Fact(label="Toughness", value=detail.toughness_s, unit="s"),
        Fact(label="Machine time", value=detail.machine_time_s, unit="s"),
        Fact(label="Beam", value=detail.mu[-1], unit="MU"),
        Fact(label="Fluence error", value=detail.ssdif, unit="MU²"),
        Fact(label="On a fine grid", value=detail.fine_ssdif, unit="MU²"),
        Fact(label="Off the map (RMS)", value=percent_off(detail.fine_ssdif, arc.fluence_mu[index]), unit="%"),
    ]
    blocks: list[Block] = [Text(text=text, style="lead"), Facts(facts=facts), _maps(arc, index)]
    rows = len(detail.left_mm[0])
    groups = np.array_split(np.arange(rows), 2 * math.ceil(rows / _DRAWN_ROWS))
    blocks += [_leaf_paths(detail, group) for group in groups if len(group)]
    blocks.append(_dose_rate(detail, arc.machine.dose_rate_mu_min))
    blocks.append(limits_table([_motion(detail)], arc.machine, whole_plan=False))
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
    target_mu = np.array(arc.fluence_mu[index])[::-1]  # the first row is drawn at the bottom
    delivered_mu = np.array(arc.drawn_mu[index])[::-1]
    sub_bixels = delivered_mu.shape[1] // target_mu.shape[1]
    difference_mu = (delivered_mu - np.repeat(target_mu, sub_bixels, axis=1)).round(6)
    panels = [
        Panel(title="Target", values=target_mu),
        Panel(title="Delivered", values=delivered_mu),
        Panel(title="Delivered less target", values=difference_mu, diverging=True),
    ]
    x_mm = target_mu.shape[1] * arc.bixel_mm / 2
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
    time_s = np.array(detail.time_s)
    alone = len(rows) == 1
    series = []
    for row in rows:
        x = time_s if alone else (row + 1 + 0.9 * (time_s / time_s[-1] - 0.5)).round(3)
        left_mm, right_mm = np.array([detail.left_mm, detail.right_mm])[..., row].round(2)
        series += [
            Series(x=x, y=left_mm, y_high=right_mm, style="band", colour=5),
            Series(label="Left leaf" if row == rows[0] else "", x=x, y=left_mm),
            Series(label="Right leaf" if row == rows[0] else "", x=x, y=right_mm, colour=1),
        ]
    if alone:
        title = f"Leaf trajectories, row {rows[0] + 1}"
        x_label = "Time (s)"
    else:
        title = f"Leaf trajectories, rows {rows[0] + 1} to {rows[-1] + 1}"
        x_label = f"Row (within each, time runs from 0 to {time_s[-1]:.4g} s)"
    return Plot(title=title, x_label=x_label, y_label="X (mm)", series=series)


def _dose_rate(detail: SegmentDetail, most_mu_min: float) -> Plot:
    time_s = np.array(detail.time_s)
    interval_s = np.diff(time_s)
    rate_mu_min = (60 * np.diff(detail.mu) / interval_s.clip(1e-9)).round(1)
    series = [
        Series(label="Planned", x=time_s[:-1] + interval_s / 2, y=rate_mu_min, widths=interval_s, style="bars"),
        Series(label="Limit", x=time_s[[0, -1]], y=[most_mu_min] * 2, style="dashed", colour=6),
    ]
    return Plot(title="Dose rate", x_label="Time (s)", y_label="Dose rate (MU/min)", series=series)
