"""Arcs that are refined and judged on dose. The machine is a quick one, so that there is little time to match."""

import shutil
from types import SimpleNamespace

import numpy as np
import pydicom
import pytest
import scipy.io

import rtalloc
from rtalloc.arc.describe.refinement import refine
from rtalloc.arc.files.plan_arcs import read_arcs
from rtalloc.arc.maths import refinement
from rtalloc.arc.sample.pelvis import PELVIS_OBJECTIVES, write_pelvis
from rtalloc.core.load import Options, load
from rtalloc.errors import InputError
from rtalloc.formats.dicom.write import item
from rtalloc.formats.patient import read_patient
from tests.arc.test_maps_case import MAPS, write_case
from tests.tampering import edit_result, failures, reseal

BEAMS = 8
FRACTIONS = 30
TRANSMISSION = 0.015
FEW_LEAVES = {"machine.leaf_edges_mm": list(range(-50, 51, 10))}  # quicker to refine, write and read than 60 pairs
KEYS = f"""kind = "vmat"
segments = 4
fractions = {FRACTIONS}
sample_voxels = 500
total_time_s = 9
sub_bixels = 1
goals = [
    {{ structure = "PTV", metric = "D95%", at_least_gy = 56 }},
    {{ structure = "ptv", metric = "D2cc", at_most_gy = 66 }},
    {{ structure = "Rectum", metric = "V50Gy", at_most_percent = 25 }},
    {{ structure = "Bladder", metric = "Dmean", at_most_gy = 25 }},
    {{ structure = "BODY", without = ["PTV"], metric = "Dmax", at_most_gy = 72 }},
]

[machine]
preset = "truebeam"
gantry_speed_deg_s = 48
dose_rate_mu_min = 4800
leaf_speed_mm_s = 150
control_points_per_s = 1
"""


@pytest.fixture(scope="module", autouse=True)
def quick():
    """Few rounds, and no report files, which take most of a small run's time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(refinement, "ROUNDS", 4)
        patch.setattr(refinement, "_STEPS", 60)
        patch.setattr(refinement, "_EXTRA_TRIES", 0)
        patch.setattr("rtalloc.core.results.Run.report_files", lambda run: {})
        yield


@pytest.fixture(scope="module")
def pelvis(tmp_path_factory, quick):
    folder = tmp_path_factory.mktemp("goals")
    write_pelvis(folder / "pelvis", beams=BEAMS)
    (folder / "case.toml").write_text(KEYS + PELVIS_OBJECTIVES, encoding="utf-8")

    def run(out=None, **keys):
        source = {} if "dicom" in keys else {"cort": "pelvis"}
        store = keys.pop("store", folder / "store.sqlite")
        return rtalloc.run(folder / "case.toml", out, store, analysis=False, **source, **keys)

    return SimpleNamespace(folder=folder, run=run, out=folder / "out", done=run(folder / "out"))


def played_gy(folder, plan_file):
    """The course's dose from the files alone: 20 moments an interval, and 10 points along each beamlet's sides."""
    plan = pydicom.dcmread(plan_file)
    (beam,) = plan.BeamSequence
    edges = np.array(beam.BeamLimitingDeviceSequence[-1].LeafPositionBoundaries, float)
    total_mu = plan.FractionGroupSequence[0].ReferencedBeamSequence[0].BeamMeterset
    points = beam.ControlPointSequence
    places = (np.arange(20 * (len(points) - 1)) + 0.5) / 20

    def at_moments(values):
        return np.array([np.interp(places, np.arange(len(points)), one) for one in np.array(values, float).T]).T

    left, right = np.split(at_moments([p.BeamLimitingDevicePositionSequence[2].LeafJawPositions for p in points]), 2, 1)
    x_jaws, y_jaws = (points[0].BeamLimitingDevicePositionSequence[axis].LeafJawPositions for axis in (0, 1))
    angles = at_moments(np.unwrap([[p.GantryAngle] for p in points], period=360, axis=0))[:, 0]
    mu = np.repeat(np.diff([p.CumulativeMetersetWeight for p in points]), 20) * total_mu / 20
    dose = 0
    for number, angle in enumerate(range(0, 360, 360 // BEAMS)):
        info = scipy.io.loadmat(folder / f"Gantry{angle}_Couch0_BEAMINFO.mat", squeeze_me=True)
        near = np.round(angles * BEAMS / 360) % BEAMS == number
        x, y = 10 * info["x"][:, None], 10 * info["y"][:, None] + np.arange(-4.5, 5)
        pair = np.searchsorted(edges, y) - 1
        opening = (np.minimum(right[near][:, pair], x + 5) - np.maximum(left[near][:, pair], x - 5)).clip(0) / 10
        shown = (x_jaws[0] < x) & (x < x_jaws[1]) & (y_jaws[0] < y) & (y < y_jaws[1])
        passed = (shown * (TRANSMISSION + (1 - TRANSMISSION) * opening)).mean(axis=2)
        dose = dose + scipy.io.loadmat(folder / f"Gantry{angle}_Couch0_D.mat")["D"] @ (mu[near] @ passed)
    return FRACTIONS * dose


def test_the_reported_goals_are_those_of_the_written_plan(pelvis):
    arc = pelvis.done.data["arc"]
    anatomy = pelvis.folder / "pelvis"
    assert list(arc) == [
        "time_s",
        "mu",
        "dose_objective",
        "ideal_objective",
        "goals",
        "start_time_s",
        "gamma_pass_percent",
    ]
    assert all(list(goal) == ["structure", "metric", "value", "met"] for goal in arc["goals"])
    dose = played_gy(anatomy, pelvis.out / "plan.dcm")
    ptv, rectum, bladder, body = (
        scipy.io.loadmat(anatomy / f"{name}_VOILIST.mat")["v"].ravel() - 1
        for name in ("PTV", "Rectum", "Bladder", "BODY")
    )
    expected = [
        np.percentile(dose[ptv], 5),
        np.sort(dose[ptv])[-16],  # 2 cc
        100 * np.mean(dose[rectum] >= 50),
        dose[bladder].mean(),
        dose[np.setdiff1d(body, ptv)].max(),
    ]
    assert [goal["value"] for goal in arc["goals"]] == pytest.approx(expected, rel=0.005)
    assert all(goal["met"] for goal in arc["goals"]) and arc["time_s"] <= 9
    assert arc["dose_objective"] < pelvis.done.data["analysis"]["plan"]["matched"]["dose_objective"] / 2
    assert not failures(pelvis.out)


def test_the_report_leads_with_the_goals_and_speaks_of_no_proof(pelvis):
    report = pelvis.done.report
    arc = pelvis.done.data["arc"]
    assert report.headline == f"All 5 goals met, in {arc['time_s']:.1f} s with {arc['mu']:.0f} MU."
    assert report.verdict is None and not report.pages and not report.falls_short
    titles = [section.title for section in (*report.sections, *report.audit)]
    assert not any("proof" in text.lower() or "proved" in text for text in (*titles, *map(str, report.concerns)))
    assert [row[3] for row in report.allocation.rows] == ["met"] * 5
    dvh = next(block for part in report.sections for block in part.blocks if getattr(block, "name", "") == "dvh")
    marks = [[*series.x, *series.y] for series in dvh.series if series.style == "points"]
    assert np.array(marks) == pytest.approx(np.array([[56, 95], [66, 100 * 2 / 99.25], [50, 25]]))


def test_a_refined_arc_is_matched_once_a_segment_unless_a_method_is_named(pelvis):
    drafted = pelvis.done.data
    assert (drafted["method"], drafted["status"], drafted["computed"]) == ("toughness", "heuristic", 4)
    proved = pelvis.run(method="guided", **FEW_LEAVES)
    assert (proved.status, proved.report.verdict) == ("optimal", None)
    assert proved.data["objective"] < drafted["objective"]


def test_the_planes_pass_through_the_hot_spot_of_dose_dcm(pelvis):
    dose = pydicom.dcmread(pelvis.out / "dose.dcm")
    cube_gy = dose.pixel_array * dose.DoseGridScaling
    z, y, x = np.unravel_index(cube_gy.argmax(), cube_gy.shape)
    place_mm = np.array(dose.ImagePositionPatient) + 5 * np.array([x, y, z])
    [section] = [section for section in pelvis.done.report.sections if section.title == "Hot spot"]
    axial, coronal, sagittal = section.blocks[1].panels
    for panel, axes in ((axial, [0, 1]), (coronal, [0, 2]), (sagittal, [1, 2])):
        assert panel.view.cross == pytest.approx(place_mm[axes])
        assert np.max(panel.values) == pytest.approx(cube_gy.max(), abs=0.06)
        assert "PTV" in [outline.label for outline in panel.view.outlines] and panel.view.isolines


def test_a_dicom_reader_finds_the_dose_inside_the_written_contours(pelvis):
    patient = read_patient(pelvis.out, need_both=False)
    for name in ("PTV", "Bladder"):
        samples = patient.sample(name)
        figures = pelvis.done.data["analysis"]["dose"]["structures"][name]
        mean_gy = np.average(samples.photon_gy, weights=samples.volume_cc)
        assert mean_gy == pytest.approx(figures["delivered"]["mean_gy"], rel=0.03), name


def test_verify_catches_moved_leaves(pelvis):
    folder = shutil.copytree(pelvis.out, pelvis.folder / "moved")
    plan = pydicom.dcmread(folder / "plan.dcm")
    for point in plan.BeamSequence[0].ControlPointSequence:
        leaves = point.BeamLimitingDevicePositionSequence[2]
        leaves.LeafJawPositions = [round(mm + 2, 2) for mm in leaves.LeafJawPositions]
    plan.save_as(folder / "plan.dcm")
    reseal(folder)
    assert "but the plan gives it" in failures(folder)


def test_verify_names_every_edited_figure(pelvis):
    def edit(result):
        for plan in (result["arc"], result["analysis"]["plan"]):
            plan["goals"][0]["value"] += 0.1
            plan["goals"][1]["met"] = False
            plan["dose_objective"] *= 0.99
        result["arc"]["time_s"] = 5

    folder = shutil.copytree(pelvis.out, pelvis.folder / "edited")
    edit_result(folder, edit)
    found = failures(folder)
    for fault in ("PTV D95% is saved as", "D2cc is saved as missed", "dose objective is saved", "figures under arc"):
        assert fault in found


def test_a_missed_goal_leads_the_report_and_the_hot_spot_is_named(pelvis, monkeypatch):
    monkeypatch.setattr("rtalloc.arc.describe.dose_records._NOTABLE_LOSS", -0.05)  # these leaves lose next to nothing
    done = pelvis.run(refine=False, goals=[{"structure": "Rectum", "metric": "Dmean", "at_most_gy": 1}])
    value = done.data["arc"]["goals"][0]["value"]
    outcome = f"Goal missed: Rectum Dmean is {value:.1f} Gy, and should be at most 1 Gy."
    assert done.report.headline.startswith("1 of 1 goal missed") and outcome in done.warnings
    texts = [concern.text for concern in done.report.concerns]
    assert texts[0].startswith(f"{outcome} The ideal maps miss it too") and sum(outcome in text for text in texts) == 1
    dose = pydicom.dcmread(pydicom.filebase.DicomBytesIO(done.files["dose.dcm"]))
    highest_gy = dose.pixel_array.max() * dose.DoseGridScaling
    assert highest_gy > 66 and f"The highest dose is {highest_gy:.1f} Gy" in " ".join(texts)
    report = done.report
    assert report.falls_short and report.allocation.failing == [0] and report.verdict.proved
    assert all(concern.link in report.anchors for concern in report.concerns if concern.link)
    links = {concern.text[:11]: concern.link for concern in report.concerns}
    assert (links["Goal missed"], links["The highest"]) == ("Rectum Dmean too high", "Hot spot")
    assert [series.x[0] for series in report.sections[0].blocks[1].series[1:]] == pytest.approx([1, value])
    assert "PTV loses dose" in " ".join(done.warnings)  # no goal watches it


def test_a_stopped_refinement_gives_a_valid_plan_and_goes_on_to_the_same_one(pelvis, tmp_path, monkeypatch):
    shutil.copytree(pelvis.folder / "store.cache", tmp_path / "store.cache", ignore=shutil.ignore_patterns("refined*"))
    store = shutil.copy(pelvis.folder / "store.sqlite", tmp_path)
    seen = []
    rounds = refinement.Refiner.rounds

    def counted(*arguments, **keys):
        for latest in rounds(*arguments, **keys):
            seen.append(latest.done)
            yield latest

    def stopping(inputs, start, must_stop):
        return refine(inputs, start, lambda: len(seen) > 2)

    monkeypatch.setattr(refinement.Refiner, "rounds", counted)
    with monkeypatch.context() as patch:
        patch.setattr("rtalloc.arc.describe.plan.refine", stopping)
        stopped = pelvis.run(tmp_path / "out", store=store)
    assert stopped.report.headline.endswith("stopped early.") and not failures(tmp_path / "out")
    assert pelvis.run(store=store).data["arc"] == pelvis.done.data["arc"] and seen == sorted(seen)
    count = len(seen)
    assert pelvis.run(store=store).data["arc"] == pelvis.done.data["arc"] and len(seen) == count


def test_the_shortest_plan_is_chosen_from_plans_that_were_made(pelvis, tmp_path):
    done = pelvis.run(tmp_path, total_time_s="shortest", **FEW_LEAVES, **{"machine.dose_rate_mu_min": 1700})
    made = done.data["analysis"]["plan"]["plans_by_time"]
    meets = [all(goal["met"] for goal in plan["goals"]) for plan in made]
    chosen = made[meets.index(True)]
    assert not meets[0] and (chosen["time_s"], chosen["mu"]) == (done.data["arc"]["time_s"], done.data["arc"]["mu"])
    assert f"The plan made in {made[meets.index(True) - 1]['time_s']:.1f} s misses" in done.report.headline
    table, plot = done.report.sections[0].blocks[:2]
    assert [cell == "5 of 5" for cell in table.rows[-2][2:]] == meets
    assert plot.series[-1].x == [plan["time_s"] for plan in made] and not failures(tmp_path)


def test_the_least_time_that_a_refusal_names_is_enough(pelvis):
    keys = {"machine.min_mu_per_deg": 1.777, "arc_deg": [-90, 90]} | FEW_LEAVES
    with pytest.raises(InputError, match=r"at least 4 s, with at least 1\.777 MU a degree"):
        pelvis.run(total_time_s=3.9983, **keys)
    assert pelvis.run(total_time_s=4, **keys).data["arc"]["time_s"] <= 4


def test_nothing_of_an_earlier_plan_stays_in_the_folder(pelvis, tmp_path):
    out = shutil.copytree(pelvis.out, tmp_path / "out")
    assert {"maps.npz", "plan.dcm", "dose.dcm", "structures.dcm"} < {path.name for path in out.iterdir()}
    rtalloc.run(write_case(tmp_path, MAPS[:1], total_time_s=2, boundaries="free"), out, analysis=False)
    assert not [*out.glob("*.npz"), *out.glob("*.dcm")]


@pytest.fixture(scope="module")
def from_dicom(pelvis):
    """Two turned arcs on a patient who lies feet first and prone, from the contours that the first plan wrote."""
    structures = pydicom.dcmread(pelvis.out / "structures.dcm")
    structures.PatientName = "Roe^Rita"
    structures.PatientID = "P77"
    structures.save_as(pelvis.folder / "RS.dcm")
    keys = {"dicom": "RS.dcm", "voxel_mm": 10, "segments": 1, "total_time_s": 4}
    ways = {"arcs": 2, "arc_deg": [-45, 45], "collimator_deg": [30, 330], "isocentre_mm": [4, -3, 2]}
    done = pelvis.run(pelvis.folder / "two", patient_position="FFP", **keys, **ways)
    return SimpleNamespace(keys=keys, done=done, out=pelvis.folder / "two", structures=structures)


def test_a_structure_set_gives_a_plan_and_a_dose_on_its_own_patient(from_dicom):
    template, arcs = read_arcs(from_dicom.out / "plan.dcm")
    ways = [[*arc.gantry_deg[[0, -1]].round(6), arc.collimator_deg] for arc in arcs]
    assert ways == [[-45, 45, 30], [45, -45, 330]] and template.isocentre_mm.tolist() == [4, -3, 2]
    assert (template.patient_id, template.plan["PatientName"], template.patient_position) == ("P77", "", "FFP")
    dose = pydicom.dcmread(from_dicom.out / "dose.dcm")
    assert dose.FrameOfReferenceUID == template.plan["FrameOfReferenceUID"] == from_dicom.structures.FrameOfReferenceUID
    assert not any(b"Rita" in path.read_bytes() for path in from_dicom.out.iterdir())
    assert "is no clinical dose" in " ".join(from_dicom.done.warnings) and not failures(from_dicom.out)


def test_a_start_plan_is_reported_beside_the_result(pelvis, from_dicom, tmp_path):
    done = pelvis.run(tmp_path, start_plan="two/plan.dcm", **from_dicom.keys | {"segments": 4})
    start = done.data["analysis"]["plan"]["start_plan"]
    earlier = from_dicom.done.data["arc"]
    for key in ("time_s", "mu", "dose_objective"):
        assert start[key] == pytest.approx(earlier[key], rel=1e-3)
    assert done.report.allocation.columns[-1].label == "Start plan" and not failures(tmp_path)


def test_a_start_plan_of_another_course_or_machine_is_flagged(pelvis, from_dicom):
    overrides = ["dicom=RS.dcm", "voxel_mm=10", "start_plan=two/plan.dcm", "fractions=20", "machine.preset=agility"]
    warnings = " ".join(map(str, load(pelvis.folder / "case.toml", Options(overrides, check_only=True)).inputs.notices))
    assert "is for 30 fractions, and the case for 20" in warnings and 'Set preset = "truebeam"' in warnings
    assert "loosens the leaf speed and gantry speed of the preset agility" in warnings and "set up" not in warnings


def test_a_start_plan_that_is_set_up_otherwise_is_flagged(pelvis, from_dicom):
    moved = ["dicom=RS.dcm", "voxel_mm=10", "start_plan=two/plan.dcm", "isocentre_mm=[7, 1, 2]", "patient_position=HFS"]
    notices = load(pelvis.folder / "case.toml", Options(moved, check_only=True)).inputs.notices
    assert any("lies FFP, not HFS and its isocentre is 5.0 mm from the case's" in notice.text for notice in notices)


@pytest.mark.parametrize(
    ("fault", "advice", "followed"),
    [
        (["body=Skin"], "Set `body`", "body=BODY"),
        (["goals.3.structure=Vesica"], "aliases = ", 'aliases={Vesica="#3"}'),
        (["dicom=."], "structure_set = ", "structure_set=RS.dcm"),
        (["arc_deg=[181, 179]"], r"\[-179, 179\]", "arc_deg=[-179, 179]"),
    ],
)
def test_the_advice_on_a_structure_set_works(pelvis, from_dicom, tmp_path, fault, advice, followed):
    for name in ("case.toml", "RS.dcm"):
        shutil.copy(pelvis.folder / name, tmp_path)
    other = pydicom.dcmread(tmp_path / "RS.dcm")
    other.SOPInstanceUID = "1.2.3"
    other.StructureSetROISequence[0].ROIName = "Boost"
    other.save_as(tmp_path / "RS2.dcm")
    overrides = ["dicom=RS.dcm", "voxel_mm=10", *fault]
    with pytest.raises(InputError, match=advice):
        load(tmp_path / "case.toml", Options(overrides, check_only=True))
    patient = load(tmp_path / "case.toml", Options([*overrides, followed], check_only=True)).inputs.data.patient
    assert len(patient.goals[3].voxels) == pytest.approx(96, rel=0.1)  # the bladder's cc


def test_a_field_that_is_too_short_is_used_as_far_as_it_goes(pelvis, tmp_path):
    done = pelvis.run(tmp_path, arc_deg=[-90, 90], total_time_s=4, **{"machine.leaf_edges_mm": [-20, -10, 0, 10, 25]})
    assert "leaves cover -20 to 25 mm" in " ".join(done.warnings) and not failures(tmp_path)
    assert not done.data["arc"]["goals"][0]["met"]


def test_a_real_matrad_workspace_is_planned_in_its_own_units(reference_data, tmp_path, monkeypatch):
    monkeypatch.setattr(refinement, "ROUNDS", 16)
    workspace = reference_data / "mat" / "photons_testData.mat"
    keys = f'matrad = "{workspace.as_posix()}"\nmu_per_weight = 10\n{KEYS.replace("segments = 4", "")}'
    (tmp_path / "case.toml").write_text(keys, encoding="utf-8")
    aims = {
        "objectives": [{"type": kind, "structure": "Target", "dose_gy": 60} for kind in ("underdose", "overdose")],
        "goals": [{"structure": "Target", "metric": "Dmean", "at_least_gy": 55}],
    }
    done = rtalloc.run(tmp_path / "case.toml", tmp_path / "out", analysis=False, **aims, **FEW_LEAVES)
    assert done.data["arc"]["goals"][0]["value"] == pytest.approx(60, abs=1) and not failures(tmp_path / "out")
    assert len(done.records()) == 2 and "a segment for each beam along it: 2, not 36" in " ".join(done.warnings)


def test_an_arc_through_180_is_refined_and_judged_as_two(pelvis, tmp_path):
    pelvis.run(tmp_path, arc_deg=[90, 270], total_time_s=5, **FEW_LEAVES)
    _, arcs = read_arcs(tmp_path / "plan.dcm")
    assert [(arc.gantry_deg[[0, -1]] % 360).round(6).tolist() for arc in arcs] == [[90, 179.9], [180.1, 270]]
    assert not failures(tmp_path)


@pytest.mark.parametrize(("prescribed_gy", "is_flagged"), [(60, False), (45, True)])
def test_a_templates_other_prescription_is_flagged(pelvis, tmp_path, prescribed_gy, is_flagged):
    plan = pydicom.dcmread(pelvis.out / "plan.dcm")
    plan.DoseReferenceSequence = [item(DoseReferenceNumber=1, TargetPrescriptionDose=prescribed_gy)]
    plan.save_as(tmp_path / "RP.dcm")
    overrides = ["cort=pelvis", f"template_plan={(tmp_path / 'RP.dcm').as_posix()}"]
    notices = load(pelvis.folder / "case.toml", Options(overrides, check_only=True)).inputs.notices
    assert any("objectives ask for 60 Gy" in notice.text for notice in notices) == is_flagged


def test_a_refined_arc_has_a_limit_on_acceleration_without_a_preset(pelvis):
    case = pelvis.folder / "generic.toml"
    case.write_text(KEYS.replace('preset = "truebeam"', "") + PELVIS_OBJECTIVES, encoding="utf-8")
    for refine_it, expected in (("true", 1), ("false", np.inf)):
        loaded = load(case, Options(["cort=pelvis", f"refine={refine_it}"], check_only=True))
        assert loaded.inputs.data.machine.gantry_acceleration_deg_s2 == expected
