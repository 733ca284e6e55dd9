"""Products with X as CPU kernels, whose loops stop at the true numbers of rows and columns.

XLA's own products need fixed shapes and a copy of each block. Here they are sums over a few rows or columns at a
time, which stay in registers. Vectors run along the lanes, and for a lone lane along its rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxem.em.runtime.kernels import TERMS, WIDTH, add_up, chain, loop, put, row, take
from jaxem.mrash.designs.columns import TILE, Extent
from jaxem.mrash.designs.design import inverse
from jaxem.mrash.designs.packed import Packed

Blocks = Float[Array, "blocks size n"] | Packed


def _depth(lanes: int) -> int:
    return WIDTH if lanes == 1 else 1


def laid_out(rows: Float[Array, "n some"], lanes: int) -> Array:
    """A vector of rows as `Products` take it."""
    return rows.reshape(len(rows) // _depth(lanes), -1)


class Moves(NamedTuple):
    """The places of a block's columns that moved in any lane, and by how much. Along the lasso's path they are few."""

    count: Array
    columns: Array
    steps: Float[Array, "size lanes"]

    def note(self, column: Array, step: Array) -> "Moves":
        moved = add_up(jnp.abs(step)) != 0
        columns = put(self.columns, self.count, column[None])
        return Moves(self.count + moved.astype(jnp.int32), columns, put(self.steps, self.count, step[None]))


class Products(NamedTuple):
    """The products with a block. A vector of rows is (n, lanes), or (n / WIDTH, WIDTH) for a lone lane."""

    X: Float[Array, "columns groups depth"]
    size: int
    n_rows: Array | int
    first: Array | np.int32  # the block's first column in X

    @classmethod
    def of(cls, X: Blocks, block: Array, extent: Extent, lanes: int) -> "Products":
        _, size, n = X.shape
        depth = _depth(lanes)
        if isinstance(X, Packed):
            return cls(X.unpack_block(block).reshape(size, n // depth, depth), size, extent.rows, np.int32(0))
        return cls(X.reshape(-1, n // depth, depth), size, extent.rows, block * size)

    @property
    def _tile(self) -> int:
        return TILE // self.X.shape[2]

    def _count(self, step: int) -> Array:
        rows = step * self.X.shape[2]
        return jax.lax.div(self.n_rows + (rows - 1), np.int32(rows))

    def dot(self, rows: Array) -> Float[Array, "size lanes"]:
        def add(index: Array, sums: Array) -> Array:
            x = take(self.X, [self.first, index * TERMS], self.size, TERMS)
            some = take(rows, [index * TERMS], TERMS)
            return chain(sums, *(x[:, i] * some[i][None] for i in range(TERMS)))

        sums = loop(self._count(TERMS), add, jnp.zeros((self.size, rows.shape[1]), rows.dtype))
        return sums if self.X.shape[2] == 1 else add_up(sums.T)[:, None]

    def add(self, rows: Array, moves: Moves) -> Array:
        groups = jax.lax.div(moves.count + (TERMS - 1), np.int32(TERMS))

        def add_tile(tile: Array, rows: Array) -> Array:
            def add(group: Array, rows: Array) -> Array:
                places = [group * TERMS + j for j in range(TERMS)]
                top = tile * self._tile
                x = (
                    take(self.X, [self.first + row(moves.columns, j), top], 1, self._tile)[0] for j in places
                )
                terms = (column * take(moves.steps, [j], 1) for column, j in zip(x, places, strict=True))
                return put(rows, top, chain(take(rows, [top], self._tile), *terms))

            return loop(groups, add, rows)

        return loop(jnp.where(groups == 0, 0, self._count(self._tile)), add_tile, rows)

    def weigh(self, into: Array, start: Array, weights: Array, change: Array) -> Array:
        def fill(index: Array, into: Array) -> Array:
            a, w, b = (take(part, [index * self._tile], self._tile) for part in (start, weights, change))
            return put(into, index * self._tile, a + w * b)

        return loop(self._count(self._tile), fill, into)


def times(shared: tuple[Blocks, Extent], coef: Float[Array, "p lanes"]) -> Float[Array, "n lanes"]:
    """Xb, for coefficients in the sweep's order."""
    X, extent = shared
    _, size, n = X.shape
    lanes = coef.shape[1]

    def visit(block: Array, rows: Array) -> Array:
        moves = Moves(jnp.int32(size), jnp.arange(size, dtype=jnp.int32), take(coef, [block * size], size))
        return Products.of(X, block, extent, lanes).add(rows, moves)

    return loop(extent.blocks, visit, laid_out(jnp.zeros((n, lanes), X.dtype), lanes)).reshape(n, -1)


def transposed(shared: tuple[Blocks, Extent], rows: Float[Array, "n lanes"]) -> Float[Array, "p lanes"]:
    """Xᵀ times values of the rows, in the sweep's order."""
    X, extent = shared
    count, size, _ = X.shape
    lanes = rows.shape[1]
    values = laid_out(rows, lanes)

    def visit(block: Array, found: Array) -> Array:
        return put(found, block * size, Products.of(X, block, extent, lanes).dot(values))

    return loop(extent.blocks, visit, jnp.zeros((count * size, lanes), X.dtype))


def correlate(shared: tuple[Blocks, Extent], _: None) -> tuple[Array, Array]:
    """The lengths of unweighted columns, and each one's correlations with the later ones of its block."""
    X, extent = shared
    count, size, n = X.shape

    def visit(block: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        products = Products.of(X, block, extent, size)  # a block's columns take the place of lanes

        def transpose(tile: Array, rows: Array) -> Array:
            return put(
                rows, tile * WIDTH, take(products.X, [products.first, tile * WIDTH], size, WIDTH)[..., 0].T
            )

        rows = loop(jax.lax.div(extent.rows + (WIDTH - 1), np.int32(WIDTH)), transpose, found[2])
        gram = products.dot(rows)
        norms = jnp.sqrt(add_up(jnp.where(jnp.eye(size, dtype=bool), gram, 0)))
        correlations = jnp.triu(gram * inverse(norms)[None] * inverse(norms)[:, None], 1)
        return put(found[0], block, norms[None]), put(found[1], block, correlations[None]), rows

    empty = tuple(jnp.zeros(shape, X.dtype) for shape in ((count, size), (count, size, size), (n, size)))
    norms, correlations, _ = loop(extent.blocks, visit, empty)
    return norms[..., None], correlations[..., None]
