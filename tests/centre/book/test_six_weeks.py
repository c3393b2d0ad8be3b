"""A centre's six weeks, run by its commands alone."""

import csv

import pytest

from rtalloc.centre.recording import actions
from rtalloc.core.load import Options
from rtalloc.core.run import run_case
from tests.centre.gantry import Gantry, day, details, ntcp, patient

DELIVERIES = {"columns": {"id": "Patient", "date": "Day", "modality": "Machine"}, "proton": ["G1"], "photon": ["L1"]}
EVENTS = {  # by the days after the first Monday
    0: [("refer", patient("A", fractions=20)), ("refer", patient("K", "child", fractions=10))],
    7: [("refer", patient("W", "whole", start=9, fractions=10))],
    9: [("capacity", {"date": day(10), "until": day(11), "down": "true"})],
    14: [("amend", {"id": "A", "proton_lungs_gy": 14})],
    28: [("refer", patient("K", "child", start=30, fractions=5)), ("refer", patient("N", start=28, fractions=15))],
}
NO_SHOW = ("A", str(day(2)))


def test_arrivals_a_second_course_a_breakdown_a_replan_and_daily_exports_need_no_edit(tmp_path, no_reports):
    case = Gantry(tmp_path, [], minutes=70, deliveries=DELIVERIES).write()
    as_written = case.read_bytes()
    treated = []
    for offset in [offset for offset in range(43) if offset % 7 < 5]:
        options = Options(overrides=[f"calendar.today={day(offset)}"], analyse=False)
        events = list(EVENTS.get(offset, ()))
        if treated:
            events.insert(0, ("delivered", {"sheet": tmp_path / "export.csv"}))
        for name, keys in events:
            actions.record(case, name, keys, "A. Physicist", "A reason", options)
        is_signed = offset % 7 == 0 or offset in EVENTS
        run = run_case(case, tmp_path / "out" if is_signed else None, options)
        if is_signed:
            actions.record(case, "sign", {"result": tmp_path / "out"}, "A. Physicist", "", options)
        today = [
            (name, str(day(offset)), machine)
            for name, detail in details(run).items()
            for key, machine in (("proton_dates", "G1"), ("photon_dates", "L1"))
            if str(day(offset)) in detail[key] and (name, str(day(offset))) != NO_SHOW
        ]
        treated += today
        with (tmp_path / "export.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([("Patient", "Day", "Machine"), *today, ("Other", day(offset), "L1")])
        if offset == 29:
            finished = details(run)["A"]

    assert case.read_bytes() == as_written
    assert not Gantry(tmp_path, []).failures()
    assert [sum(name == own for name, _, _ in treated) for own in "AKW"] == [20, 15, 10]
    # Before the replan, one day was missed, two were on photons and seven on protons.
    assert (finished["delivered_proton"], finished["delivered_photon"]) == (18, 2)
    assert finished["value"] == pytest.approx(ntcp((7 * 10 + 2 * 20 + 11 * 14) / 20))
