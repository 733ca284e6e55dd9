"""A block-diagonal matrix, stored so that a sweep visits the j-th variant of many blocks at once.

Blocks of nearly the same size share a tile, so padding adds a bounded share to each block's own memory. Each tile is
compiled apart, so a few blocks rather join a tile of larger ones.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxem.base.devices import on_cpu
from jaxem.em.runtime.sizes import capacity
from jaxem.mrash.designs.padding import aligned_zeros

# On a CPU, blocks side by side hold about this many variants: their running sums then stay in the core's cache,
# however many blocks there are. An accelerator takes a whole tile at once.
CPU_VARIANTS = 8192
# Up to this size the ladder of tiles doubles. Above it there are `RUNGS` in each doubling.
SMALL = 64
RUNGS = 4
# Compiling a tile's loops takes as long as a fit spends on this many cells. A variant's own work is that of so many.
TILE_PRICE = 2**22
VARIANT_PRICE = 200

Tile = Float[Array, "groups*size width size"]


class Layout(NamedTuple):
    """Where each block and each variant lies among the tiles."""

    shapes: list[tuple[int, int, int]]  # each tile's groups, blocks in a group, and padded size
    slots: list[tuple[int, int]]  # each block's tile, and its place there
    positions: np.ndarray  # of each variant in a padded vector
    length: int  # of such a vector

    @classmethod
    def of(cls, sizes: Sequence[int]) -> "Layout":
        rungs = [capacity(size, 4) if size <= SMALL else capacity(size, SMALL, rungs=RUNGS) for size in sizes]
        rungs = _merged(rungs)
        shapes = []
        slots = {}
        firsts = {}
        length = 0
        for tile, size in enumerate(sorted(set(rungs))):
            members = [k for k, rung in enumerate(rungs) if rung == size]
            most = max(1, CPU_VARIANTS // size) if on_cpu() else len(members)
            groups = -(-len(members) // most)
            width = -(-len(members) // groups)
            for place, k in enumerate(members):
                slots[k] = tile, place
                firsts[k] = length + place * size
            shapes.append((groups, width, size))
            length += groups * width * size
        positions = np.concatenate([firsts[k] + np.arange(size) for k, size in enumerate(sizes)])
        return cls(shapes, [slots[k] for k in range(len(sizes))], positions, length)

    @property
    def n_cells(self) -> int:
        return sum(groups * width * size**2 for groups, width, size in self.shapes)

    def empty(self, dtype: np.dtype) -> list[np.ndarray]:
        """Tiles of zeros."""
        return [aligned_zeros((groups * size, width, size), dtype) for groups, width, size in self.shapes]

    def locate(self, k: int, block_size: int) -> tuple[int, tuple[slice, int, slice]]:
        """Block k's tile, and its index there."""
        tile, place = self.slots[k]
        _, width, size = self.shapes[tile]
        first = place // width * size
        return tile, (slice(first, first + block_size), place % width, slice(block_size))

    def spread(self, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Values of the variants, along the last axis, as padded vectors."""
        padded = np.zeros((*values.shape[:-1], self.length), dtype)
        padded[..., self.positions] = values
        return padded


def _merged(rungs: list[int]) -> list[int]:
    """Each block's padded size, with the tiles that cost least in all."""
    sizes, owners, counts = np.unique(rungs, return_inverse=True, return_counts=True)
    # For the first so many sizes: the cost, and what each becomes.
    best: list[tuple[int, list[int]]] = [(0, [])]
    for last, size in enumerate(sizes.tolist(), 1):
        each = size * (size + VARIANT_PRICE)
        choices = (
            (cost + TILE_PRICE + each * int(counts[first:last].sum()), padded + [size] * (last - first))
            for first, (cost, padded) in enumerate(best)
        )
        best.append(min(choices))
    return [best[-1][1][owner] for owner in owners]


class Group(NamedTuple):
    """The blocks that lie side by side in a tile, from its row `first`. They are read in place."""

    tile: Tile
    first: Int[Array, ""]

    def rows(self, j: Int[Array, ""] | Int[Array, " width"]) -> Float[Array, "width size"]:
        """Row j of every block, or each block's own row."""
        if j.ndim == 0:
            return jax.lax.dynamic_index_in_dim(self.tile, self.first + j, keepdims=False)
        return self.tile[self.first + j, jnp.arange(len(j), dtype=j.dtype)]

    def whole(self) -> Float[Array, "size width size"]:
        return jax.lax.dynamic_slice_in_dim(self.tile, self.first, self.tile.shape[2])


def map_groups(function: Callable[..., PyTree], tiles: Sequence[Tile], *vectors: PyTree) -> PyTree:
    """`function(group, *parts)` for every group in turn. Each part, and each array returned, is (width, size)."""
    found = []
    start = 0
    for tile in tiles:
        height, width, size = tile.shape
        part = slice(start, start + height * width)
        start = part.stop
        leaves, structure = jax.tree.flatten(vectors)
        parts = structure.unflatten([vector[part].reshape(-1, width, size) for vector in leaves])
        firsts = jnp.arange(0, height, size, dtype=jnp.int32)
        found.append(
            jax.lax.map(lambda one, tile=tile: function(Group(tile, one[0]), *one[1]), (firsts, parts))
        )
    return jax.tree.map(lambda *pieces: jnp.concatenate([piece.ravel() for piece in pieces]), *found)


def fill_table(
    function: Callable[..., Array], tiles: Sequence[Tile], n_rows: int, *vectors: Array
) -> Float[Array, "rows p"]:
    """`map_groups` for results of the shape (rows, width, size), written in place since a genome has many."""
    table = jnp.zeros((n_rows, len(vectors[0])), vectors[0].dtype)
    start = 0
    for tile in tiles:
        height, width, size = tile.shape

        def fill(table: Array, first: Array, tile: Tile = tile, start: int = start) -> tuple[Array, None]:
            _, width, size = tile.shape
            place = start + first * width
            parts = (jax.lax.dynamic_slice_in_dim(vector, place, width * size) for vector in vectors)
            found = function(Group(tile, first), *(part.reshape(width, size) for part in parts))
            return jax.lax.dynamic_update_slice_in_dim(table, found.reshape(n_rows, -1), place, 1), None

        table = jax.lax.scan(fill, table, jnp.arange(0, height, size, dtype=jnp.int32))[0]
        start += height * width
    return table
