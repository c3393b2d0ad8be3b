"""A course's fractions up to today: given or missed as recorded, and otherwise assumed.

An assumed fraction is worked out anew from the evidence, so that any evidence withdraws it. It is the signed one, or
else what the case said at the time. The counts that a roster brings are assumed fractions too, without their days.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, time
from functools import cached_property
from itertools import islice, takewhile

from rtalloc.centre.book.book import Book
from rtalloc.centre.book.events import CountsBefore, Modality, SeenCourse
from rtalloc.centre.book.fold import CourseRecord, Note, Recorded, Signature
from rtalloc.centre.book.gantry import Gantry, every_day
from rtalloc.centre.book.roster import Listing
from rtalloc.centre.book.rows import listing_from
from rtalloc.centre.records.result import PastDay
from rtalloc.centre.settings.calendar import WEEKDAYS

Given = tuple[date, str]  # a fraction's day and modality
_SCHEDULE = ("start", "latest_start", "weekdays")


def comes_on(day: date, course: SeenCourse, gantry: Gantry) -> bool:
    """Tell whether it is one of the course's treatment days."""
    return gantry.is_open(day) and (course.weekdays is None or WEEKDAYS[day.weekday()] in course.weekdays)


@dataclass(frozen=True)
class Past:
    book: Book
    record: CourseRecord
    present: SeenCourse  # the course as it now stands

    @cached_property
    def recorded(self) -> list[Recorded]:
        """A gap in an export gives way to anything that was said of its day."""
        said = Counter(fraction.date for fraction, _ in self.record.recorded if not fraction.is_gap)
        standing = []
        for own in self.record.recorded:
            day = own.fraction.date
            if own.fraction.is_gap and said[day] >= max(1, self.sessions_on(day)):
                continue
            said[day] += own.fraction.is_gap
            standing.append(own)
        return standing

    @cached_property
    def recorded_days(self) -> Counter[date]:
        return Counter(fraction.date for fraction, _ in self.recorded)

    @cached_property
    def prior(self) -> list[Given]:
        """The fractions that only the roster's counts speak of, on nominal days. A record takes the place of one."""
        counts = self.counts
        is_counted = counts.delivered_proton == 0 and counts.start < self.book.began
        if not (is_counted or counts.delivered_proton or counts.missed):
            return []
        earlier = takewhile(self._counted_until.__gt__, every_day(counts.start))
        open_days = (day for day in earlier if day not in self.recorded_days and self._is_due(day))
        days = list(islice(open_days, counts.fractions + counts.missed + 1))
        recorded = Counter(fraction.modality for fraction, _ in self.recorded if fraction.date < self._counted_until)
        missed = max(0, counts.missed - recorded["missed"])
        length = min(counts.fractions, self.present.fractions)
        fractions = min(len(days) - missed, length - recorded["proton"] - recorded["photon"])
        if counts.protons_only:
            return _on_days(days, fractions, fractions, missed, ())
        protons = max(0, (counts.delivered_proton or 0) - recorded["proton"])
        return _on_days(days, fractions, protons, missed, counts.counts_before)

    @cached_property
    def days(self) -> list[PastDay]:
        """The recorded fractions, and the assumed ones since the counts end, in order."""
        found = list(map(self._confirmed, self.recorded))
        had = len(self.prior) + sum(past.modality != "missed" for past in found)
        first = self._counted_until if self.prior or self.counts.missed else self.present.start
        for day in takewhile(self._end.__gt__, every_day(first)):
            if had >= self.present.fractions:
                break
            for modality in self.expected_on(day)[self.recorded_days[day] :]:
                if had < min(self._as_on(day).fractions, self.present.fractions):
                    found.append(self._fraction(day, modality, confirmed=False))
                    had += 1
        return sorted(found, key=lambda past: (past.day, past.time or time.min))

    @cached_property
    def given(self) -> list[Given]:
        """Every fraction that counts against the prescription."""
        return self.prior + [(past.day, past.modality) for past in self.days if past.modality != "missed"]

    @cached_property
    def protons(self) -> int:
        return sum(modality == "proton" for _, modality in self.given)

    @property
    def fractions(self) -> int:
        return len(self.given)

    @property
    def unconfirmed(self) -> list[PastDay]:
        return [past for past in self.days if not past.confirmed]

    @cached_property
    def recorded_as_given(self) -> list[PastDay]:
        return [past for past in self.days if past.state == "given"]

    @property
    def vouched_for(self) -> list[Given]:
        """The fractions that somebody has recorded, or has counted as protons in the roster."""
        recorded = [(past.day, past.modality) for past in self.recorded_as_given]
        return sorted([*recorded, *(given for given in self.prior if self.counts.delivered_proton)])

    @cached_property
    def is_in_exports(self) -> bool:
        """Tell whether an export has listed the patient, so that another's silence means something."""
        return any(number in self.book.exports for _, number in self.recorded)

    @property
    def is_over(self) -> bool:
        withdrawn = self.record.withdrawn
        return self.fractions >= self.present.fractions or (withdrawn is not None and withdrawn <= self.book.today)

    @cached_property
    def last_day(self) -> date:
        """Of the course: as it was or, if no more days are lost, as it will be."""
        gantry = self.book.gantry
        ahead = every_day(max(self.book.today, self._assumed_start))
        until_withdrawn = takewhile((self.record.withdrawn or date.max).__gt__, ahead)
        to_come = (day for day in until_withdrawn if comes_on(day, self.present, gantry))
        left = max(0, self.present.fractions - self.fractions)
        days = [*(day for day, _ in self.given), *islice(to_come, left)]
        return max(days, default=self.record.withdrawn or self.present.start)

    @cached_property
    def settled_start(self) -> date | None:
        """The day on which it was recorded or signed to begin, unless its start has been changed since."""
        days = [fraction.date for fraction, _ in self.recorded if fraction.date >= self.present.start]
        for signature in self.record.signatures:
            signed = self._as_signed(signature)
            if signed and (signed.start, signed.latest_start) == (self.present.start, self.present.latest_start):
                days += signature.days
        return min(days, default=None)

    def _as_signed(self, signature: Signature) -> SeenCourse | None:
        return next((note.course for note in reversed(self.record.notes) if note.number <= signature.number), None)

    def _is_rescheduled(self, signature: Signature, day: date) -> bool:
        """Tell whether the course's start or weekdays were changed between the signature and that day."""
        signed = self._as_signed(signature)
        then = self._as_on(day)
        return signed is not None and any(getattr(signed, term) != getattr(then, term) for term in _SCHEDULE)

    @cached_property
    def _assumed_start(self) -> date:
        """Until somebody says so, a course has not begun while its window is open, or if it had to wait for room."""
        course = self.present
        if course.delivered_proton:
            return course.start
        if course.protons_only and self._had_to_wait():
            return self.settled_start or max(self.book.today, course.latest_start or course.start)
        return course.start if course.latest_start is None else self.settled_start or course.latest_start

    def _had_to_wait(self) -> bool:
        """Tell whether the protons-only courses that were signed before this one came left it no unbroken run."""
        book = self.book
        course = self.present
        due = course.latest_start or course.start
        signature = book.signature_before(self.record.entered_in) if due < book.today else None
        if signature is None:
            return False
        _, sign = signature
        days = (day for day in every_day(due) if comes_on(day, course, book.gantry))
        return any(book.is_full(sign, day, course.uses) for day in islice(days, course.fractions))

    @property
    def _end(self) -> date:
        return min(self.book.today, self.record.withdrawn or date.max)

    @cached_property
    def _first_note_since_start(self) -> Note:
        begun = (note for note in self.record.notes if note.course.start <= note.day)
        return next(begun, Note(0, self.book.today, self.present))

    @cached_property
    def counts(self) -> SeenCourse:
        """The course as it was first seen under way, whose counts stand unless they are amended."""
        return self._first_note_since_start.course.model_copy(update=self.record.amended_counts)

    @cached_property
    def _counted_until(self) -> date:
        signed_days = (day for signature in self.record.signatures for day in signature.days)
        return min([self.book.today, self.record.counted_until or self._first_note_since_start.day, *signed_days])

    def _as_on(self, day: date) -> SeenCourse:
        """Return the course as the first entry after the day saw it, or else as the first later one did."""
        notes = self.record.notes
        number = self.book.first_entry_after(day)
        if number > self.book.length or not notes:
            return self.present
        return next((note.course for note in reversed(notes) if note.number <= number), notes[0].course)

    def sessions_on(self, day: date) -> int:
        """How many fractions that day holds for this patient: the usual one, and any extra."""
        gantry = self.book.gantry_on(day) if day < self.book.today else self.book.gantry
        return self._with_extras(day, comes_on(day, self.present, gantry))

    def _with_extras(self, day: date, is_usual: bool) -> int:
        """An extra fraction on a closed day does not become a second one when that day is opened for all."""
        numbers = self.record.extra_numbers.get(day)
        is_absorbed = bool(numbers and self.book.is_opened_since(numbers[0], day))
        return (is_usual and not is_absorbed) + self.record.extra_days.count(day)

    def sessions_left(self, day: date) -> int:
        """Of a day from today on."""
        return self.sessions_on(day) - self.recorded_days[day]

    def spent_today(self, signature: Signature) -> int:
        """Return how many of today's signed fractions have been recorded, be it as missed."""
        today = (number for fraction, number in self.recorded if fraction.date == self.book.today)
        return sum(number > signature.number for number in today)

    def first_ahead(self, signature: Signature) -> int:
        """Return the place, among the signed proton days, of the first that is not over."""
        days = signature.proton_days
        today = self.book.today
        return sum(day < today for day in days) + min(days.count(today), self.spent_today(signature))

    def uses_on(self, day: date) -> dict[str, float]:
        """What a proton fraction took, as last seen by that day, or else as first seen. A change never looks back."""
        notes = [note for note in self.record.notes if note.course.uses]
        earlier = [note for note in notes if note.day <= day]
        if earlier:
            return earlier[-1].course.uses
        return notes[0].course.uses if notes else self.present.uses

    def doses_gy(self, day: date, plan: str) -> dict[str, float] | None:
        """Return a plan's organ doses as the journal last saw them by that day's fraction, or else first saw them."""
        notes = [note for note in self.record.notes if plan in note.course.doses_gy]
        if not notes:
            return None
        recorded_in = next((number for fraction, number in self.recorded if fraction.date == day), self.book.length)
        earlier = [note for note in notes if note.day <= day and note.number <= recorded_in]
        return (earlier[-1] if earlier else notes[0]).course.doses_gy[plan]

    def _is_due(self, day: date) -> bool:
        return self._due_on(day) > 0

    def _due_on(self, day: date) -> int:
        """Return how many fractions the case, as it then was, gave the patient."""
        gantry = self.book.gantry_on(day)
        course = self._as_on(day)
        if day < max(course.start, self._assumed_start):
            return 0
        if course.protons_only and self._had_no_room(day):
            return 0
        return self._with_extras(day, comes_on(day, course, gantry))

    def _had_no_room(self, day: date) -> bool:
        """On a closed day, an extra fraction has the gantry to itself."""
        gantry = self.book.gantry_on(day)
        return gantry.is_open(day) and gantry.is_cut_below(day, self.uses_on(day))

    def _signatures_by(self, day: date) -> list[Signature]:
        """The newest comes first."""
        return [signature for signature in reversed(self.record.signatures) if signature.sign.today <= day]

    def expected_on(self, day: date) -> list[Modality]:
        """Return what the patient should have had on a past day, if the course was still under way."""
        if not self.present.start <= day < (self.record.withdrawn or date.max):
            return []
        usual: Modality = "proton" if self._as_on(day).protons_only else "photon"
        signatures = self._signatures_by(day)
        if not signatures:
            return [usual] * self._due_on(day)
        signature = signatures[0]
        if self._is_rescheduled(signature, day) and not (day in signature.days and self._is_due(day)):
            return [usual] * self._due_on(day)
        if day in signature.days:
            signed = self._signed_on(day, signature, usual)
            return signed * 2 if len(signed) == 1 and self._is_signed_in_part(day, signature) else signed
        is_new_day = self.book.is_opened_since(signature.number, day) or day in self.record.extra_days
        is_passed_over = day < max(signature.days, default=date.max) and not is_new_day
        return [] if is_passed_over else [usual] * self._due_on(day)

    def _is_signed_in_part(self, day: date, signature: Signature) -> bool:
        """Of the day's two fractions, one was booked after the signature, or recorded before it."""
        is_booked_after = any(number > signature.number for number in self.record.extra_numbers.get(day, ()))
        is_recorded_before = any(own.fraction.date == day and own.number < signature.number for own in self.recorded)
        return (is_booked_after or is_recorded_before) and self.sessions_on(day) > 1

    def _signed_on(self, day: date, signature: Signature, usual: Modality) -> list[Modality]:
        """A breakdown overrules the signature. A day that was opened and then lost has no photons either."""
        gantry = self.book.gantry_on(day)
        is_changed_since = any(number > signature.number for number, _ in gantry.changes.get(day, ()))
        if is_changed_since and not gantry.is_open(day):
            return []
        protons: list[Modality] = ["proton"] * signature.proton_days.count(day)
        photons: list[Modality] = ["photon"] * signature.photon_days.count(day)
        if protons and self._had_no_room(day):
            return [usual] * len(protons + photons) if usual == "photon" else []
        if usual == "photon" and self._was_not_on_the_gantry(day):
            return [usual] * len(protons + photons)
        return protons + photons

    def _was_not_on_the_gantry(self, day: date) -> bool:
        """An export of the gantry alone cannot tell photons from a missed day, but it rules protons out."""
        exports = [own for own in self.book.exports.values() if own.first <= day < own.last]
        return self.is_in_exports and {modality for own in exports for modality in own.modalities} == {"proton"}

    def _confirmed(self, recorded: Recorded) -> PastDay:
        fraction = recorded.fraction
        return self._fraction(fraction.date, fraction.modality, True, fraction.dose_gy, fraction.time, recorded.number)

    def _fraction(
        self,
        day: date,
        modality: Modality,
        confirmed: bool,
        dose_gy: float | None = None,
        at: time | None = None,
        event: int | None = None,
    ) -> PastDay:
        signed_gy = (own.sign.doses_gy.get(own.name, {}).get(modality) for own in self._signatures_by(day))
        return PastDay(
            day=day,
            modality=modality,
            confirmed=confirmed,
            dose_gy=dose_gy or next(filter(None, signed_gy), None),
            time=at,
            uses=self.uses_on(day) if modality == "proton" else {},
            event=event,
        )


def terms_of(listing: Listing, blank_is_zero: bool) -> SeenCourse:
    """Return what a course's rows say of its past, whatever its diagnosis."""
    return SeenCourse(
        start=listing.start,
        fractions=listing.fractions,
        latest_start=listing.latest_start,
        weekdays=listing.weekdays,
        delivered_proton=(listing.delivered_proton or 0) if blank_is_zero else listing.delivered_proton,
        missed=listing.missed,
        counts_before=listing.counts_before_replans(blank_is_zero),
    )


def past_as_entered(book: Book, record: CourseRecord) -> Past | None:
    """Return it by the journal alone, whatever the roster and the diagnoses now say. None: it holds too little."""
    if not record.notes:
        return None
    present = record.notes[-1].course
    if record.rows:
        terms = terms_of(listing_from(record.id, record.rows), book.settings.is_short_form)
        present = terms.model_copy(update={"protons_only": present.protons_only, "uses": present.uses})
    return Past(book, record, present)


def _on_days(
    days: list[date], fractions: int, protons: int, missed: int, replans: Sequence[CountsBefore]
) -> list[Given]:
    """Lay counted fractions on treatment days. Under each plan the missed days come first, and then the protons."""
    given: list[Given] = []
    passed = 0  # of the days
    for counts in replans:
        end = sum(day < counts.replan for day in days)
        if end == len(days):
            break
        had = end - counts.missed if counts.photon is None else counts.photon + counts.proton
        skipped = max(0, end - passed - (had - len(given)))
        _add_fractions(given, days[passed + skipped : end], fractions, min(counts.proton, protons))
        passed = end
    skipped = max(0, missed - (passed - len(given)))
    _add_fractions(given, days[passed + skipped :], fractions, protons)
    return given


def _add_fractions(given: list[Given], days: list[date], fractions: int, protons: int) -> None:
    """Add a fraction on each day until there are so many in all: on protons until there are so many of those."""
    protons_left = protons - sum(modality == "proton" for _, modality in given)
    for place, day in enumerate(days[: max(0, fractions - len(given))]):
        given.append((day, "proton" if place < protons_left else "photon"))
