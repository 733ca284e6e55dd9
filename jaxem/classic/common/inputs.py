"""Checks and conversions of the arguments that several classic models take."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxem.base.messages import listed
from jaxem.base.options import check_count
from jaxem.base.types import Numbers, TableLike
from jaxem.classic.common.centers import Data
from jaxem.classic.common.digest import digest_scaled
from jaxem.frontend import results
from jaxem.frontend.aligning import check_rows, match_columns, row_labels
from jaxem.frontend.columns import standardise
from jaxem.frontend.convert import as_frame
from jaxem.frontend.labels import is_declared, warn_of_alike
from jaxem.frontend.missing import warn_of_codes
from jaxem.frontend.tables import Reading, Table, as_vector, refuse, working_dtype

# Frequencies are spelled out as rows only up to this many, which take about a gigabyte.
_MOST_REPEATED = 3 * 10**7
# Above the largest codebooks that k-means is used for.
MOST_COMPONENTS = 100_000


def check_counts(table: Table, name: str) -> Table:
    """Return a table that holds only whole numbers of at least 0."""
    values = table.values
    refuse(
        table, (values < 0) | (values != np.round(values)), f"{name} must hold whole numbers of at least 0"
    )
    return table


def as_column(value: Numbers, name: str, like: Table, like_name: str, **options: Unpack[Reading]) -> Table:
    """A value for each row of `like`, from as many values or from one for them all."""
    if np.isscalar(value) or getattr(value, "ndim", None) == 0:
        value = np.full(len(like), value)
    table = as_vector(value, name, **options)
    check_rows(**{like_name: like, name: table})
    return table


def match_optional(
    value: TableLike | None, name: str, columns: Sequence[str] | None, coef: np.ndarray | None
) -> Table | None:
    """The columns that a fit's `coef` belongs to. They are needed if it has any, and refused otherwise."""
    count = 0 if coef is None else len(coef)
    if (value is None) != (count == 0):
        raise ValueError(
            f"The fit has {count or 'no'} covariates, so {name} must be {'given' if count else 'None'}."
        )
    return None if value is None else match_columns(value, name, columns, count)


def read_init(
    init: results.Record | Mapping[str, Any],
    kind: type[results.Record],
    shapes: Mapping[str, tuple[int, ...]],
    names: Mapping[str, Any] | None = None,
    **defaults: Any,
) -> dict[str, np.ndarray]:
    """The starting values in an earlier fit or a dict, as finite arrays of the given shapes.

    `names` gives the labels of a value's last axis, by which a series, frame or dict is put in order.
    """
    if isinstance(init, results.Record):
        results.check_kind("init", init, kind)
        init = {name: getattr(init, name) for name in shapes}
    if not isinstance(init, Mapping):
        raise TypeError(
            f"init must be an earlier fit or a dict with {listed(shapes)}; got {type(init).__name__}."
        )
    if unknown := [name for name in init if name not in shapes]:
        raise ValueError(f"init has the unknown key {unknown[0]!r}; its keys are {listed(shapes)}.")
    given = {**defaults, **{name: value for name, value in init.items() if value is not None}}
    if missing := [name for name in shapes if name not in given]:
        raise ValueError(f"init lacks {listed(missing)}.")
    for name, labels in (names or {}).items():
        if labels is not None and name in given:
            given[name] = _in_order(given[name], f"init[{name!r}]", labels)
    return {name: as_shaped(given[name], f"init[{name!r}]", shape) for name, shape in shapes.items()}


def _in_order(value: Any, name: str, labels: Sequence[str]) -> Any:
    if isinstance(value, pd.Series) or (isinstance(value, Mapping) and not any(map(np.ndim, value.values()))):
        value = pd.Series(value).to_frame().T if len(labels) > 1 else np.asarray(pd.Series(value))
    if as_frame(value, name) is None or isinstance(getattr(value, "columns", None), pd.RangeIndex):
        return value
    table = match_columns(value, name, labels, len(labels))
    rows = [] if table.rows is None else list(map(str, table.rows))
    return (
        table.values[[rows.index(label) for label in labels]]
        if sorted(rows) == sorted(labels)
        else table.values
    )


def refuse_unused(init: results.Record | Mapping[str, Any], name: str, reason: str) -> None:
    """Refuse a starting value that this call would ignore."""
    if isinstance(init, Mapping) and init.get(name) is not None:
        raise ValueError(f"init[{name!r}] would have no effect, since {reason}. Leave it out.")


def as_shaped(value: object, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """A finite float64 array of this shape. Axes of length 1 may be left out or added."""
    try:
        array = np.asarray(value, np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold numbers, in the shape {shape}.") from None
    if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        raise ValueError(f"{name} must have the shape {shape}, but its shape is {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has a value that is NaN or infinite.")
    return array.reshape(shape)


def check_components(name: str, value: int) -> int:
    """Return a number of components or clusters."""
    if (count := check_count(name, value)) > MOST_COMPONENTS:
        raise ValueError(f"{name} must be at most {MOST_COMPONENTS:,}, got {count:,}.")
    return count


def check_labels(value: TableLike, name: str, codes: np.ndarray, labels: np.ndarray) -> None:
    """Warn of labels that are probably one label spelt twice, or a code for a missing one."""
    if not is_declared(value):
        warn_of_alike(labels, name)
        if labels.dtype.kind in "if":
            warn_of_codes(labels[codes].astype(float), name, row_labels(value))


def check_enough_rows(name: str, count: int, weights: np.ndarray) -> None:
    """Refuse more components than observations."""
    available = int(max(np.count_nonzero(weights), weights.sum()))
    if count > available:
        rows = "row" if available == 1 else "rows"
        if not weights.all():
            rows += " of positive weight"
        raise ValueError(f"{name} is {count}, but the data have only {available} {rows}.")
    check_components(name, count)


def select_rows(weights: np.ndarray, *arrays: Any, repeat: bool = False) -> list[Any]:
    """The weights and the arrays, without the rows of weight 0. An array that is None stays so.

    With `repeat`, each row is spelled out as often as its weight says, for methods that draw every
    observation separately.
    """
    if repeat and (weights != 1).any():
        if (weights != np.round(weights)).any() or weights.sum() > _MOST_REPEATED:
            raise ValueError(
                "This method draws each observation separately, so sample_weight must hold whole numbers "
                f"that sum to at most {_MOST_REPEATED:,}."
            )
        rows = np.repeat(np.arange(len(weights)), weights.astype(np.int64))
        return [np.ones(len(rows)), *(None if array is None else array[rows] for array in arrays)]
    if weights.all():
        return [weights, *arrays]
    return [None if array is None else array[weights > 0] for array in (weights, *arrays)]


def read_points(
    X: Table, weights: np.ndarray, common_scale: bool, repeat: bool = False
) -> tuple[Data, np.ndarray, np.ndarray, np.ndarray]:
    """The standardised rows that count, as a model's data; their digest; the columns' centres and scales."""
    weights, values = select_rows(weights, X.values, repeat=repeat)
    values, center, scale = standardise(values, weights, "X", common_scale=common_scale)
    variance = np.einsum("n,nd,nd->d", weights / weights.sum(), values, values)
    variance = np.where(variance > np.finfo(working_dtype(X)).tiny, variance, 1)
    data = Data._make(
        np.ascontiguousarray(x, working_dtype(X)) for x in (values.T, weights, 0 * scale, variance)
    )
    return data, digest_scaled(weights, values, center, scale), center, scale
