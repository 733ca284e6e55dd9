"""The end of a run, or of many."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxem.base import text
from jaxem.base.numerics import is_traced
from jaxem.base.status import Status
from jaxem.base.types import AnyArray

if TYPE_CHECKING:
    import pandas as pd


class Starts(NamedTuple):
    """How each start ended."""

    objective: Float[AnyArray, "..."]
    status: Int[AnyArray, "..."]
    n_iter: Int[AnyArray, "..."]


class Result(NamedTuple):
    """The end of a run. Under `vmap` every field has a leading axis for the runs.

    Attributes:
        params: The best sound parameters.
        objective: The objective at `params`.
        n_iter: E-steps taken after the one that evaluates the start, rejected ones included.
        status: Why the run stopped: a `Status` code.
        trace: The objective of the parameters held after each iteration, then NaN.
        starts: From `restarts`, how every start ended.
    """

    params: PyTree
    objective: Float[AnyArray, "..."]
    n_iter: Int[AnyArray, "..."]
    status: Int[AnyArray, "..."]
    trace: Float[AnyArray, "... iterations"]
    starts: Starts | None = None

    @property
    def converged(self) -> Bool[AnyArray, "..."]:
        """Whether the run stopped because it met `tol`."""
        return self.status == int(Status.CONVERGED)

    def _facts(self) -> dict[str, Any]:
        status = text.tally(self.status) if np.ndim(self.status) else Status(int(self.status))
        starts = {} if self.starts is None else {"starts": text.tally(self.starts.status)}
        return {"objective": self.objective, "n_iter": self.n_iter, "status": status, **starts}

    def __repr__(self) -> str:
        try:
            return text.one_line("em.Result", {**named_leaves(self.params), **self._facts()})
        except (TypeError, ValueError, IndexError):  # JAX also fills results with tracers and shapes
            return f"em.Result{tuple(self)!r}"

    def table(self) -> "pd.DataFrame":
        """A data frame with a row for each number in `params`: `parameter`, `term` and `estimate`."""
        import pandas as pd

        leaves = named_leaves(self.params).items()
        rows = [(name, term(at), value) for name, leaf in leaves for at, value in np.ndenumerate(leaf)]
        return pd.DataFrame(rows, columns=["parameter", "term", "estimate"])

    def summary(self) -> str:
        """The main facts and the top of `table()`, as text."""
        return text.summarise("em.Result", self._facts(), self.table())


def named_leaves(params: PyTree) -> dict[str, np.ndarray]:
    """A pytree's arrays, by their dotted paths."""
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or "params": leaf
        if is_traced(leaf)
        else np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(params)
    }


def term(position: Iterable[object]) -> str:
    """An entry's positions or names along the axes of its array."""
    return ", ".join(map(str, position))


def arrange(ends: Result, *shape: int) -> Result:
    """Lanes' ends, with these axes in place of the one for the lane."""
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), ends)


def shift(ends: Result, offset: float | np.ndarray) -> Result:
    """Lanes' ends, with `offset` added to their objectives in float64."""
    offset = np.asarray(offset, np.float64)
    objective, trace = (np.asarray(values, np.float64) for values in (ends.objective, ends.trace))
    return ends._replace(objective=objective + offset, trace=trace + offset[..., None])


def take(tree: PyTree, index: int | slice | AnyArray) -> PyTree:
    """These lanes of a tree whose leaves lead with the lane."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: Iterable[PyTree]) -> PyTree:
    """The lanes' NumPy trees as one, whose leaves lead with the lane."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def widen(trace: np.ndarray, length: int) -> np.ndarray:
    """Traces padded with NaN to at least this length."""
    return np.pad(
        trace, [(0, 0)] * (trace.ndim - 1) + [(0, max(length - trace.shape[-1], 0))], constant_values=np.nan
    )


def shorten(ends: Result, lengths: dict[str, int] | None) -> Result:
    """Lanes' ends whose `params` is a dict, with the named entries cut to these lengths."""
    if not lengths:
        return ends
    cut = {name: ends.params[name][:, :length] for name, length in lengths.items() if name in ends.params}
    return ends._replace(params=ends.params | cut)


def put(ends: Result, index: np.ndarray, new: Result) -> Result:
    """`ends`, changed in place where it can be, with `new` at these lanes."""
    length = max(ends.trace.shape[-1], new.trace.shape[-1])
    ends, new = (part._replace(trace=widen(part.trace, length)) for part in (ends, new))
    for whole, part in zip(jax.tree.leaves(ends), jax.tree.leaves(new), strict=True):
        whole[index] = part
    return ends
