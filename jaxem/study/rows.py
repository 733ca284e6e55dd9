"""Rows of results, held as a dict of equally long arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxem.base.status import Status, status_names
from jaxem.study.grid import RESERVED, Cell

Rows = dict[str, np.ndarray]

SOUND = ("ok", "max_iter")
"""The statuses of replicates whose results are worth using."""


class OutputError(TypeError):
    """The study's function returns something that a table cannot hold. Every replicate would fail alike."""


class WorkerLost(Exception):
    """A replicate took its process down with it. This is never raised, but stands in the replicate's row."""

    @classmethod
    def of(cls, cell: Cell, replicate: int, remedy: str = "") -> "WorkerLost":
        place = f" of the cell {cell.settings}" if cell.settings else ""
        return cls(
            f"replicate {replicate}{place} killed its process, also when it ran alone. It may crash a library, or "
            f"run out of memory or time; study.replicate_key gives its key. {remedy}"
        )


def check_outputs(outputs: object, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Check what the function returned, concrete or traced."""
    if not isinstance(outputs, Mapping) or not outputs:
        found = "an empty dict" if isinstance(outputs, Mapping) else type(outputs).__name__
        raise OutputError(f"function must return a dict of scalars, such as {{'rmse': rmse}}; got {found}.")
    for name, value in outputs.items():
        if not isinstance(name, str) or name in settings or (name in RESERVED and name != "status"):
            raise OutputError(f"function returns {name!r}, but that cannot name a new column. Rename it.")
        array = value if isinstance(value, jax.Array) else np.asarray(value)
        if array.shape != ():
            raise OutputError(
                f"function returns {name!r} with shape {array.shape}, but each result must be a scalar. "
                "Reduce it, or give each entry its own name."
            )
        if not any(jnp.issubdtype(array.dtype, kind) for kind in (np.bool_, np.integer, np.floating)):
            raise OutputError(
                f"function returns {name!r} as {array.dtype}; results are real numbers or bools."
            )
        if name == "status" and array.dtype.kind not in "iu":
            raise OutputError(
                "function returns 'status', which must be a fit's status. Rename anything else."
            )
    return dict(outputs)


def make_rows(replicates: np.ndarray, outputs: Mapping[str, Any]) -> Rows:
    """Rows from each output's values, with a status: the function's own, unless a result is not finite."""
    columns = {name: np.asarray(values) for name, values in outputs.items()}
    codes = columns.pop("status", np.full(len(replicates), Status.CONVERGED))
    if not np.isin(codes, list(Status)).all():
        raise OutputError("function returns 'status', which must be a fit's status. Rename anything else.")
    status = np.where(codes == Status.CONVERGED, "ok", status_names(codes))
    for name, values in columns.items():
        # float32 widens exactly, and its text then reads back as the same number in any language.
        columns[name] = values.astype(
            {"b": np.bool_, "i": np.int64, "u": np.int64}.get(values.dtype.kind, float)
        )
        status[~np.isfinite(columns[name]) & np.isin(status, SOUND)] = "non_finite"
    return {"replicate": replicates.astype(np.int64), "status": status, **columns}


def error_rows(replicates: np.ndarray, error: Exception) -> Rows:
    """Rows for replicates that raised."""
    n = len(replicates)
    message = f"{type(error).__name__}: {error}".strip().splitlines()[0]
    return {
        "replicate": replicates.astype(np.int64),
        "status": np.full(n, "error"),
        "error": np.full(n, message),
    }


def take(rows: Rows, which: slice | np.ndarray) -> Rows:
    """Index every column."""
    return {name: values[which] for name, values in rows.items()}


def join(blocks: Sequence[Rows]) -> Rows:
    """Stack blocks of rows. Where a block lacks a column, its values are missing."""
    names = sorted(
        dict.fromkeys(name for block in blocks for name in block), key=lambda name: name == "error"
    )

    def column(block: Rows, name: str) -> np.ndarray:
        return (
            block[name]
            if name in block
            else np.full(len(block["status"]), None if name == "error" else np.nan)
        )

    return {name: np.concatenate([column(block, name) for block in blocks]) for name in names}
