"""z-scores in blocks, with each block's n lowered for the error of a reference panel."""

import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxem.base.status import is_sound
from jaxem.em.result import Result, shift
from jaxem.em.runtime.memory import check_device
from jaxem.em.runtime.progress import Progress
from jaxem.em.verdicts import rank_starts
from jaxem.errors import DataWarning, warn
from jaxem.mrash.arrangements.arrangement import BY_COLUMN, Arrangement, Group, Vary, scale_back
from jaxem.mrash.covariance import Covariance, RotatedColumns
from jaxem.mrash.designs import panel
from jaxem.mrash.designs.gram import Factor
from jaxem.mrash.designs.parts import BlockParts, OwnBlocks
from jaxem.mrash.designs.tiles import Layout
from jaxem.mrash.inputs.blocks import Arranged, arrange, find_disagreeing, select
from jaxem.mrash.inputs.consistency import find_mismatch
from jaxem.mrash.inputs.matrices import check_definite
from jaxem.mrash.inputs.sample import Sample
from jaxem.mrash.inputs.statistics import Block, Statistics
from jaxem.mrash.settings import Settings

BY_VARIANT = (*BY_COLUMN, "block_variances")


def _alike(left_out: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each set of variants that is kept, with the responses that keep it. The first response's comes first."""
    groups: dict[bytes, list[int]] = {}
    for r, row in enumerate(left_out):
        groups.setdefault(row.tobytes(), []).append(r)
    return ((~left_out[responses[0]], np.array(responses)) for responses in groups.values())


class BlockArrangement(Arrangement):
    """Responses that leave out the same variants are a group. With a panel, those whose n are revised run again.

    Attributes:
        left_out: Whether each variant disagrees with its neighbours, (responses, variants).
    """

    def __init__(
        self,
        statistics: Statistics,
        settings: Settings,
        budget: int,
        key: PRNGKeyArray,
        panel_size: float | None,
        drop_disagreeing: bool,
        progress: bool | None,
    ) -> None:
        blocks = statistics.blocks
        dtype = statistics.dtype
        self.settings = settings
        self._blocks = blocks
        self._panel_size = panel_size
        self._sizes = np.array([len(block.z) for block in blocks])
        self._firsts = np.cumsum(self._sizes) - self._sizes
        self._spans = list(map(slice, self._firsts, self._firsts + self._sizes))
        self._n = np.array([np.median(block.n) for block in blocks])
        self._layout = Layout.of(self._sizes.tolist())
        self.p = int(self._sizes.sum())
        self.column_means = np.zeros(self.p)
        self._prior_scale = np.ones(self.p) if settings.prior_scale is None else settings.prior_scale
        # A background's design has its columns multiplied by the prior scale. Any other is told of it.
        self._multipliers = self._prior_scale if settings.polygenic else np.ones(self.p)
        count = blocks[0].z.shape[1]
        self.y_means = np.zeros(count)
        settings._check_sigma2(count, "z")
        visits = settings._visits(self.p, key)
        self._priority = None
        if visits is not None:
            self._priority = self._layout.spread(-np.argsort(visits), np.dtype(np.int32))
        check_device(self._layout.n_cells * dtype.itemsize, budget, "a copy of R", "use smaller blocks")
        r = np.zeros((count, self.p))
        self.sample = Sample(None, r, np.zeros((self.p, 0)), None, count > 1, dtype, statistics.names)
        self._scale_responses(np.ones(count))
        self._rows = np.zeros_like(r)
        self.left_out = np.zeros(r.shape, bool)
        self._tiles = self._layout.empty(dtype)
        self._eigenvalues = np.zeros(self.p)
        with Progress(len(blocks), progress, "block") as bar:
            self._read(drop_disagreeing, bar)

    def _read(self, drop_disagreeing: bool, bar: Progress) -> None:
        """Check each block, and fill in every response's vectors and the first response's tiles."""
        rounded = []
        mismatched = {}
        for k, span in enumerate(self._spans):
            block = self._blocks[k].loaded()
            factor, complaint = check_definite(block.R, block.name)
            if complaint:
                rounded.append(complaint)
            if drop_disagreeing:
                self.left_out[:, span] = find_disagreeing(block, factor, self._panel_size)
            for kept, responses in _alike(self.left_out[:, span]):
                selected = select(block, factor, kept, responses)
                if self._panel_size is None and (found := find_mismatch(*selected, len(self._blocks))):
                    mismatched[k] = found
                part = self._arrange(k, selected, kept)
                self.sample.Y[responses, span] = part.r
                self._rows[responses, span] = part.rows
                if responses[0] == 0:
                    self._place(part, k, self._tiles, self._eigenvalues)
            bar.update(1)
        for first, *others in filter(None, (rounded, list(mismatched.values()))):
            warn(
                f"{first} The same holds for {len(others)} more of the blocks." if others else first,
                DataWarning,
            )

    def _arrange(self, k: int, selected: tuple[Block, Factor], kept: np.ndarray) -> Arranged:
        scale = None if self.settings.prior_scale is None else self.settings.prior_scale[self._spans[k]]
        return arrange(*selected, kept, self._panel_size, self.settings.polygenic, scale)

    def _place(self, part: Arranged, k: int, tiles: list[np.ndarray], eigenvalues: np.ndarray) -> None:
        tile, place = self._layout.locate(k, len(part.matrix))
        tiles[tile][place] = part.matrix
        eigenvalues[self._spans[k]] = part.eigenvalues

    def _tiles_of(self, kept: np.ndarray, responses: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """With the eigenvalues, for responses that keep these variants: the first's, with the blocks that differ."""
        tiles = self._tiles
        eigenvalues = self._eigenvalues.copy()
        differs = np.logical_or.reduceat(kept == self.left_out[0], self._firsts)
        if differs.any():
            tiles = [tile.copy() for tile in tiles]
        for k in np.flatnonzero(differs).tolist():
            variants = kept[self._spans[k]]
            selected = select(self._blocks[k].loaded(), None, variants, responses)
            part = self._arrange(k, selected, variants)
            self._place(part, k, tiles, eigenvalues)
        return tiles, eigenvalues

    def _shared(self, tiles: list[np.ndarray], eigenvalues: np.ndarray) -> BlockParts:
        return BlockParts(
            tiles=jax.device_put(tiles),
            eigenvalues=self._layout.spread(eigenvalues, self.sample.dtype)
            if self.settings.polygenic
            else None,
            priority=self._priority,
            holds_sigma2=self.settings.sigma2 is not None,
            prior_scale=None
            if self.settings.prior_scale is None
            else self._layout.spread(self._prior_scale, self.sample.dtype),
        )

    def groups(self, n_repeats: int, vary: Vary | None) -> Iterator[Group]:
        largest = np.maximum.reduceat(self.sample.Y**2, self._firsts, axis=1)
        shares = largest.copy()
        people = self._people(shares)
        for kept, alike in _alike(self.left_out):
            tiles, eigenvalues = self._tiles_of(kept, alike)
            shared = self._shared(tiles, eigenvalues)
            responses = alike
            fitted_to = people[alike]
            for _ in range(1 + panel.REVISIONS):
                fitted_to = people[alike]
                yield self._group(shared, n_repeats, responses, people, shares)
                revised = self._people(np.maximum(largest, shares))
                responses = responses[panel.has_moved(people, revised)[responses]]
                if not responses.size:
                    break
                people[responses] = revised[responses]
            self._keep(tiles, eigenvalues, kept, alike, fitted_to)

    def _keep(
        self,
        tiles: list[np.ndarray],
        eigenvalues: np.ndarray,
        kept: np.ndarray,
        responses: np.ndarray,
        people: np.ndarray,
    ) -> None:
        """Add these responses' covariance, if it is wanted."""
        if self.allowance is None:
            return
        rotated = None
        if self.allowance.grants(int(np.sum(self._sizes**2)) * self.sample.dtype.itemsize):
            places = (self._layout.locate(k, size) for k, size in enumerate(self._sizes.tolist()))
            rotated = RotatedColumns(
                scales=self._multipliers * kept,
                blocks=tuple(tiles[tile][place] for tile, place in places),
                eigenvalues=tuple(eigenvalues[span] for span in self._spans),
                weights=people - 1,
            )
        self.covariances += (Covariance.of_intercept(responses, rotated),)

    def correlate(self, response: int, variants: np.ndarray) -> Callable[[int], np.ndarray]:
        owners = np.searchsorted(self._firsts, variants, side="right") - 1
        within = variants - self._firsts[owners]
        matrix = functools.lru_cache(1)(lambda k: self._blocks[k].loaded().R.values)

        def correlations(place: int) -> np.ndarray:
            found = np.zeros(len(variants))
            same = owners == owners[place]
            found[same] = matrix(owners[place])[within[place], within[same]]
            return found

        return correlations

    def _people(self, shares: np.ndarray) -> np.ndarray:
        """Each response's n in each block."""
        if self._panel_size is None:
            return np.broadcast_to(self._n, shares.shape)
        return panel.effective_people(self._n, shares, self._panel_size)

    def _group(
        self,
        shared: BlockParts,
        n_repeats: int,
        responses: np.ndarray,
        people: np.ndarray,
        shares: np.ndarray,
    ) -> Group:
        """These responses' starts. Restoring them writes into `shares` what each block explains in the best."""
        dtype = self.sample.dtype
        layout = self._layout
        problems = (self.n_responses * np.arange(n_repeats)[:, None] + responses).ravel()
        owners = problems % self.n_responses
        n = np.median(people, axis=1)

        def own(places: np.ndarray) -> OwnBlocks:
            rows = owners[places]
            scales = self.scales[rows]
            covariances = layout.spread(self.sample.Y[rows] * self._multipliers / scales[:, None], dtype)
            w = np.repeat(people[rows] - 1, self._sizes, axis=1)
            rotated = None
            if (
                self.settings.polygenic
            ):  # w then serves the rotated rows too, and a column of zeros takes no part
                rotated = layout.spread(self._rows[rows] / scales[:, None], dtype)
            else:
                w[self.left_out[rows]] = 0
            return OwnBlocks(
                covariances,
                layout.spread(w, dtype),
                n[rows].astype(dtype),
                (scales**-2).astype(dtype),
                rotated,
            )

        def restore(ends: Result) -> Result:
            fields = ends.params
            for name in fields.keys() & BY_VARIANT:
                fields[name] = fields[name][:, layout.positions]
            if "largest_draws" in fields:
                variants = np.full(layout.length + 1, -1, np.int32)  # with −1 for −1
                variants[layout.positions] = np.arange(self.p)
                fields["largest_draws"] = variants[fields["largest_draws"]]
            scale_back(fields, self._multipliers)
            fields["posterior_sd"][self.left_out[owners]] = 0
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
            everyone = np.full(len(problems), np.median(self._n))
            fields["n_obs"] = everyone
            fields["intercept"] = np.zeros(len(problems))
            if self.settings.standardize:  # the columns already are, whatever n their block is given
                fields["_prior_scale"] = np.tile(self._prior_scale, (len(problems), 1))
            sigma2 = None if self.settings.sigma2 is None else self.scales[owners] ** 2
            change = panel.to_everyone(n[owners], everyone, dof, sigma2)
            # The batch's change of units counted only the people that the lane stood for.
            return shift(ends, change - (everyone - n[owners]) * np.log(self.scales[owners]))

        return Group(
            problems, shared, own, lambda coef: layout.spread(coef / self._multipliers, dtype), restore
        )
