"""The outcome of one check, and helpers to make it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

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


def close(saved: float | None, recomputed: float | None, relative: float = 1e-9, absolute: float = 1e-12) -> bool:
    if saved is None or recomputed is None:
        return saved is recomputed
    return math.isclose(saved, recomputed, rel_tol=relative, abs_tol=absolute)
