"""Separate calls whose lanes run as one batch. An accelerator takes about as long for many small fits as for one.

Each call has a thread, only so that it can be paused: when all have asked for lanes, those of one outline are merged.
"""

import queue
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxem.base.numerics import THREEFRY, count_bytes
from jaxem.em.result import Result, shorten, stack
from jaxem.em.runtime.job import Job
from jaxem.em.runtime.lanes import DELEGATE, Inputs, run_lanes
from jaxem.em.runtime.options import RunOptions
from jaxem.em.runtime.outline import Outline, arrays_of, is_array
from jaxem.em.runtime.threads import stop_if_cancelled, with_settings
from jaxem.em.step import State

T = TypeVar("T")
R = TypeVar("R")

# A merged lane has its own copy of its job's arrays. A job whose copies would take more bytes than this runs alone.
MOST_COPIED = 2**26
# A paused call looks this often whether it has been abandoned.
POLL_SECONDS = 0.5


class _Request(NamedTuple):
    job: Job
    inputs: Inputs
    options: RunOptions
    keywords: dict[str, Any]
    answer: Future[Result]

    def merge_key(self) -> Hashable:
        """What requests must have in common to be merged."""
        text = Outline.of((self.job, self.inputs.make(np.zeros(1, int)))).text()
        if text is None or self.inputs.n_lanes * count_bytes(self.job) > MOST_COPIED:
            return id(self)
        values = [np.asarray(array).tobytes() for array in arrays_of(self.job.model)]
        return text, *values, repr(self.options), self.keywords["keep_trace"]

    def run_alone(self) -> None:
        try:
            self.answer.set_result(run_lanes(self.job, self.inputs, self.options, **self.keywords))
        except Exception as error:
            self.answer.set_exception(error)


class _Merged(Job):
    """Lanes that each bring a job's arrays. `finish` may read none but the model's."""

    bare: Any  # the job without its arrays

    @property
    def start_counts(self) -> bool:  # type: ignore[override]
        return self.bare.start_counts

    def begin(self, lane: PyTree) -> tuple[PyTree, PyTree]:
        arrays, keys, inputs = lane
        keys = jax.tree.map(lambda words: jax.random.wrap_key_data(words, impl=THREEFRY), keys)
        return eqx.combine(arrays, keys, self.bare).begin(inputs)

    def finish(self, data: PyTree, state: State) -> PyTree:
        return eqx.tree_at(lambda job: job.model, self.bare, self.model).finish(data, state)


def _on_host(job: Job) -> tuple[PyTree, PyTree]:
    keys, arrays = eqx.partition(
        eqx.filter(job, is_array), lambda array: jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    )
    return jax.device_get((arrays, jax.tree.map(jax.random.key_data, keys)))


def _run_merged(requests: list[_Request]) -> list[Result]:
    first = requests[0]
    jobs = [_on_host(request.job) for request in requests]
    edges = np.cumsum([0, *(request.inputs.n_lanes for request in requests)])

    def one(lane: int) -> PyTree:
        owner = np.searchsorted(edges, lane, "right") - 1
        inputs = requests[owner].inputs.make(np.array([lane - edges[owner]]))
        return *jobs[owner], jax.tree.map(lambda leaf: leaf[0], inputs)

    ends = run_lanes(
        _Merged(first.job.model, eqx.filter(first.job, is_array, inverse=True)),
        Inputs(int(edges[-1]), lambda lanes: stack(map(one, lanes))),
        first.options,
        keep_trace=first.keywords["keep_trace"],
    )

    def own(number: int) -> Result:
        part = jax.tree.map(lambda leaf: leaf[edges[number] : edges[number + 1]].copy(), ends)
        part = shorten(part, requests[number].keywords["lengths"])
        return part._replace(trace=part.trace[:, : part.n_iter.max()])

    return [own(number) for number in range(len(requests))]


def _serve(requests: list[_Request]) -> None:
    mergeable = defaultdict(list)
    for request in requests:
        mergeable[request.merge_key()].append(request)
    for alike in mergeable.values():
        try:
            results = _run_merged(alike) if len(alike) > 1 else []
        except Exception:  # as when the device's memory is full; each request then runs alone
            results = []
        for request, result in zip(alike, results, strict=False):
            request.answer.set_result(result)
        for request in alike[len(results) :]:
            request.run_alone()


def together(task: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`map(task, items)`, with the tasks' calls of `run_lanes` merged where they can be."""
    posts: list[queue.SimpleQueue[_Request | None]] = [queue.SimpleQueue() for _ in items]
    abandoned = threading.Event()

    def call(item: T, post: queue.SimpleQueue[_Request | None]) -> R:
        def ask(job: Job, inputs: Inputs, options: RunOptions, **keywords: Any) -> Result:
            post.put(request := _Request(job, inputs, options, keywords, Future()))
            while not wait([request.answer], POLL_SECONDS).done:
                stop_if_cancelled()
            return request.answer.result()

        DELEGATE.set(ask)
        try:
            return task(item)
        finally:
            post.put(None)

    with ThreadPoolExecutor(len(items)) as pool:
        try:
            futures = [
                pool.submit(with_settings(call, abandoned), *pair) for pair in zip(items, posts, strict=True)
            ]
            while asking := [(post, request) for post in posts if (request := post.get()) is not None]:
                posts = [post for post, _ in asking]
                _serve([request for _, request in asking])
        finally:
            abandoned.set()
    return [future.result() for future in futures]
