"""The `kinship` argument."""

from typing import NamedTuple

import numpy as np

from jaxem.base.types import TableLike
from jaxem.frontend.aligning import check_rows, row_labels
from jaxem.frontend.tables import as_matrix
from jaxem.mrash.inputs.names import labels_of

# An entry and its mirror image may differ by this share of the diagonal: two roundings to three decimals.
ASYMMETRY = 1e-3


class Kinship(NamedTuple):
    """A checked relationship matrix."""

    values: np.ndarray
    names: tuple[str, ...] | None

    def probe(self, Y: np.ndarray) -> np.ndarray:
        """A few numbers that change with the matrix, its order, and the way that it pairs with the responses."""
        Y = np.nan_to_num(Y)
        Y = Y - Y.mean(axis=1, keepdims=True)
        Y /= np.maximum(np.linalg.norm(Y, axis=1, keepdims=True), np.finfo(float).tiny)
        ramp = np.sqrt(np.arange(len(self.values)))
        return np.linalg.norm(np.vstack([ramp, np.cos(ramp**3), Y]) @ self.values, axis=1)


def read_kinship(kinship: TableLike | None, X: TableLike, y: TableLike, n_rows: int) -> Kinship | None:
    """The matrix among the rows of the user's X and y, whose labels it must share."""
    if kinship is None:
        return None
    table = as_matrix(kinship, "kinship")
    values = table.values.astype(np.float64, copy=False)
    if values.shape != (n_rows, n_rows):
        raise ValueError(
            f"kinship must have a row and a column for each of the {n_rows} rows of y, but its shape is "
            f"{values.shape}."
        )
    # Row numbers in another order are labels too, though in their own order they are not.
    numbered = table.rows is not None and set(table.rows) == set(range(n_rows))
    has_labels = row_labels if numbered else labels_of
    labelled = {name: value for name, value in (("X", X), ("y", y)) if has_labels(value) is not None}
    if table.rows is not None:
        check_rows(**labelled, kinship=table)
    rows = next(filter(None, map(labels_of, (table, X, y))), None)
    if rows and table.columns and set(rows) & set(table.columns) and rows != table.columns:
        j = next(j for j, (row, column) in enumerate(zip(rows, table.columns, strict=True)) if row != column)
        raise ValueError(
            f"kinship's columns must be in the order of the rows, but column {j} is {table.columns[j]!r} and row "
            f"{j} is {rows[j]!r}. Reorder it with .loc[labels, labels]."
        )
    diagonal = np.diagonal(values)
    if diagonal.min() < 0 or not diagonal.any():
        raise ValueError(
            f"kinship must be a covariance, but its diagonal is {diagonal.min():g} in row {diagonal.argmin()}. "
            "If it holds distances, turn them into similarities."
        )
    if (uneven := np.abs(values - values.T) > ASYMMETRY * diagonal.max()).any():
        i, j = np.argwhere(uneven)[0]
        raise ValueError(
            f"kinship must be symmetric, but [{i}, {j}] is {values[i, j]:g} and [{j}, {i}] {values[j, i]:g}."
        )
    return Kinship(values, table.columns or rows)
