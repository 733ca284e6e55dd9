"""Derivatives of a run and of a fixed point, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxem import em
from jaxem.em.implicit import fixed_point
from jaxem.em.tangents import without_derivative
from tests.em.models import DATA, NOTICES, START, TwoPoissons

DIRECTION = np.random.default_rng(0).normal(size=10) * np.sqrt(NOTICES)


def difference(function, step=1e-5):
    return float(function(step) - function(-step)) / (2 * step)


class Halving:
    """It moves half way to the data, so after n steps from 0 it is at (1 − 2⁻ⁿ) data."""

    def init(self, data, key):
        return jax.random.normal(key)

    def e_step(self, data, x):
        return None, jnp.where(x > -1, -((x - data) ** 2), jnp.nan)

    def m_step(self, data, stats, x):
        return (x + data) / 2


def test_each_lane_gets_the_derivative_of_how_it_ended():
    def end(data, start, tol):
        result = em.run(Halving(), data, start, tol=tol, max_iter=4)
        return jnp.stack([result.params, result.trace[0]]), result.status

    lanes = np.full(3, 3.0), np.array([0.0, 0.0, -2.0]), np.array([2.0, 0.0, 0.0])
    for mode in (jax.jacfwd, jax.jacrev):
        (by_data, by_start), status = jax.vmap(mode(end, (0, 1), has_aux=True))(*lanes)
        assert status.tolist() == [em.Status.CONVERGED, em.Status.MAX_ITER, em.Status.NON_FINITE]
        np.testing.assert_allclose(by_data, [[1, np.nan], [15 / 16, -1.5], [np.nan, np.nan]])
        np.testing.assert_allclose(by_start, [[0, np.nan], [1 / 16, 1.5], [np.nan, np.nan]])


def test_a_run_has_second_derivatives():
    def end(data, tol):
        return em.run(Halving(), data**3, 0.0, tol=tol, max_iter=4).params

    curvature = jax.jit(jax.hessian(end))
    np.testing.assert_allclose([curvature(1.0, 2.0), curvature(1.0, 0.0)], [6, 6 * 15 / 16])


def test_a_failed_start_does_not_spoil_the_gradient_of_the_best():
    def best(data):
        result = em.restarts(Halving(), data, n_starts=3, init=-2.0)
        return result.params, result.starts.status

    slope, status = jax.grad(best, has_aux=True)(3.0)
    assert status[0] == em.Status.NON_FINITE
    assert slope == pytest.approx(1)


def test_an_accelerated_run_agrees_with_finite_differences_whether_it_converged_or_not():
    @jax.jit
    def rate(t, tol, start):
        data = DATA[0], NOTICES + t * DIRECTION
        return em.run(TwoPoissons(), data, start, tol=tol, max_iter=150, accelerate=True).params["rates"][0]

    slope = jax.jit(jax.grad(rate))
    assert slope(0.0, 1e-12, START) == pytest.approx(
        difference(lambda t: rate(t, 0.0, START), 1e-2), rel=1e-3
    )

    def early(t):
        data = DATA[0], NOTICES + t * DIRECTION
        return em.run(TwoPoissons(), data, START, max_iter=7, accelerate=True).params["rates"][0]

    assert jax.grad(early)(0.0) == pytest.approx(difference(early), rel=1e-5)


class Weights:
    """Mixing weights for a table of likelihoods, beside leaves that are no estimates."""

    def init(self, data, key):
        raise NotImplementedError

    def e_step(self, data, params):
        joint = jnp.log(params["mixing"]) + params["power"] * jnp.log(data)
        return jax.nn.softmax(joint).mean(axis=0), jax.nn.logsumexp(joint, axis=1).sum()

    def m_step(self, data, stats, params):
        return params | {"mixing": stats, "n_steps": params["n_steps"] + 1, "used": stats > 0}


def test_weights_at_or_near_zero_and_leaves_that_the_steps_keep_or_count(dtype):
    rng = np.random.default_rng(0)
    table = (rng.uniform(0.1, 1, (40, 4)) ** 2 * [1, 1, 1, 0.2]).astype(dtype)
    direction = rng.normal(size=table.shape).astype(dtype)

    def first_weight(t):
        mixing = jnp.array([0.4, 0.4, 0, 0.2], dtype)
        start = {"mixing": mixing, "power": 1 + t, "n_steps": 0, "used": mixing > 0}
        result = em.run(Weights(), table * jnp.exp(t * direction), start, tol=1e-14)
        return result.params["mixing"][0]

    def by_numpy(t):
        likelihoods = (table * np.exp(np.float64(t) * direction)) ** (1 + t)
        mixing = np.array([0.4, 0.4, 0, 0.2])
        for _ in range(2000):
            mixing = mixing * (likelihoods.T @ (1 / (likelihoods @ mixing))) / 40
        return mixing[0]

    tolerance = 1e-2 if dtype is np.float32 else 1e-5
    assert jax.grad(first_weight)(dtype(0)) == pytest.approx(difference(by_numpy), rel=tolerance)


def test_an_entry_that_froze_on_the_way_gets_the_derivative_of_its_path():
    class Freezing(Halving):
        def m_step(self, data, stats, x):
            return jnp.where(x > 2, x, (x + data) / 2)

    assert jax.grad(lambda data: em.run(Freezing(), data, 0.0).params)(3.0) == pytest.approx(3 / 4)


def test_a_model_supplies_a_smooth_step_where_its_own_has_no_derivative():
    class Opaque(Halving):
        def m_step(self, data, stats, x):
            return jax.pure_callback(
                lambda x, data: (x + data) / 2, jax.typeof(x), x, data, vmap_method="expand_dims"
            )

        def smooth_step(self, data, x):
            return data, -((x - data) ** 2)

    def slope(max_iter):
        return jax.grad(lambda data: em.run(Opaque(), data, 0.0, max_iter=max_iter).params)(3.0)

    assert slope(50) == pytest.approx(1)
    assert np.isnan(slope(2))


def test_a_step_with_a_while_loop_has_a_forward_mode():
    class Looping(Halving):
        def m_step(self, data, stats, x):
            return jax.lax.while_loop(
                lambda y: jnp.abs(y - data) > 1e-3, lambda y: (y + data) / 2, (x + data) / 2
            )

    assert jax.jacfwd(lambda data: em.run(Looping(), data, 0.0).params)(3.0) == pytest.approx(1)


def test_arrays_that_a_model_closes_over_are_differentiated_and_never_stale():
    def end(data, scale):
        class Scaled(Halving):
            def e_step(self, data, x):
                return super().e_step(scale.sum() * data, x)

            def m_step(self, data, stats, x):
                return super().m_step(scale.sum() * data, stats, x)

        return em.run(Scaled(), data, 0.0, tol=1e-12).params

    for scale in (np.ones(2), np.full(2, 2.0)):
        assert jax.grad(end)(3.0, jnp.asarray(scale)) == pytest.approx(scale.sum())
    by_data, by_scale = jax.grad(jax.jit(end), (0, 1))(3.0, np.ones(2))
    np.testing.assert_allclose([by_data, *by_scale], [2, 3, 3], rtol=1e-5)


def cube_root(a, converged=True):
    def newton(x, a):
        return x - (x**3 - a) / (3 * x**2)

    fixed = without_derivative(a)
    root = jax.lax.while_loop(lambda x: jnp.abs(x**3 - fixed) > 1e-12, lambda x: newton(x, fixed), 1.0)
    return fixed_point(newton, root, a, converged)


def test_a_fixed_point_has_derivatives_of_every_order_unless_its_search_failed():
    np.testing.assert_allclose(
        jax.vmap(jax.grad(cube_root))(np.full(2, 8.0), np.array([True, False])), [1 / 12, np.nan]
    )
    assert jax.hessian(cube_root)(8.0) == pytest.approx(-1 / 144)


def test_a_fixed_point_of_thousands_of_entries_in_very_different_units():
    rng = np.random.default_rng(0)
    rates = np.r_[1 - np.logspace(-5, -1, 10), rng.uniform(0, 0.5, 4990)]

    def total(a):
        def step(x, a):
            return {
                "large": rates * x["large"] + 1e12 * a,
                "small": 0.9 * x["small"] + 1e-24 * x["large"].sum(),
            }

        large = 1e12 * a / (1 - rates)
        return fixed_point(step, {"large": large, "small": 1e-23 * large.sum()}, a)["small"]

    np.testing.assert_allclose(jax.grad(total)(np.ones(5000)), 1e-11 / (1 - rates), rtol=1e-5)


@pytest.mark.parametrize("bound", [-0.7, 0.7])
def test_a_fixed_point_on_a_bound_moves_with_it(bound):
    def solve(bound):
        return fixed_point(lambda x, bound: jnp.maximum(x / 2 - 1, bound), bound, bound)

    assert jax.grad(solve)(jnp.asarray(bound)) == pytest.approx(1)


def test_a_singular_fixed_point_gives_nan():
    def drifting(a):
        return fixed_point(lambda x, a: x[::-1] + a, jnp.ones(2), a)[0]

    assert np.isnan(jax.grad(drifting)(0.0))
    assert np.isnan(jax.jacfwd(drifting)(0.0))


def test_a_run_that_nobody_differentiates_compiles_to_one_loop():
    text = jax.jit(lambda data: em.run(Halving(), data, 0.0).params).lower(3.0).as_text()
    assert text.count("stablehlo.while") == 1
