"""Events that meet: corrections after a signature, cancelled and second courses, and IDs that have changed."""

import pytest

from rtalloc import InputError
from tests.centre.book.test_book import counts, give
from tests.centre.gantry import Gantry, concerns, day, details, patient


def test_a_course_postponed_after_a_missed_first_day_waits_for_its_new_start(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", "child", fractions=3)])
    gantry.sign()
    give(gantry.on(1), [0], modality="missed")
    gantry.record("amend", id="A", start_date=day(7))
    assert counts(gantry) == (0, 0, 3)
    assert details(gantry.run())["A"]["proton_dates"] == [str(day(offset)) for offset in (7, 8, 9)]


@pytest.mark.parametrize(
    ("columns", "changes", "expected"),
    [
        ({}, {"treatment_days": "tue thu"}, (2, 0, 3)),
        ({"treatment_days": "mon wed fri"}, {"treatment_days": ""}, (4, 0, 1)),
        ({"start": 3}, {"start_date": day(1)}, (3, 0, 2)),
        ({}, {"start_date": day(1), "latest_start_date": day(9)}, (0, 0, 5)),
    ],
)
def test_a_signature_does_not_outlast_a_change_of_the_start_or_the_weekdays(tmp_path, columns, changes, expected):
    gantry = Gantry(tmp_path, [patient("A", "child", fractions=5, **columns)])
    gantry.sign()
    gantry.record("amend", id="A", **changes)
    assert counts(gantry.on(4)) == expected


@pytest.mark.parametrize("start", [2, 7, 9])
@pytest.mark.parametrize("by_roster", [True, False])
def test_a_cancelled_course_gives_its_name_and_its_days_to_the_next(tmp_path, start, by_roster):
    gantry = Gantry(tmp_path, [patient("A", start=7), patient("B")])
    gantry.sign()
    gantry.record("withdraw", id="A", date=day(7))
    if by_roster and start != 7:
        gantry.rows[0]["start_date"] = day(start)
    else:
        gantry.record("refer", **patient("A", start=start))
    gantry.record("amend", id="A", fractions=12)
    assert counts(gantry) == (0, 0, 12)
    assert set(details(gantry.run())) == {"A", "B"}
    give(gantry.on(9), [9])
    assert sum(counts(gantry)) == 12


def test_a_course_that_runs_into_the_next_keeps_its_fractions_and_is_an_alert(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", "child", fractions=3)])
    gantry.record("refer", **patient("A", "child", start=3, fractions=2))
    gantry.record("capacity", date=day(1), down=True)
    advice = f'amend "id=A (course 2)" start_date={day(4)}'
    assert any(advice in text for text in concerns(gantry.run()))
    give(gantry.on(3), [3])
    assert counts(gantry) == (3, 0, 0)
    gantry.record("amend", id="A (course 2)", start_date=day(4))
    assert counts(gantry, "A (course 2)") == (0, 0, 2)
    assert not any("the next one" in text for text in concerns(gantry.run()))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"earliest_time": "08:00", "latest_time": "08:10"}, "Give 08:20 or later"),
        ({"earliest_time": "15:00"}, "Change the hours"),
        ({"max_proton": 2}, "has no photon plan"),
    ],
)
def test_a_course_that_would_stop_every_run_is_not_recorded(tmp_path, columns, message):
    gantry = Gantry(tmp_path, [patient("A", "child")])
    with pytest.raises(InputError, match=message):
        gantry.record("refer", **patient("B", "child", **columns))
    with pytest.raises(InputError, match=message):
        gantry.record("amend", id="A", **columns)
    assert not gantry.log()


def test_an_undo_does_not_make_one_patient_of_two(tmp_path):
    gantry = Gantry(tmp_path, [])
    gantry.record("refer", **patient("A"))
    renamed = gantry.record("amend", id="A", new_id="B")
    gantry.record("refer", **patient("A", start=1))
    with pytest.raises(InputError, match="B would be A, who is another patient"):
        gantry.record("undo", event=renamed)


def test_no_id_that_the_journal_ever_held_survives_pseudonymising(tmp_path):
    gantry = Gantry(tmp_path, [patient("Smith", fractions=2), patient("Removed", start=9), patient("First")])
    gantry.record("amend", id="First", new_id="Second")
    del gantry.rows[1]
    gantry.record("amend", id="Second", new_id="Third")
    gantry.record("undo", event=gantry.record("amend", id="Third", new_id="Undone"))
    gantry.record("undo", event=gantry.record("refer", **patient("Void")))
    gantry.record("refer", **patient("Smith", start=7))
    gantry.sign()
    gantry.on(7).run(out="hidden", key_file=tmp_path / "key.json")
    written = "".join(path.read_text(encoding="utf-8") for path in (tmp_path / "hidden").glob("*.json"))
    assert not [name for name in ("Smith", "Removed", "First", "Second", "Third", "Undone", "Void") if name in written]


def test_a_signed_referral_that_is_undone_and_made_again_verifies(tmp_path):
    gantry = Gantry(tmp_path, [])
    referral = gantry.record("refer", **patient("A"))
    gantry.sign()
    gantry.record("undo", event=referral)
    gantry.record("refer", **patient("A", fractions=4))
    assert counts(gantry) == (0, 0, 4)


def test_a_second_course_hides_nobody_whose_id_is_like_its_name(tmp_path):
    gantry = Gantry(tmp_path, [patient("A"), patient("A", start=21), patient("A (course 2)")])
    assert set(details(gantry.run())) == {"A", "A (course 2)", "A (course 3)"}


@pytest.mark.parametrize("changes", [{"delivered_proton": "x"}, {"missed": "1.5"}, {"start_date": day(-365)}])
def test_a_slip_in_an_amendment_is_refused_with_its_key(tmp_path, changes):
    with pytest.raises(InputError, match=next(iter(changes))):
        Gantry(tmp_path, [patient("A")]).record("amend", id="A", **changes)


@pytest.mark.parametrize(("column", "value"), [("fractions", 30), ("start_date", day(1))])
def test_an_edit_of_a_closed_course_is_not_passed_over_in_silence(tmp_path, column, value):
    gantry = Gantry(tmp_path, [patient("A", fractions=2), patient("B", fractions=30)])
    gantry.on(1).sign()
    gantry.on(21).sign()
    assert not any("is closed" in text for text in concerns(gantry.run()))
    gantry.rows[0][column] = value
    assert any(f"amend id=A {column}={value}" in text for text in concerns(gantry.run()))
    gantry.record("amend", id="A", **{column: value})
    assert not any("is closed" in text for text in concerns(gantry.run()))


def test_the_advice_for_a_late_start_that_was_signed_brings_it_forward(tmp_path):
    gantry = Gantry(tmp_path, [patient(name, "child", start=1, fractions=3) for name in "AB"], minutes=20)
    gantry.sign()
    gantry.record("withdraw", id="A", date=day(1))
    assert any(f"amend id=B latest_start_date={day(4)}" in text for text in concerns(gantry.run()))
    gantry.record("amend", id="B", latest_start_date=day(4))
    assert counts(gantry, "B") == (0, 0, 3)
    assert details(gantry.run())["B"]["start_date"] == str(day(1))


def test_a_child_who_had_to_wait_is_not_taken_to_have_been_treated(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", "child", fractions=5)], minutes=20)
    gantry.sign()
    gantry.record("refer", **patient("B", "child", start=1, fractions=20))
    assert counts(gantry.on(4), "B") == (0, 0, 20)
    give(gantry.on(7), [7], "B")
    gantry.on(9).sign()
    gantry.on(22).sign()  # which closes the course that it waited for
    assert counts(gantry.on(23), "B") == (12, 0, 8)


def test_a_child_who_had_room_is_taken_to_have_begun(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", "child")])
    gantry.sign()
    gantry.record("refer", **patient("B", "child", start=1))
    assert counts(gantry.on(4), "B") == (3, 0, 7)


def test_a_course_withdrawn_within_its_window_and_before_its_signed_start_verifies(tmp_path):
    rows = [patient("A", "child", fractions=4), patient("B", "whole", latest_start_date=day(9))]
    gantry = Gantry(tmp_path, rows)
    assert details(gantry.sign())["B"]["start_date"] == str(day(4))
    gantry.record("withdraw", id="B", date=day(2))
    assert counts(gantry, "B") == (0, 0, 0)


def test_an_id_that_was_wrong_is_free_for_the_patient_whose_it_is(tmp_path):
    gantry = Gantry(tmp_path, [patient("A")])
    gantry.record("amend", id="A", new_id="B")
    gantry.rows[:] = [patient("A", "child", fractions=3), patient("B")]
    assert (counts(gantry, "A"), counts(gantry, "B")) == ((0, 0, 3), (0, 0, 10))
