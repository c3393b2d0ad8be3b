"""A case's curves as far as they are known, and the means to learn more. All values are in the user's terms."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self

import numpy as np

from rtalloc.core.inputs import D, Inputs, S
from rtalloc.core.pseudonyms import Pseudonyms
from rtalloc.core.statement import Player, Start, Statement, build_problem
from rtalloc.engine import starts
from rtalloc.engine.bounds import bounds_from
from rtalloc.engine.loop import Key, Loop, Source, Wanted, oracle_number
from rtalloc.engine.problem import Problem
from rtalloc.engine.result import Result
from rtalloc.engine.state import Tolerance
from rtalloc.engine.study import Study
from rtalloc.errors import InputError
from rtalloc.formats.plain import plain
from rtalloc.oracles.point import Point
from rtalloc.oracles.store import Store


@dataclass
class Evaluator:
    """What a case and all its what-ifs share: the points, the store, and the loop with its limits and its stop."""

    loop: Loop
    store: Store | None = None
    keeps: bool = True  # False: read the store, but add nothing to it
    allowed: bool = True  # whether anything costly may be evaluated
    pseudonyms: Pseudonyms | None = None
    _points: dict[str, dict[int, Point]] = field(default_factory=dict)
    _keys: dict[str, list[str]] | None = None  # by name, the latest last: the store's, and then this run's

    def shown(self, name: str) -> str:
        """Return a player's name in outputs."""
        return self.pseudonyms.name(name) if self.pseudonyms else name

    def hidden(self, value: Any, foreign: bool = False) -> Any:
        """Return a text or a document as outputs may hold it. `foreign` text was written by another program."""
        return self.pseudonyms.hide(value, foreign) if self.pseudonyms else value

    def points(self, key: str) -> dict[int, Point]:
        if not key:
            return {}
        if key not in self._points:
            self._points[key] = self.store.points(key) if self.store else {}
        return self._points[key]

    def earlier_values(self, player: Player, kind: str) -> Mapping[int, float]:
        """Return the player's values under its latest other inputs, where more is known of those than of these."""
        if self._keys is None:
            self._keys = self.store.keys_by_name(kind) if self.store else {}
        keys = self._keys.setdefault(self.shown(player.name), [])
        if player.key not in keys:
            keys.append(player.key)
        enough = max(2, len(self.points(player.key)) + 1)
        for key in reversed(keys):
            if len(self.points(key)) >= enough:
                return {amount: point.value for amount, point in self.points(key).items()}
        return {}


@dataclass(frozen=True)
class Solution:
    """What a search found and proved."""

    amounts: list[int]
    objective: float
    bound: float
    status: str
    stop_reason: str | None = None
    solver: str | None = None
    result: Result | None = None  # the engine's, in costs. None where a kind has its own solver
    method: str | None = None  # where the kind did without the case's


class Curves(Generic[S, D]):
    """Players are given by their index. Once the loop has stopped, nothing costly is evaluated."""

    def __init__(self, inputs: Inputs[S, D], stated: Statement, evaluator: Evaluator) -> None:
        self.inputs = inputs
        self.stated = stated
        self.evaluator = evaluator
        self.names = [evaluator.shown(player.name) for player in stated.players]
        self.problem, self._refuted = build_problem(inputs, stated, self.names)
        self._method = inputs.settings.method
        self._start = stated.start
        self._points = [evaluator.points(player.key) for player in stated.players]
        self._source = Source(self._task, self._record, self._recall, stated.retries)
        self._unsaved: list[tuple[str, int, Point, str, str]] = []  # free points, stored together
        if stated.values == "known":
            self.fetch(self.unknown())

    def changed(self, **fields: Any) -> Self:
        """Return the same curves with these fields of the Problem changed, to be solved with a proof and few points."""
        other = copy.copy(self)
        other.problem = replace(self.problem, **fields)
        other._method = "guided"
        other._start = None
        if self.stated.free:
            other.fetch(other.unknown())
        return other

    @property
    def may_evaluate(self) -> bool:
        running = self.evaluator.allowed and not self.evaluator.loop.stop_reason
        return running and all(player.oracle for player in self.stated.players)

    def known(self, player: int) -> dict[int, Point]:
        return self._points[player]

    def allowed(self, player: int) -> list[int]:
        return [amount for amount in self._within_limits(player) if self.problem.allows(player, amount)]

    def barred(self, player: int) -> list[int]:
        """Return the amounts between the player's limits that a rule excludes."""
        return [amount for amount in self._within_limits(player) if not self.problem.allows(player, amount)]

    def _within_limits(self, player: int) -> range:
        return range(self.problem.lower[player], self.problem.upper[player] + 1)

    def nearest_allowed(self, player: int, amount: int) -> list[int]:
        """Return the next allowed amount below, and the next above, where there is one."""
        allowed = self.allowed(player)
        below = [other for other in allowed if other < amount]
        above = [other for other in allowed if other > amount]
        return below[-1:] + above[:1]

    def unknown(self) -> list[Key]:
        return [
            (player, amount)
            for player, known in enumerate(self._points)
            for amount in self.allowed(player)
            if amount not in known
        ]

    def fetch(self, points: Iterable[Key]) -> None:
        """Evaluate the unknown ones, in parallel, if the run may."""
        wanted = [
            (player, int(amount)) for player, amount in dict.fromkeys(points) if amount not in self._points[player]
        ]
        if self.stated.free:
            for player, amount in wanted:
                oracle, _ = self._task(player, amount)
                self._points[player][amount] = oracle(amount)
        elif wanted and self.may_evaluate:
            self.evaluator.loop.run(Wanted(wanted), self._source, self._show_progress)

    def bounds(self, player: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and the highest possible value, each as [amount from the player's lower limit]."""
        costs = {amount: self.stated.sign * point.value for amount, point in self._points[player].items()}
        low, high = bounds_from(self.problem, player, costs)
        return (low, high) if self.stated.goal == "min" else (0.0 - high, 0.0 - low)  # never -0.0

    def span(self, player: int, amount: int) -> tuple[float, float]:
        """Return one amount's bounds, which are equal if it is known."""
        if amount in self._points[player] and not self.stated.padded:
            value = self._points[player][amount].value
            return value, value
        if not self.problem.lower[player] <= amount <= self.problem.upper[player]:
            return -math.inf, math.inf
        low, high = self.bounds(player)
        place = amount - self.problem.lower[player]
        return float(low[place]), float(high[place])

    def score(self, values: Sequence[float]) -> float:
        """Return the case's objective for one value a player."""
        costs = self.stated.sign * np.asarray(self.problem.weights) * np.asarray(values, dtype=float)
        parts = ((1 - self.problem.max_share, costs.sum()), (self.problem.max_share, costs.max()))
        mixed = sum(share * cost for share, cost in parts if share)  # 0 times an infinite cost is no number
        return self.stated.sign * float(mixed) + 0.0

    def gain(self, before: float, after: float) -> float:
        """Return how much better `after` is, whichever way the goal points."""
        return self.stated.sign * (before - after) + 0.0

    def whole_gains(self, players: Iterable[int]) -> list[float] | None:
        """Return each player's weighted gain from its lower limit to its upper. None if a value stays unknown."""
        ends = [(player, self.problem.lower[player], self.problem.upper[player]) for player in players]
        points = [(player, amount) for player, *amounts in ends for amount in amounts]
        self.fetch(points)
        if any(amount not in self.known(player) for player, amount in points):
            return None
        return [
            self.problem.weights[player] * self.gain(self.known(player)[lower].value, self.known(player)[upper].value)
            for player, lower, upper in ends
        ]

    def equal_shares(self) -> list[int]:
        return starts.uniform(self.problem, self.inputs.settings.solver)

    def study(self, *, driven: bool = False) -> Study:
        """Return a search that starts from all that is known."""
        known_costs = {
            (player, amount): self.stated.sign * point.value
            for player, points in enumerate(self._points)
            for amount, point in points.items()
        }
        options = self.inputs.settings.model_dump(include={"tolerance", "seed", "solver", "recover_shape"})
        problem, start = self._steering()
        options |= {"method": self._method, "start": start, "known": known_costs}
        options["relative_tolerance"] = self.stated.relative_tolerance
        try:
            if driven:
                return Study.driven(problem, deadline=self.evaluator.loop.deadline, **options)
            return Study(problem, **options)
        except InputError as error:
            raise InputError(f"{self.inputs.context.case_file}: {error}") from None

    def _steering(self) -> tuple[Problem, Start]:
        """Return the problem with its estimate, and the start. The kind's own gives way to a whole estimate."""
        estimates = [player.estimate for player in self.stated.players]
        if not any(estimates) and self.stated.is_slow and self._method == "guided":
            estimates = self._own_estimates()  # never beside the user's, which may be in other units
        if not any(estimates):
            return self.problem, self._start
        rough_costs = {
            (player, amount): self.stated.sign * value
            for player, values in enumerate(estimates)
            for amount, value in values.items()
        }
        is_whole = all(values or known for values, known in zip(estimates, self._points, strict=True))
        return replace(self.problem, estimate=rough_costs), None if is_whole else self._start

    def _own_estimates(self) -> list[Mapping[int, float]]:
        """Take the values from before a change of inputs. With nothing to go by, ask the players' rough oracles."""
        players = self.stated.players
        earlier = [self.evaluator.earlier_values(player, self.inputs.settings.kind) for player in players]
        is_serial = self.evaluator.loop.workers.in_process  # workers would idle for longer than the estimate saves
        if any(earlier) or any(self._points) or not (is_serial and self.may_evaluate):
            return earlier
        return [self._rough_values(player) for player in range(len(players))]

    def _rough_values(self, player: int) -> Mapping[int, float]:
        rough_oracle = self.stated.players[player].rough_oracle
        if rough_oracle is None or self.evaluator.loop.must_stop():
            return {}
        self.inputs.context.progress("Estimating", self.names[player])
        return {amount: rough_oracle(amount).value for amount in self.allowed(player)}

    def allowed_gap(self, bound: float, objective: float) -> float:
        """Return the gap that counts as proved, for a result with this bound and objective."""
        tolerance = Tolerance(self.inputs.settings.tolerance, self.stated.relative_tolerance)
        return tolerance.gap(self.stated.sign * bound, self.stated.sign * objective)

    def search(self) -> Solution:
        """Let the engine find the best amounts. It raises an InputError if none fit."""
        loop = self.evaluator.loop
        with closing(self.study(driven=True)) as study:
            if self.may_evaluate:
                loop.run(study, self._source, lambda: self._show_progress(study))
            if self.evaluator.store and self._unsaved:
                self.evaluator.store.correct(self._unsaved)
                self._unsaved.clear()
            return self.solution(study.result(loop.stop_reason))

    def solution(self, result: Result) -> Solution:
        return Solution(
            amounts=list(result.allocation),
            objective=self.stated.sign * result.objective + 0.0,
            bound=self.stated.sign * result.bound + 0.0,
            status="heuristic" if result.status == "optimal" and self._refuted else result.status,
            stop_reason=result.stop_reason,
            solver=result.solver,
            result=result,
        )

    def failure(self) -> str | None:
        """Say which evaluation failed and why, if one did."""
        if self.evaluator.loop.failure is None:
            return None
        (player, amount), error = self.evaluator.loop.failure
        tries = f" {self.stated.retries + 1} times" if self.stated.retries else ""
        cause = self.evaluator.hidden(str(error) or type(error).__name__, foreign=True)
        return f"The evaluation of {self.names[player]} at {amount} failed{tries}: {cause}"

    def _task(self, player: int, amount: int) -> tuple[Any, int]:
        return self.stated.players[player].oracle, amount

    def _record(self, player: int, amount: int, answer: Point) -> float:
        point = Point(oracle_number(answer.value), plain(answer.detail))
        store = self.evaluator.store
        key = self.stated.players[player].key
        if store and key and self.evaluator.keeps:
            entry = (key, amount, point, self.names[player], self.inputs.settings.kind)
            if self.stated.free:  # a commit each would cost far more than the values
                self._unsaved.append(entry)
            else:
                point = store.add(*entry)
        self._points[player][amount] = point
        return self.stated.sign * point.value

    def _recall(self, player: int, amount: int) -> float | None:
        """Look again: another run, or a player with the same inputs, may have found the point since."""
        known = self._points[player]
        key = self.stated.players[player].key
        if self.evaluator.store and key and amount not in known:
            known.update(self.evaluator.store.points(key, amount))
        return self.stated.sign * known[amount].value if amount in known else None

    def _show_progress(self, study: Study | None = None) -> None:
        line = f"{sum(map(len, self._points))} evaluated"
        if study:
            _, bound, objective = study.progress()
            terms = self.stated.terms
            gap = terms.shown(objective - bound)
            line += f", gap {gap:.4g} {terms.unit}" if math.isfinite(gap) else ", gap not bounded yet"
        self.inputs.context.show_count(line)
