"""A solve in the background, which pages show as it improves."""

import logging
import secrets
import threading
import time
from typing import Any

from rtalloc.centre.recording.actions import OpenCentre
from rtalloc.core.results import Run
from rtalloc.errors import InputError, OracleError

FIRST_ANSWER_S = 1.0


class Job:
    """A solve on a thread of its own. `run` holds a quick answer with its gap first, and then better ones.

    A what-if stays a draft. A job `to_sign` ends with the tested reasons and every file.
    """

    def __init__(self, centre: OpenCentre, to_sign: bool = False) -> None:
        self.centre = centre
        self.run: Run | None = None
        self.error = ""
        self.activity = "Solving"
        self.version = _new_version()  # it changes when a page would
        self.cancel = threading.Event()
        self.answered = threading.Event()
        self.done = threading.Event()
        self.watched_at = time.monotonic()  # when a page last asked after it
        threading.Thread(target=self._work, args=(centre, to_sign), daemon=True).start()

    def _work(self, centre: OpenCentre, to_sign: bool) -> None:
        run = None
        try:
            run = self._solve(centre, to_sign)
        except (InputError, OracleError) as error:
            self.error = str(error)
        except Exception:
            logging.getLogger(__name__).exception("The solve failed")
            self.error = "The solve failed. The terminal that runs the server says why."
        self.run = run
        self.done.set()  # before the version changes, so that the page which is then fetched is the last
        self._announce()

    def _solve(self, centre: OpenCentre, to_sign: bool) -> Run:
        options: dict[str, Any] = {"cancel": self.cancel, "progress": self._set_activity}
        draft: dict[str, Any] = options | {"analyse": False, "draft": True}
        first = centre.solve(time_limit_s=FIRST_ANSWER_S, **draft)
        is_proved = first.status == "optimal"
        if not to_sign and (is_proved or self.cancel.is_set()):
            return first
        self._show(first)
        if not is_proved:  # from the same start, a search that has ended gives the same timetable again
            centre = centre.starting_from(first)
        if to_sign:
            return centre.solve(self._show, **options)
        return centre.solve(**draft)

    def _set_activity(self, activity: str) -> None:
        self.activity = activity

    def _show(self, run: Run) -> None:
        self.run = run
        self._announce()

    def _announce(self) -> None:
        self.version = _new_version()
        self.answered.set()


def _new_version() -> str:
    return secrets.token_hex(4)
