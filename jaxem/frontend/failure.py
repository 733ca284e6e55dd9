"""What stands for a fit that failed, among many."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True)
class Failure:
    """What `fit_many` yields in place of a fit.

    Attributes:
        position: The problem's place in the stream, counting from 0.
        error: What `fit` raised. After saving, an error of an unusual class is a `RuntimeError` that names it.
        converged: False, so that one test picks the good fits.
    """

    position: int
    error: Exception
    converged: bool = False

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("position", "error"):
            raise AttributeError(name)
        raise AttributeError(f"Problem {self.position} has no {name}, since it failed: {self.error}")
