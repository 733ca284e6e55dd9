"""A large X that is already on an accelerator is checked, centred and arranged there."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxem.base.devices import on_cpu
from jaxem.base.numerics import full_precision
from jaxem.base.scaling import centre
from jaxem.base.types import TableLike
from jaxem.em.runtime.compiling import compiled
from jaxem.frontend.missing import could_be_code
from jaxem.mrash.designs.padding import LARGE_CELLS, PaddedShape
from jaxem.mrash.inputs import calls


def _ends(X: Array) -> Array:
    return jnp.stack([X.min(axis=0), X.max(axis=0)])


@full_precision
def _arrange(
    X: Array, weights: Array, intercept: bool, shape: tuple[int, int, int]
) -> tuple[Array, Array, Array]:
    X = X.astype(weights.dtype)
    origin = X[weights.argmax()]
    centred, shift = centre(X - origin[None], weights)
    n, p = X.shape
    count, size, rows = shape
    padded = jnp.pad((centred if intercept else X).T, ((0, count * size - p), (0, rows - n)))
    return padded.reshape(shape), jnp.stack([origin, shift]), jnp.any(padded != 0)


@full_precision
def _multiply(X: Array, columns: Array) -> tuple[Array, Array]:
    return (X - X[:1]) @ columns, X[0]


@dataclasses.dataclass(frozen=True)
class Resident:
    """Such an X, whose values are all finite. Only vectors come to the host."""

    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def ndim(self) -> int:
        return self.values.ndim

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def __len__(self) -> int:
        return len(self.values)

    def blocks(
        self, weights: np.ndarray, intercept: bool, padded: PaddedShape
    ) -> tuple[Array, np.ndarray, bool]:
        """The blocks in the weights' precision, the columns' means, and whether any column has a value but 0."""
        shape = padded.columns // padded.size, padded.size, padded.rows
        blocks, parts, varies = compiled(_arrange)(self.values, weights, intercept, shape)
        return blocks, np.asarray(parts, np.float64).sum(axis=0), bool(varies)

    def times(self, columns: np.ndarray) -> np.ndarray:
        """X @ columns. The first row's share is found in float64, so that large means cost no digits."""
        rest, first = compiled(_multiply)(self.values, columns.astype(self.dtype))
        return np.asarray(rest) + np.asarray(first, np.float64) @ columns


def keep_in_place(X: TableLike) -> Any:
    """X as a `Resident` if it can be one. Anything that may call for a message is left to the host's checks.

    So is a small X, which travels in less time than its shape takes to compile.
    """
    if on_cpu() or not isinstance(X, jax.Array) or X.ndim != 2 or X.size <= LARGE_CELLS:
        return X
    if X.dtype not in (np.float32, np.float64):
        return X
    ends = np.asarray(compiled(_ends)(X), np.float64)
    has_code = could_be_code(ends).any() or np.isin(ends, calls.CODES).any()
    is_plain = np.all(np.abs(ends) < np.finfo(np.float32).max ** 0.5 / 2) and not has_code
    return Resident(X) if is_plain else X
