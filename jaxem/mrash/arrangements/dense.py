"""A dense X on its way to the device, and the design that lanes then share."""

import dataclasses

import numpy as np

from jaxem.base.devices import on_cpu
from jaxem.em.runtime.compiling import compiled
from jaxem.em.runtime.kernels import WIDTH
from jaxem.em.runtime.plan import CACHE_BYTES, Only
from jaxem.mrash.designs.cpu_kernel import trial
from jaxem.mrash.designs.cpu_kernel.design import KernelDesign
from jaxem.mrash.designs.dense import DenseDesign
from jaxem.mrash.designs.packed import CALLS_PER_BYTE, Packed, pack
from jaxem.mrash.designs.padding import PaddedShape, aligned_zeros
from jaxem.mrash.designs.parts import RowParts, WholeDesign
from jaxem.mrash.designs.rows import RowDesign
from jaxem.mrash.inputs.centring import column_means
from jaxem.mrash.inputs.stored import StoredCalls
from jaxem.mrash.settings import Settings

# Lone fits of up to this many columns share one program, so that a loop over genes compiles once.
LONE_COLUMNS = 2048
# That holds while the padded X takes at most this many bytes, which the allocator reuses, and this share of the budget.
LONE_BYTES = 2**25
LONE_SHARE = 1 / 16


def choose_design(n: int, p: int, settings: Settings) -> tuple[type[DenseDesign], PaddedShape]:
    """The fastest dense design for this device and method, and the shape that it pads X to."""
    sweeps = settings.method != "gradient"
    for_kernel = on_cpu() and trial.is_usable()
    return KernelDesign if for_kernel else DenseDesign, PaddedShape.of(
        n, p, for_kernel=for_kernel, sweeps=sweeps
    )


def shape_alone(kind: type[DenseDesign], shape: PaddedShape, dtype: np.dtype, budget: int) -> PaddedShape:
    """The shape for a lone lane. The kernel never reads the blocks beyond the extent, so they cost next to nothing."""
    size = shape.rows * LONE_COLUMNS * dtype.itemsize
    if kind is not KernelDesign or size > min(LONE_BYTES, LONE_SHARE * budget):
        return shape
    return shape._replace(columns=max(shape.columns, LONE_COLUMNS), clears_all=False)


def pack_blocks(
    X: StoredCalls, weights: np.ndarray, intercept: bool, shape: PaddedShape, dtype: np.dtype
) -> tuple[Packed, np.ndarray, bool]:
    """The blocks at 2 bits a call, the columns' means, and whether any column has a value but 0."""
    codes = aligned_zeros((shape.columns, shape.rows // CALLS_PER_BYTE), np.dtype(np.uint8))
    means = np.zeros(shape.columns)
    varies = False
    for columns in X._slabs():
        calls = X._calls(columns)
        means[columns] = column_means(calls.T, weights)
        codes[columns] = pack(calls, shape.rows, intercept)
        varies = varies or bool(np.any((calls >= 0) & (calls != intercept * means[columns, None])))
    blocks = means.reshape(-1, shape.size).astype(dtype)
    origins, fills = (blocks, np.zeros_like(blocks)) if intercept else (np.zeros_like(blocks), blocks)
    return Packed(codes.reshape(*blocks.shape, -1), origins, fills), means[: X.shape[1]], varies


def padded_order(visits: np.ndarray | None, shape: PaddedShape) -> np.ndarray | None:
    """The order of the visits, with the padding last."""
    return None if visits is None else np.r_[visits, len(visits) : shape.columns].astype(np.int32)


def lanes_at_once(kind: type[RowDesign], shape: PaddedShape, dtype: np.dtype, own_columns: bool) -> int:
    """Enough lanes for efficient products with a shared X, or as many with their own as stay in a CPU's cache."""
    if own_columns:
        return max(1, min(WIDTH, CACHE_BYTES // (shape.rows * shape.columns * dtype.itemsize)))
    return Only(WIDTH) if kind is KernelDesign else WIDTH


def _build_without_copy(parts: RowParts) -> RowDesign:
    design = parts.design()
    # Returning an unchanged X would copy it.
    return design if parts.order is not None else dataclasses.replace(design, matrix=None)


def build_once(parts: RowParts) -> WholeDesign:
    """The design of lanes that change none of its parts."""
    design = compiled(_build_without_copy)(parts)
    return WholeDesign(
        design if parts.order is not None else dataclasses.replace(design, matrix=parts.matrix)
    )
