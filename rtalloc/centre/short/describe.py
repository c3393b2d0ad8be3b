"""A short form's `analysis` in result.json: the centre's, with the fields that are laid out for equal slots."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

from rtalloc.bed.questions import scenario_analysis
from rtalloc.bed.records import BedAnalysis
from rtalloc.centre.analysis.baselines import slot_baselines
from rtalloc.centre.analysis.trials import Trials
from rtalloc.centre.booking.solve import Booked
from rtalloc.centre.describe import describe as describe_centre
from rtalloc.centre.records.reasons import Cause, CauseType
from rtalloc.centre.records.result import CentreEvidence, DecisionRecord
from rtalloc.centre.records.short import CalendarRecord, DecisionPrice, IdlePatient, ShortAnalysis
from rtalloc.centre.settings.short import UNNAMED
from rtalloc.core.contract import Description, Solved, WhatIf
from rtalloc.core.inputs import Inputs
from rtalloc.formats.spelling import spell_days


def describe(solved: Solved, what_if: WhatIf | None) -> Description:
    description = describe_centre(solved, what_if, slot_baselines)
    evidence = description.evidence
    assert isinstance(solved, Booked)
    assert isinstance(evidence, CentreEvidence)
    analysis = evidence.analysis
    fields: dict[str, Any] = analysis.set_fields() | {
        "calendar": _calendar(solved, evidence),
        "timetable": evidence.timetable,
        "idle": list(_idle_patients(evidence)),
        "decisions": list(map(_price, analysis.decisions)),
        "gain_no_more": [patient.name for patient in evidence.patients if not patient.would_gain],
    }
    if evidence.has_reasons:
        fields["held_back"] = fields.pop("held")
    if solved.inputs.data.settings.maximises_bed:
        fields |= _scenarios(solved, evidence, what_if).set_fields()
    else:
        in_objective = solved.inputs.data.settings.diagnoses[UNNAMED].endpoints or {}
        fields["models"] = list(dict.fromkeys([*in_objective, *(model.name for model in evidence.models)]))
    return replace(description, analysis=ShortAnalysis(**fields))


def _calendar(solved: Booked, evidence: CentreEvidence) -> CalendarRecord:
    timetable = evidence.timetable
    return CalendarRecord(
        week=timetable.today,
        slots=dict(zip(map(str, timetable.days), map(int, timetable.resources[0].bookable), strict=True)),
        fewest_switches_proved=solved.has_fewest_switches,
        past_treatment_days=list(solved.inputs.data.book.past_treatment_days),
    )


def _idle_patients(evidence: CentreEvidence) -> Iterator[IdlePatient]:
    """The idle days, patient by patient."""
    kept_out: dict[str, dict[date, Cause]] = {patient.name: {} for patient in evidence.patients}
    for idle in evidence.analysis.idle:
        for name, rule in idle.kept_out.items():
            if rule:
                kept_out[name][idle.day] = _cause(rule, name, evidence.analysis.decisions)
    for name, causes in kept_out.items():
        if causes:
            yield IdlePatient(name=name, days=list(causes), causes=list(dict.fromkeys(causes.values())))


def _cause(rule: CauseType, name: str, decisions: Sequence[DecisionRecord]) -> Cause:
    """A decision keeps a patient out by a maximum or by blocked days."""
    if rule != "decision":
        return Cause(type=rule)
    place = max(
        place
        for place, decision in enumerate(decisions)
        if decision.name == name and (decision.demands.max_proton is not None or decision.demands.blocked_dates)
    )
    return Cause(type=rule, patient=name, decision=place, event=decisions[place].event)


def _price(decision: DecisionRecord) -> DecisionPrice:
    demands = [
        f"{key} = {spell_days(value) if isinstance(value, list) else value}"
        for key, value in decision.demands.model_dump(exclude_defaults=True).items()
    ]
    return DecisionPrice.model_validate(dict(decision) | {"demands": "; ".join(demands)})


def _scenarios(solved: Booked, evidence: CentreEvidence, what_if: WhatIf | None) -> BedAnalysis:
    patients = solved.inputs.data.patients
    records = [patient.bed for patient in evidence.patients if patient.bed]
    if what_if is None or len(records) < len(patients):
        return BedAnalysis()

    def with_every_patient(**changes: Any) -> Inputs:
        changed = {name: replace(own, bed=own.bed and replace(own.bed, **changes)) for name, own in patients.items()}
        return Trials(solved, what_if).inputs_with(patients=changed)

    cohort = [course.candidate for course in solved.problem.beds.values()]
    return scenario_analysis(solved, cohort, records, what_if, with_every_patient)
