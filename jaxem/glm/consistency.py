"""A check that the methods of a user's family all describe one distribution.

A fit needs only the density. Predictions, residuals, scores and simulations use the other methods and their defaults,
so a mistake there would go unseen. Each is compared with `cdf`, on a fine grid of responses.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxem.em.runtime.compiling import compiled
from jaxem.errors import DataWarning, warn
from jaxem.glm.family import Family

# The linear predictors and dispersions at which to compare. A mistake can vanish at one of them, but hardly at both.
POINTS = ((1.1, 0.5), (-0.4, -0.3))
TRIALS = 9.0
# The grid's steps are about 1% of the response, and it misses less than `TAIL` of the probability.
STEPS_A_DECADE = 200
TAIL = 1e-6
MOST_DECADES = 6
# Two methods disagree if they differ by more than this share, which is twice the grid's own error.
TOLERANCE = 0.02
# So many right draws stray further than `DRAWS_TOLERANCE` from their distribution function less than once in 1e12.
N_DRAWS = 4096
DRAWS_TOLERANCE = 0.06
# Just below a whole number, to find any probability that lies exactly on it.
HAIR = 1e-9


class _Distribution(NamedTuple):
    """A family at one linear predictor and dispersion."""

    family: Family
    eta: float
    dispersion: float

    def arguments(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """`eta`, `dispersion` and `trials`, for `count` sites of one species."""
        dispersion = np.full((self.family.n_dispersion, 1, 1), self.dispersion)
        trials = np.full((count, 1), TRIALS) if self.family.has_trials else None
        return np.full((count, 1), self.eta), dispersion, trials

    def at(self, method: Callable[..., np.ndarray], y: np.ndarray) -> np.ndarray:
        return np.asarray(method(y[:, None], *self.arguments(len(y))), np.float64).ravel()

    def run(self, name: str, *arguments: Any) -> np.ndarray:
        """The values of a method that is written in JAX."""
        return np.ravel(compiled(getattr(type(self.family), name))(self.family, *arguments))

    def grid(self, decades: int) -> np.ndarray:
        """The allowed responses of a grid up to ±10^decades, which is finest next to 0 and 1."""
        sizes = np.logspace(-MOST_DECADES, decades, (MOST_DECADES + decades) * STEPS_A_DECADE + 1)
        whole = np.round(sizes)
        y = np.unique(np.r_[-sizes, -whole, sizes, whole, whole - HAIR, 1 - sizes[sizes < 0.5]])
        return y[np.ravel(self.family.allows(y[:, None], self.arguments(len(y))[2]))]


def warn_of_inconsistency(family: Family) -> None:
    """Warn once of each method that disagrees with `cdf`.

    A method that is not written, or that raises an error, is not checked: it fails aloud if it is ever needed.
    """
    findings: dict[str, str] = {}
    for point in POINTS:
        with np.errstate(all="ignore"), contextlib.suppress(Exception):
            findings = _compare(_Distribution(family, *point)) | findings
    for finding in findings.values():
        warn(f"Family {family.name!r} disagrees with itself: {finding}", DataWarning)


def _compare(distribution: _Distribution) -> dict[str, str]:
    """What is wrong, by the method at fault."""
    for decades in range(1, MOST_DECADES + 1):
        y = distribution.grid(decades)
        cdf = distribution.at(distribution.family.cdf, y)
        if len(y) and cdf[-1] > 1 - TAIL and (y[0] >= 0 or cdf[0] < TAIL):
            break
    else:
        return {}  # tails so long that no grid holds the mean, or responses that no grid would guess

    findings = {}
    for check in (_check_expected, _check_below, _check_density, _check_sample):
        with contextlib.suppress(Exception):
            if finding := check(distribution, y, cdf):
                findings[check.__name__] = f"at eta = {distribution.eta}, {finding}"
    return findings


def _check_expected(distribution: _Distribution, y: np.ndarray, cdf: np.ndarray) -> str | None:
    # The probability of each step lies between its two ends, which bounds the mean.
    mass = np.diff(cdf, prepend=0)
    is_next_count = (y == np.round(y)) & (np.diff(y, prepend=y[0]) == 1)
    least = mass @ np.where(is_next_count, y, np.r_[y[0], y[:-1]])
    most = mass @ y
    eta, dispersion, trials = distribution.arguments(1)
    claimed = float(np.ravel(distribution.family.expected(eta, dispersion))[0]) * (
        1 if trials is None else TRIALS
    )
    slack = TOLERANCE * (mass @ np.abs(y))
    if claimed < least - slack or claimed > most + slack:
        return (
            f"the mean of its `cdf` is {(least + most) / 2:.3g}, but its predictions would be {claimed:.3g}. Write "
            "`expected(self, eta, dispersion)`, the mean response; by default that is the inverse link."
        )
    return None


def _check_below(distribution: _Distribution, y: np.ndarray, cdf: np.ndarray) -> str | None:
    is_whole = y == np.round(y)
    before = np.r_[0, cdf[:-1]][is_whole]
    if (np.abs(distribution.at(distribution.family.below, y[is_whole]) - before) > TOLERANCE).any():
        return (
            "its `cdf` does not jump where `below` says, so residuals would be wrong. Set `discrete = True` for "
            "whole numbers, with a `cdf` of 0 at -1. For other jumps, as at 0, write `below`, which is P(Y < y)."
        )
    return None


def _check_density(distribution: _Distribution, y: np.ndarray, cdf: np.ndarray) -> str | None:
    """At the median, where the density is a jump of `cdf` or its slope."""
    median = int(np.argmax(cdf >= 0.5))
    point = y[median]
    implied = cdf[median] - (cdf[median - 1] if median else 0)
    is_jump = point == np.round(point) and implied > TAIL
    if not is_jump:
        if implied > TOLERANCE or point == np.round(point):
            return None  # too narrow a peak for the grid
        implied /= point - y[median - 1]
        point = (point + y[median - 1]) / 2
    log_density = distribution.run("log_density", np.full((1, 1), point), *distribution.arguments(1))
    claimed = float(np.exp(log_density[0]))
    if abs(claimed - implied) > TOLERANCE * implied:
        return (
            f"its `cdf` implies a density of {implied:.3g} at y = {point:.3g}, but `kernel` plus `normaliser` give "
            f"{claimed:.3g}. They must add up to the whole log density, or likelihoods and scores will be wrong."
        )
    return None


def _check_sample(distribution: _Distribution, y: np.ndarray, cdf: np.ndarray) -> str | None:
    eta, dispersion, trials = distribution.arguments(N_DRAWS)
    cells = eta[:, 0], np.repeat(dispersion[:, 0], N_DRAWS, axis=1), None if trials is None else trials[:, 0]
    key = jax.random.key(0, impl="threefry2x32")
    draws = np.sort(distribution.run("sample", key, *cells))
    if np.abs(np.searchsorted(draws, y, side="right") / N_DRAWS - cdf).max() > DRAWS_TOLERANCE:
        return "the draws of `sample` do not follow its `cdf`, so simulations and the full bootstrap would be wrong."
    return None
