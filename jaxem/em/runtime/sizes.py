"""Capacities. A program is compiled for the next rung of a short ladder, and is told the true size as a value.

The ladder depends on nothing but the size, so a call's answer never depends on what was compiled before it.
"""

import numpy as np

from jaxem.base.types import AnyArray


def capacity(size: int, least: int = 1, *, rungs: int = 1, fine_from: float = np.inf) -> int:
    """The least capacity that holds `size`.

    Args:
        size: The true size.
        least: The lowest rung, which all smaller problems share.
        rungs: How many rungs there are in each doubling, evenly spaced. With 1, up to half of a capacity is
            padding; with 2, a third; with 4, a fifth.
        fine_from: Above this size padding costs more than compiling, so there are 16 rungs in each doubling.
    """
    below = least
    while 2 * below < size:
        below *= 2
    step = max(below // (16 if size > fine_from else rungs), 1)
    return least if size <= least else below + -((below - size) // step) * step


def pad(array: AnyArray, *capacities: int | None, fill: float | str = 0) -> np.ndarray:
    """`array` with its leading axes filled up to these capacities; None leaves an axis as it is.

    `fill="edge"` repeats the last entries, for values that must stay valid.
    """
    array = np.asarray(array)
    shape = [
        size if wanted is None else wanted for size, wanted in zip(array.shape, capacities, strict=False)
    ]
    shape = (*shape, *array.shape[len(shape) :])
    if shape == array.shape:
        return array
    if isinstance(fill, str):
        return np.pad(
            array, [(0, wanted - size) for size, wanted in zip(array.shape, shape, strict=True)], "edge"
        )
    padded = np.full(shape, fill, array.dtype) if fill else np.zeros(shape, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def trim(array: AnyArray, *sizes: int | None) -> np.ndarray:
    """The inverse of `pad`, on the host: slicing a JAX array would compile for each size."""
    return np.array(np.asarray(array)[tuple(map(slice, sizes))])
