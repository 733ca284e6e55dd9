"""The results of a simulation study."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from jaxem.base.messages import listed
from jaxem.base.options import check_choice, check_level
from jaxem.plot.style import add_legend, colours, get_axes, legend_label, plain
from jaxem.study import summarize

# A setting whose largest value is this many times its least gets a logarithmic axis.
_LOG_SPAN = 20
# With more values than this, matplotlib chooses the ticks.
_MOST_TICKS = 10
# The share of the space between two categories over which the groups are spread.
_SPREAD = 0.5


def study_results(
    table: pd.DataFrame,
    x: str,
    metric: str | Iterable[str],
    *,
    by: str | Iterable[str] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The mean of a result against one setting, with Monte Carlo intervals.

    Failed replicates are left out, and the legend counts them.

    Args:
        table: From `study.run`, or some of its rows.
        x: The setting along the x axis.
        metric: The result to average, or several that share a scale.
        by: The settings that get a line for each of their values. The default is every other that varies.
            Any that is left out is averaged over.
        level: The coverage of the intervals, which are normal.
    """
    metrics = [metric] if isinstance(metric, str) else list(metric)
    cells: Any = summarize(table, metrics=metrics)
    if not len(cells):
        raise ValueError(
            f"There is nothing to draw: table has {len(table)} rows and metric is [{listed(metrics)}]."
        )
    settings = list(cells)[: list(cells).index("metric")]
    check_choice("x", x, list(table))
    if by is None:
        by = [name for name in settings if name != x and cells[name].nunique(dropna=False) > 1]
    by = [name for name in ([by] if isinstance(by, str) else by) if name != x]
    summary: Any = summarize(table, [x, *by], metrics)
    reach = ndtri((1 + check_level("level", level)) / 2)
    keys = [*by, *(["metric"] if len(metrics) > 1 else [])]
    groups = list(summary.groupby(keys, sort=False, dropna=False)) if keys else [((), summary)]
    codes, values = pd.factorize(summary[x], use_na_sentinel=False)
    is_number = summary[x].dtype.kind in "iuf" and np.isfinite(summary[x]).all()

    ax = get_axes(ax)
    for k, ((key, rows), colour) in enumerate(zip(groups, colours(len(groups)), strict=True)):
        rows = rows.sort_values(x) if is_number else rows
        places = (
            rows[x].to_numpy() if is_number else codes[rows.index] + _SPREAD * ((k + 0.5) / len(groups) - 0.5)
        )
        label = ", ".join(map(str, key))
        failed = rows["n_failed"].sum()
        label += f" ({failed} failed)" if failed else ""
        style: dict[str, Any] = {
            "color": colour,
            "markersize": 4,
            "capsize": 2,
            "fmt": "o-" if is_number else "o",
        }
        errors = reach * rows["mcse"].to_numpy()
        ax.errorbar(
            places, rows["mean"].to_numpy(), errors, label=legend_label(label) if label else None, **style
        )
    if not is_number:
        ax.set_xticks(range(len(values)), [plain(value) for value in values])
        ax.set_xlim(-0.5, len(values) - 0.5)
    else:
        if summary[x].max() >= _LOG_SPAN * summary[x].min() > 0:
            ax.set_xscale("log")
        if len(values) <= _MOST_TICKS:
            ax.set_xticks(values, [f"{value:g}" for value in values])
            ax.set_xticks([], minor=True)
    ax.set(xlabel=plain(x), ylabel=plain(metrics[0]) if len(metrics) == 1 else "mean")
    add_legend(ax, ", ".join(keys) or None)
    return ax
