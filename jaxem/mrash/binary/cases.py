"""A binary trait, and the Gaussian regressions that stand in for it."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxem.mrash.designs.design import Data, Unshrunk, inverse, root
from jaxem.mrash.designs.rows import RowDesign, Rows


class Cases(eqx.Module):
    """One binary trait. A *predictor* is each row's log odds or probit: the fixed effects, Xb and any background.

    Attributes:
        design: X, with no weights but the rows' counts.
        y: 1 for a case and 0 for a control.
        fixed: The intercept's column and the covariates, for a design that takes new weights.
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
    def counts(self) -> Float[Array, " n"]:
        """How many observations each row stands for."""
        return self.rows.scale(jnp.ones_like(self.y)) ** 2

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

    def usable(self, weights: Float[Array, " n"]) -> Float[Array, " n"]:
        """The nearest weights that the design can take. A background's rotation holds for equal ones only."""
        return weights if self.axes is None else jnp.full_like(weights, self.mean(weights))

    def rotate(self, values: Float[Array, " n"]) -> Array:
        """Values of the rows, in the design's form."""
        return values if self.axes is None else self.rows.project(values) @ self.axes

    def regression(self, values: Float[Array, " n"], weights: Float[Array, " n"] | None = None) -> Data:
        """That of these values. Any `weights` are `usable` and have the mean 1."""
        design = self.design
        rotated = self.rotate(values)
        leftover = 0
        if self.axes is not None:
            leftover = jnp.maximum(jnp.sum(self.rows.project(values) ** 2) - rotated @ rotated, 0)
        elif weights is not None:
            design = design.with_rows(Rows.of(self.counts * weights, self.fixed))
        data = design.regression(rotated, leftover)
        return dataclasses.replace(data, holds_tau=self.holds_tau, omits_constant=True)

    def predictor(
        self, data: Data, values: Float[Array, " n"], genetic: Array, noise: Float[Array, " c"] | None = None
    ) -> Float[Array, " n"]:
        """The genetic values and the fixed effects' fit to what those leave. Standard normal `noise` draws that fit."""
        if self.axes is None:
            assert isinstance(data.design, RowDesign)
            rows = data.design.rows
            residuals = rows.project(values - genetic)
        else:
            rows = self.rows
            residuals = rows.project(values) - self.axes @ genetic
        if noise is not None and rows.basis is not None:
            residuals -= noise @ rows.basis
        roots = rows.scale(jnp.ones_like(values))
        return jnp.where(roots > 0, values - residuals * inverse(roots), 0)


def genetic_values(data: Data, fitted: Array, tau: Array | None, noise: Array | None = None) -> Array:
    """Xb and any background's posterior mean, in the design's form. With `noise`, a draw of it for σ = 1."""
    background = data.design.background
    if background is None or tau is None:
        return fitted
    shares = tau * background.eigenvalues * background.weights(tau)
    mean = fitted + shares * (data.y - fitted)
    return mean if noise is None else mean + root(shares) * noise
