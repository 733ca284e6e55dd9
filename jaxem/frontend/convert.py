"""Turn any supported container into a NumPy array of numbers, with its names.

pandas, narwhals and SciPy are looked up in `sys.modules` first: a value cannot be one of their types unless
they are already imported, and a plain array should not pay for importing them.
"""

import numbers
import sys
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from jaxem.base.messages import CATEGORY_ADVICE, explain_text, listed, place, quoted
from jaxem.base.numerics import MISSING_CALL
from jaxem.frontend import misreads
from jaxem.frontend.frames import Frame, RowLabels
from jaxem.frontend.missing import as_floats, is_missing

# Integers that a model may ask to keep as they are: a float would take two to eight times the memory.
_COMPACT = (np.bool_, np.int8, np.uint8, np.int16, np.uint16)


def is_pandas(value: object) -> bool:
    """Whether `value` is a pandas frame or series."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def is_sparse(value: object) -> bool:
    """Whether `value` is a SciPy sparse array or matrix."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def as_frame(value: object, name: str) -> Frame:
    """Return a pandas or narwhals frame or series if `value` has named columns, and None otherwise."""
    if is_pandas(value):
        misreads.check_separator(value, name)
        return value
    if isinstance(value, Mapping) or (isinstance(value, np.ndarray) and value.dtype.names):
        import pandas as pd

        if isinstance(value, Mapping):
            _check_same_labels(value, name)
        try:
            return pd.DataFrame(dict(value) if isinstance(value, Mapping) else value)
        except ValueError as error:
            raise ValueError(f"{name} must hold columns of one length: {error}.") from None
    if value is None or isinstance(value, np.ndarray | Sequence | numbers.Number) or is_sparse(value):
        return None
    if hasattr(value, "__jax_array__") or type(value).__module__.startswith("jax"):
        return None
    import narwhals as nw

    frame = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy frame: call .collect() on it first.")
    return frame if isinstance(frame, nw.DataFrame | nw.Series) else None


def _check_same_labels(columns: Mapping, name: str) -> None:
    # pandas would join the series on their labels, and pad with NaN.
    indexes = [column.index for column in columns.values() if is_pandas(column)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError(f"The columns of {name} have row labels that disagree: align them first.")


def column_names(frame: Frame) -> tuple[str, ...] | None:
    """The names of a frame's columns, or of a series, as text."""
    if hasattr(type(frame), "columns"):
        return tuple(map(str, frame.columns.tolist() if is_pandas(frame) else frame.columns))
    return None if frame.name is None or frame.name == "" else (str(frame.name),)


def check_unique(columns: Sequence[str], name: str) -> None:
    """Refuse repeated column names, which prediction could not tell apart."""
    if len(set(columns)) < len(columns):
        repeated = [column for column, count in Counter(columns).items() if count > 1]
        raise ValueError(
            f"{name} has more than one column named {listed(repeated)}. "
            "Give each column its own name, or pass a bare array."
        )


def to_numbers(value: Any, name: str) -> tuple[Any, tuple[str, ...] | None, RowLabels]:
    """Floats or small integers, column names and row labels. It copies only where it must, and sparse input
    stays sparse."""
    frame = as_frame(value, name)
    if frame is not None:
        columns = column_names(frame)
        check_unique(columns or (), name)
        rows = frame.index if is_pandas(frame) else None
        with misreads.blaming_units_row(frame, name):
            values = (_from_narwhals if rows is None else _from_pandas)(frame, name, columns)
        if values.ndim == 2 and columns:
            misreads.check_reading(columns, rows, name)
            misreads.check_total(values, rows, name)
            if min(values.shape) > 1 and is_missing(values[:, -1]).all():
                misreads.check_empty_end(columns[-1], rows, name)
        return values, columns, rows
    if is_sparse(value):
        _check_real(value.dtype, name)
        if value.dtype == np.int8:
            value = value.tocsc(copy=True) if value.format == "csc" else value.tocsr(copy=True)
            value.data = as_floats(value.data)
        return value.astype(_float_dtype([value.dtype]), copy=False), None, None
    return _from_array(value, name), None, None


def _kept_dtype(dtypes: Collection[np.dtype]) -> Any:
    first, *others = dtypes or [np.dtype(float)]
    return first if first in _COMPACT and not others else _float_dtype(dtypes)


def _float_dtype(dtypes: Collection[np.dtype]) -> type:
    return np.float32 if all(d.kind == "f" and d.itemsize == 4 for d in dtypes) else np.float64


def _check_real(dtype: np.dtype, name: str) -> None:
    if dtype.kind == "c":
        raise ValueError(f"{name} holds complex numbers; pass real ones.")
    if dtype.kind in "mM":
        raise ValueError(
            f"{name} holds dates or times: convert them to numbers, such as days since the start."
        )


def _from_array(value: Any, name: str) -> np.ndarray:
    if value is None or isinstance(value, str | bytes) or hasattr(value, "__fspath__"):
        hint = "" if value is None else " If that is a file, read it first, with pandas.read_csv for example."
        raise TypeError(f"{name} must be an array or a data frame, got {quoted(value)}.{hint}")
    if isinstance(value, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(value)
        values = _from_array(value.filled(0), name)
        return (
            np.where(mask, np.nan, as_floats(values, _float_dtype([values.dtype]))) if mask.any() else values
        )
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths; it must be rectangular.") from None
    except TypeError as error:
        if "Tracer" not in type(error).__name__:
            raise
        raise TypeError(
            f"{name} is being traced by JAX, but this function needs its values. "
            "Under jit or vmap use the pure layer: prepare(...) and em.run(...)."
        ) from error
    _check_real(array.dtype, name)
    if array.dtype.kind not in "OUST":
        return array.astype(_kept_dtype([array.dtype]), copy=False)
    if array.ndim == 0:
        raise TypeError(f"{name} must be an array or a data frame, got {type(value).__name__}.")
    # One word in a list turns all its numbers into text, which would hide the culprit.
    array = np.asarray(value, dtype=object)
    cells = array.reshape(len(array), int(np.prod(array.shape[1:])))
    values = np.empty(cells.shape)
    with misreads.blaming_units_row(array, name):
        for j in range(cells.shape[1]):
            values[:, j] = _from_objects(cells[:, j], name, j if array.ndim > 1 else None, None, None)
    return values.reshape(array.shape)


def _from_objects(
    cells: Sequence[Any] | np.ndarray,
    name: str,
    column: int | None,
    rows: RowLabels,
    columns: tuple[str, ...] | None,
) -> np.ndarray:
    missing = getattr(sys.modules.get("pandas"), "NA", None)
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        if isinstance(cell, numbers.Real | Decimal | np.bool_):
            values[row] = cell
        elif cell is None or cell is missing:
            values[row] = np.nan
        elif isinstance(cell, str | bytes):
            row, cause = explain_text(list(cells), columns[column or 0] if columns else None)
            where = place(row, column, rows, columns)
            raise ValueError(f"{name} has the text {quoted(cells[row])} in {where}. {cause}")
        else:
            where = place(row, column, rows, columns)
            raise ValueError(f"{name} has {quoted(cell)} in {where}, where a real number is needed.")
    return values


def _category_error(
    name: str, column: int, columns: tuple[str, ...] | None, cells: Sequence[Any]
) -> ValueError:
    what = f"Column {quoted(columns[column])} of {name}" if columns else name
    example = f", with values such as {quoted(cells[0])}" if len(cells) else ""
    return ValueError(f"{what} is categorical{example}. {CATEGORY_ADVICE}")


def _mark_calls(column: np.ndarray, dtype: np.dtype) -> None:
    if str(dtype).lower().startswith(("int8", "sparse[int8")):
        column[column == MISSING_CALL] = np.nan


def _from_pandas(frame: Frame, name: str, columns: tuple[str, ...] | None) -> np.ndarray:
    if frame.ndim == 1:
        return _from_pandas(frame.to_frame(), name, columns)[:, 0]
    dtypes = frame.dtypes.tolist()
    distinct = set(dtypes)
    mixes_calls = len(distinct) > 1 and np.dtype(np.int8) in distinct  # as a float, −127 would not be missing
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in distinct) and not mixes_calls:
        return frame.to_numpy(dtype=_kept_dtype(distinct))
    plain = [getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)) for dtype in distinct]
    values = np.empty(frame.shape, _float_dtype(plain), order="F")
    for j, (_, series) in enumerate(frame.items()):
        if series.dtype.name == "category":
            raise _category_error(name, j, columns, series.cat.categories)
        _check_real(series.dtype, f"Column {quoted(columns[j])} of {name}" if columns else name)
        if series.dtype.kind in "biuf":
            values[:, j] = series.astype(values.dtype).to_numpy()
            _mark_calls(values[:, j], series.dtype)
        else:
            values[:, j] = _from_objects(series.tolist(), name, j if columns else None, frame.index, columns)
    return values


def _from_narwhals(frame: Frame, name: str, columns: tuple[str, ...] | None) -> np.ndarray:
    import narwhals as nw

    if isinstance(frame, nw.Series):
        return _from_narwhals(frame.to_frame(), name, columns)[:, 0]
    dtypes = list(frame.schema.values())
    if dtypes and all(dtype == dtypes[0] for dtype in dtypes):
        if dtypes[0] in (nw.Float32, nw.Float64):
            return frame.to_numpy()
        if dtypes[0] in (nw.Int8, nw.UInt8, nw.Int16, nw.UInt16) and not any(frame.null_count().row(0)):
            return frame.to_numpy()
    values = np.empty(frame.shape, order="F")
    for j, series in enumerate(frame.iter_columns()):
        if series.dtype in (nw.Categorical, nw.Enum):
            raise _category_error(name, j, columns, series.drop_nulls().head(1).to_list())
        if series.dtype.is_temporal():
            _check_real(np.dtype("M8"), f"Column {quoted(columns[j])} of {name}" if columns else name)
        if series.dtype.is_numeric() or series.dtype == nw.Boolean:
            values[:, j] = series.cast(nw.Float64).to_numpy()
            _mark_calls(values[:, j], series.dtype)
        else:
            values[:, j] = _from_objects(series.to_list(), name, j if columns else None, None, columns)
    return values
