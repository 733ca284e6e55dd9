"""Arguments that must go together: rows by their labels, weights with rows, and new columns with a fit's."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from jaxem.base.messages import listed, quoted
from jaxem.base.types import ColumnLike
from jaxem.frontend.convert import as_frame, check_unique, column_names, is_pandas
from jaxem.frontend.frames import Frame, RowLabels
from jaxem.frontend.labels import spelling
from jaxem.frontend.misreads import find_header
from jaxem.frontend.tables import Reading, Table, as_matrix, as_vector, refuse

if TYPE_CHECKING:
    import pandas as pd


def as_weights(sample_weight: ColumnLike | None, n: int | Table) -> np.ndarray:
    """Return checked float64 row weights, all ones for None.

    Args:
        sample_weight: The argument.
        n: The number of rows, or better the table being weighted, whose row labels are then compared too.
    """
    name = "sample_weight"
    n_rows = len(n) if isinstance(n, Table) else n
    if sample_weight is None:
        return np.ones(n_rows)
    table = as_vector(sample_weight, name)
    if len(table) != n_rows:
        raise ValueError(f"{name} has {len(table)} values but the data have {n_rows} rows.")
    if isinstance(n, Table):
        check_rows(**{"the data": n, name: table})
    refuse(table, table.values < 0, f"{name} must not be negative")
    weights = table.values.astype(np.float64, copy=False)
    if not weights.any():
        raise ValueError(f"{name} is zero in every row, which leaves nothing to fit.")
    return weights


def check_rows(**tables: Any) -> None:
    """Check that the arguments have the same number of rows and, where they have labels, the same labels.

    Each may be a `Table`, the user's own array, frame or series, or None, which is skipped.
    """
    given = [(name, table) for name, table in tables.items() if table is not None]
    lengths = [table.shape[0] if hasattr(table, "shape") else len(table) for _, table in given]
    for (name, _), length in zip(given, lengths, strict=True):
        if length != lengths[0]:
            raise ValueError(f"{given[0][0]} has {lengths[0]} rows but {name} has {length}; they must match.")
    labelled = [(name, rows) for name, table in given if (rows := row_labels(table)) is not None]
    for name, rows in labelled[1:]:
        _check_labels(*labelled[0], name, rows)


def row_labels(table: Frame) -> RowLabels:
    """The index of a table or a pandas object, or None."""
    if isinstance(table, Table):
        return table.rows
    return table.index if is_pandas(table) else None


def _check_labels(name: str, rows: "pd.Index", other_name: str, other_rows: "pd.Index") -> None:
    if rows is other_rows or rows.equals(other_rows):
        return
    # As text, because an identifier read as 7 from one file and as "7" from another is the same.
    ours = list(map(str, rows.tolist()))
    theirs = list(map(str, other_rows.tolist()))
    if ours == theirs:
        return
    row = next(i for i, (a, b) in enumerate(zip(ours, theirs, strict=True)) if a != b)
    remedy = (
        "They hold the same labels in another order: reorder one with .loc[other.index]."
        if sorted(ours) == sorted(theirs)
        else "Align them on their labels or, to pair rows by position, pass one as .to_numpy()."
    )
    raise ValueError(
        f"The row labels of {name} and {other_name} disagree: row {row} is {quoted(rows[row])} in {name} "
        f"and {quoted(other_rows[row])} in {other_name}. {remedy}"
    )


def match_columns(
    value: object, name: str, columns: Sequence[str] | None, n_columns: int, **options: Unpack[Reading]
) -> Table:
    """Convert new data for prediction, with its columns in the order of the fit's.

    Columns are matched by name if both sides have names, and further columns are then ignored.
    Otherwise they are taken by position.

    Args:
        value: The new data.
        name: The argument's name, for error messages.
        columns: The names at the time of the fit, or None.
        n_columns: The number of columns at the time of the fit.
        **options: As for `as_matrix`.
    """
    frame = None if isinstance(value, Table) else as_frame(value, name)
    if isinstance(value, Table) and columns is not None and value.columns not in (None, tuple(columns)):
        order = _find_columns(value.columns or (), columns, name)
        value = Table(value.values.reshape(len(value), -1)[:, order], tuple(columns), value.rows)
    if frame is not None:
        value = frame
    if frame is not None and columns is not None and (present := column_names(frame)) is not None:
        one_row = len(frame.shape) == 1 and n_columns > 1
        if present != tuple(columns) and not one_row:
            value = select_columns(frame, name, columns)
    table = as_matrix(value, name, **options)
    found = table.values.shape[1]
    if found != n_columns:
        hint = ""
        if found == 1 and len(table) == n_columns:
            hint = " If it is a single row, keep it two-dimensional: X[[i]] or X.iloc[[i]]."
        noun = "columns" if found > 1 else "column"
        raise ValueError(f"{name} has {found} {noun} but the fit has {n_columns}.{hint}")
    return table


def _find_columns(
    present: Sequence[str], columns: Sequence[str], name: str, frame: Frame = None
) -> list[int]:
    position = {column: j for j, column in enumerate(present)}
    wanted = set(columns)
    if missing := [column for column in columns if column not in position]:
        spare = [column for column in present if column not in wanted]
        loosely = set(map(spelling, missing))
        if close := [column for column in spare if spelling(column) in loosely]:
            hint = f" It has {listed(close)}, which differs only in spaces or case."
        else:
            hint = "" if frame is None else find_header(frame, present, missing)
            hint = hint or (f" Its other columns are {listed(spare)}." if spare else "")
        noun = "columns" if len(missing) > 1 else "column"
        raise ValueError(f"{name} lacks the {noun} {listed(missing)}.{hint}")
    check_unique([column for column in present if column in wanted], name)
    return [position[column] for column in columns]


def select_columns(frame: Frame, name: str, columns: Sequence[str]) -> Frame:
    """Take the named columns of a pandas or narwhals frame, in that order, or say which are missing."""
    order = _find_columns(column_names(frame) or (), columns, name, frame)
    if is_pandas(frame):
        return frame if frame.ndim == 1 else frame.iloc[:, order]
    return frame if len(frame.shape) == 1 else frame[list(columns)]
