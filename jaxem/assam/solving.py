"""The compiled fits and bootstraps behind `solve`, on data that it has read."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxem.assam.hierarchical import pure as hierarchy
from jaxem.assam.hierarchical.prior import Prior
from jaxem.assam.hierarchical.starts import is_unfit
from jaxem.assam.quadratic import steps
from jaxem.assam.quadratic.approximation import approximate, estimate_curves
from jaxem.assam.quadratic.model import Model
from jaxem.assam.resampling import traced
from jaxem.assam.resampling.traced import SiteDraws
from jaxem.assam.result import EMPTY
from jaxem.assam.search.lanes import ROUNDINGS
from jaxem.assam.solutions import HierarchicalSolution, Solution
from jaxem.assam.species import cutpoints
from jaxem.assam.species.fields import EachAlone, fit_alone
from jaxem.assam.terms.posterior import posterior_means
from jaxem.assam.terms.structure import Structure
from jaxem.base.numerics import full_precision
from jaxem.base.status import Status, is_sound
from jaxem.em.multistart import run_restarts
from jaxem.em.resampling import Replicates, resample
from jaxem.em.result import Result
from jaxem.em.runtime.compiling import jitted
from jaxem.em.runtime.options import RunOptions
from jaxem.em.tangents import without_derivative
from jaxem.glm import Family
from jaxem.glm.ordinal import shares_dispersion
from jaxem.glm.sites import Sites
from jaxem.glm.species import set_up


class Draws(NamedTuple):
    """What a bootstrap is asked for."""

    n_boot: int
    is_by_sites: bool
    groups: Int[Array, " N"] | None


class Request(NamedTuple):
    """What both kinds of fit are asked for."""

    n_archetypes: int
    n_starts: int
    draws: Draws | None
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


@jitted
@full_precision
def solve_plain(
    family: Family, sites: Sites, structure: Structure, scale: Array, request: Request
) -> tuple[Solution, Replicates | None]:
    model = Model(request.n_archetypes, solver="blocks")
    curves, terms, _ = structure

    def fit_each(family: Family, sites: Sites) -> EachAlone:
        return fit_alone(family, sites, terms, curves)

    is_settled = jnp.asarray(True)
    if shares_dispersion(family):
        family, is_settled = cutpoints.fit_traced(family, sites, terms, curves, fit_each)
    fits = fit_each(family, sites).peaks
    q = sites.n_own(family)
    # As in `fit`, lanes leave out the species' own estimates and maxima, which would cost float32 its digits.
    data = approximate(fits.theta.at[:, :q].set(0), fits.information, jnp.zeros_like(fits.maxima), q)
    unit = jnp.mean(family.unit(fits.theta.T[: family.n_dispersion]))
    if curves is not None:
        shrinkage, variance = estimate_curves(
            *without_derivative((fits.theta, fits.information, curves, q, unit))
        )
        data = dataclasses.replace(data, curves=shrinkage, curve_variance=variance)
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

    status = jnp.where(
        is_sound(best.status) & ~(fits.converged.all() & is_settled), int(Status.MAX_ITER), best.status
    )
    loglik = best.objective + fits.maxima.sum()
    if data.curves is not None:  # integrate them out
        membership, loglik = steps.e_step(data, params)
        information = jnp.tensordot(membership, data.profile, axes=1)
        loglik += fits.maxima.sum() - data.curves.total_cost(
            data.curve_variance, params.coef, information, unit
        )
    fit = Solution(**estimates(params), loglik=loglik, n_iter=best.n_iter, status=_if_finite(sites, status))
    if request.draws is None:
        return fit, None
    if request.draws.is_by_sites:
        draws = request.site_draws(sites)
        ends = traced.resample_plain(
            model, family, sites, structure, data, params, fit.posterior, draws, request.draws.n_boot, options
        )
        coef, mixing, posterior = ends.params
        found = {"coef": coef / scale[None, None], "mixing": mixing, "posterior": posterior}
        return fit, _replicates(fit, found, ends)
    boot = resample(model, data, params, request.draws.n_boot, request.replicates_key, "parametric", options)
    boot = boot._replace(objective=boot.objective + fits.maxima.sum())
    return fit, _replicates(fit, jax.vmap(estimates)(boot.params), boot)


@jitted
@full_precision
def solve_hierarchical(
    family: Family, sites: Sites, structure: Structure, scale: Array, taken: Array, request: Request
) -> tuple[HierarchicalSolution, Replicates | None]:
    options = RunOptions(request.tol, request.max_iter, False, None, request.memory_budget)
    solved = hierarchy.solve(
        family, sites, taken, structure, request.n_archetypes, request.n_starts, request.key, options
    )

    def in_user_units(theta: Array) -> Array:
        slopes = theta[..., sites.n_own(family) :][..., : len(scale)]
        return slopes * jnp.broadcast_to(solved.unit / scale, slopes.shape)

    def estimates(prior: Prior, membership: Array) -> dict[str, Array]:
        return {
            "coef": in_user_units(prior.mean),
            "mixing": jax.nn.softmax(prior.log_weight),
            "posterior": membership,
            "spread": in_user_units(jnp.sqrt(prior.variance)),
        }

    posterior, membership, loglik = solved.data.community(solved.quadratic, solved.prior)
    informative = set_up(family, sites).informative
    is_degenerate = is_unfit(family, sites, informative).any() | ~informative.any()
    fit = HierarchicalSolution(
        **estimates(solved.prior, membership),
        loglik=loglik - solved.cost,
        n_iter=solved.n_iter,
        status=_if_finite(sites, jnp.where(is_degenerate, int(Status.DEGENERATE), solved.status)),
        species_coef=in_user_units(jnp.einsum("jk,jkp->jp", membership, posterior_means(posterior))),
    )
    if request.draws is None:
        return fit, None
    if request.draws.is_by_sites:
        draws = request.site_draws(sites)
        ends = traced.resample_hierarchical(
            family, solved, structure.n_curves, membership, draws, request.draws.n_boot, options
        )
        return fit, _replicates(fit, jax.vmap(estimates)(*ends.params), ends)
    boot, observed = hierarchy.resample(solved, request.draws.n_boot, request.replicates_key, options)

    def observe(prior: Prior) -> dict[str, Array]:
        return estimates(prior, solved.data.community(observed, prior).membership)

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
