"""A few numbers by which a fit knows its data again: in any order of rows, in float32, weighted or repeated."""

import numpy as np

from jaxem.base.scaling import standardise

# A float32 copy of the data moves each number by less than this, relative to the data's size.
_ROUNDING = 1e-6
# Beyond this, squares could overflow.
_LARGE = 1e100


def digest(weights: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
    """Summarise arrays that have a row for each weight: row 0 holds the summaries, and row 1 their tolerances."""
    values = np.column_stack(arrays).astype(float)
    largest = np.abs(values).max(axis=0)
    unit = np.where(largest > _LARGE, largest, 1)
    with np.errstate(all="ignore"):
        values, center, scale = standardise(values / unit, weights)
        return digest_scaled(weights, values, center * unit, scale * unit)


def digest_scaled(
    weights: np.ndarray, values: np.ndarray, center: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """As `digest`, for columns that are already standardised."""
    # Means and scales stay the same if one column is shuffled. Moments of a fixed mix of the columns do not.
    d = len(center)
    size = np.abs(center) + scale
    along = values @ (np.sqrt(np.arange(1, d + 1)) / d)
    squares = weights / weights.sum() * along * along
    margin = np.max(size / scale) * (1 + squares @ np.abs(along))
    numbers = np.r_[center, scale, squares.sum(), squares @ along]
    margins = np.r_[size, size, margin, margin]
    return np.stack([numbers, _ROUNDING * margins])


def check_same_data(fitted: np.ndarray | None, given: np.ndarray) -> None:
    """Refuse other data than the fit's. A fit that was saved without a digest cannot tell."""
    if fitted is not None and (
        fitted.shape != given.shape or (np.abs(fitted[0] - given[0]) > fitted[1]).any()
    ):
        raise ValueError(
            "These are not the data that the fit was made on: there are as many, but their values differ. "
            "Pass the same data and sample_weight as to fit, or fit these first."
        )
