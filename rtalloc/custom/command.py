"""The `command` kind: the user's own program is the oracle."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, field_validator

from rtalloc.core.contract import Kind, copy_sample
from rtalloc.core.inputs import Inputs, Source
from rtalloc.core.settings import Count, Positive, portable
from rtalloc.core.statement import Player, Statement
from rtalloc.custom.checks import LISTED
from rtalloc.custom.listed import ListedSettings, budget_statement, describe, load_listed
from rtalloc.notices import warn
from rtalloc.oracles.command import Command, find_program


class CommandSettings(ListedSettings):
    command: Annotated[list[str], Field(min_length=1)]
    """The program and its arguments, with `{name}`, `{amount}` and `{python}` filled in. No shell is used."""
    timeout_s: Positive | None = None
    retries: Annotated[Count, Field(le=100)] = 0

    @field_validator("command", mode="before")
    @classmethod
    def _is_a_list(cls, command: Any) -> Any:
        if isinstance(command, str):
            raise ValueError('no shell is used, so give a list, such as ["python3", "oracle.py", "{name}", "{amount}"]')
        return command


def _load(settings: CommandSettings, source: Source) -> tuple[Player, ...]:
    folder = source.context.case_file.parent.resolve()
    arguments = tuple(_mend_path(folder, argument) for argument in settings.command)
    # Not an error: the program may exist on a cluster's nodes alone.
    if "{" not in arguments[0] and not find_program(arguments[0], folder):
        warn(f"The program '{arguments[0]}' is not found on this computer. Check `command` in the case file.")
    if not any("{amount}" in part for part in arguments):
        warn('No argument of `command` holds "{amount}", so every amount gets the same value.')
    if len(settings.players) > 1 and not any("{name}" in part for part in arguments):
        warn('No argument of `command` holds "{name}", so every player gets the same values.')
    return load_listed(settings, source, lambda name: Command(arguments, folder, name, settings.timeout_s))


def _mend_path(folder: Path, argument: str) -> str:
    """Spell a Windows path with forward slashes, where that names a file."""
    mended = portable(argument)
    try:
        return mended if mended != argument and (folder / mended).is_file() else argument
    except (OSError, ValueError):  # far from being a path
        return argument


def _state(inputs: Inputs[CommandSettings, tuple[Player, ...]]) -> Statement:
    return budget_statement(inputs.settings, inputs.data, values="outside", retries=inputs.settings.retries)


KIND = Kind(
    CommandSettings,
    _load,
    _state,
    describe=describe,
    checks=LISTED,
    sample=partial(copy_sample, "rtalloc.custom.sample", "command"),
)
