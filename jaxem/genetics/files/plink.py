"""`read_plink`: finding a PLINK set's files, and reading its people and variants."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxem.base.messages import quoted
from jaxem.base.types import PathLike
from jaxem.genetics import variants
from jaxem.genetics.files import text
from jaxem.genetics.files.readers import Bed, Pgen
from jaxem.genetics.genotypes import Genotypes

# For each kind of set, the endings that its variants' and its people's files may have.
ENDINGS = {".pgen": ((".pvar", ".pvar.zst", ".bim"), (".psam", ".fam")), ".bed": ((".bim",), (".fam",))}
# The columns of files without a header, by their number.
_BIM = {6: ["CHROM", "ID", "CM", "POS", "ALT", "REF"], 5: ["CHROM", "ID", "POS", "ALT", "REF"]}
_FAM = {count: ["FID", "IID", "PAT", "MAT", "SEX", *["PHENO"] * (count - 5)] for count in range(5, 100)}


def read_plink(prefix: PathLike | Sequence[PathLike]) -> Genotypes:
    """Open a PLINK set: `.bed`, `.bim` and `.fam`, or `.pgen`, `.pvar` and `.psam`. No calls are read yet.

    Args:
        prefix: The files' name without its ending, or with `.bed` or `.pgen` where both exist. A list opens sets of
            the same people as one, such as a set for each chromosome.

    Raises:
        FileNotFoundError: A file is lacking.
        ValueError: The files do not go together.

    Examples:
        >>> import jaxem
        >>> from jaxem import genetics
        >>> folder = jaxem.datasets.plink_files("practice")
        >>> cohort = genetics.read_plink(folder / "cohort")
        >>> cohort.select(region="1:1-100000", min_frequency=0.05)
        Genotypes(n_people=574, n_variants=69)
    """
    prefixes = [prefix] if isinstance(prefix, str | os.PathLike) else prefix
    if not isinstance(prefixes, Sequence) or not prefixes:
        raise TypeError(f"prefix must be a file's name or a list of them, got {quoted(prefix)}.")
    readers, tables, people = zip(*map(_open, prefixes), strict=True)
    for one, theirs in zip(prefixes, people, strict=True):
        if not theirs.equals(people[0]):
            raise ValueError(
                f"{prefixes[0]} and {one} must hold the same people in the same order, but do not."
            )
    return Genotypes._of(readers, people[0], variants.stack(tables))


def _find_files(prefix: PathLike) -> list[Path]:
    """The files of the calls, the variants and the people."""
    stem = str(Path(prefix).expanduser().absolute())
    kinds = [kind for kind in ENDINGS if Path(stem + kind).is_file()]
    for kind, others in ENDINGS.items():
        for ending in (kind, others[0][0], others[1][0]):
            if not kinds and stem.endswith(ending):
                stem = stem.removesuffix(ending)
                kinds = [kind]
    if not kinds:
        raise FileNotFoundError(f"There is no file {prefix}.bed or {prefix}.pgen.")
    if len(kinds) > 1:
        raise ValueError(f"Both {prefix}.bed and {prefix}.pgen exist. Give the ending of the one to read.")
    files = []
    for endings in ((kinds[0],), *ENDINGS[kinds[0]]):
        if not (present := [Path(stem + ending) for ending in endings if Path(stem + ending).is_file()]):
            raise FileNotFoundError(f"There is no file {stem}{endings[0]}, which this PLINK set needs.")
        files.append(present[0])
    return files


def _read_table(path: Path, headless: dict[int, list[str]], wanted: list[str]) -> list[dict[str, pd.Series]]:
    """The wanted columns that a file has, in chunks."""
    lines = text.first_lines(path)
    top = next((k for k, line in enumerate(lines) if line.strip() and not line.startswith("#")), None)
    if top is None:
        raise ValueError(f"{path} has no rows.")
    above = lines[top - 1] if top else ""
    if above.startswith(("#CHROM", "#FID", "#IID")):
        # A .pvar's INFO may hold spaces.
        separator = "\t" if len(above.split("\t")) == len(lines[top].split("\t")) > 1 else text.WHITESPACE
        header = text.Header(text.split(above[1:], separator), separator, top)
    elif (count := len(lines[top].split())) in headless:
        header = text.Header(headless[count], text.WHITESPACE, top)
    else:
        raise ValueError(f"{path} must have 6 columns, but its first row has {count}: {quoted(lines[top])}.")
    if lacking := [name for name in wanted if name not in header.names and name != "FID"]:
        raise ValueError(f"{path} lacks the column {lacking[0]}.")
    places = {name: header.names.index(name) for name in wanted if name in header.names}
    return [
        {name: chunk.loc[:, j] for name, j in places.items()} for chunk in text.read_rows(path, header, lines)
    ]


def _open(prefix: PathLike) -> tuple[Bed | Pgen, pd.DataFrame, pd.DataFrame]:
    calls, of_variants, of_people = _find_files(prefix)
    people = pd.concat(map(pd.DataFrame, _read_table(of_people, _FAM, ["FID", "IID"])), ignore_index=True)
    # PLINK 2's FID if there is none.
    people = people.reindex(columns=["FID", "IID"], fill_value="0").astype(object)
    tables = []
    counts = []
    for chunk in _read_table(of_variants, _BIM, ["CHROM", "POS", "ID", "REF", "ALT"]):
        counted = chunk["ALT"].to_numpy(object, copy=True)
        other = chunk["REF"].to_numpy(object, copy=True)
        counts.append(np.array([2 + alleles.count(",") for alleles in counted], int))
        for row in np.flatnonzero(counts[-1] > 2):  # whose `other_allele` lists all that are not counted
            counted[row], _, rest = counted[row].partition(",")
            other[row] += f",{rest}"
        positions = text.as_numbers(chunk["POS"], f"The column of positions in {of_variants}")
        tables.append(variants.variant_table(chunk["CHROM"], positions, chunk["ID"], counted, other))
    table = variants.stack(tables)
    if calls.suffix == ".bed":
        reader = Bed(calls, len(people), len(table))
    else:
        offsets = np.r_[0, np.cumsum(np.concatenate(counts))].astype(np.uintp)
        reader = Pgen(calls, len(people), len(table), offsets if offsets[-1] > 2 * len(table) else None)
    reader.check()
    return reader, table, people
