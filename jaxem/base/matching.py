"""Matching the components of one fit to those of another, at the least total cost."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxem.base.types import AnyArray


def assign(cost: Float[AnyArray, "m n"]) -> tuple[Int[AnyArray, " k"], Int[AnyArray, " k"]]:
    """The matched rows and columns of a NumPy or JAX matrix. Both solvers are slow to import."""
    if isinstance(cost, np.ndarray):
        from scipy.optimize import linear_sum_assignment

        return linear_sum_assignment(cost)
    from optax.assignment import hungarian_algorithm

    return hungarian_algorithm(jnp.where(jnp.isfinite(cost), cost, 0))  # it may loop for ever on a NaN


def best_order(cost: Float[AnyArray, "k k"]) -> Int[AnyArray, " k"]:
    """For each reference component (row) of a square matrix, its match (column)."""
    if (
        isinstance(cost, np.ndarray)
        and np.isfinite(cost).all()
        and len(set(cost.argmin(axis=1))) == len(cost)
    ):
        return cost.argmin(axis=1)  # every row's cheapest column is a different one, so no solver is needed
    rows, columns = assign(cost)
    return columns[rows.argsort()]


def nearest_order(points: Float[AnyArray, "k d"], reference: Float[AnyArray, "k d"]) -> Int[AnyArray, " k"]:
    """The order of the rows of `points` with the least squared distance to those of `reference`."""
    return best_order(((reference[:, None] - points[None]) ** 2).sum(axis=2))
