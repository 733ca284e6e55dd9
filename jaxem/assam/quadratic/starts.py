"""Starts: K species, drawn at random or found by K-medoids, lend their slopes to the archetypes."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxem.assam.quadratic.approximation import Data
from jaxem.assam.quadratic.penalties import clip
from jaxem.assam.quadratic.steps import Params, only_present, settle

STARTS = ("kmedoids", "random")

ROUNDS = 3  # of swaps an archetype; more rounds find no better optima on the reef data
FEWEST_ROUNDS = 9  # so that even one or two archetypes try a fair number of candidates
CANDIDATES = 8  # species tried a round; more rounds of few beat few rounds of many
WIDEST_WEIGHTS = 8.0  # the most that species' weights span, in logs; a third of starts span under 1


def check_enough_species(n_archetypes: int, n_species: int) -> None:
    """Refuse more archetypes than species."""
    if n_archetypes > n_species:
        raise ValueError(
            f"n_archetypes is {n_archetypes}, but Y has only {n_species} species (columns). "
            f"Ask for at most {n_species}."
        )


def draw(data: Data, key: PRNGKeyArray, n_archetypes: int, search: bool) -> Params:
    """Start from random species and, if `search` is true, improve them by K-medoids."""
    capacity = data.slopes.shape[0]
    active = jnp.ones(n_archetypes, bool) if data.active is None else data.active
    n_species = capacity if data.present is None else data.present.sum(dtype=jnp.int32)
    # One call, since each call to the generator is slow to compile. Its first numbers do not depend on how many
    # follow, so reading them at offsets of the true sizes makes a start the same whatever the padding.
    n_rounds = max(ROUNDS * n_archetypes, FEWEST_ROUNDS)
    uniform = jax.random.uniform(key, (2 * capacity + 1 + n_rounds * CANDIDATES,), jnp.float32)
    _, medoids = jax.lax.top_k(only_present(data, uniform[:capacity]), n_archetypes)
    points = data.slopes
    if data.curves is not None:  # a species' unshrunken curves are mostly noise
        matrices = data.profile + jnp.diag(data.curves.precision(data.curve_variance)[0])[None]
        points = cho_solve((jnp.linalg.cholesky(matrices), True), data.score_at_zero[..., None])[..., 0]
    points = clip(points, data.bounds)
    if search and n_archetypes > 1:
        jitter = jax.lax.dynamic_slice_in_dim(uniform, n_species, capacity)
        rest = jax.lax.dynamic_slice_in_dim(uniform, 2 * n_species, len(uniform) - 2 * capacity)
        # The best medoids need not lie by the best optimum, so starts differ in how they weigh the species.
        weights = jnp.exp(WIDEST_WEIGHTS * rest[0] ** 2 * (jitter - 0.5)).astype(points.dtype)
        rounds = rest[1:].reshape(-1, CANDIDATES).astype(points.dtype)
        medoids = _swap_medoids(data, points, only_present(data, weights), medoids, active, rounds)
    mixing = active.astype(points.dtype)
    return settle(data, points[medoids], mixing / mixing.sum())


def _swap_medoids(
    data: Data,
    points: Float[Array, "J d"],
    weights: Float[Array, " J"],
    medoids: Int[Array, " K"],
    active: Array,
    rounds: Float[Array, "rounds candidates"],
) -> Int[Array, " K"]:
    """K-medoids by swaps, with no J × J matrix.

    A species' distance to a medoid is the deviance it loses by taking the medoid's slopes, so precise
    species count for more and units do not matter. Each round draws a few candidates, favouring species
    that are served badly, and makes the best exchange of a medoid for one of them if it lowers the total.
    """
    n_species, d = points.shape
    profile = data.profile.reshape(n_species, d * d)
    constant = jnp.sum(data.score_at_zero * data.slopes, axis=1)
    features = (
        jnp.concatenate([profile, -2 * data.score_at_zero, constant[:, None]], axis=1).T * weights[None]
    )
    slots = jnp.arange(len(medoids))[:, None]

    def distances(species: Array) -> Float[Array, "m J"]:
        b = points[species]
        squares = (b[:, :, None] * b[:, None, :]).reshape(len(b), d * d)
        return jnp.maximum(jnp.concatenate([squares, b, jnp.ones_like(b[:, :1])], axis=1) @ features, 0)

    def swap(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        medoids, distance = state
        uniform = rounds[index]
        first = distance.min(axis=0)
        member = slots == jnp.where(distance == first[None], slots, len(slots)).min(axis=0)[None]
        second = jnp.where(member, jnp.inf, distance).min(axis=0)
        total = jnp.cumsum(first)
        candidates = jnp.sum(total[None, :-1] < uniform[:, None] * total[-1], axis=1, dtype=medoids.dtype)
        offered = distances(candidates)
        # The change from adding a candidate, plus what a medoid's own species lose when it goes.
        kept = jnp.minimum(offered, first[None])
        lost = member.astype(kept.dtype) @ (jnp.minimum(offered, second[None]) - kept).T
        change = jnp.where(active[:, None], lost + jnp.sum(kept - first[None], axis=1)[None], jnp.inf)
        best = jnp.argmin(change)
        slot = best // CANDIDATES
        candidate = best % CANDIDATES
        chosen = (slots == slot) & (change.ravel()[best] < 0)
        medoids = jnp.where(chosen[:, 0], candidates[candidate], medoids)
        return medoids, jnp.where(chosen, offered[candidate][None], distance)

    distance = jnp.where(active[:, None], distances(medoids), jnp.inf)
    count = len(medoids) if data.active is None else active.sum(dtype=jnp.int32)
    return jax.lax.fori_loop(0, jnp.maximum(ROUNDS * count, FEWEST_ROUNDS), swap, (medoids, distance))[0]
