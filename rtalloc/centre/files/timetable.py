"""The timetable as files for other programs."""

from collections import defaultdict
from typing import Any

from rtalloc.centre.files.calendar import Earlier, calendar_file
from rtalloc.centre.pages.extras import second_fraction_notes
from rtalloc.centre.records.timetable import Appointment, Timetable
from rtalloc.formats.sheets import csv_bytes
from rtalloc.formats.workbook import xlsx_bytes

Rows = list[list[Any]]  # the header first
_NOTHING_EARLIER = Earlier()


def timetable_files(timetable: Timetable, earlier: Earlier = _NOTHING_EARLIER) -> dict[str, bytes]:
    appointments = timetable.appointments()
    header, *rows = _rows(_fraction_columns(appointments))
    return {
        "timetable.ics": calendar_file(timetable, earlier),
        "timetable.csv": csv_bytes(header, rows),
        "timetable.xlsx": _workbook(timetable, appointments),
    }


def _workbook(timetable: Timetable, appointments: list[Appointment]) -> bytes:
    status = [appointment.status for appointment in appointments]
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
    rooms = {appointment.booking.room for appointment in appointments if appointment.starts}
    optional: dict[str, list[Any]] = {
        "starts_at": [appointment.starts and appointment.starts.time() for appointment in appointments],
        "ends_at": [appointment.ends and appointment.ends.time() for appointment in appointments],
        "room": [
            appointment.booking.room if appointment.starts and len(rooms) > 1 else None for appointment in appointments
        ],
        "planned_dose_gy": [appointment.dose_gy for appointment in appointments],
        "note": [", ".join(second_fraction_notes(appointment)) or None for appointment in appointments],
        "lent": ["yes" if appointment.is_lent else None for appointment in appointments],
    }
    return columns | {label: cells for label, cells in optional.items() if any(cell is not None for cell in cells)}


def _by_patient(timetable: Timetable, appointments: list[Appointment]) -> Rows:
    fractions = defaultdict(list)
    for appointment in appointments:
        fractions[appointment.booking.name, appointment.day].append(_in_brief(appointment))
    cells = {place: " and ".join(texts) for place, texts in fractions.items()}
    rows: Rows = [["Patient (? is provisional)", *timetable.days]]
    for booking in timetable.bookings:
        rows.append([booking.name, *(cells.get((booking.name, day)) for day in timetable.days)])
    return rows


def _in_brief(appointment: Appointment) -> str:
    text = f"{appointment.starts:%H:%M}" if appointment.starts else appointment.modality
    return text + {"firm": "", "provisional": "?", "lent": " lent"}[appointment.status]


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
