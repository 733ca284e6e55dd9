"""One lane's model and data, and the few functions of them from which a run and its derivative are built."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxem.base.numerics import full_precision
from jaxem.em import step
from jaxem.em.protocol import DeclaredModel, Kind
from jaxem.em.runtime.tracing import Equations


class Lane(eqx.Module):
    """All that defines a run but its start."""

    model: DeclaredModel
    data: PyTree
    tol: Float[Array, ""]
    max_iter: int = eqx.field(static=True)
    accelerate: bool = eqx.field(static=True)

    @property
    def has_differentiable_steps(self) -> bool:
        return self.model.has_differentiable_steps

    def begin(self, start: PyTree) -> step.State:
        return step.begin(self.model, self.data, start, self.accelerate)

    def iterate(self, state: step.State) -> step.State:
        return step.iterate(self.model, self.data, state, self.tol, self.max_iter, self.accelerate)

    @full_precision
    def smooth_step(self, params: PyTree) -> tuple[PyTree, Float[Array, ""]]:
        return self.model.smooth_step(self.data, params)

    @full_precision
    def has_settled(self, state: step.State) -> Bool[Array, ""]:
        """Whether a run that `max_iter` stopped is better differentiated as a fixed point than step by step.

        That is so once it has converged to rounding, as with `tol=0`, and rounding decides which steps it keeps.
        Plain EM keeps them all.
        """
        if Kind.OPTIMISER in self.model.kind:
            stats, objective = self.model.e_step(self.data, state.params)
            rounding = jnp.finfo(state.objective.dtype).eps * jnp.abs(objective)
            return jnp.asarray(self.model.has_converged(self.data, stats, state.params, rounding))
        if self.accelerate or not self.has_differentiable_steps:
            return state.small_gains >= step.ACCELERATED_PATIENCE
        return jnp.asarray(False)


class TracedLane(eqx.Module):
    """A `Lane` whose model closes over arrays.

    JAX asks for a derivative later, when those may be gone or changed. So its functions are traced beforehand.
    """

    begin: Equations
    iterate: Equations
    smooth_step: Equations
    has_settled: Equations
    max_iter: int = eqx.field(static=True)
    has_differentiable_steps: bool = eqx.field(static=True)

    @classmethod
    def of(cls, lane: Lane, start: PyTree, state: step.State) -> "TracedLane":
        """`state` need only have the shapes of one."""
        return cls(
            Equations.of(lane.begin, start),
            Equations.of(lane.iterate, state),
            Equations.of(lane.smooth_step, jax.eval_shape(lambda state: state.params, state)),
            Equations.of(lane.has_settled, state),
            lane.max_iter,
            lane.has_differentiable_steps,
        )
