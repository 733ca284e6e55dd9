"""The mixing weights of the normal means problem, by sequential quadratic programming.

The objective Σ_j w_j log Σ_k π_k L_jk + (null_weight − 1) log π_1 is concave, but neighbouring components are
nearly collinear and plain EM creeps. Each M-step here is a Newton step under π ≥ 0, after Kim, Carbonetto,
Stephens and Anitescu's mix-SQP: the term −N Σπ replaces the constraint Σπ = 1, with the same optimum.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxem.ash.quadratic import bounded_step
from jaxem.base.blocks import Blocks
from jaxem.base.numerics import full_precision

# A Newton step would drop a component that a few outliers need, and then regain it only by doubling. So no
# estimate may lose more than this share of its likelihood in one step.
_LARGEST_LOSS = 0.9
# A step must gain this share of what its gradient predicts (Armijo's rule).
_SUFFICIENT_GAIN = 0.01
_MAX_HALVINGS = 40
# This many machine epsilons for each component are added to the curvature's diagonal, so that it factorises.
_RIDGE_ROUNDINGS = 4
# The gradient, a mean of likelihood ratios less 1, is only accurate to this many machine epsilons.
_GRADIENT_ROUNDINGS = 4


class Data(NamedTuple):
    """One normal means problem. An estimate that is left out has weight 0 and harmless values."""

    estimates: Float[Array, " J"]
    variances: Float[Array, " J"]
    weights: Float[Array, " J"]
    grid: Float[Array, " K"]
    null_weight: Float[Array, ""]


class Stats(NamedTuple):
    """Derivatives in π of the objective less N Σπ, over the total weight N. At best max(gradient) = 0."""

    gradient: Float[Array, " K"]
    curvature: Float[Array, "K K"]


def prepare(
    estimates: Float[ArrayLike, " J"],
    standard_errors: Float[ArrayLike, " J"],
    grid: Float[ArrayLike, " K"],
    *,
    null_weight: Float[ArrayLike, ""] = 10.0,
    sample_weight: Float[ArrayLike, " J"] | None = None,
) -> Data:
    """Gather one problem for `Model`. It checks nothing, and works under `jit` and `vmap`.

    Args:
        estimates: The estimates.
        standard_errors: Theirs. An estimate whose standard error is 0, infinite or NaN is left out.
        grid: The prior's variances, increasing.
        null_weight: The first component is favoured as by `null_weight - 1` more estimates from it.
        sample_weight: How many times each estimate counts.
    """
    estimates = jnp.asarray(estimates)
    dtype = jnp.result_type(estimates, float)
    variances = jnp.asarray(standard_errors, dtype) ** 2
    weights = jnp.ones_like(estimates, dtype) if sample_weight is None else jnp.asarray(sample_weight, dtype)
    used = (variances > 0) & jnp.isfinite(variances) & (weights > 0)
    return Data(
        estimates=jnp.where(used, estimates.astype(dtype), 0),
        variances=jnp.where(used, variances, 1),
        weights=jnp.where(used, weights, 0),
        grid=jnp.asarray(grid, dtype),
        null_weight=jnp.asarray(null_weight, dtype),
    )


def _likelihoods(
    estimates: Float[Array, " B"], variances: Float[Array, " B"], grid: Float[Array, " K"]
) -> tuple[Float[Array, "K B"], Float[Array, " B"]]:
    """Each likelihood over the widest component's, and the log of that. No ratio can overflow."""
    widest = variances + grid[-1]
    score = estimates**2 / widest
    root = jnp.sqrt(1 / (variances[None] + grid[:, None]))  # XLA does not vectorise a float64 rsqrt
    ratios = root * jnp.sqrt(widest)[None] * jnp.exp(jnp.outer(grid[-1] - grid, -0.5 * score) * root**2)
    return ratios, -0.5 * (jnp.log(2 * math.pi * widest) + score)


def _marginal(ratios: Float[Array, "K B"], mixing: Float[Array, " K"]) -> Float[Array, " B"]:
    # The floor keeps the curvature finite at a start that gives an outlier's components no weight.
    return jnp.maximum(mixing @ ratios, jnp.finfo(ratios.dtype).tiny ** (1 / 3))


def _total_weight(data: Data) -> Float[Array, ""]:
    return data.weights.sum() + (data.null_weight - 1)


def _null_share(data: Data, mixing: Float[Array, " K"]) -> Float[Array, ""]:
    """π_1 as the penalty sees it: 1 where there is no penalty, since π_1 may then be 0."""
    return jnp.where(data.null_weight > 1, mixing[0], 1)


def _is_resolved(stats: Stats) -> Bool[Array, ""]:
    return stats.gradient.max() <= _GRADIENT_ROUNDINGS * jnp.finfo(stats.gradient.dtype).eps


class Model(eqx.Module):
    """The normal means problem for `em.run`. Data come from `prepare`; the parameters are the weights π."""

    def init(self, data: Data, key: PRNGKeyArray) -> Float[Array, " K"]:
        """Random weights, none of them small."""
        weights = jax.random.uniform(key, data.grid.shape, data.grid.dtype, 0.1, 1)
        return weights / weights.sum()

    @full_precision
    def e_step(self, data: Data, mixing: Float[Array, " K"]) -> tuple[Stats, Float[Array, ""]]:
        """The penalised log-likelihood and its first two derivatives."""
        mixing = mixing.astype(data.grid.dtype)

        def block(estimates: Array, variances: Array, weights: Array) -> tuple[Array, Array, Array]:
            ratios, log_widest = _likelihoods(estimates, variances, data.grid)
            marginal = _marginal(ratios, mixing)
            root = jnp.sqrt(jnp.where(weights > 0, weights, 1))  # a root has no derivative at 0
            root = jnp.where(weights > 0, root, 0)
            scaled = ratios * (root / marginal)[None]
            return weights @ (jnp.log(marginal) + log_widest), (scaled - root[None]) @ root, scaled @ scaled.T

        loglik, gradient, curvature = self._blocks(data).sum(
            block, data.estimates, data.variances, data.weights
        )
        extra = data.null_weight - 1
        null = _null_share(data, mixing)
        total = _total_weight(data)
        gradient = gradient.at[0].add(extra / null) - extra
        curvature = curvature.at[0, 0].add(extra / null**2)
        return Stats(gradient / total, curvature / total), loglik + extra * jnp.log(null)

    @full_precision
    def m_step(self, data: Data, stats: Stats, mixing: Float[Array, " K"]) -> Float[Array, " K"]:
        """A Newton step that keeps π ≥ 0, shortened until it gains."""
        mixing = mixing.astype(data.grid.dtype)
        ridge = (
            _RIDGE_ROUNDINGS
            * self._n_components(data)
            * jnp.finfo(mixing.dtype).eps
            * (1 + jnp.diag(stats.curvature))
        )
        step = bounded_step(stats.curvature + jnp.diag(ridge), stats.gradient, -mixing)

        def relative_change(estimates: Array, variances: Array) -> Array:
            ratios, _ = _likelihoods(estimates, variances, data.grid)
            return step @ ratios / _marginal(ratios, mixing)

        # The penalty acts as one more estimate, which only the first component can explain.
        weights = jnp.append(data.weights, data.null_weight - 1)
        change = self._blocks(data).join(relative_change, data.estimates, data.variances)
        change = jnp.where(weights > 0, jnp.append(change, step[0] / _null_share(data, mixing)), 0)
        predicted = _total_weight(data) * stats.gradient @ step

        def falls_short(length: Array) -> Array:
            # Only the part beyond first order is summed, which keeps a tiny gain clear of rounding.
            second_order = weights @ (length * change - jnp.log1p(length * change))
            gains_too_little = second_order > (1 - _SUFFICIENT_GAIN) * length * predicted
            return gains_too_little & (length > longest / 2.0**_MAX_HALVINGS)

        longest = _LARGEST_LOSS / jnp.maximum(-change.min(), _LARGEST_LOSS)
        # The loop carries nothing that has a derivative, so the step has a reverse mode.
        length = longest * jax.lax.while_loop(
            lambda share: falls_short(share * longest), lambda share: share / 2, jnp.ones_like(longest)
        )
        moved = jnp.maximum(mixing + length * step, 0)
        moved /= moved.sum()
        # Weights that are as good as the dtype allows stay put, but still follow the data as the step would.
        held = jax.lax.stop_gradient(mixing) + (moved - jax.lax.stop_gradient(moved))
        return jnp.where(_is_resolved(stats), held, moved)

    def has_converged(self, data: Data, stats: Stats, mixing: Array, tol: Array) -> Bool[Array, ""]:
        """Whether less than `tol` is left to gain: by concavity that is at most N max(gradient)."""
        return (_total_weight(data) * stats.gradient.max() <= tol) | _is_resolved(stats)

    def is_sound(self, data: Data, mixing: Array) -> Bool[Array, ""]:
        """Whether any estimate informs the prior."""
        return data.weights.sum() > 0

    def workspace(self, data: Data) -> int:
        """Bytes of temporaries: three blocks of likelihoods, and six vectors with an entry an estimate."""
        (n_estimates,) = data.estimates.shape
        (n_components,) = data.grid.shape
        return (3 * self._blocks(data).size * n_components + 6 * n_estimates) * data.grid.dtype.itemsize

    def _blocks(self, data: Data) -> Blocks:
        return Blocks.of(data.weights.shape[0])

    def _n_components(self, data: Data) -> int | Array:
        return len(data.grid)
