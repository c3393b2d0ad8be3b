"""Random histories of events, against a ledger and a brute force that the test keeps itself."""

import random
from collections import Counter
from datetime import date
from itertools import chain, combinations, product

import pytest

from rtalloc import InputError
from tests.centre.gantry import DIAGNOSES, Gantry, day, details, ntcp, patient

MINUTES = 60


class Ledger:
    def __init__(self, gantry):
        self.gantry, self.minutes, self.limits, self.promised, self.pasts = gantry, {}, {}, {}, {}
        self.withdrawn = set()

    def note(self, event, keys):
        if event == "capacity":
            self.minutes[str(keys["date"])] = keys["gantry_min"]
        elif event == "decision":
            self.limits[keys["id"]] = keys.get("min_proton", 0), keys.get("max_proton", 99)
        elif event == "withdraw":
            self.withdrawn.add(keys["id"])

    def choices(self, row, detail):
        """Yield each way to give this patient protons: the days, the promised fractions lost, the gaps, the cost."""
        days, had = sorted(detail["proton_dates"] + detail["photon_dates"]), detail["delivered_proton"]
        least, most = self.limits.get(row["id"], (0, 99))
        owed = max(0, (detail["promised_proton"] or 0) - had)
        had_photons = [past["day"] for past in self.pasts[row["id"]] if past["modality"] == "photon"]
        began_on_photons = not had and any(self.minutes.get(when, MINUTES) >= MINUTES for when in had_photons)
        if row["diagnosis"] == "whole" and began_on_photons and not (owed or least):
            most = 0
        ordinary = {each for each in days if self.minutes.get(each, MINUTES) >= MINUTES}
        for chosen in chain.from_iterable(combinations(days, size) for size in range(len(days) + 1)):
            lost, gaps, protons = max(0, owed - len(chosen)), len(ordinary - set(chosen)), had + len(chosen)
            if row["diagnosis"] == "child":
                yield from [(chosen, lost, 0, 0.0)] * (len(chosen) == len(days))
            elif least * (row["id"] not in self.withdrawn) <= protons <= max(most, had):
                photons = detail["delivered_photon"] + len(days) - len(chosen)
                cost = ntcp((photons * row["photon_lungs_gy"] + protons * row["proton_lungs_gy"]) / row["fractions"])
                if row["diagnosis"] == "mixed" or owed or not (chosen and gaps):
                    yield chosen, lost, max(0, gaps - lost) * (row["diagnosis"] == "whole" and owed > 0), cost

    def fits(self, timetable, today):
        load = Counter({today: self.used_today})
        for row, days in zip(self.gantry.rows, timetable, strict=True):
            load.update(dict.fromkeys(days, DIAGNOSES[row["diagnosis"]]["uses"]["gantry_min"]))
        return all(
            used <= self.minutes.get(each, MINUTES)
            for each, used in load.items()
            if any(each in own for own in timetable)
        )

    def check(self, run):
        found, today = details(run), self.gantry.calendar["today"]
        pasts = {each["name"]: each["past"] for each in run.saved.findings.evidence["patients"]}
        self.pasts = pasts
        self.used_today = sum(
            DIAGNOSES[row["diagnosis"]]["uses"]["gantry_min"]
            for row in self.gantry.rows
            if [each for each in pasts[row["id"]] if (each["day"], each["modality"]) == (str(today), "proton")]
        )
        assert self.fits([found[row["id"]]["proton_dates"] for row in self.gantry.rows], str(today))
        for name in found.keys() - self.withdrawn:
            assert found[name]["promised_proton"] == self.promised.get(name)
        ways = product(*(self.choices(row, found[row["id"]]) for row in self.gantry.rows))
        lost, _, cost = min(
            tuple(sum(way[part] for way in each) for part in (1, 2, 3))
            for each in ways
            if self.fits([way[0] for way in each], str(today))
        )
        assert (run.status, run.objective) == ("optimal", pytest.approx(cost, abs=1e-9))
        promises = run.saved.result.analysis["broken_promises"]
        assert sum(each["lost_proton"] for each in promises) == lost
        assert all(cause["type"] != "case" for each in promises for cause in each["causes"])

    def sign(self):
        run = self.gantry.sign()
        assert not self.gantry.failures()
        self.promised = {
            name: each["delivered_proton"] + len(each["proton_dates"])
            for name, each in details(run).items()
            if each["proton_dates"] or each["photon_dates"]
        }


def random_event(rng, gantry, today):
    name, later = rng.choice(gantry.rows)["id"], day(today + rng.randrange(4))
    return rng.choice(
        [
            ("capacity", {"date": later, "gantry_min": rng.choice([0, 20, 30, 50, 90])}),
            ("capacity", {"date": later, "gantry_min": rng.choice([0, 40])}),
            ("decision", {"id": name, "min_proton": rng.randrange(1, 3), "max_proton": 9}),
            ("decision", {"id": name, "min_proton": 0, "max_proton": rng.randrange(3)}),
            ("withdraw", {"id": name, "date": later}),
            (
                "delivered",
                {
                    "id": name,
                    "date": day(today - rng.randrange(2)),
                    "modality": rng.choice(["proton", "photon", "missed"]),
                },
            ),
        ]
    )


def past_before(run, today):
    patients = run.saved.findings.evidence["patients"]
    return {each["name"]: [one for one in each["past"] if date.fromisoformat(one["day"]) < today] for each in patients}


@pytest.mark.parametrize("seed", range(6))
def test_a_random_history_keeps_every_property(tmp_path, seed):
    rng, kinds = random.Random(seed), ["child", "whole", "mixed", "mixed", "whole"][seed % 2 :][:4]
    rows = [
        patient(f"P{i}", kind, (rng.uniform(10, 30), rng.uniform(2, 12)), rng.randrange(3), rng.randrange(2, 5))
        for i, kind in enumerate(kinds)
    ]
    gantry = Gantry(tmp_path, rows, MINUTES)
    ledger = Ledger(gantry)
    ledger.sign()
    for today in (0, 1, 1, 2, 3, 4):
        event, keys = random_event(rng, gantry.on(today), today)
        try:
            before, tried = gantry.run(), gantry.what_if(event, **keys)
        except InputError as error:  # it makes no sense, or leaves decisions that clash
            assert "Nothing was recorded" in str(error) or "cannot be met" in str(error) or "withdraw" in str(error)
            continue
        number = gantry.record(event, **keys)
        after = gantry.run()
        assert details(after) == details(tried)
        if rng.random() < 0.25:
            gantry.record("undo", event=number)
            assert details(gantry.run()) == details(before)
            continue
        ledger.note(event, keys)
        ledger.check(after)
        if event != "delivered":
            assert past_before(after, day(today)) == past_before(before, day(today))
        if rng.random() < 0.3:
            ledger.sign()

    try:
        gantry.record("capacity", date=day(30), gantry_min=MINUTES)  # any entry fixes the days before it
        last = gantry.run(out="out")
    except InputError:
        return
    assert not gantry.failures()
    gantry.calendar |= {"treatment_days": ["tue", "fri", "sat", "sun"], "holidays": [day(1)], "downtime": [day(2)]}
    for row in rows:
        row["start_date"] = day(-7)
    gantry.case["resources"]["gantry_min"]["per_day"] = 200
    assert past_before(gantry.run(out="out"), day(4)) == past_before(last, day(4))
    assert not gantry.failures()
