"""The species' log-likelihoods for a host that iterates in NumPy.

JAX computes only what a family says of single cells, a block of one fixed shape at a time, and NumPy does the
matrix products. So a family compiles once, whatever the numbers of sites, species and covariates.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxem.base.devices import on_cpu
from jaxem.em.runtime.compiling import compiled
from jaxem.em.runtime.sizes import capacity, pad
from jaxem.glm.expansion import Columns, Expansion, constant, dispersion_of, expand_dispersion, mixed_scores
from jaxem.glm.family import Family
from jaxem.glm.sites import FEWEST_SPECIES, Sites, tally
from jaxem.glm.special import Either, Trials

# Sites in a strip. They are one species', so what depends only on its dispersion is computed once for them all.
STRIP = 32
# A block's cells times the family's temporaries: it stays in a core's cache, and outweighs the cost of a call.
CPU_BLOCK = 2**17
# An accelerator wants few, large steps.
ACCELERATOR_BLOCK = 2**23
# A series costs this many times a kernel, so its blocks are as much shorter.
SERIES_COST = 16
# Cells of weight 0 are skipped if at most this share is left, as in a resampled survey. Picking them out has its cost.
SPARSE_SHARE = 0.75


class Blocks:
    """A function of a family and of arrays with a leading axis, as one program for any length of that axis."""

    def __init__(self, function: Callable[..., Any], family: Family, length: int) -> None:
        self._function = function
        self._family = family
        self.length = length
        self._program = None

    def __call__(self, *arrays: Any, shared: Sequence[Any] = ()) -> Any:
        """The function's results for the family, the `shared` arguments and these arrays."""
        parts = []
        total = len(arrays[0])
        for first in range(0, total, self.length):
            block = [*shared, *(self._cut(array, first) for array in arrays)]
            self._program = self._program or compiled(self._function).bind(self._family, *block)
            parts.append(jax.tree.map(np.asarray, self._program(self._family, *block)))
        joined = parts[0] if len(parts) == 1 else jax.tree.map(lambda *p: np.concatenate(p), *parts)
        return jax.tree.map(lambda array: array[:total], joined)

    def _cut(self, array: Either, first: int) -> Either:
        if array is None or len(array) >= first + self.length:
            return None if array is None else array[first : first + self.length]
        # The last entry fills the block, since 0 may be outside the family's support.
        block = np.empty((self.length, *array.shape[1:]), array.dtype)
        block[: len(array) - first] = array[first:]
        block[len(array) - first :] = array[-1]
        return block


class Likelihood:
    """The log-likelihoods of some species, in their dispersions and the coefficients of the first `n_free` columns."""

    def __init__(self, family: Family, sites: Sites, columns: np.ndarray, n_free: int) -> None:
        block = CPU_BLOCK if on_cpu() else ACCELERATOR_BLOCK
        length = capacity(block // (STRIP * family.temporaries))
        padded = -(-len(columns) // STRIP) * STRIP
        weights = np.ones((1, 1), columns.dtype) if sites.weights is None else sites.weights
        weights = np.broadcast_to(weights, (len(weights), len(columns)))
        self._family = family
        self._matrix = pad(columns, padded)
        self._free = Columns.of(self._matrix[:, :n_free])
        self._offset = None if sites.offset is None else pad(sites.offset, None, padded)
        trials = None if sites.trials is None else pad(sites.trials, None, padded, fill="edge")
        self._cells = pad(sites.Y, None, padded, fill="edge"), trials, pad(weights, None, padded)
        self._places = _places_that_count(self._cells[2])
        if self._places is not None:
            self._cells = tuple(_gather(rows, self._places) for rows in self._cells)
        self._expand = Blocks(_expand, family, length)
        self._constant = Blocks(_constant, family, length)
        self._width = max(FEWEST_SPECIES, length * STRIP // self._cells[0].shape[1])
        self._series = (
            _Series(family, sites.Y, weights, length // SERIES_COST) if family._has_series else None
        )

    def expand(self, theta: np.ndarray, species: np.ndarray) -> Expansion:
        """As `expansion.expand`, for each row of `theta` and the species that it belongs to."""
        spans = (slice(first, first + self._width) for first in range(0, len(species), self._width))
        parts = [self._expand_some(theta[span], species[span]) for span in spans]
        found = Expansion(*map(np.concatenate, zip(*parts, strict=True)))
        q = self._family.n_dispersion
        if self._series is not None:
            value, gradient, information = self._series.expand(theta[:, :q], species)
            found.value[:] += value
            found.gradient[:, :q] += gradient
            found.information[:, :q, :q] += information
        return found

    def constant(self) -> np.ndarray:
        """What `expand` leaves out of each species' log-likelihood."""
        everyone = np.arange(len(self._cells[0]))
        if self._family.n_dispersion or type(self._family).normaliser is Family.normaliser:
            return np.zeros(len(everyone), self._matrix.dtype)
        return self._constant(*self._strips(everyone)).reshape(len(everyone), -1).sum(axis=1)

    def _strips(self, species: np.ndarray) -> list[Any]:
        return [None if rows is None else _of(rows, species).reshape(-1, STRIP) for rows in self._cells]

    def _expand_some(self, theta: np.ndarray, species: np.ndarray) -> Expansion:
        q = self._family.n_dispersion
        n = len(species)
        matrix = self._free.matrix
        eta = theta[:, q:] @ self._matrix.T
        if self._offset is not None:
            eta += _of(self._offset, species)
        places = None
        if self._places is not None:
            places = (_of(self._places, species) + len(matrix) * np.arange(n)[:, None]).ravel()
            eta = eta.take(places)
        eta = eta.reshape(-1, STRIP)
        dispersion = np.repeat(theta[:, :q], len(eta) // n, axis=0)
        own, *by_cell = self._expand(*self._strips(species), eta, dispersion)
        if places is not None:
            by_cell = [_scatter(part, places, n * len(matrix)) for part in by_cell]
        score, curvature, mixed = by_cell
        value, slope, second = (part.reshape(n, len(part) // n, *part.shape[1:]).sum(axis=1) for part in own)
        gradient = score.reshape(n, -1) @ matrix
        information = self._free.gram(curvature.reshape(n, -1))
        if not q:
            return Expansion(value, gradient, information)
        cross = -mixed.reshape(n, -1, q).mT @ matrix
        return Expansion(value, np.c_[slope, gradient], np.block([[second, cross], [cross.mT, information]]))


class _Series:
    """The species' normalisers, once for each distinct response."""

    def __init__(self, family: Family, Y: Either, weights: np.ndarray, length: int) -> None:
        strips = []
        for y, weight in zip(Y, np.broadcast_to(weights, Y.shape), strict=True):
            values, totals = tally(y, weight)
            size = -(-len(values) // STRIP) * STRIP
            strips.append(np.stack([pad(values, size, fill="edge"), pad(totals, size)]).reshape(2, -1, STRIP))
        self._counts = np.array([each.shape[1] for each in strips])
        self._firsts = np.cumsum(self._counts) - self._counts
        self._cells = np.concatenate(strips, axis=1)
        self._expand = Blocks(_expand_normaliser, family, max(length, 1))

    def expand(self, dispersion: np.ndarray, species: np.ndarray) -> list[np.ndarray]:
        counts = self._counts[species]
        firsts = np.cumsum(counts) - counts
        strips = np.arange(counts.sum()) + np.repeat(self._firsts[species] - firsts, counts)
        parts = self._expand(*self._cells[:, strips], np.repeat(dispersion, counts, axis=0))
        return [np.add.reduceat(part, firsts) for part in parts]


def _places_that_count(weights: np.ndarray) -> np.ndarray | None:
    """Each row's sites of positive weight, filled up to whole strips with others. None if that saves little."""
    width = max(1, -(-np.count_nonzero(weights, axis=1).max() // STRIP)) * STRIP
    if width > SPARSE_SHARE * weights.shape[1]:
        return None
    return np.argsort(weights == 0, axis=1, kind="stable")[:, :width]


def _gather(rows: Either, places: np.ndarray) -> Either:
    return None if rows is None else np.take_along_axis(rows, places, axis=1)


def _scatter(strips: np.ndarray, places: np.ndarray, n_cells: int) -> np.ndarray:
    """The values of these strips at their places among all cells, with 0 at the others."""
    whole = np.zeros((n_cells, *strips.shape[2:]), strips.dtype)
    whole[places] = strips.reshape(len(places), *strips.shape[2:])
    return whole


def _of(rows: np.ndarray, species: np.ndarray) -> np.ndarray:
    return rows[species if len(rows) > 1 else np.zeros_like(species)]


def _as_sites(Y: Array, trials: Trials, weights: Array) -> Sites:
    return Sites(Y[0, :, None], Y[0, :, None], Y, None, trials, weights)  # no covariate is read


def _expand(family: Family, Y: Array, trials: Trials, weights: Array, eta: Array, theta: Array) -> Any:
    sites = _as_sites(Y, trials, weights)
    dispersion = dispersion_of(family, theta)
    terms = family.log_density if family.n_dispersion and not family._has_series else family.kernel
    own = expand_dispersion(sites, lambda at: terms(Y, eta, at, trials), dispersion)
    score, curvature = family.derivatives(Y, eta, dispersion, trials)
    return own, sites.weigh(score), sites.weigh(curvature), mixed_scores(family, sites, eta, dispersion)


def _expand_normaliser(family: Family, Y: Array, weights: Array, theta: Array) -> Expansion:
    sites = _as_sites(Y, None, weights)
    dispersion = dispersion_of(family, theta)
    return expand_dispersion(sites, lambda at: family.normaliser(Y, at, None), dispersion)


def _constant(family: Family, Y: Array, trials: Trials, weights: Array) -> Array:
    return constant(family, _as_sites(Y, trials, weights))
