"""CPU time of the small jobs, from the command line, against an earlier commit's in the same run.

Cold: nothing is compiled yet, as after an install. Warm: the cache of compiled code is full. Every run has a new folder
and an empty store. The two commits take turns, and the least of the repeats counts.
"""

import argparse
import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from environment import ROOT
from measuring import header, row

JOBS = ("table", "proton-bed", "vmat", "demo")


def export(commit: str, folder: Path) -> None:
    archive = subprocess.run(["git", "archive", commit, "rtalloc"], cwd=ROOT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")


def cpu_s(source: Path, cache: Path, folder: Path, *arguments: str) -> float:
    environment = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": str(cache), "OMP_NUM_THREADS": "1"}
    before = os.times()
    command = [sys.executable, "-m", "rtalloc", *arguments]
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def measure(job: str, source: Path, cache: Path) -> tuple[float, list[int]]:
    """Return the CPU seconds of the demo, or of `run` on a sample, and the amounts that it gives."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if job == "demo":
            seconds = cpu_s(source, cache, folder, "demo", "--out", "out")
        else:
            cpu_s(source, folder / "unused", folder, "init", job, "case")
            seconds = cpu_s(source, cache, folder, "run", "case/case.toml", "--out", "out")
        shares = json.loads((folder / "out" / "result.json").read_bytes())["allocation"]
    return seconds, [share["amount"] for share in shares]


def compare(job: str, sources: list[Path], repeats: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        cache = Path(name)  # numba keeps each source's code apart in it
        rounds = [[measure(job, source, cache) for source in sources] for _ in range(1 + repeats)]
    cold_s = [seconds for seconds, _ in rounds[0]]
    warm_s = [min(seconds for seconds, _ in runs) for runs in zip(*rounds[1:], strict=True)]
    cells = [f"{after:.1f} s of {before:.1f} s: {after / before:.2f}" for before, after in (cold_s, warm_s)]
    (_, amounts_before), (_, amounts_after) = rounds[0]
    row(job, *cells, "yes" if amounts_before == amounts_after else "no")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="b196e7a", help="the earlier commit")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--repeats", type=int, default=3, help="of each warm run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        sources = [Path(name), ROOT]
        export(arguments.against, sources[0])
        for source in sources:
            compileall.compile_dir(source / "rtalloc", quiet=1)  # as pip does
        header(f"CPU time against {arguments.against}", "Job", "Cold", "Warm", "Same amounts")
        for job in arguments.jobs:
            compare(job, sources, arguments.repeats)


if __name__ == "__main__":
    main()
