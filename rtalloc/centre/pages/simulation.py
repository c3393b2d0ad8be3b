"""A simulation's findings, in words and tables."""

from collections.abc import Iterator
from typing import Any

from rtalloc.centre.pages.timetable import resource_label
from rtalloc.centre.records.simulation import Estimate, Performance, Policy, Simulation
from rtalloc.report.blocks import Block, Column, Table, Text
from rtalloc.report.text import counted, listed

UNITS = {"points": "percentage points of NTCP", "Gy": "Gy of tumour BED"}


def _interval(found: Simulation, estimate: Estimate, digits: int = 2) -> str:
    mean, low, high = (f"{found.scale * value:z.{digits}f}" for value in (estimate.mean, estimate.low, estimate.high))
    return f"{mean} ({low} to {high})"


def _cells(found: Simulation, row: Performance) -> list[Any]:
    return [_interval(found, row.gain), row.promises_broken.mean, 100 * row.patients_let_down]


def _labels(found: Simulation) -> dict[str, str]:
    """In the table's order."""
    fixed, empty, full = (f"{found.scale * each:.1f}" for each in (found.best_threshold, *found.occupancy_thresholds))
    return {
        "hindsight": "Bound with hindsight",
        "weekly": f"Planned weekly, {'promises kept' if found.keeps_promises else 'afresh'}",
        "with_promises": "Planned weekly, promises kept",
        "occupancy_threshold": f"Whole courses, gain over {empty} when empty to {full} when full",
        "best_threshold": f"Whole courses, gain over {fixed}",
        "case_thresholds": "Whole courses, thresholds met",
        "first_come": "Whole courses, first come",
    }


def _summary(found: Simulation, policies: dict[str, Policy]) -> Iterator[str]:
    yield (
        f"That is from {found.runs} runs of {counted(found.weeks, 'week')}, with "
        f"{found.arrivals_per_week:.1f} arrivals a week and {found.slots_per_day:g} "
        f"{resource_label(found.resource).lower()} a day."
    )
    as_good = {each.reserve_per_day: each.promises_broken.mean for each in found.reserves}
    as_good = {reserve: as_good[reserve] for reserve in (found.reserve_per_day, *found.reserves_as_good)}
    best, *rivals = as_good
    if len(found.reserves) == 1:
        yield "No other reserve was tried."
    else:
        others = listed([f"{each:g}" for each in rivals])
        yield f"This reserve gained most. Not measurably behind it: {others or 'none'}."
    if found.reserves[0].reserve_per_day < best == found.reserves[-1].reserve_per_day < found.slots_per_day:
        yield "It is the largest that was tried, so try a larger one with --reserve."
    if (safest := min(as_good, key=as_good.__getitem__)) != best:
        yield f"Of these, {safest:g} breaks the fewest promises."
    afresh, kept = policies["weekly"], policies.get("with_promises")
    if kept and afresh.patients_let_down:
        yield (
            f"Planning afresh takes fractions back: {afresh.patients_let_down:.0%} of the patients get fewer than they "
            f"were told. With promises kept, a patient gains "
            f"{found.scale * kept.gain.mean:.2f} {found.unit} in place of {found.scale * afresh.gain.mean:.2f}."
        )
    yield f"Gains are against photons only, in {UNITS[found.unit]}. Brackets hold 95% confidence intervals."
    if (waited := found.proton_only_days_waited) is not None:
        yield f"Patients with no photon plan count as no gain, and wait {waited:.1f} days each for one another."


def simulation_blocks(found: Simulation) -> list[Block]:
    policies = {each.policy: each for each in (*found.policies, *found.further_policies)}
    if (judged := policies.get("case_thresholds")) and judged.gain == policies["first_come"].gain:
        del policies["case_thresholds"]  # there are none, or they bar nobody
    key = f"resources.{found.resource}.reserve" if found.keeps_promises else "reserve_per_day"
    performance = [
        Column(label="Gain a patient", unit=found.unit),
        Column(label="Promised fractions broken", digits=2),
        Column(label="Patients let down", unit="%", digits=1),
    ]
    return [
        Text(text=f"Recommended: {key} = {found.reserve_per_day:g}.", style="lead"),
        Text(text=" ".join(_summary(found, policies))),
        Table(
            title=f"Ways to hand out the {resource_label(found.resource).lower()}",
            columns=[Column(label="Policy"), *performance, Column(label="Behind weekly", unit=found.unit)],
            rows=[
                [label, *_cells(found, row), _interval(found, row.behind_weekly) * (name != "weekly")]
                for name, label in _labels(found).items()
                if (row := policies.get(name))
            ],
            note=f"A course total is promised to each patient who has begun, or begins within {found.firm_days} "
            "treatment days of a Monday; a whole course, on arrival. Broken fractions are a mean over all patients.",
        ),
        Table(
            title=f"{_labels(found)['weekly']}, by reserve",
            columns=[
                Column(label="Reserve", digits=0),
                *performance,
                Column(label="Behind the best", unit=found.unit),
                Column(label="Withdrawn"),
            ],
            rows=[
                [row.reserve_per_day, *_cells(found, row), _interval(found, row.behind_best, 3), row.withdrawn]
                for row in found.reserves
            ],
            note="Withdrawn: proton fractions a patient that one Monday planned and a later one took away.",
        ),
    ]
