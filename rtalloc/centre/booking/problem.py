"""Every patient's value by proton fractions, and the problem that they make together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from rtalloc import limits
from rtalloc.bed.terms import bed_terms
from rtalloc.centre.book.centre import Centre
from rtalloc.centre.booking.bed import BedCourse
from rtalloc.centre.booking.caseload import Caseload
from rtalloc.centre.booking.conflicts import require_timetable
from rtalloc.centre.booking.forecast import Arrivals, expected_arrivals, worth_for
from rtalloc.centre.booking.starts import chosen_starts
from rtalloc.centre.booking.treatment import Treatment
from rtalloc.centre.booking.unmet import beyond_any_day, giving_way
from rtalloc.centre.maths.calendar import Calendar
from rtalloc.centre.maths.forecast import Worth
from rtalloc.centre.maths.programme import Split
from rtalloc.centre.records.result import Unmet
from rtalloc.centre.settings.case import ClinicSettings
from rtalloc.core.inputs import Inputs
from rtalloc.core.records.saved import Terms
from rtalloc.core.statement import Player, Statement
from rtalloc.errors import InputError
from rtalloc.ntcp.risks import Risks
from rtalloc.oracles.point import Point

SCORE_TERMS = Terms(
    title="Proton centre timetable",
    player="patient",
    item="proton fraction",
    value="score",
    unit="points",
    digits=2,
    scale=100,
)
NTCP_TERMS = SCORE_TERMS.model_copy(update={"title": "Proton timetable", "value": "NTCP sum"})


@dataclass(frozen=True)
class BookingProblem:
    """Patients are given by their place in the book."""

    caseload: Caseload

    @cached_property
    def bed_courses(self) -> dict[int, BedCourse]:
        calendar = self.caseload.calendar
        settings = self.caseload.centre.settings
        demanded = _raised(calendar, calendar.lower).tolist()
        owed = np.minimum(calendar.promised, calendar.upper).tolist()
        courses = {}
        for i, treatment in enumerate(self.caseload.treatments):
            patient = treatment.patient
            if patient.bed and not self.caseload.is_held(treatment):
                worth = None if settings.maximises_bed else settings.diagnoses[patient.diagnosis].worth_per_gy
                courses[i] = BedCourse(treatment, patient.bed, worth, demanded[i], int(calendar.least[i]), owed[i])
        return courses

    @cached_property
    def beds(self) -> dict[int, BedCourse]:
        """Those BED courses that have a schedule."""
        return {i: course for i, course in self.bed_courses.items() if not course.ended_outside_limits}

    @cached_property
    def _needs(self) -> Calendar:
        """With what BED patients need, whether or not that can be met."""
        calendar = self.caseload.calendar
        lower = calendar.lower.copy()
        for i, bed in self.beds.items():
            if lower[i] <= calendar.upper[i]:
                lower[i] = bed.lower
        return replace(calendar, lower=lower)

    @cached_property
    def calendar(self) -> Calendar:
        """Raises an InputError that names the demands which cannot be met."""
        require_timetable(self.caseload, self._needs)
        return replace(self._needs, lower=_raised(self._needs, self._needs.lower))

    def first_unmet(self) -> tuple[str, Unmet] | None:
        """Return the patient whose need leaves no timetable, if it is any one patient's."""
        for course in self.beds.values():
            try:
                _ = course.lower
            except InputError as error:
                return course.treatment.name, Unmet(need="limits", why=str(error), protons=None)
        return giving_way(self.caseload, self._needs)

    @cached_property
    def arrivals(self) -> Arrivals | None:
        return expected_arrivals(self.caseload.centre)

    @cached_property
    def worth(self) -> Worth | None:
        """Of the unbooked minutes. With the others taken away, there are none to keep them for."""
        return None if self.caseload.conditions.lacks("others") else worth_for(self.caseload, self.arrivals)

    @cached_property
    def splits(self) -> dict[int, Split]:
        """The courses with days to come under more than one plan."""
        return {
            i: self._split(treatment, treatment.risks)
            for i, treatment in enumerate(self.caseload.treatments)
            if treatment.risks and sum(stage.to_come > 0 for stage in treatment.risks.stages) > 1
        }

    def _split(self, treatment: Treatment, risks: Risks) -> Split:
        patient = treatment.patient
        shape = [stage.to_come + 1 for stage in risks.stages]
        what = f"{patient.name}: the ways to share the protons among the plans still to come"
        limits.require_within(math.prod(shape), limits.REPLAN_SPLITS, what, "List the later replans later.")
        ways = np.array(list(np.ndindex(*shape)))
        courses = risks.courses(ways)  # after photons alone and protons alone
        values = risks.weighted(risks.probabilities(risks.doses_gy(courses)), len(courses))[2:]
        plans = [len(patient.overwritten) + patient.listing.plan_on(day) for day in self.caseload.days]
        return Split(np.array(plans), values.reshape(shape))

    def player(self, i: int) -> Player:
        lower = int(self.calendar.lower[i])
        upper = int(self.calendar.upper[i])
        if i in self.beds:
            return self.beds[i].player(lower, upper)
        treatment = self.caseload.treatments[i]
        return Player(treatment.name, lower, upper, partial(_point_at, known_values(treatment)), shape="any")

    @property
    def budget(self) -> int:
        """What `unused` is counted from. For a short form, the slots that a patient under treatment could take."""
        calendar = self.calendar
        if self.caseload.centre.settings.is_short_form:
            return int(np.minimum(calendar.slots, calendar.treated.sum(axis=0)).sum())
        return int(calendar.upper.sum())

    @property
    def terms(self) -> Terms:
        settings = self.caseload.centre.settings
        if settings.maximises_bed:
            return bed_terms([course.listed for course in self.bed_courses.values()])
        return NTCP_TERMS if settings.is_short_form else SCORE_TERMS


def known_values(treatment: Treatment) -> Sequence[float]:
    """Return the value by proton fractions to come, on the earliest days. Not for a patient with a BED schedule."""
    return treatment.risks.total.tolist() if treatment.risks else [0.0] * (treatment.course.remaining + 1)


def _point_at(values: Sequence[float], amount: int) -> Point:
    return Point(values[amount])


def _raised(calendar: Calendar, lower: np.ndarray) -> np.ndarray:
    """Whoever must have protons must have the fewest that the course's rule allows."""
    return np.where(lower > 0, np.maximum(lower, calendar.least), 0)


@lru_cache(maxsize=4)
def problem_of(centre: Centre) -> BookingProblem:
    """Choose the starts, unless a trial brings them, and set aside each need that no timetable meets."""
    centre = replace(centre, unmet=beyond_any_day(centre) | dict(centre.unmet))
    if centre.starts is None:
        centre = replace(centre, starts=chosen_starts(centre))
    while True:
        problem = BookingProblem(Caseload(centre))
        try:
            _ = problem.calendar
        except InputError:
            found = None if centre.trial_s else problem.first_unmet()
            if found is None or _is_refused(centre, *found):
                raise
            centre = replace(centre, unmet=dict([*centre.unmet.items(), found]))
        else:
            return problem


def _is_refused(centre: Centre, name: str, unmet: Unmet) -> bool:
    """With nothing on record, what was typed contradicts itself, which is a mistake in the files."""
    is_typed = centre.settings.is_short_form or unmet.need == "demand"
    return (is_typed and not centre.book.entries) or centre.unmet.get(name) == unmet


def state(inputs: Inputs[ClinicSettings, Centre]) -> Statement:
    centre = inputs.data
    centre.require_sound()
    if not centre.patients:
        raise InputError(f"{centre.case_file} has no course yet. Name a `roster`, or record a `refer` event.")
    problem = problem_of(centre)
    players = [problem.player(i) for i in range(len(centre.patients))]
    # The centre has its own solver, and a timetable is known to exist. So the engine is told only the barred counts.
    return Statement(
        players,
        problem.budget,
        problem.terms,
        goal="max" if centre.settings.maximises_bed else "min",
        values="computed" if problem.beds else "known",
        has_calendar=True,
        retired=centre.book.by_patient.keys(),
        excluded=problem.calendar.excluded,
    )
