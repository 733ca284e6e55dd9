"""From predictors to probabilities, on the host."""

import numpy as np

from jaxem.base.numerics import normal_nodes

NODES = 32


def probabilities(link: str, predictors: np.ndarray, variances: np.ndarray | float = 0.0) -> np.ndarray:
    """That of a case, averaged over normal predictors with these means and variances."""
    from scipy.special import expit, ndtr

    if link == "probit":
        return ndtr(predictors / np.sqrt(1 + variances))
    total = np.zeros_like(predictors)
    for node, weight in zip(*normal_nodes(NODES), strict=True):
        total += weight * expit(predictors + node * np.sqrt(variances))
    return np.minimum(total, 1)
