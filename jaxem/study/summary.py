"""Means of a study's results, with Monte Carlo standard errors."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxem.base.messages import is_number, listed
from jaxem.base.status import Status
from jaxem.errors import DataWarning, warn
from jaxem.frontend.frames import Frame
from jaxem.frontend.tables import as_vector
from jaxem.study.grid import RESERVED, as_names
from jaxem.study.rows import SOUND

if TYPE_CHECKING:
    import pandas as pd

_STATUSES = frozenset(["ok", "error", *map(str, Status)])


def summarize(
    table: pd.DataFrame, by: str | Iterable[str] | None = None, metrics: str | Iterable[str] | None = None
) -> pd.DataFrame:
    """Average each result over the replicates of each cell.

    The Monte Carlo standard error of a mean is

        mcse = sd / √n_used

    Failed replicates are counted and left out. Those that only hit their iteration cap are kept. A NaN
    where other replicates of its group have a number counts as a failure of that result, with a warning. In
    tables that were merged, a replicate has failed if any column such as `status_rival` says so.

    Args:
        table: What `run` returned, or its `table.csv` read with pandas. Columns may have been added.
        by: The columns that make a group. By default the settings, which are the columns before `replicate`.
        metrics: The results to summarise. By default every numeric column after `replicate`.

    Returns:
        A row for each group and result: the `by` columns, `metric`, `mean`, its Monte Carlo standard error
        `mcse`, the `sd` between replicates, and the counts of replicates `n_used` and `n_failed`.

    Examples:
        >>> import pandas as pd
        >>> from jaxem import study
        >>> table = pd.DataFrame({"replicate": [0, 1, 2], "status": "ok", "rmse": [1.0, 1.2, 1.4]})
        >>> print(study.summarize(table).round(2))
          metric  mean  mcse   sd  n_used  n_failed
        0   rmse   1.2  0.12  0.2       3         0

    References:
        Morris, White and Crowther (2019). Using simulation studies to evaluate statistical methods.
        Statistics in Medicine 38, 2074–2102.
    """
    import pandas as pd

    names = list(table.columns) if isinstance(table, pd.DataFrame) else []
    statuses = [name for name in names if name == "status" or _is_merged_status(name, table[name])]
    if "replicate" not in names or not statuses:
        raise ValueError(
            "table must be a data frame from study.run, with the columns 'replicate' and 'status'."
        )
    split = names.index("replicate")
    by = list(names[:split] if by is None else as_names(by))
    if metrics is None:
        others = [name for name in names[split:] if name not in (*RESERVED, *statuses, *by)]
        metrics = [name for name in others if _holds_numbers(table[name])]
    metrics = list(as_names(metrics))
    if unknown := [name for name in (*by, *metrics) if name not in names]:
        raise ValueError(f"table has no column {listed(unknown)}; it has {listed(names)}.")
    if clashes := [name for name in by if name in ("metric", "mean", "mcse", "sd", "n_used", "n_failed")]:
        raise ValueError(
            f"The summary has its own column {listed(clashes)}: rename that setting in table first."
        )
    if strange := set(table["status"] if "status" in names else ()) - _STATUSES:
        raise ValueError(f"table has the status {listed(strange)}, which study.run never writes.")

    rows: Any = table.reset_index(drop=True)
    group = rows.groupby(by, sort=False, dropna=False).ngroup().to_numpy() if by else np.zeros(len(rows), int)
    # A replicate that the other table lacks has no status there, and NaN for its results.
    sound = (rows[statuses].isin(SOUND) | rows[statuses].isna()).all(axis=1)
    columns = {
        name: as_vector(rows[name], "table", allow_nan=True, allow_inf=True).values for name in metrics
    }
    values: Any = pd.DataFrame(columns, rows.index, dtype=float).where(sound, axis=0).groupby(group)
    sd = values.std().to_numpy().ravel()
    n_used = values.count().to_numpy().ravel()
    first = np.unique(group, return_index=True)[1]
    summary = rows.loc[first.repeat(len(metrics)), by].reset_index(drop=True)
    n_sound = sound.groupby(group).sum().to_numpy().repeat(len(metrics))
    # A result that no replicate of a group has does not apply there, and its mean is NaN for all to see.
    n_nan = np.where(n_used > 0, n_sound - n_used, 0)
    _warn_of_nan(metrics, n_nan.reshape(len(first), len(metrics)).sum(axis=0))
    return summary.assign(
        metric=metrics * len(first),
        mean=values.mean().to_numpy().ravel(),
        mcse=sd / np.sqrt(np.maximum(n_used, 1)),
        sd=sd,
        n_used=n_used,
        n_failed=(~sound).groupby(group).sum().to_numpy().repeat(len(metrics)) + n_nan,
    )


def _is_merged_status(name: object, column: Frame) -> bool:
    if not str(name).startswith("status_"):
        return False
    values = set(column.dropna())
    return bool(values) and values <= _STATUSES


def _warn_of_nan(metrics: list[str], counts: np.ndarray) -> None:
    if tally := [f"{count} of {name!r}" for name, count in zip(metrics, counts, strict=True) if count]:
        warn(
            f"Replicates that did not fail have NaN results ({', '.join(tally)}). They are left out of the "
            "means and counted in n_failed. If they are the hard cases, the means flatter the method.",
            DataWarning,
        )


def _holds_numbers(column: Frame) -> bool:
    """One stray word in a file turns a column into text. That must be an error, not a result left out."""
    import pandas as pd

    if pd.api.types.is_numeric_dtype(column):
        return True
    cells = column.dropna().astype(str)
    return column.dtype.name != "category" and 2 * sum(map(is_number, cells)) > len(cells)
