"""From today on: each patient's days, rules and promise, and the calendar that they make together."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from rtalloc.centre.analysis.reasons import ROSTER_RULES
from rtalloc.centre.book.course import Course, day_table
from rtalloc.centre.book.events import Decided
from rtalloc.centre.book.gantry import Gantry
from rtalloc.centre.book.past import Past
from rtalloc.centre.load import Centre, Patient, plan_names
from rtalloc.centre.maths.calendar import ROUNDING, Calendar
from rtalloc.centre.records.reasons import Cause, CauseType
from rtalloc.centre.settings.calendar import Decision, Rules
from rtalloc.ntcp.risks import Risks, Stage


@dataclass(frozen=True)
class Place:
    """One patient, today."""

    patient: Patient
    past: Past
    course: Course
    promised: int | None  # proton fractions in the whole course
    signed: list[date] | None  # proton days from today on
    signed_past: Sequence[date]  # and those that are over
    withdrawn: date | None
    risks: Risks | None  # with each fraction under the plan in force on its day
    overtaken: Rules | None  # what recorded decisions demand, and the days no longer allow
    waits: Sequence[date]  # days that a protons-only course leaves to others like it

    @property
    def listed(self) -> Rules:
        return self.patient.listing.rules

    @property
    def open_days(self) -> int:
        """Those to come on which the gantry could take this patient."""
        return self.course.remaining - len(self.course.closed)

    @property
    def owed(self) -> int:
        return max(0, (self.promised or 0) - self.course.delivered_proton)


@dataclass
class _Claims:
    """What the courses placed so far need of each day."""

    protons_only: dict[date, np.ndarray] = field(default_factory=dict)
    with_promised: dict[date, np.ndarray] = field(default_factory=dict)
    overrun: set[date] = field(default_factory=set)  # a protons-only course has them because it runs late


@dataclass(frozen=True)
class Plan:
    """Nothing here is refused: `conflicts` says whether the rules can be met."""

    centre: Centre
    judged: int | None = None  # the event of a decision that is being recorded, and so must hold in full
    _bookable: dict[date, np.ndarray] = field(default_factory=dict)

    def lacks(self, type: CauseType) -> bool:
        return Cause(type=type) in self.centre.without

    @cached_property
    def gantry(self) -> Gantry:
        gantry, undone = self.centre.history.gantry, {cause.event for cause in self.centre.without}
        gantry = replace(gantry, entries=[entry for entry in gantry.entries if entry.number not in undone])
        if self.lacks("downtime"):
            gantry = replace(gantry, calendar=self.centre.settings.calendar.model_copy(update={"downtime": []}))
        return gantry

    @cached_property
    def decisions(self) -> list[tuple[Cause, Decision]]:
        """The case's, then the journal's, for the patients that the roster lists."""
        made: list[tuple[int | None, Decision]] = [(None, decision) for decision in self.centre.settings.decisions]
        for entry in self.centre.history.gantry.entries:
            if isinstance(entry.event, Decided) and entry.event.id in self.centre.patients:
                made.append((entry.number, entry.event.decision(entry.reason)))
        return [
            (Cause(type="decision", patient=decision.id, decision=number, event=event), decision)
            for number, (event, decision) in enumerate(made)
        ]

    @cached_property
    def used_today(self) -> np.ndarray:
        """What the proton fractions already recorded for today took."""
        centre, used = self.centre, np.zeros(len(self.centre.settings.resources))
        for name, past in centre.pasts.items():
            used += centre.patients[name].uses * any((e.day, e.modality) == (centre.today, "proton") for e in past.days)
        return used

    def capacity(self, day: date) -> np.ndarray:
        """What is left of the day, before the reserve is taken."""
        return np.maximum(self.gantry.capacity(day) - self.used_today * (day == self.centre.today), 0)

    def bookable(self, day: date) -> np.ndarray:
        if day not in self._bookable:
            left = self.capacity(day) - self.gantry.reserve(day) * (not self.lacks("reserve"))
            self._bookable[day] = left
        return self._bookable[day]

    @cached_property
    def places(self) -> list[Place]:
        """In the roster's order. Where a day cannot hold all who must have protons, the latest to begin waits."""
        claims = _Claims()
        patients = sorted(
            self.centre.patients.values(), key=lambda each: (each.rule != "proton-only", each.listing.start)
        )
        placed = {patient.name: self._place(patient, claims) for patient in patients}
        return [placed[name] for name in self.centre.patients]

    def _place(self, patient: Patient, claims: _Claims) -> Place:
        centre, listing, name = self.centre, patient.listing, patient.name
        past, withdrawn = centre.pasts[name], centre.history.withdrawn.get(name)
        done, protons = {each.day for each in past.days}, past.count("proton")
        rules = self._rules(patient, protons, done, withdrawn)
        ready = None if self.lacks("not_ready") else listing.ready
        sign = centre.history.signs[-1] if centre.history.signs else None
        promised, signed = (sign.promised.get(name), sign.proton_dates.get(name)) if sign else (None, None)
        blocked, is_owed = {day for layer in rules for day in layer.blocked_dates}, (promised or 0) > protons
        due_end, waits = centre.settings.calendar.days_from(listing.start, listing.fractions)[-1], list[date]()

        def is_treated(day: date) -> bool:
            if patient.rule == "proton-only":
                if is_allowed(day) and is_crowded_out(day) and has_room(day, {}):
                    waits.append(day)
                return is_allowed(day) and not is_crowded_out(day)
            if sign and is_owed and self.gantry.is_opened(day):  # an extra day must not cost a promised fraction
                is_signed = day in (*sign.proton_dates[name], *sign.photon_dates.get(name, ()))
                return has_room(day, claims.with_promised) if centre.history.is_opened_since(sign, day) else is_signed
            return True

        def is_allowed(day: date) -> bool:
            return day >= (ready or day) and day not in blocked

        def is_crowded_out(day: date) -> bool:
            """A day that is as planned crowds nobody out: too many demands on it are for the centre to settle."""
            is_short = self.gantry.is_cut(day, patient.uses) or (day == centre.today and self.used_today.any())
            is_late = day in claims.overrun or (day > due_end and day in claims.protons_only)
            return (is_short or is_late) and not has_room(day, claims.protons_only)

        def has_room(day: date, taken: dict[date, np.ndarray]) -> bool:
            return bool((taken.get(day, 0) + patient.uses <= self.bookable(day) + ROUNDING).all())

        open_days = (day for day in self.gantry.open_days(max(centre.today, listing.start)) if day not in done)
        left = 0 if Cause(type="protons_only", patient=name) in centre.without else listing.fractions - past.fractions
        days = [day for day in islice(filter(is_treated, open_days), max(0, left)) if day < (withdrawn or date.max)]
        overtaken = None
        if not days:  # a course that is over can be asked for nothing more
            rules = []
        elif any(isinstance(layer, Decision) for layer in rules):
            usable = {day for day in days if is_allowed(day) and not is_crowded_out(day)}
            asked, rules = rules, self._rules(patient, protons, done, withdrawn, usable)
            overtaken = _dropped(asked, rules, centre.today)
        if patient.rule == "proton-only":
            rules.append(Rules(pinned_dates=days))
            claims.protons_only |= {day: claims.protons_only.get(day, 0) + patient.uses for day in days}
            claims.overrun |= {day for day in days if day > due_end}
        if patient.rule == "proton-only" or is_owed:
            claims.with_promised |= {day: claims.with_promised.get(day, 0) + patient.uses for day in days}
        closed = {day for day in days if (patient.uses > self.bookable(day) + ROUNDING).any()}
        total = past.fractions + len(days)
        course = Course(name, listing.row, listing.start, total, protons, days, centre.today, ready, rules, closed)

        if promised is not None:  # the promise lapses for the days that are no longer in the course
            promised = min(promised, protons + sum(day in days for day in signed or ()) if withdrawn else total)
        to_come = None if signed is None else [day for day in signed if day >= centre.today and day not in done]
        over = [day for day in signed or () if day < centre.today or day in done]
        risks, waited = self._staged(patient, past, days), [day for day in waits if day < (withdrawn or date.max)]
        return Place(patient, past, course, promised, to_come, over, withdrawn, risks, overtaken, waited)

    def _staged(self, patient: Patient, past: Past, days: Sequence[date]) -> Risks | None:
        if patient.risks is None:
            return None
        history, names, older = self.centre.history, plan_names(patient.listing), patient.overwritten

        def plan_then(day: date) -> int:
            row = patient.row_on(day)
            seen = older and (names[row], history.doses_gy(patient.name, day, names[row]))
            return older.index(seen) if seen in older else len(older) + row  # type: ignore[arg-type]

        counts = np.zeros((len(patient.risks.plans), len(Stage._fields)), int)
        for day, modality in past.given:
            counts[plan_then(day), Stage._fields.index(modality)] += 1
        for day in days:
            counts[len(older) + patient.row_on(day), -1] += 1
        return patient.risks.with_stages(list(map(Stage._make, counts.tolist())))

    def _rules(
        self,
        patient: Patient,
        protons: int,
        done: set[date],
        withdrawn: date | None,
        usable: Collection[date] | None = None,
    ) -> list[Rules]:
        """The newest decision first. What has happened overrules them all.

        A recorded decision could be met when it was made. From then on it holds as far as the `usable` days allow.
        """
        standing = [] if self.lacks("decisions") else [pair for pair in self.decisions if pair[1].id == patient.name]
        layers: list[Rules] = []
        for cause, decision in standing:
            if cause not in self.centre.without:
                is_firm = usable is None or cause.event in (None, self.judged)
                held = decision if is_firm else _within(decision, protons, usable or ())
                layers = [held, *(_overruled(older, decision) for older in layers)]
        lifted = {key: value for type, keys in ROSTER_RULES.items() if self.lacks(type) for key, value in keys.items()}
        default = Rules(min_if_any=self.centre.settings.diagnoses[patient.diagnosis].min_if_any)
        layers += [layer.model_copy(update=lifted) for layer in (patient.listing.rules, default)]

        def as_it_stands(layer: Rules) -> Rules:
            pins = [day for day in layer.pinned_dates if day not in done and day < (withdrawn or date.max)]
            most = None if layer.max_proton is None else max(layer.max_proton, protons)
            lapsed = {"min_proton": None, "min_if_any": None} if withdrawn else {}
            return layer.model_copy(update={"pinned_dates": pins, "max_proton": most, **lapsed})

        return list(map(as_it_stands, layers))

    @cached_property
    def days(self) -> list[date]:
        return sorted({day for place in self.places for day in place.course.days})

    def table(self, rows: Iterable[Iterable[date]]) -> np.ndarray:
        return day_table(self.days, list(rows))

    @cached_property
    def signed(self) -> np.ndarray:
        return self.table(place.signed or () for place in self.places)

    def is_barred(self, place: Place) -> bool:
        is_required = self.centre.settings.thresholds.required and not self.lacks("thresholds")
        return is_required and place.risks is not None and not place.risks.qualifies

    @cached_property
    def calendar(self) -> Calendar:
        """A BED patient's own need for protons is not in it yet."""
        places, courses = self.places, [place.course for place in self.places]
        shape = len(self.days), len(self.centre.settings.resources)
        uses, allowed = np.array([place.patient.uses for place in places]), self.table(c.allowed for c in courses)
        is_cut = np.reshape([self.gantry.capacity(day) < self.gantry.usual for day in self.days], shape).astype(bool)
        is_whole = np.array([place.patient.rule == "whole" and not self.lacks("whole_course") for place in places])
        together = allowed & is_whole[:, None] & ~((uses > 0) @ is_cut.T)
        pinned = self.table(course.pinned for course in courses)
        lower, most, least = np.array([(c.lower, c.most, c.least_if_any) for c in courses]).T
        promised = np.array([place.owed * (not self.lacks("promises")) for place in places])
        # A patient who does not qualify gets what is demanded or promised, and no more.
        granted = np.maximum(lower, promised)
        granted = np.where(is_whole & (granted > 0), most, np.minimum(np.maximum(granted, least * (granted > 0)), most))
        capacity = np.reshape([self.bookable(day) for day in self.days], shape)
        return Calendar(
            self.days,
            capacity=capacity * (len(places) if self.lacks("others") else 1),
            uses=uses,
            treated=self.table(course.days for course in courses),
            allowed=allowed & (uses[:, None] <= capacity + ROUNDING).all(axis=2) | together | pinned,
            pinned=pinned,
            lower=lower,
            most=np.where([self.is_barred(place) for place in places], granted, most),
            least_if_any=least,
            together=together,
            promised=promised,
        )

    @cached_property
    def causes(self) -> dict[Cause, list[int]]:
        """All that `Centre.without` can take away, each with the patients whom it could hold back."""
        settings, gantry = self.centre.settings, self.gantry
        active = {i: place for i, place in enumerate(self.places) if place.course.days}

        def those(holds: Callable[[Place], Any]) -> list[int]:
            return [i for i, place in active.items() if holds(place)]

        def everybody_if(holds: Callable[[Place], Any]) -> list[int]:
            return list(active) if those(holds) else []

        deciding = {place.patient.name for place in active.values()}
        found = {cause: list(active) for cause, decision in self.decisions if decision.id in deciding}
        for day, events in gantry.changes.items():
            if day >= self.centre.today and gantry.is_open(day) and gantry.is_cut(day, gantry.usual):
                found |= {Cause(type="capacity", event=number): list(active) for number, _ in events}
        rules: dict[CauseType, list[int]] = {
            "promises": everybody_if(lambda it: it.owed and it.patient.rule != "proton-only"),
            "minimum": everybody_if(lambda it: it.listed.min_proton or it.listed.pinned_dates),
            "reserve": everybody_if(lambda _: any(resource.reserve for resource in settings.resources.values())),
            "max_proton": those(lambda it: it.listed.max_proton is not None),
            "blocked": those(lambda it: it.listed.blocked_dates),
            "not_ready": those(lambda it: (it.course.ready or date.min) > it.course.days[0]),
            "thresholds": those(self.is_barred),
            "downtime": those(lambda it: set(it.course.days) & set(settings.calendar.downtime)),
            "whole_course": those(lambda it: it.patient.rule == "whole"),
            "min_if_any": those(lambda it: it.course.least_if_any),
        }
        found |= {Cause(type=each): whom for each, whom in rules.items() if whom}
        for i in those(lambda it: it.patient.rule == "proton-only" and set(it.course.days) - set(it.signed or ())):
            found[Cause(type="protons_only", patient=active[i].patient.name)] = list(active)
        return found

    @property
    def firm_until(self) -> date:
        """The first day on which a course can begin without a promise."""
        return next(islice(self.gantry.open_days(self.centre.today), self.centre.settings.calendar.firm_days, None))


def _within(decision: Decision, protons: int, usable: Collection[date]) -> Decision:
    least = decision.min_proton and min(decision.min_proton, protons + len(usable))
    pins = [day for day in decision.pinned_dates if day in usable]
    return decision.model_copy(update={"min_proton": least, "pinned_dates": pins})


def _dropped(asked: Sequence[Rules], held: Sequence[Rules], today: date) -> Rules | None:
    least, kept = (next((e.min_proton for e in layers if e.min_proton is not None), None) for layers in (asked, held))
    pins, left = ({day for e in layers for day in e.pinned_dates if day >= today} for layers in (asked, held))
    if least == kept and pins <= left:
        return None
    return Rules(min_proton=None if least == kept else least, pinned_dates=sorted(pins - left))


def _overruled(older: Rules, newer: Decision) -> Rules:
    """Take out of an older decision what a newer one contradicts."""
    least, most, cap, floor = older.min_proton, older.max_proton, newer.max_proton, newer.min_proton
    pins = [day for day in older.pinned_dates if day not in newer.blocked_dates]
    changes = {
        "min_proton": None if cap is not None and (least or 0) > cap else least,
        "max_proton": None if most is not None and most < max(floor or 0, len(newer.pinned_dates)) else most,
        "pinned_dates": [] if cap is not None and len(pins) > cap else pins,
        "blocked_dates": [day for day in older.blocked_dates if day not in newer.pinned_dates],
    }
    return older.model_copy(update=changes)
