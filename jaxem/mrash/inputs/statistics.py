"""The arguments z, R and n, checked and cut into blocks."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxem.base.messages import listed
from jaxem.base.numerics import is_traced
from jaxem.base.options import check_positive
from jaxem.base.types import TableLike
from jaxem.errors import DataWarning, warn
from jaxem.frontend.aligning import check_rows
from jaxem.frontend.convert import check_unique
from jaxem.frontend.tables import Table, as_matrix, as_vector, refuse, working_dtype
from jaxem.mrash.designs.panel import marginal_correlations
from jaxem.mrash.inputs.matrices import ROUNDED_ENTRY, check_pair, check_room, variant_names
from jaxem.mrash.inputs.names import Names, labels_of

# A variant with less than this share of its block's n is given far more weight than its data have.
FEW_PEOPLE = 0.7
_IF_MISSING = "Drop such variants from both R and z."


class Block(NamedTuple):
    """Variants that are taken as uncorrelated with all others."""

    name: str  # as the user would write it
    R: Table
    z: np.ndarray  # (p, responses)
    n: np.ndarray  # (p,)

    def loaded(self) -> "Block":
        return self

    @property
    def size(self) -> float:
        """The n of the whole block."""
        return float(np.median(self.n))

    @property
    def r(self) -> np.ndarray:
        """Each variant's correlation with each response, from its own n."""
        return marginal_correlations(self.z, self.n[:, None])

    @property
    def scores(self) -> np.ndarray:
        """Those correlations over their standard error, with a row for each response."""
        return np.sqrt(self.size - 1) * self.r.T


class DeferredBlock(NamedTuple):
    """A block whose R is computed when it is needed, so that a genome's is not held twice."""

    name: str
    correlate: Callable[[], np.ndarray]
    z: np.ndarray
    n: np.ndarray

    def loaded(self) -> Block:
        return Block(self.name, Table(self.correlate()), self.z, self.n)


class Statistics(NamedTuple):
    blocks: Sequence[Block | DeferredBlock]
    names: Names
    dtype: np.dtype


def _is_list_of_blocks(R: TableLike) -> bool:
    return getattr(R, "ndim", 0) == 3 or (
        isinstance(R, list | tuple) and len(R) > 0 and len(np.shape(R[0])) == 2
    )


def _by_block(
    value: TableLike, name: str, sizes: list[int] | None, read: Callable[[TableLike, str], Table]
) -> list[Table]:
    """An argument with a row for each variant: given whole, or as a list with an entry for each block."""
    if sizes is None:
        return [read(value, name)]
    if isinstance(value, list | tuple) and [np.shape(part)[:1] for part in value] == [
        (size,) for size in sizes
    ]:
        tables = [read(part, f"{name}[{k}]") for k, part in enumerate(value)]
    else:
        table = read(value, name)
        ends = np.cumsum(sizes)
        if len(table) != ends[-1]:
            raise ValueError(f"The blocks of R hold {ends[-1]} variants but {name} has {len(table)} rows.")
        rows = None if labels_of(table) is None else table.rows
        parts = map(slice, ends - sizes, ends)
        tables = [
            Table(table.values[part], table.columns, None if rows is None else rows[part]) for part in parts
        ]
    if len({(table.values.shape[1:], table.columns) for table in tables}) > 1:
        raise ValueError(f"{name} must have the same columns in every block.")
    return tables


def _read_n(value: TableLike, name: str) -> Table:
    table = as_vector(value, name)
    refuse(table, table.values <= 2, f"{name} must be above 2 for a t statistic to exist")
    return table


def check_panel_size(panel_size: Any) -> float | None:
    """The number of people in a reference panel, if there is one."""
    if panel_size is not None and (panel_size := check_positive("panel_size", panel_size)) < 2:
        raise ValueError(f"panel_size must be a number of people, at least 2; got {panel_size:g}.")
    return panel_size


def read_statistics(z: TableLike, R: Any, n: Any, budget: int) -> Statistics:
    several = _is_list_of_blocks(R)
    for k, part in enumerate(R if several else [R]):
        check_room(part, f"R[{k}]" if several else "R", budget, "give R as a list of smaller blocks")
    matrices = [as_matrix(part, f"R[{k}]", allow_nan=True) for k, part in enumerate(R)] if several else [R]
    sizes = [len(matrix) for matrix in matrices] if several else None
    scores = _by_block(z, "z", sizes, lambda value, name: as_matrix(value, name, if_missing=_IF_MISSING))
    if isinstance(n, list | tuple) or np.ndim(n) > 0:
        people = _by_block(n, "n", sizes, _read_n)
    elif check_positive("n", n) <= 2:
        raise ValueError(f"n must be above 2 for a t statistic to exist; got {n}.")
    else:
        people = [Table(np.full(len(table), float(n))) for table in scores]

    blocks = []
    names = []
    for k, (matrix, table, counts) in enumerate(zip(matrices, scores, people, strict=True)):
        check_rows(z=table, n=counts)
        name = f"R[{k}]" if several else "R"
        joined = np.column_stack([table.values, counts.values])
        # n goes along with z, in case that is put into R's order.
        matrix, ordered = check_pair(matrix, name, Table(joined.astype(np.float64), None, table.rows), "z")
        if table.rows is None and labels_of(counts) and labels_of(matrix):
            check_rows(**{name: matrix}, n=counts)
        diagonal = np.diagonal(matrix.values)
        if np.abs(diagonal - 1).max() > 2 * ROUNDED_ENTRY:
            j = int(np.abs(diagonal - 1).argmax())
            raise ValueError(
                f"{name} must be a correlation matrix, but its diagonal is {diagonal[j]:g} in row {j}."
            )
        blocks.append(Block(name, matrix, ordered.values[:, :-1], ordered.values[:, -1]))
        names.append(variant_names(matrix, ordered))
    features = None if None in names else tuple(name for part in names for name in part)
    if several and features is not None:
        check_unique(features, "R")
    dtype = working_dtype(*(block.R for block in blocks), *scores)
    return Statistics(blocks, Names(features, scores[0].columns), dtype)


def as_traced_statistics(
    z: ArrayLike, R: ArrayLike | Sequence[ArrayLike], n: ArrayLike, panel_size: ArrayLike | None
) -> tuple[Array, list[Array], Array, Array | None]:
    """The same four as JAX arrays of one precision, with an n for each variant. Only their shapes are checked."""
    z = jnp.asarray(z)
    blocks = [jnp.asarray(block) for block in (R if _is_list_of_blocks(R) else [R])]  # type: ignore[union-attr]
    shapes = [block.shape for block in blocks]
    if any(len(shape) != 2 or shape[0] != shape[1] for shape in shapes):
        raise ValueError(f"R must be a square matrix or a list of them; got the shapes {listed(shapes)}.")
    p = sum(map(len, blocks))
    if z.shape != (p,):
        raise ValueError(
            f"R holds {p} variants, so z must have the shape ({p},); got {z.shape}. For many responses, vmap over z "
            "or call mrash.fit_z_scores."
        )
    if jnp.shape(n) not in ((), (p,)):
        raise ValueError(
            f"n must be a number, or one for each of the {p} variants; got the shape {jnp.shape(n)}."
        )
    if not is_traced(n) and np.min(np.asarray(n)) <= 2:
        raise ValueError(f"n must be above 2 for a t statistic to exist; got {np.min(np.asarray(n))}.")
    dtype = jnp.result_type(z, *blocks, float)
    if panel_size is not None:
        panel_size = jnp.asarray(panel_size if is_traced(panel_size) else check_panel_size(panel_size), dtype)
    return (
        z.astype(dtype),
        [block.astype(dtype) for block in blocks],
        jnp.broadcast_to(jnp.asarray(n, dtype), p),
        panel_size,
    )


def warn_few_people(statistics: Statistics) -> None:
    few = np.flatnonzero(
        np.concatenate([block.n < FEW_PEOPLE * np.median(block.n) for block in statistics.blocks])
    )
    if few.size:
        features = statistics.names.features
        warn(
            f"n is below {FEW_PEOPLE:.0%} of its block's median for {few.size} variants: "
            f"{listed(few.tolist() if features is None else [features[j] for j in few])}. They are fitted as if "
            "from that median, so their noise can pass for effects. Drop them.",
            DataWarning,
        )
