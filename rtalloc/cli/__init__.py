"""The `rtalloc` command. Its modules import numerical libraries only inside a command, so that --help is quick."""

import functools
import gc
import io
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from rtalloc._version import __version__
from rtalloc.cli import by_hand, cases, data, inspect, journal, models, results, run, simulate, store
from rtalloc.cli.common import note, warnings_shown
from rtalloc.errors import InputError, OracleError


def _explained(command: Callable[..., None]) -> Callable[..., None]:
    """Print any warning that the command leaves, and turn the errors that a user can mend into an exit status."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        try:
            with warnings_shown():
                command(**arguments)
        except OracleError as error:
            _fail(str(error), status=1)
        except BrokenPipeError:
            raise  # Typer ends quietly on this
        except (InputError, OSError) as error:
            _fail(str(error), status=2)
        except MemoryError:
            _fail("There is not enough memory for this input. Check its size, or use fewer workers.", status=2)

    return wrapper


def _fail(message: str, status: int) -> NoReturn:
    note(f"Error: {message}", "red")
    raise typer.Exit(status)


def _group(summary: str, commands: Sequence[Callable[..., None]]) -> typer.Typer:
    group = typer.Typer(
        help=summary, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    for command in commands:
        # `tell` takes negative numbers, which look like options.
        settings = {"ignore_unknown_options": command is by_hand.tell, "help_option_names": ["--help", "-h"]}
        group.command(command.__name__.rstrip("_"), context_settings=settings)(_explained(command))
    return group


_COMMANDS: list[Callable[..., None]] = [  # in the order of --help
    run.demo,
    cases.init,
    cases.check,
    inspect.inspect,
    models.models,
    run.run,
    by_hand.ask,
    by_hand.tell,
    journal.record,
    journal.whatif,
    journal.log,
    journal.serve,
    results.verify,
    results.report,
    results.diff,
    simulate.simulate,
    cases.schema,
]
_STORE_COMMANDS: list[Callable[..., None]] = [store.list_, store.export, store.forget, store.prune]

app = _group(
    "Share out proton slots or arc time with few evaluations, and prove the result. Start with `rtalloc demo`.",
    _COMMANDS,
)
app.command("roll", hidden=True, context_settings={"ignore_unknown_options": True})(_explained(journal.roll))
app.add_typer(_group("List, export or forget stored points, or prune the cache.", _STORE_COMMANDS), name="store")
app.add_typer(_group("Get public data.", [data.fetch]), name="data")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"rtalloc {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def _reserve_standard_output() -> None:
    """Keep it for our own text: compiled solvers and workers print there too, which would spoil --json."""
    ours = os.dup(1)
    with Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    sys.stdout = os.fdopen(ours, "w", buffering=1, encoding=sys.stdout.encoding)


def main() -> None:
    if sys.stdout and not sys.stdout.isatty():
        _reserve_standard_output()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a Windows code page lacks α and many names' letters
    # Imports and compilation make millions of objects that last. Python would search them for cycles again and again.
    gc.set_threshold(100_000, 20)
    try:
        app(prog_name="rtalloc")
    finally:
        gc.freeze()  # and once more on exit
