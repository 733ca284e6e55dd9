"""The arithmetic that finite mixtures share. The long axis, of observations, comes last."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

# Up to this length a leading axis is reduced term by term, which a CPU vectorises along the long axis.
LONGEST_UNROLLED = 16


def reduce_leading(operation: Callable[..., Array], reduction: Callable[..., Array], terms: Array) -> Array:
    """Reduce the leading axis of `terms`."""
    return functools.reduce(operation, terms) if len(terms) <= LONGEST_UNROLLED else reduction(terms, axis=0)


def normalise(log_joint: Float[Array, "k n"]) -> tuple[Float[Array, "k n"], Float[Array, " n"]]:
    """Each observation's posterior over the components, and its log-likelihood."""
    peak = jax.lax.stop_gradient(reduce_leading(jnp.maximum, jnp.max, log_joint))
    joint = jnp.exp(log_joint - peak[None])
    total = reduce_leading(jnp.add, jnp.sum, joint)
    return joint * (1 / total)[None], peak + jnp.log(total)


def safe_log(values: Array) -> Array:
    """A logarithm that stays finite at 0, so that a zero weight can multiply it."""
    return jnp.log(jnp.maximum(values, jnp.finfo(values.dtype).tiny))


def ratio(numerator: Array, denominator: Array, otherwise: ArrayLike) -> Array:
    """The quotient where the denominator is positive, with finite derivatives where it is not."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), otherwise)


def _bounded_log(probabilities: Array) -> Array:
    # The floor is negligible, yet 1 / floor² is finite, as second derivatives need.
    return jnp.log(jnp.maximum(probabilities, jnp.finfo(probabilities.dtype).eps ** 2))


def logit(probabilities: Array) -> Array:
    """The log odds, finite at 0 and 1."""
    return _bounded_log(probabilities) - _bounded_log(1 - probabilities)


def to_logits(probabilities: Float[Array, "... k"]) -> Float[Array, "... k-1"]:
    """The log odds of each class against the first."""
    logs = _bounded_log(probabilities)
    return logs[..., 1:] - logs[..., :1]


def from_logits(logits: Float[Array, "... k-1"]) -> Float[Array, "... k"]:
    """The inverse of `to_logits`."""
    return jax.nn.softmax(jnp.concatenate([jnp.zeros((*logits.shape[:-1], 1), logits.dtype), logits], -1))


def draw_rows(key: PRNGKeyArray, weights: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """Draw rows in proportion to their weights: a block first, then a row in it, so that no cumulative sum
    is long. The same key picks the same observations whether they are weighted or repeated."""
    size = int(np.ceil(np.sqrt(len(weights))))
    blocks = jnp.pad(weights, (0, size**2 - len(weights))).reshape(size, size)
    before = jnp.triu(jnp.ones((size, size), weights.dtype), 1)

    def search(masses: Array, targets: Array) -> tuple[Array, Array]:
        starts = masses @ before
        found = jnp.where((starts <= targets[:, None]) & (masses > 0), jnp.arange(size), 0).max(axis=-1)
        return found, targets - jnp.broadcast_to(starts, (count, size))[jnp.arange(count), found]

    masses = blocks.sum(axis=1)
    # float32 in either precision, so that both draw the same rows.
    targets = jax.random.uniform(key, (count,), jnp.float32).astype(weights.dtype) * masses.sum()
    block, targets = search(masses[None], targets)
    return block * size + search(blocks[block], targets)[0]
