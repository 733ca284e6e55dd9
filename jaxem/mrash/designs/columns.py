"""A dense X, stored as the blocks of columns that a sweep visits."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxem.base.devices import on_cpu
from jaxem.em.runtime.kernels import loop, put, row
from jaxem.mrash.designs.packed import Packed, unpacked

# On a CPU, larger blocks speed up the products and slow down the updates within a block.
CPU_BLOCK = 32
# On an accelerator a block is updated at once, so fewer and larger blocks mean fewer dependent steps.
ACCELERATOR_BLOCK = 256
# The CPU kernel visits rows in tiles of this many.
TILE = 64

Carry = TypeVar("Carry")


class Extent(NamedTuple):
    """How many blocks and rows are in use. Other rows are zero, and so is any other block that may be read."""

    blocks: Array | int
    rows: Array | int


def largest_block() -> int:
    return CPU_BLOCK if on_cpu() else ACCELERATOR_BLOCK


def block_shape(p: int) -> tuple[int, int]:
    """The number of blocks and their size, as even as can be."""
    count = -(-p // largest_block())
    return count, -(-p // count)


class Columns(eqx.Module):
    """The columns of X in visiting order, padded with zero columns to fill the last block."""

    values: Float[Array, "blocks size n"] | Packed
    n_columns: int = eqx.field(static=True)
    order: Int[Array, " p"] | None = None
    extent: Extent | None = None

    @classmethod
    def of(cls, X: Float[Array, "n p"]) -> "Columns":
        n, p = X.shape
        count, size = block_shape(p)
        return cls(jnp.pad(X.T, ((0, count * size - p), (0, 0))).reshape(count, size, n), p)

    def split(self, vector: Float[Array, " p"]) -> Float[Array, "blocks size"]:
        """A value for each column, laid out like the columns."""
        count, size, _ = self.values.shape
        ordered = vector if self.order is None else vector[self.order]
        return jnp.pad(ordered, (0, count * size - self.n_columns)).reshape(count, size)

    def merge(self, blocks: Float[Array, "blocks size"]) -> Float[Array, " p"]:
        """The inverse of `split`."""
        ordered = blocks.ravel()[: self.n_columns]
        return ordered if self.order is None else jnp.zeros_like(ordered).at[self.order].set(ordered)

    def reorder(self, order: Int[Array, " p"]) -> "Columns":
        """A copy whose columns, now in their given order, are visited in `order`."""
        count, size, _ = self.values.shape
        padded = jnp.concatenate([order, jnp.arange(self.n_columns, count * size, dtype=order.dtype)])
        values = jax.tree.map(lambda part: _by_column(part)[padded].reshape(part.shape), self.values)
        return Columns(values, self.n_columns, order, self.extent)

    def column(self, j: Int[Array, ""]) -> Float[Array, " n"]:
        place = j if self.order is None else jnp.argmax(self.order == j)
        return unpacked(jax.tree.map(lambda part: _by_column(part)[place], self.values))

    def scan(
        self, visit: Callable[[Carry, PyTree], tuple[Carry, PyTree]], carry: Carry, by_block: PyTree
    ) -> tuple[Carry, PyTree]:
        """`lax.scan` over the blocks in use, each unpacked in its turn. The others' outputs are 0."""

        def visit_floats(carry: Carry, block: PyTree) -> tuple[Carry, PyTree]:
            return visit(carry, unpacked(block))

        if self.extent is None:
            return jax.lax.scan(visit_floats, carry, by_block)

        def step(index: Array, state: tuple[Carry, PyTree]) -> tuple[Carry, PyTree]:
            carry, output = traced(state[0], jax.tree.map(lambda part: row(part, index), by_block))
            return carry, jax.tree.map(lambda all_, one: put(all_, index, one[None]), state[1], output)

        traced = jax.jit(visit_floats, inline=True)  # or finding the shapes would trace it a second time
        shapes = traced.eval_shape(carry, jax.tree.map(lambda part: part[0], by_block))[1]
        count = self.values.shape[0]
        outputs = jax.tree.map(lambda part: jnp.zeros((count, *part.shape), part.dtype), shapes)
        return loop(self.extent.blocks, step, (carry, outputs))

    def matvec(self, coef: Float[Array, " p"]) -> Float[Array, " n"]:
        if isinstance(self.values, Packed):
            return self._add_columns(coef, lambda block: block)
        return self.split(coef).ravel() @ _by_column(self.values)

    def rmatvec(self, rows: Float[Array, " n"]) -> Float[Array, " p"]:
        if isinstance(self.values, Packed):
            return self.merge(self.scan(lambda _, block: (None, block @ rows), None, self.values)[1])
        return self.merge(_by_column(self.values) @ rows)

    def row_squares(self, weights: Float[Array, " p"]) -> Float[Array, " n"]:
        """Each row's sum of squares, with the columns weighted."""
        return self._add_columns(weights, jnp.square)

    def _add_columns(self, weights: Array, function: Callable[[Array], Array]) -> Float[Array, " n"]:
        """The weighted sum of a function of the columns, which is applied to only a block at a time."""
        nothing = jnp.zeros(self.values.shape[-1], weights.dtype)
        by_block = self.split(weights), self.values
        return self.scan(lambda total, one: (total + one[0] @ function(one[1]), None), nothing, by_block)[0]


def _by_column(blocks: Any) -> Array:
    return jnp.reshape(blocks, (-1, *blocks.shape[2:]))
