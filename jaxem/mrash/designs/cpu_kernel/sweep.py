"""The sweep as one CPU kernel, which takes a block of columns at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxem.em.runtime import elementary
from jaxem.em.runtime.kernels import (
    Row,
    add_up,
    count_lanes,
    for_all,
    loop,
    put,
    row,
    take,
)
from jaxem.mrash.designs.columns import Extent
from jaxem.mrash.designs.cpu_kernel.products import Blocks, Moves, Products, laid_out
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
    values: PyTree
    effects: Float[Array, " p"]
    weights: Float[Array, " n"] | None
    residual: Float[Array, " n"]  # projected and weighted, ready to be multiplied by X
    parameters: tuple[Array, ...]


def _prepare(rule: Rule, lane: Lane, first: Array | np.int32, size: int) -> PyTree:
    return jax.vmap(lambda value: rule.prepare(_ARITHMETIC, value, *lane.parameters))(
        jax.tree.map(lambda part: take(part, [first], size), lane.values)
    )


def _rows(prepared: PyTree, j: Array | np.int32) -> PyTree:
    return jax.tree.map(lambda table: Row(table, j), prepared)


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
    block: Array,
    products: Array,
    along: Array | None,
    outputs: PyTree,
) -> tuple[Moves, Array | None, PyTree]:
    """Update a block's effects in turn. `along` is the part of the changes so far that the covariates take."""
    size = len(products)
    first = block * size
    loadings = lane.loadings

    def project(k: Array, products: Array) -> Array:
        assert loadings is not None and along is not None
        return products + take(loadings, [first, k], size, 1)[:, 0] * row(along, k)[None]

    def update(j: Array, carry: tuple) -> tuple:
        z, moves, along, outputs = carry
        column = first + j
        estimate = row(z, j)
        updated = rule(_ARITHMETIC, estimate, _rows(prepared, j), *lane.parameters)
        step = updated[0] - row(lane.effects, column)
        coef_step = (step * row(lane.to_unit, column))[None]
        along = None if loadings is None else along + row(loadings, column) * coef_step
        *by_column, table_of_likelihoods = outputs
        by_column = jax.tree.map(
            lambda all_, one: put(all_, column, one[None]), by_column, [estimate, *updated[:-1]]
        )
        if (likelihoods := updated[-1]) is not None:
            corner = block, np.int32(0), j, np.int32(0)
            table_of_likelihoods = jax.lax.dynamic_update_slice(
                table_of_likelihoods, likelihoods[None, :, None], corner, allow_negative_indices=False
            )
        z -= _correlations(table, lane, column) * step[None]
        return z, moves.note(j, -coef_step[0]), along, (*by_column, table_of_likelihoods)

    prepared = _prepare(rule, lane, first, size)
    if loadings is not None:
        products = loop(loadings.shape[1], project, products)
    z = take(lane.effects, [first], size) + take(lane.to_unit, [first], size) * products
    no_moves = Moves(jnp.int32(0), jnp.zeros(size, jnp.int32), jnp.zeros_like(z))
    return loop(size, update, (z, no_moves, along, outputs))[1:]


def sweep(rule: Rule, shared: tuple[Blocks, Extent, Array | None], lane: Lane) -> tuple:
    """The change in the residual, and then by column the estimates and all that the rule returns.

    The likelihoods are laid out as (blocks, K, size), so that a lone lane's sums over them run along a block.
    """
    X, extent, table = shared
    count, size, n = X.shape
    lanes = count_lanes(lane)
    start = laid_out(for_all(lane.residual, lanes), lanes)
    weights = None if lane.weights is None else laid_out(lane.weights, lanes)

    def visit(block: Array, carry: tuple) -> tuple:
        residual, change, along, outputs = carry
        products = Products.of(X, block, extent, lanes)
        moves, along, outputs = _update_block(
            rule, table, lane, block, products.dot(residual), along, outputs
        )
        if weights is None:
            return products.add(residual, moves), None, along, outputs
        change = products.add(change, moves)
        return products.weigh(residual, start, weights, change), change, along, outputs

    def one_update() -> tuple:
        z = for_all(lane.effects[0], lanes)
        prepared = _rows(_prepare(rule, lane, np.int32(0), size), np.int32(0))
        return z, *rule(_ARITHMETIC, z, prepared, *lane.parameters)

    *by_column, likelihoods = jax.eval_shape(one_update)
    outputs = (
        *jax.tree.map(lambda part: jnp.zeros((count * size, *part.shape), X.dtype), by_column),
        None if likelihoods is None else jnp.zeros((count, len(likelihoods), size, lanes), X.dtype),
    )
    along = None if lane.loadings is None else jnp.zeros((lane.loadings.shape[1], lanes), X.dtype)
    carry = start, None if weights is None else jnp.zeros_like(start), along, outputs
    residual, change, _, outputs = loop(extent.blocks, visit, carry)
    return (residual - start if change is None else change).reshape(n, lanes), *outputs
