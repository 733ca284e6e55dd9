"""Work through many estimates a block at a time, so that no (estimates, components) array is ever whole."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

# With 32 components a block's temporaries stay in a core's cache.
CPU_BLOCK = 1024
# An accelerator pays for each dependent step instead.
ACCELERATOR_BLOCK = 65_536


def block_size(n_estimates: int) -> int:
    """The length of the even blocks that cover this many estimates."""
    largest = CPU_BLOCK if jax.default_backend() == "cpu" else ACCELERATOR_BLOCK
    return -(-n_estimates // -(-n_estimates // largest))


def over_blocks(function: Callable[..., Any], *vectors: Array) -> Any:
    """Stack `function`'s results on successive blocks of the vectors. The last block is padded with zeros."""
    size = block_size(len(vectors[0]))
    blocks = [jnp.pad(vector, (0, -len(vector) % size)).reshape(-1, size) for vector in vectors]
    return jax.lax.map(lambda block: function(*block), blocks)


def per_estimate(function: Callable[..., Any], *vectors: Array) -> Any:
    """`function(*vectors)`, for one whose results have a last axis with an entry for each estimate."""

    def join(blocks: Array) -> Array:
        return jnp.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], -1)[..., : len(vectors[0])]

    return jax.tree.map(join, over_blocks(function, *vectors))
