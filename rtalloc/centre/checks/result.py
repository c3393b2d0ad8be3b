"""The second check of a centre's result, in order."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import date
from functools import partial
from typing import Any

from rtalloc.bed.settings import BedRules
from rtalloc.centre.checks.appointments import time_faults, unlisted_changes
from rtalloc.centre.checks.course import Course
from rtalloc.centre.checks.extras import second_fraction_faults
from rtalloc.centre.checks.forecast import forecast_differences
from rtalloc.centre.checks.journal import check_journal, left_out
from rtalloc.centre.checks.optimum import least_objective
from rtalloc.centre.checks.past import past_differences
from rtalloc.centre.checks.prolonged import prolongation_faults
from rtalloc.centre.checks.rebuilt import RebuiltCentre
from rtalloc.centre.checks.timetable import file_differences
from rtalloc.centre.checks.values import check_values
from rtalloc.centre.records.result import CentreEvidence
from rtalloc.centre.records.timetable import Booking, Timetable
from rtalloc.centre.settings.case import ClinicSettings
from rtalloc.core.checks.check import Check, Checks, close, compared, skipped, trusted
from rtalloc.core.records.saved import Saved
from rtalloc.formats.plain import plain
from rtalloc.formats.spelling import spell_some


def checks_for(keys: type[ClinicSettings]) -> Checks:
    return Checks(
        values=lambda saved: _checks(RebuiltCentre(saved, keys)),
        problem=_problem,
        gives_back=issubclass(keys, BedRules),
        least_objective=partial(_least_objective, keys),
    )


def _problem(settings: dict[str, Any]) -> dict[str, Any]:
    goal = "max" if settings["kind"] == "proton-bed" else "min"
    return {"goal": goal, "spend": "at-most", "padded": False, "calendar": True}


def _least_objective(keys: type[ClinicSettings], saved: Saved, costs: list[Any]) -> float:
    return least_objective(RebuiltCentre(saved, keys), costs)


def _checks(centre: RebuiltCentre) -> Iterator[Check]:
    saved = centre.saved
    evidence = centre.evidence
    if evidence:
        yield check_journal(centre, evidence)
    yield compared("Every course that is left out is over", left_out(centre))
    past = past_differences(centre.days, centre.courses)
    yield compared("The past is what was recorded, or else signed or assumed", past)
    if any(course.carried_over for course in centre.courses):
        yield trusted("Fractions and doses that came from an earlier result", "Neither roster nor journal holds them.")
    yield compared("Every fraction lies in its course, and keeps the course's rules", _breaches(centre))
    yield compared(
        "Each second fraction of a day is in the journal", second_fraction_faults(centre.days, centre.courses)
    )
    yield compared("A course begins late only within its window, as signed, or for lack of room", centre.late_starts)
    if evidence:
        yield from _forecast_and_trust(centre, evidence)
        late = prolongation_faults(centre.days, centre.courses, evidence.analysis.prolonged)
        yield compared("Each course's prolongation is as stated, with an alert past its limit", late)
    yield compared("The proof covers every count that the rules and the days permit", _uncovered_counts(centre))
    yield compared("No day exceeds any resource", _overloads(centre))
    if evidence and evidence.to_promise is not None:
        yield compared("The promises are the signed ones, and each broken one is named", _promises(centre, evidence))
    timetable = evidence.timetable if evidence else _booked_timetable(centre)
    yield compared("The saved timetable is the shares' on the case's calendar", _record_differences(centre))
    if evidence and timetable.keeps_times:
        booked = (centre.hours, centre.courses, timetable.bookings)
        yield compared("Times lie within their hours, do not overlap, and move only if forced", time_faults(*booked))
        changes = unlisted_changes(*booked, evidence.analysis.signed_changes)
        yield compared("All that differs from the signed timetable is listed", changes)
    subject = "The exported sheets and calendar are the timetable"
    if saved.case.pseudonymised:
        yield skipped(subject, "They hold pseudonyms. Their hashes are checked.")
    else:
        yield compared(subject, file_differences(saved.folder, timetable))
    yield from check_values(centre)
    yield trusted("The choice among equally good days", "Which days are taken or kept changes no value.")


def _forecast_and_trust(centre: RebuiltCentre, evidence: CentreEvidence) -> Iterator[Check]:
    forecast = evidence.forecast
    yield compared("The forecast is the case's, and what is not lent fits", forecast_differences(centre, forecast))
    if forecast:
        yield trusted(
            "The typical patients, and a rate from the book", "The worth of minutes is derived from them anew."
        )
    if any(record.latest_start and record.waited_days for record in evidence.patients):
        yield trusted("The choice of a start within its window", "The proof is for the starts as they were chosen.")
    if any(course.twice or (course.record and course.record.lapsed_extras) for course in centre.courses):
        yield trusted("Whether a second fraction is possible, and its modality", "The proof is for them as booked.")
    unmet = [record.name for record in evidence.patients if record.unmet]
    if unmet:
        yield trusted(f"That the need of {spell_some(unmet)} cannot be met", "The proof is for the others' timetable.")


def _breaches(centre: RebuiltCentre) -> Iterator[str]:
    for course in centre.courses:
        name = course.name
        amount = course.share.amount
        booked = set(course.booked)
        if not len(course.booked) == len(booked) + len(course.pairs) == amount:
            yield f"{name}: an amount of {amount}, with {len(course.booked)} dates, {len(booked)} distinct."
        for day in sorted(booked - course.allowed):
            yield f"{name}: {day} is not a remaining day of the course that is open to protons."
        required = course.pinned | course.together if booked and not course.owed else course.pinned
        for day in sorted(required - booked):
            yield f"{name}: {day} must be on protons, and is not."
        if course.photon_days != list((Counter(course.days) - Counter(course.booked)).elements()):
            yield f"{name}: the photon dates are not the rest of the course."
        if amount not in course.counts:
            yield f"{name}: {amount} proton fractions to come, where the rules permit {course.counts}."


def _uncovered_counts(centre: RebuiltCentre) -> Iterator[str]:
    """A BED patient's dose limits can raise the lowest count, so only the highest is compared."""
    pinned: dict[date, list[Course]] = defaultdict(list)
    for course in centre.courses:
        for day in course.pinned:
            pinned[day].append(course)
    for course, player in zip(centre.courses, centre.saved.case.problem.players, strict=True):
        within_reach = {day for day in course.allowed - course.pinned if centre.fit(day, [*pinned[day], course])}
        within_reach |= course.pinned
        if course.together <= within_reach:
            fewest = 0 if course.owed else len(course.together)  # a whole course has all these days, or none
            counts = [count for count in course.counts if fewest <= count <= len(within_reach) + len(course.pairs)]
            if counts and player.upper < counts[-1]:
                span = f"{player.lower} to {player.upper}"
                yield f"{course.name}: the proof is for {span}, where the rules permit {counts}."


def _overloads(centre: RebuiltCentre) -> Iterator[str]:
    for day in sorted({day for course in centre.courses for day in course.booked}):
        users = [course for course in centre.courses if day in course.booked]
        if not centre.fit(day, users):
            yield f"{day} cannot hold {', '.join(course.name for course in users)}."


def _promises(centre: RebuiltCentre, evidence: CentreEvidence) -> Iterator[str]:
    broken = centre.saved.result.analysis["broken_promises"]
    if broken != plain(evidence.analysis.broken_promises):
        yield "The pages' broken promises are not those of result.json."
    named = {promise["name"]: promise["lost_proton"] for promise in broken}
    to_promise = {}
    for course, record in zip(centre.courses, evidence.patients, strict=True):
        detail = course.share.detail
        is_promised_so = detail["promised_proton"] == record.promised_proton == course.promised
        is_lost_so = detail["lost_proton"] == named.get(course.name, 0) == course.lost
        if not (is_promised_so and is_lost_so):
            yield f"{course.name}: {course.promised} were promised and {course.lost} are lost, which was not saved so."
        if course.days and (course.given or course.promised or course.days[0] < evidence.timetable.firm_until):
            to_promise[course.name] = course.delivered + course.share.amount - course.lent
    if to_promise != evidence.to_promise:
        yield "What signing would promise is not the totals of those who have begun or soon will."


def _bookings(centre: RebuiltCentre) -> list[Booking]:
    """Only the proton dates are the result's."""
    return [
        Booking(
            name=course.name,
            diagnosis=course.share.detail.get("diagnosis", ""),
            fractions=len(course.given) + len(course.days),
            delivered_proton=course.delivered,
            delivered_photon=len(course.given) - course.delivered,
            proton_dates=course.booked,
            lent_proton=course.lent,
            photon_dates=course.share.detail["photon_dates"],
            uses={resource: use for resource, use in course.uses.items() if use},
        )
        for course in centre.courses
    ]


def _booked_timetable(centre: RebuiltCentre) -> Timetable:
    """Stand in for a timetable that the result does not hold, as far as the exported files are compared with it."""
    return Timetable(today=centre.today, firm_until=centre.today, days=[], resources=[], bookings=_bookings(centre))


def _record_differences(centre: RebuiltCentre) -> Iterator[str]:
    analysis = centre.saved.result.analysis
    days = sorted({day for course in centre.courses for day in course.days})
    if centre.settings.is_short_form:
        [slots] = centre.settings.resources
        calendar = {"week": str(centre.today), "slots": {str(day): centre.bookable(day, slots) for day in days}}
        if any(analysis["calendar"][key] != value for key, value in calendar.items()):
            yield "The saved week or its slots are not the case's."
    if centre.evidence is None:
        return
    timetable = centre.evidence.timetable
    if "timetable" in analysis and Timetable.model_validate(analysis["timetable"]) != timetable:
        yield "The pages' timetable is not that of result.json."
    if (timetable.today, timetable.days) != (centre.today, days):
        yield "The saved timetable's days are not the case's."
    for resource in timetable.resources:
        if not all(map(close, resource.bookable, (centre.bookable(day, resource.name) for day in timetable.days))):
            yield f"The saved capacity of {resource.name} is not the case's."
    for stated, own in zip(timetable.bookings, _bookings(centre), strict=True):
        keys = [key for key, value in own.set_fields().items() if getattr(stated, key) != value]
        if keys:
            yield f"{own.name}: the saved timetable differs in {', '.join(keys)}."
