"""The polygenic background, against mixed models written out with whole matrices."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, sparse, stats

import jaxem
from jaxem import mrash
from jaxem.em import Status
from jaxem.mrash.arrangements import rotated
from jaxem.sklearn import MrASHRegressor
from tests.mrash import textbook
from tests.mrash.textbook import close

pytestmark = pytest.mark.filterwarnings("error")
POINT_MASS = np.eye(20)[0]


def simulate(n=110, p=120, seed=0):
    """Three traits with one large effect on a background, and two covariates."""
    rng = np.random.default_rng(seed)
    X, Z = rng.binomial(2, rng.uniform(0.2, 0.8, p), (n, p)).astype(float), rng.normal(size=(n, 2))
    coef = rng.normal(size=(p, 3)) * np.sqrt(6 / p)
    coef[3] += 3
    return X, 5 + X @ coef + rng.normal(size=(n, 3)), Z


X, Y, Z = simulate()
y, N = Y[:, 0], len(X)
OTHERS = np.random.default_rng(1).normal(size=(N, 30))
K, RELATED = OTHERS @ OTHERS.T, y + OTHERS.sum(axis=1) / 2
NOISE = np.random.default_rng(2).normal(size=N)
# XXᵀ is factored for the first, and XᵀX for the second.
SHAPES = {"wide": (X, Y, Z), "tall": simulate(p=70)}


def contrasts(n, covariates=None):
    """Orthonormal rows that the intercept and covariates do not reach."""
    return linalg.null_space(np.c_[np.ones(n), np.zeros((n, 0)) if covariates is None else covariates].T).T


def restricted_loglik(K, y, Q, background, sigma2):
    return stats.multivariate_normal.logpdf(Q @ y, cov=background * Q @ K @ Q.T + sigma2 * np.eye(len(Q)))


class Gblup(NamedTuple):
    background: float
    sigma2: float
    fixed: np.ndarray
    weights: np.ndarray  # the background is K times these


def gblup(K, y, covariates):
    Q, F = contrasts(len(y), covariates), np.c_[np.ones(len(y)), covariates]
    best = optimize.minimize(
        lambda logs: -restricted_loglik(K, y, Q, *np.exp(logs)), [-3, 0], method="Nelder-Mead", tol=1e-6
    )
    background, sigma2 = np.exp(best.x)
    precision = np.linalg.inv(background * K + sigma2 * np.eye(len(y)))
    fixed = np.linalg.solve(F.T @ precision @ F, F.T @ precision @ y)
    return Gblup(background, sigma2, fixed, background * precision @ (y - F @ fixed))


def whiten(K, Q, tau):
    """The map to independent rows, and the log of its determinant."""
    root = np.linalg.cholesky(np.eye(len(Q)) + tau * Q @ K @ Q.T)
    return np.linalg.solve(root, Q), -np.log(np.diag(root)).sum()


def same_fit(ours, theirs, r=(), scale=1e3):
    for name in ("coef", "posterior_sd", "intercept", "sigma2", "background_variance", "pve", "elbo"):
        close(np.asarray(getattr(ours, name))[r], getattr(theirs, name), scale=scale)


@pytest.mark.parametrize("shape", SHAPES)
def test_with_the_point_mass_it_is_gblup(dtype, shape):
    X, Y, Z = SHAPES[shape]
    y, Q = Y[:, 0] - 3 * X[:, 3] + Z @ [1, -2], contrasts(N, Z)
    fit, expected = mrash.fit(X, y, covariates=Z, polygenic=True, mixing=POINT_MASS), gblup(X @ X.T, y, Z)
    assert fit.converged and fit.coef.dtype == dtype and not fit.pip.any()
    assert (fit.background_variance, fit.sigma2) == pytest.approx(expected[:2], rel=1e-3)
    np.testing.assert_allclose(fit.coef, X.T @ expected.weights, atol=2e-4)
    np.testing.assert_allclose(np.r_[fit.intercept, fit.covariate_coef], expected.fixed, atol=2e-3)
    close(fit.elbo, restricted_loglik(X @ X.T, y, Q, fit.background_variance, fit.sigma2), dtype)
    close(fit.background_pve, fit.pve, dtype)
    assert fit.pve == pytest.approx(1 - fit.sigma2 * len(Q) / np.sum((Q @ y) ** 2), abs=1e-4)
    precision = (Q @ X).T @ Q @ X / fit.sigma2 + np.eye(X.shape[1]) / fit.background_variance
    sd = np.sqrt(np.diag(np.linalg.inv(precision)))
    close(fit.posterior_sd, sd, dtype)
    close(fit.interval(0.9), fit.coef + np.outer(stats.norm.ppf([0.05, 0.95]), sd), dtype, 10)


def test_so_it_is_with_a_kinship_which_predicts_new_rows():
    old, new = slice(100), slice(100, None)
    fit = mrash.fit(X[old], RELATED[old], kinship=K[old, old], covariates=Z[old], mixing=POINT_MASS)
    expected = gblup(K[old, old], RELATED[old], Z[old])
    assert not fit.coef.any() and fit.background_variance == pytest.approx(expected.background, rel=1e-3)
    genetic = K[new, old] @ expected.weights
    np.testing.assert_allclose(fit.predict(X[new], kinship=K[new, old], genetic=True), genetic, atol=1e-3)
    np.testing.assert_allclose(
        fit.predict(X[new], kinship=K[new, old], covariates=Z[new]),
        genetic + np.c_[np.ones(10), Z[new]] @ expected.fixed,
        atol=1e-3,
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_the_elbo_is_that_of_its_definition_and_tau_is_at_its_peak(shape):
    X, Y, Z = SHAPES[shape]
    y, Q, grid = Y[:, 0], contrasts(N, Z), np.array([0, 0.1, 10])
    fit = mrash.fit(X, y, covariates=Z, polygenic=True, grid=grid, tol=1e-6)
    tau = fit.background_variance / fit.sigma2
    W, shift = whiten(X @ X.T, Q, tau)
    elbo, sparse_part, _ = textbook.elbo(
        W @ X, W @ y, fit.estimates, fit.mixing, grid, fit.sigma2, centre=False
    )
    assert tau > 0 and fit.elbo == pytest.approx(elbo + shift, abs=1e-6)
    close(fit.background_coef, tau * (W @ X).T @ W @ (y - X @ sparse_part))
    close(fit.coef, sparse_part + fit.background_coef)
    assert list(np.flatnonzero(fit.lfsr < 0.05)) == [3] and 0.1 < fit.background_pve < fit.pve - 0.1
    assert fit.trace[-1] == pytest.approx(fit.elbo) and len(fit.trace) == fit.n_iter
    for factor in (0.8, 1.25):
        W, shift = whiten(X @ X.T, Q, factor * tau)
        start = {"coef": sparse_part, "mixing": fit.mixing}
        assert mrash.fit(W @ X, W @ y, intercept=False, grid=grid, init=start).elbo + shift < fit.elbo


def test_with_no_background_it_is_the_plain_fit_less_the_intercepts_row():
    y, Q = 2 * X[:, 3] + NOISE, contrasts(N)
    fit, plain = mrash.fit(X, y, polygenic=True), mrash.fit(Q @ X, Q @ y, intercept=False)
    assert fit.background_variance == fit.background_pve == plain.background_pve == 0
    for name in ("coef", "posterior_sd", "lfsr", "sigma2", "elbo", "pve"):
        close(getattr(fit, name), getattr(plain, name))
    np.testing.assert_allclose(fit.predict(X), mrash.fit(X, y).predict(X), atol=0.01)


def test_null_traits_with_p_far_above_n_get_a_small_background():
    rng = np.random.default_rng(0)
    fit = mrash.fit(rng.binomial(2, 0.3, (60, 1000)), rng.normal(size=(60, 7)), polygenic=True)
    assert fit.converged.all() and np.median(fit.background_pve) == 0 and fit.background_pve.mean() < 0.15


def test_the_kinship_of_x_itself_gives_the_same_predictions():
    markers, related = mrash.fit(X, y, polygenic=True), mrash.fit(X, y, kinship=X @ X.T)
    new = simulate(seed=1)[0]
    close(related.predict(new, kinship=new @ X.T), markers.predict(new), scale=1e3)
    close(related.coef, markers.coef - markers.background_coef, scale=1e3)
    assert related.background_coef is None and related.background_pve > 0.1


def test_responses_that_share_their_rows_share_a_decomposition_and_equal_their_own_fits(monkeypatch):
    holed, made = Y.copy(), []
    holed[:10, 1] = np.nan
    monkeypatch.setattr(
        rotated, "Rotation", lambda *a, made_by=rotated.Rotation, **k: made.append(1) or made_by(*a, **k)
    )
    fit = mrash.fit(X, holed, polygenic=True, missing="skip")
    assert len(made) == 2 and list(fit.n_obs) == [N, N - 10, N]
    same_fit(fit, mrash.fit(X[10:], Y[10:, 1], polygenic=True), 1)
    same_fit(fit, mrash.fit(X, Y[:, 2], polygenic=True), 2)


def test_responses_may_have_their_own_designs_or_be_constant():
    other = simulate(seed=1)
    fit = mrash.fit(np.stack([X, other[0]]), np.c_[y, other[1][:, 0]], polygenic=True)
    same_fit(fit, mrash.fit(other[0], other[1][:, 0], polygenic=True), 1)
    with pytest.warns(jaxem.ConvergenceWarning, match="1 degenerate"):
        fit = mrash.fit(X, np.c_[np.ones(N), y], polygenic=True)
    assert list(fit.status) == [Status.DEGENERATE, Status.CONVERGED]
    same_fit(fit, mrash.fit(X, y, polygenic=True), 1)


def test_weights_repeat_rows_and_missing_calls_take_their_mean():
    X, Y, Z = SHAPES["tall"]
    weights, gaps = np.r_[0, 0, 2, 3, np.ones(N - 4, int)], np.eye(*X.shape, -5, dtype=bool)
    calls = np.where(gaps, -127, X).astype(np.int8)
    filled = np.where(gaps, np.ma.array(X, mask=gaps).repeat(weights, 0).mean(0).data, X)
    same_fit(
        mrash.fit(calls, Y[:, 0], covariates=Z, sample_weight=weights, missing="skip", polygenic=True),
        mrash.fit(
            filled.repeat(weights, 0),
            Y[:, 0].repeat(weights),
            covariates=Z.repeat(weights, 0),
            polygenic=True,
        ),
    )


@pytest.mark.parametrize(("polygenic", "weight"), [(True, 2), (False, 20)])
def test_weights_that_repeat_rows_warn_where_the_fit_can_match_every_row(polygenic, weight):
    with pytest.warns(jaxem.DataWarning, match="no noise.*mean of 1"):
        mrash.fit(X, y, polygenic=polygenic, sample_weight=np.full(N, weight))


def test_standardize_and_units_leave_results_on_the_users_scale():
    sds = X.std(axis=0, ddof=1)
    fit, manual = (
        mrash.fit(X, 1e6 * y, polygenic=True, standardize=True),
        mrash.fit(X / sds, y, polygenic=True),
    )
    for name in ("coef", "posterior_sd", "background_coef"):
        close(getattr(fit, name) * sds / 1e6, getattr(manual, name), scale=1e3)
    close(np.array(fit.interval()) * sds / 1e6, manual.interval(), scale=1e3)
    close(fit.elbo + (N - 1) * np.log(1e6), manual.elbo, scale=1e3)


def test_a_fixed_noise_variance_stays_and_the_background_fits_around_it():
    fit = mrash.fit(X, y, polygenic=True, mixing=POINT_MASS, sigma2=0.7)
    best = optimize.minimize_scalar(
        lambda v: -restricted_loglik(X @ X.T, y, contrasts(N), v, 0.7), bounds=(0, 1)
    )
    assert (fit.sigma2, fit.background_variance, fit.elbo) == pytest.approx(
        (0.7, best.x, -best.fun), rel=1e-3
    )


def test_restarts_and_warm_starts_never_lose_to_the_default():
    fit, several = mrash.fit(X, y, polygenic=True), mrash.fit(X, y, polygenic=True, n_starts=3)
    assert several.starts.objective[0] == pytest.approx(fit.elbo) and len(set(several.starts.objective)) == 3
    assert several.elbo == several.starts.objective.max()
    assert mrash.fit(X, y, polygenic=True, init=fit).elbo > fit.elbo - 0.05


@pytest.mark.parametrize("form", [sparse.csr_array, lambda X: mrash.Operator(lambda b: X @ b, X.shape)])
def test_the_gradient_method_takes_a_sparse_x_or_an_operator(form):
    fit, expected = (
        mrash.fit(form(X), y, polygenic=True, method="gradient"),
        mrash.fit(X, y, polygenic=True),
    )
    assert fit.converged and fit.elbo == pytest.approx(expected.elbo, abs=0.2)
    np.testing.assert_allclose(fit.coef, expected.coef, atol=0.03)


@pytest.mark.parametrize("related", [False, True])
def test_folds_equal_fits_without_their_rows(related):
    folds = np.arange(N) % 5
    old, new = folds != 2, folds == 2
    whole, fitted, across = (
        {"kinship": K[np.ix_(a, b)]} if related else {}
        for a, b in ((folds >= 0,) * 2, (old, old), (new, old))
    )
    scores = mrash.cross_validate(X, RELATED, folds=folds, covariates=Z, polygenic=True, **whole)
    fit = mrash.fit(X[old], RELATED[old], covariates=Z[old], polygenic=True, **fitted)
    assert fit.background_pve > 0
    close(scores.predictions[new], fit.predict(X[new], covariates=Z[new], **across), scale=1e3)


@pytest.mark.parametrize("options", [{"polygenic": True}, {"kinship": K}], ids=["markers", "kinship"])
def test_residual_replicates_centre_on_the_fits_variances(options):
    X, Y, _ = SHAPES["tall"]
    given = options.get("kinship")
    y = Y[:, 0] if given is None else 3 * X[:, 3] + OTHERS.sum(axis=1) + NOISE
    fit = mrash.fit(X, y, **options)
    boot = mrash.bootstrap(fit, X, y, kinship=given, n_boot=64)
    assert np.median(boot.sigma2) == pytest.approx(fit.sigma2, rel=0.15)
    assert np.median(boot.background_variance) == pytest.approx(fit.background_variance, rel=0.15)
    lower, upper = boot.interval("coef")
    assert 0 < lower[3] < fit.coef[3] < upper[3]
    if given is not None:
        with pytest.raises(ValueError, match="pass kinship= too"):
            mrash.bootstrap(fit, X, y)
        with pytest.raises(ValueError, match="kinship, or the order of the rows, is not"):
            mrash.bootstrap(fit, X, y, kinship=K[::-1, ::-1])


def test_pairs_replicates_spread_as_least_squares_does_where_rows_are_many():
    X, Y, _ = simulate(n=400, p=70)
    fit = mrash.fit(X, Y[:, 0], polygenic=True)
    boot = mrash.bootstrap(fit, X, Y[:, 0], method="pairs", n_boot=40)
    errors = np.sqrt(fit.sigma2 * np.diag(np.linalg.inv((X - X.mean(0)).T @ (X - X.mean(0)))))
    assert np.median(boot.coef.std(0) / errors) == pytest.approx(1, abs=0.2)


def test_fit_many_takes_it_and_nearby_sizes_compile_nothing(compilations):
    problems = [simulate(n, p, seed=n)[:2] for n, p in ((110, 120), (97, 101), (120, 75), (105, 127))]
    problems = [(X, Y[:, 0]) for X, Y in problems]
    alone = mrash.fit(*problems[0], polygenic=True)
    mrash.fit(X, y, polygenic=True, tol=1e-6)  # one whose τ surely moves
    with compilations() as count:
        fits = list(mrash.fit_many(problems, polygenic=True))
    assert count() == 0 and all(fit.converged and fit.background_pve > 0 for fit in fits)
    same_fit(fits[0], alone)
    (related,) = mrash.fit_many([(X, RELATED, {"kinship": K})])
    same_fit(related, mrash.fit(X, RELATED, kinship=K))


def test_a_saved_fit_predicts_from_a_kinship_matched_by_name(tmp_path):
    ids = [f"id{i}" for i in range(N)]
    frame, kinship = pd.DataFrame(X, ids), pd.DataFrame(K, ids, ids)
    fit = mrash.fit(frame, RELATED, kinship=kinship)
    jaxem.save(fit, tmp_path / "fit.npz")
    loaded = jaxem.load(tmp_path / "fit.npz")
    close(loaded.predict(frame[:5], kinship=kinship.iloc[:5, ::-1]), fit.predict(X[:5], kinship=K[:5]))
    assert loaded.settings.polygenic and "background_pve" in loaded.summary()
    with pytest.raises(ValueError, match="row labels"):
        mrash.fit(frame, RELATED, kinship=kinship.iloc[::-1, ::-1])
    with pytest.raises(ValueError, match="columns must be in the order"):
        mrash.fit(frame, RELATED, kinship=kinship.iloc[:, ::-1])


def test_the_estimator_is_the_same_fit():
    estimator, fit = MrASHRegressor(polygenic=True).fit(X, y), mrash.fit(X, y, polygenic=True)
    same_fit(estimator.result_, fit)
    close(estimator.predict(X), fit.predict(X), scale=1e3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kinship": K[1:, 1:]}, "each of the 110 rows"),
        ({"kinship": np.triu(K)}, "must be symmetric"),
        ({"kinship": 1 - np.eye(N)}, "distances"),
        ({"kinship": K * (np.abs(K) > 8)}, "not positive semi-definite"),
        ({"kinship": np.where(np.eye(N), np.nan, K)}, "kinship has a missing value"),
        ({"X": np.ones_like(X)}, "Nothing is left to fit"),
        ({"X": X * 1e200}, "overflow"),
        ({"covariates": y}, "Nothing is left to fit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        mrash.fit(**{"X": X, "y": y, "polygenic": True, **arguments})


def test_a_rounded_kinship_warns_and_one_that_the_covariates_explain_adds_nothing():
    with pytest.warns(jaxem.DataWarning, match="Negative eigenvalues were set to 0"):
        fit = mrash.fit(X, RELATED, kinship=K.round(1))
    assert fit.background_pve == pytest.approx(mrash.fit(X, RELATED, kinship=K).background_pve, abs=0.02)
    assert mrash.fit(X, y, covariates=Z, kinship=Z @ Z.T).background_variance == 0


def test_a_kinship_whose_row_numbers_are_shuffled_is_refused():
    X, order = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 20))), np.arange(12)[::-1]
    with pytest.raises(ValueError, match="another order"):
        mrash.fit(X, X[0] + X[1], kinship=(X @ X.T).loc[order, order])
