import itertools
import json
import multiprocessing
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

import rtalloc
from rtalloc.centre.recording import actions
from rtalloc.core.load import Options
from tests.centre.small_centre import CHILD, FIRST, SECOND, THIRD, set_today, write_centre, write_export
from tests.running import cli, refusal


@pytest.fixture
def case(tmp_path):
    return write_centre(tmp_path)


def succeeds(*arguments):
    done = cli(*arguments)
    assert done.exit_code == 0, done.output
    return done.stdout


def record(case, *event):
    return int(succeeds("record", case, *event, "--by", "Łukasz", "--reason", "[bold]Why[/]"))


def events(case, *options):
    return json.loads(succeeds("log", case, "--json", *options))["events"]


def amounts(run):
    return {row["name"]: row["amount"] for row in run.records()}


@pytest.mark.parametrize(
    ("event", "changes"),
    [
        (["decision", f"id={THIRD}", "min_proton=4"], {SECOND: (10, 6), THIRD: (0, 4)}),
        (["capacity", "date=2027-03-09", "until=2027-03-10", "gantry_min=80"], {THIRD: (0, 2)}),
        (["withdraw", f"id={SECOND}", "date=2027-03-15"], {SECOND: (10, 5), THIRD: (0, 5)}),
        (["delivered", f"id={FIRST}", "date=2027-03-08", "modality=proton"], {FIRST: (10, 9)}),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_whatif_records_nothing_and_equals_record_then_run_and_undo_restores(case, event, changes):
    files = set(case.parent.iterdir())
    before = rtalloc.run(case)
    tried = json.loads(succeeds("whatif", case, *event, "--json"))
    assert set(case.parent.iterdir()) == files
    assert {change["name"]: (change["before"], change["after"]) for change in tried["changes"]} == changes

    assert record(case, *event) == 1
    after = rtalloc.run(case)
    assert amounts(after) == amounts(before) | {name: new for name, (_, new) in changes.items()}
    assert (tried["objective_before"], tried["objective_after"]) == pytest.approx((before.objective, after.objective))

    assert record(case, "undo", "event=1") == 2
    assert rtalloc.run(case).records() == before.records()
    keys = ("number", "type", "by", "reason", "undone_by")
    logged = [tuple(entry[key] for key in keys) for entry in events(case)]
    assert logged == [(1, event[0], "Łukasz", "[bold]Why[/]", 2), (2, "undo", "Łukasz", "[bold]Why[/]", None)]
    assert "[bold]Why[/]" in succeeds("log", case)


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("delivered id=0005 date=2027-03-08 modality=proton", "0005"),
        ("delivered id=0004 date=2027-03-08 modality=proton", "event 1"),
        ("delivered id=0007 date=2027-03-09 modality=photon", "2027-03-09"),
        ("capacity date=2027-03-09 gantry_mins=0", "gantry_min'"),
        ("decision id=0007 min_proton=3", "needs a reason"),
        ("decision id=0007 min_proton=11 --reason x", "0007"),
        ("withdraw id=0004 id=0007 date=2027-03-09", "each key once"),
        ("undo event=2", "no event 2"),
        ("sign", "result=PATH"),
        ("undo event=1 --journal .", "is a folder"),
    ],
)
def test_an_event_that_makes_no_sense_is_refused(case, typed, message):
    record(case, "delivered", "id=0004", "date=2027-03-08", "modality=proton")
    assert message in refusal("record", case, *typed.split(), "--by", "A")
    assert len(events(case)) == 1


def test_a_sheet_is_one_event_and_importing_it_again_changes_nothing(case):
    set_today(case, "2027-03-11")
    rows = [[FIRST, "2027-03-08", "G1"], [FIRST, "2027-03-10", "G1"], [THIRD, "2027-03-09", "Linac"]]
    sheet = f"sheet={write_export(case.parent, *rows, [THIRD, '2027-03-12', 'G1'])}"
    assert "row 5" in refusal("record", case, "delivered", sheet, "--by", "A")
    assert not list(case.parent.glob("*.sqlite"))

    write_export(case.parent, *rows)
    assert [record(case, "delivered", sheet) for _ in range(2)] == [1, 1]
    write_export(case.parent, *rows, [THIRD, "2027-03-10", "Linac"])
    assert record(case, "delivered", sheet) == 2
    assert [len(entry["fractions"]) for entry in events(case)] == [5, 1]  # with two gaps
    first = rtalloc.run(case).records()[0]
    assert (first["delivered_proton"], first["delivered_photon"], first["amount"]) == (2, 0, 8)  # Tuesday was missed


def test_signing_makes_the_promise_that_a_whatif_then_names(case):
    signed = rtalloc.run(case, out=case.parent / "out")
    assert record(case, "sign", f"result={case.parent / 'out'}") == 1
    assert [row["promised_proton"] for row in rtalloc.run(case).records()[:2]] == [10, 10]
    [kept] = case.with_suffix(".journal.signed").iterdir()
    assert rtalloc.read_result(kept).data == signed.data
    succeeds("verify", kept)

    event = ["decision", f"id={THIRD}", "min_proton=4"]
    broken = json.loads(succeeds("whatif", case, *event, "--json"))["broken_promises"]
    assert broken == [{"name": SECOND, "promised_proton": 10, "lost_before": 0, "lost_after": 4}]
    text = " ".join(succeeds("whatif", case, *event, "--by", "A", "--reason", "B").split())
    assert f"More protons for {THIRD}. Fewer for {SECOND}. It breaks the promise to {SECOND}." in text


def replace_in(path, old, new):
    path.write_text(path.read_text(encoding="utf-8").replace(old, new, 1), encoding="utf-8")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda case: set_today(case, "2027-03-09"), "calendar.today"),
        (lambda case: replace_in(case.parent / "roster.csv", ",20,8", ",21,8"), "roster.csv changed"),
        (lambda case: replace_in(case.parent / "lungs.toml", "0.1", "0.11"), "lungs.toml changed"),
        (lambda case: record(case, "withdraw", f"id={THIRD}", "date=2027-03-12"), "journal has changed"),
        (lambda case: replace_in(case.parent / "out/result.json", '"amount": 0', '"amount": 1'), "not as it was saved"),
    ],
)
def test_a_result_of_another_state_cannot_be_signed(case, change, message):
    rtalloc.run(case, out=case.parent / "out")
    change(case)
    assert message in refusal("record", case, "sign", f"result={case.parent / 'out'}", "--by", "A")
    assert "sign" not in [entry["type"] for entry in events(case)]


def test_journal_and_set_are_honoured(case):
    options = ["--journal", case.parent / "elsewhere" / "j.sqlite", "--set", "calendar.today=2027-03-09"]
    assert record(case, "delivered", f"id={CHILD}", "date=2027-03-09", "modality=proton", *options) == 1
    assert len(events(case, *options)) == 1
    assert "name it with --journal" in refusal("log", case)


def test_a_whatif_can_mend_a_case_that_has_no_timetable(case):
    record(case, "decision", f"id={THIRD}", "min_proton=10")
    with case.open("a", encoding="utf-8") as file:
        file.write(f'\n[[constraints]]\ncoefficients = {{ "{THIRD}" = 1 }}\nupper = 2\n')
    tried = json.loads(succeeds("whatif", case, "undo", "event=1", "--json"))
    assert (tried["objective_before"], tried["objective_after"] > 0) == (None, True)


def test_of_writers_with_the_same_fraction_exactly_one_succeeds(case):
    def attempt(name):
        keys = {"id": name, "date": "2027-03-08", "modality": "proton"}
        try:
            return actions.record(case, "delivered", keys, "A", "", Options())[0]
        except rtalloc.InputError:
            return 0

    with ThreadPoolExecutor(6) as pool:
        assert sorted(pool.map(attempt, [FIRST, SECOND, CHILD] * 2)) == [0, 0, 0, 1, 2, 3]


def record_for_ever(case, name, acknowledged):
    for count in itertools.count():
        keys = {"date": "2027-03-09", "gantry_min": count}
        reason = "x" * 4000  # an entry takes more than one page
        number, _ = actions.record(case, "capacity", keys, f"{name}-{count}", reason, Options())
        acknowledged.send((number, count))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_writers_that_race_and_are_killed_lose_nothing_that_was_acknowledged(case):
    processes = multiprocessing.get_context("fork")
    writers = {}
    acknowledged = set()
    for name in "abc":
        heard, told = processes.Pipe(duplex=False)
        writer = processes.Process(target=record_for_ever, args=(case, name, told), daemon=True)
        writer.start()
        writers[name] = (writer, heard)
        told.close()
    try:
        for name, (writer, heard) in writers.items():  # the others go on, and must recover from each death
            assert heard.poll(60)
            deadline = time.monotonic() + 2
            while not case.with_suffix(".journal.sqlite-journal").exists() and time.monotonic() < deadline:
                time.sleep(0.0002)  # until a write is under way
            writer.kill()
            writer.join()
            with suppress(EOFError):
                acknowledged.update((number, f"{name}-{count}") for number, count in iter(heard.recv, None))
    finally:
        for writer, _ in writers.values():
            writer.kill()
    stored = {(entry["number"], entry["by"]) for entry in events(case)}
    assert acknowledged <= stored
    assert len({name for _, name in stored}) == len(stored) <= len(acknowledged) + len(writers)
    assert record(case, "undo", "event=1") == len(stored) + 1


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_doubtful_roster_or_sheet_raises_no_python_warning_and_a_sheets_doubts_are_printed(case):
    replace_in(case.parent / "roster.csv", "proton_lungs_gy", "proton_lungs_gy,remark")
    replace_in(case, 'photon = ["Linac"]', 'photon = ["Linac"]\ngiven = ["Done"]')
    export = write_export(case.parent, [THIRD, "2027-03-08", "Linac", "Done"], [THIRD, "2027-03-09", "Linac", "Off"])
    replace_in(export, "Machine", "Machine,Status")
    sheet = f"sheet={export}"
    assert "passed over as not treated" in " ".join(cli("whatif", case, "delivered", sheet).stderr.split())
    first, again = (json.loads(succeeds("record", case, "delivered", sheet, "--by", "A", "--json")) for _ in range(2))
    assert ["passed over as not treated" in warning for warning in first["warnings"]] == [True]
    assert again["warnings"] == ["Every row of export.csv is in the journal already. Nothing was recorded."]
    assert record(case, "decision", f"id={THIRD}", "min_proton=2") == len(events(case)) == 2
    simulated = json.loads(succeeds("simulate", case, "--weeks", 1, "--runs", 2, "--reserve", 0, "--json"))
    assert "not used: remark" in simulated["warnings"][0]
    assert "no minimum, pin or decision" in simulated["warnings"][1]


def test_only_a_centre_has_a_journal(tmp_path):
    succeeds("init", "table", tmp_path / "table")
    assert "has a journal" in refusal("log", tmp_path / "table" / "case.toml")
