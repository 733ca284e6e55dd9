"""The warnings and errors that jaxem raises besides `ValueError` and `TypeError` for bad input."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterator

Held = list[tuple[str, type[Warning]]]
_held: contextvars.ContextVar[Held | None] = contextvars.ContextVar("held", default=None)


class ConvergenceWarning(UserWarning):
    """Some runs stopped before they converged. The result's `status` says which, and why."""


class DataWarning(UserWarning):
    """The fit went ahead, but something about the data limits how far it can be trusted."""


class FitError(RuntimeError):
    """No run reached a usable result."""


@contextlib.contextmanager
def held_warnings() -> Iterator[Held]:
    """Collect this thread's calls of `warn` in a list, for the caller to give later."""
    token = _held.set(held := [])
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside jaxem, however deep the call."""
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxem":
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
