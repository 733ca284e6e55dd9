"""Covariates in an orthonormal basis, so that their units and correlations cost no precision."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxem.base.messages import listed
from jaxem.frontend.columns import collinear, standardise
from jaxem.frontend.tables import Table

# Data stored in float32 are collinear only to this accuracy.
_COLLINEAR = 1e-6


class OrthonormalDesign(NamedTuple):
    """Coefficients `b` of `columns` are `mapping @ b / scale` for the intercept and covariates."""

    columns: np.ndarray
    mapping: np.ndarray
    scale: np.ndarray

    def unrotate(self, coefficients: ArrayLike) -> np.ndarray:
        """`mapping @ b` for each row b, in float64. Far from 0, the intercept must cancel the slopes to many digits."""
        return np.asarray(coefficients, np.float64) @ self.mapping.T

    def from_user(self, coefficients: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.mapping, coefficients * self.scale)


def orthonormalise(table: Table, weights: np.ndarray, name: str, *, intercept: bool) -> OrthonormalDesign:
    """The design, with the intercept first. Constant and collinear covariates are refused by name."""
    n_rows, d = table.values.shape
    if (d + 1 if intercept else d) > n_rows:
        columns = f"{d} columns and an intercept" if intercept else f"{d} columns"
        raise ValueError(f"{name} has {columns}, but only {n_rows} rows.")
    labels = np.array(table.columns or range(d), dtype=object)
    shares = weights / weights.sum()
    if intercept:
        values, center, scale = standardise(table.values, weights, name)
    else:
        scale = np.abs(table.values).max(axis=0).astype(np.float64)
        values = table.values / np.where(scale > 0, scale, 1)
        center = np.zeros(d)
    if (constant := ~values.any(axis=0)).any():
        raise ValueError(f"{name} is constant in column {listed(labels[constant])}. Drop it.")
    mapping = np.eye(1 + d)
    if d:
        for j, involved in collinear(values, shares, _COLLINEAR):
            raise ValueError(
                f"{name} is collinear: column {listed([labels[j]])} is a combination of "
                f"{listed(labels[involved])}. Drop one of them."
            )
        mapping[1:, 1:] = np.linalg.inv(np.linalg.qr(values * np.sqrt(shares)[:, None], mode="r"))
    columns = values @ mapping[1:, 1:]
    if not intercept:
        return OrthonormalDesign(columns, mapping[1:, 1:], scale)
    mapping[0, 1:] = -(center / scale) @ mapping[1:, 1:]
    return OrthonormalDesign(np.column_stack([np.ones(n_rows), columns]), mapping, np.r_[1, scale])
