"""A fitted stacked model: each species alone."""

from typing import Any

import numpy as np
import pandas as pd

from jaxem.assam.checking.community import CommunityFit
from jaxem.frontend.results import Criteria, added, record


@record("assam.StackedFit")
class StackedFit(CommunityFit, Criteria):
    """A separate generalised linear model for each species.

    Attributes:
        maxima: Each species' log-likelihood; with smooths or other terms, the marginal one.
        ridged: Whether each species' plain fit ran away, so that it was given a weak ridge.
        species_converged: Whether each species' fit converged.
    """

    theta: np.ndarray  # for standardised covariates: dispersion, intercept, effects, slopes
    information: np.ndarray  # the observed information of `theta`, (J, p, p)
    maxima: np.ndarray
    ridged: np.ndarray
    species_converged: np.ndarray
    weights: np.ndarray | None  # of each site, (1, N), or of each species at each site, (J, N); None for 1
    _smooths: tuple[np.ndarray, ...] | None = added()  # the fields of a `Smooths`

    @property
    def n_own(self) -> int:
        """The number of columns of `theta` before the slopes."""
        return self.own.shape[1]

    @property
    def n_own_df(self) -> int:
        """The parameters of a species besides its slopes: `n_own`, and the sds and ranges of its own terms."""
        return self.n_own + (0 if self.field is None else self.field.scales.shape[1])

    @property
    def coef(self) -> np.ndarray:
        """Each species' slopes, (J, d)."""
        return (self.theta[:, self.n_own :] / self.design.scaling.x_scale).astype(self.theta.dtype)

    @property
    def loglik(self) -> float:
        """The log-likelihood of all species."""
        return float(self.maxima.sum(dtype=np.float64))

    @property
    def df(self) -> int:
        """The number of parameters."""
        each = self.n_own_df + self.design.n_lines + len(self.smooth_names or ())
        return len(self.theta) * each + self.design.n_cutpoints

    @property
    def smooth_sd(self) -> np.ndarray | None:
        """The estimated sd of each species' smooths on the link scale, lines apart, (J, smooths)."""
        return self._smooths and self._smooths[0]  # type: ignore[return-value]

    @property
    def _peaks(self) -> tuple[np.ndarray, ...]:
        """Each species' quadratic for asSAM: its peak, information and maximum. Smooths are not shrunk in it."""
        return (self.theta, self.information, self.maxima) if self._smooths is None else self._smooths[1:]

    def _archetypes(self) -> tuple[np.ndarray, None]:
        return self.theta[:, self.n_own :], None

    def _own_parameters(self) -> dict[str, Any]:
        return self.design.own_parameters(self._own, self.coef * self.design.scaling.x_scale)

    def _headline(self) -> dict[str, Any]:
        return {**self.design._headline(), "loglik": self.loglik, "n_ridged": int(self.ridged.sum())}

    def table(self) -> pd.DataFrame:
        """One row for each species and coefficient, with `estimate`, `std_error` and `ridged`."""
        scaling = self.design.scaling
        q = self.design.distribution.n_dispersion
        scales = np.r_[1, scaling.effect_scale, scaling.x_scale]
        to_user = np.diag(1 / scales)
        to_user[0, 1:] = -np.r_[scaling.effect_center, scaling.x_center] / scales[1:]
        covariance = np.linalg.inv(self.information.astype(np.float64))[:, q:, q:]
        terms = [
            "intercept",
            *(self.effect_names or (f"effect {i}" for i in range(len(scaling.effect_scale)))),
            *(self.feature_names or map(str, range(len(scaling.x_scale)))),
        ]
        columns = {
            "species": np.repeat(self.species_names or np.arange(len(self.theta)), len(terms)),
            "term": terms * len(self.theta),
            "estimate": np.c_[self.intercept, self.species_effects, self.coef].ravel(),
            "std_error": np.sqrt(np.sum((to_user @ covariance) * to_user, axis=2)).ravel(),
            "ridged": np.repeat(self.ridged, len(terms)),
        }
        return pd.DataFrame(columns)
