"""The posterior variance of a prediction, and what a fit keeps to find it.

Let f hold a new row's intercept and covariates, F the fitted rows', and x̃ be the row less its regression on f.
Given the effects b that stand out, a background is exactly normal. In the rotated rows, with h_i = 1 / (1 + τ d_i),

    variance = σ² [fᵀ(FᵀF)⁻¹f + τ x̃ᵀx̃ − τ² Σ_i h_i t_i²] + Σ_j (x̃ − τ Xᵀ(h t))_j² Var(b_j),    t = X x̃

With a kinship, x̃ᵀx̃ and t are the new row's kinship to itself and to the rotated rows, again less what f explains.
Without a background, τ is 0 and x̃ is taken to be the centred row, which errs on the wide side.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxem.em.runtime.memory import check_fits
from jaxem.frontend.results import Record, record
from jaxem.mrash.inputs.sample import Sample

# Unless it is asked to, a fit keeps no more than this many bytes, nor more than this share of the memory budget.
MOST_KEPT = 2**28
KEPT_SHARE = 1 / 8


@record("mrash.RotatedKinship")
class RotatedKinship(Record):
    """Each array has a row for each fitted row."""

    axes: np.ndarray  # the rotation
    to_fixed: np.ndarray  # from values of the rows to the coefficients of F
    fixed_kinship: np.ndarray  # the kinship of each row to those coefficients


@record("mrash.RotatedColumns")
class RotatedColumns(Record):
    """A background's decomposition. Rows of people are one block, and z-scores have one for each block of R."""

    scales: np.ndarray  # what the columns were multiplied by
    blocks: tuple[np.ndarray, ...]  # the rotated X, transposed
    eigenvalues: tuple[np.ndarray, ...]
    weights: np.ndarray  # (responses, blocks): what multiplies the eigenvalues and XᵀX
    kinship: RotatedKinship | None = None


@record("mrash.Covariance")
class Covariance(Record):
    """What responses with the same rows share of their posterior covariance."""

    responses: np.ndarray
    origin: np.ndarray  # what is taken from the covariates in F
    gram: np.ndarray  # FᵀF, with the rows' weights
    per_column: np.ndarray | None = None  # (p, columns of F): X's regression on F, or None to centre X
    rotated: RotatedColumns | None = None

    @classmethod
    def of_intercept(cls, responses: np.ndarray, rotated: RotatedColumns | None = None) -> "Covariance":
        """That of a fit with no covariates, whose F follows from its number of observations."""
        return cls(responses=responses, origin=np.zeros(0), gram=np.zeros((0, 0)), rotated=rotated)

    def needed_by(self, background_variance: np.ndarray) -> "Covariance":
        """Without the decomposition, if none of its responses has kept a background."""
        if np.any(np.ravel(background_variance)[self.responses] > 0):
            return self
        return dataclasses.replace(self, rotated=None)


class Allowance:
    """How much of a background's decompositions a fit may keep, by its `keep_covariance`."""

    def __init__(self, keep: bool | None, budget: int) -> None:
        self._keep = keep
        self._budget = budget
        self._taken = 0

    def grants(self, size: int) -> bool:
        """Whether so many more bytes are to be kept."""
        total = self._taken + size
        if self._keep:
            check_fits(total, self._budget, "the posterior covariance", "leave out keep_covariance=True")
        elif self._keep is False or total > min(MOST_KEPT, KEPT_SHARE * self._budget):
            return False
        self._taken = total
        return True


def of_covariates(sample: Sample, intercept: bool) -> tuple[Covariance, ...]:
    """The covariances of a fit that has covariates and no background."""
    alike: dict[bytes, list[int]] = {}
    for r, gaps in enumerate(np.isnan(sample.Y)):
        alike.setdefault(gaps.tobytes(), []).append(r)
    origin = intercept * (sample.row_weights @ sample.covariates) / sample.row_weights.sum()
    fixed = np.hstack([np.ones((len(sample.covariates), int(intercept))), sample.covariates - origin])
    return tuple(
        Covariance(
            responses=np.array(responses),
            origin=origin,
            gram=(fixed.T * sample.response_weights(responses[0])) @ fixed,
        )
        for responses in alike.values()
    )


class Posterior(NamedTuple):
    """One response's estimates."""

    spread: np.ndarray  # of the effects that stand out: their variances if independent, or else draws of them
    sigma2: float
    tau: float
    n_obs: float
    column_means: np.ndarray
    intercept: bool

    def variance_of(self, x: np.ndarray) -> np.ndarray:
        """That of each row times the effects."""
        return x**2 @ self.spread if self.spread.ndim == 1 else np.var(x @ self.spread.T, axis=1, ddof=1)


class NewRows(NamedTuple):
    """Rows to predict, on the fit's scale and with no gaps."""

    X: np.ndarray
    covariates: np.ndarray | None  # None for a genetic score, which has no intercept either
    kinship: np.ndarray | None
    self_kinship: np.ndarray | None


def _fixed_part(covariance: Covariance, posterior: Posterior, new: NewRows) -> tuple[np.ndarray, ...]:
    """Each row's f, its x̃ and its fᵀ(FᵀF)⁻¹f."""
    count = len(new.X)
    if new.covariates is None:
        return np.zeros((count, len(covariance.gram))), new.X, np.zeros(count)
    fixed = np.hstack([np.ones((count, int(posterior.intercept))), new.covariates - covariance.origin])
    gram = covariance.gram if covariance.gram.size else posterior.n_obs * np.eye(fixed.shape[1])
    lengths = np.sqrt(np.where(np.diagonal(gram) > 0, np.diagonal(gram), 1))
    inverse = np.linalg.pinv(gram / lengths / lengths[:, None], rcond=1e-12, hermitian=True)
    leverage = np.einsum("ik,kl,il->i", fixed / lengths, inverse, fixed / lengths)
    if covariance.per_column is None:
        return fixed, new.X - posterior.intercept * posterior.column_means, leverage
    return fixed, new.X - fixed @ covariance.per_column.T, leverage


def variance(covariance: Covariance, place: int, posterior: Posterior, new: NewRows) -> np.ndarray:
    """That of each new row's expected value, for the response at this place among the covariance's."""
    fixed, x, leverage = _fixed_part(covariance, posterior, new)
    tau = posterior.tau
    if tau == 0:
        return posterior.sigma2 * leverage + posterior.variance_of(x)
    rotated = covariance.rotated
    assert rotated is not None
    x = x * rotated.scales
    related = None
    if rotated.kinship is None:
        prior = np.sum(x**2, axis=1)
    else:
        assert new.kinship is not None and new.self_kinship is not None
        kinship = rotated.kinship
        left = new.kinship - fixed @ kinship.fixed_kinship.T
        related = left @ kinship.axes
        prior = new.self_kinship - np.sum((new.kinship + left) @ kinship.to_fixed * fixed, axis=1)
    learnt = np.zeros(len(x))
    parts = np.split(x, np.cumsum([len(block) for block in rotated.blocks])[:-1], axis=1)
    for part, block, d, weight in zip(
        parts, rotated.blocks, rotated.eigenvalues, rotated.weights[place], strict=True
    ):
        t = part.astype(block.dtype) @ block if related is None else related
        shrunk = t * (tau * weight / (1 + tau * weight * d))
        learnt += np.sum(t * shrunk, axis=1)
        part -= shrunk.astype(block.dtype) @ block.T
    of_effects = posterior.variance_of(x / np.where(rotated.scales > 0, rotated.scales, np.inf))
    return posterior.sigma2 * (leverage + tau * np.maximum(prior - learnt, 0)) + of_effects
