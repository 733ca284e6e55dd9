"""A study gives the same rows whichever thread or process computes them."""

import json
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxem import study
from jaxem.base import settings
from jaxem.study import local
from tests.study.test_runner import assert_same, draw

_generator = None
_own = np.random.RandomState(0)


def seed_of(key):
    return int(jax.random.key_data(key)[1])


def with_pythons_seed(key):
    random.seed(seed_of(key))
    time.sleep(0.005)
    return {"v": random.random()}


def with_a_set_state(key):
    np.random.set_state(np.random.RandomState(int(jax.random.key_data(key)[1])).get_state())  # noqa: NPY002
    time.sleep(0.005)
    return {"v": np.random.rand()}  # noqa: NPY002


def with_a_new_global_generator(key):
    global _generator
    _generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    time.sleep(0.005)
    return {"v": _generator.random()}


def with_its_own_generator(key):
    _own.seed(seed_of(key))
    time.sleep(0.005)
    return {"v": _own.rand()}


@pytest.mark.parametrize("traceable", [None, False])
@pytest.mark.parametrize(
    "function", [with_pythons_seed, with_a_set_state, with_a_new_global_generator, with_its_own_generator]
)
def test_threads_do_not_take_each_others_random_numbers(function, traceable):
    expected = [function(study.replicate_key({}, replicate))["v"] for replicate in range(16)]
    with ThreadPoolExecutor(4) as pool:
        table = study.run(function, n_replicates=16, executor=pool, chunk_size=2, traceable=traceable)
    assert list(table.v) == expected


def test_a_function_with_a_generator_for_each_call_still_runs_in_several_threads_at_once():
    together = threading.Barrier(2, timeout=60)

    def function(key):
        together.wait()
        return {"v": np.random.default_rng(np.asarray(jax.random.key_data(key))).random()}

    with ThreadPoolExecutor(2) as pool:
        table = study.run(function, n_replicates=2, executor=pool, chunk_size=1, traceable=False)
    assert list(table.status) == ["ok", "ok"]


def sensitive(key, cell):
    """Each result shows one of JAX's settings."""
    product = str(jax.make_jaxpr(lambda a: a @ a)(np.ones((2, 2))))
    return {
        "draw": jax.random.uniform(key, (3,))[2],
        "words": len(jax.random.key_data(jax.random.key(1))),
        "is_exact": "HIGHEST" in product,
    }


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.threefry_partitionable(False),
        lambda: jax.default_prng_impl("rbg"),
        lambda: jax.default_matmul_precision("highest"),
    ],
    ids=["partitionable", "generator", "precision"],
)
def test_the_callers_settings_reach_local_threads_and_an_executors(setting, monkeypatch):
    monkeypatch.setattr(local, "count_cores", lambda: 2)
    key = jax.random.key(0)
    options = {"grid": {"cell": [0, 1]}, "n_replicates": 1, "key": key}

    def called_directly():
        rows = [sensitive(study.replicate_key({"cell": cell}, 0, key=key), cell) for cell in (0, 1)]
        return [[float(value) for value in row.values()] for row in rows]

    usual = called_directly()
    with setting(), ThreadPoolExecutor(1) as pool:
        expected = called_directly()
        ways = [{}, {"executor": pool}, {"executor": pool, "traceable": False}]
        tables = [study.run(sensitive, **options, **way) for way in ways]
        assert pool.submit(settings.current).result() != settings.current()  # the worker has its own again
    assert expected != usual
    tables.append(study.run(sensitive, **options))  # no program that was compiled above serves here
    found = [table[["draw", "words", "is_exact"]].to_numpy(float).tolist() for table in tables]
    assert found == [expected, expected, expected, usual]


def test_strict_promotion_raises_on_a_worker_as_it_does_here():
    def function(key, rank):
        return {"v": (jnp.ones((1,) * rank) + jnp.ones(1)).sum()}

    with jax.numpy_rank_promotion("raise"), ThreadPoolExecutor(1) as pool, pytest.warns(match="1 error"):
        table = study.run(function, {"rank": [1, 2]}, n_replicates=1, executor=pool, traceable=False)
    assert list(table.status) == ["ok", "error"]


def test_a_setting_that_cannot_be_passed_on_is_named():
    with (
        pytest.raises(ValueError, match="JAX_RANDOM_SEED_OFFSET=3"),
        settings.applied({"jax_random_seed_offset": 3}),
    ):
        pass


def test_a_folder_refuses_rows_drawn_under_other_settings_unless_it_has_no_record(tmp_path):
    def run(n_replicates):
        return study.run(draw, n_replicates=n_replicates, path=tmp_path, traceable=False)

    first = run(2)
    with jax.threefry_partitionable(False):
        with pytest.raises(ValueError, match="ran with jax_threefry_partitionable=True, not False"):
            run(3)
        manifest = json.loads((tmp_path / "study.json").read_text())
        del manifest["jax"]
        (tmp_path / "study.json").write_text(json.dumps(manifest))
        assert_same(run(2), first)
