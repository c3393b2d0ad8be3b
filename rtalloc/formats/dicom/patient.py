"""A patient from a folder of DICOM-RT files."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from rtalloc.errors import InputError
from rtalloc.formats.dicom.contours import AXIAL
from rtalloc.formats.dicom.folder import DoseFile, Folder, PlanFile, RtFile, StructureFile, scan
from rtalloc.formats.dicom.grid import Grid, read_grid
from rtalloc.formats.dicom.sampling import sample_points
from rtalloc.formats.dicom.selection import Course, choose_doses, choose_structures
from rtalloc.formats.dicom.solid import Solid
from rtalloc.formats.dicom.structures import StructureSet, wide_steps
from rtalloc.formats.dicom.write import mask_loops
from rtalloc.formats.expressions import Names, Tree, UnusableStructure, members
from rtalloc.formats.samples import (
    HIGHEST_COURSE_GY,
    MODALITIES,
    DoseSlice,
    Patient,
    Reading,
    Samples,
    SourceFile,
    how_to_name,
)
from rtalloc.formats.spelling import spell_some
from rtalloc.notices import gathered, warn, warn_again

_SLICE_PIXELS = 200
_OUTLINE_PIXELS = 200


class DicomPatient(Patient):
    is_sampled = True

    def __init__(self, folder: Folder, reading: Reading) -> None:
        super().__init__(reading)
        self._solids: dict[Tree, Solid] = {}
        self._courses, structures = _choose_files(folder, reading, self.note)
        self.dataset = structures.dataset
        self._dose_names = spell_some((file.name for file in folder.all(DoseFile)), 40)
        self._set = StructureSet(structures.path, structures.dataset, self.note)
        self.structures = Names(str(structures.path), self._set.names, reading.aliases, self.note)
        self._owners: dict[str, str] = {}
        self._record(structures, "structures")
        if structures.is_rejected:
            problem = f"The structure set {structures.name} has the approval status REJECTED."
            how = 'with structure_set = "FILE" under this patient in the case'
            self._refuse_unless_named(
                reading.structure_set, problem, f"Export the approved one, or name this one {how}."
            )
        for modality, course in self._courses.items():
            self._record_course(modality, course)
        self._identify(self._owners)
        self._check_frames(set(self._set.frames.values()))

    def _refuse_unless_named(self, name: str | None, problem: str, fix: str) -> None:
        if name:
            warn(f"{problem} It is used, as asked.", severity="harm")
        else:
            self.reading.refuse(f"{problem} {fix}")

    def _record(self, file: RtFile, role: str, fractions: int | None = None) -> None:
        facts = file.uid, file.label, file.date, file.approval, fractions
        self.files.append(SourceFile(file.path, role, file.sha256, *facts))
        self._owners.setdefault(file.patient_id, file.name)

    def _record_course(self, modality: str, course: Course) -> None:
        for files, _ in course.terms:
            for file in files:
                self._record(file, f"{modality} dose")
        summation = course.head.summation
        if course.plan and modality in MODALITIES and summation != "MULTI_PLAN":
            self._record_plan(modality, course.plan)
        if summation != "PLAN" and not course.doubt:
            times = ", each times its number of fractions" if summation.endswith("_SESSION") else ""
            self.note(f"The {modality} dose is the sum of {len(course.terms)} {summation} dose(s){times}.")
        for name in course.preferred_to:
            self.note(f"Of the {modality} plan's doses, the {course.head.dose_type} one is used, and not {name}.")
        self._tell_dose_type(modality, course.head.dose_type)

    def _record_plan(self, modality: str, plan: PlanFile) -> None:
        counts = list(plan.fractions.values())
        if len(counts) > 1:
            warn(f"The {modality} plan has {len(counts)} fraction groups. Their sum is taken as one plan.")
        elif counts[0]:
            self.fractions[modality] = counts[0]
        self._record(plan, f"{modality} plan", self.fractions.get(modality))
        if plan.is_rejected:
            self._refuse_unless_named(
                self.reading.dose_files[modality],
                f"The {modality} plan '{plan.label}' ({plan.name}) has the approval status REJECTED.",
                f"Export the plan that replaced it, or name its dose, {self._courses[modality].head.name}, "
                f"{how_to_name(modality)}.",
            )

    def _tell_dose_type(self, modality: str, dose_type: str) -> None:
        if modality == "photon":
            if dose_type == "EFFECTIVE":
                warn("The photon dose is EFFECTIVE. It is taken as physical dose: make sure that it is no BED or EQD2.")
            return
        rbe = self._rbe(modality)
        applied = "no RBE is applied" if rbe == 1 else f"RBE {rbe:g} is applied"
        if dose_type:
            self.note(f"The {modality} dose is {dose_type}: {applied}.")
        else:
            warn(f"The {modality} dose is taken as EFFECTIVE: {applied}.")

    def _rbe(self, modality: str) -> float:
        physical_protons = modality != "photon" and self._courses[modality].head.dose_type == "PHYSICAL"
        return (self.reading.proton_rbe or 1.0) if physical_protons else 1.0

    def _check_frames(self, structure_frames: set[str]) -> None:
        frames = {course.head.name: course.head.frame for course in self._courses.values()}
        stated = set(frames.values()) - {""}
        if len(stated) > 1 or (structure_frames - {""} and stated - structure_frames):
            found = "; ".join(f"{name} is in {frame}" for name, frame in frames.items())
            raise InputError(
                f"{self._set.path} is in the frame of reference {', '.join(sorted(structure_frames))}; {found}. "
                "Positions in different frames of reference cannot be compared. Export everything on one CT."
            )
        if frames and "" in {*frames.values(), *structure_frames}:
            warn("A dose or a structure names no frame of reference. All are taken to share one.")

    @cached_property
    def doses(self) -> dict[str, list[Grid]]:
        """For each modality and scenario that is present, the grids that add up to its course dose."""
        return {modality: self._read_course(modality, course) for modality, course in self._courses.items()}

    def _read_course(self, modality: str, course: Course) -> list[Grid]:
        grids: list[Grid] = []
        for files, factor in course.terms:
            grid = read_grid({file.path: file.dataset for file in files})
            grid.dose_gy *= factor
            if len(files) > 1 and any(wide_steps(np.diff(axis)).any() for axis in grid.axes_mm):
                self._refuse_unless_named(
                    self.reading.dose_files[modality],
                    f"A plane of the {modality} dose ({course.name}) may be missing: one step is wider than the rest.",
                    f"Export it again or, if it is whole, name one of its files {how_to_name(modality)}.",
                )
            same = next((other for other in grids if _same_voxels(grid, other)), None)
            if same:
                same.dose_gy += grid.dose_gy
            else:
                grids.append(grid)
        highest_gy = max(float(grid.dose_gy.max()) for grid in grids)
        if highest_gy == 0:
            raise InputError(
                f"{course.head.path}: the {modality} dose is zero everywhere. Calculate it and export it again, "
                f"or choose another file {how_to_name(modality)}. RT Dose files found: {self._dose_names}."
            )
        if highest_gy > HIGHEST_COURSE_GY:
            self.reading.refuse(
                f"The {modality} dose ({course.name}) reaches {highest_gy:,.0f} Gy, "
                "which looks like cGy. Export it in Gy."
            )
        return grids

    def _has_volume(self, number: int) -> bool:
        return self._set.has_volume(number)

    def _resolve(self, expression: str) -> Tree:
        tree = super()._resolve(expression)
        for number in members(tree):
            if not self._has_volume(number):
                reason = f"'{self._set.names[number]}' (ROI #{number}) has no closed contours"
                raise UnusableStructure(
                    self._set.path, reason, "Contour it and export again, or name another structure."
                )
        return tree

    def _solid(self, expression: str) -> Solid:
        tree, shown = self._resolve(expression), self._shown(expression)
        if tree not in self._solids:
            self._check_frames({self._set.frames[number] for number in members(tree)})
            spacing_mm = min((grids[0].voxel_mm[2] for grids in self.doses.values()), default=None)
            stacks = {number: self._set.stack(number, spacing_mm) for number in members(tree)}
            self._solids[tree] = Solid(tree, stacks, f"{self._set.path}, '{shown}'")
        if self._solids[tree].volume_cc < 1e-9:
            raise UnusableStructure(self._set.path, f"'{shown}' is empty", "Check its contours, or the expression.")
        return self._solids[tree]

    def _shown(self, expression: str) -> str:
        tree = self._resolve(expression)
        return self._set.names[tree] if isinstance(tree, int) else expression

    def _dose_at(self, role: str, points_mm: np.ndarray, axes: np.ndarray) -> np.ndarray:
        if role not in self.doses:
            return np.full(len(points_mm), np.nan)
        return np.sum([grid.seen_along(axes).at(points_mm) for grid in self.doses[role]], axis=0) * self._rbe(role)

    def sample(self, expression: str) -> Samples:
        solid, shown = self._solid(expression), self._shown(expression)
        grids = [grid.seen_along(solid.axes) for role in MODALITIES for grid in self.doses.get(role, [])]
        points_mm, volume_cc = (
            sample_points(solid, grids) if grids else (solid.layers.centroid_mm, solid.layers.volume_cc)
        )
        covered = min(round(float(volume_cc.sum()) / solid.volume_cc, 6), 1.0)
        self._require_covered(shown, covered, solid.volume_cc, "Its doses are those of that part.")
        for role in list(self.reading.dose_files)[2:]:  # they do not move the points, so they must hold all of them
            if not all(grid.seen_along(solid.axes).holds(points_mm).all() for grid in self.doses[role]):
                raise InputError(
                    f"{self._courses[role].head.path}: the {role} dose covers less of '{shown}' than the nominal "
                    "doses do. Export it on the same grid as the nominal proton dose."
                )
        photon_gy, proton_gy, *others = (self._dose_at(role, points_mm, solid.axes) for role in self.reading.dose_files)
        return Samples(volume_cc, photon_gy, proton_gy, solid.volume_cc, covered, tuple(others))

    def bounds_mm(self, expression: str) -> np.ndarray:
        """A box around a structure along the patient's axes, as [(low, high), (x, y, z)]."""
        return self._solid(expression).bounds_mm(AXIAL)

    def mask(self, expression: str, x_mm: np.ndarray, y_mm: np.ndarray, z_mm: np.ndarray) -> np.ndarray:
        """Which points of a lattice along the patient's axes are inside a structure, as [z, y, x]."""
        return self._solid(expression).mask(AXIAL, x_mm, y_mm, z_mm)

    def slice(self, through: str, outlines: Sequence[str]) -> DoseSlice | None:
        if not self.doses:
            return None
        solid = self._solid(through)
        below_cc = np.cumsum(solid.layers.volume_cc)
        z_mm = float(solid.layers.centroid_mm[np.searchsorted(below_cc, below_cc[-1] / 2)] @ solid.axes[:, 2])
        grids = [self.doses[role][0] for role in MODALITIES if role in self.doses]
        x_mm, y_mm = (_spanning(grids, axis) for axis in (0, 1))
        points_mm = np.stack(np.broadcast_arrays(x_mm, y_mm[:, None], z_mm), axis=-1).reshape(-1, 3)
        planes = []
        for modality in MODALITIES:
            dose_gy = self._dose_at(modality, points_mm, AXIAL)
            for grid in self.doses.get(modality, []):
                dose_gy[~grid.holds(points_mm)] = np.nan
            planes.append(dose_gy.reshape(len(y_mm), len(x_mm)))
        loops = {expression: self._outline(expression, z_mm) for expression in outlines}
        return DoseSlice(z_mm, x_mm, y_mm, planes[0], planes[1], loops)

    def _outline(self, expression: str, z_mm: float) -> list[np.ndarray]:
        """For drawing only: the loops around the pixels of this plane that are inside."""
        low_mm, high_mm = self.bounds_mm(expression)
        x_mm, y_mm, _ = np.linspace(low_mm, high_mm, 2 * _OUTLINE_PIXELS + 1)[1::2].T
        lattice = x_mm, y_mm, np.array([z_mm])
        return [np.vstack([loop, loop[:1]])[:, :2] for loop in mask_loops(self.mask(expression, *lattice), *lattice)]


def read_structures(path: Path, reading: Reading | None = None) -> DicomPatient:
    """An RT Structure Set without any dose, from its file or from a folder that holds exactly one."""
    return DicomPatient(scan(path, ("RTSTRUCT",)), reading or Reading())


def _choose_files(
    folder: Folder, reading: Reading, note: Callable[[str], None]
) -> tuple[dict[str, Course], StructureFile]:
    """A refusal also quotes the warnings so far, since a file that was passed over may be its cause."""
    with gathered() as notices:
        folder.warn_of_unread()
        try:
            courses = choose_doses(folder, reading.dose_files, reading.need_both) if folder.files else {}
            structures = choose_structures(folder, reading.structure_set, list(courses.values()), note)
        except InputError as error:
            raise InputError("\n".join(map(str, [error, folder, *notices[:10]]))) from None
    warn_again(notices)
    return courses, structures


def _same_voxels(one: Grid, other: Grid) -> bool:
    return all(map(np.array_equal, (one.turn, *one.axes_mm), (other.turn, *other.axes_mm)))


def _spanning(grids: list[Grid], axis: int) -> np.ndarray:
    low = min(grid.extent_mm[0, axis] + grid.voxel_mm[axis] / 2 for grid in grids)
    high = max(grid.extent_mm[1, axis] - grid.voxel_mm[axis] / 2 for grid in grids)
    return np.linspace(low, high, min(max(len(grid.axes_mm[axis]) for grid in grids), _SLICE_PIXELS))
