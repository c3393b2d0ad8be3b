"""A sheet of delivered fractions: a plain one, or an oncology information system's export."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Annotated, Literal, get_args

from pydantic import Field, ValidationError

from rtalloc.centre.book.events import Entry, Fraction, Modality, recorded_fractions
from rtalloc.core.settings import Settings
from rtalloc.errors import InputError
from rtalloc.formats.sheets.dates import DateOrder
from rtalloc.formats.sheets.table import Row, normalise, read_sheet
from rtalloc.formats.spelling import spell_some
from rtalloc.notices import warn

_ROWS = 100_000  # several years of a large centre
_ROUNDING_GY = 0.005  # exports give whole cGy
Column = Literal["id", "date", "modality", "dose_gy"]
_WORDS = {spelling: word for word in get_args(Modality) for spelling in (word, f"{word}s")}


class DeliveriesSettings(Settings):
    columns: dict[Column, Annotated[str, Field(min_length=1)]] = {}
    """The export's own headings for id, date, modality and dose_gy."""
    proton: list[str] = []
    """What the modality column holds for a proton fraction, such as the gantries' names."""
    photon: list[str] | None = None
    """The same for photons. If left out, every other value means photons."""


@dataclass(frozen=True)
class Deliveries:
    fractions: tuple[Fraction, ...]
    places: tuple[str, ...]  # each fraction's file and row
    is_export: bool

    def new(
        self,
        entries: Sequence[Entry],
        patients: Collection[str],
        today: date,
        signed_gy: Mapping[tuple[str, date], float | None] = {},
    ) -> list[Fraction]:
        """Return what the journal lacks. One row that makes no sense refuses the whole sheet.

        A fraction that was recorded without a dose has the signed one. With neither, a row's dose contradicts nothing.
        """
        recorded = recorded_fractions(entries)
        for place, fraction in zip(self.places, self.fractions, strict=True):
            key = (fraction.id, fraction.date)
            if key in recorded:
                known, number = recorded[key]
                fault = _contradiction(fraction, known, number, signed_gy.get(key))
            else:
                fault = _fault_of_new(fraction, patients, today)
            if fault:
                raise InputError(f"{place}: {fault} Nothing of the sheet was recorded.")
        return [fraction for fraction in self.fractions if (fraction.id, fraction.date) not in recorded]

    def gaps(self, expected: Iterable[tuple[str, date, str]], protons_only: Collection[str]) -> list[Fraction]:
        """An export lists only treated fractions, so an expected one that it passes over was missed.

        That is certain only between two of the patient's rows, and where the export covers every machine that could
        have given it. Other days without a row stay unconfirmed, with a notice.
        """
        days_listed: dict[str, set[date]] = defaultdict(set)
        for fraction in self.fractions:
            days_listed[fraction.id].add(fraction.date)
        sheet_days = {fraction.date for fraction in self.fractions}
        modalities = {fraction.modality for fraction in self.fractions}
        missed = []
        unsure = []
        for name, day, modality in expected:
            own_days = days_listed[name]
            if not own_days or day in own_days or not min(sheet_days) <= day <= max(sheet_days):
                continue
            covers_every_machine = modality in modalities and ("photon" in modalities or name in protons_only)
            if self.is_export and covers_every_machine and min(own_days) < day < max(own_days):
                missed.append(Fraction(id=name, date=day, modality="missed"))
            else:
                unsure.append(f"{name} on {day}")
        if missed:
            spelt = spell_some(f"{fraction.id} on {fraction.date}" for fraction in missed)
            warn(f"The export passes over {spelt}, between treated days. That counts as missed.")
        if unsure:
            warn(f"The sheet has no row for {spell_some(unsure)}, which stays unconfirmed. Record what happened.")
        return missed


def _contradiction(fraction: Fraction, known: Fraction, event_number: int, signed_gy: float | None) -> str | None:
    known_gy = known.dose_gy or signed_gy
    is_other_dose = known_gy and fraction.dose_gy and abs(fraction.dose_gy - known_gy) > _ROUNDING_GY
    if known.modality == fraction.modality and not is_other_dose:
        return None
    dose = f", with {known_gy:g} Gy" if known_gy else ""
    return (
        f"event {event_number} has {known.id} on {known.date} as {known.modality}{dose}. "
        "Correct the row, or undo that event."
    )


def _fault_of_new(fraction: Fraction, patients: Collection[str], today: date) -> str | None:
    if fraction.id not in patients:
        return f"the roster has no patient '{fraction.id}'. Check the ID and its leading zeros, or add it."
    if fraction.date > today:
        return f"{fraction.date} is after today, {today}. Keep only the fractions that were given."
    return None


def read_deliveries(
    path: Path, export: DeliveriesSettings | None, date_order: DateOrder | None = None, encoding: str | None = None
) -> Deliveries:
    """Read a sheet with the export's headings, or else with the plain ones."""
    own_headings = export.columns if export else {}
    column = {name: normalise(own_headings.get(name, name)) for name in get_args(Column)}
    needed = [column[name] for name in ("id", "date", "modality")]
    sheet = read_sheet(path, needed, date_order=date_order, aliases=column, encoding=encoding, max_rows=_ROWS)
    is_export = export is not None and set(needed) <= set(map(normalise, sheet.headers))
    words = _WORDS
    if export and is_export:
        sheet.require([column[name] for name in own_headings])
        words = words | {normalise(machine): "photon" for machine in export.photon or ()}
        words = words | {normalise(machine): "proton" for machine in export.proton}
        if export.proton and export.photon is None:
            words = _with_other_machines(words, sheet.texts(column["modality"]), path)
    fractions = tuple(_fraction(row, column, words) for row in sheet.rows)
    _require_one_row_a_day(sheet.rows, fractions, column["date"])
    places = tuple(f"{path}, row {row.line}" for row in sheet.rows)
    return Deliveries(fractions, places, is_export)


def _require_one_row_a_day(rows: Sequence[Row], fractions: Sequence[Fraction], date_column: str) -> None:
    first_lines: dict[tuple[str, date], int] = {}
    for row, fraction in zip(rows, fractions, strict=True):
        first_line = first_lines.setdefault((fraction.id, fraction.date), row.line)
        if first_line != row.line:
            raise row.error(
                date_column,
                f"{fraction.id} has a fraction on {fraction.date} in row {first_line} too. "
                "Keep one row a fraction, not one a beam.",
            )


def _with_other_machines(words: dict[str, str], machines: list[str], path: Path) -> dict[str, str]:
    """A gantry that is missing from `proton` would turn protons into photons, so say what was assumed."""
    others = {normalise(machine): machine for machine in machines if normalise(machine) not in words}
    if others:
        warn(
            f"{path.name}: fractions on {spell_some(list(others.values()))} count as photons. "
            "List the photon machines as `photon` under [deliveries], and any other is refused."
        )
    return words | dict.fromkeys(others, "photon")


def _fraction(row: Row, column: Mapping[str, str], words: Mapping[str, str]) -> Fraction:
    word = row.text(column["modality"])
    if normalise(word) not in words:
        raise row.error(
            column["modality"],
            f"'{word[:40]}' is not known here. Write proton, photon or missed, or list it under [deliveries].",
        )
    modality = words[normalise(word)]
    dose_gy = None if row.blank(column["dose_gy"]) else row.number(column["dose_gy"], minimum=0)
    if dose_gy == 0 and modality != "missed":
        raise row.error(column["dose_gy"], "a fraction of 0 Gy was not delivered. Remove the row, or mark it missed.")
    fields = {"id": row.text(column["id"]), "date": row.date(column["date"]), "dose_gy": dose_gy or None}
    try:
        return Fraction.model_validate(fields | {"modality": modality})
    except ValidationError as error:
        raise row.error(column["dose_gy"], f"{error.errors()[0]['ctx']['error']}.") from None
