"""The contents of arrays, tables and files, apart from how a library or its version lays them out."""

import hashlib
import math
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Values hashed at a time, so that a large matrix is never copied whole.
_SLAB = 2**20
# A larger file would take seconds to read, and is known by its size and date.
_LARGEST_FILE = 2**28


def is_array(value: object) -> bool:
    """Whether `value` is a NumPy or JAX array with no more to it than its values."""
    return type(value) in (np.ndarray, np.memmap) or isinstance(value, np.generic | jax.Array)


def is_table(value: object) -> bool:
    """Whether `value` is a frame, series or index of pandas or polars, or a sparse matrix."""
    return (
        _is_a(value, "pandas", "DataFrame", "Series", "Index")
        or _is_a(value, "polars", "DataFrame", "Series")
        or _is_a(value, "scipy.sparse", "sparray", "spmatrix")
    )


def _is_a(value: object, module: str, *classes: str) -> bool:
    return isinstance(value, tuple(getattr(sys.modules.get(module), name, ()) for name in classes))


def array_parts(value: Any) -> list[Any]:
    """Plain values that identify an array."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return [str(jax.random.key_impl(value)), *array_parts(jax.random.key_data(value))]
    array = np.asarray(value)
    if array.dtype.names:  # the bytes between fields are arbitrary
        return [[name, array[name]] for name in array.dtype.names]
    if array.dtype.kind in "OT":
        return [array.shape, array.ravel().tolist()]
    digest = hashlib.sha256()
    rows = np.atleast_1d(array)
    step = max(_SLAB // max(math.prod(rows.shape[1:]), 1), 1)
    for start in range(0, len(rows), step):
        digest.update(rows[start : start + step].tobytes())
    return [str(array.dtype), array.shape, digest.digest()]


def table_parts(value: Any) -> list[Any]:
    """The labels and values of what `is_table` accepts."""
    if _is_a(value, "polars", "DataFrame"):
        return value.get_columns()
    if _is_a(value, "polars", "Series"):
        is_plain = value.dtype.is_numeric() and not value.null_count()
        return [value.name, str(value.dtype), value.to_numpy() if is_plain else value.to_list()]
    if _is_a(value, "pandas", "DataFrame"):
        kinds = set(value.dtypes)
        is_matrix = len(kinds) == 1 and all(isinstance(kind, np.dtype) and kind != "O" for kind in kinds)
        values = value.to_numpy() if is_matrix else [_column(column) for _, column in value.items()]
        return [value.index, value.columns, values, value.attrs]
    if _is_a(value, "pandas", "Series"):
        return [value.index, value.name, _column(value), value.attrs]
    if _is_a(value, "pandas", "Index"):
        return [list(value.names), _column(value)]
    rows = value.tocsr()
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return [type(value), rows.shape, rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data]


def _column(column: Any) -> Any:
    if column.dtype.name == "category":
        return [column.dtype.categories, column.dtype.ordered, column.array.codes]
    return (
        column.to_numpy() if isinstance(column.dtype, np.dtype) and column.dtype != "O" else column.tolist()
    )


def file_digest(path: Path) -> str:
    """A hash of a file's contents."""
    if (facts := path.stat()).st_size > _LARGEST_FILE:
        return f"{facts.st_size} bytes at {int(facts.st_mtime)}"
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]
