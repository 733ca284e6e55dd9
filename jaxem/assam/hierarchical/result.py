"""A fitted hierarchical species archetype model."""

from typing import Any

import numpy as np
import pandas as pd

from jaxem.assam.checking.prediction import Mixture
from jaxem.assam.result import Fit
from jaxem.base.options import check_choice
from jaxem.base.text import Summary
from jaxem.frontend.results import record


@record("assam.HierarchicalFit")
class HierarchicalFit(Fit):
    """What `fit` and `select` return with `hierarchical=True`: a `Fit` whose species vary around their archetype.

    `intercept`, `dispersion`, `power` and `species_effects` are each species' shrunken values. `loglik` is the
    marginal log-likelihood by Laplace's method, and `df` counts only what the species share. `species` is None,
    since no species is fitted alone. With several archetypes, `starts` holds each start's approximate
    log-likelihood, before the best were finished. `field_sd`, `field_range` and `group_sd` are the same for every
    species.

    Attributes:
        spread: The sd of the species' slopes around their archetype's, in the units of `coef`, (d,).
        species_coef: Each species' own slopes: their posterior means, (J, d).
        species_coef_sd: Their posterior sd, which includes the uncertainty of the memberships and of `coef`.
    """

    species: Any = None
    spread: np.ndarray
    species_coef: np.ndarray
    species_coef_sd: np.ndarray
    _means: (
        np.ndarray
    )  # of each species' working parameters and terms' coefficients in each archetype, (J, K, p)
    _covariances: np.ndarray  # (J, K, p, p)
    _weights: np.ndarray | None  # as a stacked fit's `weights`
    _lanes: dict[str, Any]  # the scale, limits, priors and quadratics from which replicates start

    def _mixture(self) -> Mixture:
        return super()._mixture()._replace(means=self._means, covariances=self._covariances)

    def _species_slopes(self) -> np.ndarray:
        return self.species_coef * self.design.scaling.x_scale

    def table(self, by: str = "archetype") -> pd.DataFrame:
        """The estimates as a tidy data frame.

        Args:
            by: `"archetype"` and `"species"` are as for any `Fit`. `"slope"` gives a row for each species and
                covariate: `species`, `archetype`, `feature`, `coef` and `sd`. `"spread"` gives the `sd` between
                species of each `term`: of dispersions on their log or logit scale, of the intercept at the mean
                site, of species effects, of the slopes within an archetype, and of any field and random intercepts.
        """
        by = check_choice("by", by, ("archetype", "species", "slope", "spread"))
        d = self.coef.shape[1]
        if by == "slope":
            columns = {
                "species": np.repeat(self._species(), d),
                "archetype": np.repeat(self.archetype, d),
                "feature": self._covariates() * self.n_obs,
                "coef": self.species_coef.ravel(),
                "sd": self.species_coef_sd.ravel(),
            }
            return pd.DataFrame(columns)
        if by != "spread":
            return super().table(by)
        scaling = self.design.scaling
        own = [*self.design.distribution.dispersion_names, "intercept"]
        effects = [f"effect_{name}" for name in self.effect_names or range(len(scaling.effect_scale))]
        units = np.r_[np.ones(len(own)), scaling.effect_scale, scaling.x_scale]
        sd = np.sqrt(self._lanes["prior"][1]) * self._lanes["scale"] / units
        terms = [*own, *effects, *self._covariates()]
        if self.field_sd is not None:
            terms.append("field")
            sd = np.r_[sd, self.field_sd[0]]
        if self.group_sd is not None:
            terms += [f"(1 | {name})" for name in self.group_names or ()]
            sd = np.r_[sd, self.group_sd[0]]
        return pd.DataFrame({"term": terms, "sd": sd})

    def summary(self) -> str:
        """The main facts, each archetype's weight, coefficients and most certain species, and the spread."""
        spread = ", ".join(f"{name} {sd:.3g}" for name, sd in self.table("spread").to_numpy())
        return Summary(f"{super().summary()}\n\nsd between species: {spread}")
