"""`model.update_mixing` as one CPU kernel, whose sums stop at the true number of columns."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxem.em.runtime.kernels import TERMS, add_up, chain, count_lanes, for_all, loop, take
from jaxem.mrash.model import LONGER_STEP


def update_mixing(n_longer: int, n_blocks: Array, own: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """`own` holds each column's share in the mean, the sweep's table of likelihoods and the weights."""
    shares, table, mixing = own
    lanes = count_lanes(own)
    _, n_components, size, _ = table.shape
    count = n_blocks * size
    if lanes == 1:  # vectors run along a block's columns
        count = n_blocks
        shares = shares.reshape(-1, size)
        table = table[..., 0]

    def entries(first: Array, k: int, terms: int, components: int) -> Float[Array, "terms components width"]:
        if lanes == 1:
            return take(table, [first, np.int32(k)], terms, components)
        block, j = jax.lax.div(first, np.int32(size)), jax.lax.rem(first, np.int32(size))
        return take(table, [block, np.int32(k), j], 1, components, terms).reshape(terms, components, -1)

    def step(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        plain, mixing = carry

        def add(index: Array, sums: Array) -> Array:
            first = index * TERMS
            share = take(shares, [first], TERMS)
            components = [entries(first, k, TERMS, 1) for k in range(n_components)]
            ratios = share[:, None] / (add_up(components, mixing[:, None, None]) + (share[:, None] == 0))
            return chain(sums, *(entries(first + i, 0, 1, n_components)[0] * ratios[i] for i in range(TERMS)))

        zeros = jnp.zeros((len(mixing), max(lanes, table.shape[-1])), table.dtype)
        sums = loop(jax.lax.div(count + (TERMS - 1), np.int32(TERMS)), add, zeros)
        sums = add_up(sums.T)[:, None] if lanes == 1 else sums
        mixing *= jnp.where(number == 0, sums, sums**LONGER_STEP)
        mixing /= add_up(mixing)[None]
        return jnp.where(number == 0, mixing, plain), mixing

    return loop(1 + n_longer, step, (for_all(mixing, lanes),) * 2)
