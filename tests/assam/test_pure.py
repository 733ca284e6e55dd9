"""The pure fit and bootstrap, against the front doors."""

import jax
import numpy as np
import pytest

from jaxem import assam, study
from jaxem.base.matching import nearest_order
from jaxem.em import Status
from tests.assam.test_hierarchical import simulate


@pytest.fixture(scope="module")
def survey():
    data = study.community(3, n_sites=150, n_species=24, n_archetypes=3, n_covariates=2, family="poisson")
    return np.asarray(data.X) * [10, 0.1] + 5, np.asarray(data.Y, float), np.linspace(-0.5, 0.5, 150)


@jax.jit
def analyse(X, Y, offset):
    fit, boot = assam.solve_bootstrap(X, Y, 3, family="poisson", offset=offset, n_starts=4, n_boot=600, key=2)
    return fit, boot, boot.interval("coef", 0.8), boot.interval("mixing", 0.8)


def test_a_solution_is_the_fit_and_its_intervals_are_the_fast_bootstraps(survey):
    (X, Y, offset), (ours, boot, *intervals) = survey, analyse(*survey)
    fit = assam.fit(X, Y, 3, family="poisson", offset=offset, n_starts=4, key=2)
    assert ours.converged and boot.n_failed < 6 and ours.loglik == pytest.approx(fit.loglik, abs=1e-3)
    np.testing.assert_allclose(ours.coef, fit.coef, rtol=1e-3)
    np.testing.assert_allclose(ours.posterior, fit.posterior, atol=1e-3)
    theirs = assam.bootstrap(fit, n_boot=600)
    for name, ends in zip(("coef", "mixing"), intervals, strict=True):
        assert (abs(np.subtract(ends, theirs.interval(name, 0.8))) < 0.5 * getattr(theirs, name).std(0)).all()


def test_solve_agrees_outside_a_trace_and_in_either_precision(survey, dtype):
    X, Y, offset = (part.astype(dtype) for part in survey)
    options = {"family": "poisson", "offset": offset, "n_starts": 4, "key": 2}
    ours, fit = assam.solve(X, Y, 3, **options), assam.fit(X, Y, 3, **options)
    assert ours.coef.dtype == dtype and ours.converged
    np.testing.assert_allclose(ours.coef, fit.coef, rtol=5e-3)
    np.testing.assert_array_equal(ours.labels, fit.labels)


def test_a_missing_response_fails_the_solution_and_every_replicate(survey):
    X, Y, offset = survey
    fit, boot, (lower, _), _ = analyse(X, np.where(np.eye(*Y.shape), np.nan, Y), offset)
    assert fit.status == Status.NON_FINITE and boot.n_failed == 600 and np.isnan(lower).all()


def test_a_replicate_that_empties_an_archetype_is_counted_as_failed(survey):
    X, _, offset = survey
    slopes = np.repeat([[1, 0], [0, 1], [-1, -1]], [12, 11, 1], axis=0)
    Y = np.random.default_rng(0).poisson(np.exp(1 + offset[:, None] + (X - 5) / [10, 0.1] @ slopes.T))
    _, boot, *_ = analyse(X, Y.astype(float), offset)
    assert boot.n_failed / 600 == pytest.approx((23 / 24) ** 24, abs=0.06)


def test_a_hierarchical_solution_is_the_fit_under_jit_and_vmap():
    Xs, Ys = np.zeros((2, 60, 3)), np.zeros((2, 60, 30))
    for seed in range(2):
        Xs[seed], Ys[seed], _ = simulate("poisson", seed, n_sites=60, n_species=30)
    Xs = Xs * [10, 0.1, 1] + 5
    options = {"family": "poisson", "hierarchical": True, "n_starts": 4, "key": 2}
    ours, boot = jax.jit(jax.vmap(lambda X, Y: assam.solve_bootstrap(X, Y, 3, n_boot=300, **options)))(Xs, Ys)
    assert ours.converged.all() and (boot.status == Status.CONVERGED).mean() > 0.98
    for index, (X, Y) in enumerate(zip(Xs, Ys, strict=True)):
        fit = assam.fit(X, Y, 3, **options)
        order = nearest_order(np.asarray(ours.coef[index]), fit.coef)
        assert ours.loglik[index] == pytest.approx(fit.loglik, abs=1e-4)
        np.testing.assert_allclose(ours.coef[index, order], fit.coef, rtol=1e-4)
        np.testing.assert_allclose(ours.posterior[index][:, order], fit.posterior, atol=1e-4)
        np.testing.assert_allclose(ours.spread[index], fit.spread, rtol=1e-4)
        np.testing.assert_allclose(ours.species_coef[index], fit.species_coef, rtol=1e-3, atol=1e-5)
    theirs = assam.bootstrap(fit, n_boot=300)
    np.testing.assert_allclose(boot.params["coef"][1][:, order].std(0), theirs.coef.std(0), rtol=0.2)
    np.testing.assert_allclose(boot.params["spread"][1].std(0), theirs.spread.std(0), rtol=0.2)


def test_a_compiled_study_compares_plain_with_hierarchical_fits():
    def experiment(key, hierarchical, spread):
        keys = jax.random.split(key, 3)
        X = jax.random.normal(keys[0], (40, 2))
        slopes = np.array([0.4, -0.3]) + spread * jax.random.normal(keys[1], (20, 2))
        Y = jax.random.poisson(keys[2], jax.numpy.exp(1 + X @ slopes.T))
        fit = assam.solve(X, Y, 1, family="poisson", hierarchical=hierarchical, n_starts=1)
        error = (fit.species_coef if hierarchical else fit.posterior @ fit.coef) - slopes
        return {"rmse": (error**2).mean() ** 0.5, "status": fit.status}

    grid = {"hierarchical": [False, True], "spread": [0.4]}
    table = study.run(experiment, grid, n_replicates=6, paired="hierarchical", traceable=True)
    assert (table.status == "ok").all()
    error = table.groupby("hierarchical").rmse.mean()
    assert error[False] == pytest.approx(0.4, abs=0.08) and error[True] < 0.12
