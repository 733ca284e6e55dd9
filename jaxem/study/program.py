"""Run the replicates of one cell: as lanes of a compiled batch where JAX can trace them, else one by one.

Rounding depends on the width of a batch and on a lane's place in it. So the width follows from the function
alone, and replicate r always sits in lane r mod width. Its result is then the same to the last bit, whatever
the chunk size, the number of replicates or the work that an earlier run left.
"""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, PRNGKeyArray

from jaxem.base.devices import check_precision
from jaxem.base.numerics import count_bytes
from jaxem.em.nesting import COPIES, lane_bytes, widest_batch
from jaxem.em.runtime.compiling import Target, program_for
from jaxem.em.runtime.memory import budget_bytes, check_fits, device_budget, format_bytes
from jaxem.em.runtime.outline import arrays_of, without_values
from jaxem.em.runtime.tracing import Traced
from jaxem.study.draws import trace_deterministic
from jaxem.study.grid import Cell, cell_key, groups
from jaxem.study.rows import OutputError, Rows, check_outputs, error_rows, join, make_rows


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """All that any process needs to run a replicate."""

    function: Callable[..., Any]
    key_data: np.ndarray
    key_impl: str
    settings: dict[str, Any]  # JAX's, as the caller has them
    traceable: bool | None
    memory_budget: float | str | None
    shares_state: bool  # whether two calls of the function at once would disturb each other

    @property
    def x64(self) -> bool:
        return self.settings["jax_enable_x64"]

    @property
    def budget(self) -> int:
        """In bytes, on one device. The default is that of the machine which asks."""
        return device_budget(budget_bytes(self.memory_budget))

    def key_of(self, cell: Cell) -> PRNGKeyArray:
        return cell_key(jax.random.wrap_key_data(jnp.asarray(self.key_data), impl=self.key_impl), cell)


class HostProgram:
    """Calls the function itself, for one replicate at a time."""

    width = 1

    def __init__(self, study: Study, cell: Cell) -> None:
        self.study = study
        self.cell = cell
        self.key = study.key_of(cell)

    def run(self, replicates: np.ndarray, device: Any) -> Rows:
        key = jax.random.fold_in(self.key, np.uint32(replicates[0]))
        try:
            outputs = self.study.function(key, **self.cell.settings)
        except Exception as error:
            return error_rows(replicates, error)
        outputs = check_outputs(outputs, self.cell.settings)
        return make_rows(replicates, {name: np.asarray(value)[None] for name, value in outputs.items()})


class LaneProgram:
    """Traces the function, and runs `width` replicates a call."""

    def __init__(self, study: Study, cell: Cell) -> None:
        self.study = study
        self.cell = cell
        self.key = study.key_of(cell)
        self.names: list[str] = []
        self.traced = trace_deterministic(self._trace, study.function)
        self.lane_bytes = lane_bytes(self.traced.jaxpr, [True])
        widest = widest_batch(self.lane_bytes, study.budget - count_bytes(self.traced.consts))
        self.width = 1 << (widest.bit_length() - 1)
        self.batch_bytes = self.width * COPIES * self.lane_bytes
        self._calls: dict[Any, tuple[int, Callable[..., Any]]] = {}
        self._lock = threading.Lock()

    def _trace(self) -> core.ClosedJaxpr:
        # A new function each time, since JAX remembers the trace of one that it has met.
        return jax.make_jaxpr(lambda key: self._flat(key))(self.key)

    def _flat(self, key: PRNGKeyArray) -> list[Array]:
        # A list, because JAX would sort a dict and lose the user's order of columns.
        outputs = check_outputs(self.study.function(key, **self.cell.settings), self.cell.settings)
        self.names = list(outputs)
        return [jnp.asarray(value) for value in outputs.values()]

    def _compile(self, device: Any, width: int) -> tuple[int, Callable[..., Any]]:
        """The widest batch up to `width` whose memory, by the compiler's count, is within the budget."""
        jaxpr = self.traced.jaxpr

        def batch(consts: list[Array], key: PRNGKeyArray, replicates: Array) -> list[Array]:
            def lane(replicate: Array) -> list[Array]:
                return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, consts))(jax.random.fold_in(key, replicate))

            if width == 1:  # under vmap both branches of every cond would run
                return [value[None] for value in lane(replicates[0])]
            return jax.vmap(lane)(replicates)

        # Arrays that the function closes over become arguments, so they are not compiled in.
        shared = jax.device_put((list(self.traced.consts), self.key), device)
        numbers = np.zeros(width, np.uint32)
        traced = Traced.of(batch, *without_values((*shared, numbers)))
        arrays = [*traced.consts, *arrays_of(shared)]
        program = program_for(traced, [*arrays_of(shared), numbers], Target((device,)))
        if (memory := program.compiled.memory_analysis()) is not None:
            temporary = memory.temp_size_in_bytes
            available = self.study.budget - memory.argument_size_in_bytes
            if temporary > available and width > 1:
                return self._compile(
                    device, 1 << (max(width * available // max(temporary, 1), 1).bit_length() - 1)
                )
            detail = f"one replicate of the cell {self.cell.settings}, whose largest array is"
            detail += f" {format_bytes(self.lane_bytes)}"
            check_fits(
                temporary + memory.argument_size_in_bytes, self.study.budget, detail, "simulate smaller data"
            )
        return width, lambda numbers: program([*arrays, numbers])

    def run(self, replicates: np.ndarray, device: Any) -> Rows:
        with self._lock:
            if device not in self._calls:
                self._calls[device] = self._compile(device, self.width)
        width, call = self._calls[device]
        blocks = []
        for batch in groups(replicates, width):
            # Spare lanes repeat one that was asked for. Any other might be slow, or kill the process.
            numbers = np.full(width, batch[0], np.uint32)
            lanes = batch % width
            numbers[lanes] = batch
            pairs = zip(self.names, call(numbers), strict=True)
            blocks.append(make_rows(batch, {name: np.asarray(values)[lanes] for name, values in pairs}))
        return join(blocks)


Program = HostProgram | LaneProgram


def make_program(study: Study, cell: Cell) -> Program:
    """Lanes if every trace of the function agrees. If not, a plain call works or shows the real error."""
    if study.traceable is not False:
        check_precision(np.float64 if study.x64 else np.float32)
        try:
            return LaneProgram(study, cell)
        except Exception as error:
            if study.traceable or isinstance(error, OutputError):
                raise
    return HostProgram(study, cell)
