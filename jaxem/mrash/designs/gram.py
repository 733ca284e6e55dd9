"""A regression from its Gram matrix alone.

If XᵀX = FᵀF and Xᵀy = Fᵀu, then ‖y − Xb‖² = ‖u − Fb‖² + (yᵀy − uᵀu) for every b. So the sweep runs on the p
rows of F instead of the n rows of X, and no residual sum of squares comes from a difference in float32.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxem.base.blas import blas_threads_for
from jaxem.base.devices import on_cpu, on_tpu
from jaxem.base.releases import enable_x64
from jaxem.em.runtime.compiling import compiled
from jaxem.frontend.missing import as_floats
from jaxem.mrash.inputs.centring import column_means

# Cells of X handled at a time.
SLAB_CELLS = 2**20
# With fewer columns, NumPy factors a Gram matrix in a few hundredths of a second.
GPU_COLUMNS = 500


def _square(slab: Any) -> Any:
    return slab.T @ slab


def _eigh(matrix: Any) -> Any:
    return tuple((np if isinstance(matrix, np.ndarray) else jnp).linalg.eigh(matrix))


def _in_float64(function: Callable[[Any], Any], matrix: np.ndarray) -> Any:
    """`function(matrix)`: on a GPU if there is one and the work repays a compilation, and otherwise in NumPy."""
    if on_cpu() or on_tpu() or matrix.shape[1] < GPU_COLUMNS:
        with blas_threads_for(matrix):
            return function(matrix)
    with enable_x64(True):
        return jax.tree.map(np.asarray, compiled(function)(matrix))


class Factor(NamedTuple):
    """F, and the map from Xᵀy to u. Both are built on the correlation matrix, whatever the columns' units."""

    vectors: np.ndarray  # its eigenvectors, as rows, from the largest eigenvalue down
    values: np.ndarray  # its eigenvalues
    rank: int  # how many stand clear of rounding
    norms: np.ndarray

    @classmethod
    def of(cls, gram: np.ndarray, eps: float) -> "Factor":
        norms = np.sqrt(np.diagonal(gram))
        to_unit = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        values, vectors = _in_float64(_eigh, gram * to_unit * to_unit[:, None])
        # A negative eigenvalue shows how large the errors are, and positive ones that small mean nothing.
        noise = max(-2 * values[0], eps * np.sqrt(len(values)) * values[-1])
        return cls(vectors.T[::-1], values[::-1], int(np.sum(values > noise)), norms)

    def rows(self, count: int) -> np.ndarray:
        """F, padded with zero rows to `count`, so that its shape does not depend on the rank."""
        rows = np.sqrt(self.values[: self.rank, None]) * self.vectors[: self.rank] * self.norms
        return np.pad(rows, ((0, count - self.rank), (0, 0)))

    def rotate(self, products: np.ndarray) -> np.ndarray:
        """Each response's Xᵀy, for unit columns, along the eigenvectors."""
        return (
            np.divide(products, self.norms, out=np.zeros_like(products), where=self.norms > 0)
            @ self.vectors.T
        )

    def reduce(self, products: np.ndarray, squares: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each response's u, padded to `count`, and its yᵀy − uᵀu."""
        u = self.rotate(products)[:, : self.rank] / np.sqrt(self.values[: self.rank])
        return np.pad(u, ((0, 0), (0, count - self.rank))), squares - np.sum(u**2, axis=1)


class Tall:
    """Covariates and X side by side, centred and weighted, with many more rows than columns."""

    def __init__(self, covariates: np.ndarray, X: np.ndarray, weights: np.ndarray, intercept: bool) -> None:
        self._covariates = covariates
        self._X = X
        self._roots = np.sqrt(weights)
        self._intercept = intercept
        self.means = column_means(X, weights)
        gram = sum(_in_float64(_square, slab) for _, slab in self._slabs())
        self.factor = Factor.of(gram, float(np.finfo(float).eps))  # type: ignore[arg-type]

    def _slabs(self) -> Iterator[tuple[slice, np.ndarray]]:
        step = max(self._X.shape[1], SLAB_CELLS // self._X.shape[1])
        for rows in (slice(first, first + step) for first in range(0, len(self._X), step)):
            values = as_floats(self._X[rows])
            if np.isnan(values.sum()):
                values = np.where(np.isnan(values), self.means, values)
            slab = np.hstack([self._covariates[rows], values - self._intercept * self.means])
            slab *= self._roots[rows, None]
            yield rows, slab

    def reduce(self, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each response's u and yᵀy − uᵀu."""
        Y = Y * self._roots
        products = sum(Y[:, rows] @ slab for rows, slab in self._slabs())
        u, leftover = self.factor.reduce(products, np.sum(Y**2, axis=1), len(self.factor.norms))  # type: ignore[arg-type]
        return u, np.maximum(leftover, 0)
