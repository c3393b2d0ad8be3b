"""Whether courses that are new to the book fit the calendar and each other."""

from collections.abc import Collection
from itertools import pairwise, takewhile

from rtalloc.centre.book import delivered_doses
from rtalloc.centre.book.centre import Centre, Patient
from rtalloc.centre.book.gantry import every_day
from rtalloc.errors import InputError


def require_in_turn(centre: Centre, keys: Collection[str]) -> None:
    """These courses must not begin while an earlier one of the same patient lasts."""
    listings = {patient.key: patient.listing for patient in centre.patients.values()}
    for patient_id in {centre.book.courses[key].id for key in keys if key in centre.courses}:
        own = [record for record in centre.book.by_patient[patient_id] if record.closure or record.rows]
        for earlier, later in pairwise(own):
            last_day = earlier.closure.last_day if earlier.closure else centre.courses[earlier.key].last_day
            is_new = earlier.key in keys or later.key in keys
            if is_new and later.start and later.start <= last_day:
                fault = (
                    f"{patient_id} has a course from {earlier.start} to {last_day}. A new course begins after that. "
                    "For a replan give a from_date, and for a correction amend the course."
                )
                listing = listings.get(later.key)
                raise listing.rows[0].error("start_date", fault) if listing else InputError(fault)


def require_counts(centre: Centre) -> None:
    """The counts that a course brings must fit the days that have passed, until the journal has them."""
    for name, patient in centre.patients.items():
        record = centre.pasts[name].record
        if not (record.has_note_since_start() or record.signatures or record.recorded):
            require_own_counts(centre, patient)


def require_own_counts(centre: Centre, patient: Patient) -> None:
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
        passed = sum(centre.book.gantry_on(day).is_open(day) for day in days)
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
