"""One solve, driven from outside: ask for points, tell their costs, read the result."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np

from rtalloc.engine import starts
from rtalloc.engine.estimate import prepared_estimate
from rtalloc.engine.methods import METHODS
from rtalloc.engine.optimum import Optimiser, Region, infeasibility
from rtalloc.engine.problem import Answer, Problem, is_list, one_of, real_number, value_and_details, whole_number
from rtalloc.engine.result import Result
from rtalloc.engine.state import Point, State, Tolerance
from rtalloc.errors import InputError

_HISTORY_GROWTH = 1.04  # the history gets an entry whenever the evaluations have grown by this factor
_SLACK_SHARE = 0.1  # of the gap: how far from its optimum an integer programme may stop


def _cost(value: Any, what: str) -> float:
    return math.inf if isinstance(value, float | np.floating) and value == math.inf else real_number(value, what)


def _tolerance(absolute: Any, relative: Any) -> Tolerance:
    tolerance = Tolerance(real_number(absolute, "tolerance", 0), real_number(relative, "relative_tolerance", 0))
    if tolerance.relative >= 1:
        raise InputError(f"relative_tolerance is {relative}. Give a share below 1, such as 0.01 for 1%.")
    return tolerance


class Study:
    """The method proposes points. The Study holds the values, checks the proof and sets the status."""

    _is_driven = False

    def __init__(
        self,
        problem: Problem,
        *,
        method: str = "guided",
        tolerance: float = 0.0,
        relative_tolerance: float = 0.0,
        seed: int = 0,
        start: Iterable[int] | Iterable[tuple[int, int]] | None = None,
        known: Mapping[tuple[int, int], Answer] | None = None,
        solver: str = "auto",
        recover_shape: bool = True,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be an rtalloc.Problem, not {problem!r:.60}.")
        self.problem = problem
        self.method = one_of(method, METHODS, "method")
        kind = METHODS[method]
        if kind.needs_driver and not self._is_driven:
            raise InputError(f"Method '{method}' runs its own loop, so it has no ask and tell. Use another, or solve.")
        reason = kind.refusal(problem)
        if reason:
            raise InputError(f"Method '{method}' cannot handle {reason}. Use 'guided', or another exact method.")
        self._state = State(problem, solver, recover_shape, _tolerance(tolerance, relative_tolerance))
        self._details: dict[Point, dict[str, Any]] = {}
        self._state.record(self._read_known({} if known is None else known))
        self._state.estimate = prepared_estimate(self._state)
        self._start, listed = self._read_start(start, solver)
        self._method = kind(self._state, self._start, whole_number(seed, "seed"))
        self._incumbent = self._start  # the last solution on the upper bounds
        self._notes: list[str] = []
        if self._state.has_holes:
            self._avoid_holes()
        self._opening = self._method.opening() if listed is None else listed
        self._queue = deque(self._opening)

        self._history: list[tuple[int, float, float]] = []
        self._proved: np.ndarray | None = None  # an allocation that is proved good enough, evaluated or not
        self._reviewed_at = -1  # evaluations
        self._timed_out = False

    @classmethod
    def driven(cls, problem: Problem, *, deadline: float = math.inf, **options: Any) -> Self:
        """Return a Study whose owner promises to run it in one go and to close it, as NOMAD's thread needs.

        An integer programme that runs past the deadline, on time.monotonic(), is given up, and the study stops.
        """
        study = cls.__new__(cls)
        study._is_driven = True
        cls.__init__(study, problem, **options)
        programme = study._state.region.programme
        if programme:
            programme.deadline = deadline
        return study

    @property
    def evaluations(self) -> int:
        return len(self._state.log)

    @property
    def pending(self) -> set[tuple[int, int]]:
        return set(map(self._public, self._state.pending))

    @property
    def done(self) -> bool:
        """Whether nothing more is needed: the allocation is proved and evaluated, or the method has run its course."""
        state = self._state
        if not self._timed_out:
            with self._noting_timeout():
                self._review()
                if self._proved is not None and state.known[state.players, self._proved].all():
                    return True
                return self._method.finished() and state.known_solution() is not None
        return False

    def ask(self, count: int = 1) -> list[tuple[int, int]]:
        """Return up to `count` (player, amount) to evaluate, and mark them pending.

        The list is empty when the study is done, or when nothing is worth starting until a pending point is told.
        """
        count = whole_number(count, "count")
        points: list[tuple[int, int]] = []
        if not (self.done or self._timed_out):
            with self._noting_timeout():
                while len(points) < count:
                    point = self._next_point()
                    if point is None:
                        break
                    self._state.reserve(point)
                    points.append(self._public(point))
        return points

    def tell(self, player: int, amount: int, cost: Answer) -> None:
        """Record the cost of any point, asked for or not: a number, or a mapping with a `value` and details.

        `inf` means that the player cannot take that amount.
        """
        point = self._point(player, amount)
        value, details = value_and_details(cost)
        cost = _cost(value, f"The cost of {self.problem.names[player]} at {amount}")
        earlier = self._state.told.get(point)
        if earlier is None:
            self._state.record({point: cost})
            if cost == math.inf:
                self._avoid_holes()
        elif not math.isclose(earlier, cost):
            raise InputError(
                f"The cost of {self.problem.names[player]} at {amount} is already known as {earlier}, not {cost}. "
                "To correct a value, start a new Study with the right values as known."
            )
        if details is not None:
            self._details.setdefault(point, details)

    def release(self, player: int, amount: int) -> None:
        """Give up on a pending point, so that it can be asked for again."""
        self._state.release(self._point(player, amount))
        self._queue = deque(self._opening)

    def bounds(self, player: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and the highest possible cost at each of the player's amounts, from lower to upper."""
        return self._state.bounds_with(self._player(player), {})

    def progress(self) -> tuple[int, float, float]:
        """Return the evaluations, and a recent bound and objective, without solving anything."""
        _, bound, objective = self._history[-1] if self._history else (0, -math.inf, math.inf)
        return self.evaluations, bound, objective

    def result(self, stop_reason: str | None = None) -> Result:
        """Return the best allocation so far. Unless the study is done, its status is "stopped"."""
        state = self._state
        if not self._timed_out:
            with self._noting_timeout():
                state.solve_exactly()
                self._review(thorough=True)
                done = self.done
                columns = self._best_columns(done)
                bound = state.lower_solution().value
        if self._timed_out:
            done = False
            if stop_reason in (None, "waiting"):
                stop_reason = "limit"
            columns = min((self._incumbent, self._start), key=state.guarantee)
            bound = self._quick_bound()
        objective = state.guarantee(columns)
        bound = min(bound, objective)
        status = "stopped"
        if done:
            status = "optimal" if state.proves(columns) and not state.contradicted else "heuristic"
        return Result(
            allocation=(state.region.lower + columns).tolist(),
            objective=objective,
            bound=bound,
            evaluations=self.evaluations,
            status=status,
            stop_reason=None if done else stop_reason or "waiting",
            gap=objective - bound,
            method=self.method,
            solver=state.region.solver_used,
            warnings=state.warnings() + self._notes,
            points={self._public(point): state.values[point[0]].get(point[1], math.inf) for point in state.log},
            details={self._public(point): details for point, details in self._details.items()},
            shapes=list(state.shapes),
            cost_ranges=list(state.ranges),
            history=self._history_up_to(bound, objective),
        )

    def _history_up_to(self, bound: float, objective: float) -> list[tuple[int, float, float]]:
        """An entry may have rested on a shape or a range that was refuted later, so none may beat a later one."""
        history = [(self.evaluations, bound, objective)]
        for count, low, high in reversed(self._history):
            later_count, later_low, later_high = history[-1]
            if count < later_count:
                history.append((count, min(low, later_low), max(high, later_high)))
        return history[::-1]

    def close(self) -> None:
        """End NOMAD's thread. The result stays available."""
        self._method.close()

    def _avoid_holes(self) -> None:
        """Move the start off the amounts that are ruled out. Raise an InputError if they leave no allocation."""
        state = self._state
        if not state.allowed[state.players, self._start].all():
            nearest = state.region.nearest(self._start)
            if nearest is None:
                raise infeasibility(self.problem, state.region.solver)
            self._start[:] = nearest  # the method shares it
        self._incumbent = self._start
        self._proved = None
        self._history = []
        if not self._method.exact:
            self._notes.append(f"Method '{self.method}' cannot step over a cost of inf, so 'guided' took over.")
            self._method.close()
            self._method = METHODS["guided"](state, self._start, self._method.seed)

    @contextmanager
    def _noting_timeout(self) -> Iterator[None]:
        try:
            yield
        except TimeoutError:
            self._timed_out = True

    def _quick_bound(self) -> float:
        """Return a bound that needs no integer programme: the last one, or the one without side constraints."""
        state = self._state
        relaxed = Optimiser(Region(replace(self.problem, constraints=()))).solve(state.low)
        assert relaxed is not None
        has_fallen = self.problem.padded or state.warnings()  # the lower bounds may have dropped since
        return max(relaxed.value, -math.inf if has_fallen else self.progress()[1])

    def _next_point(self) -> Point | None:
        state = self._state
        if self._proved is not None:
            return state.first_open(self._proved)
        while self._queue:
            point = self._queue.popleft()
            if state.open[point]:
                return point
        proposal = self._method.propose()
        if proposal is None and not state.pending:
            # Short of a proof, the solution on the lower bounds always holds an unknown point.
            return state.first_open(state.lower_solution().columns)
        return None if proposal is None else (int(proposal[0]), int(proposal[1]))

    def _review(self, thorough: bool = False) -> None:
        """Look for a proof, and extend the history. An integer programme is solved only when it is likely to tell."""
        state = self._state
        if self._reviewed_at == self.evaluations and not thorough:
            return
        self._reviewed_at = self.evaluations
        self._proved = None
        may_end = self._method.stops_at_proof and all(state.values)
        is_cheap = not self.problem.has_side_constraints
        is_due = not self._history or self.evaluations >= _HISTORY_GROWTH * self._history[-1][0]
        if not (may_end or (is_cheap and is_due)):
            return
        if not (is_cheap or thorough):
            self._adjust_slack()
        lower = state.lower_solution()
        has_time = thorough or (is_cheap and not state.pending)
        if has_time or is_due or any(map(state.proves, (lower.columns, self._incumbent))):
            upper = state.upper_solution()
            self._incumbent = self._incumbent if upper is None else upper.columns
        if is_due:
            objective = state.guarantee(self._incumbent)
            entry = self.evaluations, min(lower.value - lower.slack, objective), objective
            self._history = [*(earlier for earlier in self._history if earlier[0] < self.evaluations), entry]
        if not may_end:
            return
        proved = [columns for columns in (self._incumbent, lower.columns) if state.proves(columns)]
        if proved:
            state.solve_exactly()
            known = state.known_solution()
            self._proved = known.columns if known is not None and state.proves(known.columns) else proved[0]

    def _adjust_slack(self) -> None:
        """Let integer programmes stop early while the gap is wide, and solve them exactly when it is about to close."""
        state = self._state

        def gap() -> float:
            lower = state.lower_solution()
            objective = min(map(state.guarantee, (self._incumbent, lower.columns)))
            return objective - lower.value - state.tolerance.gap(lower.value, objective)

        if gap() < 2 * state.lower_solution().slack:
            state.solve_exactly()
        state.region.slack = _SLACK_SHARE * gap() if 0 < gap() < math.inf else 0.0

    def _best_columns(self, done: bool) -> np.ndarray:
        """Return the allocation with the best guarantee. Ties go to evaluated points, then to the start."""
        state = self._state
        candidates = [self._start]
        known = state.known_solution()
        if known is not None:
            candidates.insert(0, state.optimiser().thriftiest(state.known_table(), known).columns)
        if done:
            return candidates[0]
        upper = state.upper_solution()
        if upper is not None:
            candidates.append(state.optimiser().thriftiest(state.upper_table(), upper).columns)
        return min(candidates, key=state.guarantee)

    def _player(self, player: int) -> int:
        if whole_number(player, "player") >= self.problem.players:
            raise InputError(f"There is no player {player}. Players count from 0 to {self.problem.players - 1}.")
        return int(player)

    def _point(self, player: int, amount: int) -> Point:
        problem = self.problem
        player = self._player(player)
        amount = whole_number(amount, "amount")
        if not problem.allows(player, amount):
            allowed = f"{problem.lower[player]} to {problem.upper[player]}"
            gaps = ", with some excluded" if problem.lower[player] <= amount <= problem.upper[player] else ""
            raise InputError(f"{problem.names[player]} cannot get {amount}. Its amounts run from {allowed}{gaps}.")
        return player, amount - problem.lower[player]

    def _public(self, point: Point) -> tuple[int, int]:
        return point[0], point[1] + self.problem.lower[point[0]]

    def _read_known(self, known: Mapping[tuple[int, int], Answer]) -> dict[Point, float]:
        if not isinstance(known, Mapping) or not all(isinstance(key, tuple) and len(key) == 2 for key in known):
            raise InputError("known must be a dict of the form {(player, amount): cost}.")
        costs = {}
        for (player, amount), answer in known.items():
            if self.problem.allows(self._player(player), whole_number(amount, "An amount in known", -math.inf)):
                point = self._point(player, amount)
                value, details = value_and_details(answer)
                costs[point] = _cost(value, f"known[{player}, {amount}]")
                if details is not None:
                    self._details[point] = details
        return costs

    def _read_start(self, start: Any, solver: str) -> tuple[np.ndarray, list[Point] | None]:
        """Return a feasible allocation to start from, and the points to evaluate first if the user listed them."""
        problem = self.problem
        region = self._state.region
        columns = np.array(starts.uniform(problem, solver)) - region.lower
        if self._state.estimate:
            estimated = self._state.optimiser().solve(self._state.estimate.table)
            columns = columns if estimated is None else estimated.columns
        if start is None:
            return columns, None
        entries: list[Any] = []
        if is_list(start):
            entries = [list(entry) if is_list(entry) else entry for entry in start]
            if all(is_list(entry) and len(entry) == 2 for entry in entries):
                return columns, [self._point(*entry) for entry in entries]
        if len(entries) != problem.players:
            raise InputError(
                f"start must give one amount for each of {problem.players} players, or (player, amount) pairs."
            )
        wanted = np.array([self._point(player, amount)[1] for player, amount in enumerate(entries)])
        nearest = region.nearest(wanted)  # a start is a hint, so one that misses the budget is mended
        if nearest is None:
            return columns, None
        return nearest, None
