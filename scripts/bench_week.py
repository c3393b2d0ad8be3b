"""The weekly timetable at 60 and 600 patients against the plain MILP, and how reading a roster grows."""

import statistics
import tempfile
import tracemalloc
from datetime import date
from itertools import product
from pathlib import Path

import numpy as np
from measuring import header, row, timed
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from rtalloc.centre.booking.problem import problem_of
from rtalloc.centre.maths.calendar import incidence
from rtalloc.centre.sample.head_neck import roster_csv
from rtalloc.core.load import Options, load
from rtalloc.core.run import open_curves

OPTIONS = Options(keeps=False, analyse=False)
WEEK = date(2027, 1, 11)
SEEDS = range(3)


def write_case(folder, patients, seed):
    """One slot a day for every four patients, a sixth of them in reserve, one short day and a holiday."""
    (folder / "roster.csv").write_bytes(roster_csv(patients, WEEK, seed))
    (folder / "case.toml").write_text(
        f"""kind = "proton-ntcp"
        roster = "roster.csv"
        endpoints = {{ xerostomia_2 = 1, dysphagia_2 = 1 }}
        [calendar]
        week = {WEEK}
        slots_per_day = {patients // 4}
        reserve_per_day = {patients // 24}
        holidays = [2027-01-18]
        slots_on = {{ "2027-01-13" = {patients // 12} }}
        """,
        encoding="utf-8",
    )
    return folder / "case.toml"


def ours(loaded):
    """What `rtalloc run` does between reading and analysing: all values, the proof, and the days with tie-breaks."""
    with open_curves(loaded, OPTIONS) as curves:
        solved = loaded.kind.solve(curves)
    assert solved.solution.status == "optimal"
    return solved.objective


def plain_milp(centre):
    """A binary for each patient-day and each count. It takes any timetable, with no tie-break."""
    problem = problem_of(centre)
    calendar = problem.calendar
    patients = len(centre.patients)
    picks = [(i, count) for i in range(patients) for count in range(calendar.lower[i], calendar.upper[i] + 1)]
    owner, count = np.array(picks).T
    values = np.array([problem.caseload.treatments[i].risks.total[k] for i, k in picks])
    patient, day = np.nonzero(calendar.allowed)
    one_each, days = incidence(owner, patients), len(calendar.days)
    matrix = sparse.block_array(
        [[one_each, None], [one_each * count, -incidence(patient, patients)], [None, incidence(day, days)]]
    )
    lower = np.concatenate([np.ones(patients), np.zeros(patients + days)])
    upper = np.concatenate([np.ones(patients), np.zeros(patients), calendar.slots])
    result = milp(
        np.pad(1000 * values, (0, len(day))),
        constraints=LinearConstraint(matrix, lower, upper),
        integrality=1,
        bounds=Bounds(0, 1),
        options={"mip_rel_gap": 0},
    )
    return values[result.x[: len(values)] > 0.5].sum()


def read(case):
    """With every NTCP curve and the calendar, which both solvers then have for free."""
    loaded = load(case, OPTIONS)
    loaded.kind.state(loaded.inputs)
    return loaded


def main(folder):
    ours(read(write_case(folder, 24, 0)))  # compile and import first
    header("CPU seconds to solve", "Patients", "Seed", "rtalloc", "Plain MILP", "Times faster", "Objectives differ by")
    ratios = {}
    for patients, seed in product((60, 600), SEEDS):
        loaded = read(write_case(folder, patients, seed))
        (objective, seconds), (plain, plain_seconds) = timed(ours, loaded), timed(plain_milp, loaded.inputs.data)
        assert objective <= plain + 1e-8
        ratios.setdefault(patients, []).append(ratio := plain_seconds / seconds)
        row(patients, seed, f"{seconds:.2f}", f"{plain_seconds:.2f}", f"{ratio:.1f}", f"{objective - plain:.0e}")
    print(f"\nMedian at 600 patients: {statistics.median(ratios[600]):.1f} times faster.")

    header("Reading a roster", "Rows", "CPU seconds", "ms a row", "Peak MB", "kB a row")
    for patients in (60, 600, 6000):
        case = write_case(folder, patients, 0)
        _, seconds = timed(read, case)
        tracemalloc.start()
        read(case)
        peak_kb = tracemalloc.get_traced_memory()[1] / 1e3
        tracemalloc.stop()
        figures = seconds, 1000 * seconds / patients, peak_kb / 1e3, peak_kb / patients
        row(patients, *(f"{each:.3g}" for each in figures))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
