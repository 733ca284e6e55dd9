"""Apply a function of the posterior to many estimates of many problems, with one small program for them all.

A tile is a block of one problem's estimates. No (estimates, components) array is ever whole.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxem.ash.padding import estimates_capacity, pad_prior
from jaxem.base.blocks import CPU_BLOCK, largest_block
from jaxem.em.runtime.compiling import compiled
from jaxem.em.runtime.sizes import pad

# One compiled call on a CPU takes `CPU_BLOCK` estimates, and so at least four tiles.
LONGEST_TILE = CPU_BLOCK // 4


def _apply(function: Callable[..., Any], tiles: list[Array], options: tuple[Any, ...]) -> Any:
    def one(estimates: Array, errors: Array, mixing: Array, grid: Array, place: Array) -> Any:
        return function((estimates, errors**2, mixing, grid), place, *options)

    if largest_block() == CPU_BLOCK:  # on a CPU a loop over the tiles takes a quarter less time than vmap
        return jax.lax.map(lambda tile: one(*tile), tiles)
    return jax.vmap(one)(*tiles)


def over_tiles(function: Callable[..., Any], problems: tuple[np.ndarray, ...], *options: Any) -> Any:
    """What `function(arrays, place, *options)` gives, as NumPy arrays with the last axes (problem, estimate).

    Args:
        function: It takes the four arrays of `posterior` for a tile, and the numbers of its problem and block.
            Its results have a last axis for the estimates.
        problems: The estimates, standard errors, weights and grid, each with a row for each problem.
        options: Further arguments. Those that are not arrays are compiled in.
    """
    estimates, errors, *prior = problems
    n_problems, n_estimates = estimates.shape
    size = min(estimates_capacity(n_estimates), LONGEST_TILE)
    n_blocks = -(-n_estimates // size)
    width = largest_block() // size
    places = np.indices((n_problems, n_blocks), np.uint32).reshape(2, -1).T
    tiles = [pad(x, None, n_blocks * size, fill="edge").reshape(-1, size) for x in (estimates, errors)]
    tiles += [*(part[places[:, 0]] for part in pad_prior(*prior)), places]
    tiles = [pad(part, width * -(-len(places) // width), fill="edge") for part in tiles]
    batches = [[part[first : first + width] for part in tiles] for first in range(0, len(places), width)]
    run = compiled(_apply).bind(function, batches[0], options)

    def join(*parts: Any) -> np.ndarray:
        whole = np.moveaxis(np.concatenate(parts)[: len(places)], 0, -2)
        return whole.reshape(*whole.shape[:-2], n_problems, -1)[..., :n_estimates]

    return jax.tree.map(join, *(jax.device_get(run(function, batch, options)) for batch in batches))
