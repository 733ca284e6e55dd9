"""Newton steps for a species archetype model, from a quadratic for each species in each archetype."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float

from jaxem.glm import newton
from jaxem.glm.expansion import Expansion, diagonal_matrices


class Limits(NamedTuple):
    """The range of each archetype coefficient. Equal ends hold it fixed."""

    lower: Float[Array, "K d"]
    upper: Float[Array, "K d"]


class Move(NamedTuple):
    """A change in the species' own coefficients and the archetypes' slopes."""

    own: Float[Array, "J e"]
    slopes: Float[Array, "K d"]


def pair_up(own: Float[Array, "J e"], slopes: Float[Array, "K d"]) -> Float[Array, "J K e+d"]:
    """The coefficients of each species in each archetype."""
    pairs = (len(own), len(slopes))
    parts = (jnp.broadcast_to(part, (*pairs, part.shape[2])) for part in (own[:, None], slopes[None]))
    return jnp.concatenate(list(parts), axis=2)


def shift(quadratics: Expansion, move: Move) -> Expansion:
    """The same quadratics, (J, K, ...), about a point that has moved."""
    step = pair_up(*move)
    change = jnp.sum(quadratics.information * step[:, :, None, :], axis=3)
    value = quadratics.value + jnp.sum((quadratics.gradient - 0.5 * change) * step, axis=2)
    return Expansion(value, quadratics.gradient - change, quadratics.information)


def solve(
    quadratics: Expansion, membership: Float[Array, "J K"], slopes: Float[Array, "K d"], limits: Limits | None
) -> Move:
    """The move that maximises the quadratics' sum, weighted by membership.

    The Hessian is an arrowhead: a small block for each species, bordered by the slopes. Eliminating those
    blocks leaves one Kd × Kd system.
    """
    n_species, k = membership.shape
    d = slopes.shape[1]
    e = quadratics.gradient.shape[2] - d
    precision = jnp.finfo(slopes.dtype)
    weight = membership[:, :, None]
    gradient = weight * quadratics.gradient
    border = weight[..., None] * quadratics.information[:, :, :e]
    blocks = border[..., :e].sum(axis=1)
    floor = newton.JITTER * precision.eps * jnp.diagonal(blocks, axis1=1, axis2=2) + precision.tiny**0.5
    root = jnp.linalg.cholesky(blocks + diagonal_matrices(floor))
    right = jnp.concatenate(
        [gradient[:, :, :e].sum(axis=1)[..., None], border[..., e:].swapaxes(1, 2).reshape(n_species, e, -1)],
        axis=2,
    )
    whitened = solve_triangular(root, right, lower=True).reshape(n_species * e, -1)
    own_score = whitened[:, 0]
    cross = whitened[:, 1:]

    own_blocks = jnp.sum(weight[..., None] * quadratics.information[:, :, e:, e:], axis=0)
    diagonal = jnp.diagonal(own_blocks, axis1=1, axis2=2)
    # A trace of the average species' information keeps an empty archetype where it is.
    damping = (
        newton.JITTER * precision.eps * diagonal + 1e-6 * diagonal.sum(axis=0, keepdims=True) / weight.sum()
    )
    same = jnp.eye(k, dtype=slopes.dtype)[:, None, :, None]
    uncoupled = (own_blocks + diagonal_matrices(damping))[:, :, None, :] * same
    hessian = uncoupled.reshape(k * d, -1) - cross.T @ cross
    step = _step_within(hessian, gradient[:, :, e:].sum(axis=0).ravel() - own_score @ cross, slopes, limits)
    own = solve_triangular(root, (own_score - cross @ step).reshape(n_species, e, 1), lower=True, trans="T")
    return Move(own[:, :, 0], step.reshape(k, d))


def _step_within(hessian: Array, gradient: Array, slopes: Array, limits: Limits | None) -> Array:
    """A projected Newton step."""
    if limits is None:
        return cho_solve((jnp.linalg.cholesky(hessian), True), gradient)
    down, up = ((end - slopes).ravel() for end in limits)

    def refine(_: Array, state: tuple[Array, Bool[Array, " n"]]) -> tuple[Array, Array]:
        # A slope that the gradient pushes across its bound is put on it, and the rest are solved again.
        step, held = state
        held |= ((step <= down) & (gradient <= 0)) | ((step >= up) & (gradient >= 0))
        fixed = jnp.where(held, step, 0)
        root = jnp.linalg.cholesky(newton.hold(hessian[None], held[None])[0])
        rest = cho_solve((root, True), jnp.where(held, 0, gradient - hessian @ fixed))
        return jnp.clip(fixed + rest, down, up), held

    return jax.lax.fori_loop(0, 2, refine, (jnp.zeros_like(gradient), down >= up))[0]
