"""The quadratic of each species in each archetype, taken on the true likelihood at that pair's mode."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxem.assam.terms.columns import Terms
from jaxem.assam.terms.laplace import Integrand
from jaxem.assam.terms.posterior import Quadratic, times
from jaxem.base.devices import on_cpu
from jaxem.em.implicit import fixed_point
from jaxem.em.tangents import without_derivative
from jaxem.glm import Family, newton
from jaxem.glm.expansion import Columns, expand
from jaxem.glm.sites import Sites, batch_width, take_species

# The Newton decrement at which a mode is found. The marginal is corrected to first order, so errs by about this.
TOLERANCE = {"float32": 1e-5, "float64": 1e-9}
# Pairs in a batch. More would only wait for the slowest, and fill up a small survey's last batch.
MOST_PAIRS = 32
# From this many parameters, an expansion costs as much as many steps that reuse the last one.
MANY_PARAMETERS = 48
# So many such pairs make a batch, whose matrices then stay in cache.
FEW_PAIRS = 4


def pairs_at_once(sites: Sites) -> int:
    """How many pairs of a species and an archetype are worked on together."""
    if on_cpu() and sites.n_slopes >= MANY_PARAMETERS:
        return min(FEW_PAIRS, sites.n_species)
    return batch_width(min(MOST_PAIRS, sites.n_species) if on_cpu() else sites.n_species, len(sites.X))


class Guess(NamedTuple):
    """Each pair's posterior by its stale quadratic."""

    mode: Float[Array, "J K p"]
    covariance: Float[Array, "J K p p"]


class Pairs(NamedTuple):
    """Every species in every archetype, under one prior."""

    family: Family
    sites: Sites
    terms: Terms | None
    mean: Float[Array, "J K p"]
    variance: Float[Array, "1 1 p"]
    wanted: Bool[Array, "J K"]  # the others keep their stale quadratics, and cost nothing

    def columns(self) -> Columns:
        """The design, followed by the terms' columns."""
        basis = [] if self.terms is None else [self.terms.basis]
        return Columns.of(jnp.concatenate([self.sites.columns(), *basis], axis=1))

    def integrand(self, columns: Columns, index: Int[Array, " n"]) -> Integrand:
        """The integrands of the pairs at these places in the flattened table."""
        species = index // self.wanted.shape[1]
        mean = jax.lax.collapse(self.mean, 0, 2)[index]
        sites = take_species(self.sites, lambda rows: rows[species])
        return Integrand(
            self.family, sites, columns, mean, jnp.broadcast_to(1 / self.variance[0], mean.shape)
        )


def expand_at_modes(pairs: Pairs, guess: Guess, stale: Quadratic) -> Quadratic:
    """Renew the wanted quadratics. One whose mode is not found has a value of NaN."""
    return fixed_point(newton_step, _search(*without_derivative((pairs, guess, stale))), pairs)


def _search(pairs: Pairs, guess: Guess, stale: Quadratic) -> Quadratic:
    columns = pairs.columns()
    width = pairs_at_once(pairs.sites)
    n_pairs = pairs.wanted.size
    # Padding points past the last pair, where nothing is written.
    (order,) = jnp.nonzero(pairs.wanted.ravel(), size=n_pairs + width, fill_value=n_pairs)

    def renew(batch: Int[Array, ""], found: Quadratic) -> Quadratic:
        places = jax.lax.dynamic_slice_in_dim(order, batch * width, width)
        running = places < n_pairs
        index = jnp.where(running, places, places[0])
        first, covariance = (jax.lax.collapse(leaf, 0, 2)[index] for leaf in guess)
        integrand = pairs.integrand(columns, index)
        tolerance = TOLERANCE[first.dtype.name]
        if first.shape[1] >= MANY_PARAMETERS:
            first = integrand.approach(first, covariance, tolerance)
        new = integrand.integrate(first, running, tolerance).quadratic
        return jax.tree.map(lambda whole, part: whole.at[places].set(part, mode="drop"), found, new)

    flat = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), stale)
    flat = jax.lax.fori_loop(0, -(-pairs.wanted.sum(dtype=jnp.int32) // width), renew, flat)
    return jax.tree.map(lambda leaf, like: leaf.reshape(like.shape), flat, stale)


def newton_step(quadratic: Quadratic, pairs: Pairs) -> Quadratic:
    """The wanted quadratics again, with their centers one Newton step on. Its fixed point gives their derivatives."""
    wanted = pairs.wanted.ravel()
    # A pair that is not wanted may overflow, so one that is stands in for it.
    index = jnp.where(wanted, jnp.arange(len(wanted)), wanted.argmax())
    flat = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), quadratic)
    integrand = pairs.integrand(pairs.columns(), index)
    center = flat.center[index]
    new, posterior, _ = integrand.about(
        center, expand(pairs.family, integrand.sites, integrand.columns, center)
    )
    gradient = new.gradient - (center - integrand.mean) * integrand.precision
    new = new._replace(center=center + times(without_derivative(posterior.covariance), gradient))
    new = newton.by_row(wanted, new, without_derivative(flat))
    return jax.tree.map(lambda leaf, like: leaf.reshape(like.shape), new, quadratic)
