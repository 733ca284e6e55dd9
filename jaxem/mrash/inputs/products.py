"""X b on the host, for every form of X. Missing values take given means."""

from typing import Any

import numpy as np

from jaxem.frontend.missing import as_floats
from jaxem.mrash.designs.operators import AnyMatrix, apply_operator, is_operator
from jaxem.mrash.inputs.resident import Resident
from jaxem.mrash.inputs.stored import StoredCalls

# Cells converted to float64 at a time.
SLAB_CELLS = 2**18
# BLAS rearranges a slab for a matrix product, which takes longer than this many products with a vector.
FEW_COLUMNS = 4


def fill_sparse(X: AnyMatrix, fill: np.ndarray) -> Any:
    """A sparse matrix with each column's `fill` in place of its stored NaN."""
    if not np.isnan(X.data.sum()):
        return X
    X = X.tocsr(copy=True)
    gaps = np.isnan(X.data)
    X.data[gaps] = fill[X.indices[gaps]]
    return X


def sparse_means(X: AnyMatrix, weights: np.ndarray) -> np.ndarray:
    """The weighted mean of each column's values. Entries that are not stored are 0, and NaN is left out."""
    entries = X.tocoo()
    gaps = np.isnan(entries.data)
    shares = weights[entries.row]
    sums = np.bincount(entries.col, np.where(gaps, 0, entries.data) * shares, X.shape[1])
    totals = weights.sum() - np.bincount(entries.col, gaps * shares, X.shape[1])
    return sums / np.where(totals > 0, totals, 1)


def linear_predictor(X: AnyMatrix, coef: np.ndarray, fill: np.ndarray | None) -> np.ndarray:
    """X b, (m, R), for coefficients (R, p) and one X or one for each response. `fill` replaces what is missing."""
    if is_operator(X):
        return np.stack([apply_operator(X, row) for row in coef], axis=1)
    if isinstance(X, Resident):
        return X.times(coef.T)
    if X.ndim == 3 or (fill is not None and fill.ndim == 2):
        designs = X if X.ndim == 3 else [X] * len(coef)
        fills = [None] * len(coef) if fill is None else np.broadcast_to(fill, coef.shape)
        return np.hstack(
            [linear_predictor(x, b[None], f) for x, b, f in zip(designs, coef, fills, strict=True)]
        )
    # In float64, since the intercept can cancel most of the digits; in slabs, since X can be large.
    columns = coef.T.astype(np.float64)
    if isinstance(X, StoredCalls):
        total = np.zeros((len(coef), len(X)))
        for part in X._slabs():
            slab = as_floats(X._calls(part))
            if fill is not None:
                np.copyto(slab, fill[part, None], where=np.isnan(slab))
            total += columns[part].T @ slab
        return total.T
    if not isinstance(X, np.ndarray):
        return (X if fill is None else fill_sparse(X, fill)) @ columns
    slabs = map(as_floats, np.array_split(X, min(len(X), 1 + X.size // SLAB_CELLS)))
    filled = slabs if fill is None else (np.where(np.isnan(slab), fill, slab) for slab in slabs)
    return np.vstack([_multiply(np.ascontiguousarray(slab), columns) for slab in filled])


def _multiply(slab: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if columns.shape[1] > FEW_COLUMNS:
        return slab @ columns
    return np.stack([slab @ column for column in np.ascontiguousarray(columns.T)], axis=1)
