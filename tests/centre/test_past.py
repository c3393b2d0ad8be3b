import pytest

from rtalloc import InputError
from tests.centre.gantry import Gantry, amounts, concerns, day, details, ntcp, patient


def counts(run, name):
    detail = details(run)[name]
    return detail["delivered_proton"], detail["delivered_photon"], len(detail["unconfirmed_dates"])


def test_a_past_day_is_the_recorded_one_else_the_signed_one_else_photons(tmp_path):
    gantry = Gantry(tmp_path, [patient("A"), patient("K", "child")])
    run = gantry.on(3).run()
    assert (counts(run, "A"), counts(run, "K")) == ((0, 3, 3), (3, 0, 3))
    assert concerns(run)[0].startswith("Nobody has confirmed 6 past fractions of 2 patients")
    gantry.on(0).sign()
    assert counts(gantry.on(3).run(), "A") == (3, 0, 3)
    gantry.record("delivered", id="A", date=day(1), modality="missed")
    run = gantry.run()
    assert (counts(run, "A"), details(run)["A"]["proton_dates"][-1]) == ((2, 0, 2), str(day(14)))


def test_counts_brought_in_the_roster_stand_once_the_journal_has_begun(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", start=-7, fractions=15, delivered_proton=3)])
    assert counts(gantry.sign(), "A") == (3, 2, 0)
    gantry.rows[0]["delivered_proton"] = 5
    gantry.calendar["treatment_days"] = ["mon", "tue", "wed", "thu", "fri", "sat"]
    assert counts(gantry.on(2).run(out="out"), "A") == (5, 2, 2)
    assert not gantry.failures()


@pytest.mark.parametrize("columns", [{"delivered_proton": 6}, {"delivered_proton": 2, "delivered_photon": 1}])
def test_counts_that_do_not_fit_the_days_passed_are_refused(tmp_path, columns):
    with pytest.raises(InputError, match=r"roster\.csv, row 2.*the calendar has 5"):
        Gantry(tmp_path, [patient("A", start=-7, **columns)]).run()


def test_each_fraction_counts_with_the_plan_in_force_on_its_day(tmp_path):
    rows = [patient("A", doses_gy=(20, 18), max_proton=4), patient("A", doses_gy=(30, 5), from_date=day(8))]
    gantry = Gantry(tmp_path, rows)
    detail = details(gantry.run(out="out"))["A"]
    assert detail["proton_dates"] == [str(day(each)) for each in (8, 9, 10, 11)]
    assert detail["value"] == pytest.approx(ntcp(0.6 * 20 + 0.4 * 5))
    assert not gantry.failures()


def test_too_many_replans_ahead_are_refused_at_once(tmp_path):
    replans = [patient("A", fractions=60, from_date=day(offset)) for offset in range(7, 80, 7)]
    with pytest.raises(InputError, match="List the later replans later"):
        Gantry(tmp_path, [patient("A", fractions=60), *replans]).run()


def test_doses_typed_over_do_not_rescore_what_is_on_record(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", doses_gy=(20, 10))])
    gantry.sign()
    gantry.on(7).rows[0]["proton_lungs_gy"] = 16
    assert gantry.run().objective == pytest.approx(ntcp(13))
    gantry.record("delivered", id="A", date=day(0), modality="proton")
    assert gantry.run(out="out").objective == pytest.approx(ntcp(13))
    assert not gantry.failures()


@pytest.mark.parametrize(
    ("event", "keys", "message"),
    [
        ("delivered", {"id": "A", "date": day(-1), "modality": "proton"}, "starts on 2027-03-08"),
        ("delivered", {"id": "A", "date": day(2), "modality": "proton"}, "makes 3 fractions of 2"),
        ("delivered", {"id": "K", "date": day(0), "modality": "photon"}, "no photon plan"),
        ("withdraw", {"id": "A", "date": day(1)}, "had a fraction on 2027-03-09"),
        ("withdraw", {"id": "a", "date": day(4)}, "no patient 'a'. Check"),
        ("capacity", {"date": day(4), "gantry_min": 1000}, "past midnight"),
        ("decision", {"id": "K", "pinned_dates": [day(1)]}, "is past"),
        ("decision", {"id": "A", "min_proton": 3}, "no fraction to come"),
        ("decision", {"id": "K", "max_proton": 1}, "was not recorded"),
    ],
)
def test_an_event_that_makes_no_sense_is_refused(tmp_path, event, keys, message):
    gantry = Gantry(tmp_path, [patient("A", fractions=2), patient("K", "child")]).on(3)
    for each in (0, 1):
        gantry.record("delivered", id="A", date=day(each), modality="proton")
    with pytest.raises(InputError, match=message):
        gantry.record(event, **keys)


@pytest.mark.parametrize("demand", [{"min_proton": 10}, {"pinned_dates": [day(3), day(4)]}])
def test_a_decision_that_a_breakdown_overtakes_holds_as_far_as_the_days_allow(tmp_path, demand):
    gantry = Gantry(tmp_path, [patient("A", doses_gy=(20, 19)), patient("B"), patient("K", "child", fractions=20)])
    gantry.record("decision", id="A", **demand)
    gantry.record("capacity", date=day(3), gantry_min=20)  # which the child needs
    run = gantry.run(out="out")
    assert amounts(run)["A"] == (9 if "min_proton" in demand else 1)
    assert any(warning.startswith("A: A decision asks for") for warning in run.warnings)
    assert not gantry.failures()
    with pytest.raises(InputError, match="was not recorded"):
        gantry.record("decision", id="B", **demand)


def test_a_withdrawal_lifts_a_minimum_and_no_page_or_later_decision_claims_one(tmp_path):
    gantry = Gantry(tmp_path, [patient("A"), patient("B")])
    gantry.record("decision", id="A", min_proton=8)
    gantry.record("decision", id="B", min_proton=1)
    both = "A has at least 8 proton fractions (event 1) and B has at least 1 proton fraction (event 2)"
    assert both in gantry.run().report.headline
    gantry.record("withdraw", id="A", date=day(2))
    assert "By decision, B has" in gantry.run().report.headline
    for demand in ({"min_proton": 1}, {"min_if_any": 2}, {"pinned_dates": [day(1), day(2)]}):
        with pytest.raises(InputError, match="lifts every minimum"):
            gantry.record("decision", id="A", **demand)
    gantry.record("decision", id="A", pinned_dates=[day(1)])


def test_a_finished_course_that_fell_short_of_its_minimum_stops_no_run(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", fractions=2, min_proton=2), patient("B")])
    assert amounts(gantry.on(2).run(out="out")) == {"A": 0, "B": 8}
    assert not gantry.failures()


def test_a_protons_only_course_that_runs_late_delays_the_next(tmp_path):
    rows = [patient(name, "child", start=7 * week, fractions=5) for week, name in enumerate("KLM")]
    gantry = Gantry(tmp_path, rows, minutes=20)
    gantry.record("capacity", date=day(2), gantry_min=0)
    run = gantry.run(out="out")
    assert [each["proton_dates"][-1] for each in details(run).values()] == [str(day(each)) for each in (7, 14, 21)]
    assert any(
        warning.startswith("L: Cannot begin by 2027-03-15, and begins on 2027-03-16") for warning in run.warnings
    )
    assert not gantry.failures()


def test_days_recorded_after_signing_are_not_counted_again_beside_the_rosters(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", start=-14, fractions=15, delivered_proton=3)])
    gantry.sign()
    for each in (-7, -6):
        gantry.record("delivered", id="A", date=day(each), modality="proton")
    gantry.record("delivered", id="A", date=day(-14), modality="photon")
    assert counts(gantry.run(out="out"), "A") == (3, 7, 0)
    assert not gantry.failures()


def test_a_centre_whose_courses_are_all_over_still_has_a_result(tmp_path):
    gantry = Gantry(tmp_path, [patient("A"), patient("K", "child")]).on(30)
    run = gantry.run(analyse=True, out="out")
    assert "no patient in the book has a fraction to come" in run.report.headline
    assert b"VEVENT" not in run.files["timetable.ics"]
    assert not gantry.failures()


def test_a_whole_course_that_a_maximum_bars_is_verified(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", "whole", max_proton=3)])
    assert amounts(gantry.run(out="out")) == {"A": 0}
    assert not gantry.failures()
