"""Trend filtering's start: a least squares spline whose knots are added, moved, merged and dropped in turn.

Neighbouring columns of the design are correlated to within 1e-10 of 1. No gradient method can carry an effect
along such a valley, so the knots must already be in place. Each decision looks only at the neighbouring
segments, which makes a pass over all knots linear in n. It runs once a series, in NumPy float64.
"""

import functools
import math

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import spsolve

from jaxem.base.numerics import MEDIAN_SQUARE
from jaxem.mrash.trend import differences

# A knot must remove this many noise variances for each unit of log n: about what it costs the ELBO.
THRESHOLD = 2.5
# A random start multiplies that by a log-normal of this sd.
THRESHOLD_JITTER = 0.3
# Each pass can halve or double the knots; those after the first ten only nudge them.
MAX_PASSES = 30
# A knot moves only to gain this many noise variances.
LEAST_MOVE = 0.25
# A column with less than this share of its squares outside the others' span is lost in rounding.
LEAST_NEW = 1e-11


def _noise_variance(y: np.ndarray, order: int) -> float:
    """From differences, which cancel the trend. Their median ignores the knots, unless ties make it 0."""
    squares = np.diff(y, order + 1) ** 2 / math.comb(2 * order + 2, order + 1)
    robust = np.median(squares) / MEDIAN_SQUARE
    return float(robust if robust > np.finfo(np.float32).eps * squares.mean() else squares.mean())


def _gains(y: np.ndarray, weights: np.ndarray, knots: np.ndarray, order: int) -> np.ndarray:
    """The fall in the residual sum of squares from adding each column to a spline with these knots."""
    chosen = (np.arange(len(y) - order - 1) == knots[:, None]).astype(float)
    root = np.sqrt(weights)
    basis = root * np.vstack([differences.polynomials(len(y), order).T, differences.integrate(chosen, order)])
    basis = np.linalg.qr(basis.T)[0].T
    residual = root * y - (basis @ (root * y)) @ basis
    products = differences.integrate_transposed(root * np.vstack([residual, basis]), order)
    squares = differences.column_squares(weights, order)
    new = squares - np.sum(products[1:] ** 2, axis=0)
    return np.divide(products[0] ** 2, new, out=np.zeros_like(new), where=new > LEAST_NEW * squares)


def find_knots(
    y: Float[np.ndarray, " n"], weights: Float[np.ndarray, " n"], order: int, rng: np.random.Generator | None
) -> np.ndarray:
    """The columns that a spline needs. A generator perturbs the search, so that restarts differ."""
    p = len(y) - order - 1
    seen = np.flatnonzero(weights)
    weights = weights / weights[seen].mean()
    noise = _noise_variance(y[seen], order)
    jitter = 1 if rng is None else math.exp(THRESHOLD_JITTER * rng.normal())
    threshold = THRESHOLD * jitter * math.log(len(seen)) * noise
    reach = order + 1

    @functools.cache
    def best_between(left: tuple[int, ...], right: tuple[int, ...], present: int) -> tuple[int, float, float]:
        """The best column between two runs of knots, its gain and that of the `present` one, which is preferred."""
        first = left[0] + 1
        rows = slice(left[0] + 1, right[-1] + order + 1)
        gains = _gains(y[rows], weights[rows], np.array(left[1:] + right[:-1], int) - first, order)
        best = left[-1] + 1 + int(gains[left[-1] + 1 - first : right[0] - first].argmax())
        if present >= 0 and gains[best - first] < gains[present - first] + LEAST_MOVE * noise:
            best = present
        return best, gains[best - first], gains[present - first] if present >= 0 else 0.0

    def revise(knots: list[int], *, adding: bool) -> list[int]:
        """One pass. Ends are marked by the columns −1 and p."""
        done = [-1]
        spared = False
        for i, knot in enumerate(knots[1:] if adding else knots[1:-1], start=1):
            left = tuple(done[-reach - 1 :])
            if adding:
                if knot - done[-1] > 1:
                    best, gain, _ = best_between(left, tuple(knots[i : i + reach + 1]), -1)
                    if gain > threshold:
                        done.append(best)
                done.append(knot)
                continue
            best, gain, _ = best_between(left, tuple(knots[i + 1 : i + reach + 2]), knot)
            # Dropping two in a row would let one segment grow over the whole pass, at quadratic cost.
            spared = gain <= threshold and not spared
            done += [] if spared else [best]
        return done if adding else [*done, p]

    def merge(knots: list[int]) -> list[int]:
        """Replace two neighbours by one knot where that loses little. Neither could be dropped alone."""
        done = [-1]
        i = 1
        while i < len(knots) - 2:
            left = tuple(done[-reach - 1 :])
            first = best_between(left, tuple(knots[i + 1 : i + reach + 2]), knots[i])[2]
            best, gain, second = best_between(left, tuple(knots[i + 2 : i + reach + 3]), knots[i + 1])
            merges = first + second - gain <= threshold
            done.append(best if merges else knots[i])
            i += 1 + merges
        return done + knots[i:]

    # Evenly spread knots reveal short features, which cancel out over a long segment.
    spacing = max(math.isqrt(len(seen)), order + 2)
    offset = spacing if rng is None else order + int(rng.integers(spacing))
    knots = [-1, *seen[offset : len(seen) - order - 1 : spacing].tolist(), p]
    for _ in range(MAX_PASSES):
        before = knots
        knots = revise(revise(knots, adding=True), adding=False)
        if knots == before and (knots := merge(knots)) == before:
            break
    return np.array(knots[1:-1], int)


def fit_spline(
    y: Float[np.ndarray, " n"], weights: Float[np.ndarray, " n"], knots: np.ndarray, order: int
) -> Float[np.ndarray, " p"]:
    """Least squares coefficients, 0 away from the knots, by way of discrete B-splines and a banded system."""
    n = len(y)
    # Rows are counted from −order. A B-spline of degree 0 marks one segment; one of the next degree is the
    # cumulative sum of the difference of two neighbours that have been scaled to sum to 1.
    edges = np.r_[np.arange(order + 1), knots + 2 * order + 1, n + order + np.arange(order + 1) + order]
    splines = [np.ones(length) for length in np.diff(edges)]
    masses = []
    for degree in range(1, order + 1):
        masses.append(np.array([spline.sum() for spline in splines]))
        steps = [np.zeros(length) for length in edges[degree + 1 :] - edges[: -degree - 1] - degree + 1]
        for i, step in enumerate(steps):
            step[: len(splines[i])] += splines[i] / masses[-1][i]
            step[-len(splines[i + 1]) :] -= splines[i + 1] / masses[-1][i + 1]
        splines = [step.cumsum()[:-1] for step in steps]
    rows = np.concatenate([start + np.arange(len(s)) for start, s in zip(edges, splines, strict=False)])
    starts = np.r_[0, np.cumsum([len(spline) for spline in splines])]
    basis = sparse.csc_array((np.concatenate(splines), rows, starts))[order : order + n]

    gram = (basis.T * weights) @ basis
    # The ridge settles a B-spline that lies wholly among rows of weight 0.
    ridge = np.finfo(float).eps * weights.max() * sparse.eye_array(len(splines))
    heights = np.array(spsolve(sparse.csc_array(gram + ridge), basis.T @ (weights * y)), ndmin=1)
    for mass in reversed(masses):
        heights = np.diff(heights, prepend=0, append=0) / mass
    coef = np.zeros(n - order - 1)
    coef[knots] = np.diff(heights)[order : order + len(knots)]
    return coef
