"""The week's roster and calendar, for a simulation to draw from."""

from collections.abc import Sequence

from rtalloc.centre.simulation.population import Newcomer, Population
from rtalloc.centre.week.week import Week


def week_population(week: Week, newcomers: Sequence[Newcomer]) -> Population:
    calendar = week.settings
    return Population(
        newcomers,
        calendar,
        calendar.week,
        resources=["slots"],
        usual=[calendar.slots_per_day],
        reserve=[calendar.reserve_per_day],
        capacity=lambda day: [calendar.machine_slots(day)],
        keeps_promises=False,
        has_demands=any(course.rule("min_proton") or course.pinned or course.decisions for course in week.courses),
    )
