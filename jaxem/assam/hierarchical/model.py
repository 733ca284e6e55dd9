"""Hierarchical asSAM as a model for the engine.

In archetype k, species j's parameters have the prior θ_j ~ N(mean_k, diag(variance)). The log-likelihood is

    Σ_j log Σ_k mixing_k ∫ f(y_j | θ) N(θ; mean_k, diag(variance)) dθ,

with each integral by Laplace's method. The E-step finds the memberships and the species' posteriors, and sums them
into a score and an information. The M-step takes a damped Newton step on those. That step may lower the likelihood,
so the parameters remember the best point so far, and the M-step returns to it with more damping.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxem.assam.hierarchical import ascent, pairs
from jaxem.assam.hierarchical.prior import LEAST_VARIANCE, Data, Prior
from jaxem.assam.hierarchical.shared import ridge_cost
from jaxem.assam.hierarchical.statistics import Derivatives, differentiate, flatten
from jaxem.assam.quadratic import starts
from jaxem.assam.quadratic.steps import normalise
from jaxem.assam.terms.posterior import Posterior, Quadratic, condition
from jaxem.base.numerics import choose, full_precision
from jaxem.em.protocol import DeclaredModel, Kind
from jaxem.em.tangents import without_derivative
from jaxem.glm import Family, newton

# An archetype that is this many nats behind a species' best keeps its old quadratic. Even if that overstates the
# gap threefold, the membership is below 1e-5.
OUT_OF_REACH = 40.0
# The first damping: an EM step from a start, which stays in its basin, and nearly Newton's from an optimum.
FROM_AFAR = 1.0
FROM_NEAR = 0.1
# The damping falls by this factor after a step that gains at least half of what it promised.
EASING = 4.0
# It rises by this factor after a loss, and at least to `DAMPING_AFTER_LOSS`: less would repeat the failed step.
STIFFENING = 6.0
DAMPING_AFTER_LOSS = 0.05
# A step that still has no finite likelihood with this much damping never will.
HOPELESS_DAMPING = 1e4


class Statistics(NamedTuple):
    """What the E-step finds."""

    objective: Float[Array, ""]  # the log-likelihood less any penalty; −inf where it has no value
    derivatives: Derivatives
    quadratic: Quadratic | None  # at each pair's mode, where the next E-step starts; None without sites


class Params(NamedTuple):
    """A prior, and the step that led to it from the best one so far."""

    prior: Prior
    best: Prior
    at_best: Statistics
    damping: Float[Array, ""]
    decrement: Float[Array, ""]  # twice what that step promised


class Model(DeclaredModel):
    """The model on its true likelihood or, with no family, on the data's fixed quadratics."""

    kind: ClassVar[Kind] = Kind.OPTIMISER

    family: Family | None = None
    by_medoids: bool = eqx.field(static=True, default=True)

    @full_precision
    def init(self, data: Data, key: PRNGKeyArray) -> Params:
        """Start the archetypes at the shrunken slopes of K species."""
        assert data.starts is not None
        base, points = data.starts
        slopes = starts.draw(points, key, len(data.active), self.by_medoids).coef
        mean = jnp.where(data.is_slope[None], slopes, base.mean)
        prior = base._replace(mean=mean, log_weight=jnp.zeros_like(mean[:, 0]))
        return self.start_at(data, prior, FROM_AFAR)

    def start_at(self, data: Data, prior: Prior, damping: Array | float) -> Params:
        """The parameters from which a lane begins at this prior, moved within the limits."""
        prior = prior._replace(mean=jnp.clip(prior.mean, data.limits[:1], data.limits[1:]))
        if data.is_shared is not None:
            prior = prior._replace(variance=jnp.where(data.is_shared, LEAST_VARIANCE, prior.variance))
        zeros = jnp.zeros_like(flatten(prior))
        quadratic = None
        if self.family is not None:
            quadratic = jax.tree.map(lambda leaf: jnp.repeat(leaf, len(prior.mean), axis=1), data.quadratic)
        derivatives = Derivatives(zeros, jnp.diag(zeros), jnp.diag(zeros))
        nothing = Statistics(jnp.asarray(-jnp.inf, zeros.dtype), derivatives, quadratic)
        return Params(prior, prior, nothing, jnp.asarray(damping, zeros.dtype), zeros[0])

    @full_precision
    def e_step(self, data: Data, params: Params) -> tuple[Statistics, Float[Array, ""]]:
        """The statistics, and the log-likelihood less any penalty."""
        quadratic = params.at_best.quadratic
        if quadratic is not None:
            assert self.family is not None
            wanted, guess = _pairs_to_renew(self.family, data, params.prior, quadratic)
            quadratic = pairs.expand_at_modes(wanted, guess, quadratic)
        stats = summarise(data, params.prior, quadratic)
        # The engine ends a lane at a value that is not finite. While a shorter step may help, report a loss instead.
        best = params.at_best.objective
        loss = jnp.where(params.damping < HOPELESS_DAMPING, best - 1 - jnp.abs(best), jnp.nan)
        return stats, jnp.where(jnp.isfinite(stats.objective), stats.objective, loss)

    @full_precision
    def m_step(self, data: Data, stats: Statistics, params: Params) -> Params:
        """A damped Newton step: from this prior if it is the best so far, and otherwise a shorter one from the best."""
        gain = stats.objective - params.at_best.objective
        has_gained = gain >= 0
        best, at_best = choose(has_gained, (params.prior, stats), (params.best, params.at_best))
        is_as_promised = jnp.isfinite(gain) & (gain > params.decrement / 4)
        eased = jnp.where(is_as_promised, params.damping / EASING, params.damping)
        stiffened = jnp.clip(params.damping * STIFFENING, DAMPING_AFTER_LOSS, ascent.MOST_DAMPING)
        derivatives = at_best.derivatives
        if data.curves is not None or data.terms is not None:
            derivatives = _corrected(derivatives, stats, params)
        step = ascent.propose(data, best, derivatives, jnp.where(has_gained, eased, stiffened))
        return Params(step.prior, best, at_best, step.damping, step.decrement)

    def has_converged(self, data: Data, stats: Statistics, params: Params, tol: Array) -> Bool[Array, ""]:
        """Whether the next step promises less than `tol`."""
        return self.is_last_step(data, stats, params, self.m_step(data, stats, params), tol)

    def is_last_step(
        self, data: Data, stats: Statistics, params: Params, stepped: Params, tol: Array
    ) -> Bool[Array, ""]:
        return stepped.decrement < tol

    @full_precision
    def smooth_step(self, data: Data, params: Params) -> tuple[Params, Float[Array, ""]]:
        """A Newton step that is never taken back. Only the prior has a derivative, and none of the record."""
        stats, objective = self.e_step(data, params)
        stepped = Params(params.prior, params.prior, stats, params.damping, params.decrement)
        return without_derivative(stepped)._replace(
            prior=_newton_step(data, params.prior, stats.derivatives), best=params.prior
        ), objective

    def workspace(self, data: Data) -> int:
        """Bytes of temporaries a lane: some matrices for each quadratic, the system, and a batch of cells."""
        n_species, _, p = data.quadratic.center.shape
        count = len(data.active)
        n_means = len(data.is_slope)
        n_quadratics = n_species if self.family is None else n_species * count
        numbers = 6 * p * (n_quadratics * p + n_species * count) + 8 * (count * (2 * n_means + 1)) ** 2
        if data.traits is not None:
            numbers += 8 * data.traits.shrinkage.anchor.size**2
        if self.family is not None and data.sites is not None:
            cells = 3 * self.family.temporaries * pairs.pairs_at_once(data.sites) + p * p
            numbers += cells * len(data.sites.X)
        return numbers * data.shift.dtype.itemsize


def _corrected(derivatives: Derivatives, stats: Statistics, params: Params) -> Derivatives:
    """The derivatives, with what a short last step showed of the curvature.

    The information leaves out how the species' curvatures move. With many columns that counts, and steps zigzag.
    """
    step = flatten(params.prior) - flatten(params.best)
    change = params.at_best.derivatives.score - stats.derivatives.score
    updated = newton.secant_update(
        *without_derivative((derivatives.observed[None], step[None], change[None]))
    )[0]
    expected = step @ derivatives.observed @ step
    is_useful = (params.decrement < newton.TRUSTED) & (step @ change > expected) & jnp.isfinite(updated).all()
    is_useful &= jnp.isfinite(stats.objective + params.at_best.objective)
    return derivatives._replace(observed=jnp.where(is_useful, updated, derivatives.observed))


def refine(point: tuple[Prior, Quadratic], problem: tuple[Family, Data]) -> tuple[Prior, Quadratic]:
    """One Newton step of the modes and of the prior together. A fit is its fixed point, and it has no inner loop."""
    prior, quadratic = point
    family, data = problem
    quadratic = pairs.newton_step(quadratic, _pairs_to_renew(family, data, prior, quadratic)[0])
    return _newton_step(data, prior, summarise(data, prior, quadratic).derivatives), quadratic


def _newton_step(data: Data, prior: Prior, derivatives: Derivatives) -> Prior:
    """A step whose matrix has no derivative: at a fixed point only the score's matters."""
    derivatives = without_derivative(derivatives)._replace(score=derivatives.score)
    held = without_derivative({name: getattr(prior, name) for name in ("curve_variance", "trait_variance")})
    damping = jnp.asarray(FROM_NEAR, prior.mean.dtype)
    return ascent.propose(data, prior._replace(**held), derivatives, damping).prior


def _pairs_to_renew(
    family: Family, data: Data, prior: Prior, stale: Quadratic
) -> tuple[pairs.Pairs, pairs.Guess]:
    """Each species in each archetype that it may be in, and the modes that its stale quadratics suggest."""
    assert data.sites is not None
    mean, variance = data.of_species(prior)
    guess = condition(*without_derivative((stale, mean, variance)))
    joint = guess.marginal + _log_mixing(data, prior)[None]
    is_far = joint < jnp.nanmax(joint, axis=1, keepdims=True) - OUT_OF_REACH
    wanted = data.present[:, None] & data.active[None] & ~is_far
    start = jnp.where(jnp.isfinite(guess.marginal)[..., None], guess.mode, stale.center)
    return pairs.Pairs(family, data.sites, data.terms, mean, variance, wanted), pairs.Guess(
        start, guess.covariance
    )


def _log_mixing(data: Data, prior: Prior) -> Float[Array, " K"]:
    return jax.nn.log_softmax(jnp.where(data.active, prior.log_weight, -jnp.inf))


@jax.jit  # traced once, though the engine also takes a step to learn its shapes
def summarise(data: Data, prior: Prior, quadratic: Quadratic | None) -> Statistics:
    """The statistics from each pair's quadratic or, given None, from the data's."""
    is_real = data.present[:, None] & data.active[None]

    def without_padding(leaf: Array) -> Array:  # which may have no maximum
        kept = is_real if leaf.shape[1] > 1 else data.present[:, None]
        return jnp.where(kept.reshape(*kept.shape, *[1] * (leaf.ndim - 2)), leaf, 0)

    posterior = condition(quadratic or data.quadratic, *data.of_species(prior))
    posterior = Posterior(*map(without_padding, posterior))
    log_mixing = _log_mixing(data, prior)
    membership, loglik = normalise(posterior.marginal + log_mixing[None], axis=1)
    derivatives = differentiate(
        data, prior, posterior, jnp.where(is_real, membership, 0), jnp.exp(log_mixing)
    )
    objective = (
        jnp.where(data.present, loglik, 0).sum() - ascent.penalty_of(data, prior) - ridge_cost(data, prior)
    )
    is_finite = jnp.isfinite(objective + derivatives.observed.sum())
    return Statistics(jnp.where(is_finite, objective, -jnp.inf), derivatives, quadratic)
