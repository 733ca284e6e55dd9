import os
import pickle

import numpy as np
import pandas as pd
import pgenlib
import pytest
import zstandard

import jaxem
from jaxem import genetics
from tests.genetics.files import names, random_calls, variants_of, write_bed, write_pgen

CALLS = random_calls(31, 12, missing=0.05)


@pytest.fixture(params=[write_bed, write_pgen])
def genotypes(request, tmp_path):
    return request.param(tmp_path / "set", CALLS, variants_of(["AG"] * 12, "chr7"))


def test_a_set_gives_back_what_was_written(genotypes):
    table = pickle.loads(pickle.dumps(genotypes)).read()
    np.testing.assert_array_equal(table, CALLS)
    assert table.index.tolist() == names(31) and table.columns[3] == "rs3"
    assert genotypes.variants.iloc[2].tolist() == ["7", 3000, "rs2", "A", "G"]
    np.testing.assert_allclose(genotypes.frequencies(), np.nanmean(CALLS, axis=0) / 2)


def test_selections_combine(genotypes):
    rows = [30, 2, 7, 11, 5]
    chosen = genotypes.select(region="CHR7:2,000-9,000", people=[f"id{i}" for i in rows], min_frequency=0.25)
    frequencies = np.nanmean(CALLS[rows], axis=0) / 2
    columns = [j for j in range(1, 9) if 0.25 <= frequencies[j] <= 0.75]
    assert 0 < len(columns) < 8
    np.testing.assert_array_equal(chosen.read(), CALLS[np.ix_(rows, columns)])
    with pytest.warns(jaxem.DataWarning, match="1 of the variants are not among the genotypes: 'rs99'"):
        again = genotypes.select(variants=["rs5", "rs1", "rs99"], people=np.arange(31) < 3)
    np.testing.assert_array_equal(again.read(), CALLS[:3, [1, 5]])


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"region": "8"}, "chromosome '8', but the genotypes have '7'"),
        ({"region": "7:1k-2k"}, "region must be like"),
        ({"region": "7:1-2"}, "leaves 31 people and 0 variants"),
        ({"people": ["ann"]}, "None of the people in people is genotyped"),
        ({"people": [True, False]}, "people has 2 flags"),
        ({"min_frequency": 5}, "at most 0.5"),
    ],
)
def test_a_selection_that_cannot_be_met_is_refused(tmp_path, selection, message):
    with pytest.raises(ValueError, match=message):
        write_bed(tmp_path / "set", CALLS, variants_of(["AG"] * 12, "7")).select(**selection)


def test_sets_of_the_same_people_open_as_one(tmp_path):
    write_bed(tmp_path / "a", CALLS[:, :5], fid=["0"] * 31)
    write_pgen(tmp_path / "b", CALLS[:, 5:], variants_of(["CT"] * 7, "X"))
    both = genetics.read_plink([tmp_path / "a", tmp_path / "b"])
    np.testing.assert_array_equal(both.read(), CALLS)
    np.testing.assert_array_equal(both.select(region=23).read(), CALLS[:, 5:])
    assert both.read().columns[[0, 5, 11]].tolist() == ["1:1000:G:A", "X:1000:T:C", "rs6"]
    write_bed(tmp_path / "c", CALLS[:30])
    with pytest.raises(ValueError, match="must hold the same people"):
        genetics.read_plink([tmp_path / "a", tmp_path / "c"])


def test_dosages_are_read_and_a_pvar_may_be_compressed(tmp_path):
    dosages = np.random.default_rng(0).uniform(0, 2, (9, 4))
    write_pgen(tmp_path / "set", dosages)
    pvar = tmp_path / "set.pvar"
    (tmp_path / "set.pvar.zst").write_bytes(zstandard.compress(pvar.read_bytes()))
    pvar.unlink()
    np.testing.assert_allclose(genetics.read_plink(tmp_path / "set").read(), dosages, atol=2**-14)


def test_of_three_alleles_the_first_alt_is_counted(tmp_path):
    write_pgen(tmp_path / "set", np.zeros((3, 2)), variants_of([("C,T", "A"), "AG"]))
    with pgenlib.PgenWriter(os.fsencode(tmp_path / "set.pgen"), 3, 2, False, allele_ct_limit=3) as writer:
        writer.append_alleles(np.array([0, 1, 1, 2, 2, 2], np.int32), allele_ct=3)
        writer.append_biallelic(np.array([2, 0, 1], np.int8))
    genotypes = genetics.read_plink(tmp_path / "set")
    assert genotypes.variants.iloc[0, 3:].tolist() == ["C", "A,T"]
    np.testing.assert_array_equal(genotypes.read(), [[1, 2], [1, 0], [0, 1]])


def drop_last_line(path):
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))


@pytest.mark.parametrize(
    ("write", "ending", "damage", "error", "message"),
    [
        (write_bed, ".bim", drop_last_line, ValueError, "31 people and 11 variants take"),
        (write_pgen, ".pvar", drop_last_line, ValueError, "cannot be read as 31 people and 11 variants"),
        (write_bed, ".fam", os.remove, FileNotFoundError, r"set\.fam, which this PLINK set needs"),
        (write_bed, ".bed", lambda path: path.write_text("chr1 1 2"), ValueError, "not a PLINK .bed file"),
        (write_bed, ".bim", lambda path: path.write_text("1 rs1 5\n"), ValueError, "must have 6 columns"),
        (write_bed, ".pgen", lambda path: path.touch(), ValueError, "Give the ending"),
    ],
)
def test_files_that_do_not_go_together_are_refused(tmp_path, write, ending, damage, error, message):
    write(tmp_path / "set", CALLS)
    damage(tmp_path / f"set{ending}")
    with pytest.raises(error, match=message):
        genetics.read_plink(tmp_path / "set")


def test_identifiers_stay_text(tmp_path):
    iid = ["007", "NA", "7", "7"]
    genotypes = write_bed(tmp_path / "set", CALLS[:4], iid=iid, fid=["a", "a", "a", "b"])
    assert genotypes.people["IID"].tolist() == iid
    chosen = genotypes.select(people=pd.DataFrame({"#FID": ["b", "a"], "IID": [7, "007"]}))
    np.testing.assert_array_equal(chosen.read(), CALLS[[3, 0]])
    with pytest.raises(ValueError, match="has the people '7' more than once"):
        genotypes.select(people=["7"])


def test_practice_files_overwrite_nothing(practice):
    with pytest.raises(FileExistsError, match="not empty"):
        jaxem.datasets.plink_files(practice)
