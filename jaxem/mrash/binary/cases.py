"""A binary trait, and the Gaussian regressions that stand in for it."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxem.mrash.designs.dense import DenseDesign
from jaxem.mrash.designs.design import Data, Unshrunk, inverse, root
from jaxem.mrash.designs.packed import unpacked
from jaxem.mrash.designs.rows import RowDesign, Rows


class Cases(eqx.Module):
    """One binary trait. A *predictor* is each row's log odds or probit: the fixed effects, Xb and any background.

    Attributes:
        design: X, with the weights of `rows`.
        y: 1 for a case and 0 for a control.
        fixed: The intercept's column and the covariates.
        rows: Those and the rows' counts.
        axes: For a background, the U that takes these rows to the design's.
        unshrunk: As in `Data`, and so is `holds_tau`.
    """

    design: RowDesign
    y: Float[Array, " n"]
    fixed: Float[Array, "n c"] | None
    rows: Rows
    axes: Float[Array, "n m"] | None = None
    unshrunk: Unshrunk | None = None
    holds_tau: Bool[Array, ""] | None = None

    @property
    def dtype(self) -> jnp.dtype:
        return self.y.dtype

    @property
    def _roots(self) -> Float[Array, " n"]:
        return self.rows.scale(jnp.ones_like(self.y))

    @property
    def counts(self) -> Float[Array, " n"]:
        """How many observations each row stands for."""
        return self._roots**2

    @property
    def has_both(self) -> Bool[Array, ""]:
        """Whether there are cases and controls."""
        return (self.counts @ self.y > 0) & (self.counts @ (1 - self.y) > 0)

    @property
    def baseline(self) -> Float[Array, ""]:
        """As in `Data`, and so is `term_size`. The ELBO leaves nothing out."""
        return jnp.zeros_like(self.design.dof)

    @property
    def term_size(self) -> Float[Array, ""]:
        return self.design.dof / 2

    def mean(self, values: Float[Array, " n"]) -> Float[Array, ""]:
        return self.counts @ values * inverse(self.counts.sum())

    def rotate(self, values: Float[Array, " n"]) -> Array:
        """Values of the rows, in the design's form."""
        if self.axes is None:
            return values
        return _lengthen(self.rows.project(values) @ self.axes, self.design)

    def regression(self, values: Float[Array, " n"]) -> Data:
        """That of these values."""
        rotated = self.rotate(values)
        leftover = 0
        if self.axes is not None:
            leftover = jnp.maximum(jnp.sum(self.rows.project(values) ** 2) - rotated @ rotated, 0)
        data = self.design.regression(rotated, leftover)
        return dataclasses.replace(data, holds_tau=self.holds_tau, omits_constant=True)

    def reweighted(self, weights: Float[Array, " n"]) -> "Cases":
        """With the counts multiplied by weights whose mean is 1. A background's rows must be rotated anew."""
        rows = Rows.of(self.counts * weights, self.fixed)
        if self.axes is None:
            return dataclasses.replace(self, design=self.design.with_rows(rows), rows=rows)
        design = self.design
        assert isinstance(design, DenseDesign) and design.background is not None
        width = self.axes.shape[1]
        span, triangle = jnp.linalg.qr(rows.project(self.axes.T * inverse(self._roots)[None]).T)
        covariance = (triangle * design.background.eigenvalues[None, :width]) @ triangle.T
        # A negative eigenvalue keeps the padding last, and apart from the rows that merely have d = 0.
        is_used = jnp.arange(width) < (width if design.matrix.extent is None else design.matrix.extent.rows)
        eigenvalues, turn = jnp.linalg.eigh(
            covariance - jnp.diag(jnp.where(is_used, 0, jnp.trace(covariance)))
        )
        turn = jnp.where(is_used[None], turn[:, ::-1], 0)
        design = design.turned(turn.T @ triangle, _lengthen(jnp.maximum(eigenvalues[::-1], 0), design))
        return dataclasses.replace(self, design=design, rows=rows, axes=span @ turn)

    def row_coef_of(self, weighted: "Cases", row_coef: Array) -> Array:
        """A kinship's coefficients for the rotated rows of `weighted`, as those for these."""
        assert self.axes is not None and weighted.axes is not None
        by_row = weighted.rows.scale(weighted.axes @ row_coef[: self.axes.shape[1]])
        return _lengthen((by_row * inverse(self._roots)) @ self.axes, self.design)

    def predictor(
        self, values: Float[Array, " n"], genetic: Array, noise: Float[Array, " c"] | None = None
    ) -> Float[Array, " n"]:
        """The genetic values and the fixed effects' fit to what those leave. Standard normal `noise` draws that fit."""
        rows = self.rows
        if self.axes is None:
            residuals = rows.project(values - genetic)
        else:
            residuals = rows.project(values) - self.axes @ genetic[: self.axes.shape[1]]
        if noise is not None and rows.basis is not None:
            residuals -= noise @ rows.basis
        return jnp.where(self._roots > 0, values - residuals * inverse(self._roots), 0)

    def row_variances(
        self, variances: Float[Array, " p"], tau: Array | None, sigma2: Array
    ) -> Float[Array, " n"]:
        """Those of the predictors, for independent effects with these variances, and any background given them."""
        design = self.design
        if self.axes is None:
            return design.row_variances(variances)
        assert isinstance(design, DenseDesign) and design.background is not None and tau is not None
        width = self.axes.shape[1]
        # The background makes up for all but h_i of an effect's error in rotated row i.
        kept = design.background.weights(tau)[:width]
        columns = unpacked(design.matrix.values)[..., :width].reshape(-1, width) * kept[None]
        covariance = (columns.T * design.matrix.split(variances).reshape(1, -1)) @ columns
        covariance += jnp.diag(sigma2 * (1 - kept))
        return jnp.sum((self.axes @ covariance) * self.axes, axis=1) * inverse(self.counts)


def _lengthen(values: Array, design: RowDesign) -> Array:
    """Values of the first rotated rows, with zeros for the design's further padding."""
    assert design.background is not None
    return jnp.pad(values, (0, len(design.background.eigenvalues) - len(values)))


def genetic_values(data: Data, fitted: Array, tau: Array | None, noise: Array | None = None) -> Array:
    """Xb and any background's posterior mean, in the design's form. With `noise`, a draw of it for σ = 1."""
    background = data.design.background
    if background is None or tau is None:
        return fitted
    shares = tau * background.eigenvalues * background.weights(tau)
    mean = fitted + shares * (data.y - fitted)
    return mean if noise is None else mean + root(shares) * noise
