"""A meeting in a real browser, against the real server and journal. Run with `pytest -m browser`."""

import io
import json
import re
import signal
from urllib.parse import urljoin, urlsplit

import pytest
from playwright.sync_api import expect
from pypdf import PdfReader

from rtalloc.centre.sample import cases
from rtalloc.core.samples import write_demo
from tests.centre.gantry import Gantry, patient
from tests.centre.small_centre import CHILD, FIRST, HOSTILE, SECOND, THIRD, set_today, write_export
from tests.report.test_browser import OVERFLOWING, browser  # noqa: F401
from tests.running import cli

pytestmark = pytest.mark.browser
expect.set_options(timeout=60_000)
PAGES = ["Today", "Timetable", "Load", "Patients", "Refer", "What if", "Deliveries", "Sign", "Log", "Details"]


@pytest.fixture
def page(browser):  # noqa: F811
    """Any script error, dialog, blocked content or request to another host fails the test."""
    page = browser.new_page()
    trouble = []
    page.set_default_timeout(60_000)
    page.on("console", lambda message: message.text.startswith("Failed to load") or trouble.append(message.text))
    page.on("pageerror", trouble.append)
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda sent: urlsplit(sent.url).hostname in ("127.0.0.1", None) or trouble.append(sent.url))
    yield page
    page.close()
    assert trouble == []


def events(case):
    return json.loads(cli("log", case, "--json").stdout)["events"]


def go(page, name):
    page.get_by_role("navigation").get_by_role("link", name=name, exact=True).click()
    expect(page.get_by_role("navigation").get_by_role("link", name=name, exact=True)).to_have_attribute(
        "aria-current", "page"
    )


def ask(page, legend, **fields):
    go(page, "What if")
    form = page.get_by_role("group", name=legend)
    for name, value in fields.items():
        field = form.locator(f"[name={name}]")
        if name == "id":
            field.select_option(value)
        else:
            field.fill(value)
    form.get_by_role("button").click()
    expect(page.locator(".answer .lead")).to_be_visible()


def submit(page, button, number):
    form = page.locator("form", has=page.get_by_role("button", name=button))
    form.locator("[name=by]").fill(HOSTILE)
    form.locator("[name=reason]").fill(HOSTILE)
    form.get_by_role("button", name=button).dblclick()
    expect(page.locator(".recorded")).to_contain_text(f"Recorded as event {number}.")


def test_a_printed_day_fills_its_sheet_and_has_the_results_number(page, served, tmp_path):
    rows = [patient(f"P{number}", fractions=2) for number in range(24)]
    with served("serve", Gantry(tmp_path, rows, minutes=480).write()) as address:
        page.goto(address)
        page.goto(urljoin(address, "/day?date=2027-03-08"))
        expect(page.locator(".day-list tbody tr")).to_have_count(24)
        [sheet] = PdfReader(io.BytesIO(page.pdf(format="A4"))).pages
        assert re.search(r"Result [0-9a-f]{12}", sheet.extract_text())
        page.emulate_media(media="print")
        a4_height_px = 1123
        assert page.locator(".day-list table").bounding_box()["height"] > a4_height_px / 2


def test_a_meeting_goes_through_every_form(page, served, case):
    with served("serve", case) as address:
        page.goto(address)
        expect(page.get_by_role("link", name=HOSTILE).first).to_be_visible()
        assert "token" not in page.url

        go(page, "Patients")
        for wanted, rows in [(" 00 07 ", 1), ("Lung ", 3), ("lung and others", 1), ("nobody", 0)]:
            page.get_by_label("Find a patient").fill(wanted)
            expect(page.locator("tbody tr:visible")).to_have_count(rows)
        expect(page.get_by_text("Nobody is found")).to_be_visible()
        page.get_by_label("Find a patient").fill("ONERROR")
        expect(page.locator("tbody tr:visible")).to_have_count(1)
        page.keyboard.press("Enter")
        expect(page.get_by_role("heading", level=1)).to_have_text(f"Patient {HOSTILE}")

        go(page, "Sign")
        submit(page, "Sign result", 1)
        with page.expect_download() as download:
            page.get_by_role("link", name="PDF").click()
        text = "".join(sheet.extract_text() for sheet in PdfReader(download.value.path()).pages)
        assert events(case)[0]["result_hash"][:12] in text

        ask(page, "Put a patient in", id=THIRD, fractions="4")
        expect(page.locator(".answer .warning")).to_contain_text(f"It breaks the promise to {SECOND}.")
        page.get_by_role("button", name="Discard").click()
        expect(page.get_by_role("heading", level=1)).to_have_text("Today")

        questions = [
            ("Put a patient in", {"id": THIRD, "fractions": "2"}),
            ("Take a patient off", {"id": SECOND}),
            ("Add an hour", {"date": "2027-03-10"}),
            ("Open a Saturday", {}),
            ("Lose a day", {"date": "2027-03-11"}),
            ("A patient withdraws", {"id": SECOND, "date": "2027-03-17"}),
        ]
        for number, (legend, fields) in enumerate(questions, 2):
            ask(page, legend, **fields)
            submit(page, "Record", number)

        page.go_back()
        expect(page.get_by_role("heading", level=1)).to_have_text("Recorded already")

        go(page, "Log")
        page.get_by_role("link", name="Undo event 3").click()
        submit(page, "Record", 8)

        go(page, "Deliveries")
        page.get_by_label("Tick all").check()
        page.get_by_role("checkbox", name=CHILD).uncheck()
        page.get_by_label(f"What happened to {SECOND}").select_option("missed")
        submit(page, "Confirm those ticked", 9)
        page.get_by_label("Export").set_input_files(write_export(case.parent, [CHILD, "2027-03-08", "G1"]))
        submit(page, "Upload and record", 10)
        expect(page.get_by_text("Nothing is left to confirm")).to_be_visible()

    logged = events(case)
    assert [event["text"] for event in logged[1:8]] == [
        f"Decision for {THIRD}: at least 2 proton fractions in the course",
        f"Decision for {SECOND}: no protons",
        "Capacity on Wednesday 2027-03-10: gantry minutes 60 more",
        "Capacity on Saturday 2027-03-13: gantry minutes 60",
        "Capacity on Thursday 2027-03-11: down",
        f"{SECOND} withdraws from 2027-03-17",
        "Undo event 3",
    ]
    assert {(event["by"], event["reason"]) for event in logged} == {(HOSTILE, HOSTILE)}
    assert len(logged) == 10
    assert {row["id"]: row["modality"] for row in logged[8]["fractions"]}[SECOND] == "missed"


def test_a_patient_is_referred_and_replanned_and_a_refusal_stays_with_its_form(page, served, case):
    with served("serve", case) as address:
        page.goto(address)
        go(page, "Refer")
        page.get_by_role("link", name="Lung").click()
        typed = {"Patient ID": "N1", "First day": "2027-03-09", "Fractions": "5", "Lungs, photons (Gy)": "3000"}
        for label, text in (typed | {"Lungs, protons (Gy)": "5"}).items():
            page.get_by_label(label, exact=True).fill(text)
        page.keyboard.press("Enter")
        expect(page.locator("[name=photon_lungs_gy]")).to_be_focused()
        page.locator("[name=photon_lungs_gy]").fill("30")
        page.keyboard.press("Enter")
        expect(page.locator(".answer .lead")).to_contain_text("N1 gets 5 of 5 fractions on protons.")
        submit(page, "Record", 1)

        page.get_by_role("link", name="N1").first.click()
        page.get_by_label("Least proton fractions in the course").fill("6")
        page.keyboard.press("Enter")
        expect(page.locator("[data-keep=in] .refusal")).to_contain_text("5 is the most")
        page.get_by_text("Replan, with new doses").click()
        page.get_by_label("New plans from").fill("2027-03-11")
        page.get_by_label("Lungs, protons (Gy)").fill("6")
        page.keyboard.press("Enter")
        expect(page.locator(".answer .lead")).to_be_visible()
        submit(page, "Record", 2)
    assert [event["type"] for event in events(case)] == ["refer", "amend"]


def press_until(page, selector):
    for _ in range(80):
        page.keyboard.press("Tab")
        if page.evaluate("selector => document.activeElement.matches(selector)", selector):
            return
    pytest.fail(f"The keyboard does not reach {selector}")


def test_the_keyboard_is_enough_a_killed_server_loses_nothing_and_a_stale_page_cannot_record(page, served, case):
    with served("serve", case, stop=signal.SIGKILL) as address:
        page.goto(address)
        expect(page.locator("progress")).to_have_count(0)
        press_until(page, f"a[href$='id={FIRST}']")
        page.keyboard.press("Enter")
        expect(page.get_by_role("heading", level=1)).to_have_text(f"Patient {FIRST}")
        press_until(page, "[data-keep=out] button")
        page.keyboard.press("Enter")
        expect(page.locator(".answer .lead")).to_be_visible()
        press_until(page, "[name=by]")
        for key in ("A", "Tab", "B", "Enter"):
            page.keyboard.press(key)
        expect(page.locator(".recorded")).to_be_visible()
    expect(page.locator("#gone")).to_be_visible()
    with served("serve", case) as address:
        page.goto(address)
        go(page, "Log")
        expect(page.locator("tbody")).to_contain_text(f"Decision for {FIRST}")

        ask(page, "Put a patient in", id=THIRD)
        set_today(case, "2027-03-09")
        expect(page.locator("#changed")).to_be_visible()
        page.locator("[name=by]").fill("A")
        page.locator("[name=reason]").fill("B")
        page.get_by_role("button", name="Record").click()
        expect(page.locator(".refusal")).to_contain_text("has changed since this page was made")
        expect(page.locator("[name=reason]")).to_have_value("B")
    assert len(events(case)) == 1


def test_the_demos_pages_fit_a_laptop_a_meeting_room_and_paper(page, served, tmp_path):
    cases.write_demo(write_demo("centre", tmp_path, print).parent, patients=10)  # a restart keeps the demo as it is
    with served("demo", "centre", "--serve", "--out", tmp_path) as address:
        page.goto(address)
        for name in PAGES:
            go(page, name)
            expect(page.locator("progress")).to_have_count(0)
            for width, height in [(1280, 720), (1920, 1080)]:
                page.set_viewport_size({"width": width, "height": height})
                assert page.evaluate(OVERFLOWING) == [], name
            printed = PdfReader(io.BytesIO(page.pdf())).pages[0].extract_text()
            assert (name in printed, "Synthetic data" in printed, "Skip to" in printed) == (True, True, False)
