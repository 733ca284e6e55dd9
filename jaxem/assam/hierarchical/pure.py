"""The three rounds of `search.py`, and the fast bootstrap, as pure functions of a survey with no padding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxem.assam.hierarchical import starts
from jaxem.assam.hierarchical.model import FROM_AFAR, FROM_NEAR, Model, Params, refine
from jaxem.assam.hierarchical.prior import Data, Prior, Starts, condition_all
from jaxem.assam.quadratic.approximation import approximate
from jaxem.assam.search.optima import rank_optima
from jaxem.assam.terms.posterior import Quadratic, times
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


class _FromPriors(Job):
    data: Data
    priors: Prior  # with a leading axis for the lanes
    damping: float

    def begin(self, lane: Array) -> tuple[Data, Params]:
        return self.data, self.model.start_at(self.data, take(self.priors, lane), self.damping)

    def finish(self, data: Data, state: State) -> tuple[Prior, Quadratic]:
        return state.stepped.best, state.stepped.at_best.quadratic


class _Screen(Job):
    data: Data
    key: PRNGKeyArray

    def begin(self, lane: Array) -> tuple[Data, Params]:
        return self.data, self.model.init(self.data, jax.random.fold_in(self.key, lane))

    def finish(self, data: Data, state: State) -> Prior:
        return state.stepped.best


class _Replicates(Job):
    data: Data  # with the observed species' quadratics
    truth: Prior
    key: PRNGKeyArray

    def begin(self, lane: Array) -> tuple[Data, Params]:
        """Draw each species' archetype, its parameters, and then its score at them from N(0, its information)."""
        keys = jax.random.split(jax.random.fold_in(self.key, lane))
        observed = self.data.quadratic
        mean, variance = self.truth.of_species(self.data.shift, None)
        archetype = jax.random.categorical(keys[0], self.truth.log_weight, shape=(len(mean),))
        noise = jax.random.normal(keys[1], (2, *observed.center.shape), mean.dtype)
        theta = jnp.take_along_axis(mean, archetype[:, None, None], axis=1) + jnp.sqrt(variance) * noise[0]
        values, vectors = jnp.linalg.eigh(observed.information)
        score = times(vectors, jnp.sqrt(jnp.maximum(values, 0)) * noise[1])
        drawn = Quadratic(theta, 0 * observed.value, score, observed.information, 0 * theta)
        data = self.data._replace(quadratic=drawn)
        return data, self.model.start_at(data, self.truth, FROM_NEAR)

    def finish(self, data: Data, state: State) -> Prior:
        prior = state.stepped.best
        slopes, reference = (jnp.where(data.is_coef, each.mean, 0) for each in (prior, self.truth))
        return prior.reorder(nearest_order(slopes, reference))


def prepare(family: Family, sites: Sites, taken: Float[Array, " J"]) -> tuple[Data, Prior, Float[Array, ""]]:
    """The data for one archetype, where it starts, and the unit of its coefficients.

    `taken` is what centring took out of each species' intercept.
    """
    setup = set_up(family, without_derivative(sites))
    scale, limits = starts.find_units(setup, family.n_dispersion)
    shift = starts.intercept_shift(taken, scale, family.n_dispersion)
    prior, quadratic = starts.first_guess(setup, scale, without_derivative(shift), None)
    unit = scale[family.n_dispersion]
    data = Data(
        sites=sites._replace(effects=sites.effects * unit, X=sites.X * unit),
        quadratic=quadratic,
        shift=shift,
        limits=limits,
        is_slope=jnp.arange(len(scale)) >= sites.n_own(family),
        present=jnp.ones(sites.n_species, bool),
        active=jnp.ones(1, bool),
    )
    return data, prior, unit


def with_starts(data: Data, single: Prior, quadratic: Quadratic, count: int, n_own: int) -> Data:
    """The data for `count` archetypes and their starts, from the fit of one."""
    quadratic = starts.pooled(quadratic, jnp.ones_like(quadratic.value))
    posterior = condition_all(quadratic, single, data.shift, data.terms).posterior
    slopes, precision = starts.shrunken_slopes(posterior, n_own, len(single.variance))
    points = approximate(slopes, precision, jnp.zeros_like(slopes[:, 0]), 0)
    base = starts.narrowed(single, n_own)
    return data._replace(quadratic=quadratic, active=jnp.ones(count, bool), starts=Starts(base, points))


def solve(
    family: Family,
    sites: Sites,
    taken: Float[Array, " J"],
    count: int,
    n_starts: int,
    key: PRNGKeyArray,
    options: RunOptions,
) -> Solved:
    """Search for the best prior. Only the optimum that is found has a derivative, so the search needs none."""
    model = Model(family)
    data, first, unit = prepare(family, sites, taken)
    held = without_derivative(data)
    priors = jax.tree.map(lambda leaf: leaf[None], first)
    best = take(trace_lanes(_FromPriors(model, held, priors, FROM_AFAR), 1, options, keep_trace=False), 0)
    if count > 1:
        single_status = best.status
        single, quadratic = best.params
        held = with_starts(held, single, quadratic, count, sites.n_own(family))
        screened = trace_lanes(
            _Screen(Model(), held._replace(sites=None), key), n_starts, options, keep_trace=False
        )
        ranked, is_distinct = rank_optima(screened)
        n_finished = min(starts.FINISHED, n_starts)
        priors = take(screened.params, ranked[jnp.nonzero(is_distinct, size=n_finished, fill_value=0)])
        job = _FromPriors(model, held, priors, FROM_NEAR)
        best = keep_best(trace_lanes(job, n_finished, options, keep_trace=False))
        best = best._replace(status=jnp.where(is_sound(single_status), best.status, single_status))

    data = data._replace(active=held.active)
    prior, quadratic = fixed_point(refine, best.params, (family, data), best.status == int(Status.CONVERGED))
    order = jnp.argsort(
        -condition_all(quadratic, prior, data.shift, None).membership.sum(axis=0), stable=True
    )
    quadratic = jax.tree.map(lambda leaf: leaf[:, order], quadratic)
    return Solved(data, unit, prior.reorder(order), quadratic, best.n_iter, best.status)


def resample(solved: Solved, n_boot: int, key: PRNGKeyArray, options: RunOptions) -> tuple[Result, Quadratic]:
    """The fast bootstrap's priors, and the observed species' quadratics, which serve under any of them."""
    membership = condition_all(solved.quadratic, solved.prior, solved.data.shift, None).membership
    observed = starts.pooled(solved.quadratic, membership)
    job = _Replicates(Model(), solved.data._replace(sites=None, quadratic=observed), solved.prior, key)
    return trace_lanes(job, n_boot, options, keep_trace=False), observed
