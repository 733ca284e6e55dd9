"""Families for measurements: real, positive, or between 0 and 1."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxem.glm.family import Family
from jaxem.glm.special import LOG_TWO_PI, Trials, excess, namespace, stirling_error


class Gaussian(Family):
    """Real numbers. The dispersion is the log of the standard deviation."""

    name: ClassVar[str] = "gaussian"
    link: ClassVar[str] = "identity"
    support: ClassVar[str] = "finite numbers"
    dispersion_names: ClassVar[tuple[str, ...]] = ("dispersion",)
    temporaries: ClassVar[int] = 8

    def allows(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return np.isfinite(y)

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> Array:
        return -0.5 * jnp.square((y - eta) * jnp.exp(-dispersion[0]))

    def normaliser(self, y: Array, dispersion: Array, trials: Trials) -> Array:
        return jnp.zeros_like(y) - dispersion[0] - 0.5 * LOG_TWO_PI

    def sample(self, key: PRNGKeyArray, eta: Array, dispersion: Array, trials: Trials) -> Array:
        return eta + jnp.exp(dispersion[0]) * jax.random.normal(key, eta.shape, eta.dtype)

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        from scipy import special

        return special.ndtr((y - eta) * np.exp(-dispersion[0]))

    def start(self, mean: Array, variance: Array) -> Array:
        return 0.5 * namespace(mean).log(variance)[None]

    def bounds(self, start: Array, mean: Array) -> tuple[Array, Array]:
        return start + 0.5 * math.log(jnp.finfo(start.dtype).eps), start + math.inf

    def unit(self, dispersion: Array) -> Array:
        return namespace(dispersion).exp(dispersion[0])


class Gamma(Family):
    """Positive numbers with variance μ² / shape. The dispersion is the log of the shape."""

    name: ClassVar[str] = "gamma"
    link: ClassVar[str] = "log"
    support: ClassVar[str] = 'numbers above 0 (for data with zeros there is "tweedie")'
    dispersion_names: ClassVar[tuple[str, ...]] = ("dispersion",)
    limits: ClassVar[tuple[float | None, float | None]] = (0.0, None)

    def allows(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return y > 0

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> Array:
        return -jnp.exp(dispersion[0]) * excess(jnp.log(y) - eta)

    def normaliser(self, y: Array, dispersion: Array, trials: Trials) -> Array:
        return 0.5 * (dispersion[0] - LOG_TWO_PI) - stirling_error(jnp.exp(dispersion[0])) - jnp.log(y)

    def derivatives(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> tuple[Array, Array]:
        shape = jnp.exp(dispersion[0])
        ratio = jnp.exp(jnp.log(y) - eta)
        return shape * (ratio - 1), shape * ratio

    def sample(self, key: PRNGKeyArray, eta: Array, dispersion: Array, trials: Trials) -> Array:
        noise = jax.random.loggamma(key, jnp.exp(dispersion[0]), eta.shape, eta.dtype) - dispersion[0]
        return self.inside(jnp.exp(eta + noise))

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        from scipy import special

        return special.gammainc(np.exp(dispersion[0]), y * np.exp(dispersion[0] - eta))

    def start(self, mean: Array, variance: Array) -> Array:
        xp = namespace(mean)
        return (2 * xp.log(mean) - xp.log(variance))[None]


class Beta(Family):
    """Proportions with variance μ (1 − μ) / (1 + precision). The dispersion is the log of the precision."""

    name: ClassVar[str] = "beta"
    link: ClassVar[str] = "logit"
    support: ClassVar[str] = "numbers strictly between 0 and 1"
    dispersion_names: ClassVar[tuple[str, ...]] = ("dispersion",)
    limits: ClassVar[tuple[float | None, float | None]] = (0.0, 1.0)
    temporaries: ClassVar[int] = 48

    def allows(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return (y > 0) & (y < 1)

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> Array:
        def side(log_y: Array, log_mean: Array) -> Array:
            shape = jnp.exp(dispersion[0] + log_mean)
            return 0.5 * log_mean - stirling_error(shape) - shape * excess(log_y - log_mean)

        return side(jnp.log(y), jax.nn.log_sigmoid(eta)) + side(jnp.log1p(-y), jax.nn.log_sigmoid(-eta))

    def normaliser(self, y: Array, dispersion: Array, trials: Trials) -> Array:
        peak = 0.5 * (dispersion[0] - LOG_TWO_PI) + stirling_error(jnp.exp(dispersion[0]))
        return peak - jnp.log(y) - jnp.log1p(-y)

    def sample(self, key: PRNGKeyArray, eta: Array, dispersion: Array, trials: Trials) -> Array:
        shapes = jnp.exp(dispersion[0])[None] * jax.nn.sigmoid(jnp.stack([eta, -eta]))
        first, second = jax.random.loggamma(key, shapes, dtype=eta.dtype)
        return self.inside(jax.nn.sigmoid(first - second))

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        from scipy import special

        precision = np.exp(dispersion[0])
        return special.betainc(precision * self.mean(eta), precision * self.mean(-eta), y)

    def start(self, mean: Array, variance: Array) -> Array:
        return namespace(mean).log(mean * (1 - mean) / variance)[None]
