import jax
import numpy as np
import pytest

import jaxem
from jaxem import datasets, em, mrash
from jaxem.mrash.designs import columns
from tests import reference
from tests.mrash import textbook
from tests.mrash.textbook import simulate

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore::jaxem.ConvergenceWarning")]


@pytest.fixture(scope="module", params=["small", "genotypes_trait1"])
def peer(request):
    answers = reference.answers(f"mrash_{request.param}")
    if request.param == "small":
        frame = reference.table("small_regression")
        return frame.drop(columns="y"), frame["y"], answers
    X, traits, _ = datasets.genotypes()
    return X, traits.trait1, answers


@pytest.mark.parametrize(
    ("state", "rule"),
    [
        ("after_1_sweep", "package"),
        ("after_10_sweeps", "package"),
        ("after_10_sweeps_slides_sigma2_rule", "paper"),
    ],
)
def test_em_from_zero_gives_the_iterates_of_r(peer, state, rule):
    X, y, answers = peer
    expected = answers[state]
    fit = mrash.fit(X, y, method="em", init="zero", max_iter=expected["sweeps"], sigma2_rule=rule)
    assert fit.n_iter == len(fit.trace) == expected["sweeps"]
    for ours, theirs in [
        ("coef", "coef"),
        ("mixing", "pi"),
        ("sigma2", "sigma2"),
        ("intercept", "intercept"),
    ]:
        np.testing.assert_allclose(getattr(fit, ours), expected[theirs], rtol=0, atol=1e-6)
    np.testing.assert_allclose(fit.grid, answers["grid"], rtol=1e-8)


def test_em_ends_at_the_elbo_of_r_and_the_default_no_lower(peer):
    X, y, answers = peer
    as_long = mrash.fit(X, y, method="em", init="zero", tol=0, max_iter=answers["final"]["sweeps"])
    assert as_long.elbo == pytest.approx(answers["final"]["elbo"], abs=1e-4)
    # R stops on the change in b, which on the genotypes comes 0.003 nats before the ELBO levels off.
    assert -1e-4 < mrash.fit(X, y, method="em", init="zero").elbo - answers["final"]["elbo"] < 0.005
    fit = mrash.fit(X, y)
    assert fit.converged and fit.n_iter < 60
    assert fit.elbo > answers["final"]["elbo"] - 0.01


def test_the_default_beats_r_by_a_nat_over_64_traits():
    traits = reference.table("genotype_traits_64")
    theirs = reference.answers("mrash_genotypes_64_traits")["elbo"]
    fit = mrash.fit(datasets.genotypes().X, traits)
    assert fit.converged.all()
    assert np.mean(fit.elbo - theirs) > 1


@pytest.mark.parametrize("form", ["sequential", "parallel"])
@pytest.mark.parametrize("correlation", [0.0, 0.999])
def test_both_forms_of_the_blocked_sweep_match_a_column_loop(form, correlation, dtype):
    X, y, _ = simulate(correlation=correlation, p=41)
    model, data = mrash.Model(sweep=form), mrash.prepare(X.astype(dtype), y.astype(dtype))
    params = em.run(model, data, model.start(data), tol=0, max_iter=3).params
    for ours, expected in zip(
        (params.coef, params.mixing, params.sigma2), textbook.sweeps(X, y, 3), strict=True
    ):
        np.testing.assert_allclose(ours, expected, atol=1e-4 if dtype == np.float32 else 1e-11)


def test_the_parallel_form_survives_an_accelerators_block_of_near_duplicates(monkeypatch):
    monkeypatch.setattr(columns, "CPU_BLOCK", columns.ACCELERATOR_BLOCK)
    X, y, _ = simulate(correlation=0.9999, n=60, p=256)
    model, data = mrash.Model(sweep="parallel"), mrash.prepare(X.astype(np.float32), y.astype(np.float32))
    assert data.design.matrix.values.shape[:2] == (1, 256)
    params = em.run(model, data, model.start(data), tol=0, max_iter=2).params
    np.testing.assert_allclose(params.coef, textbook.sweeps(X, y, 2)[0], atol=1e-3)


def test_a_given_order_is_the_order_of_the_sweep():
    X, y, _ = simulate()
    order = np.random.default_rng(0).permutation(X.shape[1])
    fit = mrash.fit(X, y, method="em", init="zero", order=order, max_iter=2)
    np.testing.assert_allclose(fit.coef, textbook.sweeps(X, y, 2, order)[0], atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_iter": 3},
        {"method": "em", "tol": 1e-12, "max_iter": 10**5},
        {"method": "gradient"},
        {"n_starts": 3},
        {"order": "random"},
        {"order": "lasso"},
    ],
    ids=str,
)
def test_the_reported_elbo_and_posterior_are_those_of_the_definition(options):
    X, y, _ = simulate(1)
    fit = mrash.fit(X, y, **options)
    elbo, mean, sd = textbook.elbo(X, y, fit.estimates, fit.mixing, fit.grid, fit.sigma2)
    assert fit.elbo == pytest.approx(elbo, abs=1e-6) and fit.trace[-1] == fit.elbo
    np.testing.assert_allclose(fit.coef, mean, atol=1e-6)
    np.testing.assert_allclose(fit.posterior_sd, sd, atol=1e-6)
    # A step that lowers the ELBO ends the run with a status, and leaves no mark on the trace.
    assert fit.status == (em.Status.MAX_ITER if options.get("max_iter") == 3 else em.Status.CONVERGED)
    assert options.get("method") == "gradient" or np.diff(fit.trace).min() > -1e-9


@pytest.mark.filterwarnings("ignore:The grid is too narrow")
def test_with_orthogonal_columns_and_one_normal_the_elbo_is_the_marginal_likelihood():
    from scipy.stats import multivariate_normal

    X, y, _ = simulate(2)
    X = np.linalg.qr(X)[0] * np.linspace(1, 3, X.shape[1])
    fit = mrash.fit(X, y, grid=[0.7], sigma2=1.3, intercept=False)
    assert fit.elbo == pytest.approx(
        multivariate_normal.logpdf(y, cov=1.3 * (np.eye(len(y)) + 0.7 * X @ X.T))
    )
    np.testing.assert_allclose(fit.coef, np.linalg.solve(X.T @ X + np.eye(X.shape[1]) / 0.7, X.T @ y))
    assert fit.sigma2 == pytest.approx(1.3) and np.all(fit.pip == 1)


@pytest.mark.parametrize("seed", range(4))
def test_acceleration_reaches_plain_ems_optimum_on_dense_signals(seed):
    X, y, _ = simulate(seed, effects=40, correlation=0, noise=4)
    plain, fast = mrash.fit(X, y, method="em", max_iter=20_000), mrash.fit(X, y)
    assert fast.converged and fast.n_iter < plain.n_iter / 5
    assert fast.elbo > plain.elbo - 0.05


@pytest.mark.parametrize(("p", "lanes", "size"), [(2, 1, 20), (8, 1, 1), (9, 3, 2), (33, 16, 301)])
def test_the_kernel_sweep_of_the_front_door_equals_the_plain_one_at_odd_sizes(p, lanes, size):
    X, Y, _ = textbook.simulate(p=p, effects=1, responses=lanes)
    grid = np.linspace(1, 0, size)[::-1].copy()
    with pytest.warns(jaxem.ConvergenceWarning):
        fit = mrash.fit(X, Y, method="em", init="zero", grid=grid, tol=0, max_iter=1)
    model, data = mrash.Model(grid=grid), mrash.prepare(X, Y[:, 0])
    expected = jax.jit(lambda data: model.e_step(data, model.start(data))[0].coef)(data)
    np.testing.assert_allclose(np.atleast_2d(fit.coef)[0], expected, atol=1e-12)
