"""Keep NumPy's and SciPy's factorisations of small matrices on one thread.

BLAS's threads meet thousands of times in one factorisation, and spin while they wait. Where two of them share a
core, as on a busy machine, each meeting costs a slice of the scheduler's time: an eigendecomposition of 300 rows
then takes a hundred times as long.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

# Up to this many rows or columns, whichever are fewer, more threads save a few hundredths of a second at best.
LARGEST_ON_ONE_THREAD = 1000
# BLAS keeps a matrix of fewer entries on one thread by itself.
SMALLEST_THREADED = 2**12


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  # SciPy has a BLAS of its own, and only those that are loaded are found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _Limit:
    """The limit holds for the whole process, so the first thread to enter sets it and the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limiter: Any = None

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limiter = _libraries().limit(limits=1)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limiter.restore_original_limits()


one_blas_thread = _Limit().held


def blas_threads_for(matrix: np.ndarray) -> contextlib.AbstractContextManager[None]:
    """The context in which to factorise this matrix, or each of a stack of them."""
    rows, columns = matrix.shape[-2:]
    is_small = rows * columns >= SMALLEST_THREADED and min(rows, columns) <= LARGEST_ON_ONE_THREAD
    return one_blas_thread() if is_small else contextlib.nullcontext()
