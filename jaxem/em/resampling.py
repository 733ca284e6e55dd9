"""The bootstrap: replicates as lanes."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxem.base import text
from jaxem.base.keywords import guarded
from jaxem.base.numerics import as_key, is_traced
from jaxem.base.options import check_choice, check_runs, check_switch
from jaxem.base.types import AnyArray, KeyLike
from jaxem.em.intervals import Intervals, Statistic
from jaxem.em.nesting import trace_lanes
from jaxem.em.protocol import Model, check_model, require
from jaxem.em.result import Result, named_leaves
from jaxem.em.runtime.job import Job
from jaxem.em.runtime.lanes import run_lanes
from jaxem.em.runtime.options import RunOptions
from jaxem.em.runtime.sizes import capacity
from jaxem.em.step import State
from jaxem.em.verdicts import MORE_ITERATIONS, require_sound, warn_unconverged


class _Ends(NamedTuple):
    params: PyTree
    objective: np.ndarray
    n_iter: np.ndarray
    status: np.ndarray


class Replicates(_Ends, Intervals):
    """Replicates' `params`, `objective`, `n_iter` and `status`, each with a leading `n_boot` axis.

    `interval`, `converged` and `n_failed` also work under `jit` and `vmap`. There an interval is NaN if every
    replicate failed.
    """

    __slots__ = ()
    _kind = "em.Replicates"

    def __repr__(self) -> str:
        try:
            return text.one_line(self._kind, self._facts())
        except (TypeError, ValueError, IndexError):  # JAX also fills results with tracers and shapes
            return f"{self._kind}{tuple(self)!r}"

    def _parameters(self) -> dict[str, np.ndarray]:
        return {name: leaf.astype(float) for name, leaf in named_leaves(self.params).items()}

    def _reduce(self, field: str | None, statistic: Statistic) -> Any:
        values = self.params
        if field is not None:
            values = values.get(field) if isinstance(values, dict) else getattr(values, field, None)
            if values is None:
                return super()._reduce(field, statistic)
        return jax.tree.map(lambda leaf: self._over_sound(leaf.astype(float), statistic), values)

    @guarded
    def interval(self, field: Any = None, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Percentile limits of one named parameter, or of all of them in the parameters' own structure."""
        return super().interval(field, level)

    table = guarded(Intervals.table)
    summary = guarded(Intervals.summary)


def run_replicates(
    job: Job, inputs: PyTree, options: RunOptions, *, what: str = "replicate", **layout: Any
) -> Result:
    """Run the lanes of any bootstrap or cross-validation. Raises if all fail, and warns once if any stop short."""
    ends = run_lanes(job, inputs, options, keep_trace=False, **layout)
    check_replicates(ends.status, what)
    return ends


def check_replicates(
    status: np.ndarray, what: str, cause: str | None = None, remedy: str = MORE_ITERATIONS
) -> None:
    """Raise if all replicates or folds failed, and warn once, with any known `cause`, if any stopped short."""
    require_sound(status, what)
    note = " Summaries leave out those that failed, and keep those that only reached max_iter."
    if what == "replicate":
        warn_unconverged(status, "bootstrap replicates", note if cause is None else f" {cause}{note}", remedy)
    else:
        warn_unconverged(status, f"{what}s", remedy=remedy)


def resample_counts(key: PRNGKeyArray, weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """How often each row is drawn, with replacement, when each stands for `weights` observations.

    Weights that average less than 1 cannot be counts, so then there is one draw for each row of positive
    weight, and the result is rescaled to the same total.
    """
    total = weights.sum()
    draws = jnp.maximum(jnp.round(total), jnp.sum(weights > 0, dtype=weights.dtype))
    # Binomial splits down a binary tree give a multinomial draw in log n dependent steps, at any total.
    depth = max(1, (len(weights) - 1).bit_length())
    masses = [jnp.pad(weights, (0, 2**depth - len(weights)))]
    while len(masses[-1]) > 1:
        masses.append(masses[-1].reshape(-1, 2).sum(axis=1))
    heap = jnp.concatenate([masses[-1], *reversed(masses)])  # node i has the children 2i and 2i + 1
    share = jnp.where(heap[: 2**depth] > 0, heap[::2] / heap[: 2**depth], 0).clip(0, 1)
    nodes = jnp.arange(2 ** (depth - 1))

    def split(level: Array, counts: Array) -> Array:
        left = jax.random.binomial(
            jax.random.fold_in(key, level), counts[: len(nodes)], share[(1 << level) + nodes]
        ).astype(weights.dtype)
        return jnp.stack([left, counts[: len(nodes)] - left], axis=1).ravel()

    counts = jax.lax.fori_loop(0, depth, split, jnp.zeros(2**depth, weights.dtype).at[0].set(draws))
    return counts[: len(weights)] * (total / draws)


def resample_rows(key: PRNGKeyArray, n: int, dtype: DTypeLike, used: AnyArray = None) -> Float[Array, " n"]:
    """How often each of `n` unweighted rows is drawn, with replacement. Those after the first `used` are padding."""
    used = n if used is None else used
    rows = jax.random.randint(key, (n,), 0, used, jnp.int32)
    return jnp.zeros(n, dtype).at[rows].add((jnp.arange(n, dtype=jnp.int32) < used).astype(dtype))


class _Bootstrap(Job):
    data: PyTree
    params: PyTree
    key: PRNGKeyArray
    weights: Float[AnyArray, " n"]  # None for the parametric bootstrap
    n_rows: Int[AnyArray, ""]  # before padding
    # None for equal weights. Otherwise how many rows `resample_counts` sees: the least power of two that holds the
    # true rows, so that further padding changes no draw.
    span: int | None = eqx.field(static=True)
    # Traced weights may turn out equal, and must then give the draws that they would outside the trace.
    may_be_equal: bool = eqx.field(static=True)

    def begin(self, lane: PyTree) -> tuple[PyTree, PyTree]:
        key = jax.random.fold_in(self.key, lane)
        if self.weights is None:
            return self.model.simulate(self.data, self.params, key), self.params

        def equal() -> Array:
            return resample_rows(key, len(self.weights), self.weights.dtype, self.n_rows)

        def weighted() -> Array:
            counts = resample_counts(key, self.weights[: self.span])
            return jnp.asarray(self.weights).at[: self.span].set(counts)

        if self.may_be_equal:
            counts = jax.lax.cond(jnp.all(self.weights == 1), equal, weighted)
        else:
            counts = equal() if self.span is None else weighted()
        return self.model.reweight(self.data, counts), self.params

    def finish(self, data: PyTree, state: State) -> PyTree:
        return self.model.align(state.params, self.params)


def _row_weights(model: Any, data: PyTree) -> Float[AnyArray, " n"]:
    arrays = [leaf for leaf in jax.tree.leaves(data) if eqx.is_array(leaf) and leaf.ndim > 0]
    dtype = next((leaf.dtype for leaf in arrays if eqx.is_inexact_array(leaf)), float)
    if hasattr(model, "row_weights"):
        weights = model.row_weights(data)
        weights = jnp.asarray(weights) if is_traced(weights) else np.asarray(weights)
        return weights if weights.dtype.kind == "f" else weights.astype(dtype)
    lengths = {len(leaf) for leaf in arrays}
    if len(lengths) != 1:
        raise ValueError(
            f"The arrays in data have the lengths {sorted(lengths)}, so the number of rows is unclear. "
            "Give the model a method row_weights(data) that returns one weight a row."
        )
    return np.ones(lengths.pop(), dtype)


def bootstrap(
    model: Model,
    data: PyTree,
    params: PyTree,
    n_boot: int = 200,
    key: KeyLike = 0,
    *,
    method: str = "nonparametric",
    tol: float = 1e-6,
    max_iter: int = 500,
    accelerate: bool = False,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> Replicates:
    """Refit on resampled data. Each replicate starts at `params`, and is aligned to it if the model can.

    The call works under `jit` and `vmap`, and so inside a study, with the same draws. There it neither warns nor
    raises: read `n_failed`.

    Args:
        model: A model with `reweight`, or with `simulate` for the parametric bootstrap. If its rows carry
            frequencies it needs `row_weights` too; otherwise each row counts once.
        data: What the model's steps take as data.
        params: The fitted parameters.
        n_boot: How many replicates.
        key: An int or a JAX key.
        method: `"nonparametric"` resamples rows, and `"parametric"` draws new data from `params`.
        tol: As in `run`.
        max_iter: As in `run`.
        accelerate: As in `run`.
        progress: As in `restarts`.
        memory_budget: As in `restarts`.

    Raises:
        FitError: Every replicate failed. If only some fail or stop early, one warning counts them.

    Examples:
        >>> from jaxem import em
        >>> from jaxem.classic import linkage
        >>> model, data = linkage.Model(), linkage.prepare([125, 18, 20, 34])
        >>> boot = em.bootstrap(model, data, em.restarts(model, data, n_starts=8).params, n_boot=1000)
        >>> print(*(f"{end:.1f}" for end in boot.interval("psi")))
        0.5 0.7

    References:
        Efron (1979). Bootstrap methods: another look at the jackknife. Annals of Statistics 7, 1–26.
    """
    options = RunOptions(tol, max_iter, check_switch("accelerate", accelerate), progress, memory_budget)
    return resample(model, data, params, n_boot, key, method, options)


def resample(
    model: Model,
    data: PyTree,
    params: PyTree,
    n_boot: int,
    key: KeyLike,
    method: str,
    options: RunOptions,
    n_rows: int | None = None,
) -> Replicates:
    """What `bootstrap` does, for front doors that have checked their options. Rows after `n_rows` are padding."""
    n_boot = check_runs("n_boot", n_boot)
    model = check_model(model)
    weights = None
    span = None
    if check_choice("method", method, ("nonparametric", "parametric")) == "parametric":
        require(model, "simulate(data, params, key)", "The parametric bootstrap")
    else:
        require(model, "reweight(data, weights)", "The nonparametric bootstrap")
        weights = _row_weights(model, data)
        n_rows = n_rows or len(weights)
        span = None if not is_traced(weights) and np.all(weights[:n_rows] == 1) else capacity(n_rows)
    params = jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else np.asarray(leaf), params)
    job = _Bootstrap(
        model, data, params, as_key(key), weights, np.int32(n_rows or 0), span, is_traced(weights)
    )
    if is_traced((job, options.tol)):
        return Replicates(*trace_lanes(job, n_boot, options, keep_trace=False)[:4])
    return Replicates(*run_replicates(job, n_boot, options)[:4])
