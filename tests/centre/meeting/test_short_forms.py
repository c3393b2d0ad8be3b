"""The meeting for a case with equal slots: no diagnosis, no clock, and values that may be BEDs."""

import re

import pytest

from tests.bed import cohort
from tests.centre.meeting.visitor import words
from tests.centre.short.clinic import patient, risk, write_case


@pytest.fixture
def ntcp(visit, tmp_path):
    """One slot a day, for five days. A gains more than B, and so has them all."""
    return visit(write_case(tmp_path, [patient("A", 30, 10), patient("B", 30, 25)]))


@pytest.fixture
def bed_case(tmp_path):
    return cohort.write_week(tmp_path, ["A,2027-01-11,5,0,,", "B,2027-01-11,5,0,,"])


def move_week(case, monday):
    case.write_text(case.read_text(encoding="utf-8").replace("2027-01-11", monday), encoding="utf-8")


def test_every_page_speaks_of_slots_and_of_no_diagnosis_or_clock(ntcp):
    pages = ntcp.follow_every_link()
    assert {"/ask", "/day?date=2027-01-12", "/patient?id=B", "/sign"} <= pages.keys()
    del pages["/report"]  # its audit trail has times
    for address, page in pages.items():
        shown = re.sub(r"\d\d:\d\d UTC", "", words(page))  # a printed sheet names its run
        assert not re.search(r"(?i)diagnosis|minutes|an hour|\d\d:\d\d|\bNone\b(?! to| yet)", shown), address
    assert "Patient Proton fraction A 1 of 5 On photons: B" in words(pages["/"])
    questions = pages["/ask"].text
    assert '<option value="A">A</option>' in questions
    assert "Add a slot" in questions
    assert 'step="any"' not in questions


def test_one_more_slot_goes_to_the_patient_who_has_none_and_part_of_one_is_refused(ntcp):
    answer = words(ntcp.get("/ask/add", date="2027-01-12", resource="slots", amount=1))
    gain_points = 100 * (risk(30, 25, 0, 5) - risk(30, 25, 1, 5))
    assert "Capacity on Tuesday 2027-01-12: 1 slot more" in answer
    assert f"Who wins Patient Protons before Protons after Gain (points) B 0 1 {gain_points:.2f}" in answer
    assert "whole number" in ntcp.get("/ask/add", 400, date="2027-01-12", resource="slots", amount=0.5).text
    assert "whole number" in ntcp.get("/whatif/capacity", 400, date="2027-01-16", slots=1.5).text


def test_a_week_is_signed_and_confirmed_and_its_promise_then_counts(ntcp):
    assert "move calendar.week on" in words(ntcp.get("/deliveries"))
    ntcp.post(ntcp.get("/sign"))
    move_week(ntcp.meeting.case_file, "2027-01-12")
    assert "2 to confirm" in words(ntcp.get("/"))
    ntcp.post(
        ntcp.get("/deliveries", date="2027-01-11"), tick=["1", "2"], **{"modality-1": "proton", "modality-2": "photon"}
    )
    assert "None to confirm" in words(ntcp.get("/"))
    answer = words(ntcp.get("/ask/in", id="B"))
    assert "It breaks the promise to A." in answer
    assert re.search(r"Who loses .* A 5 1 -.* Who wins .* B 0 4 ", answer)


def test_with_bed_a_gain_is_a_rise_in_gy(visit, bed_case):
    visitor = visit(bed_case)
    for address, page in visitor.follow_every_link().items():
        assert address == "/report" or not re.search(r"(?i)\bpoints\b|NTCP|diagnosis", words(page)), address
    before_gy = visitor.meeting.state().latest_run().objective
    alone_gy = sum(player.oracle(5).value for player in cohort.players(bed_case))
    answer = words(visitor.get("/ask/add", date="2027-01-11", until="2027-01-15", resource="slots", amount=1))
    assert f"from {before_gy:.1f} Gy to {alone_gy:.1f} Gy, so all patients together gain" in answer
    assert re.search(r"together lose .* Gain \(Gy\) \w \d \d -\d", words(visitor.get("/ask/lose", date="2027-01-12")))


def test_a_bed_fraction_needs_its_dose_until_one_is_signed(visit, bed_case):
    visitor = visit(bed_case)
    ticked = {"tick": "1", "modality-1": "proton"}
    page = visitor.get("/deliveries")
    assert 'placeholder="Needed"' in page.text
    assert "none was signed" in visitor.post(page, status=400, **ticked).text
    visitor.post(visitor.get("/sign"))
    page = visitor.get("/deliveries")
    assert 'placeholder="As signed"' in page.text
    assert "Recorded as event 2." in visitor.post(page, **ticked).text


def test_a_short_form_refers_with_no_diagnosis(ntcp):
    page = ntcp.send(ntcp.get("/refer"), "/ask/refer", **patient("C", 30, 5))
    best = min(range(6), key=lambda count: risk(30, 5, count, 5) + risk(30, 10, 5 - count, 5))
    assert f"C gets {best} of 5 fractions on protons. More protons for nobody else. Fewer for A." in words(page)
    assert "Recorded as event 1." in ntcp.post(page).text


def test_a_bed_patient_is_referred_by_the_folder_of_plans(visit, tmp_path):
    visitor = visit(cohort.write_week(tmp_path, ["A,2027-01-11,5,0,,"]))
    course = {"start_date": "2027-01-18", "fractions": 5}
    refused = words(visitor.send(visitor.get("/refer"), "/ask/refer", 400, id="Nobody", **course))
    assert "The cohort has no folder of plans for 'Nobody'" in refused
    assert str(tmp_path) not in refused
    answer = words(visitor.send(visitor.get("/refer"), "/ask/refer", id="B", **course))
    assert re.search(r"B gets 5 of 5 fractions on protons.* Gain \(Gy\) B 0 5 \d", answer)
