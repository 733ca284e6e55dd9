"""Matching, as `score` shows it: a variant's weight must reach the copies of its own allele."""

import numpy as np
import pandas as pd
import pytest

from jaxem import genetics
from tests.genetics.files import on_other_strand, random_calls, swapped, variants_of, write_bed

pytestmark = pytest.mark.filterwarnings("ignore:The cohort has")
PLAIN = ["AG", "CT", "GT", "CA"]


def rewritten(tmp_path, calls, variants, swap, flip):
    calls = np.where(swap, 2 - calls, calls)
    order = np.random.default_rng(0).permutation(len(variants))
    return write_bed(
        tmp_path / "set", calls[:, order], on_other_strand(swapped(variants, swap), flip).iloc[order]
    )


@pytest.mark.parametrize("flipped", [0, 1, 0.5], ids=["one strand", "the other", "both"])
@pytest.mark.parametrize("seed", range(3))
def test_swaps_and_flips_change_no_score(tmp_path, seed, flipped):
    rng = np.random.default_rng(seed)
    variants = variants_of([*PLAIN, "AT", "CG"] * 10)
    calls = random_calls(200, 60, seed)
    weights = variants.assign(weight=rng.normal(size=60), frequency=calls.mean(axis=0) / 2)
    cohort = rewritten(tmp_path, calls, variants, rng.random(60) < 0.5, rng.random(60) < flipped)
    result = genetics.score(weights, cohort)
    # With both strands in use, only its frequency can place an A/T or C/G variant.
    is_lost = (np.arange(60) % 6 > 3) & (abs(weights.frequency - 0.5) < 0.1 - 1e-9) & (flipped == 0.5)
    np.testing.assert_allclose(result.scores, calls @ (weights.weight * ~is_lost))
    assert result.dropped.index.tolist() == np.flatnonzero(is_lost).tolist()
    assert set(result.dropped.step) <= {"strand known"}
    if flipped == 0.5:
        assert genetics.score(weights.drop(columns="frequency"), cohort).variants_found == pytest.approx(
            2 / 3
        )


def test_each_variant_at_a_shared_position_finds_its_own(tmp_path):
    theirs = variants_of(["AC", "AG", "TG", ("A", "AT"), ("AT", "A"), "CT", "CT", ("0", "G"), "AG"])
    theirs["position"] = [5, 5, 5, 6, 6, 7, 7, 8, 9]
    calls = random_calls(60, 9)
    calls[:, 7] = 0
    ours = [
        (5, "x", "G", "A"),  # swapped
        (5, "x", "T", "G"),  # not the flip of A/C
        (6, "rs4", "AT", "A"),  # by its identifier
        (6, "x", "A", "AT"),  # an insertion or a deletion
        (7, "rs6", "C", "T"),  # the second of two
        (8, "x", "G", "A"),  # where nobody has the A
        (9, "x", "A", "C"),
        (10, "x", "A", "G"),
    ]
    weights = pd.DataFrame(ours, columns=theirs.columns[1:]).assign(
        chromosome="chr1", weight=10.0 ** np.arange(8)
    )
    result = genetics.score(weights, write_bed(tmp_path / "set", calls, theirs))
    expected = (2 - calls[:, 1]) + 10 * calls[:, 2] + 100 * calls[:, 4] + 1e4 * calls[:, 6] + 2e5
    np.testing.assert_allclose(result.scores, expected)
    assert result.dropped.step.to_dict() == {
        3: "one variant in the cohort",
        6: "same alleles",
        7: "position in the cohort",
    }
    assert result.steps.kept.iloc[[0, -1]].tolist() == [8, 5]


@pytest.mark.parametrize(
    ("ours", "theirs", "n_found"),
    [(["23", "M"], ["chrX", "26"], 2), (["X", "1"], ["23", "01"], 2), (["23", "X"], ["X", "X"], 1)],
)
def test_chromosomes_match_under_their_other_names(tmp_path, ours, theirs, n_found):
    cohort = write_bed(tmp_path / "set", random_calls(5, 2), variants_of(PLAIN[:2]).assign(chromosome=theirs))
    weights = variants_of(PLAIN[:2]).assign(chromosome=ours, weight=1.0)
    assert genetics.score(weights, cohort).variants_found == n_found / 2


def test_another_build_is_an_error_that_says_so(tmp_path):
    variants = variants_of(PLAIN * 25)
    cohort = write_bed(tmp_path / "set", random_calls(5, 100), variants)
    moved = variants.assign(position=variants.position + 137 * (variants.index > 2), weight=1.0)
    with pytest.raises(
        ValueError, match=r"are on different genome builds: 97 of the 100 .*'rs3'.*4,137 and 4,000"
    ):
        genetics.score(moved, cohort)
    with pytest.raises(ValueError, match="probably on different genome builds: only 3 of 100"):
        genetics.score(moved.drop(columns="id"), cohort)
    with pytest.raises(ValueError, match="share no chromosome"):
        genetics.score(moved.assign(chromosome=2), cohort)
    few = variants.assign(
        position=moved.position, id=np.where(variants.index > 2, ".", variants.id), weight=1.0
    )
    assert genetics.score(few[:40], cohort).variants_found == 3 / 40  # other variants, on the same build
