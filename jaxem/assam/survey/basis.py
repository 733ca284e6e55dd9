"""A low-rank basis for Matérn fields, shared by all species whatever their ranges.

The columns span the leading eigenvectors of a Matérn correlation on well-spread landmark sites, and are
carried to other sites by kriging. Within that span they are chosen so that a field's coefficients are exactly
independent at one short and one long range. They are then nearly so at every range, and are taken as
independent, each with the variance that it has in the exact field.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxem.base.spacing import spread_out
from jaxem.frontend.results import Record, record

# Resolves about eight features across a square region, at a cost that grows as its square.
DEFAULT_N_BASIS = 64
# By default a basis function has at least this many distinct sites to estimate it.
SITES_PER_FUNCTION = 3
# Enough landmarks for each eigenvector to be smooth between them.
LANDMARKS_PER_FUNCTION = 6
# Ranges as shares of the survey's extent: the one that gives the eigenvectors, and the longest estimated.
REFERENCE_RANGE = 0.3
LONGEST_RANGE = 2.0
# The two ranges at which coefficients are independent, as positions from the shortest (−1) to longest (1).
# From the first on, the covariance is within about 12% of the exact one; plain eigenvectors reach 35%.
INDEPENDENT_AT = (-0.5, 0.5)
# Log variances are smooth in the log range: this many polynomial terms give them to a few parts in 1,000.
RANGE_TERMS = 8
# Sites kriged at a time, so that a map of a million cells needs no large temporary.
_BLOCK = 4096


@record("assam.Basis")
class Basis(Record):
    """Spatial basis functions, and the variances that a Matérn field gives their coefficients.

    Attributes:
        names: The names of the coordinates, or None.
        landmarks: The sites from which the functions are kriged, (L, axes).
        projection: The kriging weights, (L, m).
        reference_range: The range of the kriging correlation.
        ranges: The shortest and longest range that the basis can represent.
        spectrum: Each coefficient's log variance in a field of variance 1, as a polynomial in the position of
            the log range between those limits, from −1 to 1. Highest power first, (terms, m).
    """

    names: tuple[str, ...] | None
    landmarks: np.ndarray
    projection: np.ndarray
    reference_range: float
    ranges: tuple[float, float]
    spectrum: np.ndarray

    def at(self, coordinates: np.ndarray) -> np.ndarray:
        """The basis functions at these sites, (n, m)."""
        from scipy.spatial.distance import cdist

        blocks = (coordinates[first : first + _BLOCK] for first in range(0, len(coordinates), _BLOCK))
        return np.concatenate(
            [matern(cdist(block, self.landmarks), self.reference_range) @ self.projection for block in blocks]
        )

    def range_at(self, position: np.ndarray) -> np.ndarray:
        """The range, in the units of the coordinates, at a position between −1 and 1."""
        return between(self.ranges, position)


def matern(distance: np.ndarray, range_: float) -> np.ndarray:
    """The Matérn correlation of smoothness 1, which falls to 0.14 at a distance of `range_`."""
    from scipy.special import k1

    scaled = np.maximum(math.sqrt(8) * distance / range_, 1e-12)
    return scaled * k1(scaled)


def build_basis(coordinates: np.ndarray, n_basis: int | None, names: tuple[str, ...] | None) -> Basis:
    """Choose the basis for a survey at these coordinates, (N, axes)."""
    from scipy.spatial.distance import pdist, squareform

    places = np.unique(coordinates, axis=0)
    if len(places) < 2 * SITES_PER_FUNCTION:
        raise ValueError(
            f"coordinates has {len(places)} distinct sites, but a spatial field needs at least "
            f"{2 * SITES_PER_FUNCTION}. Leave it out, or code the sites as species_effects."
        )
    m = n_basis or min(DEFAULT_N_BASIS, len(places) // SITES_PER_FUNCTION)
    if m > len(places):
        raise ValueError(f"n_basis is {m}, but coordinates has only {len(places)} distinct sites. Lower it.")
    landmarks, gaps = spread_out(places, min(len(places), LANDMARKS_PER_FUNCTION * m))
    distances = pdist(landmarks)
    extent = float(distances.max())

    def correlation(range_: float) -> np.ndarray:
        return squareform(matern(distances, range_)) + np.eye(len(landmarks))

    values, vectors = np.linalg.eigh(correlation(REFERENCE_RANGE * extent))
    # Repeat visits a hair apart leave eigenvalues that are only rounding.
    m = min(m, int(np.sum(values > 1e-9 * values[-1])))
    values = values[::-1][:m]
    vectors = vectors[:, ::-1][:, :m]
    # Below the spacing of m points, a shorter range cannot be told from a smaller variance.
    ranges = (min(float(gaps[m - 1]), REFERENCE_RANGE * extent), LONGEST_RANGE * extent)

    columns, spectrum = independent_columns(correlation, vectors, ranges)
    return Basis(
        names=names,
        landmarks=landmarks,
        projection=vectors / values @ columns,
        reference_range=REFERENCE_RANGE * extent,
        ranges=ranges,
        spectrum=spectrum,
    )


def independent_columns(
    correlation: Callable[[float], np.ndarray], vectors: np.ndarray, ranges: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The combinations of these orthonormal vectors whose coefficients are nearly independent, and their spectrum."""
    from scipy.linalg import eigh

    def covariances(positions: tuple[float, ...] | np.ndarray) -> list[np.ndarray]:
        return [vectors.T @ correlation(r) @ vectors for r in between(ranges, np.asarray(positions))]

    short, long = covariances(INDEPENDENT_AT)
    to_coefficients = eigh(long, short)[1][:, ::-1]
    columns = np.linalg.inv(to_coefficients).T
    size = np.linalg.norm(columns, axis=0) / math.sqrt(len(vectors))
    to_coefficients = to_coefficients * size
    nodes = np.polynomial.chebyshev.chebpts2(RANGE_TERMS)
    variances = [np.sum(to_coefficients * (c @ to_coefficients), axis=0) for c in covariances(nodes)]
    return columns / size, np.polyfit(nodes, np.log(variances), RANGE_TERMS - 1)


def between(ranges: tuple[float, float], position: np.ndarray) -> np.ndarray:
    """The range at a position from −1, the shortest, to 1, the longest."""
    return ranges[0] * (ranges[1] / ranges[0]) ** ((position + 1) / 2)
