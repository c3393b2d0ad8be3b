import pytest

from rtalloc.centre.files.ics import read_events
from tests.centre.gantry import Gantry, amounts, broken, concerns, day, details, patient


@pytest.fixture
def signed(tmp_path):
    """Two places a day. A gains more than B, and C least."""
    rows = [patient("A", doses_gy=(20, 5)), patient("B", doses_gy=(20, 12)), patient("C", doses_gy=(20, 19))]
    gantry = Gantry(tmp_path, rows)
    assert amounts(gantry.sign()) == {"A": 10, "B": 10, "C": 0}
    return gantry


def test_a_promise_holds_against_a_better_arrival_but_only_for_those_who_begin_soon(tmp_path):
    gantry = Gantry(tmp_path, [patient("soon", start=4), patient("later", start=7)])
    gantry.sign()
    gantry.rows.append(patient("new", doses_gy=(30, 2), start=7))
    run = gantry.run()
    assert amounts(run) == {"soon": 10, "later": 1, "new": 10}
    assert [each["promised_proton"] for each in details(run).values()] == [10, None, None]
    assert "taken back from later (10 to 1)" in " ".join(concerns(run))
    assert "Every promise is kept." in run.report.headline


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda it: it.record("capacity", date=day(2), gantry_min=20), {"B": (1, [("capacity", 2)])}),
        (lambda it: it.record("decision", id="C", min_proton=3), {"B": (3, [("decision", 2)])}),
        (lambda it: it.rows.append(patient("K", "child", fractions=2)), {"B": (2, [("protons_only", "K")])}),
        (
            lambda it: it.on(1).record("delivered", id="A", date=day(0), modality="photon"),
            {"A": (1, [("deliveries", 2)])},
        ),
        (lambda it: it.rows[0].update(max_proton=6), {"A": (4, [("max_proton", None)])}),
        (lambda it: it.rows[1].update(gantry_min=21), {"B": (10, [("case", None)])}),
        (lambda it: it.calendar.update(downtime=[day(8)]), dict.fromkeys("AB", (1, [("downtime", None)]))),
        (
            lambda it: it.on(3).record("capacity", date=day(1), gantry_min=0),
            dict.fromkeys("AB", (1, [("capacity", 2)])),
        ),
        (lambda it: it.on(1).record("delivered", id="A", date=day(0), modality="missed"), {}),
        (lambda it: it.record("withdraw", id="A", date=day(3)), {}),
        (lambda it: it.record("capacity", date=day(5), gantry_min=20), {}),
    ],
)
def test_a_broken_promise_is_named_with_its_cause(signed, change, expected):
    change(signed)
    run = signed.run(out="out")
    assert broken(run) == expected
    assert [text.split()[3] for text in concerns(run)[: len(expected)]] == list(expected)
    assert not signed.failures()


def test_a_cause_that_plays_no_part_is_not_named(signed):
    signed.record("decision", id="C", max_proton=4)
    signed.record("capacity", date=day(30), gantry_min=0)
    assert signed.record("capacity", date=day(9), gantry_min=20) == 4
    assert broken(signed.run()) == {"B": (1, [("capacity", 4)])}


def test_a_promised_whole_course_loses_single_days_and_an_unpromised_one_all(tmp_path):
    gantry = Gantry(tmp_path, [patient("W", "whole")])
    child = patient("K", "child", start=2, fractions=1)
    gantry.rows.append(child)
    assert amounts(gantry.run()) == {"W": 0, "K": 1}
    gantry.rows.remove(child)
    gantry.sign()
    gantry.rows.append(child)
    assert broken(gantry.run()) == {"W": (1, [("protons_only", "K")])}


def test_an_opened_saturday_takes_the_promised_patients_that_it_can_hold(signed):
    signed.record("capacity", date=day(5), gantry_min=20)
    before = details(signed.sign())
    assert [str(day(5)) in before[name]["proton_dates"] + before[name]["photon_dates"] for name in "AB"] == [
        True,
        False,
    ]
    assert [each["proton_dates"] for each in details(signed.run()).values()] == [
        each["proton_dates"] for each in before.values()
    ]
    assert [details(signed.on(7).run())[name]["delivered_proton"] for name in "AB"] == [6, 5]


def test_photons_assumed_on_a_saturday_that_nobody_signed_for_are_the_cause(signed):
    signed.record("capacity", date=day(5), gantry_min=40)
    assert broken(signed.on(7).run()) == dict.fromkeys("AB", (1, [("deliveries", None)]))


def test_signed_dates_stay_where_other_days_would_do_as_well(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", max_proton=3, blocked_dates=f"{day(0)} {day(1)}")])
    signed = details(gantry.sign())["A"]["proton_dates"]
    del gantry.rows[0]["blocked_dates"]
    assert details(gantry.run())["A"]["proton_dates"] == signed == [str(day(each)) for each in (9, 10, 11)]


def test_calendar_events_keep_their_uid_and_are_revised_or_cancelled_against_the_signed_file(signed):
    before = read_events((signed.folder / "out/timetable.ics").read_bytes())
    signed.record("withdraw", id="A", date=day(11))
    after = read_events(signed.run().files["timetable.ics"])
    changed = [
        (before[uid].summary, event.status, event.sequence)
        for uid, event in after.items()
        if uid in before and event != before[uid]
    ]
    assert sorted(changed) == [("Protons: A", "CANCELLED", 1)]
    assert [f"{event.starts:%H:%M}" for event in before.values() if event.day == day(0)] == ["08:00", "08:20"]


def test_four_weeks_need_no_edit_but_new_rows(tmp_path):
    rows = [patient("A", fractions=20), patient("W", "whole", fractions=15), patient("K", "child", fractions=18)]
    gantry, promised = Gantry(tmp_path, rows, minutes=70), {}
    for week in range(4):
        gantry.on(7 * week)
        if week:
            sheet = tmp_path / "week.csv"
            lines = (tmp_path / "out/timetable.csv").read_text(encoding="utf-8-sig").splitlines()
            sheet.write_text(
                "\n".join([lines[0], *(line for line in lines[1:] if line.split(",")[1] < str(day(7 * week)))])
            )
            gantry.record("delivered", sheet=sheet)
            rows.append(patient(f"N{week}", doses_gy=(30, 3), start=7 * week, fractions=15))
        if week == 1:
            gantry.record("capacity", date=day(9), gantry_min=0)
        if week == 2:
            gantry.record("withdraw", id="W", date=day(16))
            rows.append(patient("A", doses_gy=(24, 6), fractions=20, from_date=day(17)))
        run = gantry.sign()
        assert not gantry.failures()
        assert not any(each["unconfirmed_dates"] for each in details(run).values())
        promised[week] = broken(run)
    assert promised == {0: {}, 1: dict.fromkeys("AW", (1, [("capacity", 3)])), 2: {}, 3: {}}
    totals = {name: each["delivered_proton"] + len(each["proton_dates"]) for name, each in details(run).items()}
    assert (totals["A"], totals["W"], totals["K"]) == (19, 11, 18)
    assert details(run)["K"]["proton_dates"][-1] == str(day(24))  # a day later than first signed


def test_a_course_that_began_before_the_journal_does_not_stop_without_a_word(tmp_path):
    rows = [patient("old", "whole", (20, 19), start=-7, delivered_proton=5), patient("new")]
    assert "never promised, and now stop, for old." in concerns(Gantry(tmp_path, rows).run())[0]


def test_a_fraction_given_today_is_not_cancelled_and_the_next_keeps_its_time(signed):
    signed.record("delivered", id="A", date=day(0), modality="proton")
    events = read_events(signed.run().files["timetable.ics"]).values()
    assert [(each.summary, each.sequence) for each in events if each.day == day(0)] == [("Protons: B", 0)]


@pytest.mark.parametrize("loser", ["first", "next"])
def test_a_missed_day_that_pushes_a_course_into_the_next_is_the_cause(tmp_path, loser):
    doses_gy = {name: (20, 15 if name == loser else 5) for name in ("first", "next")}
    rows = [patient(name, "mixed", doses_gy[name], start, 5) for name, start in (("first", 0), ("next", 7))]
    gantry = Gantry(tmp_path, rows, minutes=20, calendar={"firm_days": 10})
    gantry.sign()
    gantry.on(1).record("delivered", id="first", date=day(0), modality="missed")
    assert broken(gantry.run()) == {loser: (1, [("deliveries", None)])}
