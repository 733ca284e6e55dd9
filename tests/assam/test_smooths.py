"""Smooths in stacked, plain and hierarchical fits."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxem
from jaxem import assam
from jaxem.assam.terms.posterior import Quadratic, condition
from jaxem.assam.terms.shrinkage import Shrinkage
from tests.assam import landscapes

X, Y, LABELS = landscapes.curved(0)
GRID = pd.DataFrame({"x": np.linspace(-0.95, 0.95, 39)})
TRUTH = landscapes.curves(GRID.x.to_numpy()) - landscapes.curves(X.x.to_numpy()).mean(axis=0)


@functools.cache
def fitted(hierarchical):
    return assam.select(X, Y, [1, 2, 3, 4], formula="s(x)", hierarchical=hierarchical, n_starts=8)


@pytest.mark.parametrize("family", landscapes.SMOOTHS)
def test_a_species_smooth_agrees_with_mgcv_on_the_same_basis(family):
    X, Y, _ = landscapes.curved(0, family, n_species=3)
    fit = assam.stacked(X, Y, family=family, formula=landscapes.SMOOTH)
    assert fit.converged and fit.df == 3 * 3
    for j, theirs in enumerate(landscapes.answers(family)):
        assert fit.maxima[j] == pytest.approx(theirs["loglik"], abs=1e-3)
        assert fit.smooth_sd[j, 0] == pytest.approx(theirs["sd"], rel=0.01)
        np.testing.assert_allclose(fit.predict(X, scale="link")[:, j], theirs["link"], atol=0.005)


def test_a_species_quadratic_times_its_prior_gives_its_fit_back():
    fit = fitted(False).species
    theta, information, maxima = fit._peaks
    held = np.c_[fit.theta[:, :2], 0 * theta[:, 2:]]
    variance = np.c_[1e-14 + held[:, :2] * 0, fit.smooth_sd**2 + 0 * theta[:, 2:]]
    posterior = condition(Quadratic(theta, maxima, 0 * theta, information, 0 * theta), held, variance)
    np.testing.assert_allclose(posterior.mode, fit.theta, atol=0.01)
    np.testing.assert_allclose(posterior.marginal, fit.maxima, atol=0.01)


def test_the_variance_of_shared_coefficients_has_its_closed_form():
    estimates = np.random.default_rng(0).normal(0, [2, 2, 0.1, 0.1, 9], (30, 5))
    information = np.tile(4 * np.eye(5), (30, 1, 1))
    shrinkage = Shrinkage.of(np.array([[1.0, 1, 0, 0, 0], [0, 0, 1, 1, 0]]))
    at = Quadratic(estimates, np.zeros(30), 0 * estimates, information, 0 * estimates)
    variance = shrinkage.estimate(at, np.ones(2))
    np.testing.assert_allclose(variance, [np.mean(estimates[:, :2] ** 2) - 0.25, 0], atol=1e-5)
    each = variance.repeat(2)
    cost = 0.5 * np.sum(estimates[:, :4] ** 2 / each + np.log(1 + 4 * each))
    assert shrinkage.total_cost(variance, estimates, information) == pytest.approx(cost)


@pytest.mark.parametrize("hierarchical", [False, True])
def test_three_curved_archetypes_are_found_with_bands_that_cover_them(hierarchical):
    fit = fitted(hierarchical)
    assert fit.converged and fit.labels.tolist() == LABELS.tolist()
    np.testing.assert_allclose(fit.predict_term("s(x)", GRID, by="archetype"), TRUTH, atol=0.4)
    centre = fit.predict(X, by="archetype", scale="link").mean(axis=0)
    for method, data in (("fast", ()), ("full", (X,)), ("sites", (X, Y))):
        boot = assam.bootstrap(fit, *data, method=method, n_boot=40)
        lower, upper = np.array(boot.predict_interval(GRID, by="archetype", scale="link")) - centre
        assert boot.converged.all() and np.median(upper - lower) < 0.7
        assert np.mean((lower < TRUTH) & (upper > TRUTH)) > 0.75, method


@pytest.mark.parametrize("hierarchical", [False, True])
def test_solve_gives_the_same_curves_under_jit(hierarchical):
    fit = fitted(hierarchical)
    options = {"formula": "s(x)", "hierarchical": hierarchical, "n_starts": 8, "n_boot": 4, "key": 0}
    solved, boot = jax.jit(lambda Y: assam.solve_bootstrap(X, Y, 3, **options))(Y)
    assert solved.converged and boot.n_failed == 0 and solved.loglik == pytest.approx(fit.loglik, abs=0.01)
    np.testing.assert_allclose(solved.coef[solved.labels], fit.coef[fit.labels], atol=0.01)


def test_a_hierarchy_of_curves_is_saved_checked_and_bounded(tmp_path):
    jaxem.save(fitted(True), tmp_path / "fit.npz")
    fit = jaxem.load(tmp_path / "fit.npz")
    np.testing.assert_array_equal(fit.predict(GRID), fitted(True).predict(GRID))
    np.testing.assert_allclose(fit.predict({"x": [1e6]}), fit.predict({"x": [X.x.max()]}))
    assert (
        fit.table("spread").term.tolist() == ["intercept", "s(x)[line]", "s(x)"]
        and "s(x)[1]" not in fit.summary()
    )
    assert fit.df == 3 + 2 + 2 + 3  # lines, weights, the intercepts' mean and sd, and three sds of s(x)
    assert np.std(fit.residuals(X, Y)) == pytest.approx(1, abs=0.03)
    whole = fit.predict(X, scale="link")
    np.testing.assert_allclose(fit.predict_term("s(x)", X), whole - whole.mean(axis=0), atol=1e-9)


def test_archetypes_share_a_field_and_a_slope_that_varies_over_space():
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(rng.uniform(-1, 1, (250, 3)), columns=["x", "y", "depth"])
    sign = np.where(np.arange(16) % 2, -1, 1)
    field = np.sin(2 * sites.x) * np.cos(2 * sites.y)
    slope = 2 * sites.y
    Y = rng.random((250, 16)) < expit(np.outer(2 * field + slope * sites.depth, sign))
    shared, varying = "s(x, y, k=12, scale=False)", "s(x, y, by=depth, k=8)"
    with jax.enable_x64(False):
        fit = assam.fit(sites, Y, 2, formula=f"depth + {shared} + {varying}", hierarchical=True, n_starts=4)
    assert fit.converged and fit.labels.tolist() == [0, 1] * 8
    for term, truth in ((shared, 2 * field), (varying, slope)):
        error = fit.predict_term(term, sites, by="archetype") - np.outer(truth, [1, -1])
        assert error.std(axis=0).max() < 0.3 * truth.std()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "lasso"}, "penalty of its own"),
        ({"bounds": (0, None)}, "coefficients of a smooth"),
        ({"exact": True}, "no exact likelihood"),
        ({"species_effects": "~ s(x)"}, "uses R's s"),
        ({"formula": "x + s(x)"}, "collinear"),
    ],
)
def test_what_has_no_meaning_for_a_smooth_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        assam.fit(X, Y, 2, **{"formula": "s(x)", **options})


def test_a_term_must_be_one_of_the_fits_and_a_basis_cannot_be_traced():
    with pytest.raises(ValueError, match=r"term must be .*s\(x\)"):
        fitted(False).predict_term("field", X)
    with pytest.raises(TypeError, match="X is traced"):
        jax.jit(lambda x: assam.solve({"x": x}, Y, 2, formula="s(x)"))(X.x.to_numpy())
