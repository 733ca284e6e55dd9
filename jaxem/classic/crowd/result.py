"""What the crowd's labels give: a vote, a fit and its bootstrap."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxem.base.types import TableLike
from jaxem.classic.common.result import LikelihoodFit
from jaxem.frontend import results
from jaxem.frontend.aligning import match_columns


@results.record("crowd.Vote")
class Vote(results.Record):
    """A majority vote.

    Attributes:
        items: The items' ids, sorted.
        classes: The distinct labels, sorted.
        labels: The hard vote: each item's most frequent label, and the first class of a tie.
        posterior: The soft vote: each class's share of an item's labels, shape (items, classes).
    """

    items: np.ndarray
    classes: np.ndarray
    labels: np.ndarray
    posterior: np.ndarray

    @property
    def tied(self) -> np.ndarray:
        """Whether each item's vote was a tie."""
        return np.sum(self.posterior == self.posterior.max(axis=1, keepdims=True), axis=1) > 1

    def table(self) -> pd.DataFrame:
        """One row an item, with its `label`, that label's `share` and whether it was `tied`."""
        share = self.posterior.max(axis=1)
        return pd.DataFrame({"item": self.items, "label": self.labels, "share": share, "tied": self.tied})

    def summary(self) -> str:
        """The main facts and the top of `table()`, as text."""
        return self._summarise(self.table())

    def _headline(self) -> dict[str, Any]:
        return {"n_items": len(self.items), "classes": self.classes, "n_tied": int(self.tied.sum())}


@results.record("crowd.Fit")
class Fit(LikelihoodFit):
    """The items' classes and the workers' skill. It also has `loglik`, `df`, `aic` and `bic`.

    Attributes:
        items: The items' ids, sorted. `n_obs` counts them.
        workers: The workers' ids, sorted.
        classes: The distinct labels, sorted.
        labels: The most probable class of each item.
        posterior: The probability of each class, shape (items, classes).
        confusion: `confusion[w, k, l]` is the probability that worker w gives label l to an item of class k.
        mixing: The share of each class among the items.
        intercept: Of the classifier's log odds of the second class; None without `X`.
        coef: Its coefficients; None without `X`.
        known: The position in `classes` that was given for each item, or -1; None if none were.
        smoothing: The pseudo-count. `loglik` leaves out its prior; `trace` and `starts` include it.
        feature_names: The names of the columns of `X`, or None.
    """

    items: np.ndarray
    workers: np.ndarray
    classes: np.ndarray
    labels: np.ndarray
    posterior: np.ndarray
    confusion: np.ndarray
    mixing: np.ndarray
    intercept: float | None = None
    coef: np.ndarray | None = None
    known: np.ndarray | None
    smoothing: float
    feature_names: tuple[str, ...] | None

    @property
    def sensitivity(self) -> np.ndarray:
        """With two classes, each worker's chance of being right about the second."""
        return self._accuracy(1)

    @property
    def specificity(self) -> np.ndarray:
        """With two classes, each worker's chance of being right about the first."""
        return self._accuracy(0)

    def predict_proba(self, X: TableLike) -> np.ndarray:
        """The classifier's probability of each class for new items, shape (m, 2)."""
        if self.coef is None:
            raise ValueError("This fit has no classifier. Pass the items' features to fit as X.")
        logits = self.intercept + match_columns(X, "X", self.feature_names, len(self.coef)).values @ self.coef
        return expit(np.column_stack([-logits, logits]))

    def predict(self, X: TableLike) -> np.ndarray:
        """The classifier's label for new items."""
        return self.classes[self.predict_proba(X).argmax(axis=1)]

    def table(self) -> pd.DataFrame:
        """One row an item, with its `label` and that label's `probability`."""
        return pd.DataFrame(
            {"item": self.items, "label": self.labels, "probability": self.posterior.max(axis=1)}
        )

    def workers_table(self) -> pd.DataFrame:
        """One row a worker, with their `accuracy` on an item drawn from `mixing`."""
        columns = {"worker": self.workers, "accuracy": np.einsum("wkk,k->w", self.confusion, self.mixing)}
        if len(self.classes) == 2:
            columns |= {"sensitivity": self.sensitivity, "specificity": self.specificity}
        return pd.DataFrame(columns)

    def _accuracy(self, k: int) -> np.ndarray:
        if len(self.classes) != 2:
            raise AttributeError(f"Sensitivity and specificity need two classes, not {len(self.classes)}.")
        return self.confusion[:, k, k]

    def _headline(self) -> dict[str, Any]:
        sizes = {"n_items": len(self.items), "n_workers": len(self.workers)}
        return {**sizes, "classes": self.classes, "loglik": self.loglik}


@results.record("crowd.Bootstrap")
class Bootstrap(results.Bootstrap):
    """Replicates of `mixing` and `confusion`, and with a classifier of `intercept` and `coef`."""

    mixing: np.ndarray
    intercept: np.ndarray | None = None
    coef: np.ndarray | None = None
    confusion: np.ndarray
    workers: np.ndarray
    classes: np.ndarray
    feature_names: tuple[str, ...] | None

    _ids = ("workers", "classes")

    def _labels(self, field: str) -> Sequence[Any]:
        axes = {"confusion": (self.workers, self.classes, self.classes), "coef": (self.feature_names,)}
        return axes.get(field, (self.classes,))
