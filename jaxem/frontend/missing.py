"""Codes that stand for missing values: the one that is certain, and those that only look the part."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from jaxem.base.messages import place
from jaxem.base.numerics import MISSING_CALL
from jaxem.errors import DataWarning, warn
from jaxem.frontend.frames import RowLabels

_NINES = np.array([99, 999, 9999, 99999, 999999, 999.9, 9999.9, 999.99, 9999.99])
# The codes of surveys and weather stations, then the "no data" of 16-bit and float32 rasters.
_CODES = np.r_[-9, -99.9, -99.99, MISSING_CALL, _NINES, -_NINES, -32768, np.finfo(np.float32).min]
_CODES = np.unique(np.r_[_CODES, _CODES.astype(np.float32)])
NEAREST_CODES = float(_CODES[_CODES < 0].max()), float(_CODES[_CODES > 0].min())
# With fewer other values, their range says nothing about what lies far from them.
_FEWEST_OTHERS = 8
# This many columns are examined, which bounds the cost. A code that is in use shows in the first few.
_MOST_EXAMINED = 20
# NumPy reduces up to this many columns faster one at a time.
_NARROW = 8
# The gap to the other values, in multiples of their range, that makes a code suspect if it occurs once, and if
# it repeats. Counts have long tails, so a large number needs a far wider gap than a negative one.
_GAPS = {"negative among positives": (0.25, 0), "negative": (1, 0.5), "positive": (50, 4)}


def as_floats(values: np.ndarray, dtype: DTypeLike = np.float64) -> np.ndarray:
    """An array or a slab of one as floats, with NaN for int8's missing calls. It copies only to convert."""
    floats = values.astype(dtype, copy=False)
    if values.dtype == np.int8 and values.size and values.min() <= MISSING_CALL:
        floats[values == MISSING_CALL] = np.nan
    return floats


def is_missing(values: np.ndarray) -> np.ndarray:
    """Where an array of floats or small integers has no value."""
    return values == MISSING_CALL if values.dtype == np.int8 else np.isnan(values)


def could_be_code(values: np.ndarray) -> np.ndarray:
    """Whether each value is one that is often written for a missing one."""
    return np.isin(values, _CODES)


def warn_of_codes(
    values: np.ndarray, name: str, rows: RowLabels | None = None, columns: Sequence[str] | None = None
) -> None:
    """Warn if a column's least or greatest value is a usual code for missing, far from its other values."""
    if values.size <= _FEWEST_OTHERS or values.dtype == bool:
        return
    low = np.fmin.reduce(values, axis=None)
    high = np.fmax.reduce(values, axis=None)
    sides = []
    if low <= NEAREST_CODES[0]:
        sides.append(np.fmin)
    if high >= NEAREST_CODES[1]:
        sides.append(np.fmax)
    if not sides:
        return
    matrix = values if values.ndim == 2 else values.reshape(-1, 1)
    for side in sides:
        narrow = matrix.shape[1] <= _NARROW
        ends = (
            np.array([side.reduce(column) for column in matrix.T]) if narrow else side.reduce(matrix, axis=0)
        )
        suspects = could_be_code(ends) & ((ends < 0) == (side is np.fmin)) & ~is_missing(ends)
        for j in np.flatnonzero(suspects)[:_MOST_EXAMINED]:
            column = as_floats(matrix[:, j])
            code = float(ends[j])
            hits = column == code
            others = column[np.isfinite(column) & ~could_be_code(column)]
            if len(others) >= _FEWEST_OTHERS and _is_far(code, int(hits.sum()), others):
                at = place(int(hits.argmax()), int(j) if values.ndim == 2 or columns else None, rows, columns)
                where = f" in {at}" if values.ndim < 3 else ""
                warn(
                    f"{name} has {code:g}{where}, far from the other values "
                    f"({others.min():g} to {others.max():g}). It is used as it stands. If it is a code for a "
                    f"missing value, replace it with NaN, as read_csv(..., na_values=[{code:g}]) does.",
                    DataWarning,
                )
                return


def _is_far(code: float, count: int, others: np.ndarray) -> bool:
    low = float(others.min())
    high = float(others.max())
    if code > 0:
        kind = "positive"
        gap = code - high
    else:
        kind = "negative among positives" if low >= 0 else "negative"
        gap = low - code
    # A rare species can be absent but for one or two shoals, and a percentage can be 0 but for a few 99s.
    if code > 0 and (low == high or (code < 100 and (count < 3 or (low == 0 and np.median(others) == 0)))):
        return False
    if_once, if_repeated = _GAPS[kind]
    return gap > (if_repeated if count > 1 else if_once) * (high - low)
