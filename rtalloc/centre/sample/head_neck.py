"""A made-up head and neck roster: plausible organ doses, with no real patient behind them."""

from datetime import date
from typing import Any

import numpy as np

from rtalloc.formats.sheets import csv_bytes

PHOTON_MEANS_GY = {
    "parotid_l": 27,
    "parotid_r": 24,
    "submandibulars": 49,
    "oral_cavity": 40,
    "pcm_sup": 49,
    "pcm_mid": 51,
    "pcm_inf": 34,
}
COURSE = ["id", "start_date", "fractions", "delivered_proton", "min_proton", "max_proton"]
TRAITS = ["setting", "site", "baseline_xerostomia", "baseline_dysphagia"]


def roster_csv(patients: int, week: date, seed: int = 0) -> bytes:
    """Courses start from five weeks before the planned Monday to two weeks after it."""
    rng = np.random.default_rng(seed)
    start_offsets = np.sort(rng.integers(-25, 10, patients))
    rows = [_row(f"H{number:02}", week, offset, rng) for number, offset in enumerate(start_offsets, 1)]
    doses = [f"{plan}_{organ}_gy" for plan in ("photon", "proton") for organ in PHOTON_MEANS_GY]
    return csv_bytes([*COURSE, *TRAITS, *doses], rows)


def _row(name: str, week: date, start_offset: int, rng: np.random.Generator) -> list[Any]:
    """The course starts `start_offset` weekdays after the planned Monday."""
    is_primary = rng.random() < 0.75
    proton_share = rng.uniform(0.62, 1.02)  # of the photon dose
    means_gy = np.array(list(PHOTON_MEANS_GY.values()))
    photon_gy = np.minimum(means_gy * rng.lognormal(0, 0.2, len(means_gy)), 68)
    proton_gy = np.minimum(photon_gy * proton_share * rng.lognormal(0, 0.08, len(means_gy)), 70)
    delivered_proton = 0
    if proton_share < 0.72:  # those who gain most have had protons on some of their past days
        delivered_proton = int(max(0, -start_offset) * rng.uniform(0.4, 0.9))
    start = np.busday_offset(week, start_offset).item()
    course = [name, start, 35 if is_primary else 33, delivered_proton, "", ""]
    traits = [
        "primary" if is_primary else "postoperative",
        rng.choice(["oral cavity", "pharynx", "larynx"], p=[0.25, 0.5, 0.25]),
        rng.choice(["none", "mild", "moderate"], p=[0.5, 0.4, 0.1]),
        rng.choice([0, 1, 2, 3], p=[0.5, 0.25, 0.15, 0.1]),
    ]
    return [*course, *traits, *photon_gy.round(1), *proton_gy.round(1)]
