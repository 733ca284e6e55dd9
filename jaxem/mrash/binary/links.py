"""From predictors to probabilities, in NumPy or under `jit`."""

from typing import Any, TypeVar

import jax.scipy.special
import numpy as np
from jaxtyping import Array

from jaxem.base.numerics import normal_nodes

A = TypeVar("A", Array, np.ndarray)
NODES = 32


def probabilities(link: str, predictors: A, variances: Any) -> A:
    """That of a case, averaged over normal predictors with these means and variances."""
    import scipy.special

    special: Any = scipy.special if isinstance(predictors, np.ndarray) else jax.scipy.special
    if link == "probit":
        return special.ndtr(predictors / (1 + variances) ** 0.5)
    nodes = zip(*(part.tolist() for part in normal_nodes(NODES)), strict=True)
    total: Any = sum(weight * special.expit(predictors + node * variances**0.5) for node, weight in nodes)
    return total.clip(max=1)
