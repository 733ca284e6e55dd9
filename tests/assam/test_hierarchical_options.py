"""Hierarchical fits with random intercepts, a field, a penalty and bounds."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxem
from jaxem import assam
from tests.assam import mixed
from tests.assam.test_hierarchical import hierarchical, marginals, priors, simulate, small


@functools.cache
def grouped(case, count=1):
    family, _, groups = mixed.HIERARCHICAL_CASES[case]
    X, Y = mixed.community(family)
    formula = " + ".join(["depth", *(f"(1 | {name})" for name in groups)])
    return X, Y, hierarchical(X, Y, count, family, formula=formula, tol=1e-8)


@pytest.mark.parametrize("case", mixed.HIERARCHICAL_CASES)
def test_one_archetype_with_random_intercepts_is_glmmtmb_s_fit(case):
    fit = grouped(case)[2]
    theirs = json.loads(mixed.HIERARCHICAL_ANSWERS.read_text())[case]
    assert fit.converged
    assert fit.loglik == pytest.approx(theirs["loglik"], abs=1e-4)
    assert fit.df == len(theirs["coef"]) + len(theirs["sd"])
    assert fit.coef[0, 0] == pytest.approx(theirs["coef"][1], abs=1e-4)
    assert_allclose(fit.table("spread").sd, theirs["sd"], atol=1e-3)
    assert_allclose(fit.group_sd, np.tile(theirs["sd"][2:], (12, 1)), atol=1e-3)
    # Ours are posterior means and theirs modes, after each species' intercept and slope.
    ours = fit.random_intercepts().query("group == 'site'").sort_values(["species", "level"]).estimate
    assert_allclose(ours, theirs["modes"][24 : 24 + 144], atol=0.06)


def test_predictions_average_over_known_and_new_levels(tmp_path):
    X, _, fit = grouped("counts")
    jaxem.save(fit, tmp_path / "fit.npz")
    fit = jaxem.load(tmp_path / "fit.npz")
    rng = np.random.default_rng(0)
    theta = rng.multivariate_normal(fit._means[3, 0], fit._covariances[3, 0], 200_000)
    site = 2 + fit.design.groups.levels[0].index("s0")
    without_site = theta[:, 0] + theta[:, 1] * X.depth[0] + theta[:, 2 + 12]
    assert fit.predict(X[:1])[0, 3] == pytest.approx(np.exp(without_site + theta[:, site]).mean(), rel=0.01)
    with pytest.warns(jaxem.DataWarning, match="has not seen"):
        found = fit.predict(X[:1].assign(site="elsewhere"))[0, 3]
    drawn = fit.group_sd[3, 0] * rng.normal(size=len(theta))
    assert found == pytest.approx(np.exp(without_site + drawn).mean(), rel=0.01)
    typical = np.exp(theta[:, 0] + theta[:, 1] * X.depth[0]).mean()
    assert fit.predict(X[:1], random_intercepts=False)[0, 3] == pytest.approx(typical, rel=0.01)


@pytest.mark.parametrize("method", ["fast", "full"])
def test_replicates_draw_new_random_intercepts(method, tmp_path):
    X, _, fit = grouped("counts")
    jaxem.save(assam.bootstrap(fit, X, method=method, n_boot=60), tmp_path / "boot.npz")
    boot = jaxem.load(tmp_path / "boot.npz")
    assert_allclose(np.exp(boot._term_scales).mean(axis=0), fit.group_sd[0], atol=0.06)
    assert boot.coef.std() == pytest.approx(fit.spread[0] / 12**0.5, rel=0.3)
    with pytest.warns(jaxem.DataWarning, match="has not seen"):
        lift = boot.predict(X.assign(site="new", year=0)) / boot.predict(X, random_intercepts=False)
    assert_allclose(lift[:, 0, 0], np.exp(np.exp(2 * boot._term_scales).sum(axis=1) / 2))
    lower, upper = boot.predict_interval(X, scale="link")
    link = fit.predict(X, scale="link")
    assert ((lower < link) & (link < upper)).all()
    assert np.median(upper - lower) < 2 * fit.group_sd[0, 0]  # far less than a level's own variation


def test_a_field_s_shared_sd_and_range_maximise_laplace_s_likelihood():
    rng = np.random.default_rng(0)
    places = rng.random((120, 2))
    X = stats.zscore(rng.normal(size=(120, 1)))
    waves = np.cos(places @ rng.normal(0, 4, (2, 20)) + rng.uniform(0, 7, 20))
    eta = rng.normal(0.5, 0.5, 12) + X * rng.normal(0.4, 0.3, 12) + waves @ rng.normal(0, 0.25, (20, 12))
    Y = rng.poisson(np.exp(eta))
    fit = hierarchical(X, Y, 1, "poisson", coordinates=places, n_basis=16, tol=1e-8)
    basis = fit.design.basis
    columns = np.c_[np.ones(120), X, basis.at(places)]

    def loglik(x):
        """Of the two means, the three log sds and the position of the range."""
        mean = np.r_[x[:2], np.zeros(16)]
        variance = np.exp(np.r_[2 * x[2:4], 2 * x[4] + np.polyval(basis.spectrum, x[5])])
        total = 0
        for y in Y.T:
            theta = np.r_[np.log(y.mean()), np.zeros(17)]
            for _ in range(15):
                rate = np.exp(columns @ theta)
                information = (columns.T * rate) @ columns + np.diag(1 / variance)
                theta += np.linalg.solve(information, columns.T @ (y - rate) - (theta - mean) / variance)
            total += stats.poisson.logpmf(y, rate).sum() - 0.5 * np.sum((theta - mean) ** 2 / variance)
            total -= 0.5 * np.linalg.slogdet(information * variance)[1]
        return total

    found = np.r_[fit._lanes["prior"][0][0], np.log(fit.table("spread").sd), fit.field.scales[0, 1]]
    assert fit.converged and abs(found[5]) < 1 and fit.df == 6
    assert fit.loglik == pytest.approx(loglik(found), abs=1e-5)
    assert_allclose(optimize.approx_fprime(found, loglik, 1e-6), 0, atol=0.01)
    assert np.corrcoef(fit.predict(X, coordinates=places, scale="link").ravel(), eta.ravel())[0, 1] > 0.9


def slopes_of_likelihood(fit, X, Y):
    """The log-likelihood's derivative in each archetype's one coefficient, by slow differences."""
    mean, sd = priors(fit)

    def loglik(move):
        joint = marginals("bernoulli", X, Y, mean + np.c_[np.zeros(2), move], sd) + np.log(fit.mixing)
        return special.logsumexp(joint, axis=1).sum()

    return np.array([(loglik(step) - loglik(-step)) / 2e-2 for step in 1e-2 * np.eye(2)])


def test_a_bound_holds_only_the_means_that_press_on_it():
    X, Y, free = small("bernoulli")
    limit = free.coef.max() - 0.3
    fit = hierarchical(X, Y, 2, "bernoulli", bounds=(None, limit), tol=1e-9)
    slopes, pressed = slopes_of_likelihood(fit, X, Y), fit.coef[:, 0] == limit
    assert pressed.sum() == 1 and slopes[pressed] > 0.1 and abs(slopes[~pressed]) < 0.01
    assert assam.bootstrap(fit, n_boot=20).coef.max() == limit


def test_a_lasso_fit_meets_its_optimality_conditions():
    X, Y, free = small("bernoulli")
    fit = hierarchical(X, Y, 2, "bernoulli", penalty="lasso", strength=0.03, tol=1e-9)
    slopes, weight = slopes_of_likelihood(fit, X, Y), 0.03 * 12
    kept = fit.coef[:, 0] != 0
    assert kept.any() and fit.loglik < free.loglik
    assert_allclose(slopes[kept], weight * np.sign(fit.coef[kept, 0]), atol=0.01)
    assert (np.abs(slopes[~kept]) < weight).all()


@pytest.mark.parametrize("penalty", ["bar", "scad"])
def test_a_path_finds_the_means_that_are_zero(penalty):
    X, Y, _ = simulate("bernoulli")
    X = pd.DataFrame(np.c_[X, np.random.default_rng(1).normal(size=len(X))], columns=[*"abc", "noise"])
    free = hierarchical(X, Y, 3, "bernoulli")
    fit = hierarchical(X, Y, 3, "bernoulli", penalty=penalty)
    assert (fit.path.status == "converged").all()
    assert fit.path.n_nonzero.iloc[0] >= 11 and fit.path.n_nonzero.iloc[-1] == 0
    assert_allclose(fit.coef != 0, np.abs(free.coef) > 0.3)
    assert fit.bic == fit.path.bic.min() < free.bic
    assert fit.df == free.df - np.sum(fit.coef == 0)
    assert_allclose(fit.path_coef[fit.path.bic.argmin()], fit.coef)
    kept = assam.bootstrap(fit, n_boot=40).coef != 0
    assert kept[:, fit.coef != 0].mean() > 0.95 and 0 < kept[:, fit.coef == 0].mean() < 0.3
