"""`rtalloc inspect`: one patient's volumes and doses, for comparing with the planning system."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtalloc.cli.common import JsonOption, print_json, say, show, warn

if TYPE_CHECKING:
    from rtalloc.core.inspection import Inspection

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

    files = {"photon": photon, "proton": proton, "structures": structures}
    located = {key: _locate(name, folder) for key, name in files.items()}
    found = inspect_patient(folder, metric or [], only or [], **located, encoding=encoding)
    for text in found.warnings:
        warn(text)
    if as_json:
        used = [vars(file) | {"path": str(file.path)} for file in found.files]
        print_json({"structures": found.structures, "files": used, "warnings": found.warnings, "notes": found.notes})
    else:
        _show(found)


def _locate(name: str | None, folder: Path) -> str | None:
    """A shell completes paths from the current folder, so take those too."""
    file = Path(name.partition("#")[0] if name and not Path(name).is_file() else name or "")
    return str(Path.cwd() / name) if name and file.is_file() and not (folder / file).is_file() else name


def _show(found: "Inspection") -> None:
    from rtalloc.report.blocks import Column, Table

    rows, metrics = found.structures, found.metrics
    tiny = any(0 < (row["volume_cc"] or 0) < 0.1 for row in rows)
    columns = [Column(label="Structure"), Column(label="Volume", unit="cc", digits=4 if tiny else 2)]
    dose_columns = [Column(label="Covered", unit="%")]
    dose_columns += [Column(label=label, unit="Gy", digits=2) for label in ("Mean", "Max")]
    dose_columns += [Column(label=m.text, unit=m.value_unit, digits=2) for m in metrics]
    tables = []
    for modality in ("photon", "proton"):
        if any(row[modality] for row in rows):
            cells = [
                [row["name"], row["volume_cc"], *_dose_cells(row, modality, [m.text for m in metrics])] for row in rows
            ]
            tables.append(
                Table(title=f"{modality.title()} dose, as stored", columns=columns + dose_columns, rows=cells)
            )
    volumes = [[row["name"], row["volume_cc"]] for row in rows]
    show(tables or [Table(title="Structures (no dose)", columns=columns, rows=volumes)])
    for role in dict.fromkeys(file.role for file in found.files):
        first, *more = (file for file in found.files if file.role == role)
        facts = [first.label, first.date, first.approval, first.fractions and f"{first.fractions} fraction(s)"]
        known = ", ".join(str(fact) for fact in facts if fact)
        name = first.path.name + (f" and {len(more)} more" if more else "")
        say(f"{role[0].upper()}{role[1:]}: {name}" + (f" ({known})" if known else ""))
    for text in found.notes:
        say(text)


def _dose_cells(row: dict[str, Any], modality: str, metrics: list[str]) -> list[float]:
    if not (dose := row[modality]):
        return [math.nan] * (3 + len(metrics))
    return [100 * row["covered"], dose["mean_gy"], dose["max_gy"], *(dose["metrics"][text] for text in metrics)]
