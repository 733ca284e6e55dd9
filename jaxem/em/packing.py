"""A pytree's small arrays as one vector.

XLA compiles a kernel for every leaf that is selected, gathered or scattered, and a lane's state holds three
sets of parameters. Packed, they cost the same few kernels however many leaves a model has.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxem.base.types import PyTreeDef

# Larger leaves stay apart: copying them in and out would cost more than their kernels.
LARGEST_PACKED = 2048


class Packed(eqx.Module):
    """A pytree of arrays, with those that are small and of the commonest floating dtype joined."""

    vector: Array | None
    rest: list[Array]
    structure: PyTreeDef = eqx.field(static=True)
    shapes: tuple[tuple[int, ...] | None, ...] = eqx.field(static=True)  # None for a leaf of `rest`

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        dtypes = [leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
        dtype = max(dtypes, key=dtypes.count, default=None)
        joins = [bool(dtypes) and leaf.dtype == dtype and leaf.size <= LARGEST_PACKED for leaf in leaves]
        joined = [leaf.ravel() for leaf, join in zip(leaves, joins, strict=True) if join]
        return cls(
            jnp.concatenate(joined) if joined else None,
            [leaf for leaf, join in zip(leaves, joins, strict=True) if not join],
            structure,
            tuple(leaf.shape if join else None for leaf, join in zip(leaves, joins, strict=True)),
        )

    def unpack(self) -> PyTree:
        leaves = []
        rest = iter(self.rest)
        start = 0
        for shape in self.shapes:
            if shape is None or self.vector is None:
                leaves.append(next(rest))
            else:
                leaves.append(jax.lax.slice(self.vector, [start], [start + math.prod(shape)]).reshape(shape))
                start += math.prod(shape)
        return jax.tree.unflatten(self.structure, leaves)
