"""The executors that a study can run on, and what each does when a worker dies."""

import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any


def as_executor(executor: Any) -> Executor:
    """Accept a `concurrent.futures` executor, or a Dask client in place of its executor."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a dask.distributed.Client "
            f"(pip install 'jaxem[dask]'), got {type(executor).__name__}."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "executor starts its processes by fork, and JAX hangs in a forked process. Pass "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn')), with the function defined "
            "at the top of a module and the call under `if __name__ == '__main__':`."
        )
    return executor


def is_loss(error: BaseException | None) -> bool:
    """Whether a task failed because a worker died. Dask says so once several have died on it."""
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


class SeparateProcesses(Executor):
    """Stands in for a pool of processes, which one death ends for good. Here a death fails only its own task."""

    def __init__(self, pool: ProcessPoolExecutor) -> None:
        like: Any = pool  # a pool has no public record of how it was made
        self._recipe = like._mp_context, like._initializer, like._initargs
        self._threads = ThreadPoolExecutor(like._max_workers)
        self._pools = dict[int, ProcessPoolExecutor]()

    def submit(self, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Future:
        return self._threads.submit(self._call, function, *args, **keywords)

    def _call(self, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
        if (thread := threading.get_ident()) not in self._pools:
            self._pools[thread] = ProcessPoolExecutor(1, *self._recipe)
        try:
            return self._pools[thread].submit(function, *args, **keywords).result()
        except BrokenExecutor:
            self._pools.pop(thread).shutdown()
            raise

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._threads.shutdown(cancel_futures=cancel_futures)
        for pool in self._pools.values():
            pool.shutdown(wait)
