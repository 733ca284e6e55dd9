"""A lasso path from products with X alone (Beck and Teboulle's FISTA): the gradient method's start."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxem.base.numerics import choose
from jaxem.mrash.designs.design import Data, inverse
from jaxem.mrash.methods.schedule import Schedule, noise

# Steps in all. Half as many give clearly worse optima on genotypes.
STEPS = 96
# The threshold falls during this share of the steps, and then stays.
FALLING = 0.7
# A column's threshold eases as its effect grows, which picks one of several correlated columns.
EASING = 0.15
# The sd of the log of each column's penalty. Exact ties would leave duplicate columns on a saddle.
TIE_BREAK = 0.01
# Random starts vary each column's penalty, and the last threshold, by log-normals of these sds.
COLUMN_JITTER = 0.1
END_JITTER = 0.4
# The assumed curvature is multiplied by the first after a good step, and by the second after a bad one.
RELAX = 0.8
TIGHTEN = 1.5


class _Iterate(NamedTuple):
    effects: Float[Array, " p"]
    fitted: Array


def proximal_path(data: Data, key: PRNGKeyArray | None = None, jitter: ArrayLike = 1) -> Float[Array, " p"]:
    """Coefficients at a threshold near the noise. A key perturbs the path, by `jitter`."""
    design = data.design
    to_coef = inverse(design.norms)
    shifts = noise(data, key, jitter)
    log_penalties = TIE_BREAK * noise(data, jax.random.key(0))[1:] + COLUMN_JITTER * shifts[1:]
    schedule = Schedule.of(data, log_penalties, END_JITTER * shifts[0])
    origin = _Iterate(jnp.zeros_like(design.w), data.nothing_fitted())
    first = schedule.first(design.products(data.y, origin.fitted))

    def descend(state: tuple, progress: Array) -> tuple[tuple, None]:
        now, before, curvature, count = state
        thresholds = schedule.thresholds(
            first, progress, data.residual_variance(now.effects * to_coef, now.fitted)
        )
        thresholds *= thresholds * inverse(thresholds + EASING * jnp.abs(now.effects)) / curvature

        ahead = jax.tree.map(lambda new, old: new + count / (count + 3) * (new - old), now, before)
        effects = ahead.effects + design.products(data.y, ahead.fitted) / curvature
        effects -= jnp.clip(effects, -thresholds, thresholds)
        move = effects - ahead.effects
        image = design.times(move * to_coef)
        # The curvature along a sparse step is far below the largest eigenvalue of XᵀX, so it is measured.
        met = design.fitted_squares(move * to_coef, image) * inverse(move @ move)
        kept = (_Iterate(effects, ahead.fitted + image), now, jnp.maximum(RELAX * curvature, met), count + 1)
        retried = (now, before, jnp.maximum(TIGHTEN * curvature, met), count)
        now, before, curvature, count = choose(met <= curvature, kept, retried)
        return (now, before, jnp.maximum(curvature, 1), count), None

    progress = jnp.minimum(jnp.arange(1, STEPS + 1, dtype=data.dtype) / (FALLING * STEPS), 1)
    state = (origin, origin, jnp.asarray(TIGHTEN, data.dtype), jnp.zeros((), data.dtype))
    return jax.lax.scan(descend, state, progress)[0][0].effects * to_coef
