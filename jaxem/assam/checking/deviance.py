"""The share of each species' deviance that predictions explain.

The deviance is twice the log density lost beside a perfect prediction of every site. The null deviance is that of
the best single intercept for the scored sites, with their offset. All three densities have the fit's dispersion.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxem.assam.checking.distribution import BLOCK, in_blocks
from jaxem.glm import Family, newton
from jaxem.glm.blocks import Blocks
from jaxem.glm.expansion import Expansion
from jaxem.glm.special import Either, Trials

# The Newton decrement at which the null intercept is found; the null deviance is then as close.
TOLERANCE = 1e-7
# The most Newton steps to a cell's best linear predictor. In most families the link of the response is that already.
PEAK_STEPS = 20


@np.errstate(all="ignore")
def deviance_explained(
    family: Family,
    Y: np.ndarray,
    log_density: np.ndarray,
    weights: np.ndarray,
    dispersion: Either,
    *sites: Any,
) -> np.ndarray:
    """1 − deviance / null deviance, (J,); NaN for a species whose scored responses are all the same.

    Args:
        family: The response distribution.
        Y: The responses, (n, J), NaN where a species was not surveyed.
        log_density: Their log predictive densities.
        weights: The sites' frequencies.
        dispersion: The fit's, broadcasting to (q, n, J).
        *sites: The offset and the trials, each None, (n, 1) or (n, J).
    """
    offset, trials = (np.broadcast_to(1.0 if a is None else a, Y.shape) for a in sites)
    counted = ~np.isnan(Y) * weights[:, None] * (trials > 0)
    share = np.where(counted > 0, Y / trials, np.nan)
    varies = np.fmax.reduce(share, axis=0) > np.fmin.reduce(share, axis=0)
    y = np.where(counted > 0, Y, family.placeholder)
    blocks = Blocks(_expand, family, BLOCK)
    dispersion = np.broadcast_to(dispersion, (len(dispersion), *Y.shape))

    def expand(eta: np.ndarray, species: Either) -> np.ndarray:
        center = eta if family.link == "identity" else 0
        given = trials[:, species] if family.has_trials else None
        cells = eta - center, dispersion[:, :, species], given, y[:, species] - center
        return np.moveaxis(in_blocks(lambda *c: blocks(*c[:3], family.inside(c[3])), *cells), -1, 0)

    def total(values: np.ndarray, species: Either = slice(None)) -> np.ndarray:
        return np.where(counted[:, species] > 0, counted[:, species] * values, 0).sum(axis=-2)

    # A response at an end of the range, such as a count of 0, can be given a probability of 1.
    best = np.asarray(family.predictor(y / trials))
    at_end = ~np.isfinite(best)
    best = np.nan_to_num(best, posinf=0, neginf=0)
    perfect = np.zeros(Y.shape)
    for _ in range(0 if at_end.all() else PEAK_STEPS):
        value, score, curvature = expand(best, slice(None))
        perfect = np.where(at_end, 0, value)
        step = np.where(at_end | (curvature <= 0), 0, score / curvature)
        if not (step * score > TOLERANCE).any():
            break
        best += step.clip(-1, 1)

    def evaluate(intercept: Either, _: None, species: Either) -> tuple[Expansion, None]:
        value, score, curvature = total(expand(offset[:, species] + intercept.T, species), species)
        return Expansion(value, score[:, None], curvature[:, None, None]), None

    start = family.predictor(total(y) / total(trials)) - total(offset) / counted.sum(axis=0)
    null = newton.maximise(evaluate, np.asarray(start)[:, None], running=varies, tolerance=TOLERANCE).at.value
    return np.where(varies, 1 - total(perfect - log_density) / (total(perfect) - null), np.nan)


def _expand(family: Family, eta: Array, dispersion: Array, trials: Trials, y: Array) -> Array:
    cells = y, eta, dispersion.T, trials
    return jnp.stack([family.log_density(*cells), *family.derivatives(*cells)], axis=1)
