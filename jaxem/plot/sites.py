"""A community's predictions over a map, and its residuals."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv, ndtri

from jaxem import assam
from jaxem.assam.survey.arguments import SITE_ARGUMENTS
from jaxem.base.keywords import forwards
from jaxem.base.messages import quoted
from jaxem.base.options import check_choice
from jaxem.base.types import ColumnLike, KeyLike, Numbers, TableLike
from jaxem.frontend.aligning import check_rows
from jaxem.frontend.tables import as_matrix, as_vector
from jaxem.plot.arguments import Item, check_kind, names_or_numbers, position, positions
from jaxem.plot.communities import scale_name
from jaxem.plot.style import (
    CURVE_POINTS,
    GREY,
    add_colour_bar,
    get_axes,
    plain,
)

# Beyond this many points, a vector file stores them as a bitmap.
_MOST_VECTOR_POINTS = 5000
# The share of a map that its dots cover.
_MAP_INK = 0.25
# The limits of one dot's area, in square points.
_DOT_AREAS = (2, 70)
# A map is at most this many times as long as it is broad.
_MOST_ELONGATED = 5
# Coordinates this large, such as UTM's, have labels that would run into each other.
_LONG_TICKS = 1e4
# The coverage of the residuals' envelope, and the chance that a right model has no species named.
_ENVELOPE = 0.95
# More names than this would cover each other.
_MOST_OUTLIERS = 5


def _spans(places: np.ndarray) -> np.ndarray:
    """A map's width and height. A straight transect is given some breadth."""
    spans = np.ptp(places, axis=0)
    return np.maximum(spans, spans.max() / _MOST_ELONGATED or 1)


def _dot_area(ax: Axes, spans: np.ndarray, count: int) -> float:
    """A size of dot that suits the map's own area, which for a long survey is far less than the axes'."""
    points_per_unit = np.min(np.array(ax.bbox.size) * 72 / ax.figure.dpi / spans)
    return float(np.clip(_MAP_INK * spans.prod() * points_per_unit**2 / count, *_DOT_AREAS))


def site_map(
    values: ColumnLike,
    coordinates: TableLike,
    *,
    label: str | None = None,
    signed: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """A map of one number a site, such as a count, a prediction or a residual.

    Args:
        values: The numbers, (N,). A site with NaN is a grey cross.
        coordinates: The sites' positions, (N, 2).
        label: For the colour bar. The default is the name of `values`.
        signed: Use colours that diverge from 0.
    """
    table = as_vector(values, "values", allow_nan=True)
    places = as_matrix(coordinates, "coordinates")
    check_rows(values=table, coordinates=places)
    if places.values.shape[1] != 2:
        raise ValueError(f"coordinates must have 2 columns for a map, but it has {places.values.shape[1]}.")
    seen = ~np.isnan(table.values)
    ax = get_axes(ax)
    spans = _spans(places.values)
    reach = np.abs(table.values[seen]).max(initial=0) or 1
    style: dict[str, Any] = {"cmap": "coolwarm", "vmin": -reach, "vmax": reach} if signed else {}
    style |= {"s": _dot_area(ax, spans, len(seen)), "rasterized": len(seen) > _MOST_VECTOR_POINTS}
    dots = ax.scatter(*places.values[seen].T, c=table.values[seen], linewidths=0, **style)
    ax.plot(*places.values[~seen].T, "x", color=GREY, markersize=4)
    label = (table.columns or [""])[0] if label is None else label
    add_colour_bar(ax, dots, spans[1] / spans[0], label=plain(label))
    x_name, y_name = map(plain, places.columns or ("x", "y"))
    ax.set(xlabel=x_name, ylabel=y_name)
    ax.set_aspect("equal")
    ax.ticklabel_format(style="plain", useOffset=False)
    if np.abs(places.values).max() >= _LONG_TICKS:
        ax.locator_params(axis="x", nbins=4 if spans[0] >= spans[1] / 2 else 1)
    middle = (places.values.min(axis=0) + places.values.max(axis=0)) / 2
    ax.update_datalim([middle - spans / 2, middle + spans / 2])
    ax.margins(*(0.04 * spans.max() / spans))
    return ax


def _subject(
    fit: assam.Fit | assam.StackedFit, archetype: int | None, species: Item | None
) -> tuple[str, int, str]:
    """Whether a map is by archetype or by species, its column among those, and its title."""
    check_kind("fit", fit, assam.Fit, *([] if species is None else [assam.StackedFit]))
    if (archetype is None) == (species is None):
        example = quoted(fit.species_names[0]) if fit.species_names else 0
        raise ValueError(f"Say what to map with one of archetype= and species=, as in species={example}.")
    if species is None:
        assert isinstance(fit, assam.Fit)
        column = position("archetype", archetype, None, fit.n_archetypes)
        return "archetype", column, f"archetype {column}"
    column = position("species", species, fit.species_names, fit.design.n_species)
    return "species", column, names_or_numbers(fit.species_names, fit.design.n_species, "species ")[column]


def field_map(
    fit: assam.Fit | assam.StackedFit,
    X: TableLike,
    coordinates: TableLike,
    term: str = "field",
    *,
    archetype: int | None = None,
    species: Item | None = None,
    time: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of one term by itself, on the link scale: a species' field, or a smooth such as `s(x, y)`.

    A field is drawn less its mean over these sites, since the data can hardly tell its level from the intercept.

    Args:
        fit: From `assam.fit` or `assam.select`; with `species`, from `assam.stacked` too.
        X: The sites' covariates.
        coordinates: Their positions, (N, 2).
        term: As in `predict_term`.
        archetype: The archetype whose smooth to map.
        species: Or the species.
        time: For a field that changes, the time at which to map it. By default only its lasting part is drawn.
    """
    by, column, title = _subject(fit, archetype, species)
    values = fit.predict_term(term, X, by=by, coordinates=coordinates if term == "field" else None, time=time)
    drawn = values[:, column]
    label = term
    if term == "field":
        drawn = drawn - drawn.mean()
        label = "field, less its mean"
    ax = site_map(drawn, coordinates, label=label, signed=True, ax=ax)
    ax.set_title(plain(title))
    return ax


@forwards(SITE_ARGUMENTS)
def prediction_map(
    fit: assam.Fit | assam.StackedFit,
    X: TableLike,
    coordinates: TableLike,
    *,
    archetype: int | None = None,
    species: Item | None = None,
    scale: str = "response",
    ax: Axes | None = None,
    **sites: Any,
) -> Axes:
    """A map of the predictions for one archetype or one species. A species' spatial field is included.

    Args:
        fit: From `assam.fit` or `assam.select`; with `species`, from `assam.stacked` too.
        X: The sites' covariates.
        coordinates: Their positions, (N, 2).
        archetype: The archetype whose typical member to map.
        species: Or the species to map.
        scale: `"response"` or `"link"`.
        **sites: `offset`, `trials`, `species_effects` and `time`, as for `predict`.
    """
    by, column, title = _subject(fit, archetype, species)
    check_rows(X=fit.design.read_sites(X).table, coordinates=as_matrix(coordinates, "coordinates"))
    label = scale_name(fit, scale, sites)
    values = fit.predict(
        X,
        by=by,
        scale=scale,
        coordinates=None if fit.design.basis is None or species is None else coordinates,
        **sites,
    )
    ax = site_map(values[:, column], coordinates, label=label, ax=ax)
    ax.set_title(plain(title))
    return ax


@forwards(SITE_ARGUMENTS)
def residuals(
    fit: assam.Fit | assam.StackedFit,
    X: TableLike,
    Y: TableLike,
    *,
    against: str = "normal",
    species: Item | Iterable[Item] | None = None,
    key: KeyLike = 0,
    missing: str = "raise",
    ax: Axes | None = None,
    **sites: Any,
) -> Axes:
    """Randomised quantile residuals, which are standard normal if the model is right.

    The envelope holds 95% of such residuals, point by point. Up to five species are named: those with a residual
    beyond what a right model gives to any cell 95% of the time.

    Args:
        fit: From `assam.fit`, `assam.select` or `assam.stacked`.
        X: The sites' covariates.
        Y: Their responses.
        against: `"normal"` quantiles, or the `"fitted"` linear predictor.
        species: One species or several. By default all are pooled.
        key: For the jitter of discrete responses.
        missing: `"skip"` allows NaN in `Y`.
        **sites: `offset`, `trials`, `species_effects`, `coordinates` and `time`, as for `predict`.
    """
    check_kind("fit", fit, assam.Fit, assam.StackedFit)
    check_choice("against", against, ("normal", "fitted"))
    count = fit.design.n_species
    shown = slice(None) if species is None else positions("species", species, fit.species_names, count)
    values = fit.residuals(X, Y, key=key, missing=missing, **sites)[:, shown]
    seen = ~np.isnan(values)
    names = np.array(names_or_numbers(fit.species_names, count, "species "))[shown][np.nonzero(seen)[1]]
    values = values[seen]
    tails = np.array([[1 - _ENVELOPE], [1 + _ENVELOPE]]) / 2
    n = len(values)
    ax = get_axes(ax)
    band: dict[str, Any] = {"color": GREY, "alpha": 0.35, "linewidth": 0, "zorder": 0}
    if against == "normal":
        x = ndtri((np.arange(n) + 0.5) / n)
        order = np.argsort(values)
        values = values[order]
        names = names[order]
        # The ranks that are nearest to even steps along the axis draw as smooth a band as all would.
        ranks = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], CURVE_POINTS)).clip(0, n - 1))
        ax.fill_between(x[ranks], *ndtri(betaincinv(ranks + 1, n - ranks, tails)), **band)
    else:
        without_trials: dict[str, Any] = sites | {"trials": None}
        x = fit.predict(X, scale="link", **without_trials)[:, shown][seen]
        ax.axhspan(*ndtri(tails[:, 0]), **band)
        ax.locator_params(axis="x", nbins=6)
    ax.plot(x, values, ".", markersize=3, alpha=0.5, rasterized=n > _MOST_VECTOR_POINTS)
    ax.axhline(0, color=GREY, linewidth=0.8)
    if against == "normal":
        ax.plot(x, x, color=GREY, linewidth=0.8)
    ax.set(xlabel="normal quantile" if against == "normal" else scale_name(fit, "link", sites))
    ax.set(ylabel="quantile residual")
    _name_outliers(ax, x, values, names)
    return ax


def _name_outliers(ax: Axes, x: np.ndarray, values: np.ndarray, names: np.ndarray) -> None:
    """Label the farthest residual of each outlying species, in a column beside the axes."""
    beyond = np.flatnonzero(np.abs(values) > -ndtri((1 - _ENVELOPE) / 2 / len(values)))
    _, species, counts = np.unique(names[beyond], return_inverse=True, return_counts=True)
    beyond = beyond[np.lexsort((-counts[species], -np.abs(values[beyond]).round(1)))]  # residuals are capped
    farthest = beyond[np.sort(np.unique(names[beyond], return_index=True)[1])][:_MOST_OUTLIERS]
    line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.6, "relpos": (0, 0.5)}
    for sign, edge in ((1, 0.97), (-1, 0.03)):
        for row, cell in enumerate(farthest[sign * values[farthest] > 0]):
            place = 1.03, edge - sign * 0.06 * row
            style: dict[str, Any] = {"fontsize": "small", "va": "center", "arrowprops": line}
            ax.annotate(
                plain(names[cell]), (x[cell], values[cell]), place, textcoords="axes fraction", **style
            )
