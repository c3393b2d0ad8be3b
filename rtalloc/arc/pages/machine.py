"""How a machine delivers the plan, or one matched segment: its speeds, and how near each limit it comes."""

import numpy as np

from rtalloc.arc.records import ArcEvidence, ArcMotion, MachineLimits
from rtalloc.report.blocks import Block, Column, Images, Panel, Plot, Section, Series, Table, Text

DELIVERY_TITLE = "Delivery"
LIMIT_NAMES = {
    "leaf_speed_mm_s": "leaf speed",
    "dose_rate_mu_min": "dose rate",
    "gantry_speed_deg_s": "gantry speed",
    "min_gap_mm": "least gap",
    "max_span_mm": "leaf span",
    "min_mu_per_deg": "least MU a degree",
    "transmission": "transmission",
}
_APERTURE_CELLS = 80
_BINDING = 0.002  # of a limit


def delivery_section(evidence: ArcEvidence, settings: dict) -> Section:
    arcs, preset = evidence.arcs, settings["machine"]["preset"]
    machine = (
        f"the template's machine {evidence.machine_name}" if evidence.machine_name is not None else "a generic machine"
    )
    text = f"plan.dcm holds the plan, unapproved, on {machine}{f', with limits based on {preset}' if preset else ''}. "
    text += "A machine takes each interval as fast as its gantry, dose rate and leaves allow, which gives these times. "
    text += f"Acceleration is not counted, and adds to them. These angles need at least {evidence.least_s:.1f} s."
    columns = [Column(label="Arc"), *(Column(label=label, unit="°") for label in ("From", "Turn", "Collimator"))]
    columns += [Column(label="Control points"), Column(label="Time", unit="s"), Column(label="Beam", unit="MU")]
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
    table = Table(title="Arcs", columns=columns, rows=rows, note="A positive turn is clockwise.")
    blocks: list[Block] = [Text(text=text), table, limits_table(arcs, evidence.machine)]
    for title, unit, amount in (
        ("Dose rate", "MU/min", lambda arc: 60 * np.array(arc.mu)),
        ("Gantry speed", "°/s", lambda arc: np.abs(np.diff(arc.gantry_deg))),
    ):
        series = [
            Series(
                label=f"Arc {n + 1}" * (len(arcs) > 1), x=_middles(arc), y=_rate(amount(arc), arc).round(2), colour=n
            )
            for n, arc in enumerate(arcs)
        ]
        blocks.append(
            Plot(
                title=f"{title} by angle",
                x_label="Gantry angle (°; −90 is 270)",
                y_label=f"{title} ({unit})",
                series=series,
            )
        )
    blocks += [_apertures(f"Apertures{f' of arc {n}' * (len(arcs) > 1)}", arc) for n, arc in enumerate(arcs, 1)]
    return Section(title=DELIVERY_TITLE, blocks=blocks)


def _apertures(title: str, arc: ArcMotion) -> Images:
    half_mm = max(np.abs([*each.edges_mm, *each.left_mm, *each.right_mm]).max() for each in arc.apertures)
    half_mm = 10 * np.ceil(half_mm / 10 + 0.5)
    places_mm = ((np.arange(_APERTURE_CELLS) + 0.5) / _APERTURE_CELLS * 2 - 1) * half_mm
    panels = []
    for each in arc.apertures:
        pair = np.searchsorted(each.edges_mm, places_mm[::-1])
        left_mm, right_mm = (np.pad(bank_mm, 1)[pair, None] for bank_mm in (each.left_mm, each.right_mm))
        open_share = np.diff(np.linspace(-half_mm, half_mm, _APERTURE_CELLS + 1).clip(left_mm, right_mm))
        values = (100 * open_share * _APERTURE_CELLS / 2 / half_mm).round()
        panels.append(Panel(title=f"Gantry {each.gantry_deg % 360:.0f}°, {each.mu_per_deg:.2f} MU/°", values=values))
    return Images(
        title=title,
        panels=panels,
        extent=(-half_mm, half_mm, -half_mm, half_mm),
        x_label="X, along the leaves (mm)",
        y_label="Y (mm)",
        unit="% open",
        note="A few control points of plan.dcm, seen from the source.",
    )


def limits_table(arcs: list[ArcMotion], machine: MachineLimits, whole_plan: bool = True) -> Table:
    def fastest(amounts: list) -> float:
        return max(_rate(np.abs(amount), arc).max() for amount, arc in zip(amounts, arcs, strict=True))

    turns_deg = [np.abs(np.diff(arc.gantry_deg)) for arc in arcs]
    turn_deg, mu = np.concatenate(turns_deg), np.concatenate([arc.mu for arc in arcs])
    reached = {
        "Leaf speed (mm/s), at most": (fastest([arc.travel_mm for arc in arcs]), machine.leaf_speed_mm_s),
        "Dose rate (MU/min), at most": (60 * fastest([arc.mu for arc in arcs]), machine.dose_rate_mu_min),
        "Gantry speed (°/s), at most": (fastest(turns_deg), machine.gantry_speed_deg_s),
        "Leaf gap (mm), at least": (min(arc.least_gap_mm for arc in arcs), machine.min_gap_mm),
    }
    if whole_plan:
        reached["Leaf span (mm), at most"] = (max(arc.widest_span_mm for arc in arcs), machine.max_span_mm)
        if machine.min_mu_per_deg and turn_deg.any():
            reached["MU a degree, at least"] = (
                (mu[turn_deg > 0] / turn_deg[turn_deg > 0]).min(),
                machine.min_mu_per_deg,
            )
    rows: list[list] = [
        [label, limit, value, abs(limit - value), "yes" if abs(limit - value) <= _BINDING * limit + 0.011 else "no"]
        for label, (value, limit) in reached.items()
        if limit is not None
    ]
    columns = [Column(label=label, digits=2) for label in ("Machine limit", "Limit", "Reached", "Margin", "Binds")]
    return Table(title="Limits", columns=columns, rows=rows)


def gantry_step_deg_s(arcs: list[ArcMotion]) -> float:
    """Return the largest change in the gantry's speed from one interval to the next."""
    return max(np.abs(np.diff(_rate(np.diff(arc.gantry_deg), arc))).max(initial=0) for arc in arcs)


def _rate(amount: np.ndarray, arc: ArcMotion) -> np.ndarray:
    return amount / np.maximum(arc.seconds, 1e-9)


def _middles(arc: ArcMotion) -> np.ndarray:
    return np.convolve(arc.gantry_deg, [0.5, 0.5], "valid").round(2)
