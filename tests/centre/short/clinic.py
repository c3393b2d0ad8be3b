"""Small short forms with a one-organ model whose values a test can work out: NTCP = expit(-3 + dose / 10)."""

import math
from datetime import date

import tomli_w

from rtalloc.formats.sheets import csv_bytes
from tests.running import cli, run
from tests.tampering import failures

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


def record(case, *event, week=None):
    """Record an event, with the case's calendar moved on to `week`."""
    moved = ["--set", f"calendar.week={week}"] if week else []
    done = cli("record", case, *event, "--by", "Duty physicist", "--reason", "A reason", *moved)
    assert done.exit_code == 0, done.output


def sign(case, week=None):
    """Run the case and sign its result, which must verify. Return result.json."""
    moved = ["--set", f"calendar.week={week}"] if week else []
    result = run(case, case.parent, "--no-analysis", *moved)
    assert failures(case.parent / "out") == ""
    record(case, "sign", f"result={case.parent / 'out'}", week=week)
    return result
