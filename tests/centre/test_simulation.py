"""A simulation is the case's own policy, and compares set-ups on the same arrivals."""

import csv
import json
from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from rtalloc.centre.maths.weekly import replan_weekly
from rtalloc.centre.simulation.arrivals import population_of
from rtalloc.centre.simulation.draws import draw_of, draw_referrals
from rtalloc.core.load import Options, load
from tests.centre.gantry import Gantry, day, details, ntcp, patient
from tests.running import cli, refusal

pytestmark = pytest.mark.usefixtures("no_reports")
TYPICAL = [
    patient("slight", "mixed", (20, 18), fractions=18),
    patient("great", "mixed", (40, 5), fractions=14),
    patient("fair", "whole", (30, 22), fractions=16),
    patient("poor", "whole", (20, 19), fractions=13),
    patient("child", "child", fractions=12),
]


def write_sheet(path, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)


def centre(folder, typical=TYPICAL, minutes=70, **forecast):
    gantry = Gantry(folder, [], minutes, forecast={"like": "like.csv"} | forecast)
    del gantry.calendar["opens_at"]
    write_sheet(folder / "like.csv", typical)
    return gantry


def through_the_book(gantry, year, rows, weeks):
    """Refer, run and sign on each Monday. Return those weeks' [patient, day] protons, and each first promise."""
    dates = [str(date.fromordinal(ordinal)) for ordinal in year.gantry.dates]
    protons = np.zeros_like(year.treated)
    promised = {}
    referred = 0
    for week in range(weeks):
        gantry.on(7 * week)
        for row in rows[referred:]:
            if row["start_date"] < day(7 * week + 14):
                gantry.record("refer", **row)
                referred += 1
        if not referred:
            continue
        run = gantry.sign()
        for name, detail in details(run).items():
            protons[int(name)] |= np.isin(dates, detail["proton_dates"]) & (year.gantry.week == week)
        promised = run.saved.findings.evidence["to_promise"] | promised
    return protons, promised


def as_rows(year, places, window):
    """No two patients gain alike, so that no tie is left to chance. The year's costs are changed to match."""
    arrivals = year.arrivals
    rows = []
    for number, place in enumerate(places):
        start = date.fromordinal(year.gantry.dates[arrivals.start[number]])
        row = TYPICAL[int(place * len(TYPICAL))] | {"id": str(number), "start_date": start}
        if window:
            row["latest_start_date"] = date.fromordinal(year.gantry.dates[arrivals.start[number] + window])
        if row["diagnosis"] != "child":
            row["photon_lungs_gy"] += number / 50
            spared_gy = row["photon_lungs_gy"] - row["proton_lungs_gy"]
            shares = np.minimum(np.arange(arrivals.costs.shape[1]) / row["fractions"], 1)
            arrivals.costs[number] = [ntcp(row["photon_lungs_gy"] - share * spared_gy) for share in shares]
        rows.append(row)
    return rows


@pytest.mark.parametrize(
    ("seed", "weeks", "rate", "stated", "window"),
    [(8, 4, 2, {"arrivals_per_week": 2}, 0), (9, 11, 1.5, {}, 0), (4, 4, 2, {"arrivals_per_week": 2}, 4)],
    ids=["stated", "learnt", "windows"],
)
def test_a_simulated_stream_is_the_same_weeks_recorded_and_run(tmp_path, seed, weeks, rate, stated, window):
    typical = [row | {"start_date": day(0), "latest_start_date": day(window)} for row in TYPICAL]
    gantry = centre(tmp_path, typical, **stated)
    gantry.case["resources"] = {"gantry_min": {"per_day": 70, "reserve": 10}, "anaesthesia": {"per_day": 1}}
    gantry.calendar |= {"holidays": [day(9)], "downtime": [day(17)]}
    population = population_of(load(gantry.write(), Options(analyse=False)).inputs.data, print)
    [referrals] = draw_referrals(population, 1, weeks, rate, 1, seed)
    year = draw_of(population, referrals).year
    year = replace(year, start_days=len(year.gantry.dates))  # a centre never hears that arrivals will end
    rows = as_rows(year, referrals.places, window)
    rules = replace(population.rules, tolerance=0, in_blocks=True)
    simulated = replan_weekly(year, rules)

    protons, promised = through_the_book(gantry, year, rows, weeks + bool(window))
    is_driven = year.gantry.week < weeks + bool(window)
    assert (protons == (simulated.protons | replace(year, delay=simulated.delay).pinned) & is_driven).all()
    assert [promised[str(number)] for number in year.choosers] == simulated.first_promised[year.choosers].tolist()
    assert simulated.delay.any() == bool(window)
    assert year.days_waited.any()
    assert (simulated.first_promised != replan_weekly(year, replace(rules, expecting=None)).first_promised).any()


def compared(gantry, *setups, weeks=8, more=()):
    options = [word for setup in setups for word in ("--setup", setup)]
    done = cli("simulate", gantry.write(), "--json", "--runs", 2, "--weeks", weeks, *options, *more)
    found = json.loads(done.stdout)
    return found, {setup["name"]: setup for setup in found["setups"]}


def means(figures):
    return {field: estimate["mean"] for field, estimate in figures.items()}


def test_with_room_for_all_a_year_is_as_worked_out_on_paper(tmp_path):
    gantry = centre(tmp_path, [patient("A", fractions=5)], minutes=400, arrivals_per_week=3)
    gantry.case["diagnoses"]["mixed"] = {"uses": {"gantry_min": 20}, "endpoints": {"lungs": 2.0}}
    found, setups = compared(gantry, "Longer: resources.gantry_min.per_day=460")
    yearly = means(setups["As it is"]["yearly"])
    assert found["arrivals_per_week"] == 3
    assert yearly["patients_treated"] == pytest.approx(3 * 52, rel=0.4)
    assert yearly["complications_avoided"] == pytest.approx(yearly["patients_treated"] * (ntcp(20) - ntcp(10)))
    assert yearly["gain"] == pytest.approx(2 * yearly["complications_avoided"])
    assert yearly["idle_per_day"] == pytest.approx(400 - yearly["patients_treated"] * 5 * 20 / (5 * 365.25 / 7))
    change = setups["Longer"]["change"]
    assert change.pop("idle_per_day") == pytest.approx({"mean": 60, "low": 60, "high": 60})
    assert set(means(change).values()) == {0}


def test_hours_saturdays_a_room_and_a_mix_are_compared_in_a_table_and_a_picture(tmp_path):
    gantry = centre(tmp_path, minutes=40, arrivals_per_week=4)
    room = "resources.room_2={per_day=60, opens_at='08:00'}; diagnoses.whole.uses={room_2=30}"
    saturdays = "Saturdays: calendar.treatment_days=['mon','tue','wed','thu','fri','sat']"
    asked = "Hours: resources.gantry_min.per_day=80", saturdays, f"Room: {room}", "$Adults$: mix.child=0"
    _, setups = compared(gantry, *asked, weeks=6, more=["--picture", tmp_path / "setups.svg"])
    changes = {name: means(setup["change"]) for name, setup in setups.items()}
    assert all(changes[name]["complications_avoided"] > 0 for name in ("Hours", "Saturdays", "Room", "$Adults$"))
    assert setups["As it is"]["yearly"]["days_waited"]["mean"] == -changes["$Adults$"]["days_waited"] > 0
    assert [name for name, setup in setups.items() if setup["has_other_patients"]] == ["$Adults$"]
    assert all(name in (tmp_path / "setups.svg").read_text(encoding="utf-8") for name in setups)


def test_another_case_file_is_a_set_up_and_the_same_case_changes_nothing(tmp_path):
    case = centre(tmp_path, arrivals_per_week=2).write()
    copy = case.with_name("copy.toml")
    copy.write_bytes(case.read_bytes())
    done = cli("simulate", case, "--runs", 2, "--weeks", 2, "--setup", copy)
    assert "copy: +0.0 (+0.0 to +0.0) complications avoided a year.\n" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--setup", "longer"], "say what changes"),
        (["--setup", "A: seed=1; more"], "'more' is not KEY=VALUE"),
        (["--setup", "A: resources.gantry_min.per_dai=1"], "--setup A:"),
        (["--setup", "A: mix.chld=2"], "child"),
        (["--setup", "A: mix.child=0.5"], "whole number"),
        (["--setup", "A: mix.child=0; mix.mixed=0; mix.whole=0"], "no patient to draw"),
        (["--setup", "A: seed=1", "--setup", "A: seed=2"], "two set-ups are called 'A'"),
        (["--picture", "setups.doc"], "end the name in .png"),
    ],
)
def test_a_set_up_that_cannot_be_read_is_refused_with_the_fix(tmp_path, arguments, words):
    assert words in refusal("simulate", centre(tmp_path).write(), *arguments)
