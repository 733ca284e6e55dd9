"""Tools for writing a derivative rule. `x_dot` is the tangent of `x`, and None stands for a tangent of zero."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, PyTree

from jaxem.base.numerics import is_traced
from jaxem.base.types import AnyArray
from jaxem.em.runtime.outline import Outline, arrays_of, is_array


def without_derivative(tree: PyTree) -> PyTree:
    """`jax.lax.stop_gradient` for a pytree whose leaves need not all be arrays."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def with_tangent(function: Callable[..., PyTree], rule: Callable[..., PyTree], *args: Any) -> PyTree:
    """`function(*args)`, whose tangent is `rule(args, args_dot, result)`. Only arrays have tangents.

    This is `jax.custom_jvp` for arguments of any kind. Equinox's own misses a Python number's tangent.
    """
    outline = Outline.of(args)

    @jax.custom_jvp
    def call(*arrays: Array) -> PyTree:
        return function(*outline.fill(map(jnp.asarray, arrays)))

    def call_jvp(arrays: tuple[Array, ...], arrays_dot: tuple[AnyArray, ...]) -> tuple[PyTree, PyTree]:
        given = iter(None if _is_zero(dot) else jnp.asarray(dot) for dot in arrays_dot)
        args_dot = outline.structure.unflatten(
            [next(given) if is_array(leaf) else None for leaf in outline.leaves]
        )
        result = call(*arrays)
        result_dot = rule(outline.fill(map(jnp.asarray, arrays)), args_dot, result)
        return result, jax.tree.map(_tangent_or_zero, result, result_dot)

    call.defjvp(call_jvp, symbolic_zeros=True)
    return call(*arrays_of(args))


def _is_zero(dot: Array | SymbolicZero) -> bool:
    return isinstance(dot, SymbolicZero) or jax.typeof(dot).dtype == jax.dtypes.float0


def _tangent_or_zero(value: Array, dot: Array | None) -> Array | np.ndarray:
    if dot is not None:
        return dot
    is_inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return jnp.zeros_like(value) if is_inexact else np.zeros(value.shape, jax.dtypes.float0)


def varied_leaves(
    tree: PyTree, tangent: PyTree
) -> tuple[list[Array], list[Array], Callable[[list[Array]], PyTree]]:
    """The leaves that have tangents, those tangents, and a function that puts other values in those leaves' places."""
    leaves, structure = jax.tree.flatten(tree)
    tangents = structure.flatten_up_to(tangent)
    places = [place for place, dot in enumerate(tangents) if dot is not None]

    def rebuild(values: list[Array]) -> PyTree:
        given = dict(zip(places, values, strict=True))
        return structure.unflatten([given.get(place, leaf) for place, leaf in enumerate(leaves)])

    return [leaves[place] for place in places], [tangents[place] for place in places], rebuild


def only_if(condition: Bool[Array, ""], tangent: PyTree) -> PyTree:
    """The tangent, or zeros. Applied before and after a derivative, it keeps its NaN out of both modes."""
    return jax.tree.map(lambda leaf: jnp.where(condition, leaf, jnp.zeros_like(leaf)), tangent)


def nan_unless(defined: Bool[Array, ""], tangent: PyTree, inputs_dot: PyTree) -> PyTree:
    """The tangent where it is defined, and otherwise NaN for whoever asks for it.

    A product with NaN would also spoil the gradient of those who do not ask, as when a failed start is not chosen.
    So the NaN comes from a solver, which JAX calls in both modes and which passes an exact 0 through.
    """
    asked = sum((uneven(leaf) * leaf).sum().astype(float) for leaf in jax.tree.leaves(inputs_dot))
    spoiled = jax.lax.custom_linear_solve(
        lambda x: x,
        jnp.asarray(asked, float),
        lambda _, x: jnp.where(defined | (x == 0), jnp.zeros_like(x), jnp.nan),
        symmetric=True,
    )
    return jax.tree.map(lambda leaf: leaf + uneven(leaf) * spoiled.astype(leaf.dtype), tangent)


def uneven(like: Array) -> Array:
    """Numbers between 1/2 and 3/2 with no pattern, so that a sum weighted by them does not cancel by symmetry."""
    return 1 + jnp.sin(1 + jnp.arange(like.size, dtype=like.dtype).reshape(like.shape)) / 2
