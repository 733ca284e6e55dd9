"""Surveys drawn from a fit."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxem.assam.checking.distribution import BLOCK, cut_into_blocks
from jaxem.assam.checking.prediction import Mixture
from jaxem.assam.survey.design import NewSites
from jaxem.base.devices import on_cpu
from jaxem.base.numerics import THREEFRY, host_generator
from jaxem.base.types import KeyLike
from jaxem.em.result import stack
from jaxem.em.runtime.memory import check_host
from jaxem.em.runtime.programs import over_batch
from jaxem.em.runtime.sizes import pad
from jaxem.glm import Family
from jaxem.glm.blocks import Blocks
from jaxem.glm.special import Either, Trials

# An accelerator draws so many blocks of cells a call, since the host waits at each round of a rejection sampler.
ACCELERATOR_BLOCKS = 64


def draw(mixture: Mixture, new: NewSites, key: KeyLike, n_draws: int) -> np.ndarray:
    """Responses, (n_draws, n, J). Each draw gives each species an archetype from its memberships."""
    design = mixture.design
    everyone = np.arange(len(mixture.own))
    rng = host_generator(key)
    family = design.distribution
    trials = design.trials_at(new)
    shape = (n_draws, len(new.X), design.n_species)
    sample = Sampler(family)
    needed = math.prod(shape) * np.dtype(design.dtype).itemsize
    check_host(needed, f"n_draws is {n_draws:,}, which", "Draw fewer at a time, each batch with its own key.")
    draws = np.empty(shape, design.dtype)
    roots = None if mixture.covariances is None else np.linalg.cholesky(mixture.covariances)
    for index in range(n_draws):
        archetype = None if mixture.posterior is None else choose(rng, mixture.posterior)
        theta = mixture.theta(everyone, archetype)
        if roots is not None:
            theta = theta + np.einsum(
                "jab,jb->ja", roots[everyone, archetype], rng.standard_normal(theta.shape)
            )
        eta = mixture.predictor(new, everyone, theta)
        if mixture.field is not None and new.groups is not None and (new.groups < 0).any():
            eta += _draw_new_levels(rng, mixture.field.scales[:, -new.groups.shape[1] :], new.groups)
        if design.timeline is not None and new.time is not None:
            eta += _draw_new_times(rng, mixture, new)
        draws[index] = sample(rng, eta, theta.T[: family.n_dispersion, None], trials)
    return family.inside(draws)


def _draw_new_levels(rng: np.random.Generator, log_sd: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Random intercepts for the levels without data, (n, J). The sites of one level share a draw."""
    total = np.zeros((len(groups), len(log_sd)))
    for levels, sd in zip(groups.T, np.exp(log_sd).T, strict=True):
        distinct, places = np.unique(levels, return_inverse=True)
        total += ((distinct < 0)[:, None] * sd * rng.standard_normal((len(distinct), len(sd))))[places]
    return total


def _draw_new_times(rng: np.random.Generator, mixture: Mixture, new: NewSites) -> np.ndarray | float:
    """What the fitted times leave unknown of the autoregression and the changing field, (n, J)."""
    design = mixture.design
    assert design.timeline is not None and mixture.field is not None and new.time is not None
    times, places = np.unique(new.time, return_inverse=True)
    if np.isin(times, design.timeline.times).all():
        return 0.0
    total = np.zeros((len(places), design.n_species))
    at = design.time_places
    for j, scales in enumerate(mixture.field.scales):
        loadings = np.full((len(places), 1), np.exp(scales[at.sd]))
        if design.basis is not None and new.basis is not None:
            sd = np.exp(scales[at.changing_sd] + 0.5 * np.polyval(design.basis.spectrum, scales[1]))
            loadings = np.c_[loadings, new.basis * sd]
        paths = design.timeline.draw_unexplained(rng, times, scales[at.position], loadings.shape[1])
        total[:, j] = np.sum(paths[places] * loadings, axis=1)
    return total


def choose(rng: np.random.Generator, chances: np.ndarray) -> np.ndarray:
    """An archetype for each row of `chances`."""
    below = np.cumsum(chances, axis=1, dtype=np.float64)
    return (rng.random((len(below), 1)) * below[:, -1:] >= below[:, :-1]).sum(axis=1)


class Sampler:
    """Draws a family's responses for linear predictors of any shape."""

    def __init__(self, family: Family) -> None:
        self._blocks = Blocks(_sample, family, 1 if on_cpu() else ACCELERATOR_BLOCKS)
        self._is_centred = family.link == "identity"

    def __call__(
        self, rng: np.random.Generator, eta: np.ndarray, dispersion: np.ndarray, trials: Trials
    ) -> Any:
        return self.surveys([rng], [eta], dispersion, trials)[0]

    def surveys(
        self,
        generators: Sequence[np.random.Generator],
        etas: Sequence[np.ndarray],
        dispersion: np.ndarray,
        trials: Trials,
    ) -> list[np.ndarray]:
        """A survey for each generator. Each block's seed comes from its own survey's, whatever is drawn with it."""
        centers = [eta if self._is_centred else 0 for eta in etas]
        blocks = (
            [rng.integers(2**32, size=2, dtype=np.uint32), *jax.tree.map(_filled, cells)]
            for rng, eta, center in zip(generators, etas, centers, strict=True)
            for cells in cut_into_blocks(eta - center, dispersion, trials)
        )

        def drawn() -> Iterator[np.ndarray]:
            while some := list(itertools.islice(blocks, self._blocks.length)):
                yield from self._blocks(*stack(some))

        stream = drawn()
        found = []
        for eta, center in zip(etas, centers, strict=True):
            cells = np.concatenate([np.zeros(0), *itertools.islice(stream, -(-eta.size // BLOCK))])
            found.append(center + cells[: eta.size].reshape(eta.shape))
        return found


def _filled(cells: np.ndarray) -> np.ndarray:
    return pad(cells, BLOCK, fill="edge")


def _sample(family: Family, seeds: Either, eta: Array, dispersion: Array, trials: Trials) -> Array:
    def block(seed: Array, eta: Array, dispersion: Array, trials: Trials) -> Array:
        return family.sample(jax.random.wrap_key_data(seed, impl=THREEFRY), eta, dispersion.T, trials)

    return over_batch(block, len(seeds), seeds, eta, dispersion, trials)
