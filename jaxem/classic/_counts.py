"""Log probabilities of counts, in a form whose large terms cancel on paper rather than in floating point.

With `y log y − y − log y!` as `saturated(y)`, the Poisson log probability of y at mean m is
`saturated(y) − deviance(y, m)`. A multinomial's is the sum of those over its classes, less `saturated(n)`.
"""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array

# From here on, five terms of Stirling's series are exact to float64 rounding.
STIRLING_FROM = 15


def saturated(counts: Array) -> Array:
    """The Poisson log probability of each count, at a mean equal to it."""
    large = jnp.maximum(counts, STIRLING_FROM)
    series = jnp.polyval(jnp.array([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12], large.dtype), large**-2)
    stirling = -jnp.log(2 * math.pi * large) / 2 - series / large
    return jnp.where(counts < STIRLING_FROM, xlogy(counts, counts) - counts - gammaln(counts + 1), stirling)


def deviance(counts: Array, means: Array) -> Array:
    """`y log(y / m) − (y − m)`. A mean of 0 is taken as tiny, so that the result is always finite."""
    seen = jnp.where(counts > 0, counts, 1)
    excess = jnp.where(counts > 0, means - counts, 0) / seen
    near = excess > -0.5
    far = jnp.log(jnp.maximum(jnp.where(near, 1, means / seen), jnp.finfo(means.dtype).tiny))
    return means - counts - counts * jnp.where(near, jnp.log1p(jnp.where(near, excess, 0)), far)


def multinomial_loglik(counts: Array, probabilities: Array) -> Array:
    """The log probability of one table of counts."""
    total = counts.sum()
    return jnp.sum(saturated(counts) - deviance(counts, total * probabilities)) - saturated(total)
