import gzip

import numpy as np
import pandas as pd
import pytest

from jaxem import genetics
from tests import reference
from tests.genetics import layouts
from tests.genetics.files import COLUMNS, variants_of

rng = np.random.default_rng(0)
TABLE = variants_of(["AG", "TC", ("A", "AT"), "GC"] * 10).assign(
    beta=rng.normal(0, 0.05, 40).round(4), se=rng.uniform(0.01, 0.03, 40).round(4), frequency=0.25
)
TEXT = pd.DataFrame(layouts.plink2(TABLE)).to_csv(sep="\t", index=False, lineterminator="\n")
HEADER, _, ROWS = TEXT.partition("\n")


def assert_same(found):
    assert found[COLUMNS].to_numpy().tolist() == TABLE[COLUMNS].to_numpy().tolist()
    np.testing.assert_allclose(found[["beta", "se"]], TABLE[["beta", "se"]], rtol=1e-9)
    np.testing.assert_allclose(found["n"], layouts.N)
    assert "frequency" not in found or (found["frequency"] == 0.25).all()


def read(tmp_path, text, name="results.txt", **options):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return genetics.read_gwas(tmp_path / name, **options)


@pytest.mark.parametrize("ending", ["", ".gz"])
@pytest.mark.parametrize("layout", layouts.LAYOUTS)
def test_every_layout_gives_the_same_table(tmp_path, layout, ending):
    options = layouts.write(layout, TABLE, path := tmp_path / f"results{ending}")
    assert_same(genetics.read_gwas(path, **options))


def test_the_programs_own_files_give_the_effects_of_the_alleles_that_they_count(practice, cohort):
    traits = pd.read_csv(practice / "traits.csv", index_col="IID")
    calls = cohort.select(people=traits, variants=["snp2"]).read()["snp2"]
    X = np.c_[calls, traits.sex == "M", np.ones(500)]
    linear = genetics.read_gwas(reference.FOLDER / "plink2_height.glm.linear")
    assert len(linear) == 12 and linear.iloc[1, :5].tolist() == cohort.variants.iloc[1].tolist()
    assert linear.beta[1] == pytest.approx(np.linalg.lstsq(X, traits.height)[0][0], rel=1e-5)
    logistic = genetics.read_gwas(reference.FOLDER / "plink2_tall.glm.logistic.hybrid")
    assert logistic.iloc[1, 5:].tolist() == pytest.approx([np.log(0.753381), 0.162145, 420, calls.mean() / 2])
    mixed = genetics.read_gwas(reference.FOLDER / "bolt_height.stats")
    assert mixed.iloc[1].tolist() == ["1", 2000, "snp2", "C", "A", -2.26732, 0.348588, 0.264]


SAVED = {
    "commas": TEXT.replace("\t", ","),
    "semicolons and decimal commas": TEXT.replace("\t", ";").replace(".", ","),
    "aligned with spaces": " " + TEXT.replace("\t", "   ").replace("\n", "\n  "),
    "lower case": TEXT.lower(),
    "comments": f"## CHR and POS are on GRCh37\nHeight, 2024\n\n{HEADER}\n# first\n{ROWS}# done\n\n",
    "from Windows": "\ufeff" + TEXT.replace("\n", "\r\n"),
    "quoted": "".join(
        ",".join(f'"{cell}"' for cell in line.split("\t")) + "\n" for line in TEXT.splitlines()
    ),
    "a separator ends each line": TEXT.replace("\n", "\t\n"),
    "each row": f"{HEADER}\n" + ROWS.replace("\n", "\t\n"),
    "R's row names": HEADER[1:] + "\n" + "".join(f"{k}\t{row}\n" for k, row in enumerate(ROWS.splitlines())),
    "chr prefixes": TEXT.replace("\n1\t", "\nchr1\t"),
    "joined files": TEXT.replace("\n1\t9000\t", f"\n{HEADER}\n1\t9000\t"),
    "joined files without a #": TEXT.replace("\n1\t9000\t", f"\n{HEADER}\n1\t9000\t").replace("#", ""),
    "R's round positions": TEXT.replace("\t10000\t", "\t1e+04\t"),
    "empty rows": TEXT + "\t" * 10 + "\n",
}


@pytest.mark.parametrize("how", SAVED)
def test_so_does_a_file_as_people_save_it(tmp_path, how):
    assert_same(read(tmp_path, SAVED[how]))


def test_files_are_read_in_chunks_and_joined(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxem.genetics.files.text.CHUNK_ROWS", 7)
    layouts.write(layouts.plink2, TABLE[:25], tmp_path / "a")
    (tmp_path / "b.bgz").write_bytes(gzip.compress("\n".join([HEADER, *ROWS.splitlines()[25:]]).encode()))
    assert_same(genetics.read_gwas([tmp_path / "a", tmp_path / "b.bgz"]))


def test_other_columns_can_be_named(tmp_path):
    text = "where at Allele1 Allele2 size sd\n1 5 a g 0.5 0.1\n2 6 c t NA NA\n"
    columns = {"chromosome": "where", "position": "at", "beta": "size", "se": "SD"}
    columns |= {"effect_allele": "Allele2", "other_allele": "Allele1"}
    found = read(tmp_path, text, columns=columns, n_cases=100, n_controls=300)
    assert found.iloc[0].tolist() == ["1", 5, ".", "G", "A", 0.5, 0.1, pytest.approx(300)]
    assert np.isnan(found.beta[1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("CHR POS REF ALT BETA SE\n1 5 A G 1 1\n", "ambiguous: it has REF and ALT"),
        ("CHR POS Allele1 Allele2 BETA SE\n1 5 A G 1 1\n", "ambiguous: METAL"),
        ("CHR POS BP A1 A2 BETA SE\n1 5 6 A G 1 1\n", "each of 'POS', 'BP' could be the position"),
        ("CHR POS A1 A2 BETA OR SE\n1 5 A G 0.1 0.9 1\n", "the beta 0.1 and the odds ratio 0.9"),
        ("CHR POS A1 A2 OR SE\n1 5 A G -0.2 1\n", "'OR' .* cannot be the odds_ratio"),
        ("CHR POS A1 A2 BETA SE\n" + "1 5 A G 1.02 1\n1 6 A G 0.97 1\n" * 20, "as odds ratios are"),
        ("CHR GENPOS A1 A2 BETA SE\n1 0.25 A G 1 1\n", "no position in base pairs"),
        ("CHR POS A1 BETA SE\n1 5 A 1 1\n", "no column that is known as 'other_allele'"),
        ("CHR POS A1 A2 TEST BETA SE\n1 5 A G DOM 1 1\n", "its tests are 'DOM'"),
        ("CHR POS A1 A2 BETA SE\n1 5 A G 1 1\n1 6 G 1 1\n", "not in the row '1 6 G 1 1'"),
        ("CHR,POS,A1,A2,BETA,SE\n1,5,A,G,1,1\n1,6,A,G,0,5,0,1\n", "regular table|not in the row"),
        ("CHR;POS;A1;A2;BETA;SE\n1;5,000;A;G;1;1\n", "must hold numbers, but it has '5,000'"),
        ("CHR POS A1 A2 BETA SE\n1 5 A G −1 1\n", "minus sign is a typographic one"),
        ("1 5 A G 1 1\n", "no header"),
        ("CHR POS A1 A2 BETA SE\n", "no rows"),
        ("", "is empty|no header"),
        (TEXT.encode("utf-16"), "not plain text"),
        (gzip.compress(TEXT.encode(), mtime=0), "compressed"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_an_ambiguous_or_broken_file_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_so_is_a_truncated_one(tmp_path):
    with pytest.raises(ValueError, match="truncated or damaged"):
        read(tmp_path, gzip.compress(TEXT.encode())[:-30], "results.gz")
