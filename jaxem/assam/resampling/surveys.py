"""Surveys resampled from a fit's own: each draws its sites, or whole groups of them, with replacement."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxem.assam.resampling.simulation import SAME_SITES, working_sites
from jaxem.assam.survey.arguments import refuse_names
from jaxem.assam.survey.design import NewSites, SurveyDesign, fingerprint
from jaxem.assam.terms.columns import Terms
from jaxem.base.messages import listed, place
from jaxem.base.numerics import host_generator
from jaxem.base.status import Status, is_sound
from jaxem.base.types import ColumnLike, TableLike
from jaxem.em.resampling import check_replicates
from jaxem.em.runtime.sizes import pad
from jaxem.errors import DataWarning, FitError, warn
from jaxem.frontend.aligning import check_rows
from jaxem.frontend.tables import as_labels
from jaxem.glm.sites import Sites, take_species
from jaxem.glm.special import Either

# With ten groups, a percentile interval for a mean covers about 90% where it says 95%, and with fewer much less.
FEW_GROUPS = 10
# A replicate cannot estimate a combination of covariates that keeps less than this share of its sum of squares.
LEAST_SHARE = 1e-9


def read_survey_again(design: SurveyDesign, weights: np.ndarray | None, new: NewSites, Y: TableLike) -> Sites:
    """The fit's own survey on the working scale. Other responses than the fit's are refused."""
    responses = design.read_responses(Y, new, "skip").T
    counts = np.broadcast_to(True if weights is None else weights > 0, responses.shape)
    if (differs := (np.isnan(responses) == counts) & counts.any(axis=0)).any():
        species, row = map(int, np.argwhere(differs)[0])
        raise ValueError(
            f"Y is not the Y that was fitted: only one of them is missing (NaN) in "
            f"{place(row, species, new.table.rows, design.species_names)}. Pass the fit's own responses."
        )
    family = design.distribution
    responses = np.where(counts, responses, family.placeholder) - design.scaling.y_center[:, None]
    responses = family.inside(np.asarray(responses, design.dtype, order="C"))
    if (fitted := (design._fingerprints or {}).get("Y")) is None:
        warn(
            "An earlier release saved this fit, so Y cannot be checked against the responses that were fitted. "
            "Make sure that it holds them, in the same order.",
            DataWarning,
        )
    elif not np.allclose(fingerprint(responses), fitted, 0, SAME_SITES * fitted[-1]):
        raise ValueError(
            "Y is not the Y that was fitted: its values or their order differ. Pass the fit's own responses."
        )
    return working_sites(design, new)._replace(Y=responses, weights=weights)


def read_units(groups: ColumnLike, new: NewSites, counts: np.ndarray) -> np.ndarray:
    """Each site's group, numbered from 0 among the sites that count, and −1 at the others."""
    refuse_names(groups=groups if isinstance(groups, str) else None)
    codes = as_labels(groups, "groups")[0]
    check_rows(X=new.table, groups=groups)
    units = np.full(len(codes), -1)
    units[counts] = np.unique(codes[counts], return_inverse=True)[1]
    n_groups = units.max() + 1
    if n_groups < 2:
        raise ValueError(
            "groups has the same label at every site that counts, which leaves nothing to resample."
        )
    if n_groups < FEW_GROUPS:
        warn(
            f"groups has only {n_groups} groups, and intervals from fewer than {FEW_GROUPS} are much too narrow. "
            "Use more and smaller ones; for spatial_blocks, raise n_folds.",
            DataWarning,
        )
    return units


class Resampler:
    """Draws each replicate's survey, from the key and the replicate's number alone.

    A replicate is the fit's survey with other weights for its rows. But a level of random intercepts that is drawn
    twice stands for two levels, each with an intercept of its own. If there are such levels, rows are repeated instead.
    """

    def __init__(
        self,
        design: SurveyDesign,
        sites: Sites,
        new: NewSites,
        groups: ColumnLike | None,
        n_boot: int,
        key: PRNGKeyArray,
    ) -> None:
        self.sites = sites
        self.terms = design.field_model(new.basis, new.groups, new.time)
        self._design = design
        self._new = new
        self._key = key
        self._n_boot = n_boot
        self._weights = (
            np.ones((1, design.n_sites)) if sites.weights is None else np.asarray(sites.weights, float)
        )
        self._frequencies = self._weights.max(axis=0)
        self._units = None if groups is None else read_units(groups, new, self._frequencies > 0)
        self._is_nested = self._find_nested()
        self._warn_of_ties()
        self._unestimable, self._cause = self._find_unestimable()
        if self._unestimable.all():
            raise FitError(f"Every replicate failed. {self._cause}")
        if self.repeats_rows:
            self._make_room()

    @property
    def repeats_rows(self) -> bool:
        """Whether each replicate has rows and terms of its own."""
        return bool(self._is_nested.any())

    def multipliers(self, replicate: int) -> np.ndarray:
        """The factor on each site's weight. Sites are drawn as `em.bootstrap` draws weighted rows."""
        rng = host_generator(self._key, replicate)
        if self._units is not None:
            n_groups = self._units.max() + 1
            drawn = np.bincount(rng.integers(n_groups, size=n_groups), minlength=n_groups)
            return np.where(self._units >= 0, drawn[self._units], 0)
        counts = self._frequencies > 0
        total = self._frequencies.sum()
        n_draws = max(round(total), int(counts.sum()))
        expected = self._frequencies[counts] / total
        factors = np.zeros(len(counts))
        factors[counts] = rng.multinomial(n_draws, expected) / (n_draws * expected)
        return factors

    def draw(self, replicates: Sequence[int]) -> tuple[Sites, Terms | None]:
        """These replicates' surveys, with their species one after another. Only one, if `repeats_rows`."""
        if self.repeats_rows:
            (replicate,) = replicates
            return self._repeat_rows(replicate)
        sites = self.sites
        factors = np.stack([self.multipliers(replicate) for replicate in replicates])
        weights = np.broadcast_to(factors[:, None] * self._weights, (len(factors), *sites.Y.shape))
        if len(factors) == 1:
            return sites._replace(weights=weights[0, : len(self._weights)].astype(sites.Y.dtype)), self.terms
        tiled = take_species(sites._replace(weights=None), lambda rows: np.tile(rows, (len(factors), 1)))
        Y = np.tile(sites.Y, (len(factors), 1))  # also if there is only one species
        return tiled._replace(Y=Y, weights=weights.astype(Y.dtype).reshape(Y.shape)), self.terms

    def judge(self, status: np.ndarray, species_converged: np.ndarray | None = None) -> np.ndarray:
        """The replicates' statuses, from their lanes' and their species', (n_boot, J). It warns once of all causes."""
        status = status.copy()
        status[self._unestimable] = Status.DEGENERATE
        causes = [self._cause] if self._unestimable.any() else []
        if species_converged is not None:
            short = ~species_converged & is_sound(status)[:, None]
            status[short.any(axis=1)] = Status.MAX_ITER
            if short.any():
                names = np.array(self._design.species_names or range(short.shape[1]), object)[
                    short.any(axis=0)
                ]
                causes.append(
                    f"In {short.any(axis=1).sum()}, a species' own fit stopped short: {listed(names)}."
                )
        check_replicates(status, "replicate", " ".join(causes) or None)
        return status

    def _find_unestimable(self) -> tuple[np.ndarray, str]:
        """Which replicates' sites leave covariates constant or collinear, and a message that names those."""
        columns = np.asarray(self.sites.without_last(self._design.n_curves).columns(), np.float64)
        whitened, root = np.linalg.qr(columns * np.sqrt(self._frequencies)[:, None])
        failed = np.zeros(self._n_boot, bool)
        involved = np.zeros(columns.shape[1], bool)
        for replicate in range(self._n_boot):
            shares, vectors = np.linalg.eigh((whitened.T * self.multipliers(replicate)) @ whitened)
            failed[replicate] = shares[0] < LEAST_SHARE
            if failed[replicate]:
                combination = np.abs(np.linalg.solve(root, vectors[:, 0]))
                involved |= combination > LEAST_SHARE**0.5 * combination.max()
        design = self._design
        effects = design.effect_names or (
            f"species_effects {j}" for j in range(self.sites.effects.shape[1] - 1)
        )
        names = np.array([*effects, *(design.feature_names or range(self.sites.n_slopes))], object)
        names = names[np.flatnonzero(involved[1:])]
        return failed, (
            f"The sites drawn in {failed.sum()} replicates leave {listed(names)} constant or collinear, "
            "as when they miss a rare level of a factor. Merge rare levels, or use smaller groups."
        )

    def _find_nested(self) -> np.ndarray:
        """For each term of random intercepts, whether each of its levels is drawn whole or not at all."""
        if self._new.groups is None:
            return np.zeros(0, bool)
        counts = self._frequencies > 0
        if self._units is None and (self._frequencies[counts] != 1).any():  # a row is then drawn in parts
            return np.zeros(self._new.groups.shape[1], bool)
        units = np.flatnonzero(counts) if self._units is None else self._units[counts]
        levels = self._new.groups[counts].T
        return np.array(
            [len(np.unique(np.c_[each, units], axis=0)) == len(np.unique(each)) for each in levels]
        )

    def _warn_of_ties(self) -> None:
        """Warn if single sites are drawn although the fit itself says that they are not independent."""
        design = self._design
        if self._units is not None:
            return
        if design.groups is not None and not self._is_nested.all():
            ties = f"share the random intercepts of {listed(np.array(design.groups.names)[~self._is_nested])}"
            remedy = "the coarsest of those levels"
        elif design.basis is not None:
            ties = "share spatial fields"
            remedy = "spatial blocks, such as assam.spatial_blocks(coordinates, n_folds=20)"
        else:
            return
        warn(
            f"The fit's sites {ties}, but are resampled one by one, so intervals may be too narrow. "
            f"Pass groups= with {remedy}.",
            DataWarning,
        )

    def _copies(self, replicate: int) -> tuple[np.ndarray, np.ndarray]:
        """A replicate's rows, and their levels of each term, from 0. Each copy of a nested level is a new one."""
        assert self._new.groups is not None
        times = np.round(self.multipliers(replicate)).astype(int)
        rows = np.repeat(np.arange(len(times)), times)
        copy = np.arange(len(rows)) - np.repeat(np.cumsum(times) - times, times)
        labels = self._new.groups[rows] * times.max() + copy[:, None] * self._is_nested
        return rows, np.stack([np.unique(each, return_inverse=True)[1] for each in labels.T], axis=1)

    def _make_room(self) -> None:
        """Give every replicate as many rows and levels as the largest needs, so that one program serves all."""
        groups = self._design.groups
        assert groups is not None
        drawn = map(self._copies, range(self._n_boot))
        self._n_rows, *sizes = np.max(
            [[len(rows), *(codes.max(axis=0) + 1)] for rows, codes in drawn], axis=0
        )
        levels = tuple(tuple(map(str, range(size))) for size in sizes)
        groups = dataclasses.replace(groups, levels=levels, fitted=np.ones(sum(sizes), bool))
        self._wider = dataclasses.replace(self._design, groups=groups)
        self._firsts = np.cumsum(sizes) - sizes
        self.terms = self._repeat_rows(0)[1]

    def _repeat_rows(self, replicate: int) -> tuple[Sites, Terms | None]:
        rows, codes = self._copies(replicate)
        weights: Either = pad(self._weights[:, rows], None, self._n_rows).astype(self.sites.Y.dtype)
        rows = pad(rows, self._n_rows, fill="edge")
        codes = pad(codes + self._firsts, self._n_rows, fill="edge")
        effects, X, *by_species = self.sites[:5]
        cells: Either = [None if each is None else np.ascontiguousarray(each[:, rows]) for each in by_species]
        basis = None if self._new.basis is None else self._new.basis[rows]
        time = None if self._new.time is None else self._new.time[rows]
        return Sites(effects[rows], X[rows], *cells, weights=weights), self._wider.field_model(
            basis, codes, time
        )
