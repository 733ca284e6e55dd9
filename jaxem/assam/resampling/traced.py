"""The bootstrap by sites as pure functions, for `solve_bootstrap`. Each lane draws its own weights for the rows."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxem.assam.hierarchical import model as hierarchical
from jaxem.assam.hierarchical import prior as priors
from jaxem.assam.hierarchical.pure import Solved, draw_priors
from jaxem.assam.hierarchical.starts import at_own_parameters, pooled
from jaxem.assam.quadratic import steps
from jaxem.assam.quadratic.approximation import Data, approximate
from jaxem.assam.quadratic.model import Model
from jaxem.assam.resampling.verdicts import order_by_species
from jaxem.assam.species.fields import fit_alone
from jaxem.assam.terms.structure import Structure
from jaxem.base.status import Status, is_sound
from jaxem.em.loop import run_to_end
from jaxem.em.nesting import map_lanes, trace_lanes
from jaxem.em.resampling import resample_counts, resample_rows
from jaxem.em.result import Result
from jaxem.em.runtime.job import Job
from jaxem.em.runtime.options import RunOptions
from jaxem.em.step import State
from jaxem.em.tangents import without_derivative
from jaxem.glm import Family
from jaxem.glm.sites import Sites

# Covariates are collinear if their least eigenvalue is within this many roundings of their greatest.
COLLINEAR_ROUNDINGS = 50


class SiteDraws(NamedTuple):
    """Draws the sites of a survey, or whole groups of them, with replacement."""

    frequencies: Float[Array, " N"]
    # Each site's group, from 0 among those that count; −1 for a site that does not.
    units: Int[Array, " N"] | None
    key: PRNGKeyArray

    @classmethod
    def of(cls, sites: Sites, groups: Int[Array, " N"] | None, key: PRNGKeyArray) -> "SiteDraws":
        """The draws for a survey with these labels for its groups."""
        ones = jnp.ones_like(sites.effects[:, 0])
        frequencies = ones if sites.weights is None else without_derivative(sites.weights.max(axis=0))
        if groups is None:
            return cls(frequencies, None, key)
        counts = frequencies > 0
        labels = jnp.where(counts, groups, groups[counts.argmax()])
        units = jnp.unique(labels, size=len(labels), return_inverse=True)[1]
        return cls(frequencies, jnp.where(counts, units, -1).astype(jnp.int32), key)

    def multipliers(self, replicate: Array) -> Float[Array, " N"]:
        """The factor on each site's weight."""
        key = jax.random.fold_in(self.key, replicate)
        frequencies = self.frequencies
        if self.units is None:
            return resample_counts(key, frequencies) / jnp.where(frequencies > 0, frequencies, 1)
        drawn = resample_rows(key, len(frequencies), frequencies.dtype, self.units.max() + 1)
        return jnp.where(self.units >= 0, drawn[self.units], 0)

    def prior_key(self, replicate: Array) -> PRNGKeyArray:
        """The key of a replicate's draw from the priors of curves and traits."""
        return jax.random.fold_in(jax.random.fold_in(self.key, replicate), 2)

    def resample(self, sites: Sites, replicate: Array) -> Sites:
        """One replicate's survey."""
        factors = self.multipliers(replicate)[None]
        return sites._replace(weights=factors if sites.weights is None else factors * sites.weights)

    def judge(self, sites: Sites, ends: Result, options: RunOptions) -> Result:
        """The lanes' ends, as failures if their sites cannot tell the covariates apart, or there is but one group."""
        columns = without_derivative(sites.columns())

        def is_unestimable(replicate: Array) -> Bool[Array, ""]:
            weights = self.multipliers(replicate) * self.frequencies
            values = jnp.linalg.eigvalsh((columns.T * weights[None]) @ columns)
            return values[0] < COLLINEAR_ROUNDINGS * jnp.finfo(values.dtype).eps * values[-1]

        failed = map_lanes(is_unestimable, len(ends.status), options.memory_budget)
        if self.units is not None:
            failed |= self.units.max() < 1
        return ends._replace(status=jnp.where(failed, int(Status.DEGENERATE), ends.status))


class _Hierarchical(Job):
    data: priors.Data
    draws: SiteDraws
    fitted: priors.Prior
    posterior: Float[Array, "J K"]

    def begin(self, lane: Array) -> tuple[priors.Data, hierarchical.Params]:
        assert self.data.sites is not None
        data = self.data._replace(sites=self.draws.resample(self.data.sites, lane))
        data = draw_priors(data, self.fitted, self.draws.prior_key(lane), False)
        return data, self.model.start_at(data, self.fitted, hierarchical.FROM_NEAR)

    def finish(self, data: priors.Data, state: State) -> tuple[priors.Prior, Array]:
        prior = state.stepped.best
        posterior = data.community(state.stepped.at_best.quadratic, prior).membership
        order = order_by_species(*without_derivative((posterior, self.posterior)))
        return prior.reorder(order), posterior[:, order]


def resample_plain(
    model: Model,
    family: Family,
    sites: Sites,
    structure: Structure,
    observed: Data,
    fitted: steps.Params,
    posterior: Float[Array, "J K"],
    draws: SiteDraws,
    n_boot: int,
    options: RunOptions,
) -> Result:
    """Each replicate's slopes, weights and memberships, matched to the fit's."""
    q = sites.n_own(family)

    def lane(replicate: Array) -> Result:
        fits = fit_alone(family, draws.resample(sites, replicate), structure.terms, structure.curves).peaks
        # As in the fit, the lane leaves out the species' own estimates and maxima.
        data = approximate(fits.theta.at[:, :q].set(0), fits.information, jnp.zeros_like(fits.maxima), q)
        if observed.curves is not None:
            noise = jax.random.normal(draws.prior_key(replicate), fitted.coef.shape, fitted.coef.dtype)
            curves = observed.curves.drawn(observed.curve_variance, noise, 0)
            data = dataclasses.replace(data, curves=curves, curve_variance=observed.curve_variance)
        start = steps.settle(data, fitted.coef, fitted.mixing)
        tol = jnp.asarray(options.tol, float)
        state, trace = run_to_end(model, data, start, tol, options.max_iter, options.accelerate)
        membership = steps.e_step(data, state.params)[0].T
        order = order_by_species(*without_derivative((membership, posterior)))
        found = state.params.coef[order], state.params.mixing[order], membership[:, order]
        status = jnp.where(is_sound(state.status) & ~fits.converged.all(), int(Status.MAX_ITER), state.status)
        return Result(found, state.objective + fits.maxima.sum(), state.n_iter, status, trace[:0])

    return draws.judge(
        sites.without_last(structure.n_curves), map_lanes(lane, n_boot, options.memory_budget), options
    )


def resample_hierarchical(
    family: Family,
    solved: Solved,
    n_curves: int,
    posterior: Float[Array, "J K"],
    draws: SiteDraws,
    n_boot: int,
    options: RunOptions,
) -> Result:
    """Each replicate's prior and memberships, matched to the fit's."""
    sites = solved.data.sites
    assert sites is not None
    fitted = pooled(*without_derivative((solved.quadratic, posterior)))
    start = at_own_parameters(fitted, solved.prior, sites.n_own(family), fitted.center.shape[2])
    data = solved.data._replace(quadratic=without_derivative(start))
    job = _Hierarchical(hierarchical.Model(family), data, draws, solved.prior, posterior)
    ends = trace_lanes(job, n_boot, options, keep_trace=False)
    return draws.judge(sites.without_last(n_curves), ends, options)
