"""The parametric bootstraps of a hierarchical fit. Every replicate is a lane, and draws a whole new community."""

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxem.assam.checking.draws import Sampler, choose
from jaxem.assam.hierarchical.fitting import term_scales
from jaxem.assam.hierarchical.layout import Layout
from jaxem.assam.hierarchical.model import FROM_NEAR, Model
from jaxem.assam.hierarchical.prior import Data, Prior
from jaxem.assam.hierarchical.result import HierarchicalFit
from jaxem.assam.hierarchical.search import FromPriors, Lane, run_batch
from jaxem.assam.resampling.bias import remove_bias
from jaxem.assam.resampling.result import Bootstrap
from jaxem.assam.resampling.simulation import lay_out
from jaxem.assam.search.lanes import within_bounds
from jaxem.assam.survey.design import NewSites
from jaxem.assam.terms.posterior import Quadratic, posterior_means
from jaxem.base.matching import nearest_order
from jaxem.base.numerics import host_generator
from jaxem.base.status import is_sound
from jaxem.em.resampling import run_replicates
from jaxem.em.result import Result, stack, take
from jaxem.em.runtime.memory import check_fits, format_bytes
from jaxem.em.runtime.options import RunOptions
from jaxem.em.step import State

# The replicates' results are held this many times, in float64, while they are gathered.
COPIES = 3


class _Replicates(FromPriors):
    def finish(self, data: Data, state: State) -> Prior:  # type: ignore[override]
        return state.stepped.best


class _Simulation:
    """Draws communities from a fit: their responses at `new` sites, or else their species' quadratics."""

    def __init__(self, fit: HierarchicalFit, new: NewSites | None) -> None:
        self.layout = Layout.of(fit.design, fit._lanes["scale"], fit._lanes["limits"], fit.n_archetypes)
        self.truth = Prior(*fit._lanes["prior"])
        self.observed = Quadratic(*fit._lanes["quadratic"])
        self._sites, self._terms = (None, None) if new is None else lay_out(fit.design, fit._weights, new)
        self._sample = Sampler(fit.design.distribution)
        self._chances = np.tile(fit.mixing, (fit.n_obs, 1))
        self._mean, self._variance = self.truth.of_species(self.layout.shift, self.layout.terms)
        values, vectors = np.linalg.eigh(self.observed.information)
        self._root = vectors * np.sqrt(values.clip(0))[..., None, :]

    def draw(self, rng: np.random.Generator) -> Data:
        """One replicate's data."""
        layout = self.layout
        sites = self._sites
        count = len(self.truth.mean)
        theta = self._mean[np.arange(len(self._mean)), choose(rng, self._chances)]
        theta += np.sqrt(self._variance[0]) * rng.standard_normal(theta.shape)
        quadratic = Quadratic(*map(np.zeros_like, self.observed))._replace(center=theta[:, None])
        if sites is None:
            score = (self._root @ rng.standard_normal((*self._root.shape[:3], 1)))[..., 0]
            return layout.data(
                quadratic._replace(gradient=score, information=self.observed.information), count
            )
        family = layout.design.distribution
        dispersion, coef = np.split(theta * layout.whole_scale, [family.n_dispersion], axis=1)
        columns = sites.columns() if self._terms is None else np.c_[sites.columns(), self._terms.basis]
        eta = sites.predictor(coef, columns)
        if sites.weights is not None:
            eta = np.where(sites.weights > 0, eta, 0)
        Y = self._sample(
            rng, eta.T, dispersion.T[:, None], None if sites.trials is None else sites.trials.T
        ).T
        return layout.data(
            quadratic, count, layout.sites(sites._replace(Y=family.inside(layout.cast(Y))), self._terms)
        )

    def observe(self, prior: Prior, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The observed species under one replicate's prior, each drawn once from its posterior."""
        layout = self.layout
        q = self.layout.n_own
        prior = prior.reorder(nearest_order(prior.mean[:, q:], self.truth.mean[:, q:]))
        posterior, membership, _ = layout.community(self.observed, prior)
        theta = posterior_means(posterior)[np.arange(len(membership)), choose(rng, membership)]
        theta += (np.linalg.cholesky(posterior.covariance[:, 0]) @ rng.standard_normal((*theta.shape, 1)))[
            ..., 0
        ]
        found = {
            "coef": layout.coef(prior.mean),
            "mixing": np.exp(prior.log_weight),
            "posterior": membership,
            "own": theta[:, :q] * layout.scale[:q],
            "spread": layout.coef(np.sqrt(prior.variance)),
            "species_coef": layout.coef(theta),
        }
        if layout.terms is not None:
            found["_term_scales"] = term_scales(layout, prior)
            found["_term_coef"] = theta[:, len(layout.scale) :] * layout.unit
        return found


def bootstrap_hierarchical(
    fit: HierarchicalFit, new: NewSites | None, n_boot: int, key: PRNGKeyArray, options: RunOptions
) -> Bootstrap:
    """Refit communities drawn from the fit: their responses at `new` sites, or else their species' quadratics."""
    simulation = _Simulation(fit, new)
    layout = simulation.layout
    needed = COPIES * 8 * n_boot * fit.n_obs * (fit.n_archetypes + len(layout.whole_scale))
    check_fits(needed, options.budget, f"{format_bytes(needed)} for {n_boot:,} replicates", "lower n_boot")
    job = _Replicates(Model(None if new is None else fit.design.distribution))

    def priors_of(ends: Result) -> list[Prior]:
        """A replicate that failed is never used, and has the fit's prior."""
        return [
            layout.trim_prior(take(ends.params, lane), fit.n_archetypes)
            if is_sound(status)
            else simulation.truth
            for lane, status in enumerate(ends.status)
        ]

    def describe(lane: int, start: Prior, strength: float | None) -> Lane:
        data = simulation.draw(host_generator(key, lane))
        if fit.penalty is not None and fit.curvature is not None and strength is not None:
            data = data._replace(penalty=layout.penalty(fit.penalty, strength, fit.curvature))
        return Lane.of(layout, data, start, FROM_NEAR)

    starts = [simulation.truth] * n_boot
    if fit.penalty is not None:
        # First without the penalty, or the fit's zeros would stay and the selection never vary.
        starts = priors_of(run_batch(job, n_boot, lambda lane: describe(lane, simulation.truth, 0), options))
    ends = run_batch(
        job, n_boot, lambda lane: describe(lane, starts[lane], fit.strength), options, run_replicates
    )
    found = stack(
        simulation.observe(prior, host_generator(key, lane, 1)) for lane, prior in enumerate(priors_of(ends))
    )
    found["bias"] = np.zeros_like(fit.coef)
    if fit.penalty is not None:
        scale = fit.design.scaling.x_scale
        slopes, bias = remove_bias(fit, found["coef"] * scale, found["mixing"], is_sound(ends.status))
        found |= {"coef": slopes / scale, "bias": bias / scale}
    found["coef"] = within_bounds(found["coef"], fit.bounds)
    return Bootstrap(
        **layout.cast(found),
        method="fast" if new is None else "full",
        status=ends.status,
        n_iter=ends.n_iter,
        design=fit.design,
        field=fit.field,
        _fitted_coef=fit.coef,
    )
