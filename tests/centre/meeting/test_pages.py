"""The pages and forms without a browser, so without their script."""

import html
import io
import re
import threading
from dataclasses import replace

import pytest
from scipy.special import expit

from rtalloc.centre.recording import actions
from rtalloc.core.load import Options
from tests.centre.meeting.visitor import words
from tests.centre.small_centre import CHILD, FIRST, HOSTILE, SECOND, THIRD, set_today, write_export


@pytest.fixture
def visitor(visit, case):
    return visit(case)


def test_every_link_leads_to_a_page_on_which_names_stay_text(visitor):
    visitor.post(visitor.get("/ask/in", id=THIRD, fractions=4))
    pages = visitor.follow_every_link()
    assert not any("<img src=x" in page.text for page in pages.values())
    assert sum(address.startswith("/patient?") for address in pages) >= 4
    shown = words(visitor.get("/patient", id=SECOND))
    assert f"In the way is the decision for {THIRD} (event 1)." in shown
    assert "A decision for another patient (event 1): solved again without that, this patient gets 10" in shown


@pytest.mark.parametrize(
    ("question", "form", "expected"),
    [
        ("/ask/in", {"id": THIRD}, f"Who wins .* {THIRD} lung 0 10 0.86"),
        ("/ask/out", {"id": FIRST}, f"Who loses .* {FIRST} lung 10 0 -.* Who wins .* {THIRD} lung 0 10"),
        (
            "/ask/add",
            {"date": "2027-03-09", "resource": "gantry_min", "amount": 60},
            f"minutes 60 more .* {THIRD} lung 0 1 ",
        ),
        ("/ask/add", {"date": "2027-03-12", "until": "2027-03-15", "resource": "gantry_min", "amount": 20}, "lung 0 2"),
        ("/whatif/withdraw", {"id": FIRST, "date": "2027-03-15"}, f"not like for like: the course of {FIRST} "),
        ("/ask/lose", {"date": "2027-03-09", "until": ""}, f"for nobody. Fewer for {FIRST} and .* {FIRST} lung 10 9"),
        ("/whatif/capacity", {"date": "2027-03-13", "gantry_min": 80}, f"Saturday 2027-03-13.* {THIRD} lung 0 1 "),
    ],
)
def test_a_question_shows_who_wins_and_loses_and_records_nothing(visitor, question, form, expected):
    page = visitor.get(question, **form)
    assert re.search(expected, words(page))
    visitor.post(page, "/job", verb="discard")
    assert (visitor.events(), visitor.meeting.state().what_ifs) == ([], {})


def test_an_opened_day_names_who_is_called_in_and_a_lost_one_who_ends_later(visitor):
    opened = words(visitor.get("/whatif/capacity", date="2027-03-13", gantry_min=60))
    assert "4 courses end sooner." in opened
    assert f"{THIRD} 2027-03-19 Fri 2027-03-18 Thu 1 day sooner" in opened
    assert f"For photons 2027-03-13 Sat {FIRST}, {SECOND}, {CHILD} {THIRD} Without" in opened.replace(" ,", ",")
    lost = words(visitor.get("/ask/lose", date="2027-03-09"))
    assert "1 course ends later." in lost
    assert f"{CHILD} 2027-03-19 Fri 2027-03-22 Mon 3 days later" in lost
    assert "called in" not in lost


def test_a_refused_patients_page_has_the_lists_reason_the_full_days_and_the_weight(visitor, case):
    changed = case.read_text(encoding="utf-8").replace("lungs = 1.0", "lungs = 2.0").replace("mixed", "whole")
    changed = changed.replace("per_day = 60", "per_day = 60, on = { 2027-03-10 = 80, 2027-03-18 = 0 }")
    case.write_text(changed, encoding="utf-8")
    assert re.search(f"{THIRD} lung .* Others need the same days", words(visitor.get("/patients")))
    shown = words(visitor.get("/patient", id=THIRD))
    assert (
        "Why not more protons? Others need the same days: solved again without them, this patient gets 9 to come. "
        "The gantry is full on 8 photon days: Mon 8 Mar to Tue 9 Mar, Thu 11 Mar to Wed 17 Mar and Fri 19 Mar. "
        "On Thu 18 Mar, the gantry is down or has too little capacity for one fraction. The room on 1 other day"
    ) in shown
    gain = 100 * (expit(-3.2 + 1.0) - expit(-3.2 + 0.9))
    assert f"Every day on protons would gain {2 * gain:.2f} points" in shown
    assert f"{gain:.2f} × 2 (Lung complication) = {2 * gain:.2f} points" in shown


def test_back_after_record_does_not_record_twice_but_asking_again_does(visitor):
    hour = {"date": "2027-03-09", "resource": "gantry_min", "amount": 60}
    page = visitor.get("/ask/add", **hour)
    visitor.post(page)
    back = visitor.get(page.request.full_path)
    assert "Recorded as event 1." in back.text
    assert 'name="by"' not in back.text
    visitor.post(page, reason="Other words", stamp=visitor.get("/status").json["stamp"])
    assert len(visitor.events()) == 1
    visitor.post(visitor.get("/ask/add", **hour))
    assert len(visitor.events()) == 2


def test_a_patient_can_go_in_and_out_again(visitor):
    for question, amount in [("in", 10), ("out", 0), ("in", 10)]:
        visitor.post(visitor.get(f"/ask/{question}", id=THIRD))
        visitor.get("/")
        assert visitor.meeting.state().job.run.records()[2]["amount"] == amount
    assert visitor.events()[2]["text"] == f"Decision for {THIRD}: at least 10 proton fractions in the course"


@pytest.mark.parametrize(
    ("address", "status"),
    [
        ("/ask/in?id=nobody", 400),
        ("/ask/in?id=0007&fractions=nan", 400),
        ("/ask/out?id=0009", 400),
        ("/ask/add?date=2027-03-09&resource=gantry&amount=5", 400),
        ("/ask/add?date=2027-03-09&resource=gantry_min&amount=-61", 400),
        ("/whatif/undo?event=1", 400),
        ("/deliveries?date=yesterday", 400),
        ("/whatif/delivered?sheet=roster.csv", 404),
        ("/whatif/refer?sheet=roster.csv", 404),
        ("/ask/amend?id=nobody", 404),
        ("/ask/refer?diagnosis=other", 400),
        ("/whatif/sign?result=.", 404),
        ("/patient?id=nobody", 404),
        ("/signed/1/report.pdf", 404),
    ],
)
def test_a_senseless_request_is_explained(visitor, address, status):
    assert "Back to the page" in visitor.get(address, status).text


def test_added_hours_are_recorded_as_meant_so_that_each_can_be_undone(visitor):
    visitor.post(visitor.get("/ask/lose", date="2027-03-10"))
    for _ in range(2):
        visitor.post(visitor.get("/ask/add", date="2027-03-09", until="2027-03-10", resource="gantry_min", amount=20))
    assert re.search("9 Mar .*? 80 of 100 Wed 10 Mar .*? 40 of 40", words(visitor.get("/load")))
    visitor.post(visitor.get("/whatif/undo", event=2))
    assert re.search("9 Mar .*? 80 of 80 Wed 10 Mar .*? 20 of 20", words(visitor.get("/load")))


def test_a_refusal_is_in_the_forms_words_and_says_what_would_work(visitor, case):
    assert "10 is the most that they allow" in visitor.get("/ask/in", 400, id=THIRD, fractions=11).text
    for day in ("2027-03-09", "2027-03-10"):  # room for the child alone
        visitor.post(visitor.get("/whatif/capacity", date=day, gantry_min=20))
    refusals = [
        words(visitor.get("/ask/in", 400, id=THIRD)),
        words(visitor.get("/ask/lose", 400, date="2027-03-10", until="2027-03-09")),
        words(visitor.get("/ask/add", 400, date="2027-03-11", resource="gantry_min", amount=1000)),
        words(visitor.get("/whatif/undo", 400, event=9)),
    ]
    assert f"8 proton fractions is the most for {THIRD}." in refusals[0]
    assert "“Until” must be on or after “Day”" in refusals[1]
    assert "“Gantry minutes” runs past midnight from 08:00. 900 is the most." in refusals[2]
    assert not re.search(rf"_proton|gantry_min|capacity:|rtalloc |{re.escape(str(case.parent))}", " ".join(refusals))
    assert "Who wins" in visitor.get("/ask/in", id=THIRD, fractions=8).text


def test_the_calendar_shows_each_days_load_and_whether_it_is_signed(visitor):
    assert "Not signed" in visitor.get("/load").text
    visitor.post(visitor.get("/sign"))
    assert 'class="badge"' not in visitor.get("/load").text
    visitor.post(visitor.get("/whatif/capacity", date="2027-03-09", gantry_min=50))
    shown = words(visitor.get("/load"))
    assert "Differs from the signed timetable" in shown
    assert "Tue 9 Mar 2 on protons Gantry minutes 40 of 50 Wed 10 Mar 3 on protons Gantry minutes 60 of 60" in shown
    assert f"On photons: {SECOND} , {THIRD}" in words(visitor.get("/day", date="2027-03-09"))
    assert "Changes for 1 " in words(visitor.get("/"))


def test_a_case_with_no_timetable_says_why_and_can_be_mended(visitor, case):
    visitor.post(visitor.get("/ask/in", id=THIRD))
    with case.open("a", encoding="utf-8") as file:
        file.write(f'\n[[constraints]]\ncoefficients = {{ "{THIRD}" = 1 }}\nupper = 0\n')
    assert re.search("There is no timetable.*constraint", words(visitor.get("/")))
    visitor.post(visitor.get("/whatif/undo", event=1))
    assert "Proved best" in visitor.get("/").text


def test_a_double_click_records_once_and_a_second_page_is_stale(visitor):
    page = visitor.get("/ask/lose", date="2027-03-09")
    other = visitor.get("/ask/in", id=THIRD)
    visitor.post(page, status=400, by=" ")
    assert all("Recorded as event 1." in visitor.post(page).text for _ in range(2))
    visitor.post(other, status=409)
    [event] = visitor.events()
    assert (event["type"], event["by"], event["reason"]) == ("capacity", HOSTILE, HOSTILE)


@pytest.mark.parametrize("changed", ["roster", "case", "journal"])
def test_a_change_from_outside_is_noticed_and_stops_recording_and_signing(visitor, case, changed):
    tried = visitor.get("/ask/in", id=THIRD)
    signing = visitor.get("/sign")
    stamp = visitor.get("/status").json["stamp"]
    if changed == "roster":
        roster = case.with_name("roster.csv")
        roster.write_bytes(roster.read_bytes().replace(b",20,8", b",21,8"))
    elif changed == "case":
        set_today(case, "2027-03-09")
    else:
        actions.record(case, "withdraw", {"id": FIRST, "date": "2027-03-12"}, "B", "", Options())
    visitor.post(tried, status=409)
    visitor.post(signing, status=409)
    assert visitor.get("/status").json["stamp"] != stamp
    assert len(visitor.events()) == (changed == "journal")


def test_a_broken_roster_with_an_empty_book_leaves_the_last_good_state_to_read(visitor, case):
    roster = case.with_name("roster.csv")
    page = visitor.get("/ask/in", id=THIRD)
    whole = roster.read_bytes()
    roster.write_bytes(whole.replace(b",20,8", b",x,8"))
    assert re.search("as it was before.* roster.csv, row 2, .* protons go to 3 of 4", words(visitor.get("/")))
    visitor.post(page, status=400)
    roster.write_bytes(whole)
    answer = visitor.post(page)
    assert ("Recorded as event 1." in answer.text, "row 2" in answer.text) == (True, False)


@pytest.mark.parametrize("is_deleted", [False, True])
def test_a_broken_roster_leaves_the_book_as_last_entered_in_which_all_but_signing_goes_on(visitor, case, is_deleted):
    roster = case.with_name("roster.csv")
    whole = roster.read_bytes()
    visitor.post(visitor.get("/ask/in", id=THIRD, fractions=4))
    if is_deleted:
        roster.unlink()
    else:
        roster.write_bytes(whole.replace(b",20,8", b",x,8"))
    fault = "roster.csv: no such file" if is_deleted else "roster.csv, row 2, column 'photon_lungs_gy'"
    for address in ("/", "/patients", "/log", "/refer", f"/patient?id={FIRST}"):
        assert re.search(f"as it was last entered.* {fault}", words(visitor.get(address)))
    assert "Sign result" not in visitor.get("/sign").text
    visitor.post(visitor.get("/ask/lose", date="2027-03-09"))
    roster.write_bytes(whole)
    assert "Recorded as event 3." in visitor.post(visitor.get("/sign")).text


def test_one_tick_is_corrected_alone_and_the_log_shows_what_the_roster_entered(visitor, case):
    assert (
        f"not yet in the book. It counts already, and is entered with the next event. 4 courses new: {FIRST}"
        in words(visitor.get("/log"))
    )
    set_today(case, "2027-03-09")
    ticks = {"modality-2": "proton", "modality-3": "proton"}
    page = visitor.post(visitor.get("/deliveries", date="2027-03-08"), tick=["2", "3"], **ticks)
    [link] = re.findall(f'href="([^"]*)" aria-label="Correct the fraction of {FIRST}"', page.text)
    visitor.post(visitor.get(html.unescape(link)))
    page = visitor.get("/deliveries", date="2027-03-08")
    assert page.text.count("Correct the fraction of") == 1
    [row] = re.findall(f'name="id-(.)" value="{FIRST}"', page.text)
    visitor.post(page, tick=row, **{f"modality-{row}": "missed"})
    logged = words(visitor.get("/log"))
    assert f"{FIRST} on 2027-03-08: missed" in logged
    assert f"new: {FIRST} (lung, 10 fractions from 2027-03-08)" in logged
    assert "not yet in the book" not in logged


def test_deliveries_are_confirmed_by_ticking_or_from_the_export(visitor, case):
    set_today(case, "2027-03-09")
    page = visitor.get("/deliveries", date="2027-03-08")
    visitor.post(page, status=400)
    visitor.post(page, tick=["2", "3"], **{"modality-1": "proton", "modality-2": "proton", "modality-3": "missed"})

    def upload(*rows, status=200):
        sheet = (io.BytesIO(write_export(case.parent, *rows).read_bytes()), "../../my export.csv")
        return words(visitor.post(visitor.get("/deliveries"), "/upload", status, sheet=sheet))

    assert " my_export.csv, row 2: event 1" in upload([FIRST, "2027-03-08", "Linac"], status=400)
    assert "in the journal already" in upload([FIRST, "2027-03-08", "G1"])
    assert "Recorded as event 2." in upload([FIRST, "2027-03-08", "G1"], [CHILD, "2027-03-08", "G1"])
    recorded = [[(row["id"], row["modality"]) for row in event["fractions"]] for event in visitor.events()]
    assert recorded == [[(FIRST, "proton"), (SECOND, "missed")], [(CHILD, "proton")]]


def test_a_fraction_that_nobody_expected_can_be_confirmed(visitor, case):
    set_today(case, "2027-03-15")
    page = visitor.get("/deliveries", date="2027-03-13")
    refused = visitor.post(page, status=400, tick="0", **{"id-0": CHILD, "modality-0": "proton"})
    assert "first record an extra fraction for that day, on the patient's page" in words(refused)
    visitor.post(visitor.get("/whatif/extra", id=CHILD, date="2027-03-13"))
    answer = visitor.post(visitor.get("/deliveries", date="2027-03-13"), tick="1", **{"modality-1": "proton"})
    assert f"Recorded as event 2. {CHILD} on 2027-03-13: proton." in words(answer)


def test_the_downloads_stay_those_of_the_signed_result(visitor, case, with_reports):
    page = visitor.get("/sign")
    shown = visitor.meeting.state().job.run
    visitor.post(page, status=409, result="0" * 64)
    visitor.post(page)
    visitor.post(visitor.get("/ask/in", id=THIRD))
    assert visitor.events()[0]["result_hash"] == shown.data["result_hash"]
    assert shown.data["result_hash"].encode() in visitor.client.get("/signed/1/report.pdf").data
    for name in ("timetable.ics", "timetable.xlsx"):
        assert visitor.client.get(f"/signed/1/{name}").data == shown.files[name]
    [kept] = case.parent.glob("*.signed/*/timetable.ics")
    kept.write_bytes(b"other")
    visitor.get("/signed/1/timetable.ics", 400)


def test_a_long_solve_shows_its_first_answer_and_gap_and_can_be_cancelled(visitor, monkeypatch):
    visitor.get("/")
    solve = actions.OpenCentre.solve
    proving = threading.Event()

    def slowly(centre, **options):
        run = solve(centre, **options)
        if "time_limit_s" not in options:
            options["progress"]("Half way")
            proving.set()
            assert options["cancel"].wait(60)
        result = run.saved.result.model_copy(update={"status": "stopped", "bound": run.objective - 0.01})
        return type(run)(replace(run.saved, result=result), run.files)

    monkeypatch.setattr(actions.OpenCentre, "solve", slowly)
    address = visitor.client.get(f"/ask/in?id={THIRD}").location
    visitor.client.get(address)
    assert proving.wait(60)
    page = visitor.client.get(address)
    assert re.search(r"proof goes on. Half way .* a gap of 1\.0* points. Not proved best.* Who wins", words(page))

    [first] = visitor.meeting.state().what_ifs.values()
    first.watched_at -= 60  # its page was left, so the next question takes its place
    address = visitor.client.get(f"/ask/out?id={FIRST}").location
    page = visitor.client.get(address)
    assert first.cancel.is_set()
    visitor.post(page, "/job", verb="cancel")
    assert "Cancelled." in visitor.get(address).text
    assert visitor.post(page, "/job", verb="cancel", back="//example.invalid").request.path == "/"
