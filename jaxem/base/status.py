"""Why a run stopped."""

from enum import IntEnum

import numpy as np
from jaxtyping import Bool, Int

from jaxem.base.types import AnyArray


class Status(IntEnum):
    """The state of one run. Arrays hold these codes, so `fit.status == Status.CONVERGED` works on a batch.

    Attributes:
        RUNNING: Not finished. No result carries it.
        CONVERGED: An iteration raised the objective by less than `tol`.
        MAX_ITER: The iteration cap came first.
        NON_FINITE: The objective or a parameter turned NaN or infinite.
        DECREASED: A plain step lowered the objective by far more than rounding, which EM cannot do.
        DEGENERATE: The model rejected the parameters or the data, as for a collapsed component.
    """

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    NON_FINITE = 3
    DECREASED = 4
    DEGENERATE = 5

    def __str__(self) -> str:
        return self.name.lower()


class NamedCode(np.int32):
    """A NumPy code that prints as the name of its `Status`."""

    def __format__(self, spec: str = "") -> str:
        return format(int(self), spec) if spec else str(Status(int(self)))

    __str__ = __repr__ = __format__


def is_sound(codes: Int[AnyArray, "..."]) -> Bool[AnyArray, "..."]:
    """Whether each run ended with parameters worth using, converged or not."""
    return (codes == int(Status.CONVERGED)) | (codes == int(Status.MAX_ITER))


def status_names(codes: Int[AnyArray, "..."]) -> np.ndarray:
    """The lower-case name of each code."""
    return np.array([str(status) for status in Status])[np.asarray(codes)]


def count_statuses(codes: Int[AnyArray, "..."]) -> str:
    """A tally for messages, such as `3 non_finite, 1 degenerate`."""
    names, counts = np.unique(status_names(codes), return_counts=True)
    return ", ".join(f"{count} {name}" for name, count in zip(names, counts, strict=True))
