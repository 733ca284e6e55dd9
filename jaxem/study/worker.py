"""What a worker of an executor does with a task, on its own devices and within its own memory."""

import contextlib
import itertools
import threading
from typing import Any

import numpy as np

from jaxem.base import settings
from jaxem.base.devices import local_devices
from jaxem.em.runtime.threads import for_each
from jaxem.study.grid import Cell, groups
from jaxem.study.program import HostProgram, Program, Study, make_program
from jaxem.study.rows import Rows, join

# A worker's thread often gets the same cell again, and need not trace it again.
_last = threading.local()
# Held around each call of a function that seeds a generator which all the threads of this process share.
_shared_state = threading.RLock()


def _exclusive(study: Study) -> contextlib.AbstractContextManager[Any]:
    return _shared_state if study.shares_state else contextlib.nullcontext()


def _prepare(call: str, study: Study, cell: Cell) -> tuple[Program, tuple[Any, ...]]:
    devices = local_devices()
    if getattr(_last, "task", None) != (call, cell.name):
        with _exclusive(study):  # tracing calls the function
            _last.program = make_program(study, cell)
        _last.task = call, cell.name
    return _last.program, devices[:1] if isinstance(_last.program, HostProgram) else devices


def receive(study: Study) -> None:
    """Nothing: a worker that can do this has loaded the study."""


def count_lanes(call: str, study: Study, cell: Cell) -> int:
    """How many replicates of the cell this worker computes at once."""
    with settings.applied(study.settings):
        program, devices = _prepare(call, study, cell)
    return program.width * len(devices)


def compute(call: str, study: Study, cell: Cell, replicates: np.ndarray) -> list[Rows]:
    """The rows of these replicates. Those that raised are in blocks of their own."""
    with settings.applied(study.settings):
        program, devices = _prepare(call, study, cell)
        batches = list(groups(replicates, program.width))
        blocks = dict[int, Rows]()

        def serve(number: int, cancelled: threading.Event) -> None:
            for index in range(number, len(batches), len(devices)):
                if cancelled.is_set():
                    return
                with _exclusive(study) if isinstance(program, HostProgram) else contextlib.nullcontext():
                    blocks[index] = program.run(batches[index], devices[number])

        for_each(serve, range(len(devices)), len(devices))
    ordered = (blocks[index] for index in range(len(batches)))
    return [join(list(run)) for _, run in itertools.groupby(ordered, key=lambda block: "error" in block)]
