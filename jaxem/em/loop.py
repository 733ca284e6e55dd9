"""One whole run, as a pure function."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxem.base.numerics import is_traced
from jaxem.base.options import check_switch
from jaxem.base.settings import has_checks, is_jit_disabled, without_debugging
from jaxem.base.status import Status
from jaxem.em.debugging import on_device, run_eagerly
from jaxem.em.derivatives import run_tangent
from jaxem.em.lane import Lane, TracedLane
from jaxem.em.protocol import Model, as_model, check_model
from jaxem.em.result import Result, widen
from jaxem.em.runtime.compiling import call_traced, jitted
from jaxem.em.runtime.options import RunOptions
from jaxem.em.runtime.outline import Outline
from jaxem.em.runtime.tracing import Traced
from jaxem.em.step import State, is_running
from jaxem.em.tangents import with_tangent

# A run's last state, and its trace.
Run = tuple[State, Float[Array, " max_iter"]]


def _loop(lane: Lane | TracedLane, start: PyTree) -> Run:
    def body(carry: Run) -> Run:
        state = lane.iterate(carry[0])
        return state, carry[1].at[state.n_iter].set(state.objective)

    state = lane.begin(start)
    trace = jnp.full(lane.max_iter + 1, jnp.nan, state.objective.dtype)
    state, trace = jax.lax.while_loop(lambda carry: is_running(carry[0]), body, (state, trace))
    return state, trace[1:]


_jitted_loop = jitted(_loop)


@jitted
def _built_in_loop(lane: Lane, start: PyTree) -> Run:
    """jaxem's own models close over nothing, so their derivative rule can be kept within `jit`."""
    return with_tangent(_loop, run_tangent, lane, start)


def _run_on_values(lane: Lane, start: PyTree) -> Run:
    arguments = lane.model, lane.data, start, lane.tol, lane.max_iter, lane.accelerate
    if is_jit_disabled():
        state, objectives = run_eagerly(*arguments)
        return state, on_device(widen(objectives[1:], lane.max_iter))
    state, trace = _jitted_loop(lane, start)
    if has_checks() and not is_traced(state) and state.status == int(Status.NON_FINITE):
        run_eagerly(*arguments)  # JAX raises its error at the operation to blame
    return state, trace


def run_to_end(
    model: Model, data: PyTree, params: PyTree, tol: Array, max_iter: int, accelerate: bool
) -> Run:
    """The last state of a run, and its trace.

    The trace and the state's `params`, `stepped` and `objective` have derivatives, which `derivatives.py` describes.
    """
    lane = Lane(as_model(model), data, tol, max_iter, accelerate)
    if not is_traced((lane, params)):
        return _run_on_values(lane, params)
    if Outline.of((lane, params)).text():
        return _built_in_loop(lane, params)
    traced = Traced.of(_loop, lane, params)  # a user's code may close over arrays
    if traced.consts:
        return with_tangent(_jitted_loop, run_tangent, TracedLane.of(lane, params, traced.shapes[0]), params)
    return with_tangent(functools.partial(call_traced, traced, []), run_tangent, lane, params)


def run(
    model: Model,
    data: PyTree,
    params: PyTree,
    *,
    tol: float | Array = 1e-6,
    max_iter: int = 500,
    accelerate: bool = False,
) -> Result:
    """Run EM from `params`. The call is compiled, and works under `jit` and `vmap`.

    Args:
        model: Any object with `init`, `e_step` and `m_step`.
        data: What the model's steps take as data.
        params: The start.
        tol: Stop when an iteration raises the objective by less than this many nats. A positive value is
            never taken below the dtype's rounding, and 0 runs all of `max_iter`.
        max_iter: The most iterations. It sets the length of the trace, so a new value compiles again.
        accelerate: Use SQUAREM, or the model's own `leap`. A step that lowers the objective is replaced by
            the plain one.

    Returns:
        The result. A run that fails keeps its last good parameters and says why in `status`.

    Examples:
        >>> from jaxem import em
        >>> from jaxem.classic import linkage
        >>> model, data = linkage.Model(), linkage.prepare([125, 18, 20, 34])
        >>> print(f"{em.run(model, data, linkage.Params(psi=0.5)).params.psi:.3f}")
        0.627

    References:
        Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM algorithm. Journal of
        the Royal Statistical Society B 39, 1–38.

        Varadhan and Roland (2008). Simple and globally convergent methods for accelerating the convergence of any
        EM algorithm. Scandinavian Journal of Statistics 35, 335–353.
    """
    RunOptions(tol, max_iter)
    params = jax.tree.map(jnp.asarray, params)
    accelerate = check_switch("accelerate", accelerate)
    state, trace = run_to_end(check_model(model), data, params, jnp.asarray(tol, float), max_iter, accelerate)
    with without_debugging():
        return Result(state.params, state.objective, state.n_iter, state.status, trace)
