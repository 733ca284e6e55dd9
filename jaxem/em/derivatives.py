"""The derivative of a whole run.

| the run | its derivative |
| --- | --- |
| converged | that of the fixed point, by the implicit function theorem |
| was stopped by `max_iter`, or ended where its path still matters | that of the steps it took, which are replayed |
| failed, or needs a replay of steps that have no derivative | NaN |

A run's status is not known while it is traced, so the program holds all three. The loops of those that do not
apply end at once.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Float, PyTree

from jaxem.base.numerics import full_precision
from jaxem.base.status import Status, is_sound
from jaxem.em.implicit import Linearised
from jaxem.em.lane import Lane, TracedLane
from jaxem.em.packing import Packed
from jaxem.em.runtime.compiling import jitted
from jaxem.em.step import State, is_running
from jaxem.em.tangents import nan_unless, only_if, varied_leaves, without_derivative

# The parts of a run's end that have derivatives: the parameters, the plain step from them, and the objective.
End = tuple[Packed, Packed, Float[Array, ""]]


@jitted
@full_precision
def run_tangent(
    args: tuple[Lane | TracedLane, PyTree], args_dot: tuple[PyTree, PyTree], run: tuple[State, Array]
) -> tuple[State, Float[Array, " max_iter"]]:
    """The tangents of a run's last state and of its trace, from those of its lane and its start."""
    lane, start = args
    lane_dot, start_dot = args_dot
    state, _ = run
    values, values_dot, rebuild_lane = varied_leaves(lane, lane_dot)
    start_values, start_values_dot, rebuild_start = varied_leaves(start, start_dot)
    inputs_dot = values_dot, start_values_dot

    def next_params(params: PyTree, values: list[Array]) -> PyTree:
        return rebuild_lane(values).smooth_step(params)[0]

    def objective_at(floats: PyTree, values: list[Array]) -> Array:
        return rebuild_lane(values).smooth_step(eqx.combine(floats, state.params))[1]

    linearised = Linearised(next_params, state.params, values)
    has_settled = without_derivative(lane).has_settled(without_derivative(state))
    at_rest = (state.status == int(Status.CONVERGED)) | ((state.status == int(Status.MAX_ITER)) & has_settled)
    is_implicit = at_rest & linearised.is_finite & linearised.holds_start(start)
    is_replayed = is_sound(state.status) & ~is_implicit & lane.has_differentiable_steps

    _, whole_start_dot = jax.jvp(
        lambda values: _floats(jax.tree.map(jnp.asarray, rebuild_start(values))),
        (start_values,),
        (start_values_dot,),
    )
    implicit_values_dot = only_if(is_implicit, values_dot)
    params_dot = linearised.tangent(implicit_values_dot, only_if(is_implicit, whole_start_dot))
    _, objective_dot = jax.jvp(
        objective_at, (_floats(linearised.point), values), (params_dot, implicit_values_dot)
    )
    packed_dot = _floats(Packed.of(eqx.combine(params_dot, state.params)))
    end_dot = only_if(is_implicit, (packed_dot, packed_dot, objective_dot.astype(state.objective.dtype)))
    trace_dot = jnp.zeros(lane.max_iter, state.objective.dtype)

    if lane.has_differentiable_steps:

        def replay(values: list[Array], start_values: list[Array]) -> tuple[End, Array]:
            return _replay(rebuild_lane(values), rebuild_start(start_values), is_replayed)

        _, replayed_dot = jax.jvp(replay, (values, start_values), only_if(is_replayed, inputs_dot))
        end_dot, trace_dot = jax.tree.map(jnp.add, (end_dot, trace_dot), only_if(is_replayed, replayed_dot))

    best, fallback, objective = nan_unless(is_implicit | is_replayed, end_dot, inputs_dot)
    state_dot = jax.tree.map(lambda _: None, state)._replace(
        best=best, fallback=fallback, objective=objective
    )
    return state_dot, nan_unless(is_replayed, trace_dot, inputs_dot)


def _floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


def _replay(lane: Lane | TracedLane, start: PyTree, wanted: Bool[Array, ""]) -> tuple[End, Array]:
    """The run again, in loops that have a reverse mode.

    It goes in about √max_iter stretches of √max_iter steps. Reverse mode then keeps one state for each stretch and
    one for each step of a stretch, and the stretches after the run's end are skipped.
    """
    n_steps = lane.max_iter + 1
    stretch = math.isqrt(n_steps - 1) + 1
    state = lane.begin(start)
    state = state._replace(status=jnp.where(wanted, state.status, jnp.int32(Status.MAX_ITER)))

    @jax.checkpoint  # type: ignore[attr-defined]
    def take_step(state: State, _: None) -> tuple[State, Array]:
        state = lane.iterate(state)
        return state, state.objective

    @jax.checkpoint  # type: ignore[attr-defined]
    def take_stretch(state: State, _: None) -> tuple[State, Array]:
        # Under `vmap`, a condition that differed between lanes would make every lane take both branches.
        return jax.lax.cond(
            unvmap_any(is_running(state)),
            lambda: jax.lax.scan(take_step, state, length=stretch),
            lambda: (state, jnp.zeros(stretch, state.objective.dtype)),
        )

    state, objectives = jax.lax.scan(take_stretch, state, length=-(-n_steps // stretch))
    return _floats((state.best, state.fallback, state.objective)), objectives.ravel()[1:n_steps]
