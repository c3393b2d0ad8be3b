"""A centre of several diagnoses under the worst-off objective and constraints, and the worth of one more slot."""

import itertools

import numpy as np
import pytest

from rtalloc.errors import InputError
from tests.centre.gantry import Gantry, amounts, broken, day, ntcp, patient

DAYS = 3


def timetables(rows, minutes):
    """Yield the counts of every timetable that fits. A whole course takes 30 minutes, and a mixed one 20."""
    every_way = list(itertools.product((0, 1), repeat=DAYS))
    ways = [[(0,) * DAYS, (1,) * DAYS] if row["diagnosis"] == "whole" else every_way for row in rows]
    uses = np.array([30 if row["diagnosis"] == "whole" else 20 for row in rows])
    for choice in map(np.array, itertools.product(*ways)):
        if (uses @ choice <= minutes).all():
            yield choice.sum(axis=1)


def scores(rows, counts):
    pairs = zip(rows, counts, strict=True)
    return np.array(
        [ntcp((k * row["proton_lungs_gy"] + (DAYS - k) * row["photon_lungs_gy"]) / DAYS) for row, k in pairs]
    )


@pytest.mark.parametrize("seed", range(9))
def test_the_optimum_is_that_of_brute_force(seed, tmp_path):
    rng = np.random.default_rng(seed)
    diagnoses = "mixed", "mixed", "whole", "mixed"
    rows = [
        patient(name, diagnosis, (int(rng.integers(25, 32)), int(rng.integers(5, 35))), fractions=DAYS)
        for name, diagnosis in zip("ABCD", diagnoses, strict=True)
    ]
    share = (0, 0.7, 1)[seed % 3]
    factors = np.array([1, *rng.integers(-1, 3, 3)])
    constraint = {"coefficients": dict(zip("ABCD", factors.tolist(), strict=True)), "lower": 1, "upper": 4}
    weights = np.array([1, 1.1, 1, 1])
    keys = {"objective": "max"} if share == 1 else {"max_weight": share}
    centre = Gantry(tmp_path, rows, minutes=50, constraints=[constraint], weights={"B": 1.1}, **keys)

    def rank(counts):
        costs = weights * scores(rows, counts)
        return round((1 - share) * costs.sum() + share * costs.max(), 12), costs.sum()

    best = min(rank(counts) for counts in timetables(rows, 50) if 1 <= factors @ counts <= 4)
    run = centre.run(analyse=True, out="out")
    counts = np.array(list(amounts(run).values()))
    assert (run.status, run.objective, rank(counts)) == ("optimal", pytest.approx(best[0]), pytest.approx(best))
    assert 1 <= factors @ counts <= 4
    assert all(1 <= factors @ baseline["amounts"] <= 4 for baseline in run.data["analysis"]["baselines"])
    assert centre.failures() == []


def test_a_constraint_is_named_as_the_reason_and_as_the_cause_of_a_broken_promise(tmp_path):
    centre = Gantry(tmp_path, [patient("A"), patient("B")])
    centre.sign()
    centre.case["constraints"] = [{"coefficients": {"A": 1}, "upper": 7}]
    run = centre.run(analyse=True, out="out")
    assert broken(run) == {"A": (3, [("constraints", None)])}
    [held] = run.data["analysis"]["held"]
    assert (held["name"], held["cause"]["type"], held["amount_without"]) == ("A", "constraints", 10)
    assert centre.failures() == []


def test_constraints_that_no_timetable_meets_are_named_without_the_others(tmp_path):
    constraints = [
        {"coefficients": {"A": 1}, "lower": 6},
        {"coefficients": {"B": 1}, "upper": 9},
        {"coefficients": {"B": 1}, "lower": 6},
    ]
    with pytest.raises(InputError, match="meets constraint 1 and constraint 3"):
        Gantry(tmp_path, [patient("A"), patient("B")], minutes=20, constraints=constraints).run()


def test_one_more_slot_is_what_recording_that_capacity_gives(tmp_path):
    rows = [patient("A"), patient("B", doses_gy=(20, 15)), patient("C", "whole"), patient("Child", "child")]
    centre = Gantry(tmp_path, rows, calendar={"downtime": [day(1)]})
    run = centre.run(analyse=True)
    analysis = run.data["analysis"]
    assert analysis["slot"] == {"gantry_min": 30}
    assert [slot["day"] for slot in analysis["one_more_slot"][:-2]] == [str(day(n)) for n in (0, 2, 3, 4)]
    monday = analysis["one_more_slot"][0]
    recorded = centre.what_if("capacity", date=day(0), gantry_min=70)
    assert monday["gain"] == pytest.approx(run.objective - recorded.objective)
    assert monday["gain"] == pytest.approx(ntcp(20) - ntcp(19.5))
    assert monday["changes"] == {"B": 1}
    [table] = (block for section in run.report.sections for block in section.blocks if "one more slot" in str(block))
    assert table.note.startswith("A slot is 30 gantry minutes")


def test_a_day_of_its_own_in_the_case_is_a_day_of_that_capacity(tmp_path):
    centre = Gantry(tmp_path, [patient("A"), patient("B", doses_gy=(20, 15))])
    centre.case["resources"]["gantry_min"]["on"] = {str(day(2)): 20, str(day(5)): 40}  # a Saturday stays closed
    run = centre.run(out="out")
    assert amounts(run) == {"A": 10, "B": 9}
    assert str(day(5)) not in run.data["allocation"][0]["detail"]["proton_dates"]
    assert centre.failures() == []


@pytest.mark.parametrize(
    ("rows", "solver"), [([patient("A")], "flow"), ([patient("A"), patient("B", "whole")], "highs")]
)
def test_the_result_says_which_solver_ran(rows, solver, tmp_path):
    run = Gantry(tmp_path, rows).run()
    assert run.data["solver"] == solver
    assert ["Solver that ran", solver] in run.report.audit[0].blocks[0].rows


@pytest.mark.parametrize("is_proved", [True, False])
def test_the_timetable_says_when_its_switches_may_not_be_the_fewest(is_proved, tmp_path, monkeypatch):
    if not is_proved:
        monkeypatch.setattr("rtalloc.centre.maths.days.EXACT_STEPS", 0)
        monkeypatch.setattr("rtalloc.centre.maths.days.BATCH_STEPS", 100)
    run = Gantry(tmp_path, [patient("A", max_proton=5), patient("B", max_proton=5)], minutes=20).run()
    [section] = (section for section in run.report.sections if section.title == "Timetable")
    assert ("not proved to be the fewest" in section.blocks[0].note) != is_proved
