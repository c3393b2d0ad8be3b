"""The one loop: propose points, evaluate them, record them, repeat."""

import math
import numbers
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from types import FrameType
from typing import Any, Protocol

from rtalloc.engine.problem import Answer, value_and_details
from rtalloc.errors import InputError

Key = tuple[int, int]  # player, amount

_POLL_S = 0.1  # how soon a stop is noticed while workers are busy
_WORKER_DEATHS = 3  # a point whose worker dies more often is taken to be the cause
_SAME_SIGNAL_S = 1.0  # `timeout` and launchers deliver one signal twice: to the process, and to its group


class Workers(Protocol):
    """Where evaluations run."""

    in_process: bool  # `submit` evaluates on the spot

    @property
    def capacity(self) -> int:
        """How many points can run at once: 0 once the workers are lost for good."""

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]: ...

    def abandon(self, futures: list[Future[Any]]) -> None:
        """Give up evaluations in flight, and end them where that is possible."""


class Proposer(Protocol):
    """A Study, or anything else that wants points."""

    @property
    def done(self) -> bool: ...

    def ask(self, count: int) -> list[Key]: ...

    def tell(self, player: int, amount: int, cost: Answer) -> None: ...

    def release(self, player: int, amount: int) -> None: ...


class Wanted:
    """Proposes a fixed list of points."""

    def __init__(self, points: list[Key]) -> None:
        self._waiting, self._missing = points, len(points)

    @property
    def done(self) -> bool:
        return not self._missing

    def ask(self, count: int) -> list[Key]:
        asked, self._waiting = self._waiting[:count], self._waiting[count:]
        return asked

    def tell(self, player: int, amount: int, cost: Answer) -> None:
        self._missing -= 1

    def release(self, player: int, amount: int) -> None:
        """The loop has stopped, and the point stays unknown."""


def oracle_number(value: Any, or_inf: bool = False) -> float:
    """Return an oracle's finite value as a float, or raise a ValueError that says what came instead."""
    value = value.item() if getattr(value, "shape", None) == () else value
    with suppress(OverflowError):
        if (
            isinstance(value, numbers.Real)
            and not isinstance(value, bool)
            and (math.isfinite(value) or (or_inf and value == math.inf))
        ):
            return float(value)
    raise ValueError(f"it gave {value!r:.80}, which is not a finite number")


def oracle_answer(answer: Any) -> Answer:
    """Return a cost function's number, which may be `inf`, or its mapping with that as `value`. Else as above."""
    value, details = value_and_details(answer)
    if isinstance(value, Mapping):
        raise ValueError(f"it gave {answer!r:.80}, which has no number under the key 'value'")
    number = oracle_number(value, or_inf=True)
    return number if details is None else {"value": number, **details}


@dataclass(frozen=True)
class Source:
    """Where costs come from."""

    task: Callable[[int, int], tuple[Any, ...]]  # the function and arguments that a worker runs for a point
    record: Callable[[int, int, Any], Answer]  # keeps a worker's answer and returns its cost; ValueError if it is none
    recall: Callable[[int, int], Answer | None] = lambda player, amount: None  # a cost that needs no evaluation
    retries: int = 0
    observe: Callable[[int, int, float], object] = lambda player, amount, cost: None  # after each evaluation


@dataclass
class Loop:
    """Evaluates what proposers ask for. Its limits and its stop hold across all the proposers that it drives."""

    workers: Workers
    max_evaluations: int | None = None
    deadline: float = math.inf  # on time.monotonic()
    cancel: threading.Event = field(default_factory=threading.Event)  # set by a signal, or from another thread

    computed: int = 0
    stop_reason: str | None = None
    failure: tuple[Key, BaseException] | None = None
    _running: dict[Future[Any], Key] = field(default_factory=dict)
    _faults: Counter[tuple[Key, bool]] = field(default_factory=Counter)
    _calls: int = 0
    _interruptible: bool = False
    _signalled_at: float = math.inf

    def must_stop(self) -> bool:
        """Whether a signal has come or the time is up. Slow work outside `run` asks this too."""
        if self.cancel.is_set():
            self.stop_reason = "interrupt"
        late = time.monotonic() >= self.deadline
        if late:
            self.stop_reason = self.stop_reason or "limit"
        return late or self.stop_reason == "interrupt"

    def run(self, proposer: Proposer, source: Source, progress: Callable[[], None] = lambda: None) -> None:
        """Return when the proposer is done, or with `stop_reason` set."""
        self._proposer, self._source, self._progress = proposer, source, progress
        self._faults.clear()
        with self.signals_as_stop():
            try:
                while self._step():
                    self._progress()
            except KeyboardInterrupt:
                self.stop_reason = "interrupt"
            finally:
                self._wind_down()

    def _step(self) -> bool:
        if self._proposer.done or self.must_stop():
            return False
        # After a failure nothing new starts, but the work in flight is still worth having.
        capacity = max(1, self.workers.capacity)
        asked = self._start_more(capacity) if self.failure is None else 0
        if not self._running:
            if not asked and not self._proposer.done and not self.must_stop():
                self.stop_reason = self.stop_reason or ("limit" if self._allowance() <= 0 else "waiting")
            return asked > 0
        while not (finished := wait(self._running, _POLL_S, FIRST_COMPLETED).done):
            if not self.workers.capacity:
                error = RuntimeError("the cluster has no worker left. This point may have killed them. Start new ones.")
                self.stop_reason = self.stop_reason or "oracle-failed"
                self.failure = self.failure or (next(iter(self._running.values())), error)
                return False
            if self.must_stop() or (self.failure is None and self.workers.capacity > capacity):  # workers have joined
                break
            self._progress()
        for future in [future for future in self._running if future in finished]:
            self._collect(future)
        return True

    def _allowance(self) -> float:
        return math.inf if self.max_evaluations is None else self.max_evaluations - self._calls

    def _start_more(self, capacity: int) -> int:
        """Start each point as soon as it is chosen, so that it runs while the next one is."""
        free = int(min(capacity - len(self._running), self._allowance()))
        for asked in range(free):
            if not (points := self._proposer.ask(1)):
                return asked
            if (cost := self._source.recall(*points[0])) is not None:
                self._proposer.tell(*points[0], cost)
            else:
                self._submit(points[0])
        return max(free, 0)

    def _submit(self, point: Key) -> None:
        self._calls += 1
        try:
            self._interruptible = self.workers.in_process
            if self.stop_reason == "interrupt":  # it came while the point was being chosen
                raise KeyboardInterrupt
            self._running[self.workers.submit(*self._source.task(*point))] = point
        finally:
            self._interruptible = False

    def _collect(self, future: Future[Any]) -> None:
        point = self._running.pop(future)
        try:
            answer = future.result()
        except CancelledError:
            return self._fail(point, RuntimeError("it was cancelled. Check that the cluster or executor still runs."))
        except Exception as error:  # whatever the oracle raised, or its worker's death
            return self._fail(point, error)
        except SystemExit as error:
            return self._fail(point, RuntimeError(f"it called exit({error})"))
        try:
            cost = self._source.record(*point, answer)
        except InputError:
            raise  # the store's fault, not the oracle's
        except ValueError as error:
            return self._fail(point, error)
        self.computed += 1
        self._proposer.tell(*point, cost)
        self._source.observe(*point, value_and_details(cost)[0])
        return None

    def _fail(self, point: Key, error: Exception) -> None:
        died = isinstance(error, BrokenExecutor)
        self._faults[point, died] += 1
        tries_left = self._faults[point, died] <= (_WORKER_DEATHS if died else self._source.retries)
        if type(error).__name__ == "KilledWorker":  # Dask has tried it on several workers already
            tries_left, error = False, RuntimeError("each worker that tried it died. Check the memory that it needs.")
        if self.stop_reason is None and tries_left and self._allowance() > 0:
            self._submit(point)
            return
        self._proposer.release(*point)
        if self.stop_reason is None:
            self.stop_reason, self.failure = "oracle-failed", (point, error)

    def _wind_down(self) -> None:
        try:
            for future in [future for future in self._running if future.done() and not future.cancelled()]:
                if future.exception() is None:
                    self._collect(future)
        finally:
            running, self._running = self._running, {}
            if running:
                self.workers.abandon(list(running))
        for point in running.values():
            self._proposer.release(*point)

    @contextmanager
    def signals_as_stop(self) -> Iterator[None]:
        """Let Ctrl-C and SIGTERM break into an evaluation, but never into the recording of one.

        A second one, some time later, breaks into anything.
        """

        def stop(number: int, frame: FrameType | None) -> None:
            self.stop_reason, self._signalled_at = "interrupt", min(self._signalled_at, time.monotonic())
            self.cancel.set()
            if self._interruptible or time.monotonic() > self._signalled_at + _SAME_SIGNAL_S:
                self._interruptible = False  # the evaluation now cleans up
                raise KeyboardInterrupt

        signals = [signal.SIGINT, signal.SIGTERM]
        if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # which is how nohup works
            signals.append(signal.SIGHUP)
        main = threading.current_thread() is threading.main_thread()
        earlier = {number: signal.signal(number, stop) for number in signals if main}
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, handler or signal.SIG_DFL)
