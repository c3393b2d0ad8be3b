"""What an event would change: which promises break, who loses and who wins."""

import math
from collections.abc import Iterator
from datetime import date

from rtalloc.centre.pages.timetable import day_cell
from rtalloc.centre.records.comparison import Change, Comparison, LostPromise, NewEnd, OpenedDay
from rtalloc.core.pages.verdict import objective_name
from rtalloc.core.records.saved import Saved, Terms
from rtalloc.report.blocks import Block, Cells, Table, Text, table
from rtalloc.report.text import cell_text, counted, digits_apart, listed, with_unit

NAMED_COURSES = 3
NOT_PROVED = "Not proved best: a change below may come from where a search stopped, and not from this event."


def comparison_blocks(comparison: Comparison, after: Saved) -> list[Block]:
    """Broken promises come first, then who loses and who wins."""
    terms = after.case.terms
    changes = [*comparison.changes, *comparison.recounted, *comparison.joined, *comparison.left]
    changes.sort(key=lambda change: -abs(change.course_after - change.course_before))
    losers = [change for change in changes if change.course_after < change.course_before]
    winners = [change for change in changes if change.course_after > change.course_before]

    blocks: list[Block] = [*_opening(comparison, winners, losers)]
    blocks.append(Text(text=_totals(comparison, objective_name(after), terms)))
    if not comparison.proved:
        blocks.append(Text(text=NOT_PROVED, style="warning"))
    if comparison.broken_promises:
        blocks.append(_promises_table(comparison.broken_promises))
    if losers:
        blocks.append(_changes_table("Who loses", losers, comparison, terms))
    if winners:
        blocks.append(_changes_table("Who wins", winners, comparison, terms))
    if losers or winners:
        direction = "falls" if comparison.goal == "min" else "rises"
        gain = f"Gain is how far the {terms.value} {direction}."
        blocks.append(Text(text=f"The fractions are the whole course's, delivered ones too. {gain}", style="note"))
    if comparison.ends:
        blocks.append(_ends_table(comparison.ends))
    if comparison.called_in:
        blocks.append(_called_in_table(comparison.called_in))
    if comparison.moved:
        blocks.append(Text(text=f"The same number of protons on other days: {listed(comparison.moved, 20)}."))
    return blocks


def _opening(comparison: Comparison, winners: list[Change], losers: list[Change]) -> Iterator[Text]:
    lead = " ".join(
        [*_spell_courses(comparison), *_spell_counts(comparison, winners, losers), *_spell_ends(comparison.ends)]
    )
    let_down = [promise.name for promise in comparison.broken_promises if promise.lost_after > promise.lost_before]
    if let_down:
        yield Text(text=lead, style="lead")
        yield Text(text=f"It breaks the promise to {listed(let_down)}.", style="warning")
    else:
        yield Text(text=f"{lead} It breaks no promise.", style="lead")


def _spell_courses(comparison: Comparison) -> Iterator[str]:
    for course in comparison.joined[:NAMED_COURSES]:
        yield f"{course.name} gets {course.course_after} of {counted(course.fractions, 'fraction')} on protons."
    if comparison.joined[NAMED_COURSES:]:
        yield f"New too: {listed([course.name for course in comparison.joined[NAMED_COURSES:]])}."
    if comparison.left:
        yield f"No longer in the timetable: {listed([course.name for course in comparison.left])}."


def _spell_counts(comparison: Comparison, winners: list[Change], losers: list[Change]) -> Iterator[str]:
    """Of the courses that both timetables have."""
    whole_courses = [*comparison.joined, *comparison.left]
    winners = [change for change in winners if change not in whole_courses]
    losers = [change for change in losers if change not in whole_courses]
    nobody = "nobody else" if whole_courses else "nobody"
    if comparison.objective_before is None:
        if not comparison.joined:
            yield "Without this there is no timetable to compare with."
    elif winners or losers:
        yield f"More protons for {_names(winners) or nobody}. Fewer for {_names(losers) or nobody}."
    else:
        yield f"Every {'other ' if whole_courses else ''}course keeps its number of proton fractions."


def _days_later(end: NewEnd) -> int | None:
    return (end.after - end.before).days if end.before and end.after else None


def _spell_ends(ends: list[NewEnd]) -> Iterator[str]:
    later = [end for end in ends if (end.after or date.min) > (end.before or date.min)]
    for count, word in ((len(later), "later"), (len(ends) - len(later), "sooner")):
        if count:
            yield f"{counted(count, 'course')} {'ends' if count == 1 else 'end'} {word}."


def _ends_table(ends: list[NewEnd]) -> Table:
    ends = sorted(ends, key=lambda end: -(_days_later(end) or 0))
    cells: Cells = {
        "Patient": [end.name for end in ends],
        "Last fraction before": [day_cell(end.before) if end.before else "none to come" for end in ends],
        "Last fraction after": [day_cell(end.after) if end.after else "none to come" for end in ends],
        "Change": [_spell_shift(_days_later(end)) for end in ends],
    }
    return table("Courses that end sooner or later", cells)


def _spell_shift(days_later: int | None) -> str | None:
    if days_later is None:
        return None
    return f"{counted(abs(days_later), 'day')} {'later' if days_later > 0 else 'sooner'}"


def _called_in_table(days: list[OpenedDay]) -> Table:
    cells: Cells = {
        "Day": [day_cell(opened.day) for opened in days],
        "For protons": [", ".join(opened.proton) or "nobody" for opened in days],
        "For photons": [", ".join(opened.photon) or "nobody" for opened in days],
    }
    return table("Who is called in", cells, "Without this, nobody is treated on such a day.")


def _names(changes: list[Change]) -> str:
    return listed([change.name for change in changes])


def _totals(comparison: Comparison, objective: str, terms: Terms) -> str:
    before = comparison.objective_before
    after = comparison.objective_after
    if after is None:
        return f"The {objective} is not known yet."
    if before is not None:
        digits = digits_apart(terms.shown(before), terms.shown(after), terms.digits)
        terms = terms.model_copy(update={"digits": digits})
    text = f"The {objective} {_spell_movement(comparison, before, after, terms)}."
    if before is not None and (comparison.joined or comparison.left or comparison.revalued):
        text += _spell_others(comparison, terms)
    bound = comparison.bound_after
    if not comparison.proved and bound is not None and comparison.gain(after, bound) > 0:
        side = "below" if comparison.goal == "min" else "above"
        text += f" No timetable goes {side} {_spell(bound, terms)}, a gap of {_spell(abs(after - bound), terms)}."
    return text


def _spell_movement(comparison: Comparison, before: float | None, after: float, terms: Terms) -> str:
    if before is None:
        return f"is {_spell(after, terms)}"
    if math.isclose(before, after, rel_tol=1e-9):
        return f"stays {_spell(after, terms)}"
    movement = f"goes from {_spell(before, terms)} to {_spell(after, terms)}"
    unlike = list(_why_unlike(comparison))
    if unlike:
        return f"{movement}, but is not like for like: {'; '.join(unlike)}"
    verb = "lose" if comparison.gain(before, after) < 0 else "gain"
    return f"{movement}, so all patients together {verb} {_spell(abs(after - before), terms)}"


def _why_unlike(comparison: Comparison) -> Iterator[str]:
    if comparison.resized:
        yield f"the course of {listed(comparison.resized)} changes in length"
    if comparison.revalued:
        yield f"the risks of {listed(comparison.revalued)} are worked out anew"
    if comparison.joined or comparison.left:
        yield f"only one of them counts {_names([*comparison.joined, *comparison.left])}"


def _spell_others(comparison: Comparison, terms: Terms) -> str:
    gain = sum(_gain(change, comparison) or 0 for change in [*comparison.changes, *comparison.recounted])
    return f" The others together {'lose' if gain < 0 else 'gain'} {_spell(abs(gain), terms)}." if gain else ""


def _spell(value: float, terms: Terms) -> str:
    return with_unit(cell_text(terms.shown(value), terms.digits), terms.unit)


def _promises_table(promises: list[LostPromise]) -> Table:
    cells: Cells = {
        "Patient": [promise.name for promise in promises],
        "Protons promised": [promise.promised_proton for promise in promises],
        "Short without this": [promise.lost_before for promise in promises],
        "Short with this": [promise.lost_after for promise in promises],
    }
    return table("Promises", cells)


def _changes_table(title: str, changes: list[Change], comparison: Comparison, terms: Terms) -> Table:
    cells: Cells = {
        "Patient": [change.name for change in changes],
        "Diagnosis": [change.diagnosis.replace("_", " ") or None for change in changes],
        "Protons before": [change.course_before for change in changes],
        "Protons after": [change.course_after for change in changes],
        f"Gain ({terms.unit})": [terms.shown(_gain(change, comparison)) for change in changes],
    }
    return table(title, cells, digits=terms.digits)


def _gain(change: Change, comparison: Comparison) -> float | None:
    if (
        change.value_before is None
        or change.value_after is None
        or change.name in comparison.resized + comparison.revalued
    ):
        return None
    return comparison.gain(change.value_before, change.value_after)
