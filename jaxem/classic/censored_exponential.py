"""Exponential lifetimes, each known only to lie between two limits."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxem.base.keywords import forwards
from jaxem.base.options import check_positive
from jaxem.base.types import AnyArray, ColumnLike, KeyLike, Numbers
from jaxem.classic.common import inputs
from jaxem.classic.common.digest import digest
from jaxem.classic.common.fitting import Problem, Unit, count_starts
from jaxem.classic.common.result import LikelihoodFit, estimates_table
from jaxem.classic.common.rows import RowModel
from jaxem.em.runtime.options import RunOptions
from jaxem.frontend import results
from jaxem.frontend.aligning import as_weights
from jaxem.frontend.results import check_kind
from jaxem.frontend.tables import as_vector, refuse, working_dtype

__all__ = ["Bootstrap", "Fit", "Model", "Params", "bootstrap", "fit", "prepare", "standard_errors"]


class Data(NamedTuple):
    lower: Float[Array, " n"]
    width: Float[Array, " n"]  # 0 for an exact lifetime, infinite for one still running
    weights: Float[Array, " n"]


class Params(NamedTuple):
    """The mean lifetime."""

    mean: Float[AnyArray, ""]


@jax.jit
def prepare(lower: ArrayLike, upper: ArrayLike, sample_weight: ArrayLike | None = None) -> Data:
    """The data for `Model`. Traceable, and unchecked."""
    lower = jnp.asarray(lower, jnp.result_type(lower, float))
    weights = jnp.ones_like(lower) if sample_weight is None else jnp.asarray(sample_weight, lower.dtype)
    return Data(lower, jnp.asarray(upper, lower.dtype) - lower, weights)


class Model(RowModel):
    """The censored exponential's steps, for `jaxem.em`."""

    def init(self, data: Data, key: PRNGKeyArray) -> Params:
        """Near the time at risk for each failure, with failures placed midway in their intervals."""
        failed = jnp.isfinite(data.width)
        exposure = jnp.sum(data.weights * (data.lower + jnp.where(failed, data.width / 2, 0)))
        jitter = jax.random.uniform(key, (), jnp.float32, 0.5, 1.5).astype(exposure.dtype)
        return Params(jitter * exposure / jnp.sum(data.weights, where=failed))

    def e_step(self, data: Data, params: Params) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The expected total of the lifetimes, and the log-likelihood."""
        exact = data.width == 0
        running = jnp.isinf(data.width)
        mean = params.mean
        width = jnp.where(exact | running, 1, data.width) / mean
        within = -jnp.expm1(-width)
        # With no memory, the time lived beyond `lower` is exponential again, cut off at `width`.
        beyond = mean * jnp.where(exact, 0, jnp.where(running, 1, 1 - width * jnp.exp(-width) / within))
        loglik = jnp.where(exact, -jnp.log(mean), jnp.where(running, 0, jnp.log(within))) - data.lower / mean
        return jnp.sum(data.weights * (data.lower + beyond)), jnp.sum(data.weights * loglik)

    def m_step(self, data: Data, stats: Float[Array, ""], params: Params) -> Params:
        """The mean of the expected lifetimes."""
        return Params(stats / data.weights.sum())

    def is_sound(self, data: Data, params: Params) -> Bool[Array, ""]:
        """Without a failure the mean is infinite, and without any time survived it is 0."""
        counted = data.weights > 0
        return jnp.any(counted & jnp.isfinite(data.width)) & jnp.any(counted & (data.lower > 0))

    def to_free(self, params: Params) -> Array:
        return jnp.log(params.mean)

    def from_free(self, free: Array) -> Params:
        return Params(jnp.exp(free))


@results.record("censored_exponential.Fit")
class Fit(LikelihoodFit):
    """An exponential distribution. It also has `loglik`, `df`, `aic` and `bic`.

    Attributes:
        mean: The mean lifetime.
    """

    _shown = ("mean", "loglik")
    mean: float

    def survival(self, times: ColumnLike) -> np.ndarray:
        """The probability of outliving each of `times`."""
        values = as_vector(times, "times", allow_inf=True).values
        return np.exp(-np.maximum(values, 0, dtype=np.float64) / self.mean)

    def table(self) -> pd.DataFrame:
        """One row, for the mean."""
        return estimates_table(mean=self.mean)


@results.record("censored_exponential.Bootstrap")
class Bootstrap(results.Bootstrap):
    """Replicates of `mean`. One in which every lifetime is censored on the same side fails."""

    mean: np.ndarray


def _problem(lower: ColumnLike, upper: Numbers, sample_weight: ColumnLike | None) -> Problem:
    lows = as_vector(lower, "lower")
    highs = inputs.as_column(upper, "upper", lows, "lower", allow_inf=True)
    refuse(lows, lows.values < 0, "lower must be at least 0, which marks a left-censored lifetime")
    refuse(highs, highs.values < lows.values, "upper must not be below lower")
    weights = as_weights(sample_weight, lows)
    weights, low, high = inputs.select_rows(weights, lows.values.astype(np.float64), highs.values)
    if np.isinf(high).all():
        raise ValueError("upper is infinite in every row. With no failure, the mean has no finite estimate.")
    if not low.any():
        raise ValueError("lower is 0 in every row. With no time survived, the mean's estimate is 0.")
    scale = np.average(low, weights=weights)
    dtype = working_dtype(lows, highs)
    units = {"mean": Unit(scale), "objective": Unit(shift=-weights[low == high].sum() * np.log(scale))}
    # The width is taken in float64, where a narrow interval does not round to an exact time.
    data = Data(*(jnp.asarray(part.astype(dtype)) for part in (low / scale, (high - low) / scale, weights)))
    ends = digest(weights, low, np.isinf(high), np.where(np.isinf(high), low, high))
    return Problem(Model(), data, dtype, float(weights.sum()), ends, units)


def fit(
    lower: ColumnLike,
    upper: Numbers,
    *,
    sample_weight: ColumnLike | None = None,
    init: Fit | Mapping[str, Any] | None = None,
    n_starts: int | None = None,
    key: KeyLike = 0,
    tol: float = 1e-10,
    max_iter: int = 5000,
    accelerate: bool = True,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> Fit:
    """Fit from one start, as there is one maximum. `jaxem.classic` describes the common options.

    An exact lifetime t has the likelihood exp(−t / mean) / mean, and any other

        exp(−lower / mean) − exp(−upper / mean)

    Args:
        lower: The time that each unit is known to have outlived; 0 if it is left-censored.
        upper: The time by which it had failed: equal to `lower` if exact, and `inf` if still running.
        init: An earlier fit, or a dict with "mean".

    Examples:
        >>> from jaxem.classic import censored_exponential
        >>> fit = censored_exponential.fit([4.0, 8, 0, 2], [4.0, float("inf"), 8, 5])
        >>> print(round(fit.mean, 2))
        6.18

    References:
        Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM algorithm.
        Journal of the Royal Statistical Society B 39, 1–38.
    """
    problem = _problem(lower, upper, sample_weight)
    start = None
    if init is not None:
        mean = check_positive("init['mean']", inputs.read_init(init, Fit, {"mean": ()})["mean"])
        start = Params(problem.unit("mean").from_user(mean))
    options = RunOptions(tol, max_iter, accelerate, progress, memory_budget)
    result = problem.run(start, count_starts(n_starts, init, 1), key, options)
    return Fit(**problem.fields(result), loglik=result.objective, df=1)


def _restore(
    fit: Fit, lower: ColumnLike, upper: Numbers, sample_weight: ColumnLike | None
) -> tuple[Problem, Params]:
    check_kind("fit", fit, Fit)
    problem = _problem(lower, upper, sample_weight)
    problem.check_same_data(fit)
    return problem, Params(problem.unit("mean").from_user(fit.mean))


@forwards(RunOptions)
def bootstrap(
    fit: Fit,
    lower: ColumnLike,
    upper: Numbers,
    *,
    n_boot: int = 200,
    sample_weight: ColumnLike | None = None,
    key: KeyLike = 0,
    **options: Any,
) -> Bootstrap:
    """Refit on resampled rows. There is no parametric method: the data do not say how censoring arose."""
    problem, params = _restore(fit, lower, upper, sample_weight)
    return Bootstrap(**problem.replicate(params, n_boot, "nonparametric", key, options))


def standard_errors(
    fit: Fit, lower: ColumnLike, upper: Numbers, *, sample_weight: ColumnLike | None = None
) -> dict[str, Any]:
    """The standard error of "mean", from the observed information."""
    problem, params = _restore(fit, lower, upper, sample_weight)
    return problem.standard_errors(params)
