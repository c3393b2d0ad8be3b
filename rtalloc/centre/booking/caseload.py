"""Every patient's treatment from today on, and the calendar that they make together."""

from collections.abc import Collection, Iterable
from datetime import date
from functools import cached_property
from itertools import pairwise

import numpy as np

from rtalloc.centre.book.centre import Centre, Patient
from rtalloc.centre.booking.conditions import Conditions
from rtalloc.centre.booking.course import all_dates, day_table
from rtalloc.centre.booking.treatment import Commitments, Treatment, lay_out
from rtalloc.centre.maths.calendar import ROUNDING, Calendar
from rtalloc.centre.maths.rules import cut_days, reserve_left
from rtalloc.engine.problem import Constraint


class Caseload:
    """Nothing here is refused: `conflicts` says whether the rules can be met. Patients are in the book's order."""

    def __init__(self, centre: Centre, judged: int | None = None) -> None:
        self.centre = centre
        self.conditions = Conditions(centre, judged)
        self.undecided: Collection[int] = ()  # while starts are chosen: the places of treatments that may not be taken

    @cached_property
    def treatments(self) -> list[Treatment]:
        laid_out = self.lay_out_all(self.centre.patients.values(), Commitments())
        return [laid_out[name] for name in self.centre.patients]

    def lay_out_all(self, patients: Iterable[Patient], commitments: Commitments) -> dict[str, Treatment]:
        starts = self.centre.starts or {}
        in_turn = sorted(patients, key=self.turn)
        return {own.name: lay_out(own, self.conditions, commitments, starts.get(own.name)) for own in in_turn}

    def turn(self, patient: Patient) -> tuple[bool, bool, date]:
        """Where a day cannot hold all who must have protons, a newcomer waits, and then the latest to begin."""
        past = self.centre.pasts[patient.name]
        is_newcomer = not (past.fractions or past.record.signatures)
        chosen = (self.centre.starts or {}).get(patient.name)
        return patient.rule != "proton-only", is_newcomer, chosen or patient.listing.start

    @cached_property
    def dates(self) -> list[date]:
        return sorted(set().union(*(treatment.course.days for treatment in self.treatments)))

    @cached_property
    def days(self) -> list[date]:
        """The calendar's columns. A date's second fractions have one of their own, which holds just what they take."""
        courses = (treatment.course for treatment in self.treatments)
        twice = {day for course in courses for day, following in pairwise(course.days) if day == following}
        return sorted([*self.dates, *twice])

    @cached_property
    def _seconds(self) -> np.ndarray:
        """The columns of second fractions. Each follows its date's first."""
        return np.flatnonzero([day == following for day, following in pairwise(self.days)]) + 1

    def _day_load(self, protons: np.ndarray) -> np.ndarray:
        """Return the [day, resource] use of a [patient, day] table. Both columns of a date have their sum."""
        load = protons.T @ self._uses
        load[self._seconds] += load[self._seconds - 1]
        load[self._seconds - 1] = load[self._seconds]
        return load

    def _capacity(self, pinned: np.ndarray) -> np.ndarray:
        """[day, resource], after the reserve. Second fractions take theirs from the day."""
        capacity = self._by_day(self.conditions.capacity(day) for day in self.days) - self.reserve
        capacity[self._seconds] = pinned[:, self._seconds].T @ self._uses
        capacity[self._seconds - 1] -= capacity[self._seconds]
        return capacity

    def table(self, rows: Iterable[Iterable[date]]) -> np.ndarray:
        """Mark each patient's dates in a [patient, day] table."""
        return day_table(self.days, list(rows))

    @cached_property
    def signed(self) -> np.ndarray:
        return self.table(treatment.signed or () for treatment in self.treatments)

    def is_held(self, treatment: Treatment) -> bool:
        """Tell whether nothing is booked for the course, because its need cannot be met."""
        unmet = self.centre.unmet.get(treatment.name)
        return unmet is not None and unmet.protons is None

    def is_barred(self, treatment: Treatment) -> bool:
        """Tell whether the case demands a threshold that the patient does not meet."""
        is_required = self.centre.settings.thresholds.required and not self.conditions.lacks("thresholds")
        return is_required and treatment.risks is not None and not treatment.risks.qualifies

    def stays_on_photons(self, treatment: Treatment) -> bool:
        """Tell whether a whole course has had only photons, on a day on which it could have had protons."""
        if treatment.patient.rule != "whole" or treatment.past.protons or self.conditions.lacks("began_on_photons"):
            return False
        course = treatment.course
        blocked = all_dates(course.rules, "blocked_dates")
        open_days = (day for day, _ in treatment.past.given if day >= (course.ready or day) and day not in blocked)
        return any(not self.centre.book.gantry_on(day).is_cut(day, treatment.patient.uses) for day in open_days)

    @cached_property
    def reserve(self) -> np.ndarray:
        """[day, resource]. Protons-only courses use it wherever they would otherwise take a promised day."""
        conditions = self.conditions
        capacity = self._by_day(conditions.capacity(day) for day in self.days)
        kept = capacity - self._by_day(conditions.bookable(day) for day in self.days)
        protons_only = [own.course.days if own.patient.rule == "proton-only" else () for own in self.treatments]
        for place in self.undecided:
            protons_only[place] = ()
        promised = [(own.signed or [])[: own.owed] for own in self.treatments]
        treated = self.table(treatment.course.days for treatment in self.treatments)
        certain = self.table(protons_only)
        owed = self.table(promised) & treated & ~certain
        return reserve_left(kept, capacity, self._day_load(certain), self._day_load(owed))

    @cached_property
    def _uses(self) -> np.ndarray:
        return np.array([treatment.patient.uses for treatment in self.treatments])

    @cached_property
    def calendar(self) -> Calendar:
        """A BED patient's own need for protons is not in it yet."""
        conditions = self.conditions
        courses = [treatment.course for treatment in self.treatments]
        uses = self._uses
        allowed = self.table(course.allowed for course in courses)
        pinned = self.table(course.pinned_fractions for course in courses)
        capacity = self._capacity(pinned)
        fits = (uses[:, None] <= capacity + ROUNDING).all(axis=2)
        together = allowed & self._is_whole[:, None] & ~self._is_cut(uses)
        lower = np.array([course.lower for course in courses])
        least_if_any = np.array([course.least_if_any for course in courses])
        promised = np.array([0 if conditions.lacks("promises") else treatment.owed for treatment in self.treatments])
        under_treatment = [(treatment.patient, treatment.course.days) for treatment in self.treatments]
        return Calendar(
            self.days,
            capacity=capacity * len(courses) if conditions.lacks("others") else capacity,
            uses=uses,
            treated=self.table(course.days for course in courses),
            allowed=(allowed & fits) | together | pinned,
            pinned=pinned,
            lower=lower,
            most=self._most(np.maximum(lower, promised), least_if_any),
            least_if_any=least_if_any,
            together=together,
            promised=promised,
            constraints=() if conditions.lacks("constraints") else self._constraints(),
            hours=conditions.clock.hours(under_treatment, self.days, alone=conditions.lacks("others")),
        )

    def _by_day(self, amounts: Iterable[np.ndarray]) -> np.ndarray:
        """Return a [day, resource] table, also where there is no day."""
        return np.reshape(list(amounts), (len(self.days), len(self.centre.settings.resources)))

    @cached_property
    def _is_whole(self) -> np.ndarray:
        holds = not self.conditions.lacks("whole_course")
        return np.array([holds and treatment.patient.rule == "whole" for treatment in self.treatments])

    def _is_cut(self, uses: np.ndarray) -> np.ndarray:
        gantry = self.conditions.gantry
        return cut_days(uses, self._by_day(gantry.capacity(day) for day in self.days), gantry.usual)

    def _most(self, due: np.ndarray, least_if_any: np.ndarray) -> np.ndarray:
        """A patient who is barred gets what is `due` by demand or promise, as the course's rule rounds it up."""
        most = np.array([treatment.course.most for treatment in self.treatments])
        rounded_up = np.where(self._is_whole, most, np.minimum(np.maximum(due, least_if_any), most))
        is_barred = [self.is_barred(own) or self.stays_on_photons(own) for own in self.treatments]
        return np.where(is_barred, np.where(due > 0, rounded_up, np.minimum(most, 0)), most)

    def _constraints(self) -> tuple[Constraint, ...]:
        return tuple(
            Constraint([stated.coefficients.get(own.name, 0.0) for own in self.treatments], stated.lower, stated.upper)
            for stated in self.centre.settings.constraints
        )
