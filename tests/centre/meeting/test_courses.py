"""Referring and amending through the forms."""

import html
import re

import pytest
from scipy.special import expit

from rtalloc.centre.meeting import course_form
from rtalloc.centre.recording.actions import open_centre
from rtalloc.centre.sample import cases
from rtalloc.core.load import Options
from tests.centre.meeting.visitor import words
from tests.centre.small_centre import CHILD, FIRST, HOSTILE, SECOND, THIRD, set_today

NEWCOMER = {"id": "N1", "start_date": "2027-03-08", "fractions": 10, "photon_lungs_gy": 30, "proton_lungs_gy": "5,0"}


@pytest.fixture
def visitor(visit, case):
    return visit(case)


def gain_points(photon_gy, proton_gy):
    return 100 * (expit(-3.2 + 0.1 * photon_gy) - expit(-3.2 + 0.1 * proton_gy))


def refer(visitor, status=200, **typed):
    return visitor.send(visitor.get("/refer", diagnosis="lung"), "/ask/refer", status, **NEWCOMER | typed)


def test_a_referral_shows_who_wins_and_loses_and_then_records(visitor, case):
    roster = case.with_name("roster.csv").read_bytes()
    page = refer(visitor)
    shown = words(page)
    assert f"N1 gets 10 of 10 fractions on protons. More protons for nobody else. Fewer for {SECOND}." in shown
    assert f"only one of them counts N1. The others together lose {gain_points(16, 10):.2f} points." in shown
    assert f"N1 lung 0 10 {gain_points(30, 5):.2f}" in shown
    [back] = re.findall(r'href="([^"]*)">Change it', page.text)
    assert "Lungs, photons (Gy): 30" in shown
    assert "N1 gets 4 of 4" in visitor.send(visitor.get(html.unescape(back)), "/ask/refer", fractions=4).text
    assert visitor.events() == []
    visitor.post(page, reason="")
    assert "10 of 10 fractions on protons" in visitor.get("/patient", id="N1").text
    assert case.with_name("roster.csv").read_bytes() == roster
    assert "Recorded already" in visitor.get(page.request.full_path).text
    assert f"No longer in the timetable: N1. More protons for {SECOND}." in words(visitor.get("/whatif/undo", event=1))


@pytest.mark.parametrize(
    ("typed", "column", "message"),
    [
        ({"photon_lungs_gy": "3000"}, "photon_lungs_gy", "Lungs, photons (Gy): 3000 looks like cGy"),
        ({"proton_lungs_gy": ""}, "proton_lungs_gy", "Lungs, protons (Gy): N1 has no dose here"),
        ({"id": FIRST}, "start_date", f"First day: {FIRST} has a course from 2027-03-08 to 2027-03-19"),
        ({"treatment_days": "sun"}, "treatment_days", "Weekdays: the centre treats on none of these"),
    ],
)
def test_a_mistake_comes_back_under_its_label_with_all_that_was_typed(visitor, typed, column, message):
    page = refer(visitor, 400, **typed)
    assert message in words(page)
    assert re.findall(r'name="(\w+)"[^>]*aria-invalid', page.text) == [column]
    mended = {key: NEWCOMER.get(key, "") for key in typed}
    assert "N1 gets 10 of 10" in visitor.send(page, "/ask/refer", **mended).text


def test_the_form_asks_only_what_the_diagnosis_needs(tmp_path):
    cases.write_demo(tmp_path, patients=4)
    centre = open_centre(tmp_path / "case.toml", Options()).data

    def asked(diagnosis):
        groups = course_form.referral(centre, diagnosis, {})
        return {field.column: field for group in groups[1:] if not group.is_folded for field in group.fields}

    assert not asked("child")
    assert list(asked("breast")) == ["baseline_coronary_risk", "photon_heart_gy", "proton_heart_gy"]
    assert asked("lung")["lobe"].choices == ["upper", "middle", "lower"]
    assert asked("lung")["age_over_63"].choices == ["no", "yes"]
    assert asked("head_neck")["baseline_xerostomia"].choices == ["none", "mild", "moderate", "severe"]
    assert len(asked("head_neck")) == 4 + 2 * 7


def test_a_centre_with_no_roster_opens_and_takes_its_first_patient(visit, case):
    case.write_text(case.read_text(encoding="utf-8").replace('roster = "roster.csv"', ""), encoding="utf-8")
    visitor = visit(case)
    pages = visitor.follow_every_link()
    assert "no open course" in pages["/"].text
    assert not any("There is no timetable" in page.text for page in pages.values())
    page = refer(visitor, id=HOSTILE)
    assert f"{HOSTILE} gets 10 of 10 fractions on protons. It breaks no promise." in words(page)
    visitor.post(page)
    assert "protons go to 1 of 1 patient" in visitor.get("/").text


def test_a_correction_records_only_what_was_typed_over(visitor):
    def amend(status=200, **typed):
        return visitor.send(visitor.get("/patient", id=THIRD), "/ask/amend", status, **typed)

    assert "Nothing differs" in amend(400).text
    assert f"Patient ID: the book has a patient '{CHILD}' already" in words(amend(400, new_id=CHILD))
    visitor.post(amend(max_proton=3))
    visitor.post(visitor.get("/ask/in", id=THIRD, fractions=4))
    older_page = visitor.get("/patient", id=THIRD)
    visitor.post(amend(max_proton="", fractions=12))
    renamed = visitor.send(older_page, "/ask/amend", new_id="0070")
    assert "Every course keeps its number" in renamed.text
    visitor.post(renamed)
    assert [event["text"].partition(": ")[2] for event in visitor.events()] == [
        "max_proton = 3",
        "at least 4 proton fractions in the course, no maximum",
        "fractions = 12, max_proton = empty",
        "the ID is 0070",
    ]
    assert "of 12 fractions on protons" in visitor.get("/patient", id="0070").text


def test_a_replan_keeps_the_earlier_fractions_plan(visitor, case):
    set_today(case, "2027-03-10")
    assert "Replan" not in visitor.get("/patient", id=CHILD).text.partition("Amend the course</h2>")[2]
    page = visitor.send(visitor.get("/patient", id=THIRD), "/ask/replan", from_date="2027-03-15", photon_lungs_gy=40)
    assert f"the risks of {THIRD} are worked out anew" in words(page)
    visitor.post(page)
    shown = visitor.get("/patient", id=THIRD)
    assert "Plan 1: 5 on photons and 0 on protons. Plan 2: 0 on photons and 5 on protons." in words(shown)
    assert re.search(r'name="photon_lungs_gy"[^>]* value="40"', shown.text)
