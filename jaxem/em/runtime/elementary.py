"""Elementary functions for CPU kernels, exact to rounding, in about half the instructions of XLA's own."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# By the size of a float. Less half the bits of x, these are the bits of 1 / √x to within 4%.
_ROOT_GUESS = {4: 0x5F375A86, 8: 0x5FE6EB50C7B537A9}
# By the size of a float, the degree of Padé's approximation of exp that is exact within ± log(2) / 2.
_PADE_DEGREE = {4: 3, 8: 6}
# log(2) in two parts. The first has so few digits that its multiples are exact.
_LOG_2 = 355 / 512, -2.1219444005469058e-4


def _bits(x: Array) -> Array:
    return jax.lax.bitcast_convert_type(x, np.dtype(f"uint{8 * x.dtype.itemsize}"))


def _polynomial(coefficients: list[float], x: Array) -> Array | float:
    return (
        coefficients[0] if len(coefficients) == 1 else coefficients[0] + x * _polynomial(coefficients[1:], x)
    )


def inverse_root(x: Array) -> Array:
    """1 / √x, for a finite x above 0. Each step adds three terms of the series of (1 − error)^(−1/2)."""
    bits = _bits(x)
    whole = bits.dtype.type
    root = jax.lax.bitcast_convert_type(whole(_ROOT_GUESS[x.dtype.itemsize]) - (bits >> whole(1)), x.dtype)
    for _ in range(2):
        error = 1 - x * root * root
        root += root * error * _polynomial([1 / 2, 3 / 8, 5 / 16], error)
    return root


def times_exp(factor: Array, x: Array) -> Array:
    """factor · exp(x), for an x that cannot overflow. What would underflow is the smallest normal number.

    It ends in a division, which XLA computes once. Cheaper steps it would repeat for each use of the result.
    """
    info = jnp.finfo(x.dtype)
    degree = _PADE_DEGREE[x.dtype.itemsize]
    lowest = math.log(info.tiny)
    x = jnp.where(x < lowest, lowest, x)
    twos = jax.lax.round(x * (1 / math.log(2)), jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - twos * _LOG_2[0] - twos * _LOG_2[1]
    # This sum leaves the biased exponent in the lowest bits.
    biased = _bits(twos + (2.0**info.nmant + 1 - info.minexp))
    power = jax.lax.bitcast_convert_type(biased << biased.dtype.type(info.nmant), x.dtype)
    terms = [math.comb(degree, k) / math.perm(2 * degree, k) for k in range(degree + 1)]
    even, odd = (_polynomial(part, rest * rest) for part in (terms[::2], terms[1::2]))
    return factor * power * (even + rest * odd) / (even - rest * odd)
