"""A made-up head and neck roster: plausible organ doses, with no real patient behind them."""

from datetime import date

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
    rows = []
    for number, offset in enumerate(np.sort(rng.integers(-25, 10, patients)), 1):
        primary = rng.random() < 0.75
        sparing = rng.uniform(0.62, 1.02)
        photon = np.minimum(np.array([*PHOTON_MEANS_GY.values()]) * rng.lognormal(0, 0.2, len(PHOTON_MEANS_GY)), 68)
        proton = np.minimum(photon * sparing * rng.lognormal(0, 0.08, len(photon)), 70)
        delivered = int(max(0, -offset) * rng.uniform(0.4, 0.9)) if sparing < 0.72 else 0
        course = [f"H{number:02}", np.busday_offset(week, offset).item(), 35 if primary else 33, delivered, "", ""]
        traits = [
            "primary" if primary else "postoperative",
            rng.choice(["oral cavity", "pharynx", "larynx"], p=[0.25, 0.5, 0.25]),
            rng.choice(["none", "mild", "moderate"], p=[0.5, 0.4, 0.1]),
            rng.choice([0, 1, 2, 3], p=[0.5, 0.25, 0.15, 0.1]),
        ]
        rows.append([*course, *traits, *photon.round(1), *proton.round(1)])
    doses = [f"{plan}_{organ}_gy" for plan in ("photon", "proton") for organ in PHOTON_MEANS_GY]
    return csv_bytes([*COURSE, *TRAITS, *doses], rows)
