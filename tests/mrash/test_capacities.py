"""The front door, which pads X and runs a kernel of its own, against the pure layer at the true size."""

import jax
import numpy as np
import pytest

from jaxem import em, mrash
from jaxem.mrash.designs.cpu_kernel import trial
from jaxem.mrash.designs.padding import LARGE_CELLS, PaddedShape
from tests.mrash.textbook import simulate

pytestmark = pytest.mark.filterwarnings("ignore::jaxem.ConvergenceWarning")

SWEEPS = 6


@jax.jit
def unpadded(X, y, covariates, weights):
    model, data = mrash.Model(), mrash.prepare(X, y, covariates=covariates, sample_weight=weights)
    ended = em.run(model, data, model.init(data), tol=0, max_iter=SWEEPS - 1, accelerate=True)
    return ended.objective, model.e_step(data, ended.params)[0].coef


@pytest.mark.parametrize(
    ("responses", "adjusted", "kernel", "dtype"),
    [
        (1, False, True, np.float32),
        (1, False, True, np.float64),
        (1, True, True, np.float64),
        (35, False, True, np.float32),
        (35, True, True, np.float64),
        (35, True, False, np.float64),
    ],
    indirect=["dtype"],
)
def test_padding_changes_an_accelerated_fit_only_by_rounding(responses, adjusted, kernel, dtype, monkeypatch):
    if not kernel:
        monkeypatch.setattr(trial, "is_usable", lambda: False)
    rng = np.random.default_rng(0)
    # Just past a rung, with a part-filled tile and block.
    X, Y, _ = simulate(n=131, p=67, responses=responses)
    extra = (rng.normal(size=(131, 3)) + X[:, :3], rng.integers(0, 4, 131)) if adjusted else (None, None)
    X, Y = X.astype(dtype), Y.astype(dtype)
    fit = mrash.fit(X, Y, covariates=extra[0], sample_weight=extra[1], tol=0, max_iter=SWEEPS)
    assert fit.coef.shape[-1] == fit.lfsr.shape[-1] == 67 and fit.covariate_coef.shape[-1] == 3 * adjusted
    close = 2e-4 if dtype is np.float32 else 1e-10
    for r in {0, responses - 1}:
        elbo, coef = unpadded(X, Y[:, r], *extra)
        assert np.ravel(fit.elbo)[r] == pytest.approx(float(elbo), rel=close)
        np.testing.assert_allclose(np.atleast_2d(fit.coef)[r], coef, atol=close)


def test_lanes_with_their_own_rows_equal_fits_without_those_rows():
    X, Y, _ = simulate(n=131, p=67, responses=35)
    rng = np.random.default_rng(1)
    covariates, gaps = rng.normal(size=(131, 2)), rng.random(Y.shape) < 0.2
    limits = {"tol": 0, "max_iter": SWEEPS}
    fit = mrash.fit(X, np.where(gaps, np.nan, Y), covariates=covariates, missing="skip", **limits)
    for r in (0, 34):
        kept = ~gaps[:, r]
        alone = mrash.fit(X[kept], Y[kept, r], covariates=covariates[kept], **limits)
        for name in ("elbo", "coef", "intercept", "covariate_coef", "lfsr"):
            np.testing.assert_allclose(getattr(fit, name)[r], getattr(alone, name), atol=1e-9)


def test_random_starts_do_not_depend_on_the_capacity():
    X, y, _ = simulate(n=90, p=60, correlation=0.9)
    fits = [mrash.fit(x, y, n_starts=3, max_iter=2) for x in (X, np.pad(X, ((0, 0), (0, 9))))]
    np.testing.assert_allclose(fits[0].starts.objective, fits[1].starts.objective, rtol=1e-11)
    assert np.ptp(fits[0].starts.objective) > 0.01


@pytest.mark.parametrize("call", ["fit", "bootstrap", "cross_validate"])
def test_other_sizes_within_a_capacity_compile_nothing(call, compilations):
    if not trial.is_usable():
        pytest.skip("without the kernel, rows have a finer ladder")

    def run(n, p, responses, covariates, repeats):
        X, Y, _ = simulate(n=n, p=p, responses=responses if call == "fit" else None)
        given = {"covariates": np.random.default_rng(0).normal(size=(n, covariates))}
        if call == "cross_validate":
            return mrash.cross_validate(X, Y, folds=repeats, **given).predictions
        fit = mrash.fit(X, Y, order="random", **given)
        return fit.coef if call == "fit" else mrash.bootstrap(fit, X, Y, n_boot=repeats, **given).coef

    run(128, 128, 2, 7, 3)
    with compilations() as count:
        for sizes in [(65, 65, 7, 4, 7), (101, 77, 3, 5, 2)]:
            assert np.isfinite(run(*sizes)).all()
    assert count() == 0


def test_lone_fits_of_a_gene_s_widths_share_one_program(compilations):
    if not trial.is_usable():
        pytest.skip("without the kernel, each width has its own rung")
    mrash.fit(*simulate(n=100, p=70)[:2])
    with compilations() as count:
        for n, p in [(65, 9), (128, 140), (90, 1290), (70, 2048)]:
            assert mrash.fit(*simulate(n=n, p=p)[:2]).coef.shape == (p,)
    assert count() == 0


@pytest.mark.parametrize(
    "options", [{}, {"order": "random"}, {"init": np.linspace(-1, 1, 67)}, {"covariates": np.arange(131.0)}]
)
def test_a_lone_fit_never_reads_the_blocks_that_it_leaves_unset(options, monkeypatch):
    X, Y, _ = simulate(n=131, p=67, responses=2)
    limits = {"tol": 0, "max_iter": SWEEPS}
    among_others = mrash.fit(X, Y, **options, **limits)
    empty = PaddedShape.empty

    def poisoned(shape, *arguments):
        blocks = empty(shape, *arguments)
        if not shape.clears_all:
            blocks[shape.extent.blocks :] = np.nan
        return blocks

    monkeypatch.setattr(PaddedShape, "empty", poisoned)
    alone = mrash.fit(X, Y[:, 0], **options, **limits)
    for name in ("elbo", "coef", "intercept", "lfsr", "posterior_sd", "pve"):
        np.testing.assert_allclose(getattr(alone, name), getattr(among_others, name)[0], atol=1e-9)


@pytest.mark.parametrize("for_kernel", [False, True])
def test_the_padded_shape_holds_x_and_a_large_one_wastes_little(for_kernel):
    for n, p in np.exp(np.random.default_rng(0).uniform(1, 12, (500, 2))).astype(int):
        shape = PaddedShape.of(n, p, for_kernel=for_kernel, sweeps=True)
        assert shape.rows >= n and shape.columns >= shape.extent.blocks * shape.size >= p
        if n * p > LARGE_CELLS and min(n, p) > 2000:
            assert shape.rows * shape.columns < 1.2 * n * p
