"""Coverage, scenarios and DVH exports through whole runs, against plain sums over the voxels."""

import itertools
import tomllib

import numpy as np
import pytest

import rtalloc
from rtalloc.dose import Dvh, parse_metric
from tests.bed.cohort import blocks, columns, concerns
from tests.formats.dvh.exports import LAYOUTS, write_dvh
from tests.tampering import edit_result, failures

LIMITS = {"Dmean": 16, "D30%": 24, "Dmax": 60}  # the organ's BEDs
TIGHT = {"structure": "Organ", "metric": "Dmax", "bed_gy": 1, "alpha_beta_gy": 3}
CASE = """
kind = "proton-bed"
cohort = "patients"
slots = 3
fractions = { min_total = 3, max_total = 3, photon_dose_gy = [1, 6], proton_dose_gy = [2, 8], dose_step_gy = 0.5 }
target = { structure = "GTV", metric = "D90%", alpha_beta_gy = 10 }
""" + "".join(
    f'[[limits]]\nstructure = "Organ"\nmetric = "{metric}"\nbed_gy = {bed_gy}\nalpha_beta_gy = 3\n'
    for metric, bed_gy in LIMITS.items()
)


def random_voxels(seed, count=12):
    """By structure: [volume, photon, proton or shifted proton dose, voxel]."""
    rng = np.random.default_rng(seed)
    ranges = {"GTV": ((1, 2), (50, 65), (50, 65), (45, 65)), "Organ": ((1, 2), (5, 55), (0, 30), (0, 40))}
    return {name: np.array([rng.uniform(*each, count) for each in own]) for name, own in ranges.items()}


def write_case(folder, patients, tail="", layout=None):
    for name, voxels in patients.items():
        (own := folder / "patients" / name).mkdir(parents=True)
        if layout:
            for file, row in {"x.txt": 1, "p.txt": 2}.items():
                write_dvh(own / file, {key: Dvh(each[row], each[0]) for key, each in voxels.items()}, layout, 0.05)
            tail += f'\n[patients.{name}]\nphoton_dose = "x.txt"\nproton_dose = "p.txt"'
        else:
            rows = [",".join(map(str, [key, *row])) for key, each in voxels.items() for row in each.T]
            (own / "voxels.csv").write_text(
                "\n".join(["structure,volume_cc,photon_gy,proton_gy,shift", *rows]), "utf-8"
            )
    (folder / "case.toml").write_text(CASE + tail, "utf-8")
    return folder / "case.toml"


def metric_gy(voxels, structure, metric, course, alpha_beta_gy, proton_row=2):
    plans_gy = np.average(voxels["GTV"][1:3], axis=1, weights=voxels["GTV"][0])
    doses_gy = voxels[structure][[1, proton_row]] * (np.array(course[1::2]) / plans_gy)[:, None]
    return parse_metric(metric).evaluate(
        course[::2] @ (doses_gy * (1 + doses_gy / alpha_beta_gy)), voxels[structure][0]
    )


def course_of(row):
    return [row[f"{modality}_{part}"] for modality in ("photon", "proton") for part in ("fractions", "dose_gy")]


# The organ's α/β, the target's, and the row of the proton dose.
SCENARIOS = {"nominal": (3, 10, 2), "sensitive": (2, 12, 2), "proton scenario 1": (3, 10, 3)}


def value_gy(voxels, course, scenario):
    organ, target, row = SCENARIOS[scenario]
    allowed = all(metric_gy(voxels, "Organ", each, course, organ, row) <= most for each, most in LIMITS.items())
    return metric_gy(voxels, "GTV", "D90%", course, target, row) if allowed else -np.inf


def test_scenarios_and_their_regrets_equal_exhaustive_search(tmp_path):
    patients = {"A": random_voxels(1), "B": random_voxels(2)}
    tail = '[[scenarios]]\nname = "sensitive"\norgan_alpha_beta_gy = 2\ntarget_alpha_beta_gy = 12\n'
    tail += '[patients]\nA.proton_scenarios = ["shift"]\nB.proton_scenarios = ["shift"]'
    done = rtalloc.run(write_case(tmp_path, patients, tail), tmp_path / "out")

    doses_gy = list(itertools.product(np.arange(1, 6.1, 0.5), np.arange(2, 8.1, 0.5)))
    courses = [(3 - n, x, n, p) for n in range(4) for x, p in doses_gy if (n < 3 or x == 1) and (n or p == 2)]
    values = {s: np.array([[value_gy(each, c, s) for c in courses] for each in patients.values()]) for s in SCENARIOS}
    protons = np.array(courses)[:, 2]

    def total_gy(found, amounts):
        return sum(own[protons <= amount].max() for own, amount in zip(found, amounts, strict=True))

    def best_gy(found):
        return max(total_gy(found, (amount, 3 - amount)) for amount in range(4))

    assert done.objective == pytest.approx(best_gy(np.min(list(values.values()), axis=0)))
    rows, regrets = done.records(), done.data["analysis"]["scenarios"]
    for regret, (scenario, found) in zip(regrets, values.items(), strict=True):
        chosen_gy = sum(value_gy(patients[row["name"]], course_of(row), scenario) for row in rows)
        same_gy = total_gy(found, [row["amount"] for row in rows])
        assert regret["scenario"] == scenario
        assert [regret["regret_gy"], regret["slots_regret_gy"]] == pytest.approx(
            [best_gy(found) - chosen_gy, best_gy(found) - same_gy]
        )
    worst = max(regrets, key=lambda each: each["regret_gy"])
    assert f"costs up to {worst['regret_gy']:.1f} Gy" in concerns(done) and worst["regret_gy"] > 1
    assert failures(tmp_path / "out") == ""
    edit_result(tmp_path / "out", lambda result: result["analysis"]["scenarios"][0].update(regret_gy=0.0))
    assert "which the saved regret does not fit" in failures(tmp_path / "out")


@pytest.mark.parametrize(("seed", "layout"), list(enumerate(LAYOUTS)))
def test_a_schedule_from_dvh_exports_keeps_its_word_on_the_voxels(tmp_path, seed, layout):
    voxels = random_voxels(seed, 200)
    step = {"dose_step_gy": 0.05 if seed % 2 else 0.5}
    done = rtalloc.run(write_case(tmp_path, {"A": voxels}, layout=layout), tmp_path / "out", slots=2, fractions=step)
    (row,), page = done.records(), blocks(done)
    true_gy = {metric: metric_gy(voxels, "Organ", metric, course_of(row), 3) for metric in LIMITS}
    shown_gy = dict(zip(LIMITS, columns(page["Limits"])["BED"], strict=True))
    assert row["proton_fractions"] == 2 and shown_gy["Dmean"] == pytest.approx(true_gy["Dmean"], rel=1e-3)
    assert all(true_gy[metric] <= shown_gy[metric] <= LIMITS[metric] for metric in ("D30%", "Dmax"))
    assert metric_gy(voxels, "GTV", "D90%", course_of(row), 10) >= row["value"]

    case = write_case(tmp_path / "voxels", {"A": voxels})
    exact_gy, pairing = rtalloc.run(case, slots=2, fractions=step).objective, done.data["analysis"]["pairing"]
    assert done.objective < exact_gy <= pairing["objective_gy"] == pytest.approx(done.objective + pairing["gain_gy"])
    assert "safe bounds. At the same slots" in concerns(done) and f"{pairing['gain_gy']:.1f} Gy" in concerns(done)
    assert "of at least" in page[None] and f"at most {pairing['gain_gy']:.1f} Gy" in page[None]
    assert failures(tmp_path / "out") == ""


def test_under_a_cap_on_a_grid_the_other_pairing_still_bounds_the_voxels(tmp_path):
    patients = {"A": random_voxels(0, 200)}
    cases = write_case(tmp_path / "dvh", patients, layout="sheet"), write_case(tmp_path / "voxels", patients)
    for cap_gy in (12, 14, 16):
        bounded, exact = (rtalloc.run(case, target={"max_bed_gy": cap_gy}) for case in cases)
        assert exact.objective <= bounded.data["analysis"]["pairing"]["objective_gy"] <= cap_gy


def test_a_patient_without_the_others_scenarios_is_named(tmp_path):
    case = write_case(tmp_path, dict.fromkeys("AB", random_voxels(1)), '[patients.A]\nproton_scenarios = ["shift"]')
    assert "Fewer proton scenarios were given for B than" in concerns(rtalloc.run(case))


def test_best_schedule_on_arrays_gives_what_a_case_does(tmp_path):
    voxels = random_voxels(3)
    (row,) = rtalloc.run(write_case(tmp_path, {"A": voxels}, '[patients.A]\nproton_scenarios = ["shift"]')).records()
    rules = {key: value for key, value in tomllib.loads(CASE).items() if key in ("target", "fractions", "limits")}
    best = rtalloc.best_schedule({name: (own[0], own[1], own[2:]) for name, own in voxels.items()}, 3, **rules)
    assert (course_of(dict(best)), best.bed_gy) == (course_of(row), row["value"])
    for organ, words in [((1, [1, 2], [1]), "shape"), ((1, [np.nan], [1]), "doses from 0"), ((1, [60], [60]), "Organ")]:
        with pytest.raises(rtalloc.InputError, match=words):
            rtalloc.best_schedule({"GTV": (1, [60], [60]), "Organ": organ}, 0, **rules | {"limits": [TIGHT]})
