"""From a case's journal and roster to a Centre."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date

from rtalloc.centre.book.book import Book
from rtalloc.centre.book.bookmark import read_bookmark, require_own_journal
from rtalloc.centre.book.centre import Centre, Patient
from rtalloc.centre.book.identifiers import identifiers
from rtalloc.centre.book.intake import take_in
from rtalloc.centre.book.journal import read_open
from rtalloc.centre.book.newcomers import require_counts, require_in_turn
from rtalloc.centre.book.roster import read_roster
from rtalloc.centre.patients import PatientReader
from rtalloc.centre.settings.case import ClinicSettings
from rtalloc.core.inputs import Source
from rtalloc.errors import InputError
from rtalloc.formats.spelling import spell_some
from rtalloc.notices import gathered, warn


def _with_fitting_counts(centre: Centre) -> Centre:
    require_counts(centre)
    return centre


def load(case: ClinicSettings, source: Source, settle: Callable[[Centre], Centre] = _with_fitting_counts) -> Centre:
    """`settle` judges the roster's counts. A roster that is at fault leaves the book as it was last entered."""
    reader = PatientReader(case, source)
    book = _read_book(reader, source)
    try:
        centre = settle(_with_roster(book, reader, source))
    except InputError as error:
        centre = _as_last_entered(book, PatientReader(case, source), error)
    source.identifiers.update(set(identifiers(centre.book)) - centre.patients.keys())
    return replace(centre, typical=_typical(book, reader, source))


def _typical(book: Book, reader: PatientReader, source: Source) -> list[Patient]:
    settings = reader.settings
    if not (settings.expected and settings.expected.like):
        return []
    path = source.context.path(settings.expected.like)
    with gathered():  # doubts about these patients change nobody's treatment
        listings = read_roster(path, reader.columns, settings.date_order, settings.encoding).courses
        source.enter(path, "typical patients")
        source.identifiers.update({listing.name for listing in listings} - book.by_patient.keys())
        return reader.typical(listings, book)


def _read_book(reader: PatientReader, source: Source) -> Book:
    case_file = source.context.case_file
    today = reader.settings.calendar.today or date.today()
    bookmark = source.read(read_bookmark, case_file)
    entries = source.read(read_open, reader.journal, today)
    require_own_journal(case_file, bookmark, reader.journal, entries)
    return Book.of(reader.settings, entries, today)


def _with_roster(book: Book, reader: PatientReader, source: Source) -> Centre:
    settings = reader.settings
    if settings.roster is None:
        return reader.centre_of(book)
    path = source.context.path(settings.roster)
    if path.is_file():  # first, so that a watcher sees a faulty one mended
        source.enter(path, "roster")
    roster = read_roster(path, reader.columns, settings.date_order, settings.encoding)
    if not settings.is_short_form:
        roster.sheet.require(["diagnosis"])
    pending, reader.listings = take_in(book, roster, reader.columns)
    centre = reader.centre_of(pending)
    new_keys = reader.listings.keys() - book.courses.keys()
    require_in_turn(centre, new_keys)
    listed = {patient.key for patient in centre.patients.values()}
    over = [listing.name for key, listing in reader.listings.items() if key in new_keys and key not in listed]
    if over:
        text = f"By their dates these courses are over, and they are left out: {spell_some(over)}."
        warn(f"{text} Check that none has a mistyped start_date.", severity="high" if book.entries else "medium")
    return replace(centre, roster_keys={row.line: key for key, own in reader.listings.items() for row in own.rows})


def _as_last_entered(book: Book, reader: PatientReader, fault: InputError) -> Centre:
    if not any(record.rows for record in book.courses.values()):
        raise fault
    try:
        return replace(reader.centre_of(book), fault=str(fault))
    except InputError:
        raise fault from None
