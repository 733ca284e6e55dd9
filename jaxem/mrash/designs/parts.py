"""Each design in two parts: what all lanes share, and what a lane brings. Compiled code puts them together."""

import abc
import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxem.mrash.background import Background, weight_table
from jaxem.mrash.binary.cases import Cases
from jaxem.mrash.designs.blocks import BlockDesign, Rotated, RotatedBlocks
from jaxem.mrash.designs.columns import Columns
from jaxem.mrash.designs.dense import DenseDesign
from jaxem.mrash.designs.design import Data, root
from jaxem.mrash.designs.rows import Matrix, RowDesign, Rows
from jaxem.mrash.designs.tiles import Group, Tile, fill_table, map_groups


class Shared(eqx.Module):
    """What all lanes share."""

    @abc.abstractmethod
    def data(self, own: PyTree, priority: Float[Array, " p"] | None = None) -> Data | Cases:
        """A lane's regression. With a `priority`, its sweep visits the columns that have the highest first."""


class OwnRows(NamedTuple):
    """What a lane brings to a design with rows."""

    y: ArrayLike  # centred, and in units of its own scale
    leftover: ArrayLike
    weights: ArrayLike | None = None
    blocks: ArrayLike | None = None  # its own X


class SharedRows(Shared):
    """What lanes share of a design with rows."""

    @abc.abstractmethod
    def design_of(self, own: OwnRows, priority: Array | None) -> RowDesign: ...

    def data(self, own: OwnRows, priority: Array | None = None) -> Data:
        return self.design_of(own, priority).regression(own.y, own.leftover)  # type: ignore[arg-type]


class WholeDesign(SharedRows):
    """A design that lanes share as it is."""

    design: RowDesign

    def design_of(self, own: OwnRows, priority: Array | None) -> RowDesign:
        assert priority is None
        return self.design


class RowParts(SharedRows):
    """The makings of a design with rows.

    Attributes:
        n_rows: How many rows have weight.
        has_ones: 1 if the first covariate stands for the intercept, and otherwise 0.
        order: The columns' positions in the order of the visits, or None for their own.
        eigenvalues: For rotated rows, those of their background.
        prior_scale: Each column's. Rotated columns have been multiplied by it instead.
    """

    kind: type[RowDesign] = eqx.field(static=True)
    matrix: Matrix
    n_obs: Float[Array | np.ndarray, ""]
    n_rows: Float[Array | np.ndarray, ""] | None = None
    has_ones: Float[Array | np.ndarray, ""] | None = None
    covariates: Float[Array | np.ndarray, "n c"] | None = None
    weights: Float[Array | np.ndarray, " n"] | None = None
    order: Int[Array | np.ndarray, " p"] | None = None
    eigenvalues: Float[Array | np.ndarray, " n"] | None = None
    prior_scale: Float[Array | np.ndarray, " p"] | None = None
    standardize: bool = eqx.field(static=True, default=False)
    sweeps: bool = eqx.field(static=True, default=True)
    has_kinship: bool = eqx.field(static=True, default=False)

    def design(self) -> RowDesign:
        matrix = self.matrix
        n_obs, n_rows, has_ones, covariates, weights, order, eigenvalues = jax.tree.map(
            jnp.asarray,
            (
                self.n_obs,
                self.n_rows,
                self.has_ones,
                self.covariates,
                self.weights,
                self.order,
                self.eigenvalues,
            ),
        )
        if order is not None:
            assert isinstance(matrix, Columns)
            matrix = matrix.reorder(order)
        if eigenvalues is not None:
            assert issubclass(self.kind, DenseDesign) and isinstance(matrix, Columns)
            return self.kind.rotated(
                matrix, eigenvalues, n_obs, of_columns=not self.has_kinship, sweeps=self.sweeps
            )
        rows = Rows.of(weights, covariates)
        dof = rows.dof(n_obs, n_rows, has_ones)
        design = self.kind.of(matrix, rows, n_obs, dof, standardize=self.standardize)  # type: ignore[arg-type]
        return design.scaled(jax.tree.map(jnp.asarray, self.prior_scale))

    def design_of(self, own: OwnRows, priority: Array | None) -> RowDesign:
        changes = {}
        if own.blocks is not None:
            changes["matrix"] = dataclasses.replace(self.matrix, values=own.blocks)  # type: ignore[type-var]
        if own.weights is not None:
            weights = jnp.asarray(own.weights)
            changes |= {
                "weights": weights,
                "n_obs": weights.sum(),
                "n_rows": jnp.sum(weights > 0, dtype=weights.dtype),
            }
        if priority is not None:
            changes["order"] = jnp.argsort(-priority).astype(jnp.int32)
        return dataclasses.replace(self, **changes).design()


class CaseParts(Shared):
    """The makings of `Cases`. Without `axes`, the rows' counts are in the design."""

    parts: SharedRows
    fixed: Float[Array | np.ndarray, "n c"] | None
    counts: Float[Array | np.ndarray, " n"] | None = None
    axes: Float[Array | np.ndarray, "n m"] | None = None

    def data(self, own: OwnRows, priority: Array | None = None) -> Cases:
        y, fixed, counts, axes = jax.tree.map(jnp.asarray, (own.y, self.fixed, self.counts, self.axes))
        design = self.parts.design_of(own, priority)
        return Cases(design, y, fixed, design.rows if axes is None else Rows.of(counts, fixed), axes)


class OwnBlocks(NamedTuple):
    """What a lane brings to blocks. Vectors are padded, and y is in units of a fixed σ or of its sd."""

    covariances: ArrayLike  # of each variant with y
    w: ArrayLike  # the n − 1 of each variant's block, and 0 for padding
    n: ArrayLike  # the blocks' median
    variance: ArrayLike  # of y
    rows: ArrayLike | None = None  # for a background: the covariances are Fᵀ times these


class BlockParts(Shared):
    """The makings of a design of blocks.

    Attributes:
        tiles: R, or for a background Fᵀ.
        eigenvalues: For a background, those of R.
        priority: Which variants a block's sweep visits first, or None for their own order.
        holds_sigma2: Whether σ² is held at 1.
        prior_scale: Each variant's. For a background, F's columns have been multiplied by it.
    """

    tiles: list[Tile]
    eigenvalues: Float[Array | np.ndarray, " p"] | None
    priority: Float[Array | np.ndarray, " p"] | None
    holds_sigma2: bool = eqx.field(static=True)
    prior_scale: Float[Array | np.ndarray, " p"] | None = None

    def data(self, own: OwnBlocks, priority: Array | None = None) -> Data:
        covariances, w, n, variance, rows = jax.tree.map(jnp.asarray, own)
        if priority is None and self.priority is not None:
            priority = jnp.asarray(self.priority)
        order = None
        if priority is not None:
            order = map_groups(
                lambda _, part: jnp.argsort(-part, axis=1).astype(jnp.int32), self.tiles, priority
            )
        lengths = root(w)
        fields = {
            "norms": lengths,
            "w": w,
            "n_obs": n,
            "tiles": self.tiles,
            "lengths": lengths,
            "order": order,
        }
        if self.eigenvalues is None:
            design = BlockDesign(**fields, dof=n, base_grid=n / (n - 1), background=None)
            y = lengths * covariances
        else:
            dof = n - 1  # as for rows, a background's likelihood leaves out the intercept's direction
            eigenvalues = w * self.eigenvalues
            background = Background.of(
                eigenvalues, dof, lambda taus: self._squares(taus, eigenvalues, w), keeps_weights=False
            )
            design = RotatedBlocks(
                **fields,
                dof=dof,
                base_grid=jnp.ones_like(n),
                background=background,
                row_weights=jnp.ones_like(w),
            )
            y = Rotated(lengths * rows, lengths * covariances)
        if self.prior_scale is not None:
            design = design.scaled(jnp.asarray(self.prior_scale))
            if self.eigenvalues is not None:
                design = dataclasses.replace(design, norms=root(design.w))
        return Data(design, y, (n - 1) * variance, variance, omits_constant=self.holds_sigma2)

    def _squares(self, taus: Array, eigenvalues: Array, w: Array) -> Float[Array, "taus p"]:
        """Those of the columns, with the rows weighted for each τ."""

        def add(group: Group, eigenvalues: Array, w: Array) -> Array:
            weights = weight_table(taus, eigenvalues.ravel()).reshape(-1, *w.shape)
            return w[None] * jnp.einsum("jbi,tbi->tbj", group.whole() ** 2, weights)

        return fill_table(add, self.tiles, len(taus), eigenvalues, w)
