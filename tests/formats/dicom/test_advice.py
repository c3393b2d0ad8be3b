"""Each piece of advice about a patient's DICOM files is followed here, and must lead to the right numbers.

A story spoils an export and yields the settings with which it is refused. It gets the message, does what that says,
and yields the settings with which the export must then be read.
"""

import ast
import copy
import re
import shutil
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

import rtalloc.formats
from rtalloc.errors import InputError
from rtalloc.formats.dicom import dataset, folder, grid, solid, structures
from rtalloc.formats.dicom.write import item, structure_dataset
from rtalloc.formats.patient import read_patient
from tests.formats.dicom.exports import Export, box, circle, mean, photon_gy, prism, proton_gy

pytestmark = pytest.mark.usefixtures("notices")

AXES = [np.array([-4.0, 0, 4, 8])] * 3
GTV = box(0, 5, 0, 6, [0, 2, 4])
STORIES = []


def advice(text):
    return lambda story: STORIES.append(pytest.param(text, story, id=f"{len(STORIES)} {text[:30]}")) or story


def dose(export, name, share=1.0, summation="PLAN", beams=(), axes=AXES):
    return export.add_dose(name, "proton", lambda *xyz: share * proton_gy(*xyz), summation, 1, beams, axes)


def contours(export, **rois):
    export.files["rs"] = structure_dataset("P1", rois)


def as_advised(message, file=None):
    """The setting that a message spells out, read as the case would be."""
    return tomllib.loads(re.search(r'\w+ = ("FILE"|\{.*?\})', message)[0].replace("FILE", str(file)))


def exported_anew(values, export, _, beside=True):
    """The right dose is exported, and the wrong one stays in the folder unless the advice is to export it again."""
    for keyword, value in values.items():
        setattr(export["proton"], keyword, value)
    yield {}
    dose(export, "new" if beside else "proton")
    yield {}


for text, values in [
    ("Export the plan's absolute dose in Gy", {"DoseUnits": "RELATIVE"}),
    ("Export the plan's absolute dose in Gy", {"DoseType": "ERROR"}),
    ("Export the 3D dose", {"PixelData": None}),
    ("is not handled. Export the PLAN dose", {"DoseSummationType": "CONTROL_POINT"}),
    ("it holds. Export the PLAN dose", {"DoseSummationType": "BEAM"}),
    ("Export the proton plan's whole dose in Gy with its RT Plan", {"DoseSummationType": "MULTI_PLAN"}),
]:
    advice(text)(partial(exported_anew, values))

for text, values in [
    ("Export it again, or remove it if it is not needed.", {"Rows": 3}),
    ("Export the dose again.", {"GridFrameOffsetVector": [1, 5, 9, 13]}),
    ("Export the plan's own dose.", {"PixelRepresentation": 1}),
    ("Calculate it and export it again", {"DoseGridScaling": 0}),
    ("Export everything on one CT.", {"FrameOfReferenceUID": "1.2.3"}),
    ("Export the dose on a coarser or smaller grid.", {"Rows": 60_000, "Columns": 60_000}),
]:
    advice(text)(partial(exported_anew, values, beside=False))


def named(values, export, _):
    for keyword, value in values.items():
        setattr(export["proton"], keyword, value)
    yield as_advised((yield {}), "proton")


for values in [
    {"DoseSummationType": "MULTI_PLAN"},
    {"DoseSummationType": None},
    {"DoseType": None},
    {"ReferencedRTPlanSequence": []},
    {"ReferencedRTPlanSequence": [], "DoseSummationType": "FRACTION"},
]:
    advice("or choose a file with proton_dose")(partial(named, values))


@advice("Choose one with proton_dose")
def two_doses(export, _):
    dose(export, "other", 0.5)
    yield as_advised((yield {}), "proton")


@advice("or choose another file with proton_dose")
def zero_beside_a_dose(export, _):
    dose(export, "zero", 0)
    message = yield {"proton_dose": "zero"}
    assert message.endswith("photon, proton, zero.")
    yield as_advised(message, "proton")


@advice("or choose a file in proton_scenarios")
def relative_scenario(export, _):
    dose(export, "relative").DoseUnits = "RELATIVE"
    dose(export, "range", 1.02)
    yield {"proton_scenarios": ["relative"]}
    yield {"proton_scenarios": ["range"]}


@advice("Export it on the same grid as the nominal proton dose.")
def small_scenario(export, _):
    dose(export, "range", axes=[axis[:2] for axis in AXES])
    yield {"proton_scenarios": ["range"]}
    dose(export, "range")
    yield {"proton_scenarios": ["range"]}


@advice("Give the path inside the folder of one of")
def one_name_twice(export, _):
    export.files["a/dose"] = export.files.pop("proton")
    dose(export, "b/dose", 0.5)
    yield {"proton_dose": re.search("one of: (.*?),", (yield {"proton_dose": "dose"}))[1]}


@advice("If it is a dose, change that text")
def called_let(export, _):
    export["proton"].DoseComment = "LET study"
    yield {}
    export["proton"].DoseComment = "Study"
    yield {}


def beam_doses(export, summation="BEAM", share=0.5):
    del export.files["proton"]
    return [dose(export, f"beam{beam}", share, summation, [beam]) for beam in (1, 2)]


def left_out(name, export, _):
    beam_doses(export)
    file = export.files.pop(name)
    yield {}
    export.files[name] = file
    yield {}


advice("is missing. Export it too")(partial(left_out, "beam2"))
advice("Export the RT Plan too")(partial(left_out, "proton_plan"))
advice("Export the structures, and unpack any archive.")(partial(left_out, "rs"))


@advice("is in two files. Remove one of them")
def a_beam_twice(export, _):
    beam_doses(export)
    dose(export, "again", 0.5, "BEAM", [2])
    yield {}
    del export.files["beam2"]
    yield {}


@advice("no number of fractions. Export the PLAN dose")
def sessions_without_a_count(export, _):
    beam_doses(export, "BEAM_SESSION")
    export["proton_plan"].FractionGroupSequence[0].NumberOfFractionsPlanned = None
    yield {}
    dose(export, "whole")
    yield {}


@advice("no treatment beams. Export the PLAN dose")
def setup_beams_only(export, _):
    beam_doses(export)
    for beam in export["proton_plan"].IonBeamSequence:
        beam.TreatmentDeliveryType = "SETUP"
    yield {"proton_dose": "beam1"}
    dose(export, "whole")
    yield {"proton_dose": "whole"}


@advice("with one UID. Remove one of them.")
def two_plans(export, _):
    export.files["twin"] = copy.deepcopy(export["proton_plan"])
    export["twin"].FractionGroupSequence[0].NumberOfFractionsPlanned = 3
    yield {}
    del export.files["proton_plan"]
    yield {}


def planes(spoil, export, _):
    export.split_into_planes("proton")
    spoil(export)
    yield {}
    export.files = {name: file for name, file in export.files.items() if "/" not in name}
    dose(export, "whole")
    yield {}


advice("Export the dose as one file.")(partial(planes, lambda e: setattr(e["proton/7"], "PixelSpacing", [4, 5])))
advice("Export the whole 3D dose.")(partial(planes, lambda e: [e.files.pop(f"proton/{n}") for n in (7, 14, 21)]))


@advice("Export it uncompressed.")
def compressed(export, patch):
    def write(path):
        Export.write(export, path)
        spoilt = export["proton"]
        spoilt.file_meta.TransferSyntaxUID, spoilt.PixelData = uid.JPEGLossless, encapsulate([b"\xff\xd8"] * 4)
        spoilt["PixelData"].VR = "OB"
        spoilt.save_as(path / "proton", enforce_file_format=True)
        return path

    patch.setattr(export, "write", write)
    yield {}
    patch.undo()
    dose(export, "proton")
    yield {}


@advice("or remove it if it is not needed.")
def a_damaged_spare(export, _):
    dose(export, "spare", summation="BEAM").ReferencedRTPlanSequence = [item()]
    export["spare"].add_new("NumberOfFrames", "LO", "many")
    yield {}
    del export.files["spare"]
    yield {}


@advice("If it is the plan's own dose, change that text")
def converted_dose(export, _):
    export["proton"].DoseComment = "EQD2, a/b 3"
    yield {}
    export["proton"].DoseComment = "TUMOUR BED"
    yield {}


@advice("Export the plan that replaced it, or name its dose")
def rejected_plan(export, _):
    export["proton_plan"].ApprovalStatus = "REJECTED"
    yield as_advised((yield {}), "proton")


@advice("Export the approved one, or name this one")
def rejected_structures(export, _):
    export["rs"].ApprovalStatus = "REJECTED"
    yield as_advised((yield {}), "rs")


@advice("set same_patient = true")
def another_patient_id(export, _):
    export["proton"].PatientID = "P2"
    assert "'P1' in rs and 'P2' in proton" in (yield {})
    yield {"same_patient": True}


@advice("looks like cGy. Export it in Gy.")
def in_centigray(export, _):
    dose(export, "proton", 100)
    yield {}
    dose(export, "proton")
    yield {}


@advice("Export it again or, if it is whole, name one of its files")
def a_plane_missing(export, _):
    dose(export, "proton", axes=[*AXES[:2], np.arange(-4.0, 9)])
    export.split_into_planes("proton")
    del export.files["proton/42"]
    yield as_advised((yield {}), "proton/0")


@advice("Choose one with structure_set")
def two_structure_sets(export, _):
    contours(export, GTV=GTV, Other=GTV)
    export.files["older"] = structure_dataset("P1", {"GTV": box(0, 1, 0, 1, [0, 2])})
    yield as_advised((yield {}), "rs")


@advice("Choose one in the case, such as aliases")
def two_rois_of_one_name(export, _):
    contours(export, GTV=GTV, Other=box(0, 1, 0, 1, [0, 2]))
    export["rs"].StructureSetROISequence[1].ROIName = "GTV"
    yield as_advised((yield {}))


@advice("Correct the name, or give this patient an alias")
def another_name(export, _):
    contours(export, Tumour=GTV)
    yield as_advised((yield {}).replace("its name here", "Tumour"))


def redrawn(before, after, export, _):
    contours(export, **before)
    yield {"aliases": {"GTV": "A - B"}} if "A" in before else {}
    contours(export, **after)
    yield {"aliases": {"GTV": "A - B"}} if "A" in before else {}


WARPED = [np.array([(0, 0, 0), (5, 0, 0), (5, 5, 0), (0, 5, 5.0)])]
for text, before, after in [
    ("Contour it and export again, or name another structure.", {"GTV": [], "Other": GTV}, {"GTV": GTV}),
    ("Export them on the planes of the CT.", {"GTV": WARPED}, {"GTV": GTV}),
    ("Check its contours, or the expression.", {"A": GTV, "B": GTV}, {"A": GTV, "B": box(6, 7, 0, 1, [0, 2])}),
]:
    advice(text)(partial(redrawn, before, after))


@advice("Export the doses on a larger grid")
def small_grid(export, _):
    dose(export, "proton", axes=[AXES[0] - 20, *AXES[1:]])
    assert "min_covered" not in (yield {})  # no share is low enough
    dose(export, "proton")
    yield {}


@advice("or lower min_covered.")
def part_outside(export, _):
    contours(export, GTV=GTV + box(50, 51, 0, 1, [0, 2]))
    yield {"min_covered": float(re.search(r"only (\d+)", (yield {}))[1]) / 100}


def over_a_limit(module, limit, value, too_much, export, patch):
    patch.setattr(module, limit, value)
    files = dict(export.files)
    too_much(export)
    yield {}
    export.files = files
    yield {}


def fine_dose(export):
    dose(export, "proton", axes=[np.arange(-4, 9, 0.5)] * 3)


def scribbled(export):
    contours(export, GTV=prism(circle(3, 3, 3), [0, 2, 4]))


for text, *limit in [
    ("Name one patient's folder.", folder, "PATIENT_FILES", 5, lambda e: e.files.update(other=e["rs"])),
    ("Keep only the plans that are needed.", folder, "PATIENT_BYTES", 10_000, fine_dose),
    ("Check that it is the right file.", dataset, "DICOM_FILE_BYTES", 10_000, fine_dose),
    ("Export only those that are needed.", structures, "STRUCTURES", 1, partial(contours, GTV=GTV, Other=GTV)),
    ("Export it on fewer planes.", structures, "CONTOUR_PLANES", 3, partial(contours, GTV=box(0, 5, 0, 6, range(5)))),
    ("Smooth or simplify it.", solid, "CONTOUR_PIECES", 10, scribbled),
    ("Smooth or simplify it.", solid, "CONTOUR_PIECES_A_PLANE", 10, scribbled),
]:
    advice(text)(partial(over_a_limit, *limit))


@advice("Export it on a coarser grid, or use fewer workers.")
def out_of_memory(export, patch):
    def decode(dose):
        if dose.Rows > 4:
            raise MemoryError
        return dose.pixel_array

    patch.setattr(grid, "pixel_array", decode)
    fine_dose(export)
    yield {}
    dose(export, "proton")
    yield {}


@pytest.mark.parametrize(("text", "story"), STORIES)
def test_following_the_advice_gives_the_right_numbers(text, story, tmp_path, monkeypatch):
    export = Export({"GTV": GTV}, axes=AXES, beams=2)
    steps = story(export, monkeypatch)
    settings = next(steps)
    with pytest.raises(InputError, match=re.escape(text)) as refusal:
        export.read(tmp_path / "before", **settings).sample("GTV")
    settings = steps.send(str(refusal.value))
    samples = export.read(tmp_path / "after", **settings).sample("GTV")
    found = samples.volume_cc.sum(), mean(samples, "photon"), mean(samples, "proton")
    assert found == pytest.approx((0.18, photon_gy(2.5, 3, 2), proton_gy(2.5, 3, 2)), rel=1e-4)


FOLDER_ADVICE = ["Name the folder that holds one patient's files.", "Keep one of them.", "Export the body outline too."]


def test_advice_about_the_folder_itself(tmp_path):
    export = Export({"GTV": GTV[:1]}, axes=AXES)
    export.files = {"rs": export["rs"]}
    with pytest.raises(InputError, match=FOLDER_ADVICE[0]):
        read_patient(export.write(tmp_path) / "rs")
    shutil.copy(__file__, tmp_path / "voxels.csv")
    with pytest.raises(InputError, match=FOLDER_ADVICE[1]):
        read_patient(tmp_path)
    (tmp_path / "voxels.csv").unlink()
    with pytest.raises(InputError, match=FOLDER_ADVICE[2]):
        read_patient(tmp_path, need_both=False).sample("GTV")
    contours(export, GTV=GTV[:1], Body=GTV)
    assert export.read(tmp_path, need_both=False).sample("GTV").total_cc == pytest.approx(0.06)


def test_no_advice_is_left_without_a_story():
    told = " ".join([story.values[0] for story in STORIES] + FOLDER_ADVICE)
    package = Path(rtalloc.formats.__file__).parent / "dicom"
    sentence = r"\b(?:Export|Choose|Give|Remove|Keep|Name|Check|Contour|Calculate|Smooth)(?: [a-zA-Z3']+){1,5}"
    given = {
        words
        for module in ("dataset", "folder", "grid", "patient", "selection", "solid", "structures")
        for node in ast.walk(ast.parse((package / f"{module}.py").read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
        for words in re.findall(sentence, node.value)
    }
    assert len(given) > 25
    assert {words for words in given if words not in told} == {"Export it from the planning system"}  # of plans
