"""What is kept for the patients still to come: the forecast, the lent fractions, and the courses that it refuses."""

from collections.abc import Iterator

from rtalloc.centre.pages.view import TO_COME, Person, View
from rtalloc.centre.records.result import Forecast
from rtalloc.report.blocks import Block, Cells, Concern, Text, table
from rtalloc.report.text import counted, digits_apart, listed


def spell_forecast(forecast: Forecast) -> str:
    source = "as the case states"
    if forecast.learnt_from_weeks:
        source = f"as in the book's last {forecast.learnt_from_weeks:.0f} weeks"
    typical = counted(len(forecast.typical), "typical patient")
    return f"New patients are expected at {forecast.arrivals_per_week:.3g} a week, {source}, drawn from {typical}."


def proof_scope(view: View) -> str:
    forecast = view.evidence.forecast
    if forecast is None:
        return ""
    gap = f"{view.terms.shown(forecast.tolerance):.2f} {view.terms.unit}"
    return (
        f" What is promised was chosen first, with the worth of unbooked minutes counted, to within {gap}. "
        "The proof is among the timetables that give that, and lend the rest to mixed courses."
    )


def assumption(view: View) -> str:
    forecast = view.evidence.forecast
    if forecast is None:
        return "Only the patients in the book are planned for. The reserve is all that is kept for later arrivals."
    return f"{spell_forecast(forecast)} They arrive at random, and each day's minutes go to those who gain most."


def forecast_concerns(view: View) -> Iterator[Concern]:
    refused = [person.name for person in view.people if person.record.outbid]
    if refused:
        text = f"Minutes that would fit {listed(refused)} are kept for patients still to come, who would gain more."
        yield Concern(text=f"{text} A decision can overrule that.", severity="high", link=TO_COME, rows=refused)


def forecast_blocks(view: View) -> Iterator[Block]:
    forecast = view.evidence.forecast
    if forecast is None:
        return
    rule = (
        "A fraction is promised only if it gains more than its minutes are expected to give them. Other fractions of "
        "mixed courses are lent: they are booked, and can be recalled with no promise broken."
    )
    yield Text(text=f"{spell_forecast(forecast)} {rule}")
    refused = [(person, person.record.outbid) for person in view.people if person.record.outbid]
    unit = view.terms.unit
    if refused:
        cells: Cells = {
            "Patient": [person.name for person, _ in refused],
            f"Would gain ({unit})": [view.terms.shown(outbid.gain) for _, outbid in refused],
            f"Expected for others ({unit})": [view.terms.shown(outbid.expected) for _, outbid in refused],
        }
        yield table("Whole courses that fit, and are refused", cells, digits=view.terms.digits)
    borrowers = [person for person in view.people if person.lent]
    if borrowers:
        cells = {
            "Patient": [person.name for person in borrowers],
            "Protons to come": [person.amount for person in borrowers],
            "Of those, lent": [person.lent for person in borrowers],
            "Lent from": [str(person.booking.lent_dates[0]) for person in borrowers],
        }
        yield table("Lent fractions", cells)


def own_sentences(view: View, person: Person) -> Iterator[str]:
    if person.lent:
        yield (
            f"Lent, and not promised: {counted(person.lent, 'proton fraction')}, from {person.booking.lent_dates[0]} "
            "on. A later timetable may recall them for a patient who gains more."
        )


def spell_outbid(view: View, person: Person) -> str:
    outbid = person.record.outbid
    assert outbid
    terms = view.terms
    gain = terms.shown(outbid.gain)
    expected = terms.shown(outbid.expected)
    digits = digits_apart(gain, expected, terms.digits)
    return (
        f"the course would gain {gain:.{digits}f} {terms.unit}, and its minutes are expected to give patients "
        f"still to come {expected:.{digits}f}"
    )
