"""The bias that replicates reveal."""

import numpy as np

from jaxem.assam.result import Fit, is_empty

TRIMMED = 0.1  # of the replicates at each end; the mean of normal ones loses only 6% of its efficiency
FEWEST_FOR_BIAS = 20  # with fewer replicates the correction would be noisier than half a standard error


def estimate_bias(errors: np.ndarray) -> np.ndarray | float:
    """The trimmed mean over the replicates, since one in which archetypes traded species can lie far out."""
    if len(errors) < FEWEST_FOR_BIAS:
        return 0.0
    cut = int(TRIMMED * len(errors))
    return np.sort(errors, axis=0)[cut : len(errors) - cut].mean(axis=0)


def times_biased(fit: Fit) -> int:
    """How many times percentiles carry the bias.

    The approximation and the penalty shrink the fit, unless it is exact, and shrink its replicates once more.
    """
    return 1 if fit.exact else 2


def remove_bias(
    fit: Fit, slopes: np.ndarray, mixing: np.ndarray, sound: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The replicates' slopes shifted so that their percentiles cover, and the bias, on the working scale."""
    truth = fit._archetypes()[0]
    bias = np.zeros_like(truth)
    for k, usable in enumerate((sound[:, None] & ~is_empty(mixing, fit.n_obs)).T):
        bias[k] = estimate_bias(slopes[usable, k] - truth[k])
    bias[truth == 0] = 0
    return np.where(slopes == 0, 0, slopes - times_biased(fit) * bias), bias
