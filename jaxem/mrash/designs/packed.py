"""Genotypes at 2 bits a call. A block is unpacked to floats when a sweep or a product comes to it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, UInt8

from jaxem.em.runtime.kernels import loop, put, take

CALLS_PER_BYTE = 4
# The codes 0, 1 and 2 are counts of an allele. This one is a missing call.
GAP = 3


class Packed(eqx.Module):
    """Columns of calls. Byte i of a column holds row i of each quarter of it, so a quarter unpacks in one pass.

    Attributes:
        origins: What is taken from each column's calls.
        fills: What stands for its missing ones, after that.
    """

    codes: UInt8[Array | np.ndarray, "... n/4"]
    origins: Float[Array | np.ndarray, "..."]
    fills: Float[Array | np.ndarray, "..."]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the unpacked values."""
        return *self.origins.shape, CALLS_PER_BYTE * self.codes.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.origins.dtype

    def unpack(self) -> Float[Array, "... n"]:
        quarters = [self._quarter(np.int32(k)) for k in range(CALLS_PER_BYTE)]
        return jnp.concatenate(quarters, axis=-1)

    def unpack_block(self, block: Array) -> Float[Array, "size n"]:
        """The same for one block, as a loop that a CPU kernel can hold."""
        _, size, length = self.codes.shape

        def fill(index: Array, quarters: Array) -> Array:
            column, k = (function(index, np.int32(CALLS_PER_BYTE)) for function in (jax.lax.div, jax.lax.rem))
            one = jax.tree.map(lambda part: take(part, [block, column], 1, 1)[0], self)
            return put(quarters, index, one._quarter(k))

        count = size * CALLS_PER_BYTE
        return loop(count, fill, jnp.zeros((count, length), self.dtype)).reshape(size, -1)

    def _quarter(self, k: Array | np.int32) -> Array:
        codes = (jnp.asarray(self.codes, jnp.int32) >> 2 * k) & GAP
        return jnp.where(
            codes == GAP, self.fills[..., None], codes.astype(self.dtype) - self.origins[..., None]
        )


def pack(calls: np.ndarray, rows: int, is_centred: bool) -> np.ndarray:
    """The codes of columns of int8 calls, (p, n), padded to `rows` with a code that unpacks to 0."""
    codes = np.full((len(calls), rows), GAP if is_centred else 0, np.uint8)
    np.minimum(calls.view(np.uint8), GAP, out=codes[:, : calls.shape[1]])
    quarters = np.split(codes, CALLS_PER_BYTE, axis=1)
    return sum(quarter * np.uint8(4**k) for k, quarter in enumerate(quarters))  # type: ignore[return-value]


def unpacked(tree: PyTree) -> PyTree:
    """A tree with floats in place of any `Packed`."""
    return jax.tree.map(
        lambda part: part.unpack() if isinstance(part, Packed) else part,
        tree,
        is_leaf=lambda part: isinstance(part, Packed),
    )
