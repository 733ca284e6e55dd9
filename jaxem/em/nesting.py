"""Lanes inside a traced function, such as a bootstrap inside a replicate of a study.

Python cannot step in there to replace the lanes that have stopped. So the lanes run in even batches,
one after another, within the one program.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, PyTree

from jaxem.base.devices import on_cpu
from jaxem.base.numerics import count_bytes
from jaxem.base.releases import jaxprs_in_params
from jaxem.em.loop import run_to_end
from jaxem.em.result import Result
from jaxem.em.runtime.job import Job
from jaxem.em.runtime.memory import budget_bytes, device_budget
from jaxem.em.runtime.options import RunOptions
from jaxem.em.runtime.plan import cpu_width
from jaxem.em.runtime.tracing import Traced
from jaxem.errors import warn

# A lane holds about this many arrays as large as its largest: data, centred copies and random bits.
COPIES = 8
# Wider batches gain nothing more, and wait longer for their slowest lane.
_WIDEST_ON_CPU = 64
_WIDEST = 1024


def lane_bytes(jaxpr: core.Jaxpr, varying: list[bool]) -> int:
    """Bytes of the largest array that depends on the varying inputs. The others are shared by all lanes."""
    dependent = {var for var, varies in zip(jaxpr.invars, varying, strict=True) if varies}
    largest = 1
    for equation in jaxpr.eqns:
        inputs = [isinstance(var, core.Var) and var in dependent for var in equation.invars]
        if any(inputs):
            dependent.update(equation.outvars)
            largest = max(largest, *(count_bytes(var.aval) for var in equation.outvars), 1)
            for inner in jaxprs_in_params(equation.params):
                # Each body takes the equation's last operands, bar a while loop's condition, which is small.
                padded = [True] * len(inner.invars) + inputs
                largest = max(largest, lane_bytes(inner, padded[len(padded) - len(inner.invars) :]))
    return largest


def widest_batch(size: int, available: int) -> int:
    """How many lanes, whose largest arrays have `size` bytes, suit the device and fit in `available` bytes."""
    widest = min(_WIDEST_ON_CPU, cpu_width(size)) if on_cpu() else _WIDEST
    return max(min(widest, available // (COPIES * size)), 1)


def map_lanes(
    lane: Callable[[Array], PyTree], n_lanes: int, memory_budget: float | str | None = None
) -> PyTree:
    """What `lane(number)` gives for each number below `n_lanes`, stacked. It may close over traced values."""
    traced = Traced.of(lane, jax.ShapeDtypeStruct((), jnp.int32))
    widest = widest_batch(lane_bytes(traced.jaxpr, [True]), device_budget(budget_bytes(memory_budget)))
    n_batches = -(-n_lanes // widest)
    width = -(-n_lanes // n_batches)
    # The last lane fills up the last batch, since a narrower one would be compiled as well.
    numbers = jnp.minimum(jnp.arange(n_batches * width, dtype=jnp.int32), n_lanes - 1)
    stacked = jax.lax.map(jax.vmap(lambda number: traced(traced.consts, number)), numbers.reshape(-1, width))
    return jax.tree.map(lambda leaf: leaf.reshape(len(numbers), *leaf.shape[2:])[:n_lanes], stacked)


def trace_lanes(job: Job, n_lanes: int, options: RunOptions, *, keep_trace: bool = True) -> Result:
    """The counterpart of `run_lanes` under `jit` or `vmap`, for lanes that are given their own numbers."""
    if options.progress:
        warn(
            "progress=True has no effect under jit or vmap, or in a study's lanes. Leave it out.", UserWarning
        )

    def lane(number: Array) -> Result:
        data, params = job.begin(number)
        params = jax.tree.map(jnp.asarray, params)
        tol = jnp.asarray(options.tol, float)
        state, trace = run_to_end(job.model, data, params, tol, options.max_iter, options.accelerate)
        trace = trace if keep_trace else trace[:0]
        return Result(job.finish(data, state), state.objective, state.n_iter, state.status, trace)

    return map_lanes(lane, n_lanes, options.memory_budget)
