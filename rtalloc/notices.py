"""The one way to warn. Any code calls `warn`, and whoever presents the outcome gathers the warnings."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, get_args

from pydantic import BaseModel, ConfigDict

# harm: could harm a patient. high: can change the decision. medium: to be checked. low: good to know.
Severity = Literal["harm", "high", "medium", "low"]
SEVERITIES: tuple[Severity, ...] = get_args(Severity)


class Notice(BaseModel):
    """A warning. Reports put the player's name before the text, and make one concern of those of a kind."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    text: str
    player: str | None = None  # the real name: a pseudonym replaces it when the result is saved
    severity: Severity = "medium"
    topic: str = ""  # a concern with this topic takes its place on the first screen
    summary: str = ""  # what all of its kind say, to stand before the names, such as "Courses end late"
    link: str = ""  # the title of the section that has the player's row

    def __str__(self) -> str:
        return f"{self.player}: {self.text}" if self.player else self.text


_gathering: ContextVar[tuple[list[Notice], set[Notice]] | None] = ContextVar("notices", default=None)


def warn(
    text: str,
    player: str | None = None,
    severity: Severity = "medium",
    topic: str = "",
    summary: str = "",
    link: str = "",
) -> None:
    """Add a notice to the innermost `gathered` block. Outside any, it is a Python warning.

    Warnings are of one kind if they share a summary or a topic, or differ only in figures and quoted names.
    """
    warn_again([Notice(text=text, player=player, severity=severity, topic=topic, summary=summary, link=link)])


def warn_again(notices: Iterable[Notice], player: str | None = None) -> None:
    """Pass on notices that were gathered earlier, as about `player` if one is given."""
    gathering = _gathering.get()
    for notice in notices:
        if player is not None:
            notice = notice.model_copy(update={"player": player})
        if gathering is None:
            warnings.warn(str(notice), stacklevel=3)
            continue
        in_order, seen = gathering
        if notice not in seen:
            in_order.append(notice)
            seen.add(notice)


@contextmanager
def gathered() -> Iterator[list[Notice]]:
    """Gather this thread's notices inside the block, each once. An outer block does not get them."""
    notices: list[Notice] = []
    token = _gathering.set((notices, set()))
    try:
        yield notices
    finally:
        _gathering.reset(token)
