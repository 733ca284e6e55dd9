"""Checked numeric tables: what every `fit` and `predict` makes of its arguments."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, TypedDict, Unpack

import jax
import numpy as np

from jaxem.base.devices import check_precision
from jaxem.base.messages import CATEGORY_ADVICE, place
from jaxem.base.numerics import MISSING_CALL
from jaxem.frontend.convert import as_frame, is_pandas, is_sparse, to_numbers
from jaxem.frontend.frames import RowLabels
from jaxem.frontend.missing import NEAREST_CODES, as_floats, is_missing, warn_of_codes

# Cells searched for NaN at a time, so that the masks stay in cache whatever the size of the data.
_SCAN_CELLS = 1 << 18


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Floats with the names they came with.

    Attributes:
        values: float32 or float64, unless `compact` asked otherwise. Often a view of the caller's data: never
            write to it. A SciPy CSR or CSC array only where `allow_sparse` asked for that.
        columns: The column names, or None.
        rows: The row labels as a pandas index, or None.
    """

    values: np.ndarray
    columns: tuple[str, ...] | None = None
    rows: RowLabels = None

    def __len__(self) -> int:
        return self.values.shape[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the values. With it a `Table` is `TableLike`, so it can be passed on as an argument."""
        return self.values.shape

    @functools.cached_property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest stored value, which most checks need. Both are NaN if any value is."""
        values: Any = self.values.data if is_sparse(self.values) else self.values
        return (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)

    def may_hold(self, low: float, high: float) -> bool:
        """Whether a value may be at most `low` or at least `high`."""
        return not (low < self.ends[0] and self.ends[1] < high)


class Reading(TypedDict, total=False):
    """What an argument may hold, and what to tell a user whose data hold something else.

    Attributes:
        allow_nan: Keep missing values (NaN, None, null, masked, −127 in int8), as NaN.
        allow_inf: Keep infinities.
        allow_sparse: Leave a sparse matrix sparse.
        compact: Leave booleans and integers of one or two bytes as they are. `missing.as_floats` converts
            them a slab at a time, and `missing.is_missing` finds their gaps.
        if_missing: The remedy for a missing value.
        if_category: The remedy for a column of categories.
    """

    allow_nan: bool
    allow_inf: bool
    allow_sparse: bool
    compact: bool
    if_missing: str
    if_category: str


def as_matrix(value: object, name: str, **options: Unpack[Reading]) -> Table:
    """Convert an argument to a checked 2-D table; a 1-D one becomes a single column.

    Args:
        value: A NumPy, JAX, masked or sparse array, a frame or series, a dict of columns, or nested lists.
        name: The argument's name, for error messages.
        **options: See `Reading`.

    Returns:
        A table of float32 if the input is float32, and of float64 otherwise.
    """
    table = _as_table(value, name, options)
    if table.values.ndim > 2:
        raise ValueError(f"{name} must have one or two dimensions, but its shape is {table.values.shape}.")
    table = _checked(table, name, options, value)
    return dataclasses.replace(table, values=table.values[:, None]) if table.values.ndim == 1 else table


def as_vector(value: object, name: str, **options: Unpack[Reading]) -> Table:
    """Convert an argument of shape (n,) or (n, 1) to a checked table whose values are 1-D."""
    table = _as_table(value, name, options)
    if table.values.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} must be a single column, but its shape is {table.values.shape}.")
    return _checked(dataclasses.replace(table, values=table.values.reshape(-1)), name, options, value)


def as_array(value: object, name: str, **options: Unpack[Reading]) -> Table:
    """Convert an argument with one or more dimensions to a checked table of the same shape."""
    return _checked(_as_table(value, name, options), name, options, value)


def _checked(table: Table, name: str, options: Reading, source: object) -> Table:
    values: Any = table.values
    allowed = {flag: options.get(flag, False) for flag in ("allow_nan", "allow_inf")}
    check_finite(table, name, **allowed, remedy=options.get("if_missing"))
    # A `Table` was checked, and warned of, when it was made.
    if not isinstance(source, Table) and table.may_hold(*NEAREST_CODES):
        # `warn_of_codes` names no row or column for three axes, which suits a sparse matrix's list of entries.
        warn_of_codes(
            values.data[:, None, None] if is_sparse(values) else values, name, table.rows, table.columns
        )
    if values.dtype.kind == "f" or options.get("compact"):
        return table
    return dataclasses.replace(table, values=as_floats(values))


def _as_table(value: object, name: str, options: Reading) -> Table:
    values: Any
    try:
        values, columns, rows = (
            (value.values, value.columns, value.rows) if isinstance(value, Table) else to_numbers(value, name)
        )
    except ValueError as error:
        if "if_category" in options:
            error.args = (str(error).replace(CATEGORY_ADVICE, options["if_category"]),)
        raise
    if is_sparse(values):
        if options.get("allow_sparse") and values.ndim == 2:
            from scipy import sparse

            values = sparse.csc_array(values) if values.format == "csc" else sparse.csr_array(values)
            if not values.has_canonical_format:
                values = values.copy()
                values.sum_duplicates()
        else:
            values = values.toarray()
    if values.ndim == 0:
        raise ValueError(f"{name} is the single number {values}; it must have a value for each row.")
    if 0 in values.shape:
        lacking = "rows" if values.shape[0] == 0 else "columns"
        raise ValueError(f"{name} has no {lacking}: its shape is {values.shape}, and at least 1 is needed.")
    return Table(values, columns, rows)


def check_finite(
    table: Table, name: str, *, allow_nan: bool = False, allow_inf: bool = False, remedy: str | None = None
) -> None:
    """Raise an error that locates the first NaN or infinity that is not allowed."""
    if allow_nan and allow_inf:
        return
    values: Any = table.values
    sparse = is_sparse(values)
    if values.dtype.kind != "f" and (allow_nan or values.dtype != np.int8 or table.ends[0] > MISSING_CALL):
        return
    if values.dtype.kind == "f" and not table.may_hold(-np.inf, np.inf):
        return

    def refused(block: np.ndarray) -> np.ndarray:
        if allow_inf or block.dtype.kind != "f":
            return is_missing(block)
        return np.isinf(block) if allow_nan else ~np.isfinite(block)

    first = None
    count = 0
    if sparse:
        entries = values.tocsr().tocoo()
        hits = np.flatnonzero(refused(entries.data))
        if count := len(hits):
            first = (int(entries.row[hits[0]]), int(entries.col[hits[0]]))
    else:
        step = max(1, _SCAN_CELLS // values[0].size)
        for start in range(0, len(values), step):
            bad = refused(values[start : start + step])
            count += np.count_nonzero(bad)
            if count and first is None:
                row, *rest = map(int, np.unravel_index(bad.argmax(), bad.shape))
                first = (start + row, *rest)
    if first is None:
        return
    if len(first) > 2:
        where = f"position {first}"
    else:
        only_column = 0 if table.columns else None
        column = first[1] if len(first) == 2 else only_column
        where = place(first[0], column, table.rows, table.columns)
    infinite = np.isinf(values[first])
    shown = str(values[first]).replace("nan", "NaN")
    what = f"{'an infinite' if infinite else 'a missing'} value ({shown})"
    remedy = (
        _explain_gap(values, first)
        or (None if infinite else remedy)
        or "Drop those rows or fill in the values."
    )
    others = f", the first of {count} values that are not finite" if count > 1 else ""
    raise ValueError(f"{name} has {what} in {where}{others}. {remedy}")


def _explain_gap(values: Any, first: tuple[int, ...]) -> str | None:
    if len(first) == 2 and min(values.shape) > 1 and not is_sparse(values):
        if np.isnan(values[:, first[1]]).all():
            return "That whole column is empty, as a separator at the end of each line makes it: drop it."
        if np.isnan(values[first[0]]).all():
            return "That whole row is empty: drop such rows with .dropna(how='all')."
    return None


def refuse(table: Table, bad: np.ndarray, message: str) -> None:
    """Raise an error that ends by showing the first value of `table` where `bad` holds."""
    if bad.any():
        row, *column = map(int, np.unravel_index(bad.argmax(), bad.shape))
        where = place(row, column[0] if column else None, table.rows, table.columns)
        raise ValueError(f"{message}, but it is {table.values[(row, *column)]:g} in {where}.")


def as_labels(value: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Number identifiers of any type.

    Returns:
        `codes` and `uniques`, such that `uniques[codes]` is the input. `uniques` is sorted, or in the order
        of the categories for a pandas categorical or a polars enum. Text comes back as a NumPy string array.
    """
    import pandas as pd

    cells = frame = as_frame(value, name)
    if frame is None:
        cells = value if isinstance(value, pd.Categorical) else _label_array(value)
    if cells.shape[1:] not in ((), (1,)) or not cells.shape:
        raise ValueError(f"{name} must be a single column, but its shape is {cells.shape}.")
    if len(cells) == 0:
        raise ValueError(f"{name} has no rows: its shape is {cells.shape}, and at least 1 is needed.")
    series: Any
    if frame is not None and is_pandas(frame):
        series = frame.iloc[:, 0] if frame.ndim == 2 else frame
    elif frame is not None:
        column = frame[:, 0] if len(frame.shape) == 2 else frame
        order = getattr(column.dtype, "categories", None)
        series = pd.Series(column.to_list(), dtype=None if order is None else pd.CategoricalDtype(order))
    else:
        series = pd.Series(cells if isinstance(cells, pd.Categorical) else cells.reshape(-1))
    try:
        codes, uniques = pd.factorize(series.infer_objects(), sort=True)
    except TypeError as error:
        raise TypeError(
            f"{name} must hold one number or text a row, but has another value ({error})."
        ) from None
    if codes.min() < 0:
        where = place(int(codes.argmin()), None, series.index, None)
        raise ValueError(f"{name} has a missing value in {where}. Drop those rows or fill in the values.")
    uniques = np.asarray(uniques)
    if uniques.dtype == object and all(isinstance(label, str) for label in uniques):
        uniques = uniques.astype(str)
    return codes.astype(np.int32), uniques


def _label_array(value: Any) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), None, value.data.astype(object))  # pyright: ignore[reportArgumentType, reportCallIssue]
    # As objects, so that a list holding both 1 and "1", or both "a" and NaN, is not turned into text.
    array = np.asarray(value, dtype=object if isinstance(value, Sequence) else None)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def working_dtype(*tables: Table | np.ndarray | None) -> np.dtype:
    """The dtype to compute in: float64 if JAX's x64 setting is on and none of the data are float32."""
    dtypes = [(t.values if isinstance(t, Table) else t).dtype for t in tables if t is not None]
    if any(dtype == np.float32 for dtype in dtypes):
        return np.dtype(np.float32)
    check_precision(dtype := np.dtype(jax.dtypes.canonicalize_dtype(np.float64)))
    return dtype
