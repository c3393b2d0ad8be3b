"""A start plan's dose in less time. The arcs are short and the voxels large, so that a search takes a second or two."""

import shutil
from dataclasses import replace

import numpy as np
import pydicom
import pytest

import rtalloc
from rtalloc.arc.files.plan_arcs import read_arcs
from rtalloc.arc.files.whole_patient import read_whole_dicom
from rtalloc.arc.maths import same_dose, shortening
from rtalloc.arc.sample.lung import lung_arcs, write_lung
from rtalloc.arc.sample.pelvis import write_pelvis
from rtalloc.errors import InputError
from rtalloc.formats.dicom.write import item
from tests.tampering import edit_result, failures, reseal

KEYS = 'kind = "vmat"\ndicom = "lung"\nstart_plan = "lung/RP.dcm"\nvoxel_mm = 6\ntotal_time_s = 36\n'
GOALS = 'goals = [{ structure = "ptv large", metric = "D95%", at_least_gy = 90 }]\n'


@pytest.fixture(scope="module", autouse=True)
def few_steps():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shortening, "_QUICK_ROUNDS", 2)
        patch.setattr(shortening, "_GIVEN_ROUNDS", 4)
        patch.setattr(shortening, "_FULL_ROUNDS", 4)
        patch.setattr(shortening, "_HALVINGS", 1)
        patch.setattr(same_dose, "_BATCH", 1500)
        yield


def write_case(folder, total_mu=400, keys=KEYS):
    write_lung(folder / "lung", lung_arcs(0, 24, total_mu=total_mu))
    (folder / "case.toml").write_text(keys, encoding="utf-8")
    return folder / "case.toml"


def edit(path, change):
    dataset = pydicom.dcmread(path)
    change(dataset)
    dataset.save_as(path)


def concerns(run):
    return " ".join(concern.text for concern in run.report.concerns)


@pytest.fixture(scope="module")
def faster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faster")
    return rtalloc.run(write_case(folder, keys=KEYS + GOALS), out=folder / "out")


def test_a_plan_and_a_time_are_enough(faster):
    arc = faster.data["arc"]
    assert arc["start_time_s"] == pytest.approx(40, abs=0.1)  # 400 MU at 10 a second
    assert 35 < arc["time_s"] <= 36
    assert arc["mu"] <= 360
    assert arc["gamma_pass_percent"] >= 95
    assert not failures(faster.saved.folder)

    start, start_arcs = read_arcs(faster.saved.path("lung/RP.dcm"))
    new, new_arcs = read_arcs(faster.saved.folder / "plan.dcm")
    assert (new.fractions, new.plan) == (5, start.plan)
    for old_arc, new_arc in zip(start_arcs, new_arcs, strict=True):
        assert new_arc.gantry_deg == pytest.approx(old_arc.gantry_deg)
        assert new_arc.collimator_deg == old_arc.collimator_deg


def test_the_dose_is_kept_between_the_voxels_too(faster):
    points_mm = np.random.default_rng(0).uniform(-12, 12, (200, 3)) + np.array([4, 2, -16])  # in the large target
    plans = faster.saved.path("lung/RP.dcm"), faster.saved.folder / "plan.dcm"
    start_gy, new_gy = (rtalloc.plan_dose(plan, faster.saved.path("lung"), points_mm, "truebeam-hd") for plan in plans)
    assert new_gy.mean() == pytest.approx(start_gy.mean(), rel=0.015)  # with only fewer MU, it would fall by 10%


def test_the_first_screen_has_both_plans_the_limit_and_the_curve(faster):
    report = faster.report
    arc = faster.data["arc"]
    assert f"The same dose in {arc['time_s']:.1f} s, 10% less than the start plan's 40.0 s" in report.headline
    assert f"{arc['mu']:.0f} MU for its 400" in report.headline
    assert report.verdict is None
    facts, held = report.opening
    assert {fact.label: fact.value for fact in facts.facts}["Gamma 2%/2 mm passes"] == arc["gamma_pass_percent"]
    assert held.text.startswith("The start plan's time is held by the dose rate (100% of it).")
    roles = {row[0]: row[1] for row in report.allocation.rows}
    assert len(roles) == 8
    assert {name for name, role in roles.items() if role == "target"} == {"PTV_large", "PTV_small"}
    curve = report.decision[0].series[0]
    assert len(curve.x) >= 4 and curve.x == sorted(curve.x) and curve.y[-1] == 100
    assert "Goal missed: ptv large D95%" in concerns(faster) and "The start plan misses it too" in concerns(faster)


def lower_pass_rate(result):
    for figures in (result["arc"], result["analysis"]["plan"], result["analysis"]["same_dose"]["compared"]):
        figures["gamma_pass_percent"] -= 1


def lengthen_start(result):
    result["arc"]["start_time_s"] = result["analysis"]["plan"]["start_time_s"] = 50
    result["analysis"]["plan"]["start_plan"]["time_s"] = 50


def raise_target(result):
    result["analysis"]["same_dose"]["structures"]["PTV_small"]["new"]["d95_gy"] *= 1.1


def test_verify_finds_each_false_figure(faster, tmp_path):
    folder = shutil.copytree(faster.saved.folder.parent, tmp_path / "copy") / "out"
    for change in (lower_pass_rate, lengthen_start, raise_target):
        edit_result(folder, change)
    found = failures(folder)
    for words in ("pass rate is saved as", "Its time is saved as 50 s", "PTV_small D95% is saved", "which is over 2%"):
        assert words in found


def test_verify_finds_a_start_dose_that_is_not_the_start_plan_s(faster, tmp_path):
    folder = shutil.copytree(faster.saved.folder.parent, tmp_path / "copy") / "out"
    with np.load(folder / "start_dose.npz") as arrays:
        start_gy = arrays["gy"]
    np.savez(folder / "start_dose.npz", gy=start_gy * 1.1)
    reseal(folder)
    found = failures(folder)
    assert "Playing the start plan" in found and "and the case asks for 95%" in found


def test_a_second_run_takes_its_plans_from_the_cache(faster, monkeypatch):
    monkeypatch.delattr(same_dose.Shortener, "shorten")
    assert rtalloc.run(faster.saved.case_file).data["arc"] == faster.data["arc"]


def test_the_shortest_plan_is_the_shortest_that_was_tried_with_room_to_spare(tmp_path):
    run = rtalloc.run(write_case(tmp_path), total_time_s="shortest")
    tried = run.data["analysis"]["same_dose"]["tried"]
    assert run.data["arc"]["time_s"] <= 36
    assert run.data["arc"]["gamma_pass_percent"] >= 96
    assert not (tried[0]["is_same"] and tried[0]["is_same_if_sharper"])


@pytest.mark.parametrize(
    ("total_mu", "keys", "headline"),
    [
        (400, {"total_time_s": 12}, "40.0 s cannot be brought to 12 s at the same dose: the dose changes too much."),
        (400, {"total_time_s": 45}, "takes 40.0 s, which is within the 45 s allowed."),
        (400, {"time_limit_s": 0}, "stopped before it found"),
        (40, {"total_time_s": "shortest", "machine": {"leaf_speed_mm_s": 200}}, "the gantry needs 8.0 s"),
    ],
)
def test_no_plan_is_written_unless_it_is_faster_with_the_same_dose(tmp_path, no_reports, total_mu, keys, headline):
    run = rtalloc.run(write_case(tmp_path, total_mu), out=tmp_path / "out", **keys)
    assert headline in run.report.headline and run.report.headline.endswith("No new plan is written.")
    assert not list((tmp_path / "out").glob("*.dcm"))
    assert run.data["arc"]["time_s"] == run.data["arc"]["start_time_s"]
    assert bool(run.report.allocation.failing) == ("changes too much" in headline)
    assert not failures(tmp_path / "out")


def test_an_unflattened_plan_is_timed_at_its_own_dose_rate(tmp_path):
    def unflatten(plan):
        for beam in plan.BeamSequence:
            beam.PrimaryFluenceModeSequence = [item(FluenceMode="NON_STANDARD", FluenceModeID="FFF")]
            beam.ControlPointSequence[0].DoseRateSet = 1400

    case = write_case(tmp_path, total_mu=1400)
    edit(tmp_path / "lung" / "RP.dcm", unflatten)
    assert rtalloc.run(case, total_time_s=100).data["arc"]["start_time_s"] == pytest.approx(60)


def test_a_plan_that_names_no_frame_belongs_to_the_structure_set_that_it_refers_to(tmp_path):
    case = write_case(tmp_path)
    edit(tmp_path / "lung" / "RP.dcm", lambda plan: plan.pop("FrameOfReferenceUID"))
    assert "another patient's" not in concerns(rtalloc.run(case, total_time_s=50))
    edit(tmp_path / "lung" / "RP.dcm", lambda plan: plan.pop("ReferencedStructureSetSequence"))
    assert "another patient's" in concerns(rtalloc.run(case, total_time_s=50))


def test_a_cort_anatomy_will_do(tmp_path, no_reports):
    write_pelvis(tmp_path / "pelvis")
    case = write_case(tmp_path, keys=KEYS.replace('dicom = "lung"', 'cort = "pelvis"').replace("voxel_mm = 6\n", ""))
    run = rtalloc.run(case, out=tmp_path / "out", total_time_s=50)
    structures = run.data["analysis"]["same_dose"]["structures"]
    assert [name for name, structure in structures.items() if structure["is_target"]] == ["PTV"]
    assert not failures(tmp_path / "out")


def test_structures_take_their_roles_from_their_types_and_names(tmp_path):
    def rename(structures):
        names = ["Outline", "Lung-PTV", "Couch", "Heart", "Heart", "Empty", "1 ctv", "Boost"]
        for roi, name in zip(structures.StructureSetROISequence, names, strict=True):
            roi.ROIName = name
        for index, kind in {0: "EXTERNAL", 2: "SUPPORT", 7: "PTV"}.items():
            structures.RTROIObservationsSequence[index].RTROIInterpretedType = kind
        del structures.ROIContourSequence[5].ContourSequence

    write_case(tmp_path)
    edit(tmp_path / "lung" / "RS.dcm", rename)
    patient = read_whole_dicom(tmp_path / "lung", [], None, 6, {}, None)
    assert (patient.body, patient.targets) == ("Outline", ["1 ctv", "Boost"])
    assert list(patient.anatomy.structures) == ["Outline", "Lung-PTV", "Heart #4", "Heart #5", "1 ctv", "Boost"]


def test_a_named_target_replaces_the_marked_ones(tmp_path):
    run = rtalloc.run(write_case(tmp_path), total_time_s=50, same_dose={"targets": ["ptv small", "Lung_L"]})
    structures = run.data["analysis"]["same_dose"]["structures"]
    assert [name for name, structure in structures.items() if structure["is_target"]] == ["PTV_small"]
    assert "gives little dose to Lung_L" in concerns(run)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"refine": False}, "`refine` is not used"),
        ({"arcs": 2}, "remove `arcs`"),
        ({"same_dose": {"pass_percent": 0.95}}, "same_dose.pass_percent"),
        ({"same_dose": {"targets": ["Liver"]}}, "Liver"),
        ({"isocentre_mm": [0, 0, 450]}, "next to no dose"),
        ({"template_plan": "other/RP.dcm"}, "other leaves"),
    ],
)
def test_what_does_not_fit_is_refused(tmp_path, keys, message):
    write_lung(tmp_path / "other", [replace(arc, leaf_edges_mm=2 * arc.leaf_edges_mm) for arc in lung_arcs(0, 8)])
    with pytest.raises(InputError, match=message):
        rtalloc.run(write_case(tmp_path), **keys)
