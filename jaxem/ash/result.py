"""A fitted normal means problem, and the posterior quantities that follow from it."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import DTypeLike

from jaxem.ash import posterior
from jaxem.ash.inputs import choose_units, is_informative
from jaxem.ash.tiles import over_tiles
from jaxem.base.numerics import as_key
from jaxem.base.options import check_level, check_runs
from jaxem.base.types import KeyLike
from jaxem.em.runtime.memory import check_host
from jaxem.frontend import results

if TYPE_CHECKING:
    import pandas as pd

# Draws are held this many times over while they are put into the user's units.
_COPIES_OF_DRAWS = 3
# Draws are made in batches of one of these two sizes, so that any number needs at most two programs.
_SMALL_BATCH = 4
_LARGE_BATCH = 32


def check_draws(n_draws: int, n_effects: int) -> int:
    """A number of draws of this many effects that the machine can hold."""
    n_draws = check_runs("n_draws", n_draws)
    what = f"n_draws={n_draws:,} of {n_effects:,} effects"
    check_host(
        _COPIES_OF_DRAWS * 8 * n_draws * n_effects, what, "Draw fewer a call, each time with another key."
    )
    return n_draws


def _summary_and_marginal(tile: tuple[Array, ...], place: Array) -> tuple[posterior.Summary, Array]:
    return posterior.summarise(*tile), posterior.components(*tile).log_marginal


def _interval(tile: tuple[Array, ...], place: Array, tail: Array) -> tuple[Array, Array]:
    estimates, variances, mixing, grid = tile
    # The upper end comes from the mirror image, because 1 − tail would round.
    lower, mirrored = jax.vmap(lambda x: posterior.quantile(x, variances, mixing, grid, tail))(
        jnp.stack([estimates, -estimates])
    )
    return lower, 0 - mirrored


def _draw(tile: tuple[Array, ...], place: Array, key: Array, first: Array, n_draws: int) -> Array:
    estimates, variances, mixing, grid = tile
    key = functools.reduce(jax.random.fold_in, [*place, first], key)
    return posterior.sample(estimates, variances, mixing, grid, key, n_draws)


class Posteriors(NamedTuple):
    """Problems with a leading axis, in units that keep float32 in range. Results are in the user's units."""

    estimates: np.ndarray
    standard_errors: np.ndarray
    mixing: np.ndarray
    grid: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(
        cls, estimates: np.ndarray, errors: np.ndarray, mixing: np.ndarray, grid: np.ndarray, dtype: DTypeLike
    ) -> Posteriors:
        unit = choose_units(np.atleast_2d(errors))
        # Only the sign of an exact estimate matters here, and its size may be out of range.
        scaled = np.where(errors == 0, np.sign(estimates), np.where(np.isfinite(errors), estimates / unit, 0))
        arrays = scaled, errors / unit, np.atleast_2d(mixing), grid / unit**2
        return cls._make([*(array.astype(dtype) for array in arrays), unit])

    def summarise(self) -> tuple[posterior.Summary, np.ndarray]:
        summary, log_marginal = over_tiles(_summary_and_marginal, self[:4])
        summary = summary._replace(mean=summary.mean * self.unit, sd=summary.sd * self.unit)
        return summary, log_marginal - np.log(self.unit)

    def interval(self, level: float) -> list[np.ndarray]:
        tail = np.asarray((1 - level) / 2, self.estimates.dtype)
        return [end * self.unit for end in over_tiles(_interval, self[:4], tail)]

    def sample(self, key: Array, n_draws: int) -> np.ndarray:
        draws = np.empty((n_draws, *self.estimates.shape))
        count = _LARGE_BATCH if n_draws > _LARGE_BATCH else _SMALL_BATCH
        for first in range(0, n_draws, count):
            some = over_tiles(_draw, self[:4], key, np.uint32(first), count)
            draws[first : first + count] = some[: n_draws - first] * self.unit
        return draws


def tail_means(rates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each rate, the weighted mean of those in its row that are no larger: q-values, from lfdr."""
    order = np.argsort(rates, axis=1)
    ranked = np.take_along_axis(rates, order, axis=1)
    counts = weights[order]
    total = counts.cumsum(axis=1)
    means = np.divide((ranked * counts).cumsum(axis=1), total, out=ranked.astype(np.float64), where=total > 0)
    # Equal rates all take the mean at the last of them.
    last = np.where(np.diff(ranked, append=np.inf) != 0, np.arange(rates.shape[1]), rates.shape[1])
    last = np.minimum.accumulate(last[:, ::-1], axis=1)[:, ::-1]
    restored = np.empty_like(rates)
    np.put_along_axis(restored, order, np.take_along_axis(means, last, axis=1), axis=1)
    return restored


@results.record("ash.Fit")
class Fit(results.Criteria, results.Fit):
    """The prior and the posteriors of a normal means problem. R problems give every array a leading R axis.

    Attributes:
        mixing: The prior's weights, (K,).
        grid: Its variances, (K,).
        loglik: The marginal log-likelihood. `trace` adds the penalty of `null_weight` to it.
        n_obs: The number of estimates that inform the prior, or their total weight.
        posterior_mean: Each effect's shrunken estimate, (J,).
        posterior_sd: Its posterior standard deviation.
        lfsr: The local false sign rate, min(P(b ≥ 0), P(b ≤ 0)).
        lfdr: The local false discovery rate, P(b = 0).
        qvalue: The mean lfdr of all estimates whose lfdr is no larger.
        svalue: The same for lfsr.
        estimates: The estimates that were fitted.
        standard_errors: Their standard errors.
        null_weight: The `null_weight` of the fit.
        feature_names: The labels of the rows of `estimates`, or None.
        response_names: The names of its columns if there are several, or None.
    """

    mixing: np.ndarray
    grid: np.ndarray
    loglik: Any
    posterior_mean: np.ndarray
    posterior_sd: np.ndarray
    lfsr: np.ndarray
    lfdr: np.ndarray
    qvalue: np.ndarray
    svalue: np.ndarray
    estimates: np.ndarray
    standard_errors: np.ndarray
    null_weight: float
    feature_names: tuple[str, ...] | None = None
    response_names: tuple[str, ...] | None = None
    n_obs: Any = None

    def __post_init__(self) -> None:
        if self.n_obs is None:  # a file without it has no weights either, so each estimate counts once
            object.__setattr__(self, "n_obs", is_informative(self.standard_errors).sum(axis=-1) * 1.0)

    @property
    def df(self) -> int:
        """The number of free weights, K − 1."""
        return self.grid.shape[-1] - 1

    def _posteriors(self) -> Posteriors:
        dtype = jax.dtypes.canonicalize_dtype(self.mixing.dtype)
        return Posteriors.of(self.estimates, self.standard_errors, self.mixing, self.grid, dtype)

    def _as_effects(self, values: np.ndarray) -> np.ndarray:
        """Give values with the last axes (R, J) the fit's own shape, its exact estimates and its failures."""
        values = values.reshape(*values.shape[:-2], *self.estimates.shape)
        values = np.where(np.isnan(self.posterior_mean), np.nan, values)
        return np.where(self.standard_errors == 0, self.estimates, values)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Equal-tailed credible intervals. An end is exactly 0 where it falls in the point mass.

        Args:
            level: The posterior probability to cover, between 0 and 1.

        Returns:
            The lower and upper ends, each shaped like `posterior_mean`.
        """
        lower, upper = self._posteriors().interval(check_level("level", level))
        return self._as_effects(lower), self._as_effects(upper)

    def sample(self, n_draws: int = 1000, *, key: KeyLike = 0) -> np.ndarray:
        """Independent draws of the effects from their posteriors, with a leading axis for the draw.

        Args:
            n_draws: How many.
            key: An int or a JAX key.
        """
        return self._as_effects(
            self._posteriors().sample(as_key(key), check_draws(n_draws, self.estimates.size))
        )

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """One row an estimate, with its posterior summaries and a credible interval at `level`."""
        import pandas as pd

        n_problems, n_estimates = np.atleast_2d(self.estimates).shape
        columns: dict[str, Any] = {}
        if self.estimates.ndim > 1:
            columns["response"] = np.repeat(self.response_names or np.arange(n_problems), n_estimates)
        columns["feature"] = np.tile(self.feature_names or np.arange(n_estimates), n_problems)
        numbers = {"estimate": self.estimates, "standard_error": self.standard_errors}
        numbers |= {"posterior_mean": self.posterior_mean, "posterior_sd": self.posterior_sd}
        numbers["lower"], numbers["upper"] = self.interval(level)
        numbers |= {name: getattr(self, name) for name in ("lfsr", "svalue", "lfdr", "qvalue")}
        return pd.DataFrame(columns | {name: value.ravel() for name, value in numbers.items()})

    def _headline(self) -> dict[str, Any]:
        if self.estimates.ndim > 1:
            return {"n_problems": len(self.estimates), "n_estimates": self.estimates.shape[1]}
        null_share = float(self.mixing[self.grid == 0].sum())
        return {"n_estimates": len(self.estimates), "null_share": null_share, "loglik": self.loglik}
