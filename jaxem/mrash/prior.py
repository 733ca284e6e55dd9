"""The adaptive shrinkage prior's grid of variances."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxem.mrash.designs.design import Design

# The default grid, in units of n / median(w) (Kim, Wang, Carbonetto and Stephens 2024).
DEFAULT_GRID = (2 ** (np.arange(20) / 20) - 1) ** 2
# The grid stretches when an effect's square is this many times the widest variance, at a cost near one nat.
OUTGROWN = 4.0


def default_grid(design: Design) -> Float[Array, " K"]:
    """The grid before any stretching."""
    return jnp.asarray(DEFAULT_GRID, design.w.dtype) * design.base_grid


def stretch(grid: Float[Array, " K"], needed: Float[Array, ""]) -> Float[Array, " K"]:
    """Widen an outgrown grid geometrically up to the variance `needed`. Its two narrowest stay."""
    powers = np.linspace(0, 1, len(grid) - 1)
    widening = jnp.where(needed > OUTGROWN * grid[-1], needed / grid[-1], 1)
    return grid * widening ** jnp.asarray(np.r_[0, powers], grid.dtype)


def stretch_of(grid: np.ndarray) -> np.ndarray:
    """The factors by which a fit's grid departs from the default one, in any units."""
    relative = grid[..., 1:] / DEFAULT_GRID[1:]
    return np.concatenate([relative[..., :1], relative], axis=-1) / relative[..., :1]


def occupied(grid: Float[Array, " K"], mixing: Float[Array, " K"]) -> Float[Array, " K"]:
    """The grid, with weightless components at its wide end pulled in to the widest that has weight.

    Densities are taken relative to the last component's, so they cannot all underflow.
    """
    has_weight = mixing > jnp.finfo(mixing.dtype).tiny ** 0.5
    return jnp.minimum(grid, jnp.max(jnp.where(has_weight, grid, 0)))
