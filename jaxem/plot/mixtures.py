"""A Gaussian mixture over its data, in one dimension or two."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from jaxem.base.options import check_level
from jaxem.base.types import ColumnLike, TableLike
from jaxem.classic import gaussian_mixture
from jaxem.frontend.aligning import as_weights, match_columns
from jaxem.frontend.results import check_kind
from jaxem.plot.arguments import Item, names_or_numbers, position, positions
from jaxem.plot.style import CURVE_POINTS, GREY, add_legend, colours, get_axes, plain

# A component's curve reaches this many sds each way, where it is a three-thousandth of its peak.
_REACH = 4
# The limits on a histogram's bins, whose number is otherwise twice the cube root of the rows (Rice's rule).
_BINS = (20, 100)


def mixture_density(
    fit: gaussian_mixture.Fit,
    X: TableLike | None = None,
    *,
    feature: Item = 0,
    sample_weight: ColumnLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The marginal density of one column, and each component's share of it.

    Args:
        fit: From `gaussian_mixture.fit` or `select`.
        X: Points to draw as a histogram.
        feature: Which column.
        sample_weight: The points' weights.
    """
    check_kind("fit", fit, gaussian_mixture.Fit)
    d = fit.means.shape[1]
    j = position("feature", feature, fit.feature_names, d)
    if X is None and sample_weight is not None:
        raise ValueError("sample_weight weights the points in X, so it needs X.")
    table = None if X is None else match_columns(X, "X", fit.feature_names, d)
    means = fit.means[:, j, None]
    sds = np.sqrt(fit.full_covariances[:, j, j, None])
    # Each component brings its own points, so that a narrow one is not missed.
    x = np.unique(means + sds * np.linspace(-_REACH, _REACH, CURVE_POINTS))
    shares = fit.mixing[:, None] * np.exp(-(((x - means) / sds) ** 2) / 2) / (sds * np.sqrt(2 * np.pi))
    weights = None if table is None else as_weights(sample_weight, table)
    ax = get_axes(ax)
    if table is not None:
        bins = int(np.clip(2 * len(table) ** (1 / 3), *_BINS))
        ax.hist(table.values[:, j], bins, weights=weights, density=True, color=GREY, alpha=0.4)
    ax.plot(x, shares.sum(axis=0), color="k", linewidth=2, label="mixture")
    for k, colour in enumerate(colours(fit.n_components)):
        ax.plot(x, shares[k], color=colour, linestyle="--", label=f"component {k}")
    ax.set(xlabel=plain(names_or_numbers(fit.feature_names, d, "x")[j]), ylabel="density")
    add_legend(ax)
    return ax


def ellipses(
    fit: gaussian_mixture.Fit,
    X: TableLike | None = None,
    *,
    features: Iterable[Item] = (0, 1),
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Each component's mean in two columns, and the ellipse that holds `level` of it.

    Args:
        fit: From `gaussian_mixture.fit` or `select`.
        X: Points to draw, in the colour of their likeliest component.
        features: Which two columns.
        level: The probability inside each ellipse.
    """
    check_kind("fit", fit, gaussian_mixture.Fit)
    d = fit.means.shape[1]
    palette = colours(fit.n_components)
    if d == 1:
        raise ValueError("The fit has one column, and an ellipse needs two. Use mixture_density.")
    pair = positions("features", features, fit.feature_names, d)
    if len(pair) != 2 or pair[0] == pair[1]:
        raise ValueError(f"features must name two different columns, got {features!r}.")
    radius = np.sqrt(-2 * np.log1p(-check_level("level", level)))
    table = None if X is None else match_columns(X, "X", fit.feature_names, d)
    points = None if table is None else table.values
    labels = None if table is None else fit.predict(table)
    ax = get_axes(ax)
    for k, (mean, covariance) in enumerate(zip(fit.means, fit.full_covariances, strict=True)):
        if points is not None:
            ax.plot(*points[labels == k][:, pair].T, ".", color=palette[k], markersize=4, alpha=0.5)
        variances, axes = np.linalg.eigh(covariance[np.ix_(pair, pair)])
        width, height = 2 * radius * np.sqrt(np.maximum(variances, 0))
        angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
        ax.add_patch(Ellipse(tuple(mean[pair]), width, height, angle=angle, fill=False, color=palette[k]))
        name = f"{k} (weight {fit.mixing[k]:.2g})"
        ax.plot(*mean[pair], "P", color=palette[k], markeredgecolor="k", markersize=8, zorder=3, label=name)
    names = names_or_numbers(fit.feature_names, d, "x")
    ax.set(xlabel=plain(names[pair[0]]), ylabel=plain(names[pair[1]]))
    add_legend(ax, "component")
    return ax
