"""`prepare` has derivatives where its formulas have corners. `tests/test_contract.py` checks the steps and runs."""

import jax
import numpy as np
from scipy import special, stats

from jaxem.classic import random_effects
from jaxem.classic.common.counts import deviance, saturated


def test_a_counts_log_probability_has_its_derivative_at_zero_too():
    counts = np.array([0, 1, 3.1, 15, 40])
    slopes = jax.grad(lambda counts: (saturated(counts) - deviance(counts, np.float64(3))).sum())(counts)
    np.testing.assert_allclose(slopes, np.log(3) - special.digamma(counts + 1), rtol=1e-10)


def test_the_random_effects_likelihood_has_derivatives_in_the_response_and_the_covariates():
    rng = np.random.default_rng(0)
    groups = np.arange(12) % 3
    table, direction = rng.normal(size=(2, 12, 2))
    params = random_effects.Params(np.array([0.3, -0.5]), np.float64(0.7), np.float64(1.2))

    def ours(t):
        y, x = (table + t * direction).T
        return random_effects.Model().e_step(random_effects.prepare(groups, y, x[:, None]), params)[1]

    def by_scipy(t):
        y, x = (table + t * direction).T
        covariance = 0.7 * (groups == groups[:, None]) + 1.2 * np.eye(12)
        return stats.multivariate_normal.logpdf(y, 0.3 - 0.5 * x, covariance)

    np.testing.assert_allclose(
        jax.jit(jax.grad(ours))(0.0), (by_scipy(1e-5) - by_scipy(-1e-5)) / 2e-5, rtol=1e-7
    )
