"""What the report claims of BED schedules."""

import re

import pytest

import rtalloc
from rtalloc.report.text import row_texts
from tests.bed.cohort import bed, blocks, columns, concerns, dose_for, write_case
from tests.formats.dicom.exports import Export
from tests.tampering import failures


def with_rows(case, name, *rows):
    rows = ["structure,volume_cc,photon_gy,proton_gy", *rows, "Cord,1,0,0"]
    (case.parent / "patients" / name / "voxels.csv").write_text("\n".join(rows), "utf-8")
    return case


def test_a_cold_spot_that_the_mean_hides_comes_first_and_coverage_avoids_it(tmp_path):
    case = with_rows(write_case(tmp_path), "A", "GTV,8.5,60,69", "GTV,1.5,60,9", "Liver,900,30,6")
    done = rtalloc.run(case)
    row = done.records()[0]
    photons_gy = bed(row["photon_fractions"], row["photon_dose_gy"], 10)
    cold_gy = photons_gy + bed(row["proton_fractions"], row["proton_dose_gy"] * 9 / 60, 10)
    alone_gy = bed(5, dose_for(15, 5, 3) / 0.5, 10)
    assert [row[f"target_bed_gy.{each}"] for each in ("Dmean", "D95%", "D98%")] == pytest.approx([60, cold_gy, cold_gy])
    first = next(concern for concern in done.report.concerns if concern.topic == "coverage")
    assert first.severity == "harm"
    assert f"worse than with photons alone for A, by up to {alone_gy - cold_gy:.1f} Gy" in first.text
    assert first.link in done.report.anchors
    assert f"{cold_gy:.1f} Gy, against {alone_gy:.1f} Gy" in " ".join(done.warnings)
    covered = rtalloc.run(case, target={"metric": "D95%"})
    assert covered.records()[0]["value"] >= alone_gy - 1e-6 and "coverage" not in concerns(covered)


def test_the_first_screen_names_unapproved_plans_instability_and_far_scales(tmp_path):
    Export().write(tmp_path / "patients/A")
    case = write_case(tmp_path / "case", "[sensitivity]\nslots = [0]")
    keys = {"cohort": "../patients", "aliases.Cord": "liver", "limits.1.dose_gy": 40, "limits.0.bed_gy": 30}
    done = rtalloc.run(case, **keys)
    row, planned = done.records()[0], columns(blocks(done)["Plan scale factors"])["Planned fractions"][0]
    scale = int(100 * row["proton_dose_gy"]) / 100 * planned / row["proton_plan_gy"]
    texts = [concern.text for concern in done.report.concerns if concern.topic != "under_planned"]
    assert "2 of 2 plans are not marked as approved" in texts[0] and "stable for only 0 of 1" in texts[1]
    assert f"up to {scale:.2f}" in texts[2] and f"a proton fraction has {scale:.2f} times" in done.warnings[-1]
    assert all(concern.link in done.report.anchors for concern in done.report.concerns)
    assert not re.search(r"[`φ_]", concerns(done) + blocks(done)[None] + " ".join(done.report.assumptions))


def test_a_fractions_scale_is_judged_once_the_case_says_what_was_planned(tmp_path):
    case, keys = write_case(tmp_path, head="slots = 0"), {"fractions.min_total": 5}
    assert "is not judged" in blocks(rtalloc.run(case, **keys))["Plan scale factors"].note
    done = rtalloc.run(case, tmp_path / "out", **keys | {"fractions.planned": 30})
    assert f"a photon fraction has {int(100 * dose_for(15, 5, 3) / 0.5) / 200:.2f} times" in done.warnings[1]
    assert failures(tmp_path / "out") == ""


@pytest.mark.parametrize(("min_bed_gy", "printed"), [(0, "2.75"), (17.55, "2.756")])
def test_a_printed_dose_breaks_neither_a_limit_nor_the_least_bed(tmp_path, min_bed_gy, printed):
    keys = {"limits.0.bed_gy": bed(5, 0.6 * 2.7568, 3), "fractions.min_total": 5, "target.min_bed_gy": min_bed_gy}
    done = rtalloc.run(write_case(tmp_path, head="slots = 0"), tmp_path / "out", **keys)
    page = blocks(done, 1)
    assert float(row_texts(done.report.allocation)[1][3]) == float(printed)
    assert row_texts(page["Prescription"])[0][1:3] == ["5", printed]
    assert f"5 photon fractions of {printed} Gy" in page[None]
    scale = float(row_texts(page["Plan scale factors"])[1][2])
    assert 5 * float(printed) - 0.006 < 60 * scale <= 5 * float(printed)
    assert failures(tmp_path / "out") == ""


def test_a_small_margin_gets_digits_and_a_converted_mean_its_reason(tmp_path):
    case = with_rows(write_case(tmp_path, head="slots = 0"), "A", "GTV,1,60,60", "Liver,1,60,0", "Liver,1,0,0")
    limit = {"structure": "Liver", "metric": "Dmean", "dose_gy": 10.001, "in_fractions": 5, "alpha_beta_gy": 3}
    table = blocks(rtalloc.run(case, limits=[limit], fractions={"min_total": 5, "dose_step_gy": 0.1}))["Limits"]
    assert row_texts(table)[0][5:] == ["23.333", "23.337", "0.004", "yes"]  # half of the liver gets 5 × 4 Gy
    assert "allows 23.3 Gy because" in table.note and "A uniform dose would give 16.7 Gy" in table.note


def test_slots_that_only_land_closer_to_the_cap_are_named(tmp_path):
    case = write_case(tmp_path, head="slots = 15")
    done = rtalloc.run(case, fractions={"dose_step_gy": 0.1})
    fewer = re.search(r"within 0.5 Gy for .*C with (\d) fewer", concerns(done))
    row = done.records()[2]
    most = [{"coefficients": {"C": 1}, "upper": row["amount"] - int(fewer[1])}]
    assert (
        0
        < row["value"] - rtalloc.run(case, fractions={"dose_step_gy": 0.1}, constraints=most).records()[2]["value"]
        < 0.5
    )
    assert "C with" not in concerns(rtalloc.run(case))


@pytest.mark.parametrize(("step_gy", "dose_gy"), [(None, 2.15), (0.1, 2.1)])
def test_a_patient_who_is_held_by_the_highest_dose_is_shown_it(tmp_path, step_gy, dose_gy):
    keys = {"limits.0.bed_gy": 500, "limits.1.dose_gy": 200, "fractions.photon_dose_gy": [1.5, 2.15]}
    if step_gy:
        keys["fractions.dose_step_gy"] = step_gy
    done = rtalloc.run(write_case(tmp_path, head="slots = 0"), **keys)
    prescription = columns(blocks(done)["Prescription"])
    assert (prescription["Dose a fraction"][0], prescription["Highest allowed"][0]) == (pytest.approx(dose_gy), 2.15)
    assert "the highest dose per fraction (photons 2.15 Gy)" in blocks(done)[None]
    assert columns(done.report.allocation)["Held by"][0] == "highest dose per fraction (photons 2.15 Gy)"
