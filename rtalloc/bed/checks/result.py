"""The second check of a `proton-bed` result."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rtalloc.bed.checks.schedules import SLACK, Claim, check_schedules, cohort_folders, roster_course
from rtalloc.bed.records import NOMINAL, BedAnalysis, BedEvidence, BedPatient
from rtalloc.centre.week.checks import Course, check_calendar, least_objective, read_courses
from rtalloc.core.checks.check import Check, Checks, close, compared
from rtalloc.core.records.saved import Saved


def _values(saved: Saved) -> Iterator[Check]:
    settings, shares, has_records = saved.case.settings, saved.result.allocation, saved.findings.format > 1
    records = (
        {each.name: each for each in BedEvidence.model_validate(saved.findings.evidence).patients}
        if has_records
        else {}
    )
    courses = {course.name: _past(course) for course in read_courses(saved)} if settings["calendar"] else {}
    claims = [Claim(s.name, s.amount, s.value, s.detail, records.get(s.name), *courses.get(s.name, ())) for s in shares]
    yield from check_schedules(settings, saved.case_file.parent, claims)
    if has_records:
        missing = [f"{each.name} has no page." for each in claims if each.bed_gy is not None and not each.record]
        yield compared("The pages and the regrets are those of these schedules", missing or _regrets(saved, records))
    if settings["calendar"]:
        yield from check_calendar(saved)
    else:
        yield compared("The patients and slots are those of the case", _case_differences(saved))


def _past(course: Course) -> tuple:
    since = [(each.modality, 1, each.dose_gy, (each.dose_gy or 0) ** 2) for each in course.carried]
    protons = sum(each.modality == "proton" for each in course.carried)
    listed = course.delivered_photon - (len(since) - protons), course.delivered_proton - protons
    return len(course.days), roster_course(course.row, *listed) + since


def _regrets(saved: Saved, records: dict[str, BedPatient]) -> Iterator[str]:
    """The records' values in each scenario are recomputed with the schedules."""
    settings, problem = saved.case.settings, saved.case.problem
    for regret in BedAnalysis.model_validate(saved.result.analysis).scenarios:
        terms_gy = []
        for player in problem.players:
            own, values_gy = settings["patients"].get(player.name), records[player.name].scenario_bed_gy
            cap_gy = (own and own["target"]["max_bed_gy"]) or settings["target"]["max_bed_gy"] or np.inf
            terms_gy.append(player.weight * min(values_gy.get(regret.scenario, values_gy[NOMINAL]), cap_gy))
        total_gy = (1 - problem.max_weight) * sum(terms_gy) + problem.max_weight * min(terms_gy)
        lost_gy = None if regret.best_gy is None else max(regret.best_gy - total_gy, 0)
        if not (close(regret.prescribed_gy, total_gy, SLACK) and close(regret.regret_gy, lost_gy, SLACK, 1e-6)):
            yield f"In '{regret.scenario}' the schedules give {total_gy:.4f} Gy, which the saved regret does not fit."


def _case_differences(saved: Saved) -> Iterator[str]:
    settings, problem = saved.case.settings, saved.case.problem
    if problem.budget != settings["slots"]:
        yield f"The case has {settings['slots']} slots, and the result {problem.budget}."
    names = {player.name for player in problem.players}
    for name, path in cohort_folders(saved.path(settings["cohort"])).items():
        if name not in names and path.is_dir() and not name.startswith((".", "__MACOSX", "$RECYCLE", "@eaDir")):
            yield f"{name} is in the cohort, but not in the result."
    for player in problem.players:
        own = settings["patients"].get(player.name, {}).get("fractions", {})
        if player.upper != (most := own.get("max_total") or settings["fractions"]["max_total"]):
            yield f"{player.name} may have {most} proton fractions, but the proof went to {player.upper}."


def _problem(settings: dict[str, Any]) -> dict[str, Any]:
    return {"goal": "max", "spend": "at-most", "padded": False, "calendar": settings["calendar"] is not None}


CHECKS = Checks(_values, _problem, gives_back=True, least_objective=least_objective)
