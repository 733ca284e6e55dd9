"""Derivatives in the data, beside finite differences. The contract tests check those of the other models' steps."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxem import assam, glm
from jaxem.assam.quadratic.approximation import with_estimates
from jaxem.glm.sites import standardise
from jaxem.glm.species import fit_species
from tests.assam.contract_cases import CASES
from tests.assam.test_hierarchical import simulate


def check_derivative(function, step=1e-4, rtol=1e-4):
    """Compare both modes with central differences at 0, for a function from a number to a vector."""

    @jax.jit
    def both_modes(t):
        value, push = jax.linearize(function, t)
        weights = jnp.cos(jnp.arange(len(value), dtype=float))
        return value, push(1.0), jax.linear_transpose(push, t)(weights)[0], weights

    _, forward, reverse, weights = both_modes(0.0)
    difference = (both_modes(step)[0] - both_modes(-step)[0]) / (2 * step)
    assert np.abs(difference).max() > 0.01
    assert_allclose(forward, difference, rtol=rtol, atol=1e-6)
    assert_allclose(reverse, weights @ difference, rtol=rtol)


@pytest.mark.parametrize("hierarchical", [False, True])
def test_a_solution_s_derivative_in_the_covariates_and_responses(hierarchical):
    X, Y, _ = simulate("poisson", n_sites=40, n_species=18, spread=0.3)
    rng = np.random.default_rng(0)
    along_X, along_Y = rng.normal(size=(40, 2)), Y * rng.normal(size=Y.shape)

    def estimates(t):
        options = {"family": "poisson", "hierarchical": hierarchical, "n_starts": 1, "tol": 1e-11}
        fit = assam.solve(X[:, :2] + t * along_X, Y + t * along_Y, 2, **options)
        return jnp.concatenate([jnp.ravel(leaf) for leaf in fit if leaf.dtype == float])

    check_derivative(estimates, step=1e-3, rtol=1e-3)


def test_a_hierarchical_step_s_derivative():
    model, data = CASES["assam_hierarchical"](np.float64)
    start = eqx.filter_jit(model.init)(data, jax.random.key(0))
    along_X = np.random.default_rng(0).normal(size=data.sites.X.shape)

    def step(t):
        moved = data._replace(sites=data.sites._replace(X=data.sites.X + t * along_X))
        stats, objective = model.e_step(moved, start)
        prior = model.m_step(moved, stats, start).prior
        return jnp.concatenate([objective[None], *map(jnp.ravel, jax.tree.leaves(prior))])

    check_derivative(step, step=1e-3, rtol=2e-3)


def test_a_penalised_and_bounded_step_s_derivative():
    model, data = CASES["assam_scad_within_bounds"](np.float64)
    data = jax.tree.map(jnp.asarray, data)
    start = eqx.filter_jit(model.init)(data, jax.random.key(0))
    along_slopes = np.random.default_rng(0).normal(size=data.slopes.shape)

    def step(t):
        moved = with_estimates(data, data.own, data.slopes + t * along_slopes)
        stats, objective = model.e_step(moved, start)
        return jnp.concatenate([objective[None], *map(jnp.ravel, model.m_step(moved, stats, start))])

    check_derivative(step)


def test_the_species_fits_have_derivatives_with_a_dispersion_and_a_ridge():
    X, Y, _ = simulate("gaussian", n_sites=30, n_species=4)
    Y[:, 0] = X[:, 0]  # an exact fit, which gets the ridge and ends on the bound of its dispersion
    family, along_Y = (
        glm.get_family("gaussian"),
        np.c_[X[:, 0], np.random.default_rng(0).normal(size=(30, 3))],
    )

    def estimates(t):
        fits = fit_species(family, standardise(X, Y + t * along_Y, family)[0])
        return jnp.concatenate(
            [fits.theta.ravel(), fits.maxima, fits.information[:, 2, 2], 1.0 * fits.ridged]
        )

    assert_allclose(jax.jit(estimates)(0.0)[-4:], [1, 0, 0, 0])
    check_derivative(estimates, step=1e-3, rtol=1e-3)
