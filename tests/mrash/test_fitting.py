import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.stats import norm

import jaxem
from jaxem import em, mrash
from jaxem.em import Status
from jaxem.mrash.arrangements import rows as arrangement
from tests.mrash import textbook
from tests.mrash.textbook import N, P, close, simulate

pytestmark = pytest.mark.filterwarnings("error")
X, y, TRUTH = simulate()
_, Y, _ = simulate(responses=3)
NAMES = [f"v{j}" for j in range(P)]


def same_fit(ours, theirs, dtype=np.float64):
    for name in ("coef", "posterior_sd", "sigma2"):
        close(getattr(ours, name), getattr(theirs, name), dtype)
    close(ours.intercept, theirs.intercept, dtype, 4)
    close(ours.elbo, theirs.elbo, dtype, 4)


def pick(batch, r):
    return type(
        "Row", (), {n: getattr(batch, n)[r] for n in ("coef", "posterior_sd", "sigma2", "intercept", "elbo")}
    )


def test_finds_the_effects_and_predicts(dtype):
    X, y, truth = simulate(noise=0.3)
    fit = mrash.fit(X, y)
    assert fit.converged and fit.coef.dtype == dtype
    np.testing.assert_allclose(fit.coef, truth, atol=0.15)
    assert 0.7 < fit.sigma2 / 0.3**2 < 1.4
    np.testing.assert_allclose(fit.predict(X), fit.intercept + X @ fit.coef, atol=1e-9)
    assert np.mean(y - fit.predict(X)) == pytest.approx(0, abs=1e-6)


def test_a_batch_equals_its_responses_alone(dtype):
    batch = mrash.fit(X, Y)
    assert batch.predict(X[:5]).shape == (5, 3) and batch.starts.status.shape == (3, 1)
    for r in range(3):
        same_fit(pick(batch, r), mrash.fit(X, Y[:, r]), dtype)


def test_responses_can_have_their_own_designs():
    designs, responses, _ = map(np.stack, zip(*(simulate(seed) for seed in range(3)), strict=True))
    batch = mrash.fit(designs, responses.T)
    for r in range(3):
        alone = mrash.fit(designs[r], responses[r])
        same_fit(pick(batch, r), alone)
        close(batch.predict(designs)[:, r], alone.predict(designs[r]))


def test_the_pure_fit_under_vmap_equals_the_front_door():
    solutions, batch = jax.vmap(lambda y: mrash.solve(X, y))(Y.T), mrash.fit(X, Y)
    same_fit(solutions, batch)
    np.testing.assert_array_equal(solutions.n_iter, batch.n_iter)


def test_restarts_keep_the_best_and_never_lose_to_the_default():
    X, y, _ = simulate(3, correlation=0.98)
    fit = mrash.fit(X, y, n_starts=3)
    assert fit.starts.objective[0] == pytest.approx(mrash.fit(X, y).elbo)
    assert len(set(fit.starts.objective)) == 3
    assert (
        fit.elbo == fit.starts.objective.max()
        and fit.n_iter == fit.starts.n_iter[fit.starts.objective.argmax()]
    )


def test_the_engines_restarts_take_the_pure_model():
    result = em.restarts(mrash.Model(), mrash.prepare(X, y), n_starts=2, accelerate=True)
    assert result.objective == pytest.approx(mrash.fit(X, y).elbo, abs=0.02)


def test_new_values_key_and_limits_compile_nothing(compilations):
    mrash.fit(X, y, n_starts=3)
    with compilations() as count:
        mrash.fit(*simulate(5)[:2], n_starts=3, key=7, tol=1e-2, max_iter=500)
    assert count() == 0


def test_array_types_do_not_matter():
    counts = np.round(X).astype(np.int32)
    frozen = counts.astype(float)
    frozen.flags.writeable = False
    expected = mrash.fit(counts.astype(float), y)
    for variant in (counts, counts.tolist(), np.asfortranarray(frozen), frozen, sparse.csr_array(counts)):
        same_fit(mrash.fit(variant, y[:, None]), expected)
    same_fit(mrash.fit(X > 0, list(y)), mrash.fit((X > 0) * 1.0, y))


def test_float32_with_a_large_mean_gives_the_float64_answer():
    shifted, response = (X + 1e4).astype(np.float32), (y + 1e4).astype(np.float32)
    ours, theirs = mrash.fit(shifted, response), mrash.fit(shifted.astype(float), response.astype(float))
    assert ours.coef.dtype == np.float32
    close(ours.coef, theirs.coef, np.float32)
    close(ours.predict(shifted), theirs.predict(shifted), np.float32, 4)


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-6, 1e6), (1e5, 1e-25)])
def test_units_do_not_matter(dtype, x_unit, y_unit):
    plain, scaled = mrash.fit(X, y), mrash.fit(X * x_unit, y * y_unit)
    close(scaled.coef * (x_unit / y_unit), plain.coef, dtype)
    close(scaled.sigma2 / y_unit**2, plain.sigma2, dtype)
    close(scaled.elbo + N * np.log(y_unit), plain.elbo, dtype, 4)


def test_the_iteration_cap_warns_once():
    with pytest.warns(jaxem.ConvergenceWarning, match="3 of 3 responses") as caught:
        fit = mrash.fit(X, Y, max_iter=2)
    assert len(caught) == 1 and not fit.converged.any() and np.all(fit.n_iter == 2)


def test_integer_weights_repeat_rows(dtype):
    weights = np.random.default_rng(0).permutation(np.repeat([0, 1, 2], N // 3))
    same_fit(
        mrash.fit(X, y, sample_weight=weights), mrash.fit(X.repeat(weights, 0), y.repeat(weights)), dtype
    )


def test_covariates_equal_a_fit_in_the_dimensions_that_they_leave(dtype):
    Z = np.random.default_rng(1).normal(size=(N, 2)) * [1, 100] + X[:, :2] + 50
    response, full = y + Z @ [1, 0.02], np.c_[np.ones(N), Z]
    # The intercept's direction stays, as it does without covariates.
    rest = np.linalg.qr(Z - Z.mean(0), mode="complete")[0][:, 2:].T
    fit = mrash.fit(X, response, covariates=Z)
    expected = mrash.fit(rest @ (X - X.mean(0)), rest @ (response - response.mean()), intercept=False)
    close(fit.sigma2, expected.sigma2, dtype)
    close(fit.coef, expected.coef, dtype)
    close(fit.elbo, expected.elbo, dtype, 4)
    fitted = full @ np.linalg.lstsq(full, response - X @ fit.coef)[0] + X @ fit.coef
    close(fit.predict(X, covariates=Z), fitted, dtype)
    with pytest.raises(ValueError, match="pass covariates="):
        fit.predict(X)


def test_a_redundant_covariate_is_named_and_a_column_equal_to_a_covariate_gets_zero(dtype):
    Z = pd.DataFrame({"age": X[:, 3], "months": 12 * X[:, 3]})
    with pytest.warns(jaxem.DataWarning, match="months"):
        fit = mrash.fit(X, y, covariates=Z)
    assert fit.converged and fit.covariate_coef[1] == 0 and fit.coef[3] == 0 and fit.pip[3] == 0


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("standardize", [True, False])
def test_results_are_on_the_users_scale(dtype, intercept, standardize):
    means = X.mean(0) * intercept
    sds = np.sqrt(np.sum((X - means) ** 2, axis=0) / (N - 1)) if standardize else np.ones(P)
    fit = mrash.fit(X, y, intercept=intercept, standardize=standardize)
    manual = mrash.fit((X - means) / sds, y - y.mean() * intercept, intercept=False)
    close(fit.coef, manual.coef / sds, dtype)
    close(fit.posterior_sd, manual.posterior_sd / sds, dtype)
    close(fit.interval(0.5)[1], manual.interval(0.5)[1] / sds, dtype, 4)
    close(fit.predict(X), manual.predict((X - means) / sds) + y.mean() * intercept, dtype, 4)


def test_a_constant_column_gets_exactly_zero_and_changes_nothing(dtype):
    fit, without = mrash.fit(np.insert(X, 7, 0.1, axis=1), y), mrash.fit(X, y)
    assert (fit.coef[7], fit.posterior_sd[7], fit.pip[7], fit.lfsr[7]) == (0, 0, 0, 1)
    assert not fit.sample(5)[:, 7].any()
    close(np.delete(fit.coef, 7), without.coef, dtype)
    close(fit.elbo, without.elbo, dtype, 4)


def test_a_constant_response_is_an_error_alone_and_a_status_in_a_batch(dtype):
    with pytest.raises(ValueError, match="y is constant"):
        mrash.fit(X, np.full(N, 0.1))
    with pytest.warns(jaxem.ConvergenceWarning, match="1 degenerate"):
        batch = mrash.fit(X, np.c_[Y[:, 0], np.full(N, 0.1), Y[:, 2]])
    assert list(batch.status) == [Status.CONVERGED, Status.DEGENERATE, Status.CONVERGED]
    same_fit(pick(batch, 2), mrash.fit(X, Y[:, 2]), dtype)


@pytest.mark.parametrize("case", ["duplicates", "one column", "wide", "perfect", "perfect and dense"])
def test_awkward_designs_converge(dtype, case):
    design, response = {
        "duplicates": (X[:, np.arange(P) % 4], y),
        "one column": (X[:, :1], y),
        "wide": simulate(n=12, p=600, effects=1)[:2],
        "perfect": (X, X @ TRUTH),
        "perfect and dense": (X, X @ np.linspace(-1, 1, P)),
    }[case]
    fit = mrash.fit(design, response)
    assert fit.converged and fit.sigma2 > 0
    assert np.isfinite(np.r_[fit.coef, fit.posterior_sd, fit.lfsr, fit.elbo]).all()
    if case.startswith("perfect"):
        np.testing.assert_allclose(fit.predict(design), response, atol=1e-2)


@pytest.mark.parametrize("init", ["lasso", "zero"])
def test_one_huge_effect_stretches_the_default_grid(dtype, init):
    fit, plain = mrash.fit(X, y + 1000 * X[:, 5], init=init), mrash.fit(X, y)
    assert fit.converged and fit.grid.shape == (20,) and fit.grid[-1] > 1e4 * plain.grid[-1]
    assert fit.sigma2 == pytest.approx(plain.sigma2, rel=0.1)
    assert fit.coef[5] == pytest.approx(1000 + TRUTH[5], abs=0.3)


@pytest.mark.parametrize("options", [{"method": "em"}, {"grid": [0, 0.1, 1]}], ids=str)
def test_one_huge_effect_warns_on_a_fixed_grid(dtype, options):
    with pytest.warns(jaxem.DataWarning, match="grid is too narrow"):
        mrash.fit(X, y + 1000 * X[:, 5], tol=1e-2, **options)


def test_weights_that_start_at_zero_come_back(dtype):
    fit = mrash.fit(X, y, init={"mixing": np.eye(20)[0]})
    assert fit.elbo == pytest.approx(mrash.fit(X, y).elbo, abs=0.05)


def test_a_warm_start_resumes_by_name_with_its_stretched_grid():
    frame, response = pd.DataFrame(X, columns=NAMES), y + 100 * X[:, 5]
    first = mrash.fit(frame, response)
    again = mrash.fit(frame[NAMES[::-1]], response, init=first)
    assert again.n_iter <= 5 and again.elbo == pytest.approx(first.elbo, abs=0.01)
    np.testing.assert_allclose(again.grid, first.grid)
    assert mrash.fit(X, y, init=TRUTH).elbo == pytest.approx(mrash.fit(X, y).elbo, abs=0.02)


def test_fixed_weights_and_variance_stay_fixed_even_with_zeros_at_the_wide_end(dtype):
    fit = mrash.fit(X, Y, grid=[0, 1, 100], mixing=[0.9, 0.1, 0], sigma2=[0.01, 1, 2], max_iter=5000)
    np.testing.assert_allclose(fit.mixing, [[0.9, 0.1, 0]] * 3, rtol=1e-6)
    np.testing.assert_allclose(fit.sigma2, [0.01, 1, 2], rtol=1e-6)
    elbo, _, _ = textbook.elbo(
        X, Y[:, 0], fit.estimates[0].astype(float), np.array([0.9, 0.1, 0]), np.array([0, 1, 100]), 0.01
    )
    assert fit.converged.all() and fit.elbo[0] == pytest.approx(elbo, rel=1e-5)


@pytest.mark.parametrize("standardize", [False, True])
def test_missing_responses_leave_their_own_lane_only(standardize):
    holed = Y.copy()
    holed[:10, 1] = np.nan
    batch = mrash.fit(X, holed, missing="skip", standardize=standardize)
    same_fit(pick(batch, 0), mrash.fit(X, Y[:, 0], standardize=standardize))
    same_fit(pick(batch, 1), mrash.fit(X[10:], Y[10:, 1], standardize=standardize))
    np.testing.assert_array_equal(batch.n_obs, [N, N - 10, N])


@pytest.mark.parametrize("intercept", [True, False])
def test_missing_genotypes_take_the_column_mean(intercept):
    holed = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    filled = np.where(np.isnan(holed), np.nanmean(holed, axis=0), holed)
    fit = mrash.fit(holed, y, missing="skip", intercept=intercept)
    same_fit(fit, mrash.fit(filled, y, intercept=intercept))
    close(fit.predict(holed), fit.predict(filled))


def test_the_gram_matrix_of_a_tall_design_gives_the_same_fit(monkeypatch, dtype):
    X, Y, _ = simulate(n=1200, responses=2, noise=3)
    X[:, 1], X[:, 2] = X[:, 0], 0.3
    rng = np.random.default_rng(0)
    options = {"covariates": rng.normal(size=(1200, 2)), "sample_weight": rng.integers(0, 3, 1200)}
    factored = []
    monkeypatch.setattr(arrangement, "Tall", lambda *a, tall=arrangement.Tall: factored.append(1) or tall(*a))
    fit = mrash.fit(X, Y, **options)
    monkeypatch.setattr(arrangement, "GRAM_ROWS", 10**9)
    direct = mrash.fit(X, Y, **options)
    assert len(factored) == 1 and not fit.coef[:, 2].any()
    close(
        fit.predict(X, covariates=options["covariates"]),
        direct.predict(X, covariates=options["covariates"]),
        dtype,
        10,
    )
    close(fit.elbo, direct.elbo, dtype, 10)


def test_pip_lfsr_intervals_and_draws_describe_one_posterior():
    fit = mrash.fit(X, y)
    w = np.sum((X - X.mean(0)) ** 2, axis=0)
    phi, means, variances = textbook.components(fit.estimates, w, fit.mixing, fit.grid, fit.sigma2)
    below = np.sum(phi[:, 1:] * norm.cdf(0, means[:, 1:], np.sqrt(variances[:, 1:])), axis=1)
    close(fit.pip, 1 - phi[:, 0])
    close(fit.lfsr, phi[:, 0] + np.minimum(below, 1 - phi[:, 0] - below))
    draws = fit.sample(20_000, key=1)
    np.testing.assert_allclose(draws.mean(0), fit.coef, atol=0.006)
    np.testing.assert_allclose(np.quantile(draws, [0.1, 0.9], axis=0), fit.interval(0.8), atol=0.03)


def test_the_fit_minimises_its_own_penalised_least_squares():
    fit, centred = mrash.fit(X, y, tol=1e-10), X - X.mean(0)
    j = int(np.argmin(np.abs(fit.pip - 0.5)))
    w, steps = centred[:, j] @ centred[:, j], np.linspace(-0.01, 0.01, 5)
    close(fit.shrinkage(fit.estimates[j], w=w), fit.coef[j])
    residuals = (y - fit.predict(X))[:, None] - centred[:, [j]] * steps
    assert np.argmin(np.sum(residuals**2, axis=0) / 2 + fit.penalty(fit.coef[j] + steps, w=w)) == 2


def test_names_tables_and_saving(tmp_path):
    frame = pd.DataFrame(X, columns=NAMES)
    fit = mrash.fit(frame, pd.DataFrame(Y, columns=["a", "b", "c"]))
    row = fit.table().set_index(["response", "feature"]).loc["b", "v3"]
    assert (row.coef, row.pip) == (fit.coef[1, 3], fit.pip[1, 3])
    assert len(repr(fit)) < 120 and NAMES[fit.lfsr.argmin() % P] in fit.summary()
    jaxem.save(fit, tmp_path / "fit.npz")
    np.testing.assert_array_equal(
        jaxem.load(tmp_path / "fit.npz").predict(frame[NAMES[::-1]]), fit.predict(X)
    )
    with pytest.raises(ValueError, match="lacks the column 'v0'"):
        fit.predict(frame[NAMES[1:]])


def with_value(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": with_value(X, (4, 2), np.nan)}, r"X has a missing value.*column 2, row 4"),
        ({"y": with_value(y, 6, np.inf)}, r"y has an infinite value.*row 6"),
        ({"y": y[:-1]}, "90 rows but y has 89"),
        ({"X": X[:0], "y": y[:0]}, "no rows"),
        ({"X": np.ones_like(X)}, "Every column of X is constant"),
        ({"X": np.stack([X, X])}, r"y must have the shape \(90, 2\)"),
        ({"covariates": y}, "Nothing is left to fit"),
        ({"covariates": X[:5, :2]}, "covariates has 5"),
        ({"sample_weight": -np.ones(N)}, "sample_weight must not be negative"),
        ({"method": "fast"}, "method must be one of"),
        ({"init": "ridge"}, "init must be one of"),
        ({"init": np.zeros(3)}, r"init's coef has the shape \(3,\)"),
        ({"grid": [1, 0]}, "increasing order"),
        ({"mixing": [0.5, 0.5]}, "2 weights but the grid has 20"),
        ({"sigma2": 0}, "sigma2 must be positive"),
        ({"order": [1, 2, 3]}, "counting from 0"),
        ({"form": "direct"}, 'use method="gradient"'),
        ({"n_starts": 0}, "n_starts must be at least 1"),
        ({"tol": -1}, "tol must be"),
        ({"memory_budget": "lots"}, "memory_budget must be"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        mrash.fit(**{"X": X, "y": y, **arguments})


def test_when_every_start_overflows_the_error_says_why():
    with pytest.raises(jaxem.FitError, match="non_finite"):
        mrash.fit(X, y, init=np.full(P, 1e300))


@pytest.mark.parametrize("seed", range(30))
def test_odd_input_ends_in_a_finite_fit_or_a_clear_error(seed):
    rng = np.random.default_rng(seed)
    n, p = [(2, 1), (5, 3), (N, P)][seed % 3]
    design = rng.standard_t(1, (n, p)) * 10.0 ** rng.integers(-8, 8, p if seed % 2 else 1)
    design = [design, np.round(design), design > 0, design * (rng.random((n, p)) < 0.1)][rng.integers(4)]
    response = [rng.standard_t(1, n), design[:, 0] * 3.0, rng.random(n) < 0.1][rng.integers(3)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxem.ConvergenceWarning)
            warnings.filterwarnings("ignore", "y takes only two values")
            fit = mrash.fit(design, response)
    except ValueError as error:
        assert "constant" in str(error)
        assert np.all(design == design[0]) or np.all(response == response[0])
    else:
        assert np.isfinite(np.r_[fit.coef, fit.lfsr, fit.posterior_sd, fit.elbo, fit.predict(design)]).all()


def test_a_tiny_noise_variance_is_found_to_the_precision_of_the_data(dtype):
    X, _, coef = simulate()
    sd = 2e-4 if dtype == np.float32 else 1e-7
    noise, width = sd * np.random.default_rng(1).normal(size=len(X)), (0.6 / sd) ** 2
    # Every effect is certain, so σ² is that of ridge regression on the true columns.
    squares = np.linalg.lstsq(np.c_[np.ones(len(X)), X[:, coef != 0]], noise)[1][0]
    fit = mrash.fit(X.astype(dtype), (X @ coef + noise).astype(dtype), grid=[0, width])
    assert fit.converged and fit.sigma2 == pytest.approx((squares + coef @ coef / width) / len(X), rel=0.01)
