"""Reading a clinical-size patient and its DVH metrics: speed and accuracy against dicompyler-core, and growth.

dicompyler-core needs pydicom 2, so it runs in an environment of its own, which the first run makes with pip.
Times are CPU seconds from the files to the metrics, without imports and compilation.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import venv
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

from rtalloc.core.inspection import inspect_patient
from rtalloc.formats.dicom.write import dose_dataset, plan_dataset, save, structure_dataset

PEER_PACKAGES = ["dicompyler-core==0.5.6", "pydicom<3", "scikit-image"]
PEER = """
import json, sys, time
import pydicom
from dicompylercore import dvhcalc
start = time.process_time()
structures, dose = pydicom.dcmread(sys.argv[1] + "/rs.dcm"), pydicom.dcmread(sys.argv[1] + "/rd.dcm")
rows = []
for number in json.loads(sys.argv[2]):
    dvh = dvhcalc.get_dvh(structures, dose, number, **json.loads(sys.argv[3]))
    rows.append([float(value) for value in (dvh.volume, dvh.mean, dvh.D95.value, dvh.D50.value, dvh.D5.value)])
print(json.dumps([time.process_time() - start, rows]))
"""
# The peer's own ways to be quicker, and to be more accurate.
PEER_QUICK = {"use_structure_extents": True}
PEER_FINE = {"use_structure_extents": True, "interpolation_resolution": 0.5, "interpolation_segments_between_planes": 2}
SHARES = (95, 50, 5)
CENTRE_GY, GY_PER_MM_X, GY_PER_MM_Z = 45.0, 0.11, 0.1
PLANES_MM = np.arange(-148.0, 149, 2) + 0.6


@dataclass
class Shape:
    """A solid of revolution about a line along z."""

    kind: str
    size_mm: float
    centre_mm: np.ndarray

    def radii(self, z_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        height = (z_mm - self.centre_mm[2]) / self.size_mm
        if self.kind == "ring":  # a torus
            tube = np.sqrt(np.maximum(0.4**2 - height**2, 0))
            return self.size_mm * (1 + tube) * (tube > 0), self.size_mm * (1 - tube) * (tube > 0)
        outer = {"sphere": np.sqrt(np.maximum(1 - height**2, 0)), "cone": (1 - height) / 2, "body": 1}[self.kind]
        return self.size_mm * outer * (np.abs(height) < 1), 0 * z_mm

    def loops(self) -> list[np.ndarray]:
        loops = []
        for radii in self.radii(PLANES_MM):
            for z, radius in zip(PLANES_MM[radii > 0], radii[radii > 0], strict=True):
                angles = np.linspace(0, 2 * np.pi, max(int(4 * radius), 48), endpoint=False)
                circle = self.centre_mm[:2] + radius * np.column_stack([np.cos(angles), np.sin(angles)])
                loops.append(np.column_stack([circle, np.full(len(angles), z)]))
        return loops

    def slab_cc(self) -> float:
        """What the contours themselves hold, by the shoelace formula: the most that a reader can know."""
        areas = np.array(
            [(p[:, 0] * np.roll(p[:, 1], -1) - p[:, 1] * np.roll(p[:, 0], -1)).sum() / 2 for p in self.loops()]
        )
        outer_loops = np.count_nonzero(self.radii(PLANES_MM)[0])
        return (areas[:outer_loops].sum() - areas[outer_loops:].sum()) * 2 / 1000

    def truth(self) -> list[float]:
        """Volume, mean and D95/50/5% of the smooth solid, from circular segments' areas integrated along z."""
        step_mm = self.size_mm / 2000
        z = self.centre_mm[2] + (np.arange(-2000, 2000) + 0.5) * step_mm
        axis_gy = CENTRE_GY + GY_PER_MM_X * self.centre_mm[0] + GY_PER_MM_Z * z

        def areas_above(dose_gy: float) -> np.ndarray:
            areas = []
            for radius in self.radii(z):
                cut = np.clip((dose_gy - axis_gy) / GY_PER_MM_X / np.maximum(radius, 1e-9), -1, 1)
                areas.append(radius**2 * (np.arccos(cut) - cut * np.sqrt(1 - cut**2)))
            return areas[0] - areas[1]

        whole = areas_above(0)
        doses = [brentq(lambda gy, s=s: areas_above(gy).sum() - s / 100 * whole.sum(), 0, 100) for s in SHARES]
        return [whole.sum() * step_mm / 1000, np.average(axis_gy, weights=whole), *doses]


def make_shapes() -> list[Shape]:
    random = np.random.default_rng(0)
    shapes = [Shape("body", 140, np.array([0, 0, -0.4]))]
    for index, size_mm in enumerate(np.geomspace(7, 70, 29).round()):
        centre_mm = random.uniform(-60, 60, 3)
        kind = ("sphere", "cone", "ring")[index % 3]
        if kind == "cone":  # its flat base lies midway between two planes, where contours can show it
            centre_mm[2] = 2 * round(centre_mm[2] / 2) - 0.4 + size_mm % 2
        shapes.append(Shape(kind, size_mm, centre_mm))
    return shapes


def write_patient(folder: Path, shapes: list[Shape], voxel_mm: float = 2.0) -> Path:
    x, z = np.arange(-255, 256, voxel_mm), np.arange(-149, 150, voxel_mm)
    plane_gy = (CENTRE_GY + GY_PER_MM_X * x + GY_PER_MM_Z * z[:, None, None]).astype(np.float32)
    structures = structure_dataset("B", {f"{shape.kind} {n}": shape.loops() for n, shape in enumerate(shapes)})
    plan = plan_dataset("B", "Gradient", "PHOTON", 15, structures)
    dose = dose_dataset(plan, np.broadcast_to(plane_gy, (len(z), len(x), len(x))), x, x, z)
    for name, dataset in {"rs.dcm": structures, "rp.dcm": plan, "rd.dcm": dose}.items():
        save(dataset, folder / name)
    return folder


def write_table(folder: Path, rows: int) -> Path:
    folder.mkdir()
    lines = (f"S{n % 5},0.027,{n % 601 / 10},{n % 587 / 10}\n" for n in range(rows))
    (folder / "voxels.csv").write_text("structure,volume_cc,photon_gy,proton_gy\n" + "".join(lines), encoding="utf-8")
    return folder


def ours(folder: Path) -> tuple[float, np.ndarray]:
    start = time.process_time()
    rows = inspect_patient(folder, [f"D{share}%" for share in SHARES]).structures
    values = [[row["volume_cc"], row["photon"]["mean_gy"], *row["photon"]["metrics"].values()] for row in rows]
    return time.process_time() - start, np.array(values)


def peer(python: Path, folder: Path, indices: list[int], options: dict) -> tuple[float, np.ndarray]:
    command = [python, "-W", "ignore", "-c", PEER, folder, json.dumps([i + 1 for i in indices]), json.dumps(options)]
    seconds, rows = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return seconds, np.array(rows)


def peer_python(environment: Path) -> Path:
    python = environment / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(environment, with_pip=True)
    if subprocess.run([python, "-c", "import dicompylercore.dvhcalc, skimage"], capture_output=True).returncode:
        subprocess.run([python, "-m", "pip", "install", "-q", *PEER_PACKAGES], check=True, stdout=sys.stderr)
    return python


def cost(work: Callable[[], object]) -> np.ndarray:
    """CPU seconds, and peak MB in a second run, since tracing slows the first."""
    start = time.process_time()
    work()
    seconds = time.process_time() - start
    tracemalloc.start()
    work()
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return np.array([seconds, peak_mb])


def compare(python: Path, folder: Path, shapes: list[Shape]) -> None:
    ours(folder)  # compiles, and warms the file cache for both
    everything = list(range(len(shapes)))
    results = {
        "rtalloc": ours(folder),
        "dicompyler-core": peer(python, folder, everything, {}),
        "dicompyler-core, structure extents": peer(python, folder, everything, PEER_QUICK),
    }
    print("| 256 × 256 × 150 voxels, 30 structures | CPU s | Times slower |\n|---|---|---|")
    for name, (seconds, _) in results.items():
        print(f"| {name} | {seconds:.2f} | {seconds / results['rtalloc'][0]:.1f} |")
    truth = np.array([[shape.slab_cc(), *shape.truth()] for shape in shapes])
    small = everything[1:16]
    values = {name: results[name][1] for name in ("rtalloc", "dicompyler-core")}
    groups = {f"{kind}s": [i for i in everything if shapes[i].kind == kind] for kind in ("sphere", "cone", "ring")}
    rows = [(group, name, found[chosen], chosen) for group, chosen in groups.items() for name, found in values.items()]
    rows.append(("15 smallest", "rtalloc", values["rtalloc"][small], small))
    rows.append(("15 smallest", "dicompyler-core, supersampled", peer(python, folder, small, PEER_FINE)[1], small))
    print("\n| Mean error, % | Reader | Volume of the slabs | Smooth volume | Mean dose | D95% | D50% | D5% |")
    print("|---" * 8 + "|")
    for group, name, found, chosen in rows:
        errors = 100 * np.abs(found[:, [0, 0, 1, 2, 3, 4]] / truth[chosen] - 1).mean(axis=0)
        print(f"| {group} | {name} | {' | '.join(f'{error:.3f}' for error in errors)} |")


def growth(scratch: Path, shapes: list[Shape]) -> None:
    few = shapes[5::6]
    coarse, fine = (write_patient(scratch / f"{mm:.1f}", few, mm) for mm in (3, 3 / 10 ** (1 / 3)))
    short, long = (write_table(scratch / f"{rows}", rows) for rows in (20_000, 200_000))
    cases = {
        "2 to 20 patients": ([coarse] * 2, [coarse] * 20),
        "2.9 to 29 million voxels": ([coarse], [fine]),
        "20,000 to 200,000 table rows": ([short], [long]),
    }
    print("\n| Ten times the input | CPU s | Times | Peak MB | Times |\n|---|---|---|---|---|")
    for name, sizes in cases.items():
        usual, large = (cost(lambda folders=folders: [ours(folder) for folder in folders]) for folders in sizes)
        cells = (
            f"{a:.{digits}f} to {b:.{digits}f} | {b / a:.1f}" for a, b, digits in zip(usual, large, (2, 0), strict=True)
        )
        print(f"| {name} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).resolve().parents[1] / ".venv-dicompyler"
    parser.add_argument("--peer-env", type=Path, default=default, help="where dicompyler-core's environment is kept")
    python = peer_python(parser.parse_args().peer_env)
    shapes = make_shapes()
    with tempfile.TemporaryDirectory() as scratch:
        compare(python, write_patient(Path(scratch) / "clinical", shapes), shapes)
        growth(Path(scratch), shapes)


if __name__ == "__main__":
    main()
