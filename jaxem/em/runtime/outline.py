"""A pytree without its arrays' values: all of it that compiled code can depend on."""

import enum
import functools
import inspect
from collections.abc import Iterable, Iterator
from types import FunctionType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jaxem.base.patches import is_patched
from jaxem.base.types import AnyArray, PyTreeDef

_PLAIN = (type(None), bool, int, float, complex, str, np.dtype)
_COMMON_ARRAYS = (np.ndarray, np.generic, jax.ShapeDtypeStruct)
# Classes that hold none of a user's code. Equinox marks absent fields with one of its own.
_TRUSTED = ("jaxem", "numpy", "equinox")
# The flag of a class that was made at run time, Py_TPFLAGS_HEAPTYPE.
_WRITTEN_IN_PYTHON = 1 << 9
# Every call describes its arguments, so the descriptions of this many recent arrays and structures are kept.
_REMEMBERED = 256


class _Foreign(Exception):
    """The tree holds code that is not jaxem's."""


def is_array(leaf: Any) -> bool:
    """Whether a leaf is an array, real or abstract."""
    return isinstance(leaf, _COMMON_ARRAYS) or eqx.is_array(leaf)


def arrays_of(tree: PyTree) -> list[AnyArray]:
    """A pytree's arrays, in order."""
    return [leaf for leaf in jax.tree.leaves(tree) if is_array(leaf)]


def abstract(array: Any) -> jax.ShapeDtypeStruct:
    """An array's shape and the dtype that JAX gives it."""
    return _struct(array.shape, array.dtype, getattr(array, "weak_type", False), jax.config.jax_enable_x64)  # type: ignore[attr-defined]


@functools.lru_cache(_REMEMBERED)
def _struct(shape: tuple[int, ...], dtype: DTypeLike, weak_type: bool, _x64: bool) -> jax.ShapeDtypeStruct:
    canonical = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(shape, canonical, weak_type=weak_type)


def without_values(tree: PyTree) -> PyTree:
    """The same pytree with abstract arrays."""
    return jax.tree.map(lambda leaf: abstract(leaf) if is_array(leaf) else leaf, tree)


class Outline(NamedTuple):
    """A pytree's structure, with the shape and dtype of each array and the value of each other leaf."""

    structure: PyTreeDef
    leaves: list[Any]

    @classmethod
    def of(cls, tree: PyTree) -> "Outline":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, [abstract(leaf) if is_array(leaf) else leaf for leaf in leaves])

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return arrays_of(self.leaves)

    def fill(self, arrays: Iterable[object]) -> PyTree:
        """The pytree with these arrays."""
        given = iter(arrays)
        return self.structure.unflatten([next(given) if is_array(leaf) else leaf for leaf in self.leaves])

    def text(self) -> str | None:
        """The same words for the same outline in any process; None if it holds a user's code or a patched model.

        That code can change behind the same object, through a global, an attribute or a redefined method.
        """
        try:
            structure, models = _describe(self.structure)
            return None if any(map(is_patched, models)) else " ".join([structure, *map(_word, self.leaves)])
        except _Foreign:
            return None


def _word(leaf: Any) -> str:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return _array_word(leaf.shape, leaf.dtype, leaf.weak_type)
    return " ".join(_words(leaf))


@functools.lru_cache(_REMEMBERED)
def _array_word(shape: tuple[int, ...], dtype: DTypeLike, weak_type: bool) -> str:
    return f"{dtype}{shape}{weak_type}"


@functools.lru_cache(_REMEMBERED)
def _describe(structure: PyTreeDef) -> tuple[str, frozenset[type]]:
    """A structure's words, and the classes of its models, whose methods a user may patch even after a first fit."""
    node = structure.node_data()
    words = list(_words(node))
    models = {node[0]} if node and hasattr(node[0], "e_step") else set()
    for child_words, child_models in map(_describe, structure.children()):
        words.append(f"[{child_words}]")
        models |= child_models
    return " ".join(words), frozenset(models)


def _is_trusted(code: type | FunctionType) -> bool:
    """Whether a class or function is known by its name. `exec` and `functools.wraps` lend users' code other names."""
    homes = code.__module__, getattr(code, "__globals__", {}).get("__name__", code.__module__)
    if "builtins" in homes:
        return inspect.isclass(code) and not code.__flags__ & _WRITTEN_IN_PYTHON
    return "<" not in code.__qualname__ and all(str(home).partition(".")[0] in _TRUSTED for home in homes)


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, enum.Flag):
        yield from _words((type(value), value.value))
    elif isinstance(value, jax.ShapeDtypeStruct):
        yield _word(value)
    elif isinstance(value, jax.tree_util.PyTreeDef):
        yield _describe(value)[0]
    elif inspect.isclass(value) or inspect.isfunction(value):
        if not _is_trusted(value):
            raise _Foreign
        yield f"{value.__module__}.{value.__qualname__}"
    elif type(value) in (tuple, list):
        yield f"({len(value)}"
        for item in value:
            yield from _words(item)
    elif jax.tree_util.all_leaves([value]):
        raise _Foreign
    else:  # a static field that is itself a pytree
        yield from _words(jax.tree.flatten(value))
