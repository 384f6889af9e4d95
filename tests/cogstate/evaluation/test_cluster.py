"""A cluster that has no workers, loses them, or loses its scheduler. All of it is on loopback."""

import logging
import subprocess
import sys
import threading
from types import SimpleNamespace

import distributed
import pytest

import cogstate as cs
from cogstate._evaluation import cluster
from cogstate._evaluation.workers import runner
from cogstate._report.results import study_table
from tests.cogstate.conftest import COMMAND, READING

LOCAL = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
SCHEDULER = f"""
import sys, distributed
local = distributed.LocalCluster(n_workers=0, processes=False, **{LOCAL!r})
print(local.scheduler_address, flush=True)
sys.stdin.read()
"""


@pytest.fixture
def local(monkeypatch):
    monkeypatch.setattr(cluster, "_POLL_SECONDS", 0.01)
    with distributed.LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, **LOCAL
    ) as started:
        yield started


@pytest.fixture
def hurried(monkeypatch):
    """A clock on which five seconds pass between any two looks."""
    ticks = iter(range(0, 10_000, 5))
    monkeypatch.setattr(cluster, "monotonic", lambda: next(ticks))


def notices(caplog):
    return [record.getMessage() for record in caplog.records if record.name == "cogstate"]


def test_no_workers_is_a_notice_and_then_an_error(local, hurried, caplog):
    study = cs.simulate(1, steps=60).recordings
    with pytest.raises(ValueError, match="no workers for 20 seconds; start some"):
        cs.evaluate(study, train_reports=1, cluster=local.scheduler_address)
    (notice,) = notices(caplog)
    assert "no workers; waiting up to 20 seconds" in notice


def test_a_worker_that_joins_during_the_wait_is_used(local, monkeypatch):
    monkeypatch.setattr(cluster, "monotonic", lambda: 0)
    monkeypatch.setattr(logging.getLogger("cogstate"), "warning", lambda *_: local.scale(1))
    with runner(1, local.scheduler_address) as run:
        assert dict(run(abs, [(-1,), (-2,)])) == {0: 1, 1: 2}


def test_losing_every_worker_midway_is_a_notice_and_then_an_error(local, hurried, caplog):
    def first_only(number):
        if number:
            raise distributed.Reschedule
        return number

    local.scale(1)
    local.wait_for_workers(1)
    with runner(1, local.scheduler_address) as run:
        results = run(first_only, [(0,), (1,)])
        assert next(results) == (0, 0)
        local.scale(0)
        with pytest.raises(ValueError, match="no workers for 20 seconds"):
            next(results)
    assert len(notices(caplog)) == 1


def test_a_tasks_own_error_comes_through(local):
    local.scale(1)
    with runner(1, local.scheduler_address) as run, pytest.raises(ZeroDivisionError):
        list(run(divmod, [(1, 0)]))


def test_a_scheduler_that_falls_silent_is_lost(monkeypatch):
    def silent(callback_timeout):
        raise TimeoutError

    monkeypatch.setattr(cluster, "_POLL_SECONDS", 0.01)
    over = threading.Event()
    client = SimpleNamespace(status="running", nthreads=silent, run=lambda *_: over.wait())
    with pytest.raises(ValueError, match="scheduler at there was lost"):
        list(cluster.Connection(distributed, client, "there").watched(iter(())))
    over.set()


def test_a_lost_scheduler_is_one_line_from_the_command(tmp_path):
    (tmp_path / "study.csv").write_text(study_table(cs.simulate(1, steps=60).recordings))
    arguments = [
        tmp_path / "study.csv",
        *READING,
        "--train-reports",
        "1",
        "--out",
        tmp_path / "out",
    ]
    pipe = subprocess.PIPE
    with subprocess.Popen(
        [sys.executable, "-c", SCHEDULER], stdin=pipe, stdout=pipe, text=True
    ) as scheduler:
        address = scheduler.stdout.readline().strip()
        with subprocess.Popen(
            [*COMMAND, "evaluate", *arguments, "--cluster", address], stderr=pipe, text=True
        ) as process:
            assert any("has no workers; waiting" in line for line in process.stderr)
            scheduler.kill()
            *progress, error = process.stderr.read().splitlines()
    assert process.returncode == 1
    assert all(line.startswith("Estimating") for line in progress), progress
    assert error.startswith(f"Error: the connection to the Dask scheduler at {address} was lost")
    assert not (tmp_path / "out").exists()
