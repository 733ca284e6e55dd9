"""The Tweedie family for powers between 1 and 2: a Poisson number of gamma terms."""

import math
from types import ModuleType
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxem.glm.discrete import draw_poisson
from jaxem.glm.family import Family
from jaxem.glm.special import LOG_TWO_PI, Either, Trials, excess, log_positive, namespace, stirling_error

# The series' terms form a bell. Summing every h-th of them errs by exp(−2π² sd² / h²), so a stride of
# sd / 1.5 is exact in float64, and 40 strides then span at least 6.5 standard deviations either side.
TERMS = 40
STRIDES_PER_SD = 1.5
# A term of this share of a sum is lost in its rounding.
NEGLIGIBLE = 1e-17
# Powers stay between 1.01 and 1.99. Nearer to 1 the density is a row of spikes.
LOGIT_POWER_LIMIT = math.log(99)


def _parameters(dispersion: Array) -> tuple[Array, Array, Array]:
    """log φ, power − 1 and 2 − power."""
    return dispersion[0], jax.nn.sigmoid(dispersion[1]), jax.nn.sigmoid(-dispersion[1])


def _log_rate(log_mean: Array, dispersion: Array) -> Array:
    """The log of the expected number of gamma terms."""
    log_phi, _, below_two = _parameters(dispersion)
    return below_two * log_mean - log_phi - jnp.log(below_two)


def _window(rate: Either, above_one: Either, xp: ModuleType) -> tuple[Either, Either]:
    """The first of the series' terms to sum, and the stride between them."""
    stride = xp.maximum(xp.floor(xp.sqrt(rate * above_one) / STRIDES_PER_SD), 1)
    return xp.maximum(xp.round(rate) - stride * (TERMS // 2 - 1), 1), stride


class Tweedie(Family):
    """Zeros and positive numbers, with variance φ μ^power. The dispersion is log φ and logit(power − 1).

    The density is summed around its largest term (Dunn and Smyth 2005), at a mean of y, so that the series
    does not depend on the linear predictor.
    """

    name: ClassVar[str] = "tweedie"
    link: ClassVar[str] = "log"
    support: ClassVar[str] = "numbers from 0"
    dispersion_names: ClassVar[tuple[str, ...]] = ("dispersion", "power")
    temporaries: ClassVar[int] = 96
    _has_series: ClassVar[bool] = True

    def allows(self, y: np.ndarray, trials: Trials) -> np.ndarray:
        return y >= 0

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> Array:
        _, above_one, below_two = _parameters(dispersion)
        log_y = jnp.where(y > 0, log_positive(y), eta)
        gap = eta - log_y
        deviance = excess(below_two * gap) + below_two / above_one * excess(-above_one * gap)
        return -jnp.exp(_log_rate(log_y, dispersion)) * jnp.where(y > 0, deviance, 1)

    def normaliser(self, y: Array, dispersion: Array, trials: Trials) -> Array:
        _, above_one, below_two = _parameters(dispersion)
        log_y = log_positive(y)
        shape = below_two / above_one
        log_rate = _log_rate(log_y, dispersion)

        def leading(n: Array, log_rate: Array, above_one: Array) -> Array:
            return -n / above_one * excess(log_rate - jnp.log(n))

        fixed_log_rate, fixed_power = jax.lax.stop_gradient((log_rate, above_one))
        rate = jnp.exp(fixed_log_rate)
        first, stride = _window(rate, fixed_power, jnp)
        top = leading(jnp.maximum(jnp.round(rate), 1), fixed_log_rate, fixed_power)

        def add(total: Array, index: Array) -> tuple[Array, None]:
            n = first + index * stride
            term = leading(n, log_rate, above_one) - top - stirling_error(n) - stirling_error(n * shape)
            return total + jnp.exp(term), None

        total, _ = jax.lax.scan(add, jnp.zeros_like(log_rate), jnp.arange(TERMS, dtype=log_rate.dtype))
        return jnp.where(y > 0, top + jnp.log(stride * total) - 0.5 * dispersion[1] - LOG_TWO_PI - log_y, 0)

    def derivatives(self, y: Array, eta: Array, dispersion: Array, trials: Trials) -> tuple[Array, Array]:
        log_phi, above_one, below_two = _parameters(dispersion)
        observed = jnp.where(y > 0, y * jnp.exp(-above_one * eta - log_phi), 0)
        expected = jnp.exp(below_two * eta - log_phi)
        return observed - expected, above_one * observed + below_two * expected

    def sample(self, key: PRNGKeyArray, eta: Array, dispersion: Array, trials: Trials) -> Array:
        count_key, size_key = jax.random.split(key)
        log_rate = _log_rate(eta, dispersion)
        shape = jnp.exp(-dispersion[1])
        count = draw_poisson(count_key, jnp.exp(log_rate))
        size = jax.random.loggamma(size_key, jnp.maximum(count, 1) * shape, dtype=eta.dtype)
        return jnp.where(count > 0, jnp.exp(size + eta - log_rate + dispersion[1]), 0)

    def cdf(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        from scipy import special

        above_one = special.expit(dispersion[1])
        shape = np.exp(-dispersion[1])
        rate = np.exp((1 - above_one) * eta - dispersion[0]) / (1 - above_one)
        scaled = y * rate * shape * np.exp(-eta)
        # The stride must resolve the gamma's step in n as well as the Poisson's bell; the span covers the
        # bell.
        first, stride = _window(rate, above_one, np)
        reach = TERMS // 2 * stride * (np.ceil(1 / np.sqrt(above_one)) - 1)
        first = np.maximum(first - reach, 1)
        total = np.exp(-rate) + np.zeros_like(scaled)
        for index in range(int(np.max(TERMS + 2 * reach / stride))):
            n = first + index * stride
            weight = stride * np.exp(special.xlogy(n, rate) - rate - special.gammaln(n + 1))
            # The incomplete gamma is slow, and most terms are 0 or too small to change the total.
            counts = (scaled != 0) & ~(weight < NEGLIGIBLE * total)
            share = np.zeros_like(total)
            share[counts] = special.gammainc(np.broadcast_to(n * shape, counts.shape)[counts], scaled[counts])
            total += weight * share
        return np.minimum(total, 1)

    def below(self, y: np.ndarray, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        return np.where(y > 0, self.cdf(y, eta, dispersion, trials), 0)

    def presence(self, eta: np.ndarray, dispersion: np.ndarray, trials: Trials) -> np.ndarray:
        below_two = 1 / (1 + np.exp(dispersion[1]))
        return -np.expm1(-np.exp(below_two * eta - dispersion[0]) / below_two)

    def start(self, mean: Array, variance: Array) -> Array:
        xp = namespace(mean)
        return xp.stack([xp.log(variance) - 1.5 * xp.log(mean), xp.zeros_like(mean)])

    def bounds(self, start: Array, mean: Array) -> tuple[Array, Array]:
        xp = namespace(mean)
        # φ is in the units of the response to the power 2 − p, so its range widens with them.
        width = 0.5 * xp.abs(xp.log(mean)) - math.log(np.finfo(start.dtype).eps)
        reach = xp.stack([width, xp.full_like(width, LOGIT_POWER_LIMIT)])
        return start - reach, start + reach

    def natural(self, dispersion: np.ndarray) -> np.ndarray:
        return np.stack([np.exp(dispersion[0]), 1 + 1 / (1 + np.exp(-dispersion[1]))])
