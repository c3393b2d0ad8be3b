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

Rows = list[list[Any]]  # the header first


def timetable_files(timetable: Timetable, earlier_ics: Iterable[bytes] = ()) -> dict[str, bytes]:
    """`earlier_ics` are the calendar files that this one may be imported over."""
    appointments = timetable.appointments()
    header, *rows = _rows(_fraction_columns(appointments))
    return {
        "timetable.ics": _calendar(timetable, appointments, earlier_ics),
        "timetable.csv": csv_bytes(header, rows),
        "timetable.xlsx": _workbook(timetable, appointments),
    }


def _calendar(timetable: Timetable, appointments: list[Appointment], earlier_ics: Iterable[bytes]) -> bytes:
    protons = (appointment for appointment in appointments if appointment.modality == "proton")
    events = {_uid(appointment.booking.name, appointment.day): _event(appointment) for appointment in protons}
    # These appointments are over, and must not be cancelled.
    given = {_uid(booking.name, timetable.today) for booking in timetable.bookings if booking.had_protons_today}
    earlier = ({uid: event for uid, event in read_events(raw).items() if uid not in given} for raw in earlier_ics)
    return calendar_bytes(revised(events, earlier, timetable.today), timetable.today)


def _uid(name: str, day: date) -> str:
    """A patient-day keeps it from week to week."""
    return f"{content_key(name, day)[:32]}@rtalloc"


def _event(appointment: Appointment) -> Event:
    """It leaves out the fraction's number, or one lost day would revise every event of the course."""
    booking = appointment.booking
    dose = f"{appointment.dose_gy:.12g} Gy" if appointment.dose_gy else ""
    return Event(
        starts=appointment.starts or appointment.day,
        ends=appointment.ends or appointment.day + timedelta(days=1),
        summary=f"Protons: {_printable(booking.name)}",
        description=", ".join(filter(None, [_printable(booking.diagnosis), dose])),
        status="CONFIRMED" if appointment.firm else "TENTATIVE",
    )


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def _workbook(timetable: Timetable, appointments: list[Appointment]) -> bytes:
    status = ["firm" if appointment.firm else "provisional" for appointment in appointments]
    sheets = {
        "Fractions": _rows(_fraction_columns(appointments) | {"status": status}),
        "By patient": _by_patient(timetable, appointments),
        "Resources": _resources(timetable),
    }
    if any(booking.prescriptions for booking in timetable.bookings):
        sheets["Prescriptions"] = _prescriptions(timetable)
    return xlsx_bytes(sheets)


def _rows(columns: dict[str, list[Any]]) -> Rows:
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _fraction_columns(appointments: list[Appointment]) -> dict[str, list[Any]]:
    """One row a fraction, in the form in which deliveries are read. A further column is there only if it is used."""
    columns: dict[str, list[Any]] = {
        "id": [appointment.booking.name for appointment in appointments],
        "date": [appointment.day for appointment in appointments],
        "modality": [appointment.modality for appointment in appointments],
    }
    optional: dict[str, list[Any]] = {
        "starts_at": [appointment.starts and appointment.starts.time() for appointment in appointments],
        "ends_at": [appointment.ends and appointment.ends.time() for appointment in appointments],
        "planned_dose_gy": [appointment.dose_gy for appointment in appointments],
    }
    return columns | {label: cells for label, cells in optional.items() if any(cell is not None for cell in cells)}


def _by_patient(timetable: Timetable, appointments: list[Appointment]) -> Rows:
    cells = {(appointment.booking.name, appointment.day): _in_brief(appointment) for appointment in appointments}
    rows: Rows = [["Patient (? is provisional)", *timetable.days]]
    for booking in timetable.bookings:
        rows.append([booking.name, *(cells.get((booking.name, day)) for day in timetable.days)])
    return rows


def _in_brief(appointment: Appointment) -> str:
    text = f"{appointment.starts:%H:%M}" if appointment.starts else appointment.modality
    return text if appointment.firm else f"{text}?"


def _resources(timetable: Timetable) -> Rows:
    rows: Rows = [["Date", "Resource", "Capacity", "In reserve", "Booked"]]
    for resource in timetable.resources:
        booked = timetable.load(resource.name)
        for day, *amounts in zip(timetable.days, resource.capacity, resource.reserve, booked, strict=True):
            rows.append([day, resource.name, *amounts])
    return rows


def _prescriptions(timetable: Timetable) -> Rows:
    rows: Rows = [["Patient", "Modality", "Fractions to come", "Dose a fraction (Gy)", "Total to come (Gy)"]]
    for booking in timetable.bookings:
        for prescription in booking.prescriptions:
            total_gy = round(prescription.total_gy, 9)
            rows.append([booking.name, prescription.modality, prescription.fractions, prescription.dose_gy, total_gy])
    return rows
