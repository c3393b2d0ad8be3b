"""A patient's past: what was recorded, else what was signed, else what the case said at the time."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from itertools import accumulate, takewhile

import numpy as np

from rtalloc.centre.book.events import (
    Entry,
    Fraction,
    Modality,
    SeenCourse,
    Signed,
    Withdraw,
    in_force,
    recorded_fractions,
)
from rtalloc.centre.book.gantry import Gantry, every_day
from rtalloc.centre.records.result import PastDay


@dataclass(frozen=True)
class Past:
    """The roster gives only a count for the `brought` days, which came before the journal knew the patient."""

    brought: list[date]
    brought_proton: int
    days: list[PastDay]  # since then

    @property
    def given(self) -> list[tuple[date, str]]:
        """Every fraction with its modality. Brought protons are taken to have come first."""
        brought = [(day, "proton" if at < self.brought_proton else "photon") for at, day in enumerate(self.brought)]
        return brought + [(each.day, each.modality) for each in self.days if each.modality != "missed"]

    def count(self, modality: str) -> int:
        return sum(given == modality for _, given in self.given)

    @property
    def fractions(self) -> int:
        return len(self.given)


@dataclass(frozen=True)
class History:
    """The journal, indexed. What an undone entry saw of the case still holds: it was so."""

    gantry: Gantry
    entries: Sequence[Entry]

    @cached_property
    def recorded(self) -> dict[str, dict[date, tuple[Fraction, int]]]:
        """Each patient's fractions up to today, with their events' numbers."""
        found: dict[str, dict[date, tuple[Fraction, int]]] = {}
        for (name, day), record in recorded_fractions(self.entries).items():
            if day <= self.gantry.today:
                found.setdefault(name, {})[day] = record
        return found

    @cached_property
    def signs(self) -> list[Signed]:
        return [entry.event for entry in in_force(self.entries) if isinstance(entry.event, Signed)]

    def is_opened_since(self, sign: Signed, day: date) -> bool:
        """Tell whether a closed day was opened after that timetable was signed, which so knows nothing of it."""
        return self.gantry.is_opened(day) and self.gantry.changes[day][0][0] > self._number_of(sign)

    def _number_of(self, sign: Signed) -> int:
        return next(entry.number for entry in self.entries if entry.event is sign)

    @cached_property
    def withdrawn(self) -> dict[str, date]:
        return {each.event.id: each.event.date for each in in_force(self.entries) if isinstance(each.event, Withdraw)}

    @cached_property
    def notes(self) -> dict[str, list[tuple[int, date, SeenCourse]]]:
        """Each form in which the journal saw a course, with the entry's number and day."""
        found: dict[str, list[tuple[int, date, SeenCourse]]] = {}
        for entry in self.entries:
            for name, course in entry.seen.courses.items() if entry.seen else ():
                found.setdefault(name, []).append((entry.number, entry.seen.today, course))  # type: ignore[union-attr]
        return found

    @property
    def names(self) -> set[str]:
        """Every patient whom the journal mentions."""
        events = [entry.event for entry in self.entries]
        named = {each.id for event in events for each in getattr(event, "fractions", [event]) if hasattr(each, "id")}
        return named.union(self.notes, *(event.proton_dates for event in events if isinstance(event, Signed)))

    @cached_property
    def _todays(self) -> list[date]:
        return list(accumulate((entry.seen.today if entry.seen else date.min for entry in self.entries), max))

    @cached_property
    def _gantries(self) -> list[Gantry]:
        return [*(replace(self.gantry, calendar=e.seen) if e.seen else self.gantry for e in self.entries), self.gantry]

    def witness(self, day: date) -> int:
        """Return the number of the first entry made after the day. Past the last entry, the present case stands in."""
        return bisect_right(self._todays, day) + 1

    def course_as_of(self, name: str, number: int, present: SeenCourse) -> SeenCourse:
        """Return the course as that entry saw it, or else as the first later one did."""
        if number > len(self.entries) or not (notes := self.notes.get(name)):
            return present
        return next((course for noted, _, course in reversed(notes) if noted <= number), notes[0][2])

    def past(self, name: str, present: SeenCourse, uses: np.ndarray) -> Past:
        today, recorded = self.gantry.today, self.recorded.get(name, {})
        signs = [sign for sign in self.signs if name in sign.proton_dates]
        signed = [day for sign in signs for day in (*sign.proton_dates[name], *sign.photon_dates.get(name, ()))]
        notes = self.notes.get(name, [])
        _, first_seen, first = notes[0] if notes else (0, today, present)
        # A signature vouches for the roster's counts, so an earlier day that is recorded later is one of them.
        vouched = self._number_of(signs[0]) if signs else len(self.entries)
        known_since = min([today, first_seen, *(day for day, (_, at) in recorded.items() if at <= vouched), *signed])
        counted = Counter(each.modality for day, (each, _) in recorded.items() if day < known_since)

        brought, protons = list[date](), first.delivered_proton
        began = min([today, *(entry.seen.today for entry in self.entries[:1] if entry.seen)])
        if protons or first.missed or (protons == 0 and first.start < began):
            earlier = takewhile(known_since.__gt__, every_day(first.start))
            expected = [day for day in earlier if day not in recorded and self._expects(name, day, present, uses)]
            left = first.fractions - counted["proton"] - counted["photon"]
            brought = expected[max(0, first.missed - counted["missed"]) :][: max(0, left)]

        days = {day: self._recorded(name, each, signs) for day, (each, _) in recorded.items()}
        had = len(brought) + sum(each.modality != "missed" for each in days.values())
        start = min([present.start, *(course.start for *_, course in notes), *signed])
        start = known_since if brought or first.missed else start
        for day in takewhile(min(today, self.withdrawn.get(name, today)).__gt__, every_day(start)):
            fractions = self.course_as_of(name, self.witness(day), present).fractions
            if day not in days and had < fractions and (assumed := self._assumed(name, day, present, uses, signs)):
                days[day], had = assumed, had + 1
        protons = len(brought) if first.protons_only else min(max(0, (protons or 0) - counted["proton"]), len(brought))
        return Past(brought, protons, [days[day] for day in sorted(days)])

    def _expects(self, name: str, day: date, present: SeenCourse, uses: np.ndarray) -> bool:
        """Tell whether the case, as it then was, gave the patient a fraction."""
        gantry, course = self._gantries[self.witness(day) - 1], self.course_as_of(name, self.witness(day), present)
        is_stopped = course.protons_only and (gantry.is_cut(day, uses) and (gantry.capacity(day) < uses).any())
        return day >= course.start and gantry.is_open(day) and not is_stopped

    def _recorded(self, name: str, fraction: Fraction, signs: list[Signed]) -> PastDay:
        dose_gy = fraction.dose_gy or _signed_dose_gy(name, fraction.date, fraction.modality, signs)
        return PastDay(day=fraction.date, modality=fraction.modality, confirmed=True, dose_gy=dose_gy)

    def _assumed(
        self, name: str, day: date, present: SeenCourse, uses: np.ndarray, signs: list[Signed]
    ) -> PastDay | None:
        gantry, course = self._gantries[self.witness(day) - 1], self.course_as_of(name, self.witness(day), present)
        sign = next((sign for sign in reversed(signs) if sign.today <= day), None)
        protons, photons = (sign.proton_dates[name], sign.photon_dates.get(name, ())) if sign else ((), ())
        modality: Modality | None
        if day in protons and day in gantry.changes and (gantry.capacity(day) < uses).any():  # a recorded breakdown
            modality = None if course.protons_only else "photon"
        elif day in protons or day in photons:
            modality = "proton" if day in protons else "photon"
        elif sign and day < max([*protons, *photons], default=day) and not self.is_opened_since(sign, day):
            modality = None
        else:
            expected = self._expects(name, day, present, uses)
            modality = None if not expected else "proton" if course.protons_only else "photon"
        if modality is None:
            return None
        return PastDay(day=day, modality=modality, confirmed=False, dose_gy=_signed_dose_gy(name, day, modality, signs))

    def doses_gy(self, name: str, day: date, plan: str) -> dict[str, float] | None:
        """Return a plan's organ doses as the journal last saw them by that day's fraction, or else first saw them."""
        _, recorded_in = self.recorded.get(name, {}).get(day, (None, len(self.entries)))
        notes = [note for note in self.notes.get(name, ()) if plan in note[2].doses_gy]
        earlier = [course for number, seen_on, course in notes if seen_on <= day and number <= recorded_in]
        return (earlier[-1] if earlier else notes[0][2]).doses_gy[plan] if notes else None


def _signed_dose_gy(name: str, day: date, modality: str, signs: list[Signed]) -> float | None:
    doses = (sign.doses_gy.get(name, {}).get(modality) for sign in reversed(signs) if sign.today <= day)
    return next(filter(None, doses), None)
