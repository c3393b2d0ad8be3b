"""From the book's rows to patients: each course's diagnosis, what it uses, and its models or BED plans."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from rtalloc import limits
from rtalloc.bed.candidate import Candidate
from rtalloc.bed.load.cohort import read_cohort
from rtalloc.centre.book import delivered_doses
from rtalloc.centre.book.book import Book
from rtalloc.centre.book.centre import Centre, Doses, Patient
from rtalloc.centre.book.closing import open_names
from rtalloc.centre.book.events import Cells
from rtalloc.centre.book.fold import CourseRecord
from rtalloc.centre.book.journal import default_journal
from rtalloc.centre.book.past import Past, terms_of
from rtalloc.centre.book.roster import COLUMNS, Listing
from rtalloc.centre.book.rows import listing_from
from rtalloc.centre.settings.bed_case import bed_rules
from rtalloc.centre.settings.case import CentreSettings, ClinicSettings
from rtalloc.core.inputs import Source
from rtalloc.errors import InputError
from rtalloc.formats.files import content_key
from rtalloc.ntcp.load.reader import RiskReader
from rtalloc.ntcp.models import Model


class PatientReader:
    """It remembers what it has read, so that an event costs only the courses that it changes."""

    def __init__(self, case: ClinicSettings, source: Source) -> None:
        self.settings = case.as_centre()
        self.listings: Mapping[str, Listing] = {}  # the roster's, by key, whose faults can name their row
        self._case = case
        self._source = source
        self._risks = RiskReader(self.settings, source)
        self._described: dict[str, tuple[tuple[Cells, ...], Patient]] = {}
        self._valued: dict[str, tuple[Patient, Patient]] = {}  # before and after, by key
        for name, diagnosis in self.settings.diagnoses.items():
            key = "endpoints" if self.settings.is_short_form else f"diagnoses.{name}.endpoints"
            self._risks.require_endpoints(diagnosis.endpoints or {}, key)

    @property
    def journal(self) -> Path:
        context = self._source.context
        return context.journal or default_journal(context.case_file)

    @cached_property
    def columns(self) -> list[str]:
        """Those that the case reads."""
        settings = self.settings
        if not settings.is_short_form:
            return [*COLUMNS, "diagnosis", *settings.resources, *self._risks.columns, *delivered_doses.COLUMNS]
        return [*COLUMNS, *(delivered_doses.COLUMNS if settings.maximises_bed else self._risks.columns)]

    def models_of(self, diagnosis: str) -> tuple[list[Model], list[Model]]:
        return self._risks.models_for(self.settings.diagnoses[diagnosis].endpoints or ())

    def centre_of(self, book: Book) -> Centre:
        records = [record for record in book.courses.values() if record.rows and not record.closure]
        described = {record.key: self._describe(record, book) for record in records}
        pasts = {record.key: Past(book, record, described[record.key].seen) for record in records}
        names = open_names(book, pasts)
        cohort = self._new_bed_patients([described[key] for key in names])
        patients = {name: self._value(described[key], name, pasts[key].record, cohort) for key, name in names.items()}
        return Centre(self.settings, self._source.context.case_file, self, book, pasts, patients)

    def typical(self, listings: Sequence[Listing], book: Book) -> list[Patient]:
        """Read patients who are in no book, as a forecast has them."""
        described = [_described(f"typical {place}", own, self.settings, book) for place, own in enumerate(listings)]
        cohort = self._new_bed_patients(described)
        return [self._value(own, own.name, CourseRecord(own.key, own.name, 0), cohort) for own in described]

    def require_named(self, centre: Centre) -> None:
        """The case may name only patients of the book. None is ever suggested: the nearest ID is another's."""
        known = {*centre.book.by_patient, *centre.patients}
        self._risks.require_patients(known)
        named = {f"decisions.{number}.id": [own.id] for number, own in enumerate(self.settings.decisions)}
        for number, constraint in enumerate(self.settings.constraints):
            named[f"constraints.{number}.coefficients"] = list(constraint.coefficients)
        for key, names in named.items():
            for name in sorted(set(names) - known):
                fix = "Check the ID, and any leading zeros."
                raise InputError(f"{centre.case_file}, {key}: the roster has no patient '{name}'. {fix}")

    def _describe(self, record: CourseRecord, book: Book) -> Patient:
        rows, patient = self._described.get(record.key, (None, None))
        if patient is None or rows != record.rows or patient.listing.name != record.id:
            listing = self.listings.get(record.key)
            is_as_listed = record.listed and (record.listed.id, record.listed.rows) == (record.id, record.rows)
            if not (listing and is_as_listed):
                listing = listing_from(record.id, record.rows)
            patient = _described(record.key, listing, self.settings, book)
            self._described[record.key] = record.rows, patient
        return patient

    def _new_bed_patients(self, patients: Sequence[Patient]) -> dict[str, Candidate]:
        """Read the plans of those who are valued by BED, each diagnosis's together."""
        case_file = self._source.context.case_file
        cohort: dict[str, Candidate] = {}
        for name, diagnosis in self.settings.diagnoses.items():
            own = [patient for patient in patients if diagnosis.bed and patient.diagnosis == name]
            new = [patient for patient in own if self._valued.get(patient.key, [None])[0] is not patient]
            if new:
                rules, bed_case = bed_rules(self._case, case_file, diagnosis)
                if bed_case != case_file:
                    self._source.enter(bed_case, "BED case")
                read = read_cohort(rules, bed_case, self._source, list(dict.fromkeys(own.name for own in new)))
                cohort |= {patient.key: read[patient.name] for patient in new}
        return cohort

    def _value(self, patient: Patient, name: str, record: CourseRecord, cohort: Mapping[str, Candidate]) -> Patient:
        noted_gy = [note.course.doses_gy for note in record.notes if note.course.doses_gy]
        described, valued = self._valued.get(patient.key, (None, patient))
        endpoints = self.settings.diagnoses[patient.diagnosis].endpoints
        if patient.key in cohort:
            valued = _with_bed(patient, cohort[patient.key])
        elif not endpoints:
            valued = valued if described is patient else patient
        elif described is not patient or _overwritten(valued.seen.doses_gy, noted_gy) != valued.overwritten:
            valued = _with_risks(patient, self._risks, endpoints, noted_gy)
        if valued.name != name:
            valued = replace(valued, name=name, bed=valued.bed and replace(valued.bed, name=name))
        self._valued[patient.key] = patient, valued
        return valued


def _described(key: str, listing: Listing, settings: CentreSettings, book: Book) -> Patient:
    if (listing.start - book.today).days > limits.CALENDAR_DAYS:
        fault = f"{listing.start} is years from today, {book.today}. Correct one of them."
        raise listing.rows[0].error("start_date", fault)
    if listing.weekdays is not None and not set(listing.weekdays) & set(settings.calendar.treatment_days):
        open_days = " ".join(settings.calendar.treatment_days)
        raise listing.row.error("treatment_days", f"the centre treats on none of these. Choose from: {open_days}.")
    if settings.is_short_form:
        [name] = settings.diagnoses
        uses = np.ones(1)
    else:
        name = _diagnosis_of(listing, settings)
        uses = _uses_of(listing, settings, name)
    rule = settings.diagnoses[name].course
    by_resource = {resource: use for resource, use in zip(settings.resources, uses.tolist(), strict=True) if use}
    seen = terms_of(listing, settings.is_short_form)
    seen = seen.model_copy(update={"protons_only": rule == "proton-only", "uses": by_resource})
    return Patient(key, listing.name, listing, name, rule, uses, seen)


def _diagnosis_of(listing: Listing, settings: CentreSettings) -> str:
    name = listing.rows[0].choice("diagnosis", settings.diagnoses)
    for row in listing.rows[1:]:
        if not row.blank("diagnosis") and row.choice("diagnosis", settings.diagnoses) != name:
            raise row.error("diagnosis", f"a replan keeps the course's diagnosis, {name}. Correct it.")
    return name


def _uses_of(listing: Listing, settings: CentreSettings, diagnosis: str) -> np.ndarray:
    """The latest row that fills in a resource's column overrides the diagnosis."""
    uses = dict.fromkeys(settings.resources, 0.0) | settings.diagnoses[diagnosis].uses
    for row in listing.rows:
        uses |= {resource: row.number(resource, 0) for resource in settings.resources if not row.blank(resource)}
    if not any(uses.values()):
        raise listing.row.error(next(iter(uses)), "a proton fraction must use something. Correct the row.")
    return np.array(list(uses.values()), float)


def _with_bed(patient: Patient, candidate: Candidate) -> Patient:
    listing = patient.listing
    rules = candidate.rules
    if not rules.min_total <= listing.fractions <= rules.max_total:
        raise listing.row.error("fractions", f"keep it within the BED case's {rules.min_total} to {rules.max_total}.")
    seen = patient.seen.model_copy(update={"dose_files": content_key(candidate.doses)})
    return replace(patient, seen=seen, bed=candidate)


def _overwritten(doses_gy: Mapping[str, Doses], noted: Sequence[Mapping[str, Doses]]) -> tuple[tuple[str, Doses], ...]:
    """Return each plan's doses that the journal saw and that have since been typed over."""
    found: list[tuple[str, Doses]] = []
    for by_plan in noted:
        for plan, noted_gy in by_plan.items():
            differs = any(noted_gy.get(key, gy) != gy for key, gy in doses_gy.get(plan, {}).items())
            if differs and (plan, noted_gy) not in found:
                found.append((plan, noted_gy))
    return tuple(found)


def _with_risks(
    patient: Patient, reader: RiskReader, endpoints: Mapping[str, float], noted: Sequence[Mapping[str, Doses]]
) -> Patient:
    """Doses that were typed over stay with the fractions that went on record under them."""
    listing = patient.listing
    plans = listing.plan_names
    risks = reader.read(listing.name, listing.rows, listing.fractions, endpoints)
    doses_gy = dict(zip(plans, map(dict, risks.stated_gy), strict=True))
    overwritten = _overwritten(doses_gy, noted)
    if overwritten:
        rows = [*(listing.rows[plans.index(plan)] for plan, _ in overwritten), *listing.rows]
        stated_gy = [*(doses_gy[plan] | noted_gy for plan, noted_gy in overwritten), *[None] * len(plans)]
        risks = reader.read(listing.name, rows, listing.fractions, endpoints, stated=stated_gy)
    seen = patient.seen.model_copy(update={"doses_gy": doses_gy})
    return replace(patient, seen=seen, risks=risks, overwritten=overwritten)
