"""Log probabilities of counts, in a form whose large terms cancel on paper rather than in floating point.

With `y log y − y − log y!` as `saturated(y)`, the Poisson log probability of y at mean m is
`saturated(y) − deviance(y, m)`. A multinomial's is the sum of those over its classes, less `saturated(n)`.
"""

import functools
import math

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array

# From here on, five terms of Stirling's series are exact to float64 rounding.
STIRLING_FROM = 15
# Below this, so are the terms of atanh's series up to the power 17.
SERIES_BELOW = 0.1


def saturated(counts: Array) -> Array:
    """The Poisson log probability of each count, at a mean equal to it."""
    large = jnp.where(counts < STIRLING_FROM, STIRLING_FROM, counts)  # `maximum` halves a derivative at a tie
    series = jnp.polyval(jnp.array([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12], large.dtype), large**-2)
    stirling = -jnp.log(2 * math.pi * large) / 2 - series / large
    # At a count of 0, this and `deviance` both leave log y out, so that their difference has the right derivative.
    exact = counts * jnp.log(jnp.where(counts > 0, counts, 1)) - counts - gammaln(counts + 1)
    return jnp.where(counts < STIRLING_FROM, exact, stirling)


def deviance(counts: Array, means: Array) -> Array:
    """`y log(y / m) − (y − m)`. A mean of 0 is taken as tiny, so that the result is always finite."""
    seen = counts > 0
    excess = means - counts
    # log(m / y) is 2 atanh(v). Near v = 0 the first term of its series cancels on paper.
    v = excess / jnp.where(seen, means + counts, 1)
    near = seen & (jnp.abs(v) < SERIES_BELOW)
    v = jnp.where(near, v, 0)
    series = functools.reduce(lambda total, odd: (total + 2 / odd) * v * v, range(17, 1, -2), 0.0)
    quotient = jnp.where(near, 1, means / jnp.where(seen, counts, 1))
    direct = excess - counts * jnp.log(jnp.maximum(quotient, jnp.finfo(means.dtype).tiny))
    return jnp.where(near, v * (excess - counts * series), direct)


def multinomial_loglik(counts: Array, probabilities: Array) -> Array:
    """The log probability of one table of counts."""
    total = counts.sum()
    return jnp.sum(saturated(counts) - deviance(counts, total * probabilities)) - saturated(total)
