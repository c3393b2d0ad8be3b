"""`rtalloc.plan_dose`, with the CT and the beam's sheet that it reads."""

import shutil
from dataclasses import replace

import numpy as np
import pydicom
import pytest

import rtalloc
from rtalloc.arc.maths.beam_fit import OpenFields, open_field_gy_per_mu
from rtalloc.arc.maths.photon_beam import GENERIC_BEAM
from rtalloc.errors import InputError
from rtalloc.formats.dicom.write import item, save
from tests.arc.phantoms import square_field, static_field, write_ct, write_plan, write_structures

SLICES_MM = np.arange(-75, 80, 10)
DEPTHS_MM = np.array([20, 50, 100, 120, 180.0])
ON_AXIS_MM = np.outer(DEPTHS_MM - 100, [0, 1, 0])


def lung(x, y, z):
    """A slab on the patient's left alone, so that a mirrored CT shows."""
    return np.where((y > -70) & (y < -10) & (x > -20), -750, 0)


def expected_gy(has_lung=False, beam=GENERIC_BEAM):
    fields = OpenFields(np.full(5, has_lung), np.full(5, 50.0), DEPTHS_MM, np.zeros(5), np.zeros(5))
    return 100 * open_field_gy_per_mu(beam, fields)


@pytest.fixture
def folder(tmp_path):
    write_structures(tmp_path, BODY=[(-120, -100, -80), (120, 101, 80)])
    write_plan(tmp_path / "RP.dcm", [square_field(50)])
    return tmp_path


def dose(folder, points_mm=ON_AXIS_MM, **keys):
    return rtalloc.plan_dose(folder / "RP.dcm", folder, points_mm, **keys)


def test_a_static_field_in_water_for_the_whole_course(folder):
    write_plan(folder / "RP.dcm", [square_field(50)], fractions=3)
    assert dose(folder) == pytest.approx(3 * expected_gy(), rel=0.003)
    assert dose(folder, machine={"gy_per_mu": 0.008}) == pytest.approx(2.4 * expected_gy(), rel=0.003)
    assert dose(folder, [[0, 120, 0], [0, -1e9, 0]]).tolist() == [0, 0] and dose(folder, np.zeros((0, 3))).shape == (0,)


@pytest.mark.parametrize("orientation", [(1, 0, 0, 0, 1, 0), (-1, 0, 0, 0, 1, 0), (0, -1, 0, 1, 0, 0)])
def test_the_ct_counts_however_its_slices_lie(folder, orientation):
    write_ct(folder / "images", lung, SLICES_MM[::-1], orientation=orientation)
    shutil.copy(folder / "images" / "CT3.dcm", folder / "copy")
    assert dose(folder) == pytest.approx(expected_gy(has_lung=True), rel=0.004)
    write_plan(folder / "RP.dcm", [square_field(50)], isocentre_mm=(-60, 0, 0))
    assert dose(folder, ON_AXIS_MM - [60, 0, 0]) == pytest.approx(expected_gy(), rel=0.003)


def test_beside_a_structure_sets_file_its_own_ct_is_read_and_no_other(folder):
    arguments = folder / "RP.dcm", folder / "RS.dcm", ON_AXIS_MM
    write_ct(folder, lung, SLICES_MM)
    assert rtalloc.plan_dose(*arguments) == pytest.approx(expected_gy(has_lung=True), rel=0.004)
    write_ct(folder, lung, SLICES_MM, FrameOfReferenceUID="1.2.3")
    assert rtalloc.plan_dose(*arguments) == pytest.approx(expected_gy(), rel=0.003)


def test_fine_pixels_a_scout_view_and_a_scan_that_changes_its_spacing_are_read(folder):
    write_ct(folder, lung, [-70, -50, -30, -10, 0, 10, 30, 50, 70], pixel_mm=1, SliceThickness=20)
    write_ct(folder / "scout", lung, [0], ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    assert dose(folder) == pytest.approx(expected_gy(has_lung=True), rel=0.004)


@pytest.mark.parametrize(
    ("position", "gantry_deg", "collimator_deg", "lit_mm"),
    [
        ("HFS", 0, 0, (30, 0, 15)),
        ("HFS", 90, 0, (0, 30, 15)),
        ("HFS", 0, 90, (-15, 0, 30)),
        ("FFS", 0, 0, (-30, 0, -15)),
        ("HFP", 0, 0, (-30, 0, 15)),
    ],
)
def test_a_field_off_the_axis_lands_where_iec_61217_puts_it(folder, position, gantry_deg, collimator_deg, lit_mm):
    write_plan(folder / "RP.dcm", [static_field([[20, 40], [5, 25]], gantry_deg, collimator_deg)], position=position)
    lit_gy, opposite_gy = dose(folder, [lit_mm, np.negative(lit_mm)])
    assert lit_gy > 0.6 > 50 * opposite_gy


def test_fields_with_no_leaves_and_their_own_isocentres_add_up(folder):
    def change(plan):
        plan.BeamSequence[1].ControlPointSequence[0].IsocenterPosition = [60, 0, 0]
        for beam in plan.BeamSequence:
            del beam.BeamLimitingDeviceSequence[-1]

    write_plan(folder / "RP.dcm", [square_field(50), square_field(50, mu=200)], change=change)
    assert dose(folder, [[0, 0, 0], [60, 0, 0]]) == pytest.approx(expected_gy()[2] * np.array([1, 2]), abs=0.035)


def test_shut_leaves_pass_the_machines_transmission(folder):
    field = square_field(50)
    write_plan(folder / "RP.dcm", [replace(field, left_mm=field.right_mm)])
    assert dose(folder) == pytest.approx(0.015 * expected_gy(), rel=0.003)
    assert dose(folder, machine="agility") == pytest.approx(0.004 * expected_gy(), rel=0.003)


def write_sheet(path, beam, change=lambda fields: fields.dose):
    rows = [(side, depth, 0) for side in (30, 110) for depth in (20, 50, 100, 200)]
    rows += [(side, 100, side / 2 + past) for side in (30, 110) for past in (-10, -5, 0, 5, 20)]
    fields = OpenFields(np.zeros(len(rows), bool), *np.array(rows).T, np.zeros(len(rows)))
    doses = change(fields._replace(dose=1e4 * open_field_gy_per_mu(beam, fields)))
    lines = [f"water,{side},{depth},{off},{dose:.3f}" for (side, depth, off), dose in zip(rows, doses, strict=True)]
    lines.append("water,110,0,0,70")  # a real scan has dose at the surface
    path.write_text("\n".join(["phantom,field_mm,depth_mm,off_axis_mm,relative_dose", *lines]), encoding="utf-8")


def test_a_clinics_own_sheet_and_output_are_found_beside_its_machine_file(folder):
    harder = replace(GENERIC_BEAM, attenuation_per_mm=0.0038, gy_per_mu=0.0084)
    write_sheet(folder / "fields.csv", harder)
    (folder / "linac.toml").write_text('beam = "fields.csv"\ngy_per_mu = 0.0084', encoding="utf-8")
    with pytest.warns(UserWarning, match="gives no leaf speed"):
        assert dose(folder, machine=folder / "linac.toml") == pytest.approx(expected_gy(beam=harder), rel=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda fields: fields.dose * np.where(fields.field_mm == 30, 100, 1), "no beam fits these fields"),
        (lambda fields: fields.dose * (fields.depth_mm != 50), "is 0 inside the 30 mm field, 50 mm deep"),
        (lambda fields: -fields.dose, "row 2, column 'relative_dose'"),
    ],
)
def test_a_sheet_that_is_no_beam_is_refused(folder, change, message):
    write_sheet(folder / "fields.csv", GENERIC_BEAM, change)
    with pytest.raises(InputError, match=message):
        dose(folder, machine={"beam": folder / "fields.csv"})


def test_a_stray_measurement_and_a_plan_of_another_energy_are_pointed_out(folder):
    write_sheet(folder / "fields.csv", GENERIC_BEAM, lambda fields: fields.dose * np.where(np.arange(18) == 6, 1.1, 1))
    with pytest.warns(UserWarning, match="off in the 110 mm field, 100 mm deep and 0 mm off the axis"):
        dose(folder, machine={"beam": folder / "fields.csv"})
    plan = pydicom.dcmread(folder / "RP.dcm")
    plan.BeamSequence[0].ControlPointSequence[0].NominalBeamEnergy = 15
    plan.save_as(folder / "RP.dcm")
    with pytest.warns(UserWarning, match="The plan is for 15 MV"):
        dose(folder)


@pytest.mark.parametrize(
    ("slices_mm", "keys", "message"),
    [
        (SLICES_MM, {"FrameOfReferenceUID": "1.2.3"}, "the CT is in another frame of reference"),
        (np.delete(SLICES_MM, 6), {}, "slices are missing between CT5.dcm and CT6.dcm, which lie 20 mm apart"),
        (np.delete(SLICES_MM, [1, 3, 5, 7]), {"SliceThickness": 10}, "slices are missing between CT0.dcm and CT1.dcm"),
        (SLICES_MM[:-2], {}, "does not cover 'BODY', which reaches 18 mm beyond the first or last slice"),
        (SLICES_MM, {"half_mm": 110}, "does not cover 'BODY', .* beyond the field of view"),
        (SLICES_MM[:1], {}, "the CT has one slice"),
        ([*SLICES_MM, 5], {}, "two CT slices at one place"),
        (SLICES_MM, {"orientation": (1, 0, 0, 0, 0.96, 0.28)}, "tilted gantry"),
        (SLICES_MM, {"PixelData": b"00"}, "CT0.dcm is damaged"),
    ],
)
def test_a_ct_that_cannot_be_trusted_is_refused(folder, slices_mm, keys, message):
    write_ct(folder, lung, slices_mm, **keys)
    with pytest.raises(InputError, match=message):
        dose(folder)


def test_of_two_cts_the_structure_set_names_its_own(folder):
    write_ct(folder / "a", lambda x, y, z: 0, SLICES_MM)
    series = write_ct(folder / "b", lung, SLICES_MM)
    with pytest.raises(InputError, match="holds 2 CT series"):
        dose(folder)
    structures = pydicom.dcmread(folder / "RS.dcm")
    study = item(RTReferencedSeriesSequence=[item(SeriesInstanceUID=series)])
    structures.ReferencedFrameOfReferenceSequence[0].RTReferencedStudySequence = [study]
    save(structures, folder / "RS.dcm")
    assert dose(folder) == pytest.approx(expected_gy(has_lung=True), rel=0.004)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda plan: setattr(plan, "FrameOfReferenceUID", "1.2.3"), "RP.dcm is in another frame of reference"),
        (lambda plan: setattr(plan.BeamSequence[0], "SourceAxisDistance", 800), "its source is 800 mm"),
        (lambda plan: setattr(plan.BeamSequence[0], "NumberOfWedges", 1), "it has a wedge"),
        (lambda plan: setattr(plan.FractionGroupSequence[0], "NumberOfFractionsPlanned", None), "number of fractions"),
    ],
)
def test_a_plan_that_the_model_cannot_follow_is_refused(folder, change, message):
    write_plan(folder / "RP.dcm", [square_field(50)], change=change)
    with pytest.raises(InputError, match=message):
        dose(folder)


@pytest.mark.parametrize("points_mm", [[0, 0, 0], [[0, 0]], [[0, np.nan, 0]], "here"])
def test_points_of_another_shape_are_refused(folder, points_mm):
    with pytest.raises(InputError, match=r"shape \[point, 3\]"):
        dose(folder, points_mm)
