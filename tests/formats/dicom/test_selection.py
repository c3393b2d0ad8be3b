"""Which dose, plan and structure set are used, and what is refused."""

import copy

import numpy as np
import pytest

from rtalloc.errors import InputError
from rtalloc.formats.dicom.write import dose_dataset, item, plan_dataset, structure_dataset
from rtalloc.formats.patient import read_patient
from tests.formats.dicom.exports import Export, X, Y, Z, box, mean, on_grid, photon_gy, pixels, proton_gy

pytestmark = pytest.mark.usefixtures("notices")

PHOTON_GY, PROTON_GY = photon_gy(-10, 10, 3), proton_gy(-10, 10, 3)


def means(patient):
    samples = patient.sample("GTV")
    return pytest.approx((mean(samples, "photon"), mean(samples, "proton")), rel=1e-4)


def flat(gy):
    return lambda x, y, z: np.full(x.shape, float(gy))


@pytest.mark.parametrize(
    ("keyword", "value", "message"),
    [
        ("DoseUnits", "RELATIVE", "(?s)whole dose in Gy.*proton .*DoseUnits is 'RELATIVE'"),
        ("DoseType", "ERROR", "DoseType is 'ERROR'"),
        ("DoseComment", "LETd", "holds LET"),
        ("SeriesDescription", "in keV/um", "holds LET"),
        ("SeriesDescription", "Linear energy transfer", "holds LET"),
        ("PixelData", None, "no dose grid"),
        ("DoseSummationType", "CONTROL_POINT", "'CONTROL_POINT' is not handled"),
        ("DoseSummationType", "BEAM", "does not say which beam"),
        ("DoseGridScaling", 0, "zero everywhere.*proton_dose"),
        ("DoseGridScaling", None, "DoseGridScaling should hold 1"),
        ("PixelRepresentation", 1, "negative"),
        ("FrameOfReferenceUID", "1.2.3", "different frames of reference"),
        ("ImageOrientationPatient", [1, 0, 0, 1, 0, 0], "right angles"),
        ("GridFrameOffsetVector", list(range(5, 32)), "neither 0 nor the z"),
        ("GridFrameOffsetVector", [0] * 27, "positions repeat"),
        ("GridFrameOffsetVector", [0, 1], "should hold 27"),
        ("Rows", 21, "its grid needs"),
    ],
)
def test_an_unusable_dose_is_refused_even_if_named(keyword, value, message, tmp_path):
    export = Export(beams=2)
    setattr(export["proton"], keyword, value)
    export.write(tmp_path)
    for named in (None, "proton"):
        with pytest.raises(InputError, match=message):
            read_patient(tmp_path, proton_dose=named).sample("GTV")


def test_two_candidates_are_listed_and_either_can_be_chosen(tmp_path):
    export = Export()
    export.add_dose("sub/second", "proton", flat(7))
    with pytest.raises(InputError, match=r"(?s)2 doses could be the proton dose.*proton_dose.*proton .*sub/second"):
        export.read(tmp_path)
    for name in ("sub/second", "sub\\second", "SECOND", str(tmp_path / "sub" / "second")):
        assert means(export.read(tmp_path, proton_dose=name)) == (PHOTON_GY, 7)
    with pytest.raises(InputError, match=r"'rs' is not one of its RT Dose files.*photon, proton, sub/second"):
        export.read(tmp_path, proton_dose="rs")


def test_let_beside_the_dose_is_left_out_visibly(tmp_path, notices):
    export = Export()
    export["proton"].SeriesDescription = "Complete LET-optimised plan"
    export.add_dose("a", "proton", flat(3)).DoseComment = "Dose-averaged LET"
    patient = export.read(tmp_path)
    assert means(patient) == (PHOTON_GY, PROTON_GY)
    assert "holds LET" in notices[0].text


@pytest.mark.parametrize("comment", ["Let op: herplanning", "LET OP!", "PLEASE LET ME KNOW", "Pelvic outlet, complete"])
def test_a_word_in_a_comment_is_not_let(comment, tmp_path):
    export = Export()
    export["proton"].DoseComment = comment
    assert means(export.read(tmp_path)) == (PHOTON_GY, PROTON_GY)


def test_each_scenario_has_its_own_grid_and_rbe_and_moves_no_point(tmp_path):
    export = Export()
    nominal = export.read(tmp_path).sample("GTV")
    export.add_dose("shifted", "proton", lambda x, y, z: proton_gy(x + 3, y, z), axes=(X + 1, Y, Z))
    export.add_dose("physical", "proton", flat(10), "EVALUATION").DoseType = "PHYSICAL"
    samples = export.read(tmp_path, proton_scenarios=["physical", "shifted"]).sample("GTV")
    np.testing.assert_array_equal(samples.proton_gy, nominal.proton_gy)
    np.testing.assert_allclose(samples.scenario_gy, [11 + 0 * nominal.proton_gy, nominal.proton_gy - 1.2], atol=2e-3)


def test_broken_links_need_the_cases_word(tmp_path):
    export = Export()
    export["proton"].ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID = "1.2.3"
    with pytest.raises(InputError, match=r"(?s)known to be a usable proton dose.*whose plan is not here"):
        export.read(tmp_path)
    assert means(export.read(tmp_path, proton_dose="proton")) == (PHOTON_GY, PROTON_GY)
    with pytest.raises(InputError, match="photon dose already"):
        export.read(tmp_path, photon_dose="proton", proton_dose="proton")


def test_the_cases_word_beats_stand_in_beams(tmp_path, notices):
    export = Export()
    export["proton_plan"].IonBeamSequence[0].RadiationType = "PHOTON"
    with pytest.raises(InputError, match="2 doses could be the photon dose"):
        export.read(tmp_path)
    patient = export.read(tmp_path, proton_dose="proton")
    assert means(patient) == (PHOTON_GY, PROTON_GY)
    assert "its plan is PHOTON" in notices[0].text


def test_doses_that_share_one_plan_must_both_be_named(tmp_path):
    export = Export()
    del export.files["proton_plan"]
    export["proton"].ReferencedRTPlanSequence = export["photon"].ReferencedRTPlanSequence
    with pytest.raises(InputError, match="photon_dose ="):
        export.read(tmp_path, proton_dose="proton")
    assert means(export.read(tmp_path, photon_dose="photon", proton_dose="proton")) == (PHOTON_GY, PROTON_GY)


def test_a_fraction_group_without_its_plan_is_taken_on_the_cases_word(tmp_path, notices):
    export = Export()
    del export.files["proton_plan"]
    export["proton"].DoseSummationType = "FRACTION"
    patient = export.read(tmp_path, proton_dose="proton")
    assert means(patient) == (PHOTON_GY, PROTON_GY)
    assert "taken as the whole course" in notices[0].text


@pytest.mark.parametrize("settings", [{}, {"proton_dose": "proton"}, {"need_both": False}])
def test_ions_are_refused(settings, tmp_path):
    export = Export()
    export["proton_plan"].IonBeamSequence[0].RadiationType = "ION"
    with pytest.raises(InputError, match="RadiationType is ION"):
        export.read(tmp_path, **settings)


@pytest.mark.parametrize(
    ("dose_type", "rbe", "factor", "note"),
    [("PHYSICAL", 1.2, 1.2, "RBE 1.2 is"), ("PHYSICAL", None, 1, "no RBE"), ("EFFECTIVE", 1.2, 1, "no RBE")],
)
def test_rbe_is_applied_once(dose_type, rbe, factor, note, tmp_path):
    export = Export()
    export["proton"].DoseType = dose_type
    patient = export.read(tmp_path, proton_rbe=rbe)
    assert means(patient) == (PHOTON_GY, factor * PROTON_GY)
    assert note in patient.notes[0]


def test_beam_doses_must_hold_each_beam_once(tmp_path):
    export = Export(beams=3)
    del export.files["proton"]
    export.add_dose("b12", "proton", flat(10), "BEAM", beams=[1, 2])
    with pytest.raises(InputError, match="beam 3 in fraction group 1 is missing"):
        export.read(tmp_path, proton_dose="b12")
    export.add_dose("b3", "proton", flat(1), "BEAM", beams=[3])
    assert means(export.read(tmp_path, proton_dose="b3")) == (PHOTON_GY, 11)
    export.add_dose("b2", "proton", flat(5), "BEAM", beams=[2])
    with pytest.raises(InputError, match="beam 2 of fraction group 1 is in two files"):
        export.read(tmp_path)


def test_what_can_be_only_one_thing_need_not_be_stated(tmp_path, notices):
    export = Export()
    dose, plan = export.add_dose("photon", "photon", photon_gy, "BEAM"), export["photon_plan"]
    del dose.BitsStored, dose.SamplesPerPixel, dose.PhotometricInterpretation, dose.PixelRepresentation
    del plan.BeamSequence[0].BeamNumber, plan.FractionGroupSequence[0].FractionGroupNumber
    for roi in export["rs"].StructureSetROISequence:
        del roi.ReferencedFrameOfReferenceUID
    patient = export.read(tmp_path)
    assert mean(patient.sample("GTV"), "photon") == pytest.approx(photon_gy(-10, 10, 3), rel=1e-4)
    assert not notices
    del dose.Rows
    with pytest.raises(InputError, match="it has no Rows"):
        export.read(tmp_path).sample("GTV")
    export["rs"].ReferencedFrameOfReferenceSequence[0].FrameOfReferenceUID = "1.2.3"
    with pytest.raises(InputError, match=r"frame of reference 1\.2\.3"):
        export.read(tmp_path)


def test_a_count_of_fractions_is_never_guessed(tmp_path):
    export = Export()
    export["proton_plan"].FractionGroupSequence[0].NumberOfFractionsPlanned = None
    export["proton"].DoseSummationType = "FRACTION"
    patient = export.read(tmp_path)
    assert patient.fractions == {"photon": 15}
    assert means(patient) == (PHOTON_GY, PROTON_GY)
    export["proton"].DoseSummationType = "FRACTION_SESSION"
    with pytest.raises(InputError, match="gives no number of fractions"):
        export.read(tmp_path)


def test_one_fraction_group_of_two_is_not_the_course(tmp_path):
    export = Export()
    groups = export["photon_plan"].FractionGroupSequence
    groups.append(copy.deepcopy(groups[0]))
    groups[1].FractionGroupNumber = 2
    export.add_dose("photon", "photon", photon_gy, "FRACTION")
    with pytest.raises(InputError, match="fraction group 2 is missing"):
        export.read(tmp_path)


def test_a_missing_or_lone_plane_is_not_passed_in_silence(tmp_path, notices):
    export = Export()
    export.split_into_planes("photon")
    del export.files["photon/70"]
    patient = export.read(tmp_path / "holed", strict=False)
    patient.sample("GTV")
    assert "may be missing" in notices[0].text
    export.files = {name: file for name, file in export.files.items() if "/" not in name or name == "photon/0"}
    with pytest.raises(InputError, match="one plane of dose"):
        export.read(tmp_path / "lone").sample("GTV")


def test_differing_patient_ids_are_both_named(tmp_path, notices):
    export = Export()
    export["proton"].PatientID = "P2"
    patient = export.read(tmp_path, strict=False)
    assert patient.patient_ids == ["P1", "P2"]
    assert "'P1' in rs and 'P2' in proton" in notices[0].text


def test_the_structure_set_is_the_plans_or_the_named_one(tmp_path, notices):
    export = Export()
    export.files["older"] = structure_dataset("P1", {"GTV": box(0, 10, 0, 10)})
    assert export.read(tmp_path).sample("GTV").total_cc == pytest.approx(4.4)
    patient = export.read(tmp_path, structure_set="older")
    assert patient.sample("GTV").total_cc == pytest.approx(2.2)
    assert "another structure set" in notices[0].text
    export["photon_plan"].ReferencedStructureSetSequence = [
        item(ReferencedSOPInstanceUID=export["older"].SOPInstanceUID)
    ]
    with pytest.raises(InputError, match=r"2 structure sets.*older.*rs.*structure_set ="):
        export.read(tmp_path)


def test_the_files_used_are_listed_for_the_audit_trail(tmp_path):
    export = Export()
    export.files["spare"] = plan_dataset("P1", "spare", "PHOTON", 3, export["rs"])
    files = {file.role: file for file in export.read(tmp_path).files}
    assert {file.path.name for file in files.values()} == {"rs", "photon", "proton", "photon_plan", "proton_plan"}
    plan = files["proton plan"]
    assert plan.uid == export["proton_plan"].SOPInstanceUID
    assert (plan.label, plan.date, plan.approval, plan.fractions) == ("proton", "2025-01-01", "UNAPPROVED", 15)


def test_a_slice_has_both_doses_and_the_outlines(tmp_path):
    plane = Export().read(tmp_path).slice("GTV", ["GTV", "Liver - GTV"])
    assert plane.z_mm == 3
    np.testing.assert_allclose(plane.proton_gy, proton_gy(plane.x_mm, plane.y_mm[:, None], 3), atol=1e-3)
    (loop,) = plane.outlines["GTV"]
    np.testing.assert_allclose([loop.min(axis=0), loop.max(axis=0)], [[-20, 5], [0, 15]], atol=1e-6)
    assert len(plane.outlines["Liver - GTV"]) == 2


def test_the_writer_repeats_itself_and_keeps_the_dose(tmp_path):
    first, second = Export().write(tmp_path / "1"), Export().write(tmp_path / "2")
    assert all(path.read_bytes() == (second / path.name).read_bytes() for path in first.iterdir())
    dose = Export()["photon"]
    assert pixels(dose)[0, 1, 2] * dose.DoseGridScaling == pytest.approx(photon_gy(-39, -36, -30), abs=1e-3)


def second_plan(export, name, radiation, field, structures):
    plan = export.files[f"{name}_plan"] = plan_dataset("P1", name, radiation, 15, structures)
    export.files[name] = dose_dataset(plan, on_grid(field), X, Y, Z, "EFFECTIVE")


def test_a_rejected_plan_gives_way_to_the_other_one(tmp_path, notices):
    export = Export()
    second_plan(export, "abandoned", "PROTON", flat(7), export["rs"])
    export["abandoned_plan"].ApprovalStatus = "REJECTED"
    assert means(export.read(tmp_path)) == (PHOTON_GY, PROTON_GY)
    assert "Not used: abandoned" in notices[0].text and "REJECTED" in notices[0].text


@pytest.mark.parametrize("name", ["a", "z"])
def test_of_one_plans_doses_protons_take_the_effective_and_photons_the_physical(name, tmp_path, notices):
    export = Export()
    export.add_dose(name, "proton", flat(7)).DoseType = "PHYSICAL"
    export.add_dose(f"{name}2", "photon", flat(9)).DoseType = "EFFECTIVE"
    patient = export.read(tmp_path)
    assert (means(patient), notices) == ((PHOTON_GY, PROTON_GY), [])
    assert f"Of the proton plan's doses, the EFFECTIVE one is used, and not {name}." in patient.notes
    assert means(export.read(tmp_path, proton_dose=name)) == (PHOTON_GY, 7.7)


def two_exports(**proton_structures):
    """Each plan comes with a structure set of its own."""
    export = Export({"GTV": box(-20, 0, 5, 15, np.arange(-7, 14, 2.0)), "Ring": box(0, 9, 0, 9)})
    export.files["second_rs"] = structure_dataset("P1", proton_structures)
    second_plan(export, "proton", "PROTON", proton_gy, export["second_rs"])
    assert export["rs"].SOPInstanceUID != export["second_rs"].SOPInstanceUID
    return export


@pytest.mark.parametrize("more", [{}, {"Helper": box(0, 4, 0, 4)}])
def test_two_structure_sets_with_the_same_contours_are_no_choice(more, tmp_path, notices):
    redrawn = [np.roll(loop[::-1], 1, axis=0) for loop in box(-20, 0, 5, 15, np.arange(13, -8, -2.0))]
    patient = two_exports(Ring=box(0, 9, 0, 9), GTV=redrawn, **more).read(tmp_path)
    assert (means(patient), notices) == ((PHOTON_GY, PROTON_GY), [])
    assert sorted(patient.names) == sorted(["GTV", "Ring", *more])
    assert any("holds the same contours as" in note for note in patient.notes)


def test_two_structure_sets_that_differ_by_a_tenth_of_a_millimetre_are_a_choice(tmp_path):
    export = two_exports(GTV=box(-20, 0, 5, 15, np.arange(-7, 14, 2.0)), Ring=box(0, 9.1, 0, 9))
    with pytest.raises(InputError, match="2 structure sets could be meant, and their contours differ"):
        export.read(tmp_path)
