"""The posterior of normal means under a mixture of zero-mean normals.

Every function is pure and takes the same four arrays, for the model

    estimates_j ~ N(b_j, variances_j),    b_j ~ Σ_k mixing_k N(0, grid_k).

A grid variance of 0 is a point mass at zero. An estimate whose variance is 0 stands as it is. One whose
variance is infinite, or NaN, carries no information and gets the prior, whatever its value. Tables have the
estimates along their last axis, which is long enough for vector instructions.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxem.ash.tail import normal_tail
from jaxem.base.roots import find_roots

_LOG_2PI = math.log(2 * math.pi)
# A root is found once the step is this many roundings of its scale: the normal CDF is no more exact.
_ROOT_ROUNDINGS = 16


class Components(NamedTuple):
    """Each effect's posterior, a mixture of K normals, and its estimate's log marginal likelihood."""

    responsibilities: Float[Array, "K J"]
    means: Float[Array, "K J"]
    variances: Float[Array, "K J"]
    log_marginal: Float[Array, " J"]


class Summary(NamedTuple):
    """Each effect's posterior mean and sd, local false sign rate and local false discovery rate."""

    mean: Float[Array, " J"]
    sd: Float[Array, " J"]
    lfsr: Float[Array, " J"]
    lfdr: Float[Array, " J"]


def _densities(
    estimates: Float[Array, " J"], variances: Float[Array, " J"], grid: Float[Array, " K"]
) -> tuple[Float[Array, "K J"], Float[Array, "K J"]]:
    """N(estimates_j; 0, grid_k + variances_j) as an exponent and a factor; 1 for an estimate without information.

    Where the two variances are both 0 there is no density: an estimate of exactly 0 then comes from the
    point mass with probability 1, and any other estimate from the other components.
    """
    informative = jnp.isfinite(variances)[None]
    estimate = estimates[None]
    total = variances[None] + grid[:, None]
    spread = total > 0
    total = jnp.where(informative & spread, total, 1)
    # Finite, so that a column stays defined when the prior has no weight on any possible component.
    impossible = jnp.finfo(total.dtype).min / 2
    exactly_null = (estimate == 0) & (variances[None] + grid.min() <= 0)
    exponent = -0.5 * (_LOG_2PI + jnp.where(informative, estimate, 0) ** 2 / total)
    exponent = jnp.where(exactly_null == spread, impossible, jnp.where(spread, exponent, 0))
    return jnp.where(informative, exponent, 0), jnp.sqrt(1 / total)


def components(
    estimates: Float[Array, " J"],
    variances: Float[Array, " J"],
    mixing: Float[Array, " K"],
    grid: Float[Array, " K"],
) -> Components:
    """Return the weight, mean and variance of each posterior component (Bayes' rule and conjugacy)."""
    exponent, factor = _densities(estimates, variances, grid)
    exponent += jnp.log(mixing)[:, None]
    peak = jax.lax.stop_gradient(exponent.max(axis=0))
    joint = jnp.exp(exponent - peak[None]) * factor
    marginal = joint.sum(axis=0)

    informative = jnp.isfinite(variances)[None]
    grid = grid[:, None]
    noise = jnp.where(informative, variances[None], 1)
    kept = jnp.where(noise > 0, grid / jnp.where(noise > 0, grid + noise, 1), 1)
    return Components(
        responsibilities=joint / marginal[None],
        means=kept * jnp.where(informative, estimates[None], 0),
        variances=jnp.where(informative, kept * noise, grid),
        log_marginal=peak + jnp.log(marginal),
    )


def summarise(
    estimates: Float[Array, " J"],
    variances: Float[Array, " J"],
    mixing: Float[Array, " K"],
    grid: Float[Array, " K"],
) -> Summary:
    """Return the posterior mean and sd, lfsr = min(P(b ≥ 0), P(b ≤ 0)) and lfdr = P(b = 0)."""
    weights, means, spreads, _ = components(estimates, variances, mixing, grid)
    point = spreads == 0
    mean = jnp.where(variances == 0, estimates, (weights * means).sum(axis=0))
    variance = (weights * (spreads + (means - mean[None]) ** 2)).sum(axis=0)
    null = (point & (means == 0)).astype(means.dtype)
    # Every component's mean has the estimate's sign, so the less likely sign is the same for all.
    # XLA makes a division by a root an rsqrt, which it does not vectorise in float64 on most processors.
    scores = jnp.abs(means) * jnp.sqrt(1 / jnp.where(point, 1, spreads))
    wrong_sign = jnp.where(point, null, normal_tail(scores))
    return Summary(
        mean=mean,
        sd=jnp.sqrt(variance),
        lfsr=jnp.minimum((weights * wrong_sign).sum(axis=0), 1),
        lfdr=jnp.minimum((weights * null).sum(axis=0) / weights.sum(axis=0), 1),  # exactly 1 where certain
    )


def quantile(
    estimates: Float[Array, " J"],
    variances: Float[Array, " J"],
    mixing: Float[Array, " K"],
    grid: Float[Array, " K"],
    probability: Float[ArrayLike, ""],
) -> Float[Array, " J"]:
    """Return each posterior's quantile at a probability in (0, 1): exactly 0 inside the point mass."""
    weights, means, spreads, _ = components(estimates, variances, mixing, grid)
    smooth = spreads > 0
    sds = jnp.sqrt(jnp.where(smooth, spreads, 1))
    weights = jnp.where(smooth, weights, 0)
    probability = jnp.asarray(probability, weights.dtype)

    negative = probability < (weights * ndtr(-means / sds)).sum(axis=0)
    positive = 1 - probability < (weights * ndtr(means / sds)).sum(axis=0)
    # A positive quantile is a negative one of the mirror image. Below zero the point mass plays no part.
    sign = jnp.where(negative, 1, -1).astype(weights.dtype)
    tail = jnp.where(negative, probability, 1 - probability)
    means = sign[None] * means
    wanted = negative | positive
    # It lies between the components' own quantiles.
    total = jnp.where(wanted, weights.sum(axis=0), 1)
    own = means + sds * ndtri(jnp.where(wanted, tail / total, 0.5))[None]
    low = jnp.where(weights > 0, own, 0).min(axis=0)
    high = jnp.minimum(jnp.where(weights > 0, own, low[None]).max(axis=0), 0)
    scale = (weights * (jnp.abs(means) + sds)).sum(axis=0) / total
    resolution = _ROOT_ROUNDINGS * jnp.finfo(scale.dtype).eps * scale

    def excess(x: Array) -> tuple[Array, Array]:
        score = (x[None] - means) / sds
        density = (weights * jnp.exp(-0.5 * (score**2 + _LOG_2PI)) / sds).sum(axis=0)
        return (weights * ndtr(score)).sum(axis=0) - tail, density

    root = find_roots(excess, (weights * own).sum(axis=0) / total, low, high, wanted, resolution)
    return jnp.where(variances == 0, estimates, jnp.where(wanted, sign * root, 0))


def sample(
    estimates: Float[Array, " J"],
    variances: Float[Array, " J"],
    mixing: Float[Array, " K"],
    grid: Float[Array, " K"],
    key: PRNGKeyArray,
    n_draws: int,
) -> Float[Array, "n_draws J"]:
    """Draw from each effect's posterior, independently. `n_draws` is static under `jit`."""
    weights, means, spreads, _ = components(estimates, variances, mixing, grid)
    cumulative = jnp.cumsum(weights, axis=0)

    def draw(key: PRNGKeyArray) -> Float[Array, " J"]:
        component_key, noise_key = jax.random.split(key)
        uniform = jax.random.uniform(component_key, (1, len(estimates)), weights.dtype)
        chosen = (cumulative[:-1] <= uniform * cumulative[-1:]).sum(axis=0, keepdims=True)
        mean, spread = (jnp.take_along_axis(part, chosen, axis=0)[0] for part in (means, spreads))
        return mean + jnp.sqrt(spread) * jax.random.normal(noise_key, mean.shape, mean.dtype)

    # One draw at a time: all at once would hold an (n_draws, K, J) array.
    return jax.lax.map(draw, jax.random.split(key, n_draws))
