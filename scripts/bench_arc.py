"""Refinement on dose beside the L-BFGS-B baseline, and the time from anatomy to plan, on the CORT anatomies.

    python scripts/bench_arc.py CORT                  the prostate in 75 s, beside the baseline, on its machine
    python scripts/bench_arc.py CORT --seconds 62     the same in another time; --no-baseline leaves the peer out
    python scripts/bench_arc.py CORT --whole liver    `rtalloc run` on a TrueBeam, for any of prostate, tg119 and liver

CORT is a folder that holds those cases. Only their structures are used, with the built-in pencil beam.
Times are CPU seconds on one thread. `--keep FOLDER` keeps the ideal maps and matches for the next run.
"""

import argparse
import resource
import shutil
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import arc_baseline
import numba
import numpy as np
from measuring import header, row, timed
from scipy import sparse
from threadpoolctl import threadpool_limits

import rtalloc
from rtalloc.arc.control_points import Arc
from rtalloc.arc.describe.plan import matched_arcs
from rtalloc.arc.files.anatomy import Grid
from rtalloc.arc.files.cort import GRID_FILE, read_structure
from rtalloc.arc.maths.delivery import at_points, beamlet_mu, places_of, seconds
from rtalloc.arc.maths.fluence import dose_objective, sample_of
from rtalloc.arc.maths.refinement import Refiner
from rtalloc.arc.sample.pelvis import grid_text
from rtalloc.arc.solve import trajectory_of
from rtalloc.core.load import Options, load
from rtalloc.core.solve import open_curves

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
    patient, beams, pencil_s = case.patient, case.patient.sweeps[0].beams, []

    def dose(beam, voxels):
        matrix, cpu_s = timed(beams.dose, beam, voxels)
        pencil_s.append(cpu_s)
        return matrix

    place = [replace(beams, dose=dose)], patient.anatomy.grid.positions_mm, case.machine, patient.fractions
    for _ in zip(range(2), Refiner(*place, patient.penalties, (), 100).rounds([start], total_s), strict=False):
        pass  # compiles
    pencil_s.clear()
    began = time.process_time()
    for each in Refiner(*place, patient.penalties, patient.goals, SAMPLE_VOXELS).rounds([start], total_s):
        yield each, time.process_time() - began - sum(pencil_s)


def baseline(case, start, total_s):
    """Return its plan and CPU time, from the same start and voxels, on the beamlets that cover the target."""
    patient, beams = case.patient, case.patient.sweeps[0].map_beams
    samples = [sample_of(penalty.rows, SAMPLE_VOXELS, seed=0) for penalty in patient.penalties]
    voxels = np.unique(np.concatenate(samples))
    terms = [
        arc_baseline.Term(penalty.type, penalty.dose_gy, penalty.weight, np.searchsorted(voxels, rows))
        for penalty, rows in zip(patient.penalties, samples, strict=True)
    ]
    borders_deg = np.arange(-181.0, 180, 2)  # one interval a beam, centred on it
    order, bixels = beams.nearest(borders_deg[1:] - 1), sparse.eye_array(np.prod(beams.shape), dtype="f4").tocsr()
    blocks = [patient.fractions * beams.dose(beam, voxels) @ bixels[beams.bixels[beam]] for beam in order]
    matrix, known = sparse.hstack(blocks, format="csr", dtype="f4"), beams.has_bixel()[order].reshape(-1, *beams.shape)
    del blocks
    start = at_points(start, places_of(start, borders_deg))
    arguments = start.left_mm, start.right_mm, np.diff(start.mu)
    arc_baseline.sweep(*arguments, np.zeros(known.shape))  # compiles
    (left_mm, right_mm, mu), cpu_s = timed(arc_baseline.refine, matrix, terms, known, *arguments, total_s)
    return Arc(borders_deg, np.r_[0, np.cumsum(mu)], left_mm, right_mm, start.leaf_edges_mm, start.jaws_mm), cpu_s


def objectives(case, arcs):
    """Return the ideal maps' objective and then each arc's, on each region's voxels outside the optimisers' sample.

    A region that they hold whole has none, so its voxels count as they are.
    """
    patient, sweep = case.patient, case.patient.sweeps[0]
    unseen = [np.setdiff1d(p.rows, sample_of(p.rows, SAMPLE_VOXELS, seed=0)) for p in patient.penalties]
    regions = [rows if len(rows) else p.rows for p, rows in zip(patient.penalties, unseen, strict=True)]
    regions = [sample_of(rows, 2 * SAMPLE_VOXELS, seed=1) for rows in regions]
    voxels = np.unique(np.concatenate(regions))
    mu = [sweep.map_beams.ideal_mu(sweep.borders_deg, case.ideal.fluence_mu)]
    mu += [beamlet_mu(arc, sweep.beams, 0).mu for arc in arcs]
    penalties = [replace(p, rows=voxels.searchsorted(rows)) for p, rows in zip(patient.penalties, regions, strict=True)]
    return [dose_objective(gy, penalties) for gy in patient.fractions * sweep.beams.total_doses(np.array(mu), voxels).T]


def compare(case_file, total_s, with_baseline):
    options = Options([f"total_time_s={total_s}"])
    loaded = load(case_file, options)
    with open_curves(loaded, options) as curves:
        trajectories = [trajectory_of(share.detail) for share in loaded.kind.solve(curves).shares]
    case = loaded.inputs.data
    [start] = matched_arcs(case, case.template, trajectories)
    rounds = [(each.arcs[0], cpu_s) for each, cpu_s in ours(case, start, total_s)]
    our_gb, plans = peak_gb(), {"Matched": (start, 0), "Refined": rounds[-1]}
    if with_baseline:
        plans["Baseline"] = baseline(case, start, total_s)
    ideal, *values = objectives(case, [arc for arc, _ in (*plans.values(), *rounds)])

    header(f"The ideal maps' objective is {ideal:.1f}", "Plan", "Objective", "Times the ideal", "Takes s", "CPU s")
    for (name, (arc, cpu_s)), value in zip(plans.items(), values, strict=False):
        row(name, f"{value:.1f}", f"{value / ideal:.3f}", f"{seconds(arc, case.machine).sum():.2f}", f"{cpu_s:.1f}")
    print(f"\nPeak memory, from the anatomy to our plan: {our_gb:.2f} GB.")
    if with_baseline:
        times_s = [cpu_s for (_, cpu_s), value in zip(rounds, values[3:], strict=True) if value <= values[2]]
        if not times_s:
            sys.exit("The refinement does not reach the baseline's objective.")
        print(f"Its objective is reached in {times_s[0]:.1f} s: {times_s[0] / plans['Baseline'][1]:.3f} of its time.")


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
