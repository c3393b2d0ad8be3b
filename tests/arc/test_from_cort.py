import shutil
from types import SimpleNamespace

import numpy as np
import pydicom
import pytest
import scipy.io

from rtalloc import limits
from rtalloc.arc.describe.dose_records import dose_by_structure, dose_evidence
from rtalloc.arc.describe.doses import sampled_doses
from rtalloc.arc.files.cort import read_folder, read_structure
from rtalloc.arc.load import ideal_maps
from rtalloc.arc.maths.model import Trajectory
from rtalloc.arc.sample.pelvis import PELVIS_OBJECTIVES, write_pelvis
from rtalloc.core.contract import copy_sample
from rtalloc.core.load import Options, load, load_settings
from rtalloc.errors import InputError
from tests.arc.files.test_mat import save_73
from tests.arc.test_maps_case import run
from tests.running import cli

BEAMS = 8
SEGMENTS = 4
FRACTIONS = 30
KEYS = f"""kind = "vmat"
cort = "pelvis"
segments = {SEGMENTS}
fractions = {FRACTIONS}
sample_voxels = 1000
total_time_s = 20
sub_bixels = 1
machine = {{ gantry_speed_deg_s = 45, dose_rate_mu_min = 2400, control_points_per_s = 1 }}
"""


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cort")
    write_pelvis(folder / "pelvis", beams=BEAMS)
    (folder / "case.toml").write_text(KEYS + PELVIS_OBJECTIVES, encoding="utf-8")
    return SimpleNamespace(folder=folder, arc=read_case(folder))


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original.folder, tmp_path / "copy")


def read_case(folder, *overrides, **options):
    # Free boundaries spare the search for borders, which these tests do not need.
    inputs = load(folder / "case.toml", Options(["boundaries=free", *overrides], **options)).inputs
    patient = inputs.data.patient
    (sweep,) = patient.sweeps
    return SimpleNamespace(**vars(sweep), inputs=inputs, maps=inputs.data.maps, structures=patient.anatomy.structures)


def rewrite(folder, pattern, change, save=lambda path, **variables: scipy.io.savemat(path, variables)):
    for path in (folder / "pelvis").glob(pattern):
        save(path, **change({name: v for name, v in scipy.io.loadmat(path).items() if not name.startswith("_")}))


def plain_dose(folder, mu_at):
    """Sum the files' matrices, each with the MU that `mu_at(gantry angle, x, y)` gives its beamlets."""
    total = 0
    for gantry_deg in range(0, 360, 360 // BEAMS):
        info = scipy.io.loadmat(folder / "pelvis" / f"Gantry{gantry_deg}_Couch0_BEAMINFO.mat", squeeze_me=True)
        matrix = scipy.io.loadmat(folder / "pelvis" / f"Gantry{gantry_deg}_Couch0_D.mat")["D"]
        total = total + matrix @ mu_at(gantry_deg, info["x"], info["y"])
    return FRACTIONS * total


def test_the_maps_give_the_prescription_over_the_course(original):
    arc = original.arc
    mu = arc.beams.ideal_mu(arc.borders_deg, arc.maps.fluence_mu).reshape(BEAMS, *arc.beams.shape)
    assert mu.sum(axis=0) == pytest.approx(arc.maps.fluence_mu.sum(axis=0))
    rows, columns = arc.beams.shape
    dose = plain_dose(
        original.folder, lambda g, x, y: mu[g // 45, (y + rows / 2).astype(int), (x + columns / 2).astype(int)]
    )
    assert np.percentile(dose[arc.structures["PTV"]], [5, 95]) == pytest.approx([60, 62], abs=3)
    assert arc.maps.gantry_start_deg.tolist() == [-180, -90, 0, 90]


def test_delivered_dose_is_counted_at_the_angle_where_it_is_given(original):
    arc = original.arc
    edge_mm = np.full((5, arc.beams.shape[0]), 10.0)
    off = Trajectory(np.arange(5.0), np.zeros(5), -edge_mm, edge_mm)
    late = Trajectory(np.arange(5.0), np.array([0, 0, 0, 0, 7.0]), -edge_mm, edge_mm)  # from 67.5° to 90°
    doses = sampled_doses(arc.inputs.data, [off, off, late, off], 10_000, arc.inputs.context)
    dose = plain_dose(original.folder, lambda g, x, y: 7.0 * (np.abs(x) < 1) * (g == 90))
    figures = dose_by_structure(doses).structures
    for name in ("Bladder", "Femoral_heads"):
        inside = dose[arc.structures[name]]
        expected = [inside.mean(), *np.percentile(inside, [5, 98], method="inverted_cdf")]
        assert list(dict(figures[name]["delivered"]).values()) == pytest.approx(expected, rel=1e-4, abs=1e-6)
    curve = dose_evidence(arc.inputs.data.patient, doses).structures["Bladder"].histograms["delivered"]
    mean_gy = np.trapezoid(curve.volume_percent, curve.dose_gy) / 100
    assert mean_gy == pytest.approx(dose[arc.structures["Bladder"]].mean(), abs=0.2)


def test_version_73_with_y_reversed_gives_the_same_maps(original, folder):
    rewrite(folder, "*BEAMINFO.mat", lambda variables: variables | {"y": -variables["y"]})
    rewrite(folder, "*.mat", lambda variables: variables, save_73)
    assert np.array_equal(read_case(folder).maps.fluence_mu, original.arc.maps.fluence_mu)


def test_maps_are_cached_by_content(original, folder, monkeypatch):
    calls = []
    optimise = ideal_maps.optimise_fluence
    monkeypatch.setattr(ideal_maps, "optimise_fluence", lambda *arguments: calls.append(1) or optimise(*arguments))
    assert np.array_equal(read_case(folder, "total_time_s=30").maps.fluence_mu, original.arc.maps.fluence_mu)
    read_case(folder, "fractions=5", check_only=True)
    assert not calls
    for path in (folder / "case.cache").iterdir():
        path.write_bytes(path.read_bytes()[:100])
    assert np.array_equal(read_case(folder).maps.fluence_mu, original.arc.maps.fluence_mu)
    read_case(folder, "fractions=29")
    rewrite(folder, "Gantry45_Couch0_D.mat", lambda variables: {"D": 2 * variables["D"]})
    read_case(folder)
    assert len(calls) == 3


def test_a_ring_is_measured_from_the_structures_left_out(folder):
    ring = '{type="overdose", structure="body", without=["PTV"], margin_mm=5, within_mm=10, dose_gy=1}'
    arc = read_case(folder, f'objectives=[{{type="underdose", structure="PTV", dose_gy=60}}, {ring}]', check_only=True)
    case = read_folder(folder / "pelvis")
    target_mm = case.grid.positions_mm(read_structure(case.structure_files["PTV"], case.grid))
    near = np.flatnonzero(np.abs(case.grid.positions_mm(np.arange(case.grid.size))).max(axis=1) < 55)
    distance_mm = np.array([np.linalg.norm(target_mm - at, axis=1).min() for at in case.grid.positions_mm(near)])
    assert arc.inputs.data.patient.penalties[1].rows.tolist() == near[(distance_mm > 5) & (distance_mm <= 10)].tolist()


TARGET = '{type="underdose", structure="PTV", dose_gy=60}'


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("objectives=[]", "needs a target"),
        ('objectives=[{type="underdose", structure="PTV"}]', "needs `dose_gy`"),
        ('objectives=[{type="underdose", structure="PTV", dose_gy=6000}]', "cGy"),
        ('objectives=[{type="underdose", structure="PTVV", dose_gy=60}]', "Did you mean 'PTV'"),
        (f'objectives=[{TARGET}, {{type="smoothness", structure="PTV"}}]', "takes no `structure`"),
        (f'objectives=[{TARGET}, {{type="mean", structure="PTV", margin_mm=3}}]', "`without`"),
        (f'objectives=[{TARGET}, {{type="mean", structure="PTV", without=["BODY"]}}]', "no voxels left"),
        (f'objectives=[{TARGET}, {{type="mean", structure="PTV", weight=1e6}}]', "maps .* are empty"),
        ("segments=9", "only 8 beams"),
        ("arc_deg=[0, 400]", "360° apart"),
        ("collimator_deg=30", "matrices .* are for 0°"),
        ("collimator_deg=[0, 0]", "2 angles, but arcs = 1"),
        ("refine=true", 'boundaries = "linked"'),
        ('goals=[{structure="PTV", metric="D95%"}]', "exactly one limit"),
        ('goals=[{structure="PTV", metric="D95%", at_least_percent=95}]', "is in Gy"),
        ('goals=[{structure="PTV", metric="V60Gy%", at_most_cc=9}]', "is in %"),
        ('goals=[{structure="PTV", metric="V6000Gy", at_most_cc=9}]', "cGy"),
        ('goals=[{structure="PTV", metric="D95", at_least_gy=9}]', "not a metric"),
        ("cort=absent", "data fetch"),
    ],
)
def test_a_faulty_case_is_explained(original, override, message):
    with pytest.raises(InputError, match=message):
        read_case(original.folder, override)


@pytest.mark.parametrize(
    ("pattern", "change", "message"),
    [
        ("Gantry270*D.mat", lambda v: {"D": -v["D"]}, r"Gantry270_Couch0_D\.mat.*negative"),
        ("Gantry90*INFO.mat", lambda v: v | {"x": v["x"] + 0.3}, "not distinct squares"),
        ("Gantry90*INFO.mat", lambda v: v | {"x": 0 * v["x"] + 0.5}, r"Gantry90.*not distinct squares"),
        ("Rectum*", lambda v: {"v": np.zeros((0, 0))}, "Rectum.*no voxels"),
    ],
)
def test_a_check_finds_a_faulty_file(folder, pattern, change, message):
    rewrite(folder, pattern, change)
    with pytest.raises(InputError, match=message):
        read_case(folder, check_only=True)


def test_too_many_nonzeros_are_refused(original, monkeypatch):
    monkeypatch.setattr(limits, "DOSE_NONZEROS", 1000)
    with pytest.raises(InputError, match="sample_voxels"):
        read_case(original.folder, "fractions=2")


def test_a_beam_with_a_couch_angle_is_left_out_with_a_warning(folder):
    for kind in ("D", "BEAMINFO"):
        shutil.copy(folder / f"pelvis/Gantry0_Couch0_{kind}.mat", folder / f"pelvis/Gantry0_Couch-20_{kind}.mat")
    for _ in ("with the maps optimised", "with the maps from the cache"):
        arc = read_case(folder)
        assert len(arc.beams.gantry_deg) == BEAMS and "couch angle" in arc.inputs.notices[0].text


def test_bare_anatomy_is_planned_with_the_pencil_beam_and_says_so(tmp_path):
    write_pelvis(tmp_path / "pelvis")
    (tmp_path / "case.toml").write_text(KEYS + PELVIS_OBJECTIVES, encoding="utf-8")
    with pytest.raises(InputError, match="`body` must name"):
        read_case(tmp_path, "body=Skin")
    result = run(tmp_path / "case.toml", tmp_path, arc_deg=[-90, 90], segments=2, total_time_s=7)
    assert any("pencil beam" in warning for warning in result["warnings"])
    target = result["analysis"]["dose"]["structures"]["PTV"]
    assert target["delivered"]["mean_gy"] == pytest.approx(target["ideal"]["mean_gy"], rel=0.1)
    loses = target["delivered"]["d95_gy"] < 0.98 * target["ideal"]["d95_gy"]
    assert loses and any(
        f"PTV loses dose: its D95% is {target['delivered']['d95_gy']:.1f}" in w for w in result["warnings"]
    )
    group = pydicom.dcmread(tmp_path / "out" / "plan.dcm").FractionGroupSequence[0]
    assert group.NumberOfFractionsPlanned == FRACTIONS
    total_mu = sum(share["detail"]["mu"][-1] for share in result["allocation"])
    assert group.ReferencedBeamSequence[0].BeamMeterset == pytest.approx(total_mu)


def test_the_fetched_case_file_fits_the_real_anatomy(reference_data, tmp_path):
    copy_sample("rtalloc.arc.sample", "cort", tmp_path)
    assert load_settings(tmp_path / "prostate.toml").cort == "prostate"
    done = cli("check", tmp_path / "prostate.toml", "--set", f"cort={(reference_data / 'cort/prostate').as_posix()}")
    assert done.exit_code == 0 and "pencil beam" in done.output
