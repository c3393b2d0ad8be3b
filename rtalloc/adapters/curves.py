"""A job's curves as far as they are known, and the means to learn more. All values are in the user's terms."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtalloc.adapters.base import Job
from rtalloc.adapters.problem import build_problem, sign
from rtalloc.engine import starts
from rtalloc.engine.loop import Key, Loop, Source, finite_number
from rtalloc.engine.problem import Problem
from rtalloc.engine.result import Result
from rtalloc.engine.study import Study
from rtalloc.errors import InputError
from rtalloc.formats.findings import plain
from rtalloc.oracles.point import Point
from rtalloc.oracles.store import Store


@dataclass(frozen=True)
class Solution:
    amounts: list[int]
    objective: float
    bound: float
    status: str
    stop_reason: str | None
    warnings: list[str]
    result: Result  # the engine's, in costs


class _Wanted:
    """Proposes a fixed list of points."""

    def __init__(self, points: list[Key]) -> None:
        self._waiting, self._missing = points, len(points)

    @property
    def done(self) -> bool:
        return not self._missing

    def ask(self, count: int) -> list[Key]:
        asked, self._waiting = self._waiting[:count], self._waiting[count:]
        return asked

    def tell(self, player: int, amount: int, cost: float) -> None:
        self._missing -= 1

    def release(self, player: int, amount: int) -> None:
        """The loop has stopped, and the point stays unknown."""


class Curves:
    """Players are given by their index. With `loop` None, or once it has stopped, nothing costly is evaluated."""

    def __init__(self, job: Job[Any], names: list[str], store: Store | None, loop: Loop | None) -> None:
        self.job, self.names, self.store, self.loop = job, names, store, loop
        self.problem, self._refuted = build_problem(job, names)
        self._sign = sign(job)
        self._points: list[dict[int, Point]] = [{} for _ in job.players]
        self._source = Source(
            lambda player, amount: (job.players[player].oracle, amount), self._record, self._recall, job.retries
        )
        self._bounding: Study | None = None
        self._unsaved: list[tuple[str, int, Point, str, str]] = []
        self.refresh()
        if job.all_known:
            self.fetch(self.unknown())

    def refresh(self) -> None:
        """Take up whatever the store holds by now."""
        for points, player in zip(self._points, self.job.players, strict=True):
            if self.store and player.key:
                points.update(self.store.points(player.key))
        self._bounding = None

    @property
    def may_evaluate(self) -> bool:
        return bool(self.loop and not self.loop.stop_reason and all(player.oracle for player in self.job.players))

    def known(self, player: int) -> dict[int, Point]:
        return self._points[player]

    def unknown(self) -> list[Key]:
        excluded = self.job.linkage.excluded if self.job.linkage else ()
        return [
            (index, amount)
            for index, player in enumerate(self.job.players)
            for amount in range(player.lower, player.upper + 1)
            if amount not in self._points[index] and (index, amount) not in excluded
        ]

    def fetch(self, points: Iterable[Key]) -> None:
        """Evaluate the unknown ones, in parallel, if the run may."""
        wanted = [
            (player, int(amount)) for player, amount in dict.fromkeys(points) if amount not in self._points[player]
        ]
        if self.job.values == "free":
            for player, amount in wanted:
                oracle, amount = self._source.task(player, amount)
                self._learn(player, amount, oracle(amount))
        elif wanted and self.loop and self.may_evaluate:
            self.loop.run(_Wanted(wanted), self._source, lambda: self._show_progress(None))

    def point(self, player: int, amount: int) -> Point | None:
        self.fetch([(player, amount)])
        return self._points[player].get(amount)

    def bounds(self, player: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and the highest possible value of each amount from the player's lower limit."""
        self._bounding = self._bounding or Study(self.problem, method="sw-r", known=self._costs())
        low, high = self._bounding.bounds(player)
        return (low, high) if self._sign > 0 else (0.0 - high, 0.0 - low)

    def span(self, player: int, amount: int) -> tuple[float, float]:
        """Return one amount's bounds, which are equal if it is known."""
        if amount in self._points[player] and not self.job.padded:
            return (self._points[player][amount].value,) * 2
        low, high = self.bounds(player)
        index = amount - self.job.players[player].lower
        return float(low[index]), float(high[index])

    def score(self, values: Sequence[float | None]) -> float | None:
        """Return the case's objective for one value a player."""
        known = [value for value in values if value is not None]
        return self.combine(known) if len(known) == len(values) else None

    def combine(self, values: Sequence[float]) -> float:
        costs = self._sign * np.asarray(self.problem.weights) * np.asarray(values, dtype=float)
        parts = ((1 - self.problem.max_share, costs.sum()), (self.problem.max_share, costs.max()))
        return self._sign * float(sum(share * cost for share, cost in parts if share)) + 0.0

    def gain(self, before: float, after: float) -> float:
        """Return how much better `after` is, whichever way the goal points."""
        return self._sign * (before - after) + 0.0

    def equal_shares(self) -> list[int]:
        return starts.uniform(self.problem, self.job.settings.solver)

    def study(self, problem: Problem | None = None, *, driven: bool = False) -> Study:
        """Return a search that starts from all that is known."""
        settings = self.job.settings
        deadline = self.loop.deadline if self.loop else np.inf
        try:
            return (functools.partial(Study.driven, deadline=deadline) if driven else Study)(
                problem or self.problem,
                method=settings.method if problem is None else "guided",  # a what-if needs a proof, and few points
                tolerance=settings.tolerance,
                seed=settings.seed,
                start=self.job.start() if problem is None else None,
                known=self._costs(),
                solver=settings.solver,
                recover_shape=settings.recover_shape,
            )
        except InputError as error:
            raise InputError(f"{self.job.context.case_file}: {error}") from None

    def solve(self, **changes: Any) -> Solution:
        """Solve the case, or a what-if with these fields of the Problem changed."""
        if changes and self.job.values == "free":
            self.fetch(self.unknown())
        problem = dataclasses.replace(self.problem, **changes) if changes else None
        with closing(self.study(problem, driven=True)) as study:
            if self.loop and self.may_evaluate:
                self.loop.run(study, self._source, lambda: self._show_progress(study))
            if self.store and self._unsaved:
                self.store.correct(self._unsaved)
                self._unsaved = []
            return self.solution(study.result(self.loop.stop_reason if self.loop else None))

    def solution(self, result: Result) -> Solution:
        objective, bound = self._sign * result.objective + 0.0, self._sign * result.bound + 0.0
        status = "heuristic" if result.status == "optimal" and self._refuted else result.status
        amounts = list(result.allocation)
        return Solution(amounts, objective, bound, status, result.stop_reason, list(result.warnings), result)

    def _costs(self) -> dict[Key, float]:
        return {
            (player, amount): self._sign * point.value
            for player, points in enumerate(self._points)
            for amount, point in points.items()
        }

    def _learn(self, player: int, amount: int, point: Point) -> float:
        self._points[player][amount], self._bounding = point, None
        return self._sign * point.value

    def _record(self, player: int, amount: int, answer: Point) -> float:
        point = Point(finite_number(answer.value), plain(answer.detail))
        if self.store and (key := self.job.players[player].key):
            entry = (key, amount, point, self.names[player], self.job.settings.kind)
            if self.job.values == "free":  # a commit each would cost far more than the values
                self._unsaved.append(entry)
            else:
                point = self.store.add(*entry)
        return self._learn(player, amount, point)

    def _recall(self, player: int, amount: int) -> float | None:
        """Look again: another run, or a player with the same inputs, may have stored the point since."""
        key = self.job.players[player].key
        point = self.store.points(key, amount).get(amount) if self.store and key else None
        return self._learn(player, amount, point) if point else None

    def _show_progress(self, study: Study | None) -> None:
        text = f"{sum(map(len, self._points))} evaluated"
        if study:
            _, bound, objective = study.progress()
            bounded = np.isfinite([bound, objective]).all()
            text += f", gap {objective - bound:.4g} {self.job.terms.unit}" if bounded else ", gap not bounded yet"
        self.job.context.progress(text)
