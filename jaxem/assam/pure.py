"""A whole asSAM fit, and its bootstrap, as pure functions for use inside `jit`, `vmap` and studies."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxem.assam.fitting import MAX_ITER, TOL
from jaxem.assam.hierarchical import pure as hierarchy
from jaxem.assam.hierarchical.prior import Prior, condition_all
from jaxem.assam.hierarchical.starts import is_unfit
from jaxem.assam.quadratic import steps
from jaxem.assam.quadratic.approximation import approximate
from jaxem.assam.quadratic.model import Model
from jaxem.assam.quadratic.starts import check_enough_species
from jaxem.assam.resampling import traced
from jaxem.assam.resampling.traced import SiteDraws
from jaxem.assam.result import EMPTY
from jaxem.assam.search.arguments import N_STARTS
from jaxem.assam.search.lanes import ROUNDINGS
from jaxem.assam.terms.posterior import posterior_means
from jaxem.base.keywords import forwards
from jaxem.base.numerics import as_key, full_precision
from jaxem.base.options import check_choice, check_count, check_flag, check_runs
from jaxem.base.status import Status, is_sound
from jaxem.base.types import KeyLike
from jaxem.em.multistart import run_restarts
from jaxem.em.resampling import Replicates, resample
from jaxem.em.result import Result
from jaxem.em.runtime.compiling import jitted
from jaxem.em.runtime.options import RunOptions
from jaxem.em.tangents import without_derivative
from jaxem.glm import Family, get_family
from jaxem.glm.sites import Sites, standardise
from jaxem.glm.species import fit_species, set_up


class Solution(NamedTuple):
    """The fields of `Fit` of the same names, as JAX arrays. The species' own parameters need `fit`.

    Archetypes are ordered by their total membership, which may differ from `fit`'s order.
    """

    coef: Float[Array, "K d"]
    mixing: Float[Array, " K"]
    posterior: Float[Array, "J K"]
    loglik: Float[Array, ""]
    n_iter: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def labels(self) -> Int[Array, " J"]:
        """Each species' most likely archetype."""
        return self.posterior.argmax(axis=-1)

    @property
    def converged(self) -> Array:
        """Whether the best start, and every species' own fit, met its tolerance."""
        return self.status == int(Status.CONVERGED)


class HierarchicalSolution(NamedTuple):
    """What `solve` returns with `hierarchical=True`: the fields of `Solution`, and two more of `HierarchicalFit`."""

    coef: Float[Array, "K d"]
    mixing: Float[Array, " K"]
    posterior: Float[Array, "J K"]
    loglik: Float[Array, ""]
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    spread: Float[Array, " d"]
    species_coef: Float[Array, "J d"]

    @property
    def labels(self) -> Int[Array, " J"]:
        """Each species' most likely archetype."""
        return self.posterior.argmax(axis=-1)

    @property
    def converged(self) -> Array:
        """Whether the best start met its tolerance."""
        return self.status == int(Status.CONVERGED)


def solve(
    X: Float[ArrayLike, "N d"],
    Y: Float[ArrayLike, "N J"],
    n_archetypes: int,
    *,
    family: str | Family = "bernoulli",
    offset: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    species_effects: ArrayLike | None = None,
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

    `jax.grad` and `jax.jvp` give the derivatives of the optimum in the data. They are NaN if a species' own fit, or a
    hierarchical solution, has not converged.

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
        X, Y, n_archetypes, **options, draws=_Draws(check_runs("n_boot", n_boot), is_by_sites, groups)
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


class _Draws(NamedTuple):
    """What a bootstrap is asked for."""

    n_boot: int
    is_by_sites: bool
    groups: Int[Array, " N"] | None


class _Request(NamedTuple):
    """What both kinds of fit are asked for."""

    n_archetypes: int
    n_starts: int
    draws: _Draws | None
    key: PRNGKeyArray
    tol: Float[Array, ""]
    max_iter: int
    memory_budget: float | str | None

    @property
    def replicates_key(self) -> PRNGKeyArray:
        """The starts have taken the keys below `n_starts`."""
        return jax.random.fold_in(self.key, self.n_starts)

    def site_draws(self, sites: Sites) -> SiteDraws:
        """The draws of a bootstrap by sites."""
        assert self.draws is not None
        return SiteDraws.of(sites, self.draws.groups, self.replicates_key)


def _analyse(
    X: ArrayLike,
    Y: ArrayLike,
    n_archetypes: int,
    *,
    family: str | Family,
    offset: ArrayLike | None,
    trials: ArrayLike | None,
    species_effects: ArrayLike | None,
    sample_weight: ArrayLike | None,
    hierarchical: bool,
    n_starts: int,
    key: KeyLike,
    tol: ArrayLike,
    max_iter: int,
    memory_budget: float | str | None,
    draws: _Draws | None,
) -> tuple[Any, Any]:
    family = get_family(family)
    RunOptions(tol, max_iter)  # refuses bad ones while they are still numbers
    request = _Request(
        check_count("n_archetypes", n_archetypes),
        check_runs("n_starts", n_starts),
        draws,
        as_key(key),
        jnp.asarray(tol, float),
        max_iter,
        memory_budget,
    )
    sites, scaling = standardise(
        X, Y, family, offset=offset, trials=trials, effects=species_effects, weights=sample_weight
    )
    check_enough_species(request.n_archetypes, sites.n_species)
    scale = jnp.asarray(scaling["x_scale"], sites.X.dtype)
    if not check_flag("hierarchical", hierarchical):
        return _solve_plain(family, sites, scale, request)
    taken = scaling["y_center"] - scaling["offset_center"]
    return _solve_hierarchical(family, sites, scale, jnp.asarray(taken - taken.mean(), scale.dtype), request)


@jitted
@full_precision
def _solve_plain(
    family: Family, sites: Sites, scale: Array, request: _Request
) -> tuple[Solution, Replicates | None]:
    model = Model(request.n_archetypes, solver="blocks")
    fits = fit_species(family, sites)
    q = sites.n_own(family)
    # As in `fit`, lanes leave out the species' own estimates and maxima, which would cost float32 its digits.
    data = approximate(fits.theta.at[:, :q].set(0), fits.information, jnp.zeros_like(fits.maxima), q)
    noise = ROUNDINGS * jnp.finfo(data.target.dtype).eps * jnp.linalg.norm(without_derivative(data.target))
    tol = jnp.where(request.tol > 0, jnp.maximum(request.tol, noise.astype(request.tol.dtype)), 0)
    options = RunOptions(tol, request.max_iter, True, None, request.memory_budget)
    best = run_restarts(model, data, request.n_starts, request.key, None, options)
    order = jnp.argsort(-steps.e_step(data, best.params)[0].sum(axis=1), stable=True)
    params = best.params._replace(coef=best.params.coef[order], mixing=best.params.mixing[order])

    def estimates(params: steps.Params) -> dict[str, Array]:
        """In the user's units, with the memberships of the observed species."""
        posterior = steps.e_step(data, params)[0].T
        return {"coef": params.coef / scale[None], "mixing": params.mixing, "posterior": posterior}

    status = jnp.where(is_sound(best.status) & ~fits.converged.all(), int(Status.MAX_ITER), best.status)
    loglik = best.objective + fits.maxima.sum()
    fit = Solution(**estimates(params), loglik=loglik, n_iter=best.n_iter, status=_if_finite(sites, status))
    if request.draws is None:
        return fit, None
    if request.draws.is_by_sites:
        draws = request.site_draws(sites)
        ends = traced.resample_plain(
            model, family, sites, params, fit.posterior, draws, request.draws.n_boot, options
        )
        coef, mixing, posterior = ends.params
        found = {"coef": coef / scale[None, None], "mixing": mixing, "posterior": posterior}
        return fit, _replicates(fit, found, ends)
    boot = resample(model, data, params, request.draws.n_boot, request.replicates_key, "parametric", options)
    boot = boot._replace(objective=boot.objective + fits.maxima.sum())
    return fit, _replicates(fit, jax.vmap(estimates)(boot.params), boot)


@jitted
@full_precision
def _solve_hierarchical(
    family: Family, sites: Sites, scale: Array, taken: Array, request: _Request
) -> tuple[HierarchicalSolution, Replicates | None]:
    options = RunOptions(request.tol, request.max_iter, False, None, request.memory_budget)
    solved = hierarchy.solve(
        family, sites, taken, request.n_archetypes, request.n_starts, request.key, options
    )

    def in_user_units(theta: Array) -> Array:
        slopes = theta[..., sites.n_own(family) :]
        return slopes * jnp.broadcast_to(solved.unit / scale, slopes.shape)

    def estimates(prior: Prior, membership: Array) -> dict[str, Array]:
        return {
            "coef": in_user_units(prior.mean),
            "mixing": jax.nn.softmax(prior.log_weight),
            "posterior": membership,
            "spread": in_user_units(jnp.sqrt(prior.variance)),
        }

    posterior, membership, loglik = condition_all(solved.quadratic, solved.prior, solved.data.shift, None)
    informative = set_up(family, sites).informative
    is_degenerate = is_unfit(family, sites, informative).any() | ~informative.any()
    fit = HierarchicalSolution(
        **estimates(solved.prior, membership),
        loglik=loglik,
        n_iter=solved.n_iter,
        status=_if_finite(sites, jnp.where(is_degenerate, int(Status.DEGENERATE), solved.status)),
        species_coef=in_user_units(jnp.einsum("jk,jkp->jp", membership, posterior_means(posterior))),
    )
    if request.draws is None:
        return fit, None
    if request.draws.is_by_sites:
        draws = request.site_draws(sites)
        ends = traced.resample_hierarchical(family, solved, membership, draws, request.draws.n_boot, options)
        return fit, _replicates(fit, jax.vmap(estimates)(*ends.params), ends)
    boot, observed = hierarchy.resample(solved, request.draws.n_boot, request.replicates_key, options)

    def observe(prior: Prior) -> dict[str, Array]:
        return estimates(prior, condition_all(observed, prior, solved.data.shift, None).membership)

    return fit, _replicates(fit, jax.vmap(observe)(boot.params), boot)


def _if_finite(sites: Sites, status: Int[Array, ""]) -> Int[Array, ""]:
    """The status, unless the data are not all finite."""
    is_finite = jnp.stack([jnp.isfinite(array).all() for array in jax.tree.leaves(sites)]).all()
    return jnp.where(is_finite, status, int(Status.NON_FINITE))


def _replicates(
    fit: Solution | HierarchicalSolution, estimates: dict[str, Array], ends: Result | Replicates
) -> Replicates:
    """The replicates, which fail if the fit did, or if they leave empty an archetype that it uses."""
    least = EMPTY / len(fit.posterior)
    emptied = (estimates["mixing"] < least) & (fit.mixing >= least)[None]
    status = jnp.where(is_sound(ends.status) & emptied.any(axis=1), int(Status.DEGENERATE), ends.status)
    status = jnp.where(is_sound(fit.status), status, fit.status)
    return Replicates(estimates, ends.objective, ends.n_iter, status)  # type: ignore[arg-type]
