"""Replicates as lanes. The host draws them, so that they do not depend on the lanes' padding or their chunks."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxem.assam.checking.draws import choose
from jaxem.assam.exact.fitting import ExactLayout
from jaxem.assam.exact.model import ExactData, ExactParams
from jaxem.assam.quadratic import steps
from jaxem.assam.quadratic.approximation import Data, with_estimates
from jaxem.assam.quadratic.penalties import Penalty
from jaxem.assam.resampling.simulation import lay_out, simulate
from jaxem.assam.resampling.surveys import Resampler
from jaxem.assam.result import Fit
from jaxem.assam.search.lanes import TABLES, ArchetypeJob, Quadratics
from jaxem.assam.search.sizes import arrange
from jaxem.assam.species.batches import fit_each
from jaxem.assam.species.fields import EachAlone
from jaxem.assam.species.refit import Alone, refit_own
from jaxem.assam.species.result import StackedFit
from jaxem.assam.survey.design import NewSites
from jaxem.assam.terms.columns import Terms
from jaxem.assam.terms.shrinkage import Shrinkage
from jaxem.base.numerics import host_generator
from jaxem.base.status import is_sound
from jaxem.em.resampling import check_replicates, run_replicates
from jaxem.em.result import Result, stack
from jaxem.em.runtime.job import Job
from jaxem.em.runtime.lanes import Inputs, run_lanes
from jaxem.em.runtime.memory import check_fits, format_bytes
from jaxem.em.runtime.progress import Progress
from jaxem.em.runtime.sizes import pad
from jaxem.em.step import State
from jaxem.glm.sites import Sites, take_species
from jaxem.glm.species import Guess, SpeciesFits

# Bytes of simulated surveys in hand at once: enough species to keep every core busy.
GROUP_BYTES = 2**26
# A survey's responses are held this many times while it is drawn and fitted.
COPIES = 4
# A log dispersion with no more information than this is on a bound or near one, and too flat to come back from.
FLAT_INFORMATION = 1.0
# Unless `tol` is lower, a resampled species' fit stops at this Newton decrement: within 0.001 standard errors.
LOOSEST_TOLERANCE = 1e-6


class _Fast(ArchetypeJob):
    truth: steps.Params
    penalty: Penalty | None

    def draw(self, lane: PyTree) -> tuple[Data, steps.Params]:
        assert self.data is not None
        own, slopes, curves = lane
        return dataclasses.replace(with_estimates(self.data, own, slopes), curves=curves), self.truth

    def begin(self, lane: PyTree) -> tuple[Data, steps.Params]:
        data, start = self.draw(lane)
        if self.penalty is None:
            return data, start
        # A step without the penalty first, or the fit's zeros would stay and the selection never vary.
        start = self.model.m_step(data, steps.e_step(data, start)[0], start)
        return dataclasses.replace(data, penalty=self.penalty), start


class _Full(_Fast):
    def draw(self, lane: Data) -> tuple[Data, steps.Params]:
        assert self.data is not None
        data = dataclasses.replace(
            lane, active=self.data.active, bounds=self.data.bounds, curve_variance=self.data.curve_variance
        )
        return data, steps.settle(data, self.truth.coef, self.truth.mixing)

    def finish(self, data: Data, state: State) -> PyTree:
        """Also the memberships of the lane's own species, which their refit needs."""
        return *super().finish(data, state), steps.e_step(data, state.params)[0]


def _job(kind: type[_Fast], fit: Fit, quadratics: Quadratics) -> _Fast:
    penalty = None
    sizes = quadratics.sizes
    if fit.penalty is not None and fit.strength is not None:
        curvature = pad(fit.curvature, sizes.archetypes, sizes.slopes, fill=1)
        penalty = Penalty(fit.penalty, *quadratics.cast((fit.strength * fit.n_obs, curvature)))
    truth = quadratics.params(fit._archetypes()[0], fit.own, fit.mixing)
    return kind(quadratics.model(), quadratics.data, truth, penalty)


def _drawn_prior(
    fit: Fit, quadratics: Quadratics, key: PRNGKeyArray, replicate: int, is_simulated: bool
) -> Shrinkage | None:
    """A replicate's prior of the curves. Simulated data are centred on the fit, so it is too."""
    data = quadratics.data
    if data.curves is None:
        return None
    shape = quadratics.sizes.archetypes, quadratics.sizes.slopes
    noise = pad(host_generator(key, replicate, 2).standard_normal(fit.coef.shape), *shape)
    return quadratics.cast(
        data.curves.drawn(data.curve_variance, noise, is_simulated * pad(fit._archetypes()[0], *shape))
    )


def run_fast(fit: Fit, quadratics: Quadratics, n_boot: int, key: PRNGKeyArray) -> Result:
    """Draw each species' archetype, then its estimates from N(θ_jk, I_j⁻¹), and fit the archetypes to them."""
    n_species, q = fit.own.shape
    slopes = fit._archetypes()[0]
    sizes = quadratics.sizes
    spread = np.linalg.inv(np.linalg.cholesky(fit.species._peaks[1].astype(np.float64))).mT
    own = fit.own - quadratics.origin
    chances = np.tile(fit.mixing, (n_species, 1))

    def draw(lanes: np.ndarray) -> PyTree:
        theta: Any = np.empty((len(lanes), *spread.shape[:2]))
        for row, lane in zip(theta, lanes, strict=True):
            rng = host_generator(key, int(lane))
            row[:, :q] = own
            row[:, q:] = slopes[choose(rng, chances)]
            row += np.einsum("jab,jb->ja", spread, rng.standard_normal(row.shape))
        parts = (theta[..., :q], sizes.own), (theta[..., q:], sizes.slopes)
        curves = stack(_drawn_prior(fit, quadratics, key, int(lane), True) for lane in lanes)
        return [*quadratics.cast([pad(part, None, sizes.species, width) for part, width in parts]), curves]

    ends = quadratics.run(_job(_Fast, fit, quadratics), Inputs(n_boot, draw), run_replicates)
    return quadratics.trim(ends, fit.n_archetypes)


class Refits(NamedTuple):
    """What every stage of a fit makes of each replicate's own survey."""

    ends: Result  # as `Quadratics.trim` gives them, with the memberships of the observed survey's species
    own: np.ndarray  # on the true likelihood, (n_boot, J, n_own)
    posterior: np.ndarray  # of the replicate's own species, (n_boot, J, K)
    species_converged: np.ndarray  # alone and in the refit, (n_boot, J)


def run_full(fit: Fit, quadratics: Quadratics, new: NewSites, n_boot: int, key: PRNGKeyArray) -> Refits:
    """Put simulated surveys through every stage of asSAM."""
    sites, terms = lay_out(fit.design, fit.species.weights, new)

    def run_group(replicates: range, quiet: Quadratics) -> Refits:
        drawn = simulate(fit, sites, terms, [host_generator(key, replicate) for replicate in replicates])
        alone = fit_each(fit.design.distribution, drawn, terms, quiet.options, curves=fit.design.curves)
        priors = [_drawn_prior(fit, quiet, key, replicate, True) for replicate in replicates]
        return _refit(fit, quiet, drawn, terms, alone, priors)

    found = _in_groups(run_group, fit, quadratics, sites, n_boot, n_boot)
    check_replicates(found.ends.status, "replicate")
    return found


def run_sites(
    fit: Fit, quadratics: Quadratics, resampler: Resampler, n_boot: int, key: PRNGKeyArray
) -> Refits:
    """Put resampled surveys through every stage of the fit. The caller judges their statuses."""
    starts = _species_starts(fit.species)
    tolerance = min(float(quadratics.options.tol), LOOSEST_TOLERANCE)

    def run_group(replicates: range, quiet: Quadratics) -> Refits:
        drawn, terms = resampler.draw(replicates)
        guess = Guess(np.tile(starts, (len(replicates), 1)), tolerance)
        alone = fit_each(fit.design.distribution, drawn, terms, quiet.options, guess, fit.design.curves)
        priors = [_drawn_prior(fit, quiet, key, replicate, False) for replicate in replicates]
        found = _refit(fit, quiet, drawn, terms, alone, priors)
        return _make_exact(fit, quiet, drawn, alone.fits, found) if fit.exact else found

    return _in_groups(
        run_group, fit, quadratics, resampler.sites, n_boot, 1 if resampler.repeats_rows else n_boot
    )


def _species_starts(species: StackedFit) -> np.ndarray:
    """The species' estimates as starts for their replicates, with NaN where they would be poor ones."""
    q = species.design.distribution.n_dispersion
    guess = np.where((species.species_converged & ~species.ridged)[:, None], species.theta, np.nan)
    is_flat = np.diagonal(species.information, axis1=1, axis2=2)[:, :q] <= FLAT_INFORMATION
    guess[:, :q][is_flat] = np.nan
    return guess


def _in_groups(
    run_group: Callable[[range, Quadratics], Refits],
    fit: Fit,
    quadratics: Quadratics,
    sites: Sites,
    n_boot: int,
    most: int,
) -> Refits:
    """Run as many replicates at a time as fit in memory, up to `most`."""
    sizes = quadratics.sizes
    options = quadratics.options
    survey = COPIES * sites.Y.size * 8 + TABLES * fit.n_obs * (sizes.own + sizes.slopes) ** 2 * 8
    results = COPIES * n_boot * (fit.posterior.nbytes + fit.own.nbytes + fit.coef.nbytes)
    detail = (
        f"{format_bytes(results)} for {n_boot:,} replicates and {format_bytes(survey)} for one in progress"
    )
    check_fits(results + survey, options.budget, detail, "lower n_boot")
    size = min(max(1, min(GROUP_BYTES, (options.budget - results) // 2) // survey), most)
    quiet = dataclasses.replace(quadratics, options=options.but(progress=False))
    groups = []
    with Progress(n_boot, options.progress) as bar:
        for first in range(0, n_boot, size):
            groups.append(run_group(range(n_boot)[first : first + size], quiet))
            bar.update(len(groups[-1].own))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *groups)


def _refit(
    fit: Fit,
    quadratics: Quadratics,
    drawn: Sites,
    terms: Terms | None,
    each: EachAlone,
    priors: list[Shrinkage | None],
) -> Refits:
    """The stages of asSAM that follow the species' own fits, for surveys whose species come one after another."""
    n_species, q = fit.own.shape
    fits, fields, _ = each
    n_surveys = len(fits.theta) // n_species
    dtype = quadratics.data.slopes.dtype
    theta = each.peaks.theta.astype(np.float64).reshape(n_surveys, n_species, -1)
    theta[..., :q] -= quadratics.origin
    information = each.peaks.information.reshape(*theta.shape, -1)

    def data(lanes: np.ndarray) -> Data:
        return stack(
            dataclasses.replace(
                arrange(theta[lane], information[lane], q, quadratics.sizes, dtype), curves=priors[lane]
            )
            for lane in lanes
        )

    ends = quadratics.run(_job(_Full, fit, quadratics), Inputs(n_surveys, data))
    *found, membership = ends.params
    ends = quadratics.trim(ends._replace(params=found, trace=np.zeros((n_surveys, 0))), fit.n_archetypes)
    # A replicate that failed is never used, but its species still go through the refit.
    sound = is_sound(ends.status)[:, None, None]
    coef, own, _ = ends.params[0]
    posterior = np.where(sound, membership[:, : fit.n_archetypes, :n_species].mT, fit.posterior)
    own = np.where(sound, own + quadratics.origin, fit._own).reshape(-1, q)
    mixture = own, np.where(sound, coef, fit._archetypes()[0]), posterior.reshape(len(own), -1)
    alone = Alone(fits.theta, fits.ridged, fields)
    family = fit.design.distribution
    refitted = refit_own(family, drawn, terms and terms.basis, alone, mixture, quadratics.options)
    converged = (fits.converged & refitted.converged).reshape(n_surveys, n_species)
    own = refitted.own.reshape(n_surveys, n_species, q)
    return Refits(jax.tree.map(np.array, ends), own, posterior, converged)


class _Exact(Job):
    def begin(self, lane: tuple[ExactData, ExactParams]) -> tuple[ExactData, ExactParams]:
        return lane[0], self.model.within(*lane)

    def finish(self, data: ExactData, state: State) -> PyTree:
        return state.params, self.model.assess(data, state.params)[0]


def _make_exact(fit: Fit, quadratics: Quadratics, drawn: Sites, fits: SpeciesFits, found: Refits) -> Refits:
    """Go on to each survey's true likelihood, as the fit did. After a penalty, a replicate's zeros stay."""
    n_species, q = fit.own.shape
    count, d = fit.coef.shape
    layout = ExactLayout(fit.design.distribution, len(drawn.X), quadratics, count)
    (coef, _, mixing), *observed = found.ends.params

    def describe(lane: int) -> tuple[ExactData, ExactParams]:
        species = slice(lane * n_species, (lane + 1) * n_species)
        sites = take_species(drawn, lambda rows: rows[species])
        free = None if fit.penalty is None else coef[lane] != 0
        data = layout.data(sites, fits.theta[species], fits.ridged[species], free)
        return data, layout.params(found.own[lane], coef[lane], mixing[lane])

    lanes = Inputs(len(coef), lambda lanes: stack(map(describe, lanes)))
    ends = run_lanes(_Exact(layout.model), lanes, quadratics.options, keep_trace=False, width=1)
    exact, posterior = ends.params
    own = exact.own[:, :n_species, :q]
    params = steps.Params(exact.slopes[:, :count, :d], own - quadratics.origin, exact.mixing[:, :count])
    status = np.where(is_sound(found.ends.status), ends.status, found.ends.status)
    ends = found.ends._replace(params=(params, *observed), n_iter=ends.n_iter, status=status)
    return Refits(ends, own, posterior[:, :n_species, :count], np.ones_like(found.species_converged))
