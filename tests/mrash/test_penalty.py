import jax
import numpy as np
import pytest

from jaxem.ash import posterior
from jaxem.mrash.methods.gradient.penalty import penalty, shrinkage

W, SIGMA2 = 50.0, 2.0
GRID = np.array([0, 0.01, 0.3, 5.0])
PRIORS = {"mixed": [0.7, 0.1, 0.15, 0.05], "spiky": [1 - 1e-9, 0, 0, 1e-9], "narrow": [0.5, 0.5, 0, 0]}
Z = np.linspace(-6, 6, 2001)


@pytest.mark.parametrize("mixing", PRIORS.values(), ids=PRIORS)
def test_shrinkage_is_the_normal_means_posterior_mean(dtype, mixing):
    problem = (Z, np.full_like(Z, SIGMA2 / W), mixing, SIGMA2 * GRID)
    expected = jax.jit(posterior.summarise)(*(np.asarray(part, dtype) for part in problem)).mean
    found = shrinkage(Z.astype(dtype), W, np.array(mixing), GRID, SIGMA2)
    np.testing.assert_allclose(found, expected, rtol=1e4 * np.finfo(dtype).eps, atol=1e-20)


@pytest.mark.parametrize("mixing", PRIORS.values(), ids=PRIORS)
def test_penalised_least_squares_gives_the_shrinkage_function(dtype, mixing):
    prior = (W, np.array(mixing), GRID, SIGMA2)
    losses = W * (Z[::50, None] - Z) ** 2 / 2 + np.asarray(penalty(Z.astype(dtype), *prior))
    np.testing.assert_allclose(Z[losses.argmin(axis=1)], shrinkage(Z.astype(dtype), *prior)[::50], atol=0.006)


def test_a_normal_prior_implies_the_ridge_penalty():
    expected = Z**2 / (2 * GRID[2]) + SIGMA2 / 2 * np.log1p(W * GRID[2])
    np.testing.assert_allclose(penalty(Z, W, np.eye(4)[2], GRID, SIGMA2), expected, rtol=1e-12)


def test_a_prior_all_at_zero_forbids_any_effect():
    np.testing.assert_array_equal(penalty(Z, W, np.eye(4)[0], GRID, SIGMA2), np.where(Z == 0, 0, np.inf))
