"""What stacked and archetype fits have in common: species' parameters, prediction and checking."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxem.assam.checking import distribution
from jaxem.assam.checking.deviance import deviance_explained
from jaxem.assam.checking.draws import draw
from jaxem.assam.checking.parts import check_part, predict_part
from jaxem.assam.checking.prediction import Field, Mixture, predict
from jaxem.assam.checking.residuals import quantile_residuals
from jaxem.assam.checking.scores import score_species
from jaxem.assam.survey.arguments import SITE_ARGUMENTS, refuse_names
from jaxem.assam.survey.design import NewSites, SurveyDesign
from jaxem.assam.survey.parameters import SpeciesParameters
from jaxem.base.keywords import forwards
from jaxem.base.options import check_runs
from jaxem.base.types import ColumnLike, KeyLike, Numbers, TableLike
from jaxem.frontend import results
from jaxem.frontend.aligning import as_weights


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CommunityFit(SpeciesParameters, results.Fit):
    """A fitted model of many species' responses.

    Every method takes new sites as the fit took its own: `X`, and whichever of `offset`, `trials`,
    `species_effects`, `coordinates` and `time` the fit had. Columns are matched by name. Species effects that were
    named as columns of `X`, and the levels of random intercepts, are read from `X` again,
    and `trials` may be left out if it was one number.
    """

    design: SurveyDesign
    field: Field | None
    own: np.ndarray  # each species' dispersion, intercept and effects, for standardised covariates

    aic = results.Criteria.aic

    @property
    def n_obs(self) -> int:
        """The number of species, J. They are the units that a mixture clusters, so `bic` charges log J."""
        return self.design.n_species

    def _archetypes(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The slopes on the working scale, and the memberships; None if each species has its own slopes."""
        raise NotImplementedError

    def _mixture(self) -> Mixture:
        return Mixture(self.design, self.field, self._own, *self._archetypes())

    def _species_slopes(self) -> np.ndarray:
        slopes, posterior = self._archetypes()
        return slopes if posterior is None else posterior @ slopes

    @property
    def field_sd(self) -> np.ndarray | None:
        """The standard deviation of each species' spatial field, on the link scale."""
        return None if self.field is None or self.design.basis is None else np.exp(self.field.scales[:, 0])

    @property
    def field_range(self) -> np.ndarray | None:
        """The distance at which each field's correlation falls to 0.14, in the units of the coordinates."""
        if self.field is None or self.design.basis is None:
            return None
        return self.design.basis.range_at(self.field.scales[:, 1])

    @property
    def time_sd(self) -> np.ndarray | None:
        """The standard deviation of each species' autoregression, on the link scale."""
        if self.field is None or self.design.timeline is None:
            return None
        return np.exp(self.field.scales[:, self.design.time_places.sd])

    @property
    def time_correlation(self) -> np.ndarray | None:
        """Its correlation across one unit of `time`, which a changing field shares."""
        if self.field is None or self.design.timeline is None:
            return None
        return self.design.timeline.correlation(1.0, self.field.scales[:, self.design.time_places.position])

    @property
    def changing_field_sd(self) -> np.ndarray | None:
        """With `time` and `coordinates`, the standard deviation of the part of each field that changes."""
        if self.field is None or self.design.timeline is None or self.design.basis is None:
            return None
        return np.exp(self.field.scales[:, self.design.time_places.changing_sd])

    @property
    def smooth_names(self) -> tuple[str, ...] | None:
        """The formula's smooths."""
        return (self.design.formula and tuple(self.design.formula.smooths)) or None

    @property
    def group_names(self) -> tuple[str, ...] | None:
        """The grouping factors of the formula's random intercepts."""
        return None if self.design.groups is None else self.design.groups.names

    @property
    def group_sd(self) -> np.ndarray | None:
        """The sd of each species' random intercepts on the link scale, with a column for each of `group_names`."""
        if self.field is None or self.group_names is None:
            return None
        return np.exp(self.field.scales[:, -len(self.group_names) :])

    def random_intercepts(self) -> pd.DataFrame:
        """One row for each species and level: `species`, `group`, `level` and the `estimate`, its posterior mode."""
        if self.field is None or (groups := self.design.groups) is None:
            raise ValueError(
                'The fit has no random intercepts. Add them to its formula, as in "depth + (1 | site)".'
            )
        coef = self.field.at(np.c_[self._own, self._species_slopes()], slice(None))[:, -len(groups.fitted) :]
        columns = {
            "species": np.repeat(self.species_names or np.arange(self.n_obs), len(groups.fitted)),
            "group": np.tile(np.array(groups.names)[groups.owners], self.n_obs),
            "level": np.tile(np.concatenate(groups.levels), self.n_obs),
            "estimate": coef.ravel(),
        }
        return pd.DataFrame(columns)

    def predict(
        self,
        X: TableLike,
        *,
        by: str = "species",
        scale: str = "response",
        offset: Numbers | None = None,
        trials: Numbers | None = None,
        species_effects: TableLike | str | None = None,
        coordinates: TableLike | None = None,
        time: Numbers | None = None,
        traits: TableLike | None = None,
        random_intercepts: bool = True,
        as_frame: bool = False,
    ) -> Any:
        """Predict at new sites.

        Args:
            X: Their covariates.
            by: "species" averages each species over its memberships, and "modal" takes its likeliest
                archetype. "archetype" gives one typical species of each archetype, and not how common the archetype
                is. It has the mean of its species' intercepts, the survey's mean species effects, and no field or
                random intercept. Its offset is the survey's mean unless you give one.
            scale: "response" for means, or "link" for linear predictors. For ordered classes the mean is the
                expected class, and "classes" adds a last axis with the probability of each.
            offset: Required if the fit had one. The fit's own is never reused.
            trials: Turns binomial probabilities into expected counts. Not for the link scale.
            species_effects: Required if the fit had them as a table of their own.
            coordinates: Required if the fit has spatial fields.
            time: Required if the fit had it: one time, or one for each site. Later times than the fit's are forecast.
            traits: For a fit with traits, those of other species, to predict them in place of the fit's.
            random_intercepts: False puts them all at 0, for a typical level, like `re.form = NA` in R. `X` then
                needs no columns of levels.
            as_frame: Return a data frame, with the row labels of `X` and the names of the species.

        Returns:
            An array with a row for each site, and a column for each species or archetype.
        """
        if traits is not None and by != "species":
            raise ValueError(
                f"by={by!r} has no use for traits: a new species' archetype is unknown. Leave one out."
            )
        mixture = self._mixture() if traits is None else self._other_species(traits)
        design = mixture.design
        new = design.read_sites(X, offset, trials, species_effects, coordinates, random_intercepts, time)
        values = predict(mixture, new, by, scale)
        if scale == "response":
            design._warn_if_wild(values, by, mixture.unknown_sd(new))
        return design.labelled(values, new, by, as_frame)

    def _other_species(self, traits: TableLike) -> Mixture:
        """Species that were never surveyed."""
        raise ValueError(
            "The fit had no traits, so leave traits out. To use them, fit with hierarchical=True too."
        )

    def predict_term(
        self,
        term: str,
        X: TableLike,
        *,
        by: str = "species",
        coordinates: TableLike | None = None,
        time: Numbers | None = None,
        as_frame: bool = False,
    ) -> Any:
        """What one term adds to the linear predictor.

        Args:
            term: One of `smooth_names`, `"field"` or `"time"`. A smooth with `by` gives what it adds to that slope.
            X: The sites' covariates.
            by: `"species"` or, for a smooth, `"archetype"`.
            coordinates: For `"field"`.
            time: For `"time"`. With `"field"`, it adds the part of the field that changes.
            as_frame: As for `predict`.

        Returns:
            An array with a row for each site, and a column for each species or archetype.
        """
        check_part(self.design, term)
        new = self.design.read_sites(X, coordinates=coordinates, time=time)
        values = predict_part(self._mixture(), self._species_slopes(), term, X, new, by)
        return self.design.labelled(values.astype(self.design.dtype), new, by, as_frame)

    def _sites_to_check(self, X: TableLike, sites: dict[str, Any]) -> NewSites:
        """New sites for a method that uses the whole predictive distribution."""
        new = self.design.read_sites(X, **sites)
        self.design._check_family()
        if self.design._largest is not None:
            mixture = self._mixture()
            self.design._warn_if_wild(predict(mixture, new), new_sd=mixture.unknown_sd(new))
        return new

    @forwards(SITE_ARGUMENTS)
    def simulate(
        self, X: TableLike, *, n_draws: int | None = None, key: KeyLike = 0, **sites: Any
    ) -> np.ndarray:
        """Draw responses. Each species keeps its field, and draws an archetype from its memberships.

        Args:
            X: The sites' covariates.
            n_draws: How many surveys to draw. If it is given, the result has a leading axis for them.
            key: A JAX key or an int.
            **sites: `offset`, `trials`, `species_effects`, `coordinates` and `time`, as for `predict`.

        Returns:
            An array with a row for each site and a column for each species.
        """
        count = 1 if n_draws is None else check_runs("n_draws", n_draws)
        draws = draw(self._mixture(), self._sites_to_check(X, sites), key, count)
        return draws[0] if n_draws is None else draws

    @forwards(SITE_ARGUMENTS)
    def residuals(
        self,
        X: TableLike,
        Y: TableLike,
        *,
        key: KeyLike = 0,
        missing: str = "raise",
        as_frame: bool = False,
        **sites: Any,
    ) -> Any:
        """Randomised quantile residuals (Dunn and Smyth 1996): standard normal if the model is right.

        A field and random intercepts are drawn from their posterior given `Y`. Their estimates follow the noise,
        and would make the residuals too small.

        Args:
            X: The sites' covariates.
            Y: Their responses.
            key: A JAX key or an int, for that draw and the jitter of discrete responses.
            missing: "skip" allows NaN in `Y`, and gives NaN there.
            as_frame: As for `predict`.
            **sites: `offset`, `trials`, `species_effects`, `coordinates` and `time`, as for `predict`.

        Returns:
            An array with a row for each site and a column for each of the fit's species.
        """
        new = self._sites_to_check(X, sites)
        responses = self.design.read_responses(Y, new, missing)
        values = quantile_residuals(self._mixture(), new, responses, key)
        return self.design.labelled(values, new, "species", as_frame)

    @forwards(SITE_ARGUMENTS)
    def score(
        self,
        X: TableLike,
        Y: TableLike,
        *,
        missing: str = "raise",
        sample_weight: ColumnLike | None = None,
        **sites: Any,
    ) -> pd.DataFrame:
        """Score the predictions of each species. Higher is better.

        Args:
            X: The sites' covariates.
            Y: Their responses.
            missing: "skip" leaves out the NaN in `Y`.
            sample_weight: The sites' frequencies.
            **sites: `offset`, `trials`, `species_effects`, `coordinates` and `time`, as for `predict`.

        Returns:
            One row a species, with `log_score`, the mean log predictive density of a site, and the `auc` and
            `tjur_r2` of its presence (a response above 0). Those two are NaN for a family without zeros, and
            for a species that is present everywhere or nowhere. `deviance_explained` is the share by which
            the deviance falls below that of the best constant for these sites; NaN if the responses do not vary.
            Any other score that is not finite is named in a warning.
        """
        refuse_names(sample_weight=sample_weight)
        new = self._sites_to_check(X, sites)
        mixture = self._mixture()
        responses = self.design.read_responses(Y, new, missing)
        log_density = distribution.log_predictive(mixture, new, responses)
        family = self.design.distribution
        weights = as_weights(sample_weight, new.table)
        dispersion = self._own.T[: family.n_dispersion, None]
        given = dispersion, new.offset, self.design.trials_at(new)
        return score_species(
            responses,
            log_density,
            distribution.presence_probability(mixture, new),
            deviance_explained(family, responses, log_density, weights, *given),
            weights,
            self.species_names,
        )[0]
