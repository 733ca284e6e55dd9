"""Centring on the host, in float64 and a slab at a time: large means lose no digits, and X is copied once."""

from collections.abc import Iterator

import numpy as np

from jaxem.base.scaling import centre
from jaxem.frontend.missing import as_floats

# Cells handled at a time, so that temporaries stay in cache.
SLAB_CELLS = 2**16
# Narrower slabs of a row-major X would read whole cache lines for a few values.
NARROWEST_SLAB = 32
# With very many rows a slab is narrower all the same, so that its temporaries stay small beside the budget.
MOST_CELLS = 2**20
# NumPy copies columns that are shorter than its buffers into them, which doubles the time of a subtraction.
BUFFER = 256
# A column whose first value is further than this share from its mean loses too few digits to matter in one pass.
PLAINLY_VARIES = 1e-3


def fill_gaps(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Columns with their weighted means in place of NaN. A constant column stays exactly constant."""
    if not (gaps := np.isnan(values)).any():
        return values
    counts = weights[:, None] * ~gaps
    origin = np.nan_to_num(values[counts.argmax(axis=0), np.arange(values.shape[1])]).astype(np.float64)
    totals = np.maximum(counts.sum(axis=0), np.finfo(float).tiny)
    return np.where(gaps, origin + np.nansum(counts * (values - origin), axis=0) / totals, values)


def centre_filled(columns: np.ndarray, weights: np.ndarray, intercept: bool) -> tuple[np.ndarray, np.ndarray]:
    """A few columns with 0 in their gaps, centred if there is an intercept, and what was taken from them."""
    if intercept:
        return centre(fill_gaps(columns, weights), weights)
    return np.nan_to_num(columns), np.zeros(columns.shape[1])


def _slabs(X: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    width = max(1, min(NARROWEST_SLAB, MOST_CELLS // len(X)), SLAB_CELLS // len(X))
    for first in range(0, X.shape[1], width):
        columns = slice(first, min(first + width, X.shape[1]))
        yield columns, X[:, columns] if X.dtype.kind == "f" else as_floats(X[:, columns])


def _centre(
    slab: np.ndarray, weights: np.ndarray, into: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The centred slab, with 0 in its gaps, and its means."""
    into = np.empty(slab.shape, order="F") if into is None else into
    with np.errstate():  # which restores the size of the buffers
        np.setbufsize(BUFFER)
        into[:] = slab
        if np.isnan(means := centre(into, weights, overwrite=True)[1]).any():
            into[:], means = centre(fill_gaps(slab, weights), weights)
    return into, means


def column_means(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.concatenate([_centre(slab, weights)[1] for _, slab in _slabs(X)])


def fill_blocks(X: np.ndarray, weights: np.ndarray, intercept: bool, blocks: np.ndarray) -> np.ndarray:
    """Write the columns of X into `blocks`, centred if there is an intercept. Returns their means."""
    padded = blocks.reshape(-1, blocks.shape[-1]).T[: len(X)]
    if intercept and X.dtype == blocks.dtype == np.float64 and X.size <= MOST_CELLS:
        means = weights @ X / weights.sum()
        with np.errstate(invalid="ignore"):
            np.setbufsize(BUFFER)
            np.subtract(X.T, means[:, None], out=padded.T[: len(means)])
        doubtful = np.flatnonzero(~(np.abs(X[weights.argmax()] - means) > PLAINLY_VARIES * np.abs(means)))
        if doubtful.size:  # constant, with a large mean, or with gaps
            padded[:, doubtful], means[doubtful] = _centre(X[:, doubtful], weights)
        return means
    means = np.empty(X.shape[1])
    for columns, slab in _slabs(X):
        if intercept and blocks.dtype == np.float64:
            _, means[columns] = _centre(slab, weights, padded[:, columns])
        else:
            centred, means[columns] = _centre(slab, weights)
            padded[:, columns] = centred if intercept else fill_gaps(slab, weights)
    return means
