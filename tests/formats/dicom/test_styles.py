"""The same patient in every orientation, grid, transfer syntax and export style."""

import copy
import itertools
import shutil
from functools import partial

import numpy as np
import pytest
from pydicom import uid

import rtalloc
from rtalloc.formats.dicom.write import item
from rtalloc.formats.metrics import parse_metric
from rtalloc.formats.patient import read_patient
from tests.formats.dicom.exports import Export, X, Y, Z, mean, photon_gy, pixels, proton_gy, reorient

pytestmark = pytest.mark.usefixtures("notices")

ORIENTATIONS = {
    "head-first prone": ((-1, 0, 0), (0, -1, 0)),
    "feet-first supine": ((-1, 0, 0), (0, 1, 0)),
    "feet-first prone": ((1, 0, 0), (0, -1, 0)),
    "head-first left": ((0, -1, 0), (1, 0, 0)),
    "head-first right": ((0, 1, 0), (-1, 0, 0)),
    "feet-first left": ((0, 1, 0), (1, 0, 0)),
    "feet-first right": ((0, -1, 0), (-1, 0, 0)),
    "coronal": ((1, 0, 0), (0, 0, -1)),
    "sagittal": ((0, 1, 0), (0, 0, -1)),
    "decreasing offsets": ((1, 0, 0), (0, 1, 0), True),
    "feet-first, decreasing offsets": ((-1, 0, 0), (0, 1, 0), True),
    "absolute offsets": ((1, 0, 0), (0, 1, 0), False, True),
    "absolute decreasing offsets": ((1, 0, 0), (0, 1, 0), True, True),
    "feet-first, absolute offsets": ((-1, 0, 0), (0, 1, 0), False, True),
}


def oriented(export, folder, orientation):
    for name in ("photon", "proton"):
        reorient(export[name], *orientation)
    export.write(folder)


def one_file_a_plane(export, folder):
    reorient(export["photon"], *ORIENTATIONS["head-first prone"])
    export.split_into_planes("photon")
    export.write(folder)


def wide_pixels(export, folder):
    dose = export["photon"]
    dose.PixelData = (pixels(dose).astype("<u4") * 65536).tobytes()
    dose.BitsAllocated, dose.BitsStored, dose.HighBit = 32, 32, 31
    dose.DoseGridScaling = f"{dose.DoseGridScaling / 65536:.9g}"
    export.write(folder)


def untidy(export, folder):
    """Misleading names, nesting, a copy, a CT, stray files, a private SOP class and an invalid character set."""
    export["photon_plan"].SOPClassUID = "1.2.246.352.70.1.70"
    export.files = dict(
        zip(["a/b/RD.dcm", "RS", "x/proton.dcm", "1.txt", "photon.DCM"], export.files.values(), strict=True)
    )
    export.files["CT/1"] = item(SOPClassUID=uid.CTImageStorage, SOPInstanceUID="1.2", Modality="CT", PatientID="Other")
    export.write(folder)
    shutil.copy(folder / "photon.DCM", folder / "a" / "copy")
    for name, content in {"notes.dcm": b"Plain text. " * 40, "empty": b"", "._RS": b"\0\5\x16\7" * 99}.items():
        (folder / name).write_bytes(content)
    for path in (folder / "a/b/RD.dcm", folder / "RS"):
        path.write_bytes(path.read_bytes().replace(b"ISO_IR 192", b"NO SUCH 99"))


SAME_VOXELS = {
    **{name: partial(oriented, orientation=orientation) for name, orientation in ORIENTATIONS.items()},
    "explicit": partial(Export.write, syntax=uid.ExplicitVRLittleEndian),
    "big endian": partial(Export.write, syntax=uid.ExplicitVRBigEndian),
    "deflated": partial(Export.write, syntax=uid.DeflatedExplicitVRLittleEndian),
    "RLE": partial(Export.write, syntax=uid.RLELossless),
    "bare implicit": partial(Export.write, bare=True),
    "bare explicit": partial(Export.write, syntax=uid.ExplicitVRLittleEndian, bare=True),
    "bare big endian": partial(Export.write, syntax=uid.ExplicitVRBigEndian, bare=True),
    "one file a plane": one_file_a_plane,
    "32 bits": wide_pixels,
    "untidy": untidy,
}


def scaled(field, factor):
    return lambda x, y, z: factor * field(x, y, z)


def other_grids(export, folder):
    uneven = np.array([-30, -22, -15, -12, -10, -5, 0, 1, 2, 4, 9, 15, 25.0])
    export.add_dose("photon", "photon", photon_gy, axes=(X + 1.1, np.arange(-30, 40, 2.5), uneven))
    export.add_dose("proton", "proton", proton_gy, axes=(np.arange(-36, 40, 2.0), Y - 0.7, Z + 0.4))
    export.write(folder)


def in_parts(export, folder, summation, keep_plan_dose=False):
    """Unequal parts, one on its own grid, and a setup beam whose dose must be left out."""
    plan, sessions = export["photon_plan"], 15 if summation.endswith("SESSION") else 1
    group = plan.FractionGroupSequence[0]
    plan.BeamSequence.append(item(BeamNumber=2, RadiationType="PHOTON"))
    plan.BeamSequence.append(item(BeamNumber=9, RadiationType="ELECTRON", TreatmentDeliveryType="SETUP"))
    group.ReferencedBeamSequence.append(item(ReferencedBeamNumber=9))
    if summation.startswith("BEAM"):
        export.add_dose("setup", "photon", photon_gy, summation, 1, [9])
    else:
        group = copy.deepcopy(group)
        group.FractionGroupNumber, group.NumberOfFractionsPlanned, group.ReferencedBeamSequence = 2, 5, []
        plan.FractionGroupSequence.append(group)
    group.ReferencedBeamSequence.append(item(ReferencedBeamNumber=2))
    second = 0.3 / (group.NumberOfFractionsPlanned if sessions > 1 else 1)
    export.add_dose("first", "photon", scaled(photon_gy, 0.7 / sessions), summation, 1, [1])
    export.add_dose(
        "second", "photon", scaled(photon_gy, second), summation, group.FractionGroupNumber, [2], (X + 1, Y, Z)
    )
    if not keep_plan_dose:
        del export.files["photon"]
    export.write(folder)


def physical_protons(export, folder):
    export.add_dose("proton", "proton", scaled(proton_gy, 1 / 1.1)).DoseType = "PHYSICAL"
    export.write(folder)


SAME_DOSE = {
    "other grids": other_grids,
    **{kind: partial(in_parts, summation=kind) for kind in ("BEAM", "BEAM_SESSION", "FRACTION", "FRACTION_SESSION")},
    "PLAN beside BEAM": partial(in_parts, summation="BEAM", keep_plan_dose=True),
    "physical protons": physical_protons,
}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return Export().read(tmp_path_factory.mktemp("plain")).sample("Liver - GTV")


@pytest.mark.parametrize("style", SAME_VOXELS)
def test_the_same_voxels_give_the_same_samples(style, plain, tmp_path, notices):
    SAME_VOXELS[style](Export(), tmp_path)
    patient = read_patient(tmp_path)
    samples = patient.sample("Liver - GTV")
    assert notices == []
    np.testing.assert_array_equal(samples.volume_cc, plain.volume_cc)
    np.testing.assert_array_equal(samples.proton_gy, plain.proton_gy)
    np.testing.assert_allclose(samples.photon_gy, plain.photon_gy, rtol=1e-6 if style == "32 bits" else 0)


@pytest.mark.parametrize("style", ["plain", *SAME_DOSE])
def test_the_same_dose_gives_the_closed_form(style, tmp_path):
    SAME_DOSE.get(style, Export.write)(Export(), tmp_path)
    samples = read_patient(tmp_path).sample("GTV")
    assert samples.total_cc == pytest.approx(4.4)
    assert mean(samples, "photon") == pytest.approx(photon_gy(-10, 10, 3), rel=1e-4)
    assert mean(samples, "proton") == pytest.approx(proton_gy(-10, 10, 3), rel=1e-4)
    assert parse_metric("D50%").evaluate(samples.photon_gy, samples.volume_cc) == pytest.approx(29.9, rel=2e-3)
    # Both doses are linear, so their covariance shows that they are taken at the same points.
    covariance = np.cov(samples.photon_gy, samples.proton_gy, aweights=samples.volume_cc)[0, 1]
    assert covariance == pytest.approx((-0.08 * 20**2 + 0.015 * 10**2 - 0.03 * 22**2) / 12, rel=0.01)


CASE = """
kind = "proton-bed"
cohort = "cohort"
slots = {slots}
fractions = {{ min_total = 3, max_total = 3, dose_gy = [1, 30] }}
target = {{ structure = "GTV", alpha_beta_gy = 10 }}
limits = [{{ structure = "Liver - GTV", metric = "Dmean", bed_gy = 40, alpha_beta_gy = 3 }}]
"""


def as_voxel_table(_, folder):
    lines = ["structure,volume_cc,photon_gy,proton_gy"]
    for point in itertools.product(range(-29, 30, 2), range(-14, 25, 2), range(-11, 20, 2)):
        x, y, z = point
        name = "GTV" if -20 < x < 0 and 5 < y < 15 and -8 < z < 14 else "Liver - GTV"
        lines.append(f"{name},0.008,{photon_gy(*point):.4f},{proton_gy(*point):.4f}")
    folder.mkdir(parents=True)
    (folder / "voxels.csv").write_text("\n".join(lines), encoding="utf-8")


def test_every_style_gets_the_same_allocation(tmp_path):
    """With room for one slot each on a concave curve, a misread patient would gain or lose one, or differ in BED."""
    styles = {"voxel table": as_voxel_table, **SAME_VOXELS, **SAME_DOSE}
    for name, write in styles.items():
        write(Export(), tmp_path / "cohort" / name)
    (tmp_path / "case.toml").write_text(CASE.format(slots=len(styles)), encoding="utf-8")
    rows = rtalloc.run(tmp_path / "case.toml", analysis=False).records()
    assert [row["amount"] for row in rows] == [1] * len(styles)
    assert [row["value"] for row in rows] == pytest.approx([rows[0]["value"]] * len(styles), rel=2e-4)
