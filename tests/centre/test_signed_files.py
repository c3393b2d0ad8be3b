"""Calendar files as a calendar program takes them, and the signed PDF."""

import io
import re
import shutil
from datetime import UTC, datetime, time

import pypdf
import pytest
import vobject

import rtalloc
from rtalloc.centre.book.events import Signed, SignedSlots
from rtalloc.centre.book.journal import default_journal
from rtalloc.centre.recording.actions import open_centre
from rtalloc.centre.recording.signing import signed_file
from rtalloc.centre.records.result import CentreEvidence
from rtalloc.core.load import Options
from rtalloc.core.upgrades import upgraded_entries
from tests.centre.gantry import Gantry, day, patient


class Client:
    """It takes an event only with a higher SEQUENCE, as RFC 5546 has it. vobject reads the file's own time zone."""

    def __init__(self):
        self.events = {}

    def take(self, file):
        calendar = vobject.readOne(file.decode())
        assert calendar.method.value == "PUBLISH"
        for event in calendar.contents.get("vevent", ()):
            sequence = int(event.sequence.value)
            held = self.events.get(event.uid.value)
            assert held is None or sequence >= int(held.sequence.value)
            if held is None or sequence > int(held.sequence.value):
                self.events[event.uid.value] = event

    def shown(self, since):
        live = [event for event in self.events.values() if event.status.value != "CANCELLED"]
        return {
            (event.summary.value, event.dtstart.value.replace(tzinfo=None), event.status.value == "CONFIRMED")
            for event in live
            if event.dtstart.value.date() >= since
        }


def booked(run):
    timetable = CentreEvidence.model_validate(run.saved.findings.evidence).timetable
    return {(f"Protons: {own.booking.name}", own.starts, own.firm) for own in timetable.appointments() if own.starts}


def download(gantry, number, name):
    entries = open_centre(gantry.write(), Options()).data.entries
    return signed_file(default_journal(gantry.file), entries, number, name)


@pytest.fixture
def gantry(tmp_path):
    rows = [patient("A", fractions=18), patient("Müller, B; c", fractions=12, start=8), patient("K", "child")]
    return Gantry(tmp_path, rows, minutes=60, calendar={"time_zone": "Europe/Amsterdam"})


@pytest.mark.parametrize("keeps_folder", [True, False])
def test_a_series_of_calendar_files_ends_at_the_timetable(gantry, keeps_folder):
    client = Client()

    def publish(sign=False):
        if not keeps_folder:
            shutil.rmtree(gantry.folder / "out", ignore_errors=True)
        run = gantry.run(out="out")
        client.take(run.files["timetable.ics"])
        assert client.shown(since=gantry.calendar["today"]) == booked(run)
        return sign and gantry.record("sign", result=gantry.folder / "out")

    publish(sign=True)
    shorter = gantry.record("capacity", date=day(9), gantry_min=40)
    publish()
    gantry.record("undo", event=shorter)
    publish()
    down = gantry.on(1).record("capacity", date=day(2), gantry_min=0)
    gantry.rows[0]["earliest_time"] = "08:40"
    second = publish(sign=True)
    gantry.record("undo", event=second)
    gantry.record("undo", event=down)
    del gantry.rows[0]["earliest_time"]
    publish(sign=True)
    gantry.on(3).record("withdraw", id="K", date=day(4))
    publish(sign=True)
    gantry.calendar["time_zone"] = "America/Chicago"
    publish()


def test_after_a_signature_is_undone_the_one_before_it_can_be_imported_again(gantry):
    first = gantry.sign()
    gantry.record("capacity", date=day(2), gantry_min=0)
    client = Client()
    client.take(gantry.sign().files["timetable.ics"])
    gantry.record("undo", event=3)
    client.take(download(gantry, 1, "timetable.ics"))
    assert client.shown(since=day(0)) == booked(first)


def test_times_keep_to_the_clock_across_the_change_to_summer_time(gantry):
    gantry.rows[:] = [patient("A", fractions=18)]
    calendar = vobject.readOne(gantry.run().files["timetable.ics"].decode())
    starts = [event.dtstart.value.astimezone(UTC) for event in calendar.vevent_list]
    assert starts[14:16] == [datetime(2027, 3, 26, 7, tzinfo=UTC), datetime(2027, 3, 29, 6, tzinfo=UTC)]


def test_an_unchanged_timetable_revises_no_event_of_the_signed_file(gantry):
    assert gantry.sign().files["timetable.ics"] == gantry.run().files["timetable.ics"]


def test_no_time_floats_where_the_case_names_no_zone(reference_data):
    file = rtalloc.run(reference_data / "exports/floating-times/case.toml").files["timetable.ics"]
    events = vobject.readOne(file.decode()).vevent_list
    assert [event.dtstart.value.tzinfo is not None for event in events] == [True] * 30
    assert not re.search(rb"^DTSTART:[0-9T]*.$", file, re.MULTILINE)


def test_the_signed_pdf_is_short_and_begins_with_who_signed_and_when(gantry, with_reports):
    gantry.rows += [patient(f"P{number}", start=number - 2) for number in range(12)]
    run = gantry.sign()
    [kept] = gantry.folder.glob("*.signed/*")
    for pdf in (download(gantry, 1, "report.pdf"), (kept / "report.pdf").read_bytes()):
        pages = pypdf.PdfReader(io.BytesIO(pdf)).pages
        first = " ".join(pages[0].extract_text().split())
        assert re.search(r"Signed by A. Physicist on \d{4}-\d\d-\d\d at \d\d:\d\d UTC", first)
        assert run.data["result_hash"][:12] in first
        assert len(pages) <= 3
    assert gantry.failures(kept) == []


def test_a_signature_that_holds_a_calendar_file_gives_its_times_and_sequences():
    def event(uid, starts, ends, status, sequence, summary="Protons: A\\, B"):
        lines = [f"UID:{uid}", f"DTSTART:{starts}", f"DTEND:{ends}", f"STATUS:{status}", f"SEQUENCE:{sequence}"]
        return ["BEGIN:VEVENT", *lines, f"SUMMARY:{summary}", "DESCRIPTION:liver\\, 2.5 Gy", "END:VEVENT"]

    lines = [
        *event("second", "20270310T082000", "20270310T083230", "TENTATIVE", 2),
        *event("first", "20270308T080000", "20270308T081230", "CONFIRMED", 0),
        *event("gone", "20270309T080000", "20270309T081230", "CANCELLED", 1, "Cancelled"),
    ]
    stored = {"type": "sign", "result_hash": "0", "today": "2027-03-08", "promised": {}}
    stored["proton_dates"] = {"A, B": ["2027-03-08", "2027-03-10"], "on photons": []}
    stored["calendar_ics"] = "\r\n".join(["BEGIN:VCALENDAR", *lines, "END:VCALENDAR", ""])
    [entry] = upgraded_entries([{"number": 1, "event": stored, "seen": {"today": "2027-03-08", "courses": {}}}], 1)
    sign = Signed.model_validate(entry["event"])
    assert sign.slots == {"A, B": SignedSlots(room="gantry_min", length_s=750, times=(time(8), time(8, 20)))}
    assert sign.calendar.sequences == {"first": 1, "second": 3, "gone": 2}
    assert (sign.calendar.cancelled, sign.calendar.firm_until) == ({"gone": day(1)}, day(2))
    assert sign.calendar.diagnoses == {"A, B": "liver"}


def test_a_pseudonymised_result_has_the_same_times_and_changes_under_other_uids(gantry):
    gantry.sign()
    gantry.record("capacity", date=day(2), gantry_min=20)
    real = gantry.run()
    hidden = gantry.run(out="hidden", key_file=gantry.folder / "key.json")
    assert sorted(own[1:] for own in booked(hidden)) == sorted(own[1:] for own in booked(real))
    uids = [set(re.findall(rb"UID:\w+", run.files["timetable.ics"])) for run in (real, hidden)]
    assert set.isdisjoint(*uids)
    changed = {change["name"] for change in hidden.data["analysis"]["signed_changes"]}
    assert len(changed) == 1
    assert changed <= {share["name"] for share in hidden.data["allocation"]}
