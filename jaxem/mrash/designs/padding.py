"""The capacities that a dense X is padded to, so that problems of many sizes share their programs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxem.base.devices import on_cpu
from jaxem.em.runtime.compiling import ALIGNMENT
from jaxem.em.runtime.kernels import TERMS, WIDTH
from jaxem.em.runtime.sizes import capacity
from jaxem.mrash.designs.columns import TILE, Columns, Extent, largest_block
from jaxem.mrash.designs.packed import Packed

# Beyond this many cells a doubling would cost too much memory, and a fit outlasts its compilation anyway.
LARGE_CELLS = 2**24
# Rungs in each doubling, for a size whose padding is worked through like the rest.
RUNGS = 4
# Beyond this many columns a batch's vectors outgrow a CPU's cache, and their padding slows even a sweep.
MANY_COLUMNS = 2**14


class PaddedShape(NamedTuple):
    """The padded rows and columns, the columns in a block, and how much of that X fills."""

    rows: int
    columns: int
    size: int
    extent: Extent
    # If false, the blocks beyond the extent are left unset, for a design that never reads them.
    clears_all: bool = True

    @classmethod
    def of(cls, n: int, p: int, *, for_kernel: bool, sweeps: bool) -> "PaddedShape":
        """A CPU's sweep skips empty blocks, and its kernel empty rows too, so there a capacity can double."""
        size = WIDTH if for_kernel else largest_block()
        fine_from = 0 if n * p > LARGE_CELLS else np.inf
        rows = capacity(n, TILE, rungs=RUNGS if on_cpu() and not for_kernel else 1, fine_from=fine_from)
        if for_kernel:
            rows = _round_up(rows, TILE)
            if (
                rows >= 8 * TILE
            ):  # columns that lie a power of two apart would compete for the same lines of cache
                rows += TILE
        may_double = sweeps and p <= (MANY_COLUMNS if on_cpu() else RUNGS * size)
        columns = capacity(p, 4 * WIDTH, rungs=1 if may_double else RUNGS, fine_from=fine_from)
        columns = _round_up(columns, TERMS * size if for_kernel else size)
        return cls(rows, columns, size, _extent(-(-p // size), n))

    @classmethod
    def exactly(cls, n: int, p: int) -> "PaddedShape":
        """No padding, for an X whose columns are not stored."""
        return cls(n, p, p, _extent(1, n))

    def empty(self, dtype: np.dtype, *leading: int) -> np.ndarray:
        """The blocks, ready for X to be written into them."""
        shape = *leading, self.columns // self.size, self.size, self.rows
        if self.clears_all:
            return aligned_zeros(shape, dtype)
        blocks = _aligned(np.empty, shape, dtype)
        blocks[..., : self.extent.blocks, :, self.extent.rows :] = 0
        blocks[..., self.extent.blocks - 1, :, :] = 0
        return blocks

    def as_columns(self, blocks: Array | np.ndarray | Packed | None) -> Columns:
        """X from its blocks. They are None where each lane brings its own."""
        # An accelerator would wait for the host at every block to learn whether it was the last.
        return Columns(blocks, self.columns, extent=self.extent if on_cpu() else None)  # type: ignore[arg-type]


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that JAX can take over without a copy."""
    return _aligned(np.zeros, shape, dtype)


def _aligned(allocate: Callable[..., np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = allocate(size + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def _extent(blocks: int, rows: int) -> Extent:
    """As arrays, so that they are arguments of a compiled program."""
    return Extent._make(np.array([blocks, rows], np.int32))


def _round_up(count: int, step: int) -> int:
    return -(-count // step) * step
