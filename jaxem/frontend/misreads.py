"""The traces that a misread CSV file or spreadsheet leaves in a data frame."""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from jaxem.base.messages import is_number, place, quoted
from jaxem.errors import DataWarning, warn
from jaxem.frontend.frames import Frame, RowLabels

if TYPE_CHECKING:
    import pandas as pd

_TOTAL_LABELS = frozenset(["total", "totals", "grand total", "sum"])
# In a shorter table, one row may well be the sum of the others by chance.
_FEWEST_ROWS_WITH_TOTAL = 5
# Enough columns to rule out chance, and few enough to cost nothing on a large table.
_COLUMNS_SUMMED = 8
# The real header is sought in this many rows under a title.
_TITLE_ROWS = 10
# A row of units is sought in the first number of rows, and judged by the second.
_UNITS_ROWS = 3
_ROWS_INSPECTED = 50
# What pandas and polars call a column that has no name.
_UNNAMED = re.compile(r"Unnamed: \d+|_duplicated_\d+|")


def check_separator(frame: Frame, name: str) -> None:
    """Refuse a file read with `index_col=0` and the wrong separator, whose whole lines became row labels."""
    if frame.shape[1:] == (0,) and (found := {";", "\t", "|"} & set(str(frame.index.name))):
        raise ValueError(
            f"{name} has no columns, and its index is named {quoted(frame.index.name)}. "
            f"Its file was read with the wrong separator: pass sep={min(found)!r} to read_csv."
        )


def check_reading(columns: tuple[str, ...], rows: RowLabels, name: str) -> None:
    """Catch the two misreadings of a CSV file that still leave a table of numbers."""
    # With decimal commas, pandas moves all but the last digits of each line into the index.
    if len(columns) == 1 and rows is not None and len(rows):
        for separator in ";\t":
            if separator in columns[0] and repr(separator)[1:-1] in str(rows[:1].tolist()):
                raise ValueError(
                    f"{name} has the single column {quoted(columns[0])}, so its file was read with the wrong "
                    f"separator: pass sep={separator!r} and decimal=',' to read_csv."
                )
    if columns[0] in ("Unnamed: 0", ""):
        warn(
            f"The first column of {name} has no name, so it may be the row numbers that to_csv or R's "
            "write.csv added. It is used as data. To leave it out, read the file with index_col=0.",
            DataWarning,
        )


def check_total(values: np.ndarray, rows: RowLabels, name: str) -> None:
    """Warn of a spreadsheet's last row of totals, known by its label or by its values."""
    if len(values) < _FEWEST_ROWS_WITH_TOTAL:
        return
    last = values[-1]
    labelled = rows is not None and str(rows[-1]).strip().casefold() in _TOTAL_LABELS
    telling = np.flatnonzero(np.isfinite(last) & (last != 0))[:_COLUMNS_SUMMED]
    with np.errstate(all="ignore"):
        others = values[:-1, telling]
        summed = len(telling) > 1 and np.allclose(others.sum(axis=0), last[telling], rtol=1e-6, atol=0)
    # A sum of one term is only a repeated row.
    if labelled or (summed and (np.count_nonzero(others, axis=0) > 2).any()):
        warn(
            f"The last row of {name} looks like a total of the others. It is used as data. "
            f"To leave it out, pass {name}[:-1].",
            DataWarning,
        )


def check_empty_end(column: str, rows: RowLabels, name: str, *, is_used: bool = True) -> None:
    """Explain an empty last column, which a separator at the end of each line leaves."""
    if _UNNAMED.fullmatch(column):
        if is_used:
            raise ValueError(
                f"The last column of {name} has no name and no values, so its file has a separator at the end "
                f"of each line. Drop that column: {name}.iloc[:, :-1] (polars: {name}[:, :-1])."
            )
    # If the header lacks that separator, pandas makes the first column the index and moves the others left.
    elif rows is not None and rows.names == [None] and not _are_row_numbers(rows):
        warn(
            f"The last column of {name}, {quoted(column)}, is empty. If its file has a separator at the end of "
            "each line, every column holds the next one's values: read it with index_col=False.",
            DataWarning,
        )


@contextlib.contextmanager
def blaming_units_row(table: Frame | np.ndarray, name: str) -> Iterator[None]:
    """If reading `table` fails and it has a row of units, raise an error about that row instead.

    Columns are read one at a time, and in a column with no unit the row looks like a missing value.
    """
    try:
        yield
    except ValueError as error:
        message = None if "row of units" in str(error) else _describe_units_row(table, name)
        if message is None:
            raise
        raise ValueError(message) from None


def _describe_units_row(table: Frame | np.ndarray, name: str) -> str | None:
    """Find a row near the top that holds no number, and has text above a column of numbers."""
    if len(table.shape) != 2 or table.shape[1] < 2:
        return None
    if isinstance(table, np.ndarray):
        lines = table[:_ROWS_INSPECTED].tolist()
    else:
        top = table.head(_ROWS_INSPECTED)
        lines = top.to_numpy(object).tolist() if hasattr(top, "iloc") else top.rows()
    for row, line in enumerate(lines[:_UNITS_ROWS]):
        if any(map(_is_numeric, line)):
            return None
        for j, cell in enumerate(line):
            below = [other[j] for other in lines[row + 1 :]]
            is_unit = isinstance(cell, str) and bool(cell.strip())
            if is_unit and 2 * sum(map(_is_numeric, below)) > len(below):
                columns = [str(column) for column in getattr(table, "columns", ())]
                where = place(row, j, getattr(table, "index", None), columns)
                return (
                    f"{name} has the text {quoted(cell)} in {where}, and no number in that row. It may be a row of "
                    f"units or a second header: skip it with skiprows=[{row + 1}] (polars: skip_rows_after_header=)."
                )
    return None


def _is_numeric(cell: object) -> bool:
    if isinstance(cell, str):
        return is_number(cell) and not math.isnan(float(cell))
    return isinstance(cell, Real) and not math.isnan(cell)


def _are_row_numbers(rows: "pd.Index") -> bool:
    """Whether the labels can be pandas' own, of all the rows or some."""
    return rows.dtype.kind in "iu" and rows.is_unique and rows.tolist() != list(range(1, len(rows) + 1))


def find_header(frame: Frame, present: Sequence[str], missing: Sequence[str]) -> str:
    """A sentence that says where the names of the missing columns are instead, or nothing."""
    for separator in ";\t|,":
        if any({part.strip(' "') for part in column.split(separator)} > set(missing) for column in present):
            return f" Its file was read with the wrong separator: pass sep={separator!r} to read_csv."
    top = frame.head(_TITLE_ROWS)
    lines = np.asarray(top.to_numpy(), object)
    # Under a title of one cell, pandas takes all columns but the last for the index.
    for row, (label, line) in enumerate(zip(getattr(top, "index", lines), lines, strict=True)):
        cells = [*np.ravel(np.asarray(label, object)), *np.ravel(line)]
        if set(missing) <= {cell.strip() for cell in cells if isinstance(cell, str)}:
            return (
                f" That is in row {row}, so the file has a title above its header: read it with "
                f"header={row + 1} (polars: skip_rows=)."
            )
    return ""
