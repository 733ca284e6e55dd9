"""The compiled programs of a job: begin a chunk, advance a batch within it, finish the chunk."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxem.base.numerics import count_bytes, full_precision
from jaxem.base.types import AnyArray
from jaxem.em import step
from jaxem.em.protocol import as_model
from jaxem.em.runtime.cache import remember
from jaxem.em.runtime.compiling import Executable, Target
from jaxem.em.runtime.job import Job, OwnData
from jaxem.em.runtime.outline import Outline, arrays_of, without_values
from jaxem.em.runtime.plan import Footprint, Plan, count_cores
from jaxem.em.runtime.tracing import Traced

# The most iterations between two looks from the host; it sets the length of a round's trace.
LONGEST_ROUND = 64


class Round(NamedTuple):
    """How long a batch runs before the host looks again."""

    tol: Float[AnyArray, ""]
    max_iter: Int[AnyArray, ""]
    iterations: Int[AnyArray, ""]  # the most in this round
    fewest_running: Int[AnyArray, ""]  # the round ends when fewer lanes than this still run


class Programs(NamedTuple):
    """Each takes the shared arrays and then lists of arrays with a lane axis, and returns such lists."""

    begin: Executable
    advance: dict[int, Executable]  # by width
    finish: Executable
    need: int  # the most bytes that a chunk takes on a device, beyond the shared arrays


class _Lane(NamedTuple):
    """The equations of one lane."""

    begin: Traced
    iterate: Traced
    finish: Traced


@full_precision
def _begin_lane(job: Job, lane: PyTree, accelerate: bool) -> tuple[OwnData, step.State]:
    data, params = job.begin(lane)
    return OwnData.split(job, data), step.begin(as_model(job.model), data, params, accelerate)


def _iterate_lane(job: Job, limits: Round, own: OwnData, state: step.State, accelerate: bool) -> step.State:
    data = own.join(job)
    tol = job.tolerance(data, state, limits.tol)  # type: ignore[arg-type]
    return step.iterate(as_model(job.model), data, state, tol, limits.max_iter, accelerate)


@full_precision
def _finish_lane(job: Job, own: OwnData, state: step.State) -> PyTree:
    return job.finish(own.join(job), state), state.objective, state.n_iter, state.status


def _limits() -> Round:
    count = jax.ShapeDtypeStruct((), jnp.int32)
    return Round(jax.ShapeDtypeStruct((), jnp.result_type(float)), count, count, count)


class Signature:
    """A job's shapes, and the name of its programs: its outline or, if it holds a user's code, its equations."""

    def __init__(self, job: Job, lane: PyTree, accelerate: bool) -> None:
        self._outline = Outline.of((job, lane))
        self._accelerate = accelerate
        text = self._outline.text()
        self._text = self._name = text and f"{text} {accelerate}"
        # What a user's code closes over may change from call to call, so it is passed beside the job's arrays.
        self.shared = arrays_of(job)
        if self._text is None:
            digests = [traced.digest() for traced in self._lane]
            self._name = None if None in digests else str(digests)
            self.shared += [const for traced in self._lane for const in traced.consts]

    @functools.cached_property
    def _job(self) -> Job:
        return self._outline.fill(self._outline.shapes)[0]

    @functools.cached_property
    def _inputs(self) -> PyTree:
        return self._outline.fill(self._outline.shapes)[1]

    @functools.cached_property
    def _lane(self) -> _Lane:
        def trace() -> _Lane:
            begin = Traced.of(_begin_lane, self._job, self._inputs, self._accelerate)
            iterate = Traced.of(_iterate_lane, self._job, _limits(), *begin.shapes, self._accelerate)
            return _Lane(begin, iterate, Traced.of(_finish_lane, self._job, *begin.shapes))

        return remember(("lane", self._text), trace)

    def measure(self) -> tuple[Footprint, PyTree]:
        """The memory that the job needs and the shapes that a lane returns, found without running anything."""

        def find() -> tuple[Footprint, PyTree]:
            own, state = self._lane.begin.shapes
            returned = self._lane.finish.shapes
            model = self._job.model
            data = own.join(self._job)
            workspace = int(as_model(model).workspace(data))
            resident = count_bytes((self._inputs, own, state, returned))
            return Footprint(count_bytes(self.shared), resident, workspace, count_bytes(returned)), returned

        return remember(("size", self._text), find, stored=True)

    def programs(self, plan: Plan) -> Programs:
        """Every program that the plan can need, so that no later value of the data brings another."""
        target = Target(plan.devices)
        key = "lanes", self._name, target, plan.chunk, plan.widths
        return remember(key, lambda: self._compile(plan, target), stored=True)

    def _bind(self, shared: list[AnyArray]) -> list[Callable[..., Any]]:
        """Each of a lane's three functions, with the job and the consts filled in."""
        count = len(arrays_of(self._job))
        job = shared[:count]
        given = iter(shared[count:])
        consts = [[next(given) for _ in t.consts] if self._text is None else t.consts for t in self._lane]
        return [functools.partial(traced, own, job) for traced, own in zip(self._lane, consts, strict=True)]

    def _compile(self, plan: Plan, target: Target) -> Programs:
        own_outline, state_outline = map(Outline.of, self._lane.begin.shapes)

        def stacked(tree: PyTree, lanes: int) -> list[AnyArray]:
            count = len(plan.devices) * lanes
            return [jax.ShapeDtypeStruct((count, *x.shape), x.dtype) for x in arrays_of(tree)]

        def begin(shared: list[AnyArray], inputs: list[AnyArray]) -> Any:
            chunk = _over_chunk(self._bind(shared[:-1])[0], plan, shared[-1], inputs)
            return [arrays_of(part) for part in chunk]

        def advance(
            shared: list[AnyArray], own: list[AnyArray], state: list[AnyArray], slots: list[AnyArray]
        ) -> Any:
            limits = Round(*shared[-len(Round._fields) :])
            iterate = functools.partial(self._bind(shared[: -len(limits)])[1], limits)
            chunk, report = _advance(
                iterate, limits, own_outline.fill(own), state_outline.fill(state), slots[0]
            )
            return arrays_of(chunk), report

        def finish(shared: list[AnyArray], own: list[AnyArray], state: list[AnyArray]) -> PyTree:
            return arrays_of(_over_chunk(self._bind(shared[:-1])[2], plan, shared[-1], own, state))

        shared = without_values(self.shared)
        limits = _limits()
        counted = [*shared, limits.iterations]
        chunk = [stacked(x, plan.chunk) for x in self._lane.begin.shapes]
        loops = self._job.loops_over_products(self._lane.begin.shapes[0].join(self._job))
        with ThreadPoolExecutor(
            count_cores()
        ) as pool:  # XLA compiles one program while Python lowers the next
            futures = [pool.submit(target.lower(begin, counted, stacked(self._inputs, plan.chunk)).compile)]
            for width in plan.widths:
                slots = stacked(limits.iterations, width)
                lowered = target.lower(
                    advance, [*shared, *limits], *chunk, slots, donate=2, loops_over_products=loops
                )
                futures.append(pool.submit(lowered.compile))
            futures.append(pool.submit(target.lower(finish, counted, *chunk).compile))
        first, *middle, last = (Executable(future.result(), plan.devices) for future in futures)
        inputs, held = (plan.chunk * count_bytes(part) for part in (self._inputs, self._lane.begin.shapes))
        need = max(inputs + first.fresh_bytes(), *(held + later.fresh_bytes() for later in (*middle, last)))
        return Programs(first, dict(zip(plan.widths, middle, strict=True)), last, need)


def over_batch(function: Callable[..., Any], width: int, *batched: PyTree) -> PyTree:
    """`vmap`, except that a single lane keeps its real branches and matrix-vector products."""
    if width > 1:
        return jax.vmap(function, axis_size=width)(*batched)
    return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], batched)))


def _over_chunk(function: Callable[..., Any], plan: Plan, n_batches: Array, *batched: PyTree) -> PyTree:
    """Apply a lane's function to the first `n_batches` batches of a chunk. The others cost nothing, and are 0."""
    width = plan.widths[0]
    if plan.chunk == width:
        return over_batch(function, width, *batched)

    def batch(index: Array) -> PyTree:
        return jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, index * width, width), batched)

    def fill(index: Array, chunk: PyTree) -> PyTree:
        put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=index * width, axis=0)
        return jax.tree.map(put, chunk, traced(traced.consts, *batch(index)))

    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((width, *leaf.shape[1:]), leaf.dtype), batched)
    traced = Traced.of(functools.partial(over_batch, function, width), *shapes)
    empty = jax.tree.map(lambda leaf: jnp.zeros((plan.chunk, *leaf.shape[1:]), leaf.dtype), traced.shapes)
    return jax.lax.fori_loop(0, n_batches, fill, empty)


def _put_back(chunk: step.State, slots: Array, batch: step.State) -> step.State:
    matches = jnp.arange(len(chunk.status), dtype=slots.dtype)[:, None] == slots[None]
    taken = matches.any(axis=1)
    source = jnp.where(matches, jnp.arange(len(slots))[None], 0).sum(axis=1)

    def put(all_: Array, some: Array) -> Array:
        # A scatter compiles to a loop of its own, so a leaf with one number a lane is gathered instead.
        return jnp.where(taken, some[source], all_) if all_.ndim == 1 else all_.at[slots].set(some)

    return jax.tree.map(put, chunk, batch)


def _advance(
    iterate: Callable[..., step.State], limits: Round, own: OwnData, chunk: step.State, slots: Array
) -> tuple[step.State, tuple[Array, Array, Array]]:
    """Run the lanes at `slots` for one round. Returns the chunk, and their traces, counts and statuses."""
    width = len(slots)
    whole = len(slots) == len(chunk.status)
    own, state = (own, chunk) if whole else jax.tree.map(lambda leaf: leaf[slots], (own, chunk))

    def goes_on(carry: tuple[Array, step.State, Array]) -> Array:
        return (carry[0] < limits.iterations) & (step.is_running(carry[1]).sum() >= limits.fewest_running)

    def body(carry: tuple[Array, step.State, Array]) -> tuple[Array, step.State, Array]:
        done, state, trace = carry
        state = over_batch(iterate, width, own, state)
        return done + 1, state, trace.at[done].set(state.objective)

    trace = jnp.zeros((LONGEST_ROUND, width), state.objective.dtype)
    _, state, trace = jax.lax.while_loop(goes_on, body, (jnp.int32(0), state, trace))
    chunk = state if whole else _put_back(chunk, slots, state)
    return chunk, (trace.T, state.n_iter, state.status)
