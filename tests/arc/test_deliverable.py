"""plan.dcm as a machine or a planning system reads it, and what `verify` says of one that a machine would refuse."""

import io
import shutil

import numpy as np
import pydicom
import pytest

import rtalloc
from rtalloc.arc.files import arc_plan
from rtalloc.arc.files.plan_template import generic_template, read_template
from rtalloc.arc.maths.end_stop import clear_of_stop, with_points_at_stop
from rtalloc.formats.dicom.write import item, save
from tests.arc.files.test_arc_plan import MILLENNIUM_MM, arc, written
from tests.arc.test_maps_case import MAPS, run, write_case
from tests.tampering import failures, reseal


def ends_deg(folder):
    beams = pydicom.dcmread(folder / "plan.dcm").BeamSequence
    return [[float(beam.ControlPointSequence[end].GantryAngle) for end in (0, -1)] for beam in beams]


def edited(folder, change):
    """Return what `verify` finds wrong, once the control points of plan.dcm are changed."""
    copy = shutil.copytree(folder, folder.with_name("edited"), dirs_exist_ok=True)
    plan = pydicom.dcmread(copy / "plan.dcm")
    change(plan.BeamSequence[0])
    plan.save_as(copy / "plan.dcm")
    reseal(copy)
    return failures(copy)


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """Maps of 220 mm, lit at one side and then at the other, with one that needs far more MU."""
    folder = tmp_path_factory.mktemp("wide")
    maps = np.zeros((4, 2, 22))
    maps[0, :, :3] = maps[3, :, -3:] = 4
    maps[1, :, 5:9] = 50
    keys = {"machine": {"preset": "truebeam"}, "total_time_s": 16, "first_angle_deg": 140, "sub_bixels": 1}
    return folder / "out", run(write_case(folder, maps, **keys), folder)


def test_the_written_control_points_keep_the_acceleration_and_the_span_in_the_stated_time(wide):
    folder, result = wide
    plan = pydicom.dcmread(folder / "plan.dcm")
    points = plan.BeamSequence[0].ControlPointSequence
    x_jaws, _, leaves = (
        np.array([point.BeamLimitingDevicePositionSequence[device].LeafJawPositions for point in points], float)
        for device in range(3)
    )
    left, right = np.split(leaves, 2, axis=1)
    assert max(np.ptp(left), np.ptp(right), left.max() - x_jaws.min(), x_jaws.max() - right.min()) <= 150
    turn = np.diff([float(point.GantryAngle) for point in points])
    mu = result["arc"]["mu"] * np.diff([float(point.CumulativeMetersetWeight) for point in points])
    seconds = np.max([turn / 6, mu / 10, np.abs(np.diff(leaves, axis=0)).max(axis=1) / 25], axis=0)
    speed = turn / seconds
    assert np.ptp(speed) > 1 and np.all(np.abs(np.diff(speed)) <= (seconds[1:] + seconds[:-1]) / 2)
    assert result["arc"]["time_s"] == pytest.approx(seconds.sum()) and seconds.sum() <= 16
    assert ends_deg(folder) == [[140, 179.9]] and not failures(folder)


def test_the_report_and_the_plan_name_one_machine(wide):
    report = rtalloc.read_result(wide[0]).report
    assert pydicom.dcmread(wide[0] / "plan.dcm").BeamSequence[0].TreatmentMachineName == "truebeam"
    assert any("names the machine “truebeam”" in concern.text for concern in report.concerns)


def test_the_segment_pages_and_the_worst_segment_are_of_the_written_plan(wide):
    folder, result = wide
    report = rtalloc.read_result(folder).report
    facts = [{fact.label: fact.value for fact in page.blocks[_facts_at(page)].facts} for page in report.pages]
    assert sum(page["Beam"] for page in facts) == pytest.approx(result["arc"]["mu"])
    assert sum(page["Machine time"] for page in facts) == pytest.approx(result["arc"]["time_s"])
    assert result["arc"]["mu"] != pytest.approx(result["analysis"]["delivery"]["total_mu"])
    errors = [page["On a fine grid"] for page in facts]
    worst = report.pages[np.argmax(errors)].title
    [concern] = [concern for concern in report.concerns if "largest error" in concern.text]
    assert f"{worst} has the largest error on a fine grid, {max(errors):.1f} MU²" in concern.text
    assert concern.link == worst


def _facts_at(page):
    return [block.type for block in page.blocks].index("facts")


def _turn_further(beam):
    beam.ControlPointSequence[-1].GantryAngle = 180


def _turn_unevenly(beam):
    first, second, third = beam.ControlPointSequence[:3]
    second.GantryAngle = round(0.9 * first.GantryAngle + 0.1 * third.GantryAngle, 3)


def _open_a_jaw(beam):
    for point in beam.ControlPointSequence:
        point.BeamLimitingDevicePositionSequence[0].LeafJawPositions = [-130, 110]


def _rename(beam):
    beam.TreatmentMachineName = "Other"


@pytest.mark.parametrize(
    ("change", "found"),
    [
        (_turn_further, "Beam 1 runs from 140° to 180°"),
        (_turn_unevenly, "too quick for the gantry's acceleration"),
        (_open_a_jaw, "a bank spans 20 mm too much"),
        (_rename, "names the machine 'Other', and the result 'truebeam'"),
    ],
)
def test_verify_catches_a_plan_that_a_machine_would_refuse(wide, change, found):
    assert found in edited(wide[0], change)


@pytest.mark.parametrize("machine", [{}, {"preset": "agility"}])
def test_an_arc_through_180_is_written_as_two(tmp_path, machine):
    result = run(write_case(tmp_path, MAPS[:2], first_angle_deg=165, total_time_s=5, machine=machine), tmp_path)
    (first, stop), (resumed, last) = ends_deg(tmp_path / "out")
    assert (first, last) == (165, 185) and 178 < stop <= 179.9 and 180.1 <= resumed < 182
    assert "cannot turn through 180°" in " ".join(result["warnings"]) and not failures(tmp_path / "out")


@pytest.mark.parametrize(
    ("ends", "expected"),
    [
        ((-180, 180), [(-179.9, 179.9)]),
        ((540, 180), [(539.9, 180.1)]),
        ((100, 265), [(100, 179.9), (180.1, 265)]),
        ((30, 181), [(30, 179.9)]),
        ((-179, 179), [(-179, 179)]),
        ((0, -720), [(0, -179.9), (-180.1, -539.9), (-540.1, -720)]),
    ],
)
def test_arcs_keep_clear_of_180_with_all_their_mu(ends, expected):
    parts = clear_of_stop([with_points_at_stop(arc(*ends))])
    assert np.array([part.gantry_deg[[0, -1]] for part in parts]) == pytest.approx(np.array(expected))
    assert sum(part.mu[-1] for part in parts) == pytest.approx(arc().mu[-1])
    assert all(np.all(np.diff(part.gantry_deg) * (ends[1] - ends[0]) > 0) for part in parts)


@pytest.fixture
def unflattened(tmp_path):
    plan = written(generic_template(np.array(MILLENNIUM_MM, float), x_jaws=True))
    plan.SpecificCharacterSet = "ISO_IR 192"
    plan.ToleranceTableSequence = [item(ToleranceTableNumber=2, ToleranceTableLabel="Тело", GantryAngleTolerance=1)]
    plan.ToleranceTableSequence[0].private_block(0x3249, "Vendor", create=True).add_new(1, "LO", "private")
    target = item(DoseReferenceNumber=3, DoseReferenceStructureType="VOLUME", ReferencedROINumber=4)
    target.update(item(DoseReferenceType="TARGET", TargetPrescriptionDose=52, DoseReferenceDescription="Roe's PTV"))
    plan.DoseReferenceSequence = [target]
    beam = plan.BeamSequence[0]
    beam.ReferencedToleranceTableNumber = 2
    beam.PrimaryFluenceModeSequence = [item(FluenceMode="NON_STANDARD", FluenceModeID="FFF")]
    beam.ControlPointSequence[0].DoseRateSet = 2400
    beam.ControlPointSequence[0].ReferencedDoseReferenceSequence = [item(ReferencedDoseReferenceNumber=3)]
    save(plan, tmp_path / "RP.dcm")
    keys = {"total_time_s": 2, "template_plan": "RP.dcm", "machine": {"preset": "truebeam"}}
    return write_case(tmp_path, np.full((1, 2, 2), 70), **keys)


def test_the_plan_keeps_the_templates_dose_rate_tolerances_and_dose_references(unflattened, tmp_path):
    result = run(unflattened, tmp_path)
    plan = pydicom.dcmread(tmp_path / "out" / "plan.dcm")
    [beam] = plan.BeamSequence
    [table] = plan.ToleranceTableSequence
    [target] = plan.DoseReferenceSequence
    assert (
        beam.ControlPointSequence[0].DoseRateSet == 2400 and result["arc"]["mu"] > 60 and result["arc"]["time_s"] <= 2
    )
    assert (table.ToleranceTableLabel, table.GantryAngleTolerance, len(table)) == ("Тело", 1, 3)
    assert beam.ReferencedToleranceTableNumber == 2
    assert (target.TargetPrescriptionDose, target.DoseReferenceStructureType) == (52, "SITE")  # it has no ROI here
    assert beam.ControlPointSequence[-1].ReferencedDoseReferenceSequence[0].ReferencedDoseReferenceNumber == 3
    assert not failures(tmp_path / "out")


def test_the_cases_own_dose_rate_overrules_the_templates(unflattened, tmp_path):
    result = run(unflattened, tmp_path, machine={"dose_rate_mu_min": 600})
    assert result["arc"]["mu"] <= 20 and not failures(tmp_path / "out")


def test_a_plan_that_is_held_to_its_templates_preset_verifies(unflattened, tmp_path):
    run(write_case(tmp_path, MAPS[:1], total_time_s=2, template_plan="RP.dcm"), tmp_path)
    assert not failures(tmp_path / "out")


def test_a_pseudonymised_plan_has_no_dose_references(unflattened, tmp_path):
    plan = written(read_template(tmp_path / "RP.dcm").without_patient())
    assert "Roe" not in str(plan) and "DoseReference" not in str(plan).replace(" ", "")
    assert plan.ToleranceTableSequence


@pytest.mark.parametrize("patient", ["Müller^Zoë", "山田^太郎"])
@pytest.mark.parametrize("structure", ["Côlon", "Прямая кишка", "直腸"])
def test_names_in_any_script_survive_in_the_structure_set(patient, structure):
    plan = arc_plan.plan_dataset(generic_template(arc().leaf_edges_mm), [arc()], 600, 1)
    plan.PatientName = patient
    structures = arc_plan.link_structures(plan, {structure: [np.eye(3)]})
    files = [pydicom.dcmread(io.BytesIO(arc_plan.dicom_bytes(dataset))) for dataset in (plan, structures)]
    assert [file.PatientName for file in files] == [patient] * 2
    assert files[1].StructureSetROISequence[0].ROIName == structure
