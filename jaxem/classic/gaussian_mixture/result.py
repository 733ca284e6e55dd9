"""A fitted Gaussian mixture, and its bootstrap."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from jaxem.base.numerics import host_generator
from jaxem.base.options import check_count
from jaxem.base.types import KeyLike, TableLike
from jaxem.classic.common.result import LikelihoodFit, by_feature
from jaxem.em.runtime.memory import check_host
from jaxem.frontend import results
from jaxem.frontend.aligning import match_columns

# Rows scored at a time, so that temporaries stay in cache.
_BLOCK = 8192


def score(
    X: np.ndarray, mixing: np.ndarray, means: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's posterior, shape (n, K), and log density, in float64 on the host."""
    d = X.shape[1]
    scales = np.broadcast_to(scales, (*means.shape, *scales.shape[2:]))
    if scales.ndim == 3:
        whiten = np.stack([solve_triangular(factor, np.eye(d), lower=True) for factor in scales])
        scales = np.diagonal(scales, axis1=1, axis2=2)
    else:
        whiten = None
    with np.errstate(divide="ignore"):
        offsets = np.log(mixing) - np.log(scales).sum(axis=1) - d * np.log(2 * np.pi) / 2
    posterior = np.empty((len(X), len(means)))
    log_density = np.empty(len(X))
    for start in range(0, len(X), _BLOCK):
        rows = slice(start, start + _BLOCK)
        points = np.ascontiguousarray(X[rows].T)
        joint = np.empty((len(means), points.shape[1]))
        for k, mean in enumerate(means):
            residuals = points - mean[:, None]
            white = residuals / scales[k, :, None] if whiten is None else whiten[k] @ residuals
            joint[k] = offsets[k] - np.einsum("dn,dn->n", white, white) / 2
        peak = joint.max(axis=0)
        joint = np.exp(joint - peak)
        total = joint.sum(axis=0)
        posterior[rows] = (joint / total).T
        log_density[rows] = peak + np.log(total)
    return posterior, log_density


@results.record("gaussian_mixture.Fit")
class Fit(LikelihoodFit):
    """A Gaussian mixture of K components in d dimensions. It also has `loglik`, `df`, `aic` and `bic`.

    Attributes:
        mixing: The weights, shape (K,).
        means: Shape (K, d).
        covariances: Shape (K, d, d) if full, (d, d) if tied, (K, d) if diagonal and (K,) if spherical.
        posterior: The probability that each row came from each component, shape (n, K).
        covariance: The covariance structure.
        variance_floor: The least variance allowed, as a share of the data's.
        collapsed: Whether each component rests on that floor.
        feature_names: The columns' names, or None.
        selection: From `select`, one row for each candidate.
    """

    _shown = ("n_components", "covariance", "loglik", "bic")
    mixing: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    posterior: np.ndarray
    scales: np.ndarray  # the square roots of the covariances, as in `Params`
    covariance: str
    variance_floor: float
    collapsed: np.ndarray
    feature_names: tuple[str, ...] | None
    selection: pd.DataFrame | None = None

    @property
    def n_components(self) -> int:
        """K."""
        return len(self.mixing)

    @property
    def labels(self) -> np.ndarray:
        """The most probable component of each row."""
        return self.posterior.argmax(axis=1)

    @property
    def full_covariances(self) -> np.ndarray:
        """The covariances in the shape (K, d, d), whatever their structure."""
        factors = self._factors()
        return factors @ factors.mT

    def predict(self, X: TableLike) -> np.ndarray:
        """The most probable component of each row of `X`. Columns are matched by name."""
        return self.predict_proba(X).argmax(axis=1)

    def predict_proba(self, X: TableLike) -> np.ndarray:
        """The probability that each row of `X` came from each component, shape (m, K)."""
        return self._score(X)[0]

    def score_samples(self, X: TableLike) -> np.ndarray:
        """The log density at each row of `X`."""
        return self._score(X)[1]

    def sample(self, n_samples: int = 1, *, key: KeyLike = 0) -> tuple[np.ndarray, np.ndarray]:
        """Draw new points, shape (n_samples, d), and say which component each came from."""
        n_samples = check_count("n_samples", n_samples)
        check_host(8 * n_samples * (2 * self.means.shape[1] + 2), f"n_samples={n_samples:,}", "Draw fewer.")
        random = host_generator(key)
        labels = random.choice(self.n_components, n_samples, p=self.mixing / self.mixing.sum())
        points = random.standard_normal((n_samples, self.means.shape[1]))
        for k, factor in enumerate(self._factors()):
            points[labels == k] = self.means[k] + points[labels == k] @ factor.T
        return points, labels

    def table(self) -> pd.DataFrame:
        """One row for each component and feature, with `mixing`, `mean` and `sd`."""
        sd = np.linalg.norm(self._factors(), axis=2)
        return by_feature(
            "component", self.feature_names, sd.shape, mixing=self.mixing, mean=self.means, sd=sd
        )

    def _factors(self) -> np.ndarray:
        k, d = self.means.shape
        factors = self.scales if self.scales.ndim == 3 else self.scales[:, :, None] * np.eye(d)
        return np.broadcast_to(factors, (k, d, d))

    def _score(self, X: TableLike) -> tuple[np.ndarray, np.ndarray]:
        values = match_columns(X, "X", self.feature_names, self.means.shape[1]).values
        return score(values, self.mixing, self.means, self.scales)


@results.record("gaussian_mixture.Bootstrap")
class Bootstrap(results.Bootstrap):
    """Replicates of `mixing`, `means` and `covariances`, with components matched to the fit's."""

    mixing: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    covariance: str
    feature_names: tuple[str, ...] | None

    def _labels(self, field: str) -> Sequence[Sequence[Any] | None]:
        names = self.feature_names
        return (names, names) if (field, self.covariance) == ("covariances", "tied") else (None, names, names)
