"""scikit-learn estimators for Mr.ASH, the Gaussian mixture and k-means. They need the `sklearn` extra.

Parameters mean what they do in each model's `fit`, except that `random_state` stands in for `key`. A fitted
estimator holds the full jaxem fit in `result_`.

| scikit-learn's own | here |
| --- | --- |
| `n_init` | `n_starts`, 16 by default for the mixture and k-means |
| `covariance_type` | `covariance` |
| `reg_covar`, added to each variance | `variance_floor`, a lower limit, as a share of the column's variance |
| the mixture's `tol`, for each row | `tol`, for the whole log-likelihood |
| `fit_intercept` | `intercept` |
| `random_state=None` | allowed, but the default is 0 |

A `sample_weight` of 2 gives exactly what a repeated row gives, in any order of rows. To that end rows are merged and
sorted, so random starts differ from those of `fit` with the same key.

The number of rows is rounded up, to at least 256 and beyond that by at most 6%, with copies that share their row's
weight. Folds of nearly equal size then usually share one compilation. A polygenic fit is not rounded up, since copies
would change its degrees of freedom.
"""

import dataclasses
from typing import Any, Self

import numpy as np
from scipy import sparse

try:
    from sklearn import base
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.multiclass import check_classification_targets, type_of_target
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "jaxem.sklearn needs scikit-learn 1.6 or later. Install jaxem's `sklearn` extra, or "
        "`pip install -U scikit-learn`."
    ) from error

from collections.abc import Callable, Mapping

from jaxem import mrash
from jaxem.base.numerics import MISSING_CALL
from jaxem.base.options import check_count
from jaxem.base.types import ColumnLike, Numbers, TableLike
from jaxem.classic import gaussian_mixture, kmeans
from jaxem.classic.gaussian_mixture.model import VARIANCE_FLOOR
from jaxem.em.runtime.sizes import capacity
from jaxem.frontend.aligning import as_weights, check_rows
from jaxem.frontend.convert import to_numbers
from jaxem.frontend.tables import Table, as_matrix, check_finite

__all__ = ["GaussianMixture", "KMeans", "MrASHClassifier", "MrASHRegressor"]

# Up to this many rows an iteration's cost is all overhead, so smaller data sets share one compiled size.
_FEWEST_ROWS = 256
# Compiled sizes between a number of rows and its double. Filling up to one adds at most 6% of work.
_SIZES_PER_DOUBLING = 16
# Other types become the first. int8 stays, since its −127 is a missing call and genotypes are large.
_DTYPES = (np.float64, np.float32, np.int8)
_IF_MISSING = "Fill in the values first, with sklearn.impute.SimpleImputer for example."


def _row_keys(X: Any, y: np.ndarray | None) -> np.ndarray:
    """A sortable value for each row, equal only where the rows are."""
    if not sparse.issparse(X):
        parts = [X] if y is None else [X, y.reshape(len(X), -1)]
        rows = np.hstack([np.ascontiguousarray(part).view(np.uint8) for part in parts])
        return rows.view(np.dtype((np.void, rows[0].nbytes))).ravel()
    rows: Any = sparse.hstack([X, sparse.csr_array(y)], format="csr")
    rows.sum_duplicates()
    spans = map(slice, rows.indptr[:-1], rows.indptr[1:])
    return np.array([rows.indices[span].tobytes() + rows.data[span].tobytes() for span in spans], object)


def _arrange(
    X: TableLike, y: np.ndarray | None, weights: np.ndarray, fill: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows to fit, and their weights: an equivalent sample in a standard form.

    scikit-learn asks that a weight of 2 give exactly what a repeated row gives, in any order of rows. Random
    starts pick rows by position, so equal rows are merged and all are sorted. With `fill`, some then share their
    weight with copies, to fill up to a round number, so that folds of nearly equal size compile once.
    """
    used = np.flatnonzero(weights)
    _, first, group = np.unique(_row_keys(X, y)[used], return_index=True, return_inverse=True)
    size = capacity(len(first), _FEWEST_ROWS, rungs=_SIZES_PER_DOUBLING) if fill else len(first)
    source = np.arange(size) % len(first)
    return used[first][source], (np.bincount(group, weights[used]) / np.bincount(source))[source]


class _Estimator(base.BaseEstimator):
    """The conversions between scikit-learn's conventions and a model's `fit`."""

    result_: Any

    def _options(self) -> dict[str, Any]:
        options = self.get_params(deep=False)
        state = options.pop("random_state")
        key = state if isinstance(state, int | np.integer) else check_random_state(state).randint(2**31 - 1)
        return {**options, "key": key}

    def _names(self) -> tuple[str, ...] | None:
        names = getattr(self, "feature_names_in_", None)
        return None if names is None else tuple(names)

    def _validate(self, X: Any, **options: Any) -> Any:
        """scikit-learn's checks and conversions, of `X` and of any `y`."""
        checked = validate_data(self, X, dtype=_DTYPES, **options)
        if "y" in options:
            _refuse_lost_gaps("X", X, checked[0])
            _refuse_lost_gaps("y", options["y"], checked[1])
        else:
            _refuse_lost_gaps("X", X, checked)
        return checked

    def _read(self, checked: Any, compact: bool = False) -> Any:
        """jaxem's own checks, while rows are still in the user's order. A `Table` is not warned of again."""
        return as_matrix(checked, "X", compact=compact, allow_sparse=True, if_missing=_IF_MISSING).values

    def _new_rows(self, X: TableLike, accept_sparse: str | bool = False) -> Table:
        check_is_fitted(self)
        checked = self._validate(X, reset=False, accept_sparse=accept_sparse)
        return Table(self._read(checked, compact=bool(accept_sparse)))

    def _cluster(
        self, fit: Callable[..., Any], X: TableLike, sample_weight: ColumnLike | None, count: str
    ) -> tuple[Table, Any]:
        """The checked points, and a clustering model's fit to them."""
        points = self._read(self._validate(X))
        weights = _weights(X, points, sample_weight)
        n_samples = max(np.count_nonzero(weights), int(weights.sum()))
        if check_count(count, getattr(self, count)) > n_samples:
            raise ValueError(f"{count} is {getattr(self, count)}, but X has only n_samples={n_samples}.")
        rows, weights = _arrange(points, None, weights)
        result = fit(Table(points[rows]), sample_weight=weights, **self._options())
        self.n_iter_ = result.n_iter
        self.converged_ = result.converged
        return Table(points), dataclasses.replace(result, feature_names=self._names())


def _refuse_lost_gaps(name: str, given: object, converted: Any) -> None:
    """scikit-learn's conversion drops a mask, and makes int8's missing call a number beside other types."""
    if converted.dtype.kind not in "if" or type(given) is np.ndarray:
        return
    if isinstance(given, np.ma.MaskedArray) or (converted == MISSING_CALL).sum():
        check_finite(Table(*to_numbers(given, name)), name, remedy=_IF_MISSING)


def _weights(X: TableLike, checked: Any, sample_weight: ColumnLike | None) -> np.ndarray:
    weights = as_weights(sample_weight, checked.shape[0])
    _check_labels(X=X, sample_weight=sample_weight)
    return weights


def _check_labels(**tables: Any) -> None:
    """scikit-learn would pair pandas rows by position, even where their labels disagree."""
    check_rows(**{name: table for name, table in tables.items() if hasattr(table, "iloc")})


class MrASHRegressor(base.MultiOutputMixin, base.RegressorMixin, _Estimator):
    """Linear regression with an adaptive shrinkage prior, by [`mrash.fit`][jaxem.mrash.fit].

    The prior is learnt from the data, so there is no penalty to tune. Each column of a 2-D `y` gets its own fit.

    Attributes:
        coef_: The posterior means, (p,), or (R, p) for a 2-D `y`.
        intercept_: A number, or (R,).
        n_iter_: The most iterations that a response took.
        converged_: Whether every response converged.
        result_: The `mrash.Fit`, with `pip`, `lfsr`, `interval()` and the rest.
    """

    # For a pickled estimator that lacks them.
    prior_scale: ColumnLike | None = None
    n_chains: int | None = None
    n_draws: int | None = None
    n_warmup: int | None = None

    def __init__(
        self,
        *,
        method: str = "accelerated",
        init: str | mrash.Fit | TableLike = "lasso",
        polygenic: bool = False,
        intercept: bool = True,
        standardize: bool = False,
        prior_scale: ColumnLike | None = None,
        grid: ColumnLike | None = None,
        mixing: ColumnLike | None = None,
        sigma2: Numbers | None = None,
        prior: str = "ash",
        n_chains: int | None = None,
        n_draws: int | None = None,
        n_warmup: int | None = None,
        n_starts: int = 1,
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: int | np.random.RandomState | None = 0,
        progress: bool | None = False,
        memory_budget: float | str | None = None,
    ) -> None:
        self.method = method
        self.init = init
        self.intercept = intercept
        self.standardize = standardize
        self.prior_scale = prior_scale
        self.grid = grid
        self.mixing = mixing
        self.sigma2 = sigma2
        self.prior = prior
        self.n_chains = n_chains
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.n_starts = n_starts
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.polygenic = polygenic
        self.progress = progress
        self.memory_budget = memory_budget

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: TableLike, y: TableLike, sample_weight: ColumnLike | None = None) -> Self:
        """Fit to `X`, (n, p), which may be sparse, and `y`, (n,) or (n, R)."""
        checked = self._validate(X, y=y, accept_sparse="csr", multi_output=True, ensure_min_samples=2)
        _check_labels(X=X, y=y)
        design = self._read(checked[0], compact=True)
        responses = as_matrix(checked[1], "y", if_missing=_IF_MISSING).values.astype(np.float64)
        # Shares of a row's weight would change what the intercept takes from a polygenic fit's n.
        rows, weights = _arrange(design, responses, _weights(X, design, sample_weight), not self.polygenic)
        columns = getattr(y, "columns", None)
        traits = None if columns is None else tuple(map(str, columns))
        result = mrash.fit(
            Table(design[rows], self._names()),
            Table(responses[rows], traits),
            sample_weight=weights,
            **self._options(),
        )
        self.result_ = result
        self.coef_ = result.coef
        self.intercept_ = result.intercept
        if np.ndim(checked[1]) == 2:
            self.coef_ = np.atleast_2d(result.coef)
            self.intercept_ = np.atleast_1d(result.intercept)
        self.n_iter_ = int(np.max(result.n_iter))
        self.converged_ = bool(np.all(result.converged))
        return self

    def predict(self, X: TableLike) -> np.ndarray:
        """Predictions, with as many dimensions as `y` had."""
        rows = self._new_rows(X, accept_sparse="csr")
        return self.result_.predict(rows).reshape(-1, *self.coef_.shape[:-1])


class MrASHClassifier(base.ClassifierMixin, _Estimator):
    """Logistic regression of two classes with an adaptive shrinkage prior, by [`mrash.fit`][jaxem.mrash.fit].

    Attributes:
        classes_: The two labels, sorted. The second is the case.
        coef_: The posterior means of its log odds, or with `method="gibbs"` of its probit, (1, p).
        intercept_: Likewise, (1,).
        n_iter_: The number of iterations.
        converged_: Whether the fit converged.
        result_: The `mrash.Fit`, with `pip`, `lfsr`, `interval()` and the rest.
    """

    def __init__(
        self,
        *,
        method: str = "accelerated",
        init: str | mrash.Fit | TableLike = "lasso",
        polygenic: bool = False,
        intercept: bool = True,
        standardize: bool = False,
        prior_scale: ColumnLike | None = None,
        grid: ColumnLike | None = None,
        mixing: ColumnLike | None = None,
        prior: str = "ash",
        n_chains: int | None = None,
        n_draws: int | None = None,
        n_warmup: int | None = None,
        n_starts: int = 1,
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: int | np.random.RandomState | None = 0,
        progress: bool | None = False,
        memory_budget: float | str | None = None,
    ) -> None:
        vars(self).update({name: value for name, value in locals().items() if name != "self"})

    def __sklearn_tags__(self) -> Tags:
        tags: Any = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: TableLike, y: ColumnLike, sample_weight: ColumnLike | None = None) -> Self:
        """Fit to `X`, (n, p), which may be sparse, and the labels `y`, (n,)."""
        checked, labels = self._validate(X, y=y, accept_sparse="csr", ensure_min_samples=2)
        _check_labels(X=X, y=y)
        check_classification_targets(labels)
        if (kind := type_of_target(labels, input_name="y")) != "binary":
            raise ValueError(f"Only binary classification is supported. The type of the target is {kind}.")
        design = self._read(checked, compact=True)
        weights = _weights(X, design, sample_weight)
        self.classes_, cases = np.unique(labels, return_inverse=True)
        if np.ptp(cases[weights > 0]) == 0:
            raise ValueError("y has only one class in the rows that have weight. Give rows of both classes.")
        cases = cases.astype(np.float64)[:, None]
        options = self._options()
        rows = slice(None)
        if options["method"] != "gibbs":  # which takes no merged rows
            rows, weights = _arrange(design, cases, weights, not options["polygenic"])
        self.result_ = mrash.fit(
            Table(design[rows], self._names()),
            cases[rows],
            family="bernoulli",
            sample_weight=weights,
            **options,
        )
        self.coef_ = self.result_.coef[None]
        self.intercept_ = np.atleast_1d(self.result_.intercept)
        self.n_iter_ = int(self.result_.n_iter)
        self.converged_ = bool(self.result_.converged)
        return self

    def decision_function(self, X: TableLike) -> np.ndarray:
        """The posterior mean of the second class's log odds or probit."""
        rows = self._new_rows(X, accept_sparse="csr")
        return self.result_.predict(rows, genetic=True) + self.intercept_

    def predict_proba(self, X: TableLike) -> np.ndarray:
        """The probability of each class, (m, 2)."""
        rows = self._new_rows(X, accept_sparse="csr")
        cases = self.result_.predict(rows)
        return np.stack([1 - cases, cases], axis=1)

    def predict(self, X: TableLike) -> np.ndarray:
        """The more probable class."""
        is_case = self.decision_function(X) > 0
        return self.classes_[is_case.astype(int)]


class GaussianMixture(base.DensityMixin, _Estimator):
    """A Gaussian mixture, by [`gaussian_mixture.fit`][jaxem.classic.gaussian_mixture.fit].

    Attributes:
        weights_: The components' weights, (K,).
        means_: Their means, (K, d).
        covariances_: Their covariances, in the shapes that scikit-learn's own mixture uses.
        n_iter_: The best start's number of E-steps.
        converged_: Whether it converged.
        result_: The `gaussian_mixture.Fit`.
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance: str = "full",
        variance_floor: float = VARIANCE_FLOOR,
        init: gaussian_mixture.Fit | Mapping[str, Any] | None = None,
        n_starts: int | None = None,
        tol: float = 1e-4,
        max_iter: int = 2000,
        accelerate: bool = True,
        random_state: int | np.random.RandomState | None = 0,
        progress: bool | None = False,
        memory_budget: float | str | None = None,
    ) -> None:
        self.n_components = n_components
        self.covariance = covariance
        self.variance_floor = variance_floor
        self.init = init
        self.n_starts = n_starts
        self.tol = tol
        self.max_iter = max_iter
        self.accelerate = accelerate
        self.random_state = random_state
        self.progress = progress
        self.memory_budget = memory_budget

    def fit(self, X: TableLike, y: TableLike | None = None, sample_weight: ColumnLike | None = None) -> Self:
        """Fit to the rows of `X`. `y` is ignored."""
        points, result = self._cluster(gaussian_mixture.fit, X, sample_weight, "n_components")
        self.result_ = dataclasses.replace(result, posterior=result.predict_proba(points))
        self.weights_ = result.mixing
        self.means_ = result.means
        self.covariances_ = result.covariances
        return self

    def fit_predict(
        self, X: TableLike, y: TableLike | None = None, sample_weight: ColumnLike | None = None
    ) -> np.ndarray:
        """Fit, and return the most probable component of each row."""
        return self.fit(X, sample_weight=sample_weight).result_.labels

    def predict(self, X: TableLike) -> np.ndarray:
        """The most probable component of each row."""
        return self.predict_proba(X).argmax(axis=1)

    def predict_proba(self, X: TableLike) -> np.ndarray:
        """The probability that each row came from each component, (m, K)."""
        rows = self._new_rows(X)
        return self.result_.predict_proba(rows)

    def score_samples(self, X: TableLike) -> np.ndarray:
        """The log density at each row."""
        rows = self._new_rows(X)
        return self.result_.score_samples(rows)

    def score(
        self, X: TableLike, y: TableLike | None = None, sample_weight: ColumnLike | None = None
    ) -> float:
        """The mean log density of the rows."""
        scores = self.score_samples(X)
        return float(np.average(scores, weights=_weights(X, scores, sample_weight)))

    def aic(self, X: TableLike) -> float:
        """Akaike's information criterion on `X`; lower is better."""
        return float(-2 * self.score_samples(X).sum() + 2 * self.result_.df)

    def bic(self, X: TableLike) -> float:
        """The Bayesian information criterion on `X`; lower is better."""
        scores = self.score_samples(X)
        return float(-2 * scores.sum() + self.result_.df * np.log(len(scores)))

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw new points, and say which component each came from."""
        check_is_fitted(self)
        return self.result_.sample(n_samples, key=self._options()["key"])


class KMeans(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.ClusterMixin, _Estimator):
    """K-means, by [`kmeans.fit`][jaxem.classic.kmeans.fit].

    Attributes:
        cluster_centers_: The centres, (K, d).
        labels_: The cluster of each row.
        inertia_: The weighted sum of squared distances from the rows to their centres.
        n_iter_: The best start's number of iterations.
        converged_: Whether it converged.
        result_: The `kmeans.Fit`.
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: kmeans.Fit | Mapping[str, Any] | None = None,
        n_starts: int | None = None,
        tol: float = kmeans.TOL,
        max_iter: int = 1000,
        random_state: int | np.random.RandomState | None = 0,
        progress: bool | None = False,
        memory_budget: float | str | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.n_starts = n_starts
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.progress = progress
        self.memory_budget = memory_budget

    def __sklearn_tags__(self) -> Tags:
        tags: Any = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: TableLike, y: TableLike | None = None, sample_weight: ColumnLike | None = None) -> Self:
        """Cluster the rows of `X`. `y` is ignored."""
        points, result = self._cluster(kmeans.fit, X, sample_weight, "n_clusters")
        self.result_ = dataclasses.replace(result, labels=result.predict(points))
        self.cluster_centers_ = result.centers
        self.labels_ = self.result_.labels
        self.inertia_ = result.inertia
        self._n_features_out = len(result.centers)
        return self

    def predict(self, X: TableLike) -> np.ndarray:
        """The nearest centre to each row."""
        rows = self._new_rows(X)
        return self.result_.predict(rows)

    def transform(self, X: TableLike) -> np.ndarray:
        """The distance from each row to each centre, (m, K)."""
        rows = self._new_rows(X)
        return self.result_.transform(rows).astype(rows.values.dtype, copy=False)

    def score(
        self, X: TableLike, y: TableLike | None = None, sample_weight: ColumnLike | None = None
    ) -> float:
        """Minus the inertia of the rows."""
        rows = self._new_rows(X)
        return -float(_weights(X, rows.values, sample_weight) @ self.result_.transform(rows).min(axis=1) ** 2)
