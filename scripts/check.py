"""Run every check, in a pinned environment of its own: python3 scripts/check.py

--all      also run the next two, in the same pass
--browser  only open the reports in Chromium
--cluster  only run the reference cases serially, in parallel and on a Dask cluster
--oldest   only run the tests, on the oldest dependencies that pyproject.toml allows
--newest   only run the tests, on the newest ones
Other arguments go to pytest.
"""

import argparse
import os
import subprocess
import sys
import tomllib

from environment import ROOT, prepare

PROJECT = ("--editable", ".[dev]")


def oldest_versions() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [each for name, group in project["optional-dependencies"].items() if name != "dev" for each in group]
    return [requirement.replace(">=", "==") for requirement in (*project["dependencies"], *extras)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for flag in ("--all", "--browser", "--cluster", "--oldest", "--newest"):
        parser.add_argument(flag, action="store_true", help=argparse.SUPPRESS)
    options, rest = parser.parse_known_args()
    tests = ["pytest", "-q", "-n", str(min(4, os.cpu_count() or 1)), "--dist", "worksteal", *rest]
    marks = [mark for mark in ("browser", "cluster") if getattr(options, mark)]
    if marks or options.all:
        tests += ["-m", " or ".join(marks)]  # an empty expression selects every test
    steps = [tests]
    if options.oldest:
        python = prepare(".venv-oldest", *PROJECT, *oldest_versions())
    elif options.newest:
        python = prepare(".venv-newest", *PROJECT)
    else:
        python = prepare(".venv-dev", "--constraint", "constraints.txt", *PROJECT)
        if not marks:
            steps[:0] = [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"]]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    failed = []
    for tool, *arguments in steps:
        print("$", tool, *arguments, flush=True)
        if subprocess.call([python.with_name(tool), *arguments], cwd=ROOT, env=environment):
            failed.append(tool)
    if failed:
        print("Failed:", ", ".join(failed))
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
