"""The `command` kind: the user's own program is the oracle."""

from typing import Annotated, Any

from pydantic import Field, field_validator

from rtalloc.adapters.base import Context
from rtalloc.adapters.outside import ListedJob, ListedSettings
from rtalloc.adapters.settings import Count, Positive, portable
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


class CommandJob(ListedJob[CommandSettings]):
    settings_model = CommandSettings
    sample = "command"

    def __init__(self, settings: CommandSettings, context: Context) -> None:
        self._folder = context.case_file.parent.resolve()
        self._arguments = tuple(map(self._mend_path, settings.command))
        super().__init__(settings, context)
        self.retries = settings.retries
        program = self._arguments[0]
        # Not an error: the program may exist on a cluster's nodes alone.
        if "{" not in program and not find_program(program, self._folder):
            self.warn(f"The program '{program}' is not found on this computer. Check `command` in the case file.")
        if not any("{amount}" in part for part in self._arguments):
            self.warn('No argument of `command` holds "{amount}", so every amount gets the same value.')
        if len(self.players) > 1 and not any("{name}" in part for part in self._arguments):
            self.warn('No argument of `command` holds "{name}", so every player gets the same values.')

    def _mend_path(self, argument: str) -> str:
        mended = portable(argument)
        try:
            return mended if mended != argument and (self._folder / mended).is_file() else argument
        except (OSError, ValueError):  # far from being a path
            return argument

    def oracle(self, name: str) -> Command:
        return Command(self._arguments, self._folder, name, self.settings.timeout_s)
