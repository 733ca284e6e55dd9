import itertools

import numpy as np
import pandas as pd
import pytest

from jaxem.em.runtime.progress import Progress
from jaxem.genetics.gwas import blocks
from tests.genetics.files import random_calls, variants_of, write_bed


def linked(sizes, n=300):
    """Runs of noisy copies of one variant."""
    rng = np.random.default_rng(0)
    shared = np.repeat(rng.binomial(2, 0.5, (n, len(sizes))), sizes, axis=1)
    return np.where(rng.random(shared.shape) < 0.7, shared, rng.binomial(2, 0.5, shared.shape)).astype(float)


def test_the_price_of_a_cut_is_the_r2_that_it_severs(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "REACH", 8)
    calls = linked([5, 13, 11])
    squares = np.corrcoef(calls.T) ** 2
    squares = np.tril(squares * (squares > blocks.NOISE / 300), 8)
    found = blocks._severed(write_bed(tmp_path / "set", calls), Progress(None, False))
    np.testing.assert_allclose(found, [squares[:cut, cut:].sum() for cut in range(30)], atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_no_other_cuts_are_cheaper(seed, monkeypatch):
    for name, value in {"STRIDE": 1, "UNIT_SIZE": 3, "LARGEST": 5}.items():
        monkeypatch.setattr(blocks, name, value)
    severed = np.r_[0, np.random.default_rng(seed).exponential(4, 10), 0]

    def cost(ends):
        sizes = np.diff(ends, prepend=0)
        return severed[list(ends)].sum() + np.sum((sizes / 3) ** 2) if sizes.max() <= 5 else np.inf

    every = ((*cuts, 11) for count in range(11) for cuts in itertools.combinations(range(1, 11), count))
    assert tuple(blocks.cheapest_cuts(severed)) == min(every, key=cost)


def test_blocks_end_where_correlation_or_a_chromosome_does(tmp_path):
    sizes = [150, 333, 201, 1]
    variants = variants_of(["AG"] * 685).assign(chromosome=np.repeat([1, 1, 1, 2], sizes))
    assert (
        np.bincount(blocks.cut_blocks(write_bed(tmp_path / "set", linked(sizes), variants), False)).tolist()
        == sizes
    )


def test_a_missing_call_counts_as_the_mean(tmp_path):
    calls = random_calls(50, 6, missing=0.1)
    expected = np.corrcoef(np.where(np.isnan(calls), np.nanmean(calls, axis=0), calls).T)
    np.testing.assert_allclose(
        blocks.correlations(write_bed(tmp_path / "set", calls), slice(None)), expected, atol=1e-12
    )


@pytest.mark.parametrize("header", ["chr \t start \t stop\n", ""])
def test_given_blocks_are_read_from_a_file(tmp_path, header):
    variants = write_bed(tmp_path / "set", random_calls(5, 8)).variants
    (tmp_path / "blocks").write_text(
        f"{header}chr1 \t 4000 \t 6000\nchr1 \t 1500 \t 4000\nchr2 \t 1 \t 9000\n"
    )
    assert blocks.given_blocks(blocks.read_bounds(tmp_path / "blocks"), variants).tolist() == [
        -1,
        0,
        0,
        1,
        1,
        1,
        -1,
        -1,
    ]
    overlapping = blocks.read_bounds(pd.DataFrame({"chrom": 1, "start": [1, 50], "end": [60, 90]}))
    with pytest.raises(ValueError, match="must not overlap, but the one at 50"):
        blocks.given_blocks(overlapping, variants)
