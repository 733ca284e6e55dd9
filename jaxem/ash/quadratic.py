"""A small convex quadratic programme with lower bounds, by the primal active-set method."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

# Each pass holds or frees one variable, and none goes uphill, so stopping at the cap is safe.
_PASSES_PER_VARIABLE = 4


def bounded_step(
    curvature: Float[Array, "K K"], gradient: Float[Array, " K"], lowest: Float[Array, " K"]
) -> Float[Array, " K"]:
    """Maximise gradientᵀd − ½ dᵀ curvature d over d ≥ lowest (Nocedal and Wright's algorithm 16.3).

    `curvature` is positive definite and `lowest` is at most 0. A bound that binds is met exactly.
    """
    step, free = _search(*jax.lax.stop_gradient((curvature, gradient, lowest)))
    return _with_derivative(step, free, curvature, gradient, lowest)


@jax.custom_jvp
def _with_derivative(step: Array, free: Array, curvature: Array, gradient: Array, lowest: Array) -> Array:
    return step


@_with_derivative.defjvp
def _step_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Variables at their bounds move with them, and the free ones keep gradient − curvature d at 0."""
    step = _with_derivative(*primals)
    _, free, curvature, _, _ = primals
    _, _, curvature_dot, gradient_dot, lowest_dot = tangents
    held_dot = jnp.where(free, 0, lowest_dot)
    system = jnp.where(free[:, None] & free[None], curvature, jnp.eye(len(step), dtype=step.dtype))
    change = jnp.where(free, gradient_dot - curvature_dot @ step - curvature @ held_dot, held_dot)
    return step, cho_solve((jnp.linalg.cholesky(system), True), change)


def _search(curvature: Array, gradient: Array, lowest: Array) -> tuple[Array, Array]:
    """The best step, and which variables are free of their bounds."""
    index = jnp.arange(len(gradient))
    identity = jnp.eye(len(gradient), dtype=gradient.dtype)

    def improve(state: tuple) -> tuple:
        step, free, _, passes = state
        system = jnp.where(free[:, None] & free[None], curvature, identity)
        residual = jnp.where(free, gradient - curvature @ step, 0)
        direction = cho_solve((jnp.linalg.cholesky(system), True), residual)
        distance_to_bound = jnp.where(free & (direction < 0), (lowest - step) / direction, jnp.inf)
        blocked = distance_to_bound.min() < 1
        free &= ~(blocked & (index == distance_to_bound.argmin()))
        length = jnp.minimum(distance_to_bound.min(), 1)
        step = jnp.where(free, jnp.maximum(step + length * direction, lowest), lowest)

        # The bound with the largest scaled Lagrange multiplier of the wrong sign is released.
        multipliers = jnp.where(free, 0, gradient - curvature @ step) * jax.lax.rsqrt(jnp.diag(curvature))
        released = ~blocked & (multipliers.max() > 0)
        # A variable that is blocked the moment it is freed was freed by rounding alone.
        goes_on = released | (blocked & (distance_to_bound.min() > 0))
        return step, free | (released & (index == multipliers.argmax())), goes_on, passes + 1

    start = (jnp.zeros_like(gradient), lowest < 0, jnp.asarray(True), 0)
    cap = _PASSES_PER_VARIABLE * len(gradient)
    return jax.lax.while_loop(lambda state: state[2] & (state[3] < cap), improve, start)[:2]
