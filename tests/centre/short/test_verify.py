"""`verify` on a short form's result that was changed and sealed again."""

import shutil

import pytest

import rtalloc
from tests.centre.short.clinic import days, patient, write_case
from tests.tampering import edit_case, edit_points, edit_result, failures, rehash_inputs, reseal


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("week")
    case = write_case(folder, [patient("A", 30, 10, fractions=3), patient("B")])
    assert days(rtalloc.run(case, folder / "out").data) == {"A": [11, 12, 13], "B": [14, 15]}
    assert failures(folder / "out") == ""
    return folder


@pytest.fixture
def out(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy") / "out"


def detail(result, player=0):
    return result["allocation"][player]["detail"]


def booking(result):
    return result["analysis"]["timetable"]["bookings"][0]


def move_a_day(result, day):
    detail(result)["proton_dates"][0] = day


@pytest.mark.parametrize(
    ("change", "found"),
    [
        (lambda result: move_a_day(result, "2027-01-08"), "2027-01-08 is not a remaining day"),
        (lambda result: move_a_day(result, "2027-01-15"), "2027-01-15 cannot hold A, B"),
        (lambda result: move_a_day(result, "2027-01-12"), "2027-01-12 has 2 fractions, where the journal gives 1"),
        (lambda result: detail(result, 1)["ntcp"].update(risk_2=0.1), "risk_2"),
        (
            lambda result: detail(result).update(delivered_proton=3),
            "delivered_proton is saved as 3, but the past days give 0",
        ),
        (lambda result: detail(result, 1)["photon_dates"].pop(), "photon dates"),
        (lambda result: booking(result).update(delivered_photon=1), "timetable is not that of"),
        (lambda result: booking(result)["proton_dates"].pop(), "timetable is not that of"),
        (lambda result: result["analysis"]["calendar"]["slots"].update({"2027-01-11": 2}), "its slots"),
        (lambda result: result["analysis"]["timetable"].update(firm_until="2027-02-01"), "timetable is not that of"),
    ],
)
def test_a_changed_result(change, found, out):
    edit_result(out, change)
    assert found in failures(out)


def replace_text(path, old, new):
    path.write_bytes(path.read_bytes().replace(old, new, 1))


@pytest.mark.parametrize(
    ("tamper", "found"),
    [
        (lambda out: edit_points(out, lambda points: [(n, k, v + (k == 1)) for n, k, v in points]), "with 1 proton"),
        (lambda out: edit_case(out, lambda case: case["problem"]["players"][1].update(upper=2)), "proof is for 0 to 2"),
        (lambda out: (replace_text(out / "timetable.ics", b":20270111\r", b":20270110\r"), reseal(out)), "ics and"),
        (lambda out: (replace_text(out / "timetable.csv", b"photon", b"proton"), reseal(out)), "csv and"),
        (lambda out: (replace_text(out.parent / "roster.csv", b",30,10", b",30,11"), rehash_inputs(out)), "recomputed"),
    ],
)
def test_a_changed_file(tamper, found, out):
    tamper(out)
    assert found in failures(out)
