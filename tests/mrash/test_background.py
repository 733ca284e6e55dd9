"""The background over each design, in each layer, and its tables against the sums that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

from jaxem import mrash, study
from jaxem.mrash.background import RATIOS
from jaxem.mrash.designs import dense
from tests.mrash.regions import PEOPLE, draw_region, haplotypes, t_statistics
from tests.mrash.test_polygenic import SHAPES, same_fit
from tests.mrash.textbook import close

pytestmark = pytest.mark.filterwarnings("error")
TIGHT = {"tol": 1e-9, "max_iter": 3000}


def test_interpolated_squares_and_correlations_are_those_of_the_weighted_rows():
    X, Y, _ = SHAPES["wide"]
    X = X + 3 * (np.arange(len(X)) % 2)[:, None]  # two populations, which correlate all the columns
    design = mrash.prepare(X, Y[:, 0], polygenic=True).design
    X = X - X.mean(axis=0)
    for ratio in [0, RATIOS[0], 3.3e-3, 0.77, 41, 9e3, RATIOS[-1]]:
        tau = ratio * design.background.unit
        gram = X.T @ np.linalg.solve(np.eye(len(X)) + tau * X @ X.T, X)
        weighted = design.weighted(tau)
        np.testing.assert_allclose(weighted.w, np.diag(gram), rtol=1e-6)
        expected = dense.DenseDesign.correlate(weighted.matrix, weighted.rows)[1]
        np.testing.assert_allclose(
            np.einsum("t,bjtk->bjk", weighted.tau_shares, design.correlations), expected, atol=5e-3
        )


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("standardize", [False, True])
def test_a_studys_own_summary_statistics_give_the_fit_of_its_rows(shape, standardize):
    X, Y, _ = SHAPES[shape]
    y = Y[:, 0]
    Xc, yc = X - X.mean(axis=0), y - y.mean()
    options = {"polygenic": True, "standardize": standardize}
    rows = mrash.fit(X, y, **options)
    fit = mrash.fit_summary_statistics(
        Xc.T @ Xc, Xc.T @ yc, yc @ yc, len(y), x_mean=X.mean(axis=0), y_mean=y.mean(), **options
    )
    assert rows.background_pve > 0.1
    same_fit(fit, rows, scale=10)
    if standardize:
        scores = mrash.fit_z_scores(t_statistics(X, y), np.corrcoef(X.T), len(y), polygenic=True)
        close(scores.coef * y.std() / X.std(axis=0), rows.coef, scale=10)
        close(scores.background_pve, rows.background_pve, scale=10)


def statistics():
    """Two traits with one large effect on a background, in three blocks, with a panel's R too."""
    rng = np.random.default_rng(0)
    sizes, n = [30, 14, 31], 3000
    own, panel = ([np.corrcoef(haplotypes(rng, m, size, 0.8).T) for size in sizes] for m in (n, 200))
    R = block_diag(*own)
    coef = rng.normal(scale=0.03, size=(len(R), 2)) + 0.25 * (np.arange(len(R)) == 5)[:, None]
    return np.sqrt(n) * R @ coef + np.linalg.cholesky(R) @ rng.normal(size=coef.shape), own, panel, n


SCORES, OWN, PANEL, N = statistics()


@pytest.mark.parametrize("method", ["accelerated", "gradient"])
def test_blocks_give_the_fit_of_their_block_diagonal_matrix(method):
    options = {"polygenic": True, "grid": [0, 0.05], "method": method, **TIGHT}
    fit = mrash.fit_z_scores(SCORES[:, 0], OWN, N, **options)
    assert fit.converged and fit.background_pve > 0.02
    same_fit(fit, mrash.fit_z_scores(SCORES[:, 0], block_diag(*OWN), N, sigma2=1, **options), scale=100)


def test_a_panels_error_does_not_pass_for_a_background(dtype):
    rng = np.random.default_rng(1)
    for _ in range(3):
        one = draw_region(lambda m: haplotypes(rng, m, 200), (150,), rng)
        fit = mrash.fit_z_scores(one.z, one.panels[150], PEOPLE, panel_size=150, polygenic=True)
        assert fit.converged and one.share(fit.coef) > 0.8 and fit.background_pve < 0.3 * fit.pve


def assert_solutions_are_fits(solutions, fits):
    assert solutions.converged.all()
    for name in set(mrash.FullSolution._fields) - {"n_iter", "status", "mixing", "background_coef"}:
        close(getattr(solutions, name), getattr(fits, name), scale=1e3)


@pytest.mark.parametrize(
    ("shape", "options"),
    [("wide", {"polygenic": True}), ("tall", {"polygenic": True, "standardize": True}), ("tall", {})],
    ids=str,
)
def test_under_jit_and_vmap_solve_is_fit(shape, options):
    X, Y, Z = SHAPES[shape]
    solutions = jax.jit(jax.vmap(lambda y: mrash.solve(X, y, covariates=Z, **options, **TIGHT)))(Y.T)
    fits = mrash.fit(X, Y, covariates=Z, **options, **TIGHT)
    assert_solutions_are_fits(solutions, fits)
    assert fits.background_pve.any() == ("polygenic" in options)
    close(
        jax.vmap(lambda one: one.predict(X, covariates=Z))(solutions).T,
        fits.predict(X, covariates=Z),
        scale=1e3,
    )
    with pytest.raises(ValueError, match="has 2 covariates"):
        jax.vmap(lambda one: one.predict(X))(solutions)


@pytest.mark.parametrize(
    ("R", "polygenic"),
    [(PANEL, False), (PANEL, True), (block_diag(*PANEL), False)],
    ids=["blocks", "polygenic", "whole"],
)
def test_and_so_it_is_for_z_scores_and_a_panel(R, polygenic):
    options = {"panel_size": 200, "polygenic": polygenic, **TIGHT}
    solutions = jax.jit(jax.vmap(lambda z: mrash.solve_z_scores(z, R, N, **options)))(SCORES.T)
    fits = mrash.fit_z_scores(SCORES, R, N, **options)
    assert_solutions_are_fits(solutions, fits)
    assert fits.background_pve.any() == polygenic


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"z": SCORES}, "z must have the shape"),
        ({"R": np.ones((3, 4))}, "R must be a square matrix"),
        ({"n": np.full(3, N)}, "one for each of the 75 variants"),
        ({"n": 2}, "n must be above 2"),
        ({"panel_size": 1}, "panel_size must be a number of people"),
    ],
)
def test_bad_shapes_of_z_scores_name_their_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        mrash.solve_z_scores(**{"z": SCORES[:, 0], "R": OWN, "n": N, **arguments})


@pytest.mark.parametrize("resample", ["residual", "pairs"])
def test_pure_replicates_spread_as_the_front_doors_do(resample):
    rng = np.random.default_rng(0)
    X, Z = rng.normal(size=(120, 30)), rng.normal(size=(120, 1))
    y = X @ rng.normal(scale=0.1, size=30) + 2 * X[:, 0] + Z[:, 0] + rng.normal(size=120)
    options = {"polygenic": True, "covariates": Z}
    _, boot = jax.jit(lambda y: mrash.solve_bootstrap(X, y, key=0, n_boot=200, resample=resample, **options))(
        y
    )
    theirs = mrash.bootstrap(mrash.fit(X, y, **options), X, y, covariates=Z, n_boot=200, method=resample)
    assert boot.n_failed == 0
    for name in ("coef", "covariate_coef", "intercept", "sigma2", "pve"):
        ours, expected = np.asarray(boot.params[name]), getattr(theirs, name)
        assert (abs(ours.mean(axis=0) - expected.mean(axis=0)) < 0.4 * expected.std(axis=0)).all()
        assert np.median(ours.std(axis=0) / expected.std(axis=0)) == pytest.approx(1, abs=0.2)


def test_a_study_of_plain_and_polygenic_fits_runs_compiled():
    calls = []

    def experiment(key, polygenic):
        calls.append(polygenic)
        keys = jax.random.split(key, 4)
        # Columns come in correlated fours, and all have a small effect.
        X = jnp.repeat(jax.random.normal(keys[0], (160, 15)), 4, axis=1) + 0.5 * jax.random.normal(
            keys[1], (160, 60)
        )
        genetic = X @ (0.15 * jax.random.normal(keys[2], (60,)))
        fit = mrash.solve(X[:80], (genetic + jax.random.normal(keys[3], (160,)))[:80], polygenic=polygenic)
        return {"mse": jnp.mean((fit.predict(X[80:]) - genetic[80:]) ** 2), "status": fit.status}

    table = study.run(
        experiment, {"polygenic": [False, True]}, n_replicates=40, paired="polygenic", traceable=True
    )
    assert len(table) == 80 and len(calls) < 10 and (table.status == "ok").all()
    errors = table.groupby("polygenic").mse.mean()
    assert errors[True] < errors[False]
