"""Whose place survives an error in the organ doses, against every combination of errors."""

from itertools import product

import numpy as np
import pytest

import rtalloc
from rtalloc.ntcp import describe as ntcp
from tests.centre.short.clinic import patient, risk, write_case
from tests.ntcp.cases import concerns, section_table, write_centre

DOSES_GY = {"A": (30, 5), "B": (30, 21), "C": (30, 22), "D": (30, 29.5)}
ROWS = [patient(name, *doses, fractions=1, diagnosis="any") for name, doses in DOSES_GY.items()]


def winners(error):
    """The two with the largest gains, under each combination."""
    for scales in product((1 - error, 1 + error), repeat=2 * len(DOSES_GY)):
        doses_gy = np.array([*DOSES_GY.values()]) * np.reshape(scales, (-1, 2))
        gains = {name: risk(*each, 0, 1) - risk(*each, 1, 1) for name, each in zip(DOSES_GY, doses_gy, strict=True)}
        yield set(sorted(gains, key=gains.get)[-2:])


@pytest.mark.parametrize("kind", ["week", "centre"])
@pytest.mark.parametrize("percent", [0.5, 3, 10])
def test_places_equal_brute_force(kind, percent, tmp_path):
    if kind == "week":
        case = write_case(tmp_path, ROWS, {"slots_per_day": 2})
    else:
        case = write_centre(tmp_path, ROWS, {"any": {"risk_2": 1}}, places=2)
    run, possible = rtalloc.run(case, dose_uncertainty_percent=percent), list(winners(percent / 100))
    expected = {name: "survives in full" if name in set.intersection(*possible) else "can be lost" for name in "AB"}
    expected |= {name: "can get in" if name in set.union(*possible) else "stays out" for name in "CD"}
    assert {row[0]: row[-1] for row in section_table(run, "Proton places under").rows} == expected
    assert ("can cost 1 of the 2 patients with protons their place: B." in concerns(run)) == (percent > 0.5)


def test_many_patients_share_trials(tmp_path, monkeypatch):
    monkeypatch.setattr(ntcp, "MOST_TRIALS", 1)
    run = rtalloc.run(write_case(tmp_path, ROWS, {"slots_per_day": 2}), dose_uncertainty_percent=3)
    found = run.data["analysis"]["robustness"]
    assert (found["trials"], [place["tried"] for place in found["places"]]) == (2, [1, 0, 1, 0])
