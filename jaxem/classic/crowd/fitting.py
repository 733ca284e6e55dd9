"""The crowd model's front door."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxem.base.keywords import forwards
from jaxem.base.options import check_nonnegative
from jaxem.base.types import ColumnLike, FloatOrArray, KeyLike, TableLike
from jaxem.classic.common import inputs
from jaxem.classic.common.design import OrthonormalDesign, orthonormalise
from jaxem.classic.common.digest import digest
from jaxem.classic.common.fitting import Problem, Unit, count_starts
from jaxem.classic.common.inputs import match_optional
from jaxem.classic.crowd.labels import Labels, by_item, read_labels
from jaxem.classic.crowd.model import Model, Params, prepare
from jaxem.classic.crowd.result import Bootstrap, Fit, Vote
from jaxem.em.runtime.compiling import compiled
from jaxem.em.runtime.memory import budget_bytes, check_fits
from jaxem.em.runtime.options import RunOptions
from jaxem.errors import DataWarning, warn
from jaxem.frontend.columns import check_simplex
from jaxem.frontend.results import check_kind
from jaxem.frontend.tables import Table, as_matrix, working_dtype

# Log odds with a root mean square above this come from a classifier that has run off to infinity.
_SEPARATED = 30

_prepare = compiled(prepare)
_from_votes = compiled(Model.from_votes)
_e_step = compiled(Model.e_step)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Crowd(Problem):
    design: OrthonormalDesign | None

    def _derive(self, params: Params, batched: bool) -> dict[str, Any]:
        estimates = super()._derive(params, batched)
        if self.design is None:
            return estimates
        coef = self.design.unrotate(params.coef)
        return estimates | {"intercept": coef[..., 0], "coef": coef[..., 1:]}


class _Setup(NamedTuple):
    problem: Problem
    design: OrthonormalDesign | None

    def params(
        self,
        confusion: np.ndarray,
        mixing: np.ndarray,
        intercept: FloatOrArray | None,
        coef: np.ndarray | None,
    ) -> Params:
        if self.design is None:
            return Params(confusion, mixing)
        return Params(confusion, coef=self.design.from_user(np.r_[intercept, coef]))


def _set_up(
    given: Labels, X: Table | None, smoothing: float, memory_budget: float | str | None = None
) -> _Setup:
    shape = len(given.items), len(given.workers), len(given.classes)
    dtype = working_dtype(X)
    design = None
    units = {}
    check_fits(
        (shape[1] * shape[2] + len(given.item)) * shape[2] * dtype.itemsize,
        budget_bytes(memory_budget),
        f"{shape[1]:,} workers and {shape[2]:,} distinct labels",
        "check that the arguments are in the order items, workers, labels",
    )
    seen = digest(given.weights, *given[:3])
    if X is not None:
        if shape[2] != 2:
            raise ValueError(
                f"The classifier on X needs two classes, but labels has {shape[2]}. Leave out X."
            )
        X = by_item(X, given)
        ones = np.ones(shape[0])
        design = orthonormalise(X, ones, "X", intercept=True)
        seen = np.hstack([seen, digest(ones, X.values, np.arange(shape[0]))])
        units = {"coef": Unit(1 / design.scale[1:])}
    features = None if design is None else design.columns[:, 1:].astype(dtype)
    data = _prepare(*given[:3], features, given.weights.astype(dtype), given.known, shape=shape, dtype=dtype)
    model = Model(np.asarray(smoothing, dtype), None if design is None else design.mapping.astype(dtype))
    return _Setup(_Crowd(model, data, dtype, float(shape[0]), seen, units, design=design), design)


def _check_same_ids(fit: Fit, given: Labels, *names: str) -> None:
    for name in names:
        if not np.array_equal(getattr(fit, name), getattr(given, name)):
            raise ValueError(f"These labels have other {name} than those that the fit was made on.")


def _read_init(
    setup: _Setup, given: Labels, init: Fit | Mapping[str, Any], names: tuple[str, ...] | None
) -> Params:
    k = len(given.classes)
    d = 0 if setup.design is None else len(setup.design.scale) - 1
    if isinstance(init, Fit):
        _check_same_ids(init, given, "workers", "classes")
    shapes = {"confusion": (len(given.workers), k, k), "mixing": (k,)}
    shapes |= {"intercept": (), "coef": (d,)} if d else {}
    if d:
        inputs.refuse_unused(init, "mixing", "the classifier on X sets the classes' probabilities")
    labels = {"coef": names, "mixing": tuple(map(str, given.classes))}
    start = inputs.read_init(
        init, Fit, shapes, labels, mixing=np.full(k, 1 / k), intercept=0, coef=np.zeros(d)
    )
    confusion, mixing = (check_simplex(start[name], f"init[{name!r}]") for name in ("confusion", "mixing"))
    return setup.params(confusion, mixing, start.get("intercept"), start.get("coef"))


def majority_vote(
    items: ColumnLike, workers: ColumnLike, labels: ColumnLike, *, sample_weight: ColumnLike | None = None
) -> Vote:
    """Each item's most frequent label, and each class's share of its labels. Arguments are as for `fit`."""
    given = read_labels(items, workers, labels, sample_weight)
    n = len(given.items)
    k = len(given.classes)
    votes = np.bincount(given.item.astype(np.int64) * k + given.label, given.weights, n * k).reshape(n, k)
    shares = votes / votes.sum(axis=1, keepdims=True)
    return Vote(
        items=given.items, classes=given.classes, labels=given.classes[votes.argmax(axis=1)], posterior=shares
    )


def fit(
    items: ColumnLike,
    workers: ColumnLike,
    labels: ColumnLike,
    X: TableLike | None = None,
    *,
    known: Mapping[Any, Any] | pd.Series | None = None,
    smoothing: float = 0.0,
    sample_weight: ColumnLike | None = None,
    init: Fit | Mapping[str, Any] | None = None,
    n_starts: int | None = None,
    key: KeyLike = 0,
    tol: float = 1e-4,
    max_iter: int = 2000,
    accelerate: bool = True,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> Fit:
    """Fit from one start, at the votes. `jaxem.classic` describes the common options.

    Each item has a true class z, and its workers label it independently:

        P(worker w gives label l | z = k) = confusion[w, k, l]
        P(z = k) = mixing_k, or with features P(z = 1) = logistic(intercept + x'coef)

    Args:
        items: The item of each label. Ids and labels may be of any type.
        workers: The worker who gave it.
        labels: The label.
        X: Features for the logistic classifier, which needs two classes: a pandas frame indexed by item, or
            one row for each item in sorted order.
        known: A dict or pandas Series from item to its true label, for the items that have one.
        smoothing: A pseudo-count for each cell of the confusion matrices. It steadies those of workers with
            few labels.
        sample_weight: How many times each label counts.
        init: An earlier fit, or a dict with "confusion" and optionally "mixing", or "intercept" and "coef".
        n_starts: Further starts perturb the votes.

    Examples:
        >>> from jaxem.classic import crowd
        >>> items, workers = [1, 1, 1, 2, 2, 2, 3, 3, 3], ["ann", "bo", "cy"] * 3
        >>> labels = ["cat", "cat", "dog", "dog", "dog", "dog", "cat", "cat", "cat"]
        >>> print(crowd.fit(items, workers, labels, smoothing=0.1).labels)
        ['cat' 'dog' 'cat']

    References:
        Dawid and Skene (1979). Maximum likelihood estimation of observer error-rates using the EM algorithm.
        Applied Statistics 28, 20–28.

        Raykar and others (2010). Learning from crowds. Journal of Machine Learning Research 11, 1297–1322.
    """
    given = read_labels(items, workers, labels, sample_weight, known)
    smoothing = check_nonnegative("smoothing", smoothing)
    if X is not None:
        if isinstance(init, Fit) and init.coef is not None:
            X = match_optional(X, "X", init.feature_names, init.coef)
        else:
            X = as_matrix(X, "X")
    setup = _set_up(given, X, smoothing, memory_budget)
    problem = setup.problem
    k = len(given.classes)
    names = None if X is None else X.columns
    start = (
        _from_votes(problem.model, problem.data) if init is None else _read_init(setup, given, init, names)
    )
    options = RunOptions(tol, max_iter, accelerate, progress, memory_budget)
    result = problem.run(start, count_starts(n_starts, init, 1), key, options)
    if X is not None and np.linalg.norm(result.params.coef) > _SEPARATED:
        warn(
            "The features in X separate the classes, so the size of coef is arbitrary and the classifier "
            "overrules the workers. Use fewer features.",
            DataWarning,
        )
    posterior, loglik = _e_step(Model(), problem.data, result.params)
    posterior = np.asarray(posterior).T.astype(np.float64)
    return Fit(
        **problem.fields(result),
        loglik=float(loglik),
        df=len(given.workers) * k * (k - 1) + (k - 1 if X is None else len(result.params.coef)),
        items=given.items,
        workers=given.workers,
        classes=given.classes,
        labels=given.classes[posterior.argmax(axis=1)],
        posterior=posterior,
        known=given.known,
        smoothing=smoothing,
        feature_names=names,
    )


def _restore(
    fit: Fit, columns: tuple[Any, ...], X: TableLike | None, sample_weight: ColumnLike | None, repeat: bool
) -> tuple[Problem, Params]:
    check_kind("fit", fit, Fit)
    codes = fit.known
    known = None if codes is None else pd.Series(fit.classes[codes], fit.items)[codes >= 0]
    given = read_labels(*columns, sample_weight=sample_weight, known=known)
    _check_same_ids(fit, given, "items", "workers", "classes")
    weights, item, worker, label = inputs.select_rows(given.weights, *given[:3], repeat=repeat)
    given = given._replace(item=item, worker=worker, label=label, weights=weights)
    setup = _set_up(given, match_optional(X, "X", fit.feature_names, fit.coef), fit.smoothing)
    setup.problem.check_same_data(fit)
    return setup.problem, setup.params(fit.confusion, fit.mixing, fit.intercept, fit.coef)


@forwards(RunOptions)
def bootstrap(
    fit: Fit,
    items: ColumnLike,
    workers: ColumnLike,
    labels: ColumnLike,
    X: TableLike | None = None,
    *,
    n_boot: int = 200,
    method: str = "nonparametric",
    sample_weight: ColumnLike | None = None,
    key: KeyLike = 0,
    **options: Any,
) -> Bootstrap:
    """Refit on resampled items, or with `method="parametric"` on classes and labels drawn from the fit."""
    problem, params = _restore(fit, (items, workers, labels), X, sample_weight, method == "parametric")
    fields = problem.replicate(params, n_boot, method, key, options)
    return Bootstrap(**fields, workers=fit.workers, classes=fit.classes, feature_names=fit.feature_names)


def standard_errors(
    fit: Fit,
    items: ColumnLike,
    workers: ColumnLike,
    labels: ColumnLike,
    X: TableLike | None = None,
    *,
    sample_weight: ColumnLike | None = None,
) -> dict[str, Any]:
    """The standard errors of "confusion" and "mixing", and of any "intercept" and "coef".

    A probability estimated at 0 or 1 has none, and is NaN; `smoothing` keeps them all inside.
    """
    problem, params = _restore(fit, (items, workers, labels), X, sample_weight, repeat=False)
    return problem.standard_errors(params)
