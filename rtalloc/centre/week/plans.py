"""Each delivered fraction counts with the plan that was in force, whatever the roster says of the doses since."""

from collections.abc import Mapping, Sequence
from datetime import date
from itertools import pairwise, starmap
from typing import Any

import numpy as np

from rtalloc.centre.book.course import Course, Delivery, count_protons
from rtalloc.centre.book.roster import read_count
from rtalloc.centre.week import Week
from rtalloc.centre.week.ntcp_records import PlanHistory, TypedOver
from rtalloc.core.records.saved import Saved
from rtalloc.formats.sheets import Row
from rtalloc.notices import warn
from rtalloc.ntcp.load.organ_columns import dose_columns
from rtalloc.ntcp.load.reader import RiskReader
from rtalloc.ntcp.risks import Risks, Stage


def earlier_histories(previous: Saved | None) -> dict[str, PlanHistory]:
    """The first release saved none."""
    if previous is None:
        return {}
    saved = zip(previous.result.allocation, previous.findings.evidence.get("histories", ()), strict=False)
    return {share.name: PlanHistory.model_validate(history) for share, history in saved}


def _given_before(week: Week, course: Course, row: Row, end: date, later: Sequence[Delivery]) -> tuple[int, int]:
    """Return the photons and protons before `end`, when `row` was replaced. `later` follow the roster's counts."""
    if end >= min([course.today, *(each.day for each in course.carried)]):
        later = [each for each in later if each.day < end]
        protons = course.delivered_proton - count_protons(course.carried) + count_protons(later)
        return course.fractions - course.remaining - len(course.carried) + len(later) - protons, protons
    protons, photons = read_count(row, "delivered_proton") or 0, read_count(row, "delivered_photon")
    days = week.settings.days_between(course.start, end, week.settings.past_treatment_days)
    return len(days) - (read_count(row, "missed") or 0) - protons if photons is None else photons, protons


def read_risks(
    reader: RiskReader, week: Week, course: Course, endpoints: Mapping[str, float], earlier: PlanHistory | None
) -> tuple[Risks, PlanHistory]:
    rows = week.roster.patients[course.name].rows
    risks, now = (
        reader.read(course.name, rows, course.fractions, endpoints),
        (course.delivered_photon, course.delivered_proton),
    )
    ends = [row.date("from_date") for row in rows[1:]]
    given = [
        (0, 0),
        *(_given_before(week, course, row, end, course.carried) for row, end in zip(rows, ends, strict=False)),
    ]
    doses_gy, typed_over = risks.stated_gy[-1], []
    if earlier and earlier.rows == len(rows):
        typed_over = list(earlier.typed_over)
        last = (typed_over[-1].photon, typed_over[-1].proton) if typed_over else given[-1]
        if now != last and any(abs(earlier.doses_gy.get(key, gy) - gy) > 1e-9 for key, gy in doses_gy.items()):
            typed_over.append(TypedOver(until=course.today, photon=now[0], proton=now[1], doses_gy=earlier.doses_gy))
    elif not earlier and any(now) and week.earlier and (planned := week.earlier.patients.get(course.name)):
        gains = planned.detail.get("whole_course_gain", {})
        if len(rows) == 1 and any(
            abs(gains[name] - risks.whole_course_gain(name)) > 1e-9 for name in gains.keys() & risks.ntcp
        ):
            text = "the risks are not those of the earlier result, and delivered fractions are scored afresh."
            warn(f"{text} For a replan, keep the earlier row and give the new one a from_date.", course.name, "high")
    if typed_over:
        stated = [*[None] * len(ends), *(each.doses_gy for each in typed_over), None]
        risks = reader.read(course.name, [*rows, *[rows[-1]] * len(typed_over)], course.fractions, endpoints, stated)
        warn(
            f"the doses are not those of the earlier result, so the fractions before {typed_over[-1].until} keep the "
            "earlier ones. If the new doses are a correction, run once without --previous.",
            course.name,
        )
    ends += [each.until for each in typed_over]
    counts = np.diff([*given, *((each.photon, each.proton) for each in typed_over), now], axis=0)
    if (counts < 0).any():
        raise rows[0].error(
            "delivered_proton",
            "a replaced plan's counts are those given before the replan, and cannot be more than the course has had. "
            "Correct them.",
        )
    to_come = [sum(first <= day < end for day in course.days) for first, end in pairwise([date.min, *ends, date.max])]
    if np.count_nonzero(to_come) > 1:
        warn(
            "the replan is yet to come. The value takes the protons to fall on the earlier plan's days first.",
            course.name,
            "low",
        )
    stages = list(starmap(Stage, np.column_stack([counts, to_come]).tolist()))
    return risks.with_stages(stages), PlanHistory(rows=len(rows), doses_gy=doses_gy, typed_over=typed_over)


def next_rows(
    week: Week,
    course: Course,
    risks: Risks,
    history: PlanHistory,
    rows: list[dict[str, Any]],
    given: Sequence[Delivery],
) -> list[dict[str, Any]]:
    """Close the counts of each replaced plan's row, and give each typed-over plan a row again."""
    *replaced, last = rows
    for cells, (row, following) in zip(replaced, pairwise(week.roster.patients[course.name].rows), strict=True):
        counts = _given_before(week, course, row, following.date("from_date"), given)
        cells["delivered_photon"], cells["delivered_proton"] = counts
    for each, plan in zip(history.typed_over, risks.plans[len(replaced) :], strict=False):
        cells = last | {"delivered_photon": each.photon, "delivered_proton": each.proton}
        for measure, origin in risks.plans[-1].origins.items():
            pair = next(pair for pair in dose_columns(measure) if origin.column in ("", pair[0]))
            cells |= {column: f"{gy:.15g}" for column, gy in zip(pair, plan.whole_course_gy(measure), strict=True)}
        replaced.append(cells)
        last = last | {"from_date": each.until}
    return [*replaced, last]
