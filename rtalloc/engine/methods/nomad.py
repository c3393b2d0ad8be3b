"""The NOMAD solver, through PyNomadBBO. It sees only whole allocations, as in the paper."""

import ctypes
import importlib.util
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any

import numpy as np

from rtalloc.engine.knapsack import topped_up
from rtalloc.engine.methods.base import Method
from rtalloc.engine.problem import Problem
from rtalloc.engine.state import Point, State
from rtalloc.errors import InputError

# NOMAD cannot tell when its trials only recombine old points, and would go on for hours.
_IDLE_TRIALS_A_PLAYER, _IDLE_TRIALS_AT_MOST = 30, 1000
_SETTINGS = (
    "BB_OUTPUT_TYPE OBJ EB",
    "BB_INPUT_TYPE * I",
    "DISPLAY_DEGREE 0",
    # Its model and simplex searches take up to 20 times longer a trial here, and end at no better allocations.
    "QUAD_MODEL_SEARCH no",
    "NM_SEARCH no",
    "EVAL_QUEUE_SORT DIR_LAST_SUCCESS",
    "DIRECTION_TYPE ORTHO N+1 NEG",
)
_ONE_RUN = threading.Lock()  # NOMAD keeps its state in globals


class Nomad(Method):
    """Runs NOMAD in a thread, which waits at each trial allocation until its points are known.

    Its path depends only on the seed and on the points that it asks for, so a rerun retraces it.
    """

    exact = False
    needs_driver = True

    def __init__(self, state: State, start: np.ndarray, seed: int) -> None:
        if importlib.util.find_spec("PyNomad") is None:
            raise InputError("Method 'nomad' needs PyNomadBBO: pip install 'rtalloc[nomad]', or use another method.")
        super().__init__(state, start, seed)
        self._free = np.flatnonzero(state.widths > 1)
        self._trial: np.ndarray | None = start  # None once NOMAD has ended
        self._trials: SimpleQueue[np.ndarray | Exception | None] = SimpleQueue()
        self._answers: SimpleQueue[float | None] = SimpleQueue()
        self._thread: threading.Thread | None = None
        self._stopping = False
        self._seen, self._idle_trials = np.zeros_like(state.allowed), 0

    @classmethod
    def refusal(cls, problem: Problem) -> str | None:
        return "excluded amounts" if problem.excluded else None

    def opening(self) -> list[Point]:
        return []

    def propose(self) -> Point | None:
        state = self.state
        if (trial := self._advance()) is None:
            return None
        # Spare workers take the trial's neighbours, where NOMAD polls.
        for step in (0, 1, -1):
            if point := state.first_open(np.clip(trial + step, 0, state.widths - 1)):
                return point
        return None

    def finished(self) -> bool:
        return self._advance() is None

    def close(self) -> None:
        self._stopping = True
        if self._thread is not None:
            with _keeping_ctrl_c():
                self._answers.put(None)
                self._thread.join()

    def _advance(self) -> np.ndarray | None:
        """Answer every trial whose points are known, and return the first that has to wait."""
        state = self.state
        while self._trial is not None and not self._stopping and state.known[state.players, self._trial].all():
            with _keeping_ctrl_c():
                message = self._answer(self._trial) if self._thread else self._launch()
            if isinstance(message, Exception):
                raise InputError(f"NOMAD failed: {message}. Use another method.") from message
            self._trial = message
        return self._trial

    def _answer(self, trial: np.ndarray) -> np.ndarray | Exception | None:
        self._answers.put(self.state.problem.value([self.state.told[point] for point in enumerate(trial.tolist())]))
        return self._trials.get()

    def _launch(self) -> np.ndarray | Exception | None:
        if len(self._free) == 0:
            return None
        if not _ONE_RUN.acquire(blocking=False):
            raise InputError("NOMAD is already running in this process. Run one solve with it at a time.")
        self._thread = threading.Thread(target=self._run, name="nomad", daemon=True)
        self._thread.start()
        return self._trials.get()

    def _run(self) -> None:
        ending, size = None, len(self._free)
        patience = min(_IDLE_TRIALS_A_PLAYER * size, _IDLE_TRIALS_AT_MOST)

        def should_stop(_: Any) -> bool:
            return self._stopping or self._idle_trials > patience

        try:
            import PyNomad

            PyNomad.setCustomMegaIterEndCallback(should_stop)
            PyNomad.setSeed(seed := self.seed % 2**31)  # the setting alone takes effect only in the next run
            settings = [*_SETTINGS, f"SEED {seed}", f"MAX_EVAL {1000 * size}"]
            tops = (self.state.widths[self._free] - 1).tolist()
            PyNomad.optimize(self._blackbox, self.start[self._free].tolist(), [0] * size, tops, settings)
        except Exception as error:  # raised again in the caller's thread
            ending = error
        finally:
            _ONE_RUN.release()
            self._trials.put(ending)

    def _blackbox(self, point: Any) -> int:
        """Give NOMAD a trial's objective, or mark it infeasible without evaluating it. Return 0 to mark it failed."""
        state, region = self.state, self.state.region
        columns = np.zeros_like(self.start)
        columns[self._free] = [round(point.get_coord(index)) for index in range(len(self._free))]
        if not region.at_most:  # NOMAD has no equality constraints, so what it leaves goes to the first with room
            columns = topped_up(columns, state.widths - 1, state.spare)
        self._idle_trials += 1
        if not region.admits(columns, state.spare):
            point.setBBO(b"inf 1")
            return 1
        if not self._seen[state.players, columns].all():
            self._seen[state.players, columns], self._idle_trials = True, 0
        if self._stopping:
            return 0
        self._trials.put(columns)
        if (objective := self._answers.get()) is None:
            return 0
        point.setBBO(f"{objective!r} 0".encode())
        return 1


@contextmanager
def _keeping_ctrl_c() -> Iterator[None]:
    """Put back the handler that NOMAD replaces. The `signal` module can neither see that, nor act in every thread."""
    get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(("PyOS_setsig", ctypes.pythonapi))
    handler = get_handler(signal.SIGINT)
    try:
        yield
    finally:
        set_handler(signal.SIGINT, handler)
