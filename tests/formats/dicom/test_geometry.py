"""Contours to volumes and samples, against closed forms and point-in-polygon counts."""

import numpy as np
import pytest
from matplotlib.path import Path
from pydicom import uid
from scipy.optimize import brentq

from rtalloc.errors import InputError
from rtalloc.formats.dicom.write import mask_loops
from rtalloc.formats.metrics import parse_metric
from rtalloc.formats.patient import read_patient
from tests.formats.dicom.exports import PLANES, Export, X, Y, Z, box, circle, mean, on_grid, photon_gy, prism

pytestmark = pytest.mark.usefixtures("notices")

KEYHOLE = [(0, 0), (20, 0), (20, 20), (0, 20), (0, 5), (5, 5), (5, 15), (15, 15), (15, 5), (0, 5)]
BODY = box(-40, 40, -35, 35, np.arange(-28, 29, 2.0))


def contours(export, index=0):
    return export["rs"].ROIContourSequence[index].ContourSequence


def metric(text, samples):
    return parse_metric(text).evaluate(samples.photon_gy, samples.volume_cc)


@pytest.mark.parametrize(
    ("loops", "area_mm2", "centre"),
    [
        (box(0, 20, 0, 20) + box(5, 15, 5, 15), 300, (10, 10)),
        (box(0, 20, 0, 20) + box(15, 5, 5, 15) + box(8, 12, 8, 12), 316, (10, 10)),
        (prism(KEYHOLE), 300, (10, 10)),
        (box(-30, -20, 0, 10) + box(10, 20, 0, 10), 200, (-5, 5)),
        (box(0, 20, 0, 20) + box(0, 10, 5, 15), 300, (35 / 3, 10)),
        (box(0, 10, 0, 10) + box(10, 30, 0, 10), 300, (15, 5)),
        (prism([(0, 0), (20, 20), (0, 20), (20, 0)]), 200, (10, 10)),
        (prism([(0, 0), (30, 0), (0, 21), (0, 0)]), 315, (10, 7)),
        (box(1.1, 1.3, 2.2, 2.3), 0.02, (1.2, 2.25)),
    ],
    ids=[
        "hole",
        "island in a hole",
        "keyhole",
        "islands",
        "hole at the rim",
        "side by side",
        "bow tie",
        "closed triangle",
        "tiny",
    ],
)
@pytest.mark.parametrize("kind", ["CLOSED_PLANAR", "CLOSEDPLANAR_XOR"])
def test_the_even_odd_rule_gives_exact_volumes(loops, area_mm2, centre, kind, tmp_path, notices):
    export = Export({"A": loops})
    for contour in contours(export):
        contour.ContourGeometricType = kind
    patient = export.read(tmp_path)
    samples = patient.sample("A")
    assert (samples.total_cc, samples.volume_cc.sum()) == pytest.approx([area_mm2 * 0.022] * 2)
    assert mean(samples, "photon") == pytest.approx(photon_gy(*centre, 0), rel=1e-4)
    assert notices == []


@pytest.mark.parametrize(
    ("loops", "union_mm2", "xor_mm2"),
    [
        (box(0, 20, 0, 10) + box(10, 30, 0, 10), 300, 200),
        (box(0, 20, 0, 10) + box(0.01, 20.01, 0, 10), 200.1, 0.2),
        (box(0, 20, 0, 10) + box(10, 30, 0, 10) + box(12, 18, 2, 8), 264, 236),
        (box(0, 30, 0, 20) + box(5, 15, 5, 15) + box(10, 20, 5, 15) + box(6, 8, 6, 8), 454, 504),
        (prism(KEYHOLE) + box(18, 30, 0, 20), 500, 460),
    ],
    ids=["two", "nearly repeated", "a hole in both", "crossing holes and an island", "keyhole"],
)
def test_loops_that_cross_are_united_unless_they_are_marked_xor(loops, union_mm2, xor_mm2, tmp_path, notices):
    export = Export({"A": loops, "XOR": loops})
    for contour in contours(export, 1):
        contour.ContourGeometricType = "CLOSEDPLANAR_XOR"
    patient = export.read(tmp_path)
    assert (patient.sample("XOR").total_cc, notices) == (pytest.approx(xor_mm2 * 0.022), [])
    assert patient.sample("A").total_cc == pytest.approx(union_mm2 * 0.022)
    assert "loops that cross" in notices[0].text


def test_a_loop_that_overlaps_itself_is_named(tmp_path, notices):
    patient = Export({"A": prism([*KEYHOLE[:6], *KEYHOLE[8:3:-1]])}).read(tmp_path)
    assert patient.sample("A").total_cc == pytest.approx(300 * 0.022)
    assert "runs twice round an area" in notices[0].text


@pytest.mark.parametrize(
    ("planes", "thickness_mm", "offset_mm", "length_mm", "warned"),
    [([0], 5, 0, 5, False), ([0, 4, 8], 1, 0, 3, True), ([0, 2, 4], 3, 0, 7, True), ([0, 2, 4], 2, 1, 6, False)],
)
def test_a_stated_slab_thickness_is_used(planes, thickness_mm, offset_mm, length_mm, warned, tmp_path, notices):
    export = Export({"A": box(0, 10, 0, 10, planes)})
    for contour in contours(export):
        contour.ContourSlabThickness, contour.ContourOffsetVector = thickness_mm, [0, 0, offset_mm]
    patient = export.read(tmp_path)
    samples = patient.sample("A")
    assert (samples.total_cc, bool(notices)) == (pytest.approx(length_mm / 10), warned)
    assert mean(samples, "photon") == pytest.approx(photon_gy(5, 5, np.mean(planes) + offset_mm), rel=1e-4)


def test_a_repeated_loop_counts_once(tmp_path, notices):
    loops = box(0, 10, 0, 10)
    patient = Export({"A": [*loops, np.roll(loops[3][::-1], 1, axis=0)]}).read(tmp_path)
    assert patient.sample("A").total_cc == pytest.approx(2.2)
    assert "repeated loop" in notices[0].text


@pytest.mark.parametrize(
    ("kind", "volume_cc"), [("INTERPOLATED_PLANAR", 2.2), (None, 2.2), ("OPEN_PLANAR", 2.0), ("POINT", 2.0)]
)
@pytest.mark.filterwarnings("ignore:The value length")
def test_an_odd_contour_type_is_never_passed_in_silence(kind, volume_cc, tmp_path, notices):
    export = Export({"A": box(0, 10, 0, 10)})
    contours(export)[5].ContourGeometricType = kind
    patient = export.read(tmp_path)
    assert patient.sample("A").total_cc == pytest.approx(volume_cc)
    assert (kind or "type ''") in notices[0].text


def test_rois_are_joined_by_number_and_empty_ones_matter_only_if_needed(tmp_path):
    warped = [np.array([(0, 0, 0), (9, 0, 0), (9, 9, 0), (0, 9, 9.0)])]
    structures = {
        "Omitted": BODY,
        "A": box(0, 10, 0, 10),
        "Empty": [],
        "Iso": [np.zeros((1, 3))],
        "B": box(0, 20, 0, 10),
    }
    export = Export(structures | {"Warped": warped})
    contours(export, 3)[0].ContourGeometricType = "POINT"
    export["rs"].ROIContourSequence = list(export["rs"].ROIContourSequence)[:0:-1]
    patient = export.read(tmp_path)
    assert [patient.sample(name).total_cc for name in "AB"] == pytest.approx([2.2, 4.4])
    for name in ("Omitted", "Empty", "Iso"):
        assert not patient.has(name)
        with pytest.raises(InputError, match=f"'{name}' .* has no closed contours"):
            patient.sample(f"A - {name}")
    with pytest.raises(InputError, match="'A - B' is empty"):
        patient.sample("A - B")
    with pytest.raises(InputError, match="flat, parallel planes"):
        patient.sample("Warped")


@pytest.mark.filterwarnings("ignore:The value for the data element")
def test_a_contour_over_64_kb_in_explicit_vr(tmp_path):
    Export({"A": prism(circle(20, points=5000), [0, 2])}).write(tmp_path, uid.ExplicitVRLittleEndian)
    assert b"\x06\x30\x50\x00UN" in (tmp_path / "rs").read_bytes()
    assert read_patient(tmp_path).sample("A").total_cc == pytest.approx(np.pi * 1.6, rel=1e-5)


@pytest.mark.parametrize(
    ("planes", "others", "length_mm"),
    [
        ([0], BODY, 2),
        ([0.7], BODY, 2),
        ([0], [], 2.5),  # only the dose grid has a spacing
        ([0, 2, 4, 16, 18], [], 10),
        ([0, 2, 4, 8, 10], [], 10),
        ([0, 2, 4, 8], [], 8),
        ([0, 2, 8, 10], [], 8),
        ([-10, -8, -6, 0, 6, 8, 10], [], 14),
        ([0, 6], BODY, 4),
        ([1, 7], BODY, 4),
        ([0, 4, 8], BODY, 6),
        ([-24, -12, 0, 12, 24], BODY, 10),
        ([0, 2, 4, 6, 11, 16, 21], [], 24.5),
        ([0, 2, 5, 7, 10], [], 12.5),
        (np.arange(30) * 0.1, BODY, 3),
        ([0, 0.1], box(0, 1, 0, 1, np.arange(9) * 0.1), 0.2),
        (np.r_[0:20, 200:220] * 0.05, [], 2),
        ([2, 4, 9], box(0, 1, 0, 1, [-2, 0, 2, 4, 9, 14, 19]), 10.5),
        (np.arange(9) - 0.5, BODY, 9),  # a finer ROI, off the body's planes
        (np.round(np.arange(9) * 1.25, 1), [], 11.2),
        (PLANES + np.resize([0.01, -0.01], 11), BODY, 22),
    ],
)
def test_a_contour_is_a_slab_and_gaps_stay_gaps(planes, others, length_mm, tmp_path):
    patient = Export({"A": box(0, 10, 0, 10, planes), "Other": others}).read(tmp_path)
    assert patient.sample("A").total_cc == pytest.approx(length_mm / 10)


@pytest.mark.parametrize(
    ("planes", "body", "length_mm", "doubt"),
    [
        ([-15, 0, 15, 30], False, 60, False),
        ([0, 2, 4, 10, 16], False, 20, True),  # thicker slices, or three lesions
        ([0, 2, 4, 10, 16], True, 10, False),
        ([0, 0.2, 2, 2.2, 4, 4.2], False, 1.2, True),
    ],
)
def test_a_spacing_that_the_contours_leave_open_is_not_guessed_in_silence(
    planes, body, length_mm, doubt, tmp_path, notices
):
    others = {"Body": box(-30, 30, -30, 30, np.arange(-20, 21, 2.0))} if body else {}
    patient = Export({"A": box(0, 10, 0, 10, planes), **others}, axes=(X, Y, 2 * Z)).read(tmp_path)
    assert patient.sample("A").total_cc == pytest.approx(length_mm / 10)
    assert any("mm thick" in notice.text for notice in notices) == doubt


def test_a_finer_roi_does_not_thin_the_others(tmp_path, notices):
    patient = Export({"A": box(0, 10, 0, 10), "Fine": box(0, 5, 0, 5, np.arange(-20, 21.0))}).read(tmp_path)
    assert patient.sample("A").total_cc == pytest.approx(2.2)
    assert "skips planes" in notices[0].text
    assert patient.sample("A & Fine").total_cc == pytest.approx(0.55)


def test_rounded_planes_leave_no_sliver_in_a_difference(tmp_path):
    patient = Export({"A": box(0, 20, 0, 10, PLANES + 0.04), "B": box(10, 20, 0, 10)}).read(tmp_path)
    assert metric("Dmax", patient.sample("A - B")) < photon_gy(10, 10, 11)


def test_the_share_outside_the_grid_is_measured(tmp_path, notices):
    # The grid's outer faces are at x = 46.5 and z = 36.25.
    structures = {"A": box(6.5, 56.5, 0, 10, np.arange(17.25, 57, 2)), "Far": box(100, 110, 0, 10)}
    with pytest.raises(InputError, match=r"only 40.00% of 'A' \(20.0 cc\).*99.00% is needed.*min_covered"):
        Export(structures).read(tmp_path).sample("A")
    patient = read_patient(tmp_path, min_covered=0.3)
    samples = patient.sample("A")
    assert (samples.total_cc, samples.covered, samples.volume_cc.sum()) == pytest.approx((20, 0.4, 8))
    assert "40.00%" in notices[0].text
    with pytest.raises(InputError, match=r"only 0.00% of 'Far'"):
        patient.sample("Far")


@pytest.mark.parametrize("seed", range(4))
def test_expressions_of_random_polygons_match_a_point_count(seed, tmp_path):
    random = np.random.default_rng(seed)
    polygons = {
        name: circle(1, points=12) * random.uniform(5, 25, (12, 1)) + random.uniform(-9, 9, 2) for name in "ABC"
    }
    patient = Export({name: prism(corners, [0, 2]) for name, corners in polygons.items()}).read(tmp_path)
    points = np.stack(np.meshgrid(*[np.arange(-35, 35, 0.14)] * 2), axis=-1).reshape(-1, 2)
    a, b, c = (Path(corners).contains_points(points) for corners in polygons.values())
    for expression, mask in {"A - B": a & ~b, "A + B - C": (a | b) & ~c, "A - (B & C)": a & ~(b & c)}.items():
        samples = patient.sample(expression)
        assert samples.total_cc == pytest.approx(mask.sum() * 0.14**2 * 0.004, rel=2e-3)
        assert mean(samples, "photon") == pytest.approx(photon_gy(*points[mask].mean(axis=0), 1), rel=5e-4)
    volumes = [patient.sample(expression).total_cc for expression in ("A - B", "A & B", "A")]
    assert volumes[0] + volumes[1] == pytest.approx(volumes[2], rel=1e-9)


def test_the_dvh_of_a_large_sphere_in_a_gradient(tmp_path):
    radius, axis = 70, np.arange(-76, 77, 2.0)
    loops = [prism(circle(np.sqrt(radius**2 - z**2), points=180), [z])[0] for z in np.arange(-69, 70, 2.0)]
    export = Export(
        {"A": loops}, photon=lambda x, y, z: 40 + 0.4 * x, proton=lambda x, y, z: 40 + 0 * x, axes=[axis] * 3
    )
    samples = export.read(tmp_path).sample("A")
    sphere_cc = 4 / 3 * np.pi * radius**3 / 1000
    assert samples.total_cc == pytest.approx(sphere_cc, rel=1e-3)
    for text, cap_cc in {
        "D95%": 0.95 * sphere_cc,
        "D30%": 0.3 * sphere_cc,
        "D0.5cc": 0.5,
        "DC700cc": sphere_cc - 700,
    }.items():
        depth = brentq(lambda h, cap_cc=cap_cc: np.pi * h**2 * (radius - h / 3) / 1000 - cap_cc, 0, 2 * radius)
        assert metric(text, samples) == pytest.approx(40 + 0.4 * (radius - depth), abs=0.15)
    assert (metric("Dmin", samples), metric("Dmax", samples)) == pytest.approx((12, 68), abs=0.15)


def test_one_hot_voxel_in_a_large_body_is_found(tmp_path):
    def spike(x, y, z):
        return 20 + 0.05 * x + 10 * ((x == 33) & (y == -51) & (z == 12))

    axis = np.arange(-150, 151, 3.0)
    patient = Export({"A": box(-140, 140, -140, 140, axis[5:-5])}, spike, spike, [axis] * 3).read(tmp_path)
    samples = patient.sample("A")
    assert metric("Dmax", samples) == pytest.approx(31.65, abs=0.01)
    assert len(samples.volume_cc) < 300_000


def test_loops_from_a_mask_hold_its_voxels(tmp_path):
    shell = on_grid(lambda x, y, z: (abs(np.sqrt(x**2 + y**2 + z**2) - 22) < 8) | (x > 40))
    patient = Export({"A": mask_loops(shell, X, Y, Z)}).read(tmp_path)
    assert patient.sample("A").total_cc == pytest.approx(shell.sum() * 3 * 4 * 2.5 / 1000, rel=0.01)
