"""The checks that a survey's sites can tell its covariates' slopes apart."""

import numpy as np

from jaxem.base.messages import listed
from jaxem.base.scaling import standardise
from jaxem.frontend.columns import collinear
from jaxem.frontend.tables import Table

# A column is collinear if the others leave less than this many roundings of its variance unexplained.
COLLINEAR_ROUNDINGS = 500
# A column is constant if its spread is within this many roundings of its size.
CONSTANT_ROUNDINGS = 4
_UNSEEN = " A factor's level gives such columns if only sites of weight 0, such as a held-out fold, have it."


def column_labels(shared: Table, effects: Table | None) -> np.ndarray:
    """What messages call the shared covariates and then the species effects."""
    names = list(shared.columns or range(shared.values.shape[1]))
    if effects is not None:
        names += effects.columns or [f"species_effects {j}" for j in range(effects.values.shape[1])]
    return np.array(names, object)


def check_covariates(
    shared: Table,
    effects: Table | None,
    weights: np.ndarray,
    dtype: np.dtype,
    *,
    lenient: bool = False,
    n_curves: int = 0,
) -> np.ndarray:
    """Refuse constant and collinear columns or, if `lenient`, mark them among the `column_labels`.

    The last `n_curves` shared columns have a prior, so they need no check.
    """
    if n_curves:
        d = shared.shape[1] - n_curves
        lines = Table(shared.values[:, :d], shared.columns and shared.columns[:d])
        idle = check_covariates(lines, effects, weights, dtype, lenient=lenient)
        return np.r_[idle[:d], np.zeros(n_curves, bool), idle[d:]]
    tables = [shared] if effects is None else [shared, effects]
    names = column_labels(shared, effects)
    used = weights > 0
    source = "X" if effects is None else "X with species_effects"
    hint = "" if used.all() else _UNSEEN
    values = np.concatenate([table.values[used] for table in tables], axis=1, dtype=np.float64)
    if len(values) <= len(names):
        raise ValueError(
            f"{source} has {len(values)} sites to fit, but each species has {len(names) + 1} coefficients, "
            "intercept included. Use fewer covariates."
        )
    size = np.abs(values).max(axis=0)
    given = np.concatenate([np.full(t.values.shape[1], np.finfo(t.values.dtype).eps) for t in tables])
    idle = np.ptp(values, axis=0) <= CONSTANT_ROUNDINGS * given * size
    if idle.any() and not lenient:
        raise ValueError(
            f"{source} has constant columns over the sites that are fitted: {listed(names[idle])}. "
            f"Each species has its own intercept already, so leave them out.{hint}"
        )
    if (extreme := ~idle & ((size > 1e150) | (size < 1e-150))).any():
        raise ValueError(
            f"{source} has columns too far from 1 to square: {listed(names[extreme])}. Rescale them."
        )

    if not (kept := np.flatnonzero(~idle)).size:
        return idle
    scaled, _, spread = standardise(values[:, kept], weights[used])
    # A column derived from others differs from them by the rounding of the values as they were given.
    least = COLLINEAR_ROUNDINGS * np.finfo(dtype).eps + ((given * size)[kept] / spread).max() ** 2
    for j, others in collinear(scaled, weights[used], least**0.5):
        if not lenient:
            raise ValueError(
                f"{source} has columns that are collinear, to the precision of {dtype.name}: "
                f"{listed(names[[*others, j]])}. Leave one out, or centre a covariate before taking its powers.{hint}"
            )
        idle[kept[j]] = True
    return idle
