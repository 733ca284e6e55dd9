"""The three rounds of `search.py`, and the fast bootstrap, as pure functions of a survey with no padding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxem.assam.hierarchical import starts
from jaxem.assam.hierarchical.model import FROM_AFAR, FROM_NEAR, Model, Params, refine, summarise
from jaxem.assam.hierarchical.prior import Data, Prior, Starts, TraitData
from jaxem.assam.hierarchical.search import End
from jaxem.assam.hierarchical.shared import (
    ROUGH_RUNS,
    ROUGH_TOL,
    renew,
    with_drawn_priors,
    with_first_variances,
)
from jaxem.assam.quadratic.approximation import approximate
from jaxem.assam.search.optima import rank_optima
from jaxem.assam.terms.posterior import Quadratic, times
from jaxem.assam.terms.shrinkage import Shrinkage
from jaxem.assam.terms.structure import Structure
from jaxem.base.matching import nearest_order
from jaxem.base.status import Status, is_sound
from jaxem.em.implicit import fixed_point
from jaxem.em.nesting import trace_lanes
from jaxem.em.result import Result, take
from jaxem.em.runtime.job import Job
from jaxem.em.runtime.options import RunOptions
from jaxem.em.step import State
from jaxem.em.tangents import without_derivative
from jaxem.em.verdicts import keep_best
from jaxem.glm import Family
from jaxem.glm.ordinal import shares_dispersion
from jaxem.glm.sites import Sites
from jaxem.glm.species import set_up


class Solved(NamedTuple):
    """The best optimum, with its archetypes in order of their total membership."""

    data: Data
    unit: Float[Array, ""]  # of the prior's coefficients
    prior: Prior
    quadratic: Quadratic
    n_iter: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def cost(self) -> Float[Array, ""] | float:
        """As in `Renewal`."""
        if self.data.curves is None and self.data.traits is None:
            return 0.0
        renewal = renew(self.data, self.prior, summarise(self.data, self.prior, self.quadratic).derivatives)
        assert renewal is not None
        return renewal.cost


class _FromPriors(Job):
    data: Data
    priors: Prior  # with a leading axis for the lanes
    damping: Array | float

    def begin(self, lane: Array) -> tuple[Data, Params]:
        return self.data, self.model.start_at(self.data, take(self.priors, lane), self.damping)

    def finish(self, data: Data, state: State) -> End:
        return End.of(data, state)


class _Screen(Job):
    data: Data
    key: PRNGKeyArray

    def begin(self, lane: Array) -> tuple[Data, Params]:
        return self.data, self.model.init(self.data, jax.random.fold_in(self.key, lane))

    def finish(self, data: Data, state: State) -> End:
        return End.of(data, state)


class _Replicates(Job):
    data: Data  # with the observed species' quadratics
    truth: Prior
    key: PRNGKeyArray

    def begin(self, lane: Array) -> tuple[Data, Params]:
        """Draw each species' archetype, its parameters, and then its score at them from N(0, its information)."""
        keys = jax.random.split(jax.random.fold_in(self.key, lane))
        observed = self.data.quadratic
        mean, variance = self.data.of_species(self.truth)
        archetype = jax.random.categorical(keys[0], self.truth.log_weight, shape=(len(mean),))
        noise = jax.random.normal(keys[1], (2, *observed.center.shape), mean.dtype)
        theta = jnp.take_along_axis(mean, archetype[:, None, None], axis=1) + jnp.sqrt(variance) * noise[0]
        values, vectors = jnp.linalg.eigh(observed.information)
        score = times(vectors, jnp.sqrt(jnp.maximum(values, 0)) * noise[1])
        drawn = Quadratic(theta, 0 * observed.value, score, observed.information, 0 * theta)
        data = draw_priors(
            self.data._replace(quadratic=drawn), self.truth, jax.random.fold_in(keys[1], 1), True
        )
        return data, self.model.start_at(data, self.truth, FROM_NEAR)

    def finish(self, data: Data, state: State) -> Prior:
        prior = state.stepped.best
        slopes, reference = (jnp.where(data.is_coef, each.mean, 0) for each in (prior, self.truth))
        return prior.reorder(nearest_order(slopes, reference))


def draw_priors(data: Data, fitted: Prior, key: PRNGKeyArray, is_simulated: bool) -> Data:
    """`with_drawn_priors`, with traced draws."""

    def noise(index: int, shape: tuple[int, ...]) -> Array:
        return jax.random.normal(jax.random.fold_in(key, index), shape, fitted.mean.dtype)

    return with_drawn_priors(data, fitted, noise, is_simulated)


def prepare(
    family: Family, sites: Sites, taken: Float[Array, " J"], structure: Structure | None = None
) -> tuple[Data, Prior, Float[Array, ""]]:
    """The data for one archetype, where it starts, and the unit of its coefficients.

    `taken` is what centring took out of each species' intercept.
    """
    setup = set_up(family, without_derivative(sites))
    scale, limits = starts.find_units(setup, family.n_dispersion)
    shift = starts.intercept_shift(taken, scale, family.n_dispersion)
    unit = scale[family.n_dispersion]
    structure = structure or Structure()
    owners, terms, traits = structure
    n_shifted = len(scale) - structure.n_curves
    terms = terms and terms._replace(basis=terms.basis * unit)
    curves = None if owners is None else Shrinkage.of(jnp.pad(owners, ((0, 0), (n_shifted, 0))))
    prior, quadratic = starts.first_guess(setup, scale, without_derivative(shift), terms)
    prior = with_first_variances(prior, curves, 0 if traits is None else traits.shape[1], n_shifted)
    data = Data(
        sites=sites._replace(effects=sites.effects * unit, X=sites.X * unit),
        quadratic=quadratic,
        shift=shift,
        limits=limits,
        is_slope=jnp.arange(len(scale)) >= sites.n_own(family),
        present=jnp.ones(sites.n_species, bool),
        active=jnp.ones(1, bool),
        terms=terms,
        curves=curves,
        traits=None if traits is None else TraitData.of(traits, family.n_dispersion, n_shifted),
        is_shared=jnp.arange(len(scale)) < family.n_dispersion if shares_dispersion(family) else None,
    )
    return data, prior, unit


def with_starts(data: Data, single: Prior, quadratic: Quadratic, count: int, n_own: int) -> Data:
    """The data for `count` archetypes and their starts, from the fit of one."""
    quadratic = starts.pooled(quadratic, jnp.ones_like(quadratic.value))
    posterior = data.community(quadratic, single).posterior
    slopes, precision = starts.shrunken_slopes(posterior, n_own, len(single.variance))
    points = approximate(slopes, precision, jnp.zeros_like(slopes[:, 0]), 0)
    base = starts.narrowed(single, n_own, data.curves)
    return data._replace(quadratic=quadratic, active=jnp.ones(count, bool), starts=Starts(base, points))


def _fit_single(model: Model, data: Data, first: Prior, options: RunOptions) -> Result:
    """One archetype, after the rough runs that any curves or traits need."""

    def run(data: Data, prior: Prior, damping: Array | float, options: RunOptions) -> Result:
        job = _FromPriors(model, data, jax.tree.map(lambda leaf: leaf[None], prior), damping)
        return take(trace_lanes(job, 1, options, keep_trace=False), 0)

    if data.curves is None and data.traits is None:
        return run(data, first, FROM_AFAR, options)

    def step(start: tuple[Prior, Quadratic], index: Array) -> tuple[tuple[Prior, Quadratic], Result]:
        tol = jnp.maximum(options.tol, jnp.where(index < ROUGH_RUNS, ROUGH_TOL, 0))
        damping = jnp.where(index == 0, FROM_AFAR, FROM_NEAR)
        end = run(data._replace(quadratic=start[1]), start[0], damping, options.but(tol=tol))
        return (end.params.following, end.params.quadratic), end

    return take(jax.lax.scan(step, (first, data.quadratic), jnp.arange(ROUGH_RUNS + 1))[1], -1)


def solve(
    family: Family,
    sites: Sites,
    taken: Float[Array, " J"],
    structure: Structure,
    count: int,
    n_starts: int,
    key: PRNGKeyArray,
    options: RunOptions,
) -> Solved:
    """Search for the best prior. Only the optimum that is found has a derivative, so the search needs none."""
    model = Model(family)
    data, first, unit = prepare(family, sites, taken, structure)
    held = without_derivative(data)
    best = _fit_single(model, held, first, options)
    if count > 1:
        single_status = best.status
        single, quadratic = best.params[:2]
        held = with_starts(held, single, quadratic, count, sites.n_own(family))
        screened = trace_lanes(
            _Screen(Model(), held._replace(sites=None), key), n_starts, options, keep_trace=False
        )
        ranked, is_distinct = rank_optima(screened)
        n_finished = min(starts.FINISHED, n_starts)
        priors, _, renewal, _ = take(
            screened.params, ranked[jnp.nonzero(is_distinct, size=n_finished, fill_value=0)]
        )
        if renewal is not None:
            priors = take(renewal, jnp.zeros(n_finished, jnp.int32)).of(priors)
        job = _FromPriors(model, held, priors, FROM_NEAR)
        best = keep_best(trace_lanes(job, n_finished, options, keep_trace=False))
        best = best._replace(status=jnp.where(is_sound(single_status), best.status, single_status))

    data = data._replace(active=held.active)
    prior, quadratic = fixed_point(
        refine, best.params[:2], (family, data), best.status == int(Status.CONVERGED)
    )
    order = jnp.argsort(-data.community(quadratic, prior).membership.sum(axis=0), stable=True)
    quadratic = jax.tree.map(lambda leaf: leaf[:, order], quadratic)
    return Solved(data, unit, prior.reorder(order), quadratic, best.n_iter, best.status)


def resample(solved: Solved, n_boot: int, key: PRNGKeyArray, options: RunOptions) -> tuple[Result, Quadratic]:
    """The fast bootstrap's priors, and the observed species' quadratics, which serve under any of them."""
    membership = solved.data.community(solved.quadratic, solved.prior).membership
    observed = starts.pooled(solved.quadratic, membership)
    job = _Replicates(Model(), solved.data._replace(sites=None, quadratic=observed), solved.prior, key)
    return trace_lanes(job, n_boot, options, keep_trace=False), observed
