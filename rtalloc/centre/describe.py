"""A solved centre as typed data and files."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rtalloc.bed.describe import patient_record, warn_of_schedule
from rtalloc.centre.analysis.idle import idle_days, would_gain
from rtalloc.centre.analysis.promises import broken_promises
from rtalloc.centre.analysis.questions import Questions
from rtalloc.centre.book.events import Entry, Signed
from rtalloc.centre.booking.caseload import Plan
from rtalloc.centre.booking.pool import curve
from rtalloc.centre.booking.solve import Booked, by_plan
from rtalloc.centre.files.earlier import earlier_calendars
from rtalloc.centre.files.timetable import timetable_files
from rtalloc.centre.maths.calendar import ROUNDING
from rtalloc.centre.maths.search import Effort, best_timetable
from rtalloc.centre.pages.attention import spell_broken, spell_idle
from rtalloc.centre.records.result import CentreAnalysis, CentreEvidence, CentrePatient
from rtalloc.centre.records.timetable import CLOCK_RESOURCE, Booking, Resource, Timetable
from rtalloc.core.contract import Description, Solved, WhatIf
from rtalloc.formats.spelling import spell_days, spell_some
from rtalloc.notices import warn
from rtalloc.ntcp.describe import model_records, risk_record


def describe(solved: Solved, what_if: WhatIf | None) -> Description:
    """Records that carry real names get their pseudonyms with the rest of the result."""
    assert isinstance(solved, Booked)
    pool, curves = solved.search.pool, solved.curves
    plan, centre = pool.plan, pool.plan.centre
    wanting = [i for i in range(len(plan.places)) if would_gain(solved, i)]
    questions, baselines = Questions(solved, what_if), dict(_baselines(solved) if what_if else ())
    found: dict[str, Any] = {
        "broken_promises": list(broken_promises(plan, pool.calendar, solved.timetable.counts)),
        "idle": list(idle_days(solved, wanting)),
        "decisions": list(questions.decisions()),
    }
    if what_if:
        found["held"] = questions.held(wanting)
        found |= {"worth_ranges": list(questions.worth_ranges()), "robustness": questions.robustness()}
        found["untested"] = questions.untested
        nearest = [(i, k) for i in pool.beds for k in _neighbours(curves.allowed(i), solved.amounts[i])]
        solved.search.evaluate([*nearest, *(point for way in baselines.values() for point in enumerate(way))])
    analysis = CentreAnalysis(**found)
    patients = [_patient(solved, i, i in wanting) for i in range(len(plan.places))]
    to_promise = {
        share.name: place.course.delivered_proton + share.amount
        for share, place in zip(solved.shares, plan.places, strict=True)
        if place.course.days and (place.past.fractions or place.course.days[0] < plan.firm_until)
    }
    timetable = _timetable(solved, patients, to_promise)
    evidence = CentreEvidence(
        entries=list(map(_without_calendar, centre.entries)),
        is_default_journal=solved.inputs.context.journal is None,
        timetable=timetable,
        patients=patients,
        to_promise=to_promise,
        models=model_records(place.risks for place in plan.places if place.risks),
    )
    signed = [each.event.calendar_ics.encode() for each in centre.entries if isinstance(each.event, Signed)]
    earlier = [*earlier_calendars(solved), *filter(None, () if curves.evaluator.pseudonyms else signed[-1:])]
    _notices(plan, analysis, timetable)
    _journal_notices(solved)
    for i in sorted(pool.bed_courses.keys() - pool.beds.keys()):
        text = "The course is over, and its doses lie outside the BED case's limits. Check those that were recorded."
        warn(text, plan.places[i].patient.name, "high")
    for place, record in zip(plan.places, patients, strict=True):
        if record.bed:
            warn_of_schedule(record.bed, place.patient.name)
    return Description(baselines, analysis, evidence=evidence, slow_files=lambda: timetable_files(timetable, earlier))


def _neighbours(allowed: list[int], amount: int) -> list[int]:
    return [k for k in allowed if k < amount][-1:] + [k for k in allowed if k > amount][:1]


def _without_calendar(entry: Entry) -> Entry:
    if not isinstance(entry.event, Signed):
        return entry
    return entry.model_copy(update={"event": entry.event.model_copy(update={"calendar_ics": ""})})


def _baselines(solved: Booked) -> Iterator[tuple[str, list[int]]]:
    """Each keeps the demands and as many promised fractions, and then adds whole courses while they fit."""
    search, calendar = solved.search, solved.search.calendar
    fewest = np.broadcast_to(np.arange(len(calendar.days) + 1.0), (len(solved.shares), len(calendar.days) + 1))
    base = best_timetable(calendar, fewest, effort=Effort(tolerance=0.5, seconds=0), tidy=False)
    assert base is not None
    yield "Only what is demanded or promised", base.counts.tolist()
    everyone, costs = np.arange(len(fewest)), search.costs(hopeful=False)
    gains = costs[everyone, base.counts] - costs[everyone, calendar.upper]
    orders = {
        "Whole courses, first come, first served": calendar.treated.argmax(axis=1) if calendar.days else everyone,
        "Whole courses, largest gain first": -gains,
    }
    for label, order in orders.items():
        protons = base.protons.copy()
        for i in (i for i in np.argsort(order, kind="stable") if gains[i] > 0):
            trial, more = protons.copy(), np.flatnonzero(calendar.within_reach[i] & ~protons[i])
            trial[i, more[: calendar.upper[i] - protons[i].sum()]] = True
            protons = trial if (calendar.load(trial) <= calendar.capacity + ROUNDING).all() else protons
        yield label, protons.sum(axis=1).tolist()


def _patient(solved: Booked, i: int, would_gain: bool) -> CentrePatient:
    search, share = solved.search, solved.shares[i]
    place, bed = search.pool.plan.places[i], search.pool.beds.get(i)
    if bed:
        whole = solved.curves.known(i).get(place.course.remaining)
        none, most = 0.0, whole.value if whole else None
    else:
        none, most = curve(place)[0], curve(place)[-1]
    has_schedule = bed and share.value is not None
    return CentrePatient(
        name=share.name,
        course=place.patient.rule,
        start=place.course.start,
        withdrawn=place.withdrawn,
        brought=place.past.brought,
        past=bed.past if bed else place.past.days,
        signed_dates=place.signed,
        most_proton=place.course.delivered_proton + sum(day not in place.course.closed for day in place.course.allowed),
        open_days=place.open_days,
        is_overtaken=place.overtaken is not None,
        would_gain=would_gain,
        gain=None if share.value is None else none - share.value,
        whole_gain=None if most is None else none - most,
        risks=risk_record(share.name, place.risks, by_plan(search.pool, solved.timetable, i)) if place.risks else None,
        bed=patient_record(bed.candidate, search.bed(i, share.amount), share.name) if bed and has_schedule else None,
        no_further_protons_gy=bed.base_gy if bed else None,
        unusable=search.unusable(i),
    )


def _timetable(solved: Booked, patients: Sequence[CentrePatient], to_promise: dict[str, int]) -> Timetable:
    plan, settings = solved.search.pool.plan, solved.inputs.settings
    bookings = [
        Booking(
            **{key: value for key, value in share.detail.items() if key in Booking.model_fields},
            name=share.name,
            start=place.course.start,
            fractions=place.course.fractions,
            pinned_dates=[] if record.course == "proton-only" else sorted(place.course.pinned),
            uses={name: use for name, use in zip(settings.resources, place.patient.uses.tolist(), strict=True) if use},
            prescriptions=record.bed.prescriptions if record.bed else [],
            had_protons_today=(plan.centre.today, "proton") in place.past.given,
            promised=bool(to_promise.get(share.name)),
        )
        for share, place, record in zip(solved.shares, plan.places, patients, strict=True)
    ]
    resources = [
        Resource(
            name=name,
            capacity=[plan.capacity(day)[at] for day in plan.days],
            reserve=[plan.gantry.reserve(day)[at] for day in plan.days],
        )
        for at, name in enumerate(settings.resources)
    ]
    return Timetable(
        today=plan.centre.today,
        firm_until=plan.firm_until,
        opens_at=settings.calendar.opens_at,
        given_today_min=dict(zip(settings.resources, plan.used_today, strict=True)).get(CLOCK_RESOURCE, 0),
        days=plan.days,
        resources=resources,
        bookings=bookings,
    )


def _notices(plan: Plan, analysis: CentreAnalysis, timetable: Timetable) -> None:
    for each in analysis.broken_promises:
        warn(spell_broken(each, own_page=True), player=each.name, severity="high", topic="promises")
    for place in plan.places:
        name, course = place.patient.name, place.course
        for text in course.warnings():
            warn(text, name)
        if asked := place.overtaken:
            lost = [f"{asked.min_proton} proton fractions in the course"] * bool(asked.min_proton)
            lost += [f"protons on {spell_days(asked.pinned_dates)}"] * bool(asked.pinned_dates)
            text = f"A decision asks for {' and '.join(lost)}, which the days no longer allow. The rest of it holds."
            warn(text, player=name, severity="high")
        if place.waits:
            text = f"No treatment on {spell_days(place.waits)}: other protons-only courses leave no room."
            warn(f"{text} The course runs longer.", player=name, severity="high")
        if (stated := place.patient.listing.delivered_proton or 0) > course.delivered_proton:
            text = (
                f"The roster gives {stated} proton fractions as delivered, but {course.delivered_proton} are counted."
            )
            warn(f"{text} Record the others.", player=name, severity="high")
        if course.days and not place.open_days and (place.patient.uses > plan.gantry.usual).any():
            warn("One proton fraction takes more than a whole day holds. Check its uses.", player=name)
        if days := [each.day for each in place.past.days if not each.confirmed]:
            text = f"What was delivered is unconfirmed for {spell_days(days)}. Record it."
            warn(text, player=name, topic="unconfirmed")
    for text, is_large in spell_idle(analysis.idle, timetable):
        warn(text, severity="medium" if is_large else "low", topic="idle")


def _journal_notices(solved: Booked) -> None:
    centre, journal = solved.inputs.data, solved.inputs.context.journal
    if journal and not centre.entries:
        warn("The journal that was named holds no event. If it should, check its path.", severity="low")
    for sign in centre.history.signs[-1:]:
        ends = {name: max(days) for name, days in sign.proton_dates.items() if days and name not in centre.patients}
        if gone := [name for name, end in ends.items() if centre.today <= end and name not in centre.history.withdrawn]:
            text = (
                f"Signed for protons from today on, but no longer on the roster: {spell_some(gone)}. Restore the rows."
            )
            warn(text, severity="high")
    if late := [each.number for each in centre.entries if each.seen and each.seen.today > centre.today]:
        text = f"The journal runs past today, {centre.today}, from event {late[0]} on. Check the case's date."
        warn(text, severity="high")
