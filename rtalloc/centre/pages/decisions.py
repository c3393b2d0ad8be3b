"""The clinicians' decisions and their prices."""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import date

from rtalloc.centre.book.events import NO_MAXIMUM
from rtalloc.centre.pages.view import MEETING, View
from rtalloc.centre.records.result import DecisionRecord
from rtalloc.core.pages.shares import value_column
from rtalloc.core.records.saved import Terms
from rtalloc.formats.spelling import spell_days, spell_some
from rtalloc.report.blocks import Cell, Column, Concern, Table, Text

NAMES_SHOWN = 8
DEMANDS = {
    "min_proton": "at least {} proton fraction{s}",
    "max_proton": "at most {} proton fraction{s}",
    "min_if_any": "no protons or at least {} fraction{s}",
    "pinned_dates": "protons on {}",
    "blocked_dates": "no protons on {}",
}


def _spell_demand(key: str, value: int | list[date]) -> str:
    if (key, value) == ("max_proton", NO_MAXIMUM):
        return "no maximum"
    return DEMANDS[key].format(spell_days(value) if isinstance(value, list) else value, s="" if value == 1 else "s")


def spell_demands(decision: DecisionRecord) -> str:
    stated = decision.demands.model_dump(exclude_defaults=True)
    demands = " and ".join(_spell_demand(key, value) for key, value in stated.items())
    return f"{demands} (event {decision.event})" if decision.event else demands


def spell_moves(moves: Mapping[str, int]) -> str:
    largest_first = sorted(moves, key=lambda name: (-abs(moves[name]), -moves[name]))
    return spell_some((f"{name} ({moves[name]:+d})" for name in largest_first), NAMES_SHOWN) or "nobody"


def _spell_effect(whom: str, gain: float, terms: Terms) -> str:
    size = f"{terms.shown(abs(gain)):.{terms.digits}f} {terms.unit}"
    return f"{'gains' if gain >= 0 else 'costs'} {whom} {size}"


def decision_concerns(view: View) -> Iterator[Concern]:
    for decision in view.analysis.decisions:
        if decision.changes and decision.own_gain is not None and decision.cost_to_others is not None:
            own = _spell_effect("that patient", decision.own_gain, view.terms)
            others = _spell_effect("the others", -decision.cost_to_others, view.terms)
            text = (
                f"The decision for {decision.name}, {spell_demands(decision)}, {own} and {others}. "
                f"Proton fractions moved: {spell_moves(decision.changes)}."
            )
            yield Concern(text=text, link=MEETING, rows=[decision.name])


def decisions_table(view: View) -> Table:
    terms = view.terms
    rows: list[list[Cell]] = []
    for decision in view.analysis.decisions:
        own = decision.own_gain
        others = decision.cost_to_others
        net = None if own is None or others is None else others - own
        moves = None if decision.changes is None else spell_moves(decision.changes)
        prices = map(terms.shown, (own, others, net))
        rows.append([decision.name, spell_demands(decision), decision.reason, *prices, moves])
    return Table(
        title="What each decision costs",
        columns=[
            *(Column(label=label) for label in ("Patient", "Decision", "Reason")),
            *(value_column(terms, label) for label in ("Gain to the patient", "Cost to the others", "Net cost")),
            Column(label="Proton fractions moved"),
        ],
        rows=rows,
        note="Each decision is compared with the best timetable without it, the other decisions standing. "
        "A dash: there is no such timetable, or it was not worked out.",
    )


def own_decisions(view: View, name: str) -> Iterator[Text]:
    for decision in view.analysis.decisions:
        if decision.name == name:
            reason = _without_others(decision.reason, name, [person.name for person in view.people])
            yield Text(text=f"Decision: {spell_demands(decision)}. Reason: {reason}")


def _without_others(reason: str, reader: str, names: Sequence[str]) -> str:
    """A reason is the user's free text, such as "swapped with H04", but a page goes into one patient's file."""
    longest_first = sorted((name for name in names if name.lower() in reason.lower()), key=len, reverse=True)
    named = rf"(?i)(?<!\w)(?:{'|'.join(map(re.escape, longest_first)) or '(?!)'})(?!\w)"
    return re.sub(named, lambda found: found[0] if found[0].lower() == reader.lower() else "[withheld]", reason)
