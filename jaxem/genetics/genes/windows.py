"""The argument `genes`, and the variants around each gene."""

from typing import Any

import numpy as np
import pandas as pd

from jaxem.base.messages import listed
from jaxem.frontend.convert import as_frame, is_pandas
from jaxem.frontend.labels import as_text
from jaxem.genetics.files.layouts import plain_name
from jaxem.genetics.files.text import as_numbers
from jaxem.genetics.variants import as_chromosomes, chromosome_codes, own_places, places

# Each column's names, of which the first that the table has is taken.
NAMES = {
    "gene": ("GENE", "GENE_ID", "PHENOTYPE_ID", "ID", "GENE_NAME"),
    "chromosome": ("CHROMOSOME", "CHROM", "CHR"),
    "start": ("START", "POSITION", "POS", "TSS"),
    "end": ("END", "STOP"),
}


def read_genes(genes: Any, variants: pd.DataFrame) -> pd.DataFrame:
    """A table with the columns `gene`, `chromosome`, `start` and `end`."""
    frame = as_frame(genes, "genes")
    if frame is None or len(frame.shape) != 2 or not len(frame):
        raise TypeError("genes must be a table with a row for each gene: its name, chromosome and position.")
    frame = frame if is_pandas(frame) else pd.DataFrame(frame.to_dict(as_series=False))
    plain = {plain_name(name): name for name in frame.columns}
    found: dict[str, Any] = {
        role: frame[plain[present[0]]]
        for role, names in NAMES.items()
        if (present := [name for name in names if name in plain])
    }
    if "gene" not in found and not isinstance(frame.index, pd.RangeIndex):
        found["gene"] = frame.index
    if "chromosome" not in found and len(variants["chromosome"].unique()) == 1:
        found["chromosome"] = [variants["chromosome"].iloc[0]] * len(frame)
    if lacking := [role for role in ("gene", "chromosome", "start") if role not in found]:
        raise ValueError(f"genes lacks the column {lacking[0]!r}. Its columns are {listed(frame.columns)}.")
    names = pd.Index([as_text(name) for name in found["gene"]], dtype=object)
    if not names.is_unique:
        raise ValueError(
            f"genes has {listed(names[names.duplicated()].unique())} more than once. Keep one row for each."
        )
    ends = np.sort(
        [as_numbers(found.get(role, found["start"]), f"The {role} of genes") for role in ("start", "end")], 0
    )
    if (unplaced := ~np.isfinite(ends).all(axis=0)).any():
        raise ValueError(
            f"genes has no position for {listed(np.asarray(names)[unplaced])}. Add it, or drop them."
        )
    start, end = ends.astype(np.int64)
    return pd.DataFrame(
        {"gene": names, "chromosome": as_chromosomes(found["chromosome"]), "start": start, "end": end}
    )


def find_windows(genes: pd.DataFrame, variants: pd.DataFrame, window: int) -> list[np.ndarray]:
    """The rows of the variants within `window` base pairs of each gene, in the order of their positions."""
    own = own_places(variants)
    order = np.argsort(own, kind="stable")
    codes = chromosome_codes(genes["chromosome"].array, variants)
    firsts = np.searchsorted(own[order], places(codes, np.maximum(genes["start"] - window, 1)))
    lasts = np.searchsorted(own[order], places(codes, genes["end"] + window), side="right")
    if not np.any(lasts > firsts):
        raise ValueError(
            f"No gene has a variant within {window:,} base pairs. The genes are on the chromosomes "
            f"{listed(genes['chromosome'].unique())}, and the genotypes on {listed(variants['chromosome'].unique())}."
        )
    return [order[first:last] for first, last in zip(firsts, lasts, strict=True)]
