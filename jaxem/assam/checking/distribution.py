"""A fit's predictive distribution: its probabilities, and its density at the responses."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxem.assam.checking.prediction import Mixture, take
from jaxem.assam.survey.design import NewSites
from jaxem.base.numerics import normal_nodes
from jaxem.glm import Family
from jaxem.glm.blocks import Blocks
from jaxem.glm.special import Either, Trials

# Cells sent to JAX at a time. One size means one compilation, however many sites and species there are.
BLOCK = 2**13
# A density is averaged over an uncertain linear predictor with this many nodes, around the integrand's peak.
DENSITY_NODES = 11
# Newton steps to that peak.
PEAK_STEPS = 16
# The longest of them on a log or logit scale: beyond 2 a logistic's would oscillate.
LONGEST_STEP = 1.5


def presence_probability(mixture: Mixture, new: NewSites) -> np.ndarray | None:
    """P(Y > 0) at each site for each species; None for a family without zeros."""
    family = mixture.design.distribution
    zeros = np.zeros((len(new.X), mixture.design.n_species))
    if not family.has_zeros:
        return None
    return average_probability(mixture, new, lambda _, *cells: family.presence(*cells), zeros)


@np.errstate(over="ignore", invalid="ignore")
def log_predictive(mixture: Mixture, new: NewSites, Y: np.ndarray) -> np.ndarray:
    """The log predictive density of each response; NaN where `Y` is."""
    family = mixture.design.distribution
    trials = mixture.design.trials_at(new)
    filled = fill_missing(family, Y)
    total = np.full(Y.shape, -np.inf)
    known = Blocks(_log_density, family, BLOCK)
    uncertain = Blocks(_averaged_density, family, BLOCK)

    def density(eta: Either, dispersion: Either, trials: Trials, y: Either, sd: Either) -> np.ndarray:
        cells = family.inside(y), eta, dispersion, trials
        return known(*cells) if sd is None else uncertain(*cells, sd)

    for species, share, eta, sd, dispersion in mixture.components(new):
        # Taking the difference here keeps a large mean out of float32.
        center = eta if family.link == "identity" else 0
        cells = eta - center, dispersion, take(trials, species), filled[:, species] - center, sd
        total[:, species] = np.logaddexp(total[:, species], np.log(share) + in_blocks(density, *cells))
    return np.where(np.isnan(Y), np.nan, total)


@np.errstate(over="ignore", invalid="ignore")  # a score that this spoils is reported by name
def average_probability(
    mixture: Mixture, new: NewSites, probability: Callable[..., np.ndarray], Y: np.ndarray
) -> np.ndarray:
    """A family's probability of each response, averaged over the species' archetypes."""
    trials = mixture.design.trials_at(new)
    filled = fill_missing(mixture.design.distribution, Y)
    total = np.zeros(Y.shape)
    for part in mixture.components(new):
        cells = filled[:, part.species], take(trials, part.species)
        total[:, part.species] += part.average(functools.partial(_at_cells, probability, *cells))
    return total


def _at_cells(
    probability: Callable[..., Any], y: Either, trials: Trials, eta: Either, dispersion: Either
) -> np.ndarray:
    return probability(y, eta, dispersion, trials)


def fill_missing(family: Family, Y: np.ndarray) -> np.ndarray:
    """The responses, with one from the support in place of each NaN."""
    return np.where(np.isnan(Y), family.placeholder, Y)


def cut_into_blocks(eta: np.ndarray, dispersion: np.ndarray, *others: Any) -> Iterator[list[Any]]:
    """The cells of arrays that broadcast to the shape of `eta`, (n, J), a block at a time."""
    dtype = jax.dtypes.canonicalize_dtype(np.float64)
    dispersion = np.broadcast_to(np.moveaxis(dispersion, 0, -1), (*eta.shape, len(dispersion)))
    arrays = [eta, dispersion, *(None if a is None else np.broadcast_to(a, eta.shape) for a in others)]
    for first in range(0, eta.size, BLOCK):
        cells = np.unravel_index(np.arange(first, min(first + BLOCK, eta.size)), eta.shape)
        yield [None if a is None else a[cells].astype(dtype) for a in arrays]


def in_blocks(
    function: Callable[..., Any], eta: np.ndarray, dispersion: np.ndarray, *others: Any
) -> np.ndarray:
    """Apply a function of single cells to arrays that broadcast to the shape of `eta`, (n, J)."""
    parts = [function(*cells) for cells in cut_into_blocks(eta, dispersion, *others)]
    if not parts:
        return np.zeros(eta.shape)
    return np.concatenate(parts, dtype=np.float64).reshape(*eta.shape, *parts[0].shape[1:])


def _log_density(family: Family, y: Array, eta: Array, dispersion: Array, trials: Trials) -> Array:
    return family.log_density(y, eta, dispersion.T, trials)


def _find_peak(
    family: Family, y: Array, eta: Array, dispersion: Array, trials: Trials, variance: Either
) -> Any:
    """How far from `eta` the density times a normal around it peaks, and the variance of that product."""
    longest = np.inf if family.link == "identity" else LONGEST_STEP

    def step(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        score, curvature = family.derivatives(y, eta + state[0], dispersion, trials)
        width = 1 / (jnp.maximum(curvature, 0) + 1 / variance)
        move = jnp.nan_to_num(jnp.clip((score - state[0] / variance) * width, -longest, longest))
        return state[0] + move, width

    return jax.lax.fori_loop(0, PEAK_STEPS, step, (jnp.zeros_like(eta), jnp.zeros_like(eta)))


def _averaged_density(
    family: Family, y: Array, eta: Array, dispersion: Array, trials: Trials, sd: Array
) -> Array:
    """The log density, averaged over a normal linear predictor by adaptive quadrature."""
    variance = jnp.maximum(sd**2, np.finfo(eta.dtype).tiny ** 0.5)
    peak, width = _find_peak(family, y, eta, dispersion.T, trials, variance)

    def term(node: Array, log_weight: Array) -> Array:
        move = peak + jnp.sqrt(width) * node
        kernel = family.kernel(y, eta + move, dispersion.T, trials)
        return kernel + log_weight + 0.5 * (node**2 - move**2 / variance)

    nodes, weights = normal_nodes(DENSITY_NODES)
    terms = jax.vmap(term)(jnp.asarray(nodes, eta.dtype), jnp.asarray(np.log(weights), eta.dtype))
    total = jax.nn.logsumexp(terms, axis=0) + 0.5 * jnp.log(width / variance)
    return total + family.normaliser(y, dispersion.T, trials)
