"""The sweep as one CPU kernel, whose loops stop at the true numbers of rows and columns.

XLA's own products need fixed shapes and a copy of each block. Here they are sums over a few rows or columns at a
time, which stay in registers. Vectors run along the lanes, and for a lone lane along its rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxem.em.runtime import elementary
from jaxem.em.runtime.kernels import (
    TERMS,
    WIDTH,
    Row,
    add_up,
    chain,
    count_lanes,
    for_all,
    loop,
    put,
    row,
    take,
)
from jaxem.mrash.designs.columns import TILE, Extent
from jaxem.mrash.designs.rule import Arithmetic, Prepared, Rule


class _Arithmetic(Arithmetic):
    """Operations that hold no reduction, as a kernel's must not, and that read a table's rows in place."""

    def read(self, prepared: Prepared) -> Array:
        return prepared.whole() if isinstance(prepared, Row) else prepared

    def inverse_root(self, x: Array) -> Array:
        return elementary.inverse_root(x)

    def times_exp(self, factor: Array, x: Array) -> Array:
        return elementary.times_exp(factor, x)

    def total(self, weights: Array, *factors: Prepared) -> Array:
        distinct = {id(factor): factor for factor in factors}  # one that is repeated is read once
        entries = {key: f.entries() if isinstance(f, Row) else list(f) for key, f in distinct.items()}
        return add_up(list(weights), *(entries[id(factor)] for factor in factors))


_ARITHMETIC = _Arithmetic()


class Lane(NamedTuple):
    """One lane's side of a sweep. Values by column are in the sweep's order."""

    correlations: Float[Array, "p size"] | Float[Array, " taus"]  # or the shares of a table that lanes share
    loadings: Float[Array, "p c"] | None
    to_unit: Float[Array, " p"]
    values: Float[Array, " p"]
    effects: Float[Array, " p"]
    weights: Float[Array, " n"] | None
    residual: Float[Array, " n"]  # projected and weighted, ready to be multiplied by X
    parameters: tuple[Array, ...]


class _Moves(NamedTuple):
    """The columns of a block that moved in any lane, and by how much. Along the lasso's path they are few."""

    count: Array
    columns: Array
    steps: Float[Array, "size lanes"]

    def note(self, column: Array, step: Array) -> "_Moves":
        moved = add_up(jnp.abs(step)) != 0
        columns = put(self.columns, self.count, column[None])
        return _Moves(self.count + moved.astype(jnp.int32), columns, put(self.steps, self.count, step[None]))


class _Products(NamedTuple):
    """The products with a block. A vector of rows is (n, lanes), or (n / WIDTH, WIDTH) for a lone lane."""

    X: Float[Array, "p groups depth"]
    size: int
    n_rows: Array | int

    @property
    def _tile(self) -> int:
        return TILE // self.X.shape[2]

    def _count(self, step: int) -> Array:
        rows = step * self.X.shape[2]
        return jax.lax.div(self.n_rows + (rows - 1), np.int32(rows))

    def dot(self, first: Array, rows: Array) -> Float[Array, "size lanes"]:
        def add(index: Array, sums: Array) -> Array:
            x = take(self.X, [first, index * TERMS], self.size, TERMS)
            some = take(rows, [index * TERMS], TERMS)
            return chain(sums, *(x[:, i] * some[i][None] for i in range(TERMS)))

        sums = loop(self._count(TERMS), add, jnp.zeros((self.size, rows.shape[1]), rows.dtype))
        return sums if self.X.shape[2] == 1 else add_up(sums.T)[:, None]

    def add(self, rows: Array, moves: _Moves) -> Array:
        groups = jax.lax.div(moves.count + (TERMS - 1), np.int32(TERMS))

        def add_tile(tile: Array, rows: Array) -> Array:
            def add(group: Array, rows: Array) -> Array:
                places = [group * TERMS + j for j in range(TERMS)]
                top = tile * self._tile
                x = (take(self.X, [row(moves.columns, j), top], 1, self._tile)[0] for j in places)
                terms = (column * take(moves.steps, [j], 1) for column, j in zip(x, places, strict=True))
                return put(rows, top, chain(take(rows, [top], self._tile), *terms))

            return loop(groups, add, rows)

        return loop(jnp.where(groups == 0, 0, self._count(self._tile)), add_tile, rows)

    def weigh(self, into: Array, start: Array, weights: Array, change: Array) -> Array:
        def fill(index: Array, into: Array) -> Array:
            a, w, b = (take(part, [index * self._tile], self._tile) for part in (start, weights, change))
            return put(into, index * self._tile, a + w * b)

        return loop(self._count(self._tile), fill, into)


def _prepare(rule: Rule, lane: Lane, first: Array | np.int32, size: int) -> Array:
    return jax.vmap(lambda value: rule.prepare(_ARITHMETIC, value, *lane.parameters))(
        take(lane.values, [first], size)
    )


def _correlations(
    table: Float[Array, "p taus size"] | None, lane: Lane, column: Array
) -> Float[Array, "size lanes"]:
    """A column's, with the others of its block."""
    if table is None:
        return row(lane.correlations, column)
    return add_up([entry[:, None] for entry in Row(table, column).entries()], lane.correlations[:, None])


def _update_block(
    rule: Rule,
    table: Array | None,
    lane: Lane,
    first: Array,
    products: Array,
    along: Array | None,
    outputs: PyTree,
) -> tuple[_Moves, Array | None, PyTree]:
    """Update a block's effects in turn. `along` is the part of the changes so far that the covariates take."""
    size = len(products)
    loadings = lane.loadings

    def project(k: Array, products: Array) -> Array:
        assert loadings is not None and along is not None
        return products + take(loadings, [first, k], size, 1)[:, 0] * row(along, k)[None]

    def update(j: Array, carry: tuple) -> tuple:
        z, moves, along, outputs = carry
        column = first + j
        estimate = row(z, j)
        updated = rule(_ARITHMETIC, estimate, Row(prepared, j), *lane.parameters)
        step = updated[0] - row(lane.effects, column)
        coef_step = (step * row(lane.to_unit, column))[None]
        along = None if loadings is None else along + row(loadings, column) * coef_step
        outputs = jax.tree.map(lambda all_, one: put(all_, column, one[None]), outputs, (estimate, *updated))
        z -= _correlations(table, lane, column) * step[None]
        return z, moves.note(column, -coef_step[0]), along, outputs

    prepared = _prepare(rule, lane, first, size)
    if loadings is not None:
        products = loop(loadings.shape[1], project, products)
    z = take(lane.effects, [first], size) + take(lane.to_unit, [first], size) * products
    no_moves = _Moves(jnp.int32(0), jnp.full(size, first), jnp.zeros_like(z))
    return loop(size, update, (z, no_moves, along, outputs))[1:]


def sweep(rule: Rule, shared: tuple[Array, Extent, Array | None], lane: Lane) -> tuple:
    """The change in the residual, and then by column the estimates and all that the rule returns."""
    X, extent, table = shared
    count, size, n = X.shape
    lanes = count_lanes(lane)
    depth = WIDTH if lanes == 1 else 1
    products = _Products(X.reshape(count * size, n // depth, depth), size, extent.rows)
    start = for_all(lane.residual, lanes).reshape(n // depth, -1)
    weights = None if lane.weights is None else lane.weights.reshape(n // depth, -1)

    def visit(block: Array, carry: tuple) -> tuple:
        residual, change, along, outputs = carry
        first = block * size
        moves, along, outputs = _update_block(
            rule, table, lane, first, products.dot(first, residual), along, outputs
        )
        if weights is None:
            return products.add(residual, moves), None, along, outputs
        change = products.add(change, moves)
        return products.weigh(residual, start, weights, change), change, along, outputs

    def one_update() -> tuple:
        z = for_all(lane.effects[0], lanes)
        prepared = Row(_prepare(rule, lane, np.int32(0), size), np.int32(0))
        return z, *rule(_ARITHMETIC, z, prepared, *lane.parameters)

    outputs = jax.tree.map(
        lambda part: jnp.zeros((count * size, *part.shape), X.dtype), jax.eval_shape(one_update)
    )
    along = None if lane.loadings is None else jnp.zeros((lane.loadings.shape[1], lanes), X.dtype)
    carry = start, None if weights is None else jnp.zeros_like(start), along, outputs
    residual, change, _, outputs = loop(extent.blocks, visit, carry)
    return (residual - start if change is None else change).reshape(n, lanes), *outputs
