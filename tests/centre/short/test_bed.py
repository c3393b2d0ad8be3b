import itertools
import json

import pytest

import rtalloc
from tests.bed.cohort import bed, dose_for, players, write_patient, write_week
from tests.centre.short.clinic import record, sign
from tests.running import cli, refusal, run
from tests.tampering import failures

# A has Monday to Wednesday left, B has all of the week, and C starts on Thursday.
ROSTER = ["A,2027-01-07,5,1,4,2", "B,2027-01-11,5,0,,", "C,2027-01-14,4,0,,"]


def test_delivered_fractions_count_in_target_and_organ(tmp_path):
    room_gy = 15 - bed(1, 0.1 * 4, 3) - bed(1, 0.5 * 2, 3)
    point = players(write_week(tmp_path, ROSTER))[0].oracle(0)
    assert point.detail["photon_fractions"] == 3
    assert point.value == pytest.approx(bed(1, 4, 10) + bed(1, 2, 10) + bed(3, dose_for(room_gy, 3, 3) / 0.5, 10))


@pytest.mark.parametrize("least", [0, 3])
def test_the_timetable_is_the_best_of_all(tmp_path, least):
    case = write_week(tmp_path, ROSTER, f"slots_per_day = 1\ndowntime = [2027-01-12]\nmin_if_any = {least}")
    stated = players(case)
    best = 0
    for days in itertools.product("AB-", "AB-", "BC-", "BC-"):  # Monday, Wednesday, Thursday and Friday
        a, b, c = map(days.count, "ABC")
        if not least or (a >= 2 and b in (0, 3, 4) and c == 0):
            best = max(best, sum(player.oracle(n).value for player, n in zip(stated, (a, b, c), strict=True)))
    result = run(case, tmp_path, "--no-analysis")
    assert (result["status"], result["objective"]) == ("optimal", pytest.approx(best))
    dates = [day for share in result["allocation"] for day in share["detail"]["proton_dates"]]
    assert len(dates) == len(set(dates)) == sum(share["amount"] for share in result["allocation"])
    assert "2027-01-12" not in dates
    assert failures(tmp_path / "out") == ""


def test_amounts_that_a_rule_excludes_are_valued_without_it(tmp_path):
    free = players(write_week(tmp_path, ROSTER))[1]
    ruled = players(write_week(tmp_path, ROSTER, "slots_per_day = 1\nmin_if_any = 3"))[1]
    assert ruled.oracle(2) == free.oracle(2) != free.oracle(0)
    assert ruled.key != free.key


def test_a_decision_gives_protons_that_gain_nothing_and_is_priced(tmp_path):
    plain = run(write_week(tmp_path, ROSTER), tmp_path)
    decision = '[[decisions]]\nid = "C"\npinned_dates = [2027-01-14, 2027-01-15]\nreason = "Trial"'
    decided = run(write_week(tmp_path, ROSTER, tail=decision), tmp_path)
    assert [result["allocation"][2]["detail"]["proton_fractions"] for result in (plain, decided)] == [0, 2]
    assert decided["analysis"]["decisions"][0]["net_cost"] == pytest.approx(plain["objective"] - decided["objective"])
    assert plain["objective"] > decided["objective"]


@pytest.mark.parametrize("demand", ['id = "B"\nmin_if_any = 5', 'id = "B"\nmin_if_any = 1', 'id = "A"\nmin_if_any = 0'])
def test_a_decision_that_replaces_a_minimum_is_priced(tmp_path, demand):
    calendar = "slots_per_day = 1\nmin_if_any = 4"
    plain = run(write_week(tmp_path, ROSTER, calendar), tmp_path)
    decided = run(write_week(tmp_path, ROSTER, calendar, tail=f'[[decisions]]\n{demand}\nreason = "x"'), tmp_path)
    assert decided["analysis"]["decisions"][0]["net_cost"] == pytest.approx(plain["objective"] - decided["objective"])


def test_the_worst_patients_ties_go_to_the_best_sum(tmp_path):
    case, worst = write_week(tmp_path, ROSTER), ("--set", "objective=max", "--no-analysis")
    first = run(case, tmp_path / "1", *worst)
    everything = run(case, tmp_path / "2", *worst, "--method", "exhaustive")
    assert first["allocation"] == everything["allocation"]


def test_the_weeks_of_a_course_add_up_to_its_plan(tmp_path):
    case = write_week(tmp_path, ["A,2027-01-14,5,0,,", "B,2027-01-13,5,0,,", "C,2027-01-11,3,0,,"])
    first = sign(case)
    second = sign(case, "2027-01-18")
    for before, after in zip(first["allocation"], second["allocation"], strict=True):
        assert after["value"] == pytest.approx(before["value"], abs=0.1)  # signed doses are rounded down
        assert after["detail"]["proton_dates"] == [
            day for day in before["detail"]["proton_dates"] if day > "2027-01-17"
        ]


def test_a_newcomer_takes_nothing_that_was_promised(tmp_path):
    under_way = "B,2027-01-14,5,0,,"
    [planned] = sign(write_week(tmp_path, [under_way]))["allocation"]
    case = write_week(tmp_path, [under_way, "A,2027-01-18,3,0,,"])
    kept, newcomer = sign(case, "2027-01-18")["allocation"]
    assert (kept["amount"], newcomer["amount"]) == (3, 0)
    assert kept["value"] == pytest.approx(planned["value"], abs=0.1)


def test_new_plans_for_a_patient_under_way_are_not_passed_over(tmp_path):
    case = write_week(tmp_path, ["A,2027-01-07,5,1,4,2", "B,2027-01-11,5,0,,", "C,2027-01-08,5,0,,2"])
    sign(case)
    for name in "AB":
        write_patient(tmp_path / "patients" / name, 20, 5)
    for week in ("2027-01-11", "2027-01-12"):  # signing does not make it right
        warnings = sign(case, week)["warnings"]
        assert [text[0] for text in warnings if "not those that the journal saw" in text] == ["A"]


def test_a_what_if_counts_a_higher_bed_as_a_gain(tmp_path):
    case = write_week(tmp_path, ROSTER)
    event = "capacity", "date=2027-01-11", "until=2027-01-15", "slots=2"
    found = json.loads(cli("whatif", case, *event, "--json").stdout)
    assert found["objective_after"] == pytest.approx(rtalloc.run(case, calendar={"slots_per_day": 2}).objective)
    gain_gy = found["objective_after"] - found["objective_before"]
    assert f"all patients together gain {gain_gy:.1f} Gy" in " ".join(cli("whatif", case, *event).stdout.split())


def test_unequal_delivered_doses_keep_their_bed(tmp_path):
    case = write_week(tmp_path, ["B,2027-01-14,5,0,,"], "slots_per_day = 0")
    sign(case)
    sheet = tmp_path / "delivered.csv"
    sheet.write_text("id,date,modality,dose_gy\nB,2027-01-14,photon,2\nB,2027-01-15,photon,4", encoding="utf-8")
    record(case, "delivered", f"sheet={sheet}", week="2027-01-18")
    room_gy = 15 - bed(1, 0.6 * 2, 3) - bed(1, 0.6 * 4, 3)
    expected = bed(1, 2, 10) + bed(1, 4, 10) + bed(3, dose_for(room_gy, 3, 3) / 0.6, 10)
    assert sign(case, "2027-01-18")["objective"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("A,2027-01-07,5,1,,2", ["delivered_proton_dose_gy", "row 2"]),
        ("A,2027-01-07,5,0,3,2", ["no proton fraction is past"]),
        ("A,2027-01-11,5,0,,2", ["no photon fraction is past"]),
        ("A,2027-01-07,5,0,,30", ["per fraction"]),
        ("A,2027-01-07,5,0,,8", ["Patient A", "Liver Dmean", "delivered"]),
        ("A,2027-01-11,9,0,,", ["fractions", "3 to 5"]),
        ("D,2027-01-11,5,0,,", ["'D'", "no such folder"]),
    ],
)
def test_a_roster_that_cannot_be_right_is_refused(tmp_path, row, words):
    message = " ".join(refusal("check", write_week(tmp_path, [row])).split())
    assert all(word in message for word in words), message


def test_a_constraint_cannot_book_days_that_no_schedule_uses(tmp_path):
    case = write_week(tmp_path, ROSTER, tail="[[constraints]]\ncoefficients = { C = 1 }\nlower = 2")
    assert "min_proton" in refusal("run", case, "--out", tmp_path / "out")


def test_protons_that_a_limit_demands_must_fit_the_calendar(tmp_path):
    case = write_week(tmp_path, ["A,2027-01-11,5,0,,"], "slots_per_day = 0")
    assert "cannot be met" in refusal("check", case, "--set", "target.min_bed_gy=40")


def test_the_timetable_carries_the_prescription(tmp_path):
    done = rtalloc.run(write_week(tmp_path, ROSTER), fractions={"dose_step_gy": 0.1})
    for row, booking in zip(done.records(), done.data["analysis"]["timetable"]["bookings"], strict=True):
        expected = {(m, row[f"{m}_fractions"], row[f"{m}_dose_gy"]) for m in ("photon", "proton")}
        assert {(each["modality"], each["fractions"], each["dose_gy"]) for each in booking["prescriptions"]} == {
            each for each in expected if each[1]
        }
    assert f"{done.records()[0]['proton_dose_gy']:g}" in done.files["timetable.csv"].decode()
