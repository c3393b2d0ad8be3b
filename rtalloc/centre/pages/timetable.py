"""A timetable as blocks, for the reports and the meeting's pages."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, timedelta
from itertools import groupby
from typing import Any

from rtalloc.centre.records.timetable import CLOCK_RESOURCE, Booking, Timetable
from rtalloc.report.blocks import Block, Column, Grid, Plot, Series, Table
from rtalloc.report.text import capitalised, listed

PICTURE_DAYS = 60
LEGEND = ["Protons", "Photons", "Protons, pinned", "Protons, provisional", "Photons, provisional"]


def resource_label(name: str) -> str:
    return "Gantry minutes" if name == CLOCK_RESOURCE else capitalised(name.replace("_", " "))


def spell_uses(uses: Mapping[str, float]) -> str:
    """As in "50 gantry minutes and 1 of anaesthesia"."""
    amounts = [
        f"{amount:g} gantry minutes" if name == CLOCK_RESOURCE else f"{amount:g} of {resource_label(name).lower()}"
        for name, amount in uses.items()
    ]
    return listed(amounts)


def day_cell(day: date) -> str:
    """The date comes first, so that a column of days sorts by it."""
    return f"{day} {day:%a}"


def _firm_first(firm: Iterable[str], provisional: Iterable[str]) -> str:
    later = ", ".join(provisional)
    return "; ".join(filter(None, [", ".join(firm), later and f"provisionally {later}"]))


def _table(title: str, cells: Mapping[str, Sequence[Any]]) -> Table:
    """`cells` are by column. An empty one is left out."""
    cells = {label: column for label, column in cells.items() if set(column) != {""}}
    rows = list(map(list, zip(*cells.values(), strict=True)))
    return Table(title=title, columns=[Column(label=label) for label in cells], rows=rows)


def _amount(value: float) -> float:
    return int(value) if float(value).is_integer() else value


def _marks(timetable: Timetable, booking: Booking) -> dict[date, int]:
    """Return each day's entry of the legend, in order of date."""
    marks = {day: 1 if timetable.is_firm(booking, day) else 4 for day in booking.photon_dates}
    marks |= {day: 0 if timetable.is_firm(booking, day) else 3 for day in booking.proton_dates}
    return dict(sorted((marks | dict.fromkeys(booking.pinned_dates, 2)).items()))


def _grid(title: str, rows: list[str], columns: list[str], cells: list[list[int | None]], note: str) -> Grid:
    used = {entry for row in cells for entry in row}
    legend = [text if entry in used else "" for entry, text in enumerate(LEGEND)]
    return Grid(title=title, row_labels=rows, column_labels=columns, cells=cells, legend=legend, note=note)


def picture(timetable: Timetable, note: str = "") -> Grid:
    days = timetable.days[:PICTURE_DAYS]
    return _grid(
        "Fractions to come" if days == timetable.days else f"The next {PICTURE_DAYS} treatment days",
        [booking.name for booking in timetable.bookings],
        [f"{day:%a} {day.day} {day:%b}" for day in days],
        [list(map(_marks(timetable, booking).get, days)) for booking in timetable.bookings],
        note,
    )


def by_day(timetable: Timetable, until: date = date.max, title: str = "Day by day") -> Table:
    """Each day before `until`: the use of every resource, and who has protons."""
    columns, figures = [Column(label="Day")], list[list[float]]()
    for resource in timetable.resources:
        label = resource_label(resource.name)
        shown = {f"{label} booked": timetable.load(resource.name), "Available": resource.bookable}
        if any(held for day, held in zip(timetable.days, resource.reserve, strict=True) if day < until):
            shown["In reserve besides"] = list(resource.reserve)
        columns += [Column(label=label) for label in shown]
        figures += shown.values()
    names = defaultdict[tuple[date, bool], list[str]](list)
    for each in timetable.appointments():
        if each.modality == "proton":
            clock = f" at {each.starts:%H:%M}" if each.starts else ""
            names[each.day, each.firm].append(each.booking.name + clock)
    rows: list[list[Any]] = [
        [day_cell(day), *map(_amount, amounts), _firm_first(names[day, True], names[day, False])]
        for day, *amounts in zip(timetable.days, *figures, strict=True)
        if day < until
    ]
    return Table(title=title, columns=[*columns, Column(label="Patients on protons")], rows=rows)


def _proton_runs(timetable: Timetable, booking: Booking) -> str:
    """Spell the proton days as runs of the course's days, which break where they become provisional."""
    protons, spelt = set(booking.proton_dates), defaultdict[bool, list[str]](list)
    course = sorted(booking.proton_dates + booking.photon_dates)
    for (is_proton, firm), days in groupby(course, lambda day: (day in protons, timetable.is_firm(booking, day))):
        if is_proton:
            first, *rest = days
            spelt[firm].append(f"{first} to {rest[-1]}" if rest else str(first))
    return _firm_first(spelt[True], spelt[False])


def _prescribed(booking: Booking) -> str:
    return "; ".join(
        f"{each.modality}s {each.fractions} × {each.dose_gy:.12g} Gy = {each.total_gy:.12g} Gy"
        for each in booking.prescriptions
        if each.fractions
    )


def by_patient(timetable: Timetable) -> Table:
    bookings = timetable.bookings
    cells: dict[str, list[Any]] = {
        "Patient": [each.name for each in bookings],
        "Diagnosis": [each.diagnosis.replace("_", " ") for each in bookings],
        "Protons to come": [len(each.proton_dates) for each in bookings],
        "Photons to come": [len(each.photon_dates) for each in bookings],
        "Prescription to come": list(map(_prescribed, bookings)),
        "Proton days": [_proton_runs(timetable, each) for each in bookings],
        "Last fraction": [str(max(each.proton_dates + each.photon_dates, default="")) for each in bookings],
    }
    return _table("Patient by patient", cells)


def loads(timetable: Timetable) -> list[Block]:
    """A plot for each resource."""
    offsets = [(day - timetable.today).days for day in timetable.days]
    return [
        Plot(
            title=f"{resource_label(resource.name)} by day",
            x_label=f"Days after {timetable.today:%A} {timetable.today}",
            y_label=resource_label(resource.name),
            series=[
                Series(label="Booked", x=offsets, y=timetable.load(resource.name), style="bars"),
                Series(label="Can be booked", x=offsets, y=resource.bookable, style="points", colour=1),
            ],
        )
        for resource in timetable.resources
        if offsets
    ]


def clock_times(timetable: Timetable, day: date) -> Table:
    """One day's proton fractions, in the gantry's order."""
    listed = [each for each in timetable.appointments() if each.day == day and each.modality == "proton"]
    cells: dict[str, list[Any]] = {
        "Patient": [each.booking.name for each in listed],
        "Time": [f"{each.starts:%H:%M} to {each.ends:%H:%M}" if each.starts else "" for each in listed],
        "Diagnosis": [each.booking.diagnosis.replace("_", " ") for each in listed],
        "Proton fraction": [
            f"{each.number} of {each.booking.delivered_proton + len(each.booking.proton_dates)}" for each in listed
        ],
        "Dose": [f"{each.dose_gy:.12g} Gy" if each.dose_gy else "" for each in listed],
        **{
            resource_label(resource.name): [_amount(each.booking.uses.get(resource.name, 0)) for each in listed]
            for resource in timetable.resources
        },
        "Status": ["" if each.firm else "provisional" for each in listed],
    }
    return _table(f"Protons on {day:%A} {day}", cells)


def patient_days(timetable: Timetable, booking: Booking) -> list[Block]:
    """One patient's fractions, week by week, with nothing of any other patient."""
    if not (marks := _marks(timetable, booking)):
        return []
    mondays = sorted({day - timedelta(days=day.weekday()) for day in marks})
    weekdays = [timedelta(days=weekday) for weekday in sorted({day.weekday() for day in marks})]
    runs = _proton_runs(timetable, booking)
    grid = _grid(
        "Fractions to come",
        [f"Week of {monday}" for monday in mondays],
        [f"{mondays[0] + weekday:%a}" for weekday in weekdays],
        [[marks.get(monday + weekday) for weekday in weekdays] for monday in mondays],
        f"The course ends on {max(marks)}." + f" Proton days: {runs}." * bool(runs),
    )
    rows: list[list[Any]] = [
        [day_cell(each.day), f"{each.starts:%H:%M}", "firm" if each.firm else "provisional"]
        for each in (timetable.appointments(booking.name) if timetable.opens_at else [])
        if each.starts
    ]
    columns = [Column(label=label) for label in ("Day", "Time", "Status")]
    return [grid, Table(title="Proton appointments", columns=columns, rows=rows)] if rows else [grid]
