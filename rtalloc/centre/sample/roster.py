"""A made-up roster of a whole centre: head and neck, breast, lung and children, with no real patient behind them."""

from datetime import date
from typing import Any

import numpy as np

from rtalloc.centre.sample.head_neck import PHOTON_MEANS_GY
from rtalloc.formats.sheets import csv_bytes

CHILDREN_IN = 15  # one patient in so many
FRACTIONS = {"head_neck": 35, "breast": 15, "lung": 25, "child": 28}
START_DAYS = 20


def roster_csv(patients: int, today: date, seed: int = 0) -> bytes:
    """Courses start over the four weeks from today."""
    rng, adults = np.random.default_rng(seed), list(FRACTIONS)[:-1]
    diagnoses = [
        "child" if number % CHILDREN_IN == CHILDREN_IN - 1 else adults[number % 3] for number in range(patients)
    ]
    offsets = np.sort(np.maximum(rng.integers(-5, START_DAYS, patients), 0))
    rows: list[dict[str, Any]] = [
        {"id": f"P{number:03}", "diagnosis": each, "start_date": np.busday_offset(today, offset, "forward").item()}
        | {"fractions": FRACTIONS[each]}
        | _inputs(each, rng)
        for number, (each, offset) in enumerate(zip(rng.permutation(diagnoses).tolist(), offsets, strict=True), 1)
    ]
    header = list(dict.fromkeys(key for row in rows for key in row))
    return csv_bytes(header, [[row.get(key, "") for key in header] for row in rows])


def _inputs(diagnosis: str, rng: np.random.Generator) -> dict[str, Any]:
    traits: dict[str, Any]
    if diagnosis == "head_neck":
        photon_gy = {organ: min(mean * rng.lognormal(0, 0.2), 68) for organ, mean in PHOTON_MEANS_GY.items()}
        sparing = rng.uniform(0.6, 0.95)
        traits = {
            "setting": "primary",
            "site": rng.choice(["oral cavity", "pharynx", "larynx"]),
            "baseline_xerostomia": rng.choice(["none", "mild", "moderate"], p=[0.5, 0.4, 0.1]),
            "baseline_dysphagia": rng.choice([0, 1, 2], p=[0.5, 0.3, 0.2]),
        }
    elif diagnosis == "breast":
        photon_gy, sparing = {"heart": rng.uniform(2, 8)}, rng.uniform(0.1, 0.25)
        traits = {"baseline_coronary_risk": round(rng.uniform(0.04, 0.14), 3)}
    elif diagnosis == "lung":
        photon_gy, sparing = {"lungs_minus_gtv_corrected": rng.uniform(8, 20)}, rng.uniform(0.55, 0.9)
        traits = {"smoker": rng.choice(["never", "former", "current"]), "lobe": rng.choice(["upper", "lower"])}
        traits |= {
            key: rng.choice(["no", "yes"]) for key in ("lung_comorbidity", "age_over_63", "sequential_chemotherapy")
        }
    else:
        return {}
    proton_gy = {organ: dose * sparing * rng.lognormal(0, 0.05) for organ, dose in photon_gy.items()}
    plans = {"photon": photon_gy, "proton": proton_gy}
    return traits | {f"{plan}_{organ}_gy": round(dose, 1) for plan, own in plans.items() for organ, dose in own.items()}
