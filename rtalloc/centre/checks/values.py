"""Whether each patient's value is what the past and the booked days give: NTCPs, BED schedules and scores."""

from collections.abc import Iterator
from datetime import date

from rtalloc.bed.checks.result import check_pages
from rtalloc.bed.checks.schedules import Claim, check_schedules, roster_course
from rtalloc.centre.checks.course import Course
from rtalloc.centre.checks.past import doses_then_gy
from rtalloc.centre.checks.rebuilt import RebuiltCentre
from rtalloc.centre.settings.bed_case import bed_rules
from rtalloc.core.checks.check import Check, close, compared
from rtalloc.formats.plain import plain
from rtalloc.ntcp.checks.risks import Evidence, check_risks


def check_values(centre: RebuiltCentre) -> Iterator[Check]:
    saved = centre.saved
    points: dict[str, list[tuple[int, float]]] = {course.name: [] for course in centre.courses}
    for name, amount, value in saved.points:
        points[name].append((amount, value))
    with_risks = [course for course in centre.courses if course.diagnosis.endpoints]
    if with_risks:
        checks, _ = check_risks(saved, [risk_evidence(centre, course, points[course.name]) for course in with_risks])
        yield from checks
    for diagnosis in centre.settings.diagnoses.values():
        own = [course for course in centre.courses if course.diagnosis is diagnosis and course.has_schedule]
        if own:
            rules, case_file = bed_rules(centre.case, saved.case_file, diagnosis)
            yield from check_schedules(plain(rules), case_file.parent, [_schedule(centre, course) for course in own])
    if centre.settings.maximises_bed and centre.evidence:
        yield check_pages(saved, {record.name: record.bed for record in centre.evidence.patients if record.bed})
    yield compared("The other values follow from the worth of a Gy, or are 0", _other_differences(centre))


def risk_evidence(centre: RebuiltCentre, course: Course, points: list[tuple[int, float]]) -> Evidence:
    """A past fraction counts with the doses that its plan had then, where they were saved."""
    listing = course.listing
    plans = range(len(listing.rows))
    stages: dict[tuple[int, tuple], list[int]] = {}  # photons, protons and fractions to come, by plan and doses
    for day, modality in course.given:
        key = listing.plan_on(day), tuple(_doses_then_gy(course, day).items())
        stages.setdefault(key, [0, 0, 0])[modality == "proton"] += 1
    present = {(plan, ()): stages.pop((plan, ()), [0, 0, 0]) for plan in plans}
    for day in course.days:
        present[listing.plan_on(day), ()][2] += 1
    booked = [sum(listing.plan_on(day) == plan for day in course.booked) for plan in plans]
    every_stage = stages | present
    return Evidence(
        name=course.listing.name,
        rows=[listing.rows[plan] for plan, _ in every_stage],
        fractions=listing.fractions,
        endpoints=course.diagnosis.endpoints or {},
        stages=[(photons, protons, to_come) for photons, protons, to_come in every_stage.values()],
        amount=[0] * len(stages) + booked,
        value=course.share.value,
        detail=course.share.detail,
        record=course.record.risks if course.record else None,
        points=[(amount, value) for amount, value in points if amount != course.share.amount],
        stated=[dict(doses_gy) for _, doses_gy in every_stage],
    )


def _doses_then_gy(course: Course, day: date) -> dict[str, float]:
    listing = course.listing
    plan = listing.plan_on(day)
    if course.carried_over and plan == len(listing.rows) - 1:
        return next((older.doses_gy for older in course.carried_over.typed_over if day < older.until), {})
    return doses_then_gy(course, day, listing.plan_names[plan])


def _schedule(centre: RebuiltCentre, course: Course) -> Claim:
    share = course.share
    prior = [modality for _, modality in course.prior]
    delivered = roster_course(course.listing.delivered_doses_row, prior.count("photon"), prior.count("proton"))
    delivered += [(past.modality, 1, past.dose_gy, past.dose_gy**2) for past in course.past if past.dose_gy]
    bed_gy = share.value if centre.settings.maximises_bed else share.detail.get("bed_gy")
    record = course.record.bed if course.record else None
    return Claim(course.listing.name, share.amount, bed_gy, share.detail, record, len(course.days), delivered)


def _other_differences(centre: RebuiltCentre) -> Iterator[str]:
    for course in centre.courses:
        share = course.share
        if course.diagnosis.endpoints or share.value is None:
            continue
        expected = _value(centre, course)
        if not close(share.value, expected):
            yield f"{course.name}: the value is saved as {share.value}, but is {expected}."


def _value(centre: RebuiltCentre, course: Course) -> float | None:
    if not course.has_schedule:
        return 0.0
    if centre.settings.maximises_bed:
        return course.share.detail.get("bed_gy", course.share.value)
    base_gy = course.record.no_further_protons_gy if course.record else None
    if base_gy is None or course.diagnosis.worth_per_gy is None:
        return None
    return course.diagnosis.worth_per_gy * (base_gy - course.share.detail["bed_gy"])
