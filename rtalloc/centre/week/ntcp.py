"""The `proton-ntcp` kind: a week's proton slots, for the lowest complication probability."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

from rtalloc.centre.book.course import Delivery
from rtalloc.centre.sample.head_neck import roster_csv
from rtalloc.centre.settings.calendar import CalendarSettings, WeekSettings
from rtalloc.centre.simulation.population import Newcomer, Population
from rtalloc.centre.week import Week, describe_week, plans, read_week, scheduled, steady_amounts, week_population
from rtalloc.centre.week.meeting import proved
from rtalloc.centre.week.ntcp_checks import PROTON_NTCP
from rtalloc.centre.week.ntcp_pages import pages
from rtalloc.centre.week.ntcp_records import NtcpAnalysis, NtcpEvidence, PlanHistory
from rtalloc.core.contract import Description, Kind, Solved, WhatIf, copy_sample
from rtalloc.core.curves import Curves
from rtalloc.core.inputs import Inputs, Source
from rtalloc.core.records.saved import Share, Terms
from rtalloc.core.settings import CasePath, Shape
from rtalloc.core.statement import Player, Statement
from rtalloc.formats.files import write_atomic
from rtalloc.ntcp import describe as ntcp
from rtalloc.ntcp.load.reader import RiskReader
from rtalloc.ntcp.risks import Risks
from rtalloc.ntcp.settings import Endpoints, RiskSettings
from rtalloc.oracles.point import Point

SAMPLE_PATIENTS, SAMPLE_WEEK = 20, date(2027, 3, 8)
CHANGE_THRESHOLD = 0.002  # a fifth of a percentage point: less than one proton fraction gains a typical candidate
TERMS = Terms(
    title="Proton timetable",
    player="patient",
    item="proton fraction",
    value="NTCP sum",
    unit="points",
    digits=2,
    scale=100,
)


class NtcpSettings(RiskSettings, WeekSettings):
    roster: CasePath
    calendar: CalendarSettings
    endpoints: Endpoints
    """The weight of each model's probability in the objective."""
    shape: Shape | dict[str, Shape] = "any"
    """Every value is known, so the proof needs no assumption."""


@dataclass(frozen=True)
class Clinic:
    """Lists are by patient."""

    week: Week
    risks: Sequence[Risks]
    histories: Sequence[PlanHistory]
    models: Sequence[str]

    def next_rows(self, player: int, rows: list[dict[str, Any]], given: Sequence[Delivery]) -> list[dict[str, Any]]:
        return plans.next_rows(
            self.week, self.week.courses[player], self.risks[player], self.histories[player], rows, given
        )


def _barred(settings: NtcpSettings, risks: Sequence[Risks]) -> set[int]:
    return {player for player, each in enumerate(risks) if settings.thresholds.required and not each.qualifies}


def _load(settings: NtcpSettings, source: Source) -> Clinic:
    reader = RiskReader(settings, source)
    reader.require_endpoints(settings.endpoints)
    week = read_week(settings, source, reader.columns, CHANGE_THRESHOLD)
    reader.require_patients(week.roster.patients)
    earlier = plans.earlier_histories(source.context.previous)
    risks, histories = zip(
        *(plans.read_risks(reader, week, each, settings.endpoints, earlier.get(each.name)) for each in week.courses),
        strict=True,
    )
    models = [*settings.endpoints, *(name for name in reader.models if name not in settings.endpoints)]
    return Clinic(replace(week, barred=_barred(settings, risks)), risks, histories, models)


def _value(totals: Sequence[float], amount: int) -> Point:
    return Point(totals[amount])


def _state(inputs: Inputs[NtcpSettings, Clinic]) -> Statement:
    week, oracles = inputs.data.week, (partial(_value, risks.total.tolist()) for risks in inputs.data.risks)
    players = list(map(Player, week.roster.patients, week.lower, week.upper, oracles))
    return Statement(players, week.budget, TERMS, values="known", linkage=week.linkage)


def _solve(curves: Curves[NtcpSettings, Clinic]) -> Solved:
    week, solution = curves.inputs.data.week, curves.search()
    shares = [
        Share(
            name=name,
            amount=amount,
            value=risks.total[amount],
            detail=ntcp.risk_detail(risks, amount) if week.needs_days else {},
        )
        for name, risks, amount in zip(
            curves.names, curves.inputs.data.risks, steady_amounts(week, curves, solution), strict=True
        )
    ]
    return scheduled(week, curves, solution, shares)


def _describe(solved: Solved[NtcpSettings, Clinic], what_if: WhatIf | None) -> Description:
    inputs, clinic, names = solved.inputs, solved.inputs.data, solved.curves.names

    def solve_again(changed: Mapping[str, Risks]) -> Mapping[str, int] | None:
        risks = list(changed.values())
        week = replace(clinic.week, barred=_barred(inputs.settings, risks), needs_days=False)
        other = proved(what_if, replace(inputs, data=replace(clinic, week=week, risks=risks)))
        return dict(zip(names, other.amounts, strict=True)) if other else None

    is_judged = any(each.criteria for each in clinic.risks)
    found = describe_week(
        solved, what_if, eligible=[bool(each.qualifies) for each in clinic.risks] if is_judged else None
    )
    by_name, amounts = dict(zip(names, clinic.risks, strict=True)), dict(zip(names, solved.amounts, strict=True))
    assert found.analysis is not None
    asked = {key: value for key, value in found.analysis if key in found.analysis.model_fields_set}
    if what_if and (robustness := ntcp.robustness(inputs.settings, by_name, amounts, solve_again)):
        asked["robustness"] = robustness
    evidence = NtcpEvidence(
        patients=list(map(ntcp.risk_record, names, clinic.risks, solved.amounts)),
        histories=list(clinic.histories),
        models=ntcp.model_records(clinic.risks),
    )
    return replace(found, analysis=NtcpAnalysis(models=list(clinic.models), **asked), evidence=evidence)


def _population(inputs: Inputs[NtcpSettings, Clinic]) -> Population:
    week = inputs.data.week
    newcomers = [
        Newcomer.listed(
            listing,
            inputs.settings.weights.get(listing.name, 1.0) * risks.fresh.total,
            week.settings.min_if_any,
            barred=player in week.barred,
            qualifies=risks.qualifies,
        )
        for player, (listing, risks) in enumerate(zip(week.roster.patients.values(), inputs.data.risks, strict=True))
    ]
    return week_population(week, newcomers)


def _sample(folder: Path) -> None:
    copy_sample("rtalloc.centre.sample", "proton-ntcp", folder)
    write_atomic(folder / "roster.csv", roster_csv(SAMPLE_PATIENTS, SAMPLE_WEEK))


KIND = Kind(NtcpSettings, _load, _state, _solve, _describe, pages, PROTON_NTCP, _sample, population=_population)
