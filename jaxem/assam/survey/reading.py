"""From the user's tables to a checked survey on the working scale."""

import copy
import dataclasses
import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxem.assam.survey import own_family, slips
from jaxem.assam.survey.arguments import (
    Y_READING,
    check_responses,
    read_by_species,
    read_time,
    read_trials,
    refuse_names,
)
from jaxem.assam.survey.basis import Basis, build_basis
from jaxem.assam.survey.confounding import warn_of_confounding
from jaxem.assam.survey.covariates import check_covariates
from jaxem.assam.survey.design import Scaling, SurveyDesign, fingerprint
from jaxem.assam.survey.groups import Groups, read_groups, split_formula
from jaxem.assam.survey.joining import join_terms, own_curves
from jaxem.assam.survey.timeline import build_timeline
from jaxem.assam.survey.traits import Traits, read_traits
from jaxem.assam.terms.columns import MOST_COLUMNS, Terms
from jaxem.assam.terms.structure import count_curves
from jaxem.base.messages import listed
from jaxem.base.options import check_count
from jaxem.base.types import ColumnLike, Numbers, TableLike
from jaxem.frontend.aligning import as_weights, check_rows, select_columns
from jaxem.frontend.convert import as_frame, column_names
from jaxem.frontend.formula import Formula, build_design
from jaxem.frontend.tables import Table, as_matrix, working_dtype
from jaxem.glm import Family, Ordinal, get_family
from jaxem.glm.consistency import warn_of_inconsistency
from jaxem.glm.ordinal import with_classes
from jaxem.glm.registry import is_built_in
from jaxem.glm.sites import Sites, standardise

# Fields lie along a transect, on a map, or in a volume.
MOST_AXES = 3


class Tables(NamedTuple):
    """A survey's arguments, each checked by itself."""

    family: Family
    shared: Table
    effects: Table | None
    formulas: tuple[Formula | None, Formula | None]  # of those two
    responses: Table
    surveyed: np.ndarray | None
    offset: np.ndarray | None
    trials: np.ndarray | None
    has_one_trials: bool
    places: Table | None
    n_basis: int | None
    weights: np.ndarray | None
    groups: tuple[Groups, np.ndarray] | None  # with each site's levels
    time: np.ndarray | None
    traits: Traits | None


class Survey(NamedTuple):
    """A checked survey."""

    family: Family
    sites: Sites
    design: SurveyDesign
    terms: Terms | None
    idle: np.ndarray  # the columns of X and then of the species effects that a fold's fit leaves out


def read_survey(X: TableLike, Y: TableLike, **arguments: Any) -> Survey:
    """Check and convert the site-level arguments of a fit. `assam.stacked` describes them."""
    return build_survey(read_tables(X, Y, **arguments))


def split_arguments(arguments: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A fit's arguments that describe the survey, and its others."""
    rest = dict(arguments)
    names = [name for name in inspect.signature(read_tables).parameters if name in rest]
    return {name: rest.pop(name) for name in names}, rest


def read_tables(
    X: TableLike,
    Y: TableLike,
    *,
    family: str | Family = "bernoulli",
    formula: str | None = None,
    offset: Numbers | None = None,
    trials: Numbers | None = None,
    species_effects: TableLike | str | None = None,
    coordinates: TableLike | None = None,
    n_basis: int | None = None,
    time: Numbers | None = None,
    traits: TableLike | None = None,
    missing: str = "raise",
    sample_weight: ColumnLike | None = None,
) -> Tables:
    """The part of `read_survey` that is the same for every fold."""
    distribution = get_family(family)
    refuse_names(coordinates=coordinates, sample_weight=sample_weight)
    effects, effect_formula = _read_effects(X, species_effects)
    formula, terms = split_formula(formula)
    shared, shared_formula = _read_shared(X, formula, effect_formula)
    responses = as_matrix(Y, "Y", **Y_READING)
    places = None if coordinates is None else as_matrix(coordinates, "coordinates")
    check_rows(X=shared, Y=responses, species_effects=effects, coordinates=places)
    sites = shared if shared.rows is not None else responses
    species = responses.columns, responses.values.shape[1]
    offsets = read_by_species(offset, "offset", sites, *species)
    counts = read_trials(trials, distribution, sites, *species)
    if distribution.has_trials and counts is None:
        raise ValueError(
            f"family {distribution.name!r} needs trials=: a number, one a site, or one a site and species. "
            'For presence and absence use family="bernoulli".'
        )
    slips.warn_of_summaries(responses)  # first, since it explains a total that the family refuses
    surveyed = check_responses(responses, distribution, counts, missing)
    distribution = with_classes(distribution, responses.values)
    slips.warn_of_raw_offset(offsets, distribution)
    if not is_built_in(distribution):
        warn_of_inconsistency(distribution)
    n_lines = shared.shape[1] - count_curves(own_curves(shared_formula, bool))
    n_shifted = 1 + n_lines + (0 if effects is None else effects.shape[1])
    return Tables(
        distribution,
        shared,
        effects,
        (shared_formula, effect_formula),
        responses,
        surveyed,
        offsets,
        counts,
        np.ndim(trials) == 0,  # type: ignore[arg-type]
        places,
        n_basis,
        None if sample_weight is None else as_weights(sample_weight, sites),
        read_groups(X, terms, MOST_COLUMNS) if terms else None,
        read_time(time, sites),
        None if traits is None else read_traits(traits, responses, n_shifted),
    )


def build_survey(tables: Tables, *, lenient: bool = False) -> Survey:
    """Weigh and scale the tables. If `lenient`, columns whose slopes the sites cannot estimate are left out."""
    family, shared, effects, formulas, responses, surveyed, offset, trials = tables[:8]
    site_weights = np.ones(len(shared)) if tables.weights is None else tables.weights
    weights = None if tables.weights is None else site_weights[:, None]
    if surveyed is not None:
        weights = surveyed * site_weights[:, None]
        site_weights = site_weights * surveyed.any(axis=1)
        if not site_weights.any():
            raise ValueError("Y is missing at every site that has any weight, which leaves nothing to fit.")
    dtype = working_dtype(shared, responses)
    d = shared.values.shape[1]
    n_curves = count_curves(own_curves(formulas[0], dtype))
    idle = check_covariates(shared, effects, site_weights, dtype, lenient=lenient, n_curves=n_curves)
    _check_range(responses, dtype)
    basis = _read_basis(tables.places, tables.n_basis, site_weights)
    timeline = None if tables.time is None else build_timeline(tables.time[site_weights > 0], basis)

    own = None if effects is None else effects.values
    given = {"offset": offset, "trials": trials}
    sites, scaling = standardise(
        shared.values,
        responses.values,
        family,
        **given,
        effects=own,
        weights=weights,
        dtype=dtype,
        n_unscaled=n_curves,
    )
    sites = sites._replace(X=sites.X * ~idle[:d], effects=sites.effects * ~np.r_[False, idle[d:]])
    groups, codes = tables.groups or (None, None)
    if groups is not None and codes is not None:
        fitted = np.bincount(codes[site_weights > 0].ravel(), minlength=len(groups.fitted)) > 0
        groups = dataclasses.replace(groups, fitted=fitted)
        codes = np.where(fitted[codes], codes, -1)
        given["grouping"] = codes
        warn_of_confounding(family, sites.without_last(n_curves), groups, codes, responses.columns)
    if basis is not None and tables.places is not None:
        given["coordinates"] = basis.at(tables.places.values.astype(np.float64))
    if timeline is not None and tables.time is not None:
        given["time"] = tables.time[:, None] - timeline.times[0]
    design = SurveyDesign(
        family=family.name,
        n_sites=len(shared),
        feature_names=shared.columns,
        effect_names=None if effects is None else effects.columns,
        species_names=responses.columns,
        formula=formulas[0],
        effect_formula=formulas[1],
        scaling=Scaling(**scaling),
        has_offset=offset is not None,
        trials=float(trials[0, 0]) if trials is not None and tables.has_one_trials else None,
        basis=basis,
        dtype=dtype.name,
        groups=groups,
        timeline=timeline,
        traits=tables.traits,
        _classes=_describe_classes(family),
        _own_family=None if is_built_in(family) else own_family.describe(family),
        _largest=np.asarray(sites.Y.max(axis=1)) if family.link == "log" else None,
        _fingerprints={
            name: fingerprint(values)
            for name, values in {
                "X": sites.X,
                "Y": sites.Y,
                "species_effects": sites.effects,
                **given,
            }.items()
        },
    )
    if not is_built_in(family):
        vars(design)["distribution"] = copy.deepcopy(family)  # its fields need not all be plain values
    return Survey(
        family, sites, design, design.field_model(given.get("coordinates"), codes, tables.time), idle
    )


def with_family(survey: Survey, family: Family) -> Survey:
    """The survey with an ordinal family whose cutpoints are now known."""
    return survey._replace(
        family=family, design=dataclasses.replace(survey.design, _classes=_describe_classes(family))
    )


def read_columns(
    X: Any,
    formula: str | None,
    coordinates: TableLike | None,
    n_basis: int | None,
    time: Numbers | None,
) -> tuple[Any, np.ndarray | None, Terms | None]:
    """For a pure fit, whose Y may be traced: the covariates, a design's `curves`, and the species' own terms."""
    refuse_names(coordinates=coordinates)
    formula, factors = split_formula(formula)
    shared, built = (
        (Table(np.zeros((np.shape(X)[0], 0))), None) if formula is None else _read_shared(X, formula, None)
    )  # type: ignore[arg-type]
    places = None if coordinates is None else as_matrix(coordinates, "coordinates")
    check_rows(X=shared, coordinates=places)
    basis = _read_basis(places, n_basis, np.ones(len(shared)))
    spatial = None if basis is None or places is None else basis.at(places.values.astype(np.float64))
    times = read_time(time, shared)
    timeline = None if times is None else build_timeline(times, basis)
    intercepts = read_groups(X, factors, MOST_COLUMNS) if factors else (None, None)
    terms = join_terms((basis, spatial), (timeline, times), intercepts, np.float64)
    return X if formula is None else shared.values, own_curves(built, np.float64), terms


def _describe_classes(family: Family) -> Any:
    if not isinstance(family, Ordinal):
        return None
    return family.n_classes, None if family.log_gaps is None else np.asarray(family.log_gaps)


def _read_effects(X: TableLike, value: Any) -> tuple[Table | None, Formula | None]:
    """Species effects given as a formula on X, as names of its columns, or as a table of their own."""
    if isinstance(value, str) and "~" in value:
        if split_formula(value)[1]:
            raise ValueError(
                "Write random intercepts in formula, not in species_effects: every species has its own."
            )
        table, formula = build_design(value, X)
        return (table, formula) if table.values.size else (None, None)
    names = [value] if isinstance(value, str) else value
    if names is None or (isinstance(names, Sequence) and not names):
        return None, None
    if isinstance(names, Sequence) and all(isinstance(name, str) for name in names):
        frame = as_frame(X, "X")
        if frame is None:
            raise TypeError(
                f"species_effects names the columns {listed(names)}, so X must be a data frame. "
                "With a bare X, pass the columns' values as species_effects."
            )
        select_columns(frame, "X", names)
        return build_design("~ " + " + ".join(f"`{name}`" for name in names), X)
    return as_matrix(value, "species_effects"), None


def _read_shared(
    X: TableLike, formula: str | None, effect_formula: Formula | None
) -> tuple[Table, Formula | None]:
    if formula is not None:
        return build_design(formula, X, allow_smooths=True)
    if effect_formula is not None:
        frame = as_frame(X, "X")
        rest = [name for name in column_names(frame) or () if name not in effect_formula.variables]
        if not rest:
            raise ValueError("species_effects takes every column of X; at least one must be left to share.")
        X = select_columns(frame, "X", rest)
    return as_matrix(X, "X"), None


def _read_basis(places: Table | None, n_basis: int | None, weights: np.ndarray) -> Basis | None:
    if places is None:
        if n_basis is not None:
            raise ValueError("n_basis is the size of a spatial field, so pass coordinates= too.")
        return None
    if (axes := places.values.shape[1]) > MOST_AXES:
        raise ValueError(
            f"coordinates has {axes} columns; it must have at most {MOST_AXES}, such as x and y."
        )
    n_basis = None if n_basis is None else check_count("n_basis", n_basis, minimum=2)
    if (n_basis or 0) > MOST_COLUMNS:
        raise ValueError(
            f"n_basis is {n_basis:,}, but a field may have at most {MOST_COLUMNS:,} basis functions."
        )
    return build_basis(places.values[weights > 0].astype(np.float64), n_basis, places.columns)


def _check_range(responses: Table, dtype: np.dtype) -> None:
    """Refuse responses whose squares, or the reciprocals of those, the working precision cannot sum."""
    limit = float(np.finfo(dtype).max) ** 0.35
    size = np.fmax(np.fmax.reduce(responses.values, axis=0), -np.fmin.reduce(responses.values, axis=0))
    if (bad := np.flatnonzero((size > limit) | ((size > 0) & (size < 1 / limit)))).size:
        name = (responses.columns or range(len(size)))[bad[0]]
        raise ValueError(
            f"Y reaches {size[bad[0]]:.3g} for species {listed([name])}, which is "
            f"too far from 1 to fit in {dtype.name}. Change its units."
        )
