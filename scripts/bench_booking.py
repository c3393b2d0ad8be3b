"""Booking week by week with the forecast, beside no forecast and the plain baseline, on the same arrivals."""

import argparse
import csv
from datetime import date
from functools import cache
from pathlib import Path

import booking_baseline as baseline
import numpy as np
from measuring import header, row, timed
from scipy.optimize import LinearConstraint, milp

from rtalloc.centre.maths.forecast import Typical
from rtalloc.centre.maths.stream import Arrivals, Gantry, Year
from rtalloc.centre.maths.weekly import Expecting, Rules, replan_weekly
from rtalloc.centre.simulation.arrivals import WEEKLY_GAP

LOADS = {"300": (300, 5, False), "600": (600, 12, False), "whole": (600, 12, True), "roomy": (2400, 5, False)}
RATE_FACTORS = {"forecast": 1.0, "low": 0.6, "high": 1.4, "none": 0.0}
MONDAY = date(2027, 1, 4).toordinal()
FIRST_UNTUNED_SEED = 1000


def read_population(path, all_whole):
    with Path(path).open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    courses = [own["course"].replace("mixed", "whole") if all_whole else own["course"] for own in rows]
    return [
        baseline.Patient(course, int(own["fractions"]), float(own["gantry_min"]), float(own["gain_points"]))
        for course, own in zip(courses, rows, strict=True)
    ]


def as_year(patients, minutes, start_days):
    course, fractions, uses, gain_points, start = map(np.array, zip(*patients, strict=True))
    shares = np.minimum(np.arange(fractions.max() + 1) / fractions[:, None], 1)
    costs = -gain_points[:, None] / 100 * shares
    none = np.zeros_like(start)
    arrivals = Arrivals(start, fractions, fractions, none, costs, uses[:, None], course, none, none)
    days = np.arange(start_days + 2 * fractions.max())
    gantry = Gantry(np.array([minutes]), np.full((len(days), 1), minutes), MONDAY + days + 2 * (days // 5))
    return Year(arrivals, gantry, 1, start_days)


def ours(patients, population, minutes, per_week, start_days):
    """Return what the baseline's `run` does: gain and broken fractions a patient, and the share promised at first."""
    course, fractions, uses, gain_points, _ = map(np.array, zip(*population, strict=True))
    like = Typical(fractions, uses[:, None], gain_points / 100, course == "proton-only")
    expecting = Expecting(per_week, like, baseline.KNOWN_DAYS, np.array([minutes]))
    year = as_year(patients, minutes, start_days)
    outcome = replan_weekly(year, Rules(np.zeros(1), baseline.FIRM_DAYS, expecting, tolerance=WEEKLY_GAP))
    promised = np.minimum(outcome.first_promised, outcome.counts).sum() / outcome.counts.sum()
    return 100 * year.arrivals.gain(outcome.counts).mean(), outcome.broken.mean(), promised


def whole_course_bound(patients, minutes):
    """Return a bound on the gain a patient with hindsight, where every course is all on protons or not at all."""
    choosers = [patient for patient in patients if patient.course != "proton-only"]
    end = max(patient.days.stop for patient in patients)
    room = minutes - sum((load for _, load in baseline.children_load(patients, minutes, 2 * end)), np.zeros(2 * end))
    loads = [[patient.minutes * (day in patient.days) for patient in choosers] for day in range(end)]
    losses = [-patient.gain for patient in choosers]
    rows = LinearConstraint(loads, ub=room[:end])
    found = milp(losses, constraints=rows, integrality=1, bounds=(0, 1), options={"mip_rel_gap": 0.01})
    return -found.mip_dual_bound / len(patients)


def compare(arguments, load):
    minutes, per_week, all_whole = LOADS[load]
    population = read_population(arguments.population, all_whole)
    start_days = 5 * arguments.weeks
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.runs)
    years = [baseline.arrivals(population, per_week, 0, start_days, np.random.default_rng(seed)) for seed in seeds]
    bound = np.mean([baseline.hindsight(year, minutes) for year in years])
    worth_ahead = cache(lambda days: baseline.worth_of_unbooked(population, per_week, minutes, days))

    def play(policy, year):
        if policy == "baseline":
            return baseline.run(year, minutes, 0, lambda today: worth_ahead(min(start_days - today, 60)))
        return ours(year, population, minutes, RATE_FACTORS[policy] * per_week, start_days)

    if all_whole:
        tighter = np.mean([whole_course_bound(year, minutes) for year in years])
        row(load, "hindsight, all or none", f"{tighter:.3f}", f"{tighter / bound:.1%}", "", "", "")
    for policy in arguments.policies:
        figures, seconds = zip(*(timed(play, policy, year) for year in years), strict=True)
        gain, broken, promised = np.mean(figures, axis=0)
        shares = f"{gain / bound:.1%}", f"{broken:.3f}", f"{promised:.1%}"
        row(load, policy, f"{gain:.3f}", *shares, f"{np.mean(seconds):.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("population", help="a sheet with course, fractions, gantry_min and gain_points")
    parser.add_argument("--loads", nargs="+", choices=LOADS, default=list(LOADS))
    policies = ["baseline", *RATE_FACTORS]
    parser.add_argument("--policies", nargs="+", choices=policies, default=policies)
    parser.add_argument("--weeks", type=int, default=26)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=FIRST_UNTUNED_SEED)
    arguments = parser.parse_args()
    columns = "Points a patient", "Of hindsight", "Broken a patient", "Promised at the start", "CPU s a run"
    header(f"{arguments.runs} runs of {arguments.weeks} weeks", "Load", "Policy", *columns)
    for load in arguments.loads:
        compare(arguments, load)


if __name__ == "__main__":
    main()
