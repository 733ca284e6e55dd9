"""The crowd model's steps. Their cost grows with the number of labels, not with items times workers."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxem.base.numerics import full_precision
from jaxem.base.types import AnyArray
from jaxem.classic.common.mixtures import from_logits, normalise, ratio, safe_log, to_logits

# Added to every count, so that a probability which the votes set to 0 can still come back.
LEAST_COUNT = 1e-10
# The classifier's Newton step is tried at these lengths, 0 included so that it never loses.
STEP_LENGTHS = (1.0, 0.5, 0.25, 0.0625, 0.01, 0.0)


class Data(eqx.Module):
    items: Int[Array, " labels"]
    cells: Int[Array, " labels"]  # worker × n_classes + label
    weights: Float[Array, " labels"]
    item_weights: Float[Array, " items"]
    known: Int[Array, " items"] | None  # an item's class, or -1
    design: Float[Array, "items p"] | None  # with the intercept first
    n_workers: int = eqx.field(static=True)
    n_classes: int = eqx.field(static=True)


class Params(NamedTuple):
    """The parameters of the crowd model.

    Attributes:
        confusion: The probability of each label (last axis), for each worker and true class.
        mixing: The classes' probabilities; None with features.
        coef: The classifier's intercept and coefficients; None without features.
    """

    confusion: Float[AnyArray, "workers k k"]
    mixing: Float[AnyArray, " k"] = None
    coef: Float[AnyArray, " p"] = None


def prepare(
    items: ArrayLike,
    workers: ArrayLike,
    labels: ArrayLike,
    X: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    known: ArrayLike | None = None,
    *,
    shape: tuple[int, int, int] | None = None,
    dtype: DTypeLike = float,
) -> Data:
    """The data for `Model`, from items, workers and labels numbered from 0. Unchecked.

    `X` and `known` have a row for each item. It is traceable if `shape` gives the numbers of items, workers
    and classes.
    """
    n_items, n_workers, n_classes = shape or (
        int(np.max(np.asarray(x))) + 1 for x in (items, workers, labels)
    )
    items, workers, labels = (jnp.asarray(codes, jnp.int32) for codes in (items, workers, labels))
    weights = jnp.ones(len(items), dtype) if sample_weight is None else jnp.asarray(sample_weight, dtype)
    ones = jnp.ones(n_items, dtype)
    design = None if X is None else jnp.column_stack([ones, jnp.asarray(X, dtype)])
    known = None if known is None else jnp.asarray(known, jnp.int32)
    return Data(items, workers * n_classes + labels, weights, ones, known, design, n_workers, n_classes)


def _add_up(table: Array, sources: Array, weights: Array, targets: Array, n_targets: int) -> Array:
    """For each target, the weighted sum of its labels' rows of `table`."""
    rows = table.at[sources].get(mode="promise_in_bounds") * weights[:, None]
    return jnp.zeros((n_targets, table.shape[1]), table.dtype).at[targets].add(rows, mode="promise_in_bounds")


def _allowed(data: Data) -> AnyArray:
    classes = jnp.arange(data.n_classes, dtype=jnp.int32)[:, None]
    return True if data.known is None else (data.known[None] < 0) | (data.known[None] == classes)


class Model(eqx.Module):
    """The crowd model's steps, for `jaxem.em`.

    Attributes:
        smoothing: A pseudo-count for each cell of the confusion matrices. The objective includes its prior.
        mapping: A matrix by which `estimates` multiplies the classifier's coefficients, or None.
    """

    smoothing: Float[ArrayLike, ""] = 0.0
    mapping: Float[AnyArray, "p p"] | None = None

    @full_precision
    def from_votes(self, data: Data, key: PRNGKeyArray | None = None) -> Params:
        """The M-step from each item's shares of the votes, which a key perturbs."""
        k = data.n_classes
        dtype = data.weights.dtype
        chosen = jnp.tile(jnp.eye(k, dtype=dtype), (data.n_workers, 1))
        votes = _add_up(chosen, data.cells, data.weights, data.items, len(data.item_weights)).T
        if key is not None:
            votes = (votes + 1 / k) * jax.random.exponential(key, votes.shape, jnp.float32).astype(dtype)
        if data.known is not None:
            votes = jnp.where(data.known < 0, votes, _allowed(data).astype(dtype))
        coef = None if data.design is None else jnp.zeros_like(data.design[0])
        blank = Params(jnp.full((data.n_workers, k, k), 1 / k, dtype), coef=coef)
        return self.m_step(data, ratio(votes, votes.sum(axis=0)[None], 1 / k), blank)

    def init(self, data: Data, key: PRNGKeyArray) -> Params:
        """A random start near the votes, so that the classes keep their meaning."""
        return self.from_votes(data, key)

    @full_precision
    def e_step(self, data: Data, params: Params) -> tuple[Float[Array, "k items"], Float[Array, ""]]:
        """Each item's posterior, and the log-likelihood."""
        logs = safe_log(params.confusion)
        table = logs.mT.reshape(-1, data.n_classes)
        evidence = _add_up(table, data.cells, data.weights, data.items, len(data.item_weights)).T
        joint = jnp.where(_allowed(data), evidence + _log_prior(data, params), -jnp.inf)
        posterior, loglik = normalise(joint)
        return posterior, jnp.sum(data.item_weights * loglik) + self.smoothing * logs.sum()

    @full_precision
    def m_step(self, data: Data, stats: Float[Array, "k items"], params: Params) -> Params:
        """Count each worker's labels by the true class. A worker with none keeps their matrix."""
        k = data.n_classes
        weighted = stats * data.item_weights[None]
        counts = _add_up(weighted.T, data.items, data.weights, data.cells, data.n_workers * k)
        counts = counts.reshape(-1, k, k).mT + self.smoothing
        confusion = (counts + LEAST_COUNT) / jnp.sum(counts + LEAST_COUNT, axis=2, keepdims=True)
        confusion = jnp.where(counts.any(axis=(1, 2), keepdims=True), confusion, params.confusion)
        if data.design is None:
            return Params(confusion, weighted.sum(axis=1) / weighted.sum())
        return Params(confusion, coef=_newton(data.design, data.item_weights, stats, params.coef))

    @full_precision
    def estimates(self, data: Data, params: Params) -> dict[str, Array]:
        """The parameters as a fit reports them."""
        if data.design is None:
            return {"confusion": params.confusion, "mixing": params.mixing}
        coef = params.coef if self.mapping is None else self.mapping @ params.coef
        mixing = jnp.exp(_log_prior(data, params)).mean(axis=1)
        return {"confusion": params.confusion, "mixing": mixing, "intercept": coef[0], "coef": coef[1:]}

    def to_free(self, params: Params) -> tuple[Any, ...]:
        return *jax.tree.map(to_logits, params[:2]), params.coef

    def from_free(self, free: tuple[Any, ...]) -> Params:
        return Params(*jax.tree.map(from_logits, free[:2]), coef=free[2])

    def row_weights(self, data: Data) -> Float[Array, " items"]:
        return data.item_weights

    def reweight(self, data: Data, weights: Float[Array, " items"]) -> Data:
        """The rows that are resampled are items, each with all its labels."""
        return eqx.tree_at(lambda data: data.item_weights, data, weights)

    @full_precision
    def simulate(self, data: Data, params: Params, key: PRNGKeyArray) -> Data:
        """New classes, labelled by the same workers. An item whose class was known shows its new one."""
        keys = jax.random.split(key)
        workers = data.cells // data.n_classes
        log_prior = _log_prior(data, params).T
        truth = jax.random.categorical(keys[0], log_prior, shape=data.item_weights.shape).astype(jnp.int32)
        labels = jax.random.categorical(keys[1], safe_log(params.confusion)[workers, truth[data.items]])
        known = None if data.known is None else jnp.where(data.known < 0, -1, truth)
        return dataclasses.replace(
            data, cells=workers * data.n_classes + labels.astype(jnp.int32), known=known
        )

    def workspace(self, data: Data) -> int:
        rows = 2 * data.items.size + (4 + len(STEP_LENGTHS)) * data.item_weights.size
        return data.n_classes * rows * data.weights.dtype.itemsize


def _log_classifier(design: Array, coef: Array) -> Float[Array, "2 items"]:
    logits = design @ coef
    return jax.nn.log_sigmoid(jnp.stack([-logits, logits]))


def _log_prior(data: Data, params: Params) -> Array:
    return (
        safe_log(params.mixing)[:, None] if data.design is None else _log_classifier(data.design, params.coef)
    )


def _newton(design: Array, weights: Array, posterior: Array, coef: Array) -> Array:
    """One Newton step of the logistic regression of the posterior, at the best of a few lengths."""
    current = _log_classifier(design, coef)
    negative, positive = jnp.exp(current)
    hessian = (design.T * (weights * negative * positive)[None]) @ design
    # Separable classes drive the curvature to 0.
    hessian += jnp.finfo(coef.dtype).eps * (1 + jnp.trace(hessian)) * jnp.eye(len(coef), dtype=coef.dtype)
    step = jnp.linalg.solve(hessian, (weights * (posterior[1] * negative - posterior[0] * positive)) @ design)
    trials = coef[None] + jnp.outer(jnp.array(STEP_LENGTHS, coef.dtype), step)
    shares = weights[None] * posterior
    gains = jax.vmap(lambda trial: jnp.sum(shares * (_log_classifier(design, trial) - current)))(trials)
    best = jnp.nanargmax(gains)
    # At the maximum, rounding may choose the length 0. The coefficients must still follow the data as a step would.
    held = jax.lax.stop_gradient(coef) + (trials[0] - jax.lax.stop_gradient(trials[0]))
    stays = (best == len(STEP_LENGTHS) - 1) & jnp.isfinite(step).all()
    return jnp.where(stays, held, trials[best])
