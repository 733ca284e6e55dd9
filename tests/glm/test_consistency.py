"""A user's family whose methods disagree is told which, and one whose methods agree gets the right numbers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxem
from jaxem import assam, glm
from jaxem.glm import registry
from jaxem.glm.consistency import warn_of_inconsistency


class Truncated(glm.Family):
    """Poisson counts of which the zeros go unrecorded."""

    name, link, support = "truncated", "log", "whole numbers from 1"
    discrete = True
    placeholder = 1.0

    def allows(self, y, trials):
        return (y >= 1) & (y == np.round(y))

    def kernel(self, y, eta, dispersion, trials):
        return y * eta - jnp.exp(eta) - jnp.log(-jnp.expm1(-jnp.exp(eta)))

    def normaliser(self, y, dispersion, trials):
        return -jax.scipy.special.gammaln(y + 1)

    def cdf(self, y, eta, dispersion, trials):
        return 1 - stats.poisson.sf(y, np.exp(eta)) / -np.expm1(-np.exp(eta))

    def expected(self, eta, dispersion):
        return np.exp(eta) / -np.expm1(-np.exp(eta))


class NoMean(Truncated):
    expected = glm.Family.expected


class NotDiscrete(Truncated):
    discrete = False


class NoNormaliser(Truncated):
    normaliser = glm.Family.normaliser


class DrawsZeros(Truncated):
    def sample(self, key, eta, dispersion, trials):
        return jax.random.poisson(key, jnp.exp(eta)).astype(eta.dtype)


class Lognormal(glm.Family):
    """Its inverse link is the median."""

    name, link, support = "lognormal", "log", "numbers above 0"

    def allows(self, y, trials):
        return y > 0

    def kernel(self, y, eta, dispersion, trials):
        return jax.scipy.stats.norm.logpdf(jnp.log(y), eta, 0.5) - jnp.log(y)

    def cdf(self, y, eta, dispersion, trials):
        return stats.norm.cdf(np.log(y), eta, 0.5)


class Hurdle(glm.Family):
    """Half zeros, and otherwise exponential with twice the mean."""

    name, link, support = "hurdle", "log", "numbers from 0"

    def allows(self, y, trials):
        return y >= 0

    def kernel(self, y, eta, dispersion, trials):
        return jnp.log(0.5) + jnp.where(y > 0, -eta - jnp.log(2.0) - y * jnp.exp(-eta) / 2, 0)

    def cdf(self, y, eta, dispersion, trials):
        return 1 - 0.5 * np.exp(-y * np.exp(-eta) / 2)


@pytest.fixture(autouse=True)
def _forget_the_families():
    known = dict(registry.FAMILIES)
    yield
    registry.FAMILIES.clear()
    registry.FAMILIES.update(known)


@pytest.mark.parametrize(
    ("family", "remedy"),
    [
        (NoMean, "Write `expected"),
        (Lognormal, "Write `expected"),
        (NotDiscrete, "Set `discrete = True`"),
        (Hurdle, "write `below`"),
        (NoNormaliser, "`kernel` plus `normaliser`"),
        (DrawsZeros, "draws of `sample`"),
    ],
)
def test_the_one_method_at_fault_is_named(family, remedy):
    with pytest.warns(jaxem.DataWarning) as caught:
        warn_of_inconsistency(family())
    assert len(caught) == 1 and remedy in str(caught[0].message)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["bernoulli", "binomial", "gaussian", "gamma", "beta", "ordered_beta"])
def test_sound_families_pass(name):
    warn_of_inconsistency(glm.get_family(name))


def test_every_kind_of_fit_checks_the_family():
    X, Y = np.arange(9.0)[:, None], 1 + np.arange(27).reshape(9, 3) % 4
    for options in ({}, {"exact": True}, {"hierarchical": True}):
        with warnings.catch_warnings(action="error"), pytest.raises(jaxem.DataWarning, match="expected"):
            assam.fit(X, Y, 1, family=NoMean(), **options)


def test_a_family_s_own_mean_is_predicted_and_averaged_over_a_new_level():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"depth": rng.normal(size=120), "site": np.arange(120) // 10})
    rate = np.exp(0.5 * X[["depth"]].to_numpy() + rng.normal(0, 0.8, (12, 3))[X.site])
    Y = stats.poisson.ppf(rng.uniform(np.exp(-rate), 1), rate)
    with warnings.catch_warnings(action="error"):
        fit = assam.stacked(X, Y, family=Truncated(), formula="depth + (1 | site)")
    np.testing.assert_allclose(fit.predict(X).mean(axis=0), Y.mean(axis=0), rtol=0.02)

    def mean_at(z):
        eta = fit.intercept + X.depth[0] * fit.coef[:, 0] + z * fit.group_sd[:, 0]
        return Truncated().expected(eta, None) * stats.norm.pdf(z)

    with pytest.warns(jaxem.DataWarning, match="has not seen"):
        found = fit.predict(X[:1].assign(site=99))[0]
    np.testing.assert_allclose(found, integrate.quad_vec(mean_at, -10, 10)[0], rtol=1e-6)
