"""Run any number of lanes from the host: in chunks that fit memory, on every core and device.

A vmapped loop runs until its slowest lane stops. So a chunk of lanes stays on the device, and a batch of
fixed width, picked from those still running, advances for a short round at a time.
"""

import math
import threading
import time
import weakref
from collections.abc import Callable
from contextvars import ContextVar
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from jaxem.base.devices import check_precision
from jaxem.base.numerics import count_bytes, full_precision
from jaxem.base.settings import has_checks, is_jit_disabled, without_debugging
from jaxem.base.status import Status
from jaxem.base.types import AnyArray
from jaxem.em.debugging import on_device, run_eagerly, with_checks
from jaxem.em.protocol import as_model
from jaxem.em.result import Result, shorten, stack, take, widen
from jaxem.em.runtime.compiling import Executable, Target
from jaxem.em.runtime.job import Job
from jaxem.em.runtime.options import RunOptions
from jaxem.em.runtime.outline import Outline, arrays_of
from jaxem.em.runtime.plan import Plan, settle
from jaxem.em.runtime.programs import LONGEST_ROUND, Round, Signature
from jaxem.em.runtime.progress import Progress
from jaxem.em.runtime.sizes import pad
from jaxem.em.runtime.threads import for_each

# A round aims to last at most this many seconds, so that an interrupt is soon noticed.
ROUND_SECONDS = 0.5
# Iterations in the first round, before their cost is known.
FIRST_ROUND = 2
# While lanes wait, a batch is refilled when fewer than this share of it still run.
REFILL_BELOW = 0.9
# A function that `run_lanes` hands this thread's calls to. `gathering.py` sets it, to merge several threads' lanes.
DELEGATE: ContextVar[Callable[..., Result] | None] = ContextVar("delegate", default=None)
# For each program that has run, the iterations in its last round. Its next call starts with as many.
_round_lengths: weakref.WeakKeyDictionary[Executable, int] = weakref.WeakKeyDictionary()


class Inputs(NamedTuple):
    """Lanes' inputs that are made a chunk at a time, so that they never all exist at once."""

    n_lanes: int
    # From lane numbers to a pytree of NumPy arrays with that leading axis.
    make: Callable[[np.ndarray], PyTree]

    @classmethod
    def of(cls, inputs: "Inputs | int | PyTree") -> "Inputs":
        if isinstance(inputs, Inputs):
            return inputs
        if isinstance(inputs, int | np.integer):
            return cls(int(inputs), lambda lanes: lanes.astype(np.int32))
        return cls(len(jax.tree.leaves(inputs)[0]), lambda lanes: jax.tree.map(lambda x: x[lanes], inputs))


class _Runner:
    """Runs the chunks of one job and gathers what they return."""

    def __init__(
        self,
        inputs: Inputs,
        lanes: range,
        signature: Signature,
        plan: Plan,
        limits: Round,
        returned: PyTree,
        trace: bool,
    ) -> None:
        self.inputs = inputs
        self.lanes = lanes
        self.plan = plan
        self.limits = limits
        self.keep_trace = trace
        self.programs = signature.programs(plan)
        self.shared = Target(plan.devices).place(signature.shared)
        self.returned = jax.tree.map(lambda leaf: np.empty((len(lanes), *leaf.shape), leaf.dtype), returned)
        self.pieces: list[tuple[np.ndarray | int, np.ndarray, np.ndarray]] = []  # lane, iteration, objective

    def _advance(
        self, own: list[AnyArray], state: list[AnyArray], slots: np.ndarray, fewest: int, n_iter: np.ndarray
    ) -> tuple[list[AnyArray], np.ndarray, np.ndarray, np.ndarray]:
        """One round of the lanes at `slots`, which had taken `n_iter`: the state, traces, counts and statuses."""
        program = self.programs.advance[slots.shape[1]]
        limits = *self.limits[:2], np.int32(_round_lengths.get(program, FIRST_ROUND)), np.int32(fewest)
        began = time.perf_counter()
        state, report = program([*self.shared, *limits], own, state, [slots.ravel().astype(np.int32)])
        trace, counts, status = map(np.array, report)
        pace = (time.perf_counter() - began) / max(int((counts - n_iter).max()), 1)
        _round_lengths[program] = max(1, min(int(ROUND_SECONDS / pace), LONGEST_ROUND))
        return state, trace, counts, status

    def _next_batch(self, running: np.ndarray, n_iter: np.ndarray) -> tuple[np.ndarray, int]:
        """Each device's slots for the next round, and how few running lanes end that round."""
        most = int(running.sum(axis=1).max())
        width = min((w for w in self.plan.widths if w >= most), default=self.plan.widths[0])
        # The least advanced lanes go first, so that the slow ones are found early and end together.
        slots = np.sort(np.lexsort((n_iter, ~running), axis=1)[:, :width], axis=1)
        if most > width:
            return slots, math.ceil(REFILL_BELOW * width)
        return slots, 1 + max((w for w in self.plan.widths if w < width), default=0)

    def _inputs(self, rows: np.ndarray) -> list[np.ndarray]:
        """The inputs of the lanes at `rows`, a row a device, in a chunk of the plan's size."""
        wanted, places = np.unique(rows, return_inverse=True)
        arrays = arrays_of(self.inputs.make(self.lanes.start + wanted))
        if not np.array_equal(wanted, rows.ravel()):
            arrays = [array[places.ravel()] for array in arrays]
        by_device = (pad(x.reshape(*rows.shape, *x.shape[1:]), None, self.plan.chunk) for x in arrays)
        return [x.reshape(len(rows) * self.plan.chunk, *x.shape[2:]) for x in by_device]

    def _run_alone(self, lane: int, cancelled: threading.Event, progress: Progress) -> None:
        """A chunk of one lane, which needs no dealing out. For a small fit that would cost as much as its steps."""
        counted = [*self.shared, np.int32(1)]
        own, state = self.programs.begin(
            counted, arrays_of(self.inputs.make(np.array([self.lanes.start + lane])))
        )
        n_iter = np.array([-1])
        is_running = True
        while is_running:
            if cancelled.is_set():
                return
            state, trace, counts, status = self._advance(own, state, np.zeros((1, 1), int), 1, n_iter)
            if self.keep_trace:
                ticks = np.arange(n_iter[0], counts[0]) + 1
                self.pieces.append((lane, ticks, trace[0, : len(ticks)]))
            n_iter = counts
            is_running = status[0] == Status.RUNNING
            progress.update(int(not is_running), f"iteration {counts[0]}")
        returned = self.programs.finish(counted, own, state)
        for whole, part in zip(jax.tree.leaves(self.returned), returned, strict=True):
            whole[lane] = np.asarray(part)[0, *map(slice, whole.shape[1:])]

    def run_chunk(self, first: int, cancelled: threading.Event, progress: Progress) -> None:
        n_devices = len(self.plan.devices)
        if n_devices == self.plan.chunk == 1:
            return self._run_alone(first, cancelled, progress)
        full = self.plan.widths[0]
        count = min(n_devices * self.plan.load, len(self.lanes) - first)
        n_batches = np.int32(math.ceil(count / (n_devices * full)))
        # Lanes are dealt to the devices in turn. Copies of the last lane fill its batch, and are not waited for.
        rows = first + np.arange(n_devices * n_batches * full).reshape(-1, n_devices).T
        real = rows < first + count
        own, state = self.programs.begin(
            [*self.shared, n_batches], self._inputs(np.minimum(rows, first + count - 1))
        )
        jax.block_until_ready(state)
        running = real.copy()
        n_iter = np.full(rows.shape, -1)
        while running.any():
            if cancelled.is_set():
                return
            slots, fewest = self._next_batch(running, n_iter)
            at = np.repeat(np.arange(n_devices), slots.shape[1]), slots.ravel()
            state, trace, counts, status = self._advance(own, state, slots, fewest, n_iter[at])
            taken = counts - n_iter[at]
            if self.keep_trace:
                lane, tick = np.nonzero(running[at][:, None] & (np.arange(LONGEST_ROUND) < taken[:, None]))
                self.pieces.append((rows[at][lane], n_iter[at][lane] + 1 + tick, trace[lane, tick]))
            stopped = running[at] & (status != Status.RUNNING)
            n_iter[at] = counts
            running[at] = running[at] & ~stopped
            progress.update(int(stopped.sum()), f"iteration {counts.max()}")
        returned = self.programs.finish([*self.shared, n_batches], own, state)
        for whole, part in zip(jax.tree.leaves(self.returned), returned, strict=True):
            by_device = np.asarray(part).reshape(n_devices, self.plan.chunk, *part.shape[1:])
            whole[rows[real]] = by_device[:, : rows.shape[1], *map(slice, whole.shape[1:])][real]

    def result(self, start_counts: bool) -> Result:
        output, objective, n_iter, status = self.returned
        length = n_iter.max() + 1 if self.keep_trace else 0
        history = np.full((len(n_iter), length), np.nan, objective.dtype)
        for lane, iteration, value in self.pieces:
            history[lane, iteration] = value
        return Result(output, objective, n_iter + start_counts, status, history[:, 1 - start_counts :])


def _share(n_lanes: int, process: int) -> range:
    """The lanes of one process. Shares are equal, as a gather needs, so the last ones may overlap."""
    size = -(-n_lanes // jax.process_count())
    first = min(process * size, n_lanes - size)
    return range(first, first + size)


def _gather(local: Result, n_lanes: int) -> Result:
    """Give every process the lanes of all."""
    longest = int(np.max(multihost_utils.process_allgather(np.int32(local.trace.shape[1]))))
    local = local._replace(trace=widen(local.trace, longest))
    lanes = np.concatenate([_share(n_lanes, process) for process in range(jax.process_count())])
    _, rows = np.unique(lanes, return_index=True)

    def gather(leaf: np.ndarray) -> np.ndarray:
        if leaf.size == 0:
            return np.empty((n_lanes, *leaf.shape[1:]), leaf.dtype)
        return np.asarray(multihost_utils.process_allgather(leaf, tiled=True))[rows]

    return jax.tree.map(gather, local)


def _shorten_shapes(
    shapes: dict[str, jax.ShapeDtypeStruct], lengths: dict[str, int]
) -> dict[str, jax.ShapeDtypeStruct]:
    return {
        name: jax.ShapeDtypeStruct((lengths[name], *part.shape[1:]), part.dtype) if name in lengths else part
        for name, part in shapes.items()
    }


def _lane_eagerly(job: Job, inputs: Inputs, lane: int, options: RunOptions) -> Result:
    """One lane without compilation, for someone who is debugging."""
    job, own = on_device((job, take(inputs.make(np.array([lane])), 0)))
    checked = eqx.tree_at(lambda job: job.model, job, with_checks(as_model(job.model)))
    with without_debugging(), jax.disable_jit():
        data, start = full_precision(checked.begin)(own)
    max_iter = options.max_iter - job.start_counts
    state, trace = run_eagerly(as_model(job.model), data, start, options.tol, max_iter, options.accelerate)
    with without_debugging():
        output = full_precision(job.finish)(data, state)
    n_iter = state.n_iter + job.start_counts
    return jax.device_get(
        Result(output, state.objective, n_iter, state.status, trace[1 - job.start_counts :])
    )


def _run_eagerly(
    job: Job, inputs: Inputs, options: RunOptions, keep_trace: bool, lengths: dict[str, int] | None
) -> Result:
    """What `run_lanes` returns, from one lane after another."""
    ends = [_lane_eagerly(job, inputs, lane, options) for lane in range(inputs.n_lanes)]
    longest = max(len(end.trace) for end in ends) if keep_trace else 0
    stacked = stack(end._replace(trace=widen(end.trace, longest)[:longest]) for end in ends)
    return shorten(stacked, lengths)


def run_lanes(
    job: Job,
    inputs: PyTree,
    options: RunOptions,
    *,
    width: int | None = None,
    keep_trace: bool = True,
    lengths: dict[str, int] | None = None,
) -> Result:
    """Run every lane of a job to its end.

    Under `jax.distributed` every process makes the same call, runs its share and receives all the lanes.

    Args:
        job: The model, the shared arrays, and how a lane begins and finishes.
        inputs: A pytree of NumPy arrays with a leading lane axis; a count of lanes, which are then given
            their own numbers; or `Inputs`.
        options: When a lane stops, and what the job may use. New values of the limits compile nothing.
        width: The batch that suits this job on a CPU. By default it follows from the model's workspace.
        keep_trace: Whether to return each lane's objective by iteration.
        lengths: Where `job.finish` returns a dict, the true lengths of its padded entries. Only so much is kept.

    Returns:
        How the lanes ended, in NumPy arrays with a leading lane axis. `params` is what `job.finish` returns.
    """
    inputs = Inputs.of(inputs)
    if delegate := DELEGATE.get():
        return delegate(job, inputs, options, width=width, keep_trace=keep_trace, lengths=lengths)
    first_inputs = take(inputs.make(np.zeros(1, int)), 0)
    # jaxem's own models stay compiled whatever is being debugged.
    is_debugged = (is_jit_disabled() or has_checks()) and Outline.of((job, first_inputs)).text() is None
    if is_debugged and is_jit_disabled():
        return _run_eagerly(job, inputs, options, keep_trace, lengths)
    n_lanes = inputs.n_lanes
    signature = Signature(job, first_inputs, bool(options.accelerate))
    distributed = jax.process_count() > 1 and n_lanes > 1
    lanes = _share(n_lanes, jax.process_index()) if distributed else range(n_lanes)
    size, returned = signature.measure()
    check_precision(returned[1].dtype)  # the objective's
    if lengths:
        returned = _shorten_shapes(returned[0], lengths), *returned[1:]
    size = size._replace(output=count_bytes(returned))
    plan = settle(len(lanes), size, options.budget, width, lambda plan: signature.programs(plan).need)
    max_iter = np.int32(min(options.max_iter - job.start_counts, 2**31 - 2))
    limits = Round(np.asarray(options.tol, jax.dtypes.canonicalize_dtype(float)), max_iter, None, None)
    runner = _Runner(inputs, lanes, signature, plan, limits, returned, keep_trace)
    with Progress(len(lanes), options.progress) as bar:
        firsts = range(0, len(lanes), len(plan.devices) * plan.load)
        for_each(lambda first, cancelled: runner.run_chunk(first, cancelled, bar), firsts, plan.threads)
    ends = runner.result(job.start_counts)
    if distributed:
        ends = _gather(ends, n_lanes)
    if is_debugged and (failed := np.flatnonzero(ends.status == Status.NON_FINITE)).size:
        _lane_eagerly(job, inputs, failed[0], options)  # JAX raises its error at the operation to blame
    return ends
