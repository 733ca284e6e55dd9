"""Families for presences and counts."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxem.glm.family import LEAST_LOG_SHAPE, Family
from jaxem.glm.special import (
    Trials,
    excess,
    log1p_unit,
    log_positive,
    namespace,
    poisson_kernel,
    poisson_peak,
    stirling_error,
)

# At this size, times 1 + the mean, a negative binomial's variance is the Poisson's to seven digits.
POISSON_LIMIT = 1e7
# JAX draws Poisson counts in float32, which distorts them above this mean. There a normal is as good.
LARGEST_POISSON_DRAW = 1e5


def _is_count(y: np.ndarray) -> np.ndarray:
    return (y >= 0) & (y == np.round(y))


def draw_poisson(key: PRNGKeyArray, mean: Array) -> Array:
    """Poisson counts of any size, as floats."""
    small_key, large_key = jax.random.split(key)
    small = jax.random.poisson(small_key, jnp.minimum(mean, LARGEST_POISSON_DRAW)).astype(mean.dtype)
    large = jnp.round(mean + jnp.sqrt(mean) * jax.random.normal(large_key, mean.shape, mean.dtype))
    return jnp.where(mean > LARGEST_POISSON_DRAW, large, small)


class Bernoulli(Family):
    """Presence or absence."""

    name: ClassVar[str] = "bernoulli"
    link: ClassVar[str] = "logit"
    support: ClassVar[str] = "0 or 1"
    discrete: ClassVar[bool] = True
    temporaries: ClassVar[int] = 6

    def allows(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return (y == 0) | (y == 1)

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> Array:
        return jnp.minimum((2 * y - 1) * eta, 0) - log1p_unit(jnp.exp(-jnp.abs(eta)))

    def derivatives(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> tuple[Array, Array]:
        # Through the chance of the other outcome, which y − mean would round to 0 for a common species.
        sign = 2 * y - 1
        odds = jnp.exp(-jnp.abs(eta))
        likelier = 1 / (1 + odds)
        return sign * jnp.where(sign * eta > 0, odds, 1) * likelier, odds * likelier * likelier

    def sample(self, key: PRNGKeyArray, eta: Array, dispersion: Array, trials: Trials) -> Array:
        return jax.random.bernoulli(key, jax.nn.sigmoid(eta)).astype(eta.dtype)

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        return np.where(y < 0, 0, np.where(y < 1, self.mean(-eta), 1))

    def presence(self, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        return self.mean(eta)


class Binomial(Family):
    """Successes out of a known number of trials."""

    name: ClassVar[str] = "binomial"
    link: ClassVar[str] = "logit"
    support: ClassVar[str] = "whole numbers from 0 to trials"
    discrete: ClassVar[bool] = True
    has_trials: ClassVar[bool] = True

    def allows(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return _is_count(y) & (y <= trials)

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> Array:
        log_likelier = log_positive(trials) - log1p_unit(jnp.exp(-jnp.abs(eta)))
        successes = poisson_kernel(y, log_likelier + jnp.minimum(eta, 0))
        failures = poisson_kernel(trials - y, log_likelier - jnp.maximum(eta, 0))
        return jnp.where(trials > 0, successes + failures, 0)

    def normaliser(self, y: Array, dispersion: Array, trials: Trials) -> Array:
        return poisson_peak(y) + poisson_peak(trials - y) - poisson_peak(trials)

    def derivatives(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> tuple[Array, Array]:
        success = jax.nn.sigmoid(eta)
        failure = jax.nn.sigmoid(-eta)
        return y * failure - (trials - y) * success, trials * success * failure

    def sample(self, key: PRNGKeyArray, eta: Array, dispersion: Array, trials: Trials) -> Array:
        return jax.random.binomial(key, trials, jax.nn.sigmoid(eta), eta.shape, eta.dtype)

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        from scipy import stats

        return stats.binom.cdf(y, trials, self.mean(eta))


class Poisson(Family):
    """Counts whose variance is their mean."""

    name: ClassVar[str] = "poisson"
    link: ClassVar[str] = "log"
    support: ClassVar[str] = "whole numbers from 0"
    discrete: ClassVar[bool] = True
    temporaries: ClassVar[int] = 8

    def allows(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return _is_count(y)

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> Array:
        return poisson_kernel(y, eta)

    def normaliser(self, y: Array, dispersion: Array, trials: Trials) -> Array:
        return poisson_peak(y)

    def derivatives(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> tuple[Array, Array]:
        mean = jnp.exp(eta)
        return y - mean, mean

    def sample(self, key: PRNGKeyArray, eta: Array, dispersion: Array, trials: Trials) -> Array:
        return draw_poisson(key, jnp.exp(eta))

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        from scipy import stats

        return stats.poisson.cdf(y, np.exp(eta))

    def presence(self, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        return -np.expm1(-np.exp(eta))


class NegativeBinomial(Family):
    """Counts with variance μ + μ² / size. The dispersion is the log of the size."""

    name: ClassVar[str] = "negative_binomial"
    link: ClassVar[str] = "log"
    support: ClassVar[str] = "whole numbers from 0"
    discrete: ClassVar[bool] = True
    dispersion_names: ClassVar[tuple[str, ...]] = ("dispersion",)

    def allows(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return _is_count(y)

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> Array:
        # log((y + size) / (mean + size)) vanishes at the Poisson limit, and leaves the Poisson's kernel.
        size = jnp.exp(dispersion[0])
        shrink = jnp.log1p(y / size) - jax.nn.softplus(eta - dispersion[0])
        return poisson_kernel(y, eta + shrink) - size * excess(shrink)

    def normaliser(self, y: Array, dispersion: Array, trials: Trials) -> Array:
        size = jnp.exp(dispersion[0])
        return poisson_peak(y) + (stirling_error(y + size) - stirling_error(size) - 0.5 * jnp.log1p(y / size))

    def derivatives(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> tuple[Array, Array]:
        mean = jnp.exp(eta)
        size = jnp.exp(dispersion[0])
        share = 1 / (1 + mean / size)
        return (y - mean) * share, mean * share * (1 + y / size) * share

    def sample(self, key: PRNGKeyArray, eta: Array, dispersion: Array, trials: Trials) -> Array:
        rate_key, count_key = jax.random.split(key)
        noise = jax.random.loggamma(rate_key, jnp.exp(dispersion[0]), eta.shape, eta.dtype) - dispersion[0]
        return draw_poisson(count_key, jnp.exp(eta + noise))

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        from scipy import special

        tail = special.betaincc(
            np.maximum(y, 0) + 1, np.exp(dispersion[0]), special.expit(eta - dispersion[0])
        )
        return np.where(y < 0, 0, tail)

    def presence(self, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        return -np.expm1(-np.exp(dispersion[0]) * np.logaddexp(0, eta - dispersion[0]))

    def start(self, mean: Array, variance: Array) -> Array:
        # Far up the size axis the likelihood is flat and convex, so start on the overdispersed side.
        xp = namespace(mean)
        return xp.log(mean**2 / xp.maximum(variance - mean, 0.5 * mean))[None]

    def bounds(self, start: Array, mean: Array) -> tuple[Array, Array]:
        xp = namespace(mean)
        return xp.full_like(start, LEAST_LOG_SHAPE), math.log(POISSON_LIMIT) + xp.log1p(mean)[None]
