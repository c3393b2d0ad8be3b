"""A centre with years of finished courses, against the same one with none: bench_ageing.py [YEARS [FOLDER]]

Each week brings 12 patients, an export and a signature. The finished courses' rows stay in the roster. The history's
signatures are made up, with every day on protons, since solving each week would take an hour. Today's is a real one.
"""

import csv
import io
import resource
import shutil
import subprocess
import sys
import tempfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
from measuring import header, row

from rtalloc.centre.book.events import Signed
from rtalloc.centre.recording.actions import Proposal, open_centre
from rtalloc.centre.sample.cases import TODAY, write_demo
from rtalloc.centre.sample.roster import roster_csv
from rtalloc.core.load import Options
from rtalloc.formats.sheets import csv_bytes

ARRIVALS_PER_WEEK = 12
REPEATS = 3
DELIVERIES = """
[deliveries]
columns = { id = "Patient", date = "Day", modality = "Machine" }
proton = ["G1"]
photon = ["L1"]
"""


def made_up_courses(weeks: int) -> list[dict]:
    text = roster_csv(ARRIVALS_PER_WEEK * (weeks + 2), TODAY).decode("utf-8-sig")
    courses = list(csv.DictReader(io.StringIO(text)))
    for place, course in enumerate(courses):
        first = np.busday_offset(TODAY, 5 * place // ARRIVALS_PER_WEEK - 5 * weeks)
        course["start_date"] = str(first)
        course["days"] = np.busday_offset(first, np.arange(int(course["fractions"]))).tolist()
    return courses


def write_history(folder: Path, courses: list[dict]) -> None:
    write_demo(folder, patients=60)
    with (folder / "case.toml").open("a", encoding="utf-8") as file:
        file.write(DELIVERIES)
    first = min(course["days"][0] for course in courses)
    monday = first - timedelta(days=first.weekday())
    while monday <= TODAY:
        known = [course for course in courses if course["days"][0] < monday + timedelta(days=14)]
        columns = [column for column in known[0] if column != "days"]
        (folder / "roster.csv").write_bytes(csv_bytes(columns, [[own[key] for key in columns] for own in known]))
        record_week(folder, known, monday)
        monday += timedelta(days=7)


def record_week(folder: Path, known: list[dict], monday: date) -> None:
    options = Options(overrides=[f"calendar.today={monday}"], analyse=False)
    last_week = [
        [course["id"], day, "G1" if course["diagnosis"] == "child" else "L1"]
        for course in known
        for day in course["days"]
        if 0 < (monday - day).days <= 7
    ]
    if last_week:
        (folder / "export.csv").write_bytes(csv_bytes(["Patient", "Day", "Machine"], last_week))
        centre = open_centre(folder / "case.toml", options)
        centre.record(centre.propose("delivered", {"sheet": folder / "export.csv"}), "Benchmark", "")
    to_come = {own["id"]: [day for day in own["days"] if day >= monday] for own in known if own["days"][-1] >= monday}
    signed = Signed(
        result_hash="made up", today=monday, promised={}, proton_dates=to_come, photon_dates=dict.fromkeys(to_come, ())
    )
    open_centre(folder / "case.toml", options).record(Proposal(signed), "Benchmark", "")


def cpu_s(*arguments: object) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-m", "rtalloc", *map(str, arguments)], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def measured(history: Path) -> dict[str, float]:
    """Each measurement signs a copy of its own."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = shutil.copytree(history, Path(scratch, "centre"))
        case = folder / "case.toml"
        size = sum(path.stat().st_size for path in folder.glob("case.journal.sqlite"))
        found = {
            "run, CPU s": cpu_s("run", case, "--out", folder / "out"),
            "verify, CPU s": cpu_s("verify", folder / "out"),
            "sign, CPU s": cpu_s("record", case, "sign", f"result={folder / 'out'}", "--by", "Benchmark"),
        }
        kept = (path for path in folder.glob("case.journal.*/*/*") if path.is_file())
        grown = (folder / "case.journal.sqlite").stat().st_size - size
        return found | {"A signature, MB": (grown + sum(path.stat().st_size for path in kept)) / 1e6}


def main(years: float, folder: Path) -> None:
    courses = made_up_courses(round(52 * years))
    histories = {"none": [course for course in courses if course["days"][-1] >= TODAY], "aged": courses}
    for name, own in histories.items():
        if not (folder / name).exists():
            write_history(folder / name, own)
    runs = [{name: measured(folder / name) for name in histories} for _ in range(REPEATS)]
    finished = len(courses) - len(histories["none"])
    header(
        f"{len(histories['none'])} open courses, best of {REPEATS}", "", "No finished", f"{finished} finished", "Ratio"
    )
    for figure in runs[0]["none"]:
        none, aged = (min(run[name][figure] for run in runs) for name in histories)
        row(figure, f"{none:.2f}", f"{aged:.2f}", f"{aged / none:.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(float(sys.argv[1]) if sys.argv[1:] else 3, Path(sys.argv[2] if sys.argv[2:] else temporary))
