"""A what-if in a running meeting, on synthetic centres: bench_whatif.py [PATIENTS...] [--released PYTHON]

Times are by the clock, from the question to a page with winners and losers, so run it on an idle machine.
PYTHON is an interpreter that imports an earlier release, which is then measured too.
"""

import argparse
import calendar
import json
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date, timedelta
from pathlib import Path
from urllib.parse import urlencode, urljoin
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

from measuring import header, row

from rtalloc.centre.sample.cases import write_demo

WEEKS_IN_ROSTER = 4.5  # of arrivals, in the demo
Get = Callable[[str], str]


@contextmanager
def meeting(python: str, case: Path) -> Iterator[Get]:
    command = [python, "-m", "rtalloc", "serve", case]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            address = server.stdout.readline().decode().strip()
            browser = build_opener(ProxyHandler({}), HTTPCookieProcessor())
            browser.open(address).close()
            yield lambda path: browser.open(urljoin(address, path)).read().decode()
        finally:
            server.kill()


def pages_until_done(get: Get, path: str) -> Iterator[str]:
    """As the page's script does, ask for the status, and for the page again when that changes."""
    while True:
        page = get(path)
        yield page
        if "<progress" not in page:
            return
        version, status = re.search(r'data-version="(.*?)" data-status="(.*?)"', page).groups()
        while json.loads(get(status))["version"] == version:
            time.sleep(0.1)


def questions(allocation: list[dict]) -> dict[str, str]:
    """Put in and take out the patients with most at stake, and change the second day and its Saturday."""
    choosable = [share for share in allocation if share["detail"]["diagnosis"] != "child"]
    left_out = max(choosable, key=lambda share: len(share["detail"]["photon_dates"]))
    chosen = max(choosable, key=lambda share: share["amount"])
    proton_days = sorted({day for share in allocation for day in share["detail"]["proton_dates"]})
    day = date.fromisoformat(proton_days[1])
    saturday = day + timedelta(days=calendar.SATURDAY - day.weekday())
    return {
        "Put a patient in": "/ask/in?" + urlencode({"id": left_out["name"]}),
        "Take a patient off": "/ask/out?" + urlencode({"id": chosen["name"]}),
        "Add an hour": f"/ask/add?date={day}&resource=gantry_min&amount=60",
        "Open a Saturday": f"/whatif/capacity?date={saturday}&gantry_min=240",
        "Lose a day": f"/ask/lose?date={day}",
    }


def measure(label: str, python: str, patients: int, folder: Path, has_forecast: bool) -> None:
    write_demo(folder, lambda activity: None, patients=patients)
    case = folder / "case.toml"
    if has_forecast:
        with case.open("a", encoding="utf-8") as file:
            file.write(f"\n[forecast]\narrivals_per_week = {patients / WEEKS_IN_ROSTER}\n")
    began = time.monotonic()
    command = [python, "-m", "rtalloc", "run", case, "--out", folder / "out", "--json"]
    done = subprocess.run(command, capture_output=True, check=True)
    cold_s = time.monotonic() - began
    answers_s = []
    proofs_s = []
    with meeting(python, case) as get:
        list(pages_until_done(get, "/"))
        for path in questions(json.loads(done.stdout)["allocation"]).values():
            began = time.monotonic()
            times_s = [time.monotonic() - began for page in pages_until_done(get, path) if 'class="lead"' in page]
            answers_s.append(times_s[0])
            proofs_s.append(times_s[-1])
    figures = statistics.median(answers_s), max(answers_s), max(proofs_s)
    row(patients, label, f"{cold_s:.1f}", *(f"{seconds:.2f}" for seconds in figures))


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("patients", nargs="*", type=int, default=[30, 100])
    parser.add_argument("--released", metavar="PYTHON")
    arguments = parser.parse_args()
    rivals = [("Released", arguments.released, False)] if arguments.released else []
    rivals += [("No forecast", sys.executable, False), ("With a forecast", sys.executable, True)]
    header("Seconds", "Patients", "", "Cold run", "Median answer", "Slowest answer", "Slowest proof")
    for patients in arguments.patients:
        for label, python, has_forecast in rivals:
            with tempfile.TemporaryDirectory() as scratch:
                measure(label, python, patients, Path(scratch), has_forecast)


if __name__ == "__main__":
    main()
