"""A what-if in a running meeting, against a cold `rtalloc run`, on synthetic centres: bench_whatif.py [PATIENTS...]

Times are by the clock, from the question to a page with winners and losers, so run it on an idle machine.
"""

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

RTALLOC = [sys.executable, "-m", "rtalloc"]
Get = Callable[[str], str]


@contextmanager
def meeting(case: Path) -> Iterator[Get]:
    with subprocess.Popen([*RTALLOC, "serve", case], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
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


def measure(patients: int, folder: Path) -> None:
    write_demo(folder, lambda activity: None, patients=patients)
    case = folder / "case.toml"
    began = time.monotonic()
    done = subprocess.run([*RTALLOC, "run", case, "--out", folder / "out", "--json"], capture_output=True, check=True)
    cold_s = time.monotonic() - began
    answers_s = []
    header(f"{patients} patients: a cold run takes {cold_s:.1f} s", "Question", "Answer (s)", "Of the run", "Proof (s)")
    with meeting(case) as get:
        list(pages_until_done(get, "/"))
        for name, path in questions(json.loads(done.stdout)["allocation"]).items():
            began = time.monotonic()
            times_s = [time.monotonic() - began for page in pages_until_done(get, path) if 'class="lead"' in page]
            answers_s.append(times_s[0])
            row(name, f"{times_s[0]:.2f}", f"{times_s[0] / cold_s:.2f}", f"{times_s[-1]:.2f}")
    median_s = statistics.median(answers_s)
    row("Median", f"{median_s:.2f}", f"{median_s / cold_s:.2f}", "")


if __name__ == "__main__":
    for size in map(int, sys.argv[1:] or (30, 100)):
        with tempfile.TemporaryDirectory() as scratch:
            measure(size, Path(scratch))
