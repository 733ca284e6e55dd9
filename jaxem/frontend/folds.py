"""Folds for cross-validation."""

from typing import Any

import numpy as np

from jaxem.base.numerics import host_generator
from jaxem.base.options import check_count
from jaxem.base.types import KeyLike
from jaxem.frontend.aligning import check_rows
from jaxem.frontend.tables import as_labels


def read_folds(folds: Any, weights: np.ndarray, key: KeyLike, **rows: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each row's fold from 0, and the folds' labels, from a number of random folds or a label a row.

    `rows` is the argument, under its name, whose rows the labels must match.
    """
    if np.ndim(folds) == 0:
        if check_count("folds", folds, minimum=2) > len(weights):
            raise ValueError(f"folds is {folds} but there are only {len(weights)} rows.")
        codes = host_generator(key).permutation(len(weights)) % folds
        labels = np.arange(folds)
    else:
        codes, labels = as_labels(folds, "folds")
        check_rows(**rows, folds=folds)
    if len(np.unique(codes[weights > 0])) < 2:
        raise ValueError(
            "folds has the same label in every row that counts, but at least 2 folds are needed."
        )
    return codes, labels
