import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jaxem import em
from jaxem.em import Status
from tests.em.models import DATA, START, TwoPoissons


@dataclasses.dataclass
class Halving:
    """Maximises −x² by multiplying x by `factor`; the objective is NaN below `cliff`."""

    factor: float = 0.5
    cliff: float = -np.inf

    def init(self, data, key):
        return 1.0

    def e_step(self, data, x):
        return None, jnp.where(x < self.cliff, jnp.nan, -(x**2))

    def m_step(self, data, stats, x):
        return self.factor * x


@pytest.fixture(scope="module")
def optimum():
    def loss(x):
        return -DATA[1] @ np.log(
            x[0] * stats.poisson.pmf(DATA[0], x[1]) + (1 - x[0]) * stats.poisson.pmf(DATA[0], x[2])
        )

    return -optimize.minimize(
        loss, [0.4, 1.2, 2.7], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}
    ).fun


def test_the_cap_returns_that_iterate_with_its_own_objective():
    result = em.run(Halving(), None, 1, max_iter=3)
    assert (result.params, result.objective, result.n_iter) == (0.125, -(0.125**2), 3)
    assert result.status == Status.MAX_ITER and not result.converged
    np.testing.assert_array_equal(result.trace, [-(0.5**2), -(0.25**2), -(0.125**2)])


def test_a_run_stops_at_the_first_gain_below_tol_and_tol_zero_never_stops():
    result = em.run(Halving(), None, 1.0, tol=0.05, max_iter=2000)
    assert result.converged and result.n_iter == 3 and np.isnan(result.trace[3:]).all()
    assert em.run(Halving(), None, 1.0, tol=0, max_iter=2000).n_iter == 2000


def test_a_run_that_turns_nan_keeps_its_last_good_parameters():
    result = em.run(Halving(cliff=0.2), None, 1.0)
    assert (result.params, result.objective, result.status) == (0.25, -0.0625, Status.NON_FINITE)


def test_a_step_downhill_does_not_pass_for_convergence():
    result = em.run(Halving(factor=2.0), None, 1.0)
    assert (result.params, result.status) == (1, Status.DECREASED)


def test_unsound_parameters_end_a_run_as_degenerate():
    class Guarded(Halving):
        def is_sound(self, data, x):
            return x > 0.2

    result = em.run(Guarded(), None, 1.0)
    assert (result.params, result.status) == (0.25, Status.DEGENERATE)


def test_a_bad_leap_falls_back_to_the_plain_step():
    class Reckless(Halving):
        def leap(self, data, stats, x):
            return jnp.where(x > 0.3, jnp.nan, 10 * x)

    result = em.run(Reckless(), None, 1.0, accelerate=True)
    assert result.converged and result.params < 1e-3
    np.testing.assert_array_equal(result.trace[:6], [-1, -0.25, -0.25, -0.0625, -0.0625, -(0.125**2)])


def test_squarem_needs_a_tenth_of_the_e_steps(optimum):
    def steps(accelerate):
        result = em.run(TwoPoissons(), DATA, START, tol=1e-10, max_iter=5000, accelerate=accelerate)
        trace = np.asarray(result.trace[: result.n_iter])
        assert result.converged and trace[-1] == pytest.approx(optimum, abs=1e-7)
        assert np.diff(trace).min() > -1e-10
        return np.argmax(trace > optimum - 1e-6) + 1

    assert steps(True) <= steps(False) / 10


def test_a_tolerance_below_rounding_still_converges(optimum):
    with jax.enable_x64(False):
        result = em.run(TwoPoissons(), DATA, START, tol=1e-30, accelerate=True)
    assert result.converged and float(result.objective) == pytest.approx(optimum, abs=0.05)


def test_compiled_code_follows_a_plain_models_attributes_not_its_identity(compilations):
    model = Halving(factor=0.25)
    with compilations() as count:
        assert em.run(model, None, 1.0, max_iter=1).params == 0.25
        assert count() > 0
    with compilations() as count:
        em.run(Halving(factor=0.25), None, 3.0, max_iter=1, tol=0.1)
        assert count() == 0
    model.factor = 0.125
    assert em.run(model, None, 1.0, max_iter=1).params == 0.125


def test_mistakes_in_a_model_are_named():
    with pytest.raises(TypeError, match="no init or e_step or m_step"):
        em.run(object(), None, 1.0)
    with pytest.raises(ValueError, match="scalar objective"):
        em.run(Halving(), None, np.ones(2))
    with pytest.raises(ValueError, match="form that m_step returns"):
        em.run(TwoPoissons(), DATA, {**START, "extra": 1.0})


def test_importing_changes_no_jax_setting():
    code = (
        "import jax; before = dict(jax.config.values); from jaxem import *; "
        "assert before == {name: jax.config.values[name] for name in before}"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
