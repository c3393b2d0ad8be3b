"""The commands that start and check a case."""

import shutil
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from rtalloc.adapters import KINDS, job_class
from rtalloc.cli import common
from rtalloc.cli.common import CaseArgument, SetOption, StoreOption
from rtalloc.errors import InputError, suggestion


def init(
    kind: Annotated[str, typer.Argument(metavar="KIND", help=", ".join(KINDS))],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the case.")],
) -> None:
    """Write a commented case with sample inputs, ready to run."""
    with tempfile.TemporaryDirectory() as scratch:
        job_class(kind).write_sample(Path(scratch))
        for entry in sorted(Path(scratch).iterdir()):
            if (folder / entry.name).exists():
                raise InputError(f"{folder / entry.name} exists already, and is left as it is. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for entry in Path(scratch).iterdir():
            shutil.move(entry, folder / entry.name)
    common.say(
        f"Wrote {folder / 'case.toml'}. Next: rtalloc {'ask' if kind == 'manual' else 'run'} {folder / 'case.toml'}"
    )


def check(case: CaseArgument, store: StoreOption = None, overrides: SetOption = None) -> None:
    """Read and validate a case and all of its inputs. Evaluates nothing."""
    from rtalloc.adapters.curves import Curves
    from rtalloc.analysis.sensitivity import evaluations_at_most
    from rtalloc.runs.case import load_job
    from rtalloc.runs.run import open_store
    from rtalloc.runs.variants import load_variants, read_changes

    with common.activity() as progress:
        job = load_job(case, overrides or (), store=store, check_only=True, progress=progress)
        changes = read_changes(case, overrides or (), job.settings)
        with open_store(job, store, create=False) as opened:
            curves = Curves(job, [player.name for player in job.players], opened, None)
            curves.solve()  # with no evaluations: it finds an unknown method, or constraints that nothing meets
            variants = load_variants(curves, changes)
    for player, text in job.warnings:
        common.warn(f"{player}: {text}" if player else text)
    for variant in variants:
        if variant.problem:
            common.warn(f"{variant.label} is not possible: {variant.problem}")
    terms = job.terms
    common.say(f"{case} is ready to run: {len(job.players)} {terms.player}s and {job.budget} {terms.item}s.")
    if job.values != "free":
        common.say(f"It needs at most {len(curves.unknown())} more evaluations, and as a rule far fewer.")
    if variants:
        most = evaluations_at_most(curves, variants)
        common.say(f"Sensitivity: {len(variants)} other settings, which need at most {most} evaluations.")


def schema(name: Annotated[str, typer.Argument(metavar="case|result", help="Which document.")]) -> None:
    """Print the JSON Schema of case files or of result.json."""
    from rtalloc.runs.schemas import SCHEMAS

    if name not in SCHEMAS:
        raise InputError(f"There is no schema '{name}'. {suggestion(name, SCHEMAS)}")
    common.print_json(SCHEMAS[name]())
