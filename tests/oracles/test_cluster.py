"""The real kinds give one objective serially, on two processes, and on a Dask cluster that loses a worker."""

import itertools
import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

import rtalloc
from rtalloc.oracles import workers
from tests.oracles.programs import command_case, wait_until
from tests.running import refusal, run

distributed = pytest.importorskip("distributed")
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}


@contextmanager
def cluster():
    """Yield a scheduler's address and its two worker processes, all on loopback."""
    scheduler = distributed.LocalCluster(n_workers=0, **LOOPBACK)
    command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
    # Even with no dashboard, a worker serves HTTP at the dashboard's address, by default on every interface.
    options = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    options += ["--nthreads", "1", "--no-nanny"]
    processes = [subprocess.Popen(command + options, stderr=subprocess.DEVNULL) for _ in range(2)]
    try:
        wait_until(lambda: len(scheduler.scheduler.workers) == 2)
        yield scheduler.scheduler_address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()
        scheduler.close()


@pytest.mark.cluster
@pytest.mark.parametrize("name", ["liver", "arc"])
def test_same_objective_serial_parallel_and_through_a_workers_death(name, reference_data, tmp_path, monkeypatch):
    monkeypatch.setattr("rtalloc.core.results.Run.report_files", lambda run: {})

    def solved(store, *options):  # the stores start empty, and share only the cache of inputs as read
        case = reference_data.parent / "cases" / f"{name}.toml"
        return run(case, tmp_path, "--store", tmp_path / f"store.{store}", "--no-analysis", *options)

    submit, submitted = workers._Cluster.submit, itertools.count(1)

    def submit_and_kill(*arguments):
        future = submit(*arguments)
        if next(submitted) == 20:  # each worker now has a point
            processes[0].kill()
        return future

    monkeypatch.setattr(workers._Cluster, "submit", submit_and_kill)
    with cluster() as (address, processes):
        remote = solved("remote", "--scheduler", address)
        assert [process.poll() is None for process in processes] == [False, True]
    serial = solved("serial")
    for result in (serial, solved("local", "--workers", 2), remote):
        assert (result["status"], result["objective"]) == ("optimal", pytest.approx(serial["objective"], rel=1e-9))
        assert result["computed"] > 20


def test_a_scheduler_that_has_gone_is_explained(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_TIMEOUT_S", 0.5)
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as gone:
        address = gone.scheduler_address
    assert "No Dask scheduler" in refusal(
        "run", command_case(tmp_path), "--out", tmp_path / "o", "--scheduler", address
    )


@pytest.mark.cluster
def test_a_point_that_kills_every_worker_ends_the_run_with_its_name(monkeypatch):
    monkeypatch.setattr(workers, "_RESTART_S", 1)
    problem = rtalloc.Problem(lambda player, amount: os._exit(1) if player else 9.0 - amount, upper=[3, 3], budget=2)
    with (
        cluster() as (address, _),
        distributed.Client(address) as client,
        pytest.raises(rtalloc.OracleError, match="no worker left") as failure,
    ):
        rtalloc.solve(problem, executor=client.get_executor(pure=False), time_limit_s=60)
    assert failure.value.result.stop_reason == "oracle-failed"


def test_deaths_that_dask_has_counted_are_not_tried_again():
    calls = []

    def cost(player, amount):
        calls.append(player)
        raise distributed.KilledWorker("task", None, 3)

    with pytest.raises(rtalloc.OracleError, match="each worker that tried it died"):
        rtalloc.solve(rtalloc.Problem(cost, upper=[3], budget=2))
    assert calls == [0]
