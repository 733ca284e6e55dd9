"""How any fit was found: its trace, its starts, and the choice of its size."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxem.base.options import check_choice
from jaxem.base.status import Status, count_statuses, is_sound
from jaxem.plot.arguments import Item, names_or_numbers, one_response
from jaxem.plot.style import GREY, add_legend, count_along_x, get_axes, legend_label

# More responses than there are colours in the default style cannot be told apart by a legend.
_MOST_NAMED = 10
# A longer trace is drawn without a dot at each iteration.
_MOST_DOTS = 60
_CRITERIA = {"bic": "BIC", "bic_sites": "BIC, counting sites", "aic": "AIC", "loglik": "log-likelihood"}


def _objective(fit: Any) -> str:
    if not (hasattr(fit, "trace") and hasattr(fit, "status")):
        raise TypeError(
            f"fit must be a fit or an em.Result, got {getattr(fit, '_kind', type(fit).__name__)}."
        )
    if hasattr(fit, "elbo"):
        return "ELBO"
    return "minus inertia" if hasattr(fit, "inertia") else "objective"


def trace(fit: Any, *, response: Item | None = None, ax: Axes | None = None) -> Axes:
    """The objective of the best start, by iteration.

    Args:
        fit: Any fit, or an `em.Result`.
        response: One of several responses. By default each has a line.
    """
    label = _objective(fit)
    traces = np.atleast_2d(fit.trace)
    names = names_or_numbers(getattr(fit, "response_names", None), len(traces))
    shown = np.atleast_1d(np.arange(len(traces))[() if response is None else one_response(fit, response)])
    ax = get_axes(ax)
    for r in shown:
        steps = np.flatnonzero(np.isfinite(traces[r]))
        name = legend_label(names[r]) if 1 < len(shown) <= _MOST_NAMED else None
        ax.plot(steps + 1, traces[r, steps], marker="." if len(steps) <= _MOST_DOTS else "", label=name)
    ax.set(xlabel="iteration", ylabel=label)
    if ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)
    count_along_x(ax)
    add_legend(ax)
    return ax


def starts(fit: Any, *, response: Item | None = None, ax: Axes | None = None) -> Axes:
    """How far below the best each start ended, best first. Each level stretch is one local optimum.

    Failed starts have no height, so the legend counts them.

    Args:
        fit: Any fit, or the result of `em.restarts`.
        response: Which response, if there are several.
    """
    label = _objective(fit)
    if getattr(fit, "starts", None) is None:
        raise ValueError("fit is a single run, which has no starts to compare. Use em.restarts.")
    r = one_response(fit, response)
    objective = np.asarray(fit.starts.objective)[r]
    status = np.asarray(fit.starts.status)[r]
    sound = is_sound(status)
    ranked = np.flatnonzero(sound)[np.argsort(-objective[sound], kind="stable")]
    gaps = objective[ranked] - objective[ranked[:1]]
    ranks = np.arange(1, len(ranked) + 1)
    ax = get_axes(ax)
    for code, colour, marker in ((Status.CONVERGED, "C0", "o"), (Status.MAX_ITER, "C1", "^")):
        if (mine := status[ranked] == code).any():
            name = count_statuses(status[ranked][mine])
            ax.plot(ranks[mine], gaps[mine], marker, color=colour, markersize=4, label=name)
    if not sound.all():
        ax.plot([], [], "x", color=GREY, label=f"{count_statuses(status[~sound])}, not shown")
    # Without this floor, starts that differ only by the tolerance would look like distinct optima.
    if label != "minus inertia" and gaps.min(initial=0) > -1:
        ax.set_ylim(-1.05, 0.05)
    ax.set(xlabel="start, by rank", ylabel=f"{label}, less the best start's")
    count_along_x(ax)
    add_legend(ax)
    return ax


def selection(fit: Any, *, over: str | None = None, criterion: str = "bic", ax: Axes | None = None) -> Axes:
    """The information criterion of every candidate, with the fit's own marked.

    Args:
        fit: From `assam.select` or `gaussian_mixture.select`, or a penalised asSAM fit.
        over: `"size"`, the number of archetypes or components, or `"strength"` of the penalty. The default
            is the size if that was selected.
        criterion: `"bic"` or `"loglik"`, and for asSAM `"bic_sites"` or `"aic"`.
    """
    tables = {"size": getattr(fit, "selection", None), "strength": getattr(fit, "path", None)}
    tables = {name: table for name, table in tables.items() if table is not None}
    if not tables:
        raise ValueError("fit compared no candidates. Make it with select(), or with penalty=.")
    over = next(iter(tables)) if over is None else check_choice("over", over, tables)
    table = tables[over]
    check_choice("criterion", criterion, [name for name in _CRITERIA if name in table])
    column = next(name for name in ("strength", "n_archetypes", "n_components") if name in table)
    ax = get_axes(ax)
    for name, rows in table.groupby("covariance", sort=False) if "covariance" in table else [(None, table)]:
        rows = rows.sort_values(column)
        ax.plot(rows[column].to_numpy(), rows[criterion].to_numpy(), ".-", label=name)
    if "collapsed" in table and len(rows := table[table["collapsed"]]):
        ax.plot(rows[column].to_numpy(), rows[criterion].to_numpy(), "x", color="k", label="collapsed")
    ax.axvline(getattr(fit, column), color=GREY, linestyle="--", label="chosen")
    if over == "strength":
        scale_strengths(ax, fit)
    else:
        ax.set_xlabel(f"number of {column.removeprefix('n_')}")
        count_along_x(ax)
    ax.set_ylabel(_CRITERIA[criterion])
    add_legend(ax)
    return ax


def scale_strengths(ax: Axes, fit: Any) -> None:
    """Make the x axis the logarithm of a path's strengths, with room for a strength of 0."""
    strengths = fit.path["strength"].to_numpy()
    if strengths.all():
        ax.set_xscale("log")
    elif strengths.any():
        ax.set_xscale("symlog", linthresh=strengths[strengths > 0].min())
    ax.set_xlabel(f"strength of the {fit.penalty if fit.penalty == 'lasso' else fit.penalty.upper()} penalty")
