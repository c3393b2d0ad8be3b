"""Random events, mixed with edits of the roster and the case, against a ledger that the test keeps itself."""

import random
import shutil

import pytest

from rtalloc import InputError
from rtalloc.centre.records.result import CentreEvidence
from tests.centre.gantry import Gantry, day, details, patient

STEPS = 16
COMPARED = ("delivered_proton", "delivered_photon", "unconfirmed_dates", "promised_proton")


class Centre:
    def __init__(self, folder, seed):
        self.rng = random.Random(seed)
        rows = [
            self.newcomer(name, 0, kind)
            for name, kind in zip("ABCK", ["mixed", "whole", "mixed", "child"], strict=True)
        ]
        self.gantry = Gantry(folder, rows, minutes=70)
        self.today = 0
        self.given = set()  # (name, day, modality)
        self.prescribed = {row["id"]: row["fractions"] for row in rows}
        self.withdrawn = set()

    def newcomer(self, name, today, kind="mixed"):
        rng = self.rng
        return patient(
            name, kind, (rng.randint(15, 30), rng.randint(2, 12)), today + rng.randrange(3), rng.randint(4, 8)
        )

    def random_event(self):
        rng = self.rng
        name = rng.choice(sorted(self.prescribed))
        soon = day(self.today + rng.randrange(-1, 5))
        lately = day(self.today - rng.randrange(2))
        delivered = "delivered", {"id": name, "date": lately, "modality": rng.choice(["proton", "proton", "missed"])}
        return rng.choice(
            [
                *[delivered] * 4,
                ("capacity", {"date": soon, "gantry_min": rng.choice([0, 30, "+20", "+40"])}),
                ("capacity", {"date": soon, "down": "true"}),
                ("refer", self.newcomer(f"N{len(self.prescribed)}", self.today)),
                ("amend", {"id": name, "fractions": rng.randint(2, 9)}),
                ("amend", {"id": name, "start_date": soon}),
                ("amend", {"id": name, "gantry_min": rng.choice([10, 30])}),
                ("decision", {"id": name, "max_proton": rng.randrange(4)}),
                ("extra", {"id": name, "date": day(self.today + rng.randrange(6))}),
                ("withdraw", {"id": name, "date": soon}),
            ]
        )

    def record(self):
        """Also undo the event in a copy, at once or a day later, which must give the book without it."""
        event, keys = self.random_event()
        without = self.copy("without")
        try:
            number = self.gantry.record(event, **keys)
        except InputError:
            return
        undone = self.copy("undone")
        for gantry in (without, undone):
            gantry.on(self.today + 1).record("capacity", date=day(70), gantry_min=70)
        undone.record("undo", event=number)
        assert book_of(undone) == book_of(without), (event, keys)
        if event == "delivered" and keys["modality"] != "missed":
            self.given.add((keys["id"], keys["date"], keys["modality"]))
        if "fractions" in keys:
            self.prescribed[keys["id"]] = keys["fractions"]
        if event == "withdraw":
            self.withdrawn.add(keys["id"])

    def copy(self, name):
        folder = self.gantry.folder.with_name(name)
        shutil.rmtree(folder, ignore_errors=True)
        self.gantry.write()
        shutil.copytree(self.gantry.folder, folder, ignore=shutil.ignore_patterns("out", "*.signed"))
        copy = Gantry(folder, self.gantry.rows)
        copy.calendar = dict(self.gantry.calendar)
        copy.case = self.gantry.case | {"calendar": copy.calendar}
        return copy

    def edit(self):
        """An edit that is refused is put back."""
        rng = self.rng
        gantry = self.gantry
        rows = [dict(row) for row in gantry.rows]
        row = rng.choice(gantry.rows)
        name = row["id"]
        fractions = row["fractions"]
        rng.choice(
            [
                lambda: rng.shuffle(gantry.rows),
                lambda: row.update(fractions=rng.randint(1, 9)),
                lambda: row.update(start_date=day(rng.randrange(-3, 8))),
                lambda: row.update(gantry_min=rng.choice([10, 30])),
                lambda: row.update(id=row["id"] + "x"),
                lambda: gantry.calendar.update(holidays=[day(rng.randrange(10))]),
                lambda: gantry.calendar.update(
                    treatment_days=["mon", "tue", "wed", "thu", "fri", "sat"][: rng.randint(4, 6)]
                ),
                lambda: gantry.case["resources"]["gantry_min"].update(per_day=rng.choice([60, 70, 100])),
            ]
        )()
        try:
            gantry.record("capacity", date=day(70), gantry_min=70)
        except InputError:
            gantry.rows[:] = rows
            return
        if row["id"] != name:  # nothing was on record, so it is another patient
            del self.prescribed[name]
        if (row["id"], row["fractions"]) != (name, fractions):
            self.prescribed[row["id"]] = row["fractions"]

    def check(self):
        run = self.gantry.run(out="out")
        assert not self.gantry.failures()
        evidence = CentreEvidence.model_validate(run.saved.findings.evidence)
        pasts = ((own.name, past) for own in evidence.patients for past in own.past)
        assert {(name, past.day, past.modality) for name, past in pasts if past.state == "given"} == self.given
        for name, detail in details(run).items():
            total = detail["delivered_proton"] + detail["delivered_photon"]
            total += len(detail["proton_dates"] + detail["photon_dates"])
            assert total == self.prescribed[name] or (name in self.withdrawn and total < self.prescribed[name])
        return evidence


def book_of(gantry):
    found = details(gantry.run())
    days = {name: sorted(detail["proton_dates"] + detail["photon_dates"]) for name, detail in found.items()}
    return {name: [days[name], *(detail[key] for key in COMPARED)] for name, detail in found.items()}


@pytest.mark.parametrize("seed", range(3))
def test_the_record_holds_whatever_happens(tmp_path, no_reports, seed):
    centre = Centre(tmp_path / "centre", seed)
    centre.gantry.sign()
    for _ in range(STEPS):
        step = centre.rng.random()
        if step < 0.5:
            centre.record()
        elif step < 0.7:
            centre.edit()
        elif step < 0.9:
            centre.today += centre.rng.randint(1, 2)
            centre.gantry.on(centre.today)
        else:
            centre.gantry.sign()
        centre.check()
