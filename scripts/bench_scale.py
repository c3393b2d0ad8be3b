"""Time and memory of each step of a run, at 600 and at 6,000 patients. Exits 1 if one grows faster than the job.

The cases are synthetic, with slots in proportion to the patients. Each runs in a process of its own, after a small one
that loads the libraries. Times are CPU seconds, and memory is the growth of the process's peak, on Linux.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
from measuring import header, row, timed

from rtalloc import InputError
from rtalloc.centre.sample.head_neck import roster_csv
from rtalloc.core.load import Options, load
from rtalloc.core.results import verify
from rtalloc.core.run import run_loaded
from rtalloc.formats.sheets import csv_bytes

SLACK = 1.5  # sorting, caches and noise
LEAST_S, LEAST_MB = 0.05, 20  # less than this is noise, and no base for a ratio
WEEK = date(2027, 3, 8)

Figures = dict[str, tuple[float, float]]  # by step: seconds, and the peak so far in MB


def write_table(folder: Path, patients: int) -> str:
    rng = np.random.default_rng(0)
    costs = rng.uniform(20, 60, (patients, 1)) * np.exp(-rng.uniform(0.01, 0.1, (patients, 1)) * np.arange(31))
    rows = [[f"P{number}", *each] for number, each in enumerate(costs.round(4).tolist())]
    (folder / "table.csv").write_bytes(csv_bytes(["name", *map(str, range(31))], rows))
    return f'kind = "table"\ntable = "table.csv"\nbudget = {10 * patients}'


def write_week(folder: Path, patients: int) -> str:
    (folder / "roster.csv").write_bytes(roster_csv(patients, WEEK))
    return (
        'kind = "proton-ntcp"\nroster = "roster.csv"\nendpoints = { xerostomia_2 = 1, dysphagia_2 = 1 }\n'
        f"calendar = {{ week = {WEEK}, slots_per_day = {patients // 4} }}"
    )


CASES: dict[str, Callable[[Path, int], str]] = {"table": write_table, "week": write_week}


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def steps(name: str, patients: int, whole: bool) -> Figures:
    figures, base_mb = {}, peak_mb()

    def step(title: str, function: Callable, *arguments: object) -> Any:
        result, seconds = timed(function, *arguments)
        figures[title] = seconds, peak_mb() - base_mb
        return result

    with tempfile.TemporaryDirectory() as place:
        case, out = Path(place) / "case.toml", Path(place) / "out"
        case.write_text(CASES[name](case.parent, patients), encoding="utf-8")
        loaded = step("read", load, case, Options(), out)
        if whole:
            run = step("solve and analyse", run_loaded, loaded, Options())
            step("write the reports", run.save)
            checks = step("verify", verify, out)
            assert not [check for check in checks if check.status in ("failed", "skipped")], checks
    return figures


def warm_steps(name: str, patients: int, whole: bool) -> Figures:
    steps(name, 8, whole)
    return steps(name, patients, whole)


def refusal(rows: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as place:
        case = Path(place) / "case.toml"
        case.write_text(write_table(case.parent, 8), encoding="utf-8")
        load(case, Options())
        with (case.parent / "table.csv").open("w", encoding="utf-8") as file:
            file.write("name,0,1\n")
            file.writelines(f"P{number},2.5,1.5\n" for number in range(rows))

        def refuse() -> None:
            with suppress(InputError):
                load(case, Options())
                raise AssertionError("the table was read")

        base_mb = peak_mb()
        return timed(refuse)[1], peak_mb() - base_mb


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=600, help="the smaller size; the larger is ten times that")
    parser.add_argument("--whole", nargs="*", choices=CASES, default=["table"], help="go past reading for these")
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    sizes, worst = (options.patients, 10 * options.patients), 0.0
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        seconds, memory_mb = pool.apply(refusal, [3_000_000])
        print(f"A table of 3 million rows is refused in {seconds:.2f} s and {memory_mb:.0f} MB.")
        header(f"{sizes[0]:,} and {sizes[1]:,} patients", "Case", "Step", "s", "s", "Ratio", "MB", "MB", "Ratio")
        for name in options.cases:
            small, large = (pool.apply(warm_steps, [name, size, name in options.whole]) for size in sizes)
            for step, (small_s, small_mb) in small.items():
                large_s, large_mb = large[step]
                slower, larger = large_s / max(small_s, LEAST_S), large_mb / max(small_mb, LEAST_MB)
                times = f"{small_s:.2f}", f"{large_s:.2f}", f"{slower:.1f}"
                row(name, step, *times, f"{small_mb:.0f}", f"{large_mb:.0f}", f"{larger:.1f}")
                worst = max(worst, slower, larger)
    return int(worst > 10 * SLACK)


if __name__ == "__main__":
    sys.exit(main())
