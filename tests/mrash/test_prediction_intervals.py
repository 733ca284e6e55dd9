"""Prediction intervals, against Gaussian posteriors written out with whole matrices."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse, stats

import jaxem
from jaxem import mrash
from tests.mrash.regions import t_statistics
from tests.mrash.test_polygenic import POINT_MASS, RELATED, SHAPES, K, N, X, Y, Z, y

pytestmark = pytest.mark.filterwarnings("error")

rng = np.random.default_rng(3)
P = X.shape[1]
NEW = rng.binomial(2, 0.5, (7, P)).astype(float)
NEW_Z = rng.normal(size=(7, 2))
WEIGHTS = rng.uniform(0.5, 1.5, N)
WEIGHTS /= WEIGHTS.mean()


def variance(fit, X, **options):
    lower, upper = fit.predict_interval(X, 0.9, **options)
    return ((upper - lower) / (2 * stats.norm.ppf(0.95))) ** 2


def standing_out_variances(fit):
    """Each effect's, from the mixture of normals that its estimate and the prior give."""
    w = np.where(fit.column_norms > 0, fit.column_norms, 1)[:, None] ** 2
    z = fit.estimates[:, None]
    prior = fit.sigma2 * fit.grid * fit.prior_scale[:, None] ** 2
    phi = fit.mixing * stats.norm.pdf(z, scale=np.sqrt(prior + fit.sigma2 / w))
    phi /= phi.sum(axis=1, keepdims=True)
    share = prior / (prior + fit.sigma2 / w)
    second = np.sum(phi * ((share * z) ** 2 + share * fit.sigma2 / w), axis=1)
    return (fit.column_norms > 0) * (second - np.sum(phi * share * z, axis=1) ** 2)


def by_regression(fit, X, random, prior, new, new_random, weights=None):
    """y = Xb + `random` u + e, where u has this prior precision. Given b it is normal, with a mean linear in b."""
    weighted = random.T * (1 if weights is None else weights)
    inverse = np.linalg.inv(weighted @ random + prior)
    left = new - new_random @ inverse @ weighted @ X
    given_b = fit.sigma2 * np.diagonal(new_random @ inverse @ new_random.T)
    return given_b + left**2 @ standing_out_variances(fit)


def background_precision(fit, n_fixed):
    spread = fit.background_variance / fit.sigma2 * fit.prior_scale**2
    return np.diag(np.r_[np.zeros(n_fixed), 1 / spread])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("scaled", [False, True])
def test_a_background_has_its_exact_posterior_covariance(shape, scaled):
    X, Y, Z = SHAPES[shape]
    new = NEW[:, : X.shape[1]]
    options = {"standardize": True, "prior_scale": np.linspace(0.7, 1.4, X.shape[1])} if scaled else {}
    fit = mrash.fit(X, Y[:, 0], polygenic=True, covariates=Z, sample_weight=WEIGHTS, **options)
    arguments = fit, X, np.c_[np.ones(N), Z, X], background_precision(fit, 3), new
    expected = by_regression(*arguments, np.c_[np.ones(7), NEW_Z, new], WEIGHTS)
    np.testing.assert_allclose(variance(fit, new, covariates=NEW_Z, noise=False), expected, rtol=1e-6)
    np.testing.assert_allclose(variance(fit, new, covariates=NEW_Z), expected + fit.sigma2, rtol=1e-6)
    genetic = by_regression(*arguments, np.c_[np.zeros((7, 3)), new], WEIGHTS)
    np.testing.assert_allclose(variance(fit, new, genetic=True), genetic, rtol=1e-6)
    np.testing.assert_allclose(
        np.mean(fit.predict_interval(new, covariates=NEW_Z), axis=0), fit.predict(new, covariates=NEW_Z)
    )


def test_a_kinship_has_its_exact_posterior_covariance():
    loadings = linalg.cholesky(K + np.eye(N), lower=True)
    new = rng.normal(size=(7, N)) / 2
    fit = mrash.fit(X, RELATED, kinship=loadings @ loadings.T, covariates=Z, keep_covariance=True)
    precision = np.diag(np.r_[np.zeros(3), np.full(N, fit.sigma2 / fit.background_variance)])
    expected = by_regression(
        fit, X, np.c_[np.ones(N), Z, loadings], precision, NEW, np.c_[np.ones(7), NEW_Z, new]
    )
    related = {"kinship": new @ loadings.T, "covariates": NEW_Z}
    found = variance(fit, NEW, noise=False, self_kinship=np.sum(new**2, axis=1), **related)
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    with pytest.raises(ValueError, match="pass self_kinship="):
        fit.predict_interval(NEW, **related)
    with pytest.raises(ValueError, match="self_kinship"):
        fit.predict_interval(NEW, self_kinship=np.ones(6), **related)


def test_with_no_effects_they_are_those_of_least_squares_on_the_covariates():
    fit = mrash.fit(X, y, covariates=Z, sample_weight=WEIGHTS, mixing=POINT_MASS)
    F, f = np.c_[np.ones(N), Z], np.c_[np.ones(7), NEW_Z]
    leverage = np.diagonal(f @ np.linalg.solve(F.T * WEIGHTS @ F, f.T))
    np.testing.assert_allclose(variance(fit, NEW, covariates=NEW_Z), fit.sigma2 * (1 + leverage))


@pytest.mark.parametrize("intercept", [True, False])
def test_a_plain_fit_adds_up_its_effects_variances(intercept):
    fit = mrash.fit(X, y, intercept=intercept)
    expected = (NEW - intercept * X.mean(axis=0)) ** 2 @ standing_out_variances(
        fit
    ) + intercept * fit.sigma2 / N
    np.testing.assert_allclose(variance(fit, NEW, noise=False), expected, rtol=1e-6)


def test_each_response_has_those_of_its_own_rows_and_a_failed_one_has_none():
    traits = np.c_[Y, np.ones(N)]
    traits[:20, 1] = np.nan
    with pytest.warns(jaxem.ConvergenceWarning):
        fit = mrash.fit(X, traits, polygenic=True, missing="skip", tol=1e-9)
    found = variance(fit, NEW)
    np.testing.assert_allclose(
        found[:, 0], variance(mrash.fit(X, y, polygenic=True, tol=1e-9), NEW), rtol=1e-3
    )
    alone = mrash.fit(X[20:], Y[20:, 1], polygenic=True, tol=1e-9)
    np.testing.assert_allclose(found[:, 1], variance(alone, NEW), rtol=1e-3)
    assert np.isnan(found[:, 3]).all()


@pytest.mark.parametrize("panel_size", [None, 1e15], ids=["gram", "block"])
def test_z_scores_give_those_of_their_rows(panel_size):
    X, Y, _ = SHAPES["tall"]
    standard, new = stats.zscore(X, ddof=1), stats.zscore(NEW[:, :70], ddof=1)
    options = {"polygenic": True, "prior_scale": np.linspace(0.7, 1.4, 70), "tol": 1e-9}
    rows = mrash.fit(standard, stats.zscore(Y[:, 0], ddof=1), **options)
    fit = mrash.fit_z_scores(t_statistics(X, Y[:, 0]), np.corrcoef(X.T), N, panel_size=panel_size, **options)
    assert fit.background_pve > 0
    np.testing.assert_allclose(variance(fit, NEW[:, :70], standardize=True), variance(rows, new), rtol=1e-3)


def test_blocks_have_the_covariance_of_their_block_diagonal_gram_matrix():
    X, Y, _ = SHAPES["tall"]
    blocks = [np.corrcoef(part.T) for part in np.split(X, [30], axis=1)]
    fit = mrash.fit_z_scores(3 * t_statistics(X, Y[:, 0]), blocks, 1000, polygenic=True, mixing=POINT_MASS)
    precision = 999 * linalg.block_diag(*blocks) + np.eye(70) / fit.background_variance
    new = stats.zscore(NEW[:, :70], ddof=1)
    expected = np.diagonal(new @ np.linalg.solve(precision, new.T))
    np.testing.assert_allclose(variance(fit, new, genetic=True), expected, rtol=1e-6)


def test_they_cover_new_rows_of_polygenic_traits():
    rng = np.random.default_rng(4)
    X = rng.binomial(2, 0.5, (N + 200, P)).astype(float)
    values = X @ rng.normal(scale=0.2, size=(P, 40))
    Y = values + rng.normal(size=values.shape)
    fit = mrash.fit(X[:N], Y[:N], polygenic=True)
    for truth, noise in ((Y, True), (values, False)):
        lower, upper = fit.predict_interval(X[N:], noise=noise)
        assert 0.92 < np.mean((lower < truth[N:]) & (truth[N:] < upper)) < 0.98


def test_new_rows_are_read_as_in_predict():
    names = [f"v{j}" for j in range(P)]
    fit = mrash.fit(pd.DataFrame(X, columns=names), y, polygenic=True)
    filled = NEW.copy()
    filled[:, 5] = filled[0, 9] = np.nan
    gappy = pd.DataFrame(filled, columns=names).drop(columns="v5").iloc[:, ::-1]
    filled = np.where(np.isnan(filled), X.mean(axis=0), filled)
    np.testing.assert_allclose(
        fit.predict_interval(gappy, missing="skip", absent="mean"), fit.predict_interval(filled)
    )
    for form in (NEW.astype(np.int8), sparse.csc_array(NEW), NEW[None]):
        np.testing.assert_allclose(fit.predict_interval(form), fit.predict_interval(NEW))


def test_the_covariance_is_saved_and_is_kept_only_where_it_is_wanted(tmp_path):
    fit = mrash.fit(X, y, polygenic=True)
    jaxem.save(fit, tmp_path / "fit.npz")
    np.testing.assert_array_equal(
        jaxem.load(tmp_path / "fit.npz").predict_interval(NEW), fit.predict_interval(NEW)
    )
    assert len(pickle.dumps(fit)) > X.nbytes / 2
    for lean in (
        mrash.fit(X, y, polygenic=True, keep_covariance=False),
        next(mrash.fit_many([(X, y)], polygenic=True)),
        dataclasses.replace(fit, _covariances=None),  # as from an earlier release
    ):
        assert len(pickle.dumps(lean)) < X.nbytes / 4
        with pytest.raises(ValueError, match="keep_covariance=True"):
            lean.predict_interval(NEW)
    assert len(pickle.dumps(mrash.fit(X, RELATED, kinship=K))) < X.nbytes / 4
    kept = next(mrash.fit_many([(X, y)], polygenic=True, keep_covariance=True))
    np.testing.assert_allclose(kept.predict_interval(NEW), fit.predict_interval(NEW))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "level"),
        ({"noise": True, "genetic": True}, "genetic score has no noise"),
        ({"self_kinship": np.ones(7)}, "leave self_kinship= out"),
        ({"covariates": NEW_Z}, "leave covariates= out"),
    ],
)
def test_unusable_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mrash.fit(X, y).predict_interval(NEW, **options)
