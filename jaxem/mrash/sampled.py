"""What a fit by the sampler says from its draws."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxem.base.numerics import host_generator
from jaxem.base.options import check_level
from jaxem.base.types import KeyLike
from jaxem.em import chains
from jaxem.mrash.draws import Draws
from jaxem.mrash.estimates import Estimates
from jaxem.mrash.signals import LOWEST_LEVEL

if TYPE_CHECKING:
    import pandas as pd


def require_draws(fit: Estimates, purpose: str) -> Draws:
    if fit.draws is None:
        raise ValueError(f'{purpose} needs the exact posterior. Fit with method="gibbs".')
    return fit.draws


def standing_out(fit: Estimates) -> np.ndarray:
    """The kept draws without any background, (draws, R, p)."""
    assert fit.draws is not None
    count, p = np.atleast_2d(fit.coef).shape
    return fit.draws.coef.reshape(count, -1, p).swapaxes(0, 1)


def resample(fit: Estimates, n_draws: int | None, key: KeyLike) -> np.ndarray:
    """The kept draws, or so many picked from them, each with an independent draw of any background."""
    generator = host_generator(key)
    draws = standing_out(fit)
    if n_draws is not None:
        draws = draws[np.resize(generator.permutation(len(draws)), n_draws)]
    draws = draws.reshape(len(draws), *fit.coef.shape)
    if fit.background_coef is None:
        return draws
    spread = np.asarray(fit.background_variance)[..., None] * fit.prior_scale**2 * (fit.column_norms > 0)
    kept = np.clip(1 - spread * fit.column_norms**2 / np.asarray(fit.sigma2)[..., None], 0, 1)
    variances = spread * kept
    if fit.settings._is_binary:  # the background varies with the liabilities too
        variances = np.maximum(variances, fit.posterior_sd**2 - kept**2 * draws.var(axis=0))
    noise = np.sqrt(variances) * generator.standard_normal(draws.shape)
    return (fit.coef + kept * (draws - fit._standing_out) + noise).astype(fit.coef.dtype)


def credible_sets(fit: Estimates, level: float) -> pd.DataFrame:
    import pandas as pd

    draws = require_draws(fit, "credible_sets")
    if (level := check_level("level", level)) < LOWEST_LEVEL:
        raise ValueError(f"level must be at least {LOWEST_LEVEL:g} for a credible set; got {level:g}.")
    coef, pip = np.atleast_2d(fit.coef, fit.pip)
    rows = []
    for r, signals in enumerate(draws._signals):
        response = r if fit.response_names is None else fit.response_names[r]
        sets = [(signal, size) for signal in signals if (size := signal.size(level))]
        for number, (signal, size) in enumerate(sets):
            facts = size, signal.coverage[size - 1], signal.purity[size - 1]
            for j in signal.variants[:size].tolist():
                feature = j if fit.feature_names is None else fit.feature_names[j]
                rows.append((response, number, feature, coef[r, j], pip[r, j], *facts))
    names = ["response", "set", "feature", "coef", "pip", "size", "coverage", "purity"]
    return pd.DataFrame(rows, columns=names).iloc[:, 0 if fit.is_batch else 1 :]


def to_arviz(fit: Estimates) -> Any:
    draws = require_draws(fit, "to_arviz")
    posterior = {"sigma2": draws.sigma2, "n_effects": draws.n_effects}
    if fit.settings.keep_draws:
        posterior["coef"] = draws.coef
    dims = {name: ["response"] * fit.is_batch + ["feature"] * (name == "coef") for name in posterior}
    if fit.is_batch:
        posterior = {name: np.moveaxis(values, 0, 2) for name, values in posterior.items()}
    names = {"response": fit.response_names, "feature": fit.feature_names}
    used = {axis for axes in dims.values() for axis in axes}
    coords = {axis: list(labels) for axis, labels in names.items() if labels and axis in used}
    return chains.to_arviz({"posterior": posterior}, dims=dims, coords=coords)
