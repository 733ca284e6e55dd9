"""The normal tail as one polynomial. JAX's `ndtr` evaluates four for every value, and picks one."""

import functools
import math

import jax.numpy as jnp
from jaxtyping import Array
from numpy.polynomial import chebyshev

# With s = 1 / (x + PIVOT), the tail is s exp(−x²/2) times a function of s that is smooth all the way to x = ∞.
PIVOT = 5.0
# By the size of a float, the degree that is exact to a few roundings.
DEGREE = {4: 10, 8: 20}


def _scaled_tail(x: float) -> float:
    """P(Z > x) exp(x²/2). SciPy has it, but takes a fifth of a second to import."""
    if x < 2:
        return math.erfc(x / math.sqrt(2)) * math.exp(x * x / 2) / 2
    fraction = functools.reduce(lambda rest, k: x + k / rest, range(200, 0, -1), x)  # Laplace's
    return 1 / (fraction * math.sqrt(2 * math.pi))


@functools.cache
def _coefficients(degree: int) -> list[float]:
    nodes = chebyshev.chebpts1(10 * degree)  # more than are needed, to average out the values' roundings
    smooth = [shifted * _scaled_tail(shifted - PIVOT) for shifted in (2 * PIVOT / (1 - nodes)).tolist()]
    return chebyshev.cheb2poly(chebyshev.chebfit(nodes, smooth, degree)).tolist()


def normal_tail(x: Array) -> Array:
    """P(Z > x), for x ≥ 0."""
    s = 1 / (x + PIVOT)
    t = 1 - 2 * PIVOT * s
    smooth = jnp.zeros_like(x)
    for coefficient in reversed(_coefficients(DEGREE[x.dtype.itemsize])):
        smooth = smooth * t + coefficient
    return smooth * s * jnp.exp(-0.5 * x * x)
