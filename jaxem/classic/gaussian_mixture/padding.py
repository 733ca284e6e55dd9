"""The Gaussian mixture at a capacity: one compiled program for many numbers of rows, columns and components.

A padded row has the weight 0. A padded column is 0 with a variance of 1 in every component, and adds nothing
to a density. A padded component has a mixing weight of exactly 0, which it keeps.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxem.base.blocks import Blocks
from jaxem.base.types import AnyArray
from jaxem.classic.common.centers import Data
from jaxem.classic.gaussian_mixture.model import Model, Params
from jaxem.classic.gaussian_mixture.moments import Moments
from jaxem.em.runtime.sizes import capacity, pad, trim

# The capacities for few rows. They can lie far apart, because a step skips the blocks of padded rows.
ROW_RUNGS = (512, 2048, 8192)
# With this many blocks in a capacity, the last one that holds data wastes little.
LEAST_BLOCKS = 8
# Padded columns and components cost as much as real ones, so larger problems get less padding. While rows ×
# columns × components is at most SMALL, capacities double. Up to LARGE there are three to a doubling, and
# beyond it there is no padding.
SMALL = 2**17
LARGE = 2**22


class Size(NamedTuple):
    """The size of a problem, or of the capacity that holds it."""

    rows: Int[AnyArray, ""]
    columns: Int[AnyArray, ""]
    components: Int[AnyArray, ""]

    def capacity(self) -> "Size":
        work = self.rows * self.columns * self.components

        def widen(count: int, least: int) -> int:
            if work > LARGE:
                return count
            if count <= 2:
                return 2
            return capacity(count, least) if work <= SMALL else capacity(count, 3, rungs=3)

        rows = next((rung for rung in ROW_RUNGS if self.rows <= rung), None)
        rows = rows or capacity(self.rows, ROW_RUNGS[-1], rungs=2, fine_from=2**18)
        # A column costs less than a component, which needs an exponential for every row.
        return Size(rows, widen(self.columns, 6), widen(self.components, 3))


class Padded(Model):
    """`Model` on padded data and parameters. `n_components` is the capacity, and `size` holds the true sizes."""

    size: Size = eqx.field(kw_only=True)

    @classmethod
    def of(cls, model: Model, data: Data) -> tuple["Padded", Data]:
        """A model and its data on the host, at their capacity."""
        size = Size(data.points.shape[1], data.points.shape[0], model.n_components)
        n, d, k = size.capacity()
        padded = cls(k, model.covariance, model.variance_floor, size=Size(*map(np.int32, size)))
        arrays = pad(data.points, d, n), pad(data.weights, n), pad(data.center, d)
        return padded.allowing_collapse(model.keep_collapsed), Data._make(
            [*arrays, pad(data.variance, d, fill=1)]
        )

    def allowing_collapse(self, keep_collapsed: bool | np.ndarray = True) -> "Padded":
        """A copy with this `keep_collapsed`, as an array, so that both values share a program."""
        return dataclasses.replace(self, keep_collapsed=np.asarray(keep_collapsed))

    def with_components(self, count: int | Array) -> "Padded":
        return dataclasses.replace(self, size=self.size._replace(components=count))

    def pad(self, params: Params, data: Data) -> Params:
        """Parameters of the true size, at the capacity and in the precision of `data`."""
        k = self.n_components
        d = len(data.points)
        given = np.asarray(params.scales)
        count = 1 if self.covariance == "tied" else k
        if given.ndim == 3:
            scales = np.tile(np.eye(d), (count, 1, 1))
        else:
            scales = np.ones((count, 1 if self.covariance == "spherical" else d))
        scales[tuple(map(slice, given.shape))] = given
        parts = pad(params.mixing, k), pad(params.means, k, d), scales
        return Params(*(part.astype(data.points.dtype) for part in parts))

    def trim(self, params: Params) -> Params:
        """The inverse of `pad`, for parameters that may have leading axes."""
        k = int(self.size.components)
        d = int(self.size.columns)
        lead = [None] * (params.mixing.ndim - 1)
        sides = [d] * (params.scales.ndim - params.mixing.ndim)
        return Params(
            trim(params.mixing, *lead, k),
            trim(params.means, *lead, k, d),
            trim(params.scales, *lead, k, *sides),
        )

    def init(self, data: Data, key: PRNGKeyArray) -> Params:
        start = self._start(data, key, self.size.components)
        scales = start.scales
        real = self._is_real_column(len(data.points))
        if scales.ndim == 3:
            scales = jnp.where(real, scales, jnp.eye(len(real), dtype=scales.dtype))
        elif self.covariance == "diagonal":
            scales = jnp.where(real, scales, 1)
        share = 1 / jnp.asarray(self.size.components, scales.dtype)
        return Params(
            jnp.where(jnp.arange(self.n_components) < self.size.components, share, 0), start.means, scales
        )

    def e_step(self, data: Data, params: Params) -> tuple[Moments, Float[Array, ""]]:
        stats, loglik = super().e_step(data, params)
        unit = (~self._is_real_column(len(data.points))).astype(stats.spread.dtype)
        unit = jnp.diag(unit) if stats.spread.ndim == 3 else unit
        return stats._replace(spread=stats.spread + unit[None]), loglik

    def to_free(self, params: Params) -> tuple[Array, ...]:
        logits, *others = super().to_free(params)
        return jnp.where(params.mixing[1:] > 0, logits, -jnp.inf), *others  # SQUAREM leaves these alone

    def simulate(self, data: Data, params: Params, key: PRNGKeyArray) -> Data:
        points = super().simulate(data, params, key).points
        return data._replace(points=jnp.where(self._is_real_column(len(points))[:, None], points, 0))

    def _mismatch(self, params: Params, reference: Params) -> Float[Array, "k k"]:
        real = jnp.arange(self.n_components) < self.size.components
        cost = jnp.where(real[:, None] & real[None], super()._mismatch(params, reference), 0)
        # Costs are positive, so a real pair and a padded pair always beat two mixed ones.
        return jnp.where(real[:, None] != real[None], cost.max(), cost)

    def _is_real_column(self, width: int) -> Bool[Array, " d"]:
        return jnp.arange(width, dtype=jnp.int32) < self.size.columns

    def _blocks(self, data: Data) -> Blocks:
        return Blocks.of(data.weights.shape[0], self.size.rows, LEAST_BLOCKS)

    def _n_columns(self, data: Data) -> int | Array:
        return jnp.asarray(self.size.columns, data.points.dtype)

    def _log_mixing(self, mixing: Array) -> Array:
        # Finite, since it passes through a matrix product.
        return jnp.where(mixing > 0, super()._log_mixing(mixing), jnp.finfo(mixing.dtype).min / 4)

    def _pooled(self, variances: Array) -> Array:
        if self.covariance != "spherical":
            return variances
        real = jnp.broadcast_to(self._is_real_column(variances.shape[-1]), variances.shape)
        return variances.mean(axis=-1, keepdims=True, where=real)

    def _floor(self, data: Data) -> Array:
        return jnp.where(self._is_real_column(len(data.points)), super()._floor(data), 0)

    def _full_scales(self, params: Params) -> Array:
        scales = super()._full_scales(params)
        return (
            jnp.where(self._is_real_column(scales.shape[1]), scales, 1)
            if self.covariance == "spherical"
            else scales
        )
