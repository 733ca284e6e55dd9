"""A description of many lanes: what they share, how each begins and what each returns."""

from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from jaxem.base.types import AnyArray, PyTreeDef
from jaxem.em.runtime.outline import is_array
from jaxem.em.step import State


class Job(eqx.Module):
    """Subclasses add the arrays that all lanes share as fields, and say how a lane begins."""

    model: Any
    # Whether the E-step that evaluates the start also moves it, as a sweep does, and so counts as an iteration.
    start_counts: ClassVar[bool] = False

    def begin(self, lane: PyTree) -> tuple[PyTree, PyTree]:
        """One lane's data and starting parameters, from its slice of the inputs."""
        raise NotImplementedError

    def tolerance(self, data: PyTree, state: State, tol: Array) -> Array:
        """The gain below which this lane may stop, given the run's `tol`."""
        return tol

    def loops_over_products(self, data: PyTree) -> bool:
        """Whether a step takes hundreds of large matrix products in a loop. It is given only the data's shapes."""
        return False

    def finish(self, data: PyTree, state: State) -> PyTree:
        """What one lane returns."""
        return state.params


class OwnData(eqx.Module):
    """The part of a lane's data that it does not share.

    Leaves that are the job's own arrays are stored as positions, so a large design is never copied by lane.
    """

    arrays: list[AnyArray]
    structure: PyTreeDef = eqx.field(static=True)
    sources: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    @classmethod
    def split(cls, job: Job, data: PyTree) -> "OwnData":
        shared = {id(leaf): index for index, leaf in enumerate(jax.tree.leaves(job))}
        leaves, structure = jax.tree.flatten(data)
        arrays = []
        sources = []
        for leaf in leaves:
            if not is_array(leaf):
                sources.append(("value", leaf))
            elif id(leaf) in shared:
                sources.append(("job", shared[id(leaf)]))
            else:
                sources.append(("lane", len(arrays)))
                arrays.append(leaf)
        return cls(arrays, structure, tuple(sources))

    def join(self, job: Job) -> PyTree:
        pools = {"job": jax.tree.leaves(job), "lane": self.arrays}
        leaves = [where if kind == "value" else pools[kind][where] for kind, where in self.sources]
        return jax.tree.unflatten(self.structure, leaves)
