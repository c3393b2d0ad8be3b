"""How a machine delivers the plan, or one matched segment: its speeds, and how near each limit it comes."""

import numpy as np

from rtalloc.arc.records import Aperture, ArcEvidence, ArcMotion, MachineLimits
from rtalloc.arc.wording import DELIVERY_TITLE
from rtalloc.report.blocks import Block, Column, Images, Panel, Plot, Section, Series, Table, Text

_APERTURE_CELLS = 80
_BINDING = 0.002  # of a limit
_BINDING_ACCELERATION = 0.05  # plans leave so much of it for rounding
_ACCELERATION = "Gantry acceleration (°/s²), at most"


def delivery_section(evidence: ArcEvidence, settings: dict) -> Section:
    introduction = _introduction(evidence, settings["machine"]["preset"])
    return Section(title=DELIVERY_TITLE, blocks=[introduction, *motion_blocks(evidence.arcs, evidence.machine)])


def motion_blocks(arcs: list[ArcMotion], machine: MachineLimits) -> list[Block]:
    blocks: list[Block] = [
        _arcs_table(arcs),
        limits_table(arcs, machine),
        _by_angle("Dose rate", "MU/min", arcs, [_per_s(60 * np.array(arc.mu), arc) for arc in arcs]),
        _by_angle("Gantry speed", "°/s", arcs, [_per_s(_turns_deg(arc), arc) for arc in arcs]),
    ]
    for number, arc in enumerate(arcs, 1):
        blocks.append(_apertures(f"Apertures of arc {number}" if len(arcs) > 1 else "Apertures", arc))
    return blocks


def limits_table(arcs: list[ArcMotion], machine: MachineLimits, whole_plan: bool = True) -> Table:
    """One matched segment is no `whole_plan`: matching does not know the acceleration, span or least MU."""
    leaf_mm_s = max(_per_s(np.abs(arc.travel_mm), arc).max() for arc in arcs)
    beam_mu_s = max(_per_s(np.abs(arc.mu), arc).max() for arc in arcs)
    gantry_deg_s = max(_per_s(_turns_deg(arc), arc).max() for arc in arcs)
    reached = {
        "Leaf speed (mm/s), at most": (leaf_mm_s, machine.leaf_speed_mm_s),
        "Dose rate (MU/min), at most": (60 * beam_mu_s, machine.dose_rate_mu_min),
        "Gantry speed (°/s), at most": (gantry_deg_s, machine.gantry_speed_deg_s),
        "Leaf gap (mm), at least": (min(arc.least_gap_mm for arc in arcs), machine.min_gap_mm),
    }
    if whole_plan:
        acceleration = (max(map(_acceleration_deg_s2, arcs)), machine.gantry_acceleration_deg_s2)
        reached[_ACCELERATION] = acceleration
        span = "Leaf span over the arc and from the jaw" if machine.fixed_carriage else "Leaf span"
        reached[f"{span} (mm), at most"] = (max(arc.widest_span_mm for arc in arcs), machine.max_span_mm)
        turn_deg = np.concatenate([_turns_deg(arc) for arc in arcs])
        if machine.min_mu_per_deg and turn_deg.any():
            mu = np.concatenate([arc.mu for arc in arcs])
            least_mu_per_deg = (mu[turn_deg > 0] / turn_deg[turn_deg > 0]).min()
            reached["MU a degree, at least"] = (least_mu_per_deg, machine.min_mu_per_deg)
    rows: list[list] = []
    for label, (value, limit) in reached.items():
        if limit is not None:
            room = abs(limit - value)
            binding = _BINDING_ACCELERATION if label == _ACCELERATION else _BINDING
            rows.append([label, limit, value, room, "yes" if room <= binding * limit + 0.011 else "no"])
    columns = [Column(label=label, digits=2) for label in ("Machine limit", "Limit", "Reached", "Margin", "Binds")]
    return Table(title="Limits", columns=columns, rows=rows)


def gantry_step_deg_s(arcs: list[ArcMotion]) -> float:
    """Return the largest change in the gantry's speed from one interval to the next."""
    speeds_deg_s = [_per_s(np.diff(arc.gantry_deg), arc) for arc in arcs]
    return max(np.abs(np.diff(speed_deg_s)).max(initial=0) for speed_deg_s in speeds_deg_s)


def _acceleration_deg_s2(arc: ArcMotion) -> float:
    """Return the highest, from the middle of one interval to that of the next."""
    between_middles_s = np.add(arc.seconds[:-1], arc.seconds[1:]).clip(1e-9) / 2
    return (np.abs(np.diff(_per_s(_turns_deg(arc), arc))) / between_middles_s).max(initial=0)


def _introduction(evidence: ArcEvidence, preset: str | None) -> Text:
    whose = "the template's machine" if evidence.has_template else "the machine"
    machine = f"{whose} “{evidence.named_machine}”"
    if preset:
        machine += f", with limits based on {preset}"
    return Text(
        text=f"plan.dcm holds the plan, unapproved, on {machine}. {timing_rule(evidence.machine)} "
        f"These angles need at least {evidence.least_s:.1f} s."
    )


def timing_rule(machine: MachineLimits) -> str:
    rule = "A machine takes each interval as fast as its gantry, dose rate and leaves allow, which gives these times."
    if machine.gantry_acceleration_deg_s2:
        return f"{rule} The gantry's acceleration is limited and counted, but not its run-up before the beam comes on."
    return f"{rule} Acceleration is not counted, and adds to them."


def _arcs_table(arcs: list[ArcMotion]) -> Table:
    columns = [
        Column(label="Arc"),
        Column(label="From", unit="°"),
        Column(label="Turn", unit="°"),
        Column(label="Collimator", unit="°"),
        Column(label="Control points"),
        Column(label="Time", unit="s"),
        Column(label="Beam", unit="MU"),
    ]
    rows: list[list] = [
        [
            f"Arc {number}",
            arc.gantry_deg[0] % 360,
            arc.gantry_deg[-1] - arc.gantry_deg[0],
            arc.collimator_deg,
            len(arc.gantry_deg),
            sum(arc.seconds),
            sum(arc.mu),
        ]
        for number, arc in enumerate(arcs, 1)
    ]
    return Table(title="Arcs", columns=columns, rows=rows, note="A positive turn is clockwise.")


def _by_angle(title: str, unit: str, arcs: list[ArcMotion], values: list[np.ndarray]) -> Plot:
    """Draw each arc's values [interval] at the intervals' middles."""
    series = []
    for index, arc in enumerate(arcs):
        label = f"Arc {index + 1}" if len(arcs) > 1 else ""
        middles_deg = np.convolve(arc.gantry_deg, [0.5, 0.5], "valid")
        series.append(Series(label=label, x=middles_deg.round(2), y=values[index].round(2), colour=index))
    x_label = "Gantry angle (°; −90 is 270)"
    return Plot(title=f"{title} by angle", x_label=x_label, y_label=f"{title} ({unit})", series=series)


def _apertures(title: str, arc: ArcMotion) -> Images:
    reach_mm = max(np.abs([*shape.edges_mm, *shape.left_mm, *shape.right_mm]).max() for shape in arc.apertures)
    half_mm = 10 * np.ceil(reach_mm / 10 + 0.5)
    return Images(
        title=title,
        panels=[_aperture_panel(aperture, half_mm) for aperture in arc.apertures],
        extent=(-half_mm, half_mm, -half_mm, half_mm),
        x_label="X, along the leaves (mm)",
        y_label="Y (mm)",
        unit="% open",
        note="A few control points of the plan, seen from the source.",
    )


def _aperture_panel(aperture: Aperture, half_mm: float) -> Panel:
    rows_mm = ((np.arange(_APERTURE_CELLS) + 0.5) / _APERTURE_CELLS * 2 - 1) * half_mm
    pair = np.searchsorted(aperture.edges_mm, rows_mm[::-1])  # a shut pair is added at each end
    left_mm = np.pad(aperture.left_mm, 1)[pair, None]
    right_mm = np.pad(aperture.right_mm, 1)[pair, None]
    open_mm = np.diff(np.linspace(-half_mm, half_mm, _APERTURE_CELLS + 1).clip(left_mm, right_mm))
    open_percent = (100 * open_mm * _APERTURE_CELLS / 2 / half_mm).round()
    return Panel(title=f"Gantry {aperture.gantry_deg % 360:.0f}°, {aperture.mu_per_deg:.2f} MU/°", values=open_percent)


def _turns_deg(arc: ArcMotion) -> np.ndarray:
    return np.abs(np.diff(arc.gantry_deg))


def _per_s(amounts: np.ndarray, arc: ArcMotion) -> np.ndarray:
    """Divide each interval's amount by its time."""
    return amounts / np.maximum(arc.seconds, 1e-9)
