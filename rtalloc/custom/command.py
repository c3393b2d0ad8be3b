"""The `command` kind: the user's own program is the oracle."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, field_validator

from rtalloc.core.contract import Description, Kind, Solved, WhatIf, copy_sample
from rtalloc.core.inputs import Context, Inputs, Source
from rtalloc.core.settings import CasePath, Count, Positive, portable
from rtalloc.core.statement import Player, Statement
from rtalloc.custom.checks import LISTED
from rtalloc.custom.listed import ListedPlayer, ListedSettings, budget_statement, describe, load_listed
from rtalloc.custom.named_files import matching, named_files
from rtalloc.errors import InputError
from rtalloc.formats.files import content_key, file_sha256, path_from
from rtalloc.formats.spelling import spell_some
from rtalloc.notices import warn
from rtalloc.oracles.command import Command, fill_in, find_program

_NAMED = "named in the command"  # a role in the audit trail


class CommandSettings(ListedSettings):
    command: Annotated[list[str], Field(min_length=1)]
    """The program and its arguments, with `{name}`, `{amount}` and `{python}` filled in. No shell is used."""
    independent_of: list[CasePath] = []
    """Files that `command` names but the values do not depend on, such as those that it writes."""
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
        raise InputError(
            f'{source.context.case_file}, command: no argument holds "{{amount}}", so every amount would get the same '
            "value. Add it where the program takes the amount."
        )
    if len(settings.players) > 1 and not any("{name}" in part for part in arguments):
        warn('No argument of `command` holds "{name}", so every player gets the same values.')
    players = load_listed(settings, source, lambda name: Command(arguments, folder, name, settings.timeout_s))
    keyed = []
    for player, listed in zip(players, settings.players, strict=True):
        files = _unlisted_files(settings, listed, source.context)
        if files or settings.independent_of:
            hashes = [source.enter(file, _NAMED).sha256 for file in files]
            player = replace(player, key=_key(player.key, hashes), former_key=player.key)
        keyed.append(player)
    return tuple(keyed)


def _key(former_key: str, hashes: list[str]) -> str:
    return content_key("command", 2, former_key, hashes)


def _unlisted_files(settings: CommandSettings, listed: ListedPlayer, context: Context) -> list[Path]:
    """Those that the command names, less those that the case lists one way or the other."""
    folder = context.case_file.parent.resolve()
    arguments = [_mend_path(folder, argument) for argument in settings.command]
    paths = (*settings.depends_on, *listed.depends_on, *settings.independent_of)
    known = [context.path(fill_in(path, name=listed.name)).resolve() for path in paths]
    known += [file.resolve() for path in settings.independent_of for file in matching(path, folder, listed.name)]
    files = named_files(arguments, folder, listed.name)
    return [file for file in files if not any(map(file.resolve().is_relative_to, known))]


def _mend_path(folder: Path, argument: str) -> str:
    """Spell a Windows path with forward slashes, where that names a file."""
    mended = portable(argument)
    try:
        return mended if mended != argument and (folder / mended).is_file() else argument
    except (OSError, ValueError):  # far from being a path
        return argument


def _state(inputs: Inputs[CommandSettings, tuple[Player, ...]]) -> Statement:
    return budget_statement(
        inputs.settings, inputs.data, values="outside", is_slow=True, retries=inputs.settings.retries
    )


def _describe(solved: Solved[CommandSettings, tuple[Player, ...]], what_if: WhatIf | None) -> Description:
    _set_aside_if_files_changed(solved)
    return describe(solved, what_if)


def _set_aside_if_files_changed(solved: Solved[CommandSettings, tuple[Player, ...]]) -> None:
    """A file that changed during the run was edited, or is an output. The points then wait for `independent_of`."""
    inputs = solved.inputs
    context = inputs.context
    evaluator = solved.curves.evaluator
    at_start = {context.path(file.path).resolve(): file.sha256 for file in inputs.files if file.role == _NAMED}
    hash_now = cache(file_sha256)
    changed: set[str] = set()
    for player, listed in zip(inputs.data, inputs.settings.players, strict=True):
        files = _unlisted_files(inputs.settings, listed, context)
        kept = [file for file in files if at_start.get(file.resolve()) == hash_now(file)]
        changed.update(path_from(context.case_file.parent.resolve(), file) for file in files if file not in kept)
        if kept != files and evaluator.store and evaluator.keeps:
            evaluator.store.move(player.key, _key(player.former_key or player.key, list(map(hash_now, kept))))
    if changed:
        warn(
            f"{spell_some(sorted(changed))} changed during this run, so the next one computes its values anew. "
            "If the command writes that, list it under `independent_of`, and they are kept.",
            severity="high",
        )


KIND = Kind(
    CommandSettings,
    _load,
    _state,
    describe=_describe,
    checks=LISTED,
    sample=partial(copy_sample, "rtalloc.custom.sample", "command"),
)
