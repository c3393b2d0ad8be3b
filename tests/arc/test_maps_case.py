import itertools
import shutil
from contextlib import closing
from dataclasses import replace

import numpy as np
import pydicom
import pytest
import tomli_w

import rtalloc
from rtalloc.arc.files.maps import read_maps
from rtalloc.arc.files.plan_arcs import read_arcs
from rtalloc.arc.files.plan_template import Device, generic_template
from rtalloc.arc.load.segments import SegmentOracle
from rtalloc.arc.solve import state
from rtalloc.core.load import Options, load
from rtalloc.formats.dicom.write import save
from rtalloc.oracles.point import Point
from rtalloc.oracles.store import Store
from tests.arc.files.test_arc_plan import MILLENNIUM_MM, arc, written
from tests.running import cli, refusal
from tests.tampering import edit_json, edit_result, failures, reseal

MAPS = np.random.default_rng(0).uniform(2, 12, (4, 3, 7)).round(1) * np.array([1, 0.4, 1.5, 0.8])[:, None, None]


def write_case(folder, fluence_mu=MAPS, **keys):
    np.savez(folder / "maps.npz", fluence_mu=fluence_mu, bixel_mm=10)
    case = {"kind": "vmat", "maps": "maps.npz", "segment_deg": 10, "total_time_s": 12} | keys
    (folder / "case.toml").write_text(tomli_w.dumps(case), encoding="utf-8")
    return folder / "case.toml"


def stated(case, **options):
    return state(load(case, Options(**options)).inputs)


def run(case, folder, analysis=False, **keys):
    """Write the result to folder/out without its reports, which take most of a small run's time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rtalloc.core.results.Run.report_files", lambda run: {})
        done = rtalloc.run(case, folder / "out", folder / "store.sqlite", analysis=analysis, **keys)
    return done.saved.result.model_dump()


@pytest.fixture(scope="module")
def linked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("linked")
    return folder, run(write_case(folder), folder, analysis=True)


def test_a_thorough_search_begins_where_quick_matches_point(tmp_path, monkeypatch):
    efforts = []

    def matched(oracle, steps):
        efforts.append(oracle.effort)
        return quick(replace(oracle, effort="draft"), steps)

    quick = SegmentOracle.__call__
    monkeypatch.setattr(SegmentOracle, "__call__", matched)
    case = write_case(tmp_path, boundaries="free", effort="thorough")
    first_points = run(case, tmp_path, max_evaluations=4)
    assert efforts.count("thorough") == first_points["computed"] == 4 < efforts.count("draft")
    efforts.clear()
    assert run(case, tmp_path)["objective"] == pytest.approx(first_points["objective"])
    assert "draft" not in efforts


def test_a_linked_arc_is_the_best_allocation_and_deliverable(linked):
    folder, result = linked
    players = stated(folder / "case.toml").players
    curves = [
        {steps: player.oracle(steps).value for steps in range(player.lower, min(player.upper, 6) + 1)}
        for player in players
    ]
    totals = [
        sum(curve[steps] for curve, steps in zip(curves, amounts, strict=True))
        for amounts in itertools.product(*curves)
        if sum(amounts) <= 12
    ]
    assert result["status"] == "optimal" and result["objective"] == pytest.approx(min(totals))
    for before, after in itertools.pairwise(share["detail"] for share in result["allocation"]):
        assert (before["left_mm"][-1], before["right_mm"][-1]) == (after["left_mm"][0], after["right_mm"][0])
    assert result["analysis"]["delivery"]["machine_time_s"] <= 12
    assert (folder / "out" / "plan.dcm").is_file() and not failures(folder / "out")


def test_only_a_plan_that_is_not_pseudonymised_names_the_patient(linked, tmp_path):
    template = pydicom.dcmread(linked[0] / "out" / "plan.dcm")
    template.PatientName = "Roe^Rita"
    template.PatientID = "ID4711"
    template.PatientBirthDate = "19510203"
    template.save_as(tmp_path / "RP.ID4711.dcm")
    case = write_case(tmp_path, MAPS[:1], total_time_s=2, template_plan="RP.ID4711.dcm")

    def files_with(*texts):
        contents = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
        return {name for name, content in contents.items() if any(text in content for text in texts)}

    run(case, tmp_path)
    assert files_with(b"Roe^Rita", b"19510203") == {"plan.dcm"}
    run(case, tmp_path, pseudonymise=tmp_path / "key.json")
    assert not files_with(b"Roe^Rita", b"19510203", b"ID4711", template.StudyInstanceUID.encode())
    assert (tmp_path / "out" / "plan.dcm").is_file()


def test_a_segment_page_has_the_limits_that_bind(tmp_path):
    run(write_case(tmp_path, np.full((1, 1, 4), 50), total_time_s=2), tmp_path)
    (page,) = rtalloc.read_result(tmp_path / "out").report.pages
    table = next(block for block in page.blocks if getattr(block, "title", "") == "Limits")
    expected = [[30, 0, 30], [600, 600, 0], [6, 5, 1], [0.5, 40, 39.5]]  # wide open, at the full dose rate
    assert np.array([row[1:4] for row in table.rows]) == pytest.approx(np.array(expected), abs=1e-3)
    assert [row[4] for row in table.rows] == ["no", "yes", "no", "no"]


def test_linked_beats_free_when_beam_off_time_counts(tmp_path):
    free = run(write_case(tmp_path, boundaries="free"), tmp_path)
    assert not (tmp_path / "out" / "plan.dcm").exists() and not failures(tmp_path / "out")
    total_s = free["analysis"]["delivery"]["total_time_s"]
    assert total_s > 13
    assert run(write_case(tmp_path, total_time_s=total_s), tmp_path)["objective"] < free["objective"]


def test_the_store_key_follows_content(tmp_path):
    def keys(fluence_mu=MAPS, **changes):
        return [player.key for player in stated(write_case(tmp_path, fluence_mu, **changes)).players]

    free = keys(boundaries="free")
    assert keys(MAPS[::-1], boundaries="free", total_time_s=30, machine={"gantry_speed_deg_s": 5}) == free[::-1]
    for change in ({"sub_bixels": 2}, {"effort": "thorough"}, {"step_s": 2}, {"machine": {"min_gap_mm": 1}}):
        assert not set(keys(boundaries="free", **change)) & set(free)
    assert not set(keys()) & set(free)
    assert keys(total_time_s=40) == keys(total_time_s=60)


def test_limits_and_the_informed_start(tmp_path):
    fluence_mu = np.array([[[0, 10, 0, 30.0]], [[0, 0, 0, 0]], [[0, 5, 0, 0]]])  # 5 s, none and 0.83 s
    job = stated(write_case(tmp_path, fluence_mu, boundaries="free", total_time_s=9))
    assert [(player.lower, player.upper) for player in job.players] == [(2, 6), (2, 2), (2, 2)]
    assert job.start == [(0, 5), (0, 6), (1, 2), (2, 2)]


def test_a_shorter_plan_that_is_better_is_padded(tmp_path):
    case = write_case(
        tmp_path, MAPS[:1], boundaries="free", total_time_s=3, constraints=[{"coefficients": {"S01": 1}, "lower": 3}]
    )
    (player,) = stated(case).players
    shorter = player.oracle(2)
    with closing(Store(tmp_path / "store.sqlite")) as store:
        store.add(
            player.key,
            2,
            Point(shorter.value, {key: array.tolist() for key, array in shorter.detail.items()}),
            "S01",
            "vmat",
        )
        store.add(player.key, 3, Point(shorter.value + 1), "S01", "vmat")
    (share,) = run(case, tmp_path)["allocation"]
    assert (share["amount"], share["value"], share["detail"]["matched_steps"]) == (3, shorter.value, 2)
    assert share["detail"]["mu"][4:] == [shorter.detail["mu"][-1]] * 3
    assert not failures(tmp_path / "out")
    with closing(Store(tmp_path / "store.sqlite")) as store:
        assert store.points(player.key)[3].value == shorter.value + 1


@pytest.mark.parametrize("everything", [False, True])
def test_empty_maps_and_rows(tmp_path, everything):
    fluence_mu = MAPS[:3] * (not everything)
    fluence_mu[1] = fluence_mu[:, 0] = 0
    result = run(write_case(tmp_path, fluence_mu), tmp_path)
    empty = result["allocation"][1]
    assert (empty["value"], empty["detail"]["mu"][-1]) == (0, 0)
    assert "empty" in " ".join(result["warnings"]) and not failures(tmp_path / "out")
    assert (tmp_path / "out" / "plan.dcm").exists() != everything


def test_the_least_time_that_the_gantry_allows_is_enough(tmp_path):
    case = write_case(tmp_path, total_time_s=8, machine={"leaf_speed_mm_s": 5})
    assert [share["amount"] for share in run(case, tmp_path)["allocation"]] == [2] * 4
    assert not failures(tmp_path / "out")


def test_a_total_under_the_whole_steps_is_shared_in_the_gantrys_own_steps(tmp_path):
    result = run(write_case(tmp_path, total_time_s=40 / 6), tmp_path)
    assert result["arc"]["time_s"] == pytest.approx(40 / 6) and "steps of 1.667 s" in result["warnings"][0]
    assert not failures(tmp_path / "out")


def test_the_worst_segment_is_named_by_size_and_by_share(tmp_path):
    fluence_mu = np.array([[[0, 24, 24, 24, 24, 24, 24, 0.0]], [[0, 0, 0, 0, 0, 0, 0, 0.0]]])
    fluence_mu[1, 0, ::2] = 1
    done = rtalloc.run(write_case(tmp_path, fluence_mu, total_time_s=4), machine={"leaf_speed_mm_s": 5}, analysis=False)
    sizes = [share.detail["fine_ssdif"] for share in done.saved.result.allocation]
    assert sizes[0] > sizes[1] and sizes[1] / 4 > sizes[0] / (6 * 24**2)
    text = " ".join(concern.text for concern in done.report.concerns)
    assert (
        "S01 has the largest error" in text
        and f"S02 is furthest off as a share of its map, by {50 * sizes[1] ** 0.5:.1f}%" in text
    )


def template(folder, edges_mm, leaves="MLCX"):
    generic = replace(generic_template(np.array(edges_mm, float)), devices=[Device("X"), Device("Y"), Device(leaves)])
    save(written(generic), folder / "RP.dcm")
    return "RP.dcm"


@pytest.mark.parametrize("leaves", ["MLCX", "MLCY"])
def test_an_odd_number_of_5_mm_rows_is_resampled_onto_the_leaves(tmp_path, leaves):
    fluence_mu = np.ones((1, 3, 8)) * np.array([2, 6, 4])[:, None]
    keys = {"template_plan": template(tmp_path, range(-50, 51, 5), leaves), "machine": {"min_gap_mm": 0}}
    result = run(write_case(tmp_path, fluence_mu, bixel_mm=5, total_time_s=4, **keys), tmp_path)
    assert "resampled" in result["warnings"][0] and not failures(tmp_path / "out")
    delivered = read_maps([tmp_path / "out" / "plan.dcm"], bixel_mm=5)
    assert delivered.fluence_mu[0] == pytest.approx(np.ones((4, 8)) * np.array([1, 4, 5, 2])[:, None], abs=0.1)
    assert delivered.collimator_deg.tolist() == [0]


def test_a_template_that_contradicts_the_machine_names_its_preset(tmp_path):
    case = write_case(tmp_path, template_plan=template(tmp_path, MILLENNIUM_MM))

    def warnings(*overrides):
        return " ".join(map(str, load(case, Options(overrides, check_only=True)).inputs.notices))

    machine = load(case, Options(check_only=True)).inputs.data.machine
    assert (machine.leaf_speed_mm_s, machine.max_span_mm, machine.fixed_carriage) == (25, 150, True)
    assert 'preset = "truebeam"' in warnings() and "stricter" not in warnings()
    assert "stricter than this case in leaf speed." in warnings("machine.leaf_speed_mm_s=28")
    assert 'preset = "truebeam"' in warnings("machine.preset=agility")
    assert "preset" not in warnings("machine.preset=TrueBeam", "machine.leaf_speed_mm_s=22")
    assert "loosens the leaf speed of the preset" in warnings("machine.preset=TrueBeam", "machine.leaf_speed_mm_s=28")


def test_what_a_template_leaves_open_is_flagged(tmp_path):
    plan = written(arcs=[arc(), arc()])
    plan.BeamSequence[1].ControlPointSequence[0].NominalBeamEnergy = 10
    del plan.PatientSetupSequence
    save(plan, tmp_path / "RP.dcm")
    case = write_case(tmp_path, np.ones((1, 4, 6)), template_plan="RP.dcm")
    assert "has beams of 6 and 10 MV" in refusal("check", case)
    chosen = load(case, Options(["template_beam=2"], check_only=True)).inputs
    [position] = chosen.notices
    assert chosen.data.template.energy_mv == 10 and "does not say how the patient lies" in position.text


def test_every_run_repeats_the_warnings_of_its_maps_and_verify_is_silent(tmp_path, recwarn):
    (tmp_path / "map.csv").write_text("Dávka na průřez ť\n0,0\n0,0", encoding="cp1250")  # ť is no Windows-1252 letter
    case = write_case(
        tmp_path, maps="map.csv", bixel_mm=10, total_time_s=2, encoding="cp1250", sensitivity={"sub_bixels": [2]}
    )
    for _ in ("cold", "warm"):
        assert "Every map is empty" in " ".join(run(case, tmp_path, analysis=True)["warnings"])
    assert not failures(tmp_path / "out") and not [found for found in recwarn if "assumed" in str(found.message)]


def test_a_machine_file_is_enforced_on_bare_maps_and_verified_from_the_plan(tmp_path):
    (tmp_path / "linac.toml").write_text(
        "leaf_speed_mm_s = '20'\nmax_span_mm = 25\nmin_mu_per_deg = 0.2\nmin_gap_mm = 3"
    )
    fluence_mu = MAPS[:2] * [[[1]], [[0]]]
    result = run(
        write_case(tmp_path, fluence_mu, total_time_s=5, machine={"preset": "linac.toml", "min_gap_mm": 1}), tmp_path
    )
    (beam,) = read_arcs(tmp_path / "out" / "plan.dcm")[1]
    assert (np.diff(beam.mu) / np.diff(beam.gantry_deg)).min() >= 0.2 and result["arc"]["time_s"] <= 5
    assert np.ptp([beam.left_mm, beam.right_mm], axis=2).max() <= 25 and 1 <= (beam.right_mm - beam.left_mm).min() < 3
    assert not failures(tmp_path / "out")

    assert "gives no dose rate, gantry speed, gantry acceleration and transmission," in " ".join(result["warnings"])
    edited = shutil.copytree(tmp_path / "out", tmp_path / "edited")
    edit_json(edited / "findings.json", lambda findings: findings["evidence"]["machine"].update(max_span_mm=None))
    reseal(edited)
    assert "max_span_mm is saved as None" in failures(edited)
    (tmp_path / "maps.npz").unlink()  # the plan is checked without any input

    def leaf(point, index, by_mm):
        point.BeamLimitingDevicePositionSequence[-1].LeafJawPositions[index] += by_mm

    for change, faults in [
        (lambda points: leaf(points[2], 0, -60), ["a bank spans", "over the 5 s allowed"]),
        (lambda points: leaf(points[2], 0, 70), ["closer than the least gap"]),
        (lambda points: setattr(points[-2], "CumulativeMetersetWeight", 1), ["MU too few"]),
    ]:
        edited = shutil.copytree(tmp_path / "out", tmp_path / "edited", dirs_exist_ok=True)
        plan = pydicom.dcmread(edited / "plan.dcm")
        change(plan.BeamSequence[0].ControlPointSequence)
        plan.save_as(edited / "plan.dcm")
        reseal(edited)
        found = failures(edited)
        assert all(fault in found for fault in faults), found


def test_a_plan_of_two_arcs_as_maps_gives_a_plan_of_two_arcs(tmp_path):
    save(written(arcs=[arc(-10, 10, 30), arc(100, 80, 330)]), tmp_path / "RP.dcm")
    result = run(write_case(tmp_path, maps="RP.dcm", total_time_s=8), tmp_path)
    arcs = read_arcs(tmp_path / "out" / "plan.dcm")[1]
    assert [[*beam.gantry_deg[[0, -1]].round(6), beam.collimator_deg] for beam in arcs] == [
        [-10, 10, 30],
        [100, 80, 330],
    ]
    assert len(result["allocation"]) == 4 and not failures(tmp_path / "out")


def test_a_stopped_run_is_written_and_verifies(tmp_path):
    result = run(write_case(tmp_path, boundaries="free"), tmp_path, max_evaluations=1)
    assert result["status"] == "stopped" and None in [share["value"] for share in result["allocation"]]
    assert not failures(tmp_path / "out")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"total_time_s": 6.6}, "need at least 6.67 s, with a gantry at 6°/s"),
        ({"total_time_s": 3, "machine": {"gantry_speed_deg_s": float("inf")}}, "need at least 4 s"),
        ({"step_s": 0.7}, "whole number"),
        ({"machine": {"min_gap_mm": 70}}, "only 70 mm wide"),
        ({"machine": {"gantry_speed_deg_s": float("nan")}}, "gantry_speed_deg_s"),
        ({"machine": {"min_mu_per_deg": 5}}, "need at least 20.01 s, with at least 5 MU a degree"),
        ({"machine": {"preset": "truebaem"}}, "Did you mean 'truebeam'"),
        ({"machine": {"transmission": 1.5}}, "transmission"),
        ({"total_time_s": "shortest"}, "needs [[goals]]"),
        ({"total_time_s": "quick"}, 'or "shortest"'),
        ({"arcs": 2}, "only used with `cort`"),
        ({"maps": "absent.npz"}, "no such file"),
    ],
)
def test_refusals(tmp_path, keys, message):
    assert message in " ".join(refusal("check", write_case(tmp_path, **keys)).split())


def test_a_linked_arc_has_no_jump_in_angle(tmp_path):
    np.savez(tmp_path / "a.npz", fluence_mu=MAPS[:2], gantry_start_deg=[0, 40], gantry_stop_deg=[10, 50])
    case = tmp_path / "a.toml"
    case.write_text('kind = "vmat"\nmaps = "a.npz"\nbixel_mm = 10\ntotal_time_s = 4', encoding="utf-8")
    assert "no jump" in " ".join(refusal("check", case).split())
    result = run(case, tmp_path, boundaries="free")
    assert result["analysis"]["delivery"]["beam_off_s"] == pytest.approx(30 / 6)


def test_the_sample_is_valid(tmp_path):
    assert cli("init", "vmat", tmp_path / "new").exit_code == 0
    inputs = load(tmp_path / "new" / "case.toml", Options(check_only=True)).inputs
    assert len(state(inputs).players) == 6 and not inputs.notices
    with_goals = load(tmp_path / "new" / "goals.toml", Options(check_only=True)).inputs
    assert len(with_goals.data.patient.goals) == 4 and with_goals.settings.refines


def _move(point, by_mm):
    def change(detail):
        detail["left_mm"][point][1] += by_mm

    return change


def _move_while_the_beam_is_on(detail):
    _move(1 + int(np.argmax(np.diff(detail["mu"])[:-1])), -0.1)(detail)


@pytest.mark.parametrize(
    ("change", "found"),
    [
        (_move_while_the_beam_is_on, "but the trajectory gives"),
        (_move(0, 0.01), "From S01 to S02, a leaf of row 2 jumps"),
        (_move(2, -80), "outside the map"),
        (_move(2, -31), "further than its speed allows"),
        (_move(2, 70), "closer than the minimum gap"),
        (_move(2, 0.01), "plan.dcm"),
        (lambda detail: detail.update(mu=[2 * mu + point for point, mu in enumerate(detail["mu"])]), "dose rate after"),
        (lambda detail: detail.update(time_s=[2 * s for s in detail["time_s"]]), "s apart"),
        (lambda detail: detail.update(fine_ssdif=detail["fine_ssdif"] * 1.001), "fine-grid error"),
        (lambda detail: detail["right_mm"].pop(), "S02"),
    ],
)
def test_verify_catches_an_edited_trajectory(linked, change, found):
    folder = linked[0] / "edited"
    shutil.copytree(linked[0] / "out", folder, dirs_exist_ok=True)
    edit_result(folder, lambda result: change(result["allocation"][1]["detail"]))
    assert found in failures(folder)


def test_the_headline_has_the_error_of_a_plan_that_was_moved_into_the_span(tmp_path):
    maps = np.zeros((2, 2, 8))
    maps[:, 0, :2] = maps[:, 1, -2:] = 5  # two fields that lie further apart than the span
    case = write_case(tmp_path, maps, total_time_s=4, machine={"max_span_mm": 45})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rtalloc.core.results.Run.report_files", lambda run: {})
        done = rtalloc.run(case, tmp_path / "out", analysis=False)
    written = read_maps([tmp_path / "out" / "plan.dcm"], bixel_mm=0.5).fluence_mu
    rows, columns = (np.array([40, 160]) - written.shape[1:]) // 2
    wanted = np.kron(maps, np.ones((20, 20)))
    off = 100 * np.linalg.norm(np.pad(written, [(0, 0), (rows,) * 2, (columns,) * 2]) - wanted) / np.linalg.norm(wanted)
    assert off > 50 and float(done.report.headline.split("%")[0].split()[-1]) == pytest.approx(off, abs=0.5)
