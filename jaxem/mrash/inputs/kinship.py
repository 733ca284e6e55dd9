"""The `kinship` argument."""

from typing import Any, NamedTuple

import numpy as np

from jaxem.base.messages import listed
from jaxem.base.types import TableLike
from jaxem.frontend.aligning import check_rows, match_columns, row_labels
from jaxem.frontend.convert import column_names, is_pandas
from jaxem.frontend.frames import RowLabels
from jaxem.frontend.labels import as_text
from jaxem.frontend.tables import Table, as_matrix
from jaxem.mrash.inputs.matrices import check_room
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


def _has_repeats(labels: tuple[str, ...] | None) -> bool:
    return labels is not None and len(set(labels)) < len(labels)


def _as_table(kinship: TableLike) -> Table:
    """Unlike other tables, a kinship by record repeats the names of its columns."""
    names = column_names(kinship) if is_pandas(kinship) else None
    if not _has_repeats(names):
        return as_matrix(kinship, "kinship")
    frame: Any = kinship
    table = as_matrix(frame.set_axis(range(frame.shape[1]), axis=1), "kinship")
    return Table(table.values, names, table.rows)


def _places(lines: tuple[str, ...], records: tuple[str, ...], side: str) -> list[int]:
    """Where each record's line is among a kinship's rows or columns."""
    places = {line: j for j, line in enumerate(lines)}
    if lacking := [record for record in dict.fromkeys(records) if record not in places]:
        raise ValueError(
            f"kinship has no {side} for the lines {listed(lacking)}. Add them, or drop their records."
        )
    return [places[record] for record in records]


def _row_for_each_record(table: Table, rows: RowLabels) -> Table:
    """If `rows` repeat labels that the kinship has once each, its row for each of them."""
    if rows is None or rows.is_unique or table.rows is None or not table.rows.is_unique:
        return table
    lines, records = (tuple(map(as_text, labels.tolist())) for labels in (table.rows, rows))
    if len(lines) == len(records) and labels_of(table) is None:  # mere row numbers
        return table
    return Table(table.values[_places(lines, records, "row")], table.columns, rows)


def _column_for_each_record(table: Table, records: tuple[str, ...]) -> Table:
    """The columns of fitted records that repeat their lines' names. Unnamed ones stay as they are."""
    if table.columns is None or table.columns == records:
        return table
    return Table(table.values[:, _places(table.columns, records, "column")], records, table.rows)


def read_new_kinship(
    kinship: TableLike, fitted: tuple[str, ...] | None, n_fitted: int, X: Table | None
) -> Table:
    """That of new rows to the fitted ones, by record or by line."""
    if fitted is not None and _has_repeats(fitted):
        table = match_columns(_column_for_each_record(_as_table(kinship), fitted), "kinship", None, n_fitted)
    else:
        table = match_columns(kinship, "kinship", fitted, n_fitted)
    return table if X is None else _row_for_each_record(table, X.rows)


def read_kinship(
    kinship: TableLike | None, X: TableLike, y: TableLike, n_rows: int, budget: int
) -> Kinship | None:
    """The matrix among the rows of the user's X and y, whose labels it must share. Records may repeat a line's."""
    if kinship is None:
        return None
    check_room(kinship, "kinship", budget, "fit fewer rows, or use polygenic=True on fewer variants")
    table = _as_table(kinship)
    records = row_labels(y if row_labels(X) is None else X)
    if (by_record := _row_for_each_record(table, records)) is not table:
        lines = table.columns or tuple(map(as_text, table.rows.tolist()))  # type: ignore[union-attr]
        if len(lines) == table.shape[1]:
            by_record = Table(by_record.values, lines, by_record.rows)
        table = _column_for_each_record(by_record, tuple(map(as_text, records.tolist())))  # type: ignore[union-attr]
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
