"""The warnings and errors that jaxem raises besides `ValueError` and `TypeError` for bad input."""


class ConvergenceWarning(UserWarning):
    """Some runs stopped before they converged. The result's `status` says which, and why."""


class DataWarning(UserWarning):
    """The fit went ahead, but something about the data limits how far it can be trusted."""


class FitError(RuntimeError):
    """No run reached a usable result."""
