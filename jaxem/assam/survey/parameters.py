"""The species' names and own parameters in the user's units, as fits and their replicates report them."""

from typing import Any

import numpy as np

from jaxem.assam.survey.design import SurveyDesign


class SpeciesParameters:
    """A base of results with a `design` and `own` parameters. Replicates add a leading axis to each shape."""

    design: SurveyDesign
    own: np.ndarray

    @property
    def _own(self) -> np.ndarray:
        """The own parameters that are reported and predicted from: `own`, unless they were refitted."""
        refitted = getattr(self, "_refitted", None)
        return self.own if refitted is None else refitted

    def _species_slopes(self) -> np.ndarray:
        """Each species' expected slopes on the working scale, (J, d)."""
        raise NotImplementedError

    def _own_parameters(self) -> dict[str, Any]:
        return self.design.own_parameters(self._own, self._species_slopes())

    @property
    def family(self) -> str:
        """The name of the response distribution."""
        return self.design.family

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        """The names of the columns of `coef`."""
        return self.design.feature_names

    @property
    def effect_names(self) -> tuple[str, ...] | None:
        """The names of the columns of `species_effects`."""
        return self.design.effect_names

    @property
    def species_names(self) -> tuple[str, ...] | None:
        """The names of the species."""
        return self.design.species_names

    @property
    def intercept(self) -> np.ndarray:
        """Each species' expected linear predictor where every covariate is 0, (J,). It is always in float64."""
        return self._own_parameters()["intercept"]

    @property
    def species_effects(self) -> np.ndarray:
        """Each species' slopes on the species-specific covariates, (J, e)."""
        return self._own_parameters()["species_effects"]

    @property
    def dispersion(self) -> np.ndarray | None:
        """Each species' gaussian sd, negative binomial size, gamma shape, beta precision or Tweedie φ."""
        return self._own_parameters()["dispersion"]

    @property
    def power(self) -> np.ndarray | None:
        """Each species' Tweedie power; None for other families."""
        return self._own_parameters()["power"]

    @property
    def zero_inflation(self) -> np.ndarray | None:
        """Each species' probability of an extra zero; None unless the family is zero-inflated."""
        return self._own_parameters()["zero_inflation"]

    @property
    def cutpoints(self) -> np.ndarray | None:
        """A row of cutpoints for each species: the ordered beta's two, or the ordinal family's, which all share."""
        return self._own_parameters()["cutpoints"]
