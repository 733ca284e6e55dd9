"""Bootstrap replicates of a species archetype model, and the intervals that they give."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxem.assam.checking.prediction import Field, Mixture, predict
from jaxem.assam.result import is_empty
from jaxem.assam.survey.arguments import SITE_ARGUMENTS
from jaxem.assam.survey.design import FAMILY_PARAMETERS, NewSites, SurveyDesign
from jaxem.assam.survey.parameters import SpeciesParameters
from jaxem.base.keywords import forwards
from jaxem.base.options import check_level
from jaxem.base.status import is_sound
from jaxem.base.types import TableLike
from jaxem.frontend import results

PREDICTIONS_AT_ONCE = 2**24  # replicates x sites x species; about 130 MB, however large the map


@results.record("assam.Bootstrap")
class Bootstrap(SpeciesParameters, results.Bootstrap):
    """Replicates of a fit, with their archetypes in the fit's order.

    `interval` takes `"coef"`, `"mixing"`, `"posterior"` and `"intercept"`, and `"species_effects"`,
    `"dispersion"`, `"power"`, `"zero_inflation"`, `"cutpoints"`, `"spread"`, `"species_coef"` and `"trait_coef"` where
    the fit has them. A replicate in which an archetype is empty says nothing about that archetype's coefficients, so
    their intervals leave it out.

    Attributes:
        coef: The archetypes' coefficients, (n_boot, K, d).
        mixing: Their weights, (n_boot, K).
        posterior: The observed species' memberships, (n_boot, J, K): at a replicate's resampled sites or, in a
            parametric bootstrap, at the fit's sites under its parameters.
        bias: How far full or penalised parametric replicates' coefficients lay from the fit's before they were
            shifted, (K, d). Otherwise 0.
        method: `"sites"`, `"fast"` or `"full"`.
        lost: Whether each archetype has lost its identity, (n_boot, K): the species that it shares with the fit's
            archetype are fewer than half of those of either. Intervals keep those replicates.
        n_iter: Each replicate's number of E-steps.
        spread: For a hierarchical fit, the sd of the slopes within archetypes, (n_boot, d). Otherwise None.
        species_coef: For a hierarchical fit, a draw of each observed species' slopes from its posterior under each
            replicate's parameters, (n_boot, J, d). Its other parameters, and predictions, come from the same draw.
        trait_coef: For a fit with traits, their effects in each replicate.
    """

    coef: np.ndarray
    mixing: np.ndarray
    posterior: np.ndarray
    own: np.ndarray
    bias: np.ndarray
    method: str
    n_iter: np.ndarray
    design: SurveyDesign
    field: Field | None
    spread: np.ndarray | None = None
    species_coef: np.ndarray | None = None
    trait_coef: np.ndarray | None = results.added()
    lost: np.ndarray | None = results.added()
    # For a hierarchical fit with a field or random intercepts: their scales, and the same draw's coefficients.
    _term_scales: np.ndarray | None = results.added()  # (n_boot, S)
    _term_coef: np.ndarray | None = results.added()  # (n_boot, J, m)
    _refitted: np.ndarray | None = None  # as on the fit
    _fitted_coef: np.ndarray | None = None  # the fit's, by which a plot knows whose replicates these are

    @property
    def empty(self) -> np.ndarray:
        """Whether each archetype is empty in each replicate, (n_boot, K)."""
        return is_empty(self.mixing, self.design.n_species)

    @forwards((*SITE_ARGUMENTS, "random_intercepts"))
    def predict(
        self, X: TableLike, *, by: str = "species", scale: str = "response", **sites: Any
    ) -> np.ndarray:
        """Every replicate's predictions, (n_boot, m, J) or (n_boot, m, K), as from `Fit.predict`."""
        new = self.design.read_sites(X, **sites)
        values = self._predict(new, by, scale)
        if scale == "response" and self.design._largest is not None:
            self.design._warn_if_wild(
                np.median(values[is_sound(self.status)], axis=0), by, self._unknown_sd(new)
            )
        return values

    @forwards((*SITE_ARGUMENTS, "random_intercepts"))
    def predict_interval(
        self,
        X: TableLike,
        level: float = 0.95,
        *,
        by: str = "species",
        scale: str = "response",
        as_frame: bool = False,
        **sites: Any,
    ) -> tuple[Any, Any]:
        """Percentile intervals for the predicted means, a few sites at a time so that a map fits in memory.

        Args:
            X: The new sites' covariates.
            level: The coverage, between 0 and 1.
            by: As in `Fit.predict`.
            scale: As in `Fit.predict`.
            as_frame: As in `Fit.predict`.
            **sites: `offset`, `trials`, `species_effects`, `coordinates`, `time` and `random_intercepts`, as in
                `Fit.predict`.

        Returns:
            The lower and upper ends, each shaped like the fit's predictions.
        """
        tail = (1 - check_level("level", level)) / 2
        new = self.design.read_sites(X, **sites)
        sound = is_sound(self.status)
        step = max(1, PREDICTIONS_AT_ONCE // (len(self.status) * self.design.n_species))

        def limits(values: np.ndarray) -> np.ndarray:
            return np.quantile(values, [tail, 1 - tail], axis=0).astype(values.dtype)

        parts = []
        for first in range(0, len(new.X), step):
            values = self._predict(new.rows(slice(first, first + step)), by, scale)
            parts.append(self._by_archetype(values, limits) if by == "archetype" else limits(values[sound]))
        lower, upper = np.concatenate(parts, axis=1)
        if scale == "response":
            self.design._warn_if_wild(upper, by, self._unknown_sd(new))
        return self.design.labelled(lower, new, by, as_frame), self.design.labelled(upper, new, by, as_frame)

    def _predict(self, new: NewSites, by: str, scale: str) -> np.ndarray:
        if self.species_coef is not None and by == "modal":
            raise ValueError('The bootstrap of a hierarchical fit has no by="modal". Use by="species".')
        if self.species_coef is not None and by == "species":
            return np.stack([predict(mixture, new, by, scale) for mixture in self._drawn_species()])
        replicates = zip(self._own, self.coef * self.design.scaling.x_scale, self.posterior, strict=True)
        return np.stack([predict(Mixture(self.design, self.field, *r), new, by, scale) for r in replicates])

    def _unknown_sd(self, new: NewSites) -> np.ndarray | None:
        """The sd of the random intercepts of levels without data, (n, J); None if there are none."""
        field = self.field
        if self._term_scales is not None and self._term_coef is not None:
            field = Field.fixed(np.median(self._term_scales, axis=0), self.own[0], self._term_coef[0])
        return Mixture(self.design, field, self.own[0], self.coef[0], None).unknown_sd(new)

    def _drawn_species(self) -> Iterator[Mixture]:
        """Each replicate's draw of the species of a hierarchical fit."""
        for index, (own, slopes) in enumerate(zip(self.own, self._species_slopes(), strict=True)):
            field = None
            if self._term_scales is not None and self._term_coef is not None:
                field = Field.fixed(self._term_scales[index], np.c_[own, slopes], self._term_coef[index])
            yield Mixture(self.design, field, own, slopes, None)

    def _species_slopes(self) -> np.ndarray:
        coef = self.posterior @ self.coef if self.species_coef is None else self.species_coef
        return coef * self.design.scaling.x_scale

    def _parameters(self) -> dict[str, np.ndarray]:
        own = self._own_parameters()
        present = [n for n in ("intercept", "species_effects", *FAMILY_PARAMETERS) if own[n] is not None]
        if self.design.n_cutpoints and not self.design.distribution.n_dispersion:
            present.remove("cutpoints")  # every replicate has the fit's
        species = {name: own[name] for name in present if own[name].size}
        if self.spread is not None and self.species_coef is not None:
            species = {"spread": self.spread, **species, "species_coef": self.species_coef}
        if self.trait_coef is not None:
            species = {"trait_coef": self.trait_coef, **species}
        return {"coef": self.coef, "mixing": self.mixing, **species, "posterior": self.posterior}

    def _labels(self, field: str) -> Sequence[Sequence[Any] | None]:
        if field in ("coef", "mixing"):
            return None, self.feature_names
        if field == "spread":
            return (self.feature_names,)
        if field == "trait_coef" and self.design.traits is not None:
            return self.design.traits.names, self.design.shifted_names
        columns = {
            "species_effects": self.effect_names,
            "species_coef": self.feature_names,
            "cutpoints": None if self.design.n_cutpoints else ("lower", "upper"),
        }
        return self.species_names, columns.get(field)

    def _headline(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "n_species": self.design.n_species,
            "n_archetypes": self.mixing.shape[1],
        }

    def _reduce(self, field: str, statistic: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        if field != "coef":
            return super()._reduce(field, statistic)
        return self._by_archetype(self.coef.mT, statistic).mT

    def _by_archetype(self, values: np.ndarray, statistic: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A statistic of (n_boot, n, K) values over the replicates that have each archetype, or NaN."""
        usable = is_sound(self.status)[:, None] & ~self.empty
        blank = np.full_like(values[:2, :, 0], np.nan)
        columns = [statistic(values[ok, :, k] if ok.any() else blank) for k, ok in enumerate(usable.T)]
        return np.stack(columns, axis=-1)
