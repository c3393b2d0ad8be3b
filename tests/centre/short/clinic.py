"""Small weekly cases with a one-organ model whose values a test can work out: NTCP = expit(-3 + dose / 10)."""

import csv
import math
from datetime import date

import tomli_w

from rtalloc.formats.sheets import csv_bytes

MODEL = {"name": "risk_2", "title": "Risk", "source": "Made up", "grade": 2, "threshold_points": 10}
FORMULA = {"logistic": [{"intercept": -3, "dose": {"organ": 0.1}}]}


def risk(photon_gy, proton_gy, protons, fractions):
    return 1 / (1 + math.exp(3 - (protons * proton_gy + (fractions - protons) * photon_gy) / fractions / 10))


def patient(name, photon_gy=30, proton_gy=20, **columns):
    course = {"id": name, "start_date": "2027-01-11", "fractions": 5, "delivered_proton": 0}
    return course | {"photon_organ_gy": photon_gy, "proton_organ_gy": proton_gy} | columns


def write_case(folder, patients, /, calendar=None, formula=FORMULA, **keys):
    folder.mkdir(parents=True, exist_ok=True)
    header = list(dict.fromkeys(column for row in patients for column in row))
    (folder / "roster.csv").write_bytes(csv_bytes(header, [[row.get(key, "") for key in header] for row in patients]))
    (folder / "model.toml").write_text(tomli_w.dumps(MODEL | formula), encoding="utf-8")
    case = {"kind": "proton-ntcp", "roster": "roster.csv", "models": ["model.toml"], "endpoints": {"risk_2": 1}}
    case |= {"calendar": {"week": date(2027, 1, 11), "slots_per_day": 1} | (calendar or {})} | keys
    (folder / "case.toml").write_text(tomli_w.dumps(case), encoding="utf-8")
    return folder / "case.toml"


def days(result):
    """Each patient's proton days, as days of the month."""
    return {share["name"]: [int(day[-2:]) for day in share["detail"]["proton_dates"]] for share in result["allocation"]}


def read_roster(folder):
    rows = csv.DictReader((folder / "roster.csv").read_text("utf-8-sig").splitlines())
    return {row["id"]: row for row in rows}


def record(folder, **weeks):
    """A sheet of deliveries, with a mark for each day from Monday the 11th."""
    words = {"P": "proton", "x": "Photons", "-": "missed"}
    marks = [(name, 11 + i, mark) for name, own in weeks.items() for i, mark in enumerate(own) if mark != " "]
    rows = [f"{name};2027-01-{day};{words[mark]}" for name, day, mark in marks]
    (folder / "record.csv").write_text("\n".join(["ID;Date;Modality", *rows]), encoding="utf-8")
    return folder / "record.csv"
