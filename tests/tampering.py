"""Editing a result folder as someone would who also makes its hashes anew."""

import json

from rtalloc.core.records.saved import ResultDocument, read_saved
from rtalloc.formats.files import file_sha256
from rtalloc.formats.sheets import csv_bytes
from tests.running import cli


def edit_json(path, change):
    document = json.loads(path.read_text(encoding="utf-8"))
    change(document)
    path.write_text(json.dumps(document), encoding="utf-8")


def reseal(folder):
    """Make allocation.csv and every hash of the folder's own files agree with its content."""
    for report in folder.glob("report*"):  # or every edit would be caught by the reports' hash alone
        report.unlink()
    result = ResultDocument.model_validate_json((folder / "result.json").read_bytes())
    rows = [[share.name, share.amount, share.value] for share in result.allocation]
    (folder / "allocation.csv").write_bytes(csv_bytes(["name", "amount", "value"], rows))
    result.hashes = {name: file_sha256(folder / name) for name in result.hashes}
    result.result_hash = result.own_hash()
    (folder / "result.json").write_text(result.model_dump_json(), encoding="utf-8")


def edit_result(folder, change):
    edit_json(folder / "result.json", change)
    reseal(folder)


def edit_case(folder, change):
    edit_json(folder / "case.json", change)
    reseal(folder)


def edit_points(folder, change):
    """`change` maps the list of (name, amount, value) to a new one. The count in result.json follows."""
    points = change(read_saved(folder).points)
    (folder / "points.csv").write_bytes(csv_bytes(["name", "amount", "value"], points))
    edit_result(folder, lambda result: result.update(evaluations=len(points)))


def rehash_inputs(folder):
    saved = read_saved(folder)

    def change(case):
        for entry in case["inputs"]:
            entry["sha256"] = file_sha256(saved.path(entry["path"]))

    edit_case(folder, change)


def failures(folder, *arguments):
    """Return what `rtalloc verify` finds wrong, which is "" if it passes."""
    done = cli("verify", folder, "--json", *arguments)
    checks = json.loads(done.stdout)["checks"]
    found = "\n".join(f"{check['subject']}: {check['detail']}" for check in checks if check["status"] == "failed")
    assert done.exit_code == (1 if found else 0)
    return found
