"""SIGKILL at random moments. RTALLOC_TEST_KILLS=50 gives the full trial."""

import os
import random
import time
from contextlib import closing

import psutil
import pytest

from rtalloc.oracles.store import Store
from tests.oracles.programs import calls, command_case, has_ended, start, value, wait_until
from tests.running import run

KILLS = int(os.environ.get("RTALLOC_TEST_KILLS", "5"))
# However late the kill comes, the run is not over by then.
BODY = """
while Path("hold").exists() and len(Path("calls.log").read_text().splitlines()) > int(os.environ["MOST_CALLS"]):
    time.sleep(0.01)
time.sleep(0.02)
print(value)
"""


def stored(path):
    with closing(Store(path)) as store:
        store.check()
        return {(entry.name, entry.amount): entry.value for entry in store.entries()}


def test_kills_lose_nothing_finished_and_repeat_only_what_was_in_flight(tmp_path, monkeypatch):
    chance = random.Random(1)
    names = [f"p{number}" for number in range(2 * KILLS)]
    case = command_case(tmp_path, BODY, names=names, upper=8)
    store, kept = tmp_path / "store.sqlite", {}
    for kill in range(KILLS):
        workers, called = 1 + kill % 2, len(calls(tmp_path))
        monkeypatch.setenv("MOST_CALLS", str(called + 6))
        (tmp_path / "hold").touch()
        process = start(case, "--store", store, "--workers", str(workers))
        wait_until(lambda called=called, process=process: len(calls(tmp_path)) > called or process.poll() is not None)
        time.sleep(chance.uniform(0, 0.15))
        assert process.poll() is None
        (frozen := psutil.Process(process.pid)).suspend()  # so that it starts nobody unseen
        wait_until(lambda frozen=frozen: frozen.status() == psutil.STATUS_STOPPED)
        orphans = frozen.children(recursive=True)
        process.kill()
        process.wait()
        (tmp_path / "hold").unlink()
        wait_until(lambda orphans=orphans: all(has_ended(orphan.pid) for orphan in orphans))
        started, now = set(calls(tmp_path)[called:]), stored(store)
        assert not started & set(kept)
        assert len(started - set(now)) <= workers
        assert kept.items() <= now.items()
        kept = now
    assert kept == {point: value(*point) for point in kept}
    resumed, unbroken = run(case, tmp_path), run(case, tmp_path / "unbroken")
    assert (resumed["status"], resumed["objective"]) == ("optimal", pytest.approx(unbroken["objective"]))
    assert resumed["evaluations"] == resumed["computed"] + len(kept)
