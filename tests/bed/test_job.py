import builtins
import csv
import io
import itertools
import pickle
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import rtalloc
from rtalloc.bed.kind import KIND
from rtalloc.formats.dicom.patient import DicomPatient
from rtalloc.report.text import row_texts
from tests.bed.cohort import bed, blocks, columns, dose_for, players, write_case, write_patient
from tests.formats.dicom.exports import Export
from tests.running import cli, refusal, run
from tests.tampering import failures

LIVER_LIMIT = '{ structure = "liver", metric = "dmean", bed_gy = %g, alpha_beta_gy = 3 }'


def curves(case, *overrides):
    return {p.name: [p.oracle(n).value for n in range(p.lower, p.upper + 1)] for p in players(case, *overrides)}


def keys(case, *overrides):
    return [player.key for player in players(case, *overrides)]


def test_values_follow_the_closed_form(tmp_path):
    found = curves(write_case(tmp_path))
    assert found["A"][0] == pytest.approx(bed(5, dose_for(15, 5, 3) / 0.5, 10))
    assert found["B"][5] == pytest.approx(bed(5, dose_for(15, 5, 3) / 0.4, 10))
    assert found["C"] == [60] * 6


def test_the_run_finds_the_best_allocation_and_its_baselines(tmp_path):
    case = write_case(tmp_path)
    values = list(curves(case).values())
    totals = {
        amounts: sum(curve[amount] for curve, amount in zip(values, amounts, strict=True))
        for amounts in itertools.product(range(6), repeat=3)
    }
    result = run(case, tmp_path)
    assert result["status"] == "optimal"
    assert result["objective"] == pytest.approx(max(total for amounts, total in totals.items() if sum(amounts) <= 5))
    baselines = {entry["label"]: entry["objective"] for entry in result["analysis"]["baselines"]}
    assert baselines["Photons only"] == pytest.approx(totals[0, 0, 0])
    assert baselines["Whole courses for the top patients"] == pytest.approx(totals[5, 0, 0])
    assert run(case, tmp_path)["computed"] == 0


@pytest.mark.parametrize("options", [(), ("--no-analysis",), ("--max-evaluations", 3), ("--max-evaluations", 1)])
def test_slots_that_no_schedule_uses_are_left_over(tmp_path, options):
    result = run(write_case(tmp_path, head="slots = 100"), tmp_path, *options)
    settled = [share for share in result["allocation"] if share["value"] is not None]
    assert all(share["amount"] == share["detail"]["proton_fractions"] for share in settled)
    assert len(settled) < 3 or result["unused"] == 100 - 3 - 5 - 0
    assert cli("verify", tmp_path / "out").exit_code == 0


def test_a_constraint_can_hold_slots_that_are_not_used(tmp_path):
    result = run(write_case(tmp_path, "[[constraints]]\ncoefficients = { C = 1 }\nlower = 2"), tmp_path)
    assert (result["allocation"][2]["amount"], result["allocation"][2]["detail"]["proton_fractions"]) == (2, 0)
    assert any("holds 2 slots" in warning for warning in result["warnings"])


def test_a_patients_limit_replaces_only_its_like(tmp_path):
    extra = '{ structure = "Cord", metric = "D1cc", bed_gy = 50, alpha_beta_gy = 2 }'
    case = write_case(tmp_path, f"[patients.A]\nlimits = [{LIVER_LIMIT % 20}, {extra}]\ntarget.max_bed_gy = 55")
    found = curves(case)
    assert found["A"][0] == pytest.approx(bed(5, dose_for(20, 5, 3) / 0.5, 10))
    assert (found["A"][5], found["C"][5]) == (55, 60)
    done = rtalloc.run(case)
    labels = [columns(blocks(done, page)["Limits"])["Limit"] for page in (0, 1)]
    assert labels == [["Cord Dmax", "liver dmean", "Cord D1cc"], ["Liver Dmean", "Cord Dmax"]]


@pytest.mark.parametrize(("own", "allowed_gy"), [("Ring_12", 5), ("Shell", 9)])
def test_a_limit_is_replaced_only_by_one_on_the_same_structure(tmp_path, own, allowed_gy):
    limit = '{{ structure = "{}", metric = "Dmax", bed_gy = {}, alpha_beta_gy = 3 }}'
    case = write_case(tmp_path, f'[patients.C]\naliases.Shell = "Ring_1_2"\nlimits = [{limit.format(own, 9)}]')
    for name in "AB":
        shutil.rmtree(tmp_path / "patients" / name)
    with (tmp_path / "patients/C/voxels.csv").open("a", encoding="utf-8") as file:
        file.write("\nRing_1_2,5,15,15\nRing_12,5,3,3")
    result = run(case, tmp_path, "--set", "slots=0", "--set", f"limits=[{limit.format('Ring_1_2', 5)}]")
    assert result["objective"] == pytest.approx(bed(3, dose_for(allowed_gy, 3, 3) / 0.25, 10))
    assert failures(tmp_path / "out") == ""


@pytest.mark.parametrize(
    ("metric", "sparing"), [("Dmax", 0.1), ("D1cc", 0.05), ("D24%", 0.1), ("DC3cc", 0.05), ("DC80%", 0.1)]
)
def test_each_metric_limits_the_right_voxel(tmp_path, metric, sparing):
    limit = f'{{ structure = "Cord", metric = "{metric}", dose_gy = 1.2, in_fractions = 5, alpha_beta_gy = 2 }}'
    found = curves(write_case(tmp_path, f"[patients.C]\nlimits = [{limit}]"), "fractions.min_total=5")
    assert found["C"][0] == pytest.approx(bed(5, 1.2 / 5 / sparing, 10))


def test_only_the_ratio_of_rbes_matters(tmp_path):
    case = write_case(tmp_path)
    assert curves(case, "proton_rbe=1.3") == curves(case)
    assert curves(case, "organ_rbe_ratio=1.2")["B"][5] == pytest.approx(bed(5, dose_for(15, 5, 3) / 0.48, 10))
    assert curves(case, "organ_alpha_beta_gy=2")["B"][5] == pytest.approx(bed(5, dose_for(15, 5, 2) / 0.4, 10))


def test_the_key_follows_content_and_rules_but_not_names(tmp_path):
    case = write_case(tmp_path / "here")
    a, b, c = keys(case)
    assert keys(case, "slots=2") == [a, b, c]
    for override in ("target.alpha_beta_gy=9", "target.max_bed_gy=61", "fractions.min_total=2", "organ_rbe_ratio=1.1"):
        assert not {a, b, c} & set(keys(case, override))
    later = "fractions.dose_step_gy=0.1", "fractions.proton_dose_gy=[2,8]", "fractions.photon_dose_gy=[2,8]"
    later += (
        "target.metric=D95%",
        "target.metric=D98%",
        *(f'scenarios=[{{name="x", organ_alpha_beta_gy={n}}}]' for n in (1, 2)),
    )
    assert len({a, *(keys(case, override)[0] for override in later)}) == len(later) + 1
    assert keys(case, "target.metric=dmean", "fractions.proton_dose_gy=[1.5,8]") == [a, b, c]
    changed = keys(case, f"patients.B.limits=[{LIVER_LIMIT % 16}]")
    assert changed[::2] == [a, c] and changed[1] != b
    moved = shutil.move(tmp_path / "here", tmp_path / "there")
    (moved / "patients/A").rename(moved / "patients/Z")
    write_patient(moved / "patients/C", 12, 12.1)
    after = keys(moved / "case.toml")
    assert after[::2] == [b, a] and after[1] != c


@pytest.fixture
def opened(monkeypatch):
    """How often each file of a patient was opened."""
    counts, real = Counter(), io.open

    def counting(file, *arguments, **keywords):
        counts.update([str(file)] * (Path(str(file)).parent.parent.name in ("patients", "liver_cohort")))
        return real(file, *arguments, **keywords)

    for module in (io, builtins):
        monkeypatch.setattr(module, "open", counting)
    return counts


def test_files_are_opened_once_a_run_and_sampled_once_for_all_runs(tmp_path, monkeypatch, opened):
    export = Export()
    export["photon"].PatientID = "SOMEONE-ELSE"
    export.write(tmp_path / "patients/A")
    tried = '"target.alpha_beta_gy" = [5]\norgan_rbe_ratio = [1.1]\nproton_rbe = [1.0, 1.2]\nslots = [1]'
    case = write_case(tmp_path / "case", f"[patients.A]\nsame_patient = true\n[sensitivity]\n{tried}")
    keys = {"cohort": "../patients", "aliases.Cord": "liver", "limits.1.dose_gy": 40, "limits.0.bed_gy": 50}
    sampled, sample = [], DicomPatient.sample
    monkeypatch.setattr(DicomPatient, "sample", lambda *args, **how: sampled.append(args[1]) or sample(*args, **how))

    def evidence():
        opened.clear()
        done = rtalloc.run(case, tmp_path / "out", tmp_path / "store.sqlite", **keys)
        assert [each["status"] for each in done.data["analysis"]["sensitivity"]["variants"]] == ["optimal"] * 5
        assert list(opened.values()) == [1] * 5
        return done.saved.findings.evidence, done.warnings

    assert evidence() == evidence() and sampled == ["GTV", "Liver", "Cord"]
    (entry,) = (tmp_path / "store.cache").iterdir()
    assert "SOMEONE" not in str(np.load(entry)["json"])
    entry.write_bytes(entry.read_bytes()[:5000])
    before = evidence()
    assert len(sampled) == 6
    export["proton"].DoseGridScaling *= 1.01
    export.write(tmp_path / "patients/A")
    assert evidence() != before and len(sampled) == 9
    assert failures(tmp_path / "out") == ""


def test_an_optional_limit_is_skipped_visibly(tmp_path):
    limit = '[[limits]]\nstructure = "Bowel"\nmetric = "Dmax"\nbed_gy = 1\nalpha_beta_gy = 3\n'
    assert "Bowel" in refusal("check", write_case(tmp_path, limit))
    result = run(write_case(tmp_path, limit + "optional = true"), tmp_path)
    assert sum("Bowel Dmax is skipped" in warning for warning in result["warnings"]) == 3


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("target.structure=CTV", ["Patient A", "CTV", "Liver"]),
        ("target.max_bed=60", ["max_bed_gy"]),
        ("patients.AA.proton_rbe=1.0", ["'AA'", "no such folder"]),
        ("target.min_bed_gy=50", ["Patient B", "min_bed_gy", "Liver Dmean"]),
        ("patients={A.target.min_bed_gy=60, B.target.min_bed_gy=33.9}", ["slots = 5", "A needs 3", "Raise slots to 8"]),
        (f"patients.B.limits=[{LIVER_LIMIT % 1}]", ["Patient B", "liver dmean", "gentlest"]),
        ('patients.B.limits=[{structure="Liver", metric="DC901cc", bed_gy=9, alpha_beta_gy=3}]', ["only 900.0 cc"]),
        ('limits=[{structure="Liver", metric="V20Gy", bed_gy=9, alpha_beta_gy=3}]', ["D30%"]),
        ('limits=[{structure="Liver", metric="Dmax", dose_gy=9, alpha_beta_gy=3}]', ["in_fractions"]),
        ('limits=[{structure="Liver", metric="Dmax", dose_gy=2000, in_fractions=5, alpha_beta_gy=3}]', ["cGy"]),
        ("fractions.dose_gy=[8, 2]", ["[lowest, highest]"]),
        ("patients.A.fractions.min_total=6", ["patients.A", "min_total"]),
        ("target.metric=V20Gy", ["target.metric", "D95%"]),
        ("target.metric=D11cc", ["Patient A", "only 10.0 cc"]),
        ("fractions.dose_step_gy=10", ["no multiple", "[1.5, 8.0]"]),
        ("fractions.proton_dose_gy=[200, 400]", ["cGy"]),
        ('scenarios=[{name="x"}]', ["organ_alpha_beta_gy"]),
        ('scenarios=[{name="nominal", organ_rbe_ratio=1.1}]', ["'nominal' is taken"]),
        ("target.structure=Cord", ["misses the target"]),
        ("cohort=patients/A", ["no subfolder"]),
    ],
)
def test_bad_input_says_how_to_fix_it(tmp_path, override, words):
    message = " ".join(refusal("run", write_case(tmp_path), "--out", tmp_path / "out", "--set", override).split())
    assert all(word in message for word in words) and "Did you mean 'A'" not in message, message


def test_a_patients_own_range_replaces_both_of_the_cohorts(tmp_path):
    case = write_case(tmp_path, "[patients.C]\nfractions.dose_gy = [2, 3]")
    found = curves(case, "fractions.photon_dose_gy=[1, 2]", "fractions.proton_dose_gy=[2, 4]")
    assert [found["A"][0], found["A"][5], found["C"][0]] == pytest.approx([bed(5, d, 10) for d in (2, 4, 3)])


def test_a_share_says_what_holds_its_doses(tmp_path):
    shares = run(write_case(tmp_path, head="slots = 1"), tmp_path, "--no-analysis")["allocation"]
    assert [share["detail"]["held_by"] for share in shares] == [
        ["Liver Dmean", "highest dose per fraction"],
        ["Liver Dmean"],
        ["BED cap"],
    ]


def test_the_sample_gives_every_slot_to_schedules_that_can_be_signed(tmp_path):
    KIND.sample(tmp_path)
    done = rtalloc.run(tmp_path / "case.toml", tmp_path / "out")
    rows = done.records()
    assert (done.status, sum(row["proton_fractions"] for row in rows)) == ("optimal", 20)
    assert all(row["value"] == row["target_bed_gy.D95%"] <= 110 for row in rows)
    doses_gy = {row[f"{modality}_dose_gy"] for row in rows for modality in ("photon", "proton")}
    assert doses_gy <= {0, *(tenths / 10 for tenths in range(25, 51))}
    assert failures(tmp_path / "out") == ""


def test_the_liver_cohort_matches_its_reference_curves(reference_data, tmp_path, opened):
    case, store = reference_data.parent / "cases/liver.toml", tmp_path / "store.sqlite"
    done = rtalloc.run(case, store=store, sensitivity={"proton_rbe": [1.0], "organ_rbe_ratio": [1.1]})
    assert list(opened.values()) == [1] * 5 * 17
    assert done.objective == pytest.approx(1664.9, rel=0.001)  # the reference's points lie on a lattice
    with (reference_data.parent / "expected/liver_bed.csv").open(encoding="utf-8") as file:
        expected = {name: list(map(float, values)) for name, *values in list(csv.reader(file))[1:]}
    stated = players(case, store=store)
    assert [player.name for player in stated] == list(expected)
    for player in stated:
        assert len(pickle.dumps(player.oracle)) < 200_000
        # The reference samples the contours and doses in its own way.
        assert [player.oracle(amount).value for amount in range(16)] == pytest.approx(expected[player.name], rel=0.005)


def test_the_signable_liver_case_prescribes_tenths_that_keep_every_limit(reference_data, tmp_path):
    for name in ("L04", "L13"):  # held by the duodenum and by the stomach
        shutil.copytree(reference_data / "liver_cohort" / name, tmp_path / name, copy_function=shutil.copyfile)
    case, store = reference_data.parent / "cases/liver_signable.toml", tmp_path / ".store.sqlite"
    done = rtalloc.run(case, tmp_path / ".out", store, cohort=str(tmp_path), slots=8)
    for row, printed in zip(done.records(), row_texts(done.report.allocation), strict=True):
        assert [row["proton_dose_gy"], row["photon_dose_gy"]] == [float(printed[2]), float(printed[4])]
        assert len(printed[2]) == len(printed[4]) == 3
    assert failures(tmp_path / ".out") == ""
