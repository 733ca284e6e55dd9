"""z-scores in blocks, with an n for each variant, or with correlations from a reference panel."""

import types
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import jaxem
from jaxem import mrash
from jaxem.mrash.designs import blocks as block_design
from jaxem.mrash.designs import tiles
from tests.mrash import textbook
from tests.mrash.regions import PEOPLE, draw_region, haplotypes
from tests.mrash.textbook import close

pytestmark = pytest.mark.filterwarnings("error")
N, SIZES = 2000, [13, 1, 70, 16, 9]
ENDS = np.cumsum(SIZES)[:-1]


def simulate():
    rng = np.random.default_rng(0)
    blocks = [np.atleast_2d(np.corrcoef(haplotypes(rng, N, size, 0.8).T)) for size in SIZES]
    R = block_diag(*blocks)
    coef = 0.15 * rng.normal(size=(len(R), 2)) * (rng.random((len(R), 2)) < 0.06)
    return np.sqrt(N) * R @ coef + np.linalg.cholesky(R) @ rng.normal(size=coef.shape), blocks, R


Z, BLOCKS, R = simulate()
z, NAMES = Z[:, 0], np.array([f"rs{j}" for j in range(len(R))])
FIELDS = ("coef", "posterior_sd", "lfsr", "mixing", "sigma2", "elbo", "pve", "n_obs")


@pytest.fixture(scope="module")
def regions():
    generators = map(np.random.default_rng, range(5))
    return [draw_region(lambda m, rng=rng: haplotypes(rng, m, 200), (500, 150), rng) for rng in generators]


def same_fit(ours, theirs, dtype=np.float64, r=()):
    for name in FIELDS:
        close(np.asarray(getattr(ours, name))[r], getattr(theirs, name), dtype, 10)


@pytest.mark.parametrize(
    ("options", "dtype"),
    [
        ({}, np.float32),
        ({}, np.float64),
        ({"method": "em", "init": "zero", "tol": 1e-3}, np.float64),
        ({"standardize": True, "sigma2": 0.8}, np.float64),
        ({"order": "random", "method": "em", "tol": 1e-3}, np.float64),
        ({"order": "lasso", "method": "em", "tol": 1e-3}, np.float64),
        ({"method": "gradient", "init": "zero", "tol": 1e-12}, np.float64),
    ],
    indirect=["dtype"],
    ids=str,
)
def test_blocks_give_the_fit_of_their_block_diagonal_matrix(options, dtype):
    fit, whole = (
        mrash.fit_z_scores(z, BLOCKS, N, **options),
        mrash.fit_z_scores(z, R, N, **{"sigma2": 1, **options}),
    )
    assert fit.converged and fit.coef.dtype == dtype and np.sum(fit.lfsr < 0.05) >= 2
    same_fit(fit, whole, dtype)
    close(fit.interval(), whole.interval(), dtype, 10)


def test_their_elbo_is_that_of_its_definition(monkeypatch):
    monkeypatch.setattr(tiles, "CPU_VARIANTS", 32)  # a tile then has several groups
    monkeypatch.setattr(tiles, "TILE_PRICE", 0)  # there are several tiles
    monkeypatch.setattr(block_design, "CPU_PIECE", 50)  # and the table of likelihoods several pieces
    fit = mrash.fit_z_scores(z, BLOCKS, N)
    # N rows with these very cross-products.
    X = np.sqrt(N - 1) * np.linalg.cholesky(R).T
    y = np.linalg.solve(X.T, (N - 1) * z / np.sqrt(z**2 + N - 2))
    X, y = np.pad(X, ((0, N - len(X)), (0, 0))), np.r_[y, np.sqrt(N - 1 - y @ y), np.zeros(N - len(y) - 1)]
    elbo, mean, sd = textbook.elbo(X, y, fit.estimates, fit.mixing, fit.grid, 1, centre=False)
    close(np.r_[fit.elbo, fit.coef, fit.posterior_sd], np.r_[elbo, mean, sd])


def test_float32_gains_nothing_from_rounding_over_many_variants():
    rng = np.random.default_rng(0)
    count, size, n = 400, 50, 30_000
    block = 0.95 ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    effects = 1.5 * rng.normal(size=(count, size)) * (rng.random((count, size)) < 0.01)
    scores = effects @ block + rng.normal(size=effects.shape) @ np.linalg.cholesky(block).T
    options = {"polygenic": True, "grid": np.r_[0, 1, 4, 16] / n, "tol": 0, "max_iter": 100}

    def elbo(x64):
        with jax.enable_x64(x64), warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxem.ConvergenceWarning)
            return mrash.fit_z_scores(list(scores), [block] * count, n, **options).elbo

    assert elbo(False) == pytest.approx(elbo(True), abs=1e-3)


def test_weights_that_round_past_1_do_not_raise_the_elbo():
    mixing = np.float32([4e-4, 0.9993, 3e-4])
    genome = types.SimpleNamespace(n_varying=np.float32(1e6))
    surplus = 1e6 * (mixing.sum(dtype=np.float64) - 1)
    assert abs(surplus) > 0.001
    assert block_design.BlockDesign.mixing_surplus(genome, mixing) == pytest.approx(surplus, abs=1e-4)


def test_responses_restarts_and_warm_starts_work_in_blocks():
    fit = mrash.fit_z_scores(z, BLOCKS, N)
    same_fit(mrash.fit_z_scores(Z, BLOCKS, N), fit, r=0)
    several = mrash.fit_z_scores(z, BLOCKS, N, n_starts=3)
    assert several.starts.objective[0] == pytest.approx(fit.elbo) and len(set(several.starts.objective)) == 3
    again = mrash.fit_z_scores(z, BLOCKS, N, init=fit)
    assert again.n_iter <= 5 and again.elbo == pytest.approx(fit.elbo, abs=0.02)


def test_lists_and_names_follow_the_blocks_and_survive_saving(tmp_path):
    names = np.split(NAMES, ENDS)
    frames = [pd.DataFrame(block, labels, labels) for block, labels in zip(BLOCKS, names, strict=True)]
    fit = mrash.fit_z_scores(pd.Series(z, NAMES), frames, [np.full(size, N) for size in SIZES])
    same_fit(fit, mrash.fit_z_scores(np.split(z, ENDS), BLOCKS, N))
    jaxem.save(fit, tmp_path / "fit.npz")
    cohort = pd.DataFrame(np.random.default_rng(0).normal(size=R.shape), columns=NAMES)
    close(jaxem.load(tmp_path / "fit.npz").predict(cohort.iloc[:, ::-1]), cohort.to_numpy() @ fit.coef)
    with pytest.raises(ValueError, match="row labels"):
        mrash.fit_z_scores(pd.Series(z, NAMES)[::-1], frames, N)


def test_each_correlation_takes_its_own_n_and_a_block_their_median():
    n = N + 10.0 * (np.arange(len(z)) - len(z) // 2)
    r = z / np.sqrt(z**2 + n - 2)
    same_fit(mrash.fit_z_scores(z, R, n), mrash.fit_z_scores(r * np.sqrt((N - 2) / (1 - r**2)), R, N))
    with pytest.warns(jaxem.DataWarning, match="n is below 70%.*'rs5'"):
        mrash.fit_z_scores(pd.Series(z, NAMES), R, np.where(NAMES == "rs5", N / 2, N))


def test_under_a_fixed_normal_prior_blocks_with_their_own_n_are_ridge_regressions():
    n = np.repeat([2000, 500, 3000, 9000, 1000], SIZES)
    fit = mrash.fit_z_scores(z, BLOCKS, n, grid=[0.01], mixing=[1], tol=1e-12)
    products = (n - 1) * z / np.sqrt(z**2 + n - 2)
    close(fit.coef, np.linalg.solve((n - 1)[:, None] * R + 100 * np.eye(len(R)), products))


@pytest.mark.parametrize("size", [500, 150])
def test_a_panel_predicts_the_heritability_with_few_hits(regions, size, dtype):
    fits = [mrash.fit_z_scores(one.z, one.panels[size], PEOPLE, panel_size=size) for one in regions]
    assert all(fit.converged and fit.n_obs == PEOPLE for fit in fits)
    assert np.mean([one.share(fit.coef) for one, fit in zip(regions, fits, strict=True)]) >= 0.9
    assert np.mean([np.sum(fit.lfsr < 0.05) for fit in fits]) <= 5


def test_a_panel_is_the_fit_of_fewer_people_and_an_endless_one_changes_nothing(regions):
    one = regions[0]
    fit = mrash.fit_z_scores(one.z, one.panels[500], PEOPLE, panel_size=500)
    r, n = one.z / np.sqrt(one.z**2 + PEOPLE - 2), fit.column_norms[0] ** 2 + 1
    h = max(np.max(r**2), fit.coef @ one.panels[500] @ fit.coef)
    assert n == pytest.approx(PEOPLE / (1 + PEOPLE * h / 500), rel=0.02)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "z does not fit R")
        fewer = mrash.fit_z_scores(r * np.sqrt((n - 2) / (1 - r**2)), one.panels[500], n)
    others = -(PEOPLE - n) * (np.log(2 * np.pi) + 1) / 2  # the rest count as if there were no effects
    close(
        np.r_[fit.coef, fit.sigma2, fit.elbo], np.r_[fewer.coef, fewer.sigma2, fewer.elbo + others], scale=10
    )
    same_fit(mrash.fit_z_scores(z, BLOCKS, N, panel_size=1e15), mrash.fit_z_scores(z, BLOCKS, N))


def test_without_panel_size_a_panel_warns_and_the_samples_own_correlations_do_not(regions):
    def warns_of(message, z, R):
        with pytest.warns(jaxem.ConvergenceWarning), pytest.warns(jaxem.DataWarning, match=message):
            mrash.fit_z_scores(z, R, PEOPLE, max_iter=2)

    for one in regions:
        assert one.share(mrash.fit_z_scores(one.z, one.R, PEOPLE).coef) > 0.95
        warns_of("z does not fit R.*panel_size", one.z, one.panels[500])
    warns_of(r"z does not fit R\[1\].*panel_size", [one.z, one.z], [one.R, one.panels[500]])


@pytest.mark.parametrize("size", [None, 500])
def test_the_diagnostic_lists_a_flipped_allele_and_nothing_else(regions, size):
    for one in regions:
        matrix, j = one.panels.get(size, one.R), np.argsort(-np.abs(one.z))[4]
        assert mrash.check_z_scores(one.z, matrix, PEOPLE, panel_size=size).empty
        flipped = np.where(np.arange(len(one.z)) == j, -one.z, one.z)
        table = mrash.check_z_scores([z, flipped], [R, matrix], PEOPLE, panel_size=size)
        (row,) = table.itertuples()
        assert (row.feature, row.block, row.z, row.flipped) == (len(z) + j, 1, -one.z[j], True)
        others = np.delete(np.arange(len(flipped)), j)
        expected = matrix[j, others] @ np.linalg.solve(matrix[np.ix_(others, others)], one.z[others])
        assert row.expected == pytest.approx(expected, rel=0.05)


def test_tiles_take_memory_linear_in_the_blocks_whatever_their_sizes():
    sizes = np.r_[np.random.default_rng(0).integers(1, 600, 1000), 5000]
    assert tiles.Layout.of(sizes.tolist()).n_cells < 1.5 * np.sum(sizes**2)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"z": z[1:]}, ValueError, "hold 109 variants but z has 108"),
        ({"n": np.full(5, N)}, ValueError, "hold 109 variants but n has 5"),
        ({"n": np.r_[2, np.full(108, N)]}, ValueError, "n must be above 2"),
        ({"R": [*BLOCKS[:4], 2 * BLOCKS[4]]}, ValueError, r"R\[4\] must be a correlation matrix"),
        ({"R": [*BLOCKS[:4], np.triu(BLOCKS[4])]}, ValueError, r"R\[4\] must be symmetric"),
        ({"R": [*BLOCKS[:4], 2 * np.eye(9) - 1]}, ValueError, r"R\[4\] is not positive semi-definite"),
        ({"panel_size": 0.5}, ValueError, "panel_size must be a number of people"),
        ({"order": [1, 0]}, ValueError, "order has 2 positions"),
        ({"sigma2_rule": "paper"}, ValueError, "hold it fixed"),
        ({"kinship": np.eye(3)}, TypeError, "needs the rows themselves"),
        ({"memory_budget": 1000}, MemoryError, r"the decomposition of R\[0\]"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_its_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        mrash.fit_z_scores(**{"z": z, "R": BLOCKS, "n": N, **arguments})


def test_the_labels_of_n_count_when_z_has_none():
    R = pd.DataFrame(np.eye(3), list("abc"), list("abc"))
    with pytest.raises(ValueError, match="another order"):
        mrash.fit_z_scores(np.ones(3), R, pd.Series([100, 200, 300], list("cba")))


def test_blocks_that_fit_one_at_a_time_but_not_together_are_refused():
    with pytest.raises(MemoryError, match="a copy of R"):
        mrash.fit_z_scores(np.zeros(16 * 70), [BLOCKS[2]] * 16, N, memory_budget="250 KB")
