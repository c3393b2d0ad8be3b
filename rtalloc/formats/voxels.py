"""A patient from `voxels.csv`: one row a voxel or dose bin, with course doses and the proton dose RBE-weighted."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from rtalloc.errors import InputError
from rtalloc.formats.dicom.folder import scan
from rtalloc.formats.expressions import Names, UnusableStructure, members
from rtalloc.formats.samples import Patient, Samples, SourceFile
from rtalloc.formats.sheets import read_sheet


class VoxelPatient(Patient):
    def __init__(self, path: Path, aliases: Mapping[str, str]) -> None:
        super().__init__()
        if dicom := next(iter(scan(path.parent, self.warn).files.values()), None):
            raise InputError(f"{path.parent} holds both {path.name} and DICOM-RT files ({dicom.name}). Keep one kind.")
        sheet = read_sheet(path, required=("structure", "volume_cc", "photon_gy", "proton_gy"))
        numbers: dict[str, int] = {}
        self._numbers = np.array([numbers.setdefault(name, len(numbers)) for name in sheet.texts("structure")])
        if not numbers:
            raise InputError(f"{path} has no rows under its header. Give one row a voxel or dose bin.")
        self._columns = [sheet.numbers(column, minimum=0) for column in ("volume_cc", "photon_gy", "proton_gy")]
        for column, dose_gy in zip(("photon_gy", "proton_gy"), self._columns[1:], strict=True):
            if sheet.rows[int(dose_gy.argmax())].dose_gy(column) == 0:  # which also refuses what looks like cGy
                raise InputError(f"{path}: the column {column} is zero everywhere. Give that plan's course dose in Gy.")
        self.structures = Names(str(path), dict(enumerate(numbers)), aliases, self.warn, self.note, geometry=False)
        self.files = [SourceFile(path, "voxel table")]
        self.note(f"The proton dose in {path.name} is taken as RBE-weighted: no RBE is applied.")

    def sample(self, expression: str) -> Samples:
        rows = np.isin(self._numbers, members(self._resolve(expression))) & (self._columns[0] > 0)
        if not rows.any():
            raise UnusableStructure(self.structures.source, f"'{expression}' is empty", "Give its rows a volume_cc.")
        volume_cc, photon_gy, proton_gy = (column[rows] for column in self._columns)
        return Samples(volume_cc, photon_gy, proton_gy, float(volume_cc.sum()), 1.0)
