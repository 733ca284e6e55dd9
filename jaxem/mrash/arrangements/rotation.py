"""Rows in which the background is independent noise.

With the intercept and covariates projected out, XXᵀ = U diag(d) Uᵀ, or the kinship in its place. Row i of Uᵀy
then has the variance σ² (1 + τ d_i) about row i of UᵀX b. The directions that the projection empties are
dropped, as in REML: a row with d = 0 and no data would reward a σ² of 0, and so invent a background.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from jaxem.base.blas import blas_threads_for
from jaxem.em.runtime.memory import check_fits
from jaxem.frontend.columns import collinear
from jaxem.frontend.missing import as_floats
from jaxem.mrash.covariance import RotatedColumns, RotatedKinship
from jaxem.mrash.designs.gram import Factor
from jaxem.mrash.designs.operators import AnyMatrix
from jaxem.mrash.designs.rows import SPAN_ROUNDINGS
from jaxem.mrash.inputs.matrices import SQUARES_HELD
from jaxem.mrash.inputs.products import linear_predictor

# Cells of X handled at a time: enough for fast matrix products.
SLAB_CELLS = 2**21
# From this many rows for each column, XᵀX is factored instead of XXᵀ.
TALL_RATIO = 1.5


class Predictors:
    """One X, read in slabs: less `origin`, and with `means` in place of what is missing."""

    def __init__(self, X: AnyMatrix, means: np.ndarray, intercept: bool) -> None:
        self.X = X
        self.means = means
        self.origin = means * intercept

    def slab(self, rows: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        part = self.X[rows, columns] if isinstance(self.X, np.ndarray) else self.X[:, columns][rows].toarray()
        values = as_floats(part) - self.origin[columns]
        if np.isnan(values.sum()):
            values = np.where(np.isnan(values), (self.means - self.origin)[columns], values)
        return values

    def times(self, coef: np.ndarray) -> np.ndarray:
        """X b for each row of `coef`, (L, n), on the user's own scale."""
        return linear_predictor(self.X, coef, self.means).T


def _slices(count: int, other: int) -> Iterator[slice]:
    step = max(1, SLAB_CELLS // other)
    return (slice(first, first + step) for first in range(0, count, step))


class Rotation:
    """The decomposition for one set of row weights, shared by all responses that have them.

    Attributes:
        d: The eigenvalues, (m,). Directions beyond these have d = 0, and X has no part in them.
        columns: The rotated X, transposed: (p, m).
        scales: What X's columns were multiplied by.
        n_obs: The total weight.
        dof: That, less the rank of the intercept and covariates.
        lowest: The lowest eigenvalue before negative ones were set to 0, over the mean one.
    """

    def __init__(
        self,
        predictors: Predictors,
        fixed: np.ndarray,
        weights: np.ndarray,
        kinship: np.ndarray | None,
        *,
        intercept: bool,
        standardize: bool,
        prior_scale: np.ndarray | None,
        summary_n: float | None,
        dtype: np.dtype,
        budget: int,
    ) -> None:
        self._predictors = predictors
        self._kinship = kinship
        self._dtype = dtype
        self._rows = np.flatnonzero(weights)
        self._n_fixed = fixed.shape[1]
        self._roots = np.sqrt(weights[self._rows])
        self._least = SPAN_ROUNDINGS * float(np.finfo(dtype).eps)
        redundant = [k for k, _ in collinear(fixed, weights, self._least)] if fixed.size else []
        self._kept = np.setdiff1d(np.arange(self._n_fixed), redundant)
        self._span, self._triangle = np.linalg.qr(
            fixed[np.ix_(self._rows, self._kept)] * self._roots[:, None]
        )
        n, rank = self._span.shape
        p = len(predictors.means)
        self.n_obs = float(weights.sum())
        self.dof = self.n_obs - rank * min(1, self.n_obs / n)  # as `Rows.dof` counts
        if summary_n is not None:  # the rows stand for centred data, whose intercept took one direction
            self.n_obs = summary_n
            self.dof = summary_n - 1
            intercept = True
        self._unit = np.sqrt(max(self.dof + intercept - 1, 1)) if standardize else None
        self._prior_scale = np.ones(p) if prior_scale is None else prior_scale
        self._along = np.zeros((rank, p))  # X's coordinates in the span of the intercept and covariates

        tall = kinship is None and n - rank >= TALL_RATIO * p
        side = p if tall else n
        check_fits(
            2 * side * p * dtype.itemsize + SQUARES_HELD * 8 * side**2,
            budget,
            f"two rotated copies of X and the decomposition of a matrix of {side:,} × {side:,}",
            "fit without a polygenic background",
        )
        self._factor: Factor | None = None
        with np.errstate(over="ignore", invalid="ignore"):
            self.columns = self._factor_gram() if tall else self._project_columns()
            if kinship is None:
                covariance = (self.columns.T @ self.columns).astype(np.float64)
            else:
                covariance = kinship[np.ix_(self._rows, self._rows)] * self._roots * self._roots[:, None]
                covariance = self._project(self._project((covariance + covariance.T) / 2).T)
        self._decompose(covariance, self._span[:0, :0] if tall else self._span)
        vectors = self._vectors.astype(dtype)
        m = len(self.d)
        for part in _slices(p, max(m, 1)):
            self.columns[part, :m] = self.columns[part] @ vectors
        self.columns = self.columns[:, :m]

    def _project(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - (vectors @ self._span) @ self._span.T

    def _scales(self, left: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """From columns' squares after and before the projection. A column within the span gets 0."""
        _require_finite(whole, self._dtype)
        varies = left > self._least**2 * whole
        return varies * (1.0 if self._unit is None else self._unit / np.sqrt(np.where(varies, left, 1)))

    def _project_columns(self) -> np.ndarray:
        p = len(self._predictors.means)
        columns = np.empty((p, len(self._rows)), self._dtype)
        self.scales = np.empty(p)
        for part in _slices(p, len(self._rows)):
            slab = self._predictors.slab(self._rows, part).T * self._roots
            self._along[:, part] = (slab @ self._span).T
            left = slab - self._along[:, part].T @ self._span.T
            squares = (np.einsum("ij,ij->i", x, x) for x in (left, slab))
            self.scales[part] = self._prior_scale[part] * self._scales(*squares)
            columns[part] = left * self.scales[part, None]
        return columns

    def _row_slabs(self) -> Iterator[tuple[slice, np.ndarray]]:
        for part in _slices(len(self._rows), len(self._predictors.means)):
            yield part, self._predictors.slab(self._rows[part]) * self._roots[part, None]

    def _factor_gram(self) -> np.ndarray:
        """Fᵀ for a factor F of the projected XᵀX, whose few rows then stand for X's."""
        p = len(self._predictors.means)
        along = self._along
        gram = np.zeros((p, p))
        for part, slab in self._row_slabs():
            along += self._span[part].T @ slab
        for part, slab in self._row_slabs():
            slab -= self._span[part] @ along
            gram += slab.T @ slab
        squares = np.diagonal(gram)
        self.scales = self._prior_scale * self._scales(squares, squares + np.sum(along**2, axis=0))
        self._factor = Factor.of(gram * self.scales * self.scales[:, None], float(np.finfo(float).eps))
        return np.array(self._factor.rows(self._factor.rank).T, self._dtype, order="C")

    def _decompose(self, covariance: np.ndarray, span: np.ndarray) -> None:
        _require_finite(covariance, self._dtype)
        if (
            span.size
        ):  # a negative eigenvalue sets the emptied directions apart from those that merely have d = 0
            covariance -= (2 * np.linalg.norm(covariance) or 1) * (span @ span.T)
        with blas_threads_for(covariance):
            values, vectors = np.linalg.eigh(covariance)
        values = values[span.shape[1] :]
        self._vectors = vectors[:, span.shape[1] :]
        self.d = np.maximum(values, 0)
        if self._kinship is not None:
            whole = np.diagonal(self._kinship)[self._rows] @ self._roots**2
            self.d *= self.d.sum() > self._least * whole  # or else the covariates explain all of it
        self.lowest = float(values[0] / self.d.mean()) if self.d.any() else 0.0

    def rotate(self, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each response's rotated rows, and its squares in the directions beyond them."""
        whole = Y[:, self._rows] * self._roots
        left = self._project(whole)
        squares = np.sum(left**2, axis=1)
        varies = squares > self._least**2 * np.sum(whole**2, axis=1)
        left = left * varies[:, None]
        squares = squares * varies
        leftover = np.zeros(len(Y))
        if self._factor is not None:
            products = sum(left[:, part] @ slab for part, slab in self._row_slabs()) * self.scales
            left, leftover = self._factor.reduce(products, squares, self._factor.rank)
        return left @ self._vectors, np.maximum(leftover, 0)

    def axes(self) -> np.ndarray:
        """U, for the rows in use. From a factor of XᵀX it has zeros for the directions whose d is only rounding."""
        if self._factor is None:
            return self._vectors
        per_d = np.divide(1, self.d, out=np.zeros_like(self.d), where=self.d > self._least * self.d.max())
        coef = self.columns * self.scales[:, None] * per_d
        return self._project(np.vstack([slab @ coef for _, slab in self._row_slabs()]).T).T

    def kept_size(self) -> int:
        """The bytes of `for_intervals`."""
        return self.columns.nbytes + (0 if self._kinship is None else 8 * len(self._kinship) * len(self.d))

    def for_intervals(self, n_responses: int) -> RotatedColumns:
        """What the variance of a prediction needs of this decomposition."""
        kinship = None
        if self._kinship is not None:
            count = len(self._kinship)
            axes = np.zeros((count, len(self.d)))
            axes[self._rows] = self._vectors * self._roots[:, None]
            to_fixed = np.zeros((count, self._n_fixed))
            to_fixed[self._rows] = self._from_span(self._span * self._roots[:, None])
            kinship = RotatedKinship(axes=axes, to_fixed=to_fixed, fixed_kinship=self._kinship @ to_fixed)
        return RotatedColumns(
            scales=self.scales,
            blocks=(self.columns,),
            eigenvalues=(self.d,),
            weights=np.ones((n_responses, 1)),
            kinship=kinship,
        )

    def unrotate(self, row_coef: np.ndarray) -> np.ndarray:
        """Coefficients of the rotated rows as those of the kinship's columns."""
        assert self._kinship is not None
        coef = np.zeros((len(row_coef), len(self._kinship)))
        coef[:, self._rows] = (row_coef @ self._vectors.T) * self._roots
        return coef

    def _from_span(self, along: np.ndarray) -> np.ndarray:
        coef = np.zeros((len(along), self._n_fixed))
        coef[:, self._kept] = np.linalg.solve(self._triangle, along.T).T
        return coef

    def regress(self, vectors: np.ndarray) -> np.ndarray:
        """The weighted least squares coefficients of the intercept and covariates; 0 for a redundant one."""
        return self._from_span(vectors[:, self._rows] @ (self._span * self._roots[:, None]))

    def regress_columns(self) -> np.ndarray:
        """The same for each column of X, on the user's own scale."""
        coef = self._from_span(self._along.T)
        coef[:, :1] += self._predictors.origin[:, None]  # which is 0 unless the first is the intercept
        return coef

    @cached_property
    def _kinship_root(self) -> np.ndarray:
        assert self._kinship is not None
        with blas_threads_for(self._kinship):
            values, vectors = np.linalg.eigh(self._kinship)
        return vectors * np.sqrt(np.maximum(values, 0))

    def deviations(self, generators: list[np.random.Generator], tau: np.ndarray) -> np.ndarray:
        """Posterior draws of the background less its mean, on the user's rows and for σ = 1.

        Such a draw is distributed as the error made in estimating a draw from the prior (Matheron's rule).
        """
        X = self._predictors
        K = self._kinship
        m = len(self.d)
        normals = np.stack(
            [generator.normal(size=m + len(self.scales if K is None else K)) for generator in generators]
        )
        effects = np.sqrt(tau)[:, None] * normals[:, m:]
        drawn = X.times(effects * self.scales) if K is None else effects @ self._kinship_root.T
        row_coef = (self.rotate(drawn)[0] + normals[:, :m]) * tau[:, None] / (1 + tau[:, None] * self.d)
        if K is None:
            return drawn - X.times((row_coef.astype(self._dtype) @ self.columns.T) * self.scales)
        return drawn - self.unrotate(row_coef) @ K


def _require_finite(squares: np.ndarray, dtype: np.dtype) -> None:
    if not np.isfinite(squares).all():
        raise ValueError(f"X or kinship is so large that its squares overflow {dtype}. Rescale it.")
