"""A solved centre as typed data and files."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from datetime import date
from functools import partial
from itertools import compress
from typing import Any

from tzlocal import get_localzone_name

from rtalloc.bed.describe import patient_record
from rtalloc.centre.analysis import questions
from rtalloc.centre.analysis.baselines import Baselines, centre_baselines
from rtalloc.centre.analysis.changes import signed_changes
from rtalloc.centre.analysis.doubts import warn_of_doubts
from rtalloc.centre.analysis.forecast import forecast_record, outbid
from rtalloc.centre.analysis.idle import idle_days, would_gain
from rtalloc.centre.analysis.prescriptions import signed_prescription
from rtalloc.centre.analysis.prolonged import prolonged_courses
from rtalloc.centre.analysis.promises import broken_promises
from rtalloc.centre.analysis.reasons import held_back
from rtalloc.centre.analysis.trials import Trials
from rtalloc.centre.book.events import Entry, Signed
from rtalloc.centre.booking.appointments import appointment_times
from rtalloc.centre.booking.problem import known_values
from rtalloc.centre.booking.solve import Booked, protons_by_plan
from rtalloc.centre.booking.starts import wait_cost
from rtalloc.centre.booking.treatment import Treatment
from rtalloc.centre.files.calendar import earlier_calendars
from rtalloc.centre.files.timetable import timetable_files
from rtalloc.centre.records.result import CentreAnalysis, CentreEvidence, CentrePatient
from rtalloc.centre.records.timetable import CLOCK_RESOURCE, Booking, Resource, Timetable
from rtalloc.core.contract import Description, Solved, WhatIf
from rtalloc.ntcp.describe import model_records, risk_record
from rtalloc.oracles.point import Point


def describe(
    solved: Solved, what_if: WhatIf | None, baselines_of: Callable[[Booked], Baselines] = centre_baselines
) -> Description:
    """Records that carry real names get their pseudonyms with the rest of the result."""
    assert isinstance(solved, Booked)
    caseload = solved.problem.caseload
    wanting = [i for i in range(len(solved.shares)) if would_gain(solved, i)]
    # A short form's take no search, so it has them without the analysis too.
    has_baselines = what_if or caseload.centre.settings.is_short_form
    baselines = dict(baselines_of(solved)) if has_baselines else {}
    found = _analysis(solved, what_if and Trials(solved, what_if), wanting)
    if what_if:
        _evaluate_for_pages(solved, baselines)
    is_wanting = set(wanting).__contains__
    patients = [_patient(solved, i, is_wanting(i)) for i in range(len(solved.shares))]
    to_promise = _to_promise(solved)
    timetable = _timetable(solved, patients, to_promise)
    analysis = CentreAnalysis(**found, signed_changes=signed_changes(caseload, timetable))
    evidence = CentreEvidence(
        entries=list(map(_without_calendar, caseload.centre.entries)),
        journal_length=caseload.centre.book.length,
        first_day=caseload.centre.first_day,
        roster_keys=list(caseload.centre.roster_keys.items()),
        is_default_journal=solved.inputs.context.journal is None,
        timetable=timetable,
        patients=patients,
        to_promise=to_promise,
        analysis=analysis,
        forecast=forecast_record(solved),
        has_reasons=what_if is not None,
        may_switch_less=not solved.has_fewest_switches,
        models=model_records(treatment.risks for treatment in caseload.treatments if treatment.risks),
    )
    warn_of_doubts(solved, evidence)
    is_pseudonymised = solved.curves.evaluator.pseudonyms is not None
    earlier = earlier_calendars(solved.inputs.context.out, caseload.centre.entries, is_pseudonymised)
    files = partial(timetable_files, timetable, earlier)
    return Description(baselines, analysis, evidence=evidence, slow_files=files)


def _analysis(solved: Booked, trials: Trials | None, wanting: Sequence[int]) -> dict[str, Any]:
    found: dict[str, Any] = {
        "prolonged": prolonged_courses(solved, trials),
        "broken_promises": broken_promises(solved.problem, solved.timetable.counts),
        "idle": list(idle_days(solved, wanting)),
        "decisions": list(questions.priced_decisions(solved, trials)),
    }
    if trials:
        caseload = solved.problem.caseload
        slot = zip(caseload.centre.settings.resources, questions.slot_size(caseload).tolist(), strict=True)
        found["held"] = held_back(trials, wanting)
        found["untested"] = trials.untested
        found["one_more_slot"] = list(questions.one_more_slot(trials))
        found["slot"] = {resource: amount for resource, amount in slot if amount}
        found["worth_ranges"] = list(questions.worth_ranges(trials))
        found["robustness"] = questions.dose_robustness(trials)
    return found


def _evaluate_for_pages(solved: Booked, baselines: Mapping[str, Sequence[int]]) -> None:
    """Learn the BEDs of the baselines, and of each patient's nearest allowed count either way."""
    points = [point for amounts in baselines.values() for point in enumerate(amounts)]
    for i in solved.problem.beds:
        points += [(i, count) for count in solved.curves.nearest_allowed(i, solved.shares[i].amount)]
    solved.search.evaluate(points)


def _to_promise(solved: Booked) -> dict[str, int]:
    caseload = solved.problem.caseload
    firm_until = caseload.conditions.firm_until
    return {
        share.name: treatment.course.delivered_proton + count
        for share, treatment, count in zip(solved.shares, caseload.treatments, solved.firm.counts.tolist(), strict=True)
        if treatment.course.days and _is_firm(treatment, firm_until)
    }


def _is_firm(treatment: Treatment, firm_until: date) -> bool:
    """A promise stands even if the course's first day has since moved out of the firm days."""
    return bool(treatment.past.fractions or treatment.promised) or treatment.course.days[0] < firm_until


def _without_calendar(entry: Entry) -> Entry:
    if not isinstance(entry.event, Signed):
        return entry
    return entry.model_copy(update={"event": entry.event.model_copy(update={"calendar": None})})


def _patient(solved: Booked, i: int, would_gain: bool) -> CentrePatient:
    share = solved.shares[i]
    caseload = solved.problem.caseload
    treatment = caseload.treatments[i]
    course = treatment.course
    bed = solved.problem.beds.get(i)
    gain, whole_gain = _gains(solved, i)
    risks = schedule = None
    if treatment.risks:
        risks = risk_record(share.name, treatment.risks, protons_by_plan(solved.problem, solved.timetable, i))
    if bed and share.value is not None:
        schedule = patient_record(bed.candidate, solved.search.bed(i, share.amount), share.name)
    return CentrePatient(
        name=share.name,
        key=treatment.patient.key,
        course=treatment.patient.rule,
        start=course.start,
        withdrawn=treatment.withdrawn,
        is_finished=not course.days and treatment.past.last_day < course.today,
        prior_fractions=len(treatment.past.prior),
        past=bed.past if bed else treatment.past.days,
        signed_dates=treatment.signed,
        promised_proton=treatment.promised,
        most_proton=course.delivered_proton + course.usable_days,
        open_days=treatment.open_days,
        barring_closures=course.closures_that_bar_protons,
        waited_days=len(treatment.waited),
        latest_start=treatment.patient.listing.latest_start,
        wait_cost=wait_cost(caseload.centre, treatment) if treatment.patient.listing.latest_start else 0,
        stays_on_photons=caseload.stays_on_photons(treatment),
        unmet=caseload.centre.unmet.get(treatment.name),
        lapsed_extras=dict(treatment.lapsed_extras),
        outbid=outbid(solved, i),
        is_overtaken=treatment.overtaken is not None,
        would_gain=would_gain,
        gain=gain,
        whole_gain=whole_gain,
        risks=risks,
        bed=schedule,
        signed_prescription=signed_prescription(bed, schedule) if bed and schedule else None,
        no_further_protons_gy=bed.base_gy if bed else None,
        unusable=solved.search.unusable(i),
    )


def _gains(solved: Booked, i: int) -> tuple[float | None, float | None]:
    """Return what the booked protons gain over none, and what protons on every day would. None is not known."""
    treatment = solved.problem.caseload.treatments[i]
    bed = solved.problem.beds.get(i)
    if bed:
        without = bed.value_of(Point(bed.base_gy)).value
        whole_course = solved.curves.known(i).get(treatment.course.remaining)
        with_all = whole_course.value if whole_course else None
    else:
        values = known_values(treatment)
        without = values[0]
        with_all = values[-1]
    booked = solved.shares[i].value
    gain = solved.curves.gain
    return None if booked is None else gain(without, booked), None if with_all is None else gain(without, with_all)


def _stated_pins(treatment: Treatment) -> list[date]:
    course = treatment.course
    return [] if treatment.patient.rule == "proton-only" else sorted(course.pinned.difference(course.proton_pairs))


def _second_dates(treatment: Treatment) -> list[date]:
    days = Counter(treatment.course.days)
    return [day for day, count in days.items() if count + treatment.past.recorded_days[day] > 1]


def _timetable(solved: Booked, patients: Sequence[CentrePatient], to_promise: Mapping[str, int]) -> Timetable:
    caseload = solved.problem.caseload
    conditions = caseload.conditions
    settings = caseload.centre.settings
    today = caseload.centre.today
    protons = zip(caseload.treatments, solved.timetable.protons.tolist(), strict=True)
    times = appointment_times(caseload, {own.name: list(compress(caseload.days, marks)) for own, marks in protons})
    bookings = [
        Booking(
            **{key: value for key, value in share.detail.items() if key in Booking.model_fields},
            name=share.name,
            start=treatment.course.start,
            fractions=treatment.course.fractions,
            pinned_dates=_stated_pins(treatment),
            uses={
                name: use for name, use in zip(settings.resources, treatment.patient.uses.tolist(), strict=True) if use
            },
            prescriptions=record.bed.prescriptions if record.bed and not treatment.patient.listing.replan_dates else [],
            had_protons_today=(today, "proton") in treatment.past.given,
            recorded_today=treatment.past.recorded_days[today],
            second_dates=_second_dates(treatment),
            after_closing=times.after_closing.get(treatment.name, []),
            promised=bool(to_promise.get(share.name)),
            # A UID is made from the key, so a pseudonym stands in for it.
            key=record.key if share.name == treatment.name != record.key else None,
            room=conditions.clock.room(treatment.patient),
            proton_times=times.starts.get(treatment.name, []),
            earliest_time=treatment.patient.listing.earliest_time,
            latest_time=treatment.patient.listing.latest_time,
        )
        for share, treatment, record in zip(solved.shares, caseload.treatments, patients, strict=True)
    ]
    resources = [
        Resource(
            name=name,
            capacity=[conditions.capacity(day)[place] for day in caseload.dates],
            reserve=list(dict(zip(caseload.days, caseload.reserve[:, place].tolist(), strict=True)).values()),
        )
        for place, name in enumerate(settings.resources)
    ]
    gantry = conditions.gantry
    uses = [treatment.patient.uses for treatment in caseload.treatments]
    last_day = max(caseload.days, default=today)
    return Timetable(
        today=today,
        firm_until=conditions.firm_until,
        opens_at=settings.rooms.get(CLOCK_RESOURCE),
        past_until=times.past_until,
        time_zone=(settings.calendar.time_zone or get_localzone_name()) if times.starts else None,
        keeps_times=True,
        given_today_min=dict(zip(settings.resources, conditions.used_today, strict=True)).get(CLOCK_RESOURCE, 0),
        days=caseload.dates,
        downtime=[day for day in caseload.dates if all(gantry.is_down(day, own) for own in uses)],
        holidays=sorted(day for day in gantry.holidays if today <= day < last_day and not gantry.is_open(day)),
        resources=resources,
        bookings=bookings,
    )
