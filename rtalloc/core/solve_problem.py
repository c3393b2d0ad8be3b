"""`rtalloc.solve`: the engine's loop, joined to workers and the store."""

import math
import numbers
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace

from rtalloc.engine.loop import Key, Loop, Source, oracle_answer
from rtalloc.engine.problem import Answer, Cost, Problem, value_and_details
from rtalloc.engine.result import Result
from rtalloc.engine.study import Study
from rtalloc.errors import InputError, OracleError
from rtalloc.oracles.cached import CachedCost
from rtalloc.oracles.workers import open_workers


def solve(
    problem: Problem,
    method: str = "guided",
    *,
    max_evaluations: int | None = None,
    time_limit_s: float | None = None,
    tolerance: float = 0.0,
    relative_tolerance: float = 0.0,
    seed: int = 0,
    start: Sequence[int] | Sequence[tuple[int, int]] | None = None,
    known: Mapping[tuple[int, int], Answer] | None = None,
    solver: str = "auto",
    recover_shape: bool = True,
    workers: int = 1,
    executor: Executor | None = None,
    callback: Callable[[int, int, float], object] | None = None,
) -> Result:
    """Find the best allocation with as few calls of `problem.cost` as the method can.

    A cost is a number, or a mapping with a `value`, whose other entries go to `Result.details`. A cost of `inf` means
    that the player cannot take that amount. `callback(player, amount, cost)` is called in this thread after each
    evaluation. A limit, Ctrl-C or SIGTERM gives a `stopped` result with a valid bound. A cost that raises, or returns
    no number, raises an OracleError that holds such a result.

    >>> import math, rtalloc
    >>> def cost(player, amount):
    ...     return math.inf if (player, amount) == (1, 3) else (4, 12)[player] / (1 + amount)
    >>> seen = []
    >>> result = rtalloc.solve(rtalloc.Problem(cost, upper=[4, 4], budget=4), callback=lambda *told: seen.append(told))
    >>> result.allocation, len(seen) == result.evaluations
    ([2, 2], True)
    """
    if not isinstance(problem, Problem) or not callable(problem.cost):
        raise InputError("solve takes an rtalloc.Problem with a cost function. Without one, use rtalloc.Study.")
    require_limits(max_evaluations, time_limit_s)
    deadline = time.monotonic() + (math.inf if time_limit_s is None else time_limit_s)

    source = _source_of(problem.cost)
    # The Study refuses any other `known`.
    if isinstance(problem.cost, CachedCost) and (known is None or isinstance(known, Mapping)):
        known = _with_stored(known or {}, problem.cost.stored(problem.players))
    if callback is not None:
        if not callable(callback):
            raise InputError(f"callback is {callback!r:.60}. Give a function of (player, amount, cost), or None.")
        source = replace(source, observe=callback)
    study = Study.driven(
        problem,
        method=method,
        tolerance=tolerance,
        relative_tolerance=relative_tolerance,
        seed=seed,
        start=start,
        known=known,
        solver=solver,
        recover_shape=recover_shape,
        deadline=deadline,
    )
    with closing(study), open_workers(workers, executor) as pool:
        loop = Loop(pool, max_evaluations, deadline)
        loop.run(study, source)
        result = study.result(loop.stop_reason)
    if loop.failure:
        (player, amount), error = loop.failure
        raise OracleError(f"The evaluation of player {player} at {amount} failed: {error!s:.2000}", result) from error
    return result


def _with_stored(known: Mapping[Key, Answer], stored: dict[Key, Answer]) -> dict[Key, Answer]:
    """The user's costs come first, but one that only repeats a stored value keeps that point's details."""
    merged = dict(stored)
    for point, answer in known.items():
        stored_value, _ = value_and_details(stored.get(point))
        if not (isinstance(answer, numbers.Real) and answer == stored_value):
            merged[point] = answer
    return merged


def _source_of(cost: Cost) -> Source:
    if isinstance(cost, CachedCost):  # only this process writes to the store, so workers need no access to it
        return Source(task=lambda player, amount: (cost.cost, player, amount), record=cost.record, recall=cost.recall)
    return Source(
        task=lambda player, amount: (cost, player, amount),
        record=lambda player, amount, answer: oracle_answer(answer),
    )


def require_limits(max_evaluations: int | None, time_limit_s: float | None) -> None:
    if max_evaluations is not None and not (isinstance(max_evaluations, numbers.Integral) and max_evaluations >= 0):
        raise InputError(f"max_evaluations is {max_evaluations!r}. Give a whole number from 0, or None.")
    if time_limit_s is not None and not (isinstance(time_limit_s, numbers.Real) and time_limit_s >= 0):
        raise InputError(f"time_limit_s is {time_limit_s!r}. Give seconds from 0, or None.")
