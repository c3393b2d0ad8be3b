"""The steps of a `proton-bed` run: patients to players, and the engine's amounts to schedules."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rtalloc.bed.candidate import Candidate
from rtalloc.bed.checks.result import CHECKS
from rtalloc.bed.describe import patient_record, schedule_detail, warn_of_schedule
from rtalloc.bed.load.cohort import read_cohort
from rtalloc.bed.pages.cohort import pages
from rtalloc.bed.records import NOMINAL, BedAnalysis, BedEvidence, BedPatient, Pairing, Regret
from rtalloc.bed.sample import liver
from rtalloc.bed.settings import ProtonBedSettings
from rtalloc.centre.book.course import Course, Delivery
from rtalloc.centre.booking import delivered
from rtalloc.centre.week import Week, describe_week, read_week, scheduled, steady_amounts
from rtalloc.centre.week.arrivals import population
from rtalloc.centre.week.records import WeekAnalysis
from rtalloc.core.contract import Description, Kind, Solved, WhatIf, copy_sample
from rtalloc.core.curves import Curves
from rtalloc.core.inputs import Inputs, Source
from rtalloc.core.records.saved import Share, Terms
from rtalloc.core.statement import Statement
from rtalloc.errors import InputError
from rtalloc.formats.files import write_atomic
from rtalloc.notices import warn
from rtalloc.oracles.point import Point

SAMPLE_PATIENTS, DEMO_PATIENTS, DEMO_SLOTS = 5, 17, 60
DEMO_SENSITIVITY = '\n[sensitivity]\nslots = [50, 70]\n"target.alpha_beta_gy" = [8]\norgan_rbe_ratio = [1.1]\n'
CHANGE_THRESHOLD_GY = 0.1


@dataclass(frozen=True)
class Cohort:
    candidates: Sequence[Candidate]
    week: Week | None = None

    @cached_property
    def patients(self) -> Sequence[Candidate]:
        """The candidates, under what the calendar demands of each."""
        if self.week is None:
            return self.candidates
        return [
            replace(each, min_proton=course.lower, min_if_any=course.least_if_any)
            for each, course in zip(self.candidates, self.week.courses, strict=True)
        ]

    @cached_property
    def needy_week(self) -> Week | None:
        """The week, with the protons that each patient needs to have a schedule at all."""
        return self.week and replace(self.week, needs=[each.lower for each in self.patients])

    def next_rows(self, player: int, rows: list[dict[str, Any]], done: Sequence[Delivery]) -> list[dict[str, Any]]:
        """A patient's row of next week's roster, after the fractions `done`."""
        assert self.week
        so_far = delivered.course_so_far(self.week.courses[player], self.candidates[player].rules, done)
        return [rows[0] | delivered.roster_columns(*so_far)]


def _load(settings: ProtonBedSettings, source: Source) -> Cohort:
    case_file = source.context.case_file
    if settings.calendar is None:
        return Cohort(list(read_cohort(settings, case_file, source).values()))
    week = read_week(settings, source, delivered.COLUMNS, CHANGE_THRESHOLD_GY)
    if replans := [row for listing in week.roster.patients.values() for row in listing.rows[1:]]:
        raise replans[0].error("from_date", "BED cannot be summed over two sets of plans. Keep one row a patient.")
    found = read_cohort(settings, case_file, source, [course.name for course in week.courses])
    delivered.warn_of_replans(week.courses, source)
    return Cohort([_on_course(found[course.name], course) for course in week.courses], week)


def _on_course(candidate: Candidate, course: Course) -> Candidate:
    rules = candidate.rules
    if not rules.min_total <= course.fractions <= rules.max_total:
        raise course.row.error("fractions", f"keep it within {rules.min_total} to {rules.max_total}.")
    return candidate.under_way(course.remaining, delivered.course_so_far(course, rules, course.carried)[1])


def _state(inputs: Inputs[ProtonBedSettings, Cohort]) -> Statement:
    patients, slots = inputs.data.patients, inputs.settings.slots
    metrics = {each.rules.metric for each in patients}
    value = f"tumour {next(iter(metrics))} BED" if len(metrics) == 1 and "Dmean" not in metrics else "tumour BED"
    terms = Terms(title="Proton slots by tumour BED", player="patient", item="slot", value=value, unit="Gy", digits=1)
    if week := inputs.data.needy_week:
        ranges = zip(patients, week.lower, week.upper, strict=True)
        players = [each.player(lower=lower, upper=upper) for each, lower, upper in ranges]
        return Statement(players, week.budget, terms, "max", linkage=week.linkage)
    assert slots is not None
    if slots < (needed := sum(each.lower for each in patients)):
        needy = ", ".join(f"{each.name} needs {each.lower}" for each in patients if each.lower)
        raise InputError(
            f"{inputs.context.case_file}: slots = {slots} is too few for every patient to have a schedule that "
            f"meets the limits and any target.min_bed_gy ({needy}). Raise slots to {needed}, or relax those."
        )
    return Statement([each.player() for each in patients], slots, terms, "max")


def _solve(curves: Curves[ProtonBedSettings, Cohort]) -> Solved:
    """Give each patient the slots that the schedule uses, which can be fewer than the engine set aside."""
    solution, week = curves.search(), curves.inputs.data.needy_week
    amounts = steady_amounts(week, curves, solution) if week else list(solution.amounts)
    shares = []
    for index, (name, patient) in enumerate(zip(curves.names, curves.inputs.data.patients, strict=True)):
        if (point := curves.known(index).get(amounts[index])) is None:
            shares.append(Share(name=name, amount=amounts[index], value=None))
            continue
        used = point.detail["proton_fractions"]
        if _meets_constraints(curves, [*amounts[:index], used, *amounts[index + 1 :]]):
            amounts[index] = used
        elif week:  # a timetable cannot book a day that the schedule has no fraction for
            raise InputError(
                f"{week.case_file}: a constraint books {amounts[index]} slots for {name}, whose best schedule uses "
                f"{used}. Demand proton fractions with min_proton in [[decisions]] instead."
            )
        else:
            text = f"A constraint holds {amounts[index]} slots, of which the schedule uses {used}."
            warn(text, patient.name)
        shares.append(
            Share(name=name, amount=amounts[index], value=point.value, detail=dict(schedule_detail(patient, point)))
        )
    return scheduled(week, curves, solution, shares) if week else Solved(curves, solution, shares)


def _meets_constraints(curves: Curves, amounts: list[int]) -> bool:
    return all(constraint.holds(np.array(amounts)) for constraint in curves.problem.constraints)


def _describe(solved: Solved[ProtonBedSettings, Cohort], what_if: WhatIf | None) -> Description:
    cohort = solved.inputs.data
    records = {
        each.name: patient_record(each, Point(share.value, share.detail), share.name)
        for each, share in zip(cohort.patients, solved.shares, strict=True)
        if share.value is not None
    }
    if cohort.week:
        prescriptions = [records[each.name].prescriptions if each.name in records else [] for each in cohort.patients]
        described = describe_week(solved, what_if, prescriptions=prescriptions)
    else:
        described = Description(dict(_baselines(solved)))
    weekly = described.analysis or BedAnalysis()
    found = {name: getattr(weekly, name) for name in weekly.model_fields_set}
    if what_if and solved.curves.may_evaluate:
        if any(len(each.scenarios) > 1 for each in cohort.patients):
            found["scenarios"] = list(_regrets(solved, list(records.values()), what_if))
        if any(record.bounds for record in records.values()):
            with suppress(InputError):
                found["pairing"] = _pairing(solved, what_if)
    for name, record in records.items():
        warn_of_schedule(record, name)
    return replace(
        described,
        analysis=(_WeekAnalysis if cohort.week else BedAnalysis)(**found),
        evidence=BedEvidence(patients=list(records.values())),
    )


class _WeekAnalysis(WeekAnalysis, BedAnalysis):
    pass


def _baselines(solved: Solved) -> Iterator[tuple[str, Sequence[int]]]:
    curves, lower, upper = solved.curves, list(solved.curves.problem.lower), solved.curves.problem.upper
    yield "Protons only where photons cannot meet the rules" if any(lower) else "Photons only", lower
    yield "Equal shares", curves.equal_shares()
    # Set aside a slot for every fraction of those who gain most from that, while slots last.
    curves.fetch((index, amount) for index, ends in enumerate(zip(lower, upper, strict=True)) for amount in ends)
    ends = [[curves.known(index).get(each[index]) for each in (lower, upper)] for index in range(len(lower))]
    gains = [most.value - least.value for least, most in ends if least and most]
    if len(gains) < len(ends):
        return
    amounts = lower
    for index in np.argsort(np.multiply(gains, curves.problem.weights), kind="stable")[::-1]:
        trial = [*amounts[:index], upper[index], *amounts[index + 1 :]]
        if sum(trial) <= curves.stated.budget and _meets_constraints(curves, trial) >= _meets_constraints(
            curves, amounts
        ):
            amounts = trial
    if _meets_constraints(curves, amounts):
        yield "Whole courses for the top patients", amounts


def _with_all(inputs: Inputs[ProtonBedSettings, Cohort], **changes: Any) -> Inputs:
    week = inputs.data.week and replace(inputs.data.week, needs_days=False, earlier=None)
    return replace(inputs, data=Cohort([replace(each, **changes) for each in inputs.data.candidates], week))


def _regrets(solved: Solved, records: list[BedPatient], what_if: WhatIf) -> Iterator[Regret]:
    patients = solved.inputs.data.patients
    for name in max((each.scenarios for each in patients), key=len):
        solved.inputs.context.progress(f"Planning for the scenario {name}")
        values_gy = [own.scenario_bed_gy.get(name, own.scenario_bed_gy[NOMINAL]) for own in records]
        prescribed = solved.curves.score(np.minimum(values_gy, [each.rules.max_bed_gy for each in patients]).tolist())
        inputs, found = _with_all(solved.inputs, only=name), dict[str, Any]()
        with suppress(InputError):  # a higher dose in the target can put even the gentlest schedule over the cap
            best = what_if(inputs)
            if best.solution.status != "stopped" and (best_gy := best.objective) is not None:
                found |= {"best_gy": best_gy, "regret_gy": max(best_gy - prescribed, 0.0), "amounts": best.amounts}
                if (same_gy := what_if(replace(inputs, amounts=tuple(solved.amounts))).objective) is not None:
                    found |= {"same_slots_gy": same_gy, "slots_regret_gy": max(best_gy - max(same_gy, prescribed), 0.0)}
        yield Regret(scenario=name, prescribed_gy=prescribed, **found)


def _pairing(solved: Solved, what_if: WhatIf) -> Pairing | None:
    best = what_if(_with_all(solved.inputs, hopeful=True))
    if best.solution.status == "stopped" or best.objective is None or solved.objective is None:
        return None
    return Pairing(objective_gy=best.objective, gain_gy=max(best.objective - solved.objective, 0), amounts=best.amounts)


def _sample(folder: Path) -> None:
    copy_sample("rtalloc.bed.sample", "case", folder)
    for number in range(1, SAMPLE_PATIENTS + 1):
        liver.write_voxel_table(folder / "patients" / f"L{number:02}", number, bin_gy=2.0)


def _demo(folder: Path, progress: Callable[[str], None]) -> None:
    copy_sample("rtalloc.bed.sample", "case", folder)
    case = (folder / "case.toml").read_text(encoding="utf-8")
    write_atomic(folder / "case.toml", case.replace("\nslots = 20", f"\nslots = {DEMO_SLOTS}") + DEMO_SENSITIVITY)
    for number in range(1, DEMO_PATIENTS + 1):
        progress(f"Generating synthetic patient {number} of {DEMO_PATIENTS}")
        liver.write_dicom(folder / "patients" / f"L{number:02}", number)


KIND = Kind(ProtonBedSettings, _load, _state, _solve, _describe, pages, CHECKS, _sample, _demo, population)
