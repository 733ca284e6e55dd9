"""What a species archetype model estimated: its coefficients, its memberships and its penalty path."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxem import assam
from jaxem.base.options import check_choice, check_flag
from jaxem.plot.arguments import check_bootstrap, check_kind, names_or_numbers
from jaxem.plot.runs import scale_strengths
from jaxem.plot.style import GREY, add_legend, colours, get_axes, name_rows

# With more species than this, their names would overlap even on the tallest figure.
_MOST_NAMED = 80
# The share of a covariate's row over which its archetypes are spread.
_SPREAD = 0.75


def archetype_label(fit: assam.Fit, k: int) -> str:
    """An archetype's entry in a legend whose title is "archetype"."""
    return f"{k} ({np.count_nonzero(fit.archetype == k)} species)"


def scale_name(fit: assam.Fit | assam.StackedFit, scale: str, sites: dict[str, Any]) -> str:
    """What a fit's predictions on this scale are, for an axis."""
    family = fit.design.distribution
    if check_choice("scale", scale, ("response", "link")) == "link":
        return "linear predictor" if family.link == "identity" else f"linear predictor ({family.link} scale)"
    if fit.design.n_cutpoints:
        return "expected class"
    if family.discrete and (family.link == "log" or sites.get("trials") is not None):
        return "expected count"
    if family.link != "logit":
        return "mean response"
    if not family.discrete:
        return "expected proportion"
    return "probability" if family.has_trials else "probability of presence"


def check_replicates(boot: assam.Bootstrap | None, fit: assam.Fit | assam.StackedFit, level: float) -> None:
    """Refuse the bootstrap of another fit, and a level with no intervals to set."""
    if boot is None:
        if level != 0.95:
            raise ValueError("level is the coverage of intervals, so pass boot= too.")
        return
    check_bootstrap(boot, fit, assam.Bootstrap)
    if boot._fitted_coef is not None and not np.allclose(boot._fitted_coef, fit.coef, rtol=1e-3, atol=0):
        raise ValueError("boot is not a bootstrap of this fit: it was drawn from other coefficients.")


def _units(fit: assam.Fit, standardize: bool) -> tuple[np.ndarray, str]:
    """What multiplies each covariate's coefficients, and the name of the product."""
    scale = fit.design.scaling.x_scale
    if check_flag("standardize", standardize):
        return scale, "coefficient per sd of the covariate"
    return np.ones_like(scale), "coefficient"


def archetypes(
    fit: assam.Fit,
    boot: assam.Bootstrap | None = None,
    *,
    standardize: bool = True,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Each archetype's coefficients, in a row for each covariate. Exact zeros are hollow.

    An empty archetype's coefficients mean nothing, so it appears only in the legend.

    Args:
        fit: From `assam.fit` or `assam.select`.
        boot: Its bootstrap, to add percentile intervals.
        standardize: Multiply by each covariate's sd, so that the rows compare. False keeps the units of `X`.
        level: The intervals' coverage.
    """
    check_kind("fit", fit, assam.Fit)
    count, d = fit.coef.shape
    scale, label = _units(fit, standardize)
    check_replicates(boot, fit, level)
    ends = None if boot is None else np.array(boot.interval("coef", level)) * scale
    ax = get_axes(ax, d * (1 + count / 3))
    for k, colour in enumerate(colours(count)):
        if fit.empty[k]:
            ax.plot([], [], "x", color=colour, label=f"{k} (empty)")
            continue
        rows = np.arange(d) + _SPREAD * ((k + 0.5) / count - 0.5)
        coef = fit.coef[k] * scale
        if ends is not None:
            ax.hlines(rows, *ends[:, k], color=colour)
        ax.plot(coef, rows, "o", color=colour, markersize=5, label=archetype_label(fit, k))
        ax.plot(coef[coef == 0], rows[coef == 0], "o", color=colour, markersize=5, markerfacecolor="white")
    for row in range(1, d, 2):
        ax.axhspan(row - 0.5, row + 0.5, color=GREY, alpha=0.22, linewidth=0, zorder=0)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    name_rows(ax, names_or_numbers(fit.feature_names, d, "x"))
    ax.set_xlabel(label)
    add_legend(ax, "archetype", beside=True)
    return ax


def memberships(fit: assam.Fit, *, ax: Axes | None = None) -> Axes:
    """The probability that each species belongs to each archetype, grouped by the likeliest, surest first.

    Args:
        fit: From `assam.fit` or `assam.select`.
    """
    check_kind("fit", fit, assam.Fit)
    order = np.lexsort((-fit.posterior.max(axis=1), fit.archetype))
    named = len(order) <= _MOST_NAMED
    ax = get_axes(ax, len(order) if named else 0)
    edges = np.cumsum(np.c_[np.zeros(len(order)), fit.posterior[order]], axis=1).T
    # One outline an archetype, since thousands of species would be slow as bars.
    for k, colour in enumerate(colours(fit.n_archetypes)):
        ax.stairs(
            edges[k + 1],
            np.arange(len(order) + 1) - 0.5,
            baseline=edges[k],
            orientation="horizontal",
            fill=True,
            color=colour,
            linewidth=0,
            label=archetype_label(fit, k),
        )
    if named:
        names = names_or_numbers(fit.species_names, len(order))
        ax.hlines(np.arange(len(order) - 1) + 0.5, 0, 1, color="white", linewidth=0.8)
        name_rows(ax, [names[j] for j in order])
        ax.tick_params(axis="y", labelsize="small", length=0)
    else:
        ax.set(ylim=(len(order) - 0.5, -0.5), ylabel="species, sorted")
    ax.set(xlim=(0, 1), xlabel="probability of membership")
    add_legend(ax, "archetype", beside=True)
    return ax


def penalty_path(fit: assam.Fit, *, standardize: bool = True, ax: Axes | None = None) -> Axes:
    """Every coefficient against the strength of the penalty. `selection` shows the criterion along the path.

    Args:
        fit: An asSAM fit made with `penalty=`.
        standardize: As in `archetypes`.
    """
    check_kind("fit", fit, assam.Fit)
    if fit.path is None or fit.path_coef is None or fit.strength is None:
        raise ValueError('fit has no penalty path. Make it with a penalty, such as penalty="bar".')
    scale, label = _units(fit, standardize)
    strengths = fit.path["strength"].to_numpy()
    order = np.argsort(strengths)
    ax = get_axes(ax)
    for k, colour in enumerate(colours(fit.n_archetypes)):
        paths = fit.path_coef[order, k] * scale
        lines = ax.plot(strengths[order], paths, color=colour, marker="o" if len(order) == 1 else "")
        lines[0].set_label(archetype_label(fit, k))
    ax.axvline(fit.strength, color=GREY, linestyle="--", label="chosen strength")
    scale_strengths(ax, fit)
    ax.set_ylabel(label)
    add_legend(ax, "archetype", beside=True)
    return ax
