"""A generated pelvis in the CORT format, small enough to plan in seconds."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from rtalloc.arc.files.anatomy import Grid
from rtalloc.arc.files.cort_grid import GRID_FILE
from rtalloc.arc.maths.density import Density
from rtalloc.arc.maths.pencil_beam import beam_dose, covering_beamlets
from rtalloc.arc.maths.photon_beam import GENERIC_BEAM
from rtalloc.arc.maths.photon_dose import DoseModel
from rtalloc.formats.files import write_atomic

PELVIS_OBJECTIVES = """
[[objectives]]
type = "underdose"
structure = "PTV"
dose_gy = 60        # for the whole course
weight = 100

[[objectives]]
type = "overdose"
structure = "PTV"
dose_gy = 62
weight = 50

[[objectives]]
type = "mean"
structure = "Rectum"
weight = 4

[[objectives]]
type = "mean"
structure = "Bladder"
weight = 2

[[objectives]]
type = "overdose"
structure = "Femoral_heads"
dose_gy = 25

[[objectives]]
type = "overdose"
structure = "BODY"
without = ["PTV"]
margin_mm = 15
dose_gy = 32
weight = 30

[[objectives]]
type = "smoothness"
weight = 0.3
"""
PELVIS_CASE = f"""\
# A VMAT arc for a generated pelvis: fluence maps, time by segment, leaf matching, refinement on dose, and plan.dcm.
kind = "vmat"
synthetic = true
cort = "pelvis"     # a folder in the CORT format; with no dose matrices in it, the built-in pencil beam supplies them
# dicom = "FOLDER"  # in place of cort: a structure set, with body = "NAME" for its outline
# matrad = "FILE.mat"   # or a matRad workspace, with mu_per_weight = 100
segments = 12
fractions = 30
sample_voxels = 3000
total_time_s = 65   # at most, for all arcs; or "shortest": the least time found that meets every goal
# arcs = 2
# collimator_deg = [30, 330]
# start_plan = "RP.dcm"       # refine an existing arc, and report it beside the result
# template_plan = "RP.dcm"    # gives plan.dcm its patient, machine and isocentre

[machine]
preset = "truebeam"     # or "truebeam-hd", "agility", or a file; any other key here overrides it

# Goals judge the plan, on every voxel. The objectives below steer it.
[[goals]]
structure = "PTV"
metric = "D95%"
at_least_gy = 57

[[goals]]
structure = "PTV"
metric = "D2%"
at_most_gy = 64.2

[[goals]]
structure = "Rectum"
metric = "Dmean"
at_most_gy = 20

[[goals]]
structure = "Rectum"
metric = "V50Gy"
at_most_percent = 15
{PELVIS_OBJECTIVES}"""
_GRID = Grid(counts=(68, 46, 22), first_mm=(-167.5, 112.5, -52.5), step_mm=(5, -5, 5), isocentre_mm=(0, 0, 0))


def write_pelvis(folder: Path, beams: int = 0) -> None:
    """Write the grid and the structures, and pencil-beam dose matrices for so many evenly spaced beams."""
    positions_mm = _GRID.positions_mm(np.arange(_GRID.size))
    structures = _structures(positions_mm)
    write_atomic(folder / GRID_FILE, grid_text(_GRID))
    for name, inside in structures.items():
        _write_mat(folder / f"{name}_VOILIST.mat", v=np.flatnonzero(inside)[:, None].astype(np.int32) + 1)
    model = DoseModel(GENERIC_BEAM, Density.from_voxels(positions_mm[structures["BODY"]], _GRID.room_step_mm))
    for gantry_deg in np.linspace(0, 360, beams, endpoint=False):
        beamlets_mm = covering_beamlets(positions_mm[structures["PTV"]], gantry_deg, margin_mm=6)
        dose = beam_dose(model, positions_mm, gantry_deg, beamlets_mm).astype(float).tocsc()
        x_cm, y_cm = beamlets_mm.T / 10
        _write_mat(folder / f"Gantry{gantry_deg:g}_Couch0_D.mat", D=dose)
        _write_mat(folder / f"Gantry{gantry_deg:g}_Couch0_BEAMINFO.mat", x=x_cm, y=y_cm, numBeamlets=len(x_cm))


def grid_text(grid: Grid) -> str:
    """Return the content of a CORT grid file."""
    lines = [f"number of voxels [cerr {axis}] = {count}" for axis, count in zip("xyz", grid.counts, strict=True)]
    lines += [f"{axis} position of dose voxel 1 = {mm / 10:g}" for axis, mm in zip("xyz", grid.first_mm, strict=True)]
    lines += [f"{axis} voxel size = {mm / 10:g}" for axis, mm in zip("xyz", grid.step_mm, strict=True)]
    lines.append("isocenter [x,y,z] = " + ", ".join(f"{mm / 10:g}" for mm in grid.isocentre_mm))
    return "\n".join(lines) + "\n"


def _structures(positions_mm: np.ndarray) -> dict[str, np.ndarray]:
    def ellipsoid(centre_mm: tuple[float, ...], radii_mm: tuple[float, ...]) -> np.ndarray:
        return (((positions_mm - centre_mm) / radii_mm) ** 2).sum(axis=1) <= 1

    # Left, towards the head, to the front. The target wraps around the rectum, unevenly, which calls for modulation.
    rectum = ellipsoid((0, 0, -34), (15, np.inf, 15))
    prostate = ellipsoid((0, -4, 2), (30, 26, 24))
    vesicles = ellipsoid((24, 14, -16), (14, 14, 18)) | ellipsoid((-22, 12, -13), (12, 12, 15))
    target = (prostate | vesicles) & ~rectum
    return {
        "BODY": ellipsoid((0, 0, 0), (165, np.inf, 110)),
        "PTV": target,
        "Rectum": rectum,
        "Bladder": ellipsoid((0, 24, 40), (34, 26, 26)) & ~target,
        "Femoral_heads": ellipsoid((92, -5, 0), (24, 24, 24)) | ellipsoid((-92, -5, 0), (24, 24, 24)),
    }


def _write_mat(path: Path, **variables: Any) -> None:
    content = io.BytesIO()
    scipy.io.savemat(content, variables)
    write_atomic(path, content.getvalue())
