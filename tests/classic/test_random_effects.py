import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxem
from jaxem import datasets
from jaxem.classic import random_effects
from tests.classic.cases import CASES

pytestmark = pytest.mark.filterwarnings("error")

CASE = CASES["random_effects"]
GROUPS, Y, COVARIATES = CASE.data.values()


def assert_effects_are_the_posteriors(fit, W, y):
    covariance = np.linalg.inv(np.eye(W.shape[1]) / fit.sigma2_u + W.T @ W / fit.sigma2_e)
    fixed = fit.intercept + COVARIATES @ fit.coef
    np.testing.assert_allclose(fit.effects, covariance @ W.T @ (y - fixed) / fit.sigma2_e, atol=1e-9)
    np.testing.assert_allclose(fit.effects_sd, np.sqrt(np.diag(covariance)), atol=1e-9)


def test_groups_of_any_type_have_their_posterior_effects_and_a_new_one_has_none():
    fit = CASE.fit(W=[f"g{group:02}" for group in GROUPS])
    assert_effects_are_the_posteriors(fit, np.eye(30)[GROUPS], Y)
    expected = fit.intercept + fit.coef.sum() + np.array([fit.effects[3], 0])
    np.testing.assert_allclose(fit.predict(["g03", "new"], covariates=np.ones((2, 2))), expected)
    assert fit.effects_table().effect[3] == "g03"
    with pytest.raises(ValueError, match="2 covariates"):
        fit.predict(["g03"])


@pytest.mark.parametrize("n_effects", [8, 150])
def test_a_matrix_of_any_width_gives_what_direct_maximisation_finds(n_effects):
    rng = np.random.default_rng(0)
    W = rng.normal(size=(120, n_effects)) / np.sqrt(n_effects)
    y = 3 + COVARIATES @ [1, -0.5] + W @ rng.normal(0, 1.5, n_effects) + rng.normal(size=120)
    fit, (best, loglik) = CASE.fit(W=W, y=y), CASE.maximise(W=W, y=y)
    assert fit.loglik == pytest.approx(loglik, abs=1e-7)
    for field, value in CASE.unpack(best).items():
        np.testing.assert_allclose(getattr(fit, field), value, rtol=1e-4)
    assert_effects_are_the_posteriors(fit, W, y)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_effects_that_the_covariates_repeat_are_named(as_matrix):
    groups = GROUPS % 3
    W = np.eye(3)[groups] if as_matrix else groups
    with pytest.warns(jaxem.DataWarning, match="W is confounded with the fixed effects"):
        random_effects.fit(W, Y, covariates=np.c_[groups, groups**2])
    assert random_effects.fit(W, Y, covariates=np.c_[groups, COVARIATES[:, 0]]).converged


def test_a_covariate_far_from_zero_costs_predictions_no_digits(dtype):
    far = COVARIATES + np.array([5.4e6, 1.7e9])
    expected = CASE.fit().predict(GROUPS, covariates=COVARIATES)
    np.testing.assert_allclose(CASE.fit(covariates=far).predict(GROUPS, covariates=far), expected, atol=2e-3)


def test_the_textbook_steps_reach_the_same_maximum():
    fit = CASE.fit(accelerate=False, init={"sigma2_u": 1, "sigma2_e": 1})
    assert fit.loglik == pytest.approx(CASE.maximum[1], abs=1e-8) and fit.n_iter > CASE.fit().n_iter


def test_a_variance_of_zero_is_reached_with_the_least_squares_likelihood(dtype):
    design = np.column_stack([np.ones(120), COVARIATES])
    y = Y - 0.9 * pd.Series(Y - COVARIATES @ [1, -0.5]).groupby(GROUPS).transform("mean").to_numpy()
    residuals = y - design @ np.linalg.lstsq(design, y)[0]
    fit = CASE.fit(y=y)
    assert fit.converged and fit.sigma2_u == 0 and not fit.effects.any()
    assert fit.loglik == pytest.approx(stats.norm.logpdf(residuals, 0, residuals.std()).sum(), rel=1e-6)
    with pytest.warns(jaxem.DataWarning, match="NaN: sigma2_u"):
        errors = random_effects.standard_errors(fit, GROUPS, y, covariates=COVARIATES)
    assert errors["sigma2_e"] == pytest.approx(residuals.var() * np.sqrt(2 / 120), rel=1e-3)


def test_balanced_groups_have_the_standard_errors_of_their_closed_forms():
    dyestuff = datasets.dyestuff()
    fit = random_effects.fit(dyestuff.Batch, dyestuff.Yield)
    errors = random_effects.standard_errors(fit, dyestuff.Batch, dyestuff.Yield)
    between, within = fit.sigma2_e + 5 * fit.sigma2_u, 2 * fit.sigma2_e**2 / 24
    expected = np.sqrt([between / 30, within, (2 * between**2 / 6 + within) / 25])
    np.testing.assert_allclose(
        [errors[name] for name in ("intercept", "sigma2_e", "sigma2_u")], expected, rtol=1e-6
    )


def test_other_units_give_the_same_fit(dtype):
    fit, scale = CASE.fit(), np.array([1e-6, 1e6])
    other = CASE.fit(y=1e9 * Y, covariates=COVARIATES * scale)
    np.testing.assert_allclose(other.coef * scale / 1e9, fit.coef, rtol=1e-4)
    np.testing.assert_allclose(other.effects / 1e9, fit.effects, atol=1e-3)
    assert other.sigma2_u / 1e18 == pytest.approx(fit.sigma2_u, rel=1e-3)
    assert other.loglik + 120 * np.log(1e9) == pytest.approx(fit.loglik, rel=1e-6)


def test_float32_far_from_zero_gives_the_float64_answer():
    far = {"y": (Y + 1e4).astype(np.float32), "covariates": (COVARIATES + 1e4).astype(np.float32)}
    expected = CASE.fit(**{name: x.astype(float) for name, x in far.items()})
    with jax.enable_x64(False):
        fit = CASE.fit(**far)
    for field in ("sigma2_u", "sigma2_e", "intercept", "coef", "loglik"):
        np.testing.assert_allclose(getattr(fit, field), getattr(expected, field), rtol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariates": pd.DataFrame({"a": Y**2, "b": 2.0})}, "covariates is constant in column 'b'"),
        ({"covariates": pd.DataFrame({"a": Y**2, "b": 1 - Y**2})}, "column 'b' is a combination of 'a'"),
        ({"y": COVARIATES[:, 0]}, "no variance to split"),
    ],
)
def test_a_design_with_no_estimate_is_refused(changes, message, dtype):
    with pytest.raises(ValueError, match=message):
        CASE.fit(**changes)


def test_groups_of_one_row_are_refused():
    with pytest.raises(ValueError, match="indistinguishable from the noise"):
        CASE.fit(W=np.arange(120))
