"""`score`, and the files that let other programs repeat it."""

import contextlib
import gzip
import shutil
import sqlite3
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxem
from jaxem import genetics
from tests.fixtures import examples
from tests.genetics.files import on_other_strand, random_calls, swapped, variants_of, write_bed, write_pgen

rng = np.random.default_rng(0)
CALLS = random_calls(80, 40, missing=0.03)
FILLED = np.where(np.isnan(CALLS), np.nanmean(CALLS, axis=0), CALLS)
VARIANTS = variants_of(["AG", "CT", "GT", "CA"] * 10)
WEIGHTS = VARIANTS.assign(weight=rng.normal(size=40), frequency=rng.uniform(0.1, 0.9, 40))
SWAP = rng.random(40) < 0.4


def test_a_cohort_is_streamed_and_what_it_lacks_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxem.mrash.inputs.stored.SLAB_CELLS", 500)
    cohort = write_bed(
        tmp_path / "set", np.where(SWAP, 2 - CALLS, CALLS)[:, 10:], swapped(VARIANTS, SWAP)[10:]
    )
    sizes = WEIGHTS.weight**2 * WEIGHTS.frequency * (1 - WEIGHTS.frequency)
    share = sizes[10:].sum() / sizes.sum()
    with pytest.warns(
        jaxem.DataWarning, match=f"only {share:.0%} of the weight.* 10 at 'position in the cohort'"
    ):
        result = genetics.score(WEIGHTS, cohort)
    np.testing.assert_allclose(result.scores, FILLED[:, 10:] @ WEIGHTS.weight[10:])
    assert (result.variants_found, result.weight_found) == pytest.approx((0.75, share))
    assert result.scores.index[79] == "id79"


def test_in_a_small_cohort_a_missing_call_takes_the_fits_mean(tmp_path):
    calls = np.vstack([CALLS[:3], np.full(40, np.nan)])
    with pytest.warns(jaxem.DataWarning, match="The people 'id3' have calls at under half"):
        scores = genetics.score(WEIGHTS, write_bed(tmp_path / "set", calls, VARIANTS)).scores
    np.testing.assert_allclose(
        scores, np.where(np.isnan(calls), 2 * WEIGHTS.frequency, calls) @ WEIGHTS.weight
    )


@pytest.mark.skipif(shutil.which("plink2") is None, reason="plink2 is not installed")
@pytest.mark.parametrize("kind", ["bed", "pgen"])
def test_plink2_reproduces_the_scores(tmp_path, kind):
    theirs = on_other_strand(swapped(VARIANTS, SWAP), np.arange(40) % 5 == 0).assign(id=VARIANTS.id + "x")
    calls = np.where(SWAP, 2 - CALLS, CALLS) * (1 if kind == "bed" else 0.9)
    cohort = (write_bed if kind == "bed" else write_pgen)(tmp_path / "set", calls, theirs)
    genes = pd.concat([WEIGHTS[:30].assign(gene="A"), WEIGHTS[20:].assign(gene="B", weight=0.25)])
    genetics.write_weights(genes, tmp_path / "weights.gz", cohort=cohort)
    score = ["--score", "weights.gz", "1", "2", "header-read", "cols=+scoresums", "--score-col-nums", "3-4"]
    command = ["plink2", f"--{kind[0]}file", "set", *score, "--memory", "1000"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    sums = pd.read_csv(tmp_path / "plink2.sscore", sep="\t")[["A_SUM", "B_SUM"]]
    np.testing.assert_allclose(sums, genetics.score(genes, cohort).scores, rtol=1e-5, atol=1e-4)


def test_plinks_file_names_the_variants_as_the_cohort_does(tmp_path):
    theirs = on_other_strand(swapped(VARIANTS, SWAP), VARIANTS.index).assign(id=VARIANTS.id + "x")
    genetics.write_weights(WEIGHTS, tmp_path / "weights", cohort=write_bed(tmp_path / "set", CALLS, theirs))
    written = pd.read_csv(tmp_path / "weights", sep="\t")
    assert written.ID.tolist() == theirs.id.tolist()
    assert written.A1.tolist() == on_other_strand(VARIANTS, VARIANTS.index).effect_allele.tolist()
    np.testing.assert_allclose(written.score, WEIGHTS.weight, rtol=1e-8)


def test_the_catalogs_file_has_its_header_and_columns(tmp_path):
    genetics.write_weights(WEIGHTS, tmp_path / "ldl.txt.gz", "pgs_catalog", build="GRCh38")
    header = gzip.decompress((tmp_path / "ldl.txt.gz").read_bytes()).decode().splitlines()[:8]
    assert {"#format_version=2.0", "#pgs_id=ldl", "#genome_build=GRCh38", "#variants_number=40"} < set(header)
    written = pd.read_csv(tmp_path / "ldl.txt.gz", sep="\t", comment="#")
    names = {
        "rsID": "id",
        "chr_position": "position",
        "effect_weight": "weight",
        "allelefrequency_effect": "frequency",
    }
    expected = WEIGHTS.rename(columns={"chromosome": "chr_name"}).astype({"chr_name": int})
    pd.testing.assert_frame_equal(written.rename(columns=names), expected, check_like=True, check_dtype=False)


def test_predixcans_database_answers_its_queries(tmp_path):
    fits = jaxem.load(Path(examples.__file__).with_name("v1") / "genetics_genes.npz")
    (tmp_path / "genes.db").write_text("an earlier file")
    genetics.write_weights(fits, tmp_path / "genes.db", "predixcan")
    with contextlib.closing(sqlite3.connect(tmp_path / "genes.db")) as database:
        rows = database.execute("SELECT rsid, gene, weight, ref_allele, eff_allele FROM weights").fetchall()
        extra = pd.read_sql("SELECT * FROM extra", database)
    weights = fits.weights().query("weight != 0")
    assert rows == list(
        weights[["id", "gene", "weight", "other_allele", "effect_allele"]].itertuples(False, None)
    )
    assert extra["n.snps.in.model"].tolist() == weights.groupby("gene", observed=True).size().tolist()
    assert extra["pred.perf.R2"].tolist() == fits.genes.cv_r2.tolist()
    assert extra["pred.perf.qval"].min() == pytest.approx(len(extra) * fits.genes.cv_p.min())


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (WEIGHTS.assign(id="."), {}, "finds variants by identifier, but 40 lack one"),
        (WEIGHTS, {"format": "pgs_catalog"}, "needs build="),
        (WEIGHTS.assign(gene=list("AB") * 20), {"format": "pgs_catalog", "build": "hg19"}, "holds one score"),
        (WEIGHTS.drop(columns="other_allele"), {}, "needs the columns 'other_allele'"),
        (WEIGHTS.assign(weight=np.nan), {}, "a finite weight"),
        ("mrash", {}, "does not know its variants' positions and alleles"),
    ],
)
def test_what_another_program_would_misread_is_not_written(tmp_path, fit, options, message):
    fit = jaxem.load(Path(examples.__file__).with_name("v1") / f"{fit}.npz") if isinstance(fit, str) else fit
    with pytest.raises(ValueError, match=message):
        genetics.write_weights(fit, tmp_path / "weights", **options)
    assert not list(tmp_path.iterdir())
