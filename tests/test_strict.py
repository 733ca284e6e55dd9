"""The pure layers promote no dtype and no rank silently. Everything here is traced, and nothing compiled."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxem import assam, em, glm, mrash, study
from jaxem.assam.exact.model import ExactModel, prepare_exact
from jaxem.classic import binomial_mixture, crowd, gaussian_mixture, kmeans, random_effects
from jaxem.glm.expansion import dispersion_of
from jaxem.glm.sites import standardise
from jaxem.glm.species import fit_species
from jaxem.mrash.methods.gradient.model import GradientModel
from tests.glm.communities import FAMILIES
from tests.test_contract import CASES

# No two are equal, so a transposed axis shows.
N, P, J, D, K = 40, 11, 9, 3, 2


@pytest.fixture(autouse=True)
def _strict():
    """Both settings are part of the key of JAX's caches, so a function traced before is traced again."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def traced(function):
    """Run a test's body on abstract arrays."""
    jax.eval_shape(function)


def assert_precision(tree, dtype):
    found = {leaf.dtype for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)}
    assert found == {np.dtype(dtype)}


def check_steps(model, data, dtype):
    """The steps, and every optional method, keep the form of what they are given."""
    key, data = jax.random.key(0), jax.tree.map(jnp.asarray, data)
    start = model.init(data, key)
    stats, objective = model.e_step(data, start)
    chex.assert_shape(objective, ())
    assert_precision((data, start, stats, objective), dtype)
    alike = [model.m_step(data, stats, start)]
    if hasattr(model, "leap"):
        alike.append(model.leap(data, stats, start))
    if hasattr(model, "to_free"):
        alike.append(model.from_free(model.to_free(start)))
    if hasattr(model, "align"):
        alike.append(model.align(start, start))
    if hasattr(model, "row_weights"):
        chex.assert_trees_all_equal_shapes_and_dtypes(data, model.reweight(data, model.row_weights(data)))
    if hasattr(model, "simulate"):
        assert_precision(model.simulate(data, start, key), dtype)
    # The accelerated run takes every line that the plain one does.
    result = em.run(model, data, start, max_iter=5, accelerate=True)
    chex.assert_trees_all_equal_shapes_and_dtypes(start, result.params, *alike)
    chex.assert_shape([result.objective, result.n_iter, result.status], ())
    chex.assert_shape(result.trace, (5,))


@pytest.mark.parametrize("name", CASES)
def test_every_contract_case(name, dtype):
    traced(lambda: check_steps(*CASES[name](dtype), dtype))


def points(k, d, covariance):
    return gaussian_mixture.Model(k, covariance), gaussian_mixture.prepare(jnp.ones((N, d)), jnp.ones(N))


def regression():
    return mrash.prepare(jnp.ones((N, P)), jnp.ones(N), covariates=jnp.ones((N, D)), intercept=False)


INDEX = np.arange(N) % K
# Options and sizes that take lines which no contract case does.
VARIANTS = {
    "tied": lambda: points(K, D, "tied"),
    "diagonal": lambda: points(K, D, "diagonal"),
    "spherical": lambda: points(K, D, "spherical"),
    "wide mixture": lambda: points(17, 33, "full"),
    "wide k-means": lambda: (kmeans.Model(17), kmeans.prepare(jnp.ones((N, 33)))),
    "known coins": lambda: (
        binomial_mixture.Model(K, np.full(K, 0.5), np.ones(K, bool)),
        binomial_mixture.prepare(jnp.ones(N), 5, known=INDEX),
    ),
    "known items": lambda: (crowd.Model(), crowd.prepare(np.arange(N), INDEX, INDEX, known=INDEX)),
    "textbook random effects": lambda: (
        random_effects.Model(expand=False),
        random_effects.prepare(jnp.ones((N, D)), jnp.ones(N)),
    ),
    "grouped random effects": lambda: (
        random_effects.Model(expand=False),
        random_effects.prepare(INDEX, jnp.ones(N), n_groups=K),
    ),
    "fixed prior": lambda: (mrash.Model(jnp.arange(3.0), jnp.ones(3) / 3, 1.0, "paper"), regression()),
    "point-normal": lambda: (GradientModel(prior="point_normal"), regression()),
    "direct": lambda: (GradientModel(form="direct"), regression()),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_every_variant(name, dtype):
    traced(lambda: check_steps(*VARIANTS[name](), dtype))


@pytest.mark.parametrize(
    ("method", "init"), [("accelerated", "lasso"), ("em", "zero"), ("gradient", "lasso")]
)
def test_a_whole_regression(method, init, dtype):
    @traced
    def _():
        fit = mrash.solve(jnp.ones((N, P)), jnp.ones(N), method=method, init=init, standardize=True)
        chex.assert_shape([fit.coef, fit.posterior_sd, fit.pip, fit.lfsr], (P,))
        chex.assert_shape([fit.intercept, fit.sigma2, fit.elbo, fit.n_iter, fit.converged], ())
        chex.assert_equal_shape([fit.mixing, fit.grid])
        chex.assert_shape(fit.predict(jnp.ones((J, P))), (J,))
        assert_precision(fit, dtype)


def survey(family):
    extras = {"offset": jnp.ones(N), "effects": jnp.ones((N, 1)), "weights": jnp.ones((N, J))}
    trials = 8 if family.has_trials else None
    return standardise(jnp.ones((N, D)), jnp.ones((N, J)), family, trials=trials, **extras)[0]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_species_fits_and_the_exact_model(family, dtype):
    family = glm.get_family(family)

    @traced
    def _():
        sites = survey(family)
        fits, p = fit_species(family, sites), sites.n_own(family) + D
        chex.assert_shape([fits.theta, fits.information, fits.maxima], [(J, p), (J, p, p), (J,)])
        assert_precision(fits, dtype)
        dispersion = dispersion_of(family, fits.theta)
        drawn = family.sample(jax.random.key(0), jnp.zeros_like(sites.Y), dispersion, sites.trials)
        chex.assert_trees_all_equal_shapes_and_dtypes(sites.Y, drawn)
        check_steps(ExactModel(family, K), prepare_exact(family, sites, fits.theta, fits.ridged), dtype)


def test_a_whole_archetype_model(dtype):
    @traced
    def _():
        model, data = assam.Model(K, start="random"), assam.prepare(jnp.ones((N, D)), jnp.ones((N, J)))
        params = model.init(data, jax.random.key(0))
        membership, _ = model.e_step(data, params)
        chex.assert_shape([params.coef, params.mixing, membership], [(K, D), (K,), (K, J)])
        check_steps(model, data, dtype)


@pytest.mark.parametrize(
    ("design", "effects", "noise"),
    [
        ("independent", "normal", "t"),
        ("equicorrelated", "uniform", "laplace"),
        ("genotypes", "constant", "normal"),
    ],
)
def test_simulated_regressions(design, effects, noise, dtype):
    @traced
    def _():
        data = study.regression(
            0, n=N, p=P, n_test=J, n_effects=3, design=design, effects=effects, noise=noise
        )
        chex.assert_shape(
            [data.X, data.y, data.X_test, data.y_test, data.coef, data.sigma],
            [(N, P), (N,), (J, P), (J,), (P,), ()],
        )
        assert_precision(data, dtype)


@pytest.mark.parametrize("family", FAMILIES)
def test_simulated_communities(family, dtype):
    @traced
    def _():
        trials = 8 if family == "binomial" else None
        data = study.community(0, n_sites=N, n_species=J, n_archetypes=K, family=family, trials=trials)
        chex.assert_shape([data.X, data.Y, data.coef], [(N, D), (N, J), (K, D)])
        assert_precision(data, dtype)


def test_metrics(dtype):
    @traced
    def _():
        values, labels = jnp.ones(P), jnp.arange(P)
        scores = [
            study.rmse(values, values),
            study.rmse(labels, values),
            study.rmse(values, labels),
            study.scaled_rmse(values, values, 1, 0.5),
            study.power(values, values > 0),
            study.false_discovery_rate(values, values > 0),
            study.adjusted_rand_index(labels, labels),
            study.coefficient_error(jnp.ones((K, D)), jnp.ones((4, D))),
            study.coefficient_error(jnp.ones((4, D)), jnp.ones((K, D))),
        ]
        chex.assert_shape(scores, ())
        chex.assert_shape(study.rrmse(jnp.ones((N, D))), (N, D))
        assert_precision(scores, dtype)
