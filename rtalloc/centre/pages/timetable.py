"""A timetable as blocks, for the reports and the meeting's pages."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date, time, timedelta
from itertools import groupby

from rtalloc.centre.pages.extras import second_fraction_notes
from rtalloc.centre.pages.prescriptions import spell_prescriptions
from rtalloc.centre.records.timetable import CLOCK_RESOURCE, Appointment, Booking, Status, Timetable
from rtalloc.report.blocks import Block, Cell, Cells, Column, Grid, Plot, Series, Table, table
from rtalloc.report.text import capitalised, listed

PICTURE_DAYS = 60
LEGEND = ["Protons", "Photons", "Protons, pinned", "Protons, provisional", "Photons, provisional", "Protons, lent"]
PROTONS, PHOTONS, PINNED, PROVISIONAL_PROTONS, PROVISIONAL_PHOTONS, LENT = range(len(LEGEND))


def resource_label(name: str) -> str:
    return "Gantry minutes" if name == CLOCK_RESOURCE else capitalised(name.replace("_", " "))


def room_label(name: str) -> str:
    return name.removesuffix("_min").replace("_", " ")


def spell_uses(uses: Mapping[str, float]) -> str:
    """As in "50 gantry minutes and 1 of anaesthesia"."""
    return listed([_spell_use(name, amount) for name, amount in uses.items()])


def _spell_use(resource: str, amount: float) -> str:
    if resource == CLOCK_RESOURCE:
        return f"{amount:g} gantry minutes"
    return f"{amount:g} of {resource_label(resource).lower()}"


def day_cell(day: date) -> str:
    """The date comes first, so that a column of days sorts by it."""
    return f"{day} {day:%a}"


def _by_status(texts: Mapping[Status, Sequence[str]]) -> str:
    leads: dict[Status, str] = {"firm": "", "provisional": "provisionally ", "lent": "lent: "}
    return "; ".join(lead + ", ".join(texts[status]) for status, lead in leads.items() if texts.get(status))


def _amount(value: float) -> float:
    return int(value) if float(value).is_integer() else value


def _marks(timetable: Timetable, booking: Booking) -> dict[date, int]:
    """Return each day's entry of the legend, in order of date."""
    marks = {day: PHOTONS if timetable.is_firm(booking, day) else PROVISIONAL_PHOTONS for day in booking.photon_dates}
    marks |= {day: PROTONS if timetable.is_firm(booking, day) else PROVISIONAL_PROTONS for day in booking.proton_dates}
    marks |= dict.fromkeys(booking.lent_dates, LENT)
    marks |= dict.fromkeys(booking.pinned_dates, PINNED)
    return dict(sorted(marks.items()))


def _grid(title: str, rows: list[str], columns: list[str], cells: list[list[int | None]], note: str) -> Grid:
    used = {entry for row in cells for entry in row}
    legend = [text if entry in used else "" for entry, text in enumerate(LEGEND)]
    return Grid(title=title, row_labels=rows, column_labels=columns, cells=cells, legend=legend, note=note)


def _closures(timetable: Timetable) -> dict[date, str]:
    return dict.fromkeys(timetable.downtime, "downtime") | dict.fromkeys(timetable.holidays, "holiday")


def picture(timetable: Timetable, note: str = "") -> Grid:
    open_days = timetable.days[:PICTURE_DAYS]
    days = sorted([*open_days, *(day for day in timetable.holidays if day < open_days[-1])])
    closures = _closures(timetable)
    twice = [f"{own.name} has two fractions on {_twice(own)}." for own in timetable.bookings if own.second_dates]
    grid = _grid(
        "Fractions to come" if open_days == timetable.days else f"The next {PICTURE_DAYS} treatment days",
        [booking.name for booking in timetable.bookings],
        [f"{day:%a} {day.day} {day:%b} {closures.get(day, '')}".strip() for day in days],
        [list(map(_marks(timetable, booking).get, days)) for booking in timetable.bookings],
        " ".join([*twice, note]).strip(),
    )
    grid.shaded_columns = [column for column, day in enumerate(days) if day in closures]
    return grid


def by_day(timetable: Timetable, until: date = date.max, title: str = "Day by day") -> Table:
    """Each day before `until`: the use of every resource, and who has protons."""
    columns = [Column(label="Day")]
    figures: list[list[float]] = []  # [column][day]
    for resource in timetable.resources:
        shown = {
            f"{resource_label(resource.name)} booked": timetable.load(resource.name),
            "Available": resource.bookable,
        }
        if any(held for day, held in zip(timetable.days, resource.reserve, strict=True) if day < until):
            shown["In reserve besides"] = list(resource.reserve)
        columns += [Column(label=label) for label in shown]
        figures += shown.values()
    patients = _patients_on_protons(timetable) | dict.fromkeys(timetable.downtime, "Nobody: downtime")
    rows: list[list[Cell]] = [
        [day_cell(day), *map(_amount, amounts), patients[day]]
        for day, *amounts in zip(timetable.days, *figures, strict=True)
        if day < until
    ]
    rows += [[day_cell(day), *[None] * len(figures), "Nobody: holiday"] for day in timetable.holidays if day < until]
    rows.sort(key=lambda row: str(row[0]))
    return Table(title=title, columns=[*columns, Column(label="Patients on protons")], rows=rows)


def _patients_on_protons(timetable: Timetable) -> dict[date, str]:
    names: dict[date, dict[Status, list[str]]] = {day: defaultdict(list) for day in timetable.days}
    names_room = len(timetable.rooms) > 1
    for appointment in timetable.appointments():
        if appointment.modality == "proton":
            clock = f" at {appointment.starts:%H:%M}" if appointment.starts else ""
            if names_room and appointment.booking.room:
                clock += f" in {room_label(appointment.booking.room)}"
            names[appointment.day][appointment.status].append(appointment.booking.name + clock + _noted(appointment))
    return {day: _by_status(own) for day, own in names.items()}


def _proton_runs(timetable: Timetable, booking: Booking) -> str:
    """Spell the proton days as runs of the course's days, which break where they become provisional or lent."""
    runs: dict[Status, list[str]] = defaultdict(list)
    fractions = timetable.appointments(booking.name)
    for (modality, status), run in groupby(fractions, lambda fraction: (fraction.modality, fraction.status)):
        first, *rest = run
        if modality == "proton":
            runs[status].append(f"{first.day} to {rest[-1].day}" if rest else str(first.day))
    return _by_status(runs)


def _diagnosis(booking: Booking) -> str:
    return booking.diagnosis.replace("_", " ")


def _room(timetable: Timetable, booking: Booking) -> str:
    """It goes without saying where there is one."""
    return room_label(booking.room) if booking.room and booking.proton_times and len(timetable.rooms) > 1 else ""


def _usual_time(booking: Booking) -> str:
    """As in "08:20, but 09:00 on 2027-03-11"."""
    days: dict[time, list[date]] = defaultdict(list)
    seconds: dict[time, list[date]] = defaultdict(list)
    for day, starts in zip(booking.proton_dates, booking.proton_times, strict=False):
        is_second = any(day in own for own in days.values())
        (seconds if is_second else days)[starts].append(day)
    if not days:
        return ""
    usual, *others = sorted(days, key=lambda starts: -len(days[starts]))
    exceptions = "; ".join(f"{starts:%H:%M} on {_spell_runs(booking, days[starts])}" for starts in others)
    again = "".join(f"; again at {starts:%H:%M} on {day}" for starts, own in seconds.items() for day in own)
    return f"{usual:%H:%M}, but {exceptions}{again}" if others else f"{usual:%H:%M}{again}"


def _spell_runs(booking: Booking, days: list[date]) -> str:
    """Spell some of a course's proton days, as runs of those."""
    runs = [list(run) for is_among, run in groupby(dict.fromkeys(booking.proton_dates), days.__contains__) if is_among]
    return ", ".join(f"{run[0]} to {run[-1]}" if run[1:] else str(run[0]) for run in runs)


def _table(title: str, cells: Cells) -> Table:
    """A column of empty texts is left out."""
    return table(title, {label: column for label, column in cells.items() if set(column) != {""}})


def by_patient(timetable: Timetable) -> Table:
    bookings = timetable.bookings
    cells: Cells = {
        "Patient": [booking.name for booking in bookings],
        "Diagnosis": list(map(_diagnosis, bookings)),
        "Protons to come": [len(booking.proton_dates) for booking in bookings],
        "Photons to come": [len(booking.photon_dates) for booking in bookings],
        "Prescription to come": [spell_prescriptions(booking.prescriptions) for booking in bookings],
        "Proton days": [_proton_runs(timetable, booking) for booking in bookings],
        "Two fractions on": list(map(_twice, bookings)),
        "Time": list(map(_usual_time, bookings)),
        "Room": [_room(timetable, booking) for booking in bookings],
        "Last fraction": [str(max(booking.proton_dates + booking.photon_dates, default="")) for booking in bookings],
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
    """One day's proton fractions, room by room and in order of time."""
    fractions = [
        appointment
        for appointment in timetable.appointments()
        if appointment.day == day and appointment.modality == "proton"
    ]
    fractions.sort(key=lambda fraction: (fraction.booking.room is None, fraction.booking.room or ""))
    cells: Cells = {
        "Patient": [fraction.booking.name for fraction in fractions],
        "Room": [_room(timetable, fraction.booking) for fraction in fractions],
        "Time": list(map(_clock_span, fractions)),
        "Diagnosis": [_diagnosis(fraction.booking) for fraction in fractions],
        "Proton fraction": list(map(_number_in_course, fractions)),
        "Dose": [f"{fraction.dose_gy:.12g} Gy" if fraction.dose_gy else "" for fraction in fractions],
    }
    if any(booking.diagnosis for booking in timetable.bookings):  # in a short form, every fraction takes one slot
        for resource in timetable.resources:
            uses = [fraction.booking.uses.get(resource.name, 0) for fraction in fractions]
            cells[resource_label(resource.name)] = list(map(_amount, uses))
    cells["Status"] = ["" if fraction.status == "firm" else fraction.status for fraction in fractions]
    return _table(f"Protons on {day:%A} {day}", cells)


def _clock_span(appointment: Appointment) -> str:
    return f"{appointment.starts:%H:%M} to {appointment.ends:%H:%M}{_noted(appointment)}" if appointment.starts else ""


def _noted(appointment: Appointment) -> str:
    notes = ", ".join(second_fraction_notes(appointment))
    return notes and f" ({notes})"


def _twice(booking: Booking) -> str:
    return listed([str(day) for day in booking.second_dates], len(booking.second_dates))


def _number_in_course(appointment: Appointment) -> str:
    booking = appointment.booking
    return f"{appointment.number} of {booking.delivered_proton + len(booking.proton_dates)}"


def patient_days(timetable: Timetable, booking: Booking) -> list[Block]:
    """One patient's fractions, week by week, with nothing of any other patient."""
    marks = _marks(timetable, booking)
    if not marks:
        return []
    note = f"The course ends on {max(marks)}."
    if booking.proton_dates:
        note += f" Proton days: {_proton_runs(timetable, booking)}."
    if booking.second_dates:
        note += f" Two fractions on {_twice(booking)}."
    for day, closure in sorted(_closures(timetable).items()):
        if min(marks) <= day <= max(marks):
            note += f" {capitalised(closure)} on {day}."
    mondays = sorted({day - timedelta(days=day.weekday()) for day in marks})
    weekdays = [timedelta(days=weekday) for weekday in sorted({day.weekday() for day in marks})]
    grid = _grid(
        "Fractions to come",
        [f"Week of {monday}" for monday in mondays],
        [f"{mondays[0] + weekday:%a}" for weekday in weekdays],
        [[marks.get(monday + weekday) for weekday in weekdays] for monday in mondays],
        note,
    )
    if booking.proton_times:
        return [grid, _appointments_table(timetable, booking)]
    return [grid]


def _appointments_table(timetable: Timetable, booking: Booking) -> Table:
    timed = [appointment for appointment in timetable.appointments(booking.name) if appointment.starts]
    cells: Cells = {
        "Day": [day_cell(appointment.day) for appointment in timed],
        "Time": [f"{appointment.starts:%H:%M}{_noted(appointment)}" for appointment in timed],
        "Room": [_room(timetable, booking) or None for _ in timed],
        "Status": [appointment.status for appointment in timed],
    }
    return table("Proton appointments", cells, _spell_hours(booking))


def _spell_hours(booking: Booking) -> str:
    since = f" from {booking.earliest_time:%H:%M}" if booking.earliest_time else ""
    until = f" until {booking.latest_time:%H:%M}" if booking.latest_time else ""
    return f"The patient can come{since}{until}." if since or until else ""
