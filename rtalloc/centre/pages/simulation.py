"""A simulation's findings, in words and tables."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from rtalloc.centre.pages.timetable import resource_label
from rtalloc.centre.records.simulation import Estimate, Performance, Policy, Setup, Simulation, Yearly
from rtalloc.report.blocks import Block, Cell, Column, Table, Text
from rtalloc.report.text import counted, listed

UNITS = {"points": "percentage points of NTCP", "Gy": "Gy of tumour BED"}


class YearlyFigure(NamedTuple):
    field: str
    label: str
    scale: float = 1


def simulation_blocks(simulation: Simulation) -> list[Block]:
    compares_setups = len(simulation.setups) > 1
    key = "reserve_per_day" if simulation.is_short_form else f"resources.{simulation.resource}.reserve"
    advice: list[Block] = [Text(text=f"Recommended: {key} = {simulation.reserve_per_day:g}.", style="lead")]
    policies: list[Block] = [Text(text=" ".join(_summary(simulation))), _policies_table(simulation)]
    if not compares_setups:
        return [*advice, *policies, _reserves_table(simulation), _setups_table(simulation)]
    if len(simulation.reserves) > 1:
        policies = [*advice, *policies, _reserves_table(simulation)]
    verdicts = [Text(text=_verdict(simulation, setup), style="lead") for setup in simulation.setups[1:]]
    return [*policies, _setups_table(simulation), _changes_table(simulation), *verdicts]


def yearly_figures(simulation: Simulation) -> list[YearlyFigure]:
    """The first is what the patients gain. A gain in BED is no complication, so it has the score in their place."""
    benefit = YearlyFigure("complications_avoided", "Complications avoided a year")
    if not any(setup.yearly.complications_avoided.mean for setup in simulation.setups):
        benefit = YearlyFigure("gain", f"{simulation.unit.capitalize()} gained a year", simulation.scale)
    return [
        benefit,
        YearlyFigure("patients_treated", "Patients given protons a year"),
        YearlyFigure("days_waited", "Days waited a year"),
        YearlyFigure("idle_per_day", f"Idle {resource_label(simulation.resource).lower()} a day"),
        YearlyFigure("promises_broken", "Promised fractions broken a year"),
    ]


def setup_basis(simulation: Simulation) -> str:
    return (
        f"From weeks {simulation.settling_weeks + 1} to {simulation.weeks} of {simulation.runs} simulated runs, with "
        f"{simulation.arrivals_per_week:.1f} arrivals a week."
    )


def _verdict(simulation: Simulation, setup: Setup) -> str:
    field, label, scale = yearly_figures(simulation)[0]
    change = getattr(setup.change, field)
    doubt = " That may be chance: more --runs narrow the interval." if change.low < 0 < change.high else ""
    return f"{setup.name}: {_spelt(change, scale, '+z.1f')} {label.lower().replace('gy ', 'Gy ')}.{doubt}"


def _yearly_table(simulation: Simulation, title: str, rows: Mapping[str, Yearly], style: str, note: str) -> Table:
    figures = yearly_figures(simulation)
    return Table(
        title=title,
        columns=[Column(label="Set-up"), *(Column(label=figure.label) for figure in figures)],
        rows=[
            [name, *(_spelt(getattr(yearly, field), scale, style) for field, _, scale in figures)]
            for name, yearly in rows.items()
        ],
        note=note,
    )


def _setups_table(simulation: Simulation) -> Table:
    rows = {setup.name: _not_below_zero(setup.yearly) for setup in simulation.setups}
    note = f"{setup_basis(simulation)} Days waited are treatment days, of all patients together."
    return _yearly_table(simulation, "A year, planned weekly", rows, "z.1f", note)


def _not_below_zero(yearly: Yearly) -> Yearly:
    """Student's interval of a small count reaches below 0, where no count lies."""
    counts = {field: own.model_copy(update={"low": max(own.low, min(own.mean, 0))}) for field, own in yearly}
    return yearly.model_copy(update=counts)


def _changes_table(simulation: Simulation) -> Table:
    others = simulation.setups[1:]
    note = "Patients arrive on the same days in every set-up, and each run is compared with itself."
    mixes = [setup.name for setup in others if setup.has_other_patients]
    if mixes:
        note += f" They are drawn from another mix in: {listed(mixes)}."
    rows = {setup.name: setup.change for setup in others}
    return _yearly_table(simulation, "Change from the case as it is", rows, "+z.1f", note)


def _policies(simulation: Simulation) -> dict[str, Policy]:
    policies = {policy.policy: policy for policy in (*simulation.policies, *simulation.further_policies)}
    if "case_thresholds" in policies and policies["case_thresholds"].gain == policies["first_come"].gain:
        del policies["case_thresholds"]  # there are none, or they bar nobody
    if not simulation.has_forecast:
        del policies["no_forecast"]
    return policies


def _summary(simulation: Simulation) -> Iterator[str]:
    yield (
        f"From {simulation.runs} runs of {counted(simulation.weeks, 'week')}, with "
        f"{simulation.arrivals_per_week:.1f} arrivals a week and {simulation.slots_per_day:g} "
        f"{resource_label(simulation.resource).lower()} a day."
    )
    yield from _on_reserves(simulation)
    yield from _on_forecast(simulation)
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


def _on_forecast(simulation: Simulation) -> Iterator[str]:
    if not simulation.has_forecast:
        return
    stated = simulation.forecast_per_week
    source = f"expects {stated:g} arrivals a week" if stated else "is learnt once a run is eight weeks old"
    gain = _interval(simulation, _policies(simulation)["no_forecast"].behind_weekly)
    yield f"The forecast {source}, and adds {gain} {simulation.unit} a patient."


def _on_promises(simulation: Simulation) -> Iterator[str]:
    policies = _policies(simulation)
    kept = policies["weekly"]
    afresh = policies.get("afresh")
    if afresh and afresh.patients_let_down:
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
        "afresh": "Planned weekly, afresh",
        "weekly": "Planned weekly, promises kept",
        "no_forecast": "The same, with no forecast",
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
        "treatment days of a Monday; a whole course, on arrival. Broken fractions are a mean over all patients. "
        f"Weekly planning keeps a reserve of {simulation.weekly_reserve:g}.",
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
    return _spelt(estimate, simulation.scale, f"z.{digits}f")


def _spelt(estimate: Estimate, scale: float, style: str) -> str:
    mean, low, high = (format(scale * value, style) for value in (estimate.mean, estimate.low, estimate.high))
    return f"{mean} ({low} to {high})"
