"""How well each species is predicted: the log score, AUC, Tjur's R² and deviance explained."""

import numpy as np
import pandas as pd

from jaxem.base.messages import listed
from jaxem.errors import DataWarning, warn

SCORES = ("log_score", "auc", "tjur_r2", "deviance_explained")


def score_species(
    Y: np.ndarray,
    log_density: np.ndarray,
    presence: np.ndarray | None,
    explained: np.ndarray,
    weights: np.ndarray,
    names: tuple[str, ...] | None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """One row a species, and which of its `SCORES` the responses define. The others are NaN.

    Args:
        Y: The responses, (n, J), NaN where a species was not surveyed.
        log_density: Their log predictive densities.
        presence: The predicted P(Y > 0), or None for a family without zeros.
        explained: Each species' deviance explained.
        weights: The sites' frequencies.
        names: The species' names.
    """
    scores = np.full((Y.shape[1], len(SCORES)), np.nan)
    defined = np.zeros((Y.shape[1], len(SCORES)), bool)
    for j in range(Y.shape[1]):
        used = ~np.isnan(Y[:, j]) & (weights > 0)
        weight = weights[used]
        present = Y[used, j] > 0
        defined[j, 0] = used.any()
        defined[j, 1:3] = presence is not None and present.any() and not present.all()
        if defined[j, 0]:
            scores[j, 0] = np.average(log_density[used, j], weights=weight)
        if presence is not None and defined[j, 1] and not np.isnan(presence[used, j]).any():
            scores[j, 1:3] = _separation(presence[used, j], present, weight)
    scores[:, 3] = explained
    defined[:, 3] = ~np.isnan(explained) | (defined[:, 0] & np.isnan(scores[:, 0]))
    table = pd.DataFrame({"species": names or range(len(scores)), **dict(zip(SCORES, scores.T, strict=True))})
    if (lost := np.flatnonzero((defined & ~np.isfinite(scores)).any(axis=1))).size:
        warn(
            f"{len(lost)} of {len(table)} species have a score that is not finite: {listed(table.species[lost])}. "
            "Their predictions overflow, or rule out a response that was seen.",
            DataWarning,
        )
    return table, defined


def _separation(probability: np.ndarray, present: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    """The AUC, with ties counting a half, and Tjur's R²."""
    levels, rank = np.unique(probability, return_inverse=True)
    hits, misses = (np.bincount(rank, weight * side) / (weight @ side) for side in (present, ~present))
    return float(hits @ (np.cumsum(misses) - misses / 2)), float((hits - misses) @ levels)
