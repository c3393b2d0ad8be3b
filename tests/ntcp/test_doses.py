"""Organ doses from the roster, and from a patient's folder."""

from statistics import NormalDist

import numpy as np
import pytest

from rtalloc.dose import Dvh
from rtalloc.formats.dicom.write import dose_dataset, plan_dataset, save, structure_dataset
from tests.centre.short.clinic import patient, write_case
from tests.formats.dvh.exports import LAYOUTS, write_dvh
from tests.ntcp.cases import COURSE, DOSES_GY, details, expit, head_and_neck, head_row, verified
from tests.running import cli, refusal, run
from tests.tampering import failures


def test_a_removed_organ_and_an_endpoint_switched_off(tmp_path):
    removed = {"photon_parotid_r_gy": "Removed", "proton_parotid_r_gy": "", "photon_pcm_inf_gy": ""}
    case = head_and_neck(tmp_path, endpoints_off="dysphagia; xerostomia_3", **removed)
    assert verified(case).objective == pytest.approx(expit(-2.2951 + 0.0996 * 30**0.5 + 0.0182 * 50))


def test_unequal_prescriptions_are_named(tmp_path):
    row = patient("A", 50, 40, photon_prescription_gy=70, proton_prescription_gy=66)
    [unequal] = run(write_case(tmp_path, [row]), tmp_path)["warnings"]
    assert "70 Gy and protons 66 Gy" in unequal


def test_a_mean_dose_that_no_organ_gets_is_refused(tmp_path):
    message = refusal("check", write_case(tmp_path, [patient("A", 180, 40)]))
    assert "column 'photon_organ_gy': no organ has a mean of 180 Gy" in message


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"proton_pcm_mid_gy": ""}, "row 2, column 'proton_pcm_mid_gy': A has no dose"),
        ({"photon_pcm_mid_gy": 5000}, "cGy"),
        ({"photon_pcm_mid_gy": -1}, "too low"),
        ({"photon_parotid_l_gy": "removed"}, "marks this organ as removed"),
        ({"site": "lung"}, "column 'site'"),
        ({"baseline_dysphagia": 2.5}, "column 'baseline_dysphagia'"),
        ({"endpoints_off": "dysfagia_2"}, "Did you mean 'dysphagia_2'?"),
        ({"keys": {"endpoints": {"xerostomia2": 1}}}, "Did you mean 'xerostomia_2'?"),
        ({"keys": {"cohort": "nowhere"}}, "is no folder"),
    ],
)
def test_refusals(columns, message, tmp_path):
    assert message in refusal("check", head_and_neck(tmp_path, **columns))


def test_an_own_lkb_model_mixes_voxels_before_the_eud(tmp_path):
    (tmp_path / "cohort" / "A").mkdir(parents=True)
    voxels = "structure,volume_cc,photon_gy,proton_gy\nCord,1,50,10\nCord,3,20,30\n"
    (tmp_path / "cohort" / "A" / "voxels.csv").write_text(voxels, encoding="utf-8")
    formula = {"lkb": [{"organ": "cord", "td50_gy": 30, "m": 0.2, "n": 0.25}]}
    row = {"id": "A", "start_date": "2027-01-11", "fractions": 5}
    result = run(write_case(tmp_path, [row], formula=formula, cohort="cohort"), tmp_path)
    euds = [(0.25 * (50 - 8 * k) ** 4 + 0.75 * (20 + 2 * k) ** 4) ** 0.25 for k in range(6)]
    assert 0 < result["allocation"][0]["amount"] == np.argmin(euds) < 5
    assert result["objective"] == pytest.approx(NormalDist(30, 6).cdf(min(euds)))
    assert failures(tmp_path / "out") == ""


def write_dicom(folder, proton_scale=0.5, proton_fractions=5):
    """Boxes along x in a dose that is linear in x, so that each mean is the dose at the box's centre."""
    boxes = {"Parotid_L": (30, 2), "parotid r": (20, 2), "Cavity_Oral": (40, 2), "Constrictor": (55, 2)}
    boxes |= {"Glnd_Submand_L": (44, 1), "Glnd_Submand_R": (53, 2), "Middle": (50, 2), "CTV": (70, 2)}
    corners = np.array([(-1, -5), (1, -5), (1, 5), (-1, 5)])
    loops = {
        name: [np.c_[corners * (half, 1) + (x, 0), [z] * 4] for z in (-2, 0, 2)] for name, (x, half) in boxes.items()
    }
    structures, x_mm, other_mm = structure_dataset("ID-1", loops), np.arange(0.0, 80, 2), np.arange(-8.0, 9, 2)
    folder.mkdir(parents=True)
    save(structures, folder / "structures.dcm")
    for radiation, scale, fractions in (("PHOTON", 1, 5), ("PROTON", proton_scale, proton_fractions)):
        plan = plan_dataset("ID-1", radiation, radiation, fractions, structures)
        dose = np.broadcast_to(scale * x_mm, (9, 9, 40))
        save(plan, folder / f"plan {radiation}.dcm")
        save(dose_dataset(plan, dose, x_mm, other_mm, other_mm), folder / f"dose {radiation}.dcm")


def test_a_dicom_folder_gives_what_its_means_give_in_a_sheet(tmp_path):
    write_dicom(tmp_path / "cohort" / "A")
    keys = {"cohort": "cohort", "structures": {"pcm_sup": "Constrictor"}, "min_covered": 0.9}
    keys["patients"] = {"A": {"aliases": {"pcm_mid": "#7"}}}
    assert "no structure 'pcm_inf'" in refusal("check", head_and_neck(tmp_path, doses={}, keys=keys))
    result = run(head_and_neck(tmp_path, 0.55, {"pcm_inf": 35}, keys), tmp_path)
    expected = run(head_and_neck(tmp_path / "sheet", 0.55), tmp_path / "sheet")["allocation"][0]["detail"]["ntcp"]
    assert result["allocation"][0]["detail"]["ntcp"] == pytest.approx(expected, rel=0.003)
    assert any("CTV has a mean of 70.0 Gy with photons and 38.5" in warning for warning in result["warnings"])
    assert failures(tmp_path / "out") == ""


@pytest.mark.parametrize(("scale", "fractions"), [(0.2, 5), (0.7, 4)])
def test_a_dose_of_one_fraction_or_one_phase_does_not_pass_for_a_gain(scale, fractions, tmp_path):
    write_dicom(tmp_path / "cohort" / "A", scale, fractions)
    keys = {"cohort": "cohort", "endpoints": {"xerostomia_2": 1}}
    message = refusal("check", head_and_neck(tmp_path, doses={}, keys=keys))
    assert f"70.0 Gy with photons and {70 * 1.1 * scale:.1f} Gy with protons" in message
    run(head_and_neck(tmp_path, doses={}, keys=keys, photon_prescription_gy=70, proton_prescription_gy=50), tmp_path)


def test_nobody_fails_to_qualify_for_an_empty_cell(tmp_path):
    keys = {"endpoints": {"xerostomia_2": 1}, "thresholds": {"required": True}}
    message = refusal("check", head_and_neck(tmp_path, 0.95, keys=keys, proton_pcm_mid_gy=""))
    assert "without proton_pcm_mid_gy" in message and "write dysphagia_2, dysphagia_3 in the column" in message
    case = head_and_neck(tmp_path, 0.95, keys=keys, proton_pcm_mid_gy="", endpoints_off="dysphagia_2, dysphagia_3")
    assert details(verified(case))["A"]["qualifies"] is False


def test_an_earlier_sampling_is_checked_as_far_as_it_can_be(tmp_path, monkeypatch, no_reports):
    write_dicom(tmp_path / "cohort" / "A")
    case = head_and_neck(tmp_path, doses={}, keys={"cohort": "cohort", "endpoints": {"xerostomia_2": 1}})
    for edition, passes in ((1, True), (2, False)):
        with monkeypatch.context() as earlier:
            earlier.setattr("rtalloc.ntcp.describe.SAMPLING", edition)
            earlier.setattr("rtalloc.formats.dicom.sampling._FEWEST_POINTS", 300_000)
            run(case, tmp_path)
        assert (failures(tmp_path / "out") == "") == passes


@pytest.mark.parametrize("layout", LAYOUTS)
def test_dvh_exports_under_tg263_names_give_what_their_means_give(layout, tmp_path):
    is_sized = layout not in ("raystation", "tomotherapy")
    glands = {"Glnd_Submand_L": (44, 5), "Glnd_Submand_R": (53, 10)} if is_sized else {"Glnds_Submand": (50, 15)}
    names = ["Parotid_L", "R_Parotid", "", "Cavity_Oral", "Musc_Constrict_S", "MUSC CONSTRICT M", "I_Constrict_Musc"]
    organs = glands | {name: (mean_gy, 20) for name, mean_gy in zip(names, DOSES_GY.values(), strict=True) if name}
    for plan, scale in (("photon", 1), ("proton", 0.5)):
        curves = {
            name: Dvh(scale * mean_gy + np.array([-5, 5]) + 0.25, np.full(2, size_cc / 2))
            for name, (mean_gy, size_cc) in organs.items()
        }
        write_dvh(tmp_path / "cohort" / "A" / f"{plan}.txt", curves, layout, bin_gy=0.5)
    found = details(verified(head_and_neck(tmp_path, doses={}, keys={"cohort": "cohort"}, max_proton=3)))["A"]
    mixed_gy = [0.7 * mean_gy + 0.25 for mean_gy in DOSES_GY.values()]
    dry = -2.2951 + 0.0996 * (mixed_gy[0] ** 0.5 + mixed_gy[1] ** 0.5) + 0.0182 * mixed_gy[2]
    sore = -4.0536 - 0.6281 + np.dot([0.0300, 0.0236, 0.0095, 0.0133], mixed_gy[3:])
    assert (found["ntcp"]["xerostomia_2"], found["ntcp"]["dysphagia_2"]) == pytest.approx(
        (expit(dry), expit(sore)), rel=1e-4
    )


def test_a_code_page_reaches_the_case_the_roster_a_model_and_a_dvh(tmp_path):
    formula = {
        "title": "Źle",
        "logistic": [{"intercept": -3, "dose": {"organ": 0.1}, "levels": {"płeć": {"żeńska": 1}}}],
    }
    row = {"id": "Łukasz", "start_date": "2027-01-11", "fractions": 5, "płeć": "żeńska"}
    case = write_case(
        tmp_path, [row], formula=formula, encoding="cp1250", cohort="cohort", structures={"organ": "Przełyk"}
    )
    for plan, dose_gy in (("photon", 30.5), ("proton", 20.5)):
        curves = {"Przełyk": Dvh(np.array([dose_gy]), np.ones(1))}
        write_dvh(tmp_path / "cohort" / "Łukasz" / f"{plan}.txt", curves, "raystation", bin_gy=1)
    for path in tmp_path.rglob("*.*"):
        path.write_bytes(path.read_text(encoding="utf-8-sig").encode("cp1250"))
    assert details(verified(case))["Łukasz"]["ntcp"] == pytest.approx({"risk_2": expit(0.05)})


def test_no_id_leaks_from_a_folder_under_pseudonyms(tmp_path, with_reports):
    for plan, dose_gy in (("photon", 30.5), ("proton", 20.5)):
        curves = {"Organ": Dvh(np.array([dose_gy]), np.ones(1))}
        write_dvh(tmp_path / "cohort" / "Jansen" / f"Jansen {plan}.txt", curves, "raystation", bin_gy=1)
    case = write_case(tmp_path, [COURSE | {"id": "Jansen"}], cohort="cohort", dose_uncertainty_percent=2)
    found = run(case, tmp_path, "--pseudonymise", tmp_path / "key.json")
    assert found["analysis"]["robustness"]["places"][0]["name"] == found["allocation"][0]["name"]
    assert not [path.name for path in (tmp_path / "out").iterdir() if b"jansen" in path.read_bytes().lower()]
    assert failures(tmp_path / "out", "--key", tmp_path / "key.json") == ""


def test_a_replan_must_name_its_folder(tmp_path):
    write_dicom(tmp_path / "cohort" / "A")
    keys = {"models": [], "cohort": "cohort", "endpoints": {"xerostomia_2": 1}}
    first = head_row(doses={})
    replan = first | {"from_date": "2027-01-13"}
    assert "would read the first plan's folder" in refusal("check", write_case(tmp_path, [first, replan], **keys))
    assert cli("check", write_case(tmp_path, [first, replan | {"folder": "A"}], **keys)).exit_code == 0
