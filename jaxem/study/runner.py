"""One call that runs a simulation study."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxem.base import settings
from jaxem.base.numerics import as_key
from jaxem.base.options import check_count, check_flag, check_runs
from jaxem.base.types import KeyLike, PathLike
from jaxem.em.runtime.memory import budget_bytes
from jaxem.em.runtime.progress import Progress
from jaxem.errors import ConvergenceWarning, FitError, warn
from jaxem.study.claims import open_claims
from jaxem.study.draws import shares_state, warn_of_repeats
from jaxem.study.executors import as_executor
from jaxem.study.folder import Folder
from jaxem.study.grid import Cell, as_names, make_cells, replicate_key
from jaxem.study.identity import Identity
from jaxem.study.program import Study
from jaxem.study.rows import WorkerLost

if TYPE_CHECKING:
    import pandas as pd

# The table is held in memory, and this many rows take some 10 GB.
_MOST_ROWS = 10**8


def run(
    function: Callable[..., Mapping[str, Any]],
    grid: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    *,
    n_replicates: int,
    path: PathLike | None = None,
    key: KeyLike = 0,
    paired: str | Iterable[str] = (),
    traceable: bool | None = None,
    executor: Any = None,
    chunk_size: int | None = None,
    name: str | None = None,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> pd.DataFrame:
    """Run `function(key, **settings)` for every cell of a grid and every replicate.

    A replicate's key depends only on `key`, the cell's values and the replicate's number. So two studies
    with the same key and grid see the same data, and a study can grow without changing its earlier rows.

    Args:
        function: A pure function of a JAX key and the settings, which arrive as plain Python values and so
            can set shapes. It returns a dict of scalars. An entry `"status"` is taken as a fit's status.
        grid: For each setting a list of values, of which all combinations are run; or a list of dicts, one
            a cell.
        n_replicates: Replicates a cell.
        path: A folder where rows are written as they finish. A later call runs only what it lacks. Processes
            that make the same call at once divide the work, and each returns the whole table.
        key: The study's seed: an int or a JAX key.
        paired: Settings that do not enter the key, such as `"method"`, so that their levels are compared on
            the same data sets.
        traceable: True runs replicates as lanes of a compiled batch; False calls the function for one at a
            time, which allows any Python code. By default a cell runs as lanes if JAX can trace it and it
            draws no random numbers outside JAX.
        executor: A `concurrent.futures.Executor` or a Dask client. By default all runs in this process. A
            pool of processes must start them by `"spawn"`.
        chunk_size: The most replicates in one file, and in one task of an executor, though a task is never less
            than one batch of lanes. No result depends on it.
        name: Identifies the function to the folder, in place of a hash of its code and the values it reads.
        progress: Whether long work shows a bar. By default it does in a terminal or notebook.
        memory_budget: Bytes, or a size such as `"2 GB"`, for the batches in progress. By default each process or
            worker takes half of its own machine's memory.

    Returns:
        A row for each cell and replicate: the settings, `replicate`, `status` and the function's results.
        `status` is `"ok"`, `"non_finite"` if a result is NaN or infinite, the name of a returned status other
        than converged, or `"error"` if the function raised or killed its process, with the message in a column
        `error`.

    Raises:
        ValueError: If `path` holds another study's results.
        PermissionError: If `path` is read-only and lacks some of the replicates.
        FitError: If the function raised in every replicate.

    Examples:
        >>> import jax
        >>> from jaxem import study
        >>> def experiment(key, n):
        ...     return {"mean": jax.random.normal(key, (n,)).mean()}
        >>> print(study.run(experiment, {"n": [10, 100]}, n_replicates=2).round(2))
             n  replicate status  mean
        0   10          0     ok -0.41
        1   10          1     ok -0.15
        2  100          0     ok -0.12
        3  100          1     ok -0.04

    References:
        Morris, White and Crowther (2019). Using simulation studies to evaluate statistical methods.
        Statistics in Medicine 38, 2074–2102.
    """
    # These import pandas, which `import jaxem` should not wait for.
    from jaxem.study.local import run_here
    from jaxem.study.remote import Dispatcher
    from jaxem.study.session import Session, count_replicates
    from jaxem.study.store import Store

    paired = as_names(paired)
    key = as_key(key)
    cells = make_cells(grid, paired)
    _check_signature(function, cells[0])
    n_replicates = check_runs("n_replicates", n_replicates)
    if len(cells) * n_replicates > _MOST_ROWS:
        raise ValueError(
            f"{len(cells):,} cells of n_replicates={n_replicates:,} make more than the limit of {_MOST_ROWS:,} "
            "rows in one table. Ask for fewer, or run part of the grid at a time."
        )
    chunk_size = None if chunk_size is None else min(check_count("chunk_size", chunk_size), n_replicates)
    executor = None if executor is None else as_executor(executor)
    study = Study(
        function=function,
        key_data=np.asarray(jax.random.key_data(key)),
        key_impl=str(jax.random.key_impl(key)),
        settings=settings.current(),
        traceable=None if traceable is None else check_flag("traceable", traceable),
        memory_budget=None if memory_budget is None else budget_bytes(memory_budget),
        shares_state=executor is not None and shares_state(function),
    )
    folder = (
        None if path is None else Folder(path, Identity(function, name, _options(study, cells[0], paired)))
    )
    store = Store(cells, folder)
    work = [(cell, missing) for cell in cells if len(missing := store.missing(cell, n_replicates))]
    n_missing = count_replicates(work)
    store.expect(n_missing)
    if work and store.is_resumed:
        warn_of_repeats(function, "When a study resumes in a new process")
    elif work and not isinstance(executor, ThreadPoolExecutor | None):
        warn_of_repeats(function, "As each worker gets a copy")
    with contextlib.ExitStack() as stack:
        if folder is not None:
            stack.callback(folder.record_changes)
        # Under `jax.distributed` a fit is the joint work of all processes, so they must keep to the same replicate.
        claims = open_claims(store.claims_path if work and jax.process_count() == 1 else None)
        stack.callback(claims.close)
        bar = stack.enter_context(Progress(n_missing, progress, unit="replicate"))
        session = Session(study, store, claims, chunk_size, bar)
        if executor is None:
            compute = functools.partial(run_here, session)
        else:
            compute = stack.enter_context(contextlib.closing(Dispatcher(session, executor))).run
        session.complete(work, n_replicates, compute)
    if store.has_others_rows and not store.is_resumed:
        warn_of_repeats(function, "In each process that shares a folder")
    table = store.finish(n_replicates)
    if set(table["status"]) == {"error"}:
        message = f"function raised in every replicate; in the first: {table['error'].iloc[0]}"
        try:
            if executor is None and WorkerLost.__name__ not in message:  # once more, for its traceback
                function(replicate_key(cells[0].settings, 0, key=key, paired=paired), **cells[0].settings)
        except Exception as error:
            raise FitError(message) from error
        raise FitError(message)
    _warn_of_failures(table)
    return table


def _check_signature(function: Any, cell: Cell) -> None:
    if not callable(function):
        raise TypeError(f"function must be callable, got {type(function).__name__}.")
    try:
        inspect.signature(function).bind(None, **cell.settings)
    except TypeError as error:
        arguments = ", ".join(["key", *(f"{setting}=..." for setting in cell.settings)])
        raise TypeError(f"function cannot be called as function({arguments}): {error}.") from None


def _options(study: Study, cell: Cell, paired: tuple[str, ...]) -> dict[str, Any]:
    """What decides a cell's rows, besides the function."""
    return {
        "key": [study.key_impl, *study.key_data.tolist()],
        "settings": sorted(cell.settings),
        "paired": sorted(set(paired)),
        "precision": "float64" if study.x64 else "float32",
        "jax": {name: value for name, value in study.settings.items() if name in settings.RECORDED},
    }


def _warn_of_failures(table: pd.DataFrame) -> None:
    counts = table["status"].value_counts().drop("ok", errors="ignore")
    if len(counts):
        tally = ", ".join(f"{count} {status}" for status, count in counts.items())
        message = (
            f"{counts.sum()} of {len(table)} replicates did not end well ({tally}); see the status column."
        )
        if "error" in counts:
            message += f" The first error was {table['error'].dropna().iloc[0]}"
        warn(message, ConvergenceWarning)
