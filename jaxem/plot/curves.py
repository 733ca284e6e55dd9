"""A community's predictions along one covariate."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxem import assam
from jaxem.assam.survey.arguments import SITE_ARGUMENTS
from jaxem.base.keywords import forwards
from jaxem.base.types import TableLike
from jaxem.errors import DataWarning
from jaxem.frontend.aligning import match_columns
from jaxem.frontend.convert import as_frame, column_names, is_pandas
from jaxem.frontend.tables import as_matrix
from jaxem.plot.arguments import Item, check_kind, names_or_numbers, position, positions
from jaxem.plot.communities import archetype_label, check_replicates, scale_name
from jaxem.plot.style import (
    CURVE_POINTS,
    GREY,
    add_legend,
    colours,
    get_axes,
    legend_label,
    plain,
)

# The share of the space between two levels of a factor over which the groups are spread.
_SPREAD = 0.6
# The most panels in a row.
_MOST_ACROSS = 4
# The width and height of a panel, in inches.
_PANEL = (2.6, 2.3)


def _covariates(fit: assam.Fit | assam.StackedFit, X: TableLike) -> pd.DataFrame:
    """The variables that the fit reads from `X`, by name."""
    design = fit.design
    design.read_sites(X)
    formulas = [formula for formula in (design.formula, design.effect_formula) if formula is not None]
    columns: dict[str, Any] = {}
    if design.formula is None:
        values = match_columns(X, "X", fit.feature_names, fit.coef.shape[1]).values
        columns = dict(zip(names_or_numbers(fit.feature_names, values.shape[1], "x"), values.T, strict=True))
    for variable in (name for formula in formulas for name in formula.variables):
        frame = as_frame(X, "X")
        if hasattr(type(frame), "columns"):
            j = (column_names(frame) or ()).index(variable)
            frame = frame.iloc[:, j] if is_pandas(frame) else frame[:, j]
        columns[variable] = frame.array if is_pandas(frame) else frame.to_list()
    return pd.DataFrame(columns)


def _gradient(
    fit: assam.Fit | assam.StackedFit, X: TableLike, feature: Item
) -> tuple[pd.DataFrame, str, bool]:
    """Sites that differ only in one variable; its name; and whether it is a factor."""
    frame = _covariates(fit, X)
    formulas = (fit.design.formula, fit.design.effect_formula)
    factors = {name for formula in formulas if formula is not None for name in formula.categorical}
    name = list(frame)[position("feature", feature, list(frame), frame.shape[1])]
    column: Any = frame[name]
    # A number inside C(...) is a factor too, and a value between its levels cannot be predicted.
    coded = [text for formula in formulas if formula is not None for text in formula.levels]
    is_factor = name in factors or any(text.startswith((f"C({name})", f"C({name},")) for text in coded)
    if is_factor:
        values = column.drop_duplicates().sort_values().to_list()
    else:
        values = np.linspace(float(column.min()), float(column.max()), CURVE_POINTS)
    typical = {
        other: held.mode().iloc[0] if other in factors else held.sort_values().iloc[(len(held) - 1) // 2]
        for other, held in frame.items()
    }
    groups = () if fit.design.groups is None else fit.design.groups.terms
    anywhere = {variable: "\0" for term in groups for variable in term}  # a level that no survey has
    return pd.DataFrame({**anywhere, **typical, name: values}), name, is_factor


@contextmanager
def _over_new_levels() -> Iterator[None]:
    """Curves average over random intercepts, by predicting for a level that the fit has not seen."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "X has levels of", DataWarning)
        yield


def _predict(
    fit: assam.Fit | assam.StackedFit,
    boot: assam.Bootstrap | None,
    sites: pd.DataFrame,
    level: float,
    **options: Any,
) -> tuple[Any, Any]:
    """The curves, and the ends of their intervals if there is a bootstrap."""
    basis = fit.design.basis
    timeline = fit.design.timeline
    is_by_species = options.get("by") != "archetype"
    if is_by_species and basis is not None and options.get("coordinates") is None:
        off_centre = np.linalg.norm(basis.landmarks - np.median(basis.landmarks, axis=0), axis=1)
        options["coordinates"] = np.tile(basis.landmarks[off_centre.argmin()], (len(sites), 1))
    if is_by_species and timeline is not None and options.get("time") is None:
        options["time"] = timeline.times[len(timeline.times) // 2]
    with _over_new_levels():
        ends = None if boot is None else np.array(boot.predict_interval(sites, level, **options))
        return fit.predict(sites, **options), ends


@forwards(SITE_ARGUMENTS)
def response_curves(
    fit: assam.Fit | assam.StackedFit,
    X: TableLike,
    feature: Item,
    boot: assam.Bootstrap | None = None,
    *,
    species: Item | Iterable[Item] | None = None,
    scale: str = "response",
    level: float = 0.95,
    ax: Axes | None = None,
    **site: Any,
) -> Axes:
    """The predicted response along one covariate, with the others at their median or commonest level.

    Args:
        fit: From `assam.fit` or `assam.select`; with `species`, from `assam.stacked` too.
        X: The covariates, which give the range and the typical values.
        feature: The covariate to vary. With a formula this is a variable, however many terms use it.
        boot: The fit's bootstrap, to add pointwise percentile intervals.
        species: One species or several. By default each archetype's typical member is drawn.
        scale: `"response"` or `"link"`.
        level: The intervals' coverage.
        **site: For `species`, one site's `offset`, `trials`, `species_effects`, `coordinates` or `time`, if the fit
            had them. The last two are by default the survey's central site and its middle time.
    """
    check_kind("fit", fit, assam.Fit, *([] if species is None else [assam.StackedFit]))
    check_replicates(boot, fit, level)
    y_name = scale_name(fit, scale, site)
    sites, name, is_factor = _gradient(fit, X, feature)
    if species is None:
        assert isinstance(fit, assam.Fit)
        by = "archetype"
        shown = np.flatnonzero(~fit.empty).tolist()
        labels = [archetype_label(fit, k) for k in shown]
        palette = colours(fit.n_archetypes)
        palette = [palette[k] for k in shown]
    else:
        by = "species"
        shown = positions("species", species, fit.species_names, fit.design.n_species)
        names = names_or_numbers(fit.species_names, fit.design.n_species)
        labels = [legend_label(names[j]) for j in shown]
        palette = colours(len(shown))
    options = {key: _repeated(key, value, len(sites)) for key, value in site.items()}
    curves, ends = _predict(fit, boot, sites, level, by=by, scale=scale, **options)

    ax = get_axes(ax)
    for place, (k, label, colour) in enumerate(zip(shown, labels, palette, strict=True)):
        dodged = np.arange(len(sites)) + _SPREAD * ((place + 0.5) / len(shown) - 0.5)
        x = dodged if is_factor else sites[name].to_numpy()
        ax.plot(x, curves[:, k], "o" if is_factor else "-", color=colour, label=label)
        if ends is not None and is_factor:
            ax.vlines(x, *ends[:, :, k], color=colour)
        elif ends is not None:
            ax.fill_between(x, *ends[:, :, k], color=colour, alpha=0.2, linewidth=0)
    if is_factor:
        ax.set_xticks(range(len(sites)), [plain(value) for value in sites[name]])
    ax.set(xlabel=plain(name), ylabel=y_name)
    add_legend(ax, by)
    return ax


@forwards(SITE_ARGUMENTS)
def response_panels(
    fit: assam.Fit,
    X: TableLike,
    feature: Item,
    boot: assam.Bootstrap | None = None,
    *,
    scale: str = "response",
    level: float = 0.95,
    ax: Iterable[Axes] | None = None,
    **site: Any,
) -> np.ndarray:
    """Response curves with a panel for each archetype: its typical member, and its species faintly behind.

    Means with no upper limit, such as counts, get a log axis, on which rare and common species both show.

    Args:
        fit: From `assam.fit` or `assam.select`. An empty archetype gets no panel.
        X: The covariates, which give the range and the typical values.
        feature: The covariate to vary.
        boot: The fit's bootstrap, to add pointwise percentile intervals for the archetypes.
        scale: `"response"` or `"link"`.
        level: The intervals' coverage.
        ax: One Axes for each panel, as from `plt.subplots`.
        **site: As in `response_curves`. The offset is by default the survey's mean.

    Returns:
        The panels' axes.
    """
    check_kind("fit", fit, assam.Fit)
    check_replicates(boot, fit, level)
    y_name = scale_name(fit, scale, site)
    sites, name, is_factor = _gradient(fit, X, feature)
    if fit.design.has_offset and site.get("offset") is None:
        site = site | {"offset": fit.design.scaling.offset_center}
    options = {key: _repeated(key, value, len(sites)) for key, value in site.items()}
    shared = {key: value for key, value in options.items() if key in ("offset", "trials")}
    species = _predict(fit, None, sites, level, scale=scale, **options)[0]
    curves, ends = _predict(fit, boot, sites, level, by="archetype", scale=scale, **shared)

    shown = np.flatnonzero(~fit.empty).tolist()
    palette = colours(fit.n_archetypes)
    axes = _panels(ax, len(shown))
    x = np.arange(len(sites)) if is_factor else sites[name].to_numpy()
    for k, panel in zip(shown, axes, strict=True):
        panel.plot(x, species[:, fit.archetype == k], color=GREY, alpha=0.45, linewidth=0.6)
        if ends is not None and is_factor:
            panel.vlines(x, *ends[:, :, k], color=palette[k], zorder=3)
        elif ends is not None:
            panel.fill_between(x, *ends[:, :, k], color=palette[k], alpha=0.25, linewidth=0, zorder=2)
        panel.plot(x, curves[:, k], "o-" if is_factor else "-", color=palette[k], linewidth=2.2, zorder=3)
        if is_factor:
            panel.set_xticks(x, [plain(value) for value in sites[name]])
        else:
            panel.locator_params(axis="x", nbins=3)
            panel.ticklabel_format(axis="x", useOffset=False)
        if scale == "response" and fit.design.distribution.link == "log":
            panel.set_yscale("log")
        panel.set_title(f"archetype {archetype_label(fit, k)}", fontsize="medium")
        panel.set_xlabel(plain(name))
        if (place := panel.get_subplotspec()) is None or place.is_first_col():
            panel.set_ylabel(y_name)
    return axes


def _panels(ax: Iterable[Axes] | None, count: int) -> np.ndarray:
    """The user's axes, or a new grid of them with one scale."""
    if ax is not None:
        axes = np.ravel(np.asarray(ax, object))
        if len(axes) != count or not all(isinstance(panel, Axes) for panel in axes):
            raise TypeError(f"ax must hold {count} matplotlib Axes, as from plt.subplots(1, {count}).")
        return axes
    from matplotlib import pyplot as plt

    down = -(-count // _MOST_ACROSS)
    across = -(-count // down)
    size = _PANEL[0] * across + 0.6, _PANEL[1] * down + 0.4
    _, grid = plt.subplots(down, across, figsize=size, sharey=True, squeeze=False, layout="constrained")
    axes = grid.ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _repeated(name: str, value: Any, count: int) -> Any:
    """One site's values, for each of `count` sites."""
    if value is None or np.isscalar(value):
        return value
    table = as_matrix(value if as_frame(value, name) is not None else np.atleast_2d(value), name)
    if len(table) != 1:
        raise ValueError(
            f"{name} must describe one site, as a number or a single row; it has {len(table)} rows."
        )
    values = np.repeat(table.values, count, axis=0)
    return values if table.columns is None else pd.DataFrame(values, columns=list(table.columns))
