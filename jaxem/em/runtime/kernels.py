"""Pieces for writing a CPU kernel: loops that stop at a true size, and lanes along the last axis.

The compiler turns a last axis of `WIDTH` values into vector instructions.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, PyTree

from jaxem.em.runtime.xla import one_kernel

# LLVM unrolls a shorter loop before it can vectorise it.
WIDTH = 16
# Terms in one step of a long sum. So many vectors of `WIDTH` fill the registers.
TERMS = 4


def take(array: Array, starts: Sequence[ArrayLike], *sizes: int) -> Array:
    """A piece of the leading axes."""
    starts = [*starts, *[np.int32(0)] * (array.ndim - len(starts))]
    return jax.lax.dynamic_slice(
        array, starts, (*sizes, *array.shape[len(sizes) :]), allow_negative_indices=False
    )


def row(array: Array, index: ArrayLike) -> Array:
    return take(array, [index], 1)[0]


class Row(NamedTuple):
    """A row of a table, not yet read. XLA would copy a row whose entries are then read one by one."""

    table: Array
    place: ArrayLike

    def whole(self) -> Array:
        return row(self.table, self.place)

    def entries(self) -> list[Array]:
        corners = ([self.place, np.int32(k)] for k in range(self.table.shape[1]))
        return [take(self.table, corner, 1, 1).reshape(self.table.shape[2:]) for corner in corners]


def put(array: Array, start: ArrayLike, piece: Array) -> Array:
    starts = [start, *[np.int32(0)] * (array.ndim - 1)]
    return jax.lax.dynamic_update_slice(array, piece, starts, allow_negative_indices=False)


def loop(count: int | Array, body: Callable[[Array, PyTree], PyTree], start: PyTree) -> PyTree:
    """`fori_loop` from 0, with a 32-bit index in either precision."""

    def step(carry: tuple[Any, Any]) -> tuple[PyTree, PyTree]:
        return carry[0] + 1, body(*carry)

    return jax.lax.while_loop(lambda carry: carry[0] < count, step, (np.int32(0), start))[1]


def chain(*terms: Array) -> Array:
    """A sum in order, which makes each product in it a fused multiply-add."""
    return functools.reduce(operator.add, terms)


def add_up(*factors: Iterable[Array]) -> Array:
    """The factors' product, summed over the first axis term by term, since a kernel may hold no reduction."""
    terms = [functools.reduce(operator.mul, rows) for rows in zip(*factors, strict=True)]
    while len(terms) > 1:
        terms = [chain(*terms[first : first + TERMS]) for first in range(0, len(terms), TERMS)]
    return terms[0]


@functools.cache
def lanes_last(kernel: Callable[..., Any], *fixed: Any) -> Callable[[PyTree, PyTree], PyTree]:
    """Make `kernel(*fixed, shared, own)` a function of one lane that, under `vmap`, runs all lanes in one call.

    The kernel finds a last axis of lanes on the arrays of `own`, of length 1 on those that are the same for all,
    and puts one on what it returns. Lanes that differ in `shared` run one after another.
    """

    @functools.partial(jax.jit, inline=True)  # so that it is traced once for each shape
    def run(shared: PyTree, own: PyTree) -> PyTree:
        return one_kernel(functools.partial(kernel, *fixed))(shared, own)

    def alone(shared: PyTree, own: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x[..., 0], run(shared, jax.tree.map(lambda x: x[..., None], own)))

    def together(_: int, batched: list[PyTree], shared: PyTree, own: PyTree) -> PyTree:
        if any(jax.tree.leaves(batched[0])):

            def one(mapped: PyTree) -> PyTree:
                return alone(*jax.tree.map(lambda x, m, b: m if b else x, [shared, own], mapped, batched))

            result = jax.lax.map(one, jax.tree.map(lambda x, b: x if b else None, [shared, own], batched))
        else:
            own = jax.tree.map(lambda x, b: jnp.moveaxis(x, 0, -1) if b else x[..., None], own, batched[1])
            result = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), run(shared, own))
        return result, jax.tree.map(lambda _: True, result)

    function = custom_vmap(alone)
    function.def_vmap(together)
    return function


def count_lanes(own: PyTree) -> int:
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(own))


def for_all(array: Array, lanes: int) -> Array:
    """An array that lanes may share, with a value for each."""
    return jnp.broadcast_to(array, (*array.shape[:-1], lanes))
