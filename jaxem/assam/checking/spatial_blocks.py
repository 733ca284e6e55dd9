"""Folds made of spatial blocks."""

import numpy as np

from jaxem.base.numerics import host_generator
from jaxem.base.options import check_count, check_positive
from jaxem.base.types import KeyLike, TableLike
from jaxem.frontend.tables import as_matrix

# By default the grid has this many occupied blocks a fold: enough to even out the folds' sizes.
BLOCKS_PER_FOLD = 5
# The factor by which the default block shrinks until there are that many.
_SHRINK = 0.9


def spatial_blocks(
    coordinates: TableLike, n_folds: int = 5, *, block_size: float | None = None, key: KeyLike = 0
) -> np.ndarray:
    """Assign sites to folds by the square blocks of a grid, so that neighbours are held out together.

    Blocks are dealt out from the fullest down, each to the fold with the fewest sites so far.

    Args:
        coordinates: The sites' positions, (N, 2).
        n_folds: How many folds.
        block_size: The side of a block, in the units of the coordinates. It should exceed the range of the
            spatial correlation. By default it is the largest that gives about five occupied blocks a fold.
        key: A JAX key or an int, which places the grid and breaks ties.

    Returns:
        Each site's fold, from 0, (N,).

    Examples:
        >>> from jaxem import assam, datasets
        >>> assam.spatial_blocks(datasets.mites().environment[["x", "y"]], n_folds=5)[:12].tolist()
        [4, 4, 4, 4, 2, 2, 1, 2, 2, 3, 2, 1]

    References:
        Roberts et al. (2017). Cross-validation strategies for data with temporal, spatial, hierarchical, or
        phylogenetic structure. Ecography 40, 913-929.
    """
    places = as_matrix(coordinates, "coordinates").values.astype(np.float64)
    n_folds = check_count("n_folds", n_folds, minimum=2)
    rng = host_generator(key)
    places = places - places.min(axis=0)
    origin = rng.random(places.shape[1])

    def blocks_of(size: float) -> np.ndarray:
        return np.unique(np.floor(places / size + origin), axis=0, return_inverse=True)[1].ravel()

    if block_size is None:
        size = float(places.max()) or 1.0
        wanted = min(BLOCKS_PER_FOLD * n_folds, len(np.unique(places, axis=0)))
        smallest = size * 1e-9
        while blocks_of(size).max() + 1 < wanted and size > smallest:
            size *= _SHRINK
    else:
        size = check_positive("block_size", block_size)
    block = blocks_of(size)
    counts = np.bincount(block)
    if len(counts) < n_folds:
        raise ValueError(
            f"The sites fall in {len(counts)} blocks, but n_folds is {n_folds}. Lower block_size or n_folds."
        )
    fold = np.empty(len(counts), int)
    filled = np.zeros(n_folds)
    for index in np.lexsort((rng.random(len(counts)), -counts)):
        fold[index] = filled.argmin()
        filled[fold[index]] += counts[index]
    return fold[block]
