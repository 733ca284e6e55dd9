"""The binomial mixture's front door."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxem.base.keywords import forwards
from jaxem.base.types import ColumnLike, KeyLike, Numbers
from jaxem.classic.binomial_mixture.model import Model, Params, prepare
from jaxem.classic.common import inputs
from jaxem.classic.common.digest import digest
from jaxem.classic.common.fitting import N_STARTS, Problem, count_starts
from jaxem.classic.common.result import LikelihoodFit
from jaxem.em.runtime.options import RunOptions
from jaxem.errors import DataWarning, warn
from jaxem.frontend import results
from jaxem.frontend.aligning import as_weights
from jaxem.frontend.columns import check_probabilities, check_simplex
from jaxem.frontend.results import check_kind
from jaxem.frontend.tables import as_vector, refuse, working_dtype


class Rows(NamedTuple):
    """Checked input."""

    successes: np.ndarray
    trials: np.ndarray
    known: np.ndarray | None
    weights: np.ndarray
    dtype: np.dtype


def read_rows(
    successes: ColumnLike,
    trials: Numbers,
    n_components: int,
    known: ColumnLike | None,
    sample_weight: ColumnLike | None,
) -> Rows:
    """Check the arguments that describe the rows."""
    inputs.check_components("n_components", n_components)
    successes = inputs.check_counts(as_vector(successes, "successes"), "successes")
    trials = inputs.check_counts(inputs.as_column(trials, "trials", successes, "successes"), "trials")
    refuse(successes, successes.values > trials.values, "successes must not exceed trials")
    if known is not None:
        known = inputs.as_column(known, "known", successes, "successes", allow_nan=True)
        coins = np.nan_to_num(known.values, nan=-1)
        message = (
            f"known must hold a component from 0 to {n_components - 1}, or -1 or NaN where it is unknown"
        )
        refuse(known, ~np.isin(coins, np.arange(-1, n_components)), message)
        known = coins.astype(np.int32)
    weights = as_weights(sample_weight, successes)
    return Rows(successes.values, trials.values, known, weights, working_dtype(successes))


def make_problem(
    rows: Rows, n_components: int, mixing: ColumnLike | None, *, repeat: bool = False
) -> Problem:
    """The model and its data."""
    weights, successes, trials, known = inputs.select_rows(rows.weights, *rows[:3], repeat=repeat)
    if not trials.any():
        raise ValueError("trials is 0 in every row, which leaves nothing to fit.")
    anchored = None if known is None else np.isin(np.arange(n_components), known)
    if mixing is not None:
        mixing = check_simplex(inputs.as_shaped(mixing, "mixing", (n_components,)), "mixing")
        if not mixing.all():
            raise ValueError("mixing has a weight of 0. Leave that component out.")
        mixing = mixing.astype(rows.dtype)
    data = prepare(*(values.astype(rows.dtype) for values in (successes, trials, weights)), known)
    model = Model(n_components, mixing, anchored)
    return Problem(model, data, rows.dtype, float(weights.sum()), digest(weights, successes, trials))


def is_exchangeable(model: Model) -> bool:
    """Whether every order of the coins gives the same likelihood."""
    equal = model.mixing is None or np.ptp(np.asarray(model.mixing)) == 0
    return bool(equal and (model.anchored is None or not np.any(model.anchored)))


def _posterior(rows: Rows, probs: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    successes = rows.successes[:, None]
    failures = (rows.trials - rows.successes)[:, None]
    tiny = np.finfo(float).tiny  # a row that no coin can give goes to the nearest
    joint = np.log(mixing + tiny) + successes * np.log(probs + tiny) + failures * np.log(1 - probs + tiny)
    if rows.known is not None:
        joint[(rows.known[:, None] >= 0) & (rows.known[:, None] != np.arange(len(probs)))] = -np.inf
    return special.softmax(joint, axis=1)


@results.record("binomial_mixture.Fit")
class Fit(LikelihoodFit):
    """A mixture of K coins. It also has `loglik`, `df`, `aic` and `bic`.

    Attributes:
        probs: Each coin's probability of success.
        mixing: Each coin's weight.
        posterior: The probability that each row came from each coin, shape (n, K).
        fixed_mixing: Whether the weights were given rather than estimated.
        known: The coin that was given for each row, or -1; None if none were.
    """

    _shown = ("probs", "mixing", "loglik")
    probs: np.ndarray
    mixing: np.ndarray
    posterior: np.ndarray
    fixed_mixing: bool
    known: np.ndarray | None

    @property
    def labels(self) -> np.ndarray:
        """The most probable coin of each row."""
        return self.posterior.argmax(axis=1)

    def predict_proba(self, successes: ColumnLike, trials: Numbers) -> np.ndarray:
        """The probability that each new row came from each coin, shape (m, K)."""
        return _posterior(read_rows(successes, trials, len(self.probs), None, None), self.probs, self.mixing)

    def predict(self, successes: ColumnLike, trials: Numbers) -> np.ndarray:
        """The most probable coin of each new row."""
        return self.predict_proba(successes, trials).argmax(axis=1)

    def table(self) -> pd.DataFrame:
        """One row a coin, with `prob` and `mixing`."""
        return pd.DataFrame({"component": range(len(self.probs)), "prob": self.probs, "mixing": self.mixing})


@results.record("binomial_mixture.Bootstrap")
class Bootstrap(results.Bootstrap):
    """Replicates of `probs` and `mixing`, with coins matched to the fit's."""

    probs: np.ndarray
    mixing: np.ndarray


def fit(
    successes: ColumnLike,
    trials: Numbers,
    n_components: int,
    *,
    mixing: ColumnLike | None = None,
    known: ColumnLike | None = None,
    sample_weight: ColumnLike | None = None,
    init: Fit | Mapping[str, Any] | None = None,
    n_starts: int | None = None,
    key: KeyLike = 0,
    tol: float = 1e-8,
    max_iter: int = 2000,
    accelerate: bool = True,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> Fit:
    """Fit a mixture of coins from 16 starts. `jaxem.classic` describes the common options.

    The model is

        successes_i ~ Σ_k mixing_k Binomial(trials_i, probs_k)

    Args:
        successes: The number of successes in each row.
        trials: The number of trials in each row, or one number for all.
        n_components: The number of coins. They are sorted by probability, unless `init`, `known` or an
            unequal `mixing` gives them an order.
        mixing: The coins' weights, to hold them fixed. By default they are estimated.
        known: Each row's coin, counted from 0, with -1 or NaN where it is unknown.
        init: An earlier fit, or a dict with "probs" and optionally "mixing".

    Examples:
        >>> from jaxem.classic import binomial_mixture
        >>> print(binomial_mixture.fit([5, 9, 8, 4, 7], 10, 2, mixing=[0.5, 0.5]).probs.round(3))
        [0.52  0.797]

    References:
        Do and Batzoglou (2008). What is the expectation maximization algorithm? Nature Biotechnology 26,
        897–899.
    """
    rows = read_rows(successes, trials, n_components, known, sample_weight)
    inputs.check_enough_rows("n_components", n_components, rows.weights)
    problem = make_problem(rows, n_components, mixing)
    start = None
    shape = (int(n_components),)
    if init is not None:
        given = inputs.read_init(init, Fit, {"probs": shape, "mixing": shape}, mixing=np.ones(shape) / shape)
        weights = check_simplex(given["mixing"], "init['mixing']")
        probs = check_probabilities(given["probs"], "init['probs']")
        if mixing is not None and not np.allclose(weights, problem.model.mixing):
            inputs.refuse_unused(init, "mixing", "the argument mixing holds the weights fixed")
        start = Params(probs, weights if mixing is None else problem.model.mixing)
    options = RunOptions(tol, max_iter, accelerate, progress, memory_budget)
    result = problem.run(start, count_starts(n_starts, init, N_STARTS), key, options)
    if init is None and is_exchangeable(problem.model):
        order = np.argsort(result.params.probs)
        result = result._replace(params=Params(*(values[order] for values in result.params)))
    fields = problem.fields(result)
    df = shape[0] if mixing is not None else 2 * shape[0] - 1
    if known is None and (most := rows.trials[rows.weights > 0].max()) < df:
        warn(
            f"Rows of at most {most:g} trials cannot identify the {df} parameters of {n_components} coins: "
            "other estimates fit just as well. Use fewer components.",
            DataWarning,
        )
    return Fit(
        **fields,
        loglik=result.objective,
        df=df,
        posterior=_posterior(rows, fields["probs"], fields["mixing"]),
        fixed_mixing=mixing is not None,
        known=rows.known,
    )


def restore(
    fit: Fit,
    successes: ColumnLike,
    trials: Numbers,
    sample_weight: ColumnLike | None,
    *,
    repeat: bool = False,
) -> Problem:
    """The problem that `fit` solved."""
    check_kind("fit", fit, Fit)
    rows = read_rows(successes, trials, len(fit.probs), fit.known, sample_weight)
    problem = make_problem(rows, len(fit.probs), fit.mixing if fit.fixed_mixing else None, repeat=repeat)
    problem.check_same_data(fit)
    return problem


@forwards(RunOptions)
def bootstrap(
    fit: Fit,
    successes: ColumnLike,
    trials: Numbers,
    *,
    n_boot: int = 200,
    method: str = "nonparametric",
    sample_weight: ColumnLike | None = None,
    key: KeyLike = 0,
    **options: Any,
) -> Bootstrap:
    """Refit on resampled rows, or with `method="parametric"` on tosses drawn from the fit."""
    problem = restore(fit, successes, trials, sample_weight, repeat=method == "parametric")
    return Bootstrap(**problem.replicate(Params(fit.probs, fit.mixing), n_boot, method, key, options))


def standard_errors(
    fit: Fit, successes: ColumnLike, trials: Numbers, *, sample_weight: ColumnLike | None = None
) -> dict[str, Any]:
    """The standard errors of "probs" and "mixing", from the observed information. Fixed weights have 0."""
    return restore(fit, successes, trials, sample_weight).standard_errors(Params(fit.probs, fit.mixing))
