"""Checks of what columns and priors may hold: collinearity, scale, grids and weights that sum to 1."""

from collections.abc import Iterator

import numpy as np

from jaxem.base import scaling
from jaxem.base.types import ColumnLike
from jaxem.frontend.tables import as_vector

# A column with less than this share of the largest part in a collinearity is not named.
_INVOLVED = 1e-2
# Probabilities printed to three digits still pass for summing to 1.
_SUM_TOLERANCE = 5e-3


def collinear(columns: np.ndarray, weights: np.ndarray, least: float) -> Iterator[tuple[int, np.ndarray]]:
    """Each column with at most `least` of its length outside the earlier ones' span, and those it rests on."""
    triangle = np.linalg.qr(columns * np.sqrt(weights)[:, None], mode="r")
    lengths = np.linalg.norm(triangle, axis=0)
    units = triangle / np.where(lengths > 0, lengths, 1)
    kept = []
    basis = np.zeros((0, len(triangle)))
    for j, unit in enumerate(units.T):
        left = unit - (basis @ unit) @ basis
        left -= (basis @ left) @ basis  # the second pass removes the rounding of the first
        if np.linalg.norm(left) > least:
            kept = [*kept, j]
            basis = np.vstack([basis, left / np.linalg.norm(left)])
        else:
            parts = np.abs(np.linalg.lstsq(units[:, kept], unit)[0])
            yield j, np.array(kept, int)[parts > _INVOLVED * parts.max(initial=0)]


def standardise(
    values: np.ndarray, weights: np.ndarray, name: str, *, common_scale: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`scaling.standardise`, refusing columns whose variance float64 cannot hold."""
    with np.errstate(over="ignore", invalid="ignore"):
        scaled, center, scale = scaling.standardise(values, weights, common_scale=common_scale)
    if not np.isfinite(scale).all():
        raise ValueError(f"{name} is so large that its variance overflows. Rescale it.")
    sizes = np.fmax(scaled.max(axis=0, initial=0), -scaled.min(axis=0, initial=0)) * scale
    sizes = sizes.max(keepdims=True) if common_scale else sizes
    if ((sizes > 0) & (sizes < np.finfo(float).tiny ** 0.5)).any():
        raise ValueError(f"{name} is so small that its variance underflows. Rescale it.")
    return scaled, center, scale


def check_grid(grid: ColumnLike) -> np.ndarray:
    """A prior's variances."""
    values = as_vector(grid, "grid").values.astype(np.float64)
    if values[0] < 0 or (np.diff(values) <= 0).any():
        raise ValueError(
            f"grid must hold variances in increasing order, none negative; got {values}. "
            "np.unique sorts them and drops repeats."
        )
    return values


def check_probabilities(values: np.ndarray, name: str) -> np.ndarray:
    """Return values that all lie between 0 and 1."""
    if (outside := values[(values < 0) | (values > 1)]).size:
        raise ValueError(f"{name} must lie between 0 and 1, but it holds {outside[0]:g}.")
    return values


def check_simplex(values: np.ndarray, name: str, *, relative: bool = False) -> np.ndarray:
    """Return weights that sum to exactly 1 along their last axis. If `relative`, any positive sum will do."""
    totals = values.sum(axis=-1, keepdims=True)
    if values.min() < 0 or totals.min() == 0:
        raise ValueError(f"{name} must hold weights that are not negative and not all zero.")
    if not relative and (wrong := totals[np.abs(totals - 1) > _SUM_TOLERANCE]).size:
        raise ValueError(f"{name} must sum to 1, but it sums to {wrong[0]:g}.")
    return values / totals
