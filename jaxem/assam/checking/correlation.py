"""Whether the species of an archetype err together at a site, which the model says they do not.

A site's score for an archetype's slopes is a sum over its species. If they are independent, the variance of that sum
is the sum of their variances. The ratio of the two is about the factor by which the parametric bootstraps understate
the sampling variance of those slopes.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxem.assam.survey.reading import Survey
from jaxem.em.runtime.sizes import pad
from jaxem.glm import Family
from jaxem.glm.blocks import STRIP, Blocks
from jaxem.glm.expansion import dispersion_of
from jaxem.glm.sites import Sites, take_species
from jaxem.glm.special import Either, Trials

# Strips in a call of the compiled scores. A small survey fits in one.
BLOCK_STRIPS = 256
# Cells of Y whose scores are held at once.
CELLS_AT_ONCE = 2**18


class Correlation(NamedTuple):
    """For each archetype, how far its species are from independent."""

    inflation: Float[np.ndarray, " K"]  # the ratio of the variances: 1 for independent species
    z: Float[np.ndarray, " K"]  # about standard normal for independent species


@np.errstate(all="ignore")  # an archetype with one species or none has no pairs
def measure_correlation(
    survey: Survey,
    theta: Float[np.ndarray, "J p+m"],
    posterior: Float[np.ndarray, "J K"],
) -> Correlation:
    """Compare the two variances, at each species' own parameters, slopes and terms' coefficients."""
    sites = survey.sites
    terms = survey.terms
    columns = np.concatenate([sites.columns(), *([] if terms is None else [terms.basis])], axis=1)
    share = posterior.T.astype(np.float64)
    total, squares, fourths = np.zeros((3, len(share), len(columns)))
    width = max(1, CELLS_AT_ONCE // len(columns))
    for first in range(0, sites.n_species, width):
        species = slice(first, first + width)
        batch = take_species(sites, lambda rows, species=species: rows[species])
        score = _scores(survey.family, batch, columns, theta[species].astype(columns.dtype))
        total += share[:, species] @ score
        squares += np.square(share[:, species]) @ np.square(score)
        fourths += np.square(np.square(share[:, species])) @ np.square(np.square(score))

    # A site counts by its weight, and by the squares of the covariates that multiply its scores.
    weight = np.ones(len(columns)) if sites.weights is None else sites.weights.max(axis=0)
    leverage = weight * np.square(sites.X, dtype=np.float64).sum(axis=1)
    independent = squares @ leverage
    inflation = np.square(total) @ leverage / independent
    # The ratio's variance if each score's sign were a toss of a coin.
    variance = 2 * (np.square(squares) - fourths) @ np.square(leverage) / np.square(independent)
    # It is skewed like a chi-square, whose cube root is nearly normal (Wilson and Hilferty 1931).
    z = (np.cbrt(inflation) - 1 + variance / 9) / np.sqrt(variance / 9)
    has_pairs = np.isfinite(z)
    return Correlation(np.where(has_pairs, inflation, 1), np.where(has_pairs, z, 0))


def _scores(family: Family, sites: Sites, columns: np.ndarray, theta: np.ndarray) -> Float[np.ndarray, "J N"]:
    """Each cell's slope of the log density in its linear predictor; 0 where the cell does not count."""
    q = family.n_dispersion
    n_species, n_sites = sites.Y.shape
    n_strips = -(-n_sites // STRIP)

    def strips(cells: Either) -> np.ndarray:
        cells = np.broadcast_to(cells, (n_species, n_sites))
        return pad(cells, None, n_strips * STRIP, fill="edge").reshape(-1, STRIP)

    score = Blocks(_score, family, BLOCK_STRIPS)(
        strips(sites.Y),
        None if sites.trials is None else strips(sites.trials),
        strips(sites.predictor(theta[:, q:], columns)),
        np.repeat(theta[:, :q], n_strips, axis=0),
    )
    score = score.reshape(n_species, -1)[:, :n_sites].astype(np.float64)
    counts = np.isfinite(score) if sites.weights is None else np.isfinite(score) & (sites.weights > 0)
    return np.where(counts, score, 0)


def _score(family: Family, Y: Array, trials: Trials, eta: Array, theta: Array) -> Array:
    return family.derivatives(Y, eta, dispersion_of(family, theta), trials)[0]
