"""From a case's roster, models, cohorts and journal to a Centre."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from itertools import takewhile

import numpy as np

from rtalloc import limits
from rtalloc.bed.candidate import Candidate
from rtalloc.bed.load.cohort import read_cohort
from rtalloc.centre.book import delivered_doses
from rtalloc.centre.book.centre import Centre, Doses, Patient
from rtalloc.centre.book.events import SeenCourse
from rtalloc.centre.book.gantry import every_day
from rtalloc.centre.book.history import History
from rtalloc.centre.book.journal import default_journal, read_journal
from rtalloc.centre.book.roster import Listing, Roster, read_roster
from rtalloc.centre.settings.bed_case import bed_rules
from rtalloc.centre.settings.case import CentreSettings, ClinicSettings
from rtalloc.core.inputs import Source
from rtalloc.formats.files import content_key
from rtalloc.ntcp.load.reader import RiskReader


def load(case: ClinicSettings, source: Source) -> Centre:
    centre = read_centre(case, source)
    require_counts(centre)
    return centre


def read_centre(case: ClinicSettings, source: Source) -> Centre:
    settings = case.as_centre()
    context = source.context
    today = settings.calendar.today or date.today()
    reader = RiskReader(settings, source)
    for name, diagnosis in settings.diagnoses.items():
        key = "endpoints" if settings.is_short_form else f"diagnoses.{name}.endpoints"
        reader.require_endpoints(diagnosis.endpoints or {}, key)
    roster = _read_roster(settings, reader, source)
    entries = source.read(read_journal, context.journal or default_journal(context.case_file))
    history = History.of(settings, entries, today)
    source.identifiers.update(history.names - roster.patients.keys())

    patients = {name: _listed(listing, settings, today) for name, listing in roster.patients.items()}
    for name, diagnosis in settings.diagnoses.items():
        own = [patient for patient in patients.values() if patient.diagnosis == name]
        if diagnosis.endpoints:
            patients |= {patient.name: _with_risks(patient, reader, diagnosis.endpoints, history) for patient in own}
        elif diagnosis.bed and own:
            rules, bed_case = bed_rules(case, context.case_file, diagnosis)
            if bed_case != context.case_file:
                source.enter(bed_case, "BED case")
            cohort = read_cohort(rules, bed_case, source, [patient.name for patient in own])
            patients |= {patient.name: _with_bed(patient, cohort[patient.name]) for patient in own}
    return Centre.of(settings, context.case_file, history, patients)


def _read_roster(settings: CentreSettings, reader: RiskReader, source: Source) -> Roster:
    if not settings.is_short_form:
        columns = ["diagnosis", *settings.resources, *reader.columns, *delivered_doses.COLUMNS]
    else:
        columns = list(delivered_doses.COLUMNS if settings.maximises_bed else reader.columns)
    path = source.context.path(settings.roster)
    roster = read_roster(path, columns, settings.date_order, settings.encoding)
    if not settings.is_short_form:
        roster.sheet.require(["diagnosis"])
    source.enter(path, "roster")
    reader.require_patients(roster.patients)
    case_file = source.context.case_file
    for number, decision in enumerate(settings.decisions):
        roster.require([decision.id], f"{case_file}, decisions.{number}.id")
    for number, constraint in enumerate(settings.constraints):
        roster.require(constraint.coefficients, f"{case_file}, constraints.{number}.coefficients")
    return roster


def _listed(listing: Listing, settings: CentreSettings, today: date) -> Patient:
    if abs((listing.start - today).days) > limits.CALENDAR_DAYS:
        raise listing.rows[0].error("start_date", f"{listing.start} is years from today, {today}. Correct one of them.")
    if settings.is_short_form:
        [name] = settings.diagnoses
        uses = np.ones(1)
        delivered_proton: int | None = listing.delivered_proton or 0
    else:
        name = _diagnosis_of(listing, settings)
        uses = _uses_of(listing, settings, name)
        delivered_proton = listing.delivered_proton
    rule = settings.diagnoses[name].course
    seen = SeenCourse(
        start=listing.start,
        fractions=listing.fractions,
        protons_only=rule == "proton-only",
        delivered_proton=delivered_proton,
        missed=listing.missed,
        counts_before=listing.counts_before_replans(blank_is_zero=settings.is_short_form),
    )
    return Patient(listing, name, rule, uses, seen)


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
    if len(listing.rows) > 1:
        raise listing.row.error("from_date", "BED cannot be summed over two sets of plans. Keep one row a patient.")
    if not rules.min_total <= listing.fractions <= rules.max_total:
        raise listing.row.error("fractions", f"keep it within the BED case's {rules.min_total} to {rules.max_total}.")
    seen = patient.seen.model_copy(update={"dose_files": content_key(candidate.doses)})
    return replace(patient, seen=seen, bed=candidate)


def _with_risks(patient: Patient, reader: RiskReader, endpoints: Mapping[str, float], history: History) -> Patient:
    """Doses that were typed over stay with the fractions that went on record under them."""
    listing = patient.listing
    plans = listing.plan_names
    risks = reader.read(patient.name, listing.rows, listing.fractions, endpoints)
    doses_gy = dict(zip(plans, map(dict, risks.stated_gy), strict=True))
    overwritten: list[tuple[str, Doses]] = []
    for note in history.notes.get(patient.name, ()):
        for plan, noted_gy in note.course.doses_gy.items():
            differs = any(noted_gy.get(key, gy) != gy for key, gy in doses_gy.get(plan, {}).items())
            if differs and (plan, noted_gy) not in overwritten:
                overwritten.append((plan, noted_gy))
    if overwritten:
        rows = [*(listing.rows[plans.index(plan)] for plan, _ in overwritten), *listing.rows]
        stated_gy = [*(doses_gy[plan] | noted_gy for plan, noted_gy in overwritten), *[None] * len(plans)]
        risks = reader.read(patient.name, rows, listing.fractions, endpoints, stated=stated_gy)
    seen = patient.seen.model_copy(update={"doses_gy": doses_gy})
    return replace(patient, seen=seen, risks=risks, overwritten=tuple(overwritten))


def require_counts(centre: Centre) -> None:
    """The roster's counts must fit the days that have passed, until the journal knows the patient."""
    for name, patient in centre.patients.items():
        if name not in centre.history.names:
            _require_own_counts(centre, patient)


def _require_own_counts(centre: Centre, patient: Patient) -> None:
    listing = patient.listing
    past = centre.pasts[patient.name]
    protons = listing.delivered_proton or 0
    photons = listing.delivered_photon
    if protons > past.fractions or (photons is not None and protons + photons != past.fractions):
        raise listing.row.error(
            "delivered_proton" if protons > past.fractions else "delivered_photon",
            f"{protons + (photons or 0)} fractions are given as delivered, but the calendar has {past.fractions} from "
            f"{listing.start} until today. Correct the counts or the start, count lost days under `missed`, or set "
            "calendar.past_treatment_days.",
        )
    if patient.bed and not past.fractions:  # refuses a dose for fractions that were not given
        delivered_doses.roster_sums(listing.row, 0, 0, patient.bed.rules)
    if listing.missed:
        days = takewhile(centre.today.__gt__, every_day(listing.start))
        passed = sum(centre.history.gantry_on(day).is_open(day) for day in days)
        if listing.missed > passed:
            raise listing.row.error(
                "missed",
                f"{listing.missed} days cannot have been missed: only {passed} treatment days lie between the start, "
                f"{listing.start}, and {centre.today}. Correct it.",
            )
    if past.protons < protons or any(counts.proton > protons for counts in patient.seen.counts_before):
        raise listing.rows[0].error(
            "delivered_proton",
            "a replaced plan's counts are those given before the replan. With the days since, they do not make the "
            f"{protons} proton fractions that the course has had. Correct them.",
        )
