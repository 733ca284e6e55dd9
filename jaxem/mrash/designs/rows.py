"""A design that has rows. Their weights and covariates are applied to vectors, never to X, so lanes can share one X.

With S the square roots of the weights and P the projection off the weighted covariates, the regression that
the steps see is P S y on P S X. It has c fewer dimensions than there are observations, and its likelihood counts
only those that are left: otherwise it would reward a small σ² in directions that hold no data.
"""

import dataclasses
from typing import Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxem.base.numerics import full_precision
from jaxem.mrash.designs.design import Data, Design, inverse, positive_median, root

# A vector that projection shrinks to this many roundings of its length lay within the covariates' span.
SPAN_ROUNDINGS = 100


class Matrix(Protocol):
    """X as a pytree that offers products."""

    def matvec(self, coef: Float[Array, " p"]) -> Float[Array, " n"]: ...

    def rmatvec(self, rows: Float[Array, " n"]) -> Float[Array, " p"]: ...


class Measured(Matrix, Protocol):
    """One that also knows its columns' weighted sums of squares."""

    def column_squares(self, weights: Float[Array, " n"] | None) -> Float[Array, " p"]: ...


class Rows(eqx.Module):
    """The map v -> P S v."""

    root_weights: Float[Array, " n"] | None = None
    basis: Float[Array, "c n"] | None = None  # orthonormal, or zero for a redundant covariate
    to_covariates: Float[Array, "c c"] | None = None  # the basis, as combinations of the covariates

    @classmethod
    def of(cls, weights: Float[Array, " n"] | None, covariates: Float[Array, "n c"] | None) -> "Rows":
        rows = cls(None if weights is None else root(weights))
        if covariates is None:
            return rows
        n, c = covariates.shape
        # Gram-Schmidt, on vectors extended by an identity that records the combinations taken.
        vectors = jnp.concatenate([rows.scale(covariates.T), jnp.eye(c, dtype=covariates.dtype)], axis=1)

        def orthonormalise(k: Array, done: Array) -> Array:
            vector = vectors[k]
            for _ in range(2):  # the second pass removes the rounding of the first
                vector = vector - (done[:, :n] @ vector[:n]) @ done
            length = length_left(jnp.sum(vector[:n] ** 2), jnp.sum(vectors[k, :n] ** 2))
            return done.at[k].set(vector * inverse(length))

        done = jax.lax.fori_loop(0, c, orthonormalise, jnp.zeros_like(vectors))
        return cls(rows.root_weights, done[:, :n], done[:, n:])

    def dof(self, n_obs: Array, n_rows: Array, has_ones: Array | int) -> Float[Array, ""]:
        """`n_obs` less the covariates' rank. A column of ones that stands for the intercept is not counted.

        Weights that average less than 1 over the `n_rows` that have any cannot be counts, so then each
        covariate takes one average weight.
        """
        if self.basis is None:
            return n_obs
        rank = jnp.any(self.basis != 0, axis=1).sum(dtype=n_obs.dtype) - has_ones
        left = n_obs - rank * jnp.minimum(1, n_obs / n_rows)
        return jnp.where(rank < n_rows, left, n_obs)  # otherwise nothing is left to fit, as `is_sound` finds

    def scale(self, vectors: Float[Array, "... n"]) -> Float[Array, "... n"]:
        if self.root_weights is None:
            return vectors
        return vectors * jnp.broadcast_to(self.root_weights, vectors.shape)

    def project(self, vectors: Float[Array, "... n"]) -> Float[Array, "... n"]:
        scaled = self.scale(vectors)
        return scaled if self.basis is None else scaled - (scaled @ self.basis.T) @ self.basis

    def regress(self, vector: Float[Array, " n"]) -> Float[Array, " c"]:
        """The covariates' weighted least squares coefficients."""
        if self.basis is None or self.to_covariates is None:
            return jnp.zeros(0, vector.dtype)
        return (self.basis @ self.scale(vector)) @ self.to_covariates


def length_left(squares: Array, squares_before: Array) -> Array:
    """A projected vector's length, or 0 if that is only rounding."""
    rounding = SPAN_ROUNDINGS * jnp.finfo(squares.dtype).eps
    return root(jnp.where(squares < rounding**2 * squares_before, 0, squares))


def by_norms(norms: Array, n_obs: Array, dof: Array, standardize: bool) -> dict[str, Array]:
    """The fields of a design that follow from its columns' lengths."""
    w = jnp.where(norms > 0, jnp.maximum(dof - 1, 1), 0) if standardize else norms**2
    return {"norms": norms, "w": w, "n_obs": n_obs, "dof": dof, "base_grid": dof / positive_median(w)}


class RowDesign(Design):
    """P S X, known through products alone. `y` and `fitted` are values of the rows, before P and S."""

    matrix: Matrix
    rows: Rows

    @classmethod
    @full_precision
    def of(cls, matrix: Measured, rows: Rows, n_obs: Array, dof: Array, *, standardize: bool) -> Self:
        squares = matrix.column_squares(None if rows.root_weights is None else rows.root_weights**2)
        if rows.basis is not None:
            left = squares - jnp.sum(jax.vmap(matrix.rmatvec)(rows.scale(rows.basis)) ** 2, axis=0)
            # A difference of squares keeps only half of the digits that a projected column would.
            squares = jnp.where(left > SPAN_ROUNDINGS * jnp.finfo(left.dtype).eps * squares, left, 0)
        return cls(
            **by_norms(root(squares), n_obs, dof, standardize), background=None, matrix=matrix, rows=rows
        )

    @full_precision
    def regression(self, y: Float[Array, " n"], leftover: ArrayLike = 0) -> Data:
        """The regression of y on this design. `leftover` is y's squares outside these rows."""
        leftover = jnp.asarray(leftover, y.dtype)
        after = jnp.sum(self.rows.project(y) ** 2) + leftover
        before = jnp.sum(self.rows.scale(y) ** 2) + leftover
        return Data(self, y, leftover, length_left(after, before) ** 2 / self.dof)

    def with_rows(self, rows: Rows) -> Self:
        """The design for other weights, with the same prior on the coefficients."""
        design = self.of(self.matrix, rows, self.n_obs, self.dof, standardize=False)  # type: ignore[arg-type]
        norms = jnp.where(self.norms > 0, design.norms, 0)
        w = self.w * (norms * inverse(self.norms)) ** 2
        return dataclasses.replace(design, norms=norms, w=w, base_grid=self.base_grid)

    def row_variances(self, variances: Float[Array, " p"]) -> Float[Array, " n"]:
        """Those of Xb less its fit by the covariates, for independent coefficients with these variances."""
        matrix = self.matrix
        basis = self.rows.basis
        whole = matrix.row_squares(variances)  # type: ignore[attr-defined]  # only a trend's lacks it
        if basis is None:
            return whole
        loadings = jax.vmap(matrix.rmatvec)(self.rows.scale(basis))
        shared = loadings * variances[None]
        covariates = basis * inverse(self.rows.scale(jnp.ones_like(whole)))[None]
        changes = (shared @ loadings.T) @ covariates - 2 * jax.vmap(matrix.matvec)(shared)
        return jnp.maximum(whole + jnp.sum(covariates * changes, axis=0), 0)

    @property
    def n_temporaries(self) -> int:
        return getattr(self.matrix, "n_temporaries", 0)

    def times(self, coef: Array) -> Array:
        return self.matrix.matvec(coef)

    def misfit(self, y: Array, coef: Array, fitted: Array) -> Array:
        return jnp.sum(self.rows.project(y - fitted) ** 2)

    def products(self, y: Array, fitted: Array) -> Array:
        return self.transposed(self.rows.scale(self.rows.project(y - fitted))) * inverse(self.norms)

    def fitted_squares(self, coef: Array, fitted: Array) -> Array:
        return jnp.sum(self.rows.project(fitted) ** 2)

    def covariance(self, y: Array, coef: Array, fitted: Array) -> Array:
        return self.rows.project(y) @ self.rows.project(fitted) / self.dof

    def covariate_coef(self, y: Array, fitted: Array) -> Array:
        return self.rows.regress(y - fitted)

    def weighted(self, tau: Array) -> Self:
        assert self.background is not None
        return dataclasses.replace(super().weighted(tau), rows=Rows(jnp.sqrt(self.background.weights(tau))))

    def residuals(self, y: Array, fitted: Array) -> tuple[Array, float]:
        return y - fitted, 0.0

    def transposed(self, rows: Array) -> Array:
        return self.matrix.rmatvec(rows)
