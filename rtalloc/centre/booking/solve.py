"""The best timetable. A BED is evaluated only where its bounds leave the choice open."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from rtalloc.bed.describe import schedule_detail
from rtalloc.centre.booking.pool import Pool, pool_of
from rtalloc.centre.load import Centre
from rtalloc.centre.maths.programme import Split
from rtalloc.centre.maths.search import Effort, Timetable, best_timetable, tidied
from rtalloc.centre.records.result import CentreDetail
from rtalloc.centre.settings.case import CentreSettings
from rtalloc.core.contract import Solved
from rtalloc.core.curves import Curves, Solution
from rtalloc.core.records.saved import Share
from rtalloc.core.statement import Statement
from rtalloc.engine.bounds import weakest_shape
from rtalloc.errors import InputError
from rtalloc.ntcp.describe import Amount, risk_detail
from rtalloc.oracles.point import Point


class Search:
    """Costs are weighted terms, as a [patient, count] table."""

    def __init__(self, curves: Curves[CentreSettings, Centre]) -> None:
        inputs, self.curves, self.pool = curves.inputs, curves, pool_of(curves.inputs.data)
        self.calendar, self.weights = self.pool.calendar, np.array(curves.problem.weights)
        self.began, self.limit_s = time.monotonic(), inputs.data.trial_s or inputs.settings.search_limit_s
        self._beds = {i: self._bed_curve(i) for i in self.pool.beds}
        for i, player in enumerate(curves.stated.players):
            if self._beds and i not in self._beds and player.oracle:
                curves.known(i).update({count: player.oracle(count) for count in curves.allowed(i)})
        self.evaluate(())

    def _bed_curve(self, i: int) -> Curves:
        """The patient's BEDs, under the store key that a proton-bed case gives them."""
        inputs, own = self.curves.inputs, self.curves.stated.players[i]
        player = self.pool.beds[i].candidate.player(lower=own.lower, upper=own.upper)
        settings = inputs.settings.model_copy(update={"weights": {}, "shape": "monotone"})
        return Curves(
            replace(inputs, settings=settings), Statement([player], own.upper, goal="max"), self.curves.evaluator
        )

    def bed(self, i: int, count: int) -> Point:
        return self._beds[i].known(0)[count]

    def evaluate(self, points: Iterable[tuple[int, int]]) -> None:
        """Learn the BEDs among these (patient, count), if the run may."""
        wanted = list(points)
        for i, beds in self._beds.items():
            beds.fetch((0, count) for patient, count in wanted if patient == i)
            allowed = set(self.curves.allowed(i))
            terms = {count: self.pool.beds[i].term(bed) for count, bed in beds.known(0).items() if count in allowed}
            self.curves.known(i).update(terms)
            shapes = list(self.curves.problem.shape)
            shapes[i] = weakest_shape(shapes[i], {count: point.value for count, point in terms.items()})
            self.curves.problem = replace(self.curves.problem, shape=tuple(shapes))

    def unusable(self, i: int) -> list[int]:
        """A timetable cannot book days for which the best schedule has no proton fraction."""
        known = self.curves.known(i).items() if i in self._beds else ()
        return sorted({k for count, point in known for k in range(point.detail["proton_fractions"] + 1, count + 1)})

    def costs(self, hopeful: bool) -> np.ndarray:
        """Take what is not known at its best or at its worst."""
        costs = np.full((len(self.weights), len(self.calendar.days) + 1), np.inf)
        for i, player in enumerate(self.curves.stated.players):
            if i in self._beds:
                costs[i, player.lower : player.upper + 1] = self.curves.bounds(i)[not hopeful]
                costs[i, self.unusable(i)] = np.inf
            else:
                costs[i, [*self.curves.known(i)]] = [point.value for point in self.curves.known(i).values()]
        return costs * self.weights[:, None]

    def best(self, costs: np.ndarray, start: np.ndarray | None) -> Timetable:
        inputs, terms, loop = self.curves.inputs, self.curves.stated.terms, self.curves.evaluator.loop

        def report(objective: float, bound: float) -> None:
            if not inputs.data.trial_s:
                inputs.context.progress(f"Proving: gap {terms.shown(objective - bound):.3g} {terms.unit}")

        effort = Effort(self.began + self.limit_s - time.monotonic(), inputs.settings.tolerance, loop.must_stop, report)
        splits = {i: Split(plan, own * self.weights[i]) for i, (plan, own) in self.pool.splits.items()}
        found = best_timetable(
            self.calendar, costs, self.pool.plan.signed, effort, start=start, splits=splits, tidy=False
        )
        if found is None:
            names = ", ".join(self.curves.names[i] for i in self._beds if self.unusable(i))
            raise InputError(
                f"{inputs.data.case_file}: no BED schedule of {names} uses the proton fractions that are left to it. "
                "Demand a number with min_proton in a decision, or record more capacity."
            )
        return found

    def run(self) -> tuple[Timetable, bool]:
        """Return a timetable, and whether it is proved best."""
        known, begin = self.curves.known, self.curves.inputs.data.start
        start = np.array([begin.get(player.name, 0) for player in self.curves.stated.players]) if begin else None
        self.evaluate((i, end[i]) for i in self._beds for end in (self.curves.problem.lower, self.curves.problem.upper))
        self.evaluate(self.curves.unknown() if self.curves.inputs.settings.method == "exhaustive" else ())
        # From the promised count on, a schedule must use that many, which can be worse than one fewer.
        owed = {
            i: bed.candidate.min_proton for i, bed in self.pool.beds.items() if bed.candidate.min_proton > bed.lower
        }
        self.evaluate((i, k) for i, count in owed.items() for k in (count - 1, count) if self.calendar.permits(i, k))
        while True:
            found = self.best(self.costs(hopeful=True), start)
            start = found.counts
            if not (unknown := [(i, int(start[i])) for i in self._beds if start[i] not in known(i)]):
                return found, found.proved
            if not self.curves.may_evaluate:
                return replace(self.best(self.costs(hopeful=False), start), bound=found.bound), False
            self.evaluate((i, self._halfway(i, count)) for i, count in unknown)

    def _halfway(self, i: int, count: int) -> int:
        """Hope always picks the first count of a gap, so evaluating its pick would creep up one count a round."""
        known, allowed = self.curves.known(i), self.curves.allowed(i)
        end = min((k for k in known if k > count), default=count + 1)
        gap = [k for k in allowed if count <= k < end]
        return gap[(len(gap) - 1) // 2]


@dataclass(frozen=True, kw_only=True)
class Booked(Solved[CentreSettings, Centre]):
    search: Search
    timetable: Timetable
    seconds: float


def solve(curves: Curves[CentreSettings, Centre]) -> Booked:
    search = Search(curves)
    found, proved = search.run()
    pool, seconds, is_trial = search.pool, time.monotonic() - search.began, curves.inputs.data.trial_s is not None
    if not is_trial:
        found = replace(found, protons=tidied(pool.calendar, found.protons, pool.plan.signed, pool.splits)[0])
    shares = []
    for i, (name, count) in enumerate(zip(curves.names, found.counts.tolist(), strict=True)):
        if i in pool.splits:
            curves.known(i)[count] = Point(pool.splits[i].cost(found.protons[i]))
        point = curves.known(i).get(count)
        detail = {} if is_trial else _detail(search, found, i)
        shares.append(Share(name=name, amount=count, value=point.value if point else None, detail=detail))
    objective = curves.score([curves.span(i, share.amount)[1] for i, share in enumerate(shares)])
    bound = objective if math.isclose(found.bound, objective, rel_tol=1e-12, abs_tol=1e-14) else found.bound
    status, reason = ("optimal", None) if proved else ("stopped", curves.evaluator.loop.stop_reason or "limit")
    solution = Solution(found.counts.tolist(), objective, bound, status, reason)
    return Booked(curves, solution, shares, search=search, timetable=found, seconds=seconds)


def by_plan(pool: Pool, found: Timetable, i: int) -> Amount:
    """Return a patient's proton fractions to come: under each plan, where more than one has days left."""
    if split := pool.splits.get(i):
        return np.bincount(split.plan[found.protons[i]], minlength=split.costs.ndim).tolist()
    return int(found.counts[i])


def _detail(search: Search, found: Timetable, i: int) -> dict[str, Any]:
    pool, count = search.pool, int(found.counts[i])
    place, days = pool.plan.places[i], pool.plan.days
    detail = CentreDetail(
        diagnosis=place.patient.diagnosis,
        proton_dates=list(compress(days, found.protons[i])),
        photon_dates=list(compress(days, pool.calendar.treated[i] & ~found.protons[i])),
        delivered_proton=place.course.delivered_proton,
        delivered_photon=place.course.delivered_photon,
        promised_proton=place.promised,
        lost_proton=found.lost[i],
        unconfirmed_dates=[each.day for each in place.past.days if not each.confirmed],
    ).model_dump(mode="json")
    if place.risks:
        return detail | risk_detail(place.risks, by_plan(pool, found, i))
    if i in pool.beds and count in search.curves.known(i):
        bed = search.bed(i, count)
        return detail | dict(schedule_detail(pool.beds[i].candidate, bed)) | {"bed_gy": bed.value}
    return detail
