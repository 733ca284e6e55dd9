"""The Gaussian mixture's front door."""

import dataclasses
import inspect
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxem.base.keywords import forwards
from jaxem.base.numerics import as_key
from jaxem.base.options import check_count, check_nonnegative
from jaxem.base.status import Status
from jaxem.base.types import ColumnLike, KeyLike, TableLike
from jaxem.classic.common import inputs
from jaxem.classic.common.fitting import N_STARTS, Problem, Unit, count_starts
from jaxem.classic.gaussian_mixture.model import VARIANCE_FLOOR, Model, Params, check_covariance
from jaxem.classic.gaussian_mixture.padding import LARGE, ROW_RUNGS, Padded
from jaxem.classic.gaussian_mixture.result import Bootstrap, Fit, score
from jaxem.classic.gaussian_mixture.search import Search
from jaxem.em.resampling import Replicates, resample
from jaxem.em.result import Result
from jaxem.em.runtime.options import RunOptions
from jaxem.em.runtime.sizes import capacity, pad
from jaxem.em.verdicts import warn_unconverged
from jaxem.errors import DataWarning, warn
from jaxem.frontend.aligning import as_weights, match_columns
from jaxem.frontend.columns import check_simplex
from jaxem.frontend.results import check_kind
from jaxem.frontend.tables import Table, as_matrix, working_dtype

# With fewer observations, taking every start to its end costs less than compiling a second stage.
SEARCH_FROM = 5000
# The default `search_tol`, in nats an observation: where scikit-learn stops altogether.
SEARCH_GAIN = 1e-3
# Far more numbers of components than a criterion can tell apart.
MOST_CANDIDATES = 1000
# Up to this many components, all candidates run at one capacity: padding the few costs less than compiling.
SHARED_UP_TO = 6


class _Mixture(Problem):
    """A `Problem` whose data and parameters stay unpadded on the host, and are padded for compiled calls."""

    def _derive(self, params: Params, batched: bool) -> dict[str, Any]:
        return self.model.estimates(self.data, params)

    def _resample(
        self, params: Params, n_boot: int, key: KeyLike, method: str, options: RunOptions
    ) -> Replicates:
        model, data = Padded.of(self.model, self.data)
        found = resample(
            model, data, model.pad(params, data), n_boot, key, method, options, int(model.size.rows)
        )
        return found._replace(params=model.trim(found.params))

    def standard_errors(self, params: Params) -> dict[str, Any]:
        # Only rows are padded: a padded parameter has no information, and derivatives need a loop of fixed length.
        data = self.data
        n = capacity(len(self.data.weights), ROW_RUNGS[0], fine_from=2**16)
        data = data._replace(points=pad(data.points, None, n), weights=pad(data.weights, n))
        return Problem.standard_errors(dataclasses.replace(self, data=data), params)


def _problem(model: Model, X: Table, sample_weight: ColumnLike | None, *, repeat: bool = False) -> Problem:
    weights = as_weights(sample_weight, X)
    inputs.check_enough_rows("n_components", model.n_components, weights)
    data, digest, center, scale = inputs.read_points(X, weights, model.covariance == "spherical", repeat)
    root = {"diagonal": scale, "spherical": scale[0]}.get(model.covariance, scale[:, None])
    units = {
        "means": Unit(scale, center),
        "scales": Unit(root),
        "covariances": Unit(root * np.transpose(root)),
        "objective": Unit(shift=-weights.sum() * np.log(scale).sum()),
    }
    return _Mixture(model, data, working_dtype(X), float(weights.sum()), digest, units)


def _read_init(problem: Problem, init: Fit | Mapping[str, Any], names: tuple[str, ...] | None) -> Params:
    k = problem.model.n_components
    d = len(problem.data.points)
    covariance = problem.model.covariance
    shape = {"full": (k, d, d), "tied": (d, d), "diagonal": (k, d), "spherical": (k,)}[covariance]
    matrices = covariance in ("full", "tied")
    given = inputs.read_init(
        init,
        Fit,
        {"mixing": (k,), "means": (k, d), "covariances": shape},
        {"means": names, "covariances": None if covariance == "spherical" else names},
        mixing=np.full(k, 1 / k),
        covariances=problem.unit("covariances").to_user(np.broadcast_to(np.eye(d) if matrices else 1, shape)),
    )
    spread = problem.unit("covariances").from_user(given["covariances"])
    if matrices:
        valid = np.allclose(spread, spread.mT, atol=1e-6) and (np.linalg.eigvalsh(spread) > 0).all()
    else:
        valid = (spread > 0).all()
    if not valid and not isinstance(init, Fit):
        wanted = "symmetric and positive definite" if matrices else "positive definite"
        raise ValueError(f"init['covariances'] must be {wanted}.")
    if isinstance(init, Fit) and init.covariance == covariance:  # its factors hold digits that squaring loses
        scales = problem.unit("scales").from_user(init.scales)
    else:
        scales = np.linalg.cholesky(spread).reshape(-1, d, d) if matrices else np.sqrt(spread).reshape(k, -1)
    mixing = check_simplex(given["mixing"], "init['mixing']")
    return Params(mixing, problem.unit("means").from_user(given["means"]), scales)


def _read_search_tol(search_tol: float | None, tol: float, problem: Problem) -> float:
    if search_tol is None:
        search_tol = SEARCH_GAIN * problem.n_obs if problem.n_obs >= SEARCH_FROM and tol > 0 else 0.0
    return search_tol if check_nonnegative("search_tol", search_tol) > tol else 0


def _count_parameters(model: Model, d: int) -> int:
    k = model.n_components
    matrix = d * (d + 1) // 2
    spreads = {"full": k * matrix, "tied": matrix, "diagonal": k * d, "spherical": k}
    return k - 1 + k * d + spreads[model.covariance]


def _warn_if_doubtful(fit: Fit) -> None:
    if fit.collapsed.any():
        warn(
            f"Every start collapsed: the variance of component {np.flatnonzero(fit.collapsed).tolist()} "
            "rests on variance_floor, which then sets the log-likelihood. Look for duplicate points, "
            "outliers and constant or collinear columns, or use fewer components. If a cluster really is "
            "that narrow, lower variance_floor.",
            DataWarning,
        )
    elif (empty := fit.mixing < np.finfo(np.float32).eps / len(fit.posterior)).any():
        warn(
            f"Component {np.flatnonzero(empty).tolist()} is empty. Use fewer components or other starts.",
            DataWarning,
        )


def _warn_if_at_end(chosen: int, counts: list[int]) -> None:
    if len(set(counts)) > 1 and (chosen == max(counts) or chosen == min(counts) > 1):
        end = "largest" if chosen == max(counts) else "smallest"
        beyond = "more" if chosen == max(counts) else "fewer"
        warn(
            f"BIC chose {chosen} components, the {end} number tried, so {beyond} may fit better. "
            "Widen n_components.",
            DataWarning,
        )


class _Candidate(NamedTuple):
    """The best run of one model, with objectives in the user's units."""

    problem: Problem
    run: Result

    def collapsed(self) -> np.ndarray:
        return self.problem.model.collapsed(self.problem.data, self.run.params)

    def row(self) -> dict[str, Any]:
        model = self.problem.model
        loglik = self.run.objective
        df = _count_parameters(model, len(self.problem.data.points))
        return {
            "n_components": model.n_components,
            "covariance": model.covariance,
            "loglik": loglik,
            "df": df,
            "bic": df * np.log(self.problem.n_obs) - 2 * loglik,
            "status": str(Status(int(self.run.status))),
            "collapsed": bool(self.collapsed().any()),
        }

    def as_fit(self, table: Table) -> Fit:
        fields = self.problem.fields(self.run)
        model = self.problem.model
        scales = self.problem.unit("scales").to_user(self.run.params.scales)
        fitted = Fit(
            **fields,
            loglik=self.run.objective,
            df=_count_parameters(model, table.values.shape[1]),
            posterior=score(table.values, fields["mixing"], fields["means"], scales)[0],
            scales=scales,
            covariance=model.covariance,
            variance_floor=model.variance_floor,
            collapsed=self.collapsed(),
            feature_names=table.columns,
        )
        _warn_if_doubtful(fitted)
        return fitted


def _read_points(X: TableLike, init: Fit | Mapping[str, Any] | None) -> Table:
    table = as_matrix(X, "X")
    return (
        match_columns(table, "X", init.feature_names, init.means.shape[1]) if isinstance(init, Fit) else table
    )


def _groups(counts: list[int], n_values: int) -> Iterator[list[int]]:
    """The numbers of components that share a run, at the capacity of the largest: those within a factor of 2."""
    left = sorted(set(counts))
    while left:
        largest = left[-1]
        if n_values * largest > LARGE:
            least = largest
        elif largest > SHARED_UP_TO:
            least = largest // 2
        else:
            least = 0
        yield [count for count in left if count >= least]
        left = [count for count in left if count < least]


def _candidates(
    table: Table,
    counts: list[int],
    covariance: str,
    *,
    variance_floor: float,
    sample_weight: ColumnLike | None,
    init: Fit | Mapping[str, Any] | None,
    n_starts: int | None,
    key: KeyLike,
    search_tol: float | None,
    **limits: Any,
) -> list[_Candidate]:
    """The best run for each number of components."""
    whole = _problem(Model(max(counts), covariance, variance_floor), table, sample_weight)
    problems = {k: dataclasses.replace(whole, model=Model(k, covariance, variance_floor)) for k in counts}
    # `init` has one number of components, so reading it for every candidate refuses any other number.
    starts = [_read_init(problem, init, table.columns) for problem in problems.values() if init is not None]
    options = RunOptions(**limits)
    n_starts = count_starts(n_starts, init, N_STARTS)
    runs = {}
    search_tol = _read_search_tol(search_tol, options.tol, whole)
    for group in _groups(counts, whole.data.points.size):
        model, data = Padded.of(problems[group[-1]].model, whole.data)
        given = model.pad(starts[0], data) if starts else None
        search = Search(model, data, given, n_starts, as_key(key), options, search_tol)
        runs.update(zip(group, search.run(group), strict=True))
    if init is None:
        for k, run in runs.items():
            runs[k] = run._replace(params=whole.model.reorder(run.params, np.argsort(run.params.means[:, 0])))
    return [_Candidate(problems[k], whole.rescale(runs[k])) for k in counts]


def fit(
    X: TableLike,
    n_components: int,
    *,
    covariance: str = "full",
    variance_floor: float = VARIANCE_FLOOR,
    sample_weight: ColumnLike | None = None,
    init: Fit | Mapping[str, Any] | None = None,
    n_starts: int | None = None,
    key: KeyLike = 0,
    tol: float = 1e-4,
    search_tol: float | None = None,
    max_iter: int = 2000,
    accelerate: bool = True,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> Fit:
    """Fit a Gaussian mixture from 16 k-means++ starts. `jaxem.classic` describes the common options.

    The model is

        x_i ~ Σ_k mixing_k N(means_k, covariances_k)

    A start in which a component collapses onto the variance floor is set aside as degenerate. If all are,
    the fit is made with that floor, and warns.

    Args:
        X: The points, shape (n, d) or (n,).
        n_components: The number of components. Without `init` they are sorted by their first mean.
        covariance: "full", "tied" (one matrix for all), "diagonal" or "spherical".
        variance_floor: The least variance of a component, as a share of the column's variance in `X`.
        init: An earlier fit, or a dict with "means" and optionally "mixing" and "covariances".
        search_tol: Every start takes plain steps until one gains less log-likelihood than this, and only the
            best goes on to `tol`. 0 takes them all to `tol`, which is slower and may find a better optimum. The
            default is 0 below 5,000 observations, and from there 0.001 for each.

    Examples:
        >>> from jaxem import datasets
        >>> from jaxem.classic import gaussian_mixture
        >>> print(gaussian_mixture.fit(datasets.faithful(), 2).means.round(1))
        [[ 2.  54.5]
         [ 4.3 80. ]]

    References:
        Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM algorithm.
        Journal of the Royal Statistical Society B 39, 1–38.
    """
    table = _read_points(X, init)
    [best] = _candidates(
        table,
        [check_count("n_components", n_components)],
        covariance,
        variance_floor=variance_floor,
        sample_weight=sample_weight,
        init=init,
        n_starts=n_starts,
        key=key,
        tol=tol,
        search_tol=search_tol,
        max_iter=max_iter,
        accelerate=accelerate,
        progress=progress,
        memory_budget=memory_budget,
    )
    warn_unconverged(best.run.status)
    return best.as_fit(table)


@forwards(fit)
def select(
    X: TableLike,
    n_components: Iterable[int] = range(1, 7),
    *,
    covariance: str | Iterable[str] = "full",
    **options: Any,
) -> Fit:
    """The fit with the lowest BIC, with every candidate in its `selection`.

    A collapsed fit is chosen only if all the candidates collapse. A choice at an end of the range warns.

    Args:
        X: The points.
        n_components: The numbers of components to try.
        covariance: A covariance structure, or several to try.
        **options: As for `fit`.
    """
    if not isinstance(n_components, Iterable):
        raise TypeError(
            f"n_components must list the numbers to try, as in range(1, 7); got {n_components!r}."
        )
    kinds = [covariance] if isinstance(covariance, str) else covariance
    counts = list(itertools.islice(n_components, MOST_CANDIDATES + 1))
    if len(counts) > MOST_CANDIDATES:
        raise ValueError(f"n_components must list at most {MOST_CANDIDATES:,} numbers to try.")
    kinds = list(map(check_covariance, kinds))
    counts = [check_count("n_components", k) for k in counts]
    if not (kinds and counts):
        raise ValueError("n_components and covariance must each hold at least one candidate.")
    defaults = inspect.signature(fit).parameters.values()
    options = {each.name: each.default for each in defaults if each.kind is each.KEYWORD_ONLY} | options
    table = _read_points(X, options["init"])
    del options["covariance"]
    candidates = [one for kind in kinds for one in _candidates(table, counts, kind, **options)]
    warn_unconverged(np.array([one.run.status for one in candidates]), "candidates")
    selection = pd.DataFrame([one.row() for one in candidates])
    best = candidates[np.lexsort((selection.bic, selection.collapsed))[0]].as_fit(table)
    _warn_if_at_end(best.n_components, counts)
    return dataclasses.replace(best, selection=selection)


def _restore(
    fit: Fit, X: TableLike, sample_weight: ColumnLike | None, *, repeat: bool = False
) -> tuple[Problem, Params]:
    check_kind("fit", fit, Fit)
    model = Model(fit.n_components, fit.covariance, fit.variance_floor, np.asarray(fit.collapsed.any()))
    table = match_columns(X, "X", fit.feature_names, fit.means.shape[1])
    problem = _problem(model, table, sample_weight, repeat=repeat)
    problem.check_same_data(fit)
    means, scales = (problem.unit(name).from_user(getattr(fit, name)) for name in ("means", "scales"))
    return problem, Params(fit.mixing, means, scales)


@forwards(RunOptions)
def bootstrap(
    fit: Fit,
    X: TableLike,
    *,
    n_boot: int = 200,
    method: str = "nonparametric",
    sample_weight: ColumnLike | None = None,
    key: KeyLike = 0,
    **options: Any,
) -> Bootstrap:
    """Refit on resampled rows, or with `method="parametric"` on points drawn from the fit."""
    problem, params = _restore(fit, X, sample_weight, repeat=method == "parametric")
    fields = problem.replicate(params, n_boot, method, key, options)
    return Bootstrap(**fields, covariance=fit.covariance, feature_names=fit.feature_names)


def standard_errors(fit: Fit, X: TableLike, *, sample_weight: ColumnLike | None = None) -> dict[str, Any]:
    """The standard errors of "mixing", "means" and "covariances", from the observed information."""
    problem, params = _restore(fit, X, sample_weight)
    if fit.collapsed.any():
        raise ValueError("The fit has a collapsed component, so it is no maximum and has no standard errors.")
    return problem.standard_errors(params)
