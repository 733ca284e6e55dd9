"""The cells of a study, and the random key of each replicate."""

import hashlib
import itertools
import json
import math
import operator
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, UInt32

from jaxem.base.messages import listed, quoted
from jaxem.base.numerics import as_key
from jaxem.base.options import check_count
from jaxem.base.types import KeyLike

RESERVED = ("replicate", "status", "error")
"""Columns that the runner fills."""

# 96 bits of a hash name a cell: no grid is large enough for two cells to collide.
_HASH_WORDS = 3
# Each cell is traced and written on its own, so this many take days.
_MOST_CELLS = 10**6


class Cell(NamedTuple):
    """One combination of settings."""

    settings: dict[str, Any]
    name: str  # in file names
    words: UInt32[np.ndarray, " 3"]  # folded into the study's key


def make_cells(grid: Any, paired: tuple[str, ...]) -> list[Cell]:
    """Check a grid and list its cells, the last setting varying fastest."""
    if grid is None or isinstance(grid, Mapping):
        axes = {name: _values(name, values) for name, values in (grid or {}).items()}
        _check_size(math.prod(map(len, axes.values())))
        rows = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    else:
        _check_size(operator.length_hint(grid))
        rows = grid.to_dict("records") if hasattr(grid, "to_dict") else grid
        if not isinstance(rows, list | tuple) or not rows or not all(isinstance(r, Mapping) for r in rows):
            raise TypeError(
                "grid must be a dict of lists of values, or a non-empty list of dicts, one a cell."
            )
    names = list(rows[0])
    if bad := [name for name in names if not isinstance(name, str) or name in RESERVED]:
        raise ValueError(f"A setting cannot be named {listed(bad)}: use text other than {listed(RESERVED)}.")
    cells: dict[str, Cell] = {}
    for row in rows:
        if row.keys() != set(names):
            raise ValueError(
                f"Every cell of grid must have the settings {listed(names)}; one has {listed(row)}."
            )
        cell = make_cell({name: row[name] for name in names}, paired)
        if cell.name in cells:
            raise ValueError(f"grid holds the cell {cell.settings} twice. For more runs, raise n_replicates.")
        cells[cell.name] = cell
    return list(cells.values())


def make_cell(settings: Mapping[str, Any], paired: tuple[str, ...]) -> Cell:
    """Name one cell by its values, whatever their order and whatever else is in the grid."""
    if unknown := [name for name in paired if name not in settings]:
        raise ValueError(f"paired names {listed(unknown)}, which is not a setting of the grid.")
    plain = {name: _plain(name, value) for name, value in settings.items()}
    seeding = _digest({name: value for name, value in plain.items() if name not in paired})
    return Cell(plain, _digest(plain).hex(), np.frombuffer(seeding, dtype="<u4").astype(np.uint32))


def groups(replicates: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Split sorted replicate numbers at the multiples of `size`."""
    start = 0
    while start < len(replicates):
        stop = int(np.searchsorted(replicates, (replicates[start] // size + 1) * size))
        yield replicates[start:stop]
        start = stop


def as_names(names: str | Iterable[str]) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    return (names,) if isinstance(names, str) else tuple(names)


def _check_size(n_cells: int) -> None:
    if n_cells > _MOST_CELLS:
        raise ValueError(
            f"grid has more than the limit of {_MOST_CELLS:,} cells. Give a list of dicts with only the "
            "combinations that you need, or draw a setting at random inside the function."
        )


def _values(name: str, values: Any) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
        return [values]
    if isinstance(values, Mapping | set | frozenset):
        raise TypeError(f"grid[{name!r}] must be a list of values, got {type(values).__name__}.")
    if not (values := list(itertools.islice(values, _MOST_CELLS + 1))):
        raise ValueError(f"grid[{name!r}] has no values.")
    return values


def _plain(name: str, value: Any) -> Any:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, tuple | list):
        return tuple(_plain(name, item) for item in value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(
        f"The setting {name!r} has the value {quoted(value)}. Settings are numbers, text, bools, None or "
        "tuples of those, so that a table can hold them. Pass a name, and look it up in the function."
    )


def _digest(settings: dict[str, Any]) -> bytes:
    def canonical(value: Any) -> Any:
        # A grid that grows from [1, 2] to np.array([1, 1.5, 2]) keeps its cells.
        if isinstance(value, float) and value.is_integer():
            return int(value)
        return list(map(canonical, value)) if isinstance(value, tuple) else value

    text = json.dumps({name: canonical(value) for name, value in settings.items()}, sort_keys=True)
    return hashlib.sha256(text.encode()).digest()[: 4 * _HASH_WORDS]


def cell_key(key: PRNGKeyArray, cell: Cell) -> PRNGKeyArray:
    """The key of a cell. Folding a replicate's number into it gives that replicate's."""
    for word in cell.words:
        key = jax.random.fold_in(key, word)
    return key


def replicate_key(
    settings: Mapping[str, Any], replicate: int, *, key: KeyLike = 0, paired: str | Iterable[str] = ()
) -> PRNGKeyArray:
    """The key that `run` gave one replicate, to rebuild its data or to debug it.

    Args:
        settings: The cell's settings.
        replicate: The replicate's number, from 0.
        key: The study's key.
        paired: As given to `run`.
    """
    if (replicate := check_count("replicate", replicate, minimum=0)) >= 2**32:
        raise ValueError(f"replicate must be below 2**32, got {replicate}.")
    return jax.random.fold_in(
        cell_key(as_key(key), make_cell(settings, as_names(paired))), np.uint32(replicate)
    )
