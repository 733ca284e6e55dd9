"""How every run stops, and what it may use."""

import dataclasses
from typing import Any

import jax
from jaxtyping import Float

from jaxem.base.numerics import is_traced
from jaxem.base.options import check_count, check_flag, check_nonnegative
from jaxem.base.types import AnyArray
from jaxem.em.runtime.memory import budget_bytes


@dataclasses.dataclass(frozen=True)
class RunOptions:
    """The options of `em.restarts` of the same names, checked. A traced `tol` has no value to check."""

    tol: float | Float[AnyArray, ""]
    max_iter: int
    accelerate: bool = False
    progress: bool | None = None
    memory_budget: float | str | None = None

    def __post_init__(self) -> None:
        if not is_traced(self.tol):
            check_nonnegative("tol", self.tol.item() if isinstance(self.tol, jax.Array) else self.tol)
        check_count("max_iter", self.max_iter, minimum=0)
        check_flag("accelerate", self.accelerate)

    @property
    def budget(self) -> int:
        """`memory_budget` in bytes."""
        return budget_bytes(self.memory_budget)

    def but(self, **changes: Any) -> "RunOptions":
        """A copy with these changes."""
        return dataclasses.replace(self, **changes)
