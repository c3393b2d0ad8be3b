"""The timetable as files for other programs."""

import re
from collections.abc import Iterable
from datetime import date, timedelta
from typing import Any

from rtalloc.centre.files.ics import Event, calendar_bytes, read_events, revised
from rtalloc.centre.records.timetable import Appointment, Timetable
from rtalloc.formats.files import content_key
from rtalloc.formats.sheets import csv_bytes
from rtalloc.formats.workbook import xlsx_bytes


def timetable_files(timetable: Timetable, earlier_ics: Iterable[bytes] = ()) -> dict[str, bytes]:
    """`earlier_ics` are the calendar files that this one may be imported over."""
    appointments = timetable.appointments()
    events = {_uid(each.booking.name, each.day): _event(each) for each in appointments if each.modality == "proton"}
    over = {_uid(each.name, timetable.today) for each in timetable.bookings if each.had_protons_today}
    earlier = ({uid: event for uid, event in read_events(raw).items() if uid not in over} for raw in earlier_ics)
    header, *rows = _fractions(appointments)
    firmness = ("firm" if each.firm else "provisional" for each in appointments)
    sheets = {
        "Fractions": [[*header, "status"], *([*row, status] for row, status in zip(rows, firmness, strict=True))],
        "By patient": _by_patient(timetable, appointments),
        "Resources": _resources(timetable),
    }
    if prescribed := [
        [booking.name, each.modality, each.fractions, each.dose_gy, round(each.total_gy, 9)]
        for booking in timetable.bookings
        for each in booking.prescriptions
    ]:
        labels = ["Patient", "Modality", "Fractions to come", "Dose a fraction (Gy)", "Total to come (Gy)"]
        sheets["Prescriptions"] = [labels, *prescribed]
    return {
        "timetable.ics": calendar_bytes(revised(events, earlier, timetable.today), timetable.today),
        "timetable.csv": csv_bytes(header, rows),
        "timetable.xlsx": xlsx_bytes(sheets),
    }


def _uid(name: str, day: date) -> str:
    """A patient-day keeps it from week to week."""
    return f"{content_key(name, day)[:32]}@rtalloc"


def _event(each: Appointment) -> Event:
    """It leaves out the fraction's number, or one lost day would revise every event of the course."""
    name, diagnosis = (re.sub(r"[\x00-\x1f\x7f]", " ", text) for text in (each.booking.name, each.booking.diagnosis))
    description = ", ".join(filter(None, [diagnosis, f"{each.dose_gy:.12g} Gy" if each.dose_gy else ""]))
    span = each.starts or each.day, each.ends or each.day + timedelta(days=1)
    return Event(*span, f"Protons: {name}", description, "CONFIRMED" if each.firm else "TENTATIVE")


def _fractions(appointments: list[Appointment]) -> list[list[Any]]:
    """One row a fraction, in the form in which deliveries are read. A further column is there only if it is used."""
    columns: dict[str, list[Any]] = {
        "id": [each.booking.name for each in appointments],
        "date": [each.day for each in appointments],
        "modality": [each.modality for each in appointments],
    }
    optional: dict[str, list[Any]] = {
        "starts_at": [each.starts and each.starts.time() for each in appointments],
        "ends_at": [each.ends and each.ends.time() for each in appointments],
        "planned_dose_gy": [each.dose_gy for each in appointments],
    }
    columns |= {label: cells for label, cells in optional.items() if any(cell is not None for cell in cells)}
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _by_patient(timetable: Timetable, appointments: list[Appointment]) -> list[list[Any]]:
    cells = {
        (each.booking.name, each.day): (f"{each.starts:%H:%M}" if each.starts else each.modality)
        + "?" * (not each.firm)
        for each in appointments
    }
    rows = [[each.name, *(cells.get((each.name, day)) for day in timetable.days)] for each in timetable.bookings]
    return [["Patient (? is provisional)", *timetable.days], *rows]


def _resources(timetable: Timetable) -> list[list[Any]]:
    rows = [
        [day, resource.name, *amounts]
        for resource in timetable.resources
        for day, *amounts in zip(
            timetable.days, resource.capacity, resource.reserve, timetable.load(resource.name), strict=True
        )
    ]
    return [["Date", "Resource", "Capacity", "In reserve", "Booked"], *rows]
