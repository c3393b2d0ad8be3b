"""Who changed since the earlier timetable, by how much and why."""

import math
from collections.abc import Iterator, Sequence
from datetime import date

from rtalloc.centre.pages.reasons import spell_cause
from rtalloc.centre.records.reasons import Held
from rtalloc.centre.records.timetable import Booking
from rtalloc.centre.week.earlier import Earlier
from rtalloc.centre.week.records import Change
from rtalloc.centre.week.week import Week
from rtalloc.core.contract import Solved
from rtalloc.formats.spelling import spell_days, spell_some

NAMES_SHOWN = 5


def changes(
    week: Week, earlier: Earlier, solved: Solved, bookings: Sequence[Booking], held: Sequence[Held]
) -> Iterator[Change]:
    index = {course.name: player for player, course in enumerate(week.courses)}
    shown = {name: "(left the roster)" if solved.curves.evaluator.pseudonyms else name for name in earlier.patients}
    shown |= dict(zip(index, solved.curves.names, strict=True))
    before = {name: set(earlier.booked(name, week.settings.week)) for name in shown}
    after = {name: set(bookings[index[name]].proton_dates if name in index else ()) for name in shown}
    changed = {
        name: (before[name] - after[name], after[name] - before[name]) for name in shown if before[name] != after[name]
    }
    for name, (lost, gained) in changed.items():
        why, value_change = "No longer on the roster.", None
        if (player := index.get(name)) is not None:
            why = " ".join(
                _reasons(
                    week, earlier, solved, player, lost, gained, [each for each in held if each.name == shown[name]]
                )
            )
            kept, value = solved.curves.known(player).get(len(before[name])), solved.shares[player].value
            value_change = value - kept.value if kept and value is not None else None
        partners = [shown[other] for other, (gave, took) in changed.items() if lost & took or gained & gave]
        yield Change(
            name=shown[name],
            before=len(before[name]),
            after=len(after[name]),
            lost=sorted(lost),
            gained=sorted(gained),
            value_change=value_change,
            traded_with=partners,
            own_reasons=why,
            reasons=f"{why} Traded days with {spell_some(partners, NAMES_SHOWN)}.".strip() if partners else why,
        )


def _reasons(
    week: Week, earlier: Earlier, solved: Solved, player: int, lost: set[date], gained: set[date], held: Sequence[Held]
) -> Iterator[str]:
    course, slots = week.courses[player], week.settings.slots
    if course.name not in earlier.patients:
        yield "New on the roster."
        return
    before, after = len(earlier.booked(course.name, course.today)), solved.shares[player].amount
    closed, pinned = lost - set(course.allowed), gained & course.pinned
    cut = {day for day in lost - closed if slots(day) < earlier.slots.get(str(day), 0)}
    opened = {day for day in gained - pinned if after > before and slots(day) > earlier.slots.get(str(day), 0)}
    for days, text in (
        (closed, "No longer a day open to protons in this course"),
        (pinned, "Pinned"),
        (cut, "Fewer slots"),
        (opened, "More slots, or the reserve released"),
    ):
        if days:
            yield f"{text}: {spell_days(days)}."
    if not week.calendar.permits(player, before):
        decided = "".join(f" Decision: {decision.reason.rstrip('.')}." for decision in course.decisions)
        lower, upper = week.calendar.lower[player], week.calendar.upper[player]
        yield f"The limits rule out {before}, and are now {lower} to {upper}.{decided}"
        return
    kept, value = solved.curves.known(player).get(before), earlier.patients[course.name].value
    if kept and value is not None and not math.isclose(kept.value, value, rel_tol=1e-4):
        yield "The patient's doses, data or deliveries are not as they were."
    if after < before and lost - closed - cut:
        demands = [each.cause for each in held if each.cause.type in ("decision", "minimum", "constraints", "rules")]
        yield from (f"Held by {spell_cause(cause, solved.curves.names[player])}." for cause in demands)
        if held and not demands:
            yield "The slots gain more elsewhere."
    elif after > before and not opened and not pinned:
        yield "The slots now gain most for this patient."
    elif after == before and not (closed or pinned or cut):
        yield "Moved to make room."
