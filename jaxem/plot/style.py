"""The look that all plots share: new axes, colours, legends, and names as plain text."""

from collections.abc import Iterable
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import MaxNLocator

# Data and guide lines, which should recede behind the estimates.
GREY = "0.6"
# Points along a smooth curve.
CURVE_POINTS = 201
# The height that a row of tick labels needs, and the most that a figure is given, in inches.
_ROW_HEIGHT = 0.18
_MOST_HEIGHT = 12.0
# A longer legend would cover the data, so it goes beside the axes.
_MOST_INSIDE = 6
# Beside the axes, a legend's column holds this many entries.
_COLUMN_LENGTH = 20


def get_axes(ax: Axes | None, n_rows: float = 0) -> Axes:
    """The user's axes, or new ones that are tall enough for `n_rows` labelled rows."""
    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        raise TypeError(f"ax must be one matplotlib Axes, such as axes[0]; got {type(ax).__name__}.")
    from matplotlib import pyplot as plt

    width, height = mpl.rcParams["figure.figsize"]
    height = max(height, min(1 + _ROW_HEIGHT * n_rows, _MOST_HEIGHT))
    return plt.subplots(figsize=(width, height), layout="constrained")[1]


def plain(name: object) -> str:
    """A user's name, escaped so that a pair of dollar signs does not turn it into mathematics."""
    return str(name).replace("$", r"\$") if mpl.rcParams["text.parse_math"] else str(name)


def legend_label(name: object) -> str:
    """A user's name for a legend, which would skip a label that begins with an underscore."""
    text = plain(name)
    return f" {text}" if text.startswith("_") or not text else text


def add_legend(ax: Axes, title: str | None = None, *, beside: bool = False) -> None:
    """List whatever has a label."""
    count = len(ax.get_legend_handles_labels()[1])
    place: dict[str, Any] = {}
    if beside or count > _MOST_INSIDE:
        place |= {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": -(-count // _COLUMN_LENGTH)}
    if count:
        title = None if title is None else plain(title)
        ax.legend(title=title, fontsize="small", title_fontsize="small", **place)


def colours(count: int) -> list[Any]:
    """Distinct colours: the style's own while they last. Archetype k has the same one in every plot."""
    if count <= len(mpl.rcParams["axes.prop_cycle"]):
        return [f"C{k}" for k in range(count)]
    paired = mpl.colormaps["tab20"]
    if count <= paired.N:
        return [paired(k) for k in np.r_[0 : paired.N : 2, 1 : paired.N : 2][:count]]
    return list(mpl.colormaps["turbo"](np.linspace(0, 1, count)))


def add_colour_bar(ax: Axes, coloured: ScalarMappable, tallness: float = 1, **options: Any) -> None:
    """A colour bar as tall as the axes, however far a fixed aspect has shrunk them.

    `tallness` is the axes' height over their width.
    """
    width = 0.035 * max(tallness, 1)
    ax.figure.colorbar(coloured, cax=ax.inset_axes((1 + width, 0, width, 1)), **options)


def name_rows(ax: Axes, names: Iterable[Any]) -> None:
    """Label the rows at 0, 1, ... from the top down."""
    labels = [plain(name) for name in names]
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def count_along_x(ax: Axes) -> None:
    """Keep the ticks of the x axis on whole numbers."""
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
