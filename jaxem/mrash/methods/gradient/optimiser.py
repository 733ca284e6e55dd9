"""Steps uphill, one evaluation of the ELBO each, so that the lanes of a batch never wait for a line search.

The optimiser sees gradients in the round coordinates of the present point, and its memory is carried from one
point's coordinates to the next's unchanged.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxem.base.numerics import choose
from jaxem.mrash.methods.gradient.objective import Evaluation, Objective, Point

if TYPE_CHECKING:
    import optax

# The user's, or None for the default.
Optimizer: TypeAlias = "optax.GradientTransformation | None"

# Pairs of steps and gradient changes that L-BFGS remembers. Round coordinates leave little for more to learn.
MEMORY = 8
# A trial must gain this share of what its slope promises (Armijo's rule).
SUFFICIENT_GAIN = 1e-4
# A rejected step is cut to the peak of a parabola, but by a factor within these.
SHORTEST_CUT = 0.1
LONGEST_CUT = 0.5
# One step moves a score by at most this plus half its size. The frame holds no further.
LONGEST_SCORE_STEP = 2.0
# The same for log σ², log τ and the log of the prior's width.
LONGEST_LOG_STEP = 1.0
# Changes of fewer roundings of the ELBO than this are noise.
ROUNDINGS = 4
# A line search that gains only noise in this many evaluations has reached the limit of the dtype.
PATIENCE = 25
# An ELBO is coarse if its noise hides a gain of this many nats, as in float32 from a few thousand rows.
REAL_GAIN = 1e-3
# The default tolerance, in nats.
TOL = 1e-6


def _lbfgs() -> optax.GradientTransformation:
    import optax  # slow to import, and coordinate ascent does without it

    return optax.scale_by_lbfgs(MEMORY)


def moved(point: Point, change: Point, length: ArrayLike = 1) -> Point:
    point = jax.tree.map(lambda start, step: start + length * step, point, change)
    # The amplitudes' length means nothing, but every step adds to it, until on a long climb it would overflow.
    return point._replace(amplitudes=point.amplitudes / jnp.linalg.norm(point.amplitudes))


def _in_dtype(state: PyTree, dtype: jnp.dtype) -> PyTree:
    """Some of optax's state is made in the default dtype, whatever the parameters' is."""
    state = jax.tree.map(jnp.asarray, state)
    return jax.tree.map(
        lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, state
    )


def _noise(at: Evaluation) -> Array:
    return ROUNDINGS * jnp.finfo(at.size.dtype).eps * at.size


def _is_coarse(at: Evaluation) -> Array:
    return _noise(at) > REAL_GAIN


def _resolution(at: Evaluation) -> Array:
    """The least gain that a line search can tell from none."""
    return jnp.where(_is_coarse(at), PATIENCE * TOL, _noise(at))


def unrounded(tol: Array, at: Evaluation) -> Array:
    """The engine raises `tol` to the ELBO's rounding. Where that is coarse, a slow climb would stop far short."""
    rounding = _noise(at) / ROUNDINGS
    return jnp.where(_is_coarse(at) & (tol <= rounding), TOL, tol)


class LineSearch(NamedTuple):
    """L-BFGS with backtracking. The trial point is `anchor + length * change`."""

    anchor: Point
    elbo: Float[Array, ""]  # at the anchor; −inf when the trial point begins a new climb
    gradient: Float[Array, " round"]
    direction: Float[Array, " round"]
    change: Point
    length: Float[Array, ""]
    memory: PyTree
    gained: Float[Array, ""]  # since the ELBO last rose by more than noise
    idle: Int[Array, ""]  # evaluations since then

    @classmethod
    def begin(cls, point: Point, origin: Array) -> "LineSearch":
        lowest = jnp.asarray(-jnp.inf, origin.dtype)
        memory = _in_dtype(_lbfgs().init(origin), origin.dtype)
        return cls(point, lowest, origin, origin, point, origin[0], memory, origin[0], jnp.int32(0))

    def restarted(self, condition: Array) -> "LineSearch":
        """Where `condition` holds, the next point is taken as it comes and the memory dropped."""
        return self._replace(
            elbo=jnp.where(condition, -jnp.inf, self.elbo), idle=jnp.where(condition, 0, self.idle)
        )

    @property
    def promised(self) -> Float[Array, ""]:
        """The trial's gain if the slope at the anchor held all the way."""
        return self.length * (self.gradient @ self.direction)

    def gain(self, at: Evaluation) -> Float[Array, ""]:
        """The trial's gain. Where rounding hides it in the ELBO, the mean of the slopes at both ends gives it."""
        difference = at.elbo - self.elbo
        if difference.dtype == jnp.float64:  # which is never coarse
            return difference
        slopes = jax.tree.leaves(jax.tree.map(jnp.vdot, at.gradient, self.change))
        by_slopes = (self.promised + self.length * sum(slopes)) / 2
        is_hidden = _is_coarse(at) & (jnp.abs(difference - by_slopes) <= _noise(at))
        return jnp.where(is_hidden, by_slopes, difference)

    def accepts(self, at: Evaluation) -> Bool[Array, ""]:
        return self.gain(at) >= SUFFICIENT_GAIN * self.promised - _resolution(at)

    def has_settled(self, at: Evaluation, gradient: Array, tol: ArrayLike) -> Bool[Array, ""]:
        """Whether both the last gain and the one that the gradient promises are below `tol`."""
        gain = jnp.where(self.elbo == -jnp.inf, 0, self.gain(at))
        return (self.accepts(at) & (jnp.maximum(gain, gradient @ gradient / 2) < tol)) | (
            self.idle >= PATIENCE
        )

    def step(
        self, objective: Objective, point: Point, at: Evaluation, gradient: Array
    ) -> tuple["LineSearch", Point]:
        """Set out from an accepted trial, or shorten the step to a rejected one."""
        gain = self.gain(at)
        shortfall = self.promised - gain
        has_peak = jnp.isfinite(shortfall) & (shortfall != 0)
        peak = jnp.where(has_peak, self.promised / (2 * jnp.where(has_peak, shortfall, 1)), 0)
        shortened = self._replace(length=self.length * jnp.clip(peak, SHORTEST_CUT, LONGEST_CUT))
        is_accepted = self.accepts(at)
        after = choose(is_accepted, self._set_out(objective, point, at, gradient), shortened)
        gained = self.gained + jnp.where(is_accepted, gain, 0)
        rose = gained > _resolution(at)
        after = after._replace(gained=jnp.where(rose, 0, gained), idle=jnp.where(rose, 0, self.idle + 1))
        return after, moved(after.anchor, after.change, after.length)

    def _set_out(self, objective: Objective, point: Point, at: Evaluation, gradient: Array) -> "LineSearch":
        fresh = self.elbo == -jnp.inf
        taken = self.length * self.direction
        # Backtracking cannot ensure positive curvature. optax gives a pair of zeros no weight.
        curved = ~fresh & (taken @ (self.gradient - gradient) > jnp.finfo(taken.dtype).tiny ** 0.5)
        memory = self.memory._replace(
            count=jnp.maximum(self.memory.count, 1),
            params=jnp.where(curved, -taken, 0),
            updates=-jnp.where(curved, self.gradient, gradient),
            weights_memory=jnp.where(fresh, 0, self.memory.weights_memory),
        )
        with jax.numpy_dtype_promotion("standard"):  # optax adds its int32 count to default integers
            descent, memory = _lbfgs().update(-gradient, memory, jnp.zeros_like(gradient))
        slope = -gradient @ descent  # type: ignore[operator]
        direction = jnp.where(jnp.isfinite(slope) & (slope > 0), -descent, gradient)  # type: ignore[operator]

        change, compound = objective.frame(at)(direction)
        longest = LONGEST_SCORE_STEP * jnp.sqrt(at.sigma2) + jnp.abs(at.compound.columns) / 2
        logs = (
            jnp.abs(
                jnp.stack(jax.tree.leaves((compound.log_noise, compound.log_width, compound.log_tau)))
            ).max()
            / LONGEST_LOG_STEP
        )
        excess = jnp.maximum(jnp.max(jnp.abs(compound.columns) / longest), logs)
        length = 1 / jnp.maximum(excess, jnp.where(fresh, jnp.maximum(jnp.linalg.norm(gradient), 1), 1))
        return LineSearch(point, at.elbo, gradient, direction, change, length, memory, self.gained, self.idle)


class Descent(NamedTuple):
    """The user's optimiser, minimising minus the ELBO. Its steps are taken as they come."""

    position: Float[Array, " round"]  # the sum of its steps, which it knows as its parameters
    state: PyTree
    highest: Float[Array, ""]

    @classmethod
    def begin(cls, optimizer: optax.GradientTransformation, origin: Array) -> "Descent":
        return cls(
            origin, _in_dtype(optimizer.init(origin), origin.dtype), jnp.asarray(-jnp.inf, origin.dtype)
        )

    def has_settled(self, at: Evaluation, gradient: Array, tol: ArrayLike) -> Bool[Array, ""]:
        """Whether the gradient promises less than `tol`, at a point as high as any so far."""
        return (gradient @ gradient / 2 < tol) & (at.elbo >= self.highest - tol - _noise(at))

    def step(
        self,
        optimizer: optax.GradientTransformation,
        objective: Objective,
        point: Point,
        at: Evaluation,
        gradient: Array,
    ) -> tuple["Descent", Point]:
        import optax

        frame: Callable[[PyTree], tuple[Point, Point]] = objective.frame(at)

        def loss(position: Array) -> Array:
            trial = moved(point, frame(position - self.position)[0])
            return -objective.value(trial, at.compound.columns)[0]

        # The extra arguments are those that optax's line searches and Polyak's step size ask for.
        update, state = optax.with_extra_args_support(optimizer).update(
            -gradient, self.state, self.position, value=-at.elbo, grad=-gradient, value_fn=loss
        )
        update, state = _in_dtype((update, state), gradient.dtype)
        after = Descent(self.position + update, state, jnp.maximum(self.highest, at.elbo))
        return after, moved(point, frame(update)[0])
