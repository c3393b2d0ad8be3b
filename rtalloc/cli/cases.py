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
    from rtalloc.core.cases import write_sample

    write_sample(kind, folder)
    common.say(
        f"Wrote {folder / 'case.toml'}. Next: rtalloc {'ask' if kind == 'manual' else 'run'} {folder / 'case.toml'}"
    )
    if kind == "vmat":
        common.say(f"{folder / 'goals.toml'} plans an arc from anatomy, with goals on dose.")


def check(
    case: CaseArgument, store: StoreOption = None, journal: JournalOption = None, overrides: SetOption = None
) -> None:
    """Read and validate a case and all of its inputs. Evaluates nothing."""
    from rtalloc.core import cases

    with common.activity() as activity:
        found = cases.check(case, common.options(overrides, store=store, journal=journal, progress=activity.step))
    for warning in found["warnings"]:
        common.warn(warning)
    terms = found["terms"]
    common.say(f"{case} is ready to run: {found['players']} {terms.player}s and {found['budget']} {terms.item}s.")
    if found["evaluations"] is not None:
        common.say(f"It needs at most {found['evaluations']} more evaluations, and as a rule far fewer.")
    if count := found["variants"]:
        common.say(
            f"Sensitivity: {count} other settings, which need at most {found['variant_evaluations']} evaluations."
        )


def schema(name: Annotated[str, typer.Argument(metavar="case|result", help="Which document.")]) -> None:
    """Print the JSON Schema of case files or of result.json."""
    from rtalloc.core import cases

    common.print_json(cases.schema(name))
