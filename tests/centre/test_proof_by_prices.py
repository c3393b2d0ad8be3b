"""The second check's prices must never rule out a timetable that is better than the saved one."""

import itertools
from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from scipy import sparse

import rtalloc
from rtalloc.centre.checks import optimum
from rtalloc.centre.checks.prices import Courses, Stage, hopeless_options
from rtalloc.centre.sample.head_neck import roster_csv
from rtalloc.core.checks.proof import check_proof
from rtalloc.core.kinds import kind_named
from rtalloc.core.records.saved import read_saved

WEEK = date(2027, 3, 8)
DAYS = 3
WIDTH = 2 * DAYS + 1  # columns of a course: its counts from 0, and then its days


def timetables(courses, lower):
    """Yield the values of every timetable, with one more column that stands alone."""
    for *patterns, alone in itertools.product(*[list(np.ndindex((2,) * DAYS))] * courses, (0, 2)):
        values = np.r_[np.ravel([[*np.eye(DAYS + 1)[sum(days)], *days] for days in patterns]), alone]
        if (values >= lower).all():
            yield values


@pytest.mark.parametrize("seed", range(12))
def test_no_option_of_a_timetable_under_the_cost_to_beat_is_hopeless(seed):
    rng = np.random.default_rng(seed)
    columns = np.arange(3 * WIDTH).reshape(3, WIDTH)
    options, days = columns[:, : DAYS + 1], columns[:, DAYS + 1 :]
    costs, lower, upper = np.zeros(columns.size + 1), np.zeros(columns.size + 1), np.ones(columns.size + 1)
    costs[options] = -rng.exponential(size=options.shape).cumsum(axis=1)
    costs[-1], upper[-1] = -rng.random(), 2
    lower[days[0, rng.integers(DAYS)]] = seed % 2
    loads = np.zeros((DAYS, len(costs)))
    loads[np.arange(DAYS), days] = rng.integers(1, 3, (3, 1))
    loads[0, -1] = 1
    room = rng.integers(2, 4, DAYS).astype(float)
    stages = [
        Stage(own_days, {column: k for k, column in enumerate(own)})
        for own, own_days in zip(options, days, strict=True)
    ]
    courses = Courses(options.tolist(), stages, lower, upper)

    fitting = np.array([values for values in timetables(3, lower) if (loads @ values <= room).all()])
    totals = fitting @ costs
    for to_beat in totals.min() + np.array([1e-6, 0.3, 2]):
        hopeless = hopeless_options(courses, costs, sparse.csr_array(loads), room, to_beat)
        assert hopeless is not None and not fitting[totals < to_beat][:, hopeless].any()
    assert hopeless_options(courses, costs, sparse.csr_array(loads), room, totals.min() - 3) is None


@pytest.mark.usefixtures("no_reports")
def test_prices_rule_out_nearly_every_count_of_a_week_and_a_false_bound_is_still_found(tmp_path, monkeypatch):
    (tmp_path / "roster.csv").write_bytes(roster_csv(40, WEEK))
    (tmp_path / "case.toml").write_text(
        'kind = "proton-ntcp"\nroster = "roster.csv"\nendpoints = { xerostomia_2 = 1, dysphagia_2 = 1 }\n'
        f"calendar = {{ week = {WEEK}, slots_per_day = 10 }}"
    )
    best = rtalloc.run(tmp_path / "case.toml", tmp_path / "out").objective
    saved = read_saved(tmp_path / "out")
    checks = kind_named("proton-ntcp").checks
    assert {check.status for check in check_proof(saved, checks)} == {"passed"}

    ruled_out = []

    def counting(*arguments):
        ruled_out.append(hopeless_options(*arguments))
        return ruled_out[-1]

    monkeypatch.setattr(optimum, "hopeless_options", counting)
    worse = saved.result.model_copy(update={"objective": best + 1e-5, "bound": best + 1e-5})
    [failure] = [check for check in check_proof(replace(saved, result=worse), checks) if check.status == "failed"]
    assert f"reaches {best:.10g}" in failure.detail
    assert len(ruled_out[-1]) > 0.8 * len(saved.points)
