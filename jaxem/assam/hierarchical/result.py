"""A fitted hierarchical species archetype model."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxem.assam.checking.prediction import Field, Mixture
from jaxem.assam.hierarchical.layout import Layout
from jaxem.assam.hierarchical.prior import Prior
from jaxem.assam.result import Fit
from jaxem.base.options import check_choice
from jaxem.base.text import Summary
from jaxem.base.types import TableLike
from jaxem.frontend.results import added, record


@record("assam.HierarchicalFit")
class HierarchicalFit(Fit):
    """What `fit` and `select` return with `hierarchical=True`: a `Fit` whose species vary around their archetype.

    `intercept`, `dispersion`, `power` and `species_effects` are each species' shrunken values. `loglik` is the
    marginal log-likelihood by Laplace's method, and `df` counts only what the species share. `species` is None,
    since no species is fitted alone. With several archetypes, `starts` holds each start's approximate
    log-likelihood, before the best were finished. The sds and ranges of fields, autoregressions and random
    intercepts are the same for every species.

    Attributes:
        spread: The sd of the species' slopes around their archetype's, in the units of `coef`, (d,).
        species_coef: Each species' own slopes: their posterior means, (J, d).
        species_coef_sd: Their posterior sd, which includes the uncertainty of the memberships and of `coef`.
        trait_coef: With traits, what one unit of each adds to the intercept at the mean site, to each species effect
            and to each slope, a smooth's line included. `table("trait")` names them.
    """

    species: Any = None
    spread: np.ndarray
    species_coef: np.ndarray
    species_coef_sd: np.ndarray
    trait_coef: np.ndarray | None = added()
    # Of each species' working parameters and terms' coefficients in each archetype, (J, K, p).
    _means: np.ndarray
    _covariances: np.ndarray  # (J, K, p, p)
    _weights: np.ndarray | None  # as a stacked fit's `weights`
    _lanes: dict[str, Any]  # the scale, limits, priors and quadratics from which replicates start

    def _mixture(self) -> Mixture:
        return super()._mixture()._replace(means=self._means, covariances=self._covariances)

    def _layout(self) -> Layout:
        return Layout.of(self.design, self._lanes["scale"], self._lanes["limits"], self.n_archetypes)

    def _other_species(self, traits: TableLike) -> Mixture:
        """Their parameters have the prior's distribution."""
        design = self.design
        if design.traits is None:
            return super()._other_species(traits)
        values, names = design.traits.read(traits)
        count = len(values)
        layout = self._layout()
        assert layout.traits is not None
        prior = Prior(*self._lanes["prior"])
        mean, variance = prior.of_species(
            np.zeros((count, len(layout.scale))), layout.terms, layout.traits._replace(values=values)
        )
        means = mean * layout.whole_scale
        covariances = np.broadcast_to(
            np.diag(variance[0, 0] * layout.whole_scale**2), (*means.shape, means.shape[2])
        )
        centers = {
            name: np.full(count, getattr(design.scaling, name).mean())
            for name in ("y_center", "offset_center")
        }
        design = dataclasses.replace(
            design,
            species_names=names,
            scaling=dataclasses.replace(design.scaling, **centers),
            _largest=None if design._largest is None else np.full(count, design._largest.max()),
        )
        vars(design)["distribution"] = self.design.distribution
        theta, coef = np.split(means[:, 0], [len(layout.scale)], axis=1)
        field = self.field and Field.fixed(self.field.scales[0], theta, coef)
        membership = np.tile(self.mixing, (count, 1))
        return Mixture(
            design, field, theta[:, : layout.n_own], self._archetypes()[0], membership, means, covariances
        )

    def _species_slopes(self) -> np.ndarray:
        return self.species_coef * self.design.scaling.x_scale

    def table(self, by: str = "archetype") -> pd.DataFrame:
        """The estimates as a tidy data frame.

        Args:
            by: `"archetype"` and `"species"` are as for any `Fit`. `"slope"` gives a row for each species and
                covariate: `species`, `archetype`, `feature`, `coef` and `sd`. `"spread"` gives the `sd` between
                species of each `term`: of dispersions on their log or logit scale, of the intercept at the mean
                site, of species effects, of the slopes within an archetype, and of any smooths, fields and
                random intercepts. `"trait"` gives a row for each `trait` and each `term` that it shifts: its `coef`,
                and that `per_sd` of the trait.
        """
        by = check_choice("by", by, ("archetype", "species", "slope", "spread", "trait"))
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
        if by == "trait":
            return self._trait_table()
        if by != "spread":
            return super().table(by)
        scaling = self.design.scaling
        own = [*self.design.distribution.dispersion_names, "intercept"]
        units = np.r_[np.ones(len(own)), scaling.effect_scale, scaling.x_scale]
        sd = np.sqrt(self._lanes["prior"][1]) * self._lanes["scale"] / units
        terms = [*own[:-1], *self.design.shifted_names]
        if (curves := self.design.curves) is not None:
            sd = np.r_[sd[: len(terms)], sd[len(terms) + curves.argmax(axis=1)]]
            terms += self.smooth_names or ()
        own_terms = {"field": self.field_sd, "time": self.time_sd, "changing field": self.changing_field_sd}
        for name, each in own_terms.items():
            if each is not None:
                terms.append(name)
                sd = np.r_[sd, each[0]]
        if self.group_sd is not None:
            terms += [f"(1 | {name})" for name in self.group_names or ()]
            sd = np.r_[sd, self.group_sd[0]]
        n_shared = self.design.distribution.n_dispersion if self.design.n_cutpoints else 0
        return pd.DataFrame({"term": terms[n_shared:], "sd": sd[n_shared:]})

    def _trait_table(self) -> pd.DataFrame:
        traits = self.design.traits
        if traits is None or self.trait_coef is None:
            raise ValueError("The fit had no traits. Give them to it as traits=.")
        terms = self.design.shifted_names
        columns = {
            "trait": np.repeat(traits.names or np.arange(len(traits.scale)), len(terms)),
            "term": terms * len(traits.scale),
            "coef": self.trait_coef.ravel(),
            "per_sd": (self.trait_coef * traits.scale[:, None]).ravel(),
        }
        return pd.DataFrame(columns)

    def summary(self) -> str:
        """The main facts, each archetype's weight, coefficients and most certain species, and the spread."""
        spread = ", ".join(f"{name} {sd:.3g}" for name, sd in self.table("spread").to_numpy())
        return Summary(f"{super().summary()}\n\nsd between species: {spread}")
