"""The user's own machine and process: memory limits, BLAS's threads, forks, interrupts, settings and keys."""

import ctypes
import os
import threading
import types

import jax
import numpy as np
import pytest
import threadpoolctl

from jaxem import em
from jaxem.base.blas import blas_threads_for
from jaxem.base.numerics import as_key
from jaxem.classic import random_effects
from jaxem.em.runtime import host
from jaxem.em.runtime.compiling import compiled
from jaxem.em.runtime.stream import in_order
from jaxem.em.runtime.threads import Cancelled, for_each
from jaxem.glm.expansion import diagonal_matrices
from tests.em.models import DATA, TwoPoissons

V1 = "36 25 0:31 {} /cgroup/mem rw,nosuid shared:9 - cgroup cgroup rw,memory\n"
V2 = "35 25 0:30 {} /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"


@pytest.mark.parametrize(
    ("groups", "mounts", "files", "limits"),
    [
        (
            "0::/a/b",
            V2.format("/"),
            {"sys/fs/cgroup/a/memory.max": 7, "sys/fs/cgroup/a/b/memory.max": 9},
            [9, 7],
        ),
        ("0::/a", V2.format("/"), {"sys/fs/cgroup/a/memory.max": "max", "sys/fs/cgroup/c/memory.max": 1}, []),
        (
            "5:cpu:/x\n3:memory:/docker/id",
            V1.format("/docker/id"),
            {"cgroup/mem/memory.limit_in_bytes": 5},
            [5],
        ),
        (
            "3:memory:/j\n0::/",
            V1.format("/") + V2.format("/"),
            {"cgroup/mem/j/memory.limit_in_bytes": 4},
            [4],
        ),
        ("", "", {}, []),
    ],
    ids=["nested", "another group's", "a container's own mount", "both versions", "no cgroups"],
)
def test_the_limits_of_a_cgroup_and_those_above_it_are_found(groups, mounts, files, limits, tmp_path):
    for name, text in {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    assert list(host.cgroup_limits(tmp_path)) == limits


def test_windows_is_asked_for_its_memory_and_a_guess_is_announced(monkeypatch):
    def answer(status):
        status.contents.total = 12345
        return status.contents.length == 64

    kernel32 = types.SimpleNamespace(GlobalMemoryStatusEx=answer)
    monkeypatch.setattr(ctypes, "windll", types.SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.setattr(host, "sys", types.SimpleNamespace(platform="win32"))
    assert host.usable_memory() == 12345
    kernel32.GlobalMemoryStatusEx = lambda status: 0
    with pytest.warns(UserWarning, match="8 GiB is assumed"):
        host.usable_memory()


def test_blas_has_one_thread_until_the_last_small_matrix_is_done():
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    first, second = (blas_threads_for(np.empty((3, 200, 200))) for _ in range(2))
    with threadpoolctl.threadpool_limits(2, "blas"):
        with blas_threads_for(np.broadcast_to(0, (5000, 5000))):
            assert threads() == {2}
        first.__enter__()
        with second:
            first.__exit__(None, None, None)  # as two threads may overlap
            assert threads() == {1}
        assert threads() == {2}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(
    "fit",
    [
        lambda: random_effects.fit(np.arange(9) % 3, np.arange(9.0) ** 2),
        lambda: em.restarts(TwoPoissons(), DATA, n_starts=2),
    ],
)
def test_a_forked_child_is_refused_and_its_parent_is_not(fit):
    jax.devices()
    if (child := os.fork()) == 0:
        try:
            threading.Timer(30, os._exit, [2]).start()
            fit()
        except RuntimeError as error:
            os._exit(0 if "spawn" in str(error) else 1)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
    as_key(0)


def test_tasks_in_progress_and_their_own_threads_end_when_the_stream_is_closed():
    began = threading.Event()
    ended = threading.Event()

    def spin(*_):
        began.set()
        while not ended.is_set():
            compiled(diagonal_matrices)(np.ones((1, 3)))

    def task(item):
        try:
            return began.wait(60) if item else for_each(spin, range(2), 2)
        except Cancelled:
            ended.set()

    results = in_order(task, [1, 0], jax.devices()[:1] * 2)
    try:
        assert next(results)
        results.close()
        assert ended.wait(60)
    finally:
        ended.set()


def test_other_threads_get_the_callers_settings():
    def read(_):
        return jax.config.jax_threefry_partitionable, jax.config.jax_default_matmul_precision

    with jax.threefry_partitionable(False), jax.default_matmul_precision("float32"):
        results = in_order(read, range(2), jax.devices()[:1] * 2)
    assert list(results) == [(False, "float32")] * 2


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_with_any_kind_of_key_a_start_does_not_depend_on_its_batch(impl):
    def starts(count, key):
        return em.restarts(TwoPoissons(), DATA, n_starts=count, key=key, max_iter=0).starts.objective

    key = jax.random.key(3, impl=impl)
    four = starts(4, key)
    np.testing.assert_allclose(starts(1, key), four[:1])
    np.testing.assert_allclose(starts(4, jax.random.key_data(key)), four)
    assert len({*four, *starts(4, jax.random.key(4, impl=impl))}) == 8


def test_a_context_within_a_compiled_function_is_part_of_its_name():
    def draw(key, partitionable):
        with jax.threefry_partitionable(partitionable):
            return jax.random.bits(key, (4,))

    for partitionable in (True, False):
        key = jax.random.key(0)
        np.testing.assert_array_equal(compiled(draw)(key, partitionable), draw(key, partitionable))
