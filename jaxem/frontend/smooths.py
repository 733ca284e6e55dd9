"""The columns of `s(...)` in a formula: a penalised spline, or a kernel over several covariates.

A smooth is a random curve. Its numbered columns are scaled so that their coefficients are independent with one
variance, which is then about the curve's variance over the data. They are orthogonal over the data, from the smoothest
to the roughest. A spline of one covariate also has the column `line`, which no smoothness penalises.
"""

from typing import Any

import numpy as np

from jaxem.base.options import check_count, check_flag, check_positive
from jaxem.base.spacing import spread_out

LINE = "line"
OPTIONS = ("k", "period", "by", "scale")
# The default numbers of a spline's functions and of a kernel's centres, and the most of either. With 8 functions, a
# spline misses a steep threshold by more than its bands allow.
SPLINE_SIZE = 10
KERNEL_SIZE = 60
MOST_SIZE = 1000
DEGREE = 3
# Rounds of k-means, which draw a kernel's centres from the edges of the data to where they are dense.
ROUNDS = 10
# A column with less than this share of a curve's variance is dropped. Tied values leave such columns.
LEAST_SHARE = 1e-7


def smooth(covariates: list[np.ndarray], options: dict[str, Any], state: dict[str, Any]) -> dict[str, Any]:
    """A smooth's columns by name. An empty `state` is filled with what they learn from these covariates."""
    if unknown := options.keys() - OPTIONS:
        raise ValueError(f"it has no option {min(unknown)}. Its options are {', '.join(OPTIONS)}.")
    if not covariates or any(np.ndim(values) != 1 for values in covariates):
        raise ValueError("its unnamed arguments must be covariates. Give a size as k=.")
    x = np.stack(covariates, axis=1)
    by = options.get("by")
    if by is not None and np.shape(by) != (len(x),):
        raise ValueError("its by must be a covariate.")
    if not (is_finite := np.isfinite(x if by is None else np.c_[x, by]).all(axis=1)).all():
        raise ValueError(f"a covariate is not finite in row {is_finite.argmin()}.")
    if not state:
        state.update(_learn(x, options))
    if state["period"] is None:
        x = x.clip(state["lower"], state["upper"])
    columns = _functions(x, state) @ state["projection"]
    if by is not None:
        columns *= 1 if state.get("per_unit") else (by - state["by_center"])[:, None]
    else:
        columns -= _unpenalised(x, state) @ state["trend"]
    line = {LINE: x[:, 0]} if state["has_line"] else {}
    return line | {str(index + 1): column for index, column in enumerate(columns.T)}


def _learn(x: np.ndarray, options: dict[str, Any]) -> dict[str, Any]:
    by = options.get("by")
    is_spline = x.shape[1] == 1 and by is None
    if "period" in options and not is_spline:
        raise ValueError("period is for a smooth of one covariate, without by.")
    if "scale" in options and x.shape[1] == 1:
        raise ValueError("scale is for a smooth of several covariates.")
    if (np.ptp(x if by is None else np.c_[x, by], axis=0) == 0).any():
        raise ValueError("a covariate is constant. Leave it out.")
    size = check_count(
        "k", options.get("k", SPLINE_SIZE if x.shape[1] == 1 else KERNEL_SIZE), minimum=DEGREE + 1
    )
    if size > MOST_SIZE:
        raise ValueError(f"its k is {size:,}, and the limit is {MOST_SIZE:,}.")
    period = check_positive("period", options["period"]) if "period" in options else None
    state = {
        "lower": x.min(axis=0),
        "upper": x.max(axis=0),
        "size": size,
        "period": period,
        "has_line": is_spline and period is None,
    }
    if is_spline:
        root = _spline_root(size, period is not None)
    else:
        state |= _place_centres(x, size, check_flag("scale", options.get("scale", True)))
        root = _inverse_root(_matern(state["centres"], state))
    functions = _functions(x, state) @ root
    before = np.mean(np.sum(functions**2, axis=1))
    if by is not None:
        state["by_center"] = float(by.mean())
        functions *= (by - by.mean())[:, None]
    else:
        trend = np.linalg.lstsq(_unpenalised(x, state), functions)[0]
        functions -= _unpenalised(x, state) @ trend
    variances, vectors = np.linalg.eigh(functions.T @ functions / len(x))
    if by is None and variances.sum() < LEAST_SHARE * before:
        raise ValueError("its covariate has too few distinct values for a curve. Write it without s().")
    rotation = vectors[:, variances > LEAST_SHARE * variances.sum()][:, ::-1] / np.sqrt(variances.sum())
    # An eigenvector's sign is arbitrary, so fix it.
    rotation *= np.sign(np.cos(np.arange(len(root)) ** 2) @ root @ rotation)
    return state | {"projection": root @ rotation} | ({} if by is not None else {"trend": trend @ rotation})  # pyright: ignore[reportPossiblyUnboundVariable]


def _unpenalised(x: np.ndarray, state: dict[str, Any]) -> np.ndarray:
    """What the numbered columns are orthogonal to: a constant, and any line."""
    share = (x - state["lower"]) / (state["upper"] - state["lower"])
    return np.c_[np.ones(len(x)), share[:, : int(state["has_line"])]]


def _functions(x: np.ndarray, state: dict[str, Any]) -> np.ndarray:
    """The B-splines, or the correlations with the kernel's centres."""
    from scipy.interpolate import BSpline

    if "centres" in state:
        return _matern((x - state["lower"]) / state["units"], state)
    size = state["size"]
    period = state["period"]
    n_intervals = size - DEGREE if period is None else size
    share = _unpenalised(x, state)[:, 1] if period is None else x[:, 0] % period / period
    knots = np.arange(-DEGREE, n_intervals + DEGREE + 1.0)
    splines = BSpline(knots, np.eye(size)[np.arange(n_intervals + DEGREE) % size], DEGREE)
    return splines(share * n_intervals)


def _spline_root(size: int, is_cyclic: bool) -> np.ndarray:
    """Coefficients of B-splines whose second differences are standard normal (Eilers and Marx 1996)."""
    identity = np.eye(size)
    differences = np.diff(np.r_[identity, identity[:2]] if is_cyclic else identity, 2, axis=0)
    return _inverse_root(differences.T @ differences)


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """R such that RR' is the pseudo-inverse."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])


def _place_centres(x: np.ndarray, size: int, is_scaled: bool) -> dict[str, Any]:
    from scipy.cluster.vq import vq
    from scipy.spatial.distance import pdist

    units = x.std(axis=0) if is_scaled else np.full(x.shape[1], x.std(axis=0).max())
    points = np.unique((x - x.min(axis=0)) / units, axis=0)
    centres = spread_out(points, min(size, len(points)))[0]
    for _ in range(ROUNDS):
        owner = vq(points, centres, check_finite=False)[0]
        counts = np.bincount(owner, minlength=len(centres))[:, None]
        sums = np.stack([np.bincount(owner, axis, len(centres)) for axis in points.T], axis=1)
        centres = np.where(counts > 0, sums / np.maximum(counts, 1), centres)
    return {"units": units, "centres": centres, "range": float(np.median(pdist(centres)))}


def _matern(points: np.ndarray, state: dict[str, Any]) -> np.ndarray:
    """The Matérn correlation of smoothness 3/2 with each centre."""
    from scipy.spatial.distance import cdist

    scaled = 3**0.5 * cdist(points, state["centres"]) / state["range"]
    return (1 + scaled) * np.exp(-scaled)
