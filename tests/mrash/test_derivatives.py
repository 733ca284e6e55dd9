"""Derivatives of whole fits in their data, against central differences."""

import jax
import numpy as np
import pytest

from jaxem import mrash
from tests.mrash.regions import t_statistics

rng = np.random.default_rng(0)
N, P = 60, 30
X = rng.normal(size=(N, P)) + np.repeat(rng.normal(size=(N, P // 5)), 5, axis=1)
X[:, -1] = 1  # a variant that does not vary
Z = rng.normal(size=(N, 1))
y = 2 * X[:, 0] + X @ rng.normal(scale=0.25, size=P) + Z[:, 0] + rng.normal(size=N)
dX, dy = rng.normal(size=(N, P)) * (X.std(axis=0) > 0), rng.normal(size=N)
TIGHT = {"tol": 1e-12, "max_iter": 10_000}


def measure(fit):
    return (
        np.cos(np.arange(len(fit.coef))) @ (fit.coef + fit.posterior_sd)
        + fit.intercept
        + fit.sigma2
        + fit.elbo
    )


def check(solve, mode, step=1e-4, tighter=None):
    solve = jax.jit(solve)
    assert solve(0.0).converged
    reference = solve if tighter is None else jax.jit(tighter)
    expected = (measure(reference(step)) - measure(reference(-step))) / (2 * step)
    if mode == "reverse":
        found = jax.grad(lambda t: measure(solve(t)))(0.0)
    else:
        found = jax.jvp(lambda t: measure(solve(t)), (0.0,), (1.0,))[1]
    assert float(found) == pytest.approx(float(expected), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "mode"),
    [
        ({}, "reverse"),
        ({"polygenic": True, "covariates": Z, "standardize": True}, "reverse"),
    ],
    ids=["default", "polygenic"],
)
def test_a_fit_follows_x_and_y(options, mode):
    if "polygenic" in options:
        assert mrash.fit(X, y, **options).background_pve > 0.2
    check(lambda t: mrash.solve(X + t * dX, y + t * dy, **options, **TIGHT), mode)


def test_so_does_one_by_the_gradient_method():
    def measured(t, effect):
        fit = mrash.solve(X + t * dX, y + (effect - 2) * X[:, 0] + t * dy, method="gradient", **TIGHT)
        return measure(fit), fit.grid[-1] / fit.grid[1]

    both = jax.jit(lambda t, effect: jax.jvp(lambda t: measured(t, effect), (t,), (1.0,)))

    def slopes(effect, step):
        (_, width), (found, _) = both(0.0, effect)
        return width, found, (both(step, effect)[0][0] - both(-step, effect)[0][0]) / (2 * step)

    width, found, expected = slopes(1.0, 1e-4)
    assert float(found) == pytest.approx(float(expected), rel=1e-3)
    # A larger effect stretches the grid, by a factor that is jagged in the data. Only a long step sees past that.
    wider, found, expected = slopes(2.0, 1e-2)
    assert wider > 2 * width and float(found) == pytest.approx(float(expected), rel=0.02)


def test_a_fit_to_a_panel_follows_z_and_r():
    z = t_statistics(X[:, :-1], y)
    R = np.corrcoef(X[:, :-1].T)

    def solve(t, **options):
        moved = z + t * dy[: P - 1], R + t * (R - np.eye(P - 1))
        return mrash.solve_z_scores(*moved, N, panel_size=100, **options)

    # A dying weight gains about 1e-12 a sweep for thousands of sweeps, so under TIGHT rounding decides the status.
    check(lambda t: solve(t, tol=1e-10), "forward", tighter=lambda t: solve(t, **TIGHT))
