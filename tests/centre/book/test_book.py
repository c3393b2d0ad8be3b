"""What happened stays, whatever is edited. Each expected value is counted by hand from the calendar."""

import shutil

import pytest

from rtalloc import InputError
from rtalloc.centre.book.bookmark import bookmark_of
from rtalloc.centre.book.journal import default_journal
from rtalloc.centre.recording import actions
from rtalloc.core.load import Options
from tests.centre.gantry import Gantry, amounts, broken, day, details, ntcp, patient


def counts(gantry, name="A"):
    """Return the protons and photons so far, and the fractions to come. The result is checked too."""
    detail = details(gantry.run(out="out"))[name]
    assert not gantry.failures()
    return detail["delivered_proton"], detail["delivered_photon"], len(detail["proton_dates"] + detail["photon_dates"])


def give(gantry, offsets, name="A", modality="proton"):
    return [gantry.record("delivered", id=name, date=day(offset), modality=modality) for offset in offsets]


pytestmark = pytest.mark.usefixtures("no_reports")


@pytest.mark.parametrize("is_signed", [True, False])
@pytest.mark.parametrize("by_amend", [True, False])
def test_a_start_postponed_after_its_date_invents_no_fraction(tmp_path, is_signed, by_amend):
    gantry = Gantry(tmp_path, [patient("A", fractions=35)])
    if is_signed:
        gantry.sign()
    gantry.on(3).record("capacity", date=day(20), until=day(21), gantry_min=20)
    if by_amend:
        gantry.record("amend", id="A", start_date=day(7))
    else:
        gantry.rows[0]["start_date"] = day(7)
    assert counts(gantry) == (0, 0, 35)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"fractions": 3}, "row 2, column 'fractions': A has had 5.*withdraw id=A"),
        ({"start_date": day(2)}, "row 2, column 'start_date': A had a fraction on 2027-03-08.*amend id=A"),
        ({"id": "B"}, "row 2, column 'id'.*amend id=A new_id=B"),
        ({"id": "B", "start_date": day(9)}, "the row of A is gone.*withdraw id=A"),
        ({"diagnosis": "whole"}, "column 'diagnosis'.*amend id=A diagnosis=whole"),
        ({"delivered_proton": 2}, "column 'delivered_proton': the book has 5"),
    ],
)
def test_an_edit_that_contradicts_the_book_is_refused_with_the_event_that_says_it(tmp_path, edit, message):
    gantry = Gantry(tmp_path, [patient("A")]).on(7)
    give(gantry, range(5))
    gantry.rows[0] |= edit
    with pytest.raises(InputError, match=message):
        gantry.run()
    with pytest.raises(InputError, match=message):
        give(gantry, [7])
    centre = actions.open_centre(gantry.file, Options(analyse=False)).tolerating_fault()
    assert details(centre.solve())["A"]["delivered_proton"] == 5


def test_a_new_id_keeps_the_past_and_the_promise_whether_or_not_the_roster_follows(tmp_path):
    gantry = Gantry(tmp_path, [patient("A"), patient("C", doses_gy=(20, 12))], minutes=20)
    gantry.sign()
    give(gantry.on(2), [0, 1])
    gantry.record("amend", id="A", new_id="B")
    assert counts(gantry, "B") == (2, 0, 8)
    gantry.rows[0]["id"] = "B"
    give(gantry, [2], "B")
    assert counts(gantry, "B") == (3, 0, 7)
    assert details(gantry.sign())["B"]["promised_proton"] == 10
    assert details(gantry.on(3).run())["B"]["promised_proton"] == 10


def test_longer_fractions_do_not_look_back(tmp_path):
    gantry = Gantry(tmp_path, [patient("A")])
    gantry.record("capacity", date=day(1), gantry_min=20)
    gantry.sign()
    gantry.on(3).rows[0]["gantry_min"] = 30
    assert counts(gantry) == (3, 0, 7)
    assert not broken(gantry.run())


@pytest.mark.parametrize("way", ["row added", "row replaced", "refer"])
def test_a_returning_patient_has_a_whole_new_course(tmp_path, way):
    gantry = Gantry(tmp_path, [patient("A", fractions=3)])
    gantry.sign()
    give(gantry.on(4), range(3))
    again = patient("A", start=9, fractions=5)
    if way == "refer":
        gantry.record("refer", **again)
    else:
        gantry.rows[1 if way == "row added" else 0 :] = [again]
    assert counts(gantry) == (0, 0, 5)
    gantry.on(9).sign()
    give(gantry.on(11), [9])
    assert counts(gantry) == (2, 0, 3)


def test_a_second_course_can_be_referred_while_the_first_lasts_but_not_overlap_it(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", fractions=5)]).on(1)
    with pytest.raises(InputError, match="from 2027-03-08 to 2027-03-12"):
        gantry.record("refer", **patient("A", start=4))
    gantry.record("refer", **patient("A", start=7, fractions=4))
    assert amounts(gantry.sign()) == {"A": 4, "A (course 2)": 4}
    assert not gantry.failures()
    assert counts(gantry.on(8)) == (1, 0, 3)


def test_a_case_needs_no_roster_and_a_replan_counts_from_its_day(tmp_path):
    gantry = Gantry(tmp_path, [])
    with pytest.raises(InputError, match="no course yet"):
        gantry.run()
    gantry.record("refer", **patient("A", doses_gy=(20, 10)))
    gantry.sign()
    number = gantry.on(7).record("amend", id="A", proton_lungs_gy=16)
    assert gantry.run().objective == pytest.approx(ntcp(13))
    gantry.on(9).sign()
    assert counts(gantry) == (7, 0, 3)
    assert gantry.run().objective == pytest.approx(ntcp(13))
    gantry.record("undo", event=number)
    assert gantry.run().objective == pytest.approx(ntcp(10))


def test_a_sheet_refers_many_and_keeps_no_column_that_the_case_does_not_read(tmp_path):
    sheet = tmp_path / "new.csv"
    gantry = Gantry(tmp_path, [])
    header = "id;Name;diagnosis;start_date;fractions;photon_lungs_gy;proton_lungs_gy"
    sheet.write_text(f"{header}\n007;Surname;mixed;15.03.2027;10;20,5;10,25\n", encoding="utf-8")
    gantry.record("refer", sheet=sheet)
    assert gantry.run().objective == pytest.approx(ntcp(10.25))
    assert b"Surname" not in default_journal(gantry.file).read_bytes()


def test_a_roster_row_that_nobody_touched_takes_back_no_amendment(tmp_path):
    gantry = Gantry(tmp_path, [patient("A")])
    gantry.record("amend", id="A", fractions=12)
    gantry.rows[0]["max_proton"] = 4
    gantry.record("capacity", date=day(1), gantry_min=20)
    assert (counts(gantry), amounts(gantry.run())) == ((0, 0, 12), {"A": 4})
    assert [event["entered"] for event in gantry.log()] == [
        ["new: A (mixed, 10 fractions from 2027-03-08)"],
        ["edited: A (max_proton = 4)"],
    ]


def test_a_row_can_be_removed_while_nothing_is_on_record_for_it(tmp_path):
    gantry = Gantry(tmp_path, [patient("A"), patient("B", start=14)])
    gantry.record("capacity", date=day(1), gantry_min=20)
    del gantry.rows[1]
    assert list(amounts(gantry.run(out="out"))) == ["A"]
    assert not gantry.failures()


def test_one_tick_is_corrected_alone(tmp_path):
    gantry = Gantry(tmp_path, [patient("A"), patient("B")]).on(1)
    sheet = tmp_path / "ticks.csv"
    sheet.write_text(f"id,date,modality\nA,{day(0)},proton\nB,{day(0)},proton", encoding="utf-8")
    number = gantry.record("delivered", sheet=sheet)
    gantry.record("undo", event=number, id="A")
    give(gantry, [0], modality="missed")
    assert (counts(gantry), counts(gantry, "B")) == ((0, 0, 10), (1, 0, 9))


def test_a_renamed_resource_is_refused_until_its_events_are_undone(tmp_path):
    gantry = Gantry(tmp_path, [patient("A")])
    gantry.case["resources"]["nurse"] = {"per_day": 1}
    number = gantry.record("capacity", date=day(2), nurse=0)
    gantry.case["resources"]["nurses"] = gantry.case["resources"].pop("nurse")
    with pytest.raises(InputError, match="event 1 changes the resource 'nurse', which is gone"):
        gantry.run()
    gantry.record("undo", event=number)
    assert counts(gantry) == (0, 0, 10)


@pytest.mark.parametrize(
    ("mishap", "message"),
    [
        ("deleted", "is missing"),
        ("emptied", "holds no event"),
        ("older", "older copy, which ends at event 1"),
        ("foreign", "another centre"),
        ("renamed", "If the case was renamed"),
        ("deleted with its bookmark", "holds its signed timetables"),
    ],
)
def test_a_case_knows_its_journal(tmp_path, mishap, message):
    gantry, other = (Gantry(tmp_path / name, [patient("A")]) for name in ("own", "other"))
    journal = default_journal(gantry.file)
    gantry.sign()
    older = shutil.copy(journal, tmp_path / "older")
    give(gantry, [0])
    give(other, [0])
    if mishap.startswith("deleted"):
        journal.unlink()
    if mishap == "deleted with its bookmark":
        bookmark_of(gantry.file).unlink()
    if mishap == "emptied":
        journal.write_bytes(b"")
    if mishap in ("older", "foreign"):
        shutil.copy(older if mishap == "older" else default_journal(other.file), journal)
    if mishap == "renamed":
        gantry.file = gantry.file.rename(gantry.file.with_name("centre.toml"))
    for command in (gantry.run, gantry.log, lambda: give(gantry, [1])):
        with pytest.raises(InputError, match=message):
            command()


def test_a_folder_that_is_moved_whole_keeps_its_history(tmp_path):
    gantry = Gantry(tmp_path / "before", [patient("A")])
    give(gantry, [0])
    shutil.move(gantry.folder, tmp_path / "after")
    assert counts(Gantry(tmp_path / "after", [patient("A")])) == (1, 0, 9)


def proton_days(gantry, name="A"):
    dates = details(gantry.run(out="out"))[name]["proton_dates"]
    assert not gantry.failures()
    return [offset for offset in range(30) if str(day(offset)) in dates]


def test_a_breakdown_over_a_weekend_takes_the_opened_saturday_too(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", "child", fractions=6)])
    gantry.record("capacity", date=day(5), gantry_min="+40")
    assert proton_days(gantry) == [0, 1, 2, 3, 4, 5]
    gantry.sign()
    gantry.record("capacity", date=day(4), until=day(7), gantry_min=0)
    assert proton_days(gantry) == [0, 1, 2, 3, 8, 9]
    assert counts(gantry.on(8), "A") == (4, 0, 2)


@pytest.mark.parametrize("lost", [{"down": "true"}, {"gantry_min": 0, "anaesthesia": 0}])
def test_minutes_given_back_to_a_lost_day_bring_anaesthesia_with_them(tmp_path, lost):
    gantry = Gantry(tmp_path, [patient("A", "child", fractions=3), patient("B", fractions=3)])
    gantry.record("capacity", date=day(1), **lost)
    gantry.record("capacity", date=day(1), gantry_min="+20")
    assert (proton_days(gantry), proton_days(gantry, "B")) == ([0, 1, 2], [0, 2])


def test_undoing_the_first_of_two_additions_takes_back_just_that(tmp_path):
    gantry = Gantry(tmp_path, [patient(name, fractions=1) for name in "ABCD"], minutes=20)
    first = gantry.record("capacity", date=day(0), gantry_min="+20")
    gantry.record("capacity", date=day(0), gantry_min="+20")
    assert sum(amounts(gantry.run()).values()) == 3
    gantry.record("undo", event=first)
    assert sum(amounts(gantry.run()).values()) == 2


def test_no_maximum_lifts_the_rosters_and_sets_none_of_its_own(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", max_proton=2)])
    gantry.record("decision", id="A", min_proton=5, max_proton="none")
    assert proton_days(gantry) == [0, 1, 2, 3, 4, 7, 8, 9, 10, 11]
    assert gantry.log()[0]["text"].endswith("at least 5 proton fractions in the course, no maximum")


def test_undoing_a_signed_decision_says_that_the_promise_holds_it(tmp_path):
    gantry = Gantry(tmp_path, [patient("A", doses_gy=(20, 19)), patient("B")], minutes=20)
    number = gantry.record("decision", id="A", min_proton=6)
    gantry.sign()
    assert "A was promised 6 proton fractions" in gantry.notices("undo", event=number)


def test_a_promise_outlives_the_loss_of_the_first_day(tmp_path):
    gantry = Gantry(tmp_path, [patient("K", "child", start=4)])
    gantry.sign()
    gantry.record("capacity", date=day(4), down="true")
    gantry.sign()
    assert details(gantry.run())["K"]["promised_proton"] == 10
    assert not gantry.failures()


def test_a_fraction_on_a_closed_day_needs_that_day_to_be_booked_for_the_patient_alone(tmp_path):
    gantry = Gantry(tmp_path, [patient("A"), patient("B")])
    gantry.record("extra", id="A", date=day(5))
    assert (proton_days(gantry)[4:7], proton_days(gantry, "B")[4:7]) == ([4, 5, 7], [4, 7, 8])
    gantry.sign()
    with pytest.raises(InputError, match=r"closed on that Sunday.*extra id=A date=2027-03-14"):
        give(gantry.on(7), [6])
    assert (counts(gantry), counts(gantry, "B")) == ((6, 0, 4), (5, 0, 5))


@pytest.mark.parametrize(
    ("event", "keys", "message"),
    [
        ("capacity", {"date": day(6), "gantry_min": 0}, "closed on Sunday"),
        ("capacity", {"date": day(-365), "gantry_min": 0}, "no open course had begun"),
        ("capacity", {"date": day(3650), "gantry_min": 0}, "years from today"),
        ("withdraw", {"id": "A", "date": day(365)}, "ends on 2027-03-19"),
        ("withdraw", {"id": "A", "date": day(-365)}, "before the course"),
        ("decision", {"id": "A", "blocked_dates": [day(100)]}, "is treated from"),
        ("refer", patient("B", start=-365), "ended on 2026"),
    ],
)
def test_a_what_if_for_a_senseless_date_is_refused(tmp_path, event, keys, message):
    with pytest.raises(InputError, match=message):
        Gantry(tmp_path, [patient("A")]).what_if(event, **keys)


def test_a_finished_course_is_closed_and_an_undo_opens_it_again(tmp_path):
    rows = [patient("A", fractions=3), patient("B", fractions=60), patient("C", fractions=30)]
    gantry = Gantry(tmp_path, rows, weights={"A": 2})
    gantry.sign()
    give(gantry.on(3), range(3))
    withdrawal = gantry.record("withdraw", id="C", date=day(3))
    assert [page.title for page in gantry.run().report.pages] == ["B"]
    gantry.on(21).record("capacity", date=day(22), gantry_min=20)
    run = gantry.run(out="out")
    assert list(amounts(run)) == ["B"]
    assert not [entry for entry in run.saved.findings.evidence["entries"] if entry["event"]["type"] == "delivered"]
    assert not gantry.failures()
    gantry.record("undo", event=withdrawal)
    assert counts(gantry, "C")[2] == 15


def test_a_centre_runs_on_after_a_thousand_days(tmp_path):
    gantry = Gantry(tmp_path, [patient("A")])
    gantry.sign()
    gantry.on(1400).rows.append(patient("B", start=1400))
    assert amounts(gantry.sign()) == {"B": 10}
    assert counts(gantry.on(1401), "B") == (1, 0, 9)
