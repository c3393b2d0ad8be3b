"""What the benchmarks share: a CPU clock, and Markdown tables."""

import time
from collections.abc import Callable
from typing import Any


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Return the function's result, and the CPU seconds that it took."""
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))
