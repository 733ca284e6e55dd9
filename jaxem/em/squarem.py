"""SQUAREM's extrapolation (Varadhan and Roland 2008), cut into steps of one E-step each.

A cycle evaluates θ0 and θ1 = M(θ0), extrapolates along θ0, θ1 and θ2 = M(θ1), and takes one plain step from
there. That last point starts the next cycle if it is no worse than θ1; otherwise θ2 does. Each lane keeps its
own phase, so lanes at different points of the cycle share one compiled step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxem.em.protocol import DeclaredModel, flatten_free

# What the E-step just evaluated: θ0, θ1, the extrapolated point, or the plain step from it.
ORIGIN, FIRST, EXTRAPOLATED, STABILISED = range(4)
# The cap on the step length grows or shrinks by this factor, as in the method's R package.
CAP_FACTOR = 4.0


class Cycle(NamedTuple):
    """Where a lane is in its cycle."""

    phase: Int[Array, ""]
    origin: Float[Array, " free"]
    cap: Float[Array, ""]
    capped: Bool[Array, ""]


def begin(model: DeclaredModel, params: PyTree) -> Cycle:
    """The state before the first E-step."""
    origin, _ = flatten_free(model, params)
    return Cycle(jnp.int32(ORIGIN), origin, jnp.asarray(CAP_FACTOR, origin.dtype), jnp.asarray(False))


def advance(
    model: DeclaredModel, cycle: Cycle, trial: PyTree, stepped: PyTree, sound: Array, accepted: Array
) -> tuple[Cycle, PyTree]:
    """The next phase, and the extrapolated point if that phase needs it. `stepped` is M(`trial`)."""
    here, restore = flatten_free(model, trial)
    ahead, _ = flatten_free(model, stepped)
    # A parameter on its boundary is infinite here. It follows the plain step.
    movable = jnp.isfinite(cycle.origin) & jnp.isfinite(here) & jnp.isfinite(ahead)
    step = jnp.where(movable, here - cycle.origin, 0)
    bend = jnp.where(movable, ahead - here, 0) - step
    # The length is ‖step‖ / ‖bend‖, kept between 1 and the cap. In this form it has a derivative where either is 0.
    step_squared = jnp.sum(step**2)
    divisor = jnp.maximum(jnp.sum(bend**2), step_squared / cycle.cap**2)
    length = jnp.sqrt(jnp.maximum(step_squared / (divisor + (divisor == 0).astype(divisor.dtype)), 1))
    extrapolated = restore(jnp.where(movable, cycle.origin + 2 * length * step + length**2 * bend, ahead))

    phase = cycle.phase
    failed = ((phase == EXTRAPOLATED) & ~sound) | ((phase == STABILISED) & ~accepted)
    restarts = (phase == ORIGIN) | ((phase == STABILISED) & accepted)
    grown = jnp.where((phase == STABILISED) & cycle.capped, cycle.cap * CAP_FACTOR, cycle.cap)
    following = Cycle(
        phase=jnp.where(failed, ORIGIN, jnp.where(restarts, FIRST, phase + 1)),
        origin=jnp.where(restarts, here, cycle.origin),
        cap=jnp.where(failed, jnp.maximum(cycle.cap / CAP_FACTOR, 1), grown),
        capped=jnp.where(phase == FIRST, length >= cycle.cap, cycle.capped),
    )
    return following, extrapolated
