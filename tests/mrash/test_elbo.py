import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import special

from jaxem import mrash
from jaxem.mrash.methods.gradient.objective import Objective, Point

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(30, 8)) * np.arange(1, 9), RNG.normal(size=30)
X, Y, GRID = X - X.mean(axis=0), Y - Y.mean(), np.array([0, 0.01, 0.2])
POINT = Point(2 * RNG.normal(size=8), np.array([0.9, -0.5, 0.4]), np.float64(0.3), np.float64(-0.2))


def elbo_by_definition(z, mixing, grid, sigma2):
    """Expected log-likelihood less the Kullback-Leibler divergence, component by component."""
    w = np.sum(X**2, axis=0)[:, None]
    estimates, total = z[:, None] / np.sqrt(w), sigma2 * (grid + 1 / w)
    phi = special.softmax(np.log(mixing) - (np.log(total) + estimates**2 / total) / 2, axis=1)
    means, variances = estimates * sigma2 * grid / total, sigma2 * grid / (1 + w * grid)
    coef, second = np.sum(phi * means, axis=1), means**2 + variances
    squares = np.sum((Y - X @ coef) ** 2) + w[:, 0] @ (np.sum(phi * second, axis=1) - coef**2)
    slab = sigma2 * grid[1:]
    within = (second[:, 1:] / slab - 1 - np.log(variances[:, 1:] / slab)) / 2
    divergence = np.sum(phi * np.log(phi / mixing)) + np.sum(phi[:, 1:] * within)
    return -len(Y) / 2 * np.log(2 * np.pi * sigma2) - squares / (2 * sigma2) - divergence


@pytest.mark.parametrize("form", ["compound", "direct"])
def test_the_elbo_matches_its_definition_and_its_gradient_finite_differences(form):
    objective = Objective(mrash.prepare(X, Y), GRID, None, None, form, learns_width=True)
    evaluate = jax.jit(Objective.evaluate)
    at = evaluate(objective, POINT)
    mixing = POINT.amplitudes**2 / np.sum(POINT.amplitudes**2)
    expected = elbo_by_definition(np.asarray(at.compound.columns), mixing, GRID * np.exp(0.3), np.exp(-0.2))
    assert at.elbo == pytest.approx(expected, rel=1e-11)

    flat, unravel = ravel_pytree(POINT)

    def elbo(vector):
        return evaluate(objective, jax.tree.map(np.asarray, unravel(vector))).elbo

    slopes = [(elbo(flat + step) - elbo(flat - step)) / 2e-6 for step in 1e-6 * np.eye(len(flat))]
    np.testing.assert_allclose(ravel_pytree(at.gradient)[0], slopes, rtol=1e-6, atol=1e-7)
