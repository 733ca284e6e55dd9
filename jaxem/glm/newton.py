"""Safeguarded Newton ascent for many small problems at once, with one evaluation an iteration.

It is traced for JAX arrays. For NumPy arrays it loops on the host, over only the problems that still run.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxem.glm.expansion import Expansion, diagonal_matrices
from jaxem.glm.special import Either, namespace

T = TypeVar("T")
# The problems that an evaluation is for: those that still run on the host, and all (`...`) when traced.
Rows: TypeAlias = Either

# Good starts take about 8 iterations and the Poisson limit about 25.
MAX_ITER = 150
# A decrement is twice the gain that is left, and the square of the distance in standard errors.
TOLERANCE = {"float32": 1e-8, "float64": 1e-12}
# Below this decrement, steps that stop making progress have met rounding and not a difficulty.
NEAR = 1e-3
# Below this decrement the quadratic model is to be trusted.
TRUSTED = 1.0
# A step moves a log dispersion by at most this, since its likelihood flattens out at either end.
LONGEST_LOG_STEP = 2.0
# The first inflation of the diagonal of an indefinite information; each failure takes ten times more.
LEAST_DAMPING = 1e-2
# In roundings: lets a singular information be factored, and is far below the pivot that counts as singular.
JITTER = 4
SINGULAR_PIVOT = 200


class Ascent(NamedTuple):
    """Where each problem stands."""

    theta: Float[Array, "J p"]  # the best point so far
    at: Expansion  # there
    carry: PyTree  # what `evaluate` returned there
    trial: Float[Array, "J p"]
    length: Float[Array, " J"]  # the share of the Newton step that `trial` takes
    damping: Float[Array, " J"]
    decrement: Float[Array, " J"]
    stalls: Int[Array, " J"]
    n_iter: Int[Array, " J"]
    indefinite: Bool[Array, " J"]  # whether the last solve failed, so that `trial` is `theta`
    running: Bool[Array, " J"]
    converged: Bool[Array, " J"]


def by_row(condition: Bool[Array, " J"], if_true: T, if_false: T) -> T:
    """Choose between two pytrees along their leading axis."""

    def pick(a: Array, b: Array) -> Array:
        return namespace(condition).where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(pick, if_true, if_false)


def hold(information: Float[Array, "J p p"], held: Bool[Array, "J p"]) -> Float[Array, "J p p"]:
    """Give held parameters rows of the identity, so that a solve leaves them alone."""
    xp = namespace(information)
    identity = xp.eye(held.shape[1], dtype=information.dtype)[None]
    return xp.where(held[:, :, None] | held[:, None, :], identity, information)


def on_bound(theta: Array, gradient: Array, bounds: tuple[Array, Array] | None) -> Bool[Array, "J p"]:
    """Which parameters press against a bound."""
    if bounds is None:
        return namespace(theta).zeros(theta.shape, bool)
    return ((theta <= bounds[0]) & (gradient <= 0)) | ((theta >= bounds[1]) & (gradient >= 0))


def maximise(
    evaluate: Callable[[Either, PyTree, Rows], tuple[Expansion, PyTree]],
    start: Float[Either, "J p"],
    *,
    running: Bool[Either, " J"],
    carry: PyTree | None = None,
    n_scales: int = 0,
    bounds: tuple[Array, Array] | None = None,
    is_vague: Callable[..., Array] | None = None,
    tolerance: float | None = None,
) -> Ascent:
    """Maximise a function of each row of `start`.

    Args:
        evaluate: `(theta, carry, rows) -> (expansion, carry)`, where `rows` indexes the problems that are given.
        start: Where to begin.
        running: The rows to work on.
        carry: Anything with a row for each problem that `evaluate` wants back from its best point.
        n_scales: How many leading parameters are log scales. Their steps are capped, and are taken apart from
            the others' until the maximum is near, because the joint information need not be definite.
        bounds: The least and greatest `theta`.
        is_vague: Tells from L⁻¹, for an information LL', and `rows`, that a problem has no useful
            maximum. Such problems, and those with a singular information, stop early without converging.
        tolerance: The decrement at which to stop. The default is near the precision of the dtype.
    """
    n, p = start.shape
    dtype = start.dtype
    xp = namespace(start)
    eps = np.finfo(dtype).eps
    tolerance = tolerance or TOLERANCE[dtype.name]
    is_scale = (xp.arange(p) < n_scales)[None]

    def iterate(state: Ascent, rows: Rows = ...) -> Ascent:
        limits = bounds and (bounds[0][rows], bounds[1][rows])
        found, found_carry = evaluate(state.trial, state.carry, rows)
        accepted = _gains(state, found)
        theta, at, carry = by_row(
            accepted & state.running, (state.trial, found, found_carry), (state.theta, state.at, state.carry)
        )
        length = xp.where(accepted, xp.minimum(2 * state.length, 1), state.length / 2)

        gradient = at.gradient
        matrix = at.information
        relaxed = xp.where(state.damping > LEAST_DAMPING, state.damping / 10, 0)
        damping = xp.where(accepted, relaxed, 10 * state.damping)
        damping = xp.where(state.indefinite, xp.maximum(10 * state.damping, LEAST_DAMPING), damping)
        damping = xp.where(state.running, damping, state.damping)  # callers read what a problem ended with
        joint = (state.decrement < TRUSTED) & (damping == 0)
        if n_scales:
            same_kind = is_scale[:, :, None] == is_scale[:, None, :]
            matrix = xp.where(same_kind | joint[:, None, None], matrix, 0)
        if limits is not None:
            held = on_bound(theta, gradient, limits)
            gradient = xp.where(held, 0, gradient)
            matrix = hold(matrix, held)
        signed = xp.diagonal(matrix, axis1=1, axis2=2)
        diagonal = xp.maximum(xp.abs(signed), np.finfo(dtype).tiny ** 0.8)
        matrix = matrix + diagonal_matrices(diagonal * (1 + JITTER * eps + damping[:, None]) - signed)
        judge = None if is_vague is None else functools.partial(is_vague, rows=rows)
        step, decrement, vague = _solve(matrix, gradient, judge)

        factored = xp.isfinite(decrement)
        decrement = xp.where(factored, decrement, np.inf)
        if n_scales:
            longest = xp.abs(step[:, :n_scales]).max(axis=1, keepdims=True)
            step *= xp.where(is_scale | joint[:, None], xp.minimum(LONGEST_LOG_STEP / longest, 1), 1)
        trial = theta + xp.where((factored & state.running)[:, None], length[:, None] * step, 0)

        rounding = xp.sum(diagonal * (JITTER * eps * theta) ** 2, axis=1)
        stalled = (decrement < NEAR + rounding) & (~accepted | (decrement >= state.decrement))
        stalls = state.stalls + stalled.astype(np.int32)
        hopeless = vague & (decrement < TRUSTED)
        converged = ((decrement < tolerance) | (stalls > 1)) & ~hopeless & xp.isfinite(at.value)
        n_iter = state.n_iter + state.running.astype(np.int32)
        return Ascent(
            theta,
            at,
            carry,
            trial if limits is None else xp.clip(trial, *limits),
            length,
            damping,
            decrement,
            stalls,
            n_iter,
            indefinite=~factored,
            running=state.running & ~converged & ~hopeless & xp.isfinite(at.value) & (n_iter < MAX_ITER),
            converged=xp.where(state.running, converged, state.converged),
        )

    def filled(value: Any, dtype: Any = dtype) -> Array:
        return xp.full(n, value, dtype)

    nothing = Expansion(filled(-np.inf), xp.zeros_like(start), xp.zeros((n, p, p), dtype))
    counters = filled(0, np.int32), filled(0, np.int32)
    first = Ascent(
        start,
        nothing,
        carry,
        start,
        filled(1),
        filled(0),
        filled(np.inf),
        *counters,
        filled(0, bool),
        running,
        filled(0, bool),
    )
    if xp is np:
        return _loop_on_host(iterate, first)
    return jax.lax.while_loop(lambda state: state.running.any(), iterate, first)


def _loop_on_host(iterate: Callable[[Ascent, Rows], Ascent], first: Ascent) -> Ascent:
    state = jax.tree.map(np.array, first)
    while (rows := np.flatnonzero(state.running)).size:
        with np.errstate(all="ignore"):  # a trial that overflows is rejected
            moved = iterate(jax.tree.map(operator.itemgetter(rows), state), rows)
        for whole, part in zip(jax.tree.leaves(state), jax.tree.leaves(moved), strict=True):
            whole[rows] = part
    return state


def secant_update(information: Array, step: Array, change: Array) -> Array:
    """One BFGS update of each information, from a step and the fall in the gradient along it."""
    expected_change = jnp.sum(information * step[:, None, :], axis=2)
    seen = jnp.sum(step * change, axis=1)
    expected = jnp.sum(step * expected_change, axis=1)

    def rank_one(vector: Array, scale: Array) -> Array:
        return vector[:, :, None] * vector[:, None, :] / scale[:, None, None]

    updated = information + rank_one(change, seen) - rank_one(expected_change, expected)
    return by_row((seen > 0.1 * expected) & (expected > 0), updated, information)


def cholesky(matrices: Either) -> Either:
    """Lower factors, with NaN for a matrix that is not positive definite."""
    if namespace(matrices) is not np:
        return jax.lax.linalg.cholesky(matrices, symmetrize_input=False)
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:  # NumPy refuses the whole batch
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        # Halving finds a few failures quickly, but not the many blank matrices of problems that never ran.
        if not (has_chance := matrices[:, 0, 0] > 0).all():
            roots = np.full_like(matrices, np.nan)
            roots[has_chance] = cholesky(matrices[has_chance])
            return roots
        return np.concatenate([cholesky(half) for half in np.array_split(matrices, 2)])


def is_definite(matrices: Float[Array, "J p p"]) -> Bool[Array, " J"]:
    """Whether each matrix is positive definite."""
    return namespace(matrices).isfinite(cholesky(matrices)).all(axis=(1, 2))


def invert_lower(root: Either) -> Either:
    """The inverses of lower triangular NumPy matrices, a row at a time. NaN passes through."""
    inverse = np.zeros_like(root)
    for i in range(root.shape[1]):
        inverse[:, i, :i] = -np.einsum("jk,jkl->jl", root[:, i, :i], inverse[:, :i, :i])
        inverse[:, i, i] = 1
        inverse[:, i] /= root[:, i, i, None]
    return inverse


def _gains(state: Ascent, found: Expansion) -> Bool[Array, " J"]:
    """Whether the trial is better. Near the maximum values differ by rounding, so the gradients judge."""
    xp = namespace(state.theta)
    finite = xp.isfinite(found.value + found.gradient.sum(axis=1) + found.information.sum(axis=(1, 2)))
    trapezoid = xp.sum((found.gradient + state.at.gradient) * (state.trial - state.theta), axis=1)
    rounding = 100 * np.finfo(found.value.dtype).eps * xp.abs(found.value)
    near = (state.decrement < TRUSTED) & (found.value > state.at.value - 0.1 * TRUSTED - rounding)
    return finite & ((found.value >= state.at.value) | (near & (trapezoid > 0)))


def _solve(matrix: Array, gradient: Array, is_vague: Callable[[Array], Array] | None) -> tuple[Array, ...]:
    """The Newton step, its decrement (NaN for an indefinite matrix), and whether the problem is vague."""
    xp = namespace(matrix)
    root = cholesky(matrix)

    def divide(right: Array, transpose: bool = False) -> Array:
        return jax.lax.linalg.triangular_solve(root, right, left_side=True, lower=True, transpose_a=transpose)

    if is_vague is None and xp is not np:
        whitened = divide(gradient[:, :, None])
        return divide(whitened, True)[:, :, 0], jnp.sum(whitened**2, axis=(1, 2)), jnp.asarray(False)
    identity = xp.broadcast_to(xp.eye(matrix.shape[1], dtype=matrix.dtype), matrix.shape)
    inverse = invert_lower(root) if xp is np else divide(identity)
    whitened = xp.sum(inverse * gradient[:, None, :], axis=2)
    step = xp.sum(inverse * whitened[:, :, None], axis=1)
    decrement = xp.sum(whitened**2, axis=1)
    if is_vague is None:
        return step, decrement, xp.asarray(False)
    inflation = xp.sum(inverse**2, axis=1) * xp.diagonal(matrix, axis1=1, axis2=2)
    singular = inflation.max(axis=1) * SINGULAR_PIVOT * np.finfo(matrix.dtype).eps > 1
    return step, decrement, singular | is_vague(inverse)
