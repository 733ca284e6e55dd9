"""The pieces of saddle-point densities (Loader 2000), which keep their digits where log Γ terms cancel.

A count of 100,000 has log y! near 1e6, so the textbook Poisson density is wrong by 0.1 in float32. Here every
density is a sum of terms that are small wherever the density is not.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# NumPy on the host, and JAX in a program. A type checker cannot follow which.
if TYPE_CHECKING:
    Either = Any
else:
    Either = Array | np.ndarray

# Each cell's number of trials, or None in a family that has none.
Trials: TypeAlias = Either

LOG_TWO_PI = math.log(2 * math.pi)
# Stirling's series, B_2k / (2k (2k − 1)). From the shift on, seven terms are exact in that dtype.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_SHIFT = {"float32": 3, "float64": 8}
# Below this, nine terms of the exponential series are exact in float64; above it, little cancels.
_SMALL = 0.1
_EXPONENTIAL = tuple(1 / math.factorial(k) for k in range(2, 11))
# 1 / (2k + 1): the series of atanh, which at 1/3 needs 16 terms in float64 and 7 in float32.
_ATANH = tuple(1 / (2 * k + 1) for k in range(16))


def namespace(array: Either) -> Any:
    """NumPy or `jax.numpy`, whichever made the array. The species' fits are written once for both."""
    return array.__array_namespace__()


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def log1p_unit(x: Array) -> Array:
    """log(1 + x) for x in [0, 1], as a polynomial, which a CPU vectorises as it does not a logarithm."""
    s = x / (2 + x)
    return 2 * s * _polynomial(_ATANH if x.dtype == jnp.float64 else _ATANH[:7], s * s)


@jax.custom_jvp
def excess(x: Array) -> Array:
    """exp(x) − 1 − x, to full relative precision near 0."""
    return jnp.where(jnp.abs(x) < _SMALL, x * x * _polynomial(_EXPONENTIAL, x), jnp.exp(x) - 1 - x)


@excess.defjvp
def _excess_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return excess(*primals), jnp.expm1(*primals) * tangents[0]


def _shifted(x: Array) -> tuple[int, Array, Array, Array]:
    """The shift; whether x is below it; x there and 1 elsewhere; and where to take the series."""
    shift = _SHIFT[x.dtype.name]
    small = x < shift
    return shift, small, jnp.where(small, x, 1), jnp.where(small, x + shift, x)


@jax.custom_jvp
def stirling_error(x: Array) -> Array:
    """log Γ(x + 1) − (x + ½) log x + x − ½ log 2π, for x > 0."""
    shift, small, low, high = _shifted(x)
    rising = math.prod((low + i for i in range(2, shift)), start=low + 1)
    # Logs of ratios keep the terms small. A species' sites share this error, so it adds up.
    recurrence = (low + 0.5) * jnp.log(high / low) - shift - jnp.log(rising / high ** (shift - 1))
    return _polynomial(_STIRLING, 1 / (high * high)) / high + jnp.where(small, recurrence, 0)


@stirling_error.defjvp
def _stirling_error_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    shift, small, low, high = _shifted(*primals)
    inverse_square = 1 / (high * high)
    series = -inverse_square * _polynomial([(2 * k + 1) * c for k, c in enumerate(_STIRLING)], inverse_square)
    recurrence = jnp.log(high / low) - 0.5 / high - 0.5 / low - sum(1 / (low + i) for i in range(1, shift))
    return stirling_error(*primals), (series + jnp.where(small, recurrence, 0)) * tangents[0]


def log_positive(y: Array) -> Array:
    """log y, and 0 where y is 0."""
    return jnp.log(jnp.where(y > 0, y, 1))


def poisson_kernel(y: Array, log_mean: Array) -> Array:
    """The Poisson log density less its value at a mean of y."""
    return -jnp.where(y > 0, y * excess(log_mean - log_positive(y)), jnp.exp(log_mean))


def poisson_peak(y: Array) -> Array:
    """The Poisson log density at a mean of y."""
    positive = jnp.where(y > 0, y, 1)
    return -jnp.where(y > 0, 0.5 * (LOG_TWO_PI + jnp.log(positive)) + stirling_error(positive), 0)
