"""Roots of many increasing functions at once, by Newton steps kept in a bracket."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

# Newton's method needs about ten steps; the cap leaves room for bisection through a float64's whole range.
MAX_STEPS = 120


class _Search(NamedTuple):
    x: Array
    low: Array
    high: Array
    last_step: Array
    active: Array
    count: int | Array


def find_roots(
    function: Callable[[Array], tuple], start: Array, low: Array, high: Array, wanted: Array, tol: Array
) -> Array:
    """Where `function`, which gives values and slopes, is 0. A Newton step shorter than `tol` is the last."""

    def goes_on(search: _Search) -> Array:
        return search.active.any() & (search.count < MAX_STEPS)

    def refine(search: _Search) -> _Search:
        x = search.x
        excess, slope = function(x)
        low = jnp.where(excess < 0, x, search.low)
        high = jnp.where(excess < 0, search.high, x)
        newton = x - excess / slope
        found = jnp.abs(newton - x) < tol
        # Steps must halve, or Newton's method can hop for ever between the two sides of a steep rise.
        trusted = found | ((newton >= low) & (newton <= high) & (jnp.abs(newton - x) < search.last_step / 2))
        moved = jnp.where(search.active, jnp.where(trusted, newton, (low + high) / 2), x)
        active = search.active & ~found & (moved != x)
        return _Search(moved, low, high, jnp.abs(moved - x), active, search.count + 1)

    first = _Search(jnp.clip(start, low, high), low, high, high - low, wanted, 0)
    return jax.lax.while_loop(goes_on, refine, first).x
