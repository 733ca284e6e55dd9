"""Matching the archetypes of one fit to those of another, on the host."""

import numpy as np
from jaxtyping import Float, Int


def match(slopes: Float[np.ndarray, "K d"], reference: Float[np.ndarray, "K d"]) -> Int[np.ndarray, " K"]:
    """The order of `slopes` with the least squared distance to `reference`."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and most fits never need it

    cost = np.sum((reference[:, None].astype(np.float64) - slopes[None]) ** 2, axis=2)
    return linear_sum_assignment(cost)[1]
