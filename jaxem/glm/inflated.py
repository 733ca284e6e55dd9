"""Counts with extra zeros (Lambert 1992)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid
from jaxtyping import Array, PRNGKeyArray

from jaxem.glm.discrete import NegativeBinomial, Poisson
from jaxem.glm.family import Family
from jaxem.glm.special import Trials, namespace

# The limits of the extra zeros' log odds. No survey could tell the first from none.
LOG_ODDS = (-15.0, 10.0)
# Those odds start here. Far below, the likelihood is flat and convex.
FIRST_ODDS = 0.5


class _ZeroInflated(Family):
    """With some probability a count is 0, and otherwise it comes from the family `counts`, with mean exp(η).

    The dispersion is that of `counts`, and then the log odds of an extra zero.
    """

    link: ClassVar[str] = "log"
    support: ClassVar[str] = "whole numbers from 0"
    discrete: ClassVar[bool] = True
    temporaries: ClassVar[int] = 48
    counts: ClassVar[Family]

    def allows(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return self.counts.allows(y, trials)

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> Array:
        # At 0 this is the whole log probability.
        counted = self.counts.kernel(y, eta, dispersion[:-1], trials)
        return jnp.where(y > 0, counted, jnp.logaddexp(dispersion[-1], counted))

    def normaliser(self, y: Array, dispersion: Array, trials: Trials) -> Array:
        return self.counts.normaliser(y, dispersion[:-1], trials) + log_sigmoid(-dispersion[-1])

    def derivatives(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> tuple[Array, Array]:
        cells = y, eta, dispersion[:-1], trials
        score, curvature = self.counts.derivatives(*cells)
        is_counted = jnp.where(y > 0, 1, jax.nn.sigmoid(self.counts.kernel(*cells) - dispersion[-1]))
        return is_counted * score, is_counted * curvature - is_counted * score * (1 - is_counted) * score

    def sample(self, key: PRNGKeyArray, eta: Array, dispersion: Array, trials: Trials) -> Array:
        zero_key, count_key = jax.random.split(key)
        is_extra = jax.random.logistic(zero_key, eta.shape, eta.dtype) < dispersion[-1]
        return jnp.where(is_extra, 0, self.counts.sample(count_key, eta, dispersion[:-1], trials))

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        above = _kept(dispersion) * (1 - self.counts.cdf(y, eta, dispersion[:-1], trials))
        return np.where(y < 0, 0, 1 - above)

    def presence(self, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        return _kept(dispersion) * self.counts.presence(eta, dispersion[:-1], trials)

    def expected(self, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return _kept(dispersion) * np.exp(eta)

    def start(self, mean: Array, variance: Array) -> Array:
        xp = namespace(mean)
        return xp.concatenate(
            [self.counts.start(mean, variance), xp.full_like(mean[None], np.log(FIRST_ODDS))]
        )

    def bounds(self, start: Array, mean: Array) -> tuple[Array, Array]:
        xp = namespace(start)
        lower, upper = (
            xp.concatenate([limit, xp.full_like(start[-1:], log_odds)])
            for limit, log_odds in zip(self.counts.bounds(start[:-1], mean), LOG_ODDS, strict=True)
        )
        return lower, upper

    def natural(self, dispersion: np.ndarray) -> np.ndarray:
        return np.concatenate([np.exp(dispersion[:-1]), _kept(-dispersion)[None]])


def _kept(dispersion: np.ndarray) -> np.ndarray:
    """The probability that a count is no extra zero."""
    return np.exp(-np.logaddexp(0, dispersion[-1]))


class ZeroInflatedPoisson(_ZeroInflated):
    """Poisson counts with extra zeros."""

    name: ClassVar[str] = "zero_inflated_poisson"
    dispersion_names: ClassVar[tuple[str, ...]] = ("zero_inflation",)
    counts: ClassVar[Family] = Poisson()


class ZeroInflatedNegativeBinomial(_ZeroInflated):
    """Negative binomial counts with extra zeros."""

    name: ClassVar[str] = "zero_inflated_negative_binomial"
    dispersion_names: ClassVar[tuple[str, ...]] = ("dispersion", "zero_inflation")
    counts: ClassVar[Family] = NegativeBinomial()
