"""A centre's timetable at 30, 100 and 300 patients, with capacity in proportion, against the plain MILP."""

import argparse
import time
from statistics import median

import numpy as np
from measuring import header, row, timed
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.special import expit

from rtalloc.centre.maths.calendar import Calendar, incidence
from rtalloc.centre.maths.search import Effort, best_timetable

DOWNTIME = 9


def made_up_centre(patients, seed):
    """Head and neck (mixed, at least 5), breast and lung (whole) and children (protons only), starting over 4 weeks."""
    rng = np.random.default_rng(seed)
    kind = rng.permutation(np.searchsorted([0.3, 0.6, 0.93], (np.arange(patients) + 0.5) / patients))
    start = np.maximum(rng.integers(-2, 20, patients), 0)
    fractions = np.array([35, 15, 25, 28])[kind]
    uses = np.array([[25, 0], [30, 0], [20, 0], [50, 1]], float)[kind]
    day, child = np.arange(56), kind == 3
    end = start + fractions + (child & (start <= DOWNTIME))
    treated = (day >= start[:, None]) & (day < end[:, None]) & ~(child[:, None] & (day == DOWNTIME))
    capacity = np.outer(day != DOWNTIME, [10.0 * patients, child.sum()])
    together = treated & (day != DOWNTIME) & np.isin(kind, (1, 2))[:, None]
    pinned, none = treated & child[:, None], np.zeros(patients, int)
    rules = pinned.sum(axis=1), fractions, 5 * (kind == 0)
    calendar = Calendar(day.tolist(), capacity, uses, treated, treated, pinned, *rules, together, none)

    share, costs = np.minimum(np.arange(36) / fractions[:, None], 1), np.zeros((patients, 36))
    for i, own in enumerate(kind):
        if own == 0:
            sparing = rng.uniform(0.05, 0.4)
            costs[i] = sum(
                expit(rng.normal(mean, 0.6) - sparing * dose * share[i]) for mean, dose in ((-0.3, 1.5), (-0.6, 3.2))
            )
        elif own == 1:
            costs[i] = 2 * expit(-3.6 + 0.16 * rng.uniform(2, 7) * (1 - 0.85 * share[i]))
        elif own == 2:
            costs[i] = expit(-3.2 + 0.13 * rng.uniform(7, 22) * (1 - rng.uniform(0.1, 0.45) * share[i]))
    return calendar, costs


def plain_milp(calendar, costs, seconds):
    """A binary for each patient-day and each count. Returns the objective and its bound."""
    patients, days = calendar.allowed.shape
    (owner, count), (patient, day) = np.nonzero(np.isfinite(calendar.mask(costs))), np.nonzero(calendar.allowed)
    one_each, on_day = incidence(owner, patients), incidence(day, days)
    loads = sparse.vstack([on_day * uses[patient] for uses in calendar.uses.T])
    matrix = sparse.block_array([[one_each, None], [one_each * count, -incidence(patient, patients)], [None, loads]])
    ends = [
        np.r_[np.ones(patients), np.zeros(patients), top]
        for top in (0 * calendar.capacity.ravel(), calendar.capacity.T.ravel())
    ]
    result = milp(
        np.pad(1000 * costs[owner, count], (0, len(day))),
        constraints=LinearConstraint(matrix, *ends),
        integrality=1,
        bounds=Bounds(np.r_[np.zeros(len(count)), calendar.pinned[patient, day]], 1),
        options={"mip_rel_gap": 0, "time_limit": seconds},
    )
    return (np.inf, 0) if result.x is None else (result.fun / 1000, result.mip_dual_bound / 1000)


def ours(calendar, costs, seconds):
    """Return the timetable found in so many CPU seconds, and when its gap first fell under 0.1%."""
    began, close = time.process_time(), []

    def report(objective, bound):
        close.extend([time.process_time() - began] * int(objective - bound < 1e-3 * objective))

    effort = Effort(must_stop=lambda: time.process_time() - began > seconds, report=report)
    found = best_timetable(calendar, costs, effort=effort)
    return found, min(close, default=time.process_time() - began if found.proved else np.nan)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[10, 11, 12])
    parser.add_argument("--limit", type=float, default=40, help="seconds for one solve")
    arguments = parser.parse_args()
    ours(*made_up_centre(30, 0), 1)  # compiles
    columns = "Plain MILP (s)", "Its gap", "Ours (s)", "Our gap", "Ours under 0.1% (s)", "Times faster"
    header("CPU seconds. At 300, both get the plain MILP's median time at 100.", "Patients", "Seed", *columns)
    limit_s = arguments.limit
    for patients in (30, 100, 300):
        plain_times = []
        for seed in arguments.seeds[: 1 if patients == 300 else None]:
            problem = made_up_centre(patients, seed)
            (objective, bound), plain_s = timed(plain_milp, *problem, limit_s)
            (found, close_s), ours_s = timed(ours, *problem, limit_s)
            assert found.bound <= objective + 1e-7
            assert bound <= found.objective + 1e-7
            gaps = [
                f"{max(0, 1 - low / high):.3%}" for high, low in ((objective, bound), (found.objective, found.bound))
            ]
            ratio = "over " * (objective - bound > 1e-7) + f"{plain_s / ours_s:.1f}" if found.proved else ""
            row(patients, seed, f"{plain_s:.1f}", gaps[0], f"{ours_s:.2f}", gaps[1], f"{close_s:.2f}", ratio)
            plain_times.append(plain_s)
        limit_s = median(plain_times) if patients == 100 else limit_s


if __name__ == "__main__":
    main()
