"""The bootstraps of a hierarchical fit. Every replicate is a lane: resampled sites, or a whole new community."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxem.assam.checking.draws import Sampler, choose
from jaxem.assam.hierarchical.fitting import term_scales
from jaxem.assam.hierarchical.model import FROM_NEAR, Model
from jaxem.assam.hierarchical.prior import Data, Prior
from jaxem.assam.hierarchical.result import HierarchicalFit
from jaxem.assam.hierarchical.search import FromPriors, Lane, run_batch
from jaxem.assam.hierarchical.shared import with_drawn_priors
from jaxem.assam.hierarchical.starts import at_own_parameters
from jaxem.assam.resampling.bias import remove_bias
from jaxem.assam.resampling.result import Bootstrap
from jaxem.assam.resampling.simulation import lay_out
from jaxem.assam.resampling.surveys import Resampler
from jaxem.assam.resampling.verdicts import order_by_species
from jaxem.assam.search.lanes import within_bounds
from jaxem.assam.survey.design import NewSites
from jaxem.assam.terms.posterior import Quadratic, condition, posterior_means
from jaxem.base.matching import nearest_order
from jaxem.base.numerics import host_generator
from jaxem.base.status import is_sound
from jaxem.em.resampling import check_replicates
from jaxem.em.result import Result, stack, take
from jaxem.em.runtime.lanes import run_lanes
from jaxem.em.runtime.memory import check_fits, format_bytes
from jaxem.em.runtime.options import RunOptions
from jaxem.em.runtime.sizes import trim
from jaxem.em.step import State
from jaxem.glm.sites import count_distinct, with_tally

# The replicates' results are held this many times, in float64, while they are gathered.
COPIES = 3


class _Replicates(FromPriors):
    def finish(self, data: Data, state: State) -> tuple[Prior, Array | None]:  # type: ignore[override]
        """The prior and, in a lane with sites, each species' log marginal likelihood in each archetype."""
        prior = state.stepped.best
        quadratic = state.stepped.at_best.quadratic
        return prior, quadratic and condition(quadratic, *data.of_species(prior)).marginal


class _Source:
    """Draws replicates of a fit, and reports on its observed species under their priors."""

    def __init__(self, fit: HierarchicalFit) -> None:
        self.layout = fit._layout()
        self.lanes_layout = self.layout
        self.truth = Prior(*fit._lanes["prior"])
        self.observed = Quadratic(*fit._lanes["quadratic"])

    def draw(self, replicate: int) -> Data:
        """One replicate's data."""
        raise NotImplementedError

    def match(self, prior: Prior, marginal: np.ndarray | None) -> tuple[Prior, dict[str, np.ndarray]]:
        """A replicate's prior with its archetypes in the fit's order, and any estimates that `observe` cannot give."""
        raise NotImplementedError

    def observe(self, prior: Prior, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The observed species under one replicate's prior, each drawn once from its posterior."""
        layout = self.layout
        q = self.layout.n_own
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
        if (effects := layout.trait_coef(prior)) is not None:
            found["trait_coef"] = effects
        if layout.terms is not None:
            found["_term_scales"] = term_scales(layout, prior)
            found["_term_coef"] = theta[:, len(layout.scale) :] * layout.unit
        return found


class _Resampled(_Source):
    """Draws the fit's own sites."""

    def __init__(self, fit: HierarchicalFit, resampler: Resampler) -> None:
        super().__init__(fit)
        self._resampler = resampler
        self._posterior = fit.posterior
        terms = resampler.terms
        if terms is not None:
            self.lanes_layout = dataclasses.replace(self.layout, terms=terms._replace(basis=terms.basis[:0]))
        n_parameters = len(self.lanes_layout.whole_scale)
        self._start = at_own_parameters(self.observed, self.truth, self.layout.n_own, n_parameters)
        self._n_distinct = count_distinct(fit.design.distribution, resampler.sites)

    def draw(self, replicate: int) -> Data:
        sites, terms = self.lanes_layout.sites(*self._resampler.draw([replicate]))
        sites = with_tally(sites, self._n_distinct)
        return self.lanes_layout.data(self._start, len(self.truth.mean), (sites, terms))

    def match(self, prior: Prior, marginal: np.ndarray | None) -> tuple[Prior, dict[str, np.ndarray]]:
        if marginal is None:
            return prior, {"posterior": self._posterior}
        joint = trim(marginal, *self._posterior.shape) + prior.log_weight
        posterior = np.exp(joint - np.logaddexp.reduce(joint, axis=1, keepdims=True))
        order = order_by_species(posterior, self._posterior)
        return prior.reorder(order), {"posterior": posterior[:, order]}


class _Simulated(_Source):
    """Draws communities from a fit: their responses at `new` sites, or else their species' quadratics."""

    def __init__(self, fit: HierarchicalFit, new: NewSites | None, key: PRNGKeyArray) -> None:
        super().__init__(fit)
        self._key = key
        self._sites, self._terms = (None, None) if new is None else lay_out(fit.design, fit._weights, new)
        self._sample = Sampler(fit.design.distribution)
        self._chances = np.tile(fit.mixing, (fit.n_obs, 1))
        self._mean, self._variance = self.truth.of_species(
            self.layout.shift, self.layout.terms, self.layout.traits
        )
        values, vectors = np.linalg.eigh(self.observed.information)
        self._root = vectors * np.sqrt(values.clip(0))[..., None, :]

    def draw(self, replicate: int) -> Data:
        rng = host_generator(self._key, replicate)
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

    def match(self, prior: Prior, marginal: np.ndarray | None) -> tuple[Prior, dict[str, np.ndarray]]:
        q = self.layout.n_own
        return prior.reorder(nearest_order(prior.mean[:, q:], self.truth.mean[:, q:])), {}


def bootstrap_hierarchical(
    fit: HierarchicalFit,
    sites: Resampler | NewSites | None,
    n_boot: int,
    key: PRNGKeyArray,
    options: RunOptions,
) -> Bootstrap:
    """Refit resampled sites, or communities drawn from the fit: their responses at new sites, or their quadratics."""
    if isinstance(sites, Resampler):
        method = "sites"
        source = _Resampled(fit, sites)
    else:
        method = "fast" if sites is None else "full"
        source = _Simulated(fit, sites, key)
    layout = source.lanes_layout
    needed = COPIES * 8 * n_boot * fit.n_obs * (fit.n_archetypes + len(layout.whole_scale))
    check_fits(needed, options.budget, f"{format_bytes(needed)} for {n_boot:,} replicates", "lower n_boot")
    job = _Replicates(Model(None if sites is None else fit.design.distribution))

    def end_of(ends: Result, lane: int) -> tuple[Prior, np.ndarray | None]:
        """A replicate that failed is never used, and has the fit's prior."""
        if not is_sound(ends.status[lane]):
            return source.truth, None
        prior, marginal = take(ends.params, lane)
        return layout.trim_prior(prior, fit.n_archetypes), marginal

    def run(starts: list[Prior], strength: float | None) -> Result:
        def describe(lane: int) -> Lane:
            data = source.draw(lane)
            if layout.curves or layout.traits:
                rng = host_generator(key, lane, 2)
                data = with_drawn_priors(
                    data,
                    layout.prior(source.truth),
                    lambda _, shape: layout.cast(rng.standard_normal(shape)),
                    method != "sites",
                )
            if fit.penalty is not None and fit.curvature is not None and strength is not None:
                data = data._replace(penalty=layout.penalty(fit.penalty, strength, fit.curvature))
            return Lane.of(layout, data, starts[lane], FROM_NEAR)

        return run_batch(job, n_boot, describe, options, functools.partial(run_lanes, keep_trace=False))

    def estimates(lane: int) -> dict[str, np.ndarray]:
        prior, own_estimates = source.match(*end_of(ends, lane))
        return source.observe(prior, host_generator(key, lane, 1)) | own_estimates

    starts = [source.truth] * n_boot
    if fit.penalty is not None:
        # First without the penalty, or the fit's zeros would stay and the selection never vary.
        free = run(starts, 0)
        starts = [end_of(free, lane)[0] for lane in range(n_boot)]
    ends = run(starts, fit.strength)
    if isinstance(sites, Resampler):
        ends = ends._replace(status=sites.judge(ends.status))
    else:
        check_replicates(ends.status, "replicate")
    found = stack(map(estimates, range(n_boot)))
    found["bias"] = np.zeros_like(fit.coef)
    if fit.penalty is not None and method != "sites":
        scale = fit.design.scaling.x_scale
        slopes, bias = remove_bias(fit, found["coef"] * scale, found["mixing"], is_sound(ends.status))
        found |= {"coef": slopes / scale, "bias": bias / scale}
    found["coef"] = within_bounds(found["coef"], fit.bounds)
    return Bootstrap(
        **layout.cast(found),
        method=method,
        status=ends.status,
        n_iter=ends.n_iter,
        design=fit.design,
        field=fit.field,
        _fitted_coef=fit.coef,
    )
