"""Replicates as lanes. The host draws them, so that they do not depend on the lanes' padding or their chunks."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxem.assam.checking.draws import choose
from jaxem.assam.quadratic import steps
from jaxem.assam.quadratic.approximation import Data, with_estimates
from jaxem.assam.quadratic.penalties import Penalty
from jaxem.assam.resampling.simulation import lay_out, simulate
from jaxem.assam.result import Fit
from jaxem.assam.search.lanes import TABLES, ArchetypeJob, Quadratics
from jaxem.assam.search.sizes import arrange
from jaxem.assam.species.batches import fit_each
from jaxem.assam.species.refit import Alone, refit_own
from jaxem.assam.survey.design import NewSites
from jaxem.base.numerics import host_generator
from jaxem.base.status import is_sound
from jaxem.em.resampling import check_replicates, run_replicates
from jaxem.em.result import Result, stack
from jaxem.em.runtime.lanes import Inputs
from jaxem.em.runtime.memory import check_fits, format_bytes
from jaxem.em.runtime.progress import Progress
from jaxem.em.runtime.sizes import pad
from jaxem.em.step import State

# Bytes of simulated surveys in hand at once: enough species to keep every core busy.
GROUP_BYTES = 2**26
# A survey's responses are held this many times while it is drawn and fitted.
COPIES = 4


class _Fast(ArchetypeJob):
    truth: steps.Params
    penalty: Penalty | None

    def draw(self, lane: PyTree) -> tuple[Data, steps.Params]:
        assert self.data is not None
        return with_estimates(self.data, *lane), self.truth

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
        data = dataclasses.replace(lane, active=self.data.active, bounds=self.data.bounds)
        return data, steps.settle(data, self.truth.coef, self.truth.mixing)

    def finish(self, data: Data, state: State) -> PyTree:
        """Also the memberships of the simulated species, which their refit needs."""
        return *super().finish(data, state), steps.e_step(data, state.params)[0]


def _job(kind: type[_Fast], fit: Fit, quadratics: Quadratics) -> _Fast:
    penalty = None
    sizes = quadratics.sizes
    if fit.penalty is not None and fit.strength is not None:
        curvature = pad(fit.curvature, sizes.archetypes, sizes.slopes, fill=1)
        penalty = Penalty(fit.penalty, *quadratics.cast((fit.strength * fit.n_obs, curvature)))
    truth = quadratics.params(fit._archetypes()[0], fit.own, fit.mixing)
    return kind(quadratics.model(), quadratics.data, truth, penalty)


def run_fast(fit: Fit, quadratics: Quadratics, n_boot: int, key: PRNGKeyArray) -> Result:
    """Draw each species' archetype, then its estimates from N(θ_jk, I_j⁻¹), and fit the archetypes to them."""
    n_species, q = fit.own.shape
    slopes = fit._archetypes()[0]
    sizes = quadratics.sizes
    spread = np.linalg.inv(np.linalg.cholesky(fit.species.information.astype(np.float64))).mT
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
        return quadratics.cast([pad(part, None, sizes.species, width) for part, width in parts])

    ends = quadratics.run(_job(_Fast, fit, quadratics), Inputs(n_boot, draw), run_replicates)
    return quadratics.trim(ends, fit.n_archetypes)


def run_full(
    fit: Fit, quadratics: Quadratics, new: NewSites, n_boot: int, key: PRNGKeyArray
) -> tuple[Result, np.ndarray]:
    """Put simulated surveys through every stage of a fit. Also returns their refitted own parameters."""
    n_species, q = fit.own.shape
    family = fit.design.distribution
    sizes = quadratics.sizes
    sites, terms = lay_out(fit.design, fit.species.weights, new)
    options = quadratics.options
    dtype = quadratics.data.slopes.dtype
    survey = COPIES * sites.Y.size * 8 + TABLES * n_species * (sizes.own + sizes.slopes) ** 2 * 8
    results = COPIES * n_boot * (fit.posterior.nbytes + fit.own.nbytes + fit.coef.nbytes)
    detail = (
        f"{format_bytes(results)} for {n_boot:,} replicates and {format_bytes(survey)} for one in progress"
    )
    check_fits(results + survey, options.budget, detail, "lower n_boot")
    size = max(1, min(GROUP_BYTES, (options.budget - results) // 2) // survey)
    quiet = dataclasses.replace(quadratics, options=options.but(progress=False))

    def run_group(replicates: range) -> tuple[Result, np.ndarray]:
        drawn = simulate(fit, sites, terms, [host_generator(key, replicate) for replicate in replicates])
        fits, fields = fit_each(family, drawn, terms, quiet.options)
        theta = fits.theta.astype(np.float64).reshape(len(replicates), n_species, -1)
        theta[..., :q] -= quadratics.origin
        information = fits.information.reshape(*theta.shape, -1)

        def data(lanes: np.ndarray) -> Data:
            each = (arrange(theta[lane], information[lane], q, sizes, dtype) for lane in lanes)
            return stack(each)

        ends = quiet.run(_job(_Full, fit, quadratics), Inputs(len(replicates), data))
        *found, simulated = ends.params
        none = np.zeros((len(replicates), 0))
        ends = quadratics.trim(ends._replace(params=found, trace=none), fit.n_archetypes)
        # A replicate that failed is never used, but its species still go through the refit.
        sound = is_sound(ends.status)[:, None, None]
        coef, own, _ = ends.params[0]
        posterior = np.where(sound, simulated[:, : fit.n_archetypes, :n_species].mT, fit.posterior)
        own = np.where(sound, own + quadratics.origin, fit._own).reshape(-1, q)
        mixture = own, np.where(sound, coef, fit._archetypes()[0]), posterior.reshape(len(own), -1)
        alone = Alone(fits.theta, fits.ridged, fields)
        refitted = refit_own(family, drawn, terms and terms.basis, alone, mixture, quiet.options).own
        return jax.tree.map(np.array, ends), refitted.reshape(len(replicates), n_species, q)

    groups = []
    with Progress(n_boot, options.progress) as bar:
        for first in range(0, n_boot, size):
            groups.append(run_group(range(n_boot)[first : first + size]))
            bar.update(len(groups[-1][1]))
    ends, refitted = jax.tree.map(lambda *parts: np.concatenate(parts), *groups)
    check_replicates(ends.status, "replicate")
    return ends, refitted
