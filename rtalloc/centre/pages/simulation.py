"""A simulation's findings, in words and tables."""

from collections.abc import Iterator

from rtalloc.centre.pages.timetable import resource_label
from rtalloc.centre.records.simulation import Estimate, Performance, Policy, Simulation
from rtalloc.report.blocks import Block, Cell, Column, Table, Text
from rtalloc.report.text import counted, listed

UNITS = {"points": "percentage points of NTCP", "Gy": "Gy of tumour BED"}


def simulation_blocks(simulation: Simulation) -> list[Block]:
    key = f"resources.{simulation.resource}.reserve" if simulation.keeps_promises else "reserve_per_day"
    return [
        Text(text=f"Recommended: {key} = {simulation.reserve_per_day:g}.", style="lead"),
        Text(text=" ".join(_summary(simulation))),
        _policies_table(simulation),
        _reserves_table(simulation),
    ]


def _policies(simulation: Simulation) -> dict[str, Policy]:
    policies = {policy.policy: policy for policy in (*simulation.policies, *simulation.further_policies)}
    if "case_thresholds" in policies and policies["case_thresholds"].gain == policies["first_come"].gain:
        del policies["case_thresholds"]  # there are none, or they bar nobody
    return policies


def _summary(simulation: Simulation) -> Iterator[str]:
    yield (
        f"That is from {simulation.runs} runs of {counted(simulation.weeks, 'week')}, with "
        f"{simulation.arrivals_per_week:.1f} arrivals a week and {simulation.slots_per_day:g} "
        f"{resource_label(simulation.resource).lower()} a day."
    )
    yield from _on_reserves(simulation)
    yield from _on_promises(simulation)
    yield f"Gains are against photons only, in {UNITS[simulation.unit]}. Brackets hold 95% confidence intervals."
    days_waited = simulation.proton_only_days_waited
    if days_waited is not None:
        yield f"Patients with no photon plan count as no gain, and wait {days_waited:.1f} days each for one another."


def _on_reserves(simulation: Simulation) -> Iterator[str]:
    best = simulation.reserve_per_day
    rivals = [reserve for reserve in simulation.reserves_as_good if reserve != best]
    broken_by_reserve = {row.reserve_per_day: row.promises_broken.mean for row in simulation.reserves}
    if len(broken_by_reserve) == 1:
        yield "No other reserve was tried."
        return
    others = listed([f"{reserve:g}" for reserve in rivals])
    yield f"This reserve gained most. Not measurably behind it: {others or 'none'}."
    if best == max(broken_by_reserve) and best < simulation.slots_per_day:
        yield "It is the largest that was tried, so try a larger one with --reserve."
    safest = min([best, *rivals], key=lambda reserve: broken_by_reserve[reserve])
    if safest != best:
        yield f"Of these, {safest:g} breaks the fewest promises."


def _on_promises(simulation: Simulation) -> Iterator[str]:
    policies = _policies(simulation)
    afresh = policies["weekly"]
    kept = policies.get("with_promises")
    if kept and afresh.patients_let_down:
        yield (
            f"Planning afresh takes fractions back: {afresh.patients_let_down:.0%} of the patients get fewer than they "
            f"were told. With promises kept, a patient gains {simulation.scale * kept.gain.mean:.2f} "
            f"{simulation.unit} in place of {simulation.scale * afresh.gain.mean:.2f}."
        )


def _labels(simulation: Simulation) -> dict[str, str]:
    """In the table's order."""
    fixed = simulation.scale * simulation.best_threshold
    empty, full = (simulation.scale * threshold for threshold in simulation.occupancy_thresholds)
    return {
        "hindsight": "Bound with hindsight",
        "weekly": f"Planned weekly, {'promises kept' if simulation.keeps_promises else 'afresh'}",
        "with_promises": "Planned weekly, promises kept",
        "occupancy_threshold": f"Whole courses, gain over {empty:.1f} when empty to {full:.1f} when full",
        "best_threshold": f"Whole courses, gain over {fixed:.1f}",
        "case_thresholds": "Whole courses, thresholds met",
        "first_come": "Whole courses, first come",
    }


def _policies_table(simulation: Simulation) -> Table:
    policies = _policies(simulation)
    rows: list[list[Cell]] = []
    for name, label in _labels(simulation).items():
        if name in policies:
            behind = "" if name == "weekly" else _interval(simulation, policies[name].behind_weekly)
            rows.append([label, *_performance_cells(simulation, policies[name]), behind])
    return Table(
        title=f"Ways to hand out the {resource_label(simulation.resource).lower()}",
        columns=[
            Column(label="Policy"),
            *_performance_columns(simulation),
            Column(label="Behind weekly", unit=simulation.unit),
        ],
        rows=rows,
        note=f"A course total is promised to each patient who has begun, or begins within {simulation.firm_days} "
        "treatment days of a Monday; a whole course, on arrival. Broken fractions are a mean over all patients.",
    )


def _reserves_table(simulation: Simulation) -> Table:
    rows: list[list[Cell]] = []
    for row in simulation.reserves:
        behind = _interval(simulation, row.behind_best, digits=3)
        rows.append([row.reserve_per_day, *_performance_cells(simulation, row), behind, row.withdrawn])
    return Table(
        title=f"{_labels(simulation)['weekly']}, by reserve",
        columns=[
            Column(label="Reserve", digits=0),
            *_performance_columns(simulation),
            Column(label="Behind the best", unit=simulation.unit),
            Column(label="Withdrawn"),
        ],
        rows=rows,
        note="Withdrawn: proton fractions a patient that one Monday planned and a later one took away.",
    )


def _performance_columns(simulation: Simulation) -> list[Column]:
    return [
        Column(label="Gain a patient", unit=simulation.unit),
        Column(label="Promised fractions broken", digits=2),
        Column(label="Patients let down", unit="%", digits=1),
    ]


def _performance_cells(simulation: Simulation, row: Performance) -> list[Cell]:
    return [_interval(simulation, row.gain), row.promises_broken.mean, 100 * row.patients_let_down]


def _interval(simulation: Simulation, estimate: Estimate, digits: int = 2) -> str:
    values = (estimate.mean, estimate.low, estimate.high)
    mean, low, high = (f"{simulation.scale * value:z.{digits}f}" for value in values)
    return f"{mean} ({low} to {high})"
