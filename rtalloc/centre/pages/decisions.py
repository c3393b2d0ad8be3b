"""The clinicians' decisions and their prices, for the week and the centre."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

from rtalloc.centre.records.timetable import Booking, Timetable
from rtalloc.core.records.saved import Terms
from rtalloc.formats.spelling import spell_days, spell_some
from rtalloc.report.blocks import Column, Concern, Table, Text

NAMES_SHOWN = 8
DEMANDS = {
    "min_proton": "at least {} proton fractions",
    "max_proton": "at most {} proton fractions",
    "min_if_any": "no protons or at least {} fractions",
    "pinned_dates": "protons on {}",
    "blocked_dates": "no protons on {}",
}


class Priced(Protocol):
    name: str
    reason: str
    own_gain: float | None
    cost_to_others: float | None
    changes: dict[str, int] | None


Decided = Sequence[tuple[Priced, str]]  # each with its demands in words


def spell_demands(decision: Mapping[str, Any]) -> str:
    stated = {key: value for key in DEMANDS if (value := decision[key]) not in (None, [])}
    return " and ".join(
        DEMANDS[key].format(spell_days(it) if isinstance(it, list) else it) for key, it in stated.items()
    )


def spell_moves(moves: Mapping[str, int]) -> str:
    largest_first = sorted(moves, key=lambda name: -abs(moves[name]))
    return spell_some((f"{name} ({moves[name]:+d})" for name in largest_first), NAMES_SHOWN) or "nobody"


def spell_value(value: float, terms: Terms) -> str:
    return f"{terms.shown(value):z.{terms.digits}f} {terms.unit}".strip()


def value_column(label: str, terms: Terms) -> Column:
    return Column(label=label, unit=terms.unit, digits=terms.digits)


def decision_concerns(decided: Decided, terms: Terms, link: str) -> Iterator[Concern]:
    for each, demands in decided:
        if each.changes and each.own_gain is not None and each.cost_to_others is not None:
            own, others = (
                f"{'gains' if gain >= 0 else 'costs'} {whom} {spell_value(abs(gain), terms)}"
                for whom, gain in (("that patient", each.own_gain), ("the others", -each.cost_to_others))
            )
            moved = f"Proton fractions moved: {spell_moves(each.changes)}."
            yield Concern(text=f"The decision for {each.name}, {demands}, {own} and {others}. {moved}", link=link)


def decisions_table(decided: Decided, terms: Terms) -> Table:
    rows: list[list[Any]] = []
    for each, demands in decided:
        own, others = each.own_gain, each.cost_to_others
        prices = own, others, None if own is None or others is None else others - own
        moves = None if each.changes is None else spell_moves(each.changes)
        rows.append([each.name, demands, each.reason, *map(terms.shown, prices), moves])
    return Table(
        title="What each decision costs",
        columns=[
            *(Column(label=label) for label in ("Patient", "Decision", "Reason")),
            *(value_column(label, terms) for label in ("Gain to the patient", "Cost to the others", "Net cost")),
            Column(label="Proton fractions moved"),
        ],
        rows=rows,
        note="Each decision is compared with the best timetable without it, the other decisions standing. "
        "A dash: there is no such timetable, or it was not worked out.",
    )


def own_decisions(decided: Decided, booking: Booking, timetable: Timetable) -> Iterator[Text]:
    for each, demands in decided:
        if each.name == booking.name:
            yield Text(text=f"Decision: {demands}. Reason: {_without_others(each.reason, booking, timetable)}")


def _without_others(reason: str, booking: Booking, timetable: Timetable) -> str:
    """A reason is free text, such as "swapped with H04", but a page goes into one patient's file."""
    names = sorted(
        (each.name for each in timetable.bookings if each.name.lower() in reason.lower()), key=len, reverse=True
    )
    named = rf"(?i)(?<!\w)(?:{'|'.join(map(re.escape, names)) or '(?!)'})(?!\w)"
    return re.sub(named, lambda found: found[0] if found[0].lower() == booking.name.lower() else "[withheld]", reason)
