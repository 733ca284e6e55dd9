"""Checks of the arguments that concern the archetypes: their number, start, bounds and penalty."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxem.assam.quadratic.penalties import PENALTIES
from jaxem.assam.quadratic.starts import STARTS, check_enough_species
from jaxem.assam.result import Fit
from jaxem.assam.search.lanes import CRITERIA
from jaxem.assam.search.optima import Given
from jaxem.assam.survey.design import SurveyDesign
from jaxem.assam.terms.structure import check_traits_allowed
from jaxem.base.messages import listed
from jaxem.base.numerics import as_key
from jaxem.base.options import check_choice, check_count, check_flag, check_nonnegative, check_runs
from jaxem.base.types import KeyLike, Numbers, TableLike
from jaxem.em.runtime.options import RunOptions
from jaxem.frontend.aligning import match_columns
from jaxem.frontend.convert import is_pandas

# `(lower, upper)`, or such a pair for each of some covariates' names.
BoundsLike: TypeAlias = Sequence[Numbers | None] | Mapping[str, Sequence[float | None]]

N_STARTS = 32  # on the reef data at K = 14 about one K-medoids start in four reaches the best optimum known
REVIVAL = 1e-6  # the weight given to an earlier fit's empty archetype, since EM never leaves 0
MOST_ARCHETYPES = 20  # `select` stops here by default: more are hard to interpret
MOST_TRIED = 10_000  # numbers of archetypes, or strengths: over a hundred times as many as a whole path has


class Choices(NamedTuple):
    """The checked arguments of `fit` or `select`, besides those that describe the survey."""

    counts: list[int]
    selecting: bool
    init: str | TableLike | Fit  # for `read_init`, since each fold has a scale of its own
    n_starts: int
    key: PRNGKeyArray
    bounds: tuple[np.ndarray, np.ndarray] | None
    penalty: str | None
    strengths: np.ndarray | None
    criterion: str
    exact: bool
    hierarchical: bool
    options: RunOptions


def read_choices(
    design: SurveyDesign,
    *,
    n_archetypes: Any,
    selecting: bool,
    init: str | TableLike | Fit,
    n_starts: int | None,
    key: KeyLike,
    bounds: BoundsLike | None,
    penalty: str | None,
    strength: float | Iterable[float] | None,
    criterion: str,
    exact: bool,
    hierarchical: bool,
    **run: Any,
) -> Choices:
    """Check each argument, and that none would go unused."""
    counts = read_counts(n_archetypes, design.n_species) if selecting else [read_count(n_archetypes)]
    check_enough_species(max(counts), design.n_species)
    if selecting or init is None or isinstance(init, str):
        init = check_choice("init", "kmedoids" if init is None else init, STARTS)
    if n_starts is None:
        n_starts = N_STARTS if isinstance(init, str) else 1
    strengths = read_strengths(penalty, strength)
    has_path = penalty is not None and (strengths is None or len(strengths) > 1)
    if check_choice("criterion", criterion, CRITERIA) != CRITERIA[0] and not (selecting or has_path):
        raise ValueError(
            "criterion has nothing to choose here. Leave it out, give a penalty with several strengths or none, "
            "or use assam.select."
        )
    if not design.scaling.x_scale.size and not (penalty is None and bounds is None and isinstance(init, str)):
        raise ValueError(
            "The formula has no covariates, so there are no coefficients for penalty, bounds or init."
        )
    if check_flag("hierarchical", hierarchical) and check_flag("exact", exact):
        raise ValueError(
            "exact=True cannot be used with hierarchical=True: each species' slopes are integrated out, so there is "
            "no exact likelihood, and the fit is already taken on the species' true ones. Leave one of them out."
        )
    if check_flag("exact", exact) and design.basis is not None:
        raise ValueError(
            "exact=True cannot be used with coordinates: a spatial field has no exact likelihood. "
            "Leave one of them out."
        )
    if exact and design.groups is not None:
        raise ValueError(
            "exact=True cannot be used with random intercepts such as (1 | site), which have no exact likelihood. "
            "Leave one of them out."
        )
    if exact and (design.timeline is not None or design.curves is not None):
        raise ValueError(
            f"exact=True cannot be used with {'time' if design.curves is None else 'smooths such as s(x)'}: their "
            "coefficients are integrated out, so there is no exact likelihood. Leave one of them out."
        )
    if penalty is not None and design.curves is not None:
        raise ValueError(
            "penalty cannot be used with smooths such as s(x): each has a penalty of its own, and a coefficient of 0 "
            "would not remove its covariate. Leave one of them out."
        )
    if design.traits is not None:
        check_traits_allowed(hierarchical)
    starts = init, check_runs("n_starts", n_starts), as_key(key)
    limits = read_bounds(bounds, design), penalty, strengths, criterion
    return Choices(
        counts,
        selecting,
        *starts,
        *limits,
        bool(exact),
        bool(hierarchical),
        RunOptions(accelerate=True, **run),
    )


def read_counts(n_archetypes: Any, n_species: int) -> list[int]:
    """The numbers of archetypes to try, in rising order."""
    if n_archetypes is None:
        return list(range(1, min(MOST_ARCHETYPES, n_species) + 1))
    if not _is_several(n_archetypes):
        raise TypeError(
            f"n_archetypes must list the numbers to try, such as range(2, 11); got {n_archetypes!r}. "
            "For one number, use assam.fit."
        )
    given = itertools.islice(n_archetypes, MOST_TRIED + 1)
    if len(counts := [check_count("each of n_archetypes", count) for count in given]) > MOST_TRIED:
        raise ValueError(
            f"n_archetypes lists over {MOST_TRIED:,} numbers, and Y has {n_species:,} species. List fewer."
        )
    if not counts:
        raise ValueError("n_archetypes is empty. List the numbers to try, such as range(2, 11).")
    return sorted(set(counts))


def read_count(n_archetypes: Any) -> int:
    """The one number of archetypes of a fit."""
    if _is_several(n_archetypes):
        raise TypeError("n_archetypes must be one integer. To choose among several, use assam.select.")
    return check_count("n_archetypes", n_archetypes)


def read_strengths(penalty: str | None, strength: float | Iterable[float] | None) -> np.ndarray | None:
    """The penalty's strengths in rising order, or None to leave them to the path."""
    check_choice("penalty", penalty, (None, *PENALTIES))
    if strength is None:
        return None
    if penalty is None:
        raise ValueError(f"strength is given but penalty is None. Set penalty to one of {listed(PENALTIES)}.")
    given = itertools.islice(strength, MOST_TRIED + 1) if _is_several(strength) else [strength]
    if len(values := [check_nonnegative("strength", value) for value in given]) > MOST_TRIED:
        raise ValueError(
            f"strength lists over {MOST_TRIED:,} values. List fewer, or leave it out for a path of 60."
        )
    if not values:
        raise ValueError("strength is empty. Give one or more values, or None for a whole path.")
    return np.unique(values)


def read_bounds(bounds: BoundsLike | None, design: SurveyDesign) -> tuple[np.ndarray, np.ndarray] | None:
    """The lower and upper limit of each covariate's coefficients, in the user's units."""
    if bounds is None:
        return None
    d = len(design.scaling.x_scale)
    names = design.feature_names or ()
    lower = np.full(d, -np.inf)
    upper = np.full(d, np.inf)
    if isinstance(bounds, Mapping):
        for name, pair in bounds.items():
            if name not in names:
                known = f"the covariates are {listed(names)}" if names else "X has no column names"
                raise ValueError(f"bounds names {name!r}, but {known}.")
            at = slice(names.index(name), names.index(name) + 1)
            _read_pair(pair, f"bounds[{name!r}]", lower[at], upper[at])
    else:
        _read_pair(_by_name(bounds, design.feature_names), "bounds", lower, upper)
    wrong = np.flatnonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))
    if wrong.size:
        i = wrong[0]
        raise ValueError(
            f"bounds leave no value for covariate {repr(names[i]) if names else i}: the lower limit is "
            f"{lower[i]} and the upper {upper[i]}. Use None for no limit."
        )
    if np.isfinite([lower, upper])[:, design.n_lines :].any():
        raise ValueError(
            "bounds would limit the coefficients of a smooth, which say nothing of its slope. Name the other "
            "covariates that it is for, as in bounds={'depth': (0, None)}."
        )
    return lower, upper


def read_init(init: str | TableLike | Fit, n_archetypes: int, design: SurveyDesign) -> str | Given:
    """The name of a kind of start, or the user's own start on the working scale."""
    if isinstance(init, str):
        return init
    earlier = init if isinstance(init, Fit) else None
    scale = design.scaling.x_scale
    coef = init if earlier is None else earlier.coef
    if earlier is not None and earlier.feature_names is not None:
        coef = dict(zip(earlier.feature_names, earlier.coef.T, strict=True))
    coef = match_columns(coef, "init", design.feature_names, len(scale)).values
    if len(coef) != n_archetypes:
        raise ValueError(f"init has {len(coef)} archetypes (rows) but n_archetypes is {n_archetypes}.")
    if earlier is None:
        return Given(coef * scale, np.full(n_archetypes, 1 / n_archetypes))
    mixing = np.maximum(earlier.mixing, REVIVAL)
    same_species = earlier.n_obs == design.n_species and earlier.species_names == design.species_names
    return Given(coef * scale, mixing / mixing.sum(), earlier.posterior.T if same_species else None)


def _is_several(value: object) -> TypeGuard[Iterable[Any]]:
    return isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0


def _by_name(pair: Any, names: tuple[str, ...] | None) -> Any:
    """A pair of limits, with any that are labelled by covariate put in the covariates' order."""

    def order(limits: Any) -> Any:
        if (
            names is None
            or not is_pandas(limits)
            or not any(isinstance(label, str) for label in limits.index)
        ):
            return limits
        if sorted(map(str, limits.index)) != sorted(names):
            raise ValueError(
                f"bounds has limits for {listed(limits.index)}, but the covariates are {listed(names)}."
            )
        return limits.rename(str)[list(names)]

    return [order(limits) for limits in pair] if isinstance(pair, tuple | list) else pair


def _read_pair(pair: Any, name: str, lower: np.ndarray, upper: np.ndarray) -> None:
    """Write a pair of limits into `lower` and `upper`, which keep their infinities where it says None."""
    try:
        for limits, given in zip((lower, upper), pair, strict=True):
            values = np.broadcast_to(np.asarray(given, object), limits.shape)
            limits[:] = [old if new is None else float(new) for old, new in zip(limits, values, strict=True)]
    except (TypeError, ValueError):
        each = f", or {len(lower)} of those, one for each covariate" if len(lower) > 1 else ""
        raise ValueError(
            f"{name} must be (lower, upper), each a number or None{each}; got {pair!r}."
        ) from None
