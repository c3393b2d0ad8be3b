"""How much faster can a plan's dose be given, as pymedphys judges it, and what does the search cost?

    python scripts/bench_same_dose.py DATA lung lung-given monaco tg119 prostate

DATA holds cort/ and dicom/plans/vmat_example.dcm, and is not needed for the lung, which is generated. `monaco` is that
real plan on a generated phantom. The CORT plans are written by refinement with time to spare. Each search is a process
of its own on one thread. pymedphys takes gamma on another lattice than the search saw, with the model's own beam and
with one whose penumbra is narrower than any that the search used.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pydicom
import pymedphys
from bench_arc import CASES
from measuring import header, row, timed

import rtalloc
from rtalloc.arc.files.arc_plan import dicom_bytes, link_structures
from rtalloc.arc.files.plan_arcs import read_arcs
from rtalloc.arc.load.same_dose import SameDoseCase
from rtalloc.arc.sample.lung import lung_arcs, write_lung
from rtalloc.core.load import Options, load
from rtalloc.formats.dicom.write import item

LATTICE_MM = 2.0
NARROW_SIGMA_MM = 1.8
JUDGED_POINTS = 5000
LUNG_GIVEN_S = 195
SPARE_S = 150  # for refinement, whose cases meet their goals in 75 s


def write_phantom(data: Path, folder: Path) -> None:
    """A cylinder of 160 mm across, with a ball of 12 mm on the isocentre as its target."""
    plan = pydicom.dcmread(data / "dicom" / "plans" / "vmat_example.dcm", force=True)
    plan.update(item(FrameOfReferenceUID=pydicom.uid.generate_uid()))
    turn = np.linspace(0, 2 * np.pi, 48, endpoint=False)

    def circle(radius_mm: float, z_mm: float) -> np.ndarray:
        return np.column_stack([radius_mm * np.cos(turn), radius_mm * np.sin(turn), np.full(len(turn), z_mm)])

    body = [circle(80, z_mm) for z_mm in range(-60, 61, 2)]
    target = [circle(np.sqrt(36 - z_mm**2), z_mm) for z_mm in range(-4, 5, 2)]
    folder.mkdir()
    (folder / "RS.dcm").write_bytes(dicom_bytes(link_structures(plan, {"BODY": body, "PTV": target})))
    (folder / "RP.dcm").write_bytes(dicom_bytes(plan))


def write_refined(data: Path, name: str, folder: Path) -> None:
    case = shutil.copy(CASES / f"{name}.toml", folder.parent / "refined.toml")
    run = rtalloc.run(case, cort=str(data / "cort" / name), total_time_s=SPARE_S, machine={"preset": "truebeam"})
    folder.mkdir()
    (folder / "RP.dcm").write_bytes(run.files["plan.dcm"])
    (folder / "RS.dcm").write_bytes(run.files["structures.dcm"])


def write_case(data: Path, name: str, folder: Path) -> Path:
    patient = folder / "patient"
    if patient.exists():
        pass
    elif name.startswith("lung"):
        write_lung(patient, lung_arcs(-179, 179, step_deg=2, total_mu=2577))
    elif name == "monaco":
        write_phantom(data, patient)
    else:
        write_refined(data, name, patient)
    total = LUNG_GIVEN_S if name == "lung-given" else '"shortest"'
    case = folder / "case.toml"
    case.write_text(f'kind = "vmat"\ndicom = "patient"\nstart_plan = "patient/RP.dcm"\ntotal_time_s = {total}\n')
    return case


def run_alone(case: Path, out: Path) -> tuple[float, float]:
    """Return the CPU seconds and the peak GB of `rtalloc run`, reports and all."""
    one_thread = dict.fromkeys(("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    command = [sys.executable, "-m", "rtalloc", "run", str(case), "--out", str(out)]
    process = subprocess.Popen(command, env=os.environ | one_thread, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{case} failed.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6


def lattice_mm(case: SameDoseCase) -> list[np.ndarray]:
    """Return axes in the room, around all that gets a fifth of the start plan's highest dose."""
    points_mm = case.anatomy.grid.positions_mm(case.voxels[::7])
    gy = case.model.plan_gy(case.start, case.machine.transmission, points_mm)
    high_mm = points_mm[gy > 0.18 * gy.max()]
    return [np.arange(own_mm.min() - 6.7, own_mm.max() + 7, LATTICE_MM) for own_mm in high_mm.T]


def judge(case: SameDoseCase, new_plan: Path, sigma_mm: float | None) -> float:
    """Return pymedphys's pass rate at 2% and 2 mm, over the part of the body above 20%."""
    beam = case.model.beam
    model = replace(case.model, beam=replace(beam, sigmas_mm=(sigma_mm or beam.sigmas_mm[0], *beam.sigmas_mm[1:])))
    axes_mm = lattice_mm(case)
    points_mm = np.stack(np.meshgrid(*axes_mm, indexing="ij"), axis=-1)
    plans = [case.start, read_arcs(new_plan)[1]]
    start_gy, new_gy = model.plans_gy(plans, case.machine.transmission, points_mm.reshape(-1, 3))
    density = model.density
    index = np.floor((points_mm.reshape(-1, 3) - density.corner_mm) / density.voxel_mm).astype(int) + 1
    padded = np.pad(density.relative, 1)
    start_gy *= padded[tuple(index.clip(0, np.subtract(padded.shape, 1)).T)] > 0
    cubes_gy = [gy.reshape(points_mm.shape[:3]) for gy in (start_gy, new_gy)]
    np.random.seed(0)  # pymedphys draws its points from it
    with warnings.catch_warnings(action="ignore"):
        gammas = pymedphys.gamma(
            tuple(axes_mm), cubes_gy[0], tuple(axes_mm), cubes_gy[1], 2, 2, max_gamma=1.1, random_subset=JUDGED_POINTS
        )
    return 100 * np.mean(gammas[np.isfinite(gammas)] <= 1)


def measure(data: Path, name: str, folder: Path) -> None:
    case_file = write_case(data, name, folder)
    shutil.rmtree(folder / "case.cache", ignore_errors=True)
    cpu_s, peak_gb = run_alone(case_file, folder / "out")
    result = json.loads((folder / "out" / "result.json").read_text())
    arc = result["arc"]
    same = result["analysis"]["same_dose"]
    case = load(case_file, Options(keeps=False)).inputs.data
    _, dose_s = timed(
        case.model.plan_gy, case.start, case.machine.transmission, case.anatomy.grid.positions_mm(case.voxels)
    )
    agreement = ["no new plan", "", "", ""]
    if same["outcome"] == "faster":
        judged = [judge(case, folder / "out" / "plan.dcm", sigma_mm) for sigma_mm in (None, NARROW_SIGMA_MM)]
        figures = [arc["gamma_pass_percent"], *judged, same["compared"]["target_change_percent"]]
        agreement = [f"{figure:.1f}%" for figure in figures]
    row(
        name,
        max(same["start_held_s"], key=same["start_held_s"].get),
        f"{arc['start_time_s']:.1f} to {arc['time_s']:.1f} s",
        f"{1 - arc['time_s'] / arc['start_time_s']:.0%}",
        *agreement,
        f"{cpu_s:.0f} s ({cpu_s / dose_s:.0f} doses)",
        f"{peak_gb:.2f} GB",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="+", choices=["lung", "lung-given", "monaco", "tg119", "prostate", "liver"])
    parser.add_argument("--keep", type=Path, help="A folder for the cases and results. Its start plans are used again.")
    arguments = parser.parse_args()
    agreement = ["Gamma, ours", "pymedphys", f"pymedphys, σ {NARROW_SIGMA_MM} mm", "Targets"]
    header("The same dose, faster", "Plan", "Held by", "Time", "Shorter", *agreement, "CPU", "Memory")
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.names:
            folder = (arguments.keep or Path(scratch)) / name
            folder.mkdir(parents=True, exist_ok=True)
            measure(arguments.data.resolve(), name, folder)


if __name__ == "__main__":
    main()
