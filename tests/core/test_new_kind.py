"""The manual's example of a kind, in one file, gets everything with no edit elsewhere."""

import itertools
import sys

import pytest

import rtalloc
from rtalloc.core.kinds import KINDS
from tests.manual import blocks
from tests.report.reading import pdf_sheets, read_html
from tests.tampering import edit_points, failures

QUEUES = {"North": 40, "South": 7, "West": 19}


def best(hours, rate=0.5):
    shares = [amounts for amounts in itertools.product(range(hours + 1), repeat=3) if sum(amounts) == hours]
    return min((sum(q / (1 + rate * k) for q, k in zip(QUEUES.values(), x, strict=True)), list(x)) for x in shares)


@pytest.fixture
def case(tmp_path, monkeypatch):
    [code] = [block.code for block in blocks("architecture.md") if block.language == "python"]
    (tmp_path / "imaging.py").write_text(code, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(KINDS, "imaging", "imaging")
    (tmp_path / "q.csv").write_text("name,queue\n" + "".join(f"{n},{q}\n" for n, q in QUEUES.items()), "utf-8")
    keys = 'kind = "imaging"\nclinics = "q.csv"\nhours = 8\nsensitivity = { hours = [3], served_per_hour = [4] }'
    (tmp_path / "case.toml").write_text(keys, encoding="utf-8")
    yield tmp_path / "case.toml"
    del sys.modules["imaging"]


def test_it_is_run_analysed_reported_and_verified(case, tmp_path):
    out = tmp_path / "out"
    run = rtalloc.run(case, out)
    assert (run.status, run.objective) == ("optimal", pytest.approx(best(8)[0]))
    variants = run.data["analysis"]["sensitivity"]["variants"]
    assert [variant["amounts"] for variant in variants] == [best(3)[1], best(8, 4)[1]]
    assert [row[:2] for row in read_html(out).tables[0][1:]] == [
        [n, str(k)] for n, k in zip(QUEUES, best(8)[1], strict=True)
    ]
    assert "8 hours for 3 of 3 clinics" in pdf_sheets(out)[0]
    assert failures(out) == ""
    edit_points(out, lambda points: [(name, hours, value * 1.01) for name, hours, value in points])
    assert "The queues follow from the sheet" in failures(out)


def test_its_file_is_read_once_and_hashed_once_whatever_is_asked(case, monkeypatch):
    opened = []
    original = type(case).open
    monkeypatch.setattr(type(case), "open", lambda path, *a, **k: opened.append(path.name) or original(path, *a, **k))
    assert len(rtalloc.run(case).data["analysis"]["sensitivity"]["variants"]) == 2
    assert opened.count("q.csv") == 2
