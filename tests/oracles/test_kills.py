"""SIGKILL at random moments. RTALLOC_TEST_KILLS=50 gives the full trial."""

import os
import random
import time
from contextlib import closing

import pytest

from rtalloc.oracles.store import Store
from tests.oracles.programs import calls, command_case, start, value, wait_until
from tests.running import run

KILLS = int(os.environ.get("RTALLOC_TEST_KILLS", "5"))


def stored(path):
    with closing(Store(path)) as store:
        store.check()
        return {(entry.name, entry.amount): entry.value for entry in store.entries()}


def test_kills_lose_nothing_finished_and_repeat_only_what_was_in_flight(tmp_path):
    chance = random.Random(1)
    names = [f"p{number}" for number in range(2 * KILLS)]
    case = command_case(tmp_path, "time.sleep(0.02); print(value)", names=names, upper=8)
    store, kept = tmp_path / "store.sqlite", {}
    for kill in range(KILLS):
        workers, called = 1 + kill % 2, len(calls(tmp_path))
        process = start(case, "--store", store, "--workers", str(workers))
        wait_until(lambda called=called: len(calls(tmp_path)) > called)
        time.sleep(chance.uniform(0, 0.15))
        assert process.poll() is None
        process.kill()
        process.wait()
        time.sleep(0.7)  # orphans finish, or notice that they are alone
        started, now = set(calls(tmp_path)[called:]), stored(store)
        assert not started & set(kept)
        assert len(started - set(now)) <= workers
        assert kept.items() <= now.items()
        kept = now
    assert kept == {point: value(*point) for point in kept}
    resumed, unbroken = run(case, tmp_path), run(case, tmp_path / "unbroken")
    assert (resumed["status"], resumed["objective"]) == ("optimal", pytest.approx(unbroken["objective"]))
    assert resumed["evaluations"] == resumed["computed"] + len(kept)
