"""The checks of a week planned by complication probability."""

from collections.abc import Iterator
from datetime import date
from itertools import pairwise

from rtalloc.centre.week.checks import Course, check_calendar, least_objective, read_courses
from rtalloc.centre.week.ntcp_records import NtcpEvidence, TypedOver
from rtalloc.core.checks.check import Check, Checks, trusted
from rtalloc.core.records.saved import Saved
from rtalloc.formats.sheets import Row
from rtalloc.ntcp.checks.risks import Evidence, check_risks


def _given_before(course: Course, row: Row, end: date, today: date) -> tuple[int, int]:
    """Return the photon and proton fractions that the course had when this row's plan was replaced."""
    if end >= min([today, *(each.day for each in course.carried)]):
        since = [each.modality for each in course.carried if each.day >= end]
        return course.delivered_photon - since.count("photon"), course.delivered_proton - since.count("proton")
    counts = {key: row.integer(key) for key in ("delivered_photon", "delivered_proton", "missed") if not row.blank(key)}
    protons, given = counts.get("delivered_proton", 0), sum(day < end for day in course.past) - counts.get("missed", 0)
    return counts.get("delivered_photon", given - protons), protons


def _stages(course: Course, typed_over: list[TypedOver], today: date) -> list[tuple[int, int, int]]:
    replaced = [(row, following.date("from_date")) for row, following in pairwise(course.rows)]
    borders = [
        (date.min, 0, 0),
        *((end, *_given_before(course, row, end, today)) for row, end in replaced),
        *((each.until, each.photon, each.proton) for each in typed_over),
        (date.max, course.delivered_photon, course.delivered_proton),
    ]
    return [
        (photons - had_photons, protons - had_protons, sum(first <= day < end for day in course.days))
        for (first, had_photons, had_protons), (end, photons, protons) in pairwise(borders)
    ]


def _check(saved: Saved) -> Iterator[Check]:
    settings, patients = saved.case.settings, []
    evidence = NtcpEvidence.model_validate(saved.findings.evidence) if saved.findings.format > 1 else None
    points: dict[str, list[tuple[int, float]]] = {}
    for name, amount, value in saved.points:
        points.setdefault(name, []).append((amount, value))
    for player, (share, course) in enumerate(zip(saved.result.allocation, read_courses(saved), strict=True)):
        typed_over = evidence.histories[player].typed_over if evidence else []
        patients.append(
            Evidence(
                course.name,
                [*course.rows, *[course.row] * len(typed_over)],
                course.fractions,
                settings["endpoints"],
                _stages(course, typed_over, date.fromisoformat(settings["calendar"]["week"])),
                share.amount,
                share.value,
                share.detail,
                record=evidence.patients[player] if evidence else None,
                points=points.get(course.name, []),
                stated=[*[None] * (len(course.rows) - 1), *(each.doses_gy for each in typed_over), None],
            )
        )
    checks, unqualified = check_risks(saved, patients)
    yield from checks
    yield from check_calendar(saved, unqualified if settings["thresholds"]["required"] else ())
    if evidence and any(each.typed_over for each in evidence.histories):
        yield trusted("The doses of plans that were typed over", "They are the earlier result's.")


PROTON_NTCP = Checks(
    _check,
    lambda settings: {"goal": "min", "spend": "at-most", "padded": False, "calendar": True},
    least_objective=least_objective,
)
