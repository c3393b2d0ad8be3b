import math

import numpy as np
import pytest

import rtalloc


def plan(player, amount):
    return {"value": (40 + 9 * player) / (1 + amount), "plan": f"{player}-{amount}", "dvh": np.arange(amount)}


def solve(cost, **options):
    return rtalloc.solve(rtalloc.Problem(cost, upper=[4] * 3, budget=6), **options)


def assert_whole(result):
    assert result.status == "optimal" and result.details.keys() == result.points.keys()
    for (player, amount), details in result.details.items():
        assert details.keys() == {"plan", "dvh"}
        assert (details["plan"], list(details["dvh"])) == (f"{player}-{amount}", list(range(amount)))


def test_details_come_back_and_change_nothing_else():
    told = {}
    result = solve(plan, callback=lambda player, amount, cost: told.update({(player, amount): cost}))
    assert_whole(result)
    bare = solve(lambda *point: plan(*point)["value"])
    assert told == result.points == bare.points and bare.details == {}


def test_details_pass_through_workers_and_the_store(tmp_path):
    first = solve(rtalloc.cached(plan, tmp_path / "s", key="k"), workers=2)
    assert_whole(first)
    stored_only = rtalloc.cached(lambda *point: 1 / 0, tmp_path / "s", key="k")
    assert solve(stored_only).details == solve(stored_only, known=first.points).details == first.details
    point = next(iter(first.points))
    assert stored_only(*point) == {"value": first.points[point], **first.details[point]}


def test_a_study_takes_details_as_told_and_as_known():
    study = rtalloc.Study(rtalloc.Problem(None, upper=[4] * 3, budget=6), known={(0, 4): plan(0, 4)})
    while points := study.ask():
        study.tell(*points[0], plan(*points[0]))
    assert_whole(study.result())


def test_an_amount_that_is_ruled_out_keeps_its_reason():
    result = solve(lambda *point: {"value": math.inf, "why": "cord"} if point == (0, 2) else plan(*point))
    assert result.allocation[0] != 2 and result.details[0, 2] == {"why": "cord"}


@pytest.mark.parametrize(
    ("answer", "message"),
    [({"cost": 1}, "key 'value'"), ({"value": math.nan}, "nan"), ({"value": 1, "beams": {1, 2}}, "'beams' cannot be")],
)
def test_an_unusable_answer_is_the_oracles_failure(answer, message, tmp_path):
    with pytest.raises(rtalloc.OracleError, match=f"player 0 at 2 failed: .*{message}"):
        solve(rtalloc.cached(lambda *point: answer, tmp_path / "s", key="k"))
