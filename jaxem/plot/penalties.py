"""Mr.ASH's shrinkage and penalty functions, beside those of ridge, the lasso and MCP."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxem import mrash
from jaxem.base.options import check_positive
from jaxem.base.types import FloatOrArray
from jaxem.frontend.results import check_kind
from jaxem.plot.arguments import Item, sound_response
from jaxem.plot.style import CURVE_POINTS, GREY, add_legend, get_axes

# Zhang's (2010) usual concavity of MCP.
_GAMMA = 3.0
# The default range, in standard errors: twice the threshold of a sparse prior.
_STANDARD_ERRORS = 8.0
# Strengths tried when matching a standard penalty to the fit; neighbours differ by under 2%.
_STRENGTHS = np.geomspace(1e-4, 1e3, 1001)


class _Penalty(NamedTuple):
    """A penalty ρ(b, λ) and the minimiser of ½(z − b)² + ρ, both for arguments of at least 0."""

    name: str
    shrink: Callable[..., np.ndarray]
    penalise: Callable[..., np.ndarray]


def _soft_threshold(z: np.ndarray, strength: FloatOrArray) -> np.ndarray:
    return np.maximum(z - strength, 0)


def _firm_threshold(z: np.ndarray, strength: FloatOrArray) -> np.ndarray:
    return np.minimum(z, _soft_threshold(z, strength) / (1 - 1 / _GAMMA))


def _mcp(b: np.ndarray, strength: FloatOrArray) -> np.ndarray:
    b = np.minimum(b, _GAMMA * strength)
    return strength * b - b**2 / (2 * _GAMMA)


_STANDARD_PENALTIES = (
    _Penalty("ridge", lambda z, strength: z / (1 + strength), lambda b, strength: strength * b**2 / 2),
    _Penalty("lasso", _soft_threshold, lambda b, strength: strength * b),
    _Penalty("MCP", _firm_threshold, _mcp),
)


class _Curves:
    """One response's curves for its median column. The standard penalties are in units of its standard error."""

    def __init__(self, fit: mrash.Fit, limit: float | None, response: Item | None) -> None:
        check_kind("fit", fit, mrash.Fit)
        self.r = sound_response(fit, response)
        squares = (fit.column_norms * fit.prior_scale)[self.r] ** 2
        self.sigma2 = float(np.asarray(fit.sigma2)[self.r])
        self.w = float(np.median(squares[squares > 0]))
        self.error = float(np.sqrt(self.sigma2 / self.w))
        reach = _STANDARD_ERRORS * self.error if limit is None else check_positive("limit", limit)
        self.points = reach * np.linspace(-1, 1, CURVE_POINTS)
        self.points[CURVE_POINTS // 2] = 0
        self.scores = np.abs(self.points) / self.error
        self.shrunk = fit.shrinkage(self.points, w=self.w)[self.r]

    def standard_penalties(self) -> Iterator[tuple[_Penalty, float, dict[str, Any]]]:
        """Each standard penalty, the strength at which it shrinks most like the fit, and the style of its line."""
        for k, (standard, dashes) in enumerate(zip(_STANDARD_PENALTIES, (":", "-.", "--"), strict=True), 1):
            misfit = standard.shrink(self.scores, _STRENGTHS[:, None]) - np.abs(self.shrunk) / self.error
            style = {"color": f"C{k}", "linestyle": dashes, "label": standard.name}
            yield standard, _STRENGTHS[np.argmin((misfit**2).sum(axis=1))], style


def shrinkage(
    fit: mrash.Fit, *, limit: float | None = None, response: Item | None = None, ax: Axes | None = None
) -> Axes:
    """The posterior mean as a function of the least squares estimate, for the median column.

    Ridge, the lasso and MCP (γ = 3) are each drawn at the strength that comes closest to it in least squares.

    Args:
        fit: From `mrash.fit`.
        limit: The largest estimate to show. The default is 8 standard errors.
        response: Which response, if there are several.
    """
    curves = _Curves(fit, limit, response)
    ax = get_axes(ax)
    z = curves.points
    ax.plot(z, curves.shrunk, color="C0", linewidth=2.5, label="Mr.ASH")
    for standard, strength, style in curves.standard_penalties():
        ax.plot(z, np.sign(z) * curves.error * standard.shrink(curves.scores, strength), **style)
    ax.plot(z, z, color=GREY, linewidth=0.8, zorder=0, label="no shrinkage")
    ax.set(xlabel="least squares estimate", ylabel="shrunken estimate")
    add_legend(ax)
    return ax


def penalty(
    fit: mrash.Fit, *, limit: float | None = None, response: Item | None = None, ax: Axes | None = None
) -> Axes:
    """The penalty ρ(b) − ρ(0) that the fitted prior adds to ½‖y − Xb‖², for the median column.

    The arguments, and the strengths of ridge, the lasso and MCP, are as in `shrinkage`.
    """
    curves = _Curves(fit, limit, response)
    ax = get_axes(ax)
    values = fit.penalty(curves.points, w=curves.w)[curves.r]
    ax.plot(curves.points, values - values[CURVE_POINTS // 2], color="C0", linewidth=2.5, label="Mr.ASH")
    for standard, strength, style in curves.standard_penalties():
        ax.plot(curves.points, curves.sigma2 * standard.penalise(curves.scores, strength), **style)
    ax.set(xlabel="coefficient", ylabel="penalty")
    add_legend(ax)
    return ax
