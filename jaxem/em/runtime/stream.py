"""A stream of separate jobs, on every core or device, with only a few of them in memory."""

import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from jaxem.base.devices import local_devices, on_cpu
from jaxem.base.types import Device
from jaxem.em.runtime.plan import count_cores
from jaxem.em.runtime.threads import with_settings

T = TypeVar("T")
R = TypeVar("R")

# Jobs in hand for each worker, so that a slow one at the head leaves no worker idle.
AHEAD = 4


def workers() -> list[Device]:
    """Each worker's device. Processes that share their jobs must meet them in one order, so they have one."""
    devices = list(local_devices())
    if jax.process_count() > 1:
        return devices[:1]
    return devices * count_cores() if len(devices) == 1 and on_cpu() else devices


def in_order(task: Callable[[T], R], items: Iterable[T], devices: list[Device]) -> Iterator[R]:
    """`map(task, items)`, with a thread for each of `devices`. If `items` raises, the results so far come first.

    After an interrupt, or once the iterator is closed, tasks in progress end at their next compiled call.
    """
    free: queue.SimpleQueue[Device] = queue.SimpleQueue()
    for device in devices:
        free.put(device)

    def on_free_device(item: T) -> R:
        device = free.get()
        try:
            with jax.default_device(device):
                return task(item)
        finally:
            free.put(device)

    # The settings are those of this call, and not of whoever iterates later.
    cancelled = threading.Event()
    return _in_order(with_settings(on_free_device, cancelled), items, len(devices), cancelled)


def _in_order(
    call: Callable[[T], R], items: Iterable[T], threads: int, cancelled: threading.Event
) -> Iterator[R]:
    if threads == 1:
        yield from map(call, items)
        return
    pool = ThreadPoolExecutor(threads)
    source = iter(items)
    pending: deque[Future[R]] = deque()
    try:
        while True:
            try:
                pending.append(pool.submit(call, next(source)))
            except Exception as stop:
                while pending:
                    yield pending.popleft().result()
                if isinstance(stop, StopIteration):
                    return
                raise
            while pending and (pending[0].done() or len(pending) >= AHEAD * threads):
                yield pending.popleft().result()
    finally:
        cancelled.set()
        pool.shutdown(wait=False, cancel_futures=True)
