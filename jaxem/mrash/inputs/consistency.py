"""Whether z-scores and their correlations can have come from one sample."""

import numpy as np

from jaxem.base.numerics import MEDIAN_SQUARE
from jaxem.mrash.designs.gram import Factor
from jaxem.mrash.inputs.matrices import DISAGREEMENT, EXCESS
from jaxem.mrash.inputs.statistics import Block

PANEL_ADVICE = (
    "If R is from a reference panel, pass its number of people as panel_size. Otherwise check n, the order and "
    "the alleles; mrash.check_z_scores lists the variants that disagree."
)
# Noise counts as excessive from this variance, where the sample's own is at most 1, and with this many nats of
# evidence beyond the log of the number of blocks and responses tried.
EXCESSIVE = 1.5
EVIDENCE = 8.0
# That test first takes out the effects whose squared z stands this far above the noise, up to one for each
# `DIRECTIONS_PER_EFFECT` directions, and then counts the rest as Student's t with `TAILS` degrees of freedom.
STRONG = 15.0
DIRECTIONS_PER_EFFECT = 10
TAILS = 8
# How far rounding may have moved a variance of R.
LEAST_RIDGE = 1e-3


def _without_strong_effects(u: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The residual of a forward selection, in the rows of R's factor."""
    basis = np.zeros((0, len(u)))
    left = np.sum(columns**2, axis=0)
    for _ in range(1 + len(u) // DIRECTIONS_PER_EFFECT):
        gains = (u @ columns) ** 2 / np.maximum(left, LEAST_RIDGE)
        if gains.max() < STRONG * max(1, np.median(u**2) / MEDIAN_SQUARE):
            break
        column = columns[:, gains.argmax()]
        column = column - (basis @ column) @ basis
        basis = np.vstack([basis, column / np.linalg.norm(column)])
        u = u - (u @ basis[-1]) * basis[-1]
        left = left - (basis[-1] @ columns) ** 2
    return u


def _noise(u: np.ndarray, factor: Factor) -> tuple[float, float]:
    """The noise variance of whitened statistics, and the evidence in nats that it is above 1.

    Along an eigenvector, effects add variance in proportion to the eigenvalue. A panel's error adds it to all.
    """
    values = factor.values[: factor.rank]
    squares = _without_strong_effects(u, np.sqrt(values)[:, None] * factor.vectors[: factor.rank]) ** 2
    if squares.mean() < EXCESSIVE:
        return 1.0, 0.0
    levels = np.geomspace(1, 2 * squares.mean(), 12)
    slopes = np.r_[0, np.geomspace(1e-3, 10, 25) * squares.mean()]
    variances = levels[:, None, None] + slopes[:, None] * values
    logliks = -np.sum(np.log(variances) + (TAILS + 1) * np.log1p(squares / (TAILS * variances)), axis=2) / 2
    profile = logliks.max(axis=1)
    return float(levels[profile.argmax()]), float(profile.max() - profile[0])


def impossible_length(rotated: np.ndarray, factor: Factor) -> float:
    """The longest part of any response's rotated statistics in directions where the correlations have no variance."""
    return np.linalg.norm(rotated[:, factor.rank :], axis=1).max()


def find_mismatch(block: Block, factor: Factor, n_blocks: int) -> str | None:
    """A warning, if the block's statistics cannot have come from the sample that gave its correlations."""
    rotated = factor.rotate(block.scores)
    whitened = rotated[:, : factor.rank] / np.sqrt(factor.values[: factor.rank])
    explained = np.sum(whitened**2, axis=1).max() / (block.size - 1)
    too_much = f"together they explain {explained:.3g} times the variance of y"
    if n_blocks == 1 and explained > 1 + EXCESS:  # which leaves σ² nothing to be estimated from
        raise ValueError(f"z does not fit {block.name}: {too_much}. {PANEL_ADVICE}")
    cause = None
    if (impossible := impossible_length(rotated, factor)) > DISAGREEMENT:
        cause = (
            f"a part of it, {impossible:.3g} standard errors long, is impossible under these correlations and "
            "was left out"
        )
    elif explained > 1 + EXCESS:
        cause = too_much
    else:
        needed = EVIDENCE + np.log(n_blocks * len(whitened))
        found = (_noise(u, factor) for u in whitened)
        if level := next((level for level, nats in found if level > EXCESSIVE and nats > needed), None):
            cause = (
                f"it has about {level:.2g} times the noise variance that the sample's own correlations allow, "
                "which will pass for effects"
            )
    return cause and f"z does not fit {block.name}: {cause}. {PANEL_ADVICE}"
