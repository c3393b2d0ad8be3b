"""Courses that end late, and the extra fractions that would win the time back."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from rtalloc.centre.pages.view import PROLONGED
from rtalloc.centre.records.prolonged import ExtraDay, Prolonged, WayBack
from rtalloc.report.blocks import Block, Cells, Concern, table
from rtalloc.report.text import capitalised, counted, listed

TOPIC = "prolonged"
SPELT_OUT = 3  # on the first screen


def spell_prolonged(course: Prolonged, own_page: bool = False) -> str:
    """A patient's own page names nobody else."""
    late = (
        f"The course is prolonged by {counted(course.days, 'day')}, to {course.end}, "
        f"and the limit is {course.limit_days}."
    )
    if not course.ways:
        return f"{late} No day is left on which an extra fraction would win time back."
    way = course.ways[0]
    return f"{late} With {spell_extras(way.extras)}, it {spell_outcome(way.extras[-1])}. {_cost(way, own_page)}"


def spell_extras(extras: Sequence[ExtraDay]) -> str:
    parts = []
    for is_second, alike in groupby(sorted(extras, key=lambda extra: extra.is_second), lambda extra: extra.is_second):
        days = [f"{extra.day:%a} {extra.day}" for extra in alike]
        parts.append(f"{'a second' if is_second else 'an extra'} fraction on {listed(days, len(days))}")
    return ", and ".join(parts)


def spell_outcome(extra: ExtraDay) -> str:
    if extra.prolonged_days > 0:
        return f"ends {counted(extra.prolonged_days, 'day')} late"
    return "ends on time"


def spell_costs(way: WayBack) -> str:
    if way.costs is None:
        return "not worked out"
    return listed([f"{name} {counted(lost, 'proton fraction')}" for name, lost in way.costs.items()]) or "nobody"


def _cost(way: WayBack, own_page: bool) -> str:
    if way.costs is None:
        return "Try that to see whom it would cost."
    if not way.costs:
        return "That costs nobody a proton fraction."
    if own_page:
        return f"That costs others {counted(sum(way.costs.values()), 'proton fraction')}."
    return f"That costs {spell_costs(way)}."


def prolonged_concerns(courses: Sequence[Prolonged]) -> Iterator[Concern]:
    for course in courses[:SPELT_OUT]:
        text = f"{course.name}: {spell_prolonged(course)}"
        yield Concern(text=text, severity="harm", link=PROLONGED, topic=TOPIC, rows=[course.name])
    others = courses[SPELT_OUT:]
    if others:
        names = listed([f"{course.name} ({counted(course.days, 'day')})" for course in others], len(others))
        rows = [course.name for course in others]
        yield Concern(text=f"Also prolonged past the limit: {names}.", severity="harm", link=PROLONGED, rows=rows)


def prolonged_blocks(courses: Sequence[Prolonged]) -> list[Block]:
    if not courses:
        return []
    rows: list[tuple[Prolonged, WayBack | None]] = []
    for course in courses:
        rows += [(course, way) for way in course.ways] or [(course, None)]
    cells: Cells = {
        "Patient": [course.name for course, _ in rows],
        "Days late": [course.days for course, _ in rows],
        "Limit": [course.limit_days for course, _ in rows],
        "Last fraction": [str(course.end) for course, _ in rows],
        "To win the time back": [capitalised(spell_extras(way.extras)) if way else "No day is left" for _, way in rows],
        "The course then": [way and spell_outcome(way.extras[-1]) for _, way in rows],
        "That costs": [way and spell_costs(way) for _, way in rows],
    }
    note = (
        "Days late are calendar days after the end as first planned. Each row was tried alone. "
        "Record each day as an extra fraction. A closed day needs staff."
    )
    return [table("Courses prolonged past their limit", cells, note)]
