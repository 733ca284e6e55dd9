"""`write_weights`: files that other programs score with."""

import contextlib
import gzip
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
from scipy import sparse

from jaxem.base.atomic import atomic_path, atomic_write
from jaxem.base.messages import listed
from jaxem.base.options import check_choice
from jaxem.base.types import PathLike
from jaxem.genetics.genes.result import GeneFits
from jaxem.genetics.genotypes import Genotypes, check_genotypes
from jaxem.genetics.variants import UNKNOWN
from jaxem.genetics.weights import AnyFit, Weights, find_in, weights_of

FORMATS = ("plink", "pgs_catalog", "predixcan")
# Weights written at a time.
SLAB_CELLS = 2**20
# Enough to give a float32 back exactly.
DIGITS = "%.9g"


def write_weights(
    fit: AnyFit,
    path: PathLike,
    format: str = "plink",
    *,
    cohort: Genotypes | None = None,
    build: str | None = None,
) -> None:
    """Write a fit's weights for another program. The file appears whole or not at all.

    Args:
        fit: As in `score`.
        path: Where to write. A text file that ends in `.gz` is compressed.
        format: `"plink"`, for `plink2 --score FILE 1 2 3 header-read cols=+scoresums`, or with several scores,
            `--score-col-nums` in place of the 3; `"pgs_catalog"`, a scoring file of the PGS Catalog, for one score; or
            `"predixcan"`, PrediXcan's SQLite database.
        cohort: Write only the variants that these genotypes have, under their identifiers and on their strand.
            plink2 and PrediXcan match by those alone, so give it unless they are the fit's own.
        build: The genome build, such as `"GRCh38"`. The PGS Catalog's file needs it.

    Examples:
        >>> import jaxem
        >>> from jaxem import genetics
        >>> cohort = genetics.read_plink(jaxem.datasets.plink_files("practice") / "cohort")
        >>> genetics.write_weights(cohort.variants[:2].assign(weight=[0.5, -1.0]), "weights.txt")
        >>> print(open("weights.txt").read().split())
        ['ID', 'A1', 'score', 'snp1', 'C', '0.5', 'snp2', 'C', '-1']
    """
    format = check_choice("format", format, FORMATS)
    if (build is not None) != (format == "pgs_catalog"):
        raise ValueError(
            'format="pgs_catalog" needs build=, such as "GRCh38", and no other format takes one.'
        )
    weights = weights_of(fit)
    if cohort is not None:
        weights = _as_in(weights, check_genotypes("cohort", cohort))
    if format == "pgs_catalog":
        _write_catalog(weights, path, str(build))
        return
    ids = weights.variants.loc[:, "id"]
    all_ids = ids if cohort is None else cohort.variants.loc[:, "id"]
    if (unusable := (ids == UNKNOWN) | ids.isin(all_ids[all_ids.duplicated()])).any():
        raise ValueError(
            f"This format finds variants by identifier, but {unusable.sum():,} lack one or share it: "
            f"{listed(ids[unusable].unique())}. Name them with plink2 --set-all-var-ids, and pass that set as cohort=."
        )
    if format == "plink":
        _write_plink(weights, path)
    else:
        _write_predixcan(weights, fit.genes if isinstance(fit, GeneFits) else None, path)


def _as_in(weights: Weights, cohort: Genotypes) -> Weights:
    """The same weights of the same alleles, spelled as the cohort does. Those of one of its variants are added up."""
    found = find_in(weights, cohort)
    columns, firsts, owners = np.unique(found.columns, return_index=True, return_inverse=True)
    signs = found.signs[firsts]
    merging = sparse.csr_array((found.signs * signs[owners], (owners, np.arange(len(owners)))), dtype=float)
    variants = cohort.variants.iloc[columns].reset_index(drop=True)
    counted, other = (variants[name].to_numpy(object) for name in ("effect_allele", "other_allele"))
    variants["effect_allele"] = np.where(signs > 0, counted, other)
    variants["other_allele"] = np.where(signs > 0, other, counted)
    return weights._replace(variants=variants, matrix=merging @ found.weights.matrix)


@contextlib.contextmanager
def _text_file(path: PathLike) -> Iterator[BinaryIO]:
    with atomic_write(path) as file:
        is_compressed = Path(path).suffix == ".gz"
        with gzip.GzipFile("", "wb", 6, file, 0) if is_compressed else contextlib.nullcontext(file) as stream:
            yield stream  # type: ignore[misc]


def _write_rows(file: BinaryIO, table: pd.DataFrame, header: bool) -> None:
    file.write(
        table.to_csv(sep="\t", index=False, header=header, float_format=DIGITS, lineterminator="\n").encode()
    )


def _write_plink(weights: Weights, path: PathLike) -> None:
    names = ["_".join(name.split()) for name in weights.names]  # plink2 splits at any space
    labels = weights.variants[["id", "effect_allele"]].set_axis(["ID", "A1"], axis=1)
    step = max(1, SLAB_CELLS // len(names))
    with _text_file(path) as file:
        for first in range(0, len(labels), step):
            rows = labels.iloc[first : first + step]
            numbers = pd.DataFrame(weights.matrix[first : first + step].toarray(), rows.index, names)
            _write_rows(file, pd.concat([rows, numbers], axis=1), header=first == 0)


def _write_catalog(weights: Weights, path: PathLike, build: str) -> None:
    if len(weights.names) > 1:
        raise ValueError(
            f"A file of the PGS Catalog holds one score, but this fit has {len(weights.names):,}. Write one gene's "
            "table, fits.weights(gene), or fit one response."
        )
    variants = weights.variants
    ids = variants["id"].astype(str)
    table = pd.DataFrame(
        {
            "rsID": ids.where(ids.str.fullmatch(r"rs\d+"), ""),
            "chr_name": variants["chromosome"],
            "chr_position": variants["position"],
            "effect_allele": variants["effect_allele"],
            "other_allele": variants["other_allele"],
            "effect_weight": weights.matrix.toarray()[:, 0],
        }
    )
    if np.all(table["rsID"] == ""):
        del table["rsID"]
    if "frequency" in variants:
        table["allelefrequency_effect"] = variants["frequency"]
    name = Path(path).name.partition(".")[0]
    facts = {
        "format_version": "2.0",
        "pgs_id": name,
        "pgs_name": name,
        "trait_reported": weights.names[0],
        "genome_build": build,
        "variants_number": len(table),
        "weight_type": "beta",
    }
    with _text_file(path) as file:
        lines = ["###PGS CATALOG SCORING FILE", *(f"#{key}={value}" for key, value in facts.items()), ""]
        file.write("\n".join(lines).encode())
        _write_rows(file, table, header=True)


def _write_predixcan(weights: Weights, genes: pd.DataFrame | None, path: PathLike) -> None:
    from scipy.stats import false_discovery_control

    matrix = weights.matrix.tocsc()
    matrix.eliminate_zeros()
    scores = (
        pd.DataFrame(np.nan, weights.names, ["cv_r2", "cv_p"]) if genes is None else genes.set_index("gene")
    )
    scores = scores.loc[weights.names]
    q_values = np.full(len(scores), np.nan)
    if (is_tested := scores["cv_p"].notna().to_numpy()).any():
        q_values[is_tested] = false_discovery_control(scores["cv_p"][is_tested])
    extra = {
        "gene": weights.names,
        "genename": weights.names,
        "n.snps.in.model": np.diff(matrix.indptr),
        "pred.perf.R2": scores["cv_r2"].to_numpy(),
        "pred.perf.pval": scores["cv_p"].to_numpy(),
        "pred.perf.qval": q_values,
    }
    owners = np.repeat(np.array(weights.names, object), np.diff(matrix.indptr))
    with atomic_path(path) as partial, contextlib.closing(sqlite3.connect(partial)) as database:
        pd.DataFrame(extra).to_sql("extra", database, index=False)
        for first in range(0, max(matrix.nnz, 1), SLAB_CELLS):
            entries = slice(first, first + SLAB_CELLS)
            variants = weights.variants.iloc[matrix.indices[entries]].astype(object)
            places = "chr" + variants["chromosome"] + "_" + variants["position"].astype(str)
            rows = {
                "gene": owners[entries],
                "rsid": variants["id"],
                "varID": places + "_" + variants["other_allele"] + "_" + variants["effect_allele"],
                "ref_allele": variants["other_allele"],
                "eff_allele": variants["effect_allele"],
                "weight": matrix.data[entries],
            }
            columns = {name: np.asarray(values) for name, values in rows.items()}
            pd.DataFrame(columns).to_sql("weights", database, index=False, if_exists="append")
        database.execute("CREATE INDEX weights_gene ON weights (gene)")
        database.execute("CREATE INDEX weights_rsid ON weights (rsid)")
        database.commit()
