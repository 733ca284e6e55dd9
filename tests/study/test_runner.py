import hashlib
import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from jaxem import study
from jaxem.base import settings
from jaxem.base.status import Status
from jaxem.errors import ConvergenceWarning, FitError
from jaxem.study.grid import make_cell
from jaxem.study.program import LaneProgram, Study
from tests.study.experiments import GRID, least_squares


def draw(key, **settings):
    return {"u": jax.random.uniform(key)}


def assert_same(left, right):
    pd.testing.assert_frame_equal(left.reset_index(drop=True), right.reset_index(drop=True), check_exact=True)


@pytest.fixture(scope="module")
def table():
    return study.run(least_squares, GRID, n_replicates=150)


def test_the_table_has_a_row_for_each_cell_and_replicate(table):
    assert list(table.columns) == ["n", "scale", "replicate", "status", "slope", "n_positive", "above"]
    assert [dtype.kind for dtype in table.dtypes.iloc[-3:]] == ["f", "i", "b"]
    assert list(zip(table.n, table.replicate, strict=True)) == [(n, r) for n in (30, 70) for r in range(150)]
    assert (table.status == "ok").all()
    assert table.slope.is_unique


def test_a_row_is_the_function_called_by_hand_with_its_key(table):
    settings = {"scale": 0.5, "n": 70}
    by_hand = jax.jit(lambda key: least_squares(key, **settings))(study.replicate_key(settings, 131))
    row = table.iloc[150 + 131]
    assert row.slope == pytest.approx(float(by_hand["slope"]), rel=1e-12)
    assert row.n_positive == by_hand["n_positive"]


def test_the_spread_of_replicates_matches_theory(table):
    """The variance of a least squares slope with normal x is scale² / (n − 2)."""
    summary = study.summarize(table, metrics="slope")
    np.testing.assert_allclose(summary.sd, 0.5 / np.sqrt(summary.n - 2), rtol=0.2)
    assert (abs(summary["mean"] - 1) < 3.5 * summary.mcse).all()


def test_rows_do_not_depend_on_the_rest_of_the_grid_or_its_order(table):
    alone = study.run(least_squares, [{"scale": np.float64(0.5), "n": np.int64(70)}], n_replicates=3)
    assert_same(alone[table.columns], table.query("n == 70 and replicate < 3"))


def test_keys_differ_between_cells_and_studies_but_not_across_paired_settings():
    grid = {"a": [1, 2, True, "1", None, (1, 2)], "method": ["x", "y"]}
    assert study.run(draw, grid, n_replicates=2).u.is_unique
    paired = study.run(draw, grid, n_replicates=2, paired="method")
    np.testing.assert_array_equal(paired.query("method == 'x'").u, paired.query("method == 'y'").u)
    assert paired.u.nunique() == 12
    assert not set(paired.u) & set(study.run(draw, grid, n_replicates=2, paired="method", key=1).u)
    assert list(study.summarize(paired).a[::2]) == grid["a"][:2] + grid["a"][3:]  # pandas groups True with 1


def test_a_cells_key_stays_the_same_in_later_versions():
    """Folders of results rely on it. This is SHA-256 of the sorted JSON, folded in word by word."""
    key = jax.random.key(3)
    for word in (*np.frombuffer(hashlib.sha256(b'{"a": 2, "b": "t"}').digest()[:12], "<u4"), 7):
        key = jax.random.fold_in(key, word)
    assert study.replicate_key({"b": "t", "a": 2.0}, 7, key=3) == key


def test_settings_arrive_as_plain_values_and_the_function_is_traced_twice_a_cell():
    seen = []

    def function(key, n, name):
        seen.append((type(n), type(name)))
        return {"total": jnp.ones(n).sum()}

    result = study.run(function, {"n": np.array([2, 3]), "name": np.array(["a"])}, n_replicates=500)
    assert seen == [(int, str)] * 4
    np.testing.assert_array_equal(result.total, result.n)


def test_a_rival_that_jax_cannot_trace_sees_the_same_data_on_the_calling_thread(table):
    threads = set()

    def rival(key, n, scale):
        threads.add(threading.current_thread())
        x, noise = np.asarray(jax.random.normal(key, (2, n)))
        X, y = x[:, None], x + scale * noise
        return {"slope": LinearRegression(fit_intercept=False).fit(X, y).coef_[0]}

    result = study.run(rival, GRID, n_replicates=4)
    np.testing.assert_allclose(result.slope, table.query("replicate < 4").slope, rtol=1e-10)
    assert threads == {threading.current_thread()}
    with pytest.raises(jax.errors.TracerArrayConversionError):
        study.run(rival, GRID, n_replicates=4, traceable=True)


def test_threads_use_the_callers_precision(dtype):
    def function(key, a):
        return {"bits": jnp.finfo(jax.random.uniform(key).dtype).bits}

    assert set(study.run(function, {"a": range(4)}, n_replicates=200).bits) == {np.finfo(dtype).bits}


def test_a_second_call_compiles_nothing_yet_sees_new_data(compilations):
    data = {"weights": np.arange(1000.0)}

    def function(key):
        return {"total": jnp.sum(data["weights"] * jax.random.uniform(key, (1000,)))}

    first = study.run(function, n_replicates=3)
    data["weights"] = 2 * data["weights"]
    with compilations() as count:
        second = study.run(function, n_replicates=100)
        study.run(function, n_replicates=5, key=9)
    assert count() == 0
    np.testing.assert_array_equal(second.total[:3], 2 * first.total)


def test_the_batch_is_sized_by_what_each_lane_owns_and_by_the_budget():
    shared = np.ones((1000, 1000))

    def width(function, budget=10**9):
        spec = Study(
            function, np.zeros(2, np.uint32), "threefry2x32", settings.current(), True, budget, False
        )
        return LaneProgram(spec, make_cell({}, ())).width

    def own(key):
        return {"total": jax.jit(lambda key: jax.random.normal(key, (1000, 1000)).sum())(key)}

    def sharing(key):
        return {"total": (jnp.exp(shared) @ jax.random.normal(key, (1000,))).sum()}

    assert (width(own), width(sharing), width(sharing, shared.nbytes + 300_000)) == (1, 64, 4)
    with pytest.raises(MemoryError, match="memory_budget"):
        study.run(own, n_replicates=1, memory_budget="1 kB")


@pytest.mark.parametrize("traceable", [True, False])
def test_a_failed_replicate_is_a_row_with_its_status(traceable):
    def function(key):
        u = jax.random.uniform(key)
        status = jnp.where(u > 0.8, Status.DEGENERATE, jnp.where(u > 0.6, Status.MAX_ITER, Status.CONVERGED))
        return {"u": u, "root": jnp.sqrt(u - 0.2), "status": status}

    with pytest.warns(ConvergenceWarning, match="of 40 replicates") as caught:
        result = study.run(function, n_replicates=40, traceable=traceable)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    u = result.u
    expected = np.select([u < 0.2, u > 0.8, u > 0.6], ["non_finite", "degenerate", "max_iter"], "ok")
    assert list(result.status) == list(expected)
    assert len(set(expected)) == 4
    row, kept = study.summarize(result, metrics="u").iloc[0], u[u.between(0.2, 0.8)]
    assert (row.n_used, row.n_failed) == (len(kept), 40 - len(kept))
    assert (row["mean"], row.mcse) == pytest.approx((kept.mean(), kept.std() / len(kept) ** 0.5))


def test_a_cell_that_raises_does_not_stop_the_others():
    def function(key, n_effects):
        return {"sigma": study.regression(key, n=5, p=3, n_effects=n_effects).sigma}

    with pytest.warns(ConvergenceWarning, match="first error was ValueError: n_effects is 9"):
        result = study.run(function, {"n_effects": [9, 1]}, n_replicates=2)
    assert list(result.columns) == ["n_effects", "replicate", "status", "sigma", "error"]
    assert list(result.status) == ["error", "error", "ok", "ok"]
    assert list(result.sigma.isna()) == list(result.error.notna()) == [True, True, False, False]


def test_a_function_that_always_raises_is_an_error_with_its_traceback():
    with pytest.raises(FitError, match=r"every replicate.*KeyError") as caught:
        study.run(lambda key: {}["typo"], n_replicates=3)
    assert isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize("traceable", [None, False])
@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (1.0, "dict of scalars"),
        ({}, "empty dict"),
        ({"coef": np.zeros(3)}, r"'coef' with shape \(3,\)"),
        ({"a": 1}, "'a', but that cannot name"),
        ({"replicate": 1}, "'replicate', but that cannot name"),
        ({"method": "lasso"}, "real numbers"),
        ({"status": True}, "a fit's status"),
        ({"status": 99}, "a fit's status"),
    ],
)
def test_results_that_a_table_cannot_hold_are_refused(outputs, message, traceable):
    with pytest.raises(TypeError, match=message):
        study.run(lambda key, a: outputs, {"a": [1]}, n_replicates=2, traceable=traceable)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"n": []}}, "has no values"),
        ({"grid": {"n": [1, 1.0], "scale": 1}}, "twice"),
        ({"grid": {"n": [object()], "scale": 1}}, "Settings are numbers"),
        ({"grid": {"status": [1]}}, "cannot be named"),
        ({"grid": [{"n": 1}, {"scale": 1}]}, "Every cell"),
        ({"grid": [1, 2]}, "grid must be"),
        ({"grid": {"n": [5]}}, "missing a required argument: 'scale'"),
        ({"paired": "method"}, "not a setting"),
        ({"n_replicates": 0}, "n_replicates must be at least 1"),
        ({"n_replicates": 10**11}, "n_replicates must be at most 10,000,000"),
        ({"n_replicates": 10**7, "grid": {"n": range(11), "scale": 1}}, "limit of 100,000,000 rows"),
        ({"grid": {"n": range(10**11), "scale": 1}}, "limit of 1,000,000 cells"),
        ({"grid": dict.fromkeys("abcdefghijkl", range(10))}, "limit of 1,000,000 cells"),
        ({"chunk_size": 2.5}, "chunk_size must be an integer"),
        ({"executor": "dask"}, "executor must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study.run(least_squares, **{"grid": GRID, "n_replicates": 2, **options})


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_pool_that_forks_is_refused():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(ValueError, match="spawn"),
    ):
        study.run(least_squares, GRID, n_replicates=2, executor=pool)


def test_batched_factorisations_on_every_core_do_not_wait_for_each_other():
    """jaxlib would split each batch among threads that are all busy with a batch of their own."""

    def function(key):
        A = jax.random.uniform(key, (50, 50)) + 50 * jnp.eye(50)
        return {"residual": jnp.abs(A @ jnp.linalg.solve(A, jnp.ones(50)) - 1).max()}

    assert study.run(function, n_replicates=3000).residual.max() < 1e-13
