"""EM on a mixture of coins, step by step: the likelihood, the paths over it and the bounds beneath it."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes
from scipy.special import xlog1py, xlogy

from jaxem.base.options import check_count, check_level
from jaxem.base.types import ColumnLike, Numbers, TableLike
from jaxem.classic import binomial_mixture
from jaxem.classic.binomial_mixture.fitting import restore
from jaxem.classic.binomial_mixture.model import Data, Model, Params
from jaxem.classic.common.fitting import Problem
from jaxem.frontend.tables import as_array
from jaxem.plot.arguments import position
from jaxem.plot.style import CURVE_POINTS, add_colour_bar, add_legend, colours, get_axes

# The grid stays this far from 0 and 1, where the log-likelihood can be minus infinity.
_EDGE = 0.005
# Points along each side of the surface.
_SIDE = 81
# Parameter values evaluated together: one shape compiles, and memory stays at this many passes over the rows.
_BATCH = 64
# More steps than a figure has pixels.
_MOST_STEPS = 10_000
# One start on each side of the diagonal, and one on it, which ends at the saddle if the weights are equal.
_STARTS = ((0.1, 0.3), (0.6, 0.15), (0.95, 0.95))


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, None, 0))
def _step(model: Model, data: Data, probs: Array) -> tuple[Any, Any, Any]:
    params = Params(probs, model.mixing)
    stats, loglik = model.e_step(data, params)
    return loglik, stats, model.m_step(data, stats, params).probs


def _steps(
    fit: binomial_mixture.Fit, problem: Problem, probs: np.ndarray
) -> tuple[np.ndarray, Any, np.ndarray]:
    """For each row of probabilities: the log-likelihood, the E-step's statistics and the next iterate."""
    model = Model(len(fit.probs), problem.cast(fit.mixing))
    n_batches = -(-len(probs) // _BATCH)
    batches = np.resize(probs, (n_batches, _BATCH, probs.shape[1])).astype(problem.dtype)
    parts = [_step(model, problem.data, batch) for batch in batches]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, dtype=float)[: len(probs)], *parts)


def _check_steps(n_steps: int, minimum: int = 1) -> int:
    if (count := check_count("n_steps", n_steps, minimum)) > _MOST_STEPS:
        raise ValueError(f"n_steps must be at most {_MOST_STEPS:,}, got {count:,}.")
    return count


def likelihood_surface(
    fit: binomial_mixture.Fit,
    successes: ColumnLike,
    trials: Numbers,
    *,
    starts: TableLike = _STARTS,
    n_steps: int = 30,
    sample_weight: ColumnLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The log-likelihood of two coins' probabilities, with the paths of plain EM. Weights stay at the fit's.

    Args:
        fit: From `binomial_mixture.fit`, with two components.
        successes: As given to the fit.
        trials: As given to the fit.
        starts: Where each path begins: pairs of probabilities.
        n_steps: The length of each path.
        sample_weight: As given to the fit.
    """
    coins = restore(fit, successes, trials, sample_weight)
    if len(fit.probs) != 2:
        raise ValueError(f"The surface needs a fit of 2 coins, but this has {len(fit.probs)}.")
    paths = [np.atleast_2d(as_array(starts, "starts").values)]
    if paths[0].shape[1:] != (2,) or not ((paths[0] > 0) & (paths[0] < 1)).all():
        raise ValueError(
            "starts must hold pairs of probabilities strictly between 0 and 1, as in [(0.6, 0.5)]."
        )
    for _ in range(_check_steps(n_steps, minimum=0)):
        paths.append(_steps(fit, coins, paths[-1])[2])
    side = np.linspace(_EDGE, 1 - _EDGE, _SIDE)
    pairs = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    loglik = _steps(fit, coins, pairs)[0].reshape(_SIDE, _SIDE)

    ax = get_axes(ax)
    # Levels at quantiles, denser towards the top: even ones would all go to the steep corners.
    levels = np.unique(np.quantile(loglik, 1 - np.linspace(0, 0.95, 14) ** 2))
    shades = np.linspace(0.45, 1, len(levels))
    surface = ax.contourf(side, side, loglik, levels, colors=[str(shade) for shade in shades], extend="min")
    add_colour_bar(ax, surface, label="log-likelihood", format="%.1f")
    for path, colour in zip(np.stack(paths, axis=1), colours(len(paths[0])), strict=True):
        ax.plot(*path.T, ".-", color=colour, label=f"EM from ({path[0, 0]:.2g}, {path[0, 1]:.2g})")
        ax.plot(*path[0], "o", color=colour)
    ax.plot(*fit.probs, "*", color="C3", markeredgecolor="k", markersize=12, label="fit")
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="probability of coin 0", ylabel="probability of coin 1")
    ax.set_aspect("equal")
    add_legend(ax)
    return ax


def lower_bounds(
    fit: binomial_mixture.Fit,
    successes: ColumnLike,
    trials: Numbers,
    *,
    coin: int = 0,
    start: float = 0.2,
    n_steps: int = 3,
    sample_weight: ColumnLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """EM for one coin's probability, with all else at the fit's values.

    Each E-step builds a bound that touches the log-likelihood at the current value, and the M-step moves to
    that bound's peak.

    Args:
        fit: From `binomial_mixture.fit`.
        successes: As given to the fit.
        trials: As given to the fit.
        coin: The coin whose probability varies.
        start: Its first value.
        n_steps: How many bounds.
        sample_weight: As given to the fit.
    """
    coins = restore(fit, successes, trials, sample_weight)
    n_steps = _check_steps(n_steps)
    coin = position("coin", coin, None, len(fit.probs))
    current = check_level("start", start)
    grid = np.linspace(_EDGE, 1 - _EDGE, CURVE_POINTS)
    varies = np.arange(len(fit.probs)) == coin
    loglik = _steps(fit, coins, np.where(varies, grid[:, None], fit.probs))[0]
    ax = get_axes(ax)
    ax.plot(grid, loglik, color="k", linewidth=2, label="log-likelihood")
    heights = [loglik.max()]
    for step, colour in enumerate(colours(n_steps), 1):
        (height,), stats, (moved,) = _steps(fit, coins, np.where(varies, current, fit.probs)[None])
        at = np.r_[grid, current, moved[coin]]
        expected = xlogy(stats.successes[0, coin], at) + xlog1py(stats.failures[0, coin], -at)
        bound = height + expected - expected[-2]
        ax.plot(grid, bound[:-2], color=colour, label=f"bound {step}")
        ax.plot(current, height, "o", color=colour)
        ax.plot(moved[coin], bound[-1], "^", color=colour)
        current = moved[coin]
        heights.append(height)
    # The bounds fall without limit at the edges, so the view is set by the climb.
    climb = max(np.ptp(heights), 1)
    ax.set_ylim(min(heights) - climb, max(heights) + climb / 4)
    ax.set(xlim=(0, 1), xlabel=f"probability of coin {coin}", ylabel="log-likelihood")
    add_legend(ax)
    return ax
