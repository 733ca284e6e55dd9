"""The shrinkage function S of the prior, its inverse, and the penalty that it implies.

Internally a column has unit length and the noise unit variance. A score t then has the marginal distribution
Σ_k π_k N(0, 1 + w s_k), and component k loses the share 1 / (1 + w s_k) of it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float

from jaxem.base.numerics import full_precision
from jaxem.base.roots import find_roots
from jaxem.mrash import model
from jaxem.mrash.designs.rule import PLAIN
from jaxem.mrash.prior import occupied


class Shrunk(NamedTuple):
    """Each column's posterior, given its score t."""

    mean: Float[Array, " p"]  # S(t)
    loss: Float[Array, " p"]  # t − S(t)
    slope: Float[Array, " p"]  # S'(t), which is also the posterior variance
    log_marginal: Float[Array, " p"]  # the log density of t, plus ½ log 2π
    ratios: Float[Array, "K p"]  # each component's density over the mixture's
    lost: Float[Array, "K p"]  # the share of t that each component loses


def shrink(
    scores: Float[Array, " p"], w: Float[Array, " p"], mixing: Float[Array, " K"], grid: Float[Array, " K"]
) -> Shrunk:
    """The posterior of each score."""
    return _shrink(scores, mixing, occupied(grid, mixing)[:, None] * w[None])


@full_precision
def _posterior(scores: Float[Array, " p"], mixing: Float[Array, " K"], spread: Float[Array, "K p"]) -> Shrunk:
    lost = 1 / (1 + spread)
    q = model.Posterior.of(scores, jnp.sqrt(lost), mixing, 1, PLAIN)
    # Both shares are summed, since either can be too small to find by subtraction from 1.
    mean_kept = q.expect(spread * lost)
    mean_lost = q.expect(lost)
    return Shrunk(
        mean=scores * mean_kept,
        loss=scores * mean_lost,
        slope=mean_kept + scores**2 * q.expect((lost - mean_lost[None]) ** 2),
        log_marginal=model.log_marginal(q.marginal, scores, lost[-1], 1),
        ratios=q.likelihoods * (1 / q.marginal)[None],
        lost=lost,
    )


_shrink = jax.custom_jvp(_posterior)


@functools.partial(_shrink.defjvp, symbolic_zeros=True)
@full_precision
def _shrink_jvp(primals: tuple, tangents: tuple) -> tuple[Shrunk, Shrunk]:
    """The ELBO's part in closed form. Automatic differentiation makes a dozen more passes over the K × p tables."""
    scores, mixing, _ = primals
    dense = tuple(
        jnp.zeros_like(primal) if isinstance(tangent, SymbolicZero) else tangent
        for primal, tangent in zip(primals, tangents, strict=True)
    )
    d_scores, d_mixing, d_spread = dense
    at, d_all = jax.jvp(_posterior, primals, dense)  # what the ELBO's gradient does not use is compiled away
    # How far each component's loss lies above the posterior's: what a rise in its weight adds.
    excess = at.ratios * (scores[None] * at.lost - at.loss[None])
    d_log = d_mixing @ at.ratios
    d_loss = d_mixing @ excess
    if not isinstance(tangents[2], SymbolicZero):
        widening = at.lost * (scores[None] ** 2 * at.lost - 1) / 2
        d_log += mixing @ (at.ratios * widening * d_spread)
        d_loss += mixing @ ((excess * widening - scores[None] * at.ratios * at.lost**2) * d_spread)
    return at, d_all._replace(
        mean=at.slope * d_scores - d_loss,
        loss=(1 - at.slope) * d_scores + d_loss,
        log_marginal=d_log - at.loss * d_scores,
    )


@jax.custom_jvp
def invert(
    means: Float[Array, " p"],
    w: Float[Array, " p"],
    mixing: Float[Array, " K"],
    grid: Float[Array, " K"],
    guess: Float[Array, " p"] | None = None,
) -> Float[Array, " p"]:
    """The scores that `shrink` takes to these means, or 0 where the prior allows none.

    S is odd and increasing, and log S(t) is linear in log t at both ends, so Newton's method runs on logs.
    """
    widest = occupied(grid, mixing)[-1] * w
    info = jnp.finfo(means.dtype)
    wanted = (jnp.abs(means) > info.tiny**0.5) & (widest > 0)
    target = jnp.log(jnp.where(wanted, jnp.abs(means), 1))
    # The share of t that is kept grows with |t|, from its value at 0 to the widest component's.
    low = target + jnp.log1p(1 / jnp.where(wanted, widest, 1))
    high = target - jnp.log(jnp.maximum(shrink(jnp.zeros_like(means), w, mixing, grid).slope, info.tiny))
    high = jnp.clip(high, low, jnp.log(info.max) / 2 - 1)

    def excess(at: Array) -> tuple[Array, Array]:
        shrunk = shrink(jnp.exp(at), w, mixing, grid)
        return jnp.log(shrunk.mean) - target, jnp.exp(at) * shrunk.slope / shrunk.mean

    start = low if guess is None else jnp.log(jnp.abs(guess))
    # Convergence is quadratic, so a step this short leaves only rounding.
    short = jnp.asarray(info.eps**0.6, low.dtype)
    root = find_roots(excess, start, low, high, wanted, short)
    return jnp.where(wanted, jnp.sign(means) * jnp.exp(root), 0)


@invert.defjvp
def _invert_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """From S(t) = mean."""
    scores = invert(*primals)
    at, d_at = jax.jvp(lambda *prior: shrink(scores, *prior), primals[1:4], tangents[1:4])
    rises = at.slope > 0
    return scores, jnp.where(rises, tangents[0] - d_at.mean, 0) / jnp.where(rises, at.slope, 1)


def _standardise(values: ArrayLike, w: ArrayLike, *prior: ArrayLike) -> tuple[Array, tuple[Array, ...]]:
    """The standard error of a coefficient, and the arguments of `shrink` with `values` in units of it."""
    dtype = jnp.result_type(jnp.asarray(values), float)
    values, w, mixing, grid, sigma2 = (jnp.asarray(array, dtype) for array in (values, w, *prior))
    values, w = jnp.broadcast_arrays(values, w)
    error = jnp.sqrt(sigma2 / w)
    return error, ((values / error).ravel(), w.ravel(), mixing, grid)


@jax.jit
def shrinkage(
    z: Float[ArrayLike, "..."],
    w: Float[ArrayLike, "..."],
    mixing: Float[ArrayLike, " K"],
    grid: Float[ArrayLike, " K"],
    sigma2: Float[ArrayLike, ""],
) -> Float[Array, "..."]:
    """S(z): the posterior mean of a coefficient with least squares estimate z, in a column with xᵀx = w."""
    error, arguments = _standardise(z, w, mixing, grid, sigma2)
    return error * shrink(*arguments).mean.reshape(error.shape)


@jax.jit
def penalty(
    coef: Float[ArrayLike, "..."],
    w: Float[ArrayLike, "..."],
    mixing: Float[ArrayLike, " K"],
    grid: Float[ArrayLike, " K"],
    sigma2: Float[ArrayLike, ""],
) -> Float[Array, "..."]:
    """ρ(b), such that the ELBO is −(½‖y − Xb‖² + Σ_j ρ(b_j)) / σ² − (n/2) log 2πσ².

    So S(z) minimises ½ w (z − b)² + ρ(b). It is infinite at b ≠ 0 if the prior is all at zero.
    """
    error, (means, *prior) = _standardise(coef, w, mixing, grid, sigma2)
    scores = invert(means, *prior)
    value = -shrink(scores, *prior).log_marginal - (scores - means) ** 2 / 2
    impossible = (means != 0) & (prior[1] @ prior[2] == 0)
    return jnp.asarray(sigma2, value.dtype) * jnp.where(impossible, jnp.inf, value).reshape(error.shape)
