"""z-scores in blocks, with each block's n lowered for the error of a reference panel."""

import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxem.base.status import is_sound
from jaxem.em.result import Result, shift
from jaxem.em.runtime.memory import check_device
from jaxem.em.verdicts import rank_starts
from jaxem.errors import DataWarning, warn
from jaxem.mrash.arrangements.arrangement import Arrangement, Group, Vary
from jaxem.mrash.designs import panel
from jaxem.mrash.designs.blocks import factor_block
from jaxem.mrash.designs.parts import BlockParts, OwnBlocks
from jaxem.mrash.designs.tiles import Layout
from jaxem.mrash.inputs.consistency import find_mismatch
from jaxem.mrash.inputs.matrices import check_definite
from jaxem.mrash.inputs.sample import Sample
from jaxem.mrash.inputs.statistics import Statistics
from jaxem.mrash.settings import Settings

BY_VARIANT = (
    "coef",
    "posterior_sd",
    "pip",
    "lfsr",
    "estimates",
    "column_norms",
    "background_coef",
    "block_variances",
)


class BlockArrangement(Arrangement):
    """All problems are one group. With a panel, those whose blocks' n are then revised are another."""

    def __init__(
        self,
        statistics: Statistics,
        settings: Settings,
        budget: int,
        key: PRNGKeyArray,
        panel_size: float | None,
    ) -> None:
        blocks = statistics.blocks
        dtype = statistics.dtype
        self.settings = settings
        self._panel_size = panel_size
        self._sizes = np.array([len(block.z) for block in blocks])
        self._firsts = np.cumsum(self._sizes) - self._sizes
        self._n = np.array([block.size for block in blocks])
        self._layout = Layout.of(self._sizes.tolist())
        self.p = int(self._sizes.sum())
        self.column_means = np.zeros(self.p)
        count = blocks[0].z.shape[1]
        self.y_means = np.zeros(count)
        settings._check_sigma2(count, "z")
        visits = settings._visits(self.p, key)
        check_device(self._layout.n_cells * dtype.itemsize, budget, "a copy of R", "use smaller blocks")
        tiles, r, *factored = self._read(statistics)
        self.sample = Sample(None, r, np.zeros((self.p, 0)), None, count > 1, dtype, statistics.names)
        self._scale_responses(np.ones(count))
        self._rotated = factored[1:]
        self._shared = BlockParts(
            tiles=jax.device_put(tiles),
            eigenvalues=self._layout.spread(factored[0], dtype) if factored else None,
            priority=None if visits is None else self._layout.spread(-np.argsort(visits), np.dtype(np.int32)),
            holds_sigma2=settings.sigma2 is not None,
        )

    def _read(self, statistics: Statistics) -> tuple:
        """The tiles, and each response's marginal correlations, less any part that the sample's own R rules out.

        With a background, the eigenvalues and the rotated rows follow: see `factor_block`.
        """
        tiles = self._layout.empty(statistics.dtype)
        vectors = []
        rounded = []
        mismatched = []
        for k, block in enumerate(statistics.blocks):
            factor, complaint = check_definite(block.R, block.name)
            r = block.r.T
            R = (block.R.values + block.R.values.T) / 2
            if complaint:
                rounded.append(complaint)
                rows = factor.rows(factor.rank)
                R = rows.T @ rows
            # A panel rules out nothing: it lacks directions that the sample has, and real effects lie in them.
            if self._panel_size is None:
                mismatched += filter(None, [find_mismatch(block, factor, len(statistics.blocks))])
                r = factor.rotate(r)[:, : factor.rank] @ factor.vectors[: factor.rank]
            tile, place = self._layout.locate(k, len(R))
            if self.settings.polygenic:
                values = np.where(np.arange(len(R)) < factor.rank, factor.values, 0)
                tiles[tile][place], *parts = factor_block(values, factor.vectors.T, r, self._panel_size)
                vectors.append([r, *parts])
            else:
                lengths = np.sqrt(np.diagonal(R))
                tiles[tile][place] = R / lengths / lengths[:, None]
                vectors.append([r])
        for first, *others in filter(None, (rounded, mismatched)):
            warn(
                f"{first} The same holds for {len(others)} more of the blocks." if others else first,
                DataWarning,
            )
        return tiles, *map(np.hstack, zip(*vectors, strict=True))

    def groups(self, n_repeats: int, vary: Vary | None) -> Iterator[Group]:
        largest = np.maximum.reduceat(self.sample.Y**2, self._firsts, axis=1)
        shares = largest.copy()
        people = self._people(shares)
        responses = np.arange(self.n_responses)
        for _ in range(1 + panel.REVISIONS):
            yield self._group(n_repeats, responses, people, shares)
            revised = self._people(np.maximum(largest, shares))
            responses = np.flatnonzero(panel.has_moved(people, revised))
            if not responses.size:
                return
            people[responses] = revised[responses]

    def _people(self, shares: np.ndarray) -> np.ndarray:
        """Each response's n in each block."""
        if self._panel_size is None:
            return np.broadcast_to(self._n, shares.shape)
        return panel.effective_people(self._n, shares, self._panel_size)

    def _group(self, n_repeats: int, responses: np.ndarray, people: np.ndarray, shares: np.ndarray) -> Group:
        """These responses' starts. Restoring them writes into `shares` what each block explains in the best."""
        dtype = self.sample.dtype
        layout = self._layout
        problems = (self.n_responses * np.arange(n_repeats)[:, None] + responses).ravel()
        owners = problems % self.n_responses
        n = np.median(people, axis=1)

        def own(places: np.ndarray) -> OwnBlocks:
            rows = owners[places]
            scales = self.scales[rows]
            covariances, *rotated = (
                layout.spread(part[rows] / scales[:, None], dtype) for part in (self.sample.Y, *self._rotated)
            )
            w = layout.spread(np.repeat(people[rows] - 1, self._sizes, axis=1), dtype)
            return OwnBlocks(covariances, w, n[rows].astype(dtype), (scales**-2).astype(dtype), *rotated)

        def restore(ends: Result) -> Result:
            fields = ends.params
            for name in fields.keys() & BY_VARIANT:
                fields[name] = fields[name][:, layout.positions]
            variances = (
                np.add.reduceat(fields.pop("block_variances"), self._firsts, axis=1)
                * self.scales[owners, None] ** 2
            )
            best = rank_starts(*(part.reshape(n_repeats, -1).T for part in (ends.objective, ends.status)))[
                :, 0
            ]
            best = best * len(responses) + np.arange(len(responses))
            shares[responses] = np.where(is_sound(ends.status[best])[:, None], variances[best], 0)

            dof = fields.pop("_dof").astype(np.float64)
            fields["n_obs"] = np.full(len(problems), np.median(self._n))
            fields["intercept"] = np.zeros(len(problems))
            if self.settings.standardize:  # the columns already are, whatever n their block is given
                fields["_prior_scale"] = np.ones(fields["coef"].shape)
            if self.settings.sigma2 is None:
                return ends
            return shift(
                ends, -(dof * math.log(2 * math.pi) + (n[owners] - 1) / self.scales[owners] ** 2) / 2
            )

        return Group(problems, self._shared, own, lambda coef: layout.spread(coef, dtype), restore)
