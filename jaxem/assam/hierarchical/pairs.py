"""The quadratic of each species in each archetype, taken on the true likelihood at that pair's mode."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxem.assam.terms.columns import Terms
from jaxem.assam.terms.laplace import Integrand
from jaxem.assam.terms.posterior import Quadratic
from jaxem.base.devices import on_cpu
from jaxem.glm import Family
from jaxem.glm.expansion import Columns
from jaxem.glm.sites import Sites, batch_width, take_species

# The Newton decrement at which a mode is found. The marginal is corrected to first order, so errs by about this.
TOLERANCE = {"float32": 1e-5, "float64": 1e-9}
# Pairs in a batch. More would only wait for the slowest, and fill up a small survey's last batch.
MOST_PAIRS = 32


def pairs_at_once(sites: Sites) -> int:
    """How many pairs of a species and an archetype are worked on together."""
    return batch_width(min(MOST_PAIRS, sites.n_species) if on_cpu() else sites.n_species, len(sites.X))


def _columns(sites: Sites, terms: Terms | None) -> Columns:
    return Columns.of(
        sites.columns() if terms is None else jnp.concatenate([sites.columns(), terms.basis], 1)
    )


def expand_at_modes(
    family: Family,
    sites: Sites,
    terms: Terms | None,
    mean: Float[Array, "J K p"],
    variance: Float[Array, "1 1 p"],
    start: Float[Array, "J K p"],
    wanted: Bool[Array, "J K"],
    stale: Quadratic,
) -> Quadratic:
    """Renew the `wanted` quadratics, a batch at a time. The others cost nothing. A failure has a value of NaN."""
    columns = _columns(sites, terms)
    width = pairs_at_once(sites)
    precision = jnp.broadcast_to(1 / variance[0], (width, mean.shape[2]))
    # Padding points past the last pair, where nothing is written.
    (order,) = jnp.nonzero(wanted.ravel(), size=wanted.size + width, fill_value=wanted.size)

    def renew(index: Int[Array, ""], found: Quadratic) -> Quadratic:
        pairs = jax.lax.dynamic_slice_in_dim(order, index * width, width)
        running = pairs < wanted.size
        species, archetype = jnp.divmod(jnp.where(running, pairs, pairs[0]), wanted.shape[1])
        batch = take_species(sites, lambda rows: rows[species])
        integrand = Integrand(family, batch, columns, mean[species, archetype], precision)
        new = integrand.integrate(start[species, archetype], running, TOLERANCE[mean.dtype.name]).quadratic
        return jax.tree.map(lambda whole, part: whole.at[pairs].set(part, mode="drop"), found, new)

    flat = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), stale)
    flat = jax.lax.fori_loop(0, -(-wanted.sum(dtype=jnp.int32) // width), renew, flat)
    return jax.tree.map(lambda leaf, like: leaf.reshape(like.shape), flat, stale)
