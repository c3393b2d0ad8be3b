"""The checks that a kind brings, the outcome of one, and helpers to make it."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

from rtalloc.core.records.saved import Saved

SHOWN_DIFFERENCES = 10


@dataclass(frozen=True)
class Check:
    """`detail` says what differs, or what is taken on trust, or why the check was skipped."""

    subject: str
    status: Literal["passed", "failed", "trusted", "skipped"]
    detail: str = ""


def compared(subject: str, differences: Iterable[str]) -> Check:
    """Pass if there is no difference. Each is a sentence that names the player, the saved and the recomputed value."""
    found = list(differences)
    lines = found[:SHOWN_DIFFERENCES]
    if len(found) > len(lines):
        lines.append(f"And {len(found) - len(lines)} more.")
    return Check(subject, "failed" if found else "passed", "\n".join(lines))


def trusted(subject: str, detail: str) -> Check:
    return Check(subject, "trusted", detail)


def skipped(subject: str, reason: str) -> Check:
    return Check(subject, "skipped", reason)


def _on_trust(saved: Saved) -> Iterator[Check]:
    yield trusted("The evaluations", "They came from your own oracle or were told, and are not computed again.")


@dataclass(frozen=True)
class Checks:
    """A kind's part of `verify`. `saved.case.settings` has today's default for a key that an older result lacks."""

    values: Callable[[Saved], Iterable[Check]] = _on_trust  # recomputes what was saved, from the inputs
    # What these settings make of `goal`, `spend`, `padded`, `calendar` and `budget`, and of a player's `value_range`.
    problem: Callable[[dict[str, Any]], dict[str, Any]] = lambda settings: {}
    gives_back: bool = False  # a share may use fewer items than the point that it is valued by
    # With a calendar: the least objective on these costs, one array a player from its lower limit. May raise TooLarge.
    least_objective: Callable[[Saved, list[Any]], float] | None = None
    alone: Callable[[Saved], Iterable[Check]] = lambda saved: ()  # needs the result folder only, and no input


def close(saved: float | None, recomputed: float | None, relative: float = 1e-9, absolute: float = 1e-12) -> bool:
    if saved is None or recomputed is None:
        return saved is recomputed
    return math.isclose(saved, recomputed, rel_tol=relative, abs_tol=absolute)
