import pytest

from rtalloc.core.pages.verdict import judge
from tests.report.made_up import made_up

STOPPED = {"status": "stopped", "stop_reason": "limit", "objective": 100.0}


@pytest.mark.parametrize(
    ("changes", "headline", "said"),
    [
        ({}, "Proved best", "gives a higher total tumour BED, provided that one more slot never lowers"),
        ({"goal": "min"}, "Proved best", "gives a lower total tumour BED, provided that one more slot never raises"),
        ({"objective": 100.0, "bound": 100.5}, "Proved best, within the tolerance", "by more than 0.5 Gy"),
        ({**STOPPED, "bound": 101.231}, "Stopped early: not proved best", "by more than 1.24 Gy"),  # rounded up
        ({**STOPPED, "bound": None}, "Stopped early: not proved best", "not yet known how much better"),
        ({"status": "heuristic", "method": "myopic"}, "Not proved best", "myopic finished without a proof"),
    ],
)
def test_the_verdict_claims_what_was_proved_and_no_more(tmp_path, changes, headline, said):
    verdict = judge(made_up(tmp_path, ["A", "B"], **changes))
    assert verdict.headline == headline
    assert said in verdict.explanation
    assert verdict.proved == headline.startswith("Proved")
    assert verdict.proved or "No other allocation gives" not in verdict.explanation


def test_each_assumed_shape_is_stated(tmp_path):
    explanation = judge(made_up(tmp_path, ["A", "B", "C"], ["convex", "monotone", "any"])).explanation
    assert (
        "for 1 patient, each further one helps no more than the one before (not assumed for 1 patient)" in explanation
    )


def test_curves_known_in_full_need_no_assumption(tmp_path):
    saved = made_up(tmp_path, ["A"])
    saved.points.extend(("A", amount, 85.0) for amount in (1, 3, 4))
    assert "assumes nothing" in judge(saved).explanation


def test_a_guaranteed_total_is_not_shown_as_the_total(tmp_path):
    saved = made_up(tmp_path, ["A"], **STOPPED)
    saved.result.allocation[0].value = None
    assert "at least 100.0 Gy, with 1 patient not yet evaluated" in judge(saved).totals
