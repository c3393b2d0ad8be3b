"""A centre's inputs: its patients as the roster lists them, and its journal."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np

from rtalloc import limits
from rtalloc.bed.candidate import Candidate
from rtalloc.bed.load.cohort import read_bed_rules, read_cohort
from rtalloc.centre.book.events import Entry, Seen, SeenCourse, in_force
from rtalloc.centre.book.gantry import Gantry
from rtalloc.centre.book.journal import default_journal, read_journal
from rtalloc.centre.book.past import History, Past
from rtalloc.centre.book.roster import Listing, read_roster
from rtalloc.centre.booking.delivered import COLUMNS as BED_COLUMNS
from rtalloc.centre.records.reasons import Cause
from rtalloc.centre.records.result import CourseRule
from rtalloc.centre.settings.case import CentreSettings
from rtalloc.core.inputs import Source
from rtalloc.notices import warn
from rtalloc.ntcp.load.reader import RiskReader
from rtalloc.ntcp.risks import Risks

Doses = dict[str, float]  # by roster column


@dataclass(frozen=True)
class Patient:
    listing: Listing
    diagnosis: str
    rule: CourseRule
    uses: np.ndarray  # in the order of the case's resources
    seen: SeenCourse  # as the roster has it now
    risks: Risks | None = None  # its plans are the `overwritten` ones, then the roster's rows
    overwritten: tuple[tuple[str, Doses], ...] = ()  # the doses that the journal saw in a row, where they differ
    bed: Candidate | None = None

    @property
    def name(self) -> str:
        return self.listing.name

    def row_on(self, day: date) -> int:
        return self.listing.rows.index(self.listing.row_on(day))


def plan_names(listing: Listing) -> list[str]:
    return ["", *(str(row.date("from_date")) for row in listing.rows[1:])]


@dataclass(frozen=True, eq=False)
class Centre:
    settings: CentreSettings
    case_file: Path
    history: History
    patients: Mapping[str, Patient]
    pasts: Mapping[str, Past]
    # For what-ifs:
    without: Collection[Cause] = ()  # taken away from today on
    start: Mapping[str, int] = field(default_factory=dict)  # amounts to begin the search from
    trial_s: float | None = None  # only the counts are wanted, and within this time

    @classmethod
    def of(
        cls, settings: CentreSettings, case_file: Path, history: History, patients: Mapping[str, Patient]
    ) -> "Centre":
        pasts = {name: history.past(name, patient.seen, patient.uses) for name, patient in patients.items()}
        return cls(settings, case_file, history, patients, pasts)

    @property
    def today(self) -> date:
        return self.history.gantry.today

    @property
    def entries(self) -> Sequence[Entry]:
        return self.history.entries

    @property
    def unconfirmed(self) -> list[tuple[str, date, str]]:
        """The past fractions that nobody has recorded, each with the modality assumed."""
        days = ((name, each) for name, past in self.pasts.items() for each in past.days)
        return [(name, each.day, each.modality) for name, each in days if not each.confirmed]

    def seen(self) -> Seen:
        """Return what a new entry must keep of the case."""
        calendar, noted = self.settings.calendar, {name: notes[-1][2] for name, notes in self.history.notes.items()}
        begun = {
            name: each.seen for name, each in self.patients.items() if each.seen.start <= self.today or name in noted
        }
        return Seen(
            today=self.today,
            treatment_days=tuple(calendar.treatment_days),
            holidays=tuple(day for day in calendar.holidays if day < self.today),
            downtime=tuple(day for day in calendar.downtime if day < self.today),
            courses={name: course for name, course in begun.items() if noted.get(name) != course},
        )


def history_of(settings: CentreSettings, entries: Sequence[Entry], today: date) -> History:
    return History(Gantry(settings.calendar, settings.resources, in_force(entries), today), entries)


def load(settings: CentreSettings, source: Source) -> Centre:
    context, reader = source.context, RiskReader(settings, source)
    path, today = context.path(settings.roster), settings.calendar.today or date.today()
    for name, diagnosis in settings.diagnoses.items():
        reader.require_endpoints(diagnosis.endpoints or {}, f"diagnoses.{name}.endpoints")
    columns = ["diagnosis", *settings.resources, *reader.columns, *BED_COLUMNS]
    roster = read_roster(path, columns, settings.date_order, warn, settings.encoding)
    roster.sheet.require(["diagnosis"])
    source.enter(path, "roster")
    reader.require_patients(roster.patients)
    for number, decision in enumerate(settings.decisions):
        roster.require([decision.id], f"{context.case_file}, decisions.{number}.id")

    history = history_of(
        settings, source.read(read_journal, context.journal or default_journal(context.case_file)), today
    )
    source.identifiers.update(history.names - roster.patients.keys())
    patients = {name: _listed(listing, settings, today) for name, listing in roster.patients.items()}
    for name, diagnosis in settings.diagnoses.items():
        own = [patient for patient in patients.values() if patient.diagnosis == name]
        if diagnosis.endpoints:
            read = partial(_with_risks, reader=reader, endpoints=diagnosis.endpoints, history=history)
            patients |= {patient.name: read(patient) for patient in own}
        elif diagnosis.bed and own:
            rules = source.read(read_bed_rules, bed_case := context.path(diagnosis.bed), settings.encoding)
            source.enter(bed_case, "BED case")
            found = read_cohort(rules, bed_case, source, [patient.name for patient in own])
            patients |= {patient.name: _with_bed(patient, found[patient.name]) for patient in own}
    centre = Centre.of(settings, context.case_file, history, patients)
    for name in patients.keys() - history.names:
        _require_counts(patients[name].listing, centre.pasts[name])
    return centre


def _require_counts(listing: Listing, past: Past) -> None:
    """The roster's counts must fit the days that have passed, until the journal knows the patient."""
    protons, photons, had = listing.delivered_proton or 0, listing.delivered_photon, past.fractions
    if protons > had or (photons is not None and protons + photons != had):
        raise listing.row.error(
            "delivered_proton" if protons > had else "delivered_photon",
            f"{protons + (photons or 0)} fractions are given as delivered, but the calendar has {had} from "
            f"{listing.start} until today. Correct the counts or the start, or count lost days under `missed`.",
        )


def _with_bed(patient: Patient, candidate: Candidate) -> Patient:
    listing, rules = patient.listing, candidate.rules
    if len(listing.rows) > 1:
        raise listing.row.error("from_date", "BED cannot be summed over two sets of plans. Keep one row a patient.")
    if not rules.min_total <= listing.fractions <= rules.max_total:
        raise listing.row.error("fractions", f"keep it within the BED case's {rules.min_total} to {rules.max_total}.")
    return replace(patient, bed=candidate)


def _listed(listing: Listing, settings: CentreSettings, today: date) -> Patient:
    first, rows = listing.rows[0], listing.rows[::-1]
    if abs((listing.start - today).days) > limits.CALENDAR_DAYS:
        raise first.error("start_date", f"{listing.start} is years from today, {today}. Correct one of them.")
    name = first.choice("diagnosis", settings.diagnoses)
    for row in rows:
        if not row.blank("diagnosis") and row.choice("diagnosis", settings.diagnoses) != name:
            raise row.error("diagnosis", f"a replan keeps the course's diagnosis, {name}. Correct it.")
    diagnosis = settings.diagnoses[name]
    uses = [
        next((row.number(key, 0) for row in rows if not row.blank(key)), diagnosis.uses.get(key, 0.0))
        for key in settings.resources
    ]
    if not any(uses):
        raise rows[0].error(next(iter(settings.resources)), "a proton fraction must use something. Correct the row.")
    seen = SeenCourse(
        start=listing.start,
        fractions=listing.fractions,
        protons_only=diagnosis.course == "proton-only",
        delivered_proton=listing.delivered_proton,
        missed=listing.missed,
    )
    return Patient(listing, name, diagnosis.course, np.array(uses), seen)


def _with_risks(patient: Patient, reader: RiskReader, endpoints: Mapping[str, float], history: History) -> Patient:
    """Doses that were typed over stay with the fractions that went on record under them."""
    listing, names = patient.listing, plan_names(patient.listing)
    risks = reader.read(patient.name, listing.rows, listing.fractions, endpoints)
    doses = dict(zip(names, map(dict, risks.stated_gy), strict=True))
    overwritten: list[tuple[str, Doses]] = []
    for *_, course in history.notes.get(patient.name, ()):
        for plan, noted in course.doses_gy.items():
            differs = plan in doses and any(noted.get(column, gy) != gy for column, gy in doses[plan].items())
            if differs and (plan, noted) not in overwritten:
                overwritten.append((plan, noted))
    if overwritten:
        rows = [*(listing.rows[names.index(plan)] for plan, _ in overwritten), *listing.rows]
        stated = [*(doses[plan] | noted for plan, noted in overwritten), *[None] * len(names)]
        risks = reader.read(patient.name, rows, listing.fractions, endpoints, stated=stated)
    seen = patient.seen.model_copy(update={"doses_gy": doses})
    return replace(patient, seen=seen, risks=risks, overwritten=tuple(overwritten))
