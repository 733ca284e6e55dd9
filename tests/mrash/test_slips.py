"""Input that could give a wrong answer in silence gives the right one, a warning or an error."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import sparse

import jaxem
from jaxem import mrash
from jaxem.sklearn import MrASHRegressor
from tests.mrash.textbook import N, P, close, simulate

pytestmark = pytest.mark.filterwarnings("error")
X, Y, _ = simulate(responses=3)
y, FRAME, TRAITS = Y[:, 0], pd.DataFrame(X).add_prefix("v"), pd.DataFrame(Y, columns=["a", "b", "c"])
CALLS = np.random.default_rng(0).binomial(2, 0.4, (N, P)).astype(np.int8)


def test_a_rare_binary_response_warns_and_a_common_one_does_not():
    with pytest.warns(jaxem.DataWarning, match=r"'b'.*two values.*\(4 of 90\).*not calibrated"):
        mrash.fit(X, TRAITS.assign(b=np.arange(N) < 4, c=np.arange(N) < 40))


def test_the_missing_call_of_int8_is_missing_in_fits_and_predictions():
    gaps, response = np.eye(N, P, dtype=bool), y + CALLS[:, 0]
    coded, means = np.where(gaps, np.int8(-127), CALLS), np.ma.array(CALLS, mask=gaps).mean(0).data
    with pytest.raises(ValueError, match='missing="skip"'):
        mrash.fit(coded, response)
    fit, filled = mrash.fit(coded, response, missing="skip"), np.where(gaps, means, CALLS)
    complete = mrash.fit(filled, response)
    close(fit.coef, complete.coef)
    close(complete.predict(coded, missing="skip"), complete.intercept + filled @ complete.coef)


def test_a_code_for_missing_in_y_is_named():
    with pytest.warns(jaxem.DataWarning, match="-999"):
        mrash.fit(X, np.where(np.arange(N) < 5, -999, y))


def test_int8_calls_cost_one_copy_in_the_working_precision():
    calls = np.random.default_rng(0).integers(0, 3, (3000, 8000), np.int8)
    tracemalloc.start()
    try:
        with pytest.warns(jaxem.ConvergenceWarning):
            mrash.fit(calls, np.cos(np.arange(3000, dtype=np.float32)), init="zero", max_iter=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 6 * calls.size
    with pytest.raises(MemoryError, match="centred copy of X"):
        mrash.fit(calls, np.cos(np.arange(3000)), memory_budget="50 MB")


def test_a_sparse_fit_keeps_its_column_means():
    fit = mrash.fit(sparse.csr_array(CALLS.astype(float)), y + CALLS[:, 0], method="gradient")
    close(fit.column_means, CALLS.mean(0))
    with pytest.warns(jaxem.DataWarning, match="use 0 of"):
        close(fit.predict(np.full((1, P), np.nan), missing="skip"), np.mean(y + CALLS[:, 0]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": TRAITS.b}, "y is not what the fit was given for the response 'a'"),
        ({"y": y[::-1]}, "the way that its rows pair"),
        ({"y": 2 * y}, "y is not what"),
        ({"X": simulate(1)[0]}, "X is not what"),
        ({"covariates": X[:, 0]}, "leave covariates= out"),
    ],
    ids=["trait", "order", "units", "X", "covariates"],
)
def test_a_bootstrap_refuses_other_data_than_its_fits(change, message):
    with pytest.raises(ValueError, match=message):
        mrash.bootstrap(mrash.fit(X, TRAITS.a), **{"X": X, "y": y, **change})


def test_labelled_arguments_are_matched_by_name_and_never_in_part():
    variances = pd.Series({"c": 3.0, "a": 1.0, "b": 2.0})
    close(mrash.fit(X, TRAITS, sigma2=variances).sigma2, [1, 2, 3])
    with pytest.raises(ValueError, match=r"sigma2 lacks.*'c'"):
        mrash.fit(X, TRAITS, sigma2=variances.rename({"c": "C"}))
    start = pd.Series(np.linspace(-1, 1, P), FRAME.columns)
    close(mrash.fit(FRAME, y, init=start[::-1]).trace, mrash.fit(X, y, init=start.to_numpy()).trace)
    with pytest.raises(ValueError, match=r"init lacks.*'v0'"):
        mrash.fit(FRAME, y, init=start.rename({"v0": "w0"}))
    with pytest.raises(ValueError, match="row labels"):
        mrash.fit_z_scores(start[::-1], FRAME.corr(), N)


def test_a_nan_row_of_the_correlations_is_named():
    with pytest.raises(ValueError, match=r"NaN all along.*'v3'.*constant"):
        mrash.fit_z_scores(np.ones(P), FRAME.assign(v3=1.0).corr(), N)


def test_a_failed_fold_is_not_dropped_from_the_error():
    folds = np.arange(N) % 3
    with pytest.warns(jaxem.ConvergenceWarning, match="1 of 3 folds"):
        scores = mrash.cross_validate(X, y * (folds == 0), folds=folds)
    assert np.isnan(scores.rmse) and list(np.isnan(scores.fold_rmse)) == [True, False, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": optax.sgd(0.1)}, "optimizer is used only by"),
        ({"form": "direct"}, "form has no meaning"),
        ({"method": "gradient", "order": "random"}, "order has no meaning"),
        ({"sigma2": 1, "sigma2_rule": "paper"}, "holds it fixed"),
        ({"sigma2": 1, "init": {"sigma2": 2}}, "holds it fixed"),
    ],
)
def test_an_option_that_could_have_no_effect_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mrash.fit(X, y, **options)


def test_a_change_behind_the_same_operator_takes_effect():
    state = {"scale": 1.0}
    operator = mrash.Operator(lambda coef: state["scale"] * (jnp.asarray(X) @ coef), X.shape)
    before = mrash.fit(operator, y, method="gradient")
    coef, state["scale"] = before.coef.copy(), -2.0
    np.testing.assert_allclose(mrash.fit(operator, y, method="gradient").coef, -coef / 2, atol=1e-3)
    assert np.abs(coef).max() > 0.3 and np.array_equal(before.coef, coef)


def test_so_does_one_behind_the_same_optimiser():
    state = {"rate": 0.0}
    optimizer = optax.sgd(lambda _: state["rate"])

    def climb():
        with pytest.warns(jaxem.ConvergenceWarning):
            trace = mrash.fit(X, y, method="gradient", optimizer=optimizer, init="zero", max_iter=5).trace
        return trace[-1] - trace[0]

    assert climb() == pytest.approx(0, abs=1e-9)
    state["rate"] = 0.05
    assert climb() > 1


FITS = {
    "fit": mrash.fit,
    "gradient": lambda X, y: mrash.fit(X, y, method="gradient"),
    "polygenic": lambda X, y: mrash.fit(X, y, polygenic=True),
    "cross_validate": mrash.cross_validate,
    "trend_filter": lambda X, y: mrash.trend_filter(y),
    "estimator": MrASHRegressor().fit,
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize(("unit", "word"), [(1e200, "large"), (1e-200, "small")])
def test_a_response_beyond_the_precisions_range_is_refused(dtype, name, unit, word):
    with pytest.raises(ValueError, match=f"y is too {word} for {np.dtype(dtype)}.*Rescale"):
        FITS[name](X, y * unit)


@pytest.mark.parametrize("unit", [1e140, 1e-140])
def test_a_response_within_it_gives_the_same_fit(unit):
    plain, scaled = mrash.fit(X, y), mrash.fit(X, y * unit)
    close(scaled.coef / unit, plain.coef)
    close(np.array(scaled.interval()) / unit, plain.interval())
    close(scaled.sigma2 / unit**2, plain.sigma2)


@pytest.mark.parametrize("power", [25, -25, 200, -200])
def test_predictors_at_an_extreme_scale_give_the_same_fit_or_are_refused(dtype, power):
    if dtype == np.float64 and abs(power) < 100:
        close(mrash.fit(X * 10.0**power, y).coef * 10.0**power, mrash.fit(X, y).coef)
    else:
        with pytest.raises(ValueError, match=rf"\bX\b.*{np.dtype(dtype)}"):
            mrash.fit(X * 10.0**power, y)


ABSURD = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (4 * 10**9,) * 2)
import numpy as np
import jaxem
from jaxem import mrash
from tests.fixtures.examples import X, y

fit, wide = jaxem.load("tests/fixtures/v1/mrash.npz"), np.tile(X, 100)
huge = np.broadcast_to(np.int8([0, 1] * 20_000)[:, None], (40_000, 8_000))
for call in CALLS:
    try:
        eval(call)
    except (ValueError, MemoryError) as error:
        print(error)
    else:
        print("accepted")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_absurd_sizes_are_refused_under_a_cap_of_4_gb():
    calls = {
        "mrash.fit(X, y, n_starts=10**9)": "n_starts must be at most",
        "mrash.fit(wide, y, n_starts=10**7)": "memory_budget",
        "mrash.fit(wide, y, polygenic=True, n_starts=10**7, memory_budget='2 GB')": "ask for fewer runs",
        "mrash.fit(huge, np.cos(np.arange(40_000)), polygenic=True, memory_budget='2 GB')": "decomposition",
        "mrash.bootstrap(fit, X, y, n_boot=10**9)": "n_boot must be at most",
        "mrash.cross_validate(X, y, folds=10**9)": "folds",
        "mrash.fit_z_scores([1.0], [[1.0]], 10, n_starts=10**9)": "n_starts must be at most",
        "mrash.trend_filter(y, n_starts=10**9)": "n_starts must be at most",
        "mrash.trend_filter(np.tile(y, 1000), n_starts=10**7)": "lower n_starts",
        "mrash.fit(X, y, grid=np.arange(10**7))": "grid must hold at most",
        "fit.sample(10**10)": "n_draws must be at most",
    }
    script, root = ABSURD.replace("CALLS", repr(list(calls))), Path(__file__).parents[2]
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=root, capture_output=True, text=True, check=True
    )
    for line, message in zip(done.stdout.splitlines(), calls.values(), strict=True):
        assert message in line
