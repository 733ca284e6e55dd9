"""Workers and processes divide a study, compute each replicate once, and outlive one that kills them."""

import errno
import functools
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from jaxem import study
from jaxem.em.runtime import memory
from jaxem.errors import ConvergenceWarning
from tests.study.experiments import noted
from tests.study.test_runner import assert_same, draw

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL and POSIX locks")

JOB = """
import fcntl, functools, os, socket, sys
import jax
from jaxem import study
from jaxem.study import heartbeat
from tests.study.experiments import noted

if machine := os.environ.get("MACHINE"):  # as if on a machine of its own
    socket.gethostname = lambda: f"node{os.getpid()}"
    heartbeat.INTERVAL, heartbeat.PATIENCE = 0.05, float(os.environ["PATIENCE"])
    if machine == "with its own locks":
        fcntl.lockf = lambda *args: None
jax.config.update("jax_enable_x64", True)
folder, n, traceable, options = sys.argv[1], *map(eval, sys.argv[2:])
function = functools.partial(noted, log=folder + "/log", **options)
print("ready", flush=True)
sys.stdin.read()
table = study.run(function, n_replicates=n, path=folder + "/study", traceable=traceable, name="job", chunk_size=5)
table.to_pickle(folder + f"/{os.getpid()}.pickle")
"""


def start(count, *arguments):
    """Processes that begin the same study at the same moment."""
    command = [sys.executable, "-c", JOB, *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    jobs = [subprocess.Popen(command, cwd=Path(__file__).parents[2], **pipes) for _ in range(count)]
    for job in jobs:
        assert job.stdout.readline() == b"ready\n"
    for job in jobs:
        job.stdin.close()
    return jobs


def table_of(job, folder):
    assert job.wait() == 0
    return pd.read_pickle(folder / f"{job.pid}.pickle")


def computed(folder):
    return pd.read_csv(folder / "log", sep=" ", names=["process", "u"])


def one_killer(n):
    """The table without deaths, the replicate with the highest draw, and a limit that only it exceeds."""
    table = study.run(draw, n_replicates=n)
    return table, table.u.idxmax(), float(table.u.nlargest(2).mean())


def assert_only_it_is_lost(table, expected, killer):
    assert table.status[killer] == "error" and f"replicate {killer} killed" in table.error[killer]
    assert_same(table.drop(index=killer, columns="error"), expected.drop(index=killer))


@pytest.mark.parametrize(("traceable", "n", "seconds"), [(False, 40, 0.1), (True, 640, 0.01)])
def test_two_processes_on_one_folder_compute_each_replicate_once(traceable, n, seconds, tmp_path):
    jobs = start(2, tmp_path, n, traceable, {"seconds": seconds})
    for job in jobs:
        assert_same(table_of(job, tmp_path), study.run(draw, n_replicates=n))
    log = computed(tmp_path)
    assert len(log) == log.u.nunique() == n and set(log.process) == {job.pid for job in jobs}


def test_the_table_is_whole_after_one_of_two_processes_is_killed(tmp_path):
    victim, survivor = start(2, tmp_path, 60, False, {"seconds": 0.1})
    wait_for_replicates(victim, 8, tmp_path)
    victim.kill()
    assert victim.wait() == -signal.SIGKILL
    assert_same(table_of(survivor, tmp_path), study.run(draw, n_replicates=60))
    assert 60 < len(computed(tmp_path)) <= 65  # only what the victim had not written is repeated


@pytest.mark.parametrize(("traceable", "deaths"), [(False, 2), (True, 3)])
def test_a_replicate_that_kills_the_processes_of_a_folder_is_named(traceable, deaths, tmp_path):
    expected, killer, limit = one_killer(70)
    for _ in range(deaths):
        assert start(1, tmp_path, 70, traceable, {"fatal_above": limit})[0].wait() == -signal.SIGKILL
    [job] = start(1, tmp_path, 70, traceable, {"fatal_above": limit})
    assert_only_it_is_lost(table_of(job, tmp_path), expected, killer)


def wait_for_replicates(job, count, folder):
    while not (folder / "log").exists() or (folder / "log").read_text().count(f"{job.pid} ") < count:
        assert job.poll() is None
        time.sleep(0.01)


@pytest.mark.parametrize("has_own_locks", [True, False])
def test_a_live_process_on_another_machine_keeps_its_claim(has_own_locks, tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("MACHINE", "with its own locks" if has_own_locks else "with shared locks")
    monkeypatch.setenv("PATIENCE", "60")
    expected = study.run(draw, n_replicates=4)
    [first] = start(1, tmp_path, 4, False, {"until": str(tmp_path / "go")})
    wait_for_replicates(first, 1, tmp_path)
    [second] = start(1, tmp_path, 4, False, {})
    wait_for_replicates(second, 3, tmp_path)
    time.sleep(1)  # in which the second looks several times at the replicate that the first is stuck in
    (tmp_path / "go").touch()
    for job in (first, second):
        assert_same(table_of(job, tmp_path), expected)
    assert len(computed(tmp_path)) == 4
    assert ("do not reach other machines" in capfd.readouterr().err) == has_own_locks


def test_a_fatal_replicate_is_named_though_each_death_is_on_another_machine(tmp_path, monkeypatch):
    monkeypatch.setenv("MACHINE", "with its own locks")
    monkeypatch.setenv("PATIENCE", "0.2")
    expected, killer, limit = one_killer(5)
    for _ in range(2):
        assert start(1, tmp_path, 5, False, {"fatal_above": limit})[0].wait() == -signal.SIGKILL
    [job] = start(1, tmp_path, 5, False, {"fatal_above": limit})
    assert_only_it_is_lost(table_of(job, tmp_path), expected, killer)


def test_a_disk_without_locks_brings_a_warning_and_the_same_table(tmp_path, monkeypatch):
    def refuse(*args):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr("fcntl.lockf", refuse)
    with pytest.warns(UserWarning, match="cannot be locked"):
        assert_same(study.run(draw, n_replicates=3, path=tmp_path), study.run(draw, n_replicates=3))


@pytest.mark.parametrize("chunk_size", [None, 16, 100])
def test_tasks_compute_only_what_was_asked(chunk_size, tmp_path):
    function = functools.partial(noted, log=tmp_path / "log")
    with ThreadPoolExecutor(2) as pool:
        table = study.run(function, n_replicates=256, executor=pool, chunk_size=chunk_size)
    np.testing.assert_allclose(np.sort(computed(tmp_path).u), np.sort(table.u))


def test_a_worker_takes_its_own_budget_unless_one_is_given(monkeypatch):
    class SmallMachine(Executor):
        def submit(self, task):
            with monkeypatch.context() as patch, ThreadPoolExecutor(1) as pool:
                patch.setattr(memory, "_host_memory", lambda: 10_000)
                return pool.submit(task)

    def function(key):
        return {"median": jax.numpy.median(jax.random.normal(key, (10_000,)))}

    with pytest.raises(MemoryError, match=r"memory_budget is 5\.0 KB"):
        study.run(function, n_replicates=1, executor=SmallMachine())
    assert len(study.run(function, n_replicates=1, executor=SmallMachine(), memory_budget="1 GB")) == 1


ON_THREE_DEVICES = """
from concurrent.futures import ThreadPoolExecutor
import jax
jax.config.update("jax_num_cpu_devices", 3)
from jaxem import study
from jaxem.study.program import LaneProgram

used, run = [], LaneProgram.run
LaneProgram.run = lambda self, batch, device: used.append(device.id) or run(self, batch, device)
function = lambda key: {"u": jax.random.uniform(key)}
table = study.run(function, n_replicates=384, executor=ThreadPoolExecutor(1))
assert sorted(used) == [0, 0, 1, 1, 2, 2], used
assert table.equals(study.run(function, n_replicates=384))
"""


def test_a_worker_uses_all_its_devices():
    subprocess.run([sys.executable, "-c", ON_THREE_DEVICES], cwd=Path(__file__).parents[2], check=True)


def test_a_replicate_that_kills_a_pool_is_named_and_the_rest_finish(tmp_path):
    expected, killer, limit = one_killer(12)
    function = functools.partial(noted, log=tmp_path / "log", fatal_above=limit)
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.warns(ConvergenceWarning, match=f"replicate {killer} killed"),
    ):
        table = study.run(function, n_replicates=12, executor=pool)
    assert_only_it_is_lost(table, expected, killer)


def test_a_replicate_that_kills_dask_workers_is_named_and_the_rest_finish(tmp_path):
    distributed, dask = pytest.importorskip("distributed"), pytest.importorskip("dask")
    expected, killer, limit = one_killer(6)
    function = functools.partial(noted, log=tmp_path / "log", fatal_above=limit)
    # By default a cluster gives up a worker that is absent 15 s after a death, as one that died again may be.
    settings = {"scheduler.allowed-failures": 0, "deploy.lost-worker-timeout": "1h"}
    with (
        dask.config.set({f"distributed.{name}": value for name, value in settings.items()}),
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
        pytest.warns(ConvergenceWarning, match=f"replicate {killer} killed"),
    ):
        table = study.run(function, n_replicates=6, executor=client, traceable=False)
    assert_only_it_is_lost(table, expected, killer)


def test_a_cell_in_which_every_replicate_kills_is_given_up():
    class KilledWorker(BaseException):
        pass

    deaths = []

    def function(key, fatal):
        if fatal:
            deaths.append(key)
            time.sleep(0.01)
            raise KilledWorker
        return {"v": 1}

    with ThreadPoolExecutor(1) as pool, pytest.warns(ConvergenceWarning, match="1000 of 2000"):
        table = study.run(
            function, {"fatal": [True, False]}, n_replicates=1000, executor=pool, traceable=False
        )
    assert list(table.status) == ["error"] * 1000 + ["ok"] * 1000 and len(deaths) < 100


def test_a_pool_that_cannot_load_the_function_says_so(monkeypatch):
    def only_here(key):
        return {"v": 1}

    only_here.__qualname__ = "only_here"
    monkeypatch.setattr(only_here, "__module__", "tests.study.experiments")
    monkeypatch.setattr("tests.study.experiments.only_here", only_here, raising=False)
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.raises(BrokenExecutor, match="top of a module"),
    ):
        study.run(only_here, n_replicates=2, executor=pool)
