"""Cases and controls, against logistic regression, variational fits in NumPy, and posteriors on a grid."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, sparse, special, stats

import jaxem
from jaxem import mrash
from jaxem.em import Status
from jaxem.mrash.binary.probit import BOUND, draw_liabilities
from jaxem.sklearn import MrASHClassifier

pytestmark = pytest.mark.filterwarnings("error")

rng = np.random.default_rng(0)
N, P = 250, 12
X = rng.normal(size=(N, P)) + 1
Z = rng.normal(size=(N, 2)) + X[:, :2] / 2
ODDS = 1.5 * X[:, 0] - X[:, 5] + Z[:, 0] - 2
y = (rng.random(N) < special.expit(ODDS)).astype(float)
FIXED = np.c_[np.ones(N), Z]
BINARY = {"family": "bernoulli"}
NODES, WEIGHTS = special.roots_hermitenorm(60)


def expect(function, mean, variance):
    return function(mean[:, None] + np.sqrt(variance)[:, None] * NODES) @ WEIGHTS / WEIGHTS.sum()


def slope(eta):
    return special.expit(eta) * special.expit(-eta)


def softened(y):
    return y + (y.mean() - y) / (len(y) + 1)


def expected_log_likelihood(y, mean, variance):
    return softened(y) @ mean - expect(lambda eta: np.logaddexp(0, eta), mean, variance).sum()


@pytest.fixture(scope="module")
def fit():
    return mrash.fit(X, y, covariates=Z, tol=1e-9, **BINARY)


def test_the_fit_is_a_peak_of_the_elbo_that_it_reports(fit):
    spreads = 1 / fit.column_norms[:, None] ** 2
    densities = fit.mixing * stats.norm.pdf(fit.estimates[:, None], 0, np.sqrt(fit.grid + spreads))
    shares = densities / densities.sum(axis=1, keepdims=True)
    kept = fit.grid / (fit.grid + spreads)
    means = kept * fit.estimates[:, None]
    assert_allclose(np.sum(shares * means, axis=1), fit.coef, atol=1e-8)
    of_slabs = np.zeros_like(means)
    ratios = 1 - kept[:, 1:]
    of_slabs[:, 1:] = (ratios + means[:, 1:] ** 2 / fit.grid[1:] - 1 - np.log(ratios)) / 2
    divergence = np.sum(special.rel_entr(shares, fit.mixing) + shares * of_slabs)

    mean = fit.intercept + X @ fit.coef + Z @ fit.covariate_coef
    variance = np.zeros(N)
    for _ in range(20):  # the covariates follow the effects by weighted least squares
        weights = expect(slope, mean, variance)
        left = X - FIXED @ np.linalg.solve((FIXED.T * weights) @ FIXED, (FIXED.T * weights) @ X)
        variance = left**2 @ fit.posterior_sd**2
    assert fit.converged and fit.link == "logit" and fit.sigma2 == 1
    assert fit.elbo == pytest.approx(expected_log_likelihood(y, mean, variance) - divergence, abs=1e-4)
    residuals = softened(y) - expect(special.expit, mean, variance)
    assert_allclose(FIXED.T @ residuals, 0, atol=1e-3)
    assert_allclose(fit.column_norms**2, weights @ left**2, rtol=1e-3)
    assert_allclose(fit.estimates, fit.coef + residuals @ left / (weights @ left**2), atol=1e-3)
    assert list(np.flatnonzero(fit.lfsr < 0.01)) == [0, 5]


def test_many_observations_give_logistic_regressions_estimates_and_errors():
    counts = np.full(N, 400.0)
    fit = mrash.fit(X, y, covariates=Z, sample_weight=counts, tol=1e-9, **BINARY)
    columns = np.c_[FIXED, X]
    coef = np.zeros(columns.shape[1])
    for _ in range(20):
        information = (columns.T * counts * slope(columns @ coef)) @ columns
        coef += np.linalg.solve(information, columns.T @ (counts * (y - special.expit(columns @ coef))))
    assert_allclose(np.r_[fit.intercept, fit.covariate_coef, fit.coef], coef, atol=0.03)
    assert_allclose(fit.predict(X, covariates=Z), special.expit(columns @ coef), atol=0.015)


def gaussian_posterior(K, y, fixed):
    """The best normal posterior of log odds whose prior is N(fixed effects, K): their mean, and its ELBO."""
    mean, variance = np.zeros(len(y)), np.zeros(len(y))
    for _ in range(200):
        weights = expect(slope, mean, variance)
        roots = np.sqrt(weights)
        z = roots * mean + (softened(y) - expect(special.expit, mean, variance)) / roots
        Q = np.linalg.svd(fixed * roots[:, None])[0][:, fixed.shape[1] :]
        prior = Q.T @ (K * roots * roots[:, None]) @ Q
        inverse = np.linalg.inv(np.eye(len(prior)) + prior)
        residuals = inverse @ Q.T @ z
        mean = (z - Q @ residuals) / roots
        variance = np.sum(Q @ (np.eye(len(prior)) - inverse) * Q, axis=1) / weights
    divergence = (
        np.trace(inverse) - len(prior) + residuals @ prior @ residuals - np.linalg.slogdet(inverse)[1]
    )
    return mean, expected_log_likelihood(y, mean, variance) - divergence / 2


@pytest.mark.parametrize("kind", ["wide", "tall", "kinship"])
def test_a_background_alone_is_the_best_normal_posterior(kind):
    rng = np.random.default_rng(1)
    n = 120
    markers = rng.normal(size=(n, 60 if kind == "tall" else 100))
    cases = (markers.sum(axis=1) / 5 + Z[:n, 0] + rng.logistic(size=n) > 1).astype(float)
    K = markers @ markers.T
    related = {"kinship": K} if kind == "kinship" else {}
    alone = {"grid": [0, 1], "mixing": [1, 0], "polygenic": True, "covariates": Z[:n], "tol": 1e-9}
    fit = mrash.fit(markers, cases, **alone, **related, **BINARY)
    (mean, elbo), *others = (
        gaussian_posterior(factor * fit.background_variance * K, cases, FIXED[:n])
        for factor in (1, 0.95, 1.05)
    )
    found = fit.predict(markers, genetic=True, **related) + fit.intercept + Z[:n] @ fit.covariate_coef
    assert fit.converged and 0.2 < fit.background_pve <= fit.pve < 0.8
    assert_allclose(found, mean, atol=1e-3)
    assert fit.elbo == pytest.approx(elbo, abs=1e-4) and all(other[1] < elbo for other in others)


def probit_posterior(x, y, variances, shares):
    """The mean and sd of one coefficient, the intercept's mean and each component's probability, on a grid."""
    a, b = np.meshgrid(np.linspace(-3, 3, 121), np.linspace(-3, 3, 601))
    likelihood = np.exp(special.log_ndtr((2 * y - 1) * (a[..., None] + b[..., None] * x)).sum(axis=-1))
    priors = [stats.norm.pdf(b, 0, max(variance, 1e-12) ** 0.5) for variance in variances]
    parts = [share * likelihood * prior / prior.sum() for share, prior in zip(shares, priors, strict=True)]
    whole = sum(parts) / np.sum(parts)
    mean = np.sum(whole * b)
    return mean, np.sqrt(np.sum(whole * b**2) - mean**2), np.sum(whole * a), parts[1].sum() / np.sum(parts)


@pytest.mark.optimised
@pytest.mark.parametrize("polygenic", [False, True])
def test_the_sampler_draws_from_the_probit_posterior(polygenic):
    rng = np.random.default_rng(3)
    x = rng.normal(size=40) + 0.5
    cases = ((1.0 if polygenic else 0.35) * x + rng.normal(size=40) > 0.8).astype(float)
    prior = {"grid": [0, 0.01 if polygenic else 0.5], "mixing": [0.7, 0.3], "polygenic": polygenic}
    fit = mrash.fit(
        x[:, None], cases, method="gibbs", n_draws=10_000 if polygenic else 2000, **prior, **BINARY
    )
    variances = np.add(prior["grid"], fit.background_variance)
    mean, sd, intercept, pip = probit_posterior(x, cases, variances, prior["mixing"])
    assert fit.converged and fit.link == "probit" and (fit.background_variance > 0) == polygenic
    assert 0.2 < pip < 0.9
    assert_allclose([fit.coef[0], fit.intercept, fit.pip[0]], [mean, intercept, pip], atol=0.02)
    assert fit.posterior_sd[0] == pytest.approx(sd, abs=0.02)
    assert fit.sample().std() == pytest.approx(sd, rel=0.2)
    expected = special.ndtr((fit.intercept + x * fit.coef) / np.sqrt(1 + fit.predictor_variance))
    assert_allclose(fit.predict(x[:, None]), expected)


@pytest.mark.parametrize("predictor", [-12.0, -5.0, 0.3, 4.5, 9.0])
def test_liabilities_have_their_truncated_distribution(predictor, dtype):
    uniforms = ((np.arange(4000) + 0.5) / 4000).astype(dtype)
    for case, low, high in ((1, 0, BOUND), (0, -BOUND, 0)):
        drawn = draw_liabilities(np.full(4000, predictor, dtype), np.full(4000, case, dtype), uniforms)
        exact = stats.truncnorm(low - predictor, high - predictor, predictor)
        assert_allclose([np.mean(drawn), np.std(drawn)], [exact.mean(), exact.std()], atol=2e-3)


def test_a_probability_is_averaged_over_the_posterior_and_lies_in_its_interval(fit):
    probabilities = fit.predict(X, covariates=Z)
    mean = fit.predict(X[:1], genetic=True)[0] + fit.intercept + Z[0] @ fit.covariate_coef
    density = stats.norm(mean, fit.predictor_variance**0.5).pdf
    assert probabilities[0] == pytest.approx(
        integrate.quad(lambda t: special.expit(t) * density(t), -20, 20)[0]
    )
    assert probabilities.mean() == pytest.approx(y.mean(), abs=0.005)
    lower, upper = fit.predict_interval(X, covariates=Z)
    assert np.all((lower > 0) & (lower < probabilities) & (probabilities < upper) & (upper < 1))
    assert np.mean((lower < special.expit(ODDS)) & (special.expit(ODDS) < upper)) > 0.85
    with pytest.raises(ValueError, match="noise=True"):
        fit.predict_interval(X, covariates=Z, noise=True)


@pytest.mark.parametrize("method", ["accelerated", "gibbs"])
def test_separation_gives_finite_estimates(method):
    group = (np.arange(N) < 30).astype(float)
    Y = np.c_[X[:, 0] > 1, y * (1 - group)]  # by a column, and by a covariate
    with jax.enable_x64(False):
        fit = mrash.fit(X, Y, covariates=group, method=method, **BINARY)
    assert fit.converged[1] and (fit.converged[0] or method == "gibbs")
    assert 2 < fit.coef[0, 0] < 50 and -15 < fit.covariate_coef[1, 0] < -2
    probabilities = fit.predict(X, covariates=group)
    assert np.mean((probabilities[:, 0] > 0.5) == Y[:, 0]) > 0.98 and probabilities[:30, 1].mean() < 0.02


def test_traits_and_folds_are_fitted_as_if_alone(fit):
    Y = np.c_[y, np.where(np.arange(N) % 3, y, np.nan), np.zeros(N)]
    options = {"covariates": Z, "tol": 1e-9, **BINARY}
    with pytest.warns(jaxem.ConvergenceWarning, match="degenerate"):
        batch = mrash.fit(X, Y, missing="skip", **options)
    assert list(batch.status) == [Status.CONVERGED, Status.CONVERGED, Status.DEGENERATE]
    assert_allclose(batch.coef[0], fit.coef, atol=1e-3)
    folds = np.arange(N) % 3
    cv = mrash.cross_validate(X, y, folds=folds, **options)
    alone = mrash.fit(X[folds > 0], y[folds > 0], **(options | {"covariates": Z[folds > 0]}))
    assert_allclose([batch.coef[1], cv.coef[0]], [alone.coef] * 2, atol=1e-3)
    assert_allclose(cv.predictions[::3], alone.predict(X[::3], covariates=Z[::3]), atol=1e-3)
    assert cv.log_score == pytest.approx(stats.bernoulli.logpmf(y, cv.predictions).mean())
    assert_allclose(cv.table().log_score, cv.fold_log_score)

    for method in ("residual", "pairs"):
        boot = mrash.bootstrap(fit, X, y, covariates=Z, n_boot=32, method=method, tol=1e-2)
        assert_allclose(boot.coef.std(axis=0)[[0, 5]], fit.posterior_sd[[0, 5]], rtol=0.6)


def test_a_sparse_x_gives_the_same_fit(fit):
    other = mrash.fit(sparse.csr_array(X), y, covariates=Z, method="gradient", **BINARY)
    assert other.converged and other.elbo == pytest.approx(fit.elbo, abs=0.01)
    assert_allclose(other.predict(X, covariates=Z), fit.predict(X, covariates=Z), atol=0.01)


def test_the_pure_function_gives_the_same_fit(fit):
    def solve(y):
        return mrash.solve(X, y, covariates=Z, tol=1e-9, **BINARY)

    solutions = jax.vmap(solve)(np.stack([y, 2 * y]))
    assert solutions.converged.tolist() == [True, False]
    solution = jax.tree.map(lambda part: part[0], solutions)
    assert_allclose(solution.predict(X, covariates=Z), fit.predict(X, covariates=Z), atol=1e-4)
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda y: solve(y).elbo)(y)


@pytest.mark.optimised
def test_rare_variants_and_few_cases_give_no_hits():
    rng = np.random.default_rng(0)
    rare = (rng.random((N, 120)).argsort(axis=0) < rng.integers(2, 8, 120)).astype(float)
    Y = rng.random((N, 32)).argsort(axis=0) < 13
    with pytest.warns(jaxem.DataWarning, match='family="bernoulli"'):
        assert np.sum(mrash.fit(rare, Y).lfsr < 0.05) > 10
    fit = mrash.fit(rare, Y, **BINARY)
    assert fit.converged.all() and not np.any(fit.lfsr < 0.05)


def test_the_classifier_is_that_fit_with_labels():
    labels = pd.Series(np.where(y == 1, "sick", "healthy"))
    classifier = MrASHClassifier(tol=1e-9).fit(X, labels)
    probabilities = mrash.fit(X, y, tol=1e-9, **BINARY).predict(X)
    assert_allclose(classifier.predict_proba(X), np.c_[1 - probabilities, probabilities], atol=1e-3)
    assert list(classifier.predict(X)) == list(np.where(probabilities > 0.5, "sick", "healthy"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": y + 1}, "subtract 1.*it is 2 in"),
        ({"y": pd.Series(np.where(y == 1, "case", "control"))}, "1 for a case"),
        ({"y": np.ones(N), "intercept": False}, "y is constant"),
        ({"family": "binomial"}, "family"),
        ({"sigma2": 1}, "sigma2 has no meaning"),
        ({"sigma2_rule": "paper"}, "sigma2_rule has no meaning"),
        ({"init": {"sigma2": 1}}, "no noise variance"),
        ({"method": "gibbs", "sample_weight": np.full(N, 2)}, "sample_weight must be 0 or 1"),
    ],
)
def test_what_has_no_meaning_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        mrash.fit(**{"X": X, "y": y, **BINARY, **changes})


def test_summary_statistics_are_refused():
    with pytest.raises(ValueError, match="needs the rows themselves"):
        mrash.fit_z_scores(np.ones(2), np.eye(2), N, **BINARY)
