import jax
import numpy as np
from scipy import optimize

from jaxem.ash.quadratic import bounded_step


def test_the_step_matches_nonnegative_least_squares():
    rng, solve = np.random.default_rng(0), jax.jit(bounded_step)
    for _ in range(30):
        A, target = rng.normal(size=(12, 8)) + rng.normal(size=(12, 1)), rng.normal(size=12)
        lowest = -rng.random(8) * (rng.random(8) < 0.6)
        above = optimize.nnls(A, target - A @ lowest)[0]
        step = np.asarray(solve(A.T @ A, A.T @ target, lowest))
        np.testing.assert_allclose(step, lowest + above, atol=1e-10)
        np.testing.assert_array_equal(step == lowest, above == 0)
