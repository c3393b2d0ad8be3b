"""A sheet of delivered fractions: a plain one, or an oncology information system's export."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from pydantic import ValidationError

from rtalloc.centre.book.events import Entry, Fraction, recorded_fractions
from rtalloc.centre.book.export import DeliveriesSettings, ExportRow, read_export
from rtalloc.errors import InputError
from rtalloc.formats.sheets.dates import DateOrder
from rtalloc.formats.spelling import spell_some
from rtalloc.notices import warn

_ROUNDING_GY = 0.005  # exports give whole cGy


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
    path: Path, settings: DeliveriesSettings, date_order: DateOrder | None = None, encoding: str | None = None
) -> Deliveries:
    export = read_export(path, settings, date_order, encoding)
    places = tuple(row.place for row in export.rows)
    return Deliveries(tuple(map(_fraction, export.rows)), places, export.is_department)


def _fraction(row: ExportRow) -> Fraction:
    try:
        return Fraction(id=row.id, date=row.date, modality=row.modality, dose_gy=row.dose_gy)
    except ValidationError as error:
        raise InputError(f"{row.place}: {error.errors()[0]['ctx']['error']}.") from None
