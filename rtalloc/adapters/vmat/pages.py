"""One segment's page: its map beside what is delivered, and how the leaves and the dose rate do it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rtalloc.adapters.vmat.oracle import trajectory_of
from rtalloc.formats.findings import Block, Fact, Facts, Images, Panel, Plot, Section, Series, Text
from rtalloc.formats.saved import Share
from rtalloc.vmat.model import Trajectory, delivered_fluence

if TYPE_CHECKING:
    from rtalloc.adapters.vmat.job import VmatJob

DRAWN_CELLS = 60  # across a map, at most, unless it has more bixels


def percent_off(ssdif: float, fluence_mu: np.ndarray) -> float:
    return float(100 * np.sqrt(ssdif / (np.sum(fluence_mu**2) or 1)))


def segment_page(job: VmatJob, index: int, share: Share) -> Section:
    maps, step_s, player = job.maps, job.settings.step_s, job.players[index]
    fluence_mu = maps.fluence_mu[index]
    text = (
        f"From {maps.gantry_start_deg[index] % 360:g}° to {maps.gantry_stop_deg[index] % 360:g}°, the segment gets "
        f"{share.amount * step_s:g} s. It needs at least {player.lower * step_s:g} s "
        f"and may have {player.upper * step_s:g} s."
    )
    if share.value is None:
        return Section(title=share.name, blocks=[Text(text=f"{text} It has no leaf paths yet.", style="lead")])
    detail, trajectory = share.detail, trajectory_of(share.detail)
    if detail["matched_steps"] < share.amount:
        text += f" The best match known takes {detail['matched_steps'] * step_s:g} s, and the beam is off for the rest."
    facts = [
        Fact(label="Toughness", value=job.toughness_s[index], unit="s"),
        Fact(label="Machine delivery time", value=detail["machine_time_s"], unit="s"),
        Fact(label="Beam", value=trajectory.mu[-1], unit="MU"),
        Fact(label="Fluence error", value=share.value, unit="MU²"),
        Fact(label="On a fine grid", value=detail["fine_ssdif"], unit="MU²"),
    ]
    if fluence_mu.any():
        facts.append(Fact(label="Off the map (RMS)", value=percent_off(detail["fine_ssdif"], fluence_mu), unit="%"))
    blocks: list[Block] = [
        Text(text=text, style="lead"),
        Facts(facts=facts),
        _maps(fluence_mu, maps.bixel_mm, trajectory),
        _leaf_paths(trajectory, fluence_mu.shape[1] * maps.bixel_mm),
        _busiest_row(trajectory, int(fluence_mu.sum(axis=1).argmax())),
        _dose_rate(trajectory, job.machine.dose_rate_mu_min),
    ]
    return Section(title=share.name, blocks=blocks)


def _maps(fluence_mu: np.ndarray, bixel_mm: float, trajectory: Trajectory) -> Images:
    rows, columns = fluence_mu.shape
    sub_bixels = min(max(DRAWN_CELLS // columns, 1), 4)
    delivered = delivered_fluence(trajectory, columns, bixel_mm, sub_bixels)
    difference = delivered - np.repeat(fluence_mu, sub_bixels, axis=1)
    digits = 3 - int(np.log10(fluence_mu.max() or 1))
    panels = [
        Panel(title=title, values=values[::-1].round(digits) + 0.0, diverging=values is difference)
        for title, values in (("Target", fluence_mu), ("Delivered", delivered), ("Delivered less target", difference))
    ]
    x_mm, y_mm = columns * bixel_mm / 2, rows * bixel_mm / 2
    return Images(
        title="Fluence",
        panels=panels,
        extent=(-x_mm, x_mm, -y_mm, y_mm),
        x_label="X, along the leaves (mm)",
        y_label="Y (mm)",
        unit="MU",
    )


def _leaf_paths(trajectory: Trajectory, width_mm: float) -> Plot:
    """Draw each row in a lane of its own, with the opening filled."""
    lanes = np.arange(trajectory.left_mm.shape[1]) + 1
    left, right = ((lanes + 0.95 * mm / width_mm).round(3).T for mm in (trajectory.left_mm, trajectory.right_mm))
    series = [
        Series(x=trajectory.time_s, y=low, y_high=high, style="band", colour=5)
        for low, high in zip(left, right, strict=True)
    ]
    for label, paths, colour in (("Left leaf", left, 0), ("Right leaf", right, 1)):
        series += [
            Series(label="" if row else label, x=trajectory.time_s, y=path, colour=colour)
            for row, path in enumerate(paths)
        ]
    note = "Each row has a lane, from the map's left edge (below) to its right edge (above). The opening is shaded."
    return Plot(title="Leaf trajectories", x_label="Time (s)", y_label="Row", series=series, note=note)


def _busiest_row(trajectory: Trajectory, row: int) -> Plot:
    time_s, left_mm, right_mm = (
        trajectory.time_s,
        trajectory.left_mm[:, row].round(2),
        trajectory.right_mm[:, row].round(2),
    )
    series = [
        Series(x=time_s, y=left_mm, y_high=right_mm, style="band", colour=5),
        Series(label="Left leaf", x=time_s, y=left_mm),
        Series(label="Right leaf", x=time_s, y=right_mm, colour=1),
    ]
    return Plot(title=f"Row {row + 1}, which has the most fluence", x_label="Time (s)", y_label="X (mm)", series=series)


def _dose_rate(trajectory: Trajectory, most_mu_min: float) -> Plot:
    rate_mu_min = (60 * np.diff(trajectory.mu) / np.diff(trajectory.time_s)).round(1)
    middle_s, step_s = (trajectory.time_s[:-1] + trajectory.time_s[1:]) / 2, np.diff(trajectory.time_s)
    series = [
        Series(label="Planned", x=middle_s, y=rate_mu_min, widths=step_s, style="bars"),
        Series(label="Limit", x=trajectory.time_s[[0, -1]], y=[most_mu_min] * 2, style="dashed", colour=6),
    ]
    return Plot(title="Dose rate", x_label="Time (s)", y_label="Dose rate (MU/min)", series=series)
