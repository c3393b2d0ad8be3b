"""Reading treated fractions from a plain sheet or a department's export. Nothing here knows the book."""

import datetime
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, get_args

from pydantic import Field

from rtalloc.centre.book.events import Modality, same_fraction
from rtalloc.core.settings import Settings
from rtalloc.errors import InputError
from rtalloc.formats.sheets.dates import DateOrder
from rtalloc.formats.sheets.table import Row, Sheet, normalise, read_sheet
from rtalloc.formats.spelling import spell_some
from rtalloc.notices import warn

Column = Literal["id", "date", "modality", "dose_gy", "time", "status"]
Headings = Mapping[str, str]  # by Column, as the sheet's reader names them

_NEEDED: tuple[Column, ...] = ("id", "date", "modality")
_ROWS = 100_000  # several years of a large centre
_PLAIN_WORDS: dict[str, Modality] = {spelling: word for word in get_args(Modality) for spelling in (word, f"{word}s")}
_QUERY_TOOLS_LINE = re.compile(r"\(\d+ \D+\)|Completion time: .*")  # as in "(15 rows affected)"
_STATUS_HEADING = re.compile(
    r"statu[st]|stato|estado|zustand|state$|outcome|cancel|^(is_?)?(completed|treated|attended)$"
)
_TIME_HEADING = re.compile(r"time|start|zeit|tijd|heure")
_LENGTH_HEADING = re.compile(r"beam|duration|elapsed|total")  # a beam-on time of 1.30 is no time of day
_NOT_TREATED = re.compile(
    r"cancel+ed(_.*)?|no_?show|did_not_attend|not_treated|(re)?scheduled|planned|booked|pending|deleted|aborted"
    r"|geannuleerd|gepland|storniert|abgesagt|geplant|annulée?|planifiée?"
)


class DeliveriesSettings(Settings):
    columns: dict[Column, Annotated[str, Field(min_length=1)]] = {}
    """The export's own headings for id, date, modality, dose_gy, time and status."""
    proton: list[str] = []
    """What the modality column holds for a proton fraction, such as the gantries' names."""
    photon: list[str] | None = None
    """The same for photons. A machine that is in neither list is refused."""
    given: list[str] = []
    """What the status column holds for a treated fraction. Other rows are passed over."""
    dose_of: Literal["beam", "fraction"] | None = None
    """Where a fraction has several rows: whether their doses add up (beam), or each is the whole dose (fraction)."""


@dataclass(frozen=True)
class ExportRow:
    """One fraction, however many rows of the sheet list it."""

    id: str
    date: datetime.date
    time: datetime.time | None
    modality: Modality
    dose_gy: float | None
    place: str  # the file and the fraction's first row


@dataclass(frozen=True)
class Export:
    rows: tuple[ExportRow, ...]  # in the sheet's order
    is_department: bool  # the case's own headings or machines were used


@dataclass(frozen=True)
class _Beam:
    """One row of the sheet: a beam, a plan, or a whole fraction."""

    row: Row
    time: datetime.time | None
    dose_gy: float | None


def read_export(
    path: Path, settings: DeliveriesSettings, date_order: DateOrder | None = None, encoding: str | None = None
) -> Export:
    """Read a sheet with the case's headings and machines, or else with the plain ones."""
    headings = {name: normalise(settings.columns.get(name, name)) for name in get_args(Column)}
    sheet = _open(path, headings, date_order, encoding)
    rows = [row for row in sheet.rows if not _is_query_tools_line(row, sheet)]
    machines = _machines(settings)
    is_department = _has_own_headings(sheet, headings) or any(
        normalise(_text(row, headings["modality"])) in machines for row in rows
    )
    if is_department:
        sheet.require(headings[name] for name in settings.columns)
    rows = _treated(rows, sheet, headings["status"], settings.given, is_department)
    modalities = _modalities(rows, headings["modality"], _PLAIN_WORDS | machines, is_department)

    days: dict[tuple[str, datetime.date, Modality], list[_Beam]] = defaultdict(list)
    for row, modality in zip(rows, modalities, strict=True):
        beam = _Beam(row, _time(row, headings), _dose_gy(row, headings["dose_gy"], sheet))
        days[row.text(headings["id"]), row.date(headings["date"]), modality].append(beam)

    fractions = []
    without_dose = []
    undelivered = []
    for (name, day, modality), beams_of_day in days.items():
        _require_time_column(beams_of_day, sheet, headings)
        for beams in _by_fraction(beams_of_day):
            first = beams[0]
            if modality != "missed" and all(beam.dose_gy == 0 for beam in beams):
                undelivered.append(first.row)
                continue
            dose_gy = _fraction_dose_gy(beams, settings.dose_of)
            if dose_gy is None and any(beam.dose_gy for beam in beams):
                without_dose.append(f"{name} on {day}")
            fractions.append(ExportRow(name, day, first.time, modality, dose_gy, f"{path}, row {first.row.line}"))
    _report_undelivered(undelivered, path, headings["dose_gy"], is_department)
    _report_unclear_doses(without_dose, path, settings.dose_of)
    if not fractions:
        raise InputError(f"{path} lists no treated fraction. Check the dates that it was exported for.")
    return Export(tuple(fractions), is_department)


def _open(path: Path, headings: Headings, date_order: DateOrder | None, encoding: str | None) -> Sheet:
    needed = [headings[name] for name in _NEEDED]
    try:
        return read_sheet(path, needed, date_order=date_order, aliases=headings, encoding=encoding, max_rows=_ROWS)
    except InputError:
        _refuse_dicom(path)
        raise


def _refuse_dicom(path: Path) -> None:
    from rtalloc.formats.dicom.dataset import read_if  # pydicom is slow to import

    modality = read_if(path, ())[0] if path.is_file() else None
    if modality:
        kind = "RT Treatment Record" if modality == "RTRECORD" else f"file ({modality[:16]})"
        raise InputError(
            f"{path} is a DICOM {kind}, and fractions are read from a sheet. Export the treatment history from the "
            "oncology information system as CSV or xlsx, with each row's patient ID, date and machine, and name "
            "its headings under [deliveries]."
        ) from None


def _text(row: Row, column: str) -> str:
    """A database writes NULL for an empty cell."""
    text = "" if row.blank(column) else row.text(column)
    return "" if text == "NULL" else text


def _is_query_tools_line(row: Row, sheet: Sheet) -> bool:
    """sqlcmd ends with a count of the rows."""
    texts = (_text(row, column) for column in sheet.columns)
    return all(_QUERY_TOOLS_LINE.fullmatch(text) for text in texts if text)


def _has_own_headings(sheet: Sheet, headings: Headings) -> bool:
    own_headings = {heading for name, heading in headings.items() if heading != name}
    return not own_headings.isdisjoint(map(normalise, sheet.headers))


def _machines(settings: DeliveriesSettings) -> dict[str, Modality]:
    machines: dict[str, Modality] = {normalise(machine): "photon" for machine in settings.photon or ()}
    for machine in settings.proton:
        if machines.setdefault(normalise(machine), "proton") != "proton":
            raise InputError(f"[deliveries] lists '{machine}' under both proton and photon. Keep one.")
    return machines


def _rows_by_value(rows: Sequence[Row], column: str) -> dict[str, list[Row]]:
    """Group the rows by what they hold in a column, ignoring case and separators."""
    groups = defaultdict(list)
    for row in rows:
        groups[normalise(_text(row, column))].append(row)
    return groups


def _spell_values(groups: Sequence[Sequence[Row]], column: str) -> str:
    """As in "'Completed' (14 rows, from row 2), 'Cancelled' (row 8)"."""
    values = []
    for rows in groups:
        where = f"row {rows[0].line}" if len(rows) == 1 else f"{len(rows)} rows, from row {rows[0].line}"
        text = _text(rows[0], column)
        values.append(f"'{text[:40]}' ({where})" if text else f"nothing ({where})")
    return spell_some(values)


def _treated(rows: list[Row], sheet: Sheet, column: str, given: Sequence[str], is_department: bool) -> list[Row]:
    if given and is_department:
        sheet.require([column])
    if not given or column not in sheet.columns:
        _require_no_status(rows, sheet, column)
        return rows
    treated_values = set(map(normalise, given))
    others = [group for value, group in _rows_by_value(rows, column).items() if value not in treated_values]
    treated = [row for row in rows if normalise(_text(row, column)) in treated_values]
    if others and not treated:
        raise InputError(
            f"{sheet.path}: no row counts as treated. The column '{_heading(sheet, column)}' holds "
            f"{_spell_values(others, column)}, and `given` under [deliveries] lists {spell_some(given)}."
        )
    if others:
        warn(f"{sheet.path.name}: passed over as not treated: {_spell_values(others, column)}.")
    return treated


def _require_no_status(rows: Sequence[Row], sheet: Sheet, named_column: str) -> None:
    """Refuse a sheet in which some rows may not have been treated, while the case does not say which."""
    for column in sheet.columns:
        groups = _rows_by_value(rows, column)
        is_status = column == named_column or _STATUS_HEADING.search(column)
        if (is_status and len(groups) > 1) or any(map(_NOT_TREATED.fullmatch, groups)):
            heading = _heading(sheet, column)
            raise InputError(
                f"{sheet.path}: the column '{heading}' holds {_spell_values(list(groups.values()), column)}, so some "
                f'rows may not have been treated. Under [deliveries], add status = "{heading}" to `columns`, and '
                'list the values that mean treated, as in given = ["Completed"].'
            )


def _heading(sheet: Sheet, column: str) -> str:
    return sheet.headers[sheet.columns.index(column)]


def _modalities(rows: Sequence[Row], column: str, words: Mapping[str, Modality], is_department: bool) -> list[Modality]:
    keys = [normalise(row.text(column)) for row in rows]
    unknown = [row for row, key in zip(rows, keys, strict=True) if key not in words]
    if not unknown:
        return [words[key] for key in keys]
    first, *others = [f"'{group[0].text(column)[:40]}'" for group in _rows_by_value(unknown, column).values()]
    problem = f"{first} is not known here" + (f", nor {spell_some(others)}" if others else "")
    advice = "List" if is_department else "Write proton, photon or missed, or list"
    raise unknown[0].error(column, f"{problem}. {advice} each machine as `proton` or `photon` under [deliveries].")


def _time(row: Row, headings: Headings) -> datetime.time | None:
    column = headings["time"] if _text(row, headings["time"]) else headings["date"]
    time = row.time_if_any(column)
    if time is None and column != headings["date"]:
        raise row.error(column, f"'{row.text(column)[:40]}' is not a time of day. Write it as 08:30.")
    if time is None or time == datetime.time.min:  # a database gives a bare date as midnight
        return None
    return time.replace(second=0)


def _dose_gy(row: Row, column: str, sheet: Sheet) -> float | None:
    if not _text(row, column):
        return None
    dose = row.number(column, minimum=0)
    return dose / 100 if "cgy" in _heading(sheet, column).lower() else dose


def _by_fraction(beams_of_day: Sequence[_Beam]) -> Iterator[list[_Beam]]:
    """A row with no time belongs to the day's last fraction."""
    beams: list[_Beam] = []
    for beam in sorted(beams_of_day, key=lambda beam: beam.time or datetime.time.max):
        if beams and not same_fraction(beams[-1].time, beam.time):
            yield beams
            beams = []
        beams.append(beam)
    yield beams


def _require_time_column(beams_of_day: Sequence[_Beam], sheet: Sheet, headings: Headings) -> None:
    """Two fractions must not become one because the case does not name the column of times."""
    if len(beams_of_day) == 1 or any(beam.time for beam in beams_of_day):
        return
    for column in sheet.columns:
        if column in headings.values() or not _TIME_HEADING.search(column) or _LENGTH_HEADING.search(column):
            continue
        cells = (beam.row.time_if_any(column) for beam in beams_of_day)
        times = [time.replace(second=0) for time in cells if time]
        if times and not same_fraction(min(times), max(times)):
            raise beams_of_day[0].row.error(
                column,
                f"this patient's rows of the day run from {min(times):%H:%M} to {max(times):%H:%M}, and may be two "
                f'fractions. Under [deliveries], add time = "{_heading(sheet, column)}" to `columns`.',
            )


def _fraction_dose_gy(beams: Sequence[_Beam], dose_of: str | None) -> float | None:
    """Two rows of 1 Gy may be two beams of a 2 Gy fraction, or repeat its dose of 1 Gy. Only the case can say."""
    doses_gy = [beam.dose_gy for beam in beams if beam.dose_gy]  # a set-up beam has none
    if dose_of != "fraction" and any(beam.dose_gy is None for beam in beams):
        return None
    if len(doses_gy) == 1:
        return doses_gy[0]
    if doses_gy and dose_of == "beam":
        return round(sum(doses_gy), 6)
    if dose_of == "fraction" and len(set(doses_gy)) == 1:
        return doses_gy[0]
    return None


def _report_undelivered(rows: Sequence[Row], path: Path, column: str, is_department: bool) -> None:
    """An export lists visits for imaging alone. In a plain sheet, 0 Gy is a slip."""
    if rows and not is_department:
        raise rows[0].error(column, "a fraction of 0 Gy was not delivered. Remove the row, or mark it missed.")
    if rows:
        warn(f"{path.name}: passed over, since no dose was given: {spell_some(f'row {row.line}' for row in rows)}.")


def _report_unclear_doses(fractions: Sequence[str], path: Path, dose_of: str | None) -> None:
    if not fractions:
        return
    if dose_of:
        cause = "a row's dose is missing, or differs from the others."
    else:
        cause = (
            'they have several rows. Under [deliveries], set dose_of = "beam" if the rows\' doses add up, '
            'or "fraction" if each row repeats the whole dose.'
        )
    warn(f"{path.name}: no dose is read for the fractions of {spell_some(fractions)}, since {cause}")
