"""Precision, keys and pytree arithmetic that every model shares."""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from jaxem.base.devices import refuse_fork
from jaxem.base.types import AnyArray, KeyLike

P = ParamSpec("P")
T = TypeVar("T")

# The kind of key that all lanes use.
THREEFRY = "threefry2x32"
# What readers of PLINK files put in an int8 matrix for a missing call.
MISSING_CALL = -127
# The median of the square of a standard normal.
MEDIAN_SQUARE = 0.4549364


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with exact matrix products. GPUs otherwise round to TF32, and TPUs to bfloat16."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def as_key(key: object) -> PRNGKeyArray:
    """A typed Threefry key from an int, a typed key of any kind or a raw `PRNGKey`.

    JAX's other kinds draw a whole batch from its first key, so a lane's numbers would depend on its neighbours.
    """
    refuse_fork()
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if 0 <= key < 2**31:
            words: Any = np.array([0, key], np.uint32)
            return jax.random.wrap_key_data(words, impl=THREEFRY)  # nothing to compile
        return jax.random.key(int(key), impl=THREEFRY)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape == ():
                typed: Any = key
                is_threefry = str(jax.random.key_impl(typed)) == THREEFRY
                return typed if is_threefry else _from_words(jax.random.key_data(typed))
        elif key.dtype == np.uint32 and key.shape in ((2,), (4,)):
            return _from_words(jnp.asarray(key))
        elif jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jax.random.key(key, impl=THREEFRY)
    raise TypeError(f"key must be an int or one JAX key, such as jax.random.key(0); got {key!r}.")


def check_key(key: KeyLike) -> KeyLike:
    """A key that `as_key` will take. An int stays one, since a call that draws nothing need not make a key."""
    return key if type(key) is int else as_key(key)


def _from_words(words: Array) -> PRNGKeyArray:
    """A Threefry key that depends on all of another key's 32-bit words."""
    words = words.ravel()
    key = jax.random.wrap_key_data(jnp.resize(words, (2,)), impl=THREEFRY)
    return functools.reduce(jax.random.fold_in, words[2:], key)


def host_generator(key: object, *lane: int) -> np.random.Generator:
    """A NumPy generator that depends only on a key and the lane, so chunks cannot change a draw."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(as_key(key))).tolist(), *lane])


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is being traced, as under a user's `jit` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # type: ignore[attr-defined]


def choose(condition: Bool[AnyArray, "..."], if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def has_nan(tree: PyTree) -> Bool[Array, ""]:
    """Whether any floating-point leaf holds a NaN. Infinities pass: the log of a zero weight is one."""
    found = jnp.asarray(False)
    for leaf in jax.tree.leaves(tree):
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            found |= jnp.isnan(leaf).any()
    return found


def count_bytes(tree: PyTree) -> int:
    """The size of a pytree's arrays, real or abstract."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype")]
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)


def normal_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes for a standard normal, and their weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()
