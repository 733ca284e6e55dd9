"""How many people a block of z-scores stands for, when its correlations are a reference panel's.

A panel of m people adds noise of variance about h / m to the marginal correlations of a block that explains the
share h, beside the sample's own 1 / n. So the block is fitted as if from n / (1 + n h / m) people.
"""

import math
from typing import TypeVar

import numpy as np
from jaxtyping import Array

A = TypeVar("A", Array, np.ndarray)
# h begins as the block's largest squared correlation, and is taken again from this many fits before the last.
REVISIONS = 2
# A revision that moves no block's n by this share is not worth another fit.
SAME_N = 0.01
# No panel counts for fewer people than a t statistic needs.
FEWEST_PEOPLE = 3
# A panel's eigenvalues are off by about √(variants in the block / people), and move this many times that towards 1.
# With a quarter of it, panels of 150 people still gave false backgrounds.
SHRINKAGE = 0.2
MOST_SHRINKAGE = 0.5


def marginal_correlations(z: A, n: A) -> A:
    """Each variant's correlation with the response, from its t statistic."""
    xp = z.__array_namespace__()
    return z / xp.hypot(z, xp.sqrt(n - 2))


def effective_people(n: A, shares: A, panel_size: float | Array) -> A:
    xp = shares.__array_namespace__()
    return xp.maximum(n / (1 + n * shares / panel_size), xp.minimum(n, FEWEST_PEOPLE))


def has_moved(people: A, revised: A) -> A:
    """Whether another fit is due. Blocks are along the last axis."""
    xp = people.__array_namespace__()
    return xp.any(abs(revised / people - 1) > SAME_N, axis=-1)


def to_everyone(people: A, n: A, dof: A, sigma2: A | float | None) -> A:
    """What an ELBO gains from the baseline of all n people in place of that of the `people` that it was fitted to.

    The baseline is the log-likelihood of no effects. Left as it is, it would favour whichever fit chose fewer people.
    With a σ² that is held, and y in units of σ, the ELBO has none so far.
    """
    if sigma2 is None:
        return -(n - people) * (math.log(2 * math.pi) + 1) / 2
    return -((dof + n - people) * math.log(2 * math.pi) + (n - 1) / sigma2) / 2


def toward_identity(eigenvalues: A, panel_size: float | Array) -> A:
    """Those of a panel's R for a fit with a background, moved towards 1 by about the panel's error.

    A small eigenvalue of a panel is mostly error. The study's correlations along it would pass for a background, and
    once that absorbs the other directions, nothing would bound the remaining effects.
    """
    xp = eigenvalues.__array_namespace__()
    share = xp.minimum(SHRINKAGE * (len(eigenvalues) / panel_size) ** 0.5, MOST_SHRINKAGE)
    return (1 - share) * eigenvalues + share
