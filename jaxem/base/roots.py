"""Roots of many increasing functions at once, by Newton steps kept in a bracket."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

# Newton's method needs about ten steps; the cap leaves room for bisection through a float64's whole range.
MAX_STEPS = 120


def find_roots(
    function: Callable[[Array], tuple], start: Array, low: Array, high: Array, wanted: Array, tol: Array
) -> Array:
    """Where `function`, which gives values and slopes, is 0. A Newton step shorter than `tol` is the last."""

    def refine(state: tuple) -> tuple:
        x, low, high, last_step, active, count = state
        excess, slope = function(x)
        low = jnp.where(excess < 0, x, low)
        high = jnp.where(excess < 0, high, x)
        newton = x - excess / slope
        found = jnp.abs(newton - x) < tol
        # Steps must halve, or Newton's method can hop for ever between the two sides of a steep rise.
        trusted = found | ((newton >= low) & (newton <= high) & (jnp.abs(newton - x) < last_step / 2))
        moved = jnp.where(active, jnp.where(trusted, newton, (low + high) / 2), x)
        return moved, low, high, jnp.abs(moved - x), active & ~found & (moved != x), count + 1

    state = (jnp.clip(start, low, high), low, high, high - low, wanted, 0)
    return jax.lax.while_loop(lambda s: s[4].any() & (s[5] < MAX_STEPS), refine, state)[0]
