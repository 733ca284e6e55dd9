"""A whole asSAM fit, and its bootstrap, as pure functions for use inside `jit`, `vmap` and studies."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxem.assam.fitting import MAX_ITER, TOL
from jaxem.assam.quadratic.starts import check_enough_species
from jaxem.assam.search.arguments import N_STARTS
from jaxem.assam.solutions import HierarchicalSolution, Solution
from jaxem.assam.solving import Draws, Request, solve_hierarchical, solve_plain
from jaxem.assam.survey.reading import read_columns
from jaxem.assam.terms.structure import Structure, check_traits_allowed, count_curves
from jaxem.base import scaling
from jaxem.base.keywords import forwards
from jaxem.base.numerics import as_key, is_traced
from jaxem.base.options import check_choice, check_count, check_flag, check_runs
from jaxem.base.types import KeyLike, Numbers, TableLike
from jaxem.em.resampling import Replicates
from jaxem.em.runtime.options import RunOptions
from jaxem.glm import Family, get_family
from jaxem.glm.ordinal import with_classes
from jaxem.glm.sites import standardise


def solve(
    X: Float[ArrayLike, "N d"],
    Y: Float[ArrayLike, "N J"],
    n_archetypes: int,
    *,
    family: str | Family = "bernoulli",
    formula: str | None = None,
    offset: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    species_effects: ArrayLike | None = None,
    coordinates: TableLike | None = None,
    n_basis: int | None = None,
    time: Numbers | None = None,
    traits: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    hierarchical: bool = False,
    n_starts: int = N_STARTS,
    key: KeyLike = 0,
    tol: ArrayLike = TOL,
    max_iter: int = MAX_ITER,
    memory_budget: float | str | None = None,
) -> Solution | HierarchicalSolution:
    """Fit the archetypes from many starts, with no host call and no warning. Check `status` instead.

    The model is that of `fit`: species j belongs to archetype k with probability mixing_k, and then

        g(mean of Y_ij) = intercept_j + X_i coef_k

    The arguments mean what they do in `fit`, and are arrays as in `prepare`. Only their shapes are checked. The
    status is `non_finite` if they hold a NaN, other than in Y at a site of weight 0, and `max_iter` if a species' own
    fit did not converge. With `hierarchical=True` it is `degenerate` for a constant species that `fit` would refuse.

    Bases are built before the fit, so `coordinates`, `time`, and the data frame `X` of a `formula`, cannot be traced.
    `traits` is a matrix with a row for each column of Y.

    `jax.grad` and `jax.jvp` give the derivatives of the optimum in the data. They are NaN if a species' own fit, or a
    hierarchical solution, has not converged. They hold the variances of the archetypes' curves and of traits' effects
    fixed. A fit with smooths, fields or an autoregression has them only with `hierarchical=True`.

    Examples:
        >>> from jaxem import assam, study
        >>> data = study.community(0, n_sites=50, n_species=12, n_archetypes=3, n_covariates=2)
        >>> print(assam.solve(data.X, data.Y, 3).coef.shape)
        (3, 2)

    References:
        Hui, Menendez, Foster and Woolley. Approximate and scalable finite mixture models for clustering
        species environmental responses in ecology. Manuscript.
    """
    return _analyse(**locals(), draws=None)[0]


@forwards(solve)
def solve_bootstrap(
    X: Float[ArrayLike, "N d"],
    Y: Float[ArrayLike, "N J"],
    n_archetypes: int,
    *,
    key: KeyLike,
    n_boot: int = 200,
    method: str = "fast",
    groups: Int[ArrayLike, " N"] | None = None,
    **options: Any,
) -> tuple[Solution | HierarchicalSolution, Replicates]:
    """`solve`, and a bootstrap of its solution, with no host call. Check `status` and `n_failed`.

    Replicates' archetypes are matched to the solution's. One that leaves an archetype empty which the solution
    uses has no estimate for it, and counts as failed. So does one whose sites leave a covariate constant or collinear.
    Nothing warns of correlated species, or of archetypes that lose their identity.

    Args:
        X: The covariates.
        Y: The responses.
        n_archetypes: K.
        key: An int or a JAX key. In a study, split it from the replicate's key.
        n_boot: How many replicates.
        method: `"fast"` or `"sites"`, as in `bootstrap`.
        groups: For `"sites"`, an integer label for each site. Whole groups are then drawn.
        **options: Those of `solve`.

    Returns:
        The solution, and replicates whose `params` is a dict of `coef`, `mixing` and `posterior`, as in
        `boot.interval("coef")`. With `hierarchical=True` it has `spread` too.
    """
    options = {**(solve.__kwdefaults__ or {}), **options, "key": key}
    is_by_sites = check_choice("method", method, ("fast", "sites")) == "sites"
    if groups is not None:
        if not is_by_sites:
            raise ValueError('method="fast" has no use for groups. Leave it out, or pass method="sites".')
        groups = _read_groups(groups, np.shape(X)[:1])
    return _analyse(
        X, Y, n_archetypes, **options, draws=Draws(check_runs("n_boot", n_boot), is_by_sites, groups)
    )


def _read_groups(groups: ArrayLike, shape: tuple[int, ...]) -> Int[Array, " N"]:
    labels = groups if isinstance(groups, jax.Array) else np.asarray(groups)
    if labels.shape != shape or labels.dtype.kind not in "iu":
        raise ValueError(
            f"groups must hold an integer for each row of X, with the shape {shape}, but holds {labels.dtype} with "
            f"the shape {labels.shape}. Number other labels with pandas.factorize."
        )
    if isinstance(labels, np.ndarray):  # large labels would not survive 32 bits
        labels = np.unique(labels, return_inverse=True)[1].astype(np.int32)
    return jnp.asarray(labels)


def _analyse(
    X: Any,
    Y: ArrayLike,
    n_archetypes: int,
    *,
    family: str | Family,
    formula: str | None,
    offset: ArrayLike | None,
    trials: ArrayLike | None,
    species_effects: ArrayLike | None,
    coordinates: TableLike | None,
    n_basis: int | None,
    time: Numbers | None,
    traits: ArrayLike | None,
    sample_weight: ArrayLike | None,
    hierarchical: bool,
    n_starts: int,
    key: KeyLike,
    tol: ArrayLike,
    max_iter: int,
    memory_budget: float | str | None,
    draws: Draws | None,
) -> tuple[Any, Any]:
    family = with_classes(get_family(family), Y)
    RunOptions(tol, max_iter)  # refuses bad ones while they are still numbers
    request = Request(
        check_count("n_archetypes", n_archetypes),
        check_runs("n_starts", n_starts),
        draws,
        as_key(key),
        jnp.asarray(tol, float),
        max_iter,
        memory_budget,
    )
    for name, value in {
        "X": None if formula is None else X,
        "coordinates": coordinates,
        "time": time,
    }.items():
        if is_traced(value):
            raise TypeError(
                f"{name} is traced, but a basis is built from its values. Make it outside jit or vmap."
            )
    X, curves, terms = read_columns(X, formula, coordinates, n_basis, time)
    if draws is not None and draws.is_by_sites and terms is not None and terms.groups is not None:
        raise ValueError(
            'method="sites" must repeat the levels of random intercepts. Use assam.bootstrap for that.'
        )
    given: dict[str, Any] = {
        "offset": offset,
        "trials": trials,
        "effects": species_effects,
        "weights": sample_weight,
    }
    sites, taken = standardise(X, Y, family, **given, n_unscaled=count_curves(curves))
    structure = Structure(curves, terms, _read_traits(traits, sites.n_species, hierarchical))
    structure = jax.tree.map(lambda leaf: jnp.asarray(leaf, sites.X.dtype), structure)
    check_enough_species(request.n_archetypes, sites.n_species)
    scale = jnp.asarray(taken["x_scale"], sites.X.dtype)
    if not check_flag("hierarchical", hierarchical):
        return solve_plain(family, sites, structure, scale, request)
    shift = taken["y_center"] - taken["offset_center"]
    return solve_hierarchical(
        family, sites, structure, scale, jnp.asarray(shift - shift.mean(), scale.dtype), request
    )


def _read_traits(traits: ArrayLike | None, n_species: int, hierarchical: bool) -> Array | np.ndarray | None:
    if traits is None:
        return None
    check_traits_allowed(hierarchical)
    xp: Any = jnp if is_traced(traits) else np
    values = xp.asarray(traits, float)
    if values.ndim != 2 or len(values) != n_species:
        raise ValueError(
            f"traits must have a row for each of the {n_species} species, but its shape is {values.shape}."
        )
    return scaling.standardise(values, xp.ones(n_species))[0]
