"""Run a study's missing replicates through an executor, such as a Dask cluster's.

Workers return rows and only the calling process writes, so no shared file system is needed. A task is made of whole
batches, whose width a worker is asked for. A task that loses its worker is cut up until one replicate is left.
"""

import functools
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np

from jaxem.study import worker
from jaxem.study.executors import SeparateProcesses, is_loss
from jaxem.study.grid import Cell
from jaxem.study.rows import Rows, WorkerLost, error_rows
from jaxem.study.session import Session, Work, count_replicates

# By default a study is cut into about this many tasks: enough to keep a large cluster busy ...
_TASKS = 512
# ... of a size within these limits: a small task is mostly overhead, and a large one loses much to a crash.
_TASK_LIMITS = (16, 4096)
# Tasks submitted and not yet written, which bounds the memory of the caller and of the scheduler.
_IN_FLIGHT = 2048
# A lost task is cut into this many. Each round of cuts costs a worker, and each piece a whole batch.
_PIECES = 16
# A cell is given up when this many of its replicates have lost their workers, and none has finished.
_HOPELESS = 8


class _Task(NamedTuple):
    cell: Cell
    replicates: np.ndarray
    counts_lanes: bool = False  # it only asks how many lanes a worker has
    alone: bool = False  # it runs while no other does


class Dispatcher:
    """Sends a session's work to an executor. Close it, since it may start processes of its own."""

    def __init__(self, session: Session, executor: Executor) -> None:
        self._session = session
        self._executor = executor
        self._call = uuid.uuid4().hex
        self._running: dict[Future, tuple[_Task, Executor]] = {}
        self._claimed = deque[_Task]()
        self._to_run_alone = deque[_Task]()
        self._cells = deque[tuple[Cell, Iterator[np.ndarray]]]()
        self._n_lost = Counter[str]()
        self._has_rows = set[str]()
        self._size = 0

    def run(self, work: Work, deaths: int) -> None:
        """Run what no other process takes of `work`. Earlier deaths need no care, since only workers die here."""
        share = count_replicates(work) // _TASKS
        self._size = self._session.chunk_size or int(np.clip(1 << share.bit_length(), *_TASK_LIMITS))
        uncounted = deque(_Task(cell, replicates, counts_lanes=True) for cell, replicates in work)
        while self._session.study.traceable is False and uncounted:
            self._split_cell(uncounted.popleft(), 1)
        while True:
            while len(self._running) < _IN_FLIGHT and (task := self._next(uncounted)):
                self._send(task)
            if not self._running and self._to_run_alone:
                self._send(self._to_run_alone.popleft())
            if not self._running:
                return
            done = wait(self._running, return_when=FIRST_COMPLETED).done
            # Keep what succeeded before raising what did not.
            for future in sorted(done, key=lambda future: future.exception() is not None):
                self._receive(future, *self._running.pop(future))

    def close(self) -> None:
        for future in self._running:
            future.cancel()
        if isinstance(self._executor, SeparateProcesses):
            self._executor.shutdown(cancel_futures=True)

    def _split_cell(self, task: _Task, n_lanes: int) -> None:
        size = n_lanes * max(self._size // n_lanes, 1)
        self._cells.append((task.cell, self._session.claims.batches(task.cell, task.replicates, size)))

    def _next(self, uncounted: deque[_Task]) -> _Task | None:
        if self._claimed:
            return self._claimed.popleft()
        while self._cells:
            cell, chunks = self._cells[0]
            if not self._session.claims.can_hold(cell):
                return None
            if (chunk := next(chunks, None)) is not None:
                return _Task(cell, chunk)
            self._cells.popleft()
        return uncounted.popleft() if uncounted else None

    def _send(self, task: _Task) -> None:
        name = task.cell.name
        arguments = (self._call, self._session.study, task.cell)
        if task.counts_lanes:
            future = self._submit(worker.count_lanes, *arguments)
        elif self._is_hopeless(name) and not task.alone:
            return self._give_up(task)
        else:
            future = self._submit(worker.compute, *arguments, task.replicates)
        self._running[future] = task, self._executor

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        try:
            # Bound in a partial, because Dask would take the arguments apart to look for futures.
            return self._executor.submit(functools.partial(function, *arguments))
        except BrokenExecutor as error:
            (future := Future()).set_exception(error)
            return future

    def _receive(self, future: Future, task: _Task, executor: Executor) -> None:
        if not is_loss(error := future.exception()):
            if task.counts_lanes:
                return self._split_cell(task, future.result())
            self._has_rows.add(task.cell.name)
            return self._keep(task, future.result())
        if isinstance(error, BrokenExecutor) and not isinstance(executor, SeparateProcesses):
            # The whole pool has gone, which says nothing against this task.
            if executor is self._executor:
                self._replace_pool(task, error)
            self._claimed.append(task)
        elif task.counts_lanes:
            self._split_cell(task, 1)
        elif task.alone:
            self._keep(task, [error_rows(task.replicates, WorkerLost.of(task.cell, task.replicates[0]))])
        elif len(task.replicates) > 1:
            pieces = np.array_split(task.replicates, min(_PIECES, len(task.replicates)))
            self._claimed.extendleft(_Task(task.cell, piece) for piece in reversed(pieces))
            # If every replicate of the cell kills its worker, the small pieces show that soonest.
            if task.cell.name not in self._has_rows:
                self._claimed.extend(self._withdraw(task.cell, longer_than=len(pieces[0])))
        else:  # another task on the same worker may have killed it, so try this one alone
            self._to_run_alone.append(task._replace(alone=True))
            self._n_lost[task.cell.name] += 1
            if self._is_hopeless(task.cell.name):
                self._claimed.extend(self._withdraw(task.cell, longer_than=0))

    def _is_hopeless(self, name: str) -> bool:
        return self._n_lost[name] >= _HOPELESS and name not in self._has_rows

    def _withdraw(self, cell: Cell, longer_than: int) -> list[_Task]:
        """Take back those of a cell's tasks that can still be cancelled."""
        futures = [
            future
            for future, (task, _) in self._running.items()
            if task.cell.name == cell.name and len(task.replicates) > longer_than and future.cancel()
        ]
        return [self._running.pop(future)[0] for future in futures]

    def _give_up(self, task: _Task) -> None:
        reason = (
            f"not run, since {_HOPELESS} replicates of its cell killed their processes before any finished."
        )
        self._keep(task, [error_rows(task.replicates, WorkerLost(reason))])

    def _keep(self, task: _Task, blocks: list[Rows]) -> None:
        self._session.keep(task.cell, blocks)
        self._session.bar.update(len(task.replicates))

    def _replace_pool(self, task: _Task, error: BrokenExecutor) -> None:
        if not isinstance(self._executor, ProcessPoolExecutor):
            first, last = task.replicates[[0, -1]]
            error.add_note(
                f"Replicates {first} to {last} of the cell {task.cell.settings} were among those in progress. A "
                "ProcessPoolExecutor or a Dask client would name the one at fault, and finish the rest."
            )
            raise error
        self._executor = SeparateProcesses(self._executor)
        if is_loss(self._submit(worker.receive, self._session.study).exception()):
            error.add_note(
                "The pool's processes die before they run any replicate. Define the function at the top of a module "
                "that they can import, not in a notebook, and make the call under `if __name__ == '__main__':`."
            )
            raise error
