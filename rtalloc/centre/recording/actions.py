"""A centre's journal: record an event, try one out, and read the log."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rtalloc.centre.book.bookmark import move_bookmark, read_bookmark, require_own_journal
from rtalloc.centre.book.centre import Centre
from rtalloc.centre.book.deliveries import match_to_book
from rtalloc.centre.book.events import Amend, Decided, Entry, Event, undone_by
from rtalloc.centre.book.export import read_export
from rtalloc.centre.book.journal import append, default_journal, read_journal, touch_journal
from rtalloc.centre.pages.journal import spell_entered, spell_event
from rtalloc.centre.recording.admission import admitted, completed_entry
from rtalloc.centre.recording.proposals import only_path, typed_event, typed_fractions
from rtalloc.centre.recording.signing import keep_copy, read_whole, signature, signed_folder
from rtalloc.centre.records.comparison import Comparison, compare
from rtalloc.centre.settings.case import ClinicSettings
from rtalloc.core.load import Loaded, Options, load, load_settings
from rtalloc.core.results import Run
from rtalloc.core.run import run_loaded
from rtalloc.errors import InputError
from rtalloc.formats.files import require_unicode
from rtalloc.limits import require_within
from rtalloc.notices import gathered, warn, warn_again

NAME_CHARACTERS = 200
REASON_CHARACTERS = 4000


@dataclass(frozen=True)
class Proposal:
    """An event that is not recorded yet."""

    event: Event | None  # None for a sheet with nothing new
    notices: Sequence[str] = ()
    known_as: int = 0  # for such a sheet, the last event that holds one of its rows
    signed: Run | None = None  # the result, if the event is a signature


@dataclass(frozen=True)
class OpenCentre:
    """A centre in memory, as of one state of its files. Only proposing a sheet or a signature opens another."""

    loaded: Loaded
    options: Options
    journal: Path

    @property
    def data(self) -> Centre:
        return self.loaded.inputs.data

    def propose(self, name: str, keys: Mapping[str, Any]) -> Proposal:
        """Make an event from typed keys."""
        require_unicode("".join(f"{key}{value}" for key, value in keys.items()))
        with gathered() as notices:
            if name == "sign":
                proposal = self.propose_signing(read_whole(only_path(name, keys, "result")))
            elif name == "delivered" and "sheet" in keys:
                proposal = self._propose_sheet(only_path(name, keys, "sheet"))
            else:
                proposal = Proposal(typed_event(self.data, name, keys))
        return replace(proposal, notices=list(map(str, notices)))

    def propose_fractions(self, rows: Sequence[Mapping[str, Any]]) -> Proposal:
        """Make one event of several typed fractions."""
        return Proposal(typed_fractions(self.data, rows))

    def propose_signing(self, run: Run) -> Proposal:
        return Proposal(signature(run, self.loaded.inputs), signed=run)

    def _propose_sheet(self, path: Path) -> Proposal:
        centre = self.data
        settings = centre.settings
        with gathered() as doubts:
            export = read_export(path, settings.deliveries, settings.date_order, settings.encoding)
        event, known_as = match_to_book(centre, export, path.name)
        if event:  # how the sheet was read matters only if something of it is recorded
            warn_again(doubts)
        else:
            warn(f"Every row of {path.name} is in the journal already. Nothing was recorded.")
        return Proposal(event, known_as=known_as)

    def after(self, event: Event | None, by: str = "what-if", reason: str = "A what-if") -> "OpenCentre":
        """Return the centre as it would be with this event, or raise an InputError if the event makes no sense."""
        if event is None:
            return self
        with gathered() as notices:  # a referral may bring new ones. The others are the case's, and known
            centre = self._with(admitted(self.data, event, by, reason))
        inputs = centre.loaded.inputs
        inputs = replace(inputs, notices=tuple(dict.fromkeys([*inputs.notices, *notices])))
        return replace(centre, loaded=replace(centre.loaded, inputs=inputs))

    def tolerating_fault(self) -> "OpenCentre":
        """Go on with the book as it was last entered, while the roster is at fault. Nothing can then be signed."""
        return self._with(replace(self.data, tolerates_fault=True))

    def starting_from(self, run: Run | None) -> "OpenCentre":
        """Begin the search at another answer. That saves time, and may choose another of equally good timetables."""
        shares = run.saved.result.allocation if run else []
        return self._with(replace(self.data, start={share.name: share.amount for share in shares}))

    def _with(self, data: Centre) -> "OpenCentre":
        return replace(self, loaded=replace(self.loaded, inputs=replace(self.loaded.inputs, data=data)))

    def solve(self, preview: Callable[[Run], None] | None = None, **options: Any) -> Run:
        """Keywords replace the options that the centre was opened with."""
        chosen = replace(self.options, **options)
        inputs = self.loaded.inputs
        inputs = replace(inputs, context=replace(inputs.context, on_progress=chosen.progress))
        return run_loaded(replace(self.loaded, inputs=inputs), chosen, preview=preview)

    def record(self, proposal: Proposal, by: str, reason: str) -> int | None:
        """Return the event's number once it is on disk, or None if the journal has grown since it was read."""
        _require_person_and_reason(proposal.event, by, reason)
        if proposal.event is None:
            return proposal.known_as
        after = self.after(proposal.event, by.strip(), reason.strip()).data
        entry = completed_entry(after)
        if proposal.signed:
            touch_journal(self.journal)
            keep_copy(proposal.signed, self.journal, entry)
        if not append(self.journal, entry):
            return None
        move_bookmark(after.case_file, self.journal, after.book.entries[0], entry)
        return entry.number


def _require_person_and_reason(event: Event | None, by: str, reason: str) -> None:
    require_unicode(by + reason)
    require_within(len(by), NAME_CHARACTERS, "The name's characters", "Shorten it.")
    require_within(len(reason), REASON_CHARACTERS, "The reason's characters", "Shorten it.")
    if not by.strip():
        raise InputError("An event needs the name of whoever records it. Give one (--by).")
    if isinstance(event, Amend) and not reason.strip():
        raise InputError("An amendment needs a reason, which the log keeps. Give one (--reason).")
    if isinstance(event, Decided) and not reason.strip():
        raise InputError("A decision needs a reason, which the report quotes. Give one (--reason).")


def journal_of(case_file: Path, options: Options) -> Path:
    if not isinstance(load_settings(case_file, options.overrides), ClinicSettings):
        raise InputError(f"{case_file} is no centre, and only a centre or a case with a [calendar] has a journal.")
    if options.journal and options.journal.is_dir():
        raise InputError(f"--journal {options.journal} is a folder. Name the journal's file.")
    return options.journal or default_journal(case_file)


def open_centre(case_file: Path, options: Options) -> OpenCentre:
    journal = journal_of(case_file, options)
    # A result made in memory is written only when it is signed, so that is where it must find its case from.
    return OpenCentre(load(case_file, options, signed_folder(journal, "unsigned")), options, journal)


def record(
    case_file: Path, name: str, keys: Mapping[str, Any], by: str, reason: str, options: Options
) -> tuple[int, Proposal]:
    """Record an event and return its number. If another writer is first, the event is judged again."""
    while True:
        centre = open_centre(case_file, replace(options, analyse=False, keeps=False))
        proposal = centre.propose(name, keys)
        number = centre.record(proposal, by, reason)
        if number:
            return number, proposal


def what_if(case_file: Path, name: str, keys: Mapping[str, Any], options: Options) -> tuple[Comparison, Run, Proposal]:
    """Compare the best timetables without and with an event, and return the second too. The journal is only read."""
    centre = open_centre(case_file, replace(options, analyse=False, draft=True, keeps=options.store is not None))
    proposal = centre.propose(name, keys)
    after = centre.after(proposal.event).solve()  # from no other start than a run's, so that ties fall alike
    try:
        before = centre.solve().saved
    except InputError:  # the event may be the very thing that mends it
        before = None
    return compare(before, after.saved, was_empty=not centre.data.patients), after, proposal


def log(case_file: Path, options: Options) -> tuple[Entry, ...]:
    """Return the journal's entries. The roster is not read, so the log opens even while that is wrong."""
    journal = journal_of(case_file, options)
    bookmark = read_bookmark(case_file)
    entries = read_journal(journal)
    require_own_journal(case_file, bookmark, journal, entries)
    return entries


def log_document(entries: Sequence[Entry]) -> dict[str, Any]:
    undone = undone_by(entries)
    entered = spell_entered(entries)
    listed = [
        entry.model_dump(mode="json", exclude={"event", "seen"})
        | entry.event.model_dump(mode="json", exclude={"calendar"})
        | {"text": spell_event(entry.event), "undone_by": undone.get(entry.number), "entered": entered[entry.number]}
        for entry in entries
    ]
    return {"format": 1, "events": listed}
