"""A patient's past: what was recorded, else what was signed, else what the case said at the time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from itertools import takewhile

import numpy as np

from rtalloc.centre.book.events import CountsBefore, Fraction, Modality, SeenCourse
from rtalloc.centre.book.gantry import every_day
from rtalloc.centre.book.history import History, Note
from rtalloc.centre.records.result import PastDay

Given = tuple[date, str]  # a fraction's day and modality


@dataclass(frozen=True)
class Past:
    prior: list[Given]  # before the journal knew the patient. The roster only counts them, so their days are nominal
    days: list[PastDay]  # since then

    @cached_property
    def given(self) -> list[Given]:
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


def read_past(history: History, name: str, present: SeenCourse, uses: np.ndarray) -> Past:
    """`present` is the course as the roster has it now, and `uses` is what one of its proton fractions takes."""
    return _PastReader(history, name, present, uses).past()


class _PastReader:
    def __init__(self, history: History, name: str, present: SeenCourse, uses: np.ndarray) -> None:
        self.history = history
        self.name = name
        self.present = present
        self.uses = uses
        self.today = history.gantry.today
        self.recorded = history.recorded.get(name, {})
        self.signs = [sign for sign in history.signs if name in sign.proton_dates]
        self.signed_days = [
            day for sign in self.signs for day in (*sign.proton_dates[name], *sign.photon_dates.get(name, ()))
        ]
        self.notes = history.notes.get(name) or [Note(0, self.today, present)]
        self.first_seen = self.notes[0].course

    def past(self) -> Past:
        known_since = self._known_since()
        prior = self._prior(known_since)
        days = {day: self._confirmed(fraction) for day, (fraction, _) in self.recorded.items()}
        had = len(prior) + sum(past.modality != "missed" for past in days.values())
        if prior or self.first_seen.missed:
            first = known_since
        else:
            first = min([self.present.start, *(note.course.start for note in self.notes), *self.signed_days])
        end = min(self.today, self.history.withdrawn.get(self.name, self.today))
        for day in takewhile(end.__gt__, every_day(first)):
            if day in days or had >= self._course_on(day).fractions:
                continue
            modality = self._assumed_modality(day)
            if modality:
                dose_gy = self._signed_dose_gy(day, modality)
                days[day] = PastDay(day=day, modality=modality, confirmed=False, dose_gy=dose_gy)
                had += 1
        return Past(prior, [days[day] for day in sorted(days)])

    def _known_since(self) -> date:
        """Return the day up to which the roster's counts run.

        A signature vouches for those counts, so an earlier day that is recorded after it is one of them.
        """
        vouched_by = self.history.number_of(self.signs[0]) if self.signs else len(self.history.entries)
        recorded_days = [day for day, (_, number) in self.recorded.items() if number <= vouched_by]
        return min([self.today, self.notes[0].day, *recorded_days, *self.signed_days])

    def _prior(self, known_since: date) -> list[Given]:
        course = self.first_seen
        is_counted = course.delivered_proton == 0 and course.start < self.history.began
        if not (is_counted or course.delivered_proton or course.missed):
            return []
        earlier = takewhile(known_since.__gt__, every_day(course.start))
        days = [day for day in earlier if day not in self.recorded and self._is_expected(day)]
        recorded = Counter(fraction.modality for day, (fraction, _) in self.recorded.items() if day < known_since)
        missed = max(0, course.missed - recorded["missed"])
        fractions = min(len(days) - missed, course.fractions - recorded["proton"] - recorded["photon"])
        protons = fractions if course.protons_only else (course.delivered_proton or 0) - recorded["proton"]
        return _on_days(days, fractions, max(0, protons), missed, () if course.protons_only else course.counts_before)

    def _course_on(self, day: date) -> SeenCourse:
        return self.history.course_on(self.name, day, self.present)

    def _is_expected(self, day: date) -> bool:
        """Tell whether the case, as it then was, gave the patient a fraction."""
        gantry = self.history.gantry_on(day)
        if not gantry.is_open(day):
            return False
        course = self._course_on(day)
        is_stopped = course.protons_only and gantry.is_cut(day, self.uses) and (gantry.capacity(day) < self.uses).any()
        return day >= course.start and not is_stopped

    def _confirmed(self, fraction: Fraction) -> PastDay:
        dose_gy = fraction.dose_gy or self._signed_dose_gy(fraction.date, fraction.modality)
        return PastDay(day=fraction.date, modality=fraction.modality, confirmed=True, dose_gy=dose_gy)

    def _assumed_modality(self, day: date) -> Modality | None:
        protons_only = self._course_on(day).protons_only
        sign = next((sign for sign in reversed(self.signs) if sign.today <= day), None)
        if sign:
            gantry = self.history.gantry_on(day)
            proton_days = sign.proton_dates[self.name]
            photon_days = sign.photon_dates.get(self.name, ())
            broke_down = day in gantry.changes and (gantry.capacity(day) < self.uses).any()
            if day in proton_days and broke_down:
                return None if protons_only else "photon"
            if day in proton_days:
                return "proton"
            if day in photon_days:
                return "photon"
            last_signed = max([*proton_days, *photon_days], default=day)
            if day < last_signed and not self.history.is_opened_since(sign, day):
                return None
        if not self._is_expected(day):
            return None
        return "proton" if protons_only else "photon"

    def _signed_dose_gy(self, day: date, modality: str) -> float | None:
        signs = (sign for sign in reversed(self.signs) if sign.today <= day)
        return next(filter(None, (sign.doses_gy.get(self.name, {}).get(modality) for sign in signs)), None)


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
