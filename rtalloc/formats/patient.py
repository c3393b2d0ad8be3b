"""One patient's folder, as DICOM-RT, DVH exports or a voxel table."""

from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path

from rtalloc.errors import InputError
from rtalloc.formats.samples import DoseSlice, Patient, Reading, Samples, SourceFile
from rtalloc.formats.voxels import VoxelPatient
from rtalloc.notices import warn

__all__ = ["DoseSlice", "Patient", "Samples", "SourceFile", "read_patient"]

_VOXEL_TABLES = ("voxels.csv", "voxels.tsv", "voxels.xlsx")


def read_patient(
    folder: Path,
    *,
    photon_dose: str | None = None,
    proton_dose: str | None = None,
    structure_set: str | None = None,
    aliases: Mapping[str, str] | None = None,
    proton_rbe: float | None = 1.1,
    min_covered: float = 0.99,
    need_both: bool = True,
    volumes_cc: Mapping[str, float] | None = None,
    proton_scenarios: Sequence[str] = (),
    encoding: str | None = None,
    same_patient: bool = False,
    strict: bool = True,
) -> Patient:
    """Find a patient's structures and doses. Dose grids are decoded when a structure is first sampled.

    `photon_dose`, `proton_dose` and `structure_set` name files in the folder, where its content does not decide.
    `proton_rbe` scales a proton dose that is stored as PHYSICAL, and None leaves it as stored.
    `min_covered` is the least share of a sampled structure that must lie inside the dose grids.
    `volumes_cc` gives the sizes of structures whose DVHs are in % alone.
    `proton_scenarios` name further proton doses: RT Dose files, DVH exports, or columns of a voxel table.
    `same_patient` accepts files whose PatientIDs differ.
    `strict=False` only warns of files that no result may rest on, such as a rejected plan.
    Reading and sampling warn of what is doubtful, through `rtalloc.notices.warn`.
    """
    if not folder.is_dir():
        from rtalloc.formats.dicom.dataset import read_if

        kind = f"it is one {read_if(folder, ())[0] or 'non-DICOM'} file" if folder.is_file() else "it does not exist"
        raise InputError(
            f"{folder} is not a folder: {kind}. Name the folder that holds one patient's files. "
            "For inspect, name a DVH export in it with --photon FILE or --proton FILE."
        )
    reading = Reading(
        photon_dose=photon_dose,
        proton_dose=proton_dose,
        structure_set=structure_set,
        aliases=aliases or {},
        proton_rbe=proton_rbe,
        min_covered=min_covered,
        need_both=need_both,
        volumes_cc=volumes_cc or {},
        proton_scenarios=proton_scenarios,
        encoding=encoding,
        same_patient=same_patient,
        strict=strict,
    )
    patient = _only_a_table(folder, reading) or _by_content(folder, reading)
    if volumes_cc and patient.paired:
        warn("volumes_cc is not used: it is for DVH exports, and this patient's files give the volumes.")
    return patient


def _only_a_table(folder: Path, reading: Reading) -> Patient | None:
    """A folder with nothing else needs no search for DICOM files, whose library is slow to import."""
    paths = list(islice(folder.glob("*"), 2))
    names_a_file = reading.photon_dose or reading.proton_dose or reading.structure_set
    if len(paths) == 1 and paths[0].name.lower() in _VOXEL_TABLES and paths[0].is_file() and not names_a_file:
        return VoxelPatient(paths[0], reading)
    return None


def _by_content(folder_path: Path, reading: Reading) -> Patient:
    from rtalloc.formats.dicom.folder import DoseFile, scan
    from rtalloc.formats.dicom.patient import DicomPatient
    from rtalloc.formats.dvh.patient import DvhPatient
    from rtalloc.formats.dvh.selection import choose_plans, named_file

    folder = scan(folder_path)
    named = [name for name in (reading.photon_dose, reading.proton_dose) if name]
    tables = [path for path in folder.passed_over if path.parent == folder.path and path.name.lower() in _VOXEL_TABLES]
    if tables and not (named or reading.structure_set):
        others = [path.name for path in tables[1:]] or [f"DICOM-RT files ({path.name})" for path in folder.files]
        if others:
            raise InputError(f"{folder.path} holds both {tables[0].name} and {others[0]}. Keep one of them.")
        return VoxelPatient(tables[0], reading)
    if any(named_file(folder, name) for name in named) or (folder.not_dicom and not folder.all(DoseFile)):
        plans = choose_plans(folder, reading)
        if plans:
            return DvhPatient(plans, reading)
    return DicomPatient(folder, reading)
