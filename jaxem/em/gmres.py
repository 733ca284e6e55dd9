"""Solve a linear system from products alone, by restarted GMRES.

JAX's own GMRES compiles the product six times and needs its transpose, and here a product is a whole EM step.
This form keeps each direction beside its image, as the method of generalised conjugate residuals does, so it
needs no small system solved.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# A cycle keeps this many directions, which is more than a mixture has slow ones.
DIRECTIONS = 100
MOST_CYCLES = 50
# As powers of the dtype's rounding: the relative residual that is aimed for, and the largest that is accepted.
AIMED_RESIDUAL = 0.7
ACCEPTED_RESIDUAL = 0.4
# A step or a cycle that leaves more than this share of the residual has stalled.
STALLED = 0.9

Vector = Float[Array, " n"]
# The cycles taken, the solution, its residual, and the length of the residual before the last cycle.
_Progress = tuple[int, Vector, Vector, Float[Array, ""]]


class _Cycle(NamedTuple):
    count: Int[Array, ""]
    x: Vector
    residual: Vector
    proposal: Vector  # the next direction, before it is made independent of the others
    directions: Float[Array, "m n"]
    images: Float[Array, "m n"]  # the directions' products, which are orthonormal
    is_exhausted: Bool[Array, ""]


def gmres(product: Callable[[Vector], Vector], target: Vector) -> Vector:
    """The x with `product(x) = target`, or NaN if none is found. The product should be of the order of its input."""
    eps = float(jnp.finfo(target.dtype).eps)
    size = jnp.abs(target).max(initial=0)
    target = target / jnp.where(size > 0, size, 1)
    initial = jnp.linalg.norm(target)
    aim = eps**AIMED_RESIDUAL * initial

    def goes_on(carry: _Progress) -> Array:
        count, _, residual, previous = carry
        length = jnp.linalg.norm(residual)
        return (count < MOST_CYCLES) & (length > aim) & (length < STALLED * previous)

    def restart(carry: _Progress) -> _Progress:
        count, x, residual, _ = carry
        x = x + _cycle(product, residual, aim)
        return count + 1, x, target - product(x), jnp.linalg.norm(residual)

    _, x, residual, _ = jax.lax.while_loop(goes_on, restart, (0, jnp.zeros_like(target), target, 2 * initial))
    return jnp.where(jnp.linalg.norm(residual) <= eps**ACCEPTED_RESIDUAL * initial, size * x, jnp.nan)


def _cycle(product: Callable[[Vector], Vector], target: Vector, aim: Array) -> Vector:
    """The x of least residual in a Krylov space of at most `DIRECTIONS` dimensions."""
    empty = jnp.zeros((min(DIRECTIONS, target.size), target.size), target.dtype)
    eps = float(jnp.finfo(target.dtype).eps)

    def goes_on(cycle: _Cycle) -> Array:
        return (cycle.count < len(empty)) & (jnp.linalg.norm(cycle.residual) > aim) & ~cycle.is_exhausted

    def extend(cycle: _Cycle) -> _Cycle:
        direction = cycle.proposal / jnp.linalg.norm(cycle.proposal)
        image = product(direction)
        for _ in range(2):  # one pass of Gram and Schmidt's method leaves too much behind
            overlaps = cycle.images @ image
            image -= overlaps @ cycle.images
            direction -= overlaps @ cycle.directions
        length = jnp.linalg.norm(image)
        is_new = length > eps * jnp.linalg.norm(direction)
        scale = jnp.where(is_new, 1 / length, 0)
        direction *= scale
        image *= scale
        step = image @ cycle.residual
        residual = cycle.residual - step * image
        # A residual that has hardly changed would propose the same direction again.
        has_stalled = jnp.linalg.norm(residual) > STALLED * jnp.linalg.norm(cycle.residual)
        return _Cycle(
            count=cycle.count + 1,
            x=cycle.x + step * direction,
            residual=residual,
            proposal=jnp.where(has_stalled, image, residual),
            directions=cycle.directions.at[cycle.count].set(direction),
            images=cycle.images.at[cycle.count].set(image),
            is_exhausted=~is_new,
        )

    first = _Cycle(jnp.int32(0), jnp.zeros_like(target), target, target, empty, empty, jnp.asarray(False))
    return jax.lax.while_loop(goes_on, extend, first).x
