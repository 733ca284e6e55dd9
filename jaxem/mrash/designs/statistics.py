"""From z-scores and their correlations to a design's data, under `jit` and `vmap`."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxem.base.numerics import full_precision
from jaxem.mrash.designs import panel
from jaxem.mrash.designs.blocks import factor_block, scale_factor
from jaxem.mrash.designs.design import Data
from jaxem.mrash.designs.eigen import decompose
from jaxem.mrash.designs.parts import BlockParts, OwnBlocks
from jaxem.mrash.designs.tiles import Layout


class TracedStatistics(eqx.Module):
    """One response's statistics in blocks.

    Attributes:
        multipliers: What the design's columns were multiplied by: with a background, the prior scale.
        vectors: The marginal correlations, and for a background the rotated rows. They are padded.
        n: Each block's number of people.
        positions: Each variant's place in a padded vector.
        blocks: Each variant's block.
    """

    parts: BlockParts
    multipliers: Float[Array, " padded"]
    vectors: list[Float[Array, " padded"]]
    n: Float[Array, " blocks"]
    positions: Int[Array, " p"]
    blocks: Int[Array, " p"]

    @classmethod
    @full_precision
    def of(
        cls,
        z: Array,
        blocks: Sequence[Array],
        n: Array,
        panel_size: Array | None,
        polygenic: bool,
        prior_scale: Array | None,
    ) -> "TracedStatistics":
        sizes = [len(R) for R in blocks]
        layout = Layout.of(sizes)
        ends = np.cumsum(sizes)[:-1]
        tiles = [jnp.zeros((groups * size, width, size), z.dtype) for groups, width, size in layout.shapes]
        vectors = []
        for k, (R, r) in enumerate(
            zip(blocks, jnp.split(panel.marginal_correlations(z, n), ends), strict=True)
        ):
            block, *parts = factor_block(*decompose(R), r[None], panel_size) if polygenic else [(R + R.T) / 2]
            if polygenic and prior_scale is not None:
                block, *parts = scale_factor(block, parts[1], jnp.split(prior_scale, ends)[k], decompose)
            tile, place = layout.locate(k, len(R))
            tiles[tile] = tiles[tile].at[place].set(block)
            vectors.append([r, *(part.ravel() for part in parts)])
        positions = jnp.asarray(layout.positions, jnp.int32)
        padded = [
            jnp.zeros(layout.length, z.dtype).at[positions].set(jnp.concatenate(parts))
            for parts in zip(*vectors, strict=True)
        ]
        scale = (
            None if prior_scale is None else jnp.ones(layout.length, z.dtype).at[positions].set(prior_scale)
        )
        return cls(
            parts=BlockParts(
                tiles,
                padded.pop(1) if polygenic else None,
                None,
                holds_sigma2=len(blocks) > 1,
                prior_scale=scale,
            ),
            multipliers=scale if polygenic and scale is not None else jnp.ones(layout.length, z.dtype),
            vectors=padded,
            n=jnp.stack([jnp.median(part) for part in jnp.split(n, ends)]),
            positions=positions,
            blocks=jnp.asarray(np.repeat(np.arange(len(sizes)), sizes), jnp.int32),
        )

    def spread(self, values: Float[Array, " p"]) -> Float[Array, " padded"]:
        return jnp.zeros_like(self.vectors[0]).at[self.positions].set(values)

    def largest_shares(self) -> Float[Array, " blocks"]:
        """Each block's largest squared correlation."""
        return jax.ops.segment_max(self.vectors[0][self.positions] ** 2, self.blocks, len(self.n))

    def block_sums(self, values: Float[Array, " padded"]) -> Float[Array, " blocks"]:
        return jax.ops.segment_sum(values[self.positions], self.blocks, len(self.n))

    @full_precision
    def data(self, people: Float[Array, " blocks"]) -> Data:
        """The regression in which each block is from so many people."""
        r, *rotated = self.vectors
        w = self.spread(people[self.blocks] - 1)
        return self.parts.data(
            OwnBlocks(r * self.multipliers, w, jnp.median(people), jnp.ones((), r.dtype), *rotated)
        )
