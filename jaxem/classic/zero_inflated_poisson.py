"""The zero-inflated Poisson: a count is 0 with probability `zero_prob`, and otherwise Poisson."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from scipy.special import gammaln, xlogy

from jaxem.base.keywords import forwards
from jaxem.base.options import check_positive
from jaxem.base.types import AnyArray, ColumnLike, KeyLike
from jaxem.classic.common import inputs
from jaxem.classic.common.counts import deviance, saturated
from jaxem.classic.common.digest import digest
from jaxem.classic.common.fitting import Problem, count_starts
from jaxem.classic.common.mixtures import logit, ratio, safe_log
from jaxem.classic.common.result import LikelihoodFit, estimates_table
from jaxem.classic.common.rows import RowModel
from jaxem.em.runtime.options import RunOptions
from jaxem.frontend import results
from jaxem.frontend.aligning import as_weights
from jaxem.frontend.columns import check_probabilities
from jaxem.frontend.results import check_kind
from jaxem.frontend.tables import as_vector, working_dtype

__all__ = ["Bootstrap", "Fit", "Model", "Params", "bootstrap", "fit", "prepare", "standard_errors"]


class Data(NamedTuple):
    """The rows, and the four numbers that a step needs, whatever their number."""

    y: Float[Array, " n"]
    weights: Float[Array, " n"]
    n_zero: Float[Array, ""]
    n_positive: Float[Array, ""]
    mean_positive: Float[Array, ""]
    constant: Float[Array, ""]  # the Poisson log-likelihood of the positive counts at their mean


class Params(NamedTuple):
    """The probability of a structural zero, and the Poisson mean."""

    zero_prob: Float[AnyArray, ""]
    rate: Float[AnyArray, ""]


@jax.jit
def prepare(y: ArrayLike, sample_weight: ArrayLike | None = None) -> Data:
    """The data for `Model`. Traceable, and unchecked."""
    y = jnp.asarray(y, jnp.result_type(y, float))
    weights = jnp.ones_like(y) if sample_weight is None else jnp.asarray(sample_weight, y.dtype)
    positive = jnp.where(y > 0, weights, 0)
    mean = ratio(jnp.sum(positive * y), positive.sum(), 1)
    constant = jnp.sum(positive * (saturated(y) - deviance(y, mean)))
    return Data(y, weights, jnp.sum(weights - positive), positive.sum(), mean, constant)


class Model(RowModel):
    """The zero-inflated Poisson's steps, for `jaxem.em`."""

    def init(self, data: Data, key: PRNGKeyArray) -> Params:
        """A random share of the zeros is taken as structural."""
        share = jax.random.uniform(key, (), jnp.float32, 0.1, 0.9).astype(data.y.dtype)
        return self.m_step(data, share * data.n_zero, None)

    def e_step(self, data: Data, params: Params) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The expected number of zeros that are Poisson, and the log-likelihood."""
        log_poisson = safe_log(1 - params.zero_prob)
        log_zero = jnp.logaddexp(safe_log(params.zero_prob), log_poisson - params.rate)
        positives = data.n_positive * (log_poisson - deviance(data.mean_positive, params.rate))
        poisson_zeros = data.n_zero * jnp.exp(log_poisson - params.rate - log_zero)
        return poisson_zeros, data.n_zero * log_zero + positives + data.constant

    def m_step(self, data: Data, stats: Float[Array, ""], params: Params | None) -> Params:
        """The share of structural zeros, and the mean of all the other counts."""
        zero_prob = (data.n_zero - stats) / (data.n_zero + data.n_positive)
        return Params(zero_prob, data.mean_positive * ratio(data.n_positive, data.n_positive + stats, 1))

    def is_sound(self, data: Data, params: Params) -> Bool[Array, ""]:
        return data.n_positive > 0

    def to_free(self, params: Params) -> tuple[Array, Array]:
        return logit(params.zero_prob), jnp.log(params.rate)

    def from_free(self, free: tuple[Array, Array]) -> Params:
        return Params(jax.nn.sigmoid(free[0]), jnp.exp(free[1]))

    def reweight(self, data: Data, weights: Float[Array, " n"]) -> Data:
        return prepare(data.y, weights)._replace(y=data.y)

    def simulate(self, data: Data, params: Params, key: PRNGKeyArray) -> Data:
        """A new count for each row."""
        keys = jax.random.split(key)
        structural = jax.random.bernoulli(keys[0], params.zero_prob, data.y.shape)
        y = jnp.where(structural, 0, jax.random.poisson(keys[1], params.rate, data.y.shape))
        return prepare(y.astype(data.y.dtype), data.weights)


@results.record("zero_inflated_poisson.Fit")
class Fit(LikelihoodFit):
    """A zero-inflated Poisson distribution. It also has `loglik`, `df`, `aic` and `bic`.

    Attributes:
        zero_prob: The probability of a structural zero.
        rate: The mean of the Poisson part.
    """

    _shown = ("zero_prob", "rate", "loglik")
    zero_prob: float
    rate: float

    def pmf(self, y: ColumnLike) -> np.ndarray:
        """The probability of each count in `y`."""
        counts = inputs.check_counts(as_vector(y, "y"), "y").values.astype(np.float64)
        poisson = np.exp(xlogy(counts, self.rate) - self.rate - gammaln(counts + 1))
        return self.zero_prob * (counts == 0) + (1 - self.zero_prob) * poisson

    def table(self) -> pd.DataFrame:
        """One row an estimate."""
        return estimates_table(zero_prob=self.zero_prob, rate=self.rate)


@results.record("zero_inflated_poisson.Bootstrap")
class Bootstrap(results.Bootstrap):
    """Replicates of `zero_prob` and `rate`. One with no positive count fails."""

    zero_prob: np.ndarray
    rate: np.ndarray


def _problem(y: ColumnLike, sample_weight: ColumnLike | None, *, repeat: bool = False) -> Problem:
    table = inputs.check_counts(as_vector(y, "y"), "y")
    weights, counts = inputs.select_rows(as_weights(sample_weight, table), table.values, repeat=repeat)
    if not counts.any():
        raise ValueError("y is 0 in every row, so zero_prob and rate cannot be told apart.")
    dtype = working_dtype(table)
    data = prepare(counts.astype(dtype), weights.astype(dtype))
    return Problem(Model(), data, dtype, float(weights.sum()), digest(weights, counts))


def fit(
    y: ColumnLike,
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

    The model is

        P(y) = zero_prob [y = 0] + (1 − zero_prob) Poisson(y; rate)

    Args:
        y: A count for each row.
        sample_weight: For a frequency table, how often each count was seen.
        init: An earlier fit, or a dict with "zero_prob" and "rate".

    Examples:
        >>> from jaxem.classic import zero_inflated_poisson
        >>> fit = zero_inflated_poisson.fit(range(7), sample_weight=[3062, 587, 284, 103, 33, 4, 2])
        >>> print(round(fit.zero_prob, 3), round(fit.rate, 3))
        0.615 1.038

    References:
        Lambert (1992). Zero-inflated Poisson regression, with an application to defects in manufacturing.
        Technometrics 34, 1–14.
    """
    problem = _problem(y, sample_weight)
    start = None
    if init is not None:
        given = inputs.read_init(init, Fit, {"zero_prob": (), "rate": ()})
        zero_prob = check_probabilities(given["zero_prob"], "init['zero_prob']")
        start = Params(zero_prob, check_positive("init['rate']", given["rate"]))
    options = RunOptions(tol, max_iter, accelerate, progress, memory_budget)
    result = problem.run(start, count_starts(n_starts, init, 1), key, options)
    return Fit(**problem.fields(result), loglik=result.objective, df=2)


def _restore(
    fit: Fit, y: ColumnLike, sample_weight: ColumnLike | None, *, repeat: bool = False
) -> tuple[Problem, Params]:
    check_kind("fit", fit, Fit)
    problem = _problem(y, sample_weight, repeat=repeat)
    problem.check_same_data(fit)
    return problem, Params(fit.zero_prob, fit.rate)


@forwards(RunOptions)
def bootstrap(
    fit: Fit,
    y: ColumnLike,
    *,
    n_boot: int = 200,
    method: str = "nonparametric",
    sample_weight: ColumnLike | None = None,
    key: KeyLike = 0,
    **options: Any,
) -> Bootstrap:
    """Refit on resampled observations, or with `method="parametric"` on counts drawn from the fit."""
    problem, params = _restore(fit, y, sample_weight, repeat=method == "parametric")
    # EM never leaves a boundary, so a fit that lies on one is moved just inside.
    params = params._replace(zero_prob=max(fit.zero_prob, 0.01 / fit.n_obs))
    return Bootstrap(**problem.replicate(params, n_boot, method, key, {"tol": 1e-10, **options}))


def standard_errors(fit: Fit, y: ColumnLike, *, sample_weight: ColumnLike | None = None) -> dict[str, Any]:
    """The standard errors of "zero_prob" and "rate", from the observed information."""
    problem, params = _restore(fit, y, sample_weight)
    return problem.standard_errors(params)
