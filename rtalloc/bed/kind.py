"""The `proton-bed` kind: a number of proton slots, shared out for the highest total tumour BED."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rtalloc.bed.candidate import Candidate
from rtalloc.bed.checks.result import CHECKS
from rtalloc.bed.describe import patient_record, schedule_detail, warn_of_schedule
from rtalloc.bed.load.cohort import read_cohort
from rtalloc.bed.pages.cohort import pages
from rtalloc.bed.questions import baselines, scenario_analysis
from rtalloc.bed.records import BedEvidence
from rtalloc.bed.sample.cases import write_demo, write_sample
from rtalloc.bed.settings import ProtonBedSettings
from rtalloc.bed.terms import bed_terms
from rtalloc.core.contract import Description, Kind, Solved, WhatIf
from rtalloc.core.curves import Curves
from rtalloc.core.inputs import Inputs, Source
from rtalloc.core.records.saved import Share
from rtalloc.core.statement import Statement
from rtalloc.errors import InputError
from rtalloc.notices import warn
from rtalloc.oracles.point import Point

Cohort = Sequence[Candidate]


def load(settings: ProtonBedSettings, source: Source) -> Cohort:
    return list(read_cohort(settings, source.context.case_file, source).values())


def state(inputs: Inputs[ProtonBedSettings, Cohort]) -> Statement:
    cohort = inputs.data
    slots = inputs.settings.slots
    assert slots is not None
    needed = sum(patient.lower for patient in cohort)
    if slots < needed:
        needs = ", ".join(f"{patient.name} needs {patient.lower}" for patient in cohort if patient.lower)
        raise InputError(
            f"{inputs.context.case_file}: slots = {slots} is too few for every patient to have a schedule that "
            f"meets the limits and any target.min_bed_gy ({needs}). Raise slots to {needed}, or relax those."
        )
    return Statement([patient.player() for patient in cohort], slots, bed_terms(cohort), "max")


def solve(curves: Curves[ProtonBedSettings, Cohort]) -> Solved:
    """Give each patient the slots that the schedule uses, which can be fewer than the engine set aside."""
    solution = curves.search()
    amounts = np.array(solution.amounts)
    shares = []
    for index, (name, patient) in enumerate(zip(curves.names, curves.inputs.data, strict=True)):
        set_aside = solution.amounts[index]
        point = curves.known(index).get(set_aside)
        if point is None:
            shares.append(Share(name=name, amount=set_aside, value=None))
            continue
        used = point.detail["proton_fractions"]
        amounts[index] = used
        if not all(constraint.holds(amounts) for constraint in curves.problem.constraints):
            amounts[index] = set_aside
            warn(f"A constraint holds {set_aside} slots, of which the schedule uses {used}.", patient.name)
        detail = dict(schedule_detail(patient, point))
        shares.append(Share(name=name, amount=int(amounts[index]), value=point.value, detail=detail))
    return Solved(curves, solution, shares)


def describe(solved: Solved[ProtonBedSettings, Cohort], what_if: WhatIf | None) -> Description:
    cohort = solved.inputs.data
    records = []
    for patient, share in zip(cohort, solved.shares, strict=True):
        if share.value is not None:
            records.append(patient_record(patient, Point(share.value, share.detail), share.name))
            warn_of_schedule(records[-1], patient.name)

    def with_every_patient(**changes: Any) -> Inputs:
        return replace(solved.inputs, data=[replace(patient, **changes) for patient in cohort])

    simpler_ways = dict(baselines(solved))
    analysis = scenario_analysis(solved, cohort, records, what_if, with_every_patient)
    return Description(simpler_ways, analysis, evidence=BedEvidence(patients=records))


KIND = Kind(ProtonBedSettings, load, state, solve, describe, pages, CHECKS, write_sample, write_demo)
