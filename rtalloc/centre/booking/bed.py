"""A BED patient in the pool: the course so far, and the term that the centre's exchange rate makes of the BED."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rtalloc.bed.candidate import Candidate, evaluate
from rtalloc.bed.maths.model import BedModel
from rtalloc.centre.booking.caseload import Place
from rtalloc.centre.booking.delivered import fraction_sums, roster_sums
from rtalloc.centre.records.result import PastDay
from rtalloc.core.statement import Player
from rtalloc.errors import InputError
from rtalloc.formats.files import content_key
from rtalloc.oracles.point import Point


def _unbound(candidate: Candidate) -> Candidate:
    return replace(candidate, rules=candidate.rules.model_copy(update={"min_bed_gy": 0.0}), min_proton=0, min_if_any=0)


def _fewest_protons(candidate: Candidate) -> Point:
    """Return the best schedule with no further protons, or with the fewest that the organs' limits allow."""
    free = _unbound(candidate)
    return free.oracle(free.lower)


def _term(worth_per_gy: float, base_gy: float, bed: Point) -> Point:
    return Point(worth_per_gy * (base_gy - bed.value) + 0.0, bed.detail)


def _evaluate_term(worth_per_gy: float, base_gy: float, key: str, model: BedModel, amount: int) -> Point:
    return _term(worth_per_gy, base_gy, evaluate(key, model, amount))


@dataclass(frozen=True)
class BedCourse:
    place: Place
    worth_per_gy: float
    least: int  # proton fractions that are demanded
    least_if_any: int
    owed: int  # that are promised, as far as the days allow

    @cached_property
    def past(self) -> list[PastDay]:
        """A fraction that was neither recorded nor signed with a dose has that of a course on photons alone."""
        fresh, days = self.place.patient.bed, self.place.past.days
        assert fresh
        if all(each.dose_gy or each.modality == "missed" for each in days):
            return list(days)
        usual = _fewest_protons(fresh.under_way(self.place.patient.listing.fractions, np.zeros(4))).detail
        doses_gy = {
            each: usual[f"{each}_dose_gy"] or getattr(fresh.rules, f"{each}_dose_gy")[0]
            for each in ("photon", "proton")
        }
        return [each.model_copy(update={"dose_gy": each.dose_gy or doses_gy.get(each.modality)}) for each in days]

    @cached_property
    def _under_way(self) -> Candidate:
        fresh, past, course = self.place.patient.bed, self.place.past, self.place.course
        assert fresh
        sums = fraction_sums((each.modality, each.dose_gy) for each in self.past if each.dose_gy)
        if past.brought:
            sums += roster_sums(course.row, len(past.brought) - past.brought_proton, past.brought_proton, fresh.rules)
        fresh = _unbound(fresh) if self.place.withdrawn else fresh
        return fresh.under_way(course.remaining, sums, self.least, self.least_if_any)

    @cached_property
    def ended_outside_limits(self) -> bool:
        """Nothing is left to plan, and no schedule describes what was given."""
        if self.place.course.days:
            return False
        ended = self._under_way
        try:
            _ = ended.lower
        except InputError:
            return True
        return False

    @cached_property
    def lower(self) -> int:
        return max(self.least, self._under_way.lower)

    @cached_property
    def candidate(self) -> Candidate:
        """Its schedules use the promised fractions too, where the limits allow that."""
        if self.owed > self.lower:
            with suppress(InputError):
                if (promised := replace(self._under_way, min_proton=self.owed)).lower <= self.owed:
                    return promised
        return self._under_way

    @cached_property
    def base_gy(self) -> float:
        return _fewest_protons(self._under_way).value

    def term(self, bed: Point) -> Point:
        return _term(self.worth_per_gy, self.base_gy, bed)

    def player(self, lower: int, upper: int) -> Player:
        """The search asks for BEDs, which are stored whatever they are worth. This oracle serves the analysis."""
        candidate, rate = self.candidate, (self.worth_per_gy, self.base_gy)
        oracle = partial(_evaluate_term, *rate, candidate.key, candidate.model)
        best, worst = (self.term(Point(end or 0.0)).value for end in candidate.player().value_range[::-1])
        key = content_key("centre", 1, candidate.key, rate)
        return Player(candidate.name, lower, upper, oracle, key, (best, worst))
