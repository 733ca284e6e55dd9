"""Run a study's missing replicates in this process, on every core or device."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxem.base.devices import local_devices, on_cpu
from jaxem.em.runtime.plan import count_cores
from jaxem.em.runtime.threads import for_each
from jaxem.study.claims import ONCE
from jaxem.study.grid import Cell
from jaxem.study.program import HostProgram, Program, make_program
from jaxem.study.rows import Rows
from jaxem.study.session import Session, Work

# Rows wait at most this share of the time so far to be written, so a long study makes few files ...
_WAIT_SHARE = 0.02
# ... within these limits, in seconds. The upper one is the most that a crash can cost.
_WAIT_LIMITS = (1.0, 60.0)
# Rows that wait take a few small arrays a batch, so their number is capped too.
_MOST_WAITING = 1024


class _Queue:
    """Hands out the batches of one cell. The first thread to ask traces the function."""

    def __init__(self, session: Session, cell: Cell, replicates: np.ndarray) -> None:
        self.session = session
        self.cell = cell
        self.replicates = replicates
        self._lock = threading.Lock()
        self._batches: Iterator[tuple[Program, np.ndarray]] | None = None

    def start(self, program: Program) -> None:
        # Only the generator holds the program, so its data and code are freed when the cell is done.
        batches = self.session.claims.batches(self.cell, self.replicates, program.width)
        self._batches = ((program, batch) for batch in batches)

    def free(self) -> np.ndarray:
        """Whether each replicate is still unclaimed."""
        return self.session.claims.inspect(self.cell, self.replicates)[0]

    def take(self) -> tuple[Program, np.ndarray] | None:
        with self._lock:
            if self._batches is None:
                if not self.free().any():
                    return None
                self.start(make_program(self.session.study, self.cell))
            return next(self._batches or iter(()), None)


class _Budget:
    """Makes a thread wait until its batch fits in memory beside those of the others."""

    def __init__(self, total: int) -> None:
        self._total = total
        self._used = 0
        self._changed = threading.Condition()

    @contextlib.contextmanager
    def hold(self, program: Program) -> Iterator[None]:
        # Code that JAX cannot trace may not be safe in threads, so it takes the whole budget and runs alone.
        size = self._total if isinstance(program, HostProgram) else min(program.batch_bytes, self._total)
        with self._changed:
            self._changed.wait_for(lambda: self._used + size <= self._total)
            self._used += size
        try:
            yield
        finally:
            with self._changed:
                self._used -= size
                self._changed.notify_all()


def _retry_after_death(session: Session, work: Work, deaths: int) -> None:
    """Run replicates that were in progress when a process died, so that another death points at the cause."""
    device = local_devices()[0]
    for cell, replicates in work:
        program = make_program(session.study, cell)
        for batch in session.claims.batches(cell, replicates, program.width if deaths == ONCE else 1):
            with session.claims.running(cell, batch, alone=len(batch) == 1):
                rows = program.run(batch, device)
            session.keep(cell, [rows])
            session.bar.update(len(batch))


def run_here(session: Session, work: Work, deaths: int) -> None:
    """Run what no other process takes of `work`, against which `deaths` deaths count."""
    if deaths:
        return _retry_after_death(session, work, deaths)
    study = session.study
    began = time.monotonic()
    devices = local_devices()
    budget = _Budget(study.budget * (1 if on_cpu() else len(devices)))
    queues = [_Queue(session, cell, replicates) for cell, replicates in work]
    untouched = deque(queues)
    first = make_program(study, queues[0].cell)
    queues[0].start(first)
    if isinstance(first, HostProgram):
        devices = devices[:1]
    elif len(devices) == 1 and on_cpu():
        devices *= count_cores()
    del first

    def drain(queue: _Queue, device: Any, cancelled: threading.Event) -> None:
        waiting: list[Rows] = []
        n_waiting = 0
        written = time.monotonic()
        try:
            while not cancelled.is_set() and (task := queue.take()) is not None:
                program, batch = task
                with budget.hold(program), session.claims.running(queue.cell, batch):
                    waiting.append(program.run(batch, device))
                n_waiting = n_waiting + len(batch)
                now = time.monotonic()
                session.bar.update(len(batch))
                overdue = now - written > np.clip(_WAIT_SHARE * (now - began), *_WAIT_LIMITS)
                if overdue or n_waiting >= (session.chunk_size or np.inf) or len(waiting) >= _MOST_WAITING:
                    ready = waiting
                    waiting = []
                    n_waiting = 0
                    written = now
                    session.keep(queue.cell, ready)
        finally:
            session.keep(queue.cell, waiting)

    def serve(device: Any, cancelled: threading.Event) -> None:
        # Threads take a cell each while any are left, to compile side by side, and then share the rest.
        while True:
            try:
                queue = untouched.popleft()
            except IndexError:
                break
            if queue.free().all():  # otherwise another process has begun this cell
                drain(queue, device, cancelled)
        for queue in queues:
            drain(queue, device, cancelled)

    for_each(serve, devices, len(devices))
