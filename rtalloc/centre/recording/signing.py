"""Signing: only a result of the case as it stands, and with a copy kept of exactly what was signed."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from rtalloc import limits
from rtalloc.centre.book.events import Entry, Signed, SignedSlots, in_force
from rtalloc.centre.files.calendar import reissued_file, signed_calendar
from rtalloc.centre.pages.signed import signed_report
from rtalloc.centre.records.result import CentreEvidence
from rtalloc.core.checks.files import check_hashes
from rtalloc.core.diff import differences
from rtalloc.core.folder import locked
from rtalloc.core.inputs import Inputs
from rtalloc.core.records.saved import Saved
from rtalloc.core.results import Run, read_result
from rtalloc.errors import InputError
from rtalloc.formats.files import read_bytes
from rtalloc.formats.plain import plain
from rtalloc.formats.spelling import spell_some


def signed_folder(journal: Path, result_hash: str) -> Path:
    return journal.with_suffix(".signed") / result_hash[:12]


def signatures(entries: Sequence[Entry]) -> list[tuple[Entry, Signed]]:
    return [(entry, entry.event) for entry in in_force(entries) if isinstance(entry.event, Signed)]


def read_whole(folder: Path) -> Run:
    """Return a result with the content of its files, which must be as they were sealed."""
    saved = read_result(folder).saved
    hashes = check_hashes(saved)
    if hashes.status == "failed":
        raise InputError(f"{folder} is not as it was saved. Restore it, or run the case again.\n{hashes.detail}")
    names = [*saved.result.hashes, "result.json"]
    return Run(saved, {name: read_bytes(folder / name, limits.SAVED_FILE_BYTES) for name in names})


def signature(run: Run, inputs: Inputs) -> Signed:
    """Return the event that makes this timetable the promise."""
    evidence = _signable_evidence(run.saved, inputs)
    bookings = evidence.timetable.bookings
    return Signed(
        result_hash=run.saved.result.result_hash,
        today=evidence.timetable.today,
        promised=evidence.to_promise or {},
        proton_dates={booking.name: tuple(booking.proton_dates) for booking in bookings},
        photon_dates={booking.name: tuple(booking.photon_dates) for booking in bookings},
        doses_gy={
            booking.name: {prescription.modality: prescription.dose_gy for prescription in booking.prescriptions}
            for booking in bookings
            if booking.prescriptions
        },
        lent={booking.name: booking.lent_proton for booking in bookings if booking.lent_proton},
        bed_gy={own.name: own.bed.bed_gy for own in evidence.patients if own.bed},
        courses={own.name: own.key for own in evidence.patients if own.key != own.name},
        slots={
            booking.name: SignedSlots(room=booking.room, length_s=booking.length_s, times=tuple(booking.proton_times))
            for booking in bookings
            if booking.room and booking.proton_times
        },
        past_until=evidence.timetable.past_until,
        calendar=signed_calendar(evidence.timetable, run.files["timetable.ics"]),
    )


def _signable_evidence(saved: Saved, inputs: Inputs) -> CentreEvidence:
    if saved.result.kind != inputs.settings.kind or not saved.case.problem.calendar or saved.case.pseudonymised:
        raise InputError(
            f"{saved.folder} is not this case's timetable under its real IDs. Run this case, and sign that."
        )
    too_old = f"{saved.folder} is from before its case had a journal. Run the case again, and sign that."
    if not saved.findings.evidence:
        raise InputError(too_old)
    evidence = CentreEvidence.model_validate(saved.findings.evidence)
    changes = "; ".join(_changes(saved, evidence, inputs))
    if changes:
        raise InputError(
            f"{saved.folder} is out of date: {changes}. "
            "Run the case again, with the same --set and --journal as here, and sign the new result."
        )
    if any(share.value is None for share in saved.result.allocation):
        raise InputError(f"{saved.folder} was stopped before every patient had a schedule. Run the case to its end.")
    if evidence.to_promise is None:
        raise InputError(too_old)
    return evidence


def _changes(saved: Saved, evidence: CentreEvidence, inputs: Inputs) -> Iterator[str]:
    """Say what differs between the case that the result was made from and the case as it stands."""
    keys = [difference["key"] for difference in differences(saved.case.settings, plain(inputs.settings))]
    if keys:
        yield f"the case has changed in {spell_some(keys)}"
    elif evidence.timetable.today != inputs.data.today:
        yield f"it was made on {evidence.timetable.today}, and today is {inputs.data.today}"
    files_then = {(file.path, file.sha256) for file in saved.case.inputs}
    files_now = {(file.path, file.sha256) for file in inputs.files}
    paths = sorted({path for path, _ in files_then ^ files_now})
    if paths:
        yield f"{spell_some(paths)} changed"
    length = inputs.data.book.length
    last_then, last_now = (list(map(_identity, entries[-1:])) for entries in (evidence.entries, inputs.data.entries))
    if evidence.journal_length != length or last_then != last_now:
        yield f"the journal has changed (it used {evidence.journal_length} events, and there are {length})"


def _identity(entry: Entry) -> tuple:
    return entry.at, entry.by, entry.event.type


class _SignedRun(Run):
    """A result whose reports are the few pages that are handed round."""

    def __init__(self, run: Run, folder: Path, signature: Entry) -> None:
        super().__init__(replace(run.saved, folder=folder), run.files)
        self.report = signed_report(run.report, run.saved, signature)


def keep_copy(run: Run, journal: Path, entry: Entry) -> None:
    """The next run replaces the user's folder, so the signed result gets one of its own, with short reports."""
    folder = signed_folder(journal, run.saved.result.result_hash)
    _SignedRun(run, folder, entry).save()


def signed_file(journal: Path, entries: Sequence[Entry], number: int, name: str) -> bytes:
    """Return a file of the result that an event signed, once the kept copy is seen to be that result."""
    [(entry, event)] = [pair for pair in signatures(entries) if pair[0].number == number]
    folder = signed_folder(journal, event.result_hash)
    with locked(folder):
        run = read_whole(folder)
    if run.saved.result.result_hash != event.result_hash:
        raise InputError(f"{folder} is not what was signed. Restore it from a backup; `rtalloc verify` says more.")
    last_made = [other.event for other in entries if isinstance(other.event, Signed)][-1]
    if name == "timetable.ics" and event is not last_made and entry is signatures(entries)[-1][0]:
        return reissued_file(event, entries, last_made.today)
    return run.files[name] if name in run.files else _SignedRun(run, folder, entry).report_files()[name]
