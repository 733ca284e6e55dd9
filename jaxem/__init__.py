"""Thousands of EM fits at once, in JAX. Importing it changes no JAX setting."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxem.errors import ConvergenceWarning, DataWarning, FitError
from jaxem.frontend.archive import load, save

if TYPE_CHECKING:
    from jaxem import ash, assam, classic, datasets, em, genetics, glm, mrash, study

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "FitError",
    "ash",
    "assam",
    "classic",
    "datasets",
    "em",
    "genetics",
    "glm",
    "load",
    "mrash",
    "save",
    "study",
]

# These need extras, so `from jaxem import *` leaves them out.
_OPTIONAL = ("plot", "sklearn")


def __getattr__(name: str) -> Any:
    """Import a subpackage when it is first used, so that nobody waits for models that they do not fit."""
    if name in __all__ or name in _OPTIONAL:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
