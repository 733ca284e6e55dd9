"""Trend filtering's design: the inverse of differencing, by cumulative sums.

For order m, coefficient c is the (m + 1)-th difference of the trend over the points c to c + m + 1. Its column
is 0 up to that place and a polynomial of degree m after it. Polynomials are fitted freely, so the mirror image,
which is 0 after that place, does as well. Each column takes the shorter side: the longer is nearly a polynomial
itself, and projecting that out would cancel every digit.

The functions act on the last axis, of NumPy and JAX arrays alike.
"""

import math
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Values: TypeAlias = Any  # a NumPy array or a JAX one


def _sums(values: Values, times: int) -> Values:
    for _ in range(times):
        values = values.cumsum(axis=-1)
    return values


def _join(*parts: Values) -> Values:
    return (np if isinstance(parts[0], np.ndarray) else jnp).concatenate(parts, axis=-1)


def _ends(rows: Values, order: int) -> tuple[Values, Values]:
    """The rows that the left and the right columns cover, each from its end of the series inwards."""
    p = rows.shape[-1] - order - 1
    return rows[..., : p // 2], rows[..., ::-1][..., : p - p // 2]


def integrate(coef: Values, order: int) -> Values:
    """X b: a series whose differences of order `order + 1` are b."""
    half = coef.shape[-1] // 2
    left = (-1) ** (order + 1) * _sums(coef[..., :half][..., ::-1], order + 1)[..., ::-1]
    gap = np.zeros((*coef.shape[:-1], order + 1), coef.dtype)
    return _join(left, gap, _sums(coef[..., half:], order + 1))


def integrate_transposed(rows: Values, order: int) -> Values:
    """Xᵀr."""
    left, right = (_sums(end, order + 1) for end in _ends(rows, order))
    return _join((-1) ** (order + 1) * left, right[..., ::-1])


def column_squares(weights: Values, order: int) -> Values:
    """Each column's weighted sum of squares, from C(d + m, m)² = Σ_k C(m, k)² C(d − k + 2m, 2m)."""

    def squares(end: Values) -> Values:
        sums = _sums(end, 2 * order + 1)
        size = len(end)
        delayed = (_join(sums[:k] * 0, sums)[:size] for k in range(order + 1))
        return sum(math.comb(order, k) ** 2 * part for k, part in enumerate(delayed))

    left, right = map(squares, _ends(weights, order))
    return _join(left, right[::-1])


def polynomials(n: int, order: int) -> Float[np.ndarray, "n order+1"]:
    """A well-conditioned basis for the part of a trend that is not penalised."""
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, n), order)


class Integration(eqx.Module):
    """The design as an operator."""

    order: int = eqx.field(static=True)

    def matvec(self, coef: Float[Array, " p"]) -> Float[Array, " n"]:
        return integrate(coef, self.order)

    def rmatvec(self, rows: Float[Array, " n"]) -> Float[Array, " p"]:
        return integrate_transposed(rows, self.order)

    def column_squares(self, weights: Float[Array, " n"] | None) -> Float[Array, " p"]:
        return column_squares(weights, self.order)
