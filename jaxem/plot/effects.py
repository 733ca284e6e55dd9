"""What a shrinkage model estimated: its coefficients, its prior, or a trend."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxem import ash, mrash
from jaxem.base.options import check_count, check_level
from jaxem.base.types import TableLike
from jaxem.frontend.aligning import match_columns
from jaxem.frontend.results import check_kind
from jaxem.frontend.tables import as_matrix
from jaxem.mrash.trend.result import TrendFit
from jaxem.plot.arguments import Item, Position, check_bootstrap, names_or_numbers, positions, sound_response
from jaxem.plot.style import GREY, add_legend, count_along_x, get_axes, legend_label, name_rows, plain

# Up to this many coefficients each get a named row.
_MOST_ROWS = 30
# Along the position axis, only this many of the largest coefficients are named.
_NAMED_PEAKS = 5
# The shares of the axes' width and of their height that a name takes up.
_NAME_WIDTH = 0.14
_NAME_HEIGHT = 0.06
# The legend names this many credible sets, after which the colours repeat.
_NAMED_SETS = 10
# The prior's plot goes down to a weight worth this many coefficients.
_LEAST_COUNT = 0.01
# At most this many components of the prior have a tick.
_MOST_TICKS = 7
# Their labels are slanted if one has more characters than this.
_LEVEL_LABEL = 5


def coefficients(
    fit: mrash.Fit | ash.Fit,
    boot: mrash.Bootstrap | None = None,
    *,
    top: int | None = None,
    mark: Item | Iterable[Item] = (),
    mark_label: str = "marked",
    level: float = 0.95,
    response: Item | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Posterior means with intervals: in named rows if they are few, and otherwise by position.

    Args:
        fit: From `mrash.fit` or `ash.fit`.
        boot: A bootstrap of a Mr.ASH fit, whose percentile intervals then replace the credible ones.
        top: Show only this many, the largest in absolute value first.
        mark: Features to ring, such as those known to have an effect.
        mark_label: What the legend calls them.
        level: The intervals' coverage.
        response: Which response, if there are several.
    """
    check_kind("fit", fit, mrash.Fit, *([ash.Fit] if boot is None else []))
    r = sound_response(fit, response)
    level = check_level("level", level)
    coef = (fit.coef if isinstance(fit, mrash.Fit) else fit.posterior_mean)[r]
    names = names_or_numbers(fit.feature_names, len(coef))
    marked = np.isin(np.arange(len(coef)), positions("mark", mark, fit.feature_names, len(coef)))
    largest = np.argsort(-np.abs(coef), kind="stable")
    shown = np.arange(len(coef)) if top is None else largest[: check_count("top", top)]
    if boot is not None:
        check_bootstrap(boot, fit, mrash.Bootstrap)
    ends = fit.interval(level) if boot is None else boot.interval("coef", level)
    lower, upper = (end[r][shown] for end in ends)

    in_rows = top is not None or len(coef) <= _MOST_ROWS
    places = np.arange(len(shown))
    values = coef[shown]
    ax = get_axes(ax, len(shown) if in_rows else 0)
    points = np.array([values, places] if in_rows else [places, values])
    label = f"{100 * level:g}% {'credible' if boot is None else 'bootstrap'} interval"
    # Bars, not errors about the mean: a shrunken mean can lie outside its own interval.
    (ax.hlines if in_rows else ax.vlines)(places, lower, upper, color="C0", alpha=0.45, label=label)
    ax.plot(*points, "o", color="C0", markersize=5 if in_rows else 2.5, label="posterior mean")
    if marked[shown].any():
        ring: dict[str, Any] = {"color": "C3", "fillstyle": "none", "markersize": 10}
        ax.plot(*points[:, marked[shown]], "o", label=legend_label(mark_label), **ring)
    (ax.axvline if in_rows else ax.axhline)(0, color=GREY, linewidth=0.8, zorder=0)
    # The axis spans a standard error at least. Otherwise a fit of pure noise would be magnified into peaks.
    reach = _typical_error(fit, r)
    ax.update_datalim([(-reach, 0), (reach, 0)] if in_rows else [(0, -reach), (0, reach)])
    ax.autoscale_view()
    if in_rows:
        name_rows(ax, [names[j] for j in shown])
        ax.set_xlabel("coefficient")
    else:
        _name_peaks(ax, coef, largest[:_NAMED_PEAKS], names)
        ax.set(xlabel="position of the feature", ylabel="coefficient")
    add_legend(ax)
    return ax


def _typical_error(fit: mrash.Fit | ash.Fit, r: Position) -> float:
    """The median standard error of the estimates before shrinkage."""
    if isinstance(fit, mrash.Fit):
        norms = fit.column_norms[r]
        errors = np.sqrt(np.asarray(fit.sigma2)[r]) / norms[norms > 0]
    else:
        errors = fit.standard_errors[r]
    errors = errors[np.isfinite(errors)]
    return float(np.median(errors)) if errors.size else 0.0


def _name_peaks(ax: Axes, coef: np.ndarray, peaks: np.ndarray, names: list[str]) -> None:
    """Name the peaks that stand clear of zero and of the names before them."""
    name_height = _NAME_HEIGHT * np.ptp(ax.get_ylim())
    named = []
    for j in peaks[np.abs(coef[peaks]) > name_height]:
        if all(abs(j - k) > _NAME_WIDTH * len(coef) or abs(coef[j] - coef[k]) > name_height for k in named):
            side = -1 if j > (1 - _NAME_WIDTH) * len(coef) else 1
            place: dict[str, Any] = {"ha": "left" if side > 0 else "right", "va": "center", "size": "small"}
            ax.annotate(plain(names[j]), (j, coef[j]), (7 * side, 0), textcoords="offset points", **place)
            named.append(j)


def credible_sets(
    fit: mrash.Fit, *, level: float = 0.95, response: Item | None = None, ax: Axes | None = None
) -> Axes:
    """Each variant's inclusion probability by position, with a colour for each credible set.

    Args:
        fit: From `mrash.fit` with `method="gibbs"`.
        level: The probability that each set holds an effect.
        response: Which response, if there are several.
    """
    check_kind("fit", fit, mrash.Fit)
    r = sound_response(fit, response)
    pip = fit.pip[r]
    sets = dataclasses.replace(fit, feature_names=None, response_names=None).credible_sets(level)
    sets = sets[sets.response == r] if fit.is_batch else sets
    names = names_or_numbers(fit.feature_names, len(pip))
    ax = get_axes(ax)
    ax.plot(pip, "o", color=GREY, markersize=2.5)
    for number, (_, members) in enumerate(sets.groupby("set")):
        places = members.feature.to_numpy()
        label = names[places[0]]
        if len(places) > 1:
            label += f" and {len(places) - 1} more, purity {members.purity.iloc[0]:.2f}"
        named = legend_label(label) if number < _NAMED_SETS else None
        ax.plot(places, pip[places], "o", color=f"C{number}", markersize=6, label=named)
    ax.set(xlabel="position of the feature", ylabel="inclusion probability", ylim=(-0.03, 1.03))
    if len(sets):
        add_legend(ax)
    return ax


def prior(
    fit: mrash.Fit | TrendFit | ash.Fit, *, response: Item | None = None, ax: Axes | None = None
) -> Axes:
    """The weight of each of the prior's normal components, by its sd. An sd of 0 is the point mass.

    The scale is logarithmic, because a few large effects have little weight. The sds are for a column whose
    `prior_scale` is 1, which with `standardize` is one of sd 1.

    Args:
        fit: From `mrash.fit`, `mrash.trend_filter` or `ash.fit`.
        response: Which response, if there are several.
    """
    check_kind("fit", fit, mrash.Fit, TrendFit, ash.Fit)
    r = sound_response(fit, response)
    mixing = fit.mixing[r]
    sd = np.sqrt(fit.grid[r] * (1 if isinstance(fit, ash.Fit) else np.asarray(fit.sigma2)[r]))
    count = fit.lfsr.shape[-1]
    ax = get_axes(ax)
    ax.bar(np.arange(len(mixing)), mixing, color="C0")
    ax.axhline(1 / count, color=GREY, linestyle="--", label=f"one coefficient in {count}")
    ticks = np.arange(0, len(sd), -(-len(sd) // _MOST_TICKS))
    labels = [f"{value:.2g}" for value in sd[ticks]]
    ax.set_xticks(ticks, labels, rotation=45 if max(map(len, labels)) > _LEVEL_LABEL else 0)
    ax.set(
        ylim=(_LEAST_COUNT / count, 1.5), yscale="log", xlabel="sd of the component", ylabel="prior weight"
    )
    add_legend(ax)
    return ax


def trend(
    fit: TrendFit, y: TableLike | None = None, *, response: Item | None = None, ax: Axes | None = None
) -> Axes:
    """A fitted trend, with ticks along the foot at the knots whose probability is above a half.

    Args:
        fit: From `mrash.trend_filter`.
        y: The series that were fitted, to draw behind it.
        response: Which series, if there are several.
    """
    check_kind("fit", fit, TrendFit)
    r = sound_response(fit, response)
    table = None if y is None else as_matrix(y, "y", allow_nan=True)
    if table is not None and table.columns and fit.response_names:
        table = match_columns(table, "y", fit.response_names, len(fit.response_names), allow_nan=True)
    series = None if table is None else table.values.T
    if series is not None and series.shape != np.atleast_2d(fit.trend).shape:
        raise ValueError(f"y has the shape {series.T.shape}, but the fit's series had {fit.trend.T.shape}.")
    ax = get_axes(ax)
    if series is not None:
        ax.plot(series[r].ravel(), ".", color=GREY, markersize=2, label="data")
    ax.plot(fit.trend[r], color="C0", label="trend")
    # A difference spans order + 2 points, and its knot is at their middle.
    knots = np.flatnonzero(fit.pip[r] > 0.5) + (fit.order + 1) / 2
    ax.plot(
        knots, np.full(len(knots), 0.02), "|", color="C3", transform=ax.get_xaxis_transform(), label="knots"
    )
    ax.set(xlabel="position", ylabel="value")
    count_along_x(ax)
    add_legend(ax)
    return ax
