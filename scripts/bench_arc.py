"""Refinement on dose beside the L-BFGS-B baseline, and the time from anatomy to plan, on the CORT anatomies.

    python scripts/bench_arc.py CORT                  the prostate in 75 s, beside the baseline, on its machine
    python scripts/bench_arc.py CORT --seconds 62     the same in another time; --no-baseline leaves the peer out
    python scripts/bench_arc.py CORT --whole liver    `rtalloc run` on a TrueBeam, for any of prostate, tg119 and liver

CORT is a folder that holds those cases. Only their structures are used, with the dose model. Beside the baseline,
both optimisers work on its beamlets' matrices alone.
Times are CPU seconds on one thread. `--keep FOLDER` keeps the ideal maps and matches for the next run.
"""

import argparse
import resource
import shutil
import sys
import tempfile
import time
from dataclasses import replace
from itertools import islice
from pathlib import Path

import arc_baseline
import numba
import numpy as np
from measuring import header, row, timed
from scipy import sparse
from threadpoolctl import threadpool_limits

import rtalloc
from rtalloc.arc.control_points import Arc
from rtalloc.arc.describe.arcs import matched_arcs
from rtalloc.arc.files.anatomy import Grid
from rtalloc.arc.files.cort import read_structure
from rtalloc.arc.files.cort_grid import GRID_FILE
from rtalloc.arc.maths.delivery import at_points, beamlet_mu, places_of, seconds
from rtalloc.arc.maths.fluence import dose_objective, sample_of
from rtalloc.arc.maths.refinement import Refiner
from rtalloc.arc.sample.pelvis import grid_text
from rtalloc.arc.solve import trajectory_of
from rtalloc.core.load import Options, load
from rtalloc.core.run import open_curves

CASES = Path(__file__).parent / "arc_cases"
LIVER_GRID = Grid((217, 217, 168), (0, 0, 0), (3, -3, 2.5), (0, 0, 0))  # for a folder without its grid file
SAMPLE_VOXELS = 10_000


def write_case(cort, name, folder):
    anatomy = folder / name
    anatomy.mkdir(parents=True, exist_ok=True)
    for path in (*(cort / name).glob("*_VOILIST.mat"), *(cort / name).glob(GRID_FILE)):
        shutil.copyfile(path, anatomy / path.name)
    if name == "liver" and not (anatomy / GRID_FILE).exists():
        tumour = read_structure(anatomy / "GTV_VOILIST.mat", LIVER_GRID)
        centre_mm = (LIVER_GRID.indices(tumour) * LIVER_GRID.step_mm).mean(axis=0).round()
        (anatomy / GRID_FILE).write_text(grid_text(replace(LIVER_GRID, isocentre_mm=centre_mm)), encoding="utf-8")
    return Path(shutil.copyfile(CASES / f"{name}.toml", folder / f"{name}.toml"))


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def ours(case, start, total_s):
    """Yield each round's plan, and the CPU time until then. As for the baseline, that leaves out the pencil beam."""
    patient = case.patient
    beams = patient.sweeps[0].beams
    pencil_s = []

    def dose(beam, voxels):
        matrix, cpu_s = timed(beams.dose, beam, voxels)
        pencil_s.append(cpu_s)
        return matrix

    shared = [replace(beams, dose=dose)], patient.anatomy.grid.positions_mm, case.machine, patient.fractions
    list(islice(Refiner(*shared, patient.penalties, (), 100).rounds([start], total_s), 2))  # compiles
    pencil_s.clear()
    began = time.process_time()
    for latest in Refiner(*shared, patient.penalties, patient.goals, SAMPLE_VOXELS).rounds([start], total_s):
        yield latest, time.process_time() - began - sum(pencil_s)


def baseline(case, start, total_s):
    """Return its plan and CPU time, from the same start and voxels, on the beamlets that cover the target."""
    patient = case.patient
    beams = patient.sweeps[0].map_beams
    samples = [sample_of(penalty.rows, SAMPLE_VOXELS, seed=0) for penalty in patient.penalties]
    voxels = np.unique(np.concatenate(samples))
    terms = [
        arc_baseline.Term(penalty.type, penalty.dose_gy, penalty.weight, np.searchsorted(voxels, rows))
        for penalty, rows in zip(patient.penalties, samples, strict=True)
    ]
    borders_deg = np.arange(-181.0, 180, 2)  # one interval a beam, centred on it
    order = beams.nearest(borders_deg[1:] - 1)
    bixels = sparse.eye_array(np.prod(beams.shape), dtype="f4").tocsr()
    known = beams.has_bixel()[order].reshape(-1, *beams.shape)
    blocks = [patient.fractions * beams.dose(beam, voxels) @ bixels[beams.bixels[beam]] for beam in order]
    matrix = sparse.hstack(blocks, format="csr", dtype="f4")
    del blocks
    start = at_points(start, places_of(start, borders_deg))
    arguments = start.left_mm, start.right_mm, np.diff(start.mu)
    arc_baseline.sweep(*arguments, np.zeros(known.shape))  # compiles
    (left_mm, right_mm, mu), cpu_s = timed(arc_baseline.refine, matrix, terms, known, *arguments, total_s)
    return Arc(borders_deg, np.r_[0, np.cumsum(mu)], left_mm, right_mm, start.leaf_edges_mm, start.jaws_mm), cpu_s


def unseen(voxels):
    """Return a sample of a region's voxels outside the optimisers' sample, or of all if they hold it whole."""
    others = np.setdiff1d(voxels, sample_of(voxels, SAMPLE_VOXELS, seed=0))
    return sample_of(others if len(others) else voxels, 2 * SAMPLE_VOXELS, seed=1)


def objectives(case, arcs):
    """Return each arc's objective on unseen voxels, by the matrices that both optimisers were given."""
    patient = case.patient
    sweep = patient.sweeps[0]
    penalties = [replace(penalty, rows=unseen(penalty.rows)) for penalty in patient.penalties]
    voxels = np.unique(np.concatenate([penalty.rows for penalty in penalties]))
    penalties = [replace(penalty, rows=voxels.searchsorted(penalty.rows)) for penalty in penalties]
    mu = [beamlet_mu(arc, sweep.beams, 0).mu for arc in arcs]
    doses_gy = patient.fractions * sweep.beams.total_doses(np.array(mu), voxels).T
    return [dose_objective(dose_gy, penalties) for dose_gy in doses_gy]


def compare(case_file, total_s, with_baseline):
    options = Options([f"total_time_s={total_s}", "machine.gantry_acceleration_deg_s2=inf"])  # as for the baseline
    loaded = load(case_file, options)
    with open_curves(loaded, options) as curves:
        trajectories = [trajectory_of(share.detail) for share in loaded.kind.solve(curves).shares]
    case = loaded.inputs.data
    [start] = matched_arcs(case, case.template, trajectories)
    rounds = [(latest.arcs[0], cpu_s) for latest, cpu_s in ours(case, start, total_s)]
    our_gb = peak_gb()
    plans = {"Matched": (start, 0), "Refined": rounds[-1]}
    if with_baseline:
        plans["Baseline"] = baseline(case, start, total_s)
    values = objectives(case, [arc for arc, _ in (*plans.values(), *rounds)])

    header("On the beamlets' matrices", "Plan", "Objective", "Takes s", "CPU s")
    for (name, (arc, cpu_s)), value in zip(plans.items(), values, strict=False):
        row(name, f"{value:.1f}", f"{seconds(arc, case.machine).sum():.2f}", f"{cpu_s:.1f}")
    print(f"\nPeak memory, from the anatomy to our plan: {our_gb:.2f} GB.")
    if with_baseline:
        _, _, baseline_value, *round_values = values
        _, baseline_s = plans["Baseline"]
        times_s = [cpu_s for (_, cpu_s), value in zip(rounds, round_values, strict=True) if value <= baseline_value]
        if not times_s:
            sys.exit("The refinement does not reach the baseline's objective.")
        print(f"Its objective is reached in {times_s[0]:.1f} s: {times_s[0] / baseline_s:.3f} of its time.")


def whole(case_file, total_s):
    out = case_file.with_suffix(".result")
    run, cpu_s = timed(lambda: rtalloc.run(case_file, out, total_time_s=total_s, machine={"preset": "truebeam"}))
    arc = run.data["arc"]
    header(f"{case_file.stem}: {arc['time_s']:.1f} s and {arc['mu']:.0f} MU", "Goal", "Value", "Met")
    for goal in arc["goals"]:
        row(f"{goal['structure']} {goal['metric']}", f"{goal['value']:.2f}", "yes" if goal["met"] else "NO")
    print(f"\nThe objective is {arc['dose_objective'] / arc['ideal_objective']:.3f} times the ideal.")
    print(f"From anatomy to plan and reports: {cpu_s:.0f} CPU s. Peak memory so far: {peak_gb():.2f} GB.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cort", type=Path)
    parser.add_argument("--seconds", type=lambda text: text if text == "shortest" else float(text), default=75.0)
    parser.add_argument("--no-baseline", action="store_true")
    parser.add_argument("--whole", nargs="+", choices=[path.stem for path in CASES.glob("*.toml")], default=[])
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    if options.seconds == "shortest" and not options.whole:
        parser.error("--seconds shortest needs --whole")
    numba.config.NUMBA_NUM_THREADS = 1
    with tempfile.TemporaryDirectory() as temporary, threadpool_limits(1):
        folder = options.keep or Path(temporary)
        for name in options.whole:
            whole(write_case(options.cort, name, folder), options.seconds)
        if not options.whole:
            compare(write_case(options.cort, "prostate", folder), options.seconds, not options.no_baseline)


if __name__ == "__main__":
    main()
