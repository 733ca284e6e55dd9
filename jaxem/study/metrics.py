"""How close an estimate came to the truth. All are traceable, and give NaN for input that holds one."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxem.base.matching import assign, nearest_order
from jaxem.base.messages import listed
from jaxem.base.numerics import has_nan, is_traced
from jaxem.base.options import check_nonnegative, check_positive
from jaxem.base.types import TableLike
from jaxem.frontend.convert import is_pandas


def rmse(truth: ArrayLike, estimate: ArrayLike) -> Float[Array, ""]:
    """The root mean squared difference between two arrays of one shape."""
    truth, estimate = _same_shape(truth=truth, estimate=estimate)
    return jnp.sqrt(jnp.mean((truth.astype(float) - estimate.astype(float)) ** 2))


def scaled_rmse(
    y_test: ArrayLike, predicted: ArrayLike, sigma: ArrayLike, pve: ArrayLike
) -> Float[Array, ""]:
    """Test RMSE over `sigma / sqrt(1 - pve)`, the RMSE expected of predicting the mean.

    So 1 is no better than the mean, and the true coefficients score `sqrt(1 - pve)`.
    """
    for name, value in (("sigma", sigma), ("pve", pve)):
        if jnp.ndim(value):
            raise ValueError(f"{name} must be one number, but its shape is {jnp.shape(value)}.")
    if not is_traced(pve) and check_nonnegative("pve", pve) >= 1:
        raise ValueError(f"pve must be a proportion below 1, got {pve}.")
    if not is_traced(sigma):
        check_positive("sigma", sigma)
    return rmse(y_test, predicted) * jnp.sqrt(1 - jnp.asarray(pve)) / sigma


def rrmse(errors: TableLike, axis: int = -1) -> Float[Array, "..."]:
    """Each method's RMSE over the best on the same data set.

    Args:
        errors: RMSEs, such as a table's columns for the methods. NaN marks a method that did not run.
        axis: The axis along which the methods lie.
    """
    errors = _as_array(errors)
    best = jnp.nanmin(errors, axis=axis, keepdims=True)
    # A perfect method would otherwise get 0 / 0.
    return jnp.where((errors == 0) & (best == 0), 1, errors / best)


def power(coef: ArrayLike, selected: ArrayLike) -> Float[Array, ""]:
    """The share of the non-zero true coefficients that were selected; 0 if there are none.

    Args:
        coef: The true coefficients.
        selected: A mask such as `pip > 0.95`, or sparse estimates, whose non-zeros count as selected.
    """
    real, found = _same_shape(coef=coef, selected=selected)
    return _unless_nan(_share(real.astype(bool) & found.astype(bool), real.astype(bool)), real, found)


def false_discovery_rate(coef: ArrayLike, selected: ArrayLike) -> Float[Array, ""]:
    """The share of the selected variables whose true coefficient is zero; 0 if none were selected.

    Its mean over replicates estimates the FDR. The arguments are those of `power`.
    """
    real, found = _same_shape(coef=coef, selected=selected)
    return _unless_nan(_share(found.astype(bool) & ~real.astype(bool), found.astype(bool)), real, found)


def adjusted_rand_index(truth: ArrayLike, labels: ArrayLike) -> Float[Array, ""]:
    """Agreement of two groupings, however they number their groups: 1 if equal, and about 0 by chance.

    Args:
        truth: Each item's true group, as a number.
        labels: Each item's estimated group, such as `fit.posterior.argmax(axis=1)`.
    """
    truth, labels = _same_shape(truth=truth, labels=labels)
    if truth.ndim != 1:
        raise ValueError(f"truth and labels must have one label an item, but their shape is {truth.shape}.")
    both = _count_pairs(truth, labels)
    in_truth = _count_pairs(truth)
    in_labels = _count_pairs(labels)
    total = len(truth) * (len(truth) - 1) / 2
    by_chance = in_truth * in_labels / max(total, 1)
    same = (both == in_truth) & (both == in_labels)
    index = jnp.where(same, 1, (both - by_chance) / ((in_truth + in_labels) / 2 - by_chance))
    return _unless_nan(index, truth, labels)


def coefficient_error(truth: ArrayLike, coef: ArrayLike) -> Float[Array, ""]:
    """The RMSE of the archetypes' coefficients, after matching each true archetype to an estimated one.

    The matching is one to one and makes the error least. If there are too few estimated archetypes, a true
    one that is left over is compared with the nearest.

    Args:
        truth: The true coefficients, (K, d).
        coef: The estimates, (K', d), in any order.
    """
    _check_labels("truth", "coef", truth, coef, "columns")
    truth = _as_array(truth).astype(float)
    coef = _as_array(coef)
    if truth.ndim != 2 or coef.ndim != 2 or truth.shape[1] != coef.shape[1]:
        raise ValueError(
            f"truth and coef must both be (K, d) with one d; got {truth.shape} and {coef.shape}."
        )
    cost = jnp.mean((truth[:, None] - coef[None]) ** 2, axis=-1)
    finite = jnp.isfinite(cost).all()
    rows, columns = assign(cost)
    errors = cost.min(axis=1).at[rows].set(cost[rows, columns])
    return jnp.where(finite, jnp.sqrt(errors.mean()), jnp.nan)


def match_archetypes(truth: ArrayLike, coef: ArrayLike) -> Int[Array, " K"]:
    """The order of the estimated archetypes that puts each beside its true one, as in `coef[order]`.

    The matching is that of `coefficient_error`, and both arguments are (K, d).
    """
    _check_labels("truth", "coef", truth, coef, "columns")
    truth = _as_array(truth).astype(float)
    coef = _as_array(coef).astype(float)
    if truth.ndim != 2 or truth.shape != coef.shape:
        raise ValueError(f"truth and coef must both be (K, d); got {truth.shape} and {coef.shape}.")
    return nearest_order(coef, truth)


def coverage(truth: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Float[Array, ""]:
    """The share of the true values that lie within their intervals, ends included."""
    _, lower = _same_shape(truth=truth, lower=lower)
    truth, upper = _same_shape(truth=truth, upper=upper)
    return _unless_nan(((lower <= truth) & (truth <= upper)).mean(dtype=float), truth, lower, upper)


def _as_array(value: Any) -> Array:
    return jnp.asarray(value.to_numpy() if hasattr(value, "to_numpy") else value)


def _same_shape(**arrays: Any) -> tuple[Array, Array]:
    """Two arrays of one shape. Broadcasting (n,) against (n, 1) would give a wrong number silently."""
    (name, first), (other, second) = arrays.items()
    for axis in ("index", "columns"):
        _check_labels(name, other, first, second, axis)
    first = _as_array(first)
    second = _as_array(second)
    if first.shape != second.shape:
        raise ValueError(f"{name} has shape {first.shape} but {other} has {second.shape}; they must match.")
    return first, second


def _check_labels(name: str, other: str, first: Any, second: Any, axis: str) -> None:
    """Entries pair by position, so their names must agree. Whole numbers only count rows, and may differ."""
    ours, theirs = (getattr(value, axis, None) if is_pandas(value) else None for value in (first, second))
    if ours is None or theirs is None or "i" in (ours.dtype.kind, theirs.dtype.kind):
        return
    if odd := [a for a, b in zip(ours, theirs, strict=False) if a != b]:
        raise ValueError(
            f"{name} and {other} differ in their {axis}, where {name} has {listed(odd)}. Put them in one order "
            "with reindex, or pass arrays to pair them by position."
        )


def _unless_nan(score: Array, *arrays: Array) -> Array:
    """NaN would otherwise count as selected, or as a group of its own."""
    return jnp.where(has_nan(arrays), jnp.nan, score)


def _share(part: Array, whole: Array) -> Array:
    return part.sum(dtype=float) / jnp.maximum(whole.sum(dtype=float), 1)


def _count_pairs(*groupings: Array) -> Array:
    """The pairs of items that are together in every grouping: once sorted, each item's equals before it."""
    ordered = jnp.stack(jax.lax.sort(groupings, num_keys=len(groupings)))
    position = jnp.arange(ordered.shape[1])
    starts_run = (ordered != jnp.roll(ordered, 1, axis=1)).any(axis=0)
    return (position - jax.lax.cummax(jnp.where(starts_run, position, 0))).sum(dtype=float)
