"""The design of a block-diagonal Gram matrix, as from z-scores and their correlations R.

Block by block, XᵀX = wR. Its w is n − 1 for the block's own n, which a reference panel lowers (see `panel.py`).
Blocks share only the prior and σ², so a sweep visits the j-th variant of many blocks at once.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxem.base.devices import on_cpu
from jaxem.mrash import model
from jaxem.mrash.designs.design import Design, inverse
from jaxem.mrash.designs.panel import A, toward_identity
from jaxem.mrash.designs.rule import PLAIN, Form, Rule, Swept
from jaxem.mrash.designs.tiles import Group, Tile, map_groups

# A CPU takes the table of likelihoods this many variants at a time, which stay in its cache. Over a genome, that
# halves the table's cost.
CPU_PIECE = 512


class BlockDesign(Design):
    """`y` is t = Xᵀy and `fitted` is Rθ, for the effects θ. Then ‖y − Xb‖² = yᵀy − θᵀ(2t − Rθ).

    Attributes:
        tiles: The blocks of R.
        lengths: Each column's √w, which turns its coefficient into its effect.
        order: Each block's variants in the order of the visits, or None for their own.
    """

    # Over a whole genome, the sum of what the blocks explain by chance can pass all of y's variance.
    least_residual: ClassVar[float] = 0.25

    tiles: list[Tile]
    lengths: Float[Array, " p"]
    order: Int[Array, " p"] | None

    @property
    def least_noise(self) -> float:
        # A difference from yᵀy keeps only half of the digits that a residual would.
        return float(jnp.finfo(self.w.dtype).eps) ** 0.5

    def times(self, coef: Array) -> Array:
        def multiply(group: Group, effects: Array) -> Array:
            # A matrix product would copy the tile.
            return jnp.sum(group.whole() * effects.T[:, :, None], axis=0)

        return map_groups(multiply, self.tiles, coef * self.lengths)

    def without_drift(self, coef: Array, fitted: Array) -> Array:
        # In float32 the sums lose the smallest updates, and momentum builds on the loss. Over a genome that comes to
        # a false gain in every sweep, for ever.
        return self.times(coef) if fitted.dtype == jnp.float32 else fitted

    def mixing_surplus(self, mixing: Array) -> Array:
        # Taking 1 from the largest weight first is exact, and leaves the sum digits for the difference.
        is_largest = jnp.arange(len(mixing)) == jnp.argmax(mixing)
        return jax.lax.stop_gradient(self.n_varying * jnp.sum(jnp.where(is_largest, mixing - 1, mixing)))

    def misfit(self, y: PyTree, coef: Array, fitted: Array) -> Array:
        return (coef * self.lengths) @ (fitted - 2 * y)

    def products(self, y: PyTree, fitted: Array) -> Array:
        return y - fitted

    def fitted_squares(self, coef: Array, fitted: Array) -> Array:
        return (coef * self.lengths) @ fitted

    def covariance(self, y: PyTree, coef: Array, fitted: Array) -> Array:
        return coef @ (y * inverse(self.lengths))

    def block_variances(self, coef: Array) -> Float[Array, " p"]:
        """Terms whose sum over a block is the variance of its Xb."""
        return coef * self.times(coef) * inverse(self.lengths)

    def sweep(
        self,
        y: PyTree,
        effects: Array,
        fitted: Array,
        form: Form,
        rule: Rule,
        values: PyTree,
        *parameters: Array,
    ) -> Swept:
        return _sweep(self, _Columns(y, None, effects, values), fitted, None, rule, parameters)

    def update_mixing(
        self, likelihoods: Float[Array, "pieces K size"], mixing: Array, n_longer: int
    ) -> tuple[Array, Array]:
        def mean_ratios(mixing: Array) -> Array:
            def add(piece: tuple[Array, Array]) -> Array:
                table, w = piece
                return table @ jnp.where(w > 0, 1 / (mixing @ table), 0)

            return jax.lax.map(add, (likelihoods, _in_pieces(self.w))).sum(axis=0) / self.n_varying

        return model.update_mixing(mean_ratios, mixing, n_longer)


class Rotated(NamedTuple):
    """A response of `RotatedBlocks`, with t = Fᵀ`rows`."""

    rows: Float[Array, " p"]
    scores: Float[Array, " p"]  # t


class RotatedBlocks(BlockDesign):
    """For a background, R = FᵀF with F = diag(√λ) Vᵀ from each block's eigenvectors. The tiles hold Fᵀ.

    F's rows stand for the rotated rows, with d = wλ. `fitted` is Fθ, for the effects before any weighting.
    """

    row_weights: Float[Array, " p"]

    def weighted(self, tau: Array) -> Self:
        assert self.background is not None
        return dataclasses.replace(super().weighted(tau), row_weights=self.background.weights(tau))

    def transposed(self, rows: Array) -> Array:
        return self.lengths * _times_factor(self.tiles, rows)

    def misfit(self, y: Rotated, coef: Array, fitted: Array) -> Array:
        weights = self.row_weights
        return jnp.sum(weights * fitted * (fitted - 2 * y.rows) - (1 - weights) * y.rows**2)

    def products(self, y: Rotated, fitted: Array) -> Array:
        return self.transposed(self.row_weights * (y.rows - fitted)) * inverse(self.norms)

    def fitted_squares(self, coef: Array, fitted: Array) -> Array:
        return self.row_weights @ fitted**2

    def covariance(self, y: Rotated, coef: Array, fitted: Array) -> Array:
        return super().covariance(y.scores, coef, fitted)

    def block_variances(self, coef: Array) -> Array:
        return (self.times(coef) * inverse(self.lengths)) ** 2

    def residuals(self, y: Rotated, fitted: Array) -> tuple[Array, Array]:
        return y.rows - fitted, -jnp.sum(y.rows**2)

    def sweep(
        self,
        y: Rotated,
        effects: Array,
        fitted: Array,
        form: Form,
        rule: Rule,
        values: PyTree,
        *parameters: Array,
    ) -> Swept:
        columns = _Columns(jnp.zeros_like(effects), self.lengths * inverse(self.norms), effects, values)
        swept = _sweep(self, columns, fitted - y.rows, self.row_weights, rule, parameters)
        return swept._replace(fitted=swept.fitted + y.rows)


def factor_block(values: A, vectors: A, r: A, panel_size: float | Array | None) -> tuple[A, A, A]:
    """From R's eigenvalues and eigenvectors: Fᵀ, the λ, and for each response the rows u with Fᵀu = r."""
    xp = values.__array_namespace__()
    if panel_size is not None:
        values = toward_identity(values, panel_size)
    has_rows = values > 0
    roots = xp.sqrt(xp.where(has_rows, values, 1))
    return (
        vectors * xp.where(has_rows, roots, 0)[None],
        values,
        xp.where(has_rows[None], r @ vectors, 0) / roots[None],
    )


def scale_factor(
    transposed: A, rows: A, prior_scale: A, decompose: Callable[[A], tuple[A, A]]
) -> tuple[A, A, A]:
    """`factor_block`'s result for columns times `prior_scale`. F's rows are turned until they are orthogonal again."""
    scaled = prior_scale[:, None] * transposed
    values, vectors = decompose(scaled.T @ scaled)
    return scaled @ vectors, values * (values > 0), rows @ vectors


def _times_factor(tiles: list[Tile], rows: Array) -> Array:
    """Fᵀ `rows`."""
    return map_groups(lambda group, rows: jnp.sum(group.whole() * rows[None], axis=2).T, tiles, rows)


class _Columns(NamedTuple):
    """What a sweep knows of each variant."""

    scores: Array
    to_unit: Array | None  # what gives a weighted column of F unit length
    effects: Array
    values: PyTree


def _in_pieces(vector: Array) -> Float[Array, "pieces size"]:
    size = min(len(vector), CPU_PIECE) if on_cpu() else len(vector)
    return jnp.pad(vector, (0, -len(vector) % size)).reshape(-1, size)


def _sweep(
    design: BlockDesign,
    columns: _Columns,
    sums: Array,
    weights: Array | None,
    rule: Rule,
    parameters: tuple[Array, ...],
) -> Swept:
    """`sums` gain a tile's row for each change of an effect. Without `weights` they are Rθ, and else Fθ less y."""
    # Variants lie along the last axis, which is long enough for vector instructions.
    prepare = jax.vmap(lambda value: rule.prepare(PLAIN, value, *parameters), out_axes=-1)
    update = jax.vmap(lambda z, prepared: rule(PLAIN, z, prepared, *parameters), -1, -1)

    def visit_group(
        group: Group, sums: Array, weights: Array | None, order: Array | None, *by_variant: Array
    ) -> tuple:
        def visit(sums: Array, variant: tuple[Array, _Columns]) -> tuple[Array, tuple[Array, Array]]:
            j, (score, to_unit, old, prepared) = variant
            rows = group.rows(j)
            if weights is not None:
                product = jnp.sum(rows * weights * sums, axis=1)
            elif j.ndim == 0:
                product = jax.lax.dynamic_index_in_dim(sums, j, 1, keepdims=False)
            else:
                product = jnp.take_along_axis(sums, j[:, None], axis=1)[:, 0]
            scale = 1 if to_unit is None else to_unit
            z = old + scale * (score - product)
            new = update(z, prepared)[0]
            return sums + rows * (scale * (new - old))[:, None], (z, new)

        visits = jax.tree.map(lambda part: _reorder(part, order).T, _Columns(*by_variant))
        visits = visits._replace(values=jax.vmap(prepare)(visits.values))
        places = jnp.arange(sums.shape[1], dtype=jnp.int32) if order is None else order.T
        sums, (z, new) = jax.lax.scan(visit, sums, (places, visits))
        back = None if order is None else jnp.argsort(order, axis=1)
        return _reorder(z.T, back), _reorder(new.T, back), sums

    z, effects, sums = map_groups(visit_group, design.tiles, sums, weights, design.order, *columns)
    notes, likelihoods = jax.lax.map(
        lambda piece: update(piece[0], prepare(piece[1]))[1:],
        (_in_pieces(z), jax.tree.map(_in_pieces, columns.values)),
    )
    return Swept(z, effects, sums, jax.tree.map(lambda pieces: pieces.ravel()[: len(z)], notes), likelihoods)


def _reorder(by_block: Float[Array, "width size"], order: Int[Array, "width size"] | None) -> Array:
    return by_block if order is None else jnp.take_along_axis(by_block, order, axis=1)
