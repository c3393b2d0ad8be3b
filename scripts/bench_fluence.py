"""Memory and time of the whole chain on a generated CORT folder, from 180 dose matrices to 36 maps and their DVHs.

Usage: python scripts/bench_fluence.py [--scale 0.1]
With --scale 1 the folder has the real prostate case's grid and 400 million non-zeros. That takes 5 GB of disk.
"""

import argparse
import multiprocessing
import tempfile
import time
import tomllib
from importlib import resources
from pathlib import Path

import numpy as np
import psutil
import scipy.io
import tomli_w
from scipy import sparse

from rtalloc.arc.describe.dose_records import dose_by_structure
from rtalloc.arc.describe.doses import sampled_doses
from rtalloc.arc.files.anatomy import Grid
from rtalloc.arc.files.cort_grid import GRID_FILE
from rtalloc.arc.maths.density import Density
from rtalloc.arc.maths.model import Trajectory
from rtalloc.arc.maths.pencil_beam import beam_dose, covering_beamlets
from rtalloc.arc.maths.photon_beam import GENERIC_BEAM
from rtalloc.arc.maths.photon_dose import DoseModel
from rtalloc.arc.sample.pelvis import grid_text
from rtalloc.core.load import Options, load

REAL_NONZEROS = 400_000_000
BEAMS = 180
LIMIT_GB = 8
# Ellipsoids of about the real structures' sizes and places: centre and radii in mm, as left, head, front.
STRUCTURES = {
    "BODY": [((0, 0, 20), (175, np.inf, 125))],
    "PTV_68": [((0, -25, 6), (42, 34, 31))],
    "PTV_56": [((42, 17, -5), (24, 32, 40)), ((-42, 17, -5), (24, 32, 40))],
    "Rectum": [((0, -15, -38), (15, 55, 14))],
    "Bladder": [((0, 15, 55), (38, 52, 38))],
    "Lt_femoral_head": [((110, -47, 7), (34, 34, 34))],
    "Rt_femoral_head": [((-110, -47, 7), (34, 34, 34))],
    "Penile_bulb": [((0, -77, 5), (10, 8, 10))],
}


def write_grid(folder: Path, scale: float) -> Grid:
    voxel_mm = 3 / scale ** (1 / 3)
    counts = tuple(round(3 * count / voxel_mm) for count in (184, 184, 90))
    steps_mm = (voxel_mm, -voxel_mm, voxel_mm)
    first_mm = tuple(-step_mm * (count - 1) / 2 for step_mm, count in zip(steps_mm, counts, strict=True))
    grid = Grid(counts, first_mm, steps_mm, (0, 0, 0))
    (folder / GRID_FILE).write_text(grid_text(grid), encoding="utf-8")
    return grid


def write_structures(folder: Path, grid: Grid) -> dict[str, np.ndarray]:
    positions_mm = grid.positions_mm(np.arange(grid.size))
    voxels = {}
    for name, parts in STRUCTURES.items():
        inside = [(((positions_mm - centre) / radii) ** 2).sum(axis=1) <= 1 for centre, radii in parts]
        voxels[name] = np.flatnonzero(np.any(inside, axis=0)).astype(np.int32)
        scipy.io.savemat(folder / f"{name}_VOILIST.mat", {"v": voxels[name][:, None] + 1})
    return voxels


def thinned(dose: sparse.csr_array, nonzeros: int) -> sparse.csc_array:
    """Drop the smallest doses, as CORT does."""
    surplus = dose.nnz - nonzeros
    if surplus > 0:
        dose.data[np.argpartition(dose.data, surplus)[:surplus]] = 0
        dose.eliminate_zeros()
    return dose.tocsc()


def write_case(folder: Path, scale: float) -> tuple[int, int]:
    """Write the folder and its case file. Return the numbers of beamlets and of non-zeros."""
    grid = write_grid(folder, scale)
    voxels = write_structures(folder, grid)
    body_mm = grid.positions_mm(voxels["BODY"])
    target_mm = grid.positions_mm(np.r_[voxels["PTV_68"], voxels["PTV_56"]])
    model = DoseModel(GENERIC_BEAM, Density.from_voxels(body_mm, grid.room_step_mm))
    beamlets = nonzeros = 0
    for gantry_deg in range(0, 360, 360 // BEAMS):
        centres_mm = covering_beamlets(target_mm, gantry_deg, margin_mm=6)
        dose = thinned(beam_dose(model, body_mm, gantry_deg, centres_mm), round(scale * REAL_NONZEROS / BEAMS))
        whole = sparse.csc_array(
            (dose.data.astype(float), voxels["BODY"][dose.indices], dose.indptr), shape=(grid.size, len(centres_mm))
        )
        scipy.io.savemat(folder / f"Gantry{gantry_deg}_Couch0_D.mat", {"D": whole})
        x_cm, y_cm = centres_mm.T / 10
        scipy.io.savemat(folder / f"Gantry{gantry_deg}_Couch0_BEAMINFO.mat", {"x": x_cm, "y": y_cm})
        beamlets += len(centres_mm)
        nonzeros += whole.nnz
    case = (resources.files("rtalloc.arc.sample") / "cort" / "prostate.toml").read_text(encoding="utf-8")
    (folder / "case.toml").write_text(tomli_w.dumps(tomllib.loads(case) | {"cort": "."}), encoding="utf-8")
    return beamlets, nonzeros


def plan(case_file: Path) -> None:
    """Optimise the maps, and calculate their dose beside that of open fields."""
    inputs = load(case_file, Options(["boundaries=free"])).inputs
    arc = inputs.data
    rows, columns = arc.maps.fluence_mu.shape[1:]
    edge_mm = np.full((2, rows), columns * arc.maps.bixel_mm / 2)
    open_fields = [Trajectory(np.arange(2.0), np.arange(2.0), -edge_mm, edge_mm)] * 36
    doses = sampled_doses(arc, open_fields, inputs.settings.sample_voxels, inputs.context)
    d95_gy = dose_by_structure(doses).structures["PTV_68"]["ideal"].d95_gy
    if d95_gy < 0.95 * 68:
        raise SystemExit(f"The maps miss the target: D95% is {d95_gy:.1f} Gy.")


def measure(case_file: Path) -> tuple[float, float]:
    """Return the CPU seconds and the peak memory in GB of a fresh process that plans the case."""
    child = multiprocessing.get_context("spawn").Process(target=plan, args=(case_file,))
    child.start()
    watched = psutil.Process(child.pid)
    cpu_s = 0.0
    peak_bytes = 0
    while child.is_alive():
        try:
            cpu_s = sum(watched.cpu_times()[:2])
            peak_bytes = max(peak_bytes, watched.memory_info().rss)
        except psutil.Error:
            break
        time.sleep(0.01)
    child.join()
    if child.exitcode:
        raise SystemExit(child.exitcode)
    return cpu_s, peak_bytes / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=0.1, help="share of the real number of voxels and non-zeros")
    scale = parser.parse_args().scale
    with tempfile.TemporaryDirectory() as name:
        beamlets, nonzeros = write_case(Path(name), scale)
        runs = {label: measure(Path(name) / "case.toml") for label in ("first", "cached")}
    loaded_gb = 12 * nonzeros / 1e9  # a float64 and an int32 each, before any copy
    print(f"{BEAMS} beams, {beamlets:,} beamlets, {nonzeros:,} non-zeros: {loaded_gb:.2f} GB if simply loaded.\n")
    print(
        f"| Run | CPU (s) | Peak memory (GB) | Share of simply loading | Within {LIMIT_GB} GB |\n|---|--:|--:|--:|---|"
    )
    for label, (cpu_s, peak_gb) in runs.items():
        verdict = "yes" if peak_gb < LIMIT_GB else "NO"
        print(f"| {label} | {cpu_s:.0f} | {peak_gb:.2f} | {peak_gb / loaded_gb:.2f} | {verdict} |")


if __name__ == "__main__":
    main()
