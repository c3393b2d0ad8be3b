"""A sheet's treated fractions against the book: which are new, and which days it shows to have been missed."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date, time, timedelta
from itertools import takewhile
from typing import NamedTuple

from rtalloc.centre.book.book import Book
from rtalloc.centre.book.centre import Centre
from rtalloc.centre.book.events import HIGHEST_FRACTION_GY, Coverage, Delivered, Fraction, same_fraction
from rtalloc.centre.book.export import Export, ExportRow
from rtalloc.centre.book.fold import CourseRecord
from rtalloc.centre.book.gantry import every_day
from rtalloc.centre.book.past import Past
from rtalloc.centre.records.result import PastDay
from rtalloc.errors import InputError
from rtalloc.formats.spelling import spell_some
from rtalloc.notices import warn
from rtalloc.report.text import counted

_ROUNDING_GY = 0.005  # exports give whole cGy
_EARLY_START_DAYS = 14  # a row this close before a course is of that course, whose start is then wrong


class Matched(NamedTuple):
    event: Delivered | None  # None: the journal holds all that the sheet says
    known_as: int  # the last event that holds one of its rows


def match_to_book(centre: Centre, export: Export, sheet_name: str) -> Matched:
    """One row that contradicts the book refuses the whole sheet."""
    rows_by_key, strangers = _by_course(centre, export)
    centre = centre.reopening([key for key in rows_by_key if _could_change(centre.book.courses[key])])
    covers = _coverage(export, centre.today)
    misspelt = _warn_of_strangers(centre.book, strangers)
    new: list[Fraction] = []
    outside: list[ExportRow] = []
    known_as = 0
    for key, rows in rows_by_key.items():
        if key in centre.courses:
            course = _CourseRows(centre.courses[key], export.is_department)
            for row in sorted(rows, key=lambda row: (row.date, row.time or time.min)):
                course.take(row)
            new += course.new
            outside += course.outside
            known_as = max(known_as, course.known_as)
        else:
            record = centre.book.courses[key]
            outside += [row for row in rows if record.closure and row.date > record.closure.last_day]
            known_as = max(known_as, record.closed_in)
    if outside:
        named = spell_some(f"{row.id} on {row.date}" for row in outside)
        advice = "Amend the course, or refer a new one, if they belong in the book."
        warn(f"Passed over, since they lie outside the patient's course: {named}. {advice}", severity="high")
    _warn_of_closed_days(centre, new)
    new += _gaps(centre, export, covers, rows_by_key, new, misspelt)
    if not (new or known_as):
        raise InputError(f"{sheet_name} lists no fraction of a course in the book. Check its IDs and its dates.")
    department_covers = covers if export.is_department else None
    return Matched(
        Delivered(fractions=tuple(new), sheet=sheet_name, covers=department_covers) if new else None, known_as
    )


def _refusal(row: ExportRow, fault: str) -> InputError:
    return InputError(f"{row.place}: {fault} Nothing of the sheet was recorded.")


def _by_course(centre: Centre, export: Export) -> tuple[dict[str, list[ExportRow]], list[ExportRow]]:
    """Return the rows by the key of their course, and those of patients who are not in the book."""
    by_key: dict[str, list[ExportRow]] = {}
    strangers = []
    for row in export.rows:
        record = centre.course_on(row.id, row.date)
        if record is None and not export.is_department:
            raise _refusal(
                row, f"the book has no patient '{row.id}'. Check the ID and its leading zeros, or refer them."
            )
        if record is None:
            strangers.append(row)
        elif row.date > centre.today:
            raise _refusal(row, f"{row.date} is after today, {centre.today}. Keep only the fractions that were given.")
        elif (row.dose_gy or 0) > HIGHEST_FRACTION_GY:
            raise _refusal(row, f"{row.dose_gy:g} looks like cGy, or a whole course. Give one fraction's dose in Gy.")
        else:
            by_key.setdefault(record.key, []).append(row)
    return by_key, strangers


def _could_change(record: CourseRecord) -> bool:
    return record.closure is not None and bool(record.rows) and not record.closure.is_confirmed


def _warn_of_strangers(book: Book, rows: Sequence[ExportRow]) -> set[str]:
    """Return the book's IDs that the sheet may have spelt otherwise."""
    ids = list(dict.fromkeys(row.id for row in rows))
    if not ids:
        return set()
    others = counted(len(ids), "other patient")
    warn(
        f"Passed over, since they are not in the book: {counted(len(rows), 'fraction')} of {others}.",
        severity="low",
    )
    on_protons = dict.fromkeys(row.id for row in rows if row.modality == "proton")
    if on_protons:
        warn(
            f"Treated on a proton machine, and not in the book: {spell_some(on_protons)}. Refer them.", severity="high"
        )
    known = {_loosely(patient_id): patient_id for patient_id in book.by_patient}
    alike = {typed: known[_loosely(typed)] for typed in ids if _loosely(typed) in known}
    if alike:
        pairs = spell_some(f"'{typed}' for '{own}'" for typed, own in alike.items())
        warn(f"The sheet may have {pairs}. Those rows were passed over: correct one of the IDs.", severity="high")
    return set(alike.values())


def _loosely(patient_id: str) -> str:
    return patient_id.casefold().lstrip("0")


class _CourseRows:
    """Takes one course's rows, in order."""

    def __init__(self, past: Past, is_department: bool) -> None:
        self.new: list[Fraction] = []
        self.outside: list[ExportRow] = []  # of the same patient's other treatments
        self.known_as = 0
        self._past = past
        self._is_department = is_department
        gap_days = {fraction.date for fraction, _ in past.recorded if fraction.is_gap}
        recorded = (own for own in past.days if own.confirmed)
        self._unmatched = [own for own in recorded if not (own.modality == "missed" and own.day in gap_days)]
        self._given = len(past.recorded_as_given)

    def take(self, row: ExportRow) -> None:
        same_day = [own for own in self._unmatched if own.day == row.date and same_fraction(own.time, row.time)]
        if same_day:
            known = next((own for own in same_day if own.modality == row.modality), same_day[0])
            _require_agreement(row, known)
            self._unmatched.remove(known)
            self.known_as = max(self.known_as, known.event or 0)
        elif self._is_department and self._is_outside(row):
            self.outside.append(row)
        else:
            record = self._past.record
            fields = {"date": row.date, "modality": row.modality, "dose_gy": row.dose_gy, "time": row.time}
            self.new.append(Fraction.model_validate(fields | record.as_named()))
            self._given += row.modality != "missed"

    def _is_outside(self, row: ExportRow) -> bool:
        course = self._past.present
        is_long_before = row.date < course.start - timedelta(days=_EARLY_START_DAYS)
        is_withdrawn = row.date >= (self._past.record.withdrawn or date.max)
        is_complete = self._given >= course.fractions and row.date > self._last_given_day()
        return is_long_before or is_withdrawn or is_complete

    def _last_given_day(self) -> date:
        days = (own.day for own in self._past.recorded_as_given)
        return max([*days, *(fraction.date for fraction in self.new)], default=date.min)


def _require_agreement(row: ExportRow, known: PastDay) -> None:
    """A fraction recorded without a dose has the signed one. With neither, a row's dose contradicts nothing."""
    is_other_dose = known.dose_gy and row.dose_gy and abs(row.dose_gy - known.dose_gy) > _ROUNDING_GY
    if known.modality != row.modality or is_other_dose:
        dose = f", with {known.dose_gy:g} Gy" if known.dose_gy else ""
        raise _refusal(
            row,
            f"event {known.event} has {row.id} on {row.date} as {known.modality}{dose}. Correct the row, "
            f"or undo that fraction with event={known.event} id={row.id} date={row.date}.",
        )


def _warn_of_closed_days(centre: Centre, new: Sequence[Fraction]) -> None:
    closed = [own for own in new if own.modality != "missed" and not centre.book.gantry_on(own.date).is_open(own.date)]
    unbooked = [own for own in closed if own.date not in centre.book.courses[own.key].extra_days]
    if unbooked:
        named = spell_some(f"{own.id} on {own.date:%A} {own.date}" for own in unbooked)
        warn(f"The centre was closed, but the sheet has {named}. That is recorded: check the dates.", severity="high")


def _coverage(export: Export, today: date) -> Coverage:
    """Today may not be over."""
    days = [row.date for row in export.rows if row.date <= today] or [today]
    modalities = tuple(sorted({row.modality for row in export.rows}))
    return Coverage(first=min(days), last=min(max(days), today - timedelta(days=1)), modalities=modalities)


def _gaps(
    centre: Centre,
    export: Export,
    covers: Coverage,
    rows_by_key: dict[str, list[ExportRow]],
    new: Sequence[Fraction],
    misspelt: set[str],
) -> list[Fraction]:
    """An export lists only treated fractions, so one that was due and has no row was missed.

    That is certain only where the export covers every machine that could have given it. In a plain sheet, which may
    list a choice of days, it must also lie between two of the patient's rows.
    """
    newest_day = max((row.date for row in export.rows if row.date <= centre.today), default=centre.today)
    missed = []
    unsure = []
    for key, past in centre.courses.items():
        days = [row.date for row in rows_by_key.get(key, ())]
        if export.is_department:
            is_listed = days or past.is_in_exports
            sure = (date.min, newest_day) if is_listed and past.record.id not in misspelt else None
            exports = [*centre.book.exports.values(), covers]
        else:
            sure = (min(days), max(days)) if days else None
            exports = [covers]
        if sure:
            listed = Counter(own.date for own in new if own.key == key)
            given = Counter(own.date for own in new if own.key == key and own.modality != "missed")
            for day, is_missed in _days_without_a_row(past, listed, given, exports, sure):
                if is_missed:
                    missed.append(Fraction(date=day, modality="missed", is_gap=True, **past.record.as_named()))
                elif covers.first <= day <= newest_day:
                    unsure.append(f"{past.record.id} on {day}")
    if missed:
        warn(
            f"The export passes over {spell_some(f'{own.id} on {own.date}' for own in missed)}. That counts as missed."
        )
    if unsure:
        warn(f"The sheet has no row for {spell_some(unsure)}, which stays unconfirmed. Record what happened.")
    return missed


def _days_without_a_row(
    past: Past, listed: Counter[date], given: Counter[date], exports: Sequence[Coverage], sure: tuple[date, date]
) -> Iterator[tuple[date, bool]]:
    """Go through the course, however long it takes, and tell of each such day whether it was surely missed.

    `listed` are the days of the new rows, and `given` those of the treated ones among them.
    """
    listed = listed + Counter(fraction.date for fraction, _ in past.recorded)
    given = given + Counter(own.day for own in past.recorded_as_given)
    counted = dict(past.prior)
    had = 0
    for day in takewhile(past.book.today.__gt__, every_day(past.present.start)):
        if had >= past.present.fractions:
            return
        had += given[day]
        for modality in ([counted[day]] if day in counted else past.expected_on(day))[listed[day] :]:
            machines = {modality} if past.present.protons_only else {modality, "photon"}
            covering = (export for export in exports if export.first <= day <= export.last)
            is_covered = machines <= {own for export in covering for own in export.modalities}
            is_missed = is_covered and sure[0] < day < sure[1]
            had += not is_missed
            yield day, is_missed
