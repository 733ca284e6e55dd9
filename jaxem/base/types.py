"""Names for the types of arguments that accept several containers. They are annotations, and check nothing.

Traced arrays carry jaxtyping's shapes instead, and a user's own parameters or data are its `PyTree`.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np


class Shaped(Protocol):
    """A NumPy, JAX or sparse array, or a frame or series of any library, none of which need be imported."""

    @property
    def shape(self) -> tuple[Any, ...]: ...


ColumnLike: TypeAlias = Shaped | Sequence[Any]
"""A number or a label for each row: an array, a series or a list."""

TableLike: TypeAlias = Shaped | Sequence[Any] | Mapping[Any, Any]
"""Rows and columns: an array, a data frame, nested lists or a dict of columns."""

Numbers: TypeAlias = float | Shaped | Sequence[Any]
"""One number for all, or an array or a list of them."""

KeyLike: TypeAlias = int | np.integer | np.ndarray | jax.Array
"""A seed or a JAX key: what `as_key` takes."""

PathLike: TypeAlias = str | os.PathLike[str]
"""A file or a folder."""

FloatOrArray: TypeAlias = float | np.ndarray
"""A result that is one number, or an array with an entry for each response."""

AnyArray: TypeAlias = Any
"""NumPy's on the host and JAX's in a step, as a model's parameters are. Give its shape: `Float[AnyArray, "k d"]`."""

# JAX publishes no types for its classes of these names.
Device: TypeAlias = Any
PyTreeDef: TypeAlias = Any
