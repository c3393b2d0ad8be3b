"""A patient from `voxels.csv`: one row a voxel or dose bin, with course doses and the proton dose RBE-weighted."""

from functools import cached_property
from pathlib import Path

import numpy as np

from rtalloc.errors import InputError
from rtalloc.formats.expressions import Names, UnusableStructure, members
from rtalloc.formats.files import file_sha256
from rtalloc.formats.samples import Patient, Reading, Samples, SourceFile
from rtalloc.formats.sheets import normalise, read_sheet

_COLUMNS = ("volume_cc", "photon_gy", "proton_gy")


class VoxelPatient(Patient):
    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(reading)
        self._path = path
        self.files = [SourceFile(path, "voxel table", file_sha256(path))]
        self.note(f"The proton dose in {path.name} is taken as RBE-weighted: no RBE is applied.")

    @cached_property
    def _table(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The names, each row's place among them, and the columns of numbers."""
        path = self._path
        wanted = (*_COLUMNS, *map(normalise, self.scenarios))
        sheet = read_sheet(path, required=("structure", *wanted), encoding=self.reading.encoding)
        names: dict[str, int] = {}
        numbers = np.array([names.setdefault(name, len(names)) for name in sheet.texts("structure")])
        if not names:
            raise InputError(f"{path} has no rows under its header. Give one row a voxel or dose bin.")
        columns = np.array([sheet.numbers(column, minimum=0) for column in wanted])
        for column, dose_gy in zip(wanted[1:], columns[1:], strict=True):
            if sheet.rows[int(dose_gy.argmax())].dose_gy(column) == 0:  # which also refuses what looks like cGy
                raise InputError(f"{path}: the column {column} is zero everywhere. Give that plan's course dose in Gy.")
        return list(names), numbers, columns

    @cached_property
    def structures(self) -> Names:  # type: ignore[override]
        names = dict(enumerate(self._table[0]))
        return Names(str(self._path), names, self.reading.aliases, self.note, geometry=False)

    def sample(self, expression: str) -> Samples:
        _, numbers, columns = self._table
        rows = np.isin(numbers, members(self._resolve(expression))) & (columns[0] > 0)
        if not rows.any():
            raise UnusableStructure(self._path, f"'{expression}' is empty", "Give its rows a volume_cc.")
        volume_cc, photon_gy, proton_gy, *scenario_gy = (column[rows] for column in columns)
        return Samples(volume_cc, photon_gy, proton_gy, float(volume_cc.sum()), 1.0, tuple(scenario_gy))
