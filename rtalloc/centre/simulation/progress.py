"""How far a simulation has come."""

from collections.abc import Callable
from dataclasses import dataclass

BAR_WIDTH = 20


@dataclass
class Progress:
    """Nearly all the time goes into runs that are planned week by week, so those are counted."""

    show: Callable[[str], None]
    runs: int
    begun: int = 0

    def next_run(self, label: str) -> Callable[[float], None]:
        """Return a function that hears how much of that run is done, from 0 to 1."""
        before = self.begun
        self.begun += 1

        def advance(share: float) -> None:
            done = (before + share) / self.runs
            self.show(f"[{'#' * round(BAR_WIDTH * done):-<{BAR_WIDTH}}] {done:.0%} {label}")

        return advance
