"""Each release's cases give its results again, its stores still hit, and its result folders still open.

An archive holds generated inputs with the stores, journals and results that the release wrote for them: 0.1 is commit
d74af22, and 0.2 is commit b196e7a. Never write one again: when a released number was wrong, name it in CORRECTIONS.
"""

import json
import shutil
import zipfile
from datetime import date, timedelta
from fnmatch import fnmatchcase
from pathlib import Path

import pytest

import rtalloc
from tests.running import cli, refusal
from tests.tampering import edit_result

# Each is RELEASE/CASE/RESULT_FOLDER.
ARCS = ["0.1/vmat-free/result", "0.1/vmat-linked/result", "0.2/vmat/result"]
ON_THE_EARLIER_BEAM = ["0.1/vmat-cort/result", "0.2/vmat-goals/result"]
COMPUTED = [
    "0.1/table/result",
    "0.1/command/result",
    "0.1/bed-voxels/result",
    "0.1/bed-calendar/result",
    "0.2/command/result",
    "0.2/bed/result",
    "0.2/bed-week/result",
    *ARCS,
]
RUN_AGAIN = [
    *COMPUTED,
    "0.1/manual/result",
    "0.1/ntcp-week/result",
    "0.1/pseudonymised/result",
    "0.2/table/result",
    "0.2/manual/result",
    "0.2/bed-rolled/result",
    "0.2/week/result",
    "0.2/week/hidden",
    "0.2/week-rolled/result",
    "0.2/week-confirmed/result",
    "0.2/week-worst/result",
]
SAVED_WITH_PREVIOUS = [
    "0.1/ntcp-next-week/result",
    "0.2/week/previous",
    "0.2/week-rolled/previous",
    "0.2/week-retyped/previous",
    "0.2/bed-week/previous",
    "0.2/bed-rolled/previous",
]
# A correction: its limits were sampled at the centres of cells, and could be off by the dose of half a cell.
RESAMPLED = "0.1/bed-dicom/result"
# A correction: a whole course that began on photons could still get protons.
CENTRE = "0.2/centre/result"
SAVED = [*RUN_AGAIN, RESAMPLED, CENTRE, *SAVED_WITH_PREVIOUS, *ON_THE_EARLIER_BEAM]
PINNED = ["kind", "method", "goal", "status", "objective", "unused", "allocation", "analysis"]

# (results, place in result.json, what was wrong). Both are patterns. Pin the right value in the tests of its own code.
CORRECTIONS = [
    *[(name, "*", "The pencil beam had no scatter, so every map and dose was off.") for name in ON_THE_EARLIER_BEAM],
    ("0.1/vmat-free/*", "analysis.quality_by_time.[56].*", "None: the release finds these too with its own store."),
    ("0.2/vmat/*", "analysis.quality_by_time.*.bound", "None: a run that begins with a full store has tighter bounds."),
    ("0.1/ntcp-week/*", "analysis.one_more_slot.6.*", "One more slot every day counted a day of downtime."),
    ("0.1/pseudonymised/*", "analysis.one_more_slot.6.*", "The same."),
    ("0.2/*", "analysis.calendar.carried*", "Only --previous filled them in."),
    ("0.2/*", "analysis.timetable.bookings.*.promised", "A short form can now be signed, and so makes promises."),
    ("0.2/week*", "analysis.held_back*", "None: the same reasons in the centre's order, which a test here compares."),
]

# Leaf paths and fluence maps are where a descent stopped, which another CPU's rounding moves.
DESCENT = ["allocation.*.detail.*_mm.*", "allocation.*.detail.mu.*", "allocation.*.detail.delivered_mu.*"]
NOT_YET_STORED = "analysis.sensitivity.evaluations_at_most"  # the old run began with an empty store


class Released:
    """One saved result, unpacked with its case."""

    def __init__(self, name, scratch):
        release, case, folder = name.split("/", 2)
        with zipfile.ZipFile(Path(__file__).with_name(f"released-{release}.zip")) as archive:
            wanted = (f"{case}/", "bed-week/patients/")  # a rolled case reads the cohort of the week before
            archive.extractall(scratch, [member for member in archive.namelist() if member.startswith(wanted)])
        self.name = name
        self.case_file = scratch / case / "case.toml"
        [self.folder] = (scratch / case).glob(folder)
        self.new_folder = scratch / "new"
        self.result = read_json(self.folder / "result.json")
        is_hidden = read_json(self.folder / "case.json").get("pseudonymised")
        self.key_file = scratch / case / "key.json" if is_hidden else None

    def run_again(self, *arguments):
        hiding = ["--pseudonymise", self.key_file] if self.key_file else []
        return json.loads(succeeds("run", self.case_file, "--out", self.new_folder, "--json", *hiding, *arguments))

    def checks(self, folder):
        key = ["--key", self.key_file] if self.key_file else []
        found = json.loads(cli("verify", folder, "--json", *key).stdout)["checks"]
        return {check["subject"]: check for check in found}

    def assert_verifies(self, folder):
        checks = self.checks(folder)
        assert [check for check in checks.values() if check["status"] == "failed"] == []
        assert checks["The evaluations prove the allocation best"]["status"] == "passed"

    def assert_same(self, new, fields, tolerance=1e-6, loose=()):
        corrected = [place for results, place, _ in CORRECTIONS if fnmatchcase(self.name, results)]
        changed = [
            f"{place}: {before!r:.100} became {after!r:.100}"
            for field in fields
            for place, before, after in differences(self.result[field], new[field], field, tolerance)
            if not any(fnmatchcase(place, pattern) for pattern in [*loose, *corrected])
        ]
        assert not changed, "\n".join(changed[:30])


@pytest.fixture
def old(request, tmp_path):
    return Released(request.param, tmp_path)


def succeeds(*arguments):
    done = cli(*arguments)
    assert done.exit_code == 0, done.output
    return done.stdout


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


def differences(old, new, place, tolerance):
    """Yield each place where `new` lacks or changes something of `old`. It may hold more keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            yield from differences(old[key], new.get(key, "<missing>"), f"{place}.{key}", tolerance)
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{place}.{index}", tolerance)
    elif new != (pytest.approx(old, rel=tolerance, abs=tolerance) if isinstance(old, float) else old):
        yield place, old, new


@pytest.mark.parametrize("old", RUN_AGAIN, indirect=True)
def test_the_old_store_gives_the_old_result_with_nothing_computed(old, no_reports):
    new = old.run_again()
    assert new["computed"] == 0
    if old.name == "0.1/table/result":  # two allocations tie, and with its own store the release chose the other
        shutil.copy(old.case_file.with_name("rerun.json"), old.folder / "result.json")
        old.result = read_json(old.folder / "result.json")
    old.assert_same(new, PINNED, 1e-3 if old.name in ARCS else 1e-6, loose=[NOT_YET_STORED])
    old.assert_verifies(old.new_folder)
    if not old.key_file:
        difference = json.loads(succeeds("diff", old.folder, old.new_folder, "--json"))
        assert (difference["same_allocation"], difference["players"], difference["settings"]) == (True, [], [])


@pytest.mark.parametrize("old", [name for name in COMPUTED if name != "0.2/vmat/result"], indirect=True)
def test_the_old_result_is_found_again_without_a_store(old, no_reports):
    old.case_file.with_suffix(".sqlite").unlink()
    shutil.rmtree(old.case_file.with_suffix(".cache"), ignore_errors=True)
    new = old.run_again("--no-analysis")
    assert new["computed"] > 0
    tolerance, loose = (0.02, DESCENT) if old.name in ARCS else (1e-6, [])
    old.assert_same(new, ["status", "objective", "allocation"], tolerance, loose)


@pytest.mark.parametrize("old", [RESAMPLED], indirect=True)
def test_points_of_the_earlier_sampling_stay_in_the_store_and_are_not_used(old, no_reports):
    def stored():
        return json.loads(succeeds("store", "list", old.case_file.with_suffix(".sqlite"), "--json"))["points"]

    before = stored()
    new = old.run_again("--no-analysis")
    assert new["computed"] >= new["evaluations"] > 0
    assert stored()[: len(before)] == before
    old.assert_same(new, ["status", "objective", "allocation"], 0.002)
    assert old.checks(old.new_folder)["Every limit holds"]["status"] == "passed"
    assert "Every limit holds" not in old.checks(old.folder)

    edit_result(old.folder, lambda result: result["allocation"][1].update(value=75))
    assert any(
        "Sampled anew" in check["subject"] and check["status"] == "failed" for check in old.checks(old.folder).values()
    )


@pytest.mark.parametrize("old", ON_THE_EARLIER_BEAM[:1], indirect=True)
def test_a_store_of_the_earlier_beam_stays_whole_and_gives_no_value(old, no_reports):
    def stored():
        return json.loads(succeeds("store", "list", old.case_file.with_suffix(".sqlite"), "--json"))["points"]

    before = stored()
    new = old.run_again("--no-analysis")
    assert new["computed"] >= new["evaluations"] > 0 and stored()[: len(before)] == before
    old.assert_verifies(old.new_folder)


@pytest.mark.parametrize("old", SAVED, indirect=True)
def test_the_old_result_is_verified_and_reported(old):
    old.assert_verifies(old.folder)
    succeeds("report", old.folder)
    page = (old.folder / "report.html").read_text(encoding="utf-8")
    assert old.result["result_hash"] in page
    run = rtalloc.read_result(old.folder)
    shares = [(share["name"], share["amount"], share["value"]) for share in old.result["allocation"]]
    assert [(row["name"], row["amount"], row["value"]) for row in run.records()] == shares
    assert run.data["analysis"] == old.result["analysis"]
    assert all(name in page for name, *_ in shares) or old.name == "0.2/vmat-goals/result"


@pytest.mark.parametrize("old", ["0.1/bed-voxels/result", "0.1/vmat-cort/result", "0.2/bed/result"], indirect=True)
def test_the_old_result_has_its_dvh_under_that_name(old):
    assert rtalloc.read_result(old.folder).figure("dvh").axes[0].get_xlabel() == "Dose (Gy)"


@pytest.mark.parametrize("old", [f"0.2/week{case}/result" for case in ("", "-rolled", "-worst")], indirect=True)
def test_the_old_week_gets_the_same_reasons(old, no_reports):
    reasons = [result["analysis"]["held_back"] for result in (old.result, old.run_again())]
    assert sorted(map(json.dumps, reasons[0])) == sorted(map(json.dumps, reasons[1]))


@pytest.mark.parametrize("old", SAVED_WITH_PREVIOUS, indirect=True)
def test_a_result_saved_with_previous_still_shows_who_changed(old):
    report = rtalloc.read_result(old.folder).report
    blocks = [*report.decision, *(block for section in report.sections for block in section.blocks)]
    rows = [row for block in blocks if getattr(block, "title", "") == "Who changed" for row in block.rows]
    expected = [[change["name"], change["reasons"]] for change in old.result["analysis"]["changes"]]
    assert [[row[0], row[-1]] for row in rows] == expected


@pytest.mark.parametrize("old", ["0.2/week-rolled/result", "0.2/bed-rolled/result"], indirect=True)
def test_a_rolled_case_goes_on_with_the_journal(old, no_reports):
    signing = "record", old.case_file, "sign", "--by", "Duty physicist"
    assert "Run the case again" in refusal(*signing, f"result={old.folder}")
    first = old.run_again("--no-analysis")
    succeeds(*signing, f"result={old.new_folder}")
    monday = date.fromisoformat(first["analysis"]["calendar"]["week"]) + timedelta(weeks=1)
    second = old.run_again("--no-analysis", "--set", f"calendar.week={monday}")
    old.assert_verifies(old.new_folder)
    for before, after in zip(first["allocation"], second["allocation"], strict=True):
        given = sum(day < str(monday) for day in before["detail"]["proton_dates"])
        assert after["detail"]["delivered_proton"] == before["detail"]["delivered_proton"] + given


@pytest.mark.parametrize("old", ["0.2/week-retyped/previous", "0.2/bed-week/previous"], indirect=True)
def test_an_old_week_is_still_checked_and_not_only_opened(old):
    def raise_a_value(result):
        result["allocation"][1]["value"] += 1

    edit_result(old.folder, raise_a_value)
    failed = [subject for subject, check in old.checks(old.folder).items() if check["status"] == "failed"]
    assert any("NTCP" in subject or "tumour BED" in subject for subject in failed)


@pytest.mark.parametrize("old", [CENTRE], indirect=True)
def test_the_old_centre_differs_only_in_a_whole_course_that_began_on_photons(old, no_reports):
    def shares(result):
        kept = ("delivered_proton", "delivered_photon", "promised_proton", "lost_proton", "unconfirmed_dates")
        return {
            share["name"]: [share["amount"], round(share["value"], 9), *(share["detail"][key] for key in kept)]
            for share in result["allocation"]
        }

    new = old.run_again()
    assert new["computed"] == 0
    old.assert_verifies(old.new_folder)
    before, after = shares(old.result), shares(new)
    assert (before.pop("P002")[0], after.pop("P002")[0]) == (1, 0)
    assert after == before
    lost_gain = old.result["allocation"][1]["detail"]["gain"]
    assert new["objective"] == pytest.approx(old.result["objective"] + lost_gain)

    decision = "decision", "id=P002", "pinned_dates=2027-03-11", "--reason", "As before"
    succeeds("record", old.case_file, *decision, "--by", "Duty physicist")
    assert shares(old.run_again("--no-analysis")) == shares(old.result)


@pytest.mark.parametrize("old", [CENTRE], indirect=True)
def test_the_old_journal_lists_every_event_and_takes_more(old):
    events = json.loads(succeeds("log", old.case_file, "--json"))["events"]
    types = ["sign", "delivered", "delivered", "capacity", "capacity", "undo", "decision", "withdraw"]
    assert [event["type"] for event in events] == types
    assert succeeds("record", old.case_file, "undo", "event=4", "--by", "Duty physicist") == "9\n"
    assert rtalloc.run(old.case_file).objective < old.result["objective"]


@pytest.mark.parametrize("old", ["0.2/centre/case.journal.signed/*"], indirect=True)
def test_the_signed_folder_is_what_the_journal_names_and_verifies_on_its_day(old):
    signature = json.loads(succeeds("log", old.case_file, "--json"))["events"][0]
    assert signature["result_hash"] == old.result["result_hash"]
    case = old.case_file.read_text(encoding="utf-8")
    old.case_file.write_text(case.replace("today = 2027-03-11", "today = 2027-03-08"), encoding="utf-8")
    beside_case = old.case_file.with_name("result")
    shutil.rmtree(beside_case)
    shutil.copytree(old.folder, beside_case)  # where it was made, and finds its case from
    old.assert_verifies(beside_case)
    assert old.checks(beside_case)["The reports are as they were drawn from this result (3)"]["status"] == "passed"


def test_a_changed_or_lost_number_is_noticed():
    old = {"a": [1.0, 2], "b": "x", "c": [1]}
    found = differences(old, {"a": [1.001, 2], "c": [1, 2], "more": 0}, "top", 1e-6)
    assert [place for place, *_ in found] == ["top.a.0", "top.b", "top.c"]
