"""The fields of a Mr.ASH fit, and what follows from them alone."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxem.ash import posterior
from jaxem.base.types import FloatOrArray, TableLike
from jaxem.frontend import results
from jaxem.mrash.covariance import Covariance
from jaxem.mrash.draws import Draws
from jaxem.mrash.inputs.calls import are_centred
from jaxem.mrash.inputs.covariates import Coding
from jaxem.mrash.settings import Settings

# Covariates take up to this share of a standardised column's sum of squares.
STANDARD_SQUARES = 0.1

_summarise = jax.jit(posterior.summarise)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Estimates(results.Fit):
    """The base of `Fit`, which describes them."""

    coef: np.ndarray
    intercept: FloatOrArray
    covariate_coef: np.ndarray
    mixing: np.ndarray
    grid: np.ndarray
    sigma2: FloatOrArray
    elbo: FloatOrArray
    posterior_sd: np.ndarray
    pip: np.ndarray
    lfsr: np.ndarray
    estimates: np.ndarray  # each coefficient's least squares estimate given the others, before shrinkage
    column_norms: np.ndarray  # each column's length after centring, weighting and taking out covariates
    column_means: np.ndarray  # these stand in for missing values of X
    n_obs: FloatOrArray
    feature_names: tuple[str, ...] | None
    response_names: tuple[str, ...] | None
    covariate_names: tuple[str, ...] | None
    settings: Settings
    from_zero: bool  # whether it started from `init="zero"`, as its bootstrap replicates then do
    pve: Any = None
    background_pve: Any = None
    background_variance: Any = None
    background_coef: np.ndarray | None = None
    left_out: np.ndarray | None = results.added()
    variants: Any = results.added()
    rhat: np.ndarray | None = results.added()
    ess: np.ndarray | None = results.added()
    draws: Draws | None = results.added()
    predictor_variance: Any = results.added()
    # For a binary trait, one over an average row's information about its predictor.
    _noise: Any = results.added()
    _of_z_scores: bool = results.added(False)
    _covariances: tuple[Covariance, ...] | None = results.added()  # None without covariates or a background
    _dof: Any = None  # the n of its likelihood, where that is not `n_obs`
    _coding: dict[str, Any] | None = None  # of the covariates
    _signature: np.ndarray | None = None  # of the data
    _prior_scale: np.ndarray | None = None  # where the norms are those of weighted rows, and do not give it
    _kinship_coef: Any = None  # the background is the kinship times this
    _kinship_names: tuple[str, ...] | None = None
    _kinship_probe: Any = None

    @property
    def is_batch(self) -> bool:
        """Whether the fields have a leading axis for the response."""
        return self.coef.ndim == 2

    @property
    def link(self) -> str:
        """The scale of the coefficients: `"identity"`, or for a binary trait `"logit"` or the sampler's `"probit"`."""
        return self.settings._link

    @property
    def prior_scale(self) -> np.ndarray:
        """What multiplies the prior's sd in each column: the option of that name, over any `standardize`'s sd."""
        if self._prior_scale is not None:
            return self._prior_scale
        given = np.ones_like(self.column_norms)
        if self.settings.prior_scale is not None:
            given *= self.settings.prior_scale
        if not self.settings.standardize:
            return given
        lengths = np.sqrt(
            np.maximum(np.asarray(self.n_obs if self._dof is None else self._dof)[..., None] - 1, 1)
        )
        return given * lengths / np.where(self.column_norms > 0, self.column_norms, lengths)

    @property
    def _standing_out(self) -> np.ndarray:
        """The effects that have the adaptive prior."""
        return self.coef if self.background_coef is None else self.coef - self.background_coef

    @property
    def _had_standardized_columns(self) -> bool:
        squares = np.atleast_2d(self.column_norms)[0] ** 2
        squares = squares[squares > 0] / np.ravel(self.n_obs)[0]
        if self.link == "logit":
            squares = squares * np.ravel(self._noise)[0]
        return are_centred(self.column_means) and bool(np.all(np.abs(squares - 1) < STANDARD_SQUARES))

    def _check_has_kinship(self, kinship: TableLike | None, wanted: str) -> None:
        if kinship is None and self._kinship_coef is not None:
            raise ValueError(f"The fit has a kinship, so pass kinship= too: {wanted}.")
        if kinship is not None and self._kinship_coef is None:
            raise ValueError("The fit has no kinship, so leave kinship= out.")

    def _covariate_coding(self, covariates: TableLike | None, otherwise: str = "") -> Coding | None:
        """How to read covariates, which must be given if and only if the fit had any."""
        count = self.covariate_coef.shape[-1]
        coding = (
            Coding(self.covariate_names, (None,) * count) if self._coding is None else Coding(**self._coding)
        )
        if (covariates is None) != (not coding.levels):
            raise ValueError(
                f"The fit has {len(coding.levels)} covariates, so "
                + (f"pass covariates= too{otherwise}." if coding.levels else "leave covariates= out.")
            )
        return coding if coding.levels else None

    @property
    def _standing_out_sd(self) -> np.ndarray:
        if self.background_coef is None:
            return self.posterior_sd
        return self._each_posterior(lambda _, *problem: _summarise(*problem).sd, with_background=False)

    def _each_posterior(self, statistic: Callable[..., Any], with_background: bool = True) -> np.ndarray:
        """Apply `statistic(response, *normal means problem)` to each response; results in the user's units."""
        units = self.prior_scale * np.sqrt(self.sigma2)[..., None]
        varies = self.column_norms > 0
        variances = np.where(varies, self.column_norms * self.prior_scale, 1) ** -2.0
        grid = self.grid
        if with_background and self.background_coef is not None:
            # An effect's own background moves from the noise of its estimate to its prior.
            tau = np.asarray(self.background_variance / self.sigma2)[..., None]
            variances = np.maximum(variances - tau, np.finfo(self.coef.dtype).eps * variances)
            grid = grid + tau
        arrays = (self.estimates / units, variances, self.mixing, grid)
        problems = zip(*(np.atleast_2d(array).astype(self.coef.dtype) for array in arrays), strict=True)
        values = np.stack([statistic(r, *problem) for r, problem in enumerate(problems)], axis=-2)
        return ((values if self.is_batch else values[..., 0, :]) * units * varies).astype(self.coef.dtype)
