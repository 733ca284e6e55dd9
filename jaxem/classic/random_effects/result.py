"""A fitted random-effects model, and its bootstrap."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxem.base.types import TableLike
from jaxem.classic.common.inputs import match_optional
from jaxem.classic.common.result import LikelihoodFit, estimates_table
from jaxem.frontend import results
from jaxem.frontend.aligning import check_rows, match_columns
from jaxem.frontend.labels import find_labels
from jaxem.frontend.tables import as_labels


@results.record("random_effects.Fit")
class Fit(LikelihoodFit):
    """A random-effects model, by maximum likelihood. It also has `loglik`, `df`, `aic` and `bic`.

    Attributes:
        sigma2_u: The variance of the effects.
        sigma2_e: The variance of the noise.
        effects: The posterior mean of each effect.
        effects_sd: Its posterior standard deviation, with the parameters taken as known.
        intercept: 0 if none was fitted.
        coef: The fixed effect of each covariate.
        has_intercept: Whether an intercept was fitted.
        groups: The group of each effect, or None if W was a matrix.
        effect_names: The columns' names if W was a data frame, or None.
        feature_names: The covariates' names, or None.
    """

    _shown = ("sigma2_u", "sigma2_e", "loglik")
    sigma2_u: float
    sigma2_e: float
    effects: np.ndarray
    effects_sd: np.ndarray
    intercept: float
    coef: np.ndarray
    has_intercept: bool
    groups: np.ndarray | None
    effect_names: tuple[str, ...] | None
    feature_names: tuple[str, ...] | None

    def predict(self, W: TableLike, *, covariates: TableLike | None = None) -> np.ndarray:
        """The expected response of new rows. A group that the fit has not seen has the effect 0."""
        if self.groups is None:
            random = match_columns(W, "W", self.effect_names, len(self.effects)).values @ self.effects
        else:
            codes, groups = as_labels(W, "W")
            found = find_labels(groups, self.groups, "W")
            random = np.where(found < 0, 0, self.effects[found])[codes]
        if (table := match_optional(covariates, "covariates", self.feature_names, self.coef)) is None:
            return self.intercept + random
        check_rows(W=W if isinstance(W, pd.Series | pd.DataFrame) else random, covariates=table)
        return self.intercept + table.values @ self.coef + random

    def table(self) -> pd.DataFrame:
        """One row for each variance and fixed effect."""
        names = self.feature_names or [f"coef {j}" for j in range(len(self.coef))]
        scalars = estimates_table(sigma2_u=self.sigma2_u, sigma2_e=self.sigma2_e, intercept=self.intercept)
        slopes = pd.DataFrame({"parameter": pd.Series(names, dtype=str), "estimate": self.coef})
        return pd.concat([scalars if self.has_intercept else scalars.head(2), slopes], ignore_index=True)

    def effects_table(self) -> pd.DataFrame:
        """One row for each random effect, with its `mean` and `sd`."""
        names = self.effect_names or range(len(self.effects)) if self.groups is None else self.groups
        return pd.DataFrame({"effect": names, "mean": self.effects, "sd": self.effects_sd})


@results.record("random_effects.Bootstrap")
class Bootstrap(results.Bootstrap):
    """Replicates of `sigma2_u`, `sigma2_e`, `intercept` and `coef`."""

    sigma2_u: np.ndarray
    sigma2_e: np.ndarray
    intercept: np.ndarray
    coef: np.ndarray
    feature_names: tuple[str, ...] | None

    def _labels(self, field: str) -> Sequence[Sequence[Any] | None]:
        return (self.feature_names,)
