"""Leaf matching against the SLSQP baseline, and a linked arc against a free one.

    python scripts/bench_vmat.py            one point for each of 1 to 8 s, on different maps
    python scripts/bench_vmat.py --full     every time from 1 to 8 s, at 1 and 4 sub-bixels, on four maps
    python scripts/bench_vmat.py --arc      whole arcs, in the same total time with beam-off counted

Times are CPU seconds on one thread, after compilation. `--maps` takes other maps, with 10 mm bixels.
"""

import argparse
import itertools
import math
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tomli_w
import vmat_baseline
from measuring import timed
from threadpoolctl import threadpool_limits

from rtalloc.arc.files.maps import read_maps
from rtalloc.arc.maths.matching import Segment, match
from rtalloc.arc.maths.model import Machine, ssdif
from rtalloc.core.load import Options
from rtalloc.core.run import run_case

MAPS = Path(__file__).parents[1] / "cases" / "prostate_maps.npz"
PAPER_MACHINE = Machine(min_gap_mm=0)  # the baseline's
TIE_MU2 = 5e-4  # the baseline stops at 1e-4 a row


def ours(fluence_mu, seconds, sub_bixels, effort="standard"):
    trajectory = match(Segment(fluence_mu, 10.0, PAPER_MACHINE, sub_bixels), 2 * seconds, effort)
    return ssdif(trajectory, fluence_mu, 10.0, sub_bixels)


class Outcome(NamedTuple):
    baseline_mu2: float
    standard_mu2: float
    thorough_mu2: float
    baseline_s: float
    standard_s: float
    thorough_s: float


def trials(count, full):
    """Return (map, seconds, sub-bixels) for each point, on maps spread evenly over so many."""
    if full:
        indices = sorted({(2 * quarter + 1) * count // 8 for quarter in range(4)})
        return list(itertools.product(indices, range(1, 9), (1, 4)))
    return [((seconds - 1) * count // 8, seconds, 4 if seconds % 2 else 1) for seconds in range(1, 9)]


def measure(*point):
    baseline_mu2, baseline_s = timed(vmat_baseline.match, *point)
    standard_mu2, standard_s = timed(ours, *point)
    thorough_mu2, thorough_s = timed(ours, *point, "thorough")
    return Outcome(baseline_mu2, standard_mu2, thorough_mu2, baseline_s, standard_s, thorough_s)


def compare_oracles(path, full):
    """Return at how many points the baseline is better."""
    maps = read_maps([path], bixel_mm=10, segment_deg=10).fluence_mu
    vmat_baseline.match(maps[0], 1, starts=1)  # these two compile
    ours(maps[0], 1, 1)
    print(
        "| Map | Seconds | Sub-bixels | Baseline ssdif | Standard | Thorough | Baseline s | Standard s | Thorough s |"
    )
    print("|---:" * 9 + "|")
    outcomes = []
    for index, seconds, sub_bixels in trials(len(maps), full):
        outcomes.append(measure(maps[index], seconds, sub_bixels))
        figures = " | ".join(f"{figure:.3f}" for figure in outcomes[-1])
        print(f"| {index} | {seconds} | {sub_bixels} | {figures} |", flush=True)
    total = Outcome(*np.sum(outcomes, axis=0))
    worse = sum(outcome.standard_mu2 > outcome.baseline_mu2 + TIE_MU2 for outcome in outcomes)
    print(
        f"\nStandard effort is {total.baseline_s / total.standard_s:.0f} times as fast as the baseline, "
        f"its total ssdif is {1 - total.standard_mu2 / total.baseline_mu2:.1%} lower, "
        f"and it is worse at {worse} of {len(outcomes)} points.\n"
        f"Thorough effort takes {total.thorough_s / total.standard_s:.0f} times as long as standard, "
        f"and lowers the total by {1 - total.thorough_mu2 / total.standard_mu2:.1%} more."
    )
    return worse


def run_arc(path, folder, boundaries, total_s):
    case = {"kind": "vmat", "maps": str(path.resolve()), "total_time_s": total_s, "boundaries": boundaries}
    case_file = folder / "case.toml"
    case_file.write_text(tomli_w.dumps(case), encoding="utf-8")
    delivery = run_case(case_file, None, Options(analyse=False)).data["analysis"]["delivery"]
    keys = ("planned_time_s", "beam_off_s", "total_time_s", "ssdif", "fine_ssdif")
    print(f"| {boundaries} | " + " | ".join(f"{delivery[key]:.0f}" for key in keys) + " |", flush=True)
    return delivery


def compare_arcs(path):
    """Give the linked arc the free arc's time and beam-off time together, and then no more than its beam-on time."""
    free_s = round(165 / 36 * len(read_maps([path], bixel_mm=10, segment_deg=10).fluence_mu))
    print("| Boundaries | Planned s | Beam-off s | Total s | ssdif | Fine-grid ssdif |\n|---|" + "---:|" * 5)
    with tempfile.TemporaryDirectory() as folder:
        free = run_arc(path, Path(folder), "free", free_s)
        linked = run_arc(path, Path(folder), "linked", math.floor(free["total_time_s"]))
        run_arc(path, Path(folder), "linked", free_s)
    return linked["ssdif"] >= free["ssdif"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--maps", type=Path, default=MAPS)
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--arc", action="store_true")
    options = parser.parse_args()
    with threadpool_limits(1):
        sys.exit(bool(compare_arcs(options.maps) if options.arc else compare_oracles(options.maps, options.full)))
