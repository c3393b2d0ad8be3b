"""`rtalloc inspect`: one patient's volumes and doses, for comparing with the planning system."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtalloc.cli.common import JsonOption, print_json, say, show, warn

if TYPE_CHECKING:
    from rtalloc.core.inspection import Inspection
    from rtalloc.formats.patient import SourceFile
    from rtalloc.report.blocks import Table

File = str | None


def inspect(
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="One patient's DICOM-RT files, DVH exports or voxels.csv.")
    ],
    photon: Annotated[File, typer.Option(metavar="FILE", help="The photon RT Dose or DVH export.")] = None,
    proton: Annotated[File, typer.Option(metavar="FILE", help="The proton RT Dose or DVH export.")] = None,
    structures: Annotated[File, typer.Option(metavar="FILE", help="The RT Structure Set, among several.")] = None,
    metric: Annotated[
        list[str] | None, typer.Option(metavar="M", help="Also show Dmin, D95%, D0.5cc, DC700cc, V20Gy or the like.")
    ] = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Show this structure or expression in place of all.")
    ] = None,
    encoding: Annotated[File, typer.Option(metavar="NAME", help="The code page of text files, such as cp1250.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Show one patient's structures, with their volumes and their doses as stored."""
    from rtalloc.core.inspection import inspect_patient

    found = inspect_patient(
        folder,
        metric or [],
        only or [],
        photon=_locate(photon, folder),
        proton=_locate(proton, folder),
        structures=_locate(structures, folder),
        encoding=encoding,
    )
    for text in found.warnings:
        warn(text)
    if as_json:
        used = [vars(file) | {"path": str(file.path)} for file in found.files]
        print_json({"structures": found.structures, "files": used, "warnings": found.warnings, "notes": found.notes})
    else:
        _show(found)


def _locate(name: str | None, folder: Path) -> str | None:
    """A shell completes paths from the current folder, so take those too."""
    if not name:
        return name
    file = Path(name) if Path(name).is_file() else Path(name.partition("#")[0])  # FILE#PLAN picks one of its plans
    if file.is_file() and not (folder / file).is_file():
        return str(Path.cwd() / name)
    return name


def _show(found: "Inspection") -> None:
    show(_tables(found))
    for role in dict.fromkeys(file.role for file in found.files):
        say(_files_line(role, [file for file in found.files if file.role == role]))
    for text in found.notes:
        say(text)


def _tables(found: "Inspection") -> "list[Table]":
    """Return a table for each modality that has a dose, or else one of the volumes."""
    from rtalloc.report.blocks import Column, Table

    rows = found.structures
    has_tiny = any(0 < (row["volume_cc"] or 0) < 0.1 for row in rows)
    columns = [Column(label="Structure"), Column(label="Volume", unit="cc", digits=4 if has_tiny else 2)]
    dose_columns = [
        Column(label="Covered", unit="%"),
        Column(label="Mean", unit="Gy", digits=2),
        Column(label="Max", unit="Gy", digits=2),
        *(Column(label=metric.text, unit=metric.value_unit, digits=2) for metric in found.metrics),
    ]
    metrics = [metric.text for metric in found.metrics]
    tables = []
    for modality in ("photon", "proton"):
        if any(row[modality] for row in rows):
            title = f"{modality.title()} dose, as stored"
            cells = [[row["name"], row["volume_cc"], *_dose_cells(row, modality, metrics)] for row in rows]
            tables.append(Table(title=title, columns=columns + dose_columns, rows=cells))
    volumes = [[row["name"], row["volume_cc"]] for row in rows]
    return tables or [Table(title="Structures (no dose)", columns=columns, rows=volumes)]


def _files_line(role: str, files: "list[SourceFile]") -> str:
    first, *more = files
    line = f"{role[0].upper()}{role[1:]}: {first.path.name}"
    if more:
        line += f" and {len(more)} more"
    facts = [first.label, first.date, first.approval, first.fractions and f"{first.fractions} fraction(s)"]
    known = ", ".join(str(fact) for fact in facts if fact)
    return f"{line} ({known})" if known else line


def _dose_cells(row: dict[str, Any], modality: str, metrics: list[str]) -> list[float]:
    dose = row[modality]
    if not dose:
        return [math.nan] * (3 + len(metrics))
    return [100 * row["covered"], dose["mean_gy"], dose["max_gy"], *(dose["metrics"][text] for text in metrics)]
