"""The commands that start and check a case."""

from pathlib import Path
from typing import Annotated

import typer

from rtalloc.cli import common
from rtalloc.cli.common import CaseArgument, JournalOption, SetOption, StoreOption
from rtalloc.core.kinds import KINDS


def init(
    kind: Annotated[str, typer.Argument(metavar="KIND", help=", ".join(KINDS))],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the case.")],
) -> None:
    """Write a commented case with sample inputs, ready to run."""
    from rtalloc.core.samples import write_sample

    write_sample(kind, folder)
    case = folder / "case.toml"
    next_command = "ask" if kind == "manual" else "run"
    common.say(f"Wrote {case}. Next: rtalloc {next_command} {case}")
    if kind == "vmat":
        common.say(f"{folder / 'goals.toml'} plans an arc from anatomy, with goals on dose.")
        common.say(f"{folder / 'faster.toml'} gives an existing plan's dose in less time.")


def check(
    case: CaseArgument, store: StoreOption = None, journal: JournalOption = None, overrides: SetOption = None
) -> None:
    """Read and validate a case and all of its inputs. Evaluates nothing."""
    from rtalloc.core.check_case import check_case
    from rtalloc.report.text import counted

    with common.warnings_shown(), common.activity() as activity:
        size = check_case(case, common.options(overrides, store=store, journal=journal, progress=activity.step))
    players = counted(size.players, size.terms.player)
    common.say(f"{case} is ready to run: {players} and {counted(size.budget, size.terms.item)}.")
    if size.evaluations is not None:
        common.say(f"It needs at most {size.evaluations} more evaluations, and as a rule far fewer.")
    if size.variants:
        common.say(
            f"Sensitivity: {size.variants} other settings, which need at most {size.variant_evaluations} evaluations."
        )


def schema(name: Annotated[str, typer.Argument(metavar="case|result", help="Which document.")]) -> None:
    """Print the JSON Schema of case files or of result.json."""
    from rtalloc.core import schemas

    common.print_json(schemas.schema(name))
