"""A BED patient in a centre: the course so far, and the value that the centre makes of the BED."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rtalloc.bed.candidate import Candidate, evaluate
from rtalloc.bed.maths.model import BedModel
from rtalloc.centre.book.delivered_doses import fraction_sums, roster_sums
from rtalloc.centre.booking.treatment import Treatment
from rtalloc.centre.records.result import PastDay
from rtalloc.core.statement import Player
from rtalloc.errors import InputError
from rtalloc.formats.files import content_key
from rtalloc.oracles.point import Point


def _without_minima(candidate: Candidate) -> Candidate:
    return replace(candidate, rules=candidate.rules.model_copy(update={"min_bed_gy": 0.0}), min_proton=0, min_if_any=0)


def _fewest_protons(candidate: Candidate) -> Point:
    """Return the best schedule with no further protons, or with the fewest that the organs' limits allow."""
    free = _without_minima(candidate)
    return free.oracle(free.lower)


def _score(worth_per_gy: float, base_gy: float, bed: Point) -> Point:
    return Point(worth_per_gy * (base_gy - bed.value) + 0.0, bed.detail)


def _evaluate_score(worth_per_gy: float, base_gy: float, key: str, model: BedModel, amount: int) -> Point:
    return _score(worth_per_gy, base_gy, evaluate(key, model, amount))


@dataclass(frozen=True)
class BedCourse:
    """Counts are of proton fractions to come."""

    treatment: Treatment
    listed: Candidate  # before any fraction
    worth_per_gy: float | None  # None: the BED itself is the value
    demanded: int
    least_if_any: int
    owed: int  # by promise, as far as the days allow

    @cached_property
    def past(self) -> list[PastDay]:
        """A fraction that was neither recorded nor signed with a dose has that of a course on photons alone."""
        days = self.treatment.past.days
        if all(past.dose_gy or past.modality == "missed" for past in days):
            return list(days)
        whole_course = self.listed.under_way(self.treatment.patient.listing.fractions, np.zeros(4))
        usual = _fewest_protons(whole_course).detail
        doses_gy = {
            "photon": usual["photon_dose_gy"] or self.listed.rules.photon_dose_gy[0],
            "proton": usual["proton_dose_gy"] or self.listed.rules.proton_dose_gy[0],
        }
        return [past.model_copy(update={"dose_gy": past.dose_gy or doses_gy.get(past.modality)}) for past in days]

    @cached_property
    def _under_way(self) -> Candidate:
        treatment = self.treatment
        sums = fraction_sums((past.modality, past.dose_gy) for past in self.past if past.dose_gy)
        prior = [modality for _, modality in treatment.past.prior]
        if prior:
            row = treatment.patient.listing.delivered_doses_row
            sums += roster_sums(row, prior.count("photon"), prior.count("proton"), self.listed.rules)
        candidate = _without_minima(self.listed) if treatment.withdrawn else self.listed
        return candidate.under_way(treatment.course.remaining, sums, self.demanded, self.least_if_any)

    @cached_property
    def ended_outside_limits(self) -> bool:
        """Nothing is left to plan, and no schedule describes what was given."""
        if self.treatment.course.days:
            return False
        ended = self._under_way
        try:
            _ = ended.lower
        except InputError:
            return True
        return False

    @cached_property
    def lower(self) -> int:
        return max(self.demanded, self._under_way.lower)

    @cached_property
    def candidate(self) -> Candidate:
        """Its schedules use the promised fractions too, where the limits allow that."""
        if self.owed > self.lower:
            promised = replace(self._under_way, min_proton=self.owed)
            with suppress(InputError):
                if promised.lower <= self.owed:
                    return promised
        return self._under_way

    @cached_property
    def base_gy(self) -> float:
        """The BED that a gain is measured from."""
        return _fewest_protons(self._under_way).value

    def value_of(self, bed: Point) -> Point:
        return bed if self.worth_per_gy is None else _score(self.worth_per_gy, self.base_gy, bed)

    def bed_player(self, lower: int, upper: int) -> Player:
        """Its values are BEDs, under the store key that any case gives them, whatever they are worth."""
        return self.candidate.player(lower=lower, upper=upper)

    def player(self, lower: int, upper: int) -> Player:
        """Its values are the centre's. The search evaluates BEDs, so this oracle serves only the analysis."""
        beds = self.bed_player(lower, upper)
        if self.worth_per_gy is None:
            return beds
        candidate = self.candidate
        rate = self.worth_per_gy, self.base_gy
        oracle = partial(_evaluate_score, *rate, candidate.key, candidate.model)
        worst, best = (self.value_of(Point(bed_gy or 0.0)).value for bed_gy in beds.value_range)
        return Player(
            candidate.name, lower, upper, oracle, content_key("centre", 1, candidate.key, rate), (best, worst)
        )
