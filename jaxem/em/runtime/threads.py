"""Compiled calls on every core. They release the GIL, so plain threads are enough."""

import functools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextvars import ContextVar
from typing import Any, TypeVar

from jaxem.base import settings

T = TypeVar("T")

# Only the main thread hears Ctrl-C. It passes that on by setting one of these, each of which ends this thread's work.
_CANCELLATIONS: ContextVar[tuple[threading.Event, ...]] = ContextVar("cancellations", default=())


class Cancelled(BaseException):
    """Ends work whose result nobody waits for any more. No `except Exception` takes it for a failed fit."""


def stop_if_cancelled() -> None:
    """Raise `Cancelled` if this thread's work is no longer wanted. Every call of a compiled program asks."""
    for cancelled in _CANCELLATIONS.get():
        if cancelled.is_set():
            raise Cancelled


def with_settings(function: Callable[..., T], cancelled: threading.Event | None = None) -> Callable[..., T]:
    """`function` for another thread, with this one's JAX settings. It ends with this one's work, or on `cancelled`."""
    values = settings.current() | settings.current(("jax_default_device",))
    cancellations = _CANCELLATIONS.get() if cancelled is None else (*_CANCELLATIONS.get(), cancelled)

    def call(*args: Any) -> T:
        token = _CANCELLATIONS.set(cancellations)
        try:
            with settings.applied(values):
                return function(*args)
        finally:
            _CANCELLATIONS.reset(token)

    return call


def once(function: Callable[[], T]) -> Callable[[], T]:
    """`functools.cache` for slow work: threads that ask meanwhile wait for the first one's answer."""
    cached = functools.cache(function)
    lock = threading.Lock()

    @functools.wraps(function)
    def call() -> T:
        with lock:
            return cached()

    return call


def for_each(task: Callable[[T, threading.Event], None], items: Iterable[T], threads: int) -> None:
    """Call `task(item, cancelled)` on every item.

    An error or an interrupt sets `cancelled`, which a long task checks between its steps.
    """
    cancelled = threading.Event()
    if threads == 1:
        for item in items:
            task(item, cancelled)
        return
    pool = ThreadPoolExecutor(threads)
    call = with_settings(task)
    try:
        futures = [pool.submit(call, item, cancelled) for item in items]
        for future in wait(futures, return_when=FIRST_EXCEPTION).done:
            future.result()
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)
