"""Fits at the limits of the data, of float32 and of memory."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest

import jaxem
from jaxem import mrash
from tests.mrash.textbook import close

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(3)
LINES = [f"line{i}" for i in range(40)]
G = pd.DataFrame(RNG.binomial(2, 0.3, (40, 120)).astype(float), LINES).add_prefix("m")
CENTRED = G.iloc[:, 20:] - G.iloc[:, 20:].mean()
K = CENTRED @ CENTRED.T / 100
PLOTS = RNG.permutation(np.repeat(LINES[:30], 2))
X = G.iloc[:, :20].loc[PLOTS]
y = (G.m3 + CENTRED @ RNG.normal(0, 0.3, 100)).loc[PLOTS] + RNG.normal(size=60)


@pytest.mark.parametrize("kinship", [K, K.loc[PLOTS, PLOTS], K.iloc[::-1]], ids=["line", "record", "turned"])
def test_records_of_one_line_are_matched_to_a_kinship_by_label(kinship):
    bare = mrash.fit(X.to_numpy(), y.to_numpy(), kinship=K.loc[PLOTS, PLOTS].to_numpy())
    fit = mrash.fit(X, y, kinship=kinship)
    assert bare.background_pve > 0.3
    close(fit.coef, bare.coef, 1e-10)
    rows = np.repeat(LINES[30:], 2)
    new = G.iloc[:, :20].loc[rows]
    expected = bare.predict(new.to_numpy(), kinship=K.loc[rows, PLOTS].to_numpy())
    for related in (K, K.loc[rows], K.loc[rows, PLOTS], K.loc[rows, PLOTS].to_numpy()):
        close(fit.predict(new, kinship=related), expected, 1e-10)


def test_a_line_that_the_kinship_lacks_is_named():
    with pytest.raises(ValueError, match="no row for the lines 'line4'"):
        mrash.fit(X, y, kinship=K.drop(index="line4", columns="line4"))


def test_a_background_that_leaves_no_noise_is_warned_of_by_response():
    # A trait along the genotypes' first axes is likeliest as all background, and one along the last as none.
    axes = np.linalg.svd(G - G.mean())[0]
    Y = pd.DataFrame({"noisy": axes[:, 30:38].sum(axis=1), "heritable": axes[:, :8].sum(axis=1)}, LINES)
    gblup = {"polygenic": True, "grid": [0, 1], "mixing": [1, 0]}
    with pytest.warns(jaxem.DataWarning, match="no noise for the responses 'heritable'.*boundary"):
        fit = mrash.fit(G, Y, **gblup)
    assert fit.pve[1] > 0.999
    assert mrash.fit(G, Y, sigma2=0.1, **gblup).converged.all()


@pytest.mark.parametrize("seed", [0, 1, 2, 9, 24])  # in some, the large terms of the ELBO cancel
def test_in_float32_the_gradient_method_reaches_an_optimum_that_rounding_hides_in_the_elbo(seed):
    n = 1_000_000
    rng = np.random.default_rng(seed)
    gram = n * 0.9999 ** ((np.arange(30) - np.arange(30)[:, None]) ** 2 / 0.02) + 10 * np.eye(30)
    coef = rng.normal(size=30)
    products = gram @ coef + np.linalg.cholesky(gram) @ rng.normal(size=30)
    squares = products @ np.linalg.solve(gram, products) + n
    with jax.enable_x64(False):
        fit = mrash.fit_summary_statistics(
            gram, products, squares, n, method="gradient", grid=[4.0], mixing=[1.0]
        )
    curvature = gram + np.eye(30) / 4
    error = fit.coef - np.linalg.solve(curvature, products)
    assert fit.converged and error @ curvature @ error / (2 * fit.sigma2) < 0.5


HUGE = np.broadcast_to(np.float32(0.5), (4000, 4000))
ONES = np.ones(4000)
BUDGET = {"memory_budget": "100 MB"}


@pytest.mark.parametrize(
    "call",
    [
        lambda: mrash.fit_z_scores(ONES, HUGE, 100, **BUDGET),
        lambda: mrash.fit_z_scores(np.ones(4002), [np.eye(2), HUGE], 100, panel_size=50, **BUDGET),
        lambda: mrash.check_z_scores(ONES, HUGE, 100, **BUDGET),
        lambda: mrash.fit_summary_statistics(HUGE, ONES, 1, 100, **BUDGET),
        lambda: mrash.fit(np.sin(np.arange(4000)), np.arange(4000.0), kinship=HUGE, **BUDGET),
        lambda: mrash.cross_validate(np.sin(np.arange(4000)), np.arange(4000.0), kinship=HUGE, **BUDGET),
        # This matrix is not positive definite, which only its decomposition would show.
        lambda: mrash.fit_z_scores(np.ones(3), 2 * np.eye(3) - 1, 100, n_starts=10**7, **BUDGET),
        lambda: mrash.fit_summary_statistics(2 * np.eye(3) - 1, np.ones(3), 1, 100, n_starts=10**7, **BUDGET),
    ],
)
def test_what_cannot_fit_is_refused_from_its_shape(call):
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match="memory_budget"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 4000**2
    finally:
        tracemalloc.stop()


def test_in_float32_sweeps_over_a_large_study_end_where_those_in_float64_do():
    rng = np.random.default_rng(1)
    n = 5e6
    R = 0.97 ** abs(np.arange(30) - np.arange(30)[:, None])
    coef = 0.03 * rng.normal(size=(30, 8)) * (rng.random((30, 8)) < 0.2)
    z = np.sqrt(n) * R @ coef + np.linalg.cholesky(R) @ rng.normal(size=coef.shape)
    exact = mrash.fit_z_scores(z, R, n)
    with jax.enable_x64(False):
        rough = mrash.fit_z_scores(z, R, n)
    assert rough.coef.dtype == np.float32
    errors = (rough.coef - exact.coef) * np.sqrt(n)
    assert np.sum(errors @ R * errors, axis=1).max() < 0.1
    assert np.abs(rough.elbo - exact.elbo).max() < 1


def test_sweeps_whose_gains_float32_hides_are_warned_of():
    with jax.enable_x64(False), pytest.warns(jaxem.ConvergenceWarning, match="float32 hides"):
        mrash.fit(X, y, sample_weight=np.full(len(y), 1e5))


@pytest.mark.parametrize("polygenic", [False, True])
def test_in_float32_a_covariate_far_from_0_costs_predictions_no_digits(polygenic):
    seconds = 60 * np.sin(np.arange(len(y)))
    with jax.enable_x64(False):
        near, far = (
            mrash.fit(X, y + seconds / 30, covariates=times, polygenic=polygenic).predict(X, covariates=times)
            for times in (seconds, seconds + 1.7e9)
        )
    np.testing.assert_allclose(far, near, atol=1e-3)
