"""Older stored formats, upgraded as they are read. No other code knows what an earlier release wrote.

Everything here works on plain TOML and JSON values, and no file is changed. result.json is sealed by its hash, so it is
read as it stands. The store and the key file are still in their first format.

| Format | Written by | Differs from today's in that |
|---|---|---|
| findings 1 | 0.1 | It holds the finished pages, and no records |
| journal 1 | 0.2 | No roster rows. A signature holds a calendar file. Counts end at the first recorded day |
| findings 2 | 0.2 | A calendar case has the records of a week, and a centre's lack what the week brought to it |
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import date, datetime, time, timedelta
from itertools import takewhile
from pathlib import Path
from typing import Any

from rtalloc.limits import require_known_format

Document = dict[str, Any]

CASE_FORMAT = 1
JOURNAL_FORMAT = 2
RESULT_FORMATS = {"result.json": 1, "case.json": 1, "findings.json": 3}
WEEK_TO_WEEK = (
    "`roll`, `--previous` and `previous` are gone: the journal is the way from week to week. Keep one case and one "
    "roster. Each week, run the case and sign the result: rtalloc record CASE sign result=DIR --by NAME. Record what "
    "was given: rtalloc record CASE delivered sheet=FILE --by NAME. Then move calendar.week on, or remove it to use "
    "the real date. A case that `roll` wrote goes on in the same way. CHANGELOG.md has the steps."
)
_DVH_TITLES = ("DVH of this course", "Dose-volume histograms")
_DEMANDS = ("min_proton", "max_proton", "min_if_any", "pinned_dates", "blocked_dates")


def upgraded_case(case_file: Path, case: Document) -> Document:
    """Return a case file's keys, less those that no longer mean anything."""
    if isinstance(case.get("format"), int):
        require_known_format(case["format"], CASE_FORMAT, f"{case_file} has case format")
    calendar = case.get("calendar")
    if isinstance(calendar, dict):
        return case | {"calendar": _without(calendar, "change_threshold")}
    if case.get("kind") == "proton-bed" and not case.get("roster") and not case.get("decisions"):
        return _without(case, "calendar", "roster", "decisions", "date_order")
    return case


def upgraded_result(folder: Path, documents: dict[str, Document]) -> dict[str, Document]:
    """Return a result's documents, by file name, in today's formats."""
    for name, newest in RESULT_FORMATS.items():
        if isinstance(documents[name].get("format"), int):
            require_known_format(documents[name]["format"], newest, f"{folder / name} has format")
    result = documents["result.json"]
    case = documents["case.json"]
    findings = documents["findings.json"]
    if findings.get("format") == 1:
        findings = _from_finished_pages(findings, result)
    elif findings.get("format") == 2 and result["kind"] == "centre":
        findings = _from_first_centre(findings, result)
    elif findings.get("format") == 2 and case["problem"]["calendar"]:
        findings = _from_week(findings, result, case)
    elif findings.get("format") == 2:
        findings = findings | {"format": 3}
    if "timetable" in (findings.get("evidence") or {}) and "keeps_times" not in findings["evidence"]["timetable"]:
        findings = findings | {"evidence": _with_appointments(findings["evidence"])}
    case = case | {"settings": upgraded_case(folder / "case.json", case["settings"])}
    return {"result.json": result, "case.json": case, "findings.json": findings}


def upgraded_entries(entries: Iterable[Document], found_format: int) -> Iterable[Document]:
    """Return a journal's entries in today's format. Each depends only on those before it."""
    return entries if found_format == JOURNAL_FORMAT else _from_first_journal(entries)


def _from_first_journal(entries: Iterable[Document]) -> Iterator[Document]:
    counts = _EndOfCounts()
    for entry in entries:
        seen = entry["seen"] | {"counted_until": counts.moved_by(entry)}
        yield entry | {"event": _with_signed_times(entry["event"]), "seen": seen}


class _EndOfCounts:
    """A roster's counts ran to the day on which the course was first seen, or first recorded before it was signed."""

    def __init__(self) -> None:
        self._first_seen: dict[str, str] = {}
        self._ends: dict[str, str] = {}
        self._events: dict[str, dict[int, str | None]] = {}  # in force, by number: a first day, or None if signed

    def moved_by(self, entry: Document) -> dict[str, str]:
        """Take the next entry, and return the patients whose counts then end on another day."""
        for name in entry["seen"]["courses"]:
            self._first_seen.setdefault(name, entry["seen"]["today"])
        moved = {}
        for name in self._enter(entry["number"], entry["event"]) & self._first_seen.keys():
            before_signing = takewhile(bool, self._events[name].values())
            end = min([self._first_seen[name], *map(str, before_signing)])
            if end != self._ends.get(name, self._first_seen[name]):
                moved[name] = self._ends[name] = end
        return moved

    def _enter(self, number: int, event: Document) -> set[str]:
        if event["type"] == "undo":
            names = {name for name, own in self._events.items() if event["event"] in own}
            for name in names:
                del self._events[name][event["event"]]
            return names
        days: dict[str, str | None] = dict.fromkeys(event.get("proton_dates", ()))
        for fraction in sorted(event.get("fractions", ()), key=lambda fraction: fraction["date"]):
            days.setdefault(fraction["id"], fraction["date"])
        for name, day in days.items():
            self._events.setdefault(name, {})[number] = day
        return set(days)


def _with_signed_times(event: Document) -> Document:
    """Return a `sign` event with its times and sequences, where it held the calendar file in their place."""
    if not event.get("calendar_ics"):
        return _without(event, "calendar_ics")
    import icalendar  # slow to load, and seldom needed

    components: list[Any] = icalendar.Calendar.from_ical(event["calendar_ics"]).walk("VEVENT")
    live = [component for component in components if component["STATUS"] != "CANCELLED"]
    slots = {}
    diagnoses = {}
    for name in event["proton_dates"]:
        summary = "Protons: " + re.sub(r"[\x00-\x1f\x7f]", " ", name)
        own = sorted((component for component in live if component["SUMMARY"] == summary), key=_day_of)
        if own:
            diagnoses[name] = re.sub(r"(^|, )[\d.]+ Gy$", "", own[0].get("DESCRIPTION", ""))
        if own and isinstance(own[0].start, datetime):
            length_s = round((own[0].end - own[0].start).total_seconds())
            times = [str(component.start.time()) for component in own]
            slots[name] = {"room": "gantry_min", "length_s": length_s, "times": times}
    calendar = {
        "firm_until": min((_day_of(own) for own in live if own["STATUS"] == "TENTATIVE"), default="2199-12-31"),
        "diagnoses": diagnoses,
        # An event with a time had no zone, so today's form of it is a revision.
        "sequences": {str(own["UID"]): own["SEQUENCE"] + isinstance(own.start, datetime) for own in components},
        "cancelled": {str(own["UID"]): _day_of(own) for own in components if own["STATUS"] == "CANCELLED"},
    }
    return _without(event, "calendar_ics") | {"slots": slots, "calendar": calendar}


def _day_of(component: Any) -> str:
    return f"{component.start:%Y-%m-%d}"


def _with_appointments(evidence: Document) -> Document:
    """Add what pages used to work out: the clock times, and the proton days that differ from the signed ones."""
    timetable = evidence["timetable"]
    changes = [
        {"name": booking["name"], "day": day, "why": {"cause": "unknown"}}
        | {"signed": _slot_on(day, patient["signed_dates"] or []), "now": _slot_on(day, booking["proton_dates"])}
        for patient, booking in zip(evidence["patients"], timetable["bookings"], strict=True)
        for day in sorted(set(patient["signed_dates"] or ()) ^ set(booking["proton_dates"]))
    ]
    is_signed = any(patient["signed_dates"] is not None for patient in evidence["patients"])
    analysis = evidence["analysis"] | {"signed_changes": changes if is_signed else []}
    if timetable.get("opens_at"):
        timetable = timetable | {"bookings": _one_after_another(timetable)}
    return evidence | {"timetable": timetable, "analysis": analysis}


def _slot_on(day: str, proton_dates: list[str]) -> Document | None:
    return {"modality": "proton"} if day in proton_dates else None


def _one_after_another(timetable: Document) -> list[Document]:
    """Return the bookings with their times. Those who needed most resources went first, then those who began first."""
    opens = datetime.combine(date.min, time.fromisoformat(timetable["opens_at"]))
    busy_s = Counter({timetable["today"]: round(60 * timetable.get("given_today_min", 0))})
    bookings = [dict(booking) for booking in timetable["bookings"]]
    for booking in sorted(bookings, key=lambda own: (-len(own["uses"]), own.get("start") or "")):
        length_s = round(60 * booking["uses"].get("gantry_min", 0))
        if length_s:
            starts = (opens + timedelta(seconds=busy_s[day]) for day in booking["proton_dates"])
            booking |= {"room": "gantry_min", "proton_times": [str(start.time()) for start in starts]}
            busy_s.update(dict.fromkeys(booking["proton_dates"], length_s))
    return bookings


def _without(table: Document, *keys: str) -> Document:
    return {key: value for key, value in table.items() if key not in keys}


def _from_finished_pages(findings: Document, result: Document) -> Document:
    pages = _without(findings, "format")
    blocks = [block for section in (*pages["sections"], *pages["pages"]) for block in section["blocks"]]
    for block in (*pages["decision"], *blocks):
        if block["type"] == "plot" and block["title"] in _DVH_TITLES:
            block["name"] = "dvh"
    return {"format": 3, "finished_pages": pages, "notices": [{"text": text} for text in result["warnings"]]}


def _from_first_centre(findings: Document, result: Document) -> Document:
    evidence = findings["evidence"]
    patients = [
        patient
        | {
            "key": patient["name"],
            "prior_fractions": len(patient["brought"]),
            "promised_proton": share["detail"]["promised_proton"],
        }
        for patient, share in zip(evidence["patients"], result["allocation"], strict=True)
    ]
    analysis = result["analysis"]
    added = {"patients": patients, "analysis": analysis, "has_reasons": "held" in analysis}
    return findings | {"format": 3, "evidence": evidence | added | _whole_journal(evidence["entries"])}


def _whole_journal(entries: list[Document]) -> Document:
    upgraded = list(upgraded_entries(entries, 1))
    return {"entries": upgraded, "journal_length": len(entries), "first_day": "0001-01-01", "roster_keys": None}


def _from_week(findings: Document, result: Document, case: Document) -> Document:
    """A week becomes a centre with an empty journal. It made no promise, so it cannot be signed."""
    week = result["analysis"]
    priced = zip(week.get("decisions", ()), case["settings"]["decisions"], strict=True)
    decisions = [
        price | {"demands": {key: decision[key] for key in _DEMANDS}, "event": None} for price, decision in priced
    ]
    evidence = {
        **_whole_journal([]),
        "is_default_journal": True,
        "timetable": week["timetable"],
        "patients": [_week_patient(place, findings, result, case) for place in range(len(result["allocation"]))],
        "to_promise": None,
        "models": findings["evidence"].get("models", []),
        "analysis": {
            "held": week.get("held_back", []),
            "decisions": decisions,
            "one_more_slot": week.get("one_more_slot", []),
            "robustness": week.get("robustness"),
        },
        "has_reasons": "held_back" in week,
        "may_switch_less": not week["calendar"]["fewest_switches_proved"],
    }
    upgraded = findings | {"format": 3, "evidence": evidence}
    if "changes" in week:
        text = (
            f"This timetable was kept close to that of {week['earlier_week']}. The prices of decisions and the worth "
            "of one more slot compare timetables that were planned afresh, and not this one."
        )
        upgraded["notices"] = [*findings["notices"], {"text": text}]
        upgraded["finished_sections"] = [_changes_section(result, case)]
    return upgraded


def _week_patient(place: int, findings: Document, result: Document, case: Document) -> Document:
    week = result["analysis"]
    share = result["allocation"][place]
    name = share["name"]
    booking = week["timetable"]["bookings"][place]
    days = [*booking["proton_dates"], *booking["photon_dates"]]
    carried = [fraction | {"confirmed": False} for fraction in week["calendar"]["carried"] if fraction["name"] == name]
    histories = findings["evidence"].get("histories")
    typed_over = histories[place]["typed_over"] if histories else []
    carried_over = {"since": week["calendar"]["carried_since"].get(name), "typed_over": typed_over}
    own_record = next((record for record in findings["evidence"]["patients"] if record["name"] == name), None)
    values = dict(map(tuple, findings["curves"][place]["points"]))
    return {
        "name": name,
        "key": name,
        "course": "mixed",
        "start": booking["start"],
        "withdrawn": None,
        "prior_fractions": booking["delivered_proton"] + booking["delivered_photon"] - len(carried),
        "past": carried,
        "carried_over": carried_over if carried or any(carried_over.values()) else None,
        "signed_dates": None,
        "promised_proton": None,
        "most_proton": booking["delivered_proton"] + case["problem"]["players"][place]["upper"],
        "open_days": sum(week["calendar"]["slots"][day] > 0 for day in days),
        "would_gain": name not in week["gain_no_more"],
        "gain": _gain(values.get(0), share["value"], result["goal"]),
        "whole_gain": _gain(values.get(0), values.get(len(days)), result["goal"]),
        "risks" if histories else "bed": own_record,
    }


def _gain(before: float | None, after: float | None, goal: str) -> float | None:
    if before is None or after is None:
        return None
    return before - after if goal == "min" else after - before


def _changes_section(result: Document, case: Document) -> Document:
    """Who changed since the timetable of `--previous`, as finished blocks."""
    week = result["analysis"]
    terms = case["terms"]
    given_up = (result["tolerance"] - case["settings"]["tolerance"]) * terms["scale"]
    summary = (
        f"Against the timetable made for {week['earlier_week']}, a count was changed only where that gained at least "
        f"{week['change_threshold'] * terms['scale']:g} {terms['unit']} for each patient changed. Keeping the others "
        f"gave up {given_up:.{terms['digits']}f} {terms['unit']} against planning afresh."
    )
    labels = ("Patient", "Proton fractions before", "Now", "Days dropped", "Days added")
    value_column = {"label": f"Change in {terms['value']}", "unit": terms["unit"], "digits": terms["digits"]}
    rows = [
        [
            change["name"],
            change["before"],
            change["after"],
            len(change["lost"]),
            len(change["gained"]),
            change["value_change"] and change["value_change"] * terms["scale"],
            change["reasons"],
        ]
        for change in week["changes"]
    ]
    columns = [*({"label": label} for label in labels), value_column, {"label": "Why"}]
    blocks: list[Document] = [{"type": "text", "text": summary}]
    if rows:
        blocks.append({"type": "table", "title": "Who changed", "columns": columns, "rows": rows})
    return {"title": "Changes", "blocks": blocks}
