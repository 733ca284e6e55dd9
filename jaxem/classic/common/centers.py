"""Points as columns, their nearest centres, and k-means++ seeding (Arthur and Vassilvitskii 2007)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxem.base.numerics import full_precision
from jaxem.base.scaling import centre
from jaxem.classic.common.mixtures import LONGEST_UNROLLED, draw_rows, ratio, reduce_leading


class Data(NamedTuple):
    points: Float[Array, "d n"]  # centred
    weights: Float[Array, " n"]
    center: Float[Array, " d"]
    variance: Float[Array, " d"]  # of each column; 1 for a constant one


@jax.jit
@full_precision
def prepare(X: Float[ArrayLike, "n d"], sample_weight: Float[ArrayLike, " n"] | None = None) -> Data:
    """The data for `Model`, from points in rows. Traceable, and unchecked."""
    X = jnp.asarray(X, jnp.result_type(X, float))
    X = X.reshape(len(X), -1)
    weights = jnp.ones(len(X), X.dtype) if sample_weight is None else jnp.asarray(sample_weight, X.dtype)
    center = centre(X, weights)[1]
    points = (X - center[None]).T
    variance = points**2 @ weights / weights.sum()
    return Data(points, weights, center, jnp.where(variance > 0, variance, 1))


def squared_distances(points: Float[Array, "d n"], centers: Float[Array, "k d"]) -> Float[Array, "k n"]:
    """From every centre to every point. In many dimensions it is a matrix product, which rounds more."""
    if len(points) <= LONGEST_UNROLLED:
        return sum((row[None] - centers[:, j, None]) ** 2 for j, row in enumerate(points))  # type: ignore[return-value]
    squares = jnp.sum(centers**2, axis=1, keepdims=True) + jnp.sum(points**2, axis=0)[None]
    return jnp.maximum(squares - 2 * centers @ points, 0)


def nearest(
    points: Float[Array, "d n"], centers: Float[Array, "k d"]
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """Each point's nearest centre, the first of any tie, and its squared distance from it."""
    distances = squared_distances(points, centers)
    if len(centers) <= LONGEST_UNROLLED:
        labels = jnp.zeros(points.shape[1], jnp.int32)
        least = distances[0]
        for k in range(1, len(centers)):
            labels = jnp.where(distances[k] < least, k, labels)
            least = jnp.minimum(distances[k], least)
    else:
        labels = distances.argmin(axis=0)
        least = distances.min(axis=0)
    if len(points) > LONGEST_UNROLLED:
        least = reduce_leading(jnp.add, jnp.sum, (points - centers.T[:, labels]) ** 2)
    return labels, least


def cluster_means(
    points: Float[Array, "d n"], weights: Float[Array, " n"], labels: Int[Array, " n"], centers: Array
) -> tuple[Float[Array, "k d"], Float[Array, " k"]]:
    """The mean and the weight of each cluster. An empty one keeps its centre."""
    members = jnp.where(labels[None] == jnp.arange(len(centers), dtype=labels.dtype)[:, None], weights, 0)
    sizes = members.sum(axis=1)
    return ratio(members @ points.T, sizes[:, None], centers), sizes


def seed(
    key: PRNGKeyArray,
    points: Float[Array, "d n"],
    weights: Float[Array, " n"],
    count: int,
    used: int | Array | None = None,
) -> Float[Array, "count d"]:
    """Greedy k-means++: each centre is the best of a few points, drawn in proportion to their squared
    distance from the centres so far. The first `used` centres are those that `count=used` gives."""
    # More than the usual 2 + log K: a start with two centres in one cluster costs hundreds of EM steps.
    allowed = [2 + int(3 * math.log(k)) for k in range(1, count + 1)]
    n_candidates = allowed[-1]
    counted = jnp.arange(n_candidates) < jnp.array(allowed)[(count if used is None else used) - 1]

    def add(least: Array, k: Array) -> tuple[Array, Array]:
        odds = weights * jnp.where(k == 0, 1, least)
        candidates = points[:, draw_rows(jax.random.fold_in(key, k), odds, n_candidates)].T
        after = jnp.minimum(least[None], squared_distances(points, candidates))
        best = jnp.where(k == 0, 0, jnp.argmin(jnp.where(counted, after @ weights, jnp.inf)))
        return after[best], candidates[best]

    return jax.lax.scan(add, jnp.full_like(weights, jnp.inf), jnp.arange(count))[1]
