"""Reading back what a plot shows."""

import numpy as np
from matplotlib.text import Text

# As mathematics this does not parse, so a figure that took it for mathematics could not be drawn.
DOLLARS = r"US$ \per_{$"
UNDERSCORE = "_hidden"


def line(ax, label):
    """The x and y values of the one line with this label."""
    (found,) = [one for one in ax.lines if one.get_label() == label]
    return np.asarray(found.get_xdata(), float), np.asarray(found.get_ydata(), float)


def segments(collection):
    """The ends of a set of bars: (bars, 2 ends, x and y)."""
    return np.array(collection.get_segments())


def _as_shown(texts):
    return [text.get_text().replace(r"\$", "$").strip() for text in texts]


def texts(ax):
    """Render the figure, and return all its text as a reader sees it."""
    ax.figure.canvas.draw()
    return _as_shown(ax.figure.findobj(Text))


def legend(ax):
    ax.figure.canvas.draw()
    return _as_shown(ax.get_legend().get_texts())


def rows(ax):
    """The row labels, from the top."""
    ax.figure.canvas.draw()
    assert ax.yaxis_inverted()
    return _as_shown(ax.get_yticklabels())
