"""Which DVH export, and which plan in it, is the photon dose, the proton dose and each scenario."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from rtalloc.errors import InputError
from rtalloc.formats.dicom.dataset import read_if
from rtalloc.formats.dicom.folder import Folder
from rtalloc.formats.dvh.layouts import read_export
from rtalloc.formats.dvh.sheets import PLAIN_SHEET, OtherLayout
from rtalloc.formats.dvh.table import Export, Table
from rtalloc.formats.files import read_bytes
from rtalloc.formats.samples import MODALITIES, Reading, how_to_name
from rtalloc.formats.spelling import spell_some
from rtalloc.limits import DVH_FILE_BYTES
from rtalloc.notices import warn


@dataclass(frozen=True, eq=False)
class PlanCurves:
    """One plan's curves. A file that holds several is named as FILE#PLAN."""

    path: Path
    sha256: str
    export: Export
    label: str
    name: str  # as a case names it
    tables: list[Table]

    @property
    def radiations(self) -> list[str]:
        """Those that the file's name or the plan's speaks of."""
        return [modality for modality in MODALITIES if modality in f"{self.name} {self.label}".lower()]


def named_file(folder: Folder, name: str) -> Path | None:
    """The file that is no DICOM and that FILE or FILE#PLAN names: by its path, or by its name alone."""
    for end in [len(name), *(found.start() for found in re.finditer("#", name))]:
        wanted = name[:end].replace("\\", "/")
        alike = [other for other in folder.not_dicom if other.name.casefold() == wanted.casefold()]
        path = folder.path / wanted
        if path.is_file():
            return None if path in folder.files or read_if(path, ())[0] is not None else path
        if len(alike) == 1:
            return alike[0]
    return None


def _plans(folder: Folder, encoding: str | None, path: Path) -> list[PlanCurves]:
    raw = read_bytes(path, DVH_FILE_BYTES)
    export = read_export(path, raw, encoding)
    if not export:
        return []
    file_name = path.relative_to(folder.path).as_posix() if path in folder.not_dicom else path.name
    sha256 = hashlib.sha256(raw).hexdigest()
    labels = list(dict.fromkeys(table.plan for table in export.tables))
    plans = []
    for label in labels:
        name = f"{file_name}#{label}" if len(labels) > 1 else file_name
        tables = [table for table in export.tables if table.plan == label]
        plans.append(PlanCurves(path, sha256, export, label, name, tables))
    return plans


def choose_plans(folder: Folder, reading: Reading) -> dict[str, PlanCurves]:
    """A plan for each role, or none at all if no file is named and the folder holds no DVH."""
    plans_in = cache(partial(_plans, folder, reading.encoding))
    chosen = {role: _named(folder, name, role, plans_in) for role, name in reading.dose_files.items() if name}
    if not chosen or (reading.need_both and not set(MODALITIES) <= set(chosen)):
        found = _by_their_names(folder, reading.need_both, chosen, plans_in)
        if found:
            warn("DVHs do not state their radiation: the word photon or proton in their names decides. Check those.")
        chosen |= found
    roles: dict[tuple[str, str], str] = {}
    for role, plan in chosen.items():
        first = roles.setdefault((plan.sha256, plan.label), role)
        if first != role:
            raise InputError(f"{plan.path} cannot be the {role} dose, as it is the {first} dose. Export each one.")
    return {role: chosen[role] for role in reading.dose_files if role in chosen}


def _named(folder: Folder, name: str, role: str, plans_in: Callable[[Path], list[PlanCurves]]) -> PlanCurves:
    path = named_file(folder, name)
    if not path:
        raise InputError(
            f"{folder.path}: '{name}' is not among its DVH exports. Give all of a patient's doses as DVH exports, "
            f"or all as RT Dose files. Not DICOM here: {spell_some(p.name for p in folder.not_dicom) or 'none'}."
        )
    held = plans_in(path)
    if not held:
        raise InputError(f"{path} is not a DVH export or an RT Dose. If it is a DVH all the same: {PLAIN_SHEET}")
    plans = [plan for plan in held if name.endswith(f"#{plan.label}")]
    if not plans and name.casefold().endswith(path.name.casefold()):
        plans = held
    if len(plans) != 1:
        raise _choice(folder, f"'{name}' does not say which plan is the {role} dose", role, held)
    return plans[0]


def _by_their_names(
    folder: Folder, need_both: bool, named: dict[str, PlanCurves], plans_in: Callable[[Path], list[PlanCurves]]
) -> dict[str, PlanCurves]:
    """No DVH says what radiation it is of. So only the word in a name that somebody typed can tell."""
    spare = []
    other_layouts = []
    for path in folder.not_dicom:
        if not path.name.startswith((".", "~$")) and path.stat().st_size <= DVH_FILE_BYTES:
            try:
                spare += [plan for plan in plans_in(path) if plan not in named.values()]
            except OtherLayout as error:
                other_layouts.append(error)
    own = {modality: [plan for plan in spare if plan.radiations == [modality]] for modality in MODALITIES}
    chosen = {modality: plans[0] for modality, plans in own.items() if modality not in named and len(plans) == 1}
    lacking = [modality for modality in MODALITIES if modality not in named | chosen]
    if lacking and (need_both or not chosen):
        unused = [plan for plan in spare if plan not in chosen.values()]
        if other_layouts and len(unused) < len(lacking) and not folder.files:
            raise other_layouts[0]
        if spare or named:
            raise _choice(folder, f"no DVH is known to be the {lacking[0]} dose", lacking[0], unused)
    return chosen


def _choice(folder: Folder, problem: str, role: str, plans: list[PlanCurves]) -> InputError:
    names = spell_some((f'"{plan.name}"' for plan in plans), 40)
    fix = f"Choose {how_to_name(role)}, from: {names}" if plans else "Export that plan's DVH too"
    return InputError(f"{folder.path}: {problem}. {fix}.")
