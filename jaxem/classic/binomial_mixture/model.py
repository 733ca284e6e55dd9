"""The binomial mixture's steps."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxem.base.matching import best_order
from jaxem.base.numerics import full_precision
from jaxem.base.options import check_count
from jaxem.base.types import AnyArray
from jaxem.classic.common.counts import deviance, saturated
from jaxem.classic.common.mixtures import (
    draw_rows,
    from_logits,
    logit,
    normalise,
    ratio,
    safe_log,
    to_logits,
)
from jaxem.classic.common.rows import RowModel


class Data(NamedTuple):
    successes: Float[Array, " n"]
    trials: Float[Array, " n"]
    weights: Float[Array, " n"]
    known: Int[Array, " n"] | None  # a row's coin, or -1
    constant: Float[Array, " n"]  # the log probability of a row under the coin that suits it best


class Params(NamedTuple):
    """Each coin's probability of success and its weight, both of shape (K,)."""

    probs: Float[AnyArray, " k"]
    mixing: Float[AnyArray, " k"]


class Stats(NamedTuple):
    """The expected numbers of rows, successes and failures of each coin."""

    rows: Float[Array, " k"]
    successes: Float[Array, " k"]
    failures: Float[Array, " k"]


@jax.jit
def prepare(
    successes: ArrayLike,
    trials: ArrayLike,
    sample_weight: ArrayLike | None = None,
    known: ArrayLike | None = None,
) -> Data:
    """The data for `Model`. `known` holds each row's coin, or -1. Traceable, and unchecked."""
    successes = jnp.asarray(successes, jnp.result_type(successes, float))
    trials, weights = (
        jnp.broadcast_to(jnp.asarray(value, successes.dtype), successes.shape)
        for value in (trials, 1 if sample_weight is None else sample_weight)
    )
    constant = saturated(successes) + saturated(trials - successes) - saturated(trials)
    return Data(
        successes, trials, weights, None if known is None else jnp.asarray(known, jnp.int32), constant
    )


def log_joint(data: Data, params: Params) -> Float[Array, "k n"]:
    """The log probability of each coin and row, less the row's constant."""
    probs = params.probs[:, None]
    successes = data.successes[None]
    trials = data.trials[None]
    misfit = deviance(successes, trials * probs) + deviance(trials - successes, trials * (1 - probs))
    joint = safe_log(params.mixing)[:, None] - misfit
    if data.known is None:
        return joint
    known = data.known[None]
    coins = jnp.arange(len(probs), dtype=data.known.dtype)[:, None]
    return jnp.where((known < 0) | (known == coins), joint, -jnp.inf)


def sufficient_statistics(data: Data, shares: Float[Array, "k n"]) -> Stats:
    """Add up the rows for each coin, given the share of each row that belongs to it."""
    shares *= data.weights[None]
    return Stats(shares.sum(axis=1), shares @ data.successes, shares @ (data.trials - data.successes))


class Model(RowModel):
    """The binomial mixture's steps, for `jaxem.em`.

    Attributes:
        n_components: The number of coins.
        mixing: Their weights, to hold them fixed, or None to estimate them.
        anchored: Which coins have known rows, and so keep their place in `align`; or None.
    """

    n_components: int = eqx.field(static=True, converter=lambda value: check_count("n_components", value))
    mixing: Float[AnyArray, " k"] | None = eqx.field(
        default=None, converter=lambda value: None if value is None else jnp.asarray(value)
    )
    anchored: Bool[ArrayLike, " k"] | None = None

    @full_precision
    def init(self, data: Data, key: PRNGKeyArray) -> Params:
        """Each coin starts near the proportion of a random row. Jitter keeps equal rows off the saddle."""
        keys = jax.random.split(key)
        dtype = data.weights.dtype
        rows = draw_rows(keys[0], data.weights, self.n_components)
        jitter = jax.random.uniform(keys[1], rows.shape, jnp.float32, 0.1, 0.9).astype(dtype)
        probs = (data.successes[rows] + jitter) / (data.trials[rows] + 1)
        return Params(probs, self._mixing(jnp.full_like(probs, 1 / self.n_components)))

    @full_precision
    def e_step(self, data: Data, params: Params) -> tuple[Stats, Float[Array, ""]]:
        """Share each row among the coins."""
        posterior, loglik = normalise(log_joint(data, params))
        return sufficient_statistics(data, posterior), jnp.sum(data.weights * (loglik + data.constant))

    def m_step(self, data: Data, stats: Stats, params: Params) -> Params:
        """Each coin takes its proportion of successes."""
        probs = ratio(stats.successes, stats.successes + stats.failures, params.probs)
        return Params(probs, self._mixing(stats.rows / stats.rows.sum()))

    def to_free(self, params: Params) -> tuple[Array, Array | None]:
        return logit(params.probs), to_logits(params.mixing) if self.mixing is None else None

    def from_free(self, free: tuple[Array, Array | None]) -> Params:
        probs = jax.nn.sigmoid(free[0])
        return Params(probs, self._mixing(probs if free[1] is None else from_logits(free[1])))

    def simulate(self, data: Data, params: Params, key: PRNGKeyArray) -> Data:
        """New coins and tosses for each row. A row whose coin was known shows its new one."""
        keys = jax.random.split(key)
        coins = jax.random.categorical(keys[0], safe_log(params.mixing), shape=data.trials.shape)
        successes = jax.random.binomial(keys[1], data.trials, params.probs[coins], dtype=data.trials.dtype)
        known = None if data.known is None else jnp.where(data.known < 0, -1, coins)
        fresh = prepare(successes, data.trials, known=known)
        return fresh._replace(trials=data.trials, weights=data.weights)

    def align(self, params: Params, reference: Params) -> Params:
        """Match coins by their probabilities, among those that the model cannot tell apart."""
        barred = jnp.zeros((self.n_components,) * 2, bool)
        if self.mixing is not None:
            barred |= self.mixing[None] != self.mixing[:, None]
        if self.anchored is not None:
            anchored = jnp.asarray(self.anchored)
            barred |= (anchored[None] | anchored[:, None]) & ~jnp.eye(self.n_components, dtype=bool)
        # A squared difference of probabilities is at most 1, so one barred pair outweighs any allowed matching.
        cost = jnp.where(barred, self.n_components, (params.probs[None] - reference.probs[:, None]) ** 2)
        order = best_order(cost)
        return Params(params.probs[order], params.mixing[order])

    def workspace(self, data: Data) -> int:
        return 4 * self.n_components * data.weights.size * data.weights.dtype.itemsize

    def _mixing(self, estimate: Array) -> Array:
        return estimate if self.mixing is None else self.mixing.astype(estimate.dtype)
