"""A made-up roster of a whole centre: head and neck, breast, lung and children, with no real patient behind them."""

from datetime import date
from typing import Any

import numpy as np

from rtalloc.centre.sample.head_neck import PHOTON_MEANS_GY
from rtalloc.formats.sheets import csv_bytes

CHILDREN_IN = 15  # one patient in so many
FRACTIONS = {"head_neck": 35, "breast": 15, "lung": 25, "child": 28}
ADULTS = ("head_neck", "breast", "lung")
START_DAYS = 20
Columns = dict[str, Any]


def roster_csv(patients: int, today: date, seed: int = 0) -> bytes:
    """Courses start over the four weeks from today."""
    rng = np.random.default_rng(seed)
    start_offsets = np.sort(np.maximum(rng.integers(-5, START_DAYS, patients), 0))
    diagnoses = rng.permutation([_diagnosis(index) for index in range(patients)]).tolist()
    rows = []
    for number, (diagnosis, offset) in enumerate(zip(diagnoses, start_offsets, strict=True), 1):
        row: Columns = {
            "id": f"P{number:03}",
            "diagnosis": diagnosis,
            "start_date": np.busday_offset(today, offset, "forward").item(),
            "fractions": FRACTIONS[diagnosis],
        }
        if diagnosis in _MODEL_INPUTS:
            row |= _MODEL_INPUTS[diagnosis](rng)
        rows.append(row)
    header = list(dict.fromkeys(column for row in rows for column in row))
    return csv_bytes(header, [[row.get(column, "") for column in header] for row in rows])


def _diagnosis(index: int) -> str:
    return "child" if (index + 1) % CHILDREN_IN == 0 else ADULTS[index % len(ADULTS)]


def _head_neck(rng: np.random.Generator) -> Columns:
    photon_gy = {organ: min(mean_gy * rng.lognormal(0, 0.2), 68) for organ, mean_gy in PHOTON_MEANS_GY.items()}
    proton_share = rng.uniform(0.6, 0.95)
    traits = {
        "setting": "primary",
        "site": rng.choice(["oral cavity", "pharynx", "larynx"]),
        "baseline_xerostomia": rng.choice(["none", "mild", "moderate"], p=[0.5, 0.4, 0.1]),
        "baseline_dysphagia": rng.choice([0, 1, 2], p=[0.5, 0.3, 0.2]),
    }
    return traits | _doses(photon_gy, proton_share, rng)


def _breast(rng: np.random.Generator) -> Columns:
    photon_gy = {"heart": rng.uniform(2, 8)}
    proton_share = rng.uniform(0.1, 0.25)
    traits = {"baseline_coronary_risk": round(rng.uniform(0.04, 0.14), 3)}
    return traits | _doses(photon_gy, proton_share, rng)


def _lung(rng: np.random.Generator) -> Columns:
    photon_gy = {"lungs_minus_gtv_corrected": rng.uniform(8, 20)}
    proton_share = rng.uniform(0.55, 0.9)
    traits = {
        "smoker": rng.choice(["never", "former", "current"]),
        "lobe": rng.choice(["upper", "lower"]),
        "lung_comorbidity": rng.choice(["no", "yes"]),
        "age_over_63": rng.choice(["no", "yes"]),
        "sequential_chemotherapy": rng.choice(["no", "yes"]),
    }
    return traits | _doses(photon_gy, proton_share, rng)


def _doses(photon_gy: dict[str, float], proton_share: float, rng: np.random.Generator) -> Columns:
    """Each organ's proton dose is about `proton_share` of its photon dose."""
    columns = {f"photon_{organ}_gy": round(dose_gy, 1) for organ, dose_gy in photon_gy.items()}
    for organ, dose_gy in photon_gy.items():
        columns[f"proton_{organ}_gy"] = round(dose_gy * proton_share * rng.lognormal(0, 0.05), 1)
    return columns


_MODEL_INPUTS = {"head_neck": _head_neck, "breast": _breast, "lung": _lung}  # a child has no NTCP model
