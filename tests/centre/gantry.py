"""A centre small enough to work out on paper, and the commands that a user runs on it."""

import csv
import math
from datetime import date, timedelta

import tomlkit

from rtalloc.centre.recording import actions
from rtalloc.core.load import Options
from rtalloc.core.results import verify
from rtalloc.core.run import run_case

MONDAY = date(2027, 3, 8)
MODEL = 'name = "lungs"\ntitle = "Lung"\nsource = "Made up."\n[[logistic]]\nintercept = -1\ndose = { lungs = 0.04 }\n'
DIAGNOSES = {
    "mixed": {"uses": {"gantry_min": 20}, "endpoints": {"lungs": 1.0}},
    "whole": {"uses": {"gantry_min": 30}, "endpoints": {"lungs": 1.0}, "course": "whole"},
    "child": {"uses": {"gantry_min": 20, "anaesthesia": 1}, "course": "proton-only"},
}


def day(offset):
    """Calendar days after the first Monday."""
    return MONDAY + timedelta(days=offset)


def ntcp(dose_gy):
    return 1 / (1 + math.exp(1 - 0.04 * dose_gy))


def patient(name, diagnosis="mixed", doses_gy=(20, 10), start=0, fractions=10, **columns):
    doses = dict(zip(("photon_lungs_gy", "proton_lungs_gy"), doses_gy, strict=True)) if diagnosis != "child" else {}
    return {"id": name, "diagnosis": diagnosis, "start_date": day(start), "fractions": fractions} | doses | columns


class Gantry:
    """Edit `case` and `rows`: every command writes them first."""

    def __init__(self, folder, rows, minutes=40, **keys):
        self.folder, self.file, self.rows = folder, folder / "case.toml", rows
        self.calendar = {"today": MONDAY, "opens_at": "08:00"} | keys.pop("calendar", {})
        self.case = {"kind": "centre", "roster": "roster.csv", "models": ["lungs.toml"], "calendar": self.calendar}
        self.case |= {"resources": {"gantry_min": {"per_day": minutes}, "anaesthesia": {"per_day": 2}}}
        self.case |= {"diagnoses": DIAGNOSES | keys.pop("diagnoses", {})} | keys
        if not rows:
            del self.case["roster"]
        folder.mkdir(exist_ok=True)
        (folder / "lungs.toml").write_text(MODEL, encoding="utf-8")

    def write(self):
        self.file.write_text(tomlkit.dumps(self.case), encoding="utf-8")
        if not self.rows:
            return self.file
        with (self.folder / "roster.csv").open("w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for row in self.rows for key in row)))
            writer.writeheader()
            writer.writerows(self.rows)
        return self.file

    def on(self, offset):
        self.calendar["today"] = day(offset)
        return self

    def run(self, analyse=False, out=None, **options):
        return run_case(self.write(), out and self.folder / out, Options(analyse=analyse, **options))

    def record(self, event, /, **keys):
        return actions.record(self.write(), event, keys, "A. Physicist", "A reason", Options())[0]

    def notices(self, event, /, **keys):
        """Record, and return what was said."""
        return " ".join(actions.record(self.write(), event, keys, "A. Physicist", "A reason", Options())[1].notices)

    def log(self):
        return actions.log_document(actions.log(self.write(), Options()))["events"]

    def what_if(self, event, /, **keys):
        return actions.what_if(self.write(), event, keys, Options())[1]

    def sign(self):
        run = self.run(out="out")
        self.record("sign", result=self.folder / "out")
        return run

    def failures(self, out="out"):
        return [f"{each.subject}: {each.detail}" for each in verify(self.folder / out) if each.status == "failed"]


def amounts(run):
    return {share.name: share.amount for share in run.saved.result.allocation}


def details(run):
    return {share.name: share.detail | {"value": share.value} for share in run.saved.result.allocation}


def broken(run):
    """Each broken promise's lost fractions and causes, by patient."""
    return {
        each["name"]: (
            each["lost_proton"],
            [(cause["type"], cause["event"] or cause["patient"]) for cause in each["causes"]],
        )
        for each in run.saved.result.analysis["broken_promises"]
    }


def concerns(run):
    return [concern.text for concern in run.report.concerns]
