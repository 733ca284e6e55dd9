"""Laplace's method: a marginal likelihood and a normal posterior, from the log-likelihood's quadratic at the mode.

Parameters θ have the prior N(m, diag(v)). With P = diag(1 / v), and the log-likelihood ℓ and its information H at
the posterior mode θ̂, the log marginal likelihood is about

    ℓ(θ̂) − ½ (θ̂ − m)' P (θ̂ − m) − ½ log det(I + H P⁻¹).

The determinant moves with the mode. Its gradient in θ makes the derivatives in m and v exact.

Every array has leading axes, such as species and archetypes, which broadcast. NumPy arrays are worked on in NumPy.
"""

from typing import NamedTuple

import jax
from jaxtyping import Float

from jaxem.glm import newton
from jaxem.glm.special import Either, namespace


class Quadratic(NamedTuple):
    """A log-likelihood near a point."""

    center: Float[Either, "... p"]
    value: Float[Either, "..."]
    gradient: Float[Either, "... p"]
    information: Float[Either, "... p p"]
    log_det_gradient: Float[Either, "... p"]  # of −½ log det(I + H P⁻¹), as H changes with θ


class Posterior(NamedTuple):
    """A quadratic times a prior."""

    marginal: Float[Either, "..."]  # the log marginal likelihood; NaN where the product has no maximum
    mode: Float[Either, "... p"]
    covariance: Float[Either, "... p p"]
    skew: Float[Either, "... p"]  # the posterior mean less the mode, to first order
    score: Float[Either, "... p"]  # P (θ̂ − m): the marginal's gradient in m, with the determinant held still
    information: Float[Either, "... p p"]  # the marginal's information on m: (H⁻¹ + P⁻¹)⁻¹


def condition(at: Quadratic, mean: Float[Either, "... p"], variance: Float[Either, "... p"]) -> Posterior:
    """Multiply quadratics by priors. It keeps its digits whether the data or the prior dominate."""
    xp = namespace(mean)
    sd = variance**0.5
    outer = sd[..., :, None] * sd[..., None, :]
    whitened = at.information * outer
    identity = xp.broadcast_to(xp.eye(mean.shape[-1], dtype=mean.dtype), whitened.shape)
    inverse, half_log_det = _invert(identity + whitened)
    covariance = inverse * outer

    gap = at.center - mean
    move = times(covariance, at.gradient - gap / variance)
    # The score and the information each have two equal forms. The first cancels where the prior dominates, as a
    # variance goes to 0, and the second where the data do.
    is_known = xp.diagonal(whitened, axis1=-2, axis2=-1) > 1
    score = xp.where(
        is_known,
        (gap + move) / variance,
        times(inverse, sd * (at.gradient + times(at.information, gap))) / sd,
    )
    either_is_known = is_known[..., :, None] | is_known[..., None, :]
    information = xp.where(either_is_known, identity - inverse, inverse @ whitened) / outer

    gain = move * (at.gradient + at.log_det_gradient - 0.5 * times(at.information, move))
    marginal = at.value + (gain - 0.5 * (sd * score) ** 2).sum(axis=-1) - half_log_det
    skew = times(covariance, at.log_det_gradient)
    return Posterior(marginal, at.center + move, covariance, skew, score, information)


def marginal_gradient(
    posterior: Posterior, variance: Float[Either, "... p"]
) -> tuple[Float[Either, "... p"], Float[Either, "... p"]]:
    """The log marginal likelihood's exact gradients in the prior's means and in its variances."""
    through_determinant = posterior.skew / variance
    information = namespace(variance).diagonal(posterior.information, axis1=-2, axis2=-1)
    by_variance = 0.5 * (posterior.score * (posterior.score + 2 * through_determinant) - information)
    return posterior.score + through_determinant, by_variance


def posterior_means(posterior: Posterior) -> Float[Either, "... p"]:
    """The modes, moved by their skew. Without it a rare species would be expected too often."""
    xp = namespace(posterior.mode)
    sd = xp.sqrt(xp.diagonal(posterior.covariance, axis1=-2, axis2=-1))
    # The skew is a first-order term, which means nothing beyond one sd.
    size = xp.abs(posterior.skew / sd)
    largest = xp.take_along_axis(size, size.argmax(axis=-1, keepdims=True), axis=-1)
    return posterior.mode + posterior.skew / xp.maximum(largest, 1)


def times(matrices: Float[Either, "... a b"], vectors: Float[Either, "... b"]) -> Float[Either, "... a"]:
    """Each matrix times its vector."""
    if matrices.ndim == 4 and matrices.shape[1] == 1:  # a species' one matrix serves all archetypes
        return vectors @ matrices[:, 0].mT
    return (matrices * vectors[..., None, :]).sum(axis=-1)


def _invert(matrices: Float[Either, "... p p"]) -> tuple[Float[Either, "... p p"], Float[Either, "..."]]:
    """The inverses of positive definite matrices, and half their log determinants. Any other gives NaN."""
    xp = namespace(matrices)
    root = newton.cholesky(matrices.reshape(-1, *matrices.shape[-2:]))
    if isinstance(root, jax.Array):
        identity = xp.broadcast_to(xp.eye(root.shape[1], dtype=root.dtype), root.shape)
        half = jax.lax.linalg.triangular_solve(root, identity, left_side=True, lower=True)
    else:
        half = newton.invert_lower(root)
    half_log_det = xp.log(xp.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    return (half.mT @ half).reshape(matrices.shape), half_log_det.reshape(matrices.shape[:-2])
