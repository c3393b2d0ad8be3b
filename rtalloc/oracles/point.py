"""One finished evaluation."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Point:
    value: float  # in the user's terms
    detail: dict[str, Any] = field(default_factory=dict)  # JSON values or arrays; it comes back from the store as JSON
