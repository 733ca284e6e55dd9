"""The M-step's move: Newton's method on the marginal likelihood, damped towards an EM step.

With no damping the matrix is the observed information. With a damping of 1 it is the complete information, and the
step is EM's with Fisher scoring for its M-step (Lange's EM gradient algorithm). Beyond 1 the step shortens. The
species' own parameters are always integrated out, so a variance can reach 0 at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxem.assam.hierarchical.prior import LEAST_VARIANCE, Data, Prior
from jaxem.assam.hierarchical.shared import add_ridges
from jaxem.assam.hierarchical.statistics import Derivatives, flatten, unflatten
from jaxem.assam.quadratic.penalties import Bounds, Penalty, maximise
from jaxem.assam.terms.columns import GREATEST_SD

# No mean or log weight moves further at once: the likelihood cannot judge the step of an almost empty archetype.
LONGEST_STEP = 3.0
# Added to a diagonal of 1, for directions in which nothing changes, as between two archetypes that coincide.
JITTER = {"float32": 1e-5, "float64": 1e-9}
# While the matrix is indefinite the damping grows by this factor, from at least `LEAST_RETRY`.
RETRY_FACTOR = 3
LEAST_RETRY = 0.01
# While a step promises more than this, a variance beside smooths falls by at most this factor.
FAR = 20.0
STEEPEST_FALL = 4.0
# A damping this large leaves no step at all.
MOST_DAMPING = 1e12


class Proposal(NamedTuple):
    """A step."""

    prior: Prior
    damping: Float[Array, ""]  # what it took to make the matrix definite
    decrement: Float[Array, ""]  # twice the gain that the step promises


def penalty_of(data: Data, prior: Prior) -> Float[Array, ""]:
    """What the penalty takes off the log-likelihood."""
    if data.penalty is None:
        return jnp.zeros((), prior.mean.dtype)
    return data.penalty.value(jnp.where(data.is_coef, prior.mean, 0)).sum()


@jax.jit  # traced once, though the engine also takes a step to learn its shapes
def propose(data: Data, prior: Prior, derivatives: Derivatives, damping: Float[Array, ""]) -> Proposal:
    """The next prior, within the limits and under any penalty."""
    here = flatten(prior)
    derivatives = add_ridges(data, prior, derivatives)
    lower, upper, longest = _limits(data, prior)
    is_penalised = jnp.zeros(len(here), bool)
    if data.penalty is not None:
        is_penalised = is_penalised.at[: prior.mean.size].set(data.is_coef.ravel())

    # The system is scaled to a unit diagonal. What has no information, or presses on a limit, is held.
    diagonal = jnp.abs(jnp.diagonal(derivatives.complete))
    # Idle: padding, a shared mean's copies, and an empty archetype.
    is_idle = diagonal < jnp.finfo(here.dtype).tiny ** 0.5
    presses = ((here <= lower) & (derivatives.score <= 0)) | ((here >= upper) & (derivatives.score >= 0))
    held = is_idle | (presses & ~is_penalised)
    root = jnp.sqrt(jnp.where(is_idle, 1, diagonal))
    scale = jnp.where(held, 0, 1 / root)
    score = derivatives.score * scale

    def damped(damping: Array) -> Array:
        share = jnp.minimum(damping, 1)
        mixed = (1 - share) * derivatives.observed + share * derivatives.complete
        extra = JITTER[here.dtype.name] + damping - share + held.astype(here.dtype)
        return mixed * scale[:, None] * scale[None] + jnp.diag(extra)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        damping = state[0]
        step = _solve(*jax.lax.stop_gradient((damped(damping), score)))
        return jnp.maximum(RETRY_FACTOR * damping, LEAST_RETRY), damping, step

    def fails(state: tuple[Array, Array, Array]) -> Array:
        return ~jnp.isfinite(state[2]).all() & (state[1] < MOST_DAMPING)

    first = jax.lax.stop_gradient(damping), jnp.zeros_like(damping), jnp.full(len(here), jnp.nan, here.dtype)
    _, damping, step = jax.lax.while_loop(fails, attempt, first)
    matrix = damped(damping)
    decrement = score @ step
    target = here + step * scale
    if data.penalty is not None:
        coef = _penalised_means(data, prior, matrix, score, root, is_penalised)
        target = here.at[: coef.size].set(coef.ravel())
        step = _solve_rest(matrix, score, is_penalised, (target - here) * root)
        target = jnp.where(is_penalised, target, here + step * scale)
        saved = penalty_of(data, prior) - penalty_of(data, prior._replace(mean=coef))
        decrement = 2 * (score @ step + saved) - step @ matrix @ step

    def within(lower: Array) -> Array:
        """What would cross a limit stops on it, and the others are solved for again."""
        stopped = is_penalised | (((target < lower) | (target > upper)) & ~held)
        clipped = jnp.clip(target, lower, upper)
        step = _solve_rest(matrix, score, stopped, (clipped - here) * root)
        return jnp.where(stopped, clipped, here + step * scale)

    if (
        data.curves is not None
    ):  # the steps of many variances that overlap overshoot, and 0 is far to come back from
        step = (within(lower) - here) * root
        is_far = 2 * score @ step - step @ matrix @ step > FAR
        lower = jnp.where(is_far & (lower > 0), jnp.maximum(lower, here / STEEPEST_FALL), lower)
    target = within(lower)
    moved = unflatten(jnp.clip(jnp.clip(target, here - longest, here + longest), lower, upper), prior)
    moved = moved._replace(mean=jnp.where(data.is_slope[None], moved.mean, moved.mean[:1]))
    if data.curves is not None:
        moved = moved._replace(variance=data.ties @ moved.variance)
    return Proposal(moved, damping, jax.lax.stop_gradient(decrement))


def _limits(data: Data, prior: Prior) -> tuple[Array, Array, Array]:
    """The free parameters' least and greatest values, and their longest steps."""

    def filled(
        mean: Array | float, variance: Array | float, unbounded: float, term: float, position: float
    ) -> Array:
        scales = None if data.terms is None else jnp.where(data.terms.is_sd, term, position)
        values = Prior(mean, variance, unbounded, scales, None if prior.trait_coef is None else unbounded)
        free = prior._replace(curve_variance=None, trait_variance=None)
        return flatten(jax.tree.map(lambda value, like: jnp.full_like(like, value), values, free))

    greatest = jnp.inf if data.is_shared is None else jnp.where(data.is_shared, LEAST_VARIANCE, jnp.inf)
    return (
        filled(data.limits[0], LEAST_VARIANCE, -jnp.inf, LEAST_VARIANCE, -1.0),
        filled(data.limits[1], greatest, jnp.inf, GREATEST_SD**2, 1.0),
        filled(LONGEST_STEP, jnp.inf, LONGEST_STEP, jnp.inf, jnp.inf),
    )


def _solve(matrix: Float[Array, "n n"], right: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    return jax.scipy.linalg.cho_solve((jax.lax.linalg.cholesky(matrix, symmetrize_input=False), True), right)


def _without(matrix: Float[Array, "n n"], fixed: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix with rows and columns of the identity at the fixed parameters."""
    return jnp.where(fixed[:, None] | fixed[None], jnp.eye(len(fixed), dtype=matrix.dtype), matrix)


def _solve_rest(matrix: Array, score: Array, fixed: Bool[Array, " n"], step: Array) -> Float[Array, " n"]:
    """The best step that agrees with `step` at the fixed parameters."""
    step = jnp.where(fixed, step, 0)
    return step + _solve(_without(matrix, fixed), jnp.where(fixed, 0, score - matrix @ step))


def _penalised_means(
    data: Data, prior: Prior, matrix: Array, score: Array, root: Array, is_penalised: Bool[Array, " n"]
) -> Float[Array, "K p"]:
    """The archetypes' next slopes. Profiling out all else leaves the problem that asSAM's own M-step solves."""
    assert data.penalty is not None
    count = len(prior.mean)
    size = prior.mean.size
    is_coef = is_penalised[:size]
    cross = jnp.where(is_penalised[:, None], 0, matrix[:, :size])
    follows = _solve(_without(matrix, is_penalised), cross)
    information = (matrix[:size, :size] - cross.T @ follows) * root[:size, None] * root[None, :size]
    gradient = (score[:size] - score @ follows) * root[:size]

    def row(values: Array, elsewhere: float = 0.0) -> Array:
        return jnp.where(is_coef, values.ravel(), elsewhere)[None]

    penalty = Penalty(data.penalty.kind, data.penalty.weight, row(data.penalty.curvature, 1.0))
    bounds = Bounds(*(row(jnp.tile(limit, count))[0] for limit in data.limits))
    coef = maximise(_without(information, ~is_coef)[None], row(gradient), row(prior.mean), penalty, bounds)
    return coef.reshape(prior.mean.shape)
