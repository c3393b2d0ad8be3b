"""pyRadPlan's half of bench_dose.py. It runs in an environment that has pyRadPlan, and needs no rtalloc.

    python dose_peer.py OUT.npz

It gives a step-and-shoot plan to pyRadPlan's TG119 phantom, and saves the CT, the body, the plan and its dose.
"""

import sys
import time

import numpy as np
import SimpleITK as sitk
from pyRadPlan import PhotonPlan, calc_dose_forward, generate_stf, load_tg119, validate_cst, validate_ct
from pyRadPlan.cst import create_voi

GANTRY_DEG = np.arange(0.0, 360, 40)
BIXEL_MM = 5.0
SEGMENTS = 6  # in each beam
HALF_BIXELS = 16  # on each side of the middle one
OPEN_FIELD_MM = 105.0


def plan_of(gantry_deg, voxel_mm, **geometry):
    plan = PhotonPlan(machine="Generic")
    angles = {"gantry_angles": list(gantry_deg), "couch_angles": [0.0] * len(gantry_deg)}
    plan.prop_stf = angles | {"bixel_width": BIXEL_MM} | geometry
    plan.prop_dose_calc = {"dose_grid": {"resolution": dict(zip("xyz", voxel_mm, strict=True))}}
    return plan


def timed_dose(ct, structures, steering, plan, weights):
    began = time.process_time()
    result = calc_dose_forward(ct, structures, steering, plan, weights)
    return sitk.GetArrayFromImage(result["physical_dose"].values), time.process_time() - began


def bixels_of(beam):
    """Return each ray's row and column. Leaves travel along the columns."""
    x_mm, _, z_mm = np.array([ray.ray_pos_bev for ray in beam.rays]).T
    return np.rint(np.array([z_mm, x_mm]) / BIXEL_MM).astype(int) + HALF_BIXELS


def apertures(rows, columns, random):
    """Return the edge at which each leaf stands, as [segment, bank, row], inside the beam's rays."""
    tips = np.full((SEGMENTS, 2, 2 * HALF_BIXELS + 1), HALF_BIXELS)
    for segment in range(SEGMENTS):
        middle, width = random.uniform(0.1, 0.9), random.uniform(0.25, 0.7)
        for row in np.unique(rows):
            own = np.sort(columns[rows == row])
            run = max(np.split(own, np.flatnonzero(np.diff(own) > 1) + 1), key=len)
            middle = np.clip(middle + random.normal(0, 0.1), 0.1, 0.9)
            tips[segment, :, row] = run[0] + np.rint(len(run) * np.clip([middle - width / 2, middle + width / 2], 0, 1))
    return tips


def open_field_dose():
    """Return the dose of unit weights at the isocentre, 100 mm deep in water."""
    z_mm, y_mm, x_mm = np.meshgrid(*[np.arange(-120.0, 121, 4)] * 3, indexing="ij")
    y_mm = y_mm - 2

    def image(values):
        cube = sitk.GetImageFromArray(values)
        cube.SetSpacing((4, 4, 4))
        cube.SetOrigin((-120, -122, -120))
        return cube

    is_water = y_mm > -100
    is_target = (np.maximum(np.abs(x_mm), np.abs(z_mm)) < 60) & (np.abs(y_mm) < 5)
    ct = validate_ct(cube_hu=image(np.where(is_water, 0.0, -1000.0)))
    volumes = [
        create_voi(name=name, voi_type=kind, ct_image=ct, mask=image(mask.astype(np.uint8)))
        for name, kind, mask in (("Target", "TARGET", is_target), ("Body", "OAR", is_water))
    ]
    structures = validate_cst({"vois": volumes, "ct_image": ct}, ct=ct)
    plan = plan_of([0.0], (4, 4, 4), iso_center=np.zeros((1, 3)))
    steering = generate_stf(ct, structures, plan)
    is_open = np.abs(bixels_of(steering.beams[0]) - HALF_BIXELS).max(axis=0) < OPEN_FIELD_MM / 2 / BIXEL_MM
    dose, _ = timed_dose(ct, structures, steering, plan, is_open.astype(float))
    return dose[(np.maximum(np.abs(x_mm), np.abs(z_mm)) < 13) & (np.abs(y_mm) < 3)].mean()


def main():
    unit_dose = open_field_dose()
    ct, structures = load_tg119()
    plan = plan_of(GANTRY_DEG, ct.cube_hu.GetSpacing())
    steering = generate_stf(ct, structures, plan)
    random = np.random.default_rng(0)
    segment_mu = random.uniform(5, 20, (len(GANTRY_DEG), SEGMENTS)).round(1)
    tips = []
    weights = []
    for beam, mu in zip(steering.beams, segment_mu, strict=True):
        rows, columns = bixels_of(beam)
        tips.append(apertures(rows, columns, random))
        weights.append(mu @ ((tips[-1][:, 0, rows] <= columns) & (columns < tips[-1][:, 1, rows])))
    dose, cpu_s = timed_dose(ct, structures, steering, plan, np.concatenate(weights))
    np.savez_compressed(
        sys.argv[1],
        hounsfield=sitk.GetArrayFromImage(ct.cube_hu),
        body=np.any([sitk.GetArrayFromImage(volume.mask) for volume in structures.vois], axis=0),
        origin_mm=ct.cube_hu.GetOrigin(),
        voxel_mm=ct.cube_hu.GetSpacing(),
        isocentre_mm=steering.beams[0].iso_center,
        gantry_deg=GANTRY_DEG,
        edges_mm=(np.arange(2 * HALF_BIXELS + 2) - HALF_BIXELS - 0.5) * BIXEL_MM,
        tips=tips,
        segment_mu=segment_mu,
        open_field_mm=OPEN_FIELD_MM,
        open_field_mu=dose / unit_dose,  # each voxel's dose, as the MU that give it in the open field
        cpu_s=cpu_s,
    )


if __name__ == "__main__":
    main()
