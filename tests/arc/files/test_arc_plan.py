import copy
import io
import warnings
from itertools import pairwise

import numpy as np
import pydicom
import pytest

from rtalloc.arc.control_points import Arc, on_leaves
from rtalloc.arc.files import arc_plan
from rtalloc.arc.files.plan_template import generic_template, read_template
from rtalloc.arc.maths.model import Trajectory, delivered_fluence
from rtalloc.errors import InputError
from rtalloc.formats.dicom.write import item, plan_dataset, save, structure_dataset

ROWS, COLUMNS = 4, 6
MILLENNIUM_MM = [*range(-200, -100, 10), *range(-100, 100, 5), *range(100, 201, 10)]


def arc(first_deg=-30, last_deg=30, collimator_deg=0):
    """Return a random arc, with one interval at no dose rate."""
    rng = np.random.default_rng(0)
    left, right = np.sort(rng.uniform(-30, 29, (2, 13, ROWS)), axis=0)
    mu = np.r_[0, 0, rng.uniform(0, 5, 11)].cumsum()
    jaws_mm = np.tile([[-30.0, 30], [-20, 20]], (13, 1, 1))
    edges_mm = np.arange(-20.0, 21, 10)
    return Arc(np.linspace(first_deg, last_deg, 13), mu, left, right + 0.5, edges_mm, jaws_mm, collimator_deg)


def fluence(given, sub_bixels=1):
    trajectory = Trajectory(np.arange(13.0), given.mu, given.left_mm, given.right_mm)
    return delivered_fluence(trajectory, COLUMNS, 10, sub_bixels)


def written(template=None, fractions=None, arcs=None):
    template = template or generic_template(arc().leaf_edges_mm)
    arcs = [on_leaves(given, template.leaf_edges_mm, 0.5) for given in arcs or [arc()]]
    return pydicom.dcmread(io.BytesIO(arc_plan.dicom_bytes(arc_plan.plan_dataset(template, arcs, 600, fractions))))


def device(kind, edges_mm=None):
    if edges_mm is None:
        return item(RTBeamLimitingDeviceType=kind, NumberOfLeafJawPairs=1)
    return item(RTBeamLimitingDeviceType=kind, NumberOfLeafJawPairs=len(edges_mm) - 1, LeafPositionBoundaries=edges_mm)


@pytest.fixture
def source():
    """An approved plan with a setup beam first, and jaws only at the first control point."""
    plan = plan_dataset("P7", "Clinical", "PHOTON", 20, structure_dataset("P7", {}), beams=3)
    plan.update(item(PatientName="Żółć^Zoë", PatientBirthDate="19500101", ApprovalStatus="APPROVED", ReviewerName="X"))
    plan.PatientSetupSequence = [item(PatientSetupNumber=1, PatientPosition="HFS")]
    for beam in plan.BeamSequence:
        beam.TreatmentMachineName = "Linac 2"
        beam.BeamLimitingDeviceSequence = [device("X"), device("ASYMY"), device("MLCX", MILLENNIUM_MM)]
        beam.PrimaryFluenceModeSequence = [item(FluenceMode="NON_STANDARD", FluenceModeID="FFF")]
        jaws = [item(RTBeamLimitingDeviceType="X", LeafJawPositions=[-5, 5])]
        first = item(IsocenterPosition=[1.5, -20, 300], NominalBeamEnergy=10, BeamLimitingDevicePositionSequence=jaws)
        beam.ControlPointSequence = [first, item(GantryAngle=10)]
    setup = plan.BeamSequence[0]
    setup.update(item(TreatmentDeliveryType="SETUP", TreatmentMachineName="kV", BeamLimitingDeviceSequence=[]))
    setup.ControlPointSequence[0].IsocenterPosition = [0, 0, 0]
    return plan


def template_of(plan, tmp_path, beam=None):
    save(plan, tmp_path / "RP.dcm")
    return read_template(tmp_path / "RP.dcm", beam)


def assert_pymedphys_agrees(plan):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pymedphys = pytest.importorskip("pymedphys")
        widths = np.diff(np.array(plan.BeamSequence[0].BeamLimitingDeviceSequence[-1].LeafPositionBoundaries, float))
        options = {"grid_resolution": 1, "max_leaf_gap": 80, "leaf_pair_widths": tuple(widths)}
        theirs = pymedphys.Delivery.from_dicom(plan).metersetmap(**options)
        grid = pymedphys.metersetmap.grid(**options)
    # pymedphys reverses the leaf order and swaps the banks, so both its axes run against IEC's. Along x its pixels are
    # centred on whole mm, so our half-mm cells are joined in pairs.
    x_mm, y_mm = -np.asarray(grid["mlc"]), -np.asarray(grid["jaw"])
    halves = np.pad(fluence(arc(), sub_bixels=20), [(0, 0), (21, 21)])
    ours = halves.reshape(ROWS, -1, 2).mean(axis=2)
    inside = np.abs(y_mm) < 20
    assert x_mm.tolist() == list(range(40, -41, -1)) and inside.sum() == 40
    assert theirs[inside, ::-1] == pytest.approx(ours[(y_mm[inside] // 10 + 2).astype(int)], abs=0.005 * ours.max())
    assert not theirs[~inside].any()


def test_pymedphys_finds_our_fluence_on_the_generic_machine():
    assert_pymedphys_agrees(written())


@pytest.mark.parametrize("name", ["vmat_example.dcm", "06MV_plan.dcm"])
def test_pymedphys_finds_our_fluence_on_a_real_machine(reference_data, name):
    template = read_template(reference_data / "dicom" / "plans" / name)
    assert (template.machine_name, len(template.leaf_edges_mm), template.energy_mv) == ("2619", 81, 6)
    assert_pymedphys_agrees(written(template))


def test_every_other_real_dicom_file_is_refused_as_what_it_is(reference_data):
    for path in sorted((reference_data / "dicom").glob("[er]*/*.dcm")):
        with pytest.raises(InputError, match=r"RTDOSE|RTSTRUCT|PROTON beams"):
            read_template(path)


def test_the_plan_takes_patient_and_machine_but_no_approval(source, tmp_path):
    template = template_of(source, tmp_path)
    plan = written(template)
    (beam,) = plan.BeamSequence
    for keyword in ("PatientName", "PatientID", "PatientBirthDate", "StudyInstanceUID", "FrameOfReferenceUID"):
        assert plan[keyword].value == source[keyword].value
    assert plan.ReferencedStructureSetSequence == source.ReferencedStructureSetSequence
    assert plan.ApprovalStatus == "UNAPPROVED" and "ReviewerName" not in plan
    assert plan.SOPInstanceUID not in (source.SOPInstanceUID, written(template).SOPInstanceUID)
    assert plan.SeriesInstanceUID != source.SeriesInstanceUID
    assert (beam.TreatmentMachineName, beam.BeamType) == ("Linac 2", "DYNAMIC")
    assert beam.PrimaryFluenceModeSequence[0].FluenceModeID == "FFF"
    assert beam.ControlPointSequence[0].IsocenterPosition == [1.5, -20, 300]
    assert beam.ControlPointSequence[0].NominalBeamEnergy == 10
    assert "Zo" not in repr(template) and "1950" not in repr(template)


def test_without_its_patient_a_template_keeps_only_the_machine(source, tmp_path):
    plan = written(template_of(source, tmp_path).without_patient())
    assert plan.BeamSequence[0].TreatmentMachineName == "Linac 2" and plan.RTPlanGeometry == "TREATMENT_DEVICE"
    for secret in ("Zo", "P7", "19500101", source.StudyInstanceUID, source.FrameOfReferenceUID):
        assert secret not in str(plan)


def test_the_first_row_is_at_the_most_negative_y_and_the_left_bank_comes_first(source, tmp_path):
    point = written(template_of(source, tmp_path)).BeamSequence[0].ControlPointSequence[6]
    x_jaws, y_jaws, leaves = (entry.LeafJawPositions for entry in point.BeamLimitingDevicePositionSequence)
    assert (x_jaws, y_jaws) == ([-30, 30], [-20, 20])
    left, right = np.array(leaves, float).reshape(2, 60)
    first = MILLENNIUM_MM.index(-20)
    assert left[first : first + 8] == pytest.approx(np.repeat(arc().left_mm[6], 2), abs=1e-6)
    assert right[first : first + 8] == pytest.approx(np.repeat(arc().right_mm[6], 2), abs=1e-6)
    assert set(np.delete(right - left, range(first, first + 8))) == {0.5}


@pytest.mark.parametrize(("borders", "direction"), [((-30, 30), "CW"), ((30, -30), "CC")])
def test_control_points_make_a_valid_arc(borders, direction):
    plan = written(arcs=[arc(*borders)])
    (beam,) = plan.BeamSequence
    points = beam.ControlPointSequence
    assert [point.ControlPointIndex for point in points] == list(range(beam.NumberOfControlPoints))
    assert [point.GantryAngle for point in points] == list(np.linspace(borders[0], borders[-1], 13) % 360)
    assert [point.GantryRotationDirection for point in points] == [direction] * 12 + ["NONE"]
    weights = [point.CumulativeMetersetWeight for point in points]
    assert weights[0] == 0 and weights[-1] == beam.FinalCumulativeMetersetWeight
    assert all(before <= after for before, after in pairwise(weights))
    meterset = plan.FractionGroupSequence[0].ReferencedBeamSequence[0].BeamMeterset
    assert meterset == pytest.approx(arc().mu[-1])
    decimals = [e.value if e.VM > 1 else [e.value] for e in plan.iterall() if e.VR == "DS" and e.VM]
    assert max(len(value.original_string) for values in decimals for value in values) <= 16


def test_leaves_along_y_open_the_same_field_in_the_room(source, tmp_path):
    for beam in source.BeamSequence:
        beam.BeamLimitingDeviceSequence = [device("X"), device("Y"), device("MLCY", MILLENNIUM_MM)]
    ours = arc(collimator_deg=20)
    ours.jaws_mm[:] = [[-22, 9], [-20, 14]]
    points = written(template_of(source, tmp_path), arcs=[ours]).BeamSequence[0].ControlPointSequence
    given = {e.RTBeamLimitingDeviceType: e.LeafJawPositions for e in points[5].BeamLimitingDevicePositionSequence}
    spots = np.random.default_rng(0).uniform(-35, 35, (2000, 2)) @ [1, 1j]

    def is_open(along, across, edges, low, high, along_jaws, across_jaws):
        pair = np.searchsorted(edges[1:-1], across)
        behind_jaws = (along != along.clip(*along_jaws)) | (across != across.clip(*across_jaws))
        return (low[pair] < along) & (along < high[pair]) & ~behind_jaws

    seen = spots * np.exp(-1j * np.radians(20))
    wanted = is_open(seen.real, seen.imag, ours.leaf_edges_mm, ours.left_mm[5], ours.right_mm[5], *ours.jaws_mm[5])
    seen = spots * np.exp(-1j * np.radians(points[0].BeamLimitingDeviceAngle))
    banks = np.array(given["MLCY"], float).reshape(2, 60)
    found = is_open(seen.imag, seen.real, MILLENNIUM_MM, *banks, given["ASYMY"], given["ASYMX"])
    assert wanted.sum() > 100 and np.array_equal(found, wanted)


def test_several_isocentres_are_listed_and_one_can_be_chosen(source, tmp_path):
    source.BeamSequence[2].update(item(BeamName="Spine", ControlPointSequence=[item(IsocenterPosition=[0, 5, 90])]))
    with pytest.raises(InputError, match=r"beam 2 '' at \(1.5, -20.0, 300.0\).*beam 3 'Spine'.*`template_beam`"):
        template_of(source, tmp_path)
    for choice, isocentre_mm in (("Spine", [0, 5, 90]), ("3", [0, 5, 90]), ("2", [1.5, -20, 300])):
        assert template_of(source, tmp_path, choice).isocentre_mm.tolist() == isocentre_mm
    with pytest.raises(InputError, match="no single treatment beam '1'"):  # the setup beam
        template_of(source, tmp_path, "1")


def test_a_fraction_count_is_never_guessed(source, tmp_path):
    def count(fractions=None):
        return written(template_of(source, tmp_path), fractions).FractionGroupSequence[0].NumberOfFractionsPlanned

    assert (count(), count(5)) == (20, 5)
    source.FractionGroupSequence.append(copy.deepcopy(source.FractionGroupSequence[0]))
    assert count() is None
    source.FractionGroupSequence = [item(FractionGroupNumber=1, NumberOfFractionsPlanned=None)]
    assert count() is None


def test_a_private_sop_class_is_read_and_a_standard_one_written(source, tmp_path):
    source.SOPClassUID = "1.2.246.352.70.1.70"
    assert written(template_of(source, tmp_path)).SOPClassUID == pydicom.uid.RTPlanStorage


def test_the_position_carries_over_with_the_first_of_several_energies(source, tmp_path):
    source.PatientSetupSequence[0].PatientPosition = "FFS"
    source.BeamSequence[2].ControlPointSequence[0].NominalBeamEnergy = 6
    template = template_of(source, tmp_path)
    assert (template.energies_mv, template.energy_mv) == ([10, 6], 10)
    assert written(template).PatientSetupSequence[0].PatientPosition == "FFS"


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        ([device("X"), device("MLCX1", [-10, 0, 10]), device("MLCX2", [-5, 5, 15])], "2 leaf layers"),
        ([device("X"), device("Y")], "no leaves"),
        ([device("MLCX", [10, 0, -10])], "do not rise"),
    ],
)
def test_a_machine_without_one_layer_of_leaves_is_refused(source, tmp_path, devices, message):
    for beam in source.BeamSequence:
        beam.BeamLimitingDeviceSequence = devices
    with pytest.raises(InputError, match=rf"RP\.dcm.*{message}"):
        template_of(source, tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (item(TreatmentMachineName="Linac 3"), "Linac 2, Linac 3"),
        (item(ControlPointSequence=[item(IsocenterPosition=[1.5, -20, 310])]), "10.0 mm apart"),
        (item(RadiationType="ELECTRON"), "ELECTRON and PHOTON"),
    ],
)
def test_beams_that_disagree_are_refused(source, tmp_path, change, message):
    source.BeamSequence[2].update(change)
    with pytest.raises(InputError, match=message):
        template_of(source, tmp_path)
