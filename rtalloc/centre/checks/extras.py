"""Whether each second fraction of a day was recorded, and lies six hours after the first."""

from collections import Counter
from collections.abc import Iterator, Sequence

from rtalloc.centre.checks.course import Course
from rtalloc.centre.checks.days import Days
from rtalloc.centre.checks.hours import fractions_due


def second_fraction_faults(days: Days, courses: Sequence[Course]) -> Iterator[str]:
    for course in courses:
        listed = Counter([*course.booked, *course.photon_days])
        lapsed = course.record.lapsed_extras if course.record else {}
        for day, count in listed.items():
            due = fractions_due(days, course, day) - course.recorded_on(day)
            is_passed_over = count < due and day < max(listed) and day not in lapsed
            if count > max(1, due) or is_passed_over:
                yield f"{course.name}: {day} has {count} fractions, where the journal gives {due}."
