"""Does a better start give a better final dose? Each CORT anatomy is refined from three starts, on a TrueBeam.

    python scripts/bench_arc_starts.py CORT prostate tg119 liver

CORT is a folder that holds those cases. The objective is the refiner's own, on its sample of voxels. Each start is
refined again after moving its leaves at random by 0.3 mm, which shows how much of a difference is chance.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np
from bench_arc import CASES, write_case
from measuring import header, row, timed
from threadpoolctl import threadpool_limits

from rtalloc.arc.describe.arcs import matched_arcs
from rtalloc.arc.maths.end_stop import clear_of_stop
from rtalloc.arc.maths.refinement import Refiner
from rtalloc.arc.solve import trajectory_of
from rtalloc.core.load import Options, load
from rtalloc.core.run import open_curves

JITTER_MM = 0.3


def matched(case_file, overrides):
    """Return the case and its matched arcs."""
    options = Options(overrides)
    loaded = load(case_file, options)
    with open_curves(loaded, options) as curves:
        trajectories = [trajectory_of(share.detail) for share in loaded.kind.solve(curves).shares]
    case = loaded.inputs.data
    return case, clear_of_stop(matched_arcs(case, case.template, trajectories))


def open_field(arcs):
    """Return arcs whose leaves stand at the jaws."""
    return [
        replace(arc, left_mm=0 * arc.left_mm + arc.jaws_mm[0, 0, 0], right_mm=0 * arc.right_mm + arc.jaws_mm[0, 0, 1])
        for arc in arcs
    ]


def jittered(arcs):
    random = np.random.default_rng(0)
    shifts_mm = [random.normal(0, JITTER_MM, arc.left_mm.shape) for arc in arcs]
    pairs = zip(arcs, shifts_mm, strict=True)
    return [replace(arc, left_mm=arc.left_mm + mm, right_mm=arc.right_mm + mm) for arc, mm in pairs]


def compare(case_file, total_s):
    keys = [f"total_time_s={total_s}", "machine.preset=truebeam"]
    load(case_file, Options([*keys, f"total_time_s={2 * total_s}"]))  # caches the ideal maps, but not these borders
    (case, draft), draft_s = timed(matched, case_file, keys)
    (_, proved), proved_s = timed(matched, case_file, [*keys, "method=guided"])
    starts = {"Open field": (open_field(draft), 0), "Draft": (draft, draft_s), "Proved": (proved, proved_s)}
    patient = case.patient
    beams = [sweep.beams for sweep in patient.sweeps]
    shared = patient.anatomy.grid.positions_mm, case.machine, patient.fractions, patient.penalties, patient.goals
    refiner = Refiner(beams, *shared, model=patient.model)

    header(case_file.stem, "Start", "Its CPU s", "Final objective", "With jitter", "Goals met")
    for name, (arcs, cpu_s) in starts.items():
        finals = [list(refiner.rounds(start, total_s))[-1] for start in (arcs, jittered(arcs))]
        met = " and ".join(str(final.misses.count(0)) for final in finals)
        row(name, f"{cpu_s:.1f}", *(f"{final.objective:.1f}" for final in finals), f"{met} of {len(patient.goals)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cort", type=Path)
    parser.add_argument("names", nargs="+", choices=[path.stem for path in CASES.glob("*.toml")])
    parser.add_argument("--seconds", type=float, default=75.0)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the ideal maps for the next run")
    options = parser.parse_args()
    numba.config.NUMBA_NUM_THREADS = 1
    with tempfile.TemporaryDirectory() as temporary, threadpool_limits(1):
        for name in options.names:
            compare(write_case(options.cort, name, options.keep or Path(temporary)), options.seconds)


if __name__ == "__main__":
    main()
