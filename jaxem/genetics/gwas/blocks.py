"""Blocks of a panel's variants that are nearly uncorrelated with each other, and the correlations within each."""

import numpy as np
import pandas as pd

from jaxem.base.messages import quoted
from jaxem.base.types import PathLike
from jaxem.em.runtime.progress import Progress
from jaxem.genetics.files import text
from jaxem.genetics.files.layouts import plain_name
from jaxem.genetics.genotypes import Genotypes
from jaxem.genetics.variants import chromosome_codes, own_places, places
from jaxem.mrash.inputs.calls import spaced

# A cut is charged for the correlations that it severs between variants up to this many apart.
REACH = 256
# An r² below this many times 1 / people is mostly the panel's noise, and is not charged for.
NOISE = 10.0
# So many people tell well enough where to cut.
MOST_PEOPLE = 2000
# Only the best cut among each run of this many variants is considered.
STRIDE = 16
# A block of this many variants costs, for its memory and time, as much as severing an r² of 1 in all.
UNIT_SIZE = 100
# No block is larger. Checking one takes a time that grows with the cube of its size.
LARGEST = 2048
_BOUNDS = {"chromosome": ("CHROMOSOME", "CHROM", "CHR"), "start": ("START",), "end": ("END", "STOP")}


def unit_rows(dosages: np.ndarray, dtype: type) -> np.ndarray:
    """Variants centred and of length 1, with their means for missing calls. Their products are correlations."""
    rows = dosages.astype(dtype)
    gaps = np.isnan(rows)
    rows[gaps] = 0
    rows -= (rows.sum(axis=1) / np.maximum(rows.shape[1] - gaps.sum(axis=1), 1))[:, None]
    rows[gaps] = 0
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)


def correlations(panel: Genotypes, span: slice) -> np.ndarray:
    rows = unit_rows(panel._dosages(span), np.float64)
    return rows @ rows.T


def _severed(panel: Genotypes, bar: Progress) -> np.ndarray:
    """For a cut before each variant of a chromosome, and after the last, the sum of the r² that it severs."""
    people, count = panel.shape
    changes = np.zeros(count + 1)
    within_reach = np.tri(REACH, 2 * REACH, REACH, bool) & ~np.tri(REACH, 2 * REACH, 0, bool)
    following = unit_rows(panel._dosages(slice(REACH)), np.float32)
    for first in range(0, count, REACH):
        rows = nearby = following
        if first + REACH < count:
            following = unit_rows(panel._dosages(slice(first + REACH, first + 2 * REACH)), np.float32)
            nearby = np.vstack([rows, following])
        squares = (rows @ nearby.T) ** 2
        squares *= (squares > NOISE / people) & within_reach[: len(rows), : len(nearby)]
        changes[first + 1 : first + 1 + len(rows)] += squares.sum(axis=1, dtype=np.float64)
        changes[first + 1 : first + 1 + len(nearby)] -= squares.sum(axis=0, dtype=np.float64)
        bar.update(len(rows))
    return changes.cumsum()


def cheapest_cuts(severed: np.ndarray) -> np.ndarray:
    """The blocks' ends that minimise the r² severed plus Σ (size / UNIT_SIZE)², by dynamic programming."""
    count = len(severed) - 1
    runs = np.pad(severed[1:-1], (0, -(count - 1) % STRIDE), constant_values=np.inf).reshape(-1, STRIDE)
    cuts = np.r_[0, 1 + STRIDE * np.arange(len(runs)) + runs.argmin(axis=1), count]
    totals = np.zeros(len(cuts))
    before = np.zeros(len(cuts), int)
    for k, first in enumerate(np.searchsorted(cuts, cuts - LARGEST)[1:], 1):
        costs = totals[first:k] + ((cuts[k] - cuts[first:k]) / UNIT_SIZE) ** 2
        before[k] = first + costs.argmin()
        totals[k] = costs.min() + severed[cuts[k]]
    chosen = [len(cuts) - 1]
    while before[chosen[-1]]:
        chosen.append(before[chosen[-1]])
    return cuts[chosen[::-1]]


def cut_blocks(panel: Genotypes, progress: bool | None) -> np.ndarray:
    """Each variant's block, for variants in the order of their places."""
    panel = panel._take(rows=spaced(len(panel), MOST_PEOPLE))
    codes = panel.variants["chromosome"].cat.codes.to_numpy()
    sizes = []
    with Progress(panel.shape[1], progress, "variant") as bar:
        for code in np.unique(codes):
            ends = cheapest_cuts(_severed(panel._take(columns=codes == code), bar))
            sizes += np.diff(ends, prepend=0).tolist()
    return np.repeat(np.arange(len(sizes)), sizes)


def _read_table(path: PathLike) -> pd.DataFrame:
    lines = text.first_lines(path)
    known = {name for names in _BOUNDS.values() for name in names}
    header = text.find_header(lines, lambda names: len(known & set(map(plain_name, names))), len(_BOUNDS))
    header = header or text.Header(list(_BOUNDS), text.WHITESPACE, 0)
    rows = pd.concat(text.read_rows(path, header, lines))
    return rows.loc[:, list(range(len(header.names)))].set_axis(header.names, axis=1)


def read_bounds(blocks: pd.DataFrame | PathLike) -> pd.DataFrame:
    """The argument `blocks`, with the columns `chromosome`, `start` and `end`."""
    blocks = blocks if isinstance(blocks, pd.DataFrame) else _read_table(blocks)
    columns = {}
    for role, names in _BOUNDS.items():
        found = [name for name in blocks.columns if plain_name(name) in names]
        if len(found) != 1:
            raise ValueError(
                f"blocks must have one column {role!r}, but it has {', '.join(map(str, blocks.columns))}."
            )
        cells = blocks.loc[:, found[0]]
        columns[role] = (
            cells.to_numpy() if role == "chromosome" else text.as_numbers(cells, f"The {role} of blocks")
        )
    table = pd.DataFrame(columns)
    if np.any(unusable := ~(table["start"] < table["end"])):
        raise ValueError(f"blocks must each end after they start, but row {unusable.argmax()} does not.")
    return table


def given_blocks(bounds: pd.DataFrame, variants: pd.DataFrame) -> np.ndarray:
    """Each variant's block, or −1. A block holds both its ends, unless the next one starts at its last."""
    codes = chromosome_codes(bounds["chromosome"], variants)
    starts, ends = (places(codes, bounds[name])[codes >= 0] for name in ("start", "end"))
    order = np.argsort(starts)
    starts = starts[order]
    ends = ends[order]
    if (overlaps := starts[1:] < ends[:-1]).any():
        row = bounds[codes >= 0].iloc[order[1 + overlaps.argmax()]]
        raise ValueError(
            f"blocks must not overlap, but the one at {row['start']:,.0f} of chromosome "
            f"{quoted(row['chromosome'])} does."
        )
    own = own_places(variants)
    found = np.searchsorted(starts, own, side="right") - 1
    return np.where(own <= np.append(ends, -1)[found], found, -1)
