"""Restarts: many starts as lanes, and the best of them."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxem.base.numerics import as_key, choose, is_traced
from jaxem.base.options import check_runs, check_switch
from jaxem.base.status import NamedCode
from jaxem.base.types import KeyLike
from jaxem.em.nesting import trace_lanes
from jaxem.em.protocol import Model, check_model
from jaxem.em.result import Result
from jaxem.em.runtime.job import Job
from jaxem.em.runtime.lanes import run_lanes
from jaxem.em.runtime.options import RunOptions
from jaxem.em.verdicts import keep_best


class _Restarts(Job):
    data: PyTree
    key: PRNGKeyArray
    init: PyTree
    only_init: bool = eqx.field(static=True)

    def begin(self, lane: PyTree) -> tuple[PyTree, PyTree]:
        if self.only_init:
            return self.data, self.init
        params = self.model.init(self.data, jax.random.fold_in(self.key, lane))
        return self.data, params if self.init is None else choose(lane == 0, self.init, params)


def run_restarts(
    model: Model, data: PyTree, n_starts: int, key: KeyLike, init: PyTree, options: RunOptions
) -> Result:
    """What `restarts` does, for front doors that have checked their options."""
    init = jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else np.asarray(leaf), init)
    job = _Restarts(check_model(model), data, as_key(key), init, only_init=init is not None and n_starts == 1)
    run = trace_lanes if is_traced((job, options.tol)) else run_lanes
    return keep_best(run(job, n_starts, options))


def restarts(
    model: Model,
    data: PyTree,
    n_starts: int = 64,
    key: KeyLike = 0,
    *,
    init: PyTree = None,
    tol: float | Array = 1e-6,
    max_iter: int = 500,
    accelerate: bool = False,
    progress: bool | None = None,
    memory_budget: float | str | None = None,
) -> Result:
    """Run EM from many starts and return the best sound run, with every start's end in `.starts`.

    Start `i` is `model.init(data, fold_in(key, i))`. The call works under `jit` and `vmap`, and so inside a study.
    If all starts fail there, the result's `status` says so.

    Args:
        model: Any object with `init`, `e_step` and `m_step`.
        data: What the model's steps take as data.
        n_starts: How many starts.
        key: An int or a JAX key.
        init: Parameters to use as the first start.
        tol: As in `run`.
        max_iter: As in `run`.
        accelerate: As in `run`.
        progress: Whether long work shows a bar. By default it does in a terminal or notebook.
        memory_budget: Bytes, or a size such as `"2 GB"`. The default is half of the memory.

    Raises:
        FitError: Every start failed.

    Examples:
        >>> from jaxem import em
        >>> from jaxem.classic import linkage
        >>> model, data = linkage.Model(), linkage.prepare([125, 18, 20, 34])
        >>> print(f"{em.restarts(model, data, n_starts=8).params.psi:.3f}")
        0.627
    """
    options = RunOptions(tol, max_iter, check_switch("accelerate", accelerate), progress, memory_budget)
    best = run_restarts(model, data, check_runs("n_starts", n_starts), key, init, options)
    return best._replace(status=NamedCode(best.status)) if isinstance(best.status, np.integer) else best
