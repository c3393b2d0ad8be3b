"""One patient's treatment from today on: the days of the course, its rules and its promise."""

import heapq
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import groupby, islice, pairwise, takewhile

import numpy as np

from rtalloc.centre.book.centre import Patient
from rtalloc.centre.book.events import Signed
from rtalloc.centre.book.past import Past, comes_on
from rtalloc.centre.booking.conditions import Conditions
from rtalloc.centre.booking.course import Course, all_dates, first_stated
from rtalloc.centre.booking.rules import after_the_past, dropped_demands, overruled, with_lower_demand, within_days
from rtalloc.centre.maths.calendar import ROUNDING
from rtalloc.centre.records.reasons import Cause
from rtalloc.centre.records.result import Obstacle
from rtalloc.centre.settings.calendar import Decision, Rules
from rtalloc.ntcp.risks import Risks, Stage

Loads = dict[date, np.ndarray]  # by resource


@dataclass(frozen=True)
class Treatment:
    patient: Patient
    past: Past
    course: Course
    sign: Signed | None  # the last signature in force
    signed_as: str | None  # the name under which that lists the course, if it does
    promised: int | None  # proton fractions in the whole course
    signed: list[date] | None  # proton days from today on
    signed_past: Sequence[date]  # and those that are over
    withdrawn: date | None
    risks: Risks | None  # with each fraction under the plan in force on its day
    overtaken: Rules | None  # what recorded decisions demand, and the days no longer allow
    waited: Sequence[date]  # its treatment days before the first fraction, where it has still to begin
    waits: Sequence[date]  # days that a protons-only course leaves to others like it
    without_time: Sequence[date]  # and those whose minutes are past, or outside the patient's hours
    lapsed_extras: Mapping[date, Obstacle]  # second fractions that cannot be given

    @property
    def name(self) -> str:
        return self.patient.name

    @property
    def open_days(self) -> int:
        """Those to come on which the gantry could take this patient."""
        return sum(day not in self.course.closed for day in self.course.days)

    @property
    def owed(self) -> int:
        """The promised proton fractions that are still to be given."""
        return max(0, (self.promised or 0) - self.course.delivered_proton)


@dataclass
class Commitments:
    """What the courses that have their days so far need of each day."""

    protons_only: Loads = field(default_factory=dict)
    with_promised: Loads = field(default_factory=dict)
    patients: dict[date, list[Patient]] = field(default_factory=dict)  # those of `protons_only`
    pairs: Loads = field(default_factory=dict)  # of the other courses that have two proton fractions on a day

    def copy(self) -> "Commitments":
        return Commitments(dict(self.protons_only), dict(self.with_promised), dict(self.patients), dict(self.pairs))


def lay_out(patient: Patient, conditions: Conditions, commitments: Commitments, first: date | None) -> Treatment:
    """Give a course its days, in the room that the commitments leave, and add its own to them.

    `first` is the day chosen for a course with a window.
    """
    return _Layout(patient, conditions, commitments).treatment(first)


class _Layout:
    def __init__(self, patient: Patient, conditions: Conditions, commitments: Commitments) -> None:
        self.patient = patient
        self.conditions = conditions
        self.commitments = commitments
        self.centre = conditions.centre
        self.past = self.centre.pasts[patient.name]
        self.done = {past.day for past in self.past.days}
        self.withdrawn = self.past.record.withdrawn
        self.ready = None if conditions.lacks("not_ready") else patient.listing.ready
        self.sign = self.centre.book.last_sign
        self.signature = next((own for own in self.past.record.signatures[-1:] if own.sign is self.sign), None)
        self.promised = self.signature.sign.promised.get(self.signature.name) if self.signature else None
        self.signed = self.signature.proton_days if self.signature else None
        self.is_owed = (self.promised or 0) > self.past.protons
        self.asked = self._rules()
        self.blocked = all_dates(self.asked, "blocked_dates")
        self.waits: list[date] = []
        self.without_time: list[date] = []
        self.lapsed_extras: dict[date, Obstacle] = {}

    def treatment(self, first: date | None) -> Treatment:
        patient = self.patient
        today = self.centre.today
        days = self._days(first)
        rules = self.asked if days else []  # a course that is over can be asked for nothing more
        overtaken = None
        if any(isinstance(layer, Decision) for layer in rules):
            rules = self._rules({day for day in days if self._is_allowed(day) and not self._is_crowded_out(day)})
            overtaken = dropped_demands(self.asked, rules, today)
        if patient.rule == "proton-only":
            rules = [*rules, Rules(pinned_dates=days)]
        pairs = self._proton_pairs(days)
        self._commit(days, pairs)
        course = Course(
            name=patient.name,
            start=patient.listing.start,
            fractions=self.past.fractions + len(days),
            delivered_proton=self.past.protons,
            days=days,
            today=today,
            ready=self.ready,
            rules=rules,
            closed=self.conditions.closed_among(days, patient.uses)
            | self.conditions.clock.days_without_time(patient, days),
            proton_pairs=pairs,
        )
        first_ahead = self.past.first_ahead(self.signature) if self.signature else 0
        return Treatment(
            patient=patient,
            past=self.past,
            course=course,
            sign=self.sign,
            signed_as=self.signature.name if self.signature else None,
            promised=self._standing_promise(course),
            signed=None if self.signed is None else list(self.signed[first_ahead:]),
            signed_past=(self.signed or ())[:first_ahead],
            withdrawn=self.withdrawn,
            risks=self._staged_risks(days) if patient.risks else None,
            overtaken=overtaken,
            waited=self._days_waited(days),
            waits=self.waits,
            without_time=self.without_time,
            lapsed_extras=self.lapsed_extras,
        )

    def _days(self, chosen: date | None) -> list[date]:
        patient = self.patient
        unmet = self.centre.unmet.get(patient.name)
        is_taken_away = Cause(type="protons_only", patient=patient.name) in self.centre.without
        if self.past.fractions >= patient.listing.fractions or is_taken_away or (unmet and unmet.protons is None):
            return []
        can_wait = patient.listing.latest_start or patient.rule == "proton-only"
        settled = self.past.settled_start if can_wait else None
        days = self._days_from(max(self.centre.today, settled or chosen or patient.listing.start))
        while not (self.past.fractions or settled):
            # It begins when it can go on without a break. A cut in capacity would break any course, and is no reason.
            full = [day for day in self.waits if not self.conditions.gantry.is_cut(day, patient.uses)]
            if not full:
                break
            days = self._days_from(full[-1] + timedelta(days=1))
        return days

    def _days_waited(self, days: Sequence[date]) -> list[date]:
        listing = self.patient.listing
        if self.past.fractions or not days or not (listing.latest_start or self.patient.rule == "proton-only"):
            return []
        return list(takewhile(days[0].__gt__, self._own_days(listing.start)))

    def _days_from(self, first: date) -> list[date]:
        left = self.patient.listing.fractions - self.past.fractions
        self.waits = []
        self.without_time = []
        self.lapsed_extras = {}
        open_days = self._own_days(first)
        if self.withdrawn:
            open_days = takewhile(self.withdrawn.__gt__, open_days)
        if self.done:
            open_days = (day for day in open_days if day not in self.done or self.past.sessions_left(day) > 0)
        if self.patient.rule == "proton-only":
            open_days = self._days_with_protons(open_days)
        elif self.is_owed:
            open_days = filter(self._costs_no_promised_fraction, open_days)
        if self.past.record.extra_days:
            open_days = self._with_second_fractions(open_days)
        return list(islice(open_days, left))

    def _with_second_fractions(self, days: Iterable[date]) -> Iterator[date]:
        for day in days:
            yield day
            if self.past.sessions_left(day) < 2:
                continue
            if not self.conditions.clock.has_time_for_two(self.patient, day):
                self.lapsed_extras[day] = "hours"
            elif self._is_on_protons(day) and not self._has_room_for_two(day):
                self.lapsed_extras[day] = "room"
            else:
                yield day

    def _has_room_for_two(self, day: date) -> bool:
        commitments = self.commitments
        taken = commitments.protons_only.get(day, 0) + commitments.pairs.get(day, 0) + self.patient.uses
        return self._has_room(day, {day: taken})

    def _is_on_protons(self, day: date) -> bool:
        """Tell whether two fractions on that day would be: as the day was signed, or else as the course goes."""
        patient = self.patient
        if patient.rule == "proton-only":
            return True
        if not self._is_allowed(day) or patient.name in self.centre.unmet:
            return False
        if self.signature and day in self.signature.days:
            return day in self.signature.proton_days
        if self.past.given:
            return self.is_owed or self.past.given[-1][1] == "proton"
        return not (self.centre.settings.thresholds.required and patient.risks and not patient.risks.qualifies)

    def _proton_pairs(self, days: Sequence[date]) -> list[date]:
        pairs = [day for day, following in pairwise(days) if day == following and self._is_on_protons(day)]
        most = first_stated(self.asked, "max_proton")
        return pairs if most is None else pairs[: max(0, most - self.past.protons) // 2]

    def _own_days(self, first: date) -> Iterator[date]:
        """The centre's treatment days on which this patient comes, and the extra ones."""
        days = self.conditions.open_days(first)
        if self.patient.listing.weekdays is not None:
            days = (day for day in days if comes_on(day, self.past.present, self.conditions.gantry))
        extra_days = sorted(day for day in self.past.record.extra_days if day >= first)
        return (day for day, _ in groupby(heapq.merge(days, extra_days))) if extra_days else days

    def _days_with_protons(self, open_days: Iterator[date]) -> Iterator[date]:
        for day in filter(self._is_allowed, open_days):
            if not self._is_crowded_out(day):
                yield day
            elif self._has_room(day, {}):
                has_time = self.conditions.clock.can_time(day, [self.patient])
                (self.waits if has_time else self.without_time).append(day)

    def _costs_no_promised_fraction(self, day: date) -> bool:
        """A patient with a promise comes on an extra day only if it has room for their protons."""
        assert self.signature
        if not self.conditions.gantry.is_opened(day) or day in self.past.record.extra_days:
            return True
        if self.centre.book.is_opened_since(self.signature.number, day):
            return self._has_room(day, self.commitments.with_promised)
        return day in self.signature.days

    def _is_allowed(self, day: date) -> bool:
        return day >= (self.ready or day) and day not in self.blocked

    def _is_crowded_out(self, day: date) -> bool:
        """By the protons-only courses that came first, or by a cut in capacity."""
        others = self.commitments.patients.get(day, ())
        has_room = self._has_room(day, self.commitments.protons_only)
        return not (has_room and self.conditions.clock.can_time(day, [*others, self.patient]))

    def _has_room(self, day: date, taken: Loads) -> bool:
        """The reserve is open to a protons-only course."""
        conditions = self.conditions
        room = conditions.capacity(day) if self.patient.rule == "proton-only" else conditions.bookable(day)
        return bool((taken.get(day, 0) + self.patient.uses <= room + ROUNDING).all())

    def _commit(self, days: Sequence[date], pairs: Sequence[date]) -> None:
        commitments = self.commitments
        uses = self.patient.uses
        if self.patient.rule == "proton-only":
            commitments.protons_only |= {day: commitments.protons_only.get(day, 0) + uses for day in days}
            commitments.patients |= {day: [*commitments.patients.get(day, ()), self.patient] for day in days}
            commitments.protons_only |= {day: commitments.protons_only[day] + uses for day in pairs}
        else:
            commitments.pairs |= {day: commitments.pairs.get(day, 0) + 2 * uses for day in pairs}
        if self.patient.rule == "proton-only" or self.is_owed:
            extra_days = filter(self.conditions.gantry.is_opened, days)
            commitments.with_promised |= {day: commitments.with_promised.get(day, 0) + uses for day in extra_days}

    def _standing_promise(self, course: Course) -> int | None:
        """A promise lapses for the days that are no longer in the course."""
        if self.promised is None:
            return None
        if self.withdrawn:
            return min(self.promised, course.delivered_proton + (Counter(self.signed) & Counter(course.days)).total())
        return min(self.promised, course.fractions)

    def _rules(self, usable: Collection[date] | None = None) -> list[Rules]:
        """A recorded decision could be met when it was made. From then on it holds as far as `usable` days allow."""
        conditions = self.conditions
        layers: list[Rules] = []
        for cause, decision in conditions.decisions_for(self.patient.name):
            is_firm = usable is None or cause.event in (None, conditions.judged)
            held = decision if is_firm else within_days(decision, self.past.protons, usable or ())
            layers = [held, *(overruled(older, decision) for older in layers)]
        layers += conditions.listed_rules(self.patient)
        unmet = self.centre.unmet.get(self.patient.name)
        if unmet:
            layers = with_lower_demand(layers, self.past.protons, unmet.protons or 0)
        return [after_the_past(layer, self.past.protons, self.done, self.withdrawn) for layer in layers]

    def _staged_risks(self, days: Sequence[date]) -> Risks:
        patient = self.patient
        older_plans = len(patient.overwritten)
        plans = range(older_plans + len(patient.listing.rows))
        if len(plans) == 1:
            return patient.risks_in((Stage(self.past.fractions - self.past.protons, self.past.protons, len(days)),))
        given = [(self._plan_then(day), modality) for day, modality in self.past.given]
        to_come = [older_plans + patient.listing.plan_on(day) for day in days]
        stages = (
            Stage(given.count((plan, "photon")), given.count((plan, "proton")), to_come.count(plan)) for plan in plans
        )
        return patient.risks_in(tuple(stages))

    def _plan_then(self, day: date) -> int:
        """Return the place, among the risks' plans, of the one that a past fraction was given under."""
        patient = self.patient
        row = patient.listing.plan_on(day)
        name = patient.listing.plan_names[row]
        seen_gy = self.past.doses_gy(day, name)
        for place, overwritten in enumerate(patient.overwritten):
            if overwritten == (name, seen_gy):
                return place
        return len(patient.overwritten) + row
