"""The courses that are prolonged past their limit, the extra days that would mend that, and whom those would cost."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date, timedelta
from itertools import chain, takewhile

from rtalloc.centre.analysis.trials import Trials, moved_fractions
from rtalloc.centre.book.first_plan import prolonged_days
from rtalloc.centre.book.gantry import every_day
from rtalloc.centre.booking.caseload import Caseload
from rtalloc.centre.booking.extras import extra_fault, with_extras
from rtalloc.centre.booking.solve import Booked
from rtalloc.centre.booking.treatment import Treatment
from rtalloc.centre.records.prolonged import ExtraDay, Prolonged, WayBack

ONE_DAY = timedelta(days=1)


def prolonged_courses(solved: Booked, trials: Trials | None) -> list[Prolonged]:
    """The most prolonged comes first."""
    caseload = solved.problem.caseload
    found = []
    for treatment, share in zip(caseload.treatments, solved.shares, strict=True):
        days = share.detail["prolonged_days"]
        limit_days = caseload.centre.settings.diagnoses[treatment.patient.diagnosis].max_prolonged_days
        if days > limit_days and treatment.course.days:
            ways = [] if treatment.withdrawn else _ways_back(caseload, treatment, trials)
            end = treatment.course.days[-1]
            found.append(Prolonged(name=treatment.name, days=days, limit_days=limit_days, end=end, ways=ways))
    return sorted(found, key=lambda course: -course.days)


def _ways_back(caseload: Caseload, treatment: Treatment, trials: Trials | None) -> list[WayBack]:
    """One fraction a day is kinder than two, so days off come first unless they win less."""
    days_off = _days_off(caseload, treatment)
    ways = [_enough_of(days_off, treatment)]
    if trials or not _is_enough(ways[0]):
        ways.append(_enough_of(_open_days(caseload, treatment), treatment))
    if all(ways) and not any(map(_is_enough, ways)):
        both = _enough_of(chain(days_off, _open_days(caseload, treatment)), treatment)
        ways += [] if both in ways else [both]
    ways = sorted(filter(None, ways), key=lambda extras: max(0, extras[-1].prolonged_days))
    return [WayBack(extras=extras, costs=_costs(caseload, treatment, extras, trials)) for extras in ways]


def _is_enough(extras: Sequence[ExtraDay]) -> bool:
    return bool(extras) and extras[-1].prolonged_days <= 0


def _days_off(caseload: Caseload, treatment: Treatment) -> list[date]:
    """The closed days within the course. One a weekend comes before both."""
    gantry = caseload.conditions.gantry
    course = treatment.course
    first = course.today if treatment.past.fractions else course.days[0]
    taken = {*course.days, *treatment.past.record.extra_days, *(past.day for past in treatment.past.days)}
    within = takewhile(course.days[-1].__gt__, every_day(first))
    closed = [day for day in within if not (gantry.is_open(day) or day in taken or day in gantry.changes)]
    usable = [day for day in closed if treatment.patient.rule != "proton-only" or course.permits_protons_on(day)]
    return sorted(usable, key=lambda day: (day - ONE_DAY in usable, day))


def _open_days(caseload: Caseload, treatment: Treatment) -> Iterator[date]:
    """Yield those that can take one more fraction: none next to another, and first those before a day of rest."""
    course = treatment.course
    key = treatment.patient.key
    first = course.today if treatment.past.fractions else course.days[0]
    within = takewhile(course.days[-1].__gt__, caseload.conditions.open_days(first))
    busy = set(treatment.past.record.extra_days)
    for day in sorted(within, key=lambda day: (day in course.days, day + ONE_DAY in course.days, day)):
        is_near_another = day in course.days and not busy.isdisjoint([day - ONE_DAY, day + ONE_DAY])
        if day in busy or is_near_another or treatment.past.sessions_on(day) > 1:
            continue
        if not extra_fault(caseload, Caseload(with_extras(caseload.centre, key, [day])), key, day):
            busy.add(day)
            yield day


def _enough_of(candidates: Iterable[date], treatment: Treatment) -> list[ExtraDay]:
    """Take each day in turn that brings the end forward, until the course ends as first planned."""
    days = list(treatment.course.days)
    taken: list[date] = []
    for day in candidates:
        sooner = _with_extra(days, day)
        if sooner[-1] < days[-1] and days[-1] not in taken:
            taken.append(day)
            days = sooner
            if prolonged_days(treatment.past, days) <= 0:
                break
    return list(_in_order(sorted(taken), treatment))


def _with_extra(days: Sequence[date], day: date) -> list[date]:
    return sorted([*days, day])[:-1]


def _in_order(extra_days: Sequence[date], treatment: Treatment) -> Iterator[ExtraDay]:
    days = treatment.course.days
    for day in extra_days:
        days = _with_extra(days, day)
        is_second = treatment.past.sessions_on(day) > 0
        yield ExtraDay(day=day, is_second=is_second, prolonged_days=prolonged_days(treatment.past, days))


def _costs(
    caseload: Caseload, treatment: Treatment, extras: Sequence[ExtraDay], trials: Trials | None
) -> dict[str, int] | None:
    """A closed day is opened for the patient alone, and so takes nobody's minutes."""
    days = [extra.day for extra in extras]
    if not any(map(caseload.conditions.gantry.is_open, days)):
        return {}
    if trials is None:
        return None
    other = trials.best_with(courses=with_extras(caseload.centre, treatment.patient.key, days).courses)
    if other is None:
        return None
    moved = moved_fractions(trials.solved, other)
    return {name: -change for name, change in moved.items() if change < 0 and name != treatment.name}
