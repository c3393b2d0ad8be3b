"""The RT Dose that a planning system exported with a plan."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtalloc.arc.files.ct import files_beside
from rtalloc.errors import InputError
from rtalloc.formats.dicom.dataset import text
from rtalloc.formats.dicom.folder import DoseFile, Folder, PlanFile, scan
from rtalloc.formats.dicom.grid import Grid, read_grid
from rtalloc.formats.dicom.selection import choose_doses
from rtalloc.notices import gathered

_FAINT_SHARE = 0.1  # of the highest dose
_FORMER_COMMENT = "Plain pencil beam"  # in the dose.dcm of releases whose beam had no scatter


@dataclass(frozen=True, eq=False)
class OwnDose:
    grids: list[Grid]  # that add up to the course's dose
    files: list[Path]
    frame: str

    def holds(self, points_mm: np.ndarray) -> np.ndarray:
        return np.all([grid.holds(points_mm) for grid in self.grids], axis=0)

    def lit_nodes_mm(self) -> np.ndarray:
        """Return the points at which the first grid states a dose above the faintest, as [point, axis]."""
        grid = self.grids[0]
        z, y, x = np.nonzero(grid.dose_gy > _FAINT_SHARE * grid.dose_gy.max())
        x_mm, y_mm, z_mm = grid.axes_mm
        return np.column_stack([x_mm[x], y_mm[y], z_mm[z]]) @ np.linalg.inv(grid.turn).T

    def at(self, points_mm: np.ndarray) -> np.ndarray:
        """Return Gy at points [point, axis] in DICOM's coordinates."""
        return np.sum([grid.at(points_mm) for grid in self.grids], axis=0)


def read_own_dose(plan_path: Path, anatomy_path: Path) -> OwnDose | None:
    """Return the dose that refers to this plan, from beside it or from the anatomy's folder."""
    [plan] = scan(plan_path).all(PlanFile)
    places = [anatomy_path] if anatomy_path.is_dir() else files_beside(anatomy_path)
    doses = _doses_of(plan, [*places, *files_beside(plan_path)])
    if not doses:
        return None
    folder = Folder(plan_path.parent, {file.path: file for file in (plan, *doses)})
    try:
        with gathered():  # of the doses that are not chosen
            course = choose_doses(folder, {"photon": None}, need_both=False)["photon"]
    except InputError as error:
        _, _, found = str(error).partition("RT Dose files found:")
        raise InputError(
            f"{plan_path} has no single RT Dose of its whole course in Gy, to which the dose model is fitted. "
            f"Keep only its PLAN dose, or remove these to do without:{found}"
        ) from None
    grids = []
    for files, factor in course.terms:
        grid = read_grid({file.path: file.dataset for file in files})
        grid.dose_gy *= factor
        grids.append(grid)
    return OwnDose(grids, [file.path for file in course.files], course.head.frame)


def _doses_of(plan: PlanFile, places: Sequence[Path]) -> list[DoseFile]:
    by_hash: dict[str, DoseFile] = {}
    for place in places:
        for dose in scan(place, ("RTDOSE",)).all(DoseFile):
            is_own = plan.uid and dose.plan_uid == plan.uid and dose.summation != "MULTI_PLAN"
            if is_own and not text(dose.dataset, "DoseComment").startswith(_FORMER_COMMENT):
                by_hash.setdefault(dose.sha256, dose)
    return list(by_hash.values())
