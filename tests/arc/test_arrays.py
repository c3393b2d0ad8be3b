import re

import numpy as np
import pytest

import rtalloc

MAP_MU = np.array([[0, 4, 8, 4], [2, 6, 6, 0]])


@pytest.mark.filterwarnings("ignore:The machine's file gives no")
@pytest.mark.parametrize("machine", ["agility", {"preset": "agility"}, "clinic.toml"])
def test_a_match_fills_any_time_within_the_machines_limits(machine, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "clinic.toml").write_text("leaf_speed_mm_s = 35\nmin_gap_mm = 3.5", encoding="utf-8")
    found = rtalloc.match(MAP_MU, np.float32(1.25), machine=machine, bixel_mm=20, sub_bixels=np.int64(1))
    assert found.time_s == pytest.approx(np.linspace(0, 1.25, 4))
    assert np.abs(np.diff([found.left_mm, found.right_mm], axis=1)).max() <= 35 * 1.25 / 3
    assert (found.right_mm - found.left_mm).min() >= 3.5
    assert np.diff(found.mu).max() <= 10 * 1.25 / 3

    moments = (np.arange(3000) + 0.5) / 1000
    edges_mm = np.linspace(-40, 40, 5)
    left_mm, right_mm = (
        np.array([np.interp(moments, range(4), pair) for pair in bank.T])[..., None]
        for bank in (found.left_mm, found.right_mm)
    )
    open_mm = (np.minimum(right_mm, edges_mm[1:]) - np.maximum(left_mm, edges_mm[:-1])).clip(0)
    expected_mu = np.einsum("rtc,t->rc", open_mm / 20, np.repeat(np.diff(found.mu), 1000) / 1000)
    assert found.delivered_mu == pytest.approx(expected_mu, abs=1e-3)
    assert found.ssdif == pytest.approx(np.sum((expected_mu - MAP_MU) ** 2), abs=1e-2)
    assert [path.name for path in tmp_path.iterdir()] == ["clinic.toml"]


@pytest.mark.parametrize(
    ("change", "says"),
    [
        ({"fluence_mu": [1, 2]}, "shape [row, column]"),
        ({"fluence_mu": [[1, 2], [3]]}, "shape [row, column]"),
        ({"fluence_mu": [[1, np.nan]]}, "fluence_mu[0, 1] is nan"),
        ({"fluence_mu": [[1], [-2]]}, "fluence_mu[1, 0] is -2"),
        ({"fluence_mu": np.ones((201, 2))}, "one row a leaf pair"),
        ({"seconds": 0}, "seconds"),
        ({"seconds": 1000}, "control_points_per_s"),
        ({"machine": "truebaem"}, "Did you mean 'truebeam'"),
        ({"machine": {"leaf_speed": 20}}, "leaf_speed_mm_s"),
        ({"bixel_mm": 0.1}, "min_gap_mm"),
    ],
)
def test_bad_arguments_are_named(change, says):
    with pytest.raises(rtalloc.InputError, match=re.escape(says)):
        rtalloc.match(**{"fluence_mu": MAP_MU, "seconds": 1} | change)
