"""The normal means problem at a capacity: one compiled program for many numbers of estimates and components.

A padded estimate has the weight 0. A padded component repeats the widest variance, and its weight stays 0.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxem.ash.model import Data, Model, Stats
from jaxem.base.blocks import Blocks
from jaxem.base.types import AnyArray
from jaxem.em.runtime.sizes import capacity, pad


def estimates_capacity(n_estimates: int) -> int:
    """The padded number of estimates. Steps skip the padding, so sizes can double until memory matters."""
    return capacity(n_estimates, 128, fine_from=2**20)


def pad_prior(mixing: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights and variances, a row for each problem, at their capacity. The automatic grid needs no padding."""
    count = capacity(grid.shape[1], 16, fine_from=128)
    return pad(mixing, None, count), pad(grid, None, count, fill="edge")


class Padded(Model):
    """`Model` on padded data, with the true sizes."""

    n_estimates: Int[AnyArray, ""]
    n_components: Int[AnyArray, ""]

    def init(self, data: Data, key: PRNGKeyArray) -> Float[Array, " K"]:
        weights = jnp.where(jnp.arange(len(data.grid)) < self.n_components, super().init(data, key), 0)
        return weights / weights.sum()

    def e_step(self, data: Data, mixing: Float[Array, " K"]) -> tuple[Stats, Float[Array, ""]]:
        stats, objective = super().e_step(data, mixing)
        # To the M-step a padded component is one that explains no estimate, so it is never given weight.
        real = jnp.arange(len(data.grid)) < self.n_components
        curvature = jnp.where(real[:, None] & real[None], stats.curvature, 0)
        return Stats(jnp.where(real, stats.gradient, -1), curvature), objective

    def _blocks(self, data: Data) -> Blocks:
        return Blocks.of(data.weights.shape[0], self.n_estimates)

    def _n_components(self, data: Data) -> int | Array:
        return jnp.asarray(self.n_components, data.grid.dtype)
