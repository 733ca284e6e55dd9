"""Work through a long last axis a block at a time, so that temporaries stay small however long it is.

Arrays may be padded with zeros beyond a true length that is a traced value. A CPU then visits only the blocks
that hold data.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxem.base.devices import on_cpu

# A block's temporaries stay in a core's cache.
CPU_BLOCK = 1024
# An accelerator wants few dependent steps instead.
ACCELERATOR_BLOCK = 2**16
# Up to this many blocks, a plain sum loses no digits that matter.
_FEW_BLOCKS = 8


def largest_block() -> int:
    """The longest block that suits JAX's default device."""
    return CPU_BLOCK if on_cpu() else ACCELERATOR_BLOCK


class Blocks(NamedTuple):
    """Even blocks of `size` along an axis of `length`, of which the first `used` entries hold data."""

    length: int
    size: int
    used: int | Array | None = None

    @classmethod
    def of(cls, length: int, used: int | Array | None = None, at_least: int = 1) -> "Blocks":
        """The largest blocks that suit the device. A CPU takes `at_least` so many, to skip more of the padding."""
        count = max(math.ceil(length / largest_block()), at_least if on_cpu() else 1)
        # A loop of unknown length would make an accelerator wait for the host at every block.
        return cls(length, math.ceil(length / count), used if on_cpu() else None)

    def sum(self, function: Callable[..., PyTree], *arrays: Array) -> PyTree:
        """The sum of `function` over blocks of the arrays. The last array holds weights, and 0 must add nothing."""
        if self.size == self.length:
            return function(*arrays)

        @jax.checkpoint  # derivatives would otherwise keep every block's temporaries
        def visit(first: Array) -> PyTree:
            start, (*blocks, weights) = self._cut(first, arrays)
            fresh = start + jnp.arange(self.size, dtype=start.dtype) >= first
            return function(*blocks, jnp.where(fresh, weights, 0))

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(visit, jnp.int32(0)))
        if self.length <= _FEW_BLOCKS * self.size:
            return self._loop(lambda first, total: jax.tree.map(jnp.add, total, visit(first)), zeros)

        def add(first: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            # Kahan's summation: over a thousand blocks float32 would lose the gains that decide convergence.
            total, lost = carry
            term = jax.tree.map(jnp.subtract, visit(first), lost)
            grown = jax.tree.map(jnp.add, total, term)
            return grown, jax.tree.map(lambda new, old, t: (new - old) - t, grown, total, term)

        return self._loop(add, (zeros, zeros))[0]

    def join(self, function: Callable[..., Array], *arrays: Array) -> Array:
        """`function(*arrays)`, for one that gives a number for each entry. Blocks that are skipped give 0."""
        if self.size == self.length:
            return function(*arrays)

        def fill(first: Array, whole: Array) -> Array:
            start, blocks = self._cut(first, arrays)
            return jax.lax.dynamic_update_slice_in_dim(whole, function(*blocks), start, axis=0)

        return self._loop(fill, jnp.zeros(self.length, arrays[0].dtype))

    def _cut(self, first: Array, arrays: tuple[Array, ...]) -> tuple[Array, list[Array]]:
        start = jnp.minimum(first, self.length - self.size)  # the last block overlaps the one before
        return start, [jax.lax.dynamic_slice_in_dim(array, start, self.size, axis=-1) for array in arrays]

    def _loop(self, step: Callable[[Array, PyTree], PyTree], carry: PyTree) -> PyTree:
        if self.used is None:
            firsts = jnp.arange(0, self.length, self.size, jnp.int32)
            return jax.lax.scan(lambda carry, first: (step(first, carry), None), carry, firsts)[0]
        count = (self.used + (self.size - 1)) // self.size
        return jax.lax.fori_loop(jnp.int32(0), count, lambda i, carry: step(i * self.size, carry), carry)
