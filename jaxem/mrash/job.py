"""One lane from its start to its report: responses, starts, replicates and folds all begin and finish here."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxem.base.numerics import choose
from jaxem.em.runtime.job import Job
from jaxem.em.step import State
from jaxem.mrash import prior
from jaxem.mrash.binary.cases import Cases
from jaxem.mrash.binary.logistic import Logistic
from jaxem.mrash.designs.blocks import BlockDesign
from jaxem.mrash.designs.design import Data
from jaxem.mrash.designs.parts import Shared
from jaxem.mrash.methods.variational import Variational
from jaxem.mrash.summary import describe

# What only credible intervals and draws need, and so replicates and folds do not keep.
DETAILS = ("estimates", "column_norms", "background_coef", "_prior_scale")


class Start(NamedTuple):
    """Given starting values. None leaves a value to the model."""

    coef: Array | np.ndarray | None = None
    mixing: Array | np.ndarray | None = None
    sigma2: Array | np.ndarray | None = None
    stretch: Array | np.ndarray | None = None  # the grid over the default one


class Lane(NamedTuple):
    """What one lane has to itself."""

    own: PyTree  # its part of the data
    start: Start | None  # in the lane's units, or None for the lasso path
    restart: ArrayLike | None  # which start this is, where there are several
    holds_tau: ArrayLike | None  # with a background, whether τ is held at 0


def set_out(
    model: Variational | Logistic,
    data: Any,
    start: Start | None,
    restart: ArrayLike | None,
    key: PRNGKeyArray | None,
) -> PyTree:
    """A lane's first parameters: those given, or the end of a lasso path, which later restarts perturb."""
    given = None
    if start is not None:
        grid = None if start.stretch is None else prior.default_grid(data.design) * start.stretch
        given = model.start(data, start.coef, mixing=start.mixing, sigma2=start.sigma2, grid=grid)
    if restart is None:
        return model.init(data) if given is None else given
    assert key is not None
    is_first = jnp.asarray(restart) == 0
    params = model.init(data, jax.random.fold_in(key, restart), (~is_first).astype(data.dtype))
    return params if given is None else choose(is_first, given, params)


def report(model: Variational | Logistic, data: Any, state: State, textbook: bool) -> dict[str, Array]:
    """A lane's estimates. With `textbook`, the weights and σ² are those after the M-step, as in R."""
    if isinstance(model, Logistic):
        return dict(state.stepped.last.fields)
    fields = describe(data, model.outcome(data, state.params, state.stepped))
    if textbook:
        fields |= {name: getattr(state.stepped, name) for name in ("mixing", "grid", "sigma2")}
        if "background_variance" in fields:
            fields["background_variance"] = state.params.tau * state.stepped.sigma2
    if isinstance(data.design, BlockDesign):
        fields["block_variances"] = data.design.block_variances(fields["coef"])
    return fields


class Regressions(Job):
    """Lanes of any design."""

    start_counts: ClassVar[bool] = True

    shared: Shared
    key: PRNGKeyArray | None  # of the restarts, if there are any
    lasso_order: bool = eqx.field(static=True)
    textbook: bool = eqx.field(static=True)
    detailed: bool = eqx.field(static=True)
    is_sampled: bool = eqx.field(static=True, default=False)  # whether chains will set out from the ends

    def data(self, lane: Lane) -> Data | Cases:
        def assemble(priority: Array | None) -> Data | Cases:
            data = dataclasses.replace(self.shared.data(lane.own, priority), holds_tau=lane.holds_tau)
            if isinstance(data, Cases):
                return data
            return dataclasses.replace(data, omits_baseline=data.dtype == jnp.float32)

        data = assemble(None)
        return assemble(self.model._lasso_path(data).priority) if self.lasso_order else data

    def begin(self, lane: Lane) -> tuple[Data | Cases, PyTree]:
        data = self.data(lane)
        return data, set_out(self.model, data, lane.start, lane.restart, self.key)

    def finish(self, data: Data | Cases, state: State) -> dict[str, Array]:
        fields = report(self.model, data, state, self.textbook)
        fields |= {"n_obs": data.design.n_obs, "_dof": data.design.dof, "_baseline": data.baseline}
        fields["_term_size"] = data.term_size
        if self.is_sampled:
            fields["_outcome"] = self.model.outcome(data, state.params, state.stepped)
        return {name: value for name, value in fields.items() if self.detailed or name not in DETAILS}
