"""A few moments of a fit's data, by which its bootstrap knows them again.

They do not depend on the order of the rows, on the data's dtype, or on whether rows are repeated or weighted.
"""

import functools

import numpy as np

from jaxem.em.runtime.sizes import capacity
from jaxem.mrash.inputs.products import linear_predictor
from jaxem.mrash.inputs.sample import Sample

# Mixtures of X's columns. Another trait matches the fit's correlation with one of them once in a hundred times.
PROBES = 3
# Correlations of unrelated traits differ by about 1/√n. Those of the same data stay within this share of that.
SAME_CORRELATION = 1e-2
# Means and sds stay within this share of the sd, and a few of float32's roundings of the mean.
SAME_MOMENT = 1e-3
ROUNDING = 1e-6
# The mixtures' weights are found for at least this many columns, and kept for the next fit.
FEWEST_WAVES = 2048


@functools.lru_cache(4)
def _waves(count: int, length: int) -> np.ndarray:
    return np.cos(np.sqrt(np.arange(2, count + 2) + 0.5)[:, None] * np.arange(1, length + 1) ** 2)


def _mixtures(count: int, scales: np.ndarray) -> np.ndarray:
    waves = _waves(count, capacity(len(scales), FEWEST_WAVES))[:, : len(scales)]
    return np.divide(waves, scales, out=np.zeros_like(waves), where=scales > 0)


def _moments(Y: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each response, the mean, sd and correlation with it of itself and each column: (R, 3, 1 + m)."""
    shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    Y = np.where(np.isnan(Y), 0, Y)
    y_means = np.sum(shares * Y, axis=1, keepdims=True)
    origin = columns[shares.sum(axis=0).argmax()]
    Y = Y - y_means
    columns = columns - origin
    shifts = shares @ columns
    y_squares = np.sum(shares * Y**2, axis=1, keepdims=True)
    sds = np.sqrt(np.maximum(np.hstack([y_squares, shares @ columns**2 - shifts**2]), 0))
    products = np.hstack([y_squares, (shares * Y) @ columns])
    units = sds * sds[:, :1]
    means = np.hstack([y_means, origin + shifts])
    varies = sds > ROUNDING * np.abs(means)
    return np.stack([means, sds, varies * varies[:, :1] * products / np.where(units > 0, units, 1)], axis=1)


def sign(sample: Sample, norms: np.ndarray, fill: np.ndarray | None) -> np.ndarray:
    """The moments of y, of mixtures of X's columns, whose lengths are `norms`, and of one of the covariates."""
    probes = _mixtures(PROBES, np.fmax.reduce(np.atleast_2d(norms), axis=0, initial=0))
    covariates = sample.covariates
    weights = sample.response_weights(slice(None))
    others = covariates @ _mixtures(1, np.ptp(covariates[sample.row_weights > 0], axis=0)).T

    def moments(rows: slice, X: np.ndarray, fill: np.ndarray | None) -> np.ndarray:
        return _moments(sample.Y[rows], np.hstack([linear_predictor(X, probes, fill), others]), weights[rows])

    with np.errstate(over="ignore", invalid="ignore"):  # what overflows is not compared
        if not sample.has_own_designs:
            return moments(slice(None), sample.X, fill)
        fills = [None] * len(sample.X) if fill is None else fill
        return np.vstack([moments(slice(r, r + 1), X, fills[r]) for r, X in enumerate(sample.X)])


def difference(then: np.ndarray, now: np.ndarray, n_rows: int) -> tuple[str, int] | None:
    """Which argument differs between two signatures, and for which response; None if none does."""
    gaps = np.abs(now - then)
    slack = SAME_MOMENT * then[:, 1] + ROUNDING * np.abs(then[:, 0])
    moved = (gaps[:, 0] > slack) | (gaps[:, 1] > slack)
    # Rounding under a large mean loosens a correlation too.
    noise = ROUNDING * np.abs(then[:, 0]) / np.where(then[:, 1] > 0, then[:, 1], 1)
    unpaired = gaps[:, 2] * np.sqrt(n_rows) > SAME_CORRELATION + noise + noise[:, :1]
    for name, differs in (
        ("y", moved[:, :1]),
        ("X", moved[:, 1:-1]),
        ("covariates", moved[:, -1:]),
        ("y, or the way that its rows pair with those of X and covariates,", unpaired),
    ):
        if differs.any():
            return name, int(differs.any(axis=1).argmax())
    return None
