"""The random-effects model's front door."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxem.base.keywords import forwards
from jaxem.base.messages import listed
from jaxem.base.options import check_flag, check_nonnegative, check_positive
from jaxem.base.types import ColumnLike, FloatOrArray, KeyLike, TableLike
from jaxem.classic.common import inputs
from jaxem.classic.common.design import OrthonormalDesign, orthonormalise
from jaxem.classic.common.digest import digest
from jaxem.classic.common.fitting import Problem, Unit, count_starts
from jaxem.classic.random_effects.model import NOISE_FLOOR, Model, Params, prepare
from jaxem.classic.random_effects.result import Bootstrap, Fit
from jaxem.em.runtime.compiling import compiled
from jaxem.em.runtime.options import RunOptions
from jaxem.errors import DataWarning, warn
from jaxem.frontend.aligning import as_weights, check_rows, row_labels
from jaxem.frontend.results import check_kind, plain
from jaxem.frontend.tables import Table, as_labels, as_matrix, as_vector, working_dtype

# An unbalanced design can have a second maximum on the boundary, and further starts cost next to nothing.
N_STARTS = 4
# Singular values that agree this closely are equal, even in float32.
_EQUAL = 1e-4
# The fixed effects repeat W if they leave less than this share of its squares. Rounding to float32 leaves 1e-14.
_LEAST_UNEXPLAINED = 1e-11
# A W with at most this many columns has too few effects for a variance, so they may be grouping factors.
_MOST_FACTORS = 5
# Indicators and genotypes take no more values than this.
_MOST_DOSES = 3
_ONE_SET = (
    "The model has one set of random effects: pass one column of groups as W, and other factors as covariates "
    "from pandas.get_dummies."
)

_effects = compiled(Model.effects)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Regression(Problem):
    design: OrthonormalDesign

    def _derive(self, params: Params, batched: bool) -> dict[str, Any]:
        return params._asdict() | {"fixed": self.design.unrotate(params.fixed)}


class _Setup(NamedTuple):
    problem: Problem
    design: OrthonormalDesign
    names: dict[str, Any]  # the fit's fields that describe the input

    def params(self, intercept: FloatOrArray, coef: np.ndarray, sigma2_u: float, sigma2_e: float) -> Params:
        unit = self.problem.unit
        fixed = np.r_[intercept, coef] if self.names["has_intercept"] else coef
        fixed = self.design.from_user(unit("fixed").from_user(fixed) / self.design.scale)
        return Params(fixed, unit("sigma2_u").from_user(sigma2_u), unit("sigma2_e").from_user(sigma2_e))

    def split(self, estimates: dict[str, Any]) -> dict[str, Any]:
        """The estimates, with the intercept apart from the other fixed effects."""
        fixed = estimates.pop("fixed")
        first = int(self.names["has_intercept"])
        return {
            **estimates,
            **plain({"intercept": fixed[..., :first].sum(axis=-1)}),
            "coef": fixed[..., first:],
        }


def _warn_of_identifiers(W: Table) -> None:
    values = W.values
    if values.shape[1] <= _MOST_FACTORS and (values == np.round(values)).all():
        counts = np.array([len(np.unique(column)) for column in values.T])
        if (suspects := np.flatnonzero((counts > _MOST_DOSES) & (2 * counts <= len(values)))).size:
            warn(
                f"W is used as {values.shape[1]} columns of numbers, each with one random slope, but "
                f"{listed(np.array(W.columns)[suspects] if W.columns else suspects)} may number groups. {_ONE_SET}",
                DataWarning,
            )


def _warn_of_confounding(W: np.ndarray, size: float, design: OrthonormalDesign, shares: np.ndarray) -> None:
    """Warn if the fixed effects span W, which is a matrix or group numbers, and whose rows' rms length is `size`."""
    weighted = shares * design.columns.T
    along = weighted @ W if W.ndim == 2 else np.array([np.bincount(W, column) for column in weighted])
    if np.sum((along / size) ** 2) > 1 - _LEAST_UNEXPLAINED:
        warn(
            "W is confounded with the fixed effects, which already explain all that it could, as when covariates "
            "holds the groups' indicators. So sigma2_u cannot be identified, and its estimate of 0 means nothing. "
            "Leave those covariates out.",
            DataWarning,
        )


def _read_w(W: Any) -> tuple[Table, np.ndarray | None]:
    """The matrix; or each row's group number, and the groups."""
    shape = W.shape if hasattr(W, "shape") else np.asarray(W, object).shape
    if len(shape) > 1 and shape[1:] != (1,):
        table = as_matrix(W, "W", if_category=_ONE_SET)
        _warn_of_identifiers(table)
        return table, None
    codes, groups = as_labels(W.toarray() if hasattr(W, "toarray") else W, "W")
    if groups.dtype.kind == "f" and not np.isfinite(groups).all():
        as_vector(W, "W")  # raises, with the place
    if len(shape) > 1 and groups.dtype.kind == "f" and (groups != np.round(groups)).any():
        return as_matrix(W, "W"), None
    inputs.check_labels(W, "W", codes, groups)
    return Table(codes, None, row_labels(W)), groups


def _set_up(
    given_w: TableLike,
    given_y: ColumnLike,
    covariates: TableLike | None,
    intercept: bool,
    sample_weight: ColumnLike | None,
    expand: bool,
) -> _Setup:
    response = as_vector(given_y, "y")
    random, groups = _read_w(given_w)
    fixed = Table(np.empty((len(response), 0))) if covariates is None else as_matrix(covariates, "covariates")
    check_rows(W=random, y=response, covariates=fixed)
    weights = as_weights(sample_weight, response)
    weights, W, y, X = inputs.select_rows(weights, random.values, response.values, fixed.values)
    design = orthonormalise(Table(X, fixed.columns), weights, "covariates", intercept=intercept)
    shares = weights / weights.sum()

    # The model sees what least squares leaves of y, so that large fixed effects cost no digits.
    origin = float(y[0]) if intercept else 0.0
    y = np.subtract(y, origin, dtype=np.float64)
    fitted = (shares * y) @ design.columns
    residuals = y - design.columns @ fitted
    scale = np.sqrt(shares @ residuals**2)
    if not np.isfinite(scale):
        raise ValueError("y is so large that its variance overflows. Rescale it.")
    if scale <= 1e3 * np.finfo(float).eps * np.abs(y).max():
        raise ValueError("y is constant, or the fixed effects fit it exactly: there is no variance to split.")
    least_squares = design.mapping @ fitted / design.scale
    least_squares[: int(intercept)] += origin
    size = 1.0 if groups is not None else float(np.sqrt(shares @ np.einsum("nc,nc->n", W, W, dtype=float)))
    if not 0 < size < np.inf:
        raise ValueError("W is 0 everywhere, or so large that its squares overflow.")
    units = {
        "fixed": Unit(scale / design.scale, least_squares),
        "effects": Unit(scale / size),
        "sigma2_u": Unit((scale / size) ** 2),
        "sigma2_e": Unit(scale**2),
        "objective": Unit(shift=-weights.sum() * np.log(scale)),
    }
    dtype = working_dtype(response, random, fixed)
    data = prepare(
        (W / size).astype(dtype, copy=False) if groups is None else W,
        *(values.astype(dtype) for values in (residuals / scale, design.columns, weights)),
        intercept=False,
        n_groups=None if groups is None else len(groups),
    )
    s = np.asarray(data.s)[np.asarray(data.dimensions) > 0]
    if not s.size or np.ptp(s) <= _EQUAL * s.max():
        raise ValueError(
            "W makes the effects indistinguishable from the noise, as when every group has one row. "
            "If W is meant as one numeric column, give it the shape (n, 1)."
        )
    _warn_of_confounding(W, size, design, shares)
    # For the digest, which must not depend on the names or the order of groups and columns: each row's
    # total of |W|, or its group's total of |y|.
    row_summaries = (
        np.abs(W).sum(axis=1, dtype=float)
        if groups is None
        else np.bincount(W, weights * np.abs(y + origin))[W]
    )
    model = Model(expand, design.mapping.astype(dtype))
    seen = digest(weights, y + origin, row_summaries, X)
    problem = _Regression(model, data, dtype, float(weights.sum()), seen, units, design=design)
    names = {"groups": groups, "effect_names": random.columns, "feature_names": fixed.columns}
    return _Setup(problem, design, {**names, "has_intercept": intercept})


def _read_init(setup: _Setup, init: Fit | Mapping[str, Any]) -> Params:
    default = setup.split({"fixed": setup.problem.unit("fixed").shift})
    shapes = {"intercept": (), "coef": default["coef"].shape, "sigma2_u": (), "sigma2_e": ()}
    given = inputs.read_init(init, Fit, shapes, {"coef": setup.names["feature_names"]}, **default)
    if given["intercept"] and not setup.names["has_intercept"]:
        inputs.refuse_unused(init, "intercept", "intercept is False")
    sigma2_u = check_nonnegative("init['sigma2_u']", given["sigma2_u"])
    sigma2_e = check_positive("init['sigma2_e']", given["sigma2_e"])
    return setup.params(given["intercept"], given["coef"], sigma2_u, sigma2_e)


def fit(
    W: TableLike,
    y: ColumnLike,
    *,
    covariates: TableLike | None = None,
    intercept: bool = True,
    sample_weight: ColumnLike | None = None,
    init: Fit | Mapping[str, Any] | None = None,
    n_starts: int | None = None,
    key: KeyLike = 0,
    tol: float = 1e-11,
    max_iter: int = 5000,
    accelerate: bool = True,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> Fit:
    """Fit by maximum likelihood (not REML) from 4 starts. `jaxem.classic` describes the common options.

    The model is

        y = intercept + covariates coef + W u + e        u ~ N(0, sigma2_u I)        e ~ N(0, sigma2_e I)

    Args:
        W: Each row's group, with labels of any type; or the effects' design matrix, shape (n, c). A single
            column is read as groups unless it holds fractions.
        y: The response.
        covariates: Columns with fixed effects, shape (n, p).
        intercept: Whether to fit an intercept.
        init: An earlier fit, or a dict with "sigma2_u" and "sigma2_e", and optionally "intercept" and "coef".
        accelerate: Use parameter expansion as well as SQUAREM.

    Examples:
        >>> from jaxem import datasets
        >>> from jaxem.classic import random_effects
        >>> dyestuff = datasets.dyestuff()
        >>> fit = random_effects.fit(dyestuff.Batch, dyestuff.Yield)
        >>> print(round(fit.sigma2_u, 1), round(fit.sigma2_e, 1))
        1388.3 2451.2

    References:
        Liu, Rubin and Wu (1998). Parameter expansion to accelerate EM: the PX-EM algorithm. Biometrika 85,
        755–770.
    """
    expand = check_flag("accelerate", accelerate)
    if isinstance(init, Fit):
        covariates = inputs.match_optional(covariates, "covariates", init.feature_names, init.coef)
    setup = _set_up(W, y, covariates, check_flag("intercept", intercept), sample_weight, expand)
    problem = setup.problem
    start = None if init is None else _read_init(setup, init)
    options = RunOptions(tol, max_iter, accelerate, progress, memory_budget)
    result = problem.run(start, count_starts(n_starts, init, N_STARTS), key, options)
    if result.params.sigma2_e < 2 * NOISE_FLOOR:
        warn(
            "The effects fit y exactly, so sigma2_e rests on its floor, which then sets the log-likelihood.",
            DataWarning,
        )
    mean, sd = map(problem.unit("effects").to_user, _effects(problem.model, problem.data, result.params))
    fields = setup.split(problem.fields(result))
    df = len(result.params.fixed) + 2
    return Fit(**fields, **setup.names, effects=mean, effects_sd=sd, loglik=result.objective, df=df)


def _restore(
    fit: Fit, W: TableLike, y: ColumnLike, covariates: TableLike | None, sample_weight: ColumnLike | None
) -> tuple[_Setup, Params]:
    check_kind("fit", fit, Fit)
    covariates = inputs.match_optional(covariates, "covariates", fit.feature_names, fit.coef)
    setup = _set_up(W, y, covariates, fit.has_intercept, sample_weight, expand=True)
    setup.problem.check_same_data(fit)
    return setup, setup.params(fit.intercept, fit.coef, fit.sigma2_u, fit.sigma2_e)


@forwards(RunOptions)
def bootstrap(
    fit: Fit,
    W: TableLike,
    y: ColumnLike,
    *,
    covariates: TableLike | None = None,
    n_boot: int = 200,
    sample_weight: ColumnLike | None = None,
    key: KeyLike = 0,
    **options: Any,
) -> Bootstrap:
    """Refit on new effects and noise drawn from the fit. Rows are not independent, so none are resampled."""
    setup, params = _restore(fit, W, y, covariates, sample_weight)
    fields = setup.problem.replicate(params, n_boot, "parametric", key, {"tol": 1e-11, **options})
    return Bootstrap(**setup.split(fields), feature_names=fit.feature_names)


def standard_errors(
    fit: Fit,
    W: TableLike,
    y: ColumnLike,
    *,
    covariates: TableLike | None = None,
    sample_weight: ColumnLike | None = None,
) -> dict[str, Any]:
    """The standard errors of "sigma2_u", "sigma2_e", "intercept" and "coef"."""
    setup, params = _restore(fit, W, y, covariates, sample_weight)
    return setup.split(setup.problem.standard_errors(params))
