"""The real kinds give one objective serially, on two processes, and on a Dask cluster that loses a worker."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager, suppress

import pytest

from rtalloc.oracles import workers
from tests.oracles.programs import command_case, wait_until
from tests.running import refusal, run

distributed = pytest.importorskip("distributed")


@contextmanager
def cluster():
    """Yield a scheduler's address and its two worker processes, all on loopback."""
    scheduler = distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, protocol="tcp://")
    command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
    options = ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
    processes = [subprocess.Popen(command + options, stderr=subprocess.DEVNULL) for _ in range(2)]
    try:
        wait_until(lambda: len(scheduler.scheduler.workers) == 2)
        yield scheduler.scheduler_address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()
        scheduler.close()


def count(store):
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"{store.as_uri()}?mode=ro", uri=True)) as connection:
        return connection.execute("SELECT count(*) FROM points").fetchone()[0]
    return 0


@pytest.mark.parametrize("name", ["liver", "arc"])
def test_same_objective_serial_parallel_and_through_a_workers_death(name, reference_data, tmp_path):
    case = reference_data.parent / "cases" / f"{name}.toml"
    serial = run(case, tmp_path / "serial", "--no-analysis")
    local = run(case, tmp_path / "local", "--no-analysis", "--workers", 2)
    store = tmp_path / "store.sqlite"
    with cluster() as (address, processes):
        command = [sys.executable, "-m", "rtalloc", "run", case, "--store", store, "--out", tmp_path / "out"]
        running = subprocess.Popen(
            [*command, "--scheduler", address, "--no-analysis", "--json"], stdout=subprocess.PIPE
        )
        wait_until(lambda: count(store) >= 20 or running.poll() is not None, 300)
        processes[0].kill()
        at_the_kill = count(store)
        remote = json.loads(running.communicate(timeout=300)[0])
    assert at_the_kill < remote["computed"]
    for result in (local, remote):
        assert (result["status"], result["objective"]) == ("optimal", pytest.approx(serial["objective"], rel=1e-9))


def test_a_scheduler_that_has_gone_is_explained(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_TIMEOUT_S", 0.5)
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, protocol="tcp://") as gone:
        address = gone.scheduler_address
    assert "No Dask scheduler" in refusal(
        "run", command_case(tmp_path), "--out", tmp_path / "o", "--scheduler", address
    )
