"""The weighted moments of a Gaussian mixture's components, and the algebra of their small matrices.

A component's `scales` are the lower Cholesky factor of its covariance, or its standard deviations if that is
diagonal. Points are columns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxem.base.blocks import Blocks
from jaxem.classic.common.centers import Data
from jaxem.classic.common.mixtures import normalise, ratio, reduce_leading

# Loops over at most this many columns are written out, which saves more than it costs to compile.
LONGEST_WRITTEN_OUT = 3
# A pivot within this many roundings of zero is zero.
PIVOT_NOISE = 32


class Moments(NamedTuple):
    """Each component's share of the points, and their mean and covariance (or its diagonal)."""

    counts: Float[Array, " k"]
    means: Float[Array, "k d"]
    spread: Float[Array, "k d *d"]


def cholesky(matrices: Float[Array, "k d d"], floor: Float[Array, " d"]) -> Float[Array, "k d d"]:
    """Lower factors in which no coordinate's variance, given the earlier ones, is below its `floor`.

    It is elementwise, because LAPACK is called once for each matrix, which costs more than the arithmetic.
    """
    rows = jnp.arange(len(floor))
    noise = PIVOT_NOISE * jnp.finfo(matrices.dtype).eps * jnp.diagonal(matrices, axis1=1, axis2=2)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        pivot = rest[:, j, j, None]
        resolved = pivot > noise[:, j, None]
        root = jnp.sqrt(jnp.maximum(jnp.where(resolved, pivot, 0), floor[j]))
        column = jnp.where(rows == j, root, jnp.where((rows > j)[None] & resolved, rest[:, j] / root, 0))
        return rest - column[:, :, None] * column[:, None, :], column

    columns = jax.lax.scan(eliminate, matrices, rows, unroll=len(rows) <= LONGEST_WRITTEN_OUT)[1]
    return columns.transpose(1, 2, 0)


def invert(factors: Float[Array, "k d d"]) -> Float[Array, "k d d"]:
    """The inverses of lower triangular matrices."""
    rows = jnp.arange(factors.shape[1])

    def substitute(rest: Array, j: Array) -> tuple[Array, Array]:
        row = rest[:, j] / factors[:, j, j, None]
        return rest - factors[:, :, j, None] * row[:, None, :], row

    identity = jnp.broadcast_to(jnp.eye(len(rows), dtype=factors.dtype), factors.shape)
    return jax.lax.scan(substitute, identity, rows, unroll=len(rows) <= LONGEST_WRITTEN_OUT)[1].swapaxes(0, 1)


def pivots(scales: Array) -> Float[Array, "k d"]:
    """Each coordinate's standard deviation given the earlier ones."""
    return scales.diagonal(axis1=1, axis2=2) if scales.ndim == 3 else scales


def _expanded(data: Data, blocks: Blocks, offsets: Array, means: Array, whiten: Array) -> tuple[Array, ...]:
    """Log densities are linear in (1, x, xxᵀ), and the moments are sums of the same: one product each.

    All the lanes of a batch share those features.
    """
    d = len(data.points)
    if whiten.ndim == 3:
        precision = jnp.sum(whiten[:, :, :, None] * whiten[:, :, None, :], axis=1)
        linear = jnp.sum(precision * means[:, None, :], axis=2)
        i, j = np.tril_indices(d)
        quadratic = precision[:, i, j] * np.where(i == j, -0.5, -1).astype(means.dtype)[None]
        positions = np.zeros((d, d), int)
        positions[i, j] = positions[j, i] = np.arange(len(i))
    else:
        linear = whiten**2 * means
        quadratic = -(whiten**2) / 2
        i = j = positions = np.arange(d)
    left = np.r_[0 : 1 + d, 1 + i]
    right = np.r_[np.zeros(1 + d, int), 1 + j]
    constant = offsets - jnp.sum(linear * means, axis=1) / 2
    coefficients = jnp.concatenate([constant[:, None], linear, quadratic], axis=1)

    def sums(x: Array, shares: Array) -> tuple[Array, Array]:
        x = jnp.concatenate([jnp.ones_like(x[:1]), x])
        features = x[left] * x[right]
        posterior, loglik = normalise(coefficients @ features)
        return (posterior * shares[None]) @ features.T, jnp.sum(shares * loglik)

    totals, loglik = blocks.sum(sums, data.points, data.weights)
    return totals[:, 0], totals[:, 1 : 1 + d], totals[:, 1 + d + positions], loglik


def _centred(data: Data, blocks: Blocks, offsets: Array, means: Array, whiten: Array) -> tuple[Array, ...]:
    """The same sums, about each component's own mean, so that a narrow one loses no digits."""

    def sums(x: Array, shares: Array) -> tuple[Array, ...]:
        residuals = x[None] - means[:, :, None]
        white = whiten @ residuals if whiten.ndim == 3 else whiten[:, :, None] * residuals
        posterior, loglik = normalise(
            offsets[:, None] - reduce_leading(jnp.add, jnp.sum, white.swapaxes(0, 1) ** 2) / 2
        )
        posterior *= shares[None]
        weighted = residuals * posterior[:, None]
        second = weighted @ residuals.mT if whiten.ndim == 3 else jnp.sum(weighted * residuals, axis=2)
        return posterior.sum(axis=1), weighted.sum(axis=2), second, jnp.sum(shares * loglik)

    return blocks.sum(sums, data.points, data.weights)


def moments(
    data: Data, blocks: Blocks, constants: Array, means: Array, scales: Array, *, expand: bool
) -> tuple[Moments, Float[Array, ""]]:
    """The moments under the posterior, and the log-likelihood. `expand` is faster, and needs spare digits.

    `constants` holds each component's log π_k − (d / 2) log 2π.
    """
    whiten = invert(scales) if scales.ndim == 3 else 1 / scales
    offsets = constants - jnp.log(pivots(scales)).sum(axis=1)
    counts, first, second, loglik = (_expanded if expand else _centred)(data, blocks, offsets, means, whiten)
    origin = jnp.zeros_like(means) if expand else means
    shift = ratio(first, counts[:, None], means - origin)
    if scales.ndim == 3:
        spread = ratio(second, counts[:, None, None], 0) - shift[:, :, None] * shift[:, None, :]
    else:
        spread = ratio(second, counts[:, None], 0) - shift**2
    return Moments(counts, origin + shift, spread), loglik
