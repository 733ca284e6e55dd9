"""Checked crowd labels in long format, with their ids numbered."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxem.base.messages import listed, suggestion
from jaxem.base.types import ColumnLike
from jaxem.classic.common.inputs import check_labels
from jaxem.errors import DataWarning, warn
from jaxem.frontend.aligning import as_weights, check_rows, row_labels
from jaxem.frontend.tables import Table, as_labels


class Labels(NamedTuple):
    """One entry a label. `item`, `worker` and `label` are positions in `items`, `workers` and `classes`."""

    item: np.ndarray
    worker: np.ndarray
    label: np.ndarray
    weights: np.ndarray
    known: np.ndarray | None  # each item's class, or -1
    items: np.ndarray
    workers: np.ndarray
    classes: np.ndarray
    all_items: np.ndarray  # with those whose labels all have the weight 0


def positions(ids: np.ndarray | pd.Index, among: np.ndarray | pd.Index, name: str, what: str) -> np.ndarray:
    """Where each of `ids` stands in `among`. `what` ends the sentence that names those missing."""
    found = pd.Index(among).get_indexer(pd.Index(ids))
    if (found < 0).any():
        raise ValueError(f"{name} {what}: {listed(np.asarray(ids)[found < 0])}.")
    return found


def _read_known(
    known: Any, items: np.ndarray, all_items: np.ndarray, classes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each item's known class, and the classes, with any that no worker gave at the end."""
    if not isinstance(known, Mapping | pd.Series):
        raise TypeError(
            f"known must be a dict or a pandas Series from item to label; got {type(known).__name__}."
        )
    known = pd.Series(known).dropna()
    if known.index.has_duplicates:
        raise ValueError(f"known lists an item twice: {listed(known.index[known.index.duplicated()])}.")
    codes = np.full(len(items), -1, np.int32)
    if len(known):
        positions(known.index, all_items, "known", "has items that no worker labelled")
        known = known[pd.Index(items).get_indexer(known.index) >= 0]
    if len(known):
        rows = pd.Index(items).get_indexer(known.index)
        truth, given = as_labels(known, "known")
        unseen = given[pd.Index(classes).get_indexer(pd.Index(given)) < 0]
        if len(unseen) and any((given.dtype.kind == kind) != (classes.dtype.kind == kind) for kind in "Ub"):
            raise ValueError(
                f"known has the labels {listed(unseen)}, but the workers' are {listed(classes)}."
            )
        if len(unseen):
            warn(
                f"known has the labels {listed(unseen)}, which no worker gave: theirs are {listed(classes)}. "
                f"Each is fitted as a class of its own.{suggestion(unseen[0], classes.tolist())}",
                DataWarning,
            )
            classes = np.concatenate([classes, unseen])
        codes[rows] = pd.Index(classes).get_indexer(pd.Index(given))[truth]
    return codes, classes


def read_labels(
    items: ColumnLike,
    workers: ColumnLike,
    labels: ColumnLike,
    sample_weight: ColumnLike | None,
    known: Any = None,
) -> Labels:
    """Number the ids. A label of weight 0 is dropped, and with it any id that has no other."""
    given = {"items": items, "workers": workers, "labels": labels}
    columns = {name: as_labels(value, name) for name, value in given.items()}
    tables = {name: Table(columns[name][0], None, row_labels(value)) for name, value in given.items()}
    check_rows(**tables)
    for name, value in given.items():
        check_labels(value, name, *columns[name])
    weights = as_weights(sample_weight, tables["labels"])
    all_items = columns["items"][1]
    if not weights.all():
        for name, (codes, ids) in columns.items():
            used, codes = np.unique(codes[weights > 0], return_inverse=True)
            columns[name] = codes.astype(np.int32), ids[used]
        weights = weights[weights > 0]
    (item, items), (worker, workers), (label, classes) = columns.values()
    if known is not None:
        known, classes = _read_known(known, items, all_items, classes)
    return Labels(item, worker, label, weights, known, items, workers, classes, all_items)


def by_item(X: Table, given: Labels) -> Table:
    """The row of `X` for each item: by label if `X` has row labels, and otherwise in the items' order."""
    items = given.items
    all_items = given.all_items
    if X.rows is None:
        if len(X) == len(all_items) > len(items):
            return Table(X.values[pd.Index(all_items).get_indexer(pd.Index(items))], X.columns)
        if len(X) != len(items):
            raise ValueError(
                f"X has {len(X)} rows but there are {len(all_items)} items. Give one row an item, in sorted "
                "order, or a pandas frame indexed by item."
            )
        return X
    if X.rows.has_duplicates:
        raise ValueError(
            f"X must have one row an item, but it repeats {listed(X.rows[X.rows.duplicated()])}."
        )
    what = "is matched to the items by its index (pass X.to_numpy() to go by sorted order), which lacks"
    return Table(X.values[positions(items, X.rows, "X", what)], X.columns)
