"""The second check of a centre's result."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from rtalloc.bed.checks.schedules import Claim, check_schedules, roster_course
from rtalloc.centre.book.events import recorded_fractions
from rtalloc.centre.checks import past
from rtalloc.centre.checks.books import Books, Course
from rtalloc.centre.checks.optimum import Options, least_cost, plan_on
from rtalloc.centre.checks.timetable import file_differences
from rtalloc.centre.records.result import CentreAnalysis
from rtalloc.core.checks.check import Check, Checks, close, compared, skipped, trusted
from rtalloc.core.records.saved import Saved
from rtalloc.formats.plain import plain
from rtalloc.ntcp.checks.risks import Evidence, check_risks, read_models, weighted_sums

BedSettings = Callable[[Path, str | None], Any]


def checks(bed_settings: BedSettings) -> Checks:
    """`bed_settings` reads a BED case in a code page."""
    problem = {"goal": "min", "spend": "at-most", "padded": False, "calendar": True}
    return Checks(partial(_values, bed_settings), lambda settings: problem, least_objective=_least_objective)


def _values(bed_settings: BedSettings, saved: Saved) -> Iterator[Check]:
    books = Books(saved)
    yield past.check_journal(saved, books)
    yield compared("The past is what was recorded, or else signed or assumed", past.differences(books))
    yield compared("Every fraction lies in its course, and keeps the course's rules", _breaches(books))
    yield compared("No day exceeds any resource", _overloads(books))
    yield compared("The promises are the signed ones, and each broken one is named", _promises(saved, books))
    yield compared("The saved timetable is the shares' on the case's calendar", _record(saved, books))
    subject = "The exported sheets and calendar are the timetable"
    if saved.case.pseudonymised:
        yield skipped(subject, "They hold pseudonyms. Their hashes are checked.")
    else:
        yield compared(subject, file_differences(saved.folder, books.evidence.timetable))
    if patients := [_risks(saved, books, course) for course in books.courses if course.diagnosis["endpoints"]]:
        yield from check_risks(saved, patients)[0]
    for diagnosis in books.settings["diagnoses"].values():
        if own := [course for course in books.courses if course.diagnosis is diagnosis and course.has_schedule]:
            case_file = saved.path(diagnosis["bed"])
            yield from check_schedules(
                plain(bed_settings(case_file, books.settings["encoding"])), case_file.parent, list(map(_schedule, own))
            )
    yield compared("The other terms follow from the exchange rate, or are 0", _terms(saved, books))
    yield trusted("The choice among equally good days", "Which signed dates are kept changes no value.")


def _breaches(books: Books) -> Iterator[str]:
    for course in books.courses:
        name, amount, booked = course.name, course.share.amount, set(course.booked)
        if not len(course.booked) == len(booked) == amount:
            yield f"{name}: an amount of {amount}, with {len(course.booked)} dates, {len(booked)} distinct."
        for day in sorted(booked - course.allowed):
            yield f"{name}: {day} is not a remaining day of the course that is open to protons."
        for day in sorted((course.pinned | (course.together if booked and not course.owed else set())) - booked):
            yield f"{name}: {day} must be on protons, and is not."
        if course.share.detail["photon_dates"] != [str(day) for day in course.days if day not in booked]:
            yield f"{name}: the photon dates are not the rest of the course."
        if amount not in course.counts:
            yield f"{name}: {amount} proton fractions to come, where the rules permit {course.counts}."


def _overloads(books: Books) -> Iterator[str]:
    booked = [(course, set(course.booked)) for course in books.courses]
    for day in sorted({day for _, days in booked for day in days}):
        if not books.fit(day, users := [course for course, days in booked if day in days]):
            yield f"{day} cannot hold {', '.join(course.name for course in users)}."


def _promises(saved: Saved, books: Books) -> Iterator[str]:
    named = {
        each.name: each.lost_proton for each in CentreAnalysis.model_validate(saved.result.analysis).broken_promises
    }
    firm_until, to_promise = books.evidence.timetable.firm_until, {}
    for course in books.courses:
        detail, lost = course.share.detail, max(0, course.owed - course.share.amount)
        if (detail["promised_proton"], detail["lost_proton"], named.get(course.name, 0)) != (
            course.promised,
            lost,
            lost,
        ):
            yield f"{course.name}: {course.promised} were promised and {lost} are lost, which is not what was saved."
        if course.days and (course.given or course.days[0] < firm_until):
            to_promise[course.name] = course.delivered + course.share.amount
    if to_promise != books.evidence.to_promise:
        yield "What signing would promise is not the totals of those who have begun or soon will."


def _record(saved: Saved, books: Books) -> Iterator[str]:
    timetable = books.evidence.timetable
    if (timetable.today, timetable.days) != (books.today, sorted({day for each in books.courses for day in each.days})):
        yield "The saved timetable's days are not the case's."
    for resource in timetable.resources:
        if not all(map(close, resource.bookable, (books.bookable(day, resource.name) for day in timetable.days))):
            yield f"The saved capacity of {resource.name} is not the case's."
    for course, booking in zip(books.courses, timetable.bookings, strict=True):
        own = course.share.detail | {"name": course.name, "uses": {key: use for key, use in course.uses.items() if use}}
        if keys := [key for key, value in booking.model_dump(mode="json").items() if own.get(key, value) != value]:
            yield f"{course.name}: the saved timetable differs in {', '.join(keys)}."


def _risks(saved: Saved, books: Books, course: Course) -> Evidence:
    """A past fraction counts with the doses that the journal saw for its plan, where it saw any."""
    rows, recorded = course.listing.rows, recorded_fractions(books.evidence.entries)
    names = ["", *(str(row.date("from_date")) for row in rows[1:])]
    stages: dict[tuple[int, tuple], list[int]] = {}
    for day, modality in course.given:
        _, recorded_in = recorded.get((course.name, day), (None, math.inf))
        doses_gy = past.seen_doses_gy(books, course.name, day, names[plan_on(course, day)], recorded_in)
        stages.setdefault((plan_on(course, day), tuple(doses_gy.items())), [0, 0, 0])[modality == "proton"] += 1
    present = {(plan, ()): stages.pop((plan, ()), [0, 0, 0]) for plan in range(len(rows))}
    for day in course.days:
        present[plan_on(course, day), ()][2] += 1
    parts = [sum(plan_on(course, day) == plan for day in course.booked) for plan in range(len(rows))]
    points = [(k, value) for name, k, value in saved.points if name == course.name and k != course.share.amount]
    return Evidence(
        course.name,
        [rows[plan] for plan, _ in stages | present],
        course.listing.fractions,
        course.diagnosis["endpoints"],
        [(photons, protons, to_come) for photons, protons, to_come in (stages | present).values()],
        [0] * len(stages) + parts,
        course.share.value,
        course.share.detail,
        course.record.risks,
        points,
        [dict(doses_gy) for _, doses_gy in stages | present],
    )


def _schedule(course: Course) -> Claim:
    share, record = course.share, course.record
    brought = [modality for _, modality in course.given[: len(record.brought)]]
    delivered = roster_course(course.listing.row, brought.count("photon"), brought.count("proton"))
    delivered += [(each.modality, 1, each.dose_gy, each.dose_gy**2) for each in record.past if each.dose_gy]
    return Claim(
        course.name, share.amount, share.detail.get("bed_gy"), share.detail, record.bed, len(course.days), delivered
    )


def _terms(saved: Saved, books: Books) -> Iterator[str]:
    recorded = recorded_fractions(books.evidence.entries)
    for course in books.courses:
        share, worth = course.share, course.diagnosis["worth_per_gy"]
        if course.diagnosis["endpoints"] or share.value is None:
            continue
        term = worth * (course.record.no_further_protons_gy - share.detail["bed_gy"]) if course.has_schedule else 0.0
        if not close(share.value, term):
            yield f"{course.name}: the term is saved as {share.value}, but is {term}."
        for each in course.record.past:
            if each.confirmed and recorded[course.name, each.day][0].dose_gy not in (None, each.dose_gy):
                yield f"{course.name}: the dose of {each.day} is not the recorded one."


def _least_objective(saved: Saved, costs: list[Any]) -> float:
    books, models, options = Books(saved), read_models(saved), list[Options]()
    for course, player, row in zip(books.courses, saved.case.problem.players, costs, strict=True):
        sizes = [sum(plan_on(course, day) == plan for day in course.days) for plan in range(len(course.listing.rows))]
        ways = [parts for parts in product(*(range(size + 1) for size in sizes)) if sum(parts) in course.counts]
        if course.diagnosis["endpoints"]:  # for every count that the rules permit, whichever the run considered
            evidence = _risks(saved, books, course)
            older = [0] * (len(evidence.rows) - len(sizes))
            values = weighted_sums(saved, evidence, models, ([*older, *parts] for parts in ways))
            options.append({parts: player.weight * value for parts, value in zip(ways, values, strict=True)})
        else:
            known = {k: cost for k, cost in enumerate(row, player.lower) if k not in course.record.unusable}
            options.append({parts: known[sum(parts)] for parts in ways if known.get(sum(parts), math.inf) < math.inf})
    return least_cost(books, options, saved.result.bound or 0.0)
