"""Synthetic liver patients: organs made of ellipsoids, a round tumour, and a photon and a proton plan from formulas.

The doses have the look of real ones (a photon bath, a proton beam that stops) but come from no dose engine.
Coordinates are DICOM's, in mm: x to the patient's left, y to the back, z to the head.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtalloc.formats.dicom.write import dose_dataset, mask_loops, plan_dataset, save, structure_dataset
from rtalloc.formats.files import write_atomic

SPACING_MM = 5.0
X_MM, Y_MM, Z_MM = (np.arange(-half, half + 1, SPACING_MM) for half in (165, 115, 90))
Z, Y, X = np.meshgrid(Z_MM, Y_MM, X_MM, indexing="ij", sparse=True)
BODY_MM = (160, 110)  # half its width and depth
PRESCRIPTION_GY = 60.0
FRACTIONS = 15
PROTON_RBE = 1.1

# Where tumours are centred, in turn, and their proton beams' gantry angles.
SITES = (
    ((-85, 5, 15), (270, 215)),  # right lobe, clear of other organs
    ((-5, -35, 10), (300, 355)),  # left lobe, beside the stomach
    ((-60, -10, 35), (270, 330)),  # dome
    ((-50, -10, -20), (280, 220)),  # low, above the duodenum
    ((-50, 30, 15), (200, 260)),  # at the back, near the cord
)


@dataclass(frozen=True)
class LiverPatient:
    """On the grid [z, y, x]: each structure's level, positive inside, and both course doses, RBE-weighted."""

    levels: dict[str, np.ndarray]
    photon_gy: np.ndarray
    proton_gy: np.ndarray


def liver_patient(number: int) -> LiverPatient:
    """The same patient for the same number. Site, tumour size, liver size and proton margin vary."""
    rng = np.random.default_rng(number)
    site_mm, proton_angles_deg = SITES[number % len(SITES)]
    centre_mm = site_mm + rng.uniform(-7, 7, 3)
    radius_mm = rng.uniform(23, 44)
    tumour = _ellipsoid(centre_mm, np.full(3, radius_mm))
    levels = _structures(tumour, liver_scale=rng.uniform(0.85, 1.05))
    proton_field_mm = radius_mm + rng.uniform(6, 14)
    photon_beams = [_photon_beam(centre_mm, radius_mm + 11, angle_deg) for angle_deg in np.linspace(170, 410, 7)]
    proton_beams = [_proton_beam(centre_mm, proton_field_mm, angle_deg) for angle_deg in proton_angles_deg]
    return LiverPatient(levels, _course_gy(photon_beams, levels), _course_gy(proton_beams, levels))


def _structures(tumour: np.ndarray, liver_scale: float) -> dict[str, np.ndarray]:
    """Each structure's level [z, y, x], positive inside."""
    right_lobe = _ellipsoid((-68, 0, 5), liver_scale * np.array([68, 70, 68]))
    left_lobe = _ellipsoid((-5, -42, 20), (55, 30, 35))
    liver = np.maximum(np.maximum(right_lobe, left_lobe), tumour + 3)
    return {
        "Body": 100 * (1 - np.hypot(X / BODY_MM[0], Y / BODY_MM[1])) + 0 * Z,
        "Liver": liver,
        "GTV": tumour,
        "Stomach": np.minimum(_ellipsoid((68, -20, 0), (42, 38, 50)), -liver - 4),
        "Duodenum": np.minimum(_ellipsoid((-8, -5, -62), (42, 14, 16)), -liver - 4),
        "SpinalCord": 7 - np.hypot(X, Y - 65) + 0 * Z,
    }


def _course_gy(beams: list[np.ndarray], levels: dict[str, np.ndarray]) -> np.ndarray:
    """The beams' sum [z, y, x] within the body, scaled so that the tumour's mean is the prescription."""
    dose = np.sum(beams, axis=0)
    in_body = levels["Body"] > 0
    return PRESCRIPTION_GY * in_body * dose / dose[levels["GTV"] > 0].mean()


def write_dicom(folder: Path, number: int) -> None:
    """Write a structure set, two plans and two doses. Every other proton dose is PHYSICAL, as exports vary."""
    patient = liver_patient(number)
    patient_id = f"SYNTHETIC-{number:03}"
    loops = {name: mask_loops(level, X_MM, Y_MM, Z_MM) for name, level in patient.levels.items()}
    structures = structure_dataset(patient_id, loops)
    save(structures, folder / "RS.dcm")
    doses = {"photon": (patient.photon_gy, "PHYSICAL"), "proton": (patient.proton_gy, "EFFECTIVE")}
    if number % 2:
        doses["proton"] = patient.proton_gy / PROTON_RBE, "PHYSICAL"
    for modality, (dose_gy, dose_type) in doses.items():
        plan = plan_dataset(patient_id, f"Synthetic {modality}", modality.upper(), FRACTIONS, structures)
        save(plan, folder / f"RP.{modality}.dcm")
        save(dose_dataset(plan, dose_gy, X_MM, Y_MM, Z_MM, dose_type=dose_type), folder / f"RD.{modality}.dcm")


def write_voxel_table(folder: Path, number: int, bin_gy: float = 8.0) -> None:
    """Write voxels.csv, with a row for the mean of the voxels in each bin of both doses."""
    patient = liver_patient(number)
    masks = {name: patient.levels[name] > 0 for name in ("GTV", "Stomach", "Duodenum", "SpinalCord")}
    masks["Liver - GTV"] = (patient.levels["Liver"] > 0) & ~masks["GTV"]
    lines = ["structure,volume_cc,photon_gy,proton_gy"]
    for name, mask in masks.items():
        doses = np.column_stack([patient.photon_gy[mask], patient.proton_gy[mask]])
        _, bins, counts = np.unique(doses // bin_gy, axis=0, return_inverse=True, return_counts=True)
        for index, count in enumerate(counts):
            photon_gy, proton_gy = doses[bins.ravel() == index].mean(axis=0)
            lines.append(f"{name},{count * SPACING_MM**3 / 1000},{photon_gy:.2f},{proton_gy:.2f}")
    write_atomic(folder / "voxels.csv", "\n".join(lines) + "\n")


def _ellipsoid(centre_mm: np.typing.ArrayLike, radii_mm: np.typing.ArrayLike) -> np.ndarray:
    """Roughly the depth inside [z, y, x], in mm."""
    x, y, z = np.asarray(centre_mm)
    a, b, c = np.asarray(radii_mm)
    return min(a, b, c) * (1 - np.sqrt(((X - x) / a) ** 2 + ((Y - y) / b) ** 2 + ((Z - z) / c) ** 2))


def _edge(inside: np.ndarray) -> np.ndarray:
    """A penumbra: the logistic function of the depth inside a field, in units of its width."""
    return 1 / (1 + np.exp(-inside))


def _beam_axes(centre_mm: np.ndarray, gantry_deg: float) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's distance past the tumour's centre along a beam, and from its axis. Both [z, y, x], in mm."""
    sine, cosine = np.sin(np.radians(gantry_deg)), np.cos(np.radians(gantry_deg))
    x, y, z = X - centre_mm[0], Y - centre_mm[1], Z - centre_mm[2]
    along_mm = y * cosine - x * sine
    across_mm = np.sqrt((x * cosine + y * sine) ** 2 + z**2)
    return along_mm, across_mm


def _photon_beam(centre_mm: np.ndarray, field_mm: float, gantry_deg: float) -> np.ndarray:
    """The dose [z, y, x] of a round field of radius `field_mm`, about 1 in the tumour."""
    along_mm, across_mm = _beam_axes(centre_mm, gantry_deg)
    scatter = 0.09 * np.exp(-across_mm / 70)
    return np.exp(-0.004 * along_mm) * (_edge((field_mm - across_mm) / 2.5) + scatter)


def _proton_beam(centre_mm: np.ndarray, field_mm: float, gantry_deg: float) -> np.ndarray:
    """The dose [z, y, x] of a peak that is spread over a ball of radius `field_mm`, about 1 in the tumour."""
    along_mm, across_mm = _beam_axes(centre_mm, gantry_deg)
    half_peak_mm = np.sqrt(np.maximum(field_mm**2 - across_mm**2, 0))
    plateau = 0.45 + 0.55 * np.exp(np.minimum(along_mm + half_peak_mm, 0) / 20)
    return plateau * _edge((half_peak_mm - along_mm) / 2) * _edge((field_mm - across_mm) / 3)
