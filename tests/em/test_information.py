import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxem
from jaxem import em
from tests.em.models import DATA, TwoPoissons

pytestmark = pytest.mark.filterwarnings("error")

Y = np.random.default_rng(0).normal(3, 2, 50)


class Likelihood:
    """Standard errors need only the objective."""

    def init(self, data, key):
        raise NotImplementedError

    def m_step(self, data, stats, params):
        raise NotImplementedError


class Normal(Likelihood):
    def e_step(self, data, params):
        return None, norm.logpdf(data, params["mean"], params["sd"]).sum()


class Redundant(Likelihood):
    def e_step(self, data, params):
        return None, norm.logpdf(data, params["a"] + params["b"], params["sd"]).sum()


class Multinomial(Likelihood):
    def e_step(self, data, params):
        return None, data @ jnp.log(params)


class FreeMultinomial(Multinomial):
    def to_free(self, params):
        return jnp.log(params[1:] / params[0])

    def from_free(self, free):
        return jax.nn.softmax(jnp.append(0, free))


class FreePoissons(TwoPoissons):
    def to_free(self, params):
        return jax.scipy.special.logit(params["mixing"][0]), jnp.log(params["rates"])

    def from_free(self, free):
        return {"mixing": jax.nn.sigmoid(jnp.array([free[0], -free[0]])), "rates": jnp.exp(free[1])}


def moments(y):
    return {"mean": y.mean(), "sd": y.std()}


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_normal_sample_has_its_closed_forms_in_any_unit(unit, dtype):
    errors = em.standard_errors(Normal(), unit * Y, moments(unit * Y))
    expected = unit * Y.std() / np.sqrt([50, 100])
    np.testing.assert_allclose([errors["mean"], errors["sd"]], expected, rtol=100 * np.finfo(dtype).eps)


def test_a_function_of_the_parameters_gets_the_delta_methods_error():
    error = em.standard_errors(Normal(), Y, moments(Y), of=lambda data, params: params["sd"] ** 2)
    assert error == pytest.approx(Y.var() * np.sqrt(2 / 50), rel=1e-12)


def test_proportions_have_binomial_errors_and_one_on_the_boundary_has_none(dtype):
    counts = np.array([50.0, 30, 20])
    expected = np.sqrt(counts * (100 - counts) / 100**3)
    np.testing.assert_allclose(
        em.standard_errors(FreeMultinomial(), counts, counts / 100), expected, rtol=1e-5
    )
    counts = np.array([70.0, 30, 0])
    with pytest.warns(jaxem.DataWarning, match=r"NaN: params \(1 of 3\)"):
        errors = em.standard_errors(FreeMultinomial(), counts, counts / 100)
    np.testing.assert_allclose(errors, [0.0021**0.5, 0.0021**0.5, np.nan], rtol=1e-5)


def test_parameters_that_are_not_identified_are_named_and_the_rest_stand(dtype):
    with pytest.warns(jaxem.DataWarning, match=r"NaN: a \(1 of 1\), b \(1 of 1\)\."):
        errors = em.standard_errors(Redundant(), Y, {"a": 1.0, "b": Y.mean() - 1, "sd": Y.std()})
    assert errors["sd"] == pytest.approx(Y.std() / 10, rel=1e-5)


def test_a_point_that_is_no_maximum_is_refused():
    with pytest.raises(ValueError, match=r"standard errors from a stationary point.*Run EM to convergence"):
        em.standard_errors(Normal(), Y, {**moments(Y), "mean": Y.mean() + 1})
    with pytest.raises(ValueError, match="give the model to_free"):
        em.standard_errors(Multinomial(), np.array([50.0, 30, 20]), np.array([0.5, 0.3, 0.2]))


def test_under_vmap_a_point_that_is_no_maximum_is_nan():
    errors = jax.jit(jax.vmap(lambda y: em.standard_errors(Normal(), y, moments(Y))))(np.stack([Y, Y + 1]))
    np.testing.assert_allclose(errors["mean"], [Y.std() / np.sqrt(50), np.nan])


def test_a_mixtures_errors_agree_with_the_bootstrap():
    model, data = FreePoissons(), (DATA[0], 100 * DATA[1])
    options = {"tol": 1e-9, "max_iter": 2000, "accelerate": True}
    fit = em.run(model, data, {"mixing": np.array([0.5, 0.5]), "rates": np.array([1.0, 3.0])}, **options)
    boot = em.bootstrap(model, data, fit.params, 1000, **options)
    for name, error in em.standard_errors(model, data, fit.params).items():
        np.testing.assert_allclose(boot.params[name].std(axis=0), error, rtol=0.1)
