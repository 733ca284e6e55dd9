"""Small PLINK sets, written by the formats' own libraries."""

import os

import numpy as np
import pandas as pd
import pgenlib
from bed_reader import to_bed

from jaxem import genetics

COLUMNS = ["chromosome", "position", "id", "effect_allele", "other_allele"]
OTHER_STRAND = str.maketrans("ACGT", "TGCA")


def variants_of(pairs, chromosome="1"):
    """From pairs of alleles such as "AG" or ("A", "AT"), 1,000 base pairs apart."""
    rows = [(chromosome, 1000 * (j + 1), f"rs{j}", *pair) for j, pair in enumerate(pairs)]
    return pd.DataFrame(rows, columns=COLUMNS)


def random_calls(n, p, seed=0, missing=0.0):
    rng = np.random.default_rng(seed)
    calls = rng.binomial(2, rng.uniform(0.15, 0.85, p), (n, p)).astype(float)
    return np.where(rng.random((n, p)) < missing, np.nan, calls)


def names(n):
    return [f"id{i}" for i in range(n)]


def write_bed(prefix, calls, variants=None, iid=None, fid=None):
    variants = variants_of(["AG"] * calls.shape[1]) if variants is None else variants
    theirs = ["chromosome", "bp_position", "sid", "allele_1", "allele_2"]
    properties = {name: variants[ours].to_numpy(object) for name, ours in zip(theirs, COLUMNS, strict=True)}
    iid = iid or names(len(calls))
    to_bed(f"{prefix}.bed", np.array(calls), properties={**properties, "iid": iid, "fid": fid or iid})
    return genetics.read_plink(f"{prefix}.bed")


def write_pgen(prefix, dosages, variants=None):
    n, p = dosages.shape
    variants = variants_of(["AG"] * p) if variants is None else variants
    with pgenlib.PgenWriter(os.fsencode(f"{prefix}.pgen"), n, p, False, dosage_present=True) as writer:
        writer.append_dosages_batch(np.ascontiguousarray(np.nan_to_num(dosages.T, nan=-9), np.float32))
    rows = variants[["chromosome", "position", "id", "other_allele", "effect_allele"]].assign(info="a b")
    header = "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tINFO\n"
    prefix.with_suffix(".pvar").write_text(header + rows.to_csv(sep="\t", header=False, index=False))
    prefix.with_suffix(".psam").write_text("#IID\tSEX\n" + "".join(f"{name}\tNA\n" for name in names(n)))
    return genetics.read_plink(f"{prefix}.pgen")


def swapped(table, rows):
    """The table with the other allele counted in these rows."""
    table = table.astype({"effect_allele": object, "other_allele": object})
    table.loc[rows, ["effect_allele", "other_allele"]] = table.loc[
        rows, ["other_allele", "effect_allele"]
    ].to_numpy()
    if "beta" in table:
        table.loc[rows, "beta"] *= -1
    if "frequency" in table:
        table.loc[rows, "frequency"] = 1 - table.loc[rows, "frequency"]
    return table


def on_other_strand(table, rows):
    table = table.astype({"effect_allele": object, "other_allele": object})
    for name in ("effect_allele", "other_allele"):
        table.loc[rows, name] = [allele.translate(OTHER_STRAND) for allele in table.loc[rows, name]]
    return table
