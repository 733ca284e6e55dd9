"""Values that are given one for each column or response, put in order by their labels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxem.frontend.aligning import match_columns, row_labels
from jaxem.frontend.labels import as_text
from jaxem.frontend.tables import Table


class Names(NamedTuple):
    features: tuple[str, ...] | None = None
    responses: tuple[str, ...] | None = None
    covariates: tuple[str, ...] | None = None


def labels_of(value: Any) -> tuple[str, ...] | None:
    """The row labels of a table or series, unless they only count from 0."""
    rows = row_labels(value)
    if rows is None or (rows.dtype.kind in "iu" and np.array_equal(rows, np.arange(len(rows)))):
        return None
    return tuple(map(as_text, rows.tolist()))


def by_name(values: np.ndarray, labels: Sequence[str] | None, wanted: Sequence[str] | None, name: str) -> Any:
    """`values` with their last axis in the order of `wanted`. Without names on both sides, they stay."""
    if labels is None or wanted is None or tuple(labels) == tuple(wanted):
        return values
    positions = Table(np.arange(len(labels), dtype=float)[None], tuple(labels))
    return values[..., match_columns(positions, name, wanted, len(wanted)).values[0].astype(int)]


def per_response(value: Any, responses: Sequence[str] | None, name: str) -> Any:
    """An argument with a number for each of several responses, in their order if it is a labelled series."""
    if (labels := labels_of(value)) is None or len(labels) == 1:
        return value
    return by_name(np.ravel(value), labels, responses, name)
