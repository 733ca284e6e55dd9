"""A basis for an autoregression over a survey's times, and for a spatial field that changes through them.

Values a gap h apart have the correlation exp(−h / range), which for whole years is an AR(1). As in `basis.py`, the
coefficients are taken as independent. The changing field's columns are products of the two bases.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxem.assam.survey.basis import Basis, between, independent_columns
from jaxem.frontend.results import Record, record

# With fewer times, a correlation cannot be told from a variance. More than the most are dates, and want rounding.
FEWEST_TIMES = 3
MOST_TIMES = 1000
# The most functions of time, which leaves out the quickest changes among many times.
MOST_FUNCTIONS = 64
# The most products with the spatial basis. Those of greatest prior variance are kept.
MOST_PRODUCTS = 96
# The shortest range, in typical gaps, gives neighbours a correlation of 0.05. The longest is in spans of the survey.
SHORTEST_RANGE = 1 / 3
LONGEST_RANGE = 3.0


class Bridge(NamedTuple):
    """How the values at n times follow from those at the fitted times on either side, for each of S ranges."""

    neighbours: np.ndarray  # (2, n)
    weights: np.ndarray  # (2, n, S)
    unexplained: np.ndarray  # the share of the variance that they leave, (n, S)


@record("assam.Timeline")
class Timeline(Record):
    """Functions of time, and the variances that an autoregression gives their coefficients.

    Attributes:
        times: The distinct times that were fitted, in rising order.
        functions: Their values at those times, (times, m).
        ranges: The shortest and longest range.
        spectrum: As in `Basis`.
        products: For each column of the changing field, its function of time and its spatial function, (2, columns).
    """

    times: np.ndarray
    functions: np.ndarray
    ranges: tuple[float, float]
    spectrum: np.ndarray
    products: np.ndarray

    def correlation(self, gap: np.ndarray | float, position: np.ndarray) -> np.ndarray:
        """The correlation across these gaps, with a last axis for the positions of the range."""
        return np.exp(-np.abs(gap)[..., None] / between(self.ranges, position.astype(np.float64)))

    def bridge(self, time: np.ndarray, position: np.ndarray) -> Bridge:
        """The conditional distribution at these times. Beyond the last it is the forecast."""
        before = np.searchsorted(self.times, time, side="right") - 1
        ends = np.r_[-np.inf, self.times, np.inf]
        early, late = (self.correlation(ends[before + side] - time, position) for side in (1, 2))
        total = 1 - (early * late) ** 2
        weights = np.stack([early * (1 - late**2), late * (1 - early**2)]) / total
        neighbours = np.stack([before, before + 1]).clip(0, len(self.times) - 1)
        return Bridge(neighbours, weights, (1 - early**2) * (1 - late**2) / total)

    def at_fitted(self, index: np.ndarray, spatial: np.ndarray | None) -> np.ndarray:
        """The columns at these fitted times, and at sites with this spatial basis."""
        functions = self.functions[index]
        if spatial is None:
            return functions
        return np.c_[functions, functions[:, self.products[0]] * spatial[:, self.products[1]]]

    def at(self, time: np.ndarray, spatial: np.ndarray | None, position: float) -> np.ndarray:
        """The columns at any times. Only those that were not fitted depend on the `position` of the range."""
        neighbours, weights, _ = self.bridge(time, np.array([position]))
        return weights[0] * self.at_fitted(neighbours[0], spatial) + weights[1] * self.at_fitted(
            neighbours[1], spatial
        )

    def over(self, time: np.ndarray, basis: Basis | None) -> "Timeline":
        """The same autoregression, with a basis for other times."""
        times = np.unique(time)
        return self if np.isin(times, self.times).all() else _build(times, self.ranges, basis)

    def draw_unexplained(
        self, rng: np.random.Generator, times: np.ndarray, position: float, count: int
    ) -> np.ndarray:
        """`count` paths of variance 1 at these distinct times, less what their fitted values explain."""
        every = np.union1d(times, self.times)
        steps = self.correlation(np.diff(every, prepend=-np.inf), np.array([position]))
        paths = np.sqrt(1 - steps**2) * rng.standard_normal((len(every), count))
        for index in range(1, len(every)):
            paths[index] += steps[index] * paths[index - 1]
        neighbours, weights, _ = self.bridge(times, np.array([position]))
        fitted = paths[np.searchsorted(every, self.times)]
        return paths[np.searchsorted(every, times)] - np.sum(weights * fitted[neighbours], axis=0)


def build_timeline(time: np.ndarray, basis: Basis | None) -> Timeline:
    """Choose the basis for a survey at these times."""
    times = np.unique(time)
    if len(times) < FEWEST_TIMES:
        raise ValueError(
            f"time has {len(times)} distinct values among the sites that are fitted, but an autoregression needs at "
            f"least {FEWEST_TIMES}. Leave it out, and put C(year) in the formula."
        )
    ranges = SHORTEST_RANGE * float(np.median(np.diff(times))), LONGEST_RANGE * float(np.ptp(times))
    return _build(times, ranges, basis)


def _build(times: np.ndarray, ranges: tuple[float, float], basis: Basis | None) -> Timeline:
    if len(times) > MOST_TIMES:
        raise ValueError(
            f"time has {len(times):,} distinct values, and the limit is {MOST_TIMES:,}. Round it to months or years."
        )

    def correlation(range_: float) -> np.ndarray:
        return np.exp(-np.abs(times[:, None] - times) / range_)

    vectors = np.linalg.eigh(correlation(float(between(ranges, np.zeros(())))))[1][:, ::-1][
        :, :MOST_FUNCTIONS
    ]
    columns, spectrum = independent_columns(correlation, vectors, ranges)
    found = Timeline(
        times=times,
        functions=vectors @ columns,
        ranges=ranges,
        spectrum=spectrum,
        products=np.zeros((2, 0), int),
    )
    if basis is None:
        return found
    log_variances = spectrum[-1][:, None] + basis.spectrum[-1]  # at the middle of each range
    kept = np.argsort(-log_variances, axis=None, kind="stable")[:MOST_PRODUCTS]
    return dataclasses.replace(found, products=np.stack(np.unravel_index(kept, log_variances.shape)))
