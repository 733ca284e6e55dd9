"""The E-step and M-step of asSAM (Hui, Menendez, Foster and Woolley), on the species' quadratics.

With θ_jk = (own_j, coef_k), the log-likelihood is

    Σ_j maxima_j + Σ_j log Σ_k mixing_k exp(−½ (θ_jk − θ̃_j)' I_j (θ_jk − θ̃_j)).

Memberships are held as (K, J), so that sums over archetypes run along the species.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jaxem.assam.quadratic.approximation import Data
from jaxem.assam.quadratic.penalties import maximise

DAMPING = 8  # in roundings of the diagonal: enough for a Cholesky factor to exist


class Params(NamedTuple):
    """The parameters of a species archetype model.

    Attributes:
        coef: The archetypes' slopes.
        own: Each species' other parameters: dispersion on the log scale, intercept, species effects.
        mixing: The archetypes' weights.
    """

    coef: Float[Array, "K d"]
    own: Float[Array, "J q"]
    mixing: Float[Array, " K"]


def e_step(data: Data, params: Params) -> tuple[Float[Array, "K J"], Float[Array, ""]]:
    """The membership probabilities and the log-likelihood."""
    q = data.own.shape[1]
    moved = jnp.sum(data.root[:, :, :q] * (params.own - data.own)[:, None, :], axis=2).T
    # Squaring the whitened gap, not expanding the square, keeps float32 accurate for sharp likelihoods.
    gap = _whitened_gap(data, params.coef) + moved[None]
    joint = _log_weights(data, params.mixing)[:, None] - 0.5 * jnp.sum(gap**2, axis=1)
    membership, loglik = normalise(joint, axis=0)
    return only_present(data, membership), jnp.sum(only_present(data, data.maxima + loglik))


def only_present(data: Data, values: Float[Array, "... J"]) -> Float[Array, "... J"]:
    """The values, with 0 for padded species."""
    return (
        values if data.present is None else jnp.where(jnp.broadcast_to(data.present, values.shape), values, 0)
    )


def normalise(joint: Array, axis: int) -> tuple[Array, Array]:
    """The softmax along an axis and the log of its denominator, from one pass of exponentials."""
    # The shift cancels. Its derivative could be NaN, since XLA may round `joint` differently in two places.
    top = jax.lax.stop_gradient(joint.max(axis=axis, keepdims=True))
    weight = jnp.exp(joint - top)
    total = weight.sum(axis=axis, keepdims=True)
    return weight / total, (top + jnp.log(total)).squeeze(axis)


def settle(data: Data, coef: Float[Array, "K d"], mixing: Float[Array, " K"]) -> Params:
    """Complete a start: give each species the own parameters that suit its nearest archetype."""
    gap = _whitened_gap(data, coef)[:, data.own.shape[1] :]
    nearest = jnp.argmax(_log_weights(data, mixing)[:, None] - 0.5 * jnp.sum(gap**2, axis=1), axis=0)
    return Params(coef, best_own(data, coef[nearest]), mixing)


def best_own(data: Data, slopes: Float[Array, "J d"]) -> Float[Array, "J q"]:
    """Each species' best own parameters at the given slopes: ã − A⁻¹B (slopes − b̃)."""
    return data.own - jnp.sum(data.regression * (slopes - data.slopes)[:, None, :], axis=2)


def joint_step(data: Data, membership: Float[Array, "K J"], coef: Float[Array, "K d"]) -> Float[Array, "K d"]:
    """The exact M-step for the coefficients, without the mapping matrix.

    Eliminating the own parameters leaves one Kd × Kd system, with β̄_j = Σ_k τ_jk β_k:

        Σ_j τ_jk (C_j β_k − D_j β̄_j) = Σ_j τ_jk (C_j − D_j) b̃_j
    """
    k, d = coef.shape
    identity = jnp.eye(k, dtype=coef.dtype)
    profile = _sum_species(membership, data.profile)
    covariance = membership[:, None] * (identity[:, :, None] - membership[None])
    hessian = jnp.einsum("klj,jde->kdle", covariance, data.coupling)
    hessian += profile[:, :, None, :] * identity[:, None, :, None]
    hessian = _damp(hessian.reshape(1, k * d, k * d), jnp.tile(_least_information(data), k))[0]
    gradient = _gradient(data, membership, coef, profile)
    return coef + cho_solve((jnp.linalg.cholesky(hessian), True), gradient.ravel()).reshape(k, d)


def block_step(data: Data, membership: Float[Array, "K J"], coef: Float[Array, "K d"]) -> Float[Array, "K d"]:
    """An M-step of K systems of d × d, with the fixed points of `joint_step` at 1/K of its cost or less.

    Archetypes are tied only through diag(τ_j) − τ_j τ_j', which by Gershgorin's theorem is at most
    diag(2 τ_jk (1 − τ_jk)). Putting that in its place gives a lower bound that touches the M-step's
    quadratic at `coef`, so the step cannot lose. It is exact for species whose archetype is certain.
    """
    profile = _sum_species(membership, data.profile)
    hessian = profile + _sum_species(2 * membership * (1 - membership), data.coupling)
    gradient = _gradient(data, membership, coef, profile)
    if data.curves is not None:
        precision = data.curves.precision(data.curve_variance)
        hessian += jnp.diag(precision[0])[None]
        gradient -= precision * (coef - data.curves.anchor)
    return maximise(_damp(hessian, _least_information(data)), gradient, coef, data.penalty, data.bounds)


def complete(data: Data, membership: Float[Array, "K J"], coef: Float[Array, "K d"]) -> Params:
    """Finish an M-step: the own parameters and weights that go with the new coefficients."""
    n_species = membership.shape[1] if data.present is None else data.present.sum(dtype=coef.dtype)
    return Params(coef, best_own(data, membership.T @ coef), membership.sum(axis=1) / n_species)


def _whitened_gap(data: Data, coef: Array) -> Float[Array, "K p J"]:
    return jnp.tensordot(coef, data.loading, axes=1) - data.target[None]


def _log_weights(data: Data, mixing: Array) -> Array:
    return jnp.log(mixing if data.active is None else jnp.where(data.active, mixing, 0))


def _sum_species(weights: Float[Array, "K J"], matrices: Float[Array, "J d d"]) -> Float[Array, "K d d"]:
    return jnp.tensordot(weights, matrices, axes=1)


def _gradient(data: Data, membership: Array, coef: Array, profile: Array) -> Float[Array, "K d"]:
    """The slope of the M-step's quadratic at `coef`, with the own parameters at their best."""
    cross = data.loading[:, : data.own.shape[1]]
    shift = jnp.tensordot(coef, cross, axes=1)
    weight = membership[:, None, :]
    spread = weight * (shift - jnp.sum(weight * shift, axis=0, keepdims=True))
    return (
        membership @ data.score_at_zero
        - jnp.sum(profile * coef[:, None, :], axis=2)
        - jnp.einsum("kqj,dqj->kd", spread, cross)
    )


def _least_information(data: Data) -> Float[Array, " d"]:
    return jnp.diagonal(data.profile, axis1=1, axis2=2).min(axis=0)


def _damp(hessian: Array, least: Array) -> Array:
    """Make room for empty archetypes, which then stay where they are. No fixed point moves."""
    diagonal = jnp.diagonal(hessian, axis1=1, axis2=2) + least[None]
    identity = jnp.eye(hessian.shape[1], dtype=hessian.dtype)
    return hessian + DAMPING * jnp.finfo(hessian.dtype).eps * diagonal[:, :, None] * identity[None]
