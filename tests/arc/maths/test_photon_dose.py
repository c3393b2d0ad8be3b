from dataclasses import replace

import numpy as np
import pydicom
import pytest

from rtalloc.arc.files.cort import read_dose, read_folder, read_structure
from rtalloc.arc.files.open_fields import read_open_fields
from rtalloc.arc.files.plan_fields import read_photon_plan
from rtalloc.arc.maths.beam_fit import OpenFields, fit_beam, misfits, open_field_gy_per_mu
from rtalloc.arc.maths.convolution import FluenceGrid
from rtalloc.arc.maths.density import Density, by_axis
from rtalloc.arc.maths.gamma import gamma, pass_percent
from rtalloc.arc.maths.photon_beam import GENERIC_BEAM
from rtalloc.arc.maths.photon_dose import DoseModel, DoseOperator
from rtalloc.arc.maths.plan_fluence import arc_fields
from tests.arc.phantoms import modulated_arc, square_field, static_field

CUBE = DoseModel(GENERIC_BEAM, Density(np.ones((40, 40, 40)), np.full(3, -100.0), np.full(3, 5.0)))
POINTS_MM = np.random.default_rng(0).uniform(-70, 70, (200, 3))


def in_phantom_gy(beam, fields):
    """Return the whole model's Gy/MU at each measurement."""
    dose_gy = np.zeros(len(fields.dose))
    for has_lung, side_mm in set(zip(fields.has_lung, fields.field_mm, strict=True)):
        density = np.ones((60, 60, 60))
        density[:, :, 42:54] = 0.25 if has_lung else 1
        model = DoseModel(beam, Density(density, np.array([-150.0, -150, -200]), np.full(3, 5.0)))
        own = (fields.has_lung == has_lung) & (fields.field_mm == side_mm)
        points_mm = np.column_stack([fields.off_axis_mm, 0 * fields.dose, 100 - fields.depth_mm])[own]
        dose_gy[own] = model.plan_gy([square_field(side_mm, mu=1)], 0, points_mm)
    return dose_gy


@pytest.fixture
def reference(reference_data):
    return OpenFields(*read_open_fields(reference_data.parent / "expected" / "open_fields.csv", None))


def assert_agrees(beam, fields):
    dose_gy = in_phantom_gy(beam, fields)
    is_unit = ~fields.has_lung & (fields.field_mm == 110) & (fields.depth_mm == 100) & (fields.off_axis_mm == 0)
    relative = dose_gy / dose_gy[is_unit]
    assert np.abs(relative / fields.dose - 1)[fields.is_inside].max() < 0.03
    assert np.abs(relative - fields.dose)[~fields.is_inside].max() < 0.02


def test_the_generic_beam_gives_the_reference_fields(reference):
    assert_agrees(GENERIC_BEAM, reference)


def test_a_beam_fitted_to_two_fields_in_water_gives_the_third_and_those_behind_lung(reference):
    guess = replace(GENERIC_BEAM, sigmas_mm=(2, 8, 20, 40), weights=(1, 0.1, 0.1, 0.3), attenuation_per_mm=0.004)
    assert_agrees(fit_beam(reference.only(~reference.has_lung & (reference.field_mm != 50)), guess), reference)


def test_the_generic_beam_has_a_real_beams_output_from_small_fields_to_the_largest(reference_data):
    plan = pydicom.dcmread(reference_data / "dicom" / "plans" / "06MV_plan.dcm", force=True)
    real_gy = [float(beam.BeamDose) for beam in plan.FractionGroupSequence[0].ReferencedBeamSequence]
    fields = [[beam.motion] for beam in read_photon_plan(reference_data / "dicom" / "plans" / "06MV_plan.dcm").beams]
    model_gy = CUBE.plans_gy(fields, 0, np.zeros((1, 3)))[:, 0]  # at the plan's own depth
    assert model_gy / model_gy[5] == pytest.approx(np.divide(real_gy, real_gy[5]), rel=0.035)


def test_the_fit_finds_a_harder_unflattened_beam_in_fields_that_it_has_not_seen():
    true = replace(
        GENERIC_BEAM,
        sigmas_mm=(2.2, 9, 25, 60),
        build_ups_mm=(5, 8, 90, 200),
        attenuation_per_mm=0.004,
        profile=(-0.3, -0.1),
        profile_mm=145,
    )
    on_axis = [(side, depth, 0) for side in (30, 60, 100, 200, 300) for depth in (5, 10, 20, 50, 100, 200, 300)]
    across = [(side, 100, share * side) for side in (30, 100, 300) for share in (0.15, 0.3, 0.48, 0.52, 0.6, 0.8)]
    fields = OpenFields(np.zeros(53, bool), *np.array(on_axis + across, float).T, np.zeros(53))
    fields = fields._replace(dose=7 * open_field_gy_per_mu(true, fields))
    seen = fields.only(np.isin(fields.field_mm, [30, 100, 300]))
    assert np.abs(misfits(GENERIC_BEAM, fields)).max() > 0.2
    fitted = fit_beam(seen, GENERIC_BEAM)
    assert np.abs(misfits(fitted, fields, seen)).max() < 0.02
    inside = fields.only(fields.is_inside & (fields.depth_mm > 10) & (fields.depth_mm < 300) & (fields.field_mm < 300))
    assert in_phantom_gy(fitted, inside) == pytest.approx(open_field_gy_per_mu(fitted, inside), rel=0.005)


@pytest.mark.parametrize("gantry_deg", [0, 90, 180, 270])
def test_100_mu_give_1_gy_in_the_reference_field(gantry_deg):
    field = square_field(100, gantry_deg=gantry_deg, collimator_deg=35)
    assert CUBE.plan_gy([field], 0, np.zeros((1, 3))) == pytest.approx(1, rel=0.001)


def test_half_the_dose_is_left_at_the_edge_of_a_diverging_field():
    centre, edge = CUBE.plan_gy([square_field(100)], 0, np.array([[0, 0, -80.0], [54, 0, -80]]))
    assert edge / centre == pytest.approx(0.5, abs=0.03)


def test_the_depth_is_that_of_the_ray_through_a_slanted_surface():
    slope = 30 / (1000 - 20)
    upright, slanted = (CUBE.density.depths_mm(by_axis(np.array([[0, 30.0, 20]])), deg)[0] for deg in (0, 30))
    assert upright == pytest.approx(80 * np.hypot(1, slope), abs=0.1)
    source_mm = 1000 * np.array([0.5, 0, np.sqrt(0.75)])
    assert slanted == pytest.approx(np.linalg.norm(source_mm - [0, 30, 20]) * 80 / (source_mm[2] - 20), abs=0.3)


def test_one_shut_leaf_of_2_5_mm_casts_its_shadow_and_lets_its_transmission_through():
    field = square_field(60)
    left_mm = np.tile([-200.0, 200, -200], (2, 1))
    shaded = replace(field, left_mm=left_mm, right_mm=np.full((2, 3), 200.0), leaf_edges_mm=np.array([-99, 5, 7.5, 99]))
    points_mm = np.array([[0, 6.25, 0], [0, -6.25, 0]])
    strip_gy = CUBE.plan_gy([static_field([[-30, 30], [5, 7.5]])], 0, points_mm)
    lost_gy = CUBE.plan_gy([field], 0, points_mm) - CUBE.plan_gy([shaded], 0.1, points_mm)
    assert lost_gy == pytest.approx(0.9 * strip_gy, abs=2e-4) and lost_gy[0] > 0.2 > 10 * lost_gy[1]


def test_an_arc_is_the_sum_of_its_moments_as_static_fields():
    arc = modulated_arc(first_deg=-6, last_deg=6, points=4)
    places = (np.arange(24) + 0.5) / 8
    before = places.astype(int)

    def at(values):
        return [values[i] + (place - i) * (values[i + 1] - values[i]) for i, place in zip(before, places, strict=True)]

    moments = [
        replace(
            static_field(arc.jaws_mm[0], gantry_deg, arc.collimator_deg, mu / 8),
            left_mm=np.array([left_mm] * 2),
            right_mm=np.array([right_mm] * 2),
            leaf_edges_mm=arc.leaf_edges_mm,
        )
        for gantry_deg, left_mm, right_mm, mu in zip(
            at(arc.gantry_deg), at(arc.left_mm), at(arc.right_mm), np.diff(arc.mu)[before], strict=True
        )
    ]
    whole_gy, summed_gy = CUBE.plans_gy([[arc], moments], 0.015, POINTS_MM / 2)
    assert whole_gy == pytest.approx(summed_gy, abs=0.005 * whole_gy.max())


def test_the_operator_gives_the_plans_dose_and_its_adjoint_is_its_transpose():
    arc = modulated_arc(first_deg=20, last_deg=0)
    fields = arc_fields(arc, 0.015)
    fluence_mu = np.array([fields.mu(direction) for direction in range(len(fields.gantry_deg))])
    operator = DoseOperator(CUBE, POINTS_MM, fields.gantry_deg, arc.collimator_deg, FluenceGrid(*fields.grid))
    dose_gy = operator.dose_gy(fluence_mu)
    assert dose_gy == pytest.approx(CUBE.plan_gy([arc], 0.015, POINTS_MM), abs=0.01 * dose_gy.max())
    assert operator.at(np.array([7, 3])).dose_gy(fluence_mu) == pytest.approx(dose_gy[[7, 3]])
    by_dose = np.random.default_rng(1).normal(size=len(dose_gy))
    assert np.sum(operator.adjoint(by_dose) * fluence_mu, dtype=float) == pytest.approx(by_dose @ dose_gy, rel=1e-4)


def test_two_beamlets_are_near_those_of_the_cort_dataset(reference_data):
    case = read_folder(reference_data / "cort" / "prostate")
    body = read_structure(case.structure_files["BODY"], case.grid)
    points_mm = case.grid.positions_mm(body)
    water = DoseModel(GENERIC_BEAM, Density.from_voxels(points_mm, case.grid.room_step_mm))
    for gantry_deg in (16, 352):  # these files are named one degree past the angle at which their dose lies
        path = reference_data / "cort" / "one_beamlet" / f"Gantry{gantry_deg + 1}_Couch0_D.mat"
        real = read_dose(path, case.grid, 1).toarray()[body, 0]
        ours = water.plan_gy([static_field([[0, 10], [-10, 0]], gantry_deg, mu=1)], 0, points_mm[real > 0])
        assert np.linalg.norm(ours - real[real > 0]) < 0.1 * np.linalg.norm(real), gantry_deg


def test_gamma_is_that_of_a_tilted_plane_in_closed_form():
    axes_mm = [np.arange(-20.0, 21, step_mm) for step_mm in (2, 2.5, 4)]
    slope = np.array([0.3, -0.4, 0.5])
    cube_gy = np.stack(np.meshgrid(*axes_mm, indexing="ij"), axis=-1) @ slope
    points_mm = POINTS_MM / 7
    off_gy = np.linspace(-8, 8, len(points_mm))
    found = gamma(points_mm @ slope + off_gy, points_mm, cube_gy, axes_mm, tolerance_gy=2, distance_mm=3)
    exact = np.abs(off_gy) / np.hypot(2, 3 * np.linalg.norm(slope))
    assert found == pytest.approx(exact.clip(0, 2), abs=0.04) and (found >= exact.clip(0, 2) - 1e-9).all()
    assert pass_percent(found) == pytest.approx(100 * np.mean(exact <= 1), abs=1)
