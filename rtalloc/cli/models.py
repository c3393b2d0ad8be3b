"""`rtalloc models`: the complication models, and what each needs in the roster."""

from typing import Annotated, Any

import typer

from rtalloc.cli.common import JsonOption, print_json, say, show
from rtalloc.errors import InputError


def models(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[MODEL]...", help="Show these in full: shipped names, or your files.")
    ] = None,
    toml: Annotated[bool, typer.Option("--toml", help="Print one model's file, to start your own from.")] = False,
    as_json: JsonOption = False,
) -> None:
    """List the complication models and their inputs, or check a model file."""
    from rtalloc.ntcp.catalogue import describe_models, model_text

    if toml:
        if not names or len(names) > 1:
            raise InputError("--toml prints one model. Name it, as in `rtalloc models xerostomia_2 --toml`.")
        print(model_text(names[0]), end="")
    elif as_json:
        print_json({"models": describe_models(names or ())})
    elif names:
        for model in describe_models(names):
            _in_full(model)
    else:
        for model in describe_models():
            _in_brief(model)
        say("Every coefficient was read from a secondary source. `rtalloc models NAME` shows it, and each column.")


def _heading(model: dict[str, Any]) -> str:
    threshold = "" if model["threshold_points"] is None else f", threshold {model['threshold_points']:g} points"
    return f"{model['name']}: {model['title']} ({model['form'].replace('lkb', 'LKB')}{threshold})"


def _in_brief(model: dict[str, Any]) -> None:
    organs: dict[str, list[str]] = {}
    for dose in model["doses"]:
        organs.setdefault(dose["dose"], []).append(dose["organ"])
    say(_heading(model))
    for measure, listed in organs.items():
        say(f"  Doses: {', '.join(listed)}: {measure}")
    say(f"  Columns: {', '.join(model['columns']) or 'none'}\n")


def _in_full(model: dict[str, Any]) -> None:
    from rtalloc.report.blocks import Column, Table

    rows: list[list[Any]] = [
        [column, "; ".join(level.replace("|", ", ") for level in accepted)]
        for column, accepted in model["columns"].items()
    ]
    rows += [
        [", ".join(dose["columns"]), f"Gy: {dose['dose']}. Or, from a folder: {', '.join(dose['structures'])}"]
        for dose in model["doses"]
    ]
    show([Table(title=_heading(model), columns=[Column(label="Roster column"), Column(label="Takes")], rows=rows)])
    say(f"Source: {model['source']}")
    for check in model["check"]:
        inputs = [f"{organ} {dose_gy:g} Gy" for organ, dose_gy in check["dose_gy"].items()]
        inputs += [f"{column} {cell}" for column, cell in check["patient"].items()]
        say(f"Check value reproduced: {100 * check['ntcp']:g}% for {', '.join(inputs)}.")
