"""The ordered beta family (Kubinec 2023), for cover from 0 to 1 with both ends included."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid
from jaxtyping import Array, PRNGKeyArray

from jaxem.glm.continuous import Beta
from jaxem.glm.family import Family
from jaxem.glm.special import Either, Trials, namespace

# A species that is never 0, or never 1, has its cutpoint here: no survey could tell it from infinity.
FARTHEST_CUT = 20.0
# The upper cutpoint starts this far above the responses, where about one in fifty is 1.
FIRST_REACH = 4.0
_BETA = Beta()


def _cuts(dispersion: Either) -> tuple[Either, Either]:
    """The cutpoints. They are in order for any dispersion, and each can run off without the other."""
    return dispersion[1], namespace(dispersion).logaddexp(dispersion[1], dispersion[2])


class OrderedBeta(Family):
    """Proportions that may be exactly 0 or 1.

    With cutpoints c₀ < c₁, P(Y > 0) = expit(η − c₀) and P(Y = 1) = expit(η − c₁). Between them Y has a beta
    distribution with mean expit(η). The dispersion is the log of its precision, c₀, and log(exp c₁ − exp c₀).
    """

    name: ClassVar[str] = "ordered_beta"
    link: ClassVar[str] = "logit"
    support: ClassVar[str] = "numbers from 0 to 1"
    dispersion_names: ClassVar[tuple[str, ...]] = ("dispersion", "lower_cutpoint", "upper_cutpoint")
    temporaries: ClassVar[int] = 96

    def allows(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return (y >= 0) & (y <= 1)

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> Array:
        lower, upper = _cuts(dispersion)
        between = (y > 0) & (y < 1)
        beta = _BETA.kernel(jnp.where(between, y, 0.5), jnp.where(between, eta, 0), dispersion, None)
        first = log_sigmoid(jnp.where(y < 1, jnp.where(y > 0, eta - lower, lower - eta), eta - upper))
        return first + jnp.where(between, log_sigmoid(upper - eta) + beta, 0)

    def normaliser(self, y: Array, dispersion: Array, trials: Trials) -> Array:
        between = (y > 0) & (y < 1)
        beta = _BETA.normaliser(jnp.where(between, y, 0.5), dispersion, None)
        return jnp.where(between, log_sigmoid(dispersion[2] - dispersion[1]) + beta, 0)

    def sample(self, key: PRNGKeyArray, eta: Array, dispersion: Array, trials: Trials) -> Array:
        lower, upper = _cuts(dispersion)
        first, second = jax.random.split(key)
        latent = eta + jax.random.logistic(first, eta.shape, eta.dtype)
        between = _BETA.sample(second, eta, dispersion, None)
        return jnp.where(latent < lower, 0, jnp.where(latent > upper, 1, between))

    def _chances(self, eta: np.ndarray, dispersion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P(Y > 0) and P(Y = 1)."""
        lower, upper = _cuts(dispersion)
        return self.mean(eta - lower), self.mean(eta - upper)

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        present, full = self._chances(eta, dispersion)
        return np.where(y < 1, 1 - present + (present - full) * _BETA.cdf(y, eta, dispersion, None), 1)

    def below(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        inside = np.where(y < 1, self.cdf(y, eta, dispersion, trials), 1 - self._chances(eta, dispersion)[1])
        return np.where(y > 0, inside, 0)

    def presence(self, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        return self.mean(eta - dispersion[1])

    def expected(self, eta: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        present, full = self._chances(eta, dispersion)
        return full + (present - full) * self.mean(eta)

    def start(self, mean: Array, variance: Array) -> Array:
        # As if the species had one cover wherever it is present.
        xp = namespace(mean)
        square = variance + mean**2
        cover, share = (self.predictor(xp.minimum(part, 0.9)) for part in (square / mean, mean**2 / square))
        upper = xp.maximum(cover, cover - share) + FIRST_REACH
        return xp.stack([xp.log(mean * (1 - mean) / variance), cover - share, upper])

    def bounds(self, start: Array, mean: Array) -> tuple[Array, Array]:
        xp = namespace(start)
        least, most = super().bounds(start[:1], mean)
        farthest = xp.full_like(start[1:], FARTHEST_CUT)
        return xp.concatenate([least, -farthest]), xp.concatenate([most, farthest])

    def natural(self, dispersion: np.ndarray) -> np.ndarray:
        return np.stack([np.exp(dispersion[0]), *_cuts(dispersion)])
