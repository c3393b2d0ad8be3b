"""The second check of a `proton-bed` result."""

import math
from collections.abc import Iterator
from typing import Any

from rtalloc.bed.checks.schedules import SLACK, Claim, check_schedules, cohort_folders
from rtalloc.bed.records import NOMINAL, BedAnalysis, BedEvidence, BedPatient
from rtalloc.core.checks.check import Check, Checks, close, compared
from rtalloc.core.records.saved import Saved

_SYSTEM_FOLDERS = (".", "__MACOSX", "$RECYCLE", "@eaDir")  # how their names begin


def _values(saved: Saved) -> Iterator[Check]:
    patients = BedEvidence.model_validate(saved.findings.evidence).patients if saved.findings.evidence else []
    records = {record.name: record for record in patients}
    claims = [
        Claim(share.name, share.amount, share.value, share.detail, records.get(share.name))
        for share in saved.result.allocation
    ]
    yield from check_schedules(saved.case.settings, saved.case_file.parent, claims)
    if saved.findings.evidence:
        yield check_pages(saved, records)
    yield compared("The patients and slots are those of the case", _case_differences(saved))


def check_pages(saved: Saved, records: dict[str, BedPatient]) -> Check:
    """For a result whose values are BEDs."""
    valued = [share.name for share in saved.result.allocation if share.value is not None]
    missing = [f"{name} has no page." for name in valued if name not in records]
    return compared("The pages and the regrets are those of these schedules", missing or _regrets(saved, records))


def _regrets(saved: Saved, records: dict[str, BedPatient]) -> Iterator[str]:
    """The records' values in each scenario are recomputed with the schedules."""
    problem = saved.case.problem
    for regret in BedAnalysis.model_validate(saved.result.analysis).scenarios:
        terms_gy = []
        for player in problem.players:
            by_scenario_gy = records[player.name].scenario_bed_gy
            bed_gy = by_scenario_gy.get(regret.scenario, by_scenario_gy[NOMINAL])
            cap_gy = _patients_key(saved, player.name, "target", "max_bed_gy") or math.inf
            terms_gy.append(player.weight * min(bed_gy, cap_gy))
        total_gy = (1 - problem.max_weight) * sum(terms_gy) + problem.max_weight * min(terms_gy)
        lost_gy = None if regret.best_gy is None else max(regret.best_gy - total_gy, 0)
        if not (close(regret.prescribed_gy, total_gy, SLACK) and close(regret.regret_gy, lost_gy, SLACK, 1e-6)):
            yield f"In '{regret.scenario}' the schedules give {total_gy:.4f} Gy, which the saved regret does not fit."


def _patients_key(saved: Saved, name: str, table: str, key: str) -> Any:
    """Return the patient's own setting, or else the cohort's."""
    settings = saved.case.settings
    own = settings["patients"].get(name, {}).get(table, {})
    return own.get(key) or settings[table][key]


def _case_differences(saved: Saved) -> Iterator[str]:
    settings = saved.case.settings
    problem = saved.case.problem
    if problem.budget != settings["slots"]:
        yield f"The case has {settings['slots']} slots, and the result {problem.budget}."
    names = {player.name for player in problem.players}
    for name, path in cohort_folders(saved.path(settings["cohort"])).items():
        if name not in names and path.is_dir() and not name.startswith(_SYSTEM_FOLDERS):
            yield f"{name} is in the cohort, but not in the result."
    for player in problem.players:
        most = _patients_key(saved, player.name, "fractions", "max_total")
        if player.upper != most:
            yield f"{player.name} may have {most} proton fractions, but the proof went to {player.upper}."


_PROBLEM = {"goal": "max", "spend": "at-most", "padded": False, "calendar": False}
CHECKS = Checks(values=_values, problem=lambda settings: _PROBLEM, gives_back=True)
