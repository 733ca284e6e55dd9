"""A prior scale for each variant is the same model as columns multiplied by it."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import jaxem
from jaxem import mrash
from jaxem.sklearn import MrASHRegressor
from tests.mrash.regions import t_statistics

pytestmark = pytest.mark.filterwarnings("error")

rng = np.random.default_rng(0)
N, P = 300, 24
X = (rng.normal(size=(N, P)) + np.repeat(2 * rng.normal(size=(N, 4)), 6, axis=1)) / 2 * rng.uniform(
    0.5, 2, P
) + 3
Z = rng.normal(size=(N, 2))
SCALE = rng.uniform(0.2, 3, P)
y = X[:, 0] / 2 + X @ (SCALE * rng.normal(scale=0.08, size=P)) + rng.normal(size=N)
STANDARD = (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)
Z_SCORES = t_statistics(X, y)
R = np.corrcoef(X.T)
NAMES = [f"v{j}" for j in range(P)]


def agree(one, other, tolerance=1e-6):
    np.testing.assert_allclose(one, other, rtol=tolerance, atol=tolerance)


def is_rescaled(fit, multiplied, scale=SCALE, tolerance=1e-6):
    for name in ("coef", "posterior_sd"):
        agree(getattr(fit, name), getattr(multiplied, name) * scale, tolerance)
    for name in ("elbo", "intercept", "sigma2", "grid", "lfsr"):
        agree(getattr(fit, name), getattr(multiplied, name), tolerance)


@pytest.mark.parametrize(
    "options",
    [{}, {"polygenic": True}, {"kinship": np.kron(np.eye(30), np.ones((10, 10))), "covariates": Z}],
    ids=["plain", "polygenic", "kinship"],
)
def test_it_is_the_fit_to_multiplied_columns(options):
    fit = mrash.fit(X, y, prior_scale=SCALE, **options)
    multiplied = mrash.fit(X * SCALE, y, **options)
    is_rescaled(fit, multiplied)
    assert fit.background_pve > 0 or "polygenic" not in options
    agree(fit.prior_scale, SCALE)
    agree(fit.interval(), multiplied.interval() * SCALE)
    agree(fit.shrinkage([0.1, 1]), multiplied.shrinkage([0.1, 1]))
    assert abs(fit.elbo - mrash.fit(X, y, **options).elbo) > 0.1


def test_the_gradient_method_takes_it_with_a_sparse_matrix():
    options = {"method": "gradient", "grid": [0, 0.01, 0.1], "mixing": [0.5, 0.3, 0.2], "tol": 1e-12}
    fit = mrash.fit(sparse.csr_array(X), y, prior_scale=SCALE, **options)
    is_rescaled(fit, mrash.fit(sparse.csr_array(X * SCALE), y, **options), tolerance=1e-5)


@pytest.mark.parametrize("polygenic", [False, True])
def test_it_multiplies_standardised_columns(polygenic):
    fit = mrash.fit(X, y, prior_scale=SCALE, standardize=True, polygenic=polygenic)
    whole = SCALE / X.std(axis=0, ddof=1)
    is_rescaled(fit, mrash.fit(X * whole, y, polygenic=polygenic), whole)
    agree(fit.prior_scale, whole)


@pytest.mark.parametrize("polygenic", [False, True])
@pytest.mark.parametrize("panel_size", [None, 1e15], ids=["gram", "block"])
def test_z_scores_give_the_fit_of_their_rows(polygenic, panel_size):
    options = {"prior_scale": SCALE, "polygenic": polygenic, "tol": 1e-9}
    rows = mrash.fit(STANDARD, stats.zscore(y, ddof=1), **options)
    fit = mrash.fit_z_scores(Z_SCORES, R, N, panel_size=panel_size, **options)
    assert (fit.background_variance > 0) == polygenic
    for name in ("coef", "posterior_sd", "elbo", "pve", "grid", "prior_scale", "column_norms"):
        agree(getattr(fit, name), getattr(rows, name), 1e-4)


@pytest.mark.parametrize("polygenic", [False, True])
def test_the_pure_functions_agree(polygenic):
    options = {"prior_scale": SCALE, "polygenic": polygenic, "tol": 1e-9}
    agree(mrash.solve(X, y, **options).coef, mrash.fit(X, y, **options).coef, 1e-4)
    blocks = [R[:12, :12], R[12:, 12:]]
    solved = mrash.solve_z_scores(Z_SCORES, blocks, N, **options)
    fit = mrash.fit_z_scores(Z_SCORES, blocks, N, **options)
    assert (fit.background_variance > 0) == polygenic
    for name in ("coef", "posterior_sd", "elbo"):
        agree(getattr(solved, name), getattr(fit, name), 1e-4)


def test_the_elbo_has_a_derivative_in_the_scale():
    def elbo(power):
        return mrash.solve(X, y, prior_scale=SCALE**power, tol=1e-12).elbo

    agree(jax.grad(elbo)(1.0), (elbo(1 + 1e-4) - elbo(1 - 1e-4)) / 2e-4, 1e-3)


def test_folds_replicates_and_the_estimator_keep_it(tmp_path):
    agree(
        mrash.cross_validate(X, y, prior_scale=SCALE).predictions,
        mrash.cross_validate(X * SCALE, y).predictions,
    )
    jaxem.save(mrash.fit(X, y, prior_scale=SCALE), tmp_path / "fit.npz")
    boot = mrash.bootstrap(jaxem.load(tmp_path / "fit.npz"), X, y, n_boot=3)
    agree(boot.coef, mrash.bootstrap(mrash.fit(X * SCALE, y), X * SCALE, y, n_boot=3).coef * SCALE)
    agree(MrASHRegressor(prior_scale=SCALE).fit(X, y).coef_, MrASHRegressor().fit(X * SCALE, y).coef_ * SCALE)


def test_a_series_is_matched_by_name_and_only_its_ratios_matter():
    fit = mrash.fit(pd.DataFrame(X, columns=NAMES), y, prior_scale=pd.Series(100 * SCALE, NAMES)[::-1])
    agree(fit.coef, mrash.fit(X, y, prior_scale=SCALE).coef)


@pytest.mark.parametrize(
    ("scale", "message"),
    [
        (SCALE[1:], "prior_scale has 23 values but there are 24 variants"),
        (np.r_[SCALE[:3], 0, SCALE[4:]], "prior_scale must be positive.* row 3"),
        (SCALE * 1e20, "prior_scale must lie between"),
        (np.r_[np.nan, SCALE[1:]], "prior_scale"),
        (pd.Series(SCALE, ["other", *NAMES[1:]]), "prior_scale lacks.*v0"),
    ],
)
def test_unusable_scales_are_refused(scale, message):
    with pytest.raises(ValueError, match=message):
        mrash.fit(pd.DataFrame(X, columns=NAMES), y, prior_scale=scale)


def test_the_pure_functions_check_its_shape():
    with pytest.raises(ValueError, match=r"prior_scale has the shape \(23,\)"):
        mrash.solve(X, y, prior_scale=SCALE[1:])
