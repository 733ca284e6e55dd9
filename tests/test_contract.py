"""What the engine may assume of every model. A model joins through its folder's `contract_cases.py`."""

import functools
import importlib
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxem import em

CASES = {
    name: build
    for path in sorted(Path(__file__).parent.glob("*/contract_cases.py"))
    for name, build in importlib.import_module(f"tests.{path.parent.name}.contract_cases").CASES.items()
}
STEPS = 6
KEYS = 2
# Runs of `STEPS` steps that a model may take to reach its fixed point.
MOST_RUNS = 1000
# A line search tries points that may be lower. Every other model's steps are monotone.
MAY_DIP = {"mrash gradient", "mrash polygenic, gradient"}
# The test of gradients moves every number of the data and restarts from a fit to other data. Where that makes no
# sense, the model's folder has its own test, in `test_derivatives.py`.
DERIVATIVES_TESTED_APART = {"assam_hierarchical": "its parameters hold a record of one run on one data set"}
# Mr.ASH's data hold lengths and correlations that follow from X. Moved each on its own, they still define steps, but no
# regression for those to settle on. So `mrash/test_derivatives.py` moves X itself, for the derivatives of whole fits.
FIXED_POINTS_TESTED_APART = {name for name in CASES if name.startswith("mrash")}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return Case(request.param)


class Case:
    def __init__(self, name):
        self.name, self.build = name, CASES[name]
        self.model, self.data = self.build(np.float64)
        init = eqx.filter_jit(self.model.init)
        self.starts = [init(self.data, jax.random.key(seed)) for seed in range(KEYS)]

    @functools.cached_property
    def runs(self):
        return [em.run(self.model, self.data, start, tol=0, max_iter=STEPS) for start in self.starts]


def floats(tree):
    return [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.floating)]


def test_the_engine_takes_the_models_own_steps_and_they_climb(case):
    @eqx.filter_jit
    def step(model, data, params):
        stats, objective = model.e_step(data, params)
        return objective, model.m_step(data, stats, params)

    params, objectives = case.starts[0], []
    for _ in range(STEPS + 1):
        objective, params = step(case.model, case.data, params)
        objectives.append(objective)
    gains, rounding = np.diff(objectives), 1e-12 * np.abs(objectives).max()
    assert gains[0] > 1
    if case.name in MAY_DIP:
        assert np.sum(gains > rounding) > STEPS / 2
    else:
        assert gains.min() > -rounding
    # The engine reports the best point so far.
    np.testing.assert_allclose(case.runs[0].trace, np.maximum.accumulate(objectives)[1:], rtol=1e-10)


def test_vmap_changes_no_answer(case):
    starts = jax.tree.map(lambda *leaves: jnp.stack(leaves), *case.starts)
    batch = jax.vmap(lambda start: em.run(case.model, case.data, start, tol=0, max_iter=STEPS))(starts)
    for lane, alone in enumerate(case.runs):
        np.testing.assert_allclose(batch.trace[lane], alone.trace, rtol=1e-10)
        for together, apart in zip(floats(batch.params), floats(alone.params), strict=True):
            np.testing.assert_allclose(together[lane], apart, rtol=1e-6, atol=1e-8)


def test_float32_agrees_with_float64(case):
    start = jax.tree.map(lambda x: x.astype(np.float32) if eqx.is_inexact_array(x) else x, case.starts[0])
    with jax.enable_x64(False):
        start = jax.tree.map(lambda x: jnp.asarray(np.asarray(x)) if x.dtype == np.int64 else x, start)
        result = em.run(*case.build(np.float32), start, tol=0, max_iter=STEPS)
    assert result.objective.dtype == np.float32
    np.testing.assert_allclose(result.trace, case.runs[0].trace, rtol=1e-4)


def test_gradients_in_the_data_agree_with_finite_differences(case):
    """A run that `max_iter` stops is differentiated step by step, and a converged one as a fixed point."""
    if case.name in DERIVATIVES_TESTED_APART:
        pytest.skip(DERIVATIVES_TESTED_APART[case.name])

    def pattern(leaf):
        return np.cos(np.arange(leaf.size)).reshape(leaf.shape)

    def run(t, start, tol=0.0):
        """From data whose finite numbers are each changed by a share of about `t`."""
        arrays, rest = eqx.partition(case.data, eqx.is_inexact_array)
        moved = jax.tree.map(lambda x: x + (t * pattern(x) * np.where(np.isfinite(x), x, 0)), arrays)
        return em.run(case.model, eqx.combine(moved, rest), start, tol=tol, max_iter=STEPS)

    def measure(result):
        return result.objective + sum((pattern(leaf) * leaf).sum() for leaf in floats(result.params))

    def settle(t, start):
        result = run(t, start)
        for _ in range(MOST_RUNS):
            previous, result = result, run(t, result.params)
            if abs(measure(result) - measure(previous)) < 1e-11:
                return result
        raise AssertionError("EM did not settle")

    gradient = jax.jit(jax.grad(lambda t, start, tol: measure(run(t, start, tol))))
    start = jax.tree.map(np.asarray, case.starts[0])
    difference = (measure(run(1e-6, start)) - measure(run(-1e-6, start))) / 2e-6
    np.testing.assert_allclose(gradient(0.0, start, 0.0), difference, rtol=1e-5)
    if case.name in FIXED_POINTS_TESTED_APART:
        return

    fit = jax.tree.map(np.asarray, settle(0.0, start).params)
    assert run(0.0, fit, 1e-6).converged
    difference = (measure(settle(1e-4, fit)) - measure(settle(-1e-4, fit))) / 2e-4
    np.testing.assert_allclose(gradient(0.0, fit, 1e-6), difference, rtol=1e-5)


def test_a_second_call_compiles_nothing(case, compilations):
    assert case.runs
    model, data = case.build(np.float64)
    with compilations() as count:
        em.run(model, data, case.starts[1], tol=1e-3, max_iter=STEPS)
    assert count() == 0


def test_a_whole_run_lowers_for_accelerators_with_exact_products_and_no_host_call(case):
    with jax.enable_x64(False):
        arrays, rest = eqx.partition(case.build(np.float32), eqx.is_array)

        def whole(arrays, key):
            model, data = eqx.combine(arrays, rest)
            return em.run(model, data, model.init(data, key), accelerate=True).objective

        text = jax.export.export(jax.jit(whole), platforms=["cuda", "tpu"])(
            arrays, jax.random.key(0)
        ).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and "xf64>" not in text
    assert not [
        line for line in text.splitlines() if "stablehlo.dot_general" in line and "HIGHEST" not in line
    ]
