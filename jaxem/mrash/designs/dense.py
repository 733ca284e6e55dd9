"""A design whose columns are stored, and its sweep. The rows may also be those of a factor of the Gram matrix.

One product gives xᵀr for a whole block of columns; the updates within it need only its correlations; a second product
brings the residual up to date. The iterates are those of the column-by-column loop, and under `vmap` both products
are matrix products over all lanes.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxem.base.numerics import full_precision
from jaxem.em.runtime.kernels import loop, put, take
from jaxem.mrash import model
from jaxem.mrash.background import Background, weight_table
from jaxem.mrash.designs.columns import CPU_BLOCK, Columns
from jaxem.mrash.designs.design import inverse, root
from jaxem.mrash.designs.packed import unpacked
from jaxem.mrash.designs.rows import RowDesign, Rows, by_norms, length_left
from jaxem.mrash.designs.rule import Form, Rule, Swept
from jaxem.mrash.designs.sweep import update_block

T = TypeVar("T")
# Columns that `by_column` takes at a time, so that their tables stay in a CPU's cache.
TILE = 256
# With a background, a block's correlations are tabulated at every so many τ of its grid, and interpolated by a
# cubic, to about three digits. They only steer a sweep: the ELBO and its optima do not depend on them.
CORRELATIONS_EVERY = 5
CUBIC = 4


class DenseDesign(RowDesign):
    """P S X, with X as `Columns`.

    Attributes:
        correlations: Within each block, each column's correlation with the later ones. With a background on a
            CPU they are a table, (blocks, size, taus, size).
        loadings: Each weighted column's coordinates in the covariates' basis.
        tau_shares: What interpolates that table at the design's τ.
    """

    matrix: Columns  # type: ignore[assignment]
    correlations: Float[Array, "blocks size ... size"]
    loadings: Float[Array, "blocks size c"] | None
    tau_shares: Float[Array, " taus"] | None = None

    @classmethod
    @full_precision
    def of(cls, matrix: Columns, rows: Rows, n_obs: Array, dof: Array, *, standardize: bool) -> Self:  # type: ignore[override]
        norms, correlations, loadings = cls.correlate(matrix, rows)
        return cls(
            **by_norms(norms, n_obs, dof, standardize),
            background=None,
            matrix=matrix,
            rows=rows,
            correlations=correlations,
            loadings=loadings,
        )

    @classmethod
    @full_precision
    def rotated(
        cls, matrix: Columns, eigenvalues: Array, dof: Array, *, of_columns: bool, sweeps: bool
    ) -> Self:
        """The design of rotated rows, for a background. Their weights and covariates are already applied."""

        def column_squares(taus: Array) -> Array:
            weights = weight_table(taus, eigenvalues)
            _, by_block = matrix.scan(lambda _, block: (None, block**2 @ weights.T), None, matrix.values)
            return jax.vmap(matrix.merge, in_axes=2)(by_block)

        background = Background.of(eigenvalues, dof, column_squares, of_columns=of_columns)
        count, size, _ = matrix.values.shape
        # An accelerator's blocks are too large to tabulate, and it can afford to correlate them at every τ.
        correlations = (
            _tabulate(matrix, background)
            if sweeps and size <= CPU_BLOCK
            else jnp.zeros((count, 0, 0), dof.dtype)
        )
        return cls(
            **by_norms(root(background.column_squares[0]), dof, dof, False),
            background=background,
            matrix=matrix,
            rows=Rows(),
            correlations=correlations,
            loadings=None,
        )

    def turned(self, turn: Float[Array, "m m"], eigenvalues: Array) -> Self:
        """The design of rotated rows that are `turn` times the first of these, with the same default grid."""
        assert self.background is not None
        values = unpacked(self.matrix.values)
        turned = jnp.pad(
            values[..., : len(turn)] @ turn.T, ((0, 0), (0, 0), (0, values.shape[-1] - len(turn)))
        )
        design = self.rotated(
            dataclasses.replace(self.matrix, values=turned),
            eigenvalues,
            self.dof,
            of_columns=self.background.of_columns,
            sweeps=self.correlations.size > 0,
        )
        return dataclasses.replace(design, base_grid=self.base_grid)

    @staticmethod
    def correlate(matrix: Columns, rows: Rows) -> tuple[Array, Array, Array | None]:
        """The columns' lengths, and each block's correlations and loadings."""

        def visit(_: None, block: Float[Array, "size n"]) -> tuple[None, tuple[Array, Array, Array | None]]:
            projected = scaled = rows.scale(block)
            loadings = None
            if rows.basis is not None:
                loadings = scaled @ rows.basis.T
                projected = scaled - loadings @ rows.basis
            gram = projected @ projected.T
            squares = jnp.diagonal(gram)
            norms = length_left(
                squares, squares if loadings is None else squares + jnp.sum(loadings**2, axis=1)
            )
            return None, (norms, jnp.triu(gram * inverse(norms)[None] * inverse(norms)[:, None], 1), loadings)

        _, (norms, correlations, loadings) = matrix.scan(visit, None, matrix.values)
        return matrix.merge(norms), correlations, loadings

    def column(self, j: Array) -> Array:
        return self.matrix.column(j)

    def weighted(self, tau: Array) -> Self:
        assert self.background is not None
        design = super().weighted(tau)
        if self.correlations.ndim == 3:
            return dataclasses.replace(design, correlations=self.correlate(self.matrix, design.rows)[1])
        return dataclasses.replace(design, tau_shares=self.background.shares(tau, CORRELATIONS_EVERY, CUBIC))

    def sweep(
        self,
        y: Array,
        effects: Array,
        fitted: Array,
        form: Form,
        rule: Rule,
        values: PyTree,
        *parameters: Array,
    ) -> Swept:
        matrix = self.matrix

        def visit(residual: Array, block: tuple[Array, ...]) -> tuple[Array, PyTree]:
            x, correlations, to_unit, values, old = block
            if self.tau_shares is not None:
                correlations = jnp.einsum("t,jtk->jk", self.tau_shares, correlations)
            z = old + to_unit * (x @ self.rows.scale(self.rows.project(residual)))
            updated = update_block(form, rule, values, correlations, z, old, parameters)
            return residual - (to_unit * (updated[1] - old)) @ x, updated

        by_column = jax.tree.map(matrix.split, (inverse(self.norms), values, effects))
        residual, (*updated, likelihoods) = matrix.scan(
            visit, y - fitted, (matrix.values, self.correlations, *by_column)
        )
        z, effects, notes = jax.tree.map(matrix.merge, updated)
        table = None if likelihoods is None else likelihoods.reshape(-1, likelihoods.shape[-1])
        return Swept(z, effects, y - residual, notes, table)

    def update_mixing(
        self, likelihoods: Float[Array, "padded K"], mixing: Array, n_longer: int
    ) -> tuple[Array, Array]:
        shares = self._shares()
        return model.update_mixing(
            lambda mixing: (
                (shares / (likelihoods @ mixing + (shares == 0).astype(shares.dtype))) @ likelihoods
            ),
            mixing,
            n_longer,
        )

    def _shares(self) -> Float[Array, " padded"]:
        """Each column's share in a mean over those that take part, in the sweep's order."""
        return (self.matrix.split(self.w).ravel() > 0).astype(self.w.dtype) / self.n_varying

    def by_column(self, function: Callable[..., T], *vectors: Array) -> T:
        extent = self.matrix.extent
        size = self.matrix.values.shape[1]
        if extent is None or size > CPU_BLOCK:
            return function(*vectors)
        tile = math.gcd(len(self.w), TILE)
        traced = jax.jit(function, inline=True)  # or finding the shapes would trace it a second time

        def fill(index: Array, whole: T) -> T:
            part = traced(*(take(vector, [index * tile], tile) for vector in vectors))
            return jax.tree.map(lambda all_, some: put(all_, index * tile, some), whole, part)

        shapes = traced.eval_shape(*(vector[:tile] for vector in vectors))
        n_tiles = jax.lax.div(extent.blocks * size + (tile - 1), np.int32(tile))
        return loop(n_tiles, fill, jax.tree.map(lambda _: jnp.zeros_like(self.w), shapes))


def _tabulate(matrix: Columns, background: Background) -> Float[Array, "blocks size taus size"]:
    """Each block's correlations at the tabulated τ, from one product with all their weights."""
    assert background.row_weights is not None
    weights = jnp.concatenate([background.row_weights[:1], background.row_weights[1::CORRELATIONS_EVERY]])
    size = matrix.values.shape[1]
    left, right = np.triu_indices(size)
    pairs = np.zeros((size, size), np.int32)
    pairs[left, right] = np.arange(len(left))

    def visit(_: None, block: Float[Array, "size n"]) -> tuple[None, Array]:
        products = jnp.concatenate([block[j][None] * block[j:] for j in range(size)])
        gram = (products @ weights.T)[pairs].transpose(2, 0, 1)
        to_unit = inverse(root(jnp.diagonal(gram, axis1=1, axis2=2)))
        return None, jnp.triu(gram * to_unit[:, None] * to_unit[:, :, None], 1).swapaxes(0, 1)

    return matrix.scan(visit, None, matrix.values)[1]
