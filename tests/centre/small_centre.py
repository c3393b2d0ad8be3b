"""A centre to work out on paper: three places a day for a child and three lung patients, who gain in this order."""

import csv
import re

HOSTILE = "<img src=x onerror=alert(1)>\"'&{{7*7}}/../%2F?#Ł"
FIRST, SECOND, THIRD, CHILD = "0004", HOSTILE, "0007", "0009"
CASE = """kind = "centre"
roster = "roster.csv"
models = ["lungs.toml"]
[calendar]
today = 2027-03-08
opens_at = "08:00"
[resources]
gantry_min = { per_day = 60 }
[diagnoses.lung]
uses = { gantry_min = 20 }
endpoints = { lungs = 1.0 }
course = "mixed"
[diagnoses.child]
uses = { gantry_min = 20 }
course = "proton-only"
[deliveries]
columns = { id = "Patient Id", date = "Treatment Date", modality = "Machine" }
proton = ["G1"]
photon = ["Linac"]
"""
MODEL = """name = "lungs"
title = "Lung complication"
source = "Made up, for tests."
[[logistic]]
intercept = -3.2
dose = { lungs = 0.1 }
"""
HEADER = ["id", "diagnosis", "start_date", "fractions", "photon_lungs_gy", "proton_lungs_gy"]


def write_rows(path, rows):
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)
    return path


def write_centre(folder):
    """Every course has the ten weekdays from Monday 2027-03-08."""
    doses_gy = {FIRST: (20, 8), SECOND: (16, 10), THIRD: (10, 9)}
    rows = [[name, "lung", "2027-03-08", 10, *doses] for name, doses in doses_gy.items()]
    write_rows(folder / "roster.csv", [HEADER, *rows, [CHILD, "child", "2027-03-08", 10, "", ""]])
    (folder / "lungs.toml").write_text(MODEL, encoding="utf-8")
    (folder / "case.toml").write_text(CASE, encoding="utf-8")
    return folder / "case.toml"


def set_today(case, day):
    case.write_text(re.sub(r"today = .*", f"today = {day}", case.read_text(encoding="utf-8")), encoding="utf-8")


def write_export(folder, *rows):
    return write_rows(folder / "export.csv", [["Patient Id", "Treatment Date", "Machine"], *rows])
