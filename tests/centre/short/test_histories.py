"""Weeks of reruns, missed days and changed weekdays, against a plain ledger of what was given."""

import tomllib
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
import pytest
import tomli_w

from rtalloc.core.load import Options
from rtalloc.core.run import run_case
from tests.centre.short.clinic import patient, risk, write_case
from tests.running import cli
from tests.tampering import failures

WEEKDAYS = ["mon", "tue", "wed", "thu", "fri", "sat"]
PROTON_GY, FRACTIONS, MONDAY = {"A": 10, "B": 15, "C": 20}, 17, date(2027, 1, 11)


def set_calendar(case, **keys):
    settings = tomllib.loads(case.read_text("utf-8"))
    settings["calendar"] |= keys
    case.write_text(tomli_w.dumps(settings), encoding="utf-8")


def booked(run, first, end):
    return [
        (share["name"], day, modality)
        for share in run.data["allocation"]
        for modality in ("proton", "photon")
        for day in share["detail"][f"{modality}_dates"]
        if str(first) <= day < str(end)
    ]


def assert_agrees(run, ledger):
    for share in run.data["allocation"]:
        given, detail = [modality for name, _, modality in ledger if name == share["name"]], share["detail"]
        protons, left = given.count("proton"), FRACTIONS - len(given) + given.count("missed")
        assert (detail["delivered_proton"], len(detail["proton_dates"] + detail["photon_dates"])) == (protons, left)
        assert share["value"] == pytest.approx(risk(30, PROTON_GY[share["name"]], protons + share["amount"], FRACTIONS))


@pytest.mark.parametrize("seed", [25, 29])
def test_the_past_is_always_what_was_given(seed, tmp_path):
    rng, ledger, previous = np.random.default_rng(seed), [], None
    starts = (MONDAY + timedelta(days=int(day)) for day in rng.choice([0, 2, 7], 3))
    rows = [patient(name, 30, gy, fractions=FRACTIONS, start_date=next(starts)) for name, gy in PROTON_GY.items()]
    case = write_case(tmp_path / "0", rows)
    for week in range(3):
        monday, given = MONDAY + timedelta(weeks=week), []
        days = [monday + timedelta(days=int(day)) for day in (0, *sorted(rng.choice(5, rng.integers(3), False) + 1), 7)]
        for today, until in pairwise(days):
            weekdays = {"treatment_days": WEEKDAYS[: rng.integers(4, 7)]} if rng.random() < 0.4 else {}
            set_calendar(case, week=today, slots_per_day=int(rng.integers(1, 3)), **weekdays)
            run = run_case(case, tmp_path / str(today), Options(previous=previous, analyse=False))
            assert_agrees(run, ledger + given)
            given, previous = given + booked(run, today, until), tmp_path / str(today)
        assert failures(previous) == ""
        sheet = []
        if rng.random() < 0.7 and given:
            given = [(*each[:2], rng.choice([each[2], "photon", "missed"], p=[0.8, 0.1, 0.1])) for each in given]
            (record := tmp_path / "record.csv").write_text(
                "\n".join(map(",".join, [("id", "date", "modality"), *given]))
            )
            sheet = ["--delivered", record]
        done = cli("roll", case, previous, "--out", tmp_path / str(week + 1), *sheet)
        if week == 2 and "has no row" in done.output:  # a missed day has moved the course's end past the record
            return
        assert done.exit_code == 0, done.output
        ledger, case = ledger + given, tmp_path / str(week + 1) / "case.toml"
