"""Penalties and bounds on the archetypes' coefficients, and the quadratic problem they lead to.

Every penalty is replaced, at the current coefficients, by a weighted ridge or lasso that touches it
there and lies above it elsewhere. A step on that stand-in cannot lower the penalised log-likelihood.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jaxem.em.implicit import fixed_point
from jaxem.em.tangents import without_derivative
from jaxem.glm.special import Either

# Up to this many covariates are solved for without LAPACK, which takes longer to load than a whole stored fit.
MOST_ELIMINATED = 16

PENALTIES = ("bar", "lasso", "scad")

SCAD_REACH = 3.7  # Fan and Li's choice: the penalty is flat beyond this many thresholds
BAR_ZERO = 1e-4  # in standard errors; the ridge squares a coefficient this small at every pass
BAR_PASSES = 4  # reweightings an M-step; later M-steps carry on until the ridge settles
MAX_SWEEPS = 100  # of coordinate descent an M-step; later M-steps carry on from there
SWEEP_TOL = 1e-5  # in standard errors; a smaller move is worth under 1e-10 in log-likelihood
WEAKEST_Z = 0.25  # a path ends where only coefficients this many standard errors from 0 are dropped


class Bounds(eqx.Module):
    """Limits on each covariate's coefficient, the same in every archetype."""

    lower: Float[Array, " d"]
    upper: Float[Array, " d"]


class Penalty(eqx.Module):
    """A penalty on the archetypes' coefficients.

    Attributes:
        kind: One of `PENALTIES`.
        weight: The strength times the number of species.
        curvature: The information on each coefficient in the unpenalised fit. It says what "small" means
            for BAR and where SCAD levels off, whatever the units.
    """

    kind: str = eqx.field(static=True)
    weight: Float[Either, ""]
    curvature: Float[Either, "K d"]

    def value(self, coef: Float[Array, "K d"]) -> Float[Array, "K d"]:
        """What each coefficient takes off the log-likelihood."""
        size = jnp.abs(coef)
        if self.kind == "lasso":
            return self.weight * size
        if self.kind == "bar":
            # Reweighted ridge is the minorise-maximise algorithm for this logarithm.
            return 0.5 * self.weight * jnp.log1p(self.curvature * (size / BAR_ZERO) ** 2)
        knee = self.weight / self.curvature
        size = jnp.minimum(size, SCAD_REACH * knee)
        return self.weight * size - 0.5 * self.curvature * jnp.maximum(size - knee, 0) ** 2 / (SCAD_REACH - 1)

    def slope(self, coef: Float[Array, "K d"]) -> Float[Array, "K d"]:
        """The weights of the lasso that touches a lasso or SCAD penalty at `coef`."""
        if self.kind == "lasso":
            return jnp.broadcast_to(self.weight, coef.shape)
        fading = (SCAD_REACH * self.weight - self.curvature * jnp.abs(coef)) / (SCAD_REACH - 1)
        return jnp.clip(fading, 0, self.weight)


def path_weights(kind: str, gradient: np.ndarray, curvature: np.ndarray, n: int) -> np.ndarray:
    """Weights, evenly spaced in logs, from one that keeps nearly everything to one that keeps nothing.

    Args:
        kind: One of `PENALTIES`.
        gradient: For each coefficient, the larger of the log-likelihood's slope where all coefficients are
            0, and of its slope where that one alone is.
        curvature: The information on each coefficient.
        n: How many weights.
    """
    if kind == "bar":
        # A lone coefficient survives BAR when its squared z-score exceeds four times the weight.
        weakest = WEAKEST_Z**2 / 4
        strongest = np.max(gradient**2 / curvature) / 4
    else:
        weakest = WEAKEST_Z * np.sqrt(curvature.min())
        strongest = np.max(np.abs(gradient))
        strongest *= SCAD_REACH if kind == "scad" else 1
    return np.geomspace(weakest, 2 * max(strongest, weakest), n)


def maximise(
    hessian: Float[Array, "K d d"],
    gradient: Float[Array, "K d"],
    coef: Float[Array, "K d"],
    penalty: Penalty | None,
    bounds: Bounds | None,
) -> Float[Array, "K d"]:
    """Climb each archetype's quadratic, given by its gradient and negated Hessian at `coef`."""
    if penalty is None:
        return _climb(hessian, gradient, coef, None, bounds)
    if penalty.kind != "bar":
        return _climb(hessian, gradient, coef, penalty.slope(coef), bounds)

    tiny = BAR_ZERO**2 / penalty.curvature
    identity = jnp.eye(coef.shape[1], dtype=coef.dtype)

    def reweight(_: Array, current: Array) -> Array:
        ridge = penalty.weight / (current**2 + tiny)
        slope = gradient - jnp.einsum("kde,ke->kd", hessian, current - coef) - ridge * current
        return _climb(hessian + ridge[:, :, None] * identity[None], slope, current, None, bounds)

    settled = jax.lax.fori_loop(0, BAR_PASSES, reweight, coef)
    return clip(jnp.where(settled**2 < tiny, 0, settled), bounds)


def clip(coef: Float[Array, "K d"], bounds: Bounds | None) -> Float[Array, "K d"]:
    """The nearest coefficients within the bounds."""
    return coef if bounds is None else jnp.clip(coef, bounds.lower[None], bounds.upper[None])


def _climb(hessian: Array, gradient: Array, coef: Array, lasso: Array | None, bounds: Bounds | None) -> Array:
    if lasso is None and bounds is None:
        return coef + _solve(hessian, gradient)
    lasso = jnp.zeros_like(coef) if lasso is None else lasso
    return _coordinate_ascent(_Problem(hessian, gradient, coef, lasso, bounds))


def _solve(hessian: Float[Array, "K d d"], gradient: Float[Array, "K d"]) -> Float[Array, "K d"]:
    """Positive definite systems: small ones by Gauss-Jordan elimination, which needs no pivoting for them."""
    d = gradient.shape[1]
    if d > MOST_ELIMINATED or not d:
        factor = jnp.linalg.cholesky(hessian, symmetrize_input=False)
        return cho_solve((factor, True), gradient[..., None])[..., 0]

    def eliminate(i: Array, rows: Array) -> Array:
        pivot = rows[:, i, None, :] / rows[:, i, i, None, None]
        return jnp.where((jnp.arange(d) == i)[None, :, None], pivot, rows - rows[:, :, i, None] * pivot)

    return jax.lax.fori_loop(0, d, eliminate, jnp.concatenate([hessian, gradient[..., None]], axis=2))[..., d]


class _Problem(NamedTuple):
    """Each archetype's quadratic about `coef`, with the weights of a lasso."""

    hessian: Float[Array, "K d d"]
    gradient: Float[Array, "K d"]
    coef: Float[Array, "K d"]
    lasso: Float[Array, "K d"]
    bounds: Bounds | None


def _coordinate_ascent(problem: _Problem) -> Float[Array, "K d"]:
    """Sweep until the coefficients stand still."""
    held = without_derivative(problem)
    least_move = SWEEP_TOL * jax.lax.rsqrt(jnp.diagonal(held.hessian, axis1=1, axis2=2))
    rounding = 4 * jnp.finfo(held.coef.dtype).eps

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, _, before = state
        coef = _sweep(before, held)
        is_moving = jnp.abs(coef - before) > least_move + rounding * jnp.abs(coef)
        return count + 1, is_moving.any(), coef

    start = jnp.int32(0), jnp.array(True), held.coef
    _, is_moving, coef = jax.lax.while_loop(lambda state: state[1] & (state[0] < MAX_SWEEPS), sweep, start)
    return fixed_point(_sweep, coef, problem, ~is_moving)


def _sweep(coef: Float[Array, "K d"], problem: _Problem) -> Float[Array, "K d"]:
    """Soft-threshold and clip one covariate at a time, in all archetypes at once."""
    hessian = problem.hessian
    bounds = problem.bounds

    def update(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        coef, gradient = state
        free = coef[:, i] + gradient[:, i] / hessian[:, i, i]
        threshold = problem.lasso[:, i] / hessian[:, i, i]
        new = free - jnp.clip(free, -threshold, threshold)
        if bounds is not None:
            new = jnp.clip(new, bounds.lower[i], bounds.upper[i])
        return coef.at[:, i].set(new), gradient - hessian[:, i] * (new - coef[:, i])[:, None]

    gradient = problem.gradient - jnp.sum(hessian * (coef - problem.coef)[:, None, :], axis=2)
    return jax.lax.fori_loop(0, coef.shape[1], update, (coef, gradient))[0]
