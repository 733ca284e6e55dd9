"""K-means: the limit of a Gaussian mixture's EM as its common variance goes to 0."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.spatial.distance import cdist

from jaxem.base.keywords import forwards
from jaxem.base.matching import nearest_order
from jaxem.base.numerics import full_precision
from jaxem.base.options import check_count
from jaxem.base.types import AnyArray, ColumnLike, KeyLike, TableLike
from jaxem.classic.common import centers as seeding
from jaxem.classic.common import inputs
from jaxem.classic.common.centers import Data, prepare
from jaxem.classic.common.fitting import N_STARTS, Problem, Unit, count_starts
from jaxem.classic.common.result import ClassicFit, by_feature
from jaxem.classic.common.rows import RowModel
from jaxem.em.runtime.options import RunOptions
from jaxem.errors import DataWarning, warn
from jaxem.frontend import results
from jaxem.frontend.aligning import as_weights, match_columns
from jaxem.frontend.results import check_kind
from jaxem.frontend.tables import Table, as_matrix, working_dtype

__all__ = ["Bootstrap", "Fit", "Model", "Params", "bootstrap", "fit", "prepare"]

# Small enough that a run ends because its labels have stopped changing.
TOL = 1e-12


class Params(NamedTuple):
    """The clusters' centres, shape (K, d)."""

    centers: Float[AnyArray, "k d"]


class Stats(NamedTuple):
    means: Float[Array, "k d"]
    sizes: Float[Array, " k"]
    farthest: Float[Array, " d"]  # the point that its centre serves worst


class Model(RowModel):
    """Lloyd's algorithm, for `jaxem.em`. The objective is minus the inertia."""

    n_clusters: int = eqx.field(static=True, converter=lambda value: check_count("n_clusters", value))

    @full_precision
    def init(self, data: Data, key: PRNGKeyArray) -> Params:
        """K-means++ centres."""
        return Params(data.center[None] + seeding.seed(key, data.points, data.weights, self.n_clusters))

    @full_precision
    def e_step(self, data: Data, params: Params) -> tuple[Stats, Float[Array, ""]]:
        """Give each point to its nearest centre."""
        centers = params.centers - data.center[None]
        labels, distances = seeding.nearest(data.points, centers)
        means, sizes = seeding.cluster_means(data.points, data.weights, labels, centers)
        farthest = data.points[:, jnp.argmax(jnp.where(data.weights > 0, distances, -1))]
        return Stats(means, sizes, farthest), -jnp.sum(data.weights * distances)

    def m_step(self, data: Data, stats: Stats, params: Params) -> Params:
        """Move each centre to its points' mean, and the first that has none to the farthest point."""
        empty = stats.sizes == 0
        moves = empty & (jnp.arange(self.n_clusters) == jnp.argmax(empty))
        return Params(data.center[None] + jnp.where(moves[:, None], stats.farthest, stats.means))

    def align(self, params: Params, reference: Params) -> Params:
        return Params(params.centers[nearest_order(params.centers, reference.centers)])

    def workspace(self, data: Data) -> int:
        return (self.n_clusters + 3) * data.weights.size * data.weights.dtype.itemsize


@results.record("kmeans.Fit")
class Fit(ClassicFit):
    """K clusters in d dimensions. The objective in `trace` and `starts` is minus the inertia.

    Attributes:
        centers: Shape (K, d).
        labels: The cluster of each row.
        inertia: The weighted sum of squared distances from the rows to their centres.
        sizes: The total weight of each cluster's rows.
        n_obs: The total weight of all rows.
        feature_names: The columns' names, or None.
    """

    centers: np.ndarray
    labels: np.ndarray
    inertia: float
    sizes: np.ndarray
    n_obs: float
    feature_names: tuple[str, ...] | None

    def transform(self, X: TableLike) -> np.ndarray:
        """The distance from each row of `X` to each centre, shape (m, K). Columns are matched by name."""
        return cdist(match_columns(X, "X", self.feature_names, self.centers.shape[1]).values, self.centers)

    def predict(self, X: TableLike) -> np.ndarray:
        """The nearest centre to each row of `X`."""
        return self.transform(X).argmin(axis=1)

    def table(self) -> pd.DataFrame:
        """One row for each cluster and feature, with `size` and `center`."""
        return by_feature(
            "cluster", self.feature_names, self.centers.shape, size=self.sizes, center=self.centers
        )

    def _headline(self) -> dict[str, Any]:
        return {"n_clusters": len(self.centers), "inertia": self.inertia}


@results.record("kmeans.Bootstrap")
class Bootstrap(results.Bootstrap):
    """Replicates of `centers`, with clusters matched to the fit's."""

    centers: np.ndarray
    feature_names: tuple[str, ...] | None

    def _labels(self, field: str) -> Sequence[Sequence[Any] | None]:
        return None, self.feature_names


def _problem(model: Model, X: Table, weights: np.ndarray) -> Problem:
    inputs.check_enough_rows("n_clusters", model.n_clusters, weights)
    data, digest, center, scale = inputs.read_points(X, weights, common_scale=True)
    units = {"centers": Unit(scale, center), "objective": Unit(scale[0] ** 2)}
    return Problem(model, data, working_dtype(X), float(weights.sum()), digest, units)


def fit(
    X: TableLike,
    n_clusters: int,
    *,
    sample_weight: ColumnLike | None = None,
    init: Fit | Mapping[str, Any] | None = None,
    n_starts: int | None = None,
    key: KeyLike = 0,
    tol: float = TOL,
    max_iter: int = 1000,
    accelerate: bool = False,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> Fit:
    """Cluster the rows from 16 k-means++ starts. `jaxem.classic` describes the common options.

    The centres minimise the within-cluster sum of squares,

        inertia = Σ_i min_k ‖x_i − centers_k‖²

    A cluster that empties moves to the point farthest from its centre.

    Args:
        X: The points, shape (n, d) or (n,). Distances are Euclidean, so put the columns on one scale.
        n_clusters: The number of clusters. Without `init` they are sorted by their first coordinate.
        init: An earlier fit, or a dict with "centers".
        tol: The least gain in inertia, in units of the columns' mean variance.
        accelerate: Off by default, since Lloyd's steps are not smooth enough for SQUAREM to pay.

    Examples:
        >>> from jaxem import datasets
        >>> from jaxem.classic import kmeans
        >>> faithful = datasets.faithful()
        >>> print(kmeans.fit(faithful / faithful.std(), 2).sizes)
        [ 98. 174.]

    References:
        Lloyd (1982). Least squares quantization in PCM. IEEE Transactions on Information Theory 28.

        Arthur and Vassilvitskii (2007). k-means++: the advantages of careful seeding. ACM-SIAM Symposium on
        Discrete Algorithms.
    """
    table = as_matrix(X, "X")
    if isinstance(init, Fit):
        table = match_columns(table, "X", init.feature_names, init.centers.shape[1])
    model = Model(n_clusters)
    weights = as_weights(sample_weight, table)
    start = None
    problem = _problem(model, table, weights)
    if init is not None:
        shape = model.n_clusters, table.values.shape[1]
        given = inputs.read_init(init, Fit, {"centers": shape}, {"centers": table.columns})
        start = Params(problem.unit("centers").from_user(given["centers"]))
    options = RunOptions(tol, max_iter, accelerate, progress, memory_budget)
    result = problem.run(start, count_starts(n_starts, init, N_STARTS), key, options)
    fields = problem.fields(result)
    if init is None:
        fields["centers"] = fields["centers"][np.argsort(fields["centers"][:, 0])]
    distances = cdist(table.values, fields["centers"], "sqeuclidean")
    labels = distances.argmin(axis=1)
    sizes = np.bincount(labels, weights, model.n_clusters)
    if result.converged and not sizes.all():
        warn(
            f"Only {np.count_nonzero(sizes)} of the {len(sizes)} clusters have points, because X has too few "
            "distinct rows. Lower n_clusters.",
            DataWarning,
        )
    inertia = float(weights @ distances[np.arange(len(labels)), labels])
    return Fit(**fields, labels=labels, inertia=inertia, sizes=sizes, feature_names=table.columns)


@forwards(RunOptions)
def bootstrap(
    fit: Fit,
    X: TableLike,
    *,
    n_boot: int = 200,
    sample_weight: ColumnLike | None = None,
    key: KeyLike = 0,
    **options: Any,
) -> Bootstrap:
    """Refit on resampled rows."""
    check_kind("fit", fit, Fit)
    table = match_columns(X, "X", fit.feature_names, fit.centers.shape[1])
    weights = as_weights(sample_weight, table)
    problem = _problem(Model(len(fit.centers)), table, weights)
    problem.check_same_data(fit)
    params = Params(problem.unit("centers").from_user(fit.centers))
    options = {"tol": TOL, "accelerate": False, **options}
    fields = problem.replicate(params, n_boot, "nonparametric", key, options)
    return Bootstrap(**fields, feature_names=fit.feature_names)
