import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxem.ash import posterior

MIXING = np.array([0.6, 0.25, 0.0, 0.15])
GRID = np.array([0.0, 0.3, 2.0, 9.0])
ESTIMATES = np.array([-6.0, -2.5, -0.3, 0.0, 1.0, 2.2, 4.0])
VARIANCES = np.array([1.0, 0.5, 2.0, 1.0, 0.1, 1.0, 3.0])

components = jax.jit(posterior.components)
summarise = jax.jit(posterior.summarise)
quantile = jax.jit(posterior.quantile)
sample = jax.jit(posterior.sample, static_argnums=5)


def cast(dtype, *arrays):
    return [jnp.asarray(array, dtype) for array in arrays]


@pytest.fixture(scope="module")
def quadrature():
    """Bayes' rule on a fine mesh, with no use of conjugacy: midpoints, masses, mass at 0, marginal."""
    step = 2e-4
    mesh = np.arange(-100_000, 100_000) * step + step / 2
    prior = stats.norm.pdf(mesh[:, None], 0, np.sqrt(GRID[1:])) @ MIXING[1:]
    smooth = stats.norm.pdf(ESTIMATES[:, None], mesh, np.sqrt(VARIANCES)[:, None]) * prior * step
    null = MIXING[0] * stats.norm.pdf(ESTIMATES, 0, np.sqrt(VARIANCES))
    marginal = smooth.sum(axis=1) + null
    return mesh, smooth / marginal[:, None], null / marginal, marginal


def test_summaries_match_quadrature(quadrature, dtype):
    mesh, mass, null, marginal = quadrature
    problem = cast(dtype, ESTIMATES, VARIANCES, MIXING, GRID)
    mean = mass @ mesh
    lfsr = null + np.minimum(mass @ (mesh < 0), mass @ (mesh > 0))
    expected = [mean, np.sqrt(mass @ mesh**2 - mean**2), lfsr, null]
    np.testing.assert_allclose(summarise(*problem), expected, rtol=2e-5, atol=1e-9)
    np.testing.assert_allclose(components(*problem).log_marginal, np.log(marginal), rtol=1e-5)


@pytest.mark.parametrize("probability", [0.001, 0.025, 0.5, 0.975])
def test_quantiles_match_quadrature_and_are_zero_inside_the_point_mass(quadrature, dtype, probability):
    mesh, mass, null, _ = quadrature
    cdf = mass.cumsum(axis=1) + null[:, None] * (mesh > 0)
    expected = mesh[(cdf >= probability).argmax(axis=1)]
    found = np.asarray(quantile(*cast(dtype, ESTIMATES, VARIANCES, MIXING, GRID), probability))
    np.testing.assert_allclose(found, expected, atol=2e-4)
    np.testing.assert_array_equal(found == 0, np.abs(expected) < 2e-4)


def test_a_grid_without_zero_gives_the_conjugate_normal():
    problem = cast(np.float64, ESTIMATES, VARIANCES, [1.0], [2.0])
    kept = 2 / (2 + VARIANCES)
    exact = stats.norm(kept * ESTIMATES, np.sqrt(kept * VARIANCES))
    np.testing.assert_allclose(quantile(*problem, 0.9), exact.ppf(0.9), rtol=1e-12)
    np.testing.assert_array_equal(summarise(*problem).lfdr, 0)


def test_draws_have_the_posterior_moments_and_mass_at_zero():
    problem = cast(np.float64, ESTIMATES, VARIANCES, MIXING, GRID)
    draws, summary = np.asarray(sample(*problem, jax.random.key(0), 20_000)), summarise(*problem)
    np.testing.assert_allclose(draws.mean(axis=0), summary.mean, atol=0.04)
    np.testing.assert_allclose(draws.std(axis=0), summary.sd, atol=0.04)
    np.testing.assert_allclose((draws == 0).mean(axis=0), summary.lfdr, atol=0.015)


def test_zero_variance_keeps_the_estimate_and_infinite_variance_gives_the_prior(dtype):
    estimates = [1.5, 0.0, -300.0, 2.0, np.nan, np.inf, 2.0]
    variances = [0, 0, 0, np.inf, np.inf, np.inf, np.nan]
    problem = cast(dtype, estimates, variances, MIXING, GRID)
    summary = summarise(*problem)
    np.testing.assert_array_equal(summary.mean, [1.5, 0, -300, 0, 0, 0, 0])
    np.testing.assert_allclose(summary.sd, [0] * 3 + [np.sqrt(MIXING @ GRID)] * 4, rtol=1e-6)
    np.testing.assert_allclose(summary.lfdr, [0, 1, 0] + [0.6] * 4, rtol=1e-6)
    np.testing.assert_allclose(summary.lfsr, [0, 1, 0] + [0.8] * 4, rtol=1e-6)
    np.testing.assert_allclose(components(*problem).log_marginal[3:], 0, atol=1e-6)
    upper = np.asarray(quantile(*problem, 0.975))
    np.testing.assert_array_equal(upper[:3], estimates[:3])
    beyond = stats.norm.sf(upper[3:, None] / np.sqrt(GRID[1:])) @ MIXING[1:]
    np.testing.assert_allclose(beyond, 0.025, rtol=1e-5)
